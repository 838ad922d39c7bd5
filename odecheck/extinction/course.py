"""What the ODE does with a total of counts, such as the cases, without keeping every stratum."""

from collections.abc import Iterator

import numpy as np

from abm.scenario.scenario import Scenario
from odecheck.ode.integration import Integrator
from odecheck.ode.meanfield import MeanField

_TIMES_AT_ONCE = 50


def fine_times(until: float) -> np.ndarray:
    """Return the times at which a total is followed."""
    return np.linspace(0, until, 2001)


def _totals(
    field: MeanField, weights: np.ndarray, times: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield some of the `times` and the totals then. A move's time comes again, after the move."""
    for step in Integrator(field, counting=False).scheduled(times[-1]):
        first = int(times.searchsorted(step.start, "right" if step.start < step.end else "left"))
        last = int(times.searchsorted(step.end, "right"))
        for start in range(first, last, _TIMES_AT_ONCE):
            some = slice(start, min(start + _TIMES_AT_ONCE, last))
            yield some, step.interpolant()(times[some]) @ weights


def course(scenario: Scenario, weights: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the ODE's `counts @ weights` at rising `times`."""
    totals = np.empty(len(times))
    for some, values in _totals(MeanField(scenario), weights, times):
        totals[some] = values
    return totals
