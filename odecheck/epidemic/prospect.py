"""Whether a few cases could grow, at any time after an outbreak has died down."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs

from abm import ScenarioError
from odecheck.ode.integration import DENSE, Integrator, OutOfWork
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.invasion import invasion

FEW = 1e-13  # cases, whose infections are below the error of a final size
_BUDGET = 10_000
_RANGE = 1e9  # by which a population may grow or shrink before it is taken to go on so
VANISHED = 1e-40  # cases, from which no passing season brings an outbreak back
_LOOKS = 16  # at rates that change in time, between one doubling of the time and the next


class Prospect(NamedTuple):
    """Whether a few cases could `ever` grow, and whether they could `finally`.

    `mark` tells one state in which the uninfected end from another; it is None if they never rest.
    """

    ever: bool
    finally_: bool
    mark: np.ndarray | None


def prospect(
    field: MeanField, counts: np.ndarray, time: float, horizon: float, reached: np.ndarray
) -> Prospect:
    """Follow the uninfected from `counts` to `horizon`, trying cases in the mask `reached`.

    This needs no equilibrium. Only rates that repeat are left to the periodic R0, if there is one.
    """
    infected = field.scenario.strata.infected
    field = field.without(np.append(infected & ~reached, False)[field.target])
    if field.timed and (periodic := _periodic(field, counts)):
        return periodic
    integrator = Integrator(field.without_infection(), counting=False, tolerance=1e-8)
    integrator.budget, integrator.planned = _BUDGET, 2 * time + field.scenario.duration
    counts, cases = counts * ~infected, np.flatnonzero(reached)
    living, dead = (
        field.scenario.strata.living,
        field.scenario.strata.within(field.scenario.disease.dead),
    )
    people, look = counts[living].sum(), 1e-3 * time
    growth, seen, rested = [_growth(field, counts, cases, time)], counts, False
    with suppress(OutOfWork):
        for step in integrator.steps(counts, time, horizon):
            counts = step.state
            if not people / _RANGE <= counts[living].sum() <= max(people, 1) * _RANGE:
                break
            rested = step.end == horizon
            moved = (np.abs(counts - seen) > 0.02 * seen + 1e-6 * people).any()
            if field.timed and step.end > time + look:
                times = np.linspace(step.start, step.end, _LOOKS)
                growth += [_growth(field, counts, cases, t) for t in times[1:]]
                look = 2 * (step.end - time)
            elif (moved and step.end > time + look) or rested:
                growth.append(_growth(field, counts, cases, step.end))
                seen, look = counts, 1.3 * (step.end - time)
    least = 1 / horizon
    last = np.mean(growth[1 - _LOOKS :]) if field.timed else growth[-1]
    return Prospect(max(growth) > least, bool(last > least), counts[~dead] if rested else None)


def _periodic(field: MeanField, counts: np.ndarray) -> Prospect | None:
    """Return the prospect by the periodic R0, which is its mark unless cases die the sooner."""
    try:
        number = invasion(field, counts).r0
    except ScenarioError:
        return None
    strata = field.scenario.strata
    living = np.append(strata.living, False)
    dying = living[field.source] & ~living[field.target]
    deaths = np.bincount(field.source[dying], field.rates(counts)[dying], field.size)
    fatal = deaths[strata.infected].max() > deaths[~strata.infected].max(initial=0.0)
    ever = number > 1 or counts[strata.infected].sum() > VANISHED
    return Prospect(ever, number > 1, None if fatal else np.array([number]))


def _growth(field: MeanField, counts: np.ndarray, cases: np.ndarray, time: float) -> float:
    """Return the rate at which a few cases grow: few and not none, for rates such as `I ^ 0.97`."""
    counts = counts.copy()
    counts[cases] = FEW
    if field.size <= DENSE:
        block = field.dense_jacobian(counts, time)[np.ix_(cases, cases)]
        return float(np.linalg.eigvals(block).real.max())
    slopes = field.jacobian(counts, time).block(cases, cases)
    if len(cases) <= DENSE / 5:
        return float(np.linalg.eigvals(slopes.toarray()).real.max())
    operator = LinearOperator(slopes.shape, slopes.__matmul__, dtype=float)
    start = np.ones(len(cases))
    return float(eigs(operator, 1, which="LR", v0=start, tol=1e-6)[0].real[0])
