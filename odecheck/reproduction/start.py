"""How the disease-free state, at which R0 is taken, differs from where a scenario starts."""

import math
from contextlib import suppress

import numpy as np

from abm import ScenarioError
from odecheck.ode.integration import Integrator
from odecheck.ode.meanfield import MeanField
from odecheck.ode.steady import without_tallies
from odecheck.reproduction.invasion import Invasion, invasion
from odecheck.reproduction.linearisation import NextGeneration
from odecheck.reproduction.susceptibles import Susceptibles, with_cases, without_cases

FAR = 0.02  # the share by which the two may differ unremarked
_BUDGET = 20_000
_ROUGH = 0.005  # the error allowed for in `rough_r0`


def at_start(field: MeanField) -> Invasion:
    """Return the theory of the first cases, with the uninfected held where they start."""
    scenario = field.scenario
    return invasion(field, without_cases(scenario, scenario.initial, field), held=True)


def starting_number(theory: Invasion, far: float = FAR) -> float | None:
    """Return the reproduction number at the start, if it is `far` from R0 or across 1."""
    field, scenario = theory.field, theory.field.scenario
    start = without_cases(scenario, scenario.initial, field)
    if not np.allclose(start, theory.dfe, rtol=FAR / 10, atol=0):
        with suppress(ScenarioError):
            first = at_start(field)
            if isinstance(first, NextGeneration):
                gap = abs(first.rough_r0() / (theory.r0 or 1) - 1) + _ROUGH
                if gap < min(far / 2, abs(1 / (theory.r0 or 1) - 1)):
                    return None
            number = first.r0
            across = min(number, theory.r0) < 1 - 1e-9 and max(number, theory.r0) > 1 + 1e-9
            if across or not math.isclose(number, theory.r0, rel_tol=far):
                return number
    return None


def takes_hold(theory: NextGeneration) -> bool:
    """Say whether, with R0 below 1, three times the initial cases keep infection going in the ODE.

    Cases then help each other, as by reinfection, which no theory of a few cases can see.
    """
    scenario, lasting = theory.scenario, theory.infected[theory.lasting]
    cases = scenario.initial * scenario.strata.infected
    if theory.r0 >= 1 or theory.imports or cases.sum() < 2 or theory.growth_rate >= 0:
        return False
    integrator = Integrator(without_tallies(theory.field), counting=False, tolerance=1e-5)
    integrator.budget, counts = _BUDGET, with_cases(scenario, theory.dfe, 3 * cases)
    with suppress(ScenarioError):
        for step in integrator.steps(counts, 0.0, -60 / theory.growth_rate):
            if (counts := step.state)[lasting].sum() < 0.01:
                return False
    return bool(counts[lasting].sum() > 1)


def drift(field: MeanField, dfe: np.ndarray) -> str:
    """Say which count changes most between the start and the disease-free state."""
    scenario = field.scenario
    strata, start = scenario.strata, without_cases(scenario, scenario.initial, field)
    kinds = {"": strata.state}
    kinds["age"] = strata.state * strata.shape[1] + strata.age
    kinds["city"] = strata.state * len(scenario.cities) + strata.location
    for by, kind in kinds.items():
        before, after = np.bincount(kind, start), np.bincount(kind, dfe)
        change = (before - after) / np.maximum(np.maximum(before, after), 1.0)
        if np.abs(change).max() > FAR or by == "city":
            break
    most = np.abs(change * np.sqrt(before + after)).argmax()
    stratum = (kind == most).argmax()
    words = scenario.states[strata.state[stratum]]
    words += f" aged {scenario.ages[strata.age[stratum]]}" if by == "age" else ""
    words += f" in {scenario.cities[strata.location[stratum]]}" if by == "city" else ""
    return f"without the disease, {words} goes from {before[most]:,.0f} to {after[most]:,.0f}"


def contrast(theory: Invasion, number: float) -> str:
    """Return a sentence that gives both R0 and the reproduction `number` at the start."""
    return (
        f"At the start the reproduction number is {number:.4g}, not {theory.r0:.4g}: R0 is for "
        f"the disease-free equilibrium, and {drift(theory.field, theory.dfe)}."
    )


def protected(theory: Invasion) -> dict[str, float]:
    """Return the share of the living in each state that is less than fully susceptible."""
    scenario = theory.field.scenario
    strata, living = scenario.strata, theory.dfe * scenario.strata.living
    others = living * ~Susceptibles(scenario, theory.field).strata
    shares = np.bincount(strata.state, others) / (living.sum() or 1.0)
    return {
        s: float(share) for s, share in zip(scenario.states, shares, strict=True) if share > 1e-9
    }
