"""A scenario at other values of its parameters, without building it again."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from abm import Scenario, ScenarioError
from abm.errors import at, quoted
from abm.scenario import expression as ex
from abm.scenario.commuters import with_mean_commuters
from abm.scenario.initial import ANY_AGE
from abm.scenario.parameters import Override, Values
from odecheck.ode.meanfield import MeanField
from odecheck.ode.steady import without_tallies
from odecheck.reproduction.disease_free import disease_free_state
from odecheck.reproduction.invasion import invasion
from odecheck.reproduction.linearisation import NextGeneration
from odecheck.reproduction.susceptibles import without_cases

Changes = Mapping[str, Any]


def checked_range(between: Any) -> tuple[float, float]:
    """Return the ends of a range that a user gave."""
    try:
        low, high = map(float, between)
        if -np.inf < low < high < np.inf:
            return low, high
    except (TypeError, ValueError):
        pass
    raise ScenarioError(
        f"the range {quoted(between)} cannot be used. Give two finite numbers, the lower first."
    )


def described(changes: Changes) -> str:
    """Say at which values something happened."""
    return "at " + ", ".join(f"{key} = {value:.6g}" for key, value in changes.items())


def shares_follow_population(scenario: Scenario) -> bool:
    """Say whether people are born or move into routes, with chance commuters / population."""
    disease = scenario.disease
    born = any(t.kind == "birth" and t.target in disease.people for t in disease.transitions)
    return scenario.strata.has_commuters and (born or not scenario.routes.round_trip.all())


class Variation:
    """Changes to the `keys` of a scenario, each a `NAME` or `CITY.NAME` as in `with_values`.

    A change is a number, or an array for a batch. It reaches derived parameters, and the start
    through `population` and formulas in `initial`. With `whole`, those are rounded to people.
    """

    def __init__(
        self,
        scenario: Scenario,
        keys: Iterable[str],
        field: MeanField | None = None,
        whole: bool = False,
    ) -> None:
        self.scenario, self._whole = scenario, whole
        self.field = without_tallies(field or MeanField(scenario))
        self._located = {key: scenario.locate(key) for key in keys}
        names = {name for name, _ in self._located.values()}
        people = {name for name in names if name == "population" or name.startswith("initial.")}
        if people and scenario.listed_start:
            raise ScenarioError(
                f"{scenario.source}: the start lists everyone, so {min(people)} would have no "
                "effect. Vary it before choosing the start."
            )
        needs = scenario.parameters.needs
        while more := {name for name in needs if needs[name] & names} - names:
            names |= more
        if "population" in names and shares_follow_population(scenario):
            raise ScenarioError(
                f"{scenario.source}: the population sets the share of newcomers who become "
                "`commuters`, so it cannot be varied here. Use with_values, or a sweep."
            )
        self._affected = names | {f"{name}(offset)" for name in names}
        starting = {"population", *people}.union(*map(ex.parameter_names, self._formulas))
        self.moves_start = bool(names & starting) and not scenario.listed_start

    @cached_property
    def _formulas(self) -> dict[ex.Expression, np.ndarray]:
        """The cities, states and ages, as three rows, whose initial count is each expression."""
        initial, cells = self.scenario.written_initial, dict[ex.Expression, list[Any]]()
        for city, counts in enumerate(initial.written):
            for (state, age), text in counts.items():
                cells.setdefault(initial.formula(text, age), []).append((city, state, age))
        return {node: np.transpose(places) for node, places in cells.items()}

    @cached_property
    def moves_dfe(self) -> bool:
        """Whether the changes can move the DFE."""
        field = self.field
        healthy = ~(field.infection | field.shedding | field.from_case)
        rates = [group.rate for group in field.groups if healthy[group.span].any()]
        mixes = any(isinstance(part, ex.Mix) for rate in rates for part in ex.walk(rate))
        rates += self.scenario.mixing.expressions if mixes else []
        return self.moves_start or any(ex.parameter_names(r) & self._affected for r in rates)

    @cached_property
    def moves_theory(self) -> bool:
        """Whether the changes reach the start or a rate, and not just interventions or the like."""
        rates = [*(group.rate for group in self.field.groups), *self.scenario.mixing.expressions]
        return self.moves_start or any(ex.parameter_names(r) & self._affected for r in rates)

    @cached_property
    def own_start(self) -> np.ndarray:
        """The scenario's own start, less its cases."""
        return without_cases(self.scenario, self.scenario.initial, self.field)

    @cached_property
    def fixed_dfe(self) -> np.ndarray:
        """The scenario's own DFE."""
        return disease_free_state(self.field)

    def values(self, changes: Changes, multiply: bool = False) -> Values:
        """Return every parameter, with those in `changes` set or multiplied."""
        located = sorted(changes, key=lambda key: self._located[key][1] is not None)
        overrides = [
            Override(name, np.asarray(changes[key], float), None if c is None else (c,), multiply)
            for key in located
            for name, c in [self._located[key]]
        ]
        return self.scenario.parameters.resolve(overrides)

    def at(self, changes: Changes, multiply: bool = False) -> tuple[MeanField, np.ndarray]:
        """Return the equations and the start [..., stratum], less its cases, after `changes`.

        A change by a factor is a nudge, which leaves cases going back where they did.
        """
        values = self.values(changes, multiply)
        field = self.field.with_values(values)
        start = self._start(values, changes) if self.moves_start else self.scenario.initial
        start = without_cases(self.scenario, start, self.field if multiply else field)
        return field, self._checked(start)

    def start(self, changes: Changes) -> np.ndarray:
        """Return the start [..., stratum] with its cases, after `changes`."""
        if not self.moves_start:
            return self.scenario.initial.astype(float)
        return self._checked(self._start(self.values(changes), changes))

    def _written(self, values: Values, changes: Changes) -> tuple[np.ndarray, ...]:
        """Return the counts [..., city, state, age], which are given, and which have changed.

        The last age is `ANY_AGE`.
        """
        scenario = self.scenario
        shape = (len(scenario.cities), len(scenario.states), scenario.strata.shape[1] + 1)
        table = np.zeros(np.broadcast_shapes(*map(np.shape, changes.values())) + shape)
        given, changed = np.zeros((2, *shape), dtype=bool)
        for node, (city, state, age) in self._formulas.items():
            table[..., city, state, age] = values.evaluate(node, city=city, age=age)
            given[city, state, age] = True
            changed[city, state, age] = bool(ex.parameter_names(node) & self._affected)
        located = [(*self._located[key], key) for key in changes]
        for name, row, key in sorted(located, key=lambda c: (c[1] is not None, c[0].count("."))):
            if name.startswith("initial."):
                state, age = scenario.written_initial.cell(*name.split(".", 2)[1:])
                rows = slice(None) if row is None else slice(row, row + 1)
                replaced = slice(None) if age == ANY_AGE else ANY_AGE
                table[..., rows, state, replaced] = given[rows, state, replaced] = False
                table[..., rows, state, age] = np.expand_dims(changes[key], -1)
                given[rows, state, age] = changed[rows, state, age] = True
        return table, given, changed & given

    def _start(self, values: Values, changes: Changes) -> np.ndarray:
        scenario, strata = self.scenario, self.scenario.strata
        initial, cities = scenario.written_initial, np.arange(len(scenario.cities))
        table, given, changed = self._written(values, changes)
        population = values.evaluate(ex.Parameter("population"), city=cities)
        if self._whole:
            table, population = np.floor(table + 0.5), np.floor(population + 0.5)
        first, others = initial.first, initial.people.copy()
        others[first] = False
        taken = table[..., others, :].sum(axis=-2)
        room = population[..., None] * initial.shares - taken[..., :ANY_AGE]
        free = room * ~given[:, first, :ANY_AGE]
        left = free.sum(axis=-1, keepdims=True)
        rest = np.concatenate([room - free, left - taken[..., ANY_AGE:]], axis=-1)
        unmet = changed[:, first] & (abs(table[..., first, :] - rest) > len(scenario.states))
        if unmet.any():
            raise ScenarioError(
                f"{scenario.source}: the initial counts of "
                f"{scenario.cities[np.nonzero(unmet)[-2][0]]!r} do not add up to its population. "
                "Vary the population or another state, and let "
                f"{scenario.states[first]} take the rest."
            )
        table[..., first, :] = rest
        # Counts with no age share what the others leave of each group.
        by_age = (given[..., :ANY_AGE].sum(axis=(1, 2))[:, None] > 0) & (left > 0)
        shares = np.divide(free, left, out=initial.shares + 0 * free, where=by_age)
        table[..., first, :ANY_AGE] += np.where(left > 0, 0.0, free - left * shares)
        people = table[..., :ANY_AGE] + table[..., ANY_AGE:] * initial.split(shares)
        counts = np.zeros((*table.shape[:-3], *strata.shape))
        stages = [scenario.disease.span(state)[0] for state in scenario.states]
        counts[..., : len(cities), :, stages] = people.swapaxes(-1, -2) * scenario.scale
        counts = counts.reshape(*table.shape[:-3], strata.size)
        return with_mean_commuters(counts, scenario.initial, scenario.scale, strata)

    def _checked(self, counts: np.ndarray) -> np.ndarray:
        """Refuse a start that is negative by more than rounding."""
        scenario = self.scenario
        if (wrong := ~(counts >= -scenario.scale * len(scenario.states) / 2)).any():
            city = scenario.cities[scenario.strata.residence[np.nonzero(wrong)[-1][0]]]
            raise ScenarioError(
                f"{scenario.source}: the initial counts of {city!r} are negative or more than its "
                "population. Use a narrower range of values."
            )
        return np.maximum(counts, 0.0)

    def r0(self, changes: Changes, multiply: bool = False) -> float:
        """Return R0 after `changes` of one number each."""
        with at(described(changes)):
            field, start = self.at(changes, multiply)
            moved = self.moves_dfe or not np.array_equal(start, self.own_start)
            if moved or field.timed or not self.scenario.infected:
                return invasion(field, start).r0
            return NextGeneration(self.scenario, field, self.fixed_dfe).r0
