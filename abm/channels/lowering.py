"""Turn rate expressions into terms, sharing whatever people in one place have in common."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from abm import limits
from abm.channels import terms as op
from abm.channels.terms import TermList, Terms
from abm.scenario import expression as ex
from abm.scenario.expression import Expression
from abm.scenario.parameters import Values
from abm.scenario.scenario import Scenario

Index = dict[str, np.ndarray]  # positions by axis name, and "pair", as arrays that broadcast


@dataclass(frozen=True)
class Reading:
    """How counts are read: cases by their infectiousness, or only one age group at a time."""

    infectiousness: bool = False
    by_age: bool = False


def _is_fixed(node: Expression) -> bool:
    return ex.is_constant(node) and not ex.noise_names(node)


class Lowering:
    """Builds the terms for one scenario at one set of parameter values."""

    def __init__(self, scenario: Scenario, values: Values) -> None:
        self._scenario, self._values, self._strata = scenario, values, scenario.strata
        self._list = TermList()
        self._grids: dict[tuple[Expression, Reading], tuple[np.ndarray, bool]] = {}
        self._met: dict[tuple[Expression, Reading], tuple[np.ndarray, np.ndarray]] = {}
        banks = 3 if scenario.traits else 1
        depends = np.tile(op.COUNTED + op.CASES * self._strata.infected, banks)
        self._slots = self._list.add(op.SLOT, depends, np.tile(self._strata.location, banks)).size
        self.one = int(self._list.add(op.CONSTANT, 0, 0, value=1.0))

    def finish(self) -> Terms:
        """Return all the terms built."""
        return self._list.finish(self._slots)

    def split(
        self, rate: Expression, pair: np.ndarray, age: np.ndarray, transmits: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a rate as a constant weight of 0 or more, times a term, for pairs and ages.

        In a rate that `transmits`, by infection or by shedding, cases count by their
        infectiousness. Only people have traits, so vectors and reservoirs count as 1 each.
        """
        index = self._index(pair, age)
        weight, rest = self._factorise(ex.rewrite(rate, self._prepare), index)
        reading = Reading(transmits and "infectiousness" in self._scenario.traits)
        return weight, self._term(rest, index, reading)

    def _index(self, pair: np.ndarray, age: np.ndarray) -> Index:
        home, city = self._strata.pair_residence[pair], self._strata.pair_location[pair]
        return {"pair": pair, "city": city, "home": home, "age": age}

    def _prepare(self, node: Expression) -> Expression:
        """Write the scale out, and take from `among()` what is the same for everyone in it."""
        if isinstance(node, ex.Noise) and node.name not in self._scenario.noisy:
            return ex.ONE
        per_head = ex.Number(1 / self._scenario.scale)
        if isinstance(node, ex.Among):
            shared, own = ex.factorise(node.body, lambda part: not self._is_other(part))
            summed = ex.Count(node.state) if own == ex.ONE else ex.Among(node.state, own)
            return ex.times(shared, ex.Call("*", (per_head, summed)))
        return ex.Call("*", (per_head, node)) if isinstance(node, ex.Count) else node

    def _is_other(self, node: Expression) -> bool:
        return bool(self._scenario.parameters.axes(node) & {"other", "other_age"})

    def _factorise(self, node: Expression, index: Index) -> tuple[np.ndarray, Expression]:
        """Take out the constant factor, unless it is negative or undefined somewhere.

        Such a value is a fault only if a person meets it, which a run finds out from the term.
        """
        constant, rest = ex.factorise(node, _is_fixed)
        weight = self._values.evaluate(constant, **index)
        usable = np.all(np.isfinite(weight) & (weight >= 0))
        return (weight, rest) if usable else (np.ones(()), node)

    def _depends(self, node: Expression) -> int:
        bits, stack = 0, [(node, op.CASES)]
        while stack:
            part, cases = stack.pop()
            if isinstance(part, ex.Time | ex.Series):
                bits |= op.TIMED
            elif isinstance(part, ex.Noise):
                bits |= op.NOISY
            elif isinstance(part, ex.Mix | ex.Contacts):
                bits |= op.COUNTED | (op.MIXED if isinstance(part, ex.Mix) else 0)
            elif isinstance(part, ex.Count | ex.Among):
                bits |= op.COUNTED | (cases if part.state in self._scenario.infected else 0)
            divides = isinstance(part, ex.Call) and part.function == "/"
            stack += zip(ex.children(part), (cases, 0 if divides else cases), strict=False)
        return bits

    def _term(self, node: Expression, index: Index, reading: Reading) -> np.ndarray:
        """Return the terms for `node` at `index`, from a grid built once by place and age."""
        if self._is_other(node):
            return self._build(node, index, reading)
        if not self._depends(node) & op.CASES:
            reading = replace(reading, infectiousness=False)
        if (node, reading) not in self._grids:
            axes = self._scenario.parameters.axes(node)
            places = self._strata.shape[0] if "home" in axes else len(self._scenario.cities)
            ages = self._strata.shape[1] if "age" in axes or reading.by_age else 1
            grid = self._index(*np.indices((places, ages)))
            self._grids[node, reading] = self._build(node, grid, reading), "home" in axes
        terms, by_pair = self._grids[node, reading]
        return terms[index["pair" if by_pair else "city"], index["age"] % terms.shape[1]]

    def _build(self, node: Expression, index: Index, reading: Reading) -> np.ndarray:
        city, depends = index["city"], self._depends(node)
        if not depends:
            value = self._values.evaluate(node, **index)
            return self._list.add(op.CONSTANT, 0, city, value=value)
        if isinstance(node, ex.Call):
            # Cases in a denominator are heads, as in N.
            second = replace(reading, infectiousness=False) if node.function == "/" else reading
            pairs = zip(node.arguments, (reading, second), strict=False)
            parts = [self._term(part, index, how) for part, how in pairs]
            return self._list.add(op.OPERATIONS[node.function], depends, city, parts[0], parts[-1])
        if isinstance(node, ex.Series):
            starts = self._list.series(node, lambda curve: self._values.lookup(curve, **index))
            return self._list.add(op.SERIES, depends, city, starts)
        if isinstance(node, ex.Noise):
            return self._list.add_noise(self._scenario, node.name, city, index[node.where])
        if isinstance(node, ex.Count):
            return self._count(node, city, reading)
        if isinstance(node, ex.Among):
            return self._among(node, index, reading)
        if isinstance(node, ex.Mix):
            return self._mix(node, index, reading)
        if isinstance(node, ex.Contacts):
            return self._contacts(node, index, reading)
        return self._list.add(op.TIME, depends, city)

    def _members(self, state: str | None, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
        """Return the strata in a state, and the slots that count them."""
        strata = self._strata
        members = np.flatnonzero(strata.within(strata.disease.counted(state)))
        weighted = reading.infectiousness and state in strata.disease.cases
        return members, members + (op.INFECTIOUSNESS * strata.size if weighted else 0)

    def _count(self, node: ex.Count, city: np.ndarray, reading: Reading) -> np.ndarray:
        members, slots = self._members(node.state, reading)
        ages = city.shape[1]
        owner = self._strata.location[members] * ages + self._strata.age[members] % ages
        return self._list.add_sums(op.HEADCOUNT, self._depends(node), city, owner, slots, 1.0)

    def _among(self, node: ex.Among, index: Index, reading: Reading) -> np.ndarray:
        strata, city, depends = self._strata, index["city"], self._depends(node)
        members, slots = self._members(node.state, reading)
        order = np.argsort(strata.location[members], kind="stable")
        sizes = np.bincount(strata.location[members], minlength=len(self._scenario.cities))
        each = sizes[city.ravel()]
        limits.require(each.sum(), limits.CHANNELS, "terms in among()", "Use a smaller table.")
        owner = np.repeat(np.arange(city.size), each)
        offset = (np.cumsum(sizes) - sizes)[city.ravel()] - (np.cumsum(each) - each)
        met = order[offset[owner] + np.arange(len(owner))]
        meeting = {axis: positions.ravel()[owner] for axis, positions in index.items()}
        meeting |= {"other": strata.residence[members[met]], "other_age": strata.age[members[met]]}
        weight, rest = self._factorise(node.body, meeting)
        if rest == ex.ONE:
            return self._list.add_sums(op.TALLY, depends, city, owner, slots[met], weight)
        place, body = meeting["city"], self._term(rest, meeting, reading)
        product = self._list.add(op.MULTIPLY, depends, place, body, slots[met])
        guarded = self._list.add(op.GUARD, depends, place, product, slots[met])
        return self._list.add_sums(op.SUM, depends, city, owner, guarded, weight)

    def _if_occupied(
        self, body: Expression, index: Index, reading: Reading
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a weight and a term for `body`, the term being 0 where nobody is."""
        weight, rest = self._factorise(body, index)
        counts: Iterable[Expression] = map(ex.Count, self._scenario.disease.presence(body))
        present = reduce(lambda left, right: ex.Call("+", (left, right)), counts)
        value, people = (self._term(part, index, reading) for part in (rest, present))
        guard = self._list.add(
            op.GUARD, self._depends(rest) | op.COUNTED, index["city"], value, people
        )
        return np.broadcast_to(weight, guard.shape), guard

    def _mix(self, node: ex.Mix, index: Index, reading: Reading) -> np.ndarray:
        weight, term = self._if_occupied(node.body, index, reading)
        row, column, mixing = self._scenario.mixing.weights(self._values)
        city, depends = index["city"], self._depends(node)
        owner = np.arange(city.size).reshape(city.shape)[row]
        operation = op.SUM if depends & op.TIMED else op.MIX
        weight = mixing[:, None] * weight[column]
        return self._list.add_sums(operation, depends, city, owner, term[column], weight)

    def _contacts(self, node: ex.Contacts, index: Index, reading: Reading) -> np.ndarray:
        city, matrix = index["city"], self._scenario.layers.matrices[node.part]
        if (key := (node.body, reading)) not in self._met:
            self._met[key] = self._if_occupied(node.body, index, replace(reading, by_age=True))
        (weight, term), (row, met) = self._met[key], np.nonzero(matrix)
        owner = np.arange(city.size).reshape(city.shape)[:, row]
        weight = weight[:, met] * matrix[row, met]
        return self._list.add_sums(op.SUM, self._depends(node), city, owner, term[:, met], weight)
