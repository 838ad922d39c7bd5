"""Part two: index cases among the disease-free infect as many as the theory says."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abm import ScenarioError, limits
from abm.engine.particles import advance
from abm.engine.seeds import derive
from abm.errors import reason
from odecheck.reproduction.linearisation import NextGeneration
from odecheck.verdict.comparison import Comparison, Part, growth_needed, half_widths
from odecheck.verdict.conservation import Conservation
from odecheck.verdict.trial import Trial

NAME = "R0"
BY_SEED, SEEDED = "Offspring", "seeded in "
PEOPLE = 1e12  # the uninfected cost nothing, and among so many the index cases never meet
RUNS, PILOT_CASES = 96, 32
SAFETY = 1.6  # times the cases that a pilot asks for, since one in many cities' will be low
MOST_SEEDS = 64
COMPARISONS = 4
R0_TOLERANCE, CITY_TOLERANCE = 0.01, 0.04
FEW_OFFSPRING = 0.2  # tolerances stop shrinking here
ALLOWANCE = 1e-4  # for cases that do meet, or outlast a run


class _Seed(NamedTuple):
    """Index cases in one state and city, with their `shares` [stratum]."""

    name: str
    state: int
    shares: np.ndarray


class _OverBudget(Exception):
    """The index cases cannot be followed to their end."""


@dataclass
class _Experiment:
    """Follows batches of index cases whose offspring are counted but infect nobody."""

    trial: Trial
    theory: NextGeneration
    uninfected: np.ndarray
    until: float
    budget: float
    events: int = 0
    followed: int = 0

    def expected(self, shares: np.ndarray) -> np.ndarray:
        """Return a case's offspring in all, then by city, and last what is shed."""
        theory, scenario = self.theory, self.theory.scenario
        new = np.bincount(scenario.strata.location, theory.offspring(shares), len(scenario.cities))
        shed = theory.shed @ theory.sojourn(shares[theory.infected])
        return np.array([new.sum(), *new, shed.sum()])

    def measure(
        self, label: str, shares: np.ndarray, tolerance: np.ndarray, risk: float, clump: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the same from enough cases to pass, and the half widths of its intervals.

        `tolerance` and `clump` have an entry for offspring and one for what is shed.
        """
        theory = self.theory
        stays = (theory.V + theory.shed).diagonal() @ theory.sojourn(shares[theory.infected])
        each = RUNS * max(stays + self.expected(shares)[[0, -1]].sum(), 1.0)
        if each > 4 * self.trial.budget:
            raise _OverBudget(f"one takes about {each / RUNS:.2g} events")
        few = int(np.clip(self.budget / each, 1, PILOT_CASES))
        pilot, cost = self._follow(f"{label} pilot", shares, few, each)
        columns = (np.s_[:, :1], 0), (np.s_[:, 1:-1], 0), (np.s_[:, -1:], 1)
        needed = max(
            growth_needed(pilot[kept], tolerance[k] * few, RUNS, risk, clump[k])
            for kept, k in columns
        )
        needed *= self.trial.effort * SAFETY
        cases = max(math.ceil(few * min(needed, self.budget / max(cost, 1))), 1)
        sample = self._follow(label, shares, cases, each)[0]
        self.followed += RUNS * cases
        widths = np.concatenate([half_widths(sample[kept], risk, clump[k]) for kept, k in columns])
        return sample.mean(axis=0) / cases, widths / cases

    def _follow(
        self, label: str, shares: np.ndarray, cases: int, each: float
    ) -> tuple[np.ndarray, int]:
        trial = self.trial
        draws = np.random.default_rng(derive(trial.seed, label, "cases"))
        counts = np.tile(self.uninfected, (RUNS, 1))
        held = np.flatnonzero(shares)
        counts[:, held] += draws.multinomial(cases, shares[held] / shares[held].sum(), RUNS)
        most = max(30 * each * cases, 4 * trial.budget) / RUNS
        stopped = advance(
            trial.agents,
            counts,
            until=self.until,
            seed=derive(trial.seed, label),
            low=0,
            frozen=True,
            max_events=most,
            workers=trial.workers,
        )
        events = int(stopped.events.sum())
        self.events += events
        trial.advance(events)
        if stopped.events.max() >= most:
            raise _OverBudget("they take far more events than the theory says")
        new = stopped.infections + stopped.vector_infections
        shedding = sorted({r.transition or 0 for r in trial.agents.disease.rules if r.shedding})
        shed = stopped.incidence[..., shedding].sum(axis=(1, 2))
        return np.column_stack([new.sum(axis=1), new, shed]), events


def check_offspring(trial: Trial) -> Part:
    """Measure R0, and the offspring of each kind of case in each city, against the matrix."""
    try:
        theory = NextGeneration(trial.theory)
        dominant = np.zeros(len(theory.dfe))
        dominant[theory.births] = theory.eigenvector
    except ScenarioError as error:
        why = reason(error, trial.theory.source).partition(". ")[0]
        return Part(NAME, f"{why[0].upper()}{why[1:]}.")
    scenario = trial.theory
    seeds, where = _seeds(theory, dominant, trial.seed)
    if not seeds:
        return Part(NAME, "Nobody is present at the disease-free equilibrium.")
    people = scenario.strata.people
    scale = min(
        PEOPLE / max(theory.dfe[people].sum(), scenario.initial[people].sum(), 1),
        limits.PEOPLE / 10 / max(theory.dfe.sum(), scenario.initial.sum()),
    )
    longest = theory.sojourn(np.ones(len(theory.infected)), transposed=True).max()
    experiment = _Experiment(
        trial.scaled(scale),
        theory,
        np.rint(theory.dfe * scale).astype(np.int64),
        until=40 * longest or scenario.duration,
        budget=trial.budget / (len(seeds) + 3),
    )
    try:
        comparisons = _compare(experiment, seeds, dominant)
    except _OverBudget as error:
        method = f"The budget does not cover following index cases to their end: {error}."
        return Part(NAME, method, events=experiment.events, unfinished=True)
    method = (
        f"{experiment.followed:,} index cases were put into the DFE and followed to their end; "
        "those they infect are counted but infect nobody. They are drawn from the next-generation "
        f"matrix's dominant eigenvector for R0, and then from the new cases of {where}."
    )
    return Part(NAME, method, tuple(comparisons), experiment.events)


def _compare(experiment: _Experiment, seeds: list[_Seed], dominant: np.ndarray) -> list[Comparison]:
    theory, scenario = experiment.theory, experiment.theory.scenario
    expected = np.array([experiment.expected(seed.shares) for seed in seeds])
    sizes, states = expected[:, [0, -1]], np.array([seed.state for seed in seeds])
    # One case's offspring, weighted by size, if they are geometric.
    clumps = np.array([1 + 2 * sizes[states == state].max(axis=0) for state in states])
    # A vector or a dose may infect few, and still matter because each case makes so many of them.
    other = ~np.isin(np.array(scenario.states)[states], scenario.disease.people)
    floors = np.full(sizes.shape, FEW_OFFSPRING)
    floors[other, 0] /= max(sizes.max(), 1)
    sizes = np.maximum(sizes, floors)
    risk = experiment.trial.risk / COMPARISONS
    means, widths = np.array(
        [
            experiment.measure(f"offspring {s.name}", s.shares, allowed, risk / len(seeds), clump)
            for s, allowed, clump in zip(seeds, CITY_TOLERANCE * sizes, clumps, strict=True)
        ]
    ).transpose(1, 0, 2)

    def compared(title: str, names: list[str], kept: slice, kind: int = 0) -> Comparison:
        values = expected[:, kept], means[:, kept], widths[:, kept]
        size = sizes[:, [kind]]
        return Comparison.of(title, names, *values, CITY_TOLERANCE * size, ALLOWANCE * size)

    names = [SEEDED + seed.name for seed in seeds]
    comparisons = [compared(BY_SEED, names, np.s_[:1])]
    # An infected newborn counts where its parent dies for the agents, and at home in the matrix.
    rules, cities = scenario.disease.rules, scenario.cities
    if len(cities) > 1 and not any(r.infection and r.kind == "replace" for r in rules):
        places = [f"{name}, caught in {city}" for name in names for city in cities]
        comparisons.append(compared("By place", places, np.s_[1:-1]))
    if any(rule.shedding for rule in rules):
        comparisons.append(compared("Shed", names, np.s_[-1:], kind=1))
    if dominant.any():
        experiment.budget = max(3 * experiment.budget, experiment.trial.budget - experiment.events)
        size = max(theory.r0, FEW_OFFSPRING)
        allowed = np.array([R0_TOLERANCE * size, np.inf])
        mean, width = experiment.measure("R0", dominant, allowed, risk, clumps.max(axis=0))
        limits = allowed[0], ALLOWANCE * size
        comparisons.insert(
            0, Comparison.of("R0", ["dominant cases"], theory.r0, mean[:1], width[:1], *limits)
        )
    return comparisons


def _seeds(theory: NextGeneration, dominant: np.ndarray, seed: int) -> tuple[list[_Seed], str]:
    """Return index cases for each state that infection or shedding enters, and in which cities.

    The states come from the channels, so that one which the matrix overlooks is still tried.
    """
    scenario, strata = theory.scenario, theory.scenario.strata
    table = Conservation(scenario).table
    table = table[(table["infection"] | table["shedding"]) & (table["weight"] > 0)]
    exposed = np.append(theory.dfe, 0)[table["source"]]
    exposed += table["shedding"] & (table["source"] < 0)
    entering = np.bincount(table["target"], exposed, strata.size)
    new = np.maximum(theory.offspring(1.0 * strata.infected), 0)
    states = np.unique(strata.state[new + entering > 0]).tolist()
    cities = occupied = np.flatnonzero(np.bincount(strata.location, theory.dfe))
    if len(cities) > (most := max(MOST_SEEDS // max(len(states), 1), 1)):
        leading = np.bincount(strata.location, dominant)[cities].argmax()
        others = np.random.default_rng(derive(seed, "cities")).permutation(
            np.delete(cities, leading)
        )
        cities = np.sort(np.append(others[: most - 1], cities[leading]))
    seeds: list[_Seed] = []
    for city in cities.tolist():
        name, here, before = scenario.cities[city], strata.location == city, len(seeds)
        for state in states:
            inside = here & (strata.state == state)
            if (shares := inside * (new if new[inside].any() else entering)).any():
                label = f"{name} as {scenario.states[state]}" if len(states) > 1 else name
                seeds.append(_Seed(label, state, shares / shares.sum()))
        if len(seeds) == before:  # nobody is infected here, so take a resident at home
            first = strata.index(city, 0, (strata.infected * (1 + strata.people)).argmax())
            seeds.append(_Seed(name, strata.state[first], 1.0 * (np.arange(strata.size) == first)))
    whole = len(cities) == len(occupied)
    return seeds, "each city" if whole else f"{len(cities)} of the {len(scenario.cities)} cities"
