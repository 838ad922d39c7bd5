"""Part two: index cases among the disease-free infect as many as the theory says."""

import math
from dataclasses import dataclass

import numpy as np

from abm import ScenarioError
from abm.engine.particles import advance
from abm.engine.seeds import derive
from abm.errors import reason
from odecheck.reproduction.linearisation import NextGeneration
from odecheck.verdict.comparison import Comparison, Part, growth_needed, half_widths
from odecheck.verdict.trial import Trial

NAME = "R0"
BY_SEED, SEEDED = "Offspring", "seeded in "
PEOPLE = 1e12  # the uninfected cost nothing, and among so many the index cases never meet
RUNS, PILOT_CASES = 96, 32
SAFETY = 1.6  # times the cases that a pilot asks for, since one in many cities' will be low
MOST_CITIES = 64
COMPARISONS = 3
R0_TOLERANCE, CITY_TOLERANCE = 0.01, 0.04
FEW_OFFSPRING = 0.2  # tolerances stop shrinking here
ALLOWANCE = 1e-4  # for cases that do meet, or outlast a run


@dataclass
class _Experiment:
    """Follows batches of index cases whose offspring are counted but infect nobody."""

    trial: Trial
    uninfected: np.ndarray
    until: float
    budget: float
    events: int = 0

    def measure(
        self, label: str, shares: np.ndarray, tolerance: float, risk: float, clump: float
    ) -> tuple[np.ndarray, int]:
        """Return the offspring [run, city] of enough cases to pass, and the cases in a run."""
        pilot, cost = self._follow(f"{label} pilot", shares, PILOT_CASES)
        totals = pilot.sum(axis=1, keepdims=True)
        needed = (
            self.trial.effort
            * SAFETY
            * max(
                growth_needed(counts, tolerance * PILOT_CASES, RUNS, risk, clump)
                for counts in (pilot, totals)
            )
        )
        cases = math.ceil(PILOT_CASES * min(needed, self.budget / max(cost, 1)))
        return self._follow(label, shares, cases)[0], cases

    def _follow(self, label: str, shares: np.ndarray, cases: int) -> tuple[np.ndarray, int]:
        trial = self.trial
        draws = np.random.default_rng(derive(trial.seed, label, "cases"))
        counts = np.tile(self.uninfected, (RUNS, 1))
        held = np.flatnonzero(shares)
        counts[:, held] += draws.multinomial(cases, shares[held] / shares[held].sum(), RUNS)
        stopped = advance(
            trial.agents,
            counts,
            until=self.until,
            seed=derive(trial.seed, label),
            low=0,
            frozen=True,
            workers=trial.workers,
        )
        events = int(stopped.events.sum())
        self.events += events
        trial.advance(events)
        return stopped.infections, events


def check_offspring(trial: Trial) -> Part:
    """Measure R0, and the offspring of cases seeded in each city, against the matrix."""
    try:
        theory = NextGeneration(trial.theory)
        dominant = np.zeros(len(theory.dfe))
        dominant[theory.births] = theory.eigenvector
    except ScenarioError as error:
        why = reason(error, trial.theory.source).partition(". ")[0]
        return Part(NAME, f"{why[0].upper()}{why[1:]}.")
    scenario, strata = trial.theory, trial.theory.strata
    seeds = _seeds(theory, dominant, trial.seed)
    if not seeds:
        return Part(NAME, "Nobody is present at the disease-free equilibrium.")
    scale = PEOPLE / max(theory.dfe.sum(), scenario.initial.sum())
    longest = theory.sojourn(np.ones(len(theory.infected)), transposed=True).max()
    experiment = _Experiment(
        trial.scaled(scale),
        np.rint(theory.dfe * scale).astype(np.int64),
        until=40 * longest or scenario.duration,
        budget=trial.budget / (len(seeds) + 3),
    )
    cities = len(scenario.cities)
    expected = np.array(
        [np.bincount(strata.location, theory.offspring(s), cities) for s in seeds.values()]
    )
    totals = expected.sum(axis=1)
    clump = 1 + 2 * totals.max()  # one case's offspring, weighted by size, if they are geometric
    tolerance = CITY_TOLERANCE * np.maximum(totals, FEW_OFFSPRING)

    risk, followed, rows = trial.risk / COMPARISONS / len(seeds), 0, []
    for (city, shares), allowed in zip(seeds.items(), tolerance, strict=True):
        sample, cases = experiment.measure(f"offspring {city}", shares, allowed, risk, clump)
        total = sample.sum(axis=1, keepdims=True)
        widths = [half_widths(total, risk, clump), half_widths(sample, risk, clump)]
        rows.append([np.append(total.mean(), sample.mean(axis=0)), np.concatenate(widths)])
        rows[-1] = [values / cases for values in rows[-1]]
        followed += RUNS * cases
    means, widths = np.array(rows).transpose(1, 0, 2)
    names = [SEEDED + scenario.cities[city] for city in seeds]
    slack = ALLOWANCE * np.maximum(totals, FEW_OFFSPRING)
    comparisons = [
        Comparison.of(BY_SEED, names, totals, means[:, 0], widths[:, 0], tolerance, slack)
    ]
    # An infected newborn counts where its parent dies for the agents, and at home in the matrix.
    if cities > 1 and not any(r.infection and r.kind == "replace" for r in scenario.disease.rules):
        comparisons.append(
            Comparison.of(
                "By place",
                [f"{name}, caught in {city}" for name in names for city in scenario.cities],
                expected,
                means[:, 1:],
                widths[:, 1:],
                tolerance[:, None],
                slack[:, None],
            )
        )
    if dominant.any():
        experiment.budget *= 3
        size, risk = max(theory.r0, FEW_OFFSPRING), trial.risk / COMPARISONS
        sample, cases = experiment.measure("R0", dominant, R0_TOLERANCE * size, risk, clump)
        total = sample.sum(axis=1, keepdims=True)
        measured, width = total.mean() / cases, half_widths(total, risk, clump) / cases
        limits = R0_TOLERANCE * size, ALLOWANCE * size
        comparisons.insert(
            0, Comparison.of("R0", ["dominant cases"], theory.r0, measured, width, *limits)
        )
        followed += RUNS * cases
    where = "each city" if len(seeds) == cities else f"{len(seeds)} of the {cities} cities"
    method = (
        f"{followed:,} index cases were put into the DFE and followed to their end; those they "
        "infect are counted but infect nobody. They are drawn from the next-generation matrix's "
        f"dominant eigenvector for R0, and then from the new cases of {where}."
    )
    return Part(NAME, method, tuple(comparisons), experiment.events)


def _seeds(theory: NextGeneration, dominant: np.ndarray, seed: int) -> dict[int, np.ndarray]:
    """Return, for each city to be seeded, the shares [stratum] of its index cases."""
    strata = theory.scenario.strata
    cities = np.flatnonzero(np.bincount(strata.location, theory.dfe))
    if len(cities) > MOST_CITIES:
        leading = np.bincount(strata.location, dominant)[cities].argmax()
        others = np.random.default_rng(derive(seed, "cities")).permutation(
            np.delete(cities, leading)
        )
        cities = np.sort(np.append(others[: MOST_CITIES - 1], cities[leading]))
    new = np.maximum(theory.offspring(1.0 * strata.infected), 0)
    seeds = {}
    for city in cities.tolist():
        shares = new * (strata.location == city)
        if not shares.any():  # nobody is infected here, so take a resident at home
            shares[strata.index(city, 0, strata.infected.argmax())] = 1.0
        seeds[city] = shares / shares.sum()
    return seeds
