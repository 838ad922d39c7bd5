"""Following a curve of endemic equilibria round its folds, by pseudo-arclength (Keller).

Cases are held as logarithms, which keeps them positive at any size and leaves out the disease-free
state; the uninfected as inverse sinh, which also allows 0, unless they too can die out for good.
A trace of imports, far below rounding, turns each point where cases appear in one more place into
a smooth bend.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import brentq

from abm import ScenarioError
from odecheck.algebra.jacobian import Factors
from odecheck.endemic.stability import Pinned
from odecheck.ode.meanfield import MeanField
from odecheck.ode.support import Support

TRACE = 1e-19  # imports, per head and per unit of the fastest rate
FEW = 1e-12  # the share of people below which cases are only that trace
_DENSE = 200
_MOST_STEPS = 1500

Equations = Callable[[float], tuple[MeanField, np.ndarray]]
Solver = Callable[[np.ndarray], np.ndarray]


class Lost(ArithmeticError):
    """The curve could not be followed."""


class Point(NamedTuple):
    """A point of a curve and its unit tangent. The last entry of each is the position."""

    at: np.ndarray
    tangent: np.ndarray
    fold: bool = False


class Curve:
    """Equilibria in the `kept` strata, along a position from 0 to 1.

    `equations(position)` gives the field there, and the start that fixes its conserved totals.
    """

    def __init__(self, equations: Equations, support: Support, kept: np.ndarray) -> None:
        self.equations = lru_cache(maxsize=8)(equations)
        field, start = self.equations(0.5)
        strata = field.scenario.strata
        self._factors: Factors | None = None
        self._drain = lambda counts: support.drained(counts, kept)
        self._start = start, self._drain(start)
        people = np.maximum(np.bincount(strata.residence, self._start[1]), 1.0)
        places = np.maximum(np.bincount(strata.residence, kept), 1.0)
        self._even = kept * (people / places)[strata.residence]
        self._pinned = Pinned(field, kept, self._even + self._start[1])
        self._index, self._people = self._pinned.index, people.sum()
        self._cases, self._sizes = strata.infected[self._index], self._even[self._index]
        self._logged = self._cases | support.dispensable(kept)[self._index]
        self._hosts = (strata.living & kept)[self._index]
        self._imports = TRACE * self._pinned.fastest * self._sizes * self._logged
        # Lengths give the cases, the rest and the position a say that does not grow with size.
        counts = self._cases.sum(), (~self._cases).sum()
        self._metric = np.append(1 / np.where(self._cases, *counts), 400.0)

    def counts(self, at: np.ndarray) -> np.ndarray:
        """Return the people in every stratum."""
        counts = np.zeros(len(self._even))
        level = at[:-1].clip(max=50)
        counts[self._index] = self._sizes * np.where(self._logged, np.exp(level), np.sinh(level))
        return counts

    def coordinates(self, counts: np.ndarray, position: float) -> np.ndarray:
        """Return the point that stands for `counts`."""
        shares = counts[self._index] / self._sizes
        return np.append(
            np.where(self._logged, np.log(np.maximum(shares, TRACE)), np.arcsinh(shares)), position
        )

    def _prevalence(self, at: np.ndarray) -> float:
        return float(self.counts(at)[self._index][self._cases].sum() / self._people)

    def visible(self, at: np.ndarray) -> bool:
        """Say whether the counts are far enough above the trace for stability to be judged."""
        dispensable = at[:-1][self._logged & ~self._cases]
        faded = len(dispensable) and dispensable.max() < np.log(1e-6)
        return not faded and self._prevalence(at) > 1e3 * FEW

    def endemic(self, at: np.ndarray) -> bool:
        """Say whether there is more than a trace of cases."""
        return self._prevalence(at) > FEW

    def deserted(self, at: np.ndarray, share: float = 1e-4) -> bool:
        """Say whether next to none of the people are left."""
        left, before = self.counts(at)[self._index] @ self._hosts, self._sizes @ self._hosts
        return bool(left < share * before)

    def _units(self, counts: np.ndarray) -> np.ndarray:
        """Return the change in each stratum for a unit change in its coordinate."""
        return np.hypot(counts[self._index], self._sizes * ~self._logged)

    def _residual(self, at: np.ndarray) -> np.ndarray:
        """Return the rate of change of each coordinate."""
        (field, start), counts, pinned = self.equations(at[-1]), self.counts(at), self._pinned
        if not np.array_equal(start, self._start[0]):
            self._start = start, self._drain(start)
        pull = pinned.pull @ pinned.totals.of(counts - self._start[1])
        change = (field.derivative(counts) - pull)[self._index] + self._imports
        return change / self._units(counts)

    def _solver(self, at: np.ndarray, shift: float = 0.0) -> Solver:
        """Return the solver of `(shift - derivatives of the residual) @ x = b`."""
        field, counts = self.equations(at[-1])[0], self.counts(at)
        units = self._units(counts)
        own = self._residual(at) * counts[self._index] / units
        if field.size <= _DENSE:
            matrix = (
                np.diag(shift + own) - self._pinned.dense(field, counts) * units / units[:, None]
            )
            factors, order, singular = linalg.lapack.dgetrf(matrix)
            if singular:
                raise np.linalg.LinAlgError
            return lambda right: linalg.lapack.dgetrs(factors, order, right)[0]
        jacobian = self._pinned.jacobian(field, counts).scaled(units)
        jacobian = replace(jacobian, direct=jacobian.direct - sparse.diags_array(own))
        self._factors = jacobian.solver(shift, like=self._factors)
        return self._factors

    def seed(self, position: float, prevalence: float) -> np.ndarray | None:
        """Return the equilibrium that implicit steps lead to from a `prevalence`, if any."""
        at = self.coordinates(self._even, position)
        at[:-1][self._cases] = np.log(prevalence)
        return self.solved(at, self._pinned.fastest)

    def solved(self, at: np.ndarray, shift: float = 0.0) -> np.ndarray | None:
        """Return the equilibrium at the same position, by Newton's method once `shift` fades."""
        least = 1e-9 * self._pinned.slowest  # keeps a continuum solvable
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            for _ in range(300 if shift else 60):
                at = self._with_totals(at) if shift else at
                step = self._solver(at, shift + least)(self._residual(at))
                if not np.isfinite(step).all():
                    break
                rest = at[:-1] + step
                if shift and (rest[~self._logged].min(initial=0) < -1e-3 or step.max() > 4):
                    shift *= 4
                    continue
                at = at + np.append(step.clip(-4, 2), 0.0)
                if shift < self._pinned.slowest / 100 and np.abs(step).max() < 1e-9:
                    return at if self._valid(at) else None
                if shift and self.deserted(at, FEW):
                    break
                shift /= 3
        return None

    def _with_totals(self, at: np.ndarray) -> np.ndarray:
        """Scale the counts to their totals. A pull on one stratum alone could take it below 0."""
        totals, counts = self._pinned.totals, self.counts(at)
        wanted = totals.of(self._start[1])
        if (np.abs(totals.of(counts) - wanted) <= 1e-3 * wanted).all():
            return at
        return self.coordinates(totals.restore(counts, wanted), at[-1])

    def _valid(self, at: np.ndarray) -> bool:
        return bool(at[:-1][~self._logged].min(initial=0) > -1e-9)

    def _dot(self, first: np.ndarray, second: np.ndarray) -> float:
        return float(self._metric * first @ second)

    def _direction(self, at: np.ndarray) -> tuple[Solver, np.ndarray]:
        """Return the solver at a point, and the change along the curve per unit of position."""
        low, high = (np.append(at[:-1], np.clip(at[-1] + h, 0, 1)) for h in (-1e-7, 1e-7))
        solve = self._solver(at)
        slope = solve(self._residual(high) - self._residual(low)) / (high[-1] - low[-1])
        return solve, np.append(slope, 1.0)

    def point(self, at: np.ndarray, towards: np.ndarray | float) -> Point:
        """Give `at` its tangent, pointing like the vector or the sign of position `towards`."""
        slope = self._direction(at)[1]
        side = self._dot(slope, towards) if isinstance(towards, np.ndarray) else towards
        return Point(at, slope * np.copysign(self._dot(slope, slope) ** -0.5, side))

    def along(self, point: Point, length: float) -> Point:
        """Return the point about `length` further on, or the end of the range if that is first."""
        guess = point.at + length * point.tangent
        try:
            with np.errstate(all="ignore"):
                at = self._corrected(point, guess)
                return self.point(at, point.tangent)
        except (np.linalg.LinAlgError, ScenarioError):
            raise Lost from None

    def _corrected(self, point: Point, guess: np.ndarray) -> np.ndarray:
        at, last = guess, np.inf
        for turn in range(14):
            if not 0 <= at[-1] <= 1:
                share = (np.clip(at[-1], 0, 1) - point.at[-1]) / (at[-1] - point.at[-1])
                end = np.append((point.at + share * (at - point.at))[:-1], np.clip(at[-1], 0, 1))
                if share > 0 and (solved := self.solved(end)) is not None:
                    return solved
                break
            if turn % 3 == 0:
                solve, slope = self._direction(at)
            step = np.append(solve(self._residual(at)), 0.0)
            step -= (
                slope
                * self._dot(point.tangent, at + step - guess)
                / self._dot(point.tangent, slope)
            )
            at, size = at + step, np.abs(step).max()
            if not size < min(2.0, 2 * last):
                break
            if size < 1e-8 and 0 <= at[-1] <= 1 and self._valid(at):
                return at
            last = size
        raise Lost

    def locate(self, first: Point, second: Point, test: Callable[[Point], float]) -> Point:
        """Return the point between two neighbours at which `test` changes sign."""
        whole = self._dot(first.tangent, second.at - first.at)
        points = {0.0: first, whole: second}

        def value(length: float) -> float:
            if length not in points:
                points[length] = self.along(first, length)
            return test(points[length])

        value(length := brentq(value, 0.0, whole, xtol=1e-9))
        return points[length]

    def follow(self, at: np.ndarray, direction: float, detail: bool = False) -> Iterator[Point]:
        """Yield points from `at`, folds among them, until the range ends or the cases vanish.

        A closed curve ends at its first point. Raises `Lost` if the curve cannot be followed.
        """
        yield (first := (point := self.point(at, direction)))
        length, most = 0.25, 0.0
        for count in range(_MOST_STEPS):
            position, heading = point.at[-1], point.tangent[-1]
            if (position, heading > 0) in ((0, False), (1, True)) or not self.endemic(point.at):
                return
            length = min(length, 4 / np.abs(point.tangent).max())
            if detail:  # short steps wherever a plot of cases against position would show them
                most = max(most, share := self._prevalence(point.at))
                length = min(length, 0.02 / max(abs(heading), 1e-9), max(0.15, 0.05 * most / share))
            try:
                after = self.along(point, length)
                ended = after.at[-1] in (0, 1) and abs(after.at[-1] - position) < 1e-4
                drift = (
                    after.at
                    - point.at
                    - self._dot(after.at - point.at, point.tangent) * point.tangent
                )
                bent = self._dot(point.tangent, after.tangent) < 0.95
                if not ended and (bent or self._dot(drift, drift) > (0.3 * length) ** 2):
                    raise Lost
                if not ended and heading * after.tangent[-1] < 0 and self.endemic(after.at):
                    yield self.locate(point, after, lambda p: p.tangent[-1])._replace(fold=True)
            except Lost:
                if (length := length / 2) < 1e-7:
                    raise
                continue
            if count > 8 and self.passes(point, after, first.at):
                yield first
                return
            yield (point := after)
            length = min(1.5 * length, 4.0)
        raise Lost

    def passes(self, first: Point, second: Point, at: np.ndarray) -> bool:
        """Say whether the curve goes through `at` between two neighbours."""
        chord, offset = second.at - first.at, at - first.at
        if not (span := self._dot(chord, chord)):
            return False
        share = self._dot(offset, chord) / span
        miss = offset - share * chord
        return -1e-6 <= share <= 1 + 1e-6 and self._dot(miss, miss) < 0.01 * span
