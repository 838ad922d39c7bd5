"""A scenario's equations through its timed interventions, and the uninfected along them."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from abm import Scenario, ScenarioError, limits
from abm.errors import at
from abm.scenario.interventions import Intervention, Period, periods
from abm.scenario.moves import Move
from odecheck.ode.integration import Integrator
from odecheck.ode.meanfield import MeanField
from odecheck.ode.responses import Responses
from odecheck.ode.steady import at_rest, tallies, without_tallies
from odecheck.reproduction.repetition import NotPeriodic, lined_up, periods_of, settling_time

_MOST_PIECES = 20_000
_STEP_BYTES = 64  # for each stratum, to interpolate within a step


class Piece(NamedTuple):
    """The equations from `start` to `end`, and the `moves` that are made at `start`."""

    start: float
    end: float
    field: MeanField
    moves: tuple[Move, ...]


class Timeline:
    """The equations of `field` as `items` change them. Those are numbered as the scenario's are.

    Triggers are left out, as is an item that repeats 0 times.
    """

    def __init__(self, field: MeanField, items: Sequence[Intervention] = ()) -> None:
        self.field, self.scenario = field, field.scenario
        self.items = [item for item in items if item.repeat and not item.trigger]
        self._coming, self._periods = periods(items), list[Period]()
        self._fields: dict[tuple[int, ...], MeanField] = {(): field}
        self._uninfected: dict[MeanField, MeanField] = {}

    def pieces(self, start: float, end: float) -> list[Piece]:
        """Return the pieces from `start` to `end`, with the moves at `start` and not at `end`."""
        known = self._periods
        while not known or known[-1].end <= end < math.inf:
            if len(known) > _MOST_PIECES:
                raise ScenarioError(
                    f"{self.scenario.source}: the interventions act over {_MOST_PIECES:,} times by "
                    f"t = {end:.6g}, too often for the theory. Write them as rates, or simulate."
                )
            known.append(next(self._coming))
        first = bisect_right(known, start, key=lambda period: period.start) - 1
        last = bisect_left(known, end, key=lambda period: period.start)
        return [
            Piece(
                max(period.start, start),
                min(period.end, end),
                self._during(period.active),
                tuple(self._sized(period)) if period.start >= start else (),
            )
            for period in known[first:last]
            if start < end
        ]

    def _sized(self, period: Period) -> Iterator[Move]:
        with at(self.scenario.source):
            yield from (move.sized(period.start) for move in period.moves)

    def _during(self, active: tuple[int, ...]) -> MeanField:
        if active not in self._fields:
            self._fields[active] = self.field.with_values(self.scenario.values_during(active))
        return self._fields[active]

    def uninfected(self, field: MeanField) -> MeanField:
        """Return a piece's equations with no cases and no imports."""
        if field not in self._uninfected:
            self._uninfected[field] = without_tallies(field).without_infection()
        return self._uninfected[field]

    @cached_property
    def far(self) -> tuple[float, float | None]:
        """A time from which everything repeats, and the period, which is None if nothing changes.

        No intervention acts at that time, or whole periods later.
        """
        scenario, since = self.scenario, 0.0
        endless = [item for item in self.items if item.repeat == math.inf]
        for item in self.items:
            turns = 1 if item.repeat == math.inf else item.repeat - 1
            last = item.until if item.until < math.inf else item.at
            since = max(since, item.after(last, turns))
        lengths = [item.every for item in endless]
        sizes = [move.size.node for item in endless for move in item.moves if move.size]
        span = lined_up(scenario, lengths) or scenario.duration
        pieces = self.pieces(since, since + span)
        for field in dict.fromkeys(piece.field for piece in pieces):
            lengths += periods_of([*field.varying, *sizes], field.values)
            since = max([since, *(settling_time(node, field) for node in [*field.varying, *sizes])])
        if since == math.inf:
            raise NotPeriodic(
                f"{scenario.source}: the rates go on changing and never repeat, so how infection "
                "ends cannot be told. Hold them from some time on, as with min(t, 900)."
            )
        if endless:
            longest = max(self.pieces(since, since + span), key=lambda p: p.end - p.start)
            since = (longest.start + longest.end) / 2
        elif self.items:
            since += 1e-6 * scenario.duration
        return since, lined_up(scenario, lengths)

    def of_cases(self, move: Move) -> bool:
        """Say whether a move takes cases."""
        return not move.arrives and bool(self.scenario.strata.infected[move.source].any())

    def of_uninfected(self, moves: Sequence[Move]) -> list[Move]:
        """Return the moves that neither take cases nor make them."""
        return [move for move in moves if not (move.infection or self.of_cases(move))]

    @cached_property
    def _responses(self) -> Responses:
        return Responses(self.scenario)

    def moved(self, counts: np.ndarray, moves: Sequence[Move]) -> np.ndarray:
        """Return disease-free `counts` after some of a piece's moves."""
        period = Period(0, 0.0, 0.0, (), tuple(self.of_uninfected(moves)))
        kept = ~self.scenario.strata.within(tallies(self.scenario))
        return self._responses.enter(period, counts) * kept if period.moves else counts

    def case_matrix(self, move: Move) -> sparse.csr_array:
        """Return the chance [after, before] that a case is in each infected stratum."""
        infected = self.scenario.strata.infected
        position, size = np.append(np.cumsum(infected) - 1, 0), int(infected.sum())
        source, stays = position[move.source], np.append(infected, False)[move.target]
        chances = move.fraction * np.append(1.0 * stays, -np.ones(len(source)))
        ends = np.append(position[move.target] * stays, source), np.tile(source, 2)
        return sparse.eye_array(size, format="csr") + sparse.csr_array((chances, ends), (size,) * 2)

    def require_independent(self, what: str) -> None:
        """Refuse a move that `joins_lines`."""
        for move in (move for item in self.items for move in item.moves):
            if joins_lines(move, self.scenario):
                cause = "a size that reads counts" if move.reads_counts else "a `count` of cases"
                raise ScenarioError(
                    f"{self.scenario.source}: interventions #{move.number + 1} has {cause}, which "
                    f"{what} cannot follow. Give it a fixed `fraction`, or simulate."
                )


def joins_lines(move: Move, scenario: Scenario) -> bool:
    """Say whether, by a move, one case's fate depends on how many others there are."""
    counted = move.size.key == "count" if move.size else move.fraction is None
    takes_cases = not move.arrives and scenario.strata.infected[move.source].any()
    return bool(move.reads_counts or (counted and takes_cases))


def repeating(items: Sequence[Intervention]) -> list[Intervention]:
    """Return interventions in which those that repeat do so for ever, and no other acts."""
    return [replace(item, repeat=math.inf if repeats(item) else 0) for item in items]


def repeats(item: Intervention) -> bool:
    """Say whether an intervention repeats at set times, and does more than bring cases."""
    return item.repeat > 1 and not item.trigger and not any(m.infection for m in item.moves)


class Course:
    """The uninfected from `counts` at the time `start`, followed as far as they are asked for."""

    def __init__(self, timeline: Timeline, counts: np.ndarray, start: float = 0.0) -> None:
        self._timeline, self._counts, self._bytes = timeline, counts, 0
        self._ends = [start]
        self._paths: list[Callable[[Any], np.ndarray]] = [_fixed(counts)]

    def reach(self, end: float) -> None:
        """Follow them up to `end`."""
        timeline = self._timeline
        for piece in timeline.pieces(self._ends[-1], end):
            field = timeline.uninfected(piece.field)
            counts = timeline.moved(self._counts, piece.moves)
            if not field.timed and at_rest(field, counts, 1e-11).all():
                self._add(piece.end, _fixed(counts), counts)
                continue
            for step in Integrator(field, counting=False).steps(counts, piece.start, piece.end):
                self._bytes += _STEP_BYTES * len(counts)
                limits.require(
                    self._bytes, limits.OUTPUT_BYTES / 4, "bytes for the uninfected", "Simulate."
                )
                self._add(step.end, step.interpolant(), step.state)

    def _add(self, end: float, path: Callable[[Any], np.ndarray], counts: np.ndarray) -> None:
        self._ends.append(end)
        self._paths.append(path)
        self._counts = counts

    def at(self, time: float) -> np.ndarray:
        """Return the people [stratum] at a time, before any move that is made then."""
        if time > self._ends[-1]:
            self.reach(time)
        return self._paths[bisect_left(self._ends, time)](time)


def _fixed(counts: np.ndarray) -> Callable[[Any], np.ndarray]:
    return lambda _: counts
