"""The contacts between age groups that `contacts()` uses: a weighted sum of layers.

Layers that share a weight make one *part*, a matrix of numbers, as do cells that share an
expression. The parser writes `contacts(x)` out as each part's weight times its own sum. So a weight
is a factor of the rate like any other, and time, cities and interventions need nothing more.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from abm.errors import ScenarioError, at, quoted
from abm.scenario import expression as ex
from abm.scenario import rates, schema
from abm.scenario.parameters import Parameters, Values
from abm.scenario.parser import Names, parse
from abm.scenario.slips import Slip

_FAR = 0.25  # of `imbalance`; Prem and others' matrix for the UK is out by about 0.17
_CLEARLY = 0.1  # a matrix this far out looks transposed if its transpose halves that


def _cell(value: Any) -> Any:
    if isinstance(value, int | float) and value < 0:
        raise ValueError("write 0 or more")
    return value


def _balance(value: Any) -> Any:
    numbers = isinstance(value, list) and all(type(x) in (int, float) for x in value)
    if not (isinstance(value, bool) or (numbers and all(0 < x < 1e300 for x in value))):
        raise ValueError("write true, false, or a number above 0 for each age group")
    return value


class Layer(schema.Section):
    """One of `[ages] contacts`, once any file has been read in."""

    matrix: list[list[Annotated[schema.Formula, BeforeValidator(_cell)]]]
    weight: Annotated[schema.Formula, BeforeValidator(_cell)] = 1
    balance: Annotated[Any, BeforeValidator(_balance)] = None


def listed(written: Any) -> dict[str, Any]:
    """Return the keys of each layer, by where it was written, in whichever form `contacts` has."""
    if isinstance(written, list) and any(isinstance(item, Mapping | str) for item in written):
        places = [f"ages.contacts #{number + 1}" for number in range(len(written))]
    else:
        places, written = ["ages.contacts"], [] if written is None else [written]
    return {
        place: {"file" if isinstance(item, str) else "matrix": item}
        if not isinstance(item, Mapping)
        else dict(item)
        for place, item in zip(places, written, strict=False)
    }


def shortest(layers: Sequence[Mapping[str, Any]]) -> Any:
    """Write layers back as `contacts`, in the plainest form that holds them."""
    if len(layers) > 1:
        return list(layers)
    return layers[0]["matrix"] if layers[0].keys() == {"matrix"} else layers[0]


def imbalance(matrix: np.ndarray, people: np.ndarray) -> float:
    """Return the share of all contacts between different groups that the other side lacks."""
    total = matrix * people[:, None] * (people > 0) * (1 - np.eye(len(people)))
    return float(np.abs(total - total.T).sum() / (2 * total.sum() or 1))


def transposed(place: str, matrix: np.ndarray, people: np.ndarray) -> Iterator[str]:
    """Note a matrix that would be much nearer to reciprocal with rows and columns exchanged."""
    now, turned = imbalance(matrix, people), imbalance(matrix.T, people)
    if now > _CLEARLY and turned < min(now / 2, _FAR):
        yield Slip(
            f"{place}: the matrix looks transposed. As it is, {now:.0%} of the contacts between "
            f"age groups are not returned; transposed, {turned:.0%}. A row must be the person, and "
            "a column the group that is met. Set transpose = true, or remove that if it is set."
        )


class Layers:
    """The checked `[ages] contacts`. After `settle`, `matrices` has a matrix for each part."""

    def __init__(self, ages: schema.Ages | None) -> None:
        self._groups = ages.groups if ages else []
        self._written = listed(ages.contacts if ages else None)
        self._layers: dict[str, Layer] = {}
        self._cells: dict[str, dict[Any, np.ndarray]] = {}  # by the factor that they share
        self._weights: dict[tuple[str, str], ex.Expression] = {}
        self.matrices: list[np.ndarray] = []
        for place, keys in self._written.items():
            with at(place):
                self._read(place, schema.validate(Layer, keys))
        self._parts = list(dict.fromkeys(part for part, _, _ in self._terms()))

    def __bool__(self) -> bool:
        return bool(self._layers)

    def _read(self, place: str, layer: Layer) -> None:
        count = len(self._groups)
        if {len(layer.matrix), *map(len, layer.matrix)} != {count}:
            raise ScenarioError(f"give {count} rows of {count} numbers.")
        if isinstance(layer.balance, list) and len(layer.balance) != count:
            raise ScenarioError(f"balance: give {count} numbers, one a group, or write true.")
        cells: dict[Any, np.ndarray] = {}
        for (row, column), cell in np.ndenumerate(np.array(layer.matrix, dtype=object)):
            factor, number = (cell, 1) if isinstance(cell, str) else (1, cell)
            if factor not in cells:
                cells[factor] = np.zeros((count, count))
            cells[factor][row, column] = number
        self._layers[place], self._cells[place] = layer, cells

    def _terms(self) -> Iterator[tuple[tuple[str, ...], str, np.ndarray]]:
        """Yield the expressions that multiply some numbers, their layer, and those numbers."""
        for place, layer in self._layers.items():
            for factor, numbers in self._cells[place].items():
                texts = tuple(x for x in (layer.weight, factor) if isinstance(x, str))
                yield texts, place, numbers * (1 if isinstance(layer.weight, str) else layer.weight)

    def weights(self, names: Names) -> tuple[ex.Expression, ...]:
        """Parse the weight of each part."""
        found = dict.fromkeys(self._parts, ex.ONE)
        for texts, place, _ in self._terms():
            weight: Any = ex.ONE
            for text in texts:
                with at(place):
                    self._weights[place, text] = parse(text, names)
                weight = ex.times(weight, self._weights[place, text])
            found[texts] = weight
        return tuple(found.values()) or (ex.ONE,)

    def settle(self, parameters: Parameters, people: np.ndarray) -> Any:
        """Work out `matrices` for `people` [age], and return `contacts` as it is to be kept.

        `balance = true` is replaced by the people that it meant, so that a copy with another start
        is still the same model.
        """
        counting = ex.Count | ex.Mix | ex.Contacts | ex.Among
        for place, text in self._weights:
            if any(isinstance(part, counting) for part in ex.walk(parameters.rate(text))):
                raise ScenarioError(
                    f"{place}: {quoted(text)} counts people. Put that in the rate, or let an "
                    "intervention with `when` change a parameter."
                )
        for place, layer in self._layers.items():
            if layer.balance is True:
                if not people.all():
                    raise ScenarioError(
                        f"{place}: nobody starts in the group {self._groups[people.argmin()]!r}, "
                        "so it cannot be balanced. Give the groups' sizes, as balance = [1, 4]."
                    )
                self._written[place]["balance"] = people.tolist()
        total = {texts: np.zeros((len(people),) * 2) for texts in self._parts}
        for texts, place, numbers in self._terms():
            if sizes := self._written[place].get("balance"):
                numbers = (numbers + numbers.T * sizes / np.array(sizes)[:, None]) / 2
            total[texts] += numbers
        self.matrices = list(total.values())
        return shortest(list(self._written.values()))

    def check(self, parameters: Parameters, values: Values) -> None:
        """Refuse a weight or a cell that is negative in some city."""
        city, age = np.arange(len(parameters.cities))[:, None], np.arange(len(self._groups))
        for place, text in self._weights:
            negative = rates.negative_where(
                parameters.rate(text), values, city=city, home=city, age=age
            )
            if negative.any():
                row = np.nonzero(negative + 0 * city)[0][0]
                raise ScenarioError(
                    f"{place}: {quoted(text)} is {negative[negative < 0][0]:g} in "
                    f"{parameters.cities[row]!r}. Make it 0 or more."
                )

    def total(
        self, parameters: Parameters, values: Values, cities: np.ndarray, time: float
    ) -> np.ndarray:
        """Return the weighted sum of the layers, as [city, age, age met]."""
        city, age = cities[:, None, None], np.arange(len(self._groups))[:, None]

        def leaf(node: ex.Expression) -> Any:
            if isinstance(node, ex.Parameter):
                return values.lookup(node, city=city, home=city, age=age)
            return ex.clock(node, time, leaf)

        total = np.zeros((len(cities), len(age), len(age)))
        for texts, matrix in zip(self._parts, self.matrices, strict=True):
            total += matrix * math.prod(ex.evaluate(parameters.rate(x), leaf) for x in texts)
        return total

    def notes(self, formulas: Iterable[ex.Expression], people: np.ndarray) -> Iterator[str]:
        """Note layers of numbers in which two groups disagree on how often they meet."""
        bodies = [p.body for x in formulas for p in ex.walk(x) if isinstance(p, ex.Contacts)]
        per_head = any(
            isinstance(p, ex.Call) and p.function == "/" for x in bodies for p in ex.walk(x)
        )
        # Without a division the cells are rates for each pair of people, and so are symmetric.
        per_pair = bool(bodies) and all(isinstance(body, ex.Count) for body in bodies)
        for place, layer in self._layers.items():
            if layer.balance is False or self._cells[place].keys() != {1}:
                continue
            matrix = self._cells[place][1]
            share, uneven = imbalance(matrix, people), imbalance(matrix, np.ones(len(people)))
            if per_pair and (layer.balance or (uneven > _FAR and share < uneven / 2)):
                yield Slip(
                    "ages.contacts: a cell seems to be one person's contacts with a whole group, "
                    "but no rate divides by that group's size. Write contacts(I / N)."
                )
            elif per_head and (turned := list(transposed(place, matrix, people))):
                yield from turned
            elif per_head and not layer.balance and share > _FAR:
                yield (
                    f"{place}: the matrix is far from reciprocal for this population: {share:.0%} "
                    "of the contacts between age groups are not returned. Set balance = true to "
                    "average the two sides, or balance = false if it is meant."
                )
