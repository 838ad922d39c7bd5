"""Every way in which people move between strata, from a scenario's rules and journeys."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from abm import Scenario
from abm.scenario import expression as ex
from abm.scenario.disease import Rule
from odecheck.ode.aggregates import Aggregates, switch_level
from odecheck.ode.formula import Formula, Sites
from odecheck.ode.tape import MOST_REGISTERS, Tape


class Group(NamedTuple):
    """The flows in `span`, whose rates are one expression."""

    span: slice
    rate: ex.Expression
    formula: Formula


class _Part(NamedTuple):
    name: str
    pair: np.ndarray
    age: np.ndarray
    source: np.ndarray | int
    target: np.ndarray | int
    weight: np.ndarray | float = 1.0
    transition: int = -1
    infection: bool = False
    reported: bool = False
    shedding: bool = False


class Flows:
    """The table of flows, which no parameter's value changes. Arrays have an entry a flow.

    `source` and `target` are strata, `transition` indexes the scenario's transitions, and each is
    -1 for none. `city` is where the flow happens. Its rate is `weight` times its group's formula.
    `infection`, `reported` and `shedding` are as in a `Rule`.
    """

    def __init__(self, scenario: Scenario, isolated: bool, holding: bool = False) -> None:
        self._scenario, self._strata, self.isolated = scenario, scenario.strata, isolated
        self.aggregates = Aggregates(scenario, isolated, holding)
        grouped: dict[ex.Expression, list[_Part]] = defaultdict(list)
        for rule in scenario.disease.rules:
            grouped[rule.rate].append(self._rule(rule))
        for rate, part in () if isolated else self._journeys():
            grouped[rate].append(part)
        parts = [part for members in grouped.values() for part in members]
        self._names = [part.name for part in parts]
        self._ends = np.cumsum([len(part.pair) for part in parts], dtype=int)

        def column(name: str, kind: type) -> np.ndarray:
            pieces = [np.broadcast_to(getattr(part, name), len(part.pair)) for part in parts]
            return np.concatenate(pieces or [np.zeros(0)]).astype(kind)

        self.source, self.target = column("source", int), column("target", int)
        self.transition, self.infection = column("transition", int), column("infection", bool)
        self.reported, self.shedding = column("reported", bool), column("shedding", bool)
        self.weight = column("weight", float)
        pair, age = column("pair", int), column("age", int)
        self.city = self._strata.pair_location[pair]
        self.groups: list[Group] = []
        start = 0
        for rate, members in grouped.items():
            span = slice(start, start := start + sum(len(part.pair) for part in members))
            formula = self.aggregates.formula(rate, Sites(pair[span], age[span]))
            self.groups.append(Group(span, rate, formula))

    @cached_property
    def switches(self) -> list[ex.Expression]:
        """The functions of counts at whose edges a rate jumps."""
        levels = (switch_level(part) for group in self.groups for part in ex.walk(group.rate))
        return [level for level in levels if level is not None]

    @cached_property
    def holding(self) -> "Flows":
        """The same table, with formulas that read their switches from the aggregates."""
        return Flows(self._scenario, self.isolated, holding=True) if self.switches else self

    @cached_property
    def tape(self) -> Tape | None:
        """The quick way to the rates, if the model is small and holds no switch."""
        formulas = [(group.formula, group.span.stop - group.span.start) for group in self.groups]
        sums = [(item.formula, item.sites) for item in self.aggregates.sums]
        small = sum(formula.length * sites for formula, sites in formulas + sums) <= MOST_REGISTERS
        plain = formulas and not len(self.aggregates.levels)
        return Tape(self.aggregates, formulas) if small and plain else None

    def describe(self, flow: int) -> str:
        """Name a flow in words."""
        name = self._names[np.searchsorted(self._ends, flow, "right")]
        if self.source[flow] < 0:
            return f"{name} in {self._scenario.cities[self.city[flow]]}"
        return f"{name} for {self._strata.describe(self.source[flow])}"

    def _rule(self, rule: Rule) -> _Part:
        strata = self._strata
        pairs, ages, _ = strata.shape
        name, number = repr(rule.name), -1 if rule.transition is None else rule.transition
        effects = rule.infection, rule.reported, rule.shedding
        if rule.kind == "birth":
            pair = strata.joined_by(rule.target)
            born, scale = strata.index(pair, 0, rule.target), self._scenario.scale
            return _Part(
                name, pair, 0 * pair, -1, born, scale * strata.share[born], number, *effects
            )
        pair, age = np.divmod(np.arange(pairs * ages), ages)
        if rule.kind == "ageing":
            pair, age = pair[age < ages - 1], age[age < ages - 1]
        if rule.target is None:
            target = -1
        elif rule.kind == "replace":
            target = strata.index(strata.pair_group[pair], 0, rule.target)
        else:
            target = strata.index(pair, age + (rule.kind == "ageing"), rule.target)
        source = strata.index(pair, age, rule.source)
        return _Part(name, pair, age, source, target, 1.0, number, *effects)

    def _journeys(self) -> Iterator[tuple[ex.Expression, _Part]]:
        strata = self._strata
        for journey in self._scenario.journeys:
            open_to = np.array([c for s in journey.states for c in strata.disease.span(s)], int)
            shape = (len(journey.source), strata.shape[1], len(open_to))
            leg, age, which = np.indices(shape).reshape(3, -1)
            source, target = (
                strata.index(pair[leg], age, open_to[which])
                for pair in (journey.source, journey.target)
            )
            pair, weight = journey.source[leg], journey.weight[leg]
            yield journey.rate, _Part(journey.name, pair, age, source, target, weight)
