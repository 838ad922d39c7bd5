"""The lines of descent of cases that arrive at any time, while rates and the uninfected change."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from abm.errors import ScenarioError
from abm.scenario.scenario import Scenario
from odecheck.extinction.backward import Backward, Point, sampled
from odecheck.extinction.far_end import FarEnd
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.cycle import DiseaseFreeCycle
from odecheck.reproduction.disease_free import disease_free_state
from odecheck.reproduction.repetition import NotPeriodic, require_repeating
from odecheck.reproduction.susceptibles import NoEquilibrium, without_cases
from odecheck.reproduction.timeline import Course, Timeline
from odecheck.scope import require_infection

# Stehfest's weights of order 8, each over its number, which invert a Laplace transform.
_STEHFEST = np.array([-1, 145, -2718, 16394, -43130, 56190, -35840, 8960]) / 3 / np.arange(1, 9)
_UNDECIDED = 2e-4
_DOUBLINGS = 30

# From chances [column, infected stratum] and a point's `brought`, the chances [column, ...] wanted.
Reading = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Lines:
    """A scenario's branching process through its seasons, series and timed interventions.

    The uninfected are at `dfe` at time 0: where they settle before any intervention or, if there
    is no such state or not `from_dfe`, where the scenario starts them. `assumed` says which.
    """

    def __init__(self, scenario: Scenario, from_dfe: bool = True) -> None:
        require_infection(scenario)
        fix = "Simulate, or leave the interventions out with scenario.without('interventions')."
        scenario.require_timed("the branching process", fix)
        self.scenario, self.field = scenario, MeanField(scenario)
        self.timeline = timeline = Timeline(self.field, scenario.interventions)
        timeline.require_independent("the branching process")
        self.own = self.dfe = without_cases(scenario, scenario.initial, self.field)
        where, uninfected = "as the scenario starts them", timeline.uninfected(self.field)
        if from_dfe:
            try:
                if uninfected.timed:
                    require_repeating(uninfected)
                    self.dfe = DiseaseFreeCycle(Timeline(uninfected), self.own).start
                    where = "on their disease-free cycle"
                else:
                    self.dfe, where = disease_free_state(self.field), "at the DFE"
            except (NotPeriodic, NoEquilibrium):
                where += ", having no state to have settled to"
        self.assumed = (
            f"The uninfected are {where} at time 0, and then follow the ODE without infection"
            + ", through the interventions" * bool(timeline.items)
            + "."
        )
        self.course = Course(timeline, self.dfe)
        self.backward = Backward(timeline, self.course.at)
        self._anchors: dict[tuple[float, bool], np.ndarray] = {}

    @cached_property
    def far(self) -> FarEnd:
        """The process at the timeline's far end. Raises `ScenarioError` if it has none."""
        return FarEnd(self.timeline, self.dfe)

    @cached_property
    def last_brought(self) -> float:
        """The last time within the duration at which a move brings cases; -inf if none does."""
        if not any(move.infection for item in self.timeline.items for move in item.moves):
            return -math.inf
        pieces = self.timeline.pieces(0.0, _after(self.scenario.duration))
        times = (piece.start for piece in pieces if any(move.infection for move in piece.moves))
        return max(times, default=-math.inf)

    def _sweep(
        self, going: np.ndarray, end: float, start: float, marks: np.ndarray | None = None
    ) -> Iterator[Point]:
        self.course.reach(end)
        return self.backward.sweep(going, end, start, marks)

    def ever(self, times: np.ndarray, read: Reading, cleared: bool = False) -> np.ndarray:
        """Read, at rising `times`, the chance that infections never end, or never are `cleared`."""
        far, self.backward.work = self.far, 0.0
        limit = (far.uncleared if cleared else far.outbreak)[None]
        turns = math.ceil((max(times[-1], _after(self.last_brought)) - far.since) / far.period)
        end = max(far.since + turns * far.period, far.since, times[-1])
        if (key := (end, cleared and far.uncleared is not far.outbreak)) not in self._anchors:
            self._anchors[key] = self._anchor(limit, end)
        points = sampled(self._sweep(self._anchors[key], end, times[0]), times[::-1])
        return np.array([read(self.backward.averaged(p.going), p.brought)[0] for p in points])[::-1]

    def _anchor(self, limit: np.ndarray, time: float) -> np.ndarray:
        """Return the chances at a time, from ever further off until the uninfected have settled."""
        far, last, close = self.far, None, max(1e-6, 100 * self.backward.tolerance)
        for turns in [0, *(2**doubling for doubling in range(_DOUBLINGS))] if limit.any() else ():
            end = time + turns * far.period
            going = deque(self._sweep(limit, end, time), 1)[0].going
            if np.allclose(self.course.at(end), far.settled, 1e-7, 1e-11 * far.settled.sum()):
                return going
            if turns > 1 and last is not None and np.allclose(going, last, close, 1e-200):
                return going
            last = going
        if last is not None:
            raise self._undecided(end)
        return limit

    def _undecided(self, end: float) -> ScenarioError:
        return ScenarioError(
            f"{self.scenario.source}: lines of cases are still undecided at t = {end:.4g}. "
            "Use the chances by time, or simulate."
        )

    def going(self, start: float, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the chance [end, infected stratum] that a line is going, and `brought` [end]."""
        backward, backward.work = self.backward, 0.0
        going, brought = np.zeros((0, backward.types)), np.zeros(0)
        afters = [_after(end) for end in ends]  # counts at a time include its moves
        for end, until in zip(afters[::-1], [start, *afters][-2::-1], strict=True):
            going = np.vstack([np.ones(backward.types), going])
            point = deque(self._sweep(going, end, until), 1)[0]
            going, brought = point.going, np.append(0.0, brought) + point.brought
        return backward.averaged(going), brought

    def reaching(self, times: np.ndarray, read: Reading, size: float) -> np.ndarray:
        """Read, at rising `times`, the chance of at least `size` new infections.

        That is the inverse of the size's Laplace transform (Gaver and Stehfest). One more column,
        which counts the lines still going at the end, shows whether the end is far enough off.
        """
        backward, backward.work, span = self.backward, 0.0, self.scenario.duration
        marks = -np.expm1(-np.append(np.arange(1, 9), 1) * math.log(2) / (size - 0.5))
        going = np.zeros((len(marks), backward.types))
        going[-1] = 1.0
        with suppress(NotPeriodic, NoEquilibrium):
            going[-1], span = self.far.equation.spreading, min(span, self.far.period)
        for doubling in range(_DOUBLINGS):
            end, found = max(times[-1], self.last_brought) + span * 2**doubling, []
            for point in sampled(self._sweep(going, end, times[0], marks), times[::-1]):
                chances = read(backward.averaged(point.going), point.brought)
                if (chances[-1] - chances[0]).max() > _UNDECIDED:
                    break
                found.append(_inverted(chances[:-1]))
            else:
                return np.array(found)[::-1]
        raise self._undecided(end)


def _inverted(chances: np.ndarray) -> np.ndarray:
    """Return the chance of the size from those [mark, ...] of a marked line.

    Stehfest's rule blurs a sharp edge. So it is NaN where the sizes are bunched near the one asked
    for, as those of many cases are, which the transform's first differences show.
    """
    first, second, third = -np.log1p(-chances[:3].clip(0, 1 - 1e-12))
    mean, variance = (third - first) / 2, 2 * second - first - third
    bunched = (mean**2 > 3 * variance) & (mean > 0.15) & (chances[0] < 0.98)
    return np.where(bunched, np.nan, np.tensordot(_STEHFEST, chances, 1).clip(0, 1))


def _after(time: float) -> float:
    return math.nextafter(time, math.inf)
