"""The sums over people that rates read: counts, `mix()`, `contacts()` and `among()`.

All are kept in one vector. Tallies are linear in the strata; each other sum is a weighted total
of a formula of the entries before it. Derivatives pass through this short vector, so no matrix
ever joins every stratum of a city to every other.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from abm import Scenario, limits
from abm.scenario import expression as ex
from abm.scenario.mixing import Weights
from abm.scenario.parameters import Values
from odecheck.ode.formula import Formula, Sites


class Entries(NamedTuple):
    """Entries of a sparse matrix, which add up. `value` may have a batch axis in front."""

    row: np.ndarray
    column: np.ndarray
    value: np.ndarray


def add_up(index: np.ndarray, terms: np.ndarray, size: int) -> np.ndarray:
    """Sum `terms` [..., term] into [..., size], each at its `index`."""
    if terms.ndim == 1:
        return np.bincount(index, terms, size).astype(float, copy=False)
    count = len(index)
    adder = sparse.csc_array((np.ones(count), index, np.arange(count + 1)), shape=(size, count))
    return (adder @ terms.T).T


def spread(value: Any, length: int) -> np.ndarray:
    """Broadcast the last axis of `value` to `length`."""
    shape = np.shape(value)
    return value if shape[-1:] == (length,) else np.broadcast_to(value, (*shape[:-1], length))


@dataclass(frozen=True)
class Tally:
    """The people in some states (None for N), by city or by pair, and perhaps by age.

    With `met`, a formula reads it for the other person in `among()`.
    """

    states: tuple[str | None, ...]
    by_pair: bool = False
    by_age: bool = False
    met: bool = False


@dataclass(frozen=True)
class Switch:
    """The `step`, or else the `floor`, of a `level` that depends on counts."""

    level: ex.Expression
    floor: bool


def switch_level(node: ex.Expression) -> ex.Expression | None:
    """Return the function of counts at whose edges `node` jumps, if it is a call that does."""
    if not (isinstance(node, ex.Call) and node.function in ("step", "floor", "mod")):
        return None
    level = ex.Call("/", node.arguments) if node.function == "mod" else node.arguments[0]
    plain = ex.Number | ex.Parameter | ex.Time | ex.Series | ex.Call
    return None if all(isinstance(part, plain) for part in ex.walk(level)) else level


class _Block(NamedTuple):
    """Where an aggregate's cells are in the vector."""

    cells: slice
    by_pair: bool
    by_age: bool


class _Sum(NamedTuple):
    """Cell `row` gets `weight` times the formula at site `column`, if anyone is `present` there."""

    cells: slice
    formula: Formula
    sites: int
    row: np.ndarray
    column: np.ndarray
    weight: np.ndarray | None  # None for the mixing weights, which depend on the values
    present: np.ndarray | None  # None for the level of a switch, whose value follows its cells
    switches: slice | None = None


Bound = list[tuple[list[Any], np.ndarray]]


class Aggregates:
    """The aggregates that a scenario's formulas read. With `isolated`, no city mixes.

    With `holding`, each switch has cells too, whose values can be given. `levels` then has the
    position of each one's level, and `floors` says which are not steps.
    """

    def __init__(self, scenario: Scenario, isolated: bool, holding: bool = False) -> None:
        self._holding, self.timed_levels = holding, False
        self.levels, self.floors = np.zeros(0, int), np.zeros(0, bool)
        self._scenario, self._strata, self._isolated = scenario, scenario.strata, isolated
        self._blocks: dict[Any, _Block] = {}
        self._tallied: list[tuple[np.ndarray, np.ndarray]] = [(np.zeros(0, int), np.zeros(0, int))]
        self.sums: list[_Sum] = []
        self.size = 0

    def formula(self, node: ex.Expression, sites: Sites) -> Formula:
        """Prepare an expression, and make room for the aggregates in it."""
        strata = self._strata
        index = {
            "city": strata.pair_location[sites.pair],
            "home": strata.pair_residence[sites.pair],
            "age": sites.age,
        }
        if sites.other is not None and sites.other_age is not None:
            index |= {"other": strata.pair_residence[sites.other], "other_age": sites.other_age}
        node = self._with_switches(node) if self._holding else node
        return Formula(node, index, lambda part: self._locate(part, sites))

    def _with_switches(self, node: ex.Expression) -> Any:
        if not isinstance(node, ex.Call):
            return node
        level = switch_level(node)
        if level is None or {"other", "other_age"} & {*self._scenario.parameters.axes(level)}:
            return ex.Call(node.function, tuple(map(self._with_switches, node.arguments)))
        switch: Any = Switch(level, node.function != "step")
        if node.function != "mod":
            return switch
        whole, divisor = map(self._with_switches, node.arguments)
        return ex.Call("-", (whole, ex.Call("*", (divisor, switch))))

    def _switch(self, switch: Switch) -> _Block:
        axes, parts = self._scenario.parameters.axes(switch.level), [*ex.walk(switch.level)]
        by_age = "age" in axes or any(isinstance(part, ex.Contacts | Tally) for part in parts)
        sites = self._grid("home" in axes, by_age)
        formula, each = self.formula(switch.level, sites), np.arange(len(sites.pair))
        cells, first = self._allot("home" in axes, by_age).cells, len(self.levels)
        switches = slice(first, first + len(each))
        self.sums.append(
            _Sum(cells, formula, len(each), each, each, np.ones(len(each)), None, switches)
        )
        self.levels = np.append(self.levels, cells.start + each)
        self.floors = np.append(self.floors, np.full(len(each), switch.floor))
        self.timed_levels |= ex.is_timed(switch.level)
        return self._allot("home" in axes, by_age)

    def _locate(self, node: Any, sites: Sites) -> np.ndarray:
        pair, age = sites.pair, sites.age
        if isinstance(node, ex.Count):
            node = Tally((node.state,))
        elif isinstance(node, Tally) and node.met:
            pair, age = cast(np.ndarray, sites.other), cast(np.ndarray, sites.other_age)
            node = Tally(node.states, node.by_pair, node.by_age)
        if node not in self._blocks:
            makers: dict[type, Any] = {Tally: self._tally, Switch: self._switch}
            self._blocks[node] = makers.get(type(node), self._sum)(node)
        return self._positions(self._blocks[node], pair, age)

    def _positions(self, block: _Block, pair: np.ndarray, age: np.ndarray) -> np.ndarray:
        place = pair if block.by_pair else self._strata.pair_location[pair]
        return block.cells.start + (place * self._strata.shape[1] + age if block.by_age else place)

    def _extent(self, by_pair: bool, by_age: bool) -> tuple[int, int]:
        pairs, ages, _ = self._strata.shape
        return pairs if by_pair else len(self._strata.cities), ages if by_age else 1

    def _grid(self, by_pair: bool, by_age: bool) -> Sites:
        places, ages = self._extent(by_pair, by_age)
        return Sites(*np.divmod(np.arange(places * ages), ages))

    def _allot(self, by_pair: bool, by_age: bool) -> _Block:
        places, ages = self._extent(by_pair, by_age)
        self.size += places * ages
        return _Block(slice(self.size - places * ages, self.size), by_pair, by_age)

    def _tally(self, tally: Tally) -> _Block:
        strata, block = self._strata, self._allot(tally.by_pair, tally.by_age)
        states = [name for state in tally.states for name in strata.disease.counted(state)]
        counted = np.flatnonzero(strata.within(states))
        pair = counted // (strata.shape[1] * strata.shape[2])
        self._tallied.append((self._positions(block, pair, strata.age[counted]), counted))
        return block

    def _sum(self, node: ex.Mix | ex.Contacts | ex.Among) -> _Block:
        axes = self._scenario.parameters.axes(node.body)
        by_pair, by_age = "home" in axes, "age" in axes
        body, weight, presence = node.body, None, self._scenario.disease.presence
        if isinstance(node, ex.Mix):
            by_pair = False
            sites, ages = self._grid(False, by_age), self._extent(False, by_age)[1]
            present = self._locate(Tally(presence(body)), sites)
            cities = self._mixing(self._scenario.values)[:2]
            row, column = ((city[:, None] * ages + np.arange(ages)).ravel() for city in cities)
        elif isinstance(node, ex.Contacts):
            by_age, contacts = True, self._scenario.layers.matrices[node.part]
            sites, body = self._grid(by_pair, True), ex.rewrite(body, _of_one_age)
            present = self._locate(Tally(presence(node.body), by_age=True), sites)
            first = np.arange(0, len(sites.pair), len(contacts))[:, None]
            row, column = ((first + age).ravel() for age in np.nonzero(contacts))
            weight = np.tile(contacts[contacts != 0], len(first))
        else:
            met = Tally((node.state,), "other" in axes, "other_age" in axes, met=True)
            row, sites = self._meetings(self._grid(by_pair, by_age), met)
            body = ex.times(body, cast(ex.Expression, met))
            present = self._locate(replace(met, states=presence(ex.Count(node.state))), sites)
            column, weight = np.arange(len(row)), np.ones(len(row))
        formula = self.formula(body, sites)
        block = self._allot(by_pair, by_age)
        self.sums.append(_Sum(block.cells, formula, len(sites.pair), row, column, weight, present))
        return block

    def _meetings(self, own: Sites, met: Tally) -> tuple[np.ndarray, Sites]:
        """Pair each cell of `among()` with each group of people in the same city."""
        others, location = self._grid(met.by_pair, met.by_age), self._strata.pair_location
        here, there = location[own.pair], location[others.pair]
        order = np.argsort(there, kind="stable")
        first, count = np.searchsorted(there[order], here), np.bincount(there)[here]
        fix = "Let its weight vary by fewer of home, other, age and other_age."
        limits.require(count.sum(), limits.PARAMETER_CELLS, "terms in among()", fix)
        row = np.repeat(np.arange(len(here)), count)
        other = order[np.arange(len(row)) + (first + count - np.cumsum(count))[row]]
        return row, Sites(own.pair[row], own.age[row], others.pair[other], others.age[other])

    def _mixing(self, values: Values) -> Weights:
        row, column, weight = self._scenario.mixing.weights(values)
        if not self._isolated:
            return Weights(row, column, weight)
        own = row == column
        # Preferential weights are shares of a person's contacts, and alone all are made at home.
        weight = np.ones(len(row)) if self._scenario.mixing.preferential else weight
        return Weights(row[own], column[own], weight[..., own])

    @cached_property
    def tallies(self) -> sparse.csr_array:
        """The matrix [aggregate, stratum] of the linear part."""
        row, column = map(np.concatenate, zip(*self._tallied, strict=True))
        share = np.full(len(row), 1 / self._scenario.scale)
        return sparse.csr_array((share, (row, column)), shape=(self.size, self._strata.size))

    @cached_property
    def everyone(self) -> np.ndarray:
        """Whether each aggregate is a tally of N."""
        found = np.zeros(self.size, dtype=bool)
        for node, block in self._blocks.items():
            found[block.cells] = isinstance(node, Tally) and node.states == (None,)
        return found

    def bind(self, values: Values) -> Bound:
        """Work out the constants and the weights of each sum."""
        bound = []
        for item in self.sums:
            weight = item.weight
            if weight is None:
                ages = item.sites // len(self._strata.cities)
                weight = np.repeat(self._mixing(values).weight, ages, axis=-1)
            bound.append((item.formula.bind(values), weight))
        return bound

    def evaluate(
        self, bound: Bound, counts: np.ndarray, time: float, held: Any = None
    ) -> np.ndarray:
        """Return [..., aggregate] for `counts` [..., stratum], with any switches as `held`."""
        vector = (self.tallies @ counts.T).T
        for item, (constants, weight) in zip(self.sums, bound, strict=True):
            body = item.formula.value(constants, vector, time)
            if item.switches is not None:
                vector[..., item.cells] = body
                vector[..., item.cells.stop : item.cells.stop + item.sites] = (
                    np.where(self.floors[item.switches], np.floor(body), body >= 0)
                    if held is None
                    else held[..., item.switches]
                )
                continue
            terms = _terms(item, body, weight, _present(item, vector))
            vector[..., item.cells] = add_up(item.row, terms, item.cells.stop - item.cells.start)
        return vector

    def slopes(self, bound: Bound, vector: np.ndarray, time: float) -> Iterator[Entries]:
        """Yield the derivatives of the sums by the aggregates that they read."""
        for item, (constants, weight) in zip(self.sums, bound, strict=True):
            partials = item.formula.partials(constants, vector, time)
            present = _present(item, vector)
            for read, partial in zip(item.formula.reads, partials, strict=True):
                # The first to reach an empty place count too, as on a route that only cases take.
                terms = _terms(item, partial, weight, present | np.isfinite(partial))
                yield Entries(item.cells.start + item.row, read[item.column], terms)


def _present(item: _Sum, vector: np.ndarray) -> np.ndarray:
    if item.present is None:
        return np.zeros(item.sites, dtype=bool)
    return vector.take(item.present, axis=-1) > 0


def _terms(item: _Sum, body: Any, weight: np.ndarray, counted: np.ndarray) -> np.ndarray:
    return weight * np.where(counted, body, 0.0).take(item.column, axis=-1)


def _of_one_age(node: ex.Expression) -> Any:
    return Tally((node.state,), by_age=True) if isinstance(node, ex.Count) else node
