"""Parameter definitions, and their values city by city."""

import graphlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from abm import limits
from abm.errors import ScenarioError, at, quoted, unknown
from abm.scenario import expression as ex
from abm.scenario import schema
from abm.scenario.expression import Expression
from abm.scenario.parser import Names, check_name, check_size, parse

AXES: tuple[str, ...] = get_args(schema.Axis)
AGEING = "(ageing)"  # the rate of leaving each age group; no user's name has brackets
SHARE = "(share)"  # each age group's share of a city at the start
CURVE = "(curve)"  # after the name of a series: the number of each city's curve


@dataclass(frozen=True)
class Override:
    """A parameter set to `value`, or multiplied by it, in `cities` (all of them if None).

    An array of values makes a batch: every value that depends on it gains its axes in front.
    """

    name: str
    value: Any
    cities: tuple[int, ...] | None = None
    multiply: bool = False


class Values(dict[str, np.ndarray]):
    """Each parameter as an array over `AXES`, of length 1 on an axis it does not vary along."""

    def lookup(self, parameter: ex.Parameter, **index: Any) -> np.ndarray:
        """Return a parameter at positions given by axis name, as arrays that broadcast."""
        where = {"city": index.get(parameter.where, 0)}
        if parameter.where == "other":
            where["age"] = index.get("other_age", 0)
        array = self[parameter.name]
        shape = np.broadcast_shapes(*(np.shape(position) for position in index.values()))
        zero = np.zeros((1,) * len(shape), dtype=np.intp)
        positions = (
            zero + (index | where).get(axis, 0) if length > 1 else zero
            for axis, length in zip(AXES, array.shape[-len(AXES) :], strict=True)
        )
        return array[(..., *positions)]

    def evaluate(self, node: Expression, **index: Any) -> np.ndarray:
        """Work out a constant expression; the result broadcasts against the positions."""
        return np.asarray(ex.evaluate(node, lambda leaf: self.lookup(leaf, **index)))

    def whole(self, node: Expression) -> np.ndarray:
        """Work out a constant expression of plain parameters over all of `AXES`."""
        value = np.asarray(ex.evaluate(node, lambda leaf: self[leaf.name]))
        return value if value.ndim else value.reshape((1,) * len(AXES))


def _along_cities(values: np.ndarray) -> np.ndarray:
    return values.reshape((-1,) + (1,) * (len(AXES) - 1))


class Parameters:
    """The definitions of a scenario's parameters.

    A parameter `x` that changes with time, or holds what only a rate can, is `written_out` in the
    rates that use it, as `x * definition + x(offset)`. Its own value is then 1 and its offset 0,
    which leaves an intervention or a city a number to change. One that holds counts has no offset
    unless the file sets it somewhere, so that its rates stay products.
    """

    def __init__(
        self,
        document: schema.Document,
        series: Mapping[str, ex.Series | ex.Noise],
        curves: Mapping[str, np.ndarray],
        shares: np.ndarray,
        contacts: Callable[[Names], Sequence[Expression]] = lambda names: names.contacts,
    ) -> None:
        self.cities = tuple(document.cities)
        self._ages = tuple(document.ages.groups) if document.ages else ("",)
        self._curves = {name + CURVE: _along_cities(own) for name, own in curves.items()}
        shared = {"mobility": 1.0, **document.parameters}
        written: dict[str, dict[int, Any]] = defaultdict(dict)
        for row, city in enumerate(document.cities.values()):
            for name, value in city.own.items():
                written[name][row] = value
        for key in ("lat", "lon"):
            if key in shared and any(key in c.model_fields_set for c in document.cities.values()):
                raise ScenarioError(
                    f"parameters.{key}: a city's {key} is its position, not its value of this "
                    "parameter. Rename the parameter."
                )
        self.names = Names(dict.fromkeys([*shared, *written]), document.disease.states, series)
        self.names = replace(self.names, contacts=contacts(self.names))
        self._shared: dict[str, Expression | np.ndarray] = {}
        self._numbers: dict[str, dict[int, float]] = defaultdict(dict)
        self._formulas: dict[str, dict[Expression, list[int]]] = defaultdict(dict)
        for name in self.names.parameters:
            self._define(name, shared.get(name), written[name])
        self.needs = {name: self._needs(name) for name in self.names.parameters}
        self._order = self._sorted()
        self.written_out: dict[str, Expression] = {}
        self._set = {name for name, own in written.items() if own}
        self._set.update(name for item in document.interventions for name in item.set)
        self._products: set[str] = set()
        self._axes: dict[str, frozenset[str]] = {AGEING: frozenset({"age"})}
        self._axes |= dict.fromkeys(self._curves, frozenset({"city"}))
        self._axes[SHARE] = frozenset({"city", "age"})
        for name in self._order:
            with at(f"parameters.{name}"):
                self._note_written_out(name)
                self._note_axes(name)
        widths = document.ages.widths if document.ages else None
        ageing = np.append(1 / np.array(widths or []), 0.0).reshape(1, 1, 1, -1, 1)
        self._built_in = {AGEING: ageing, **self._curves}
        if any(isinstance(n, dict) for c in document.cities.values() for n in c.initial.values()):
            self._built_in[SHARE] = shares[:, None, None, :, None]

    def rate(self, text: str | float, names: Names | None = None) -> Expression:
        """Parse a rate, with the parameters that change during a run written out."""
        return self._inline(parse(text, names or self.names))

    def built_in(self, name: str) -> Expression:
        """Return a parameter as a factor of a rate, even if a state has taken its name."""
        return self._inline(ex.Parameter(name))

    def constant(self, text: str | float, allowed: Iterable[str] = ("city",)) -> Expression:
        """Parse an expression that must be fixed in time and vary only along `allowed` axes."""
        return self._constant(self.rate(text), text, allowed)

    def initial_count(self, text: str, by_age: bool) -> Expression:
        """Parse an initial count. One of an age group may use its parameters and its `share`."""
        names = self.names
        if not by_age or "share" in (*names.parameters, *names.states, *names.series):
            return self.constant(text, ("city", "age") if by_age else ("city",))
        node = self.rate(text, replace(names, parameters=[*names.parameters, "share"]))

        def meant(part: Expression) -> Expression:
            named = isinstance(part, ex.Parameter) and part.name == "share"
            return replace(part, name=SHARE) if isinstance(part, ex.Parameter) and named else part

        return self._constant(ex.rewrite(node, meant), text, ("city", "age"))

    def _constant(self, node: Expression, text: str | float, allowed: Iterable[str]) -> Expression:
        if _needs_a_person(node):
            raise ScenarioError(
                f"{quoted(text)} counts people or uses home. or other., which only a rate can. "
                "Use a constant here."
            )
        if ex.is_timed(node):
            raise ScenarioError(f"{quoted(text)} changes with time. Use a constant here.")
        if noise := ex.noise_names(node):
            raise ScenarioError(
                f"{quoted(text)} holds the noise {min(noise)!r}, which only a rate can. "
                "Use a constant here."
            )
        if extra := self.axes(node) - set(allowed):
            raise ScenarioError(
                f"{quoted(text)} varies by {min(extra)}, which it cannot here. "
                "Use a parameter that does not."
            )
        return node

    def axes(self, node: Expression) -> frozenset[str]:
        """Return the axes along which an expression can vary, whatever the values."""
        if isinstance(node, ex.Parameter):
            other = node.where == "other"
            moved = {"city": node.where, "age": "other_age" if other else "age"}
            # An intervention in one city can make any parameter differ between homes.
            axes = self._axes[node.name] | ({"city"} if node.where != "city" else set())
            return frozenset(moved.get(axis, axis) for axis in axes)
        if isinstance(node, ex.Noise):
            return frozenset({node.where})
        inner = frozenset[str]().union(*map(self.axes, ex.children(node)))
        if isinstance(node, ex.Among):
            return inner - {"other", "other_age"} | {"city"}
        if isinstance(node, ex.Contacts):
            return inner | {"city", "age"}
        return inner | {"city"} if isinstance(node, ex.Count | ex.Mix) else inner

    def resolve(self, overrides: Sequence[Override] = ()) -> Values:
        """Work out every value, applying `overrides` in order before what depends on them."""
        values = Values(self._built_in)
        for name in self._order:
            value, offset = self._value(name, values)
            for override in overrides:
                if override.name != name:
                    continue
                new = np.reshape(override.value, np.shape(override.value) + (1,) * len(AXES))
                inside = True if override.cities is None else self._mask(override.cities)
                if override.multiply:
                    value, offset = (np.where(inside, x * new, x) for x in (value, offset))
                elif name in self._products:
                    raise ScenarioError(
                        f"parameters.{name}: it is worked out in each rate, so it has no one value "
                        "to vary. Vary a parameter in its formula."
                    )
                elif name in self.written_out:
                    value, offset = np.where(inside, 0.0, value), np.where(inside, new, offset)
                else:
                    value = np.where(inside, new, value)
            values[name] = value
            if name in self.written_out:
                values[f"{name}(offset)"] = offset
        for array in values.values():
            array.flags.writeable = False
        return values

    def _mask(self, cities: Iterable[int]) -> np.ndarray:
        inside = np.zeros(len(self.cities), dtype=bool)
        inside[list(cities)] = True
        return _along_cities(inside)

    def _value(self, name: str, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return a parameter's value and, for one that is written out, its offset."""
        zero = values.whole(ex.Number(0.0))
        shared = zero if name in self.written_out else self._shared.get(name, zero)
        value = shared if isinstance(shared, np.ndarray) else values.whole(shared)
        numbers, formulas = self._numbers[name], self._formulas[name]
        if numbers:
            column = np.zeros(len(self.cities))
            column[list(numbers)] = list(numbers.values())
            value = np.where(self._mask(numbers), _along_cities(column), value)
        for formula, cities in formulas.items():
            value = np.where(self._mask(cities), values.whole(formula), value)
        if name not in self.written_out:
            return value, zero
        own = [*numbers, *(city for cities in formulas.values() for city in cities)]
        return (np.where(self._mask(own), 0.0, 1.0) if own else zero + 1), value

    def _define(self, name: str, shared: Any, own: Mapping[int, Any]) -> None:
        first = f"cities.{self.cities[min(own)]}" if shared is None else "parameters"
        with at(f"{first}.{name}"):
            check_name(name)
            clash = name in self.names.states or name in self.names.series
            if clash and (own or shared != 1.0 or name != "mobility"):
                raise ScenarioError(f"{name!r} also names a state or a series. Rename one.")
            if isinstance(shared, Mapping):
                self._shared[name] = self._table(schema.validate(schema.ParameterTable, shared))
            elif shared is not None:
                self._shared[name] = parse(shared, self.names)
        for city, text in own.items():
            if isinstance(text, str):
                with at(f"cities.{self.cities[city]}.{name}"):
                    self._formulas[name].setdefault(parse(text, self.names), []).append(city)
            else:
                self._numbers[name][city] = text

    def closure(self, names: Iterable[str]) -> frozenset[str]:
        """Return the parameters among `names`, with all those that they are worked out from."""
        found = set(names).intersection(self.needs)
        for name in reversed(self._order):
            if name in found:
                found |= self.needs[name]
        return frozenset(found)

    def missing(self, name: str) -> list[str]:
        """Return the cities in which a parameter has no value."""
        if name in self._shared:
            return []
        given = set(self._numbers[name]).union(*self._formulas[name].values())
        return [city for row, city in enumerate(self.cities) if row not in given]

    def _labels(self, axis: str) -> tuple[str, ...]:
        return self._ages if axis.endswith("age") else self.cities

    def _table(self, table: schema.ParameterTable) -> np.ndarray:
        if len(set(table.by)) < len(table.by):
            raise ScenarioError("`by` names an axis twice. Name each once.")
        if self._ages == ("",) and {"age", "other_age"} & set(table.by):
            raise ScenarioError("`by` names ages, but there are none. Add [ages].")

        def read(values: Any, axes: Sequence[str]) -> Any:
            if not axes:
                return schema.validate(_Cell, {"value": values}).value
            labels = self._labels(axes[0])
            if isinstance(values, Mapping):
                if strangers := set(values) - set(labels):
                    raise unknown(axes[0], min(map(str, strangers)), labels)
                values = [values[label] for label in labels if label in values]
            if not isinstance(values, list | tuple) or len(values) != len(labels):
                raise ScenarioError(
                    f"{quoted(values)} does not have one entry for each {axes[0]}. "
                    f"Give {len(labels)}, in a list or by name."
                )
            return [read(entry, axes[1:]) for entry in values]

        array = np.array(read(table.values, table.by), dtype=float)
        array = array.reshape(array.shape + (1,) * (len(AXES) - array.ndim))
        return np.moveaxis(array, range(len(table.by)), [AXES.index(axis) for axis in table.by])

    def _needs(self, name: str) -> set[str]:
        nodes = [self._shared.get(name, ex.ONE), *self._formulas[name]]
        named = (ex.parameter_names(node) for node in nodes if not isinstance(node, np.ndarray))
        return set[str]().union(*named).difference(self._curves)

    def _sorted(self) -> list[str]:
        try:
            needs = {name: sorted(needed) for name, needed in self.needs.items()}
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            raise ScenarioError(
                f"parameters.{cycle[0]}: it depends on itself ({' needs '.join(cycle)}). "
                "Give one of these a number."
            ) from None

    def _inline(self, node: Expression) -> Expression:
        def change(part: Expression) -> Expression:
            if not (isinstance(part, ex.Parameter) and part.name in self.written_out):
                return part
            name, definition = part.name, self.written_out[part.name]
            whole = ex.Call("*", (ex.Parameter(name), definition))
            if name not in self._products:
                whole = ex.Call("+", (whole, ex.Parameter(f"{name}(offset)")))
            if part.where != "city" and _needs_a_person(definition):
                raise ScenarioError(
                    f"{name!r} counts people or uses home. or other., so {part.where}.{name} has "
                    f"no meaning. Put `{part.where}.` before the parameters in its formula."
                )
            return whole if part.where == "city" else ex.relocate(whole, part.where)

        if not self.written_out:
            return node
        node = ex.rewrite(node, change)
        check_size(node)
        return node

    def _note_written_out(self, name: str) -> None:
        for formula, cities in self._formulas[name].items():
            own = self._inline(formula)
            if (timed := _changes(own)) or _needs_a_person(own):
                cause = "changes with time" if timed else "counts people or uses home. or other."
                raise ScenarioError(
                    f"its value in {self.cities[cities[0]]!r} {cause}. Write that formula once in "
                    "[parameters], and give cities their own values of the names in it."
                    + " A series may differ by city."
                    * timed
                )
        shared = self._shared.get(name, ex.ONE)
        if isinstance(shared, np.ndarray):
            return
        written = self._inline(shared)
        if (personal := _needs_a_person(written)) or _changes(written):
            self.written_out[name] = written
            if personal and name not in self._set:
                self._products.add(name)

    def _note_axes(self, name: str) -> None:
        shared = self._shared.get(name)
        personal = name in self.written_out and _needs_a_person(self.written_out[name])
        axes = set[str]().union(*(self._axes[key] for key in self.needs[name] if not personal))
        if isinstance(shared, np.ndarray):
            axes |= {axis for axis, size in zip(AXES, shared.shape, strict=True) if size > 1}
        if self._numbers[name] or self._formulas[name]:
            axes.add("city")
        cells = math.prod(len(self._labels(axis)) for axis in axes)
        limits.require(cells, limits.PARAMETER_CELLS, "values", "Combine its tables in the rate.")
        self._axes[name] = self._axes[f"{name}(offset)"] = frozenset(axes)


def _changes(node: Expression) -> bool:
    return ex.is_timed(node) or bool(ex.noise_names(node))


def _needs_a_person(node: Expression) -> bool:
    """Say whether an expression has a value only for someone in some place."""
    return any(
        isinstance(part, ex.Count | ex.Mix | ex.Contacts | ex.Among)
        or (isinstance(part, ex.Parameter | ex.Noise) and part.where != "city")
        for part in ex.walk(node)
    )


class _Cell(schema.Section):
    value: schema.Real
