"""The branching process once its rates are constant or periodic for good."""

import math
from collections import deque
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from abm.errors import ScenarioError
from odecheck.algebra.next_generation import Generations
from odecheck.extinction.backward import Backward
from odecheck.extinction.equation import Equation, gains
from odecheck.reproduction.cycle import DiseaseFreeCycle
from odecheck.reproduction.linearisation import linearise
from odecheck.reproduction.periodic import PeriodicGeneration, averaged
from odecheck.reproduction.repetition import FAR
from odecheck.reproduction.timeline import Timeline

_NUDGE = 1e-5
_QUICK = 0.05  # a period that shrinks the error by this much needs no help from Newton's method


class FarEnd:
    """The chances [type] at `since`, or whole periods later, if the uninfected had settled.

    They are then at `settled`, having been at `origin` at time 0. Constant rates have any `period`.
    """

    def __init__(self, timeline: Timeline, origin: np.ndarray) -> None:
        self._timeline, self._origin, self._periodic = timeline, origin, bool(timeline.far[1])
        self._cycle = cycle = DiseaseFreeCycle(timeline, origin)
        self.since, self.period, self.settled = cycle.since, cycle.period, cycle.start
        if self._periodic:
            moments = [(field, cycle.at(time), time) for field, time, _ in cycle.rule()]
            moves = [
                m for p in cycle.pieces for m in p.moves if timeline.of_cases(m) and m.fraction
            ]
            self.equation = Equation(moments, averaged(cycle, gains(timeline.field)), moves)
        else:
            self._moment = cycle.pieces[0].field, self.settled, FAR * timeline.scenario.duration
            self.equation = Equation([self._moment])

    @cached_property
    def r0(self) -> float:
        """The reproduction number that holds in the end."""
        if self._periodic:
            return PeriodicGeneration(self._timeline, self._origin).r0
        return Generations(*linearise(*self._moment)).r0

    @cached_property
    def outbreak(self) -> np.ndarray:
        """The chance that infections never end."""
        equation = self.equation
        if not (self._periodic or self.r0 > 1 + 1e-13 or equation.endless.any()):
            return np.zeros(len(equation.endless))
        return self._limit(~equation.spreading, equation.endless)

    @cached_property
    def uncleared(self) -> np.ndarray:
        """The chance that something infected is always left."""
        equation = self.equation
        if not (equation.lifelong.any() or self._timeline.field.shedding.any()):
            return self.outbreak
        return self._limit(np.zeros_like(equation.lifelong), equation.lifelong)

    def _limit(self, never: np.ndarray, always: np.ndarray) -> np.ndarray:
        """Return the largest periodic solution that is 0 for the types `never`, 1 for `always`.

        Newton's method falls to it from 1, as the map over a period is concave. A chance that is
        still falling once it is within the accuracy is on its way to 0.
        """
        if not self._periodic:
            return self.equation.limit(never, always)
        backward, going = Backward(self._timeline, self._cycle.at), 1.0 * ~never
        previous, slow = math.inf, False
        for _ in range(100):
            peak, end = going, self.since + self.period
            for point in backward.sweep(going[None], end, self.since, finer=10):
                peak = np.maximum(peak, point.going[0])
            after = np.where(never, 0.0, np.where(always, 1.0, point.going[0]))
            change = (after - going) / np.maximum(np.maximum(after, going), 1e-300)
            if slow := slow or np.abs(change * peak).max() > _QUICK * previous:
                free = np.flatnonzero(~always & (going > 0) & (after > 0))
                step = self._newton(backward, going, after, free)
                after[free] = np.clip(going[free] * (1 + step), 1e-3 * after[free], 1.0)
                change = (after - going) / np.maximum(np.maximum(after, going), 1e-300)
            size, going = np.abs(change * peak).max(), after
            if size < 100 * backward.tolerance and previous < math.inf:
                return np.where(change < -0.1, 0.0, going)
            previous = size
        raise ScenarioError(
            f"{self._timeline.scenario.source}: the branching process does not settle to a cycle, "
            "as when the periodic R0 is within rounding of 1. Use the chances by time, or simulate."
        )

    def _newton(
        self, backward: Backward, going: np.ndarray, after: np.ndarray, free: np.ndarray
    ) -> np.ndarray:
        """Return Newton's step, as a share of each chance.

        A nudged copy is swept beside the solution, so that the solver's error cancels.
        """

        def apply(shares: np.ndarray) -> np.ndarray:
            pair, nudge = np.tile(going, (2, 1)), _NUDGE / (np.abs(shares).max() or 1.0)
            pair[1, free] *= 1 + nudge * shares
            sweep = backward.sweep(pair, self.since + self.period, self.since, finer=10)
            plain, nudged = deque(sweep, 1)[0].going[:, free]
            return shares - (nudged - plain) / going[free] / nudge

        if not len(free):
            return np.zeros(0)
        operator = LinearOperator((len(free),) * 2, apply, dtype=float)
        return gmres(operator, after[free] / going[free] - 1, rtol=1e-6, restart=60, maxiter=1)[0]
