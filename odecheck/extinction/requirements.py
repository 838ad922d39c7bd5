"""Which scenarios and arguments each method can take, and what to say of the others."""

import math
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from abm.errors import ScenarioError, positive, quoted
from abm.scenario.scenario import Scenario
from odecheck.scope import require_infection


def require_cases(scenario: Scenario) -> int:
    """Return the number of cases at time 0, refusing a scenario that has none."""
    require_infection(scenario)
    if not (cases := int(scenario.initial[scenario.strata.infected].sum())):
        raise ScenarioError(
            f"{scenario.source}: there is no case at time 0. Give a city one, as in "
            f"{scenario.cities[0]}.initial.{scenario.infected[0]} = 1."
        )
    return cases


def require_constant_rates(scenario: Scenario, method: str) -> None:
    """Refuse a scenario whose rules change with time."""
    require_infection(scenario)
    if scenario.timed:
        raise ScenarioError(
            f"{scenario.source}: a rate changes with time, and {method} needs constant rates. "
            "Give that parameter a number, or simulate."
        )
    if scenario.interventions:
        raise ScenarioError(
            f"{scenario.source}: {method} cannot follow interventions. Simulate, or leave them "
            "out with scenario.without('interventions')."
        )


def require_counts_only(scenario: Scenario, method: str) -> None:
    """Refuse a scenario whose future depends on more than the count in each stratum."""
    if scenario.traits:
        raise ScenarioError(
            f"{scenario.source}: {method} follows counts, and [individuals] makes people differ. "
            "Simulate plainly, or leave that out with scenario.without('individuals')."
        )


def require_clonable(scenario: Scenario, method: str) -> None:
    """Refuse a scenario whose runs cannot be copied by their counts, as a draw of noise is not."""
    require_counts_only(scenario, method)
    for name in scenario.noisy:
        raise ScenarioError(
            f"{scenario.source}: {method} copies runs by their counts, which would lose their "
            f"draws of noise.{name}. Simulate plainly, or leave that out with an `sd` of 0 or "
            "scenario.without('noise')."
        )


def horizon(scenario: Scenario, until: float | None) -> float:
    """Return the time at which runs are given up: `until`, or the scenario's duration."""
    return scenario.duration if until is None else positive("until", until)


def times(values: ArrayLike) -> np.ndarray:
    """Return one time or several as a flat array, refusing any that is negative or infinite."""
    grid = np.asarray(values, dtype=float).ravel()
    if not (grid.size and np.isfinite(grid).all() and grid.min() >= 0):
        raise ScenarioError(f"the times are {quoted(values)}. Give finite times of 0 or more.")
    return grid


def arrival(start: float) -> float:
    """Return the time at which cases arrive, refusing one that is negative or infinite."""
    if isinstance(start, bool) or not (isinstance(start, Real) and 0 <= start < math.inf):
        raise ScenarioError(f"the start is {quoted(start)}. Give a finite time of 0 or more.")
    return float(start)


def import_notes(scenario: Scenario) -> tuple[str, ...]:
    """Warn that extinction need not last, if cases can arrive from outside."""
    if scenario.last_import == -math.inf:
        return ()
    return ("Imports can bring infection back. Extinction here is the first time with no case.",)
