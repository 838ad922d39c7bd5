"""Find the least loss from one start, and say how well the data pin down the best."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import stdtrit

from abm import ScenarioError
from odecheck.fitting.expected import Expected
from odecheck.fitting.losses import Counts, Loss

IDENTIFIED, ON_BOUND, UNIDENTIFIED = "identified", "on a bound", "not identified"
_MOST_STEPS = 150
_MOST_WORK = 1_000_000  # of `Expected.work`, in one search
_MOST_WIDENINGS = 6
_MOST_HOPS, _HOP = 10, 0.3  # as a share of the parameters
_FLAT = 1e-6  # the relative change in the cases, per relative change in parameters, that is none
_AS_GOOD = 3.84  # the 95% point of chi-squared with one degree of freedom


class Minimum(NamedTuple):
    """Where a search ended, with its sum of squared residuals."""

    point: np.ndarray
    cost: float
    converged: bool


class _OutOfWork(Exception):
    """Ends a search from inside SciPy's loop."""


def descend(expected: Expected, loss: Loss, start: np.ndarray, held: int | None = None) -> Minimum:
    """Search within the bounds from `start`, keeping any `held` key at its value there.

    A search that uses up its steps or its work ends, not converged, at the best point so far.
    Raises `ScenarioError` if the ODE fails at the start.
    """
    free = np.arange(len(start)) != held
    unknowns, size = expected.unknowns, expected.unknowns.size
    solved: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
    stepping, allowed = False, expected.work + _MOST_WORK
    reached = Minimum(start, np.inf, False)

    def solve(scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if scaled.tobytes() not in solved:
            solved.clear()
            point = np.where(free, np.clip(scaled * size, unknowns.low, unknowns.high), start)
            solved[scaled.tobytes()] = expected.with_slopes(point)
        return solved[scaled.tobytes()]

    def residuals(scaled: np.ndarray) -> np.ndarray:
        if stepping and expected.work > allowed:
            raise _OutOfWork
        try:
            return loss.residuals(solve(scaled)[0])
        except ScenarioError:
            if not stepping:
                raise
            return np.full(len(expected.cases.new), np.nan)  # the search takes a shorter step

    def jacobian(scaled: np.ndarray) -> np.ndarray:
        nonlocal stepping, reached
        stepping = True  # the slopes are asked for only at a point that is the best so far
        cost = float(np.square(loss.residuals(solve(scaled)[0])).sum())
        reached = Minimum(np.where(free, scaled * size, start), cost, False)
        return loss.jacobian(*solve(scaled)) * size * free

    bounds = unknowns.low / size, unknowns.high / size
    # The first step is no longer than the start, so a start at 0 would never get going.
    inside = np.clip(np.where(start == 0, 0.01, start / size), *bounds)
    try:
        with np.errstate(all="ignore"):
            found = least_squares(
                residuals, inside, jacobian, bounds, ftol=1e-7, max_nfev=_MOST_STEPS
            )
    except _OutOfWork:
        return reached
    point = np.where(free, found.x * size, start)
    for bound in (unknowns.low, unknowns.high):  # the search only ever comes near one
        point = np.where(abs(point - bound) < 1e-9 * size, bound, point)
    return Minimum(point, 2 * found.cost, found.status > 0)


def past_kinks(expected: Expected, loss: Loss, best: Minimum) -> Minimum:
    """Search again from either side of a minimum, along its valley, for as long as that gains.

    The loss has a kink wherever a trigger's time passes a row's, and a search can stop at any.
    """
    unknowns = expected.unknowns
    for _ in range(_MOST_HOPS):
        new, slopes = expected.with_slopes(best.point)
        size, found = np.maximum(abs(best.point), 0.01 * unknowns.size), [best]
        valley = np.linalg.svd(loss.standardised(new, slopes * size), False)[2][-1]
        for step in (_HOP, -_HOP):
            start = np.clip(best.point + step * size * valley, unknowns.low, unknowns.high)
            with suppress(ScenarioError):
                found.append(descend(expected, loss, start))
        before, best = best, min(found, key=lambda minimum: minimum.cost)
        if best.cost >= 0.99 * before.cost - _FLAT:
            return best
    return best._replace(converged=False)


def as_good(expected: Expected, loss: Loss, best: Minimum, others: list[Minimum]) -> list[Minimum]:
    """Return the minima that the data cannot tell from the best."""
    new = expected(best.point[None])[:, 0]
    rounding = np.square(loss.standardised(new, _FLAT * new[:, None])).sum()
    margin = _AS_GOOD * loss.dispersion(new, len(best.point)) + rounding
    costs = [np.square(loss.residuals(expected(o.point[None])[:, 0])).sum() for o in others]
    return [other for other, cost in zip(others, costs, strict=True) if cost <= best.cost + margin]


def _profiled(
    expected: Expected, loss: Loss, point: np.ndarray, new: np.ndarray, key: int, end: float
) -> float:
    """Move an interval's `end` outward until the profile likelihood rules it out.

    Wald's interval sees only the curvature at the best fit, and a curved ridge can reach further.
    """
    low, high = expected.unknowns.low[key], expected.unknowns.high[key]
    quantile = stdtrit(expected.cases.explained.sum() - len(point), 0.975)
    needed = quantile**2 * loss.dispersion(new, len(point))
    least, trial, centre = np.square(loss.residuals(new)).sum(), point.copy(), point[key]
    for _ in range(_MOST_WIDENINGS):
        if not low < end < high:
            return float(np.clip(end, low, high))
        trial[key] = end
        try:
            trial, cost, _ = descend(expected, loss, trial, held=key)
        except ScenarioError:
            return end
        if cost - least > 0.9 * needed:
            return end
        more = np.sqrt(needed / max(cost - least, needed / 3))
        end = centre * (end / centre) ** more if low >= 0 else centre + more * (end - centre)
    return low if end < centre else high


def intervals(
    expected: Expected, loss: Loss, point: np.ndarray, rivals: list[Minimum]
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the ends of each key's 95% interval, and whether the data identify it.

    They do not if some change that involves it leaves the cases as they are, if one of the
    `rivals` lies well outside its interval, or if that spans most of the bounds or a factor of 10.
    """
    unknowns = expected.unknowns
    new, slopes = expected.with_slopes(point, central=True)
    size = np.maximum(abs(point), 0.01 * unknowns.size)
    left, strength, right = np.linalg.svd(loss.standardised(new, slopes * size), False)
    explained = (new * expected.cases.explained)[:, None]
    seen = strength > _FLAT * np.linalg.norm(loss.standardised(new, explained))
    inverse = (right[seen].T / strength[seen]) @ left[:, seen].T * size[:, None]
    half = loss.half_widths(new, slopes, inverse)
    half[np.linalg.norm(right[~seen], axis=0) > 0.01] = np.inf

    margin = 1e-3 * np.minimum(unknowns.size, unknowns.high - unknowns.low)
    bound = (point - unknowns.low < margin) | (unknowns.high - point < margin)
    logarithmic = (unknowns.low >= 0) & ~bound
    with np.errstate(all="ignore"):
        ends = np.outer([-1, 1], half)
        ends = np.where(logarithmic, point * np.exp(ends / point), point + ends)
    low, high = np.clip(ends, unknowns.low, unknowns.high)
    if isinstance(loss, Counts):
        for key in np.flatnonzero(~bound & (half < size)).tolist():
            for side in (low, high):
                side[key] = _profiled(expected, loss, point, new, key, side[key])
    others = np.array([point, *(rival.point for rival in rivals)])
    rivalled = (abs(others - point) > high - low + 0.01 * size).any(axis=0)
    low, high = np.minimum(low, others.min(axis=0)), np.maximum(high, others.max(axis=0))
    loose = (high - low >= 0.8 * (unknowns.high - unknowns.low)) | logarithmic & (high > 10 * low)
    return (
        low,
        high,
        np.select([bound, loose | rivalled], [ON_BOUND, UNIDENTIFIED], IDENTIFIED).tolist(),
    )
