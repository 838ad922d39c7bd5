"""The backward equation of the branching process, followed through rates that change with time.

One sweep back from a terminal condition gives the chance for a case that arrives at every earlier
time. Several terminal conditions are swept together, as the columns of `going` [column, type].

A column may have a `mark`: the chance that each new infection of a person is marked. A marked line
counts as going whatever becomes of it, which gives the generating function of the line's size.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.integrate import LSODA, OdeSolver

from abm.errors import ScenarioError
from abm.scenario.moves import Move
from odecheck.algebra.jacobian import Factors, Jacobian
from odecheck.algebra.krylov import FEW_AGGREGATES
from odecheck.algebra.next_generation import Generations
from odecheck.extinction.equation import Equation, gains, infectiousness
from odecheck.extinction.fate import log_chance
from odecheck.ode.aggregates import Entries, spread
from odecheck.ode.breakpoints import RESOLUTION, breakpoints
from odecheck.ode.integration import SparseBDF, free_after_use
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.linearisation import case_rates, linearise, transmitting
from odecheck.reproduction.premises import require_premises
from odecheck.reproduction.timeline import Piece, Timeline

BUDGET = 400_000  # evaluations of a small model's equation, for one question
_SMALL = 4000  # flows and unknowns that double the cost of an evaluation
_BANDED = 100  # the most types for which differences give the Jacobian sooner
_LARGE = 1000  # types, above which the last digits take too long
_ALIKE = 1e-5  # will do for marks if the columns share a Jacobian, as their errors then cancel
_LOST = 1e-250
_WITHIN = 1e-9  # of the greatest chance in a city, down to which a chance keeps its digits


class _Pattern:
    """A sparse matrix whose entries keep their places as their values change."""

    def __init__(self, row: np.ndarray, column: np.ndarray, kept: Any, *shape: int) -> None:
        order = np.flatnonzero(kept & np.ones(len(row), dtype=bool))
        self._order = order = order[np.argsort(row[order], kind="stable")]
        starts = row[order].searchsorted(np.arange(shape[0] + 1))
        self._matrix = sparse.csr_array((np.zeros(len(order)), column[order], starts), shape)

    def fill(self, values: np.ndarray) -> None:
        self._matrix.data = values[self._order]

    def __matmul__(self, other: np.ndarray) -> Any:
        return self._matrix @ other if len(self._order) else 0.0


def _joined(parts: list[Entries], name: str) -> np.ndarray:
    none = np.zeros(0, dtype=float if name == "value" else int)
    return np.concatenate([none, *(spread(getattr(part, name), len(part.row)) for part in parts)])


class _Rates:
    """One field's births and moves as `Equation` has them, but quick to find at another time."""

    def __init__(self, field: MeanField, counts: np.ndarray, time: float) -> None:
        theory = Generations(*linearise(field, counts, time))
        require_premises(field, counts, theory.lasting & theory.born.any(), time)
        self._field, infected = field, field.scenario.strata.infected
        self._imports = field.scenario.last_import > -math.inf
        size, cells = int(infected.sum()), field.aggregates.size
        position = np.append(np.where(infected, np.cumsum(infected) - 1, -1), -1)
        source, target = position[field.source], position[field.target]
        onward = (source >= 0) & (target >= 0)
        ends = np.tile(source, 2), np.append(target, source), np.append(onward, source >= 0)
        self._moves = _Pattern(*ends, size, size)
        self._replacing = _Pattern(source, target, onward & field.reported, size, size)
        _, response, nesting = field.slopes(counts, time)
        flow, read = _joined(response, "row"), _joined(response, "column")
        self._gaining = gains(field)[flow] & (target[flow] >= 0)
        self._response, self._reported = (
            _Pattern(read, target[flow], self._gaining & kept, cells, size)
            for kept in (True, field.reported[flow])
        )
        sums = _joined(nesting, "column"), _joined(nesting, "row")
        self._nesting = _Pattern(*sums, True, cells, cells)
        self._tallies = sparse.csr_array(field.aggregates.tallies[:, np.flatnonzero(infected)].T)
        self._passed: Any = 1.0
        self._size, self._cells = size, cells
        self._counts, self._time = counts.copy(), math.nan

    def set(self, counts: np.ndarray, time: float) -> None:
        """Take the rates at disease-free `counts` and a time."""
        field = self._field
        if counts is self._counts and (time == self._time or not field.timed):
            return
        self._counts, self._time = counts, time
        everyone, response, nesting = field.slopes(counts, time)
        rates, slopes = case_rates(field, counts, everyone, time), _joined(response, "value")
        self._moves.fill(np.append(rates, -rates))
        self._replacing.fill(rates)
        self._response.fill(slopes)
        self._reported.fill(slopes)
        self._nesting.fill(_joined(nesting, "value"))
        if self._imports:
            self._passed = transmitting(field, counts, everyone)[:, None]
        if not ((used := np.append(rates, slopes[self._gaining])) >= 0).all() or np.inf in used:
            total = self._births(self._response @ np.ones((self._size, 1)), 1)
            least = np.append(rates, total).min() * field.scenario.duration
            if not (least > -1e-9 and np.isfinite(total).all()):
                linearise(field, counts, time)  # says which rate is at fault

    def _births(self, term: Any, columns: int) -> np.ndarray:
        total = term = term + np.zeros((self._cells, columns))
        if np.ndim(term := self._nesting @ term):
            total = total + term + self._nesting @ term
        return self._tallies @ (total * self._passed)

    def change(
        self, going: np.ndarray, weights: np.ndarray, shares: np.ndarray, marks: np.ndarray | None
    ) -> np.ndarray:
        """Return how `going` [column, class, stratum] grows as the time of arrival goes back."""
        mean, flat = (shares @ going).T, going.reshape(-1, self._size).T
        term, moved = self._response @ mean, self._moves @ flat
        if marks is not None:
            term = term + self._reported @ (marks * (1 - mean))
            moved = moved + self._replacing @ (marks.repeat(len(shares)) * (1 - flat))
        births = self._births(term, len(going)).T[:, None]
        return (1 - going) * weights * births + (moved + 0 * flat).T.reshape(going.shape)


class _ColumnsBDF(SparseBDF):
    """The BDF method with one Jacobian, and so one factorisation, for all the columns."""

    def _update(self, time: float, state: np.ndarray) -> float:
        self._strata, self._factorised = self._jacobian(time, state), np.inf
        return 1.0

    def _solve(self, c: float, right: np.ndarray) -> np.ndarray:
        columns = right.reshape(-1, self._strata.shape[0]).T
        return cast(Factors, self._factors)(columns / c).T.ravel()


class Point(NamedTuple):
    """A sweep as far back as `time`, with its `path` from there to the point before.

    `brought` [column] is the log of the chance that no line goes on from the cases that moves
    bring from then on.
    """

    time: float
    going: np.ndarray
    brought: np.ndarray
    path: Callable[[float], np.ndarray] | None = None


class Backward:
    """Sweeps along a timeline, given the `uninfected` by time. Set `work` to 0 for each task."""

    def __init__(self, timeline: Timeline, uninfected: Callable[[float], np.ndarray]) -> None:
        self._timeline, self._uninfected, self.scenario = timeline, uninfected, timeline.scenario
        self._weights, self.shares = infectiousness(self.scenario)
        self.types, self.work = self._weights.size, 0.0
        self.tolerance = 1e-9 if self.types <= _LARGE else 1e-6
        strata = self.scenario.strata
        self._home = np.tile(strata.residence[strata.infected], len(self.shares))
        self._rates: dict[MeanField, _Rates] = {}

    def averaged(self, going: np.ndarray) -> np.ndarray:
        """Average [..., type] over infectiousness, to a value for each infected stratum."""
        return np.clip(self.shares @ going.reshape(*going.shape[:-1], *self._weights.shape), 0, 1)

    def sweep(
        self,
        going: np.ndarray,
        end: float,
        start: float,
        marks: np.ndarray | None = None,
        finer: float = 1.0,
    ) -> Iterator[Point]:
        """Yield points from `going` at `end`, before any move then, to `start`, likewise."""
        tolerance = self.tolerance / finer if marks is None or self.types <= _BANDED else _ALIKE
        yield (point := Point(end, going, np.zeros(len(going))))
        for piece in reversed(self._timeline.pieces(start, end)):
            field, margin = (
                piece.field,
                10 * RESOLUTION * max(piece.end, 1e-6 * self.scenario.duration),
            )
            stops = breakpoints(field.varying, field, *piece[:2]) if field.timed else ()
            for high, low in pairwise([piece.end, *stops[::-1], piece.start]):
                window = low + margin, high - margin  # so a jump at either end is not seen
                while point.time - low > 2 * margin and (point.going.any() or marks is not None):
                    steps = self._steps(point, low, field, window, marks, tolerance)
                    for point in steps:
                        yield point
                point = point._replace(time=low, path=None)
            yield (point := self.before(point, piece))

    def before(self, point: Point, piece: Piece) -> Point:
        """Take a point back past the moves with which a piece starts."""
        timeline, (time, going, brought, _) = self._timeline, point
        for number, move in reversed(list(enumerate(piece.moves))):
            if timeline.of_cases(move):
                flat = going.reshape(-1, self._weights.shape[1])
                going = (flat @ timeline.case_matrix(move)).reshape(going.shape)
            elif move.infection and time <= self.scenario.duration:
                counts = timeline.moved(self._uninfected(time), piece.moves[:number])
                brought = brought + self._log_chance(move, counts, self.averaged(going))
        return Point(time, going, brought)

    def _log_chance(self, move: Move, counts: np.ndarray, going: np.ndarray) -> np.ndarray:
        """Return the log of the chance [column] that no line goes on from those a move brings."""
        going = going[:, np.cumsum(self.scenario.strata.infected)[move.target] - 1]
        people = counts[move.source] if move.shares is None else move.shares
        if move.count is None:
            return log_chance(move.fraction * going, people)
        count = move.count if move.arrives else min(move.count, people.sum())
        each = (going @ people / (people.sum() or 1.0)).clip(0, 1)[:, None]
        # A count that is not whole is rounded at random.
        return log_chance(each * [1, count % 1], np.array([count // 1, 1]))

    def _steps(
        self,
        point: Point,
        stop: float,
        field: MeanField,
        window: tuple[float, float],
        marks: np.ndarray | None,
        tolerance: float,
    ) -> Iterator[Point]:
        """Step back to `stop`, or until dwindling chances need a finer tolerance.

        A good season multiplies what is left after a bad one, however little that is.
        """
        going, origin = np.where(point.going > _LOST, point.going, 0.0), point.time
        shape, cost = going.shape, 1 + (len(field.source) + going.size) / _SMALL
        last: list[Any] = [math.nan, None]

        def moment(elapsed: float) -> tuple[np.ndarray, float]:
            if (time := min(max(origin - elapsed, window[0]), window[1])) != last[0]:
                last[:] = time, self._uninfected(time)
            return last[1], time

        if field not in self._rates:
            self._rates[field] = _Rates(field, *moment((origin - stop) / 2))
        rates = self._rates[field]

        def change(elapsed: float, flat: np.ndarray) -> np.ndarray:
            self._spend(cost, origin - elapsed)
            rates.set(*moment(elapsed))
            state = flat.reshape(-1, *self._weights.shape)
            return rates.change(state, self._weights, self.shares, marks).ravel()

        def jacobian(elapsed: float, flat: np.ndarray) -> Jacobian:
            self._spend(30 * cost, origin - elapsed)
            slope = Equation([(field, *moment(elapsed))]).slope(flat.reshape(shape).mean(axis=0))
            if slope.nesting.shape[0] <= FEW_AGGREGATES:
                return slope
            none = sparse.csr_array(slope.response.shape)  # the stiffness is in the moves
            return replace(slope, response=none, tallies=none.T)

        size, watched = self._sizes(going, marks)
        problem = change, 0.0, going.ravel(), origin - stop
        options = {"rtol": tolerance, "atol": 1e-2 * tolerance * size.ravel()}
        if self.types <= _BANDED:
            solver: OdeSolver = LSODA(
                *problem, lband=(band := self.types - 1), uband=band, **options
            )
            free_after_use(solver)
        else:
            solver = _ColumnsBDF(*problem, jacobian, **options)

        def path(time: float) -> np.ndarray:
            return solver.dense_output()(origin - time).reshape(shape)

        while solver.status == "running" and not (going < watched).any():
            if failure := solver.step():
                raise ScenarioError(f"the branching process cannot be followed: {failure}")
            going = solver.y.reshape(shape).clip(0)
            time = stop if solver.status == "finished" else origin - solver.t
            yield Point(time, going, point.brought, path)

    def _sizes(self, going: np.ndarray, marks: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the scale of each chance's error, and the level at which that is too coarse."""
        if marks is not None:
            return np.maximum(going, marks[:, None]), 1e-3 * going * (going > 1e3 * marks[:, None])
        most = np.zeros((len(going), len(self.scenario.cities)))
        np.maximum.at(most.T, self._home, going.T)
        most = np.where(most > 0, most, most.max(axis=1, keepdims=True))[:, self._home]
        size = np.where(going > 0, np.maximum(going, _WITHIN * most), np.where(most > 0, most, 1.0))
        return size, 1e-3 * going * (going > _WITHIN * most)

    def _spend(self, work: float, time: float) -> None:
        self.work += work
        if self.work > BUDGET:
            raise ScenarioError(
                f"{self.scenario.source}: the branching process used up its budget of work at "
                f"t = {time:.6g}. Its rates change too often for the time that a line of cases "
                "takes to be decided, as when the reproduction number stays near 1. Simulate."
            )


def sampled(points: Iterator[Point], times: np.ndarray) -> Iterator[Point]:
    """Yield a sweep at falling `times`, each before the moves that are made then."""
    wanted, last = list(times[::-1]), next(points)
    for point in points:
        while wanted and wanted[-1] > point.time:
            time = wanted.pop()
            inside = time < last.time
            yield Point(
                time, point.path(time) if point.path and inside else last.going, last.brought
            )
        last = point
    yield from (last._replace(time=time) for time in reversed(wanted))
