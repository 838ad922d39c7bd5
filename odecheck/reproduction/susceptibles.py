"""The states that cases go back to when the disease is taken away.

A case goes to a state that it could have been infected from: the one fewest transitions away, then
the most readily infected, and ties share by size. Without such a state it goes to the most readily
infected one that transitions join it to, or else of its species. So every conserved total is kept,
and the order of the states does not matter. Vectors that have no uninfected state just go.
"""

from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from abm import Scenario, ScenarioError
from abm.scenario import expression as ex
from abm.scenario.disease import Transition
from abm.scenario.parameters import AXES
from odecheck.algebra.graphs import links
from odecheck.ode.aggregates import add_up
from odecheck.ode.meanfield import MeanField
from odecheck.ode.steady import tallies

_TIE = 1e-9
_TIMES = (0.5 + np.arange(7) * 0.618034) % 1  # of the duration, out of step with any season


class NoEquilibrium(ScenarioError):
    """There is no disease-free state at which the population stays."""


def reads_counts(rate: ex.Expression) -> bool:
    """Say whether a rate depends on who is present."""
    return any(isinstance(part, ex.Count | ex.Among) for part in ex.walk(rate))


class Susceptibles:
    """Where a scenario's cases go back to, at the values of `field`, which may be a batch."""

    def __init__(self, scenario: Scenario, field: MeanField | None = None) -> None:
        self._scenario, self._given, self._disease = scenario, field, scenario.disease
        self._number = {state: number for number, state in enumerate(scenario.states)}
        self._first = [self._disease.span(state)[0] for state in scenario.states]
        self._changes = [t for t in self._disease.transitions if t.kind == "change"]
        self._absent = {*scenario.infected, *tallies(scenario)}

    @cached_property
    def groups(self) -> np.ndarray:
        """Number the states, with one number for all that transitions join."""
        moves = [(s, t.target) for t in self._disease.transitions for s in t.sources if t.target]
        left_out = tallies(self._scenario)
        pairs = [(self._number[a], self._number[b]) for a, b in moves if b not in left_out]
        source, target = np.array(pairs, dtype=int).reshape(-1, 2).T
        return connected_components(links(source, target, len(self._number)), directed=False)[1]

    def _ways_in(self, case: str) -> dict[str, dict[Transition, int]]:
        """Return, by uninfected state, the infections that lead to `case` and in how many steps."""
        found: dict[str, dict[Transition, int]] = {}
        seen, level, steps = {case}, {case}, 0
        while level:
            entering, level, steps = (
                [t for t in self._changes if t.target in level],
                set(),
                steps + 1,
            )
            for transition in entering:
                level |= {*transition.sources} & {*self._scenario.infected} - seen
                for source in {*transition.sources} - self._absent:
                    if reads_counts(transition.rate):
                        found.setdefault(source, {})[transition] = steps
            seen |= level
        return found

    def _kin(self, case: str) -> list[str]:
        """Return the uninfected states that transitions join to `case`, or else of its species."""
        disease, groups = self._disease, self.groups
        kind = disease.living if case in disease.people else disease.states
        free = [s for s in kind if s not in self._absent]
        joined = [s for s in free if groups[self._number[s]] == groups[self._number[case]]]
        if joined or case in disease.reservoirs:
            return joined
        found = [s for s in free if disease.species[s] == disease.species[case]]
        born = {
            groups[self._number[t.target]]
            for t in disease.transitions
            if t.target and not t.sources
        }
        if case in disease.vectors and (not found or groups[self._number[case]] in born):
            return []  # only the infected ones are counted, as in Ross's two equations
        if not found:
            raise NoEquilibrium(
                f"{self._scenario.source}: every state is infected among the "
                f"{disease.species[case]}, so there is no disease-free state. Add one that is not."
            )
        return found

    @cached_property
    def _field(self) -> MeanField:
        return self._given or MeanField(self._scenario)

    @cached_property
    def _probed(self) -> tuple[np.ndarray, np.ndarray]:
        """Each flow's rate with someone in every stratum, and the part of it due to cases."""
        scenario, field = self._scenario, self._field
        batch = np.broadcast_shapes(*{a.shape[: -len(AXES)] for a in field.values.values()})
        people = scenario.initial + max(
            0.01 * scenario.initial[scenario.strata.living].mean(), 1e-6
        )
        people = np.broadcast_to(people, (*batch, field.size))
        times = scenario.duration * _TIMES if field.timed else [0.0]
        whole, free = (
            sum(np.nan_to_num(field.rates(x, t), posinf=0.0, neginf=0.0) for t in times)
            for x in (people, people * ~scenario.strata.infected)
        )
        return np.asarray(whole), np.maximum(whole - free, 0.0)

    def _rate(self, rates: np.ndarray, source: str, transitions: list[Transition]) -> np.ndarray:
        """Add up [..., pair, age] the rates at which some transitions take people from `source`."""
        field, (pairs, ages, compartments) = self._field, self._scenario.strata.shape
        numbers = [self._disease.transitions.index(transition) for transition in transitions]
        site, compartment = np.divmod(field.source, compartments)
        last = self._disease.span(source)[-1]
        flows = np.flatnonzero(np.isin(field.transition, numbers) & (compartment == last))
        total = add_up(site[flows], rates[..., flows], pairs * ages)
        return total.reshape(*rates.shape[:-1], pairs, ages)

    def _merits(self, source: str, ways: dict[Transition, int]) -> list[np.ndarray]:
        """Return what makes `source` the state to go back to, most telling first."""
        whole, due = self._probed
        if not ways:
            exits = [t for t in self._changes if source in t.sources]
            infections = [t for t in exits if t.target in self._scenario.infected]
            caused = [t for t in exits if reads_counts(t.rate)]
            tried = (due, infections), (whole, caused), (whole, infections)
            return [self._rate(rates, source, transitions) for rates, transitions in tried]
        nearness = [(self._rate(whole, source, [t]) > 0) / steps for t, steps in ways.items()]
        ready = [self._rate(rates, source, list(ways)) for rates in (due, whole)]
        return [np.max(nearness, axis=0), *ready, 0 * ready[0] + 1 / min(ways.values())]

    def chosen(self, case: str) -> np.ndarray:
        """Return the mask [..., pair, age, state] of where `case` goes; empty for shed pathogen."""
        options = self._ways_in(case) or {state: {} for state in self._kin(case)}
        best = np.ones((*self._scenario.strata.shape[:2], len(options)), dtype=bool)
        if len(options) > 1:
            for merits in zip(*(self._merits(*option) for option in options.items()), strict=True):
                merit = np.where(best, np.stack(merits, axis=-1), -1.0)
                best = best & (merit >= (1 - _TIE) * merit.max(axis=-1, keepdims=True).clip(0))
        mask = np.zeros((*best.shape[:-1], len(self._number)), dtype=bool)
        mask[..., [self._number[state] for state in options]] = best
        return mask

    @cached_property
    def strata(self) -> np.ndarray:
        """The mask [..., stratum] of the fully susceptible: those that some case goes back to."""
        strata = self._scenario.strata
        mask = np.zeros((*strata.shape[:2], len(self._number)), dtype=bool)
        for case in self._scenario.infected:
            mask = mask | self.chosen(case)
        return mask[..., strata.state[: strata.shape[2]]].reshape(*mask.shape[:-3], strata.size)

    def returned(self, counts: np.ndarray) -> np.ndarray:
        """Return the cases among `counts` [..., stratum], in the strata that they go back to."""
        strata = self._scenario.strata
        grid = np.asarray(counts, dtype=float).reshape(*np.shape(counts)[:-1], *strata.shape)
        sizes = np.add.reduceat(grid, self._first, axis=-1).clip(0)
        gained = np.zeros(sizes.shape)
        for case in self._scenario.infected:
            if (cases := sizes[..., self._number[case], None]).any():
                best = self.chosen(case)
                shares = np.where((sizes * best).any(axis=-1, keepdims=True), sizes * best, best)
                total = shares.sum(axis=-1, keepdims=True)
                gained = gained + cases * shares / np.where(total > 0, total, 1.0)
        back = np.zeros((*gained.shape[:-1], strata.shape[2]))
        back[..., self._first] = gained
        return back.reshape(*back.shape[:-3], strata.size)

    def without_cases(self, counts: np.ndarray) -> np.ndarray:
        """Return `counts` [..., stratum] with its cases put back, and no tally of the dead."""
        for case in self._scenario.infected:
            self._kin(case)  # which refuses a species with no uninfected state
        return counts * ~self._scenario.strata.within(self._absent) + self.returned(counts)


def without_cases(
    scenario: Scenario, counts: np.ndarray, field: MeanField | None = None
) -> np.ndarray:
    """Return `counts` [..., stratum] with every case put back, at the values of `field`."""
    return Susceptibles(scenario, field).without_cases(counts)


def with_cases(scenario: Scenario, counts: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """Return disease-free `counts` with `cases` [stratum] in place of some of their neighbours.

    Each is taken from the residents of their city who are of their age and in the state that they
    would go back to. Where those are too few, age is waived, and then any joined state will do.
    Commuters are taken from their own route, and the rest from the rest, while there are any.
    """
    strata, susceptibles = scenario.strata, Susceptibles(scenario)
    needed = susceptibles.returned(counts * ~strata.infected + cases)
    states, ages = len(scenario.states), strata.shape[1]
    kinds = [
        home * states + kind
        for home in [strata.group] * strata.has_commuters + [strata.residence]
        for kind in (strata.state, susceptibles.groups[strata.state])
    ]
    counts = np.array(counts, dtype=float)
    for group in (part for kind in kinds for part in (kind * ages + strata.age, kind)):
        held, wanted = np.bincount(group, counts)[group], np.bincount(group, needed)[group]
        share = np.minimum(np.divide(wanted, held, out=np.zeros(len(held)), where=held > 0), 1.0)
        needed = needed * np.divide(wanted - held, wanted, out=0 * held, where=wanted > held)
        counts *= 1 - share
    return counts + cases
