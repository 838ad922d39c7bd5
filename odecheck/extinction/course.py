"""What the ODE does with a total of counts, such as the cases, without keeping every stratum."""

from collections.abc import Iterator

import numpy as np
from scipy.integrate import RK45

from abm.scenario.scenario import Scenario
from odecheck.ode.integration import DENSE, Integrator
from odecheck.ode.meanfield import MeanField

_ROUGH_STEPS = 400
_MARGIN = 1.05  # far above the error of the rough steps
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


def peak(scenario: Scenario, weights: np.ndarray, until: float, enough: float) -> float:
    """Return the greatest `counts @ weights` of the ODE up to `until`, or `enough` if more."""
    field, highest = MeanField(scenario), 0.0
    if field.size > DENSE and not scenario.interventions and _passes(field, weights, until, enough):
        return enough
    for _, values in _totals(field, weights, fine_times(until)):
        if (highest := max(highest, values.max())) >= enough:
            return enough
    return highest


def _passes(field: MeanField, weights: np.ndarray, until: float, level: float) -> bool:
    """Say whether a few rough steps, which factor no matrix, take a total well past `level`."""
    if field.switches or field.timed:
        return False
    start = field.scenario.initial.astype(float)
    solver = RK45(
        lambda _, x: field.derivative(np.maximum(x, 0)), 0, start, until, rtol=1e-6, atol=1e-6
    )
    for _ in range(_ROUGH_STEPS):
        if solver.status != "running" or solver.step():
            break
        if solver.y @ weights > _MARGIN * level:
            return True
    return False
