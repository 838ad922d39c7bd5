"""The disease-free cycle that rates and interventions drive when they repeat."""

import math
from collections.abc import Iterator
from dataclasses import fields, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from abm.scenario.moves import Move
from odecheck.algebra.jacobian import Jacobian
from odecheck.ode.breakpoints import RESOLUTION, breakpoints
from odecheck.ode.meanfield import MeanField
from odecheck.ode.steady import NOBODY, Totals, slowest_rate
from odecheck.reproduction.disease_free import disease_free_state, unsettled
from odecheck.reproduction.susceptibles import without_cases
from odecheck.reproduction.timeline import Course, Piece, Timeline


def _probe(field: MeanField) -> np.ndarray:
    return field.scenario.initial + max(1e-3 * field.scenario.initial.mean(), 1.0)


def panels(piece: Piece, longest: float) -> np.ndarray:
    """Return the edges of stretches of a piece, in each of which every rate is nearly linear."""
    first, last, field, _ = piece
    stops = [first, *breakpoints(field.varying, field, first, last), last]
    parts = (np.linspace(a, b, 1 + math.ceil((b - a) / longest))[1:] for a, b in pairwise(stops))
    edges, probe = np.concatenate([[first], *parts]), _probe(field)
    margin, heights = 10 * RESOLUTION * last, np.zeros(len(field.source))

    def sample(low: float, high: float) -> np.ndarray:
        times = low + margin, (low + high) / 2, high - margin
        return np.nan_to_num([field.rates(probe, time) for time in times])

    for low, high in pairwise(edges):
        heights = np.maximum(heights, np.abs(sample(low, high)).max(axis=0))
    done, pending = [first], list(pairwise(edges))[::-1]
    while pending:
        low, high = pending.pop()
        start, middle, end = sample(low, high)
        if high - low > 1e-9 * last and (abs(start + end - 2 * middle) > 0.1 * heights).any():
            pending += [((low + high) / 2, high), (low, (low + high) / 2)]
        else:
            done.append(high)
    return np.array(done)


def weighted(jacobians: list[Jacobian], weights: np.ndarray) -> Jacobian:
    """Return a Jacobian whose parts are the weighted sums of these ones' parts."""
    parts = (
        sum(getattr(item, part.name) * w for item, w in zip(jacobians, weights, strict=True))
        for part in fields(Jacobian)
    )
    return Jacobian(*parts)


class DiseaseFreeCycle:
    """The uninfected over one period at a timeline's far end, once they have settled into it.

    They come from `start` at time 0, or are `held` there. The period begins at `since` with the
    counts `start`, and is cut into `pieces`, each with its panels' `edges`.
    """

    def __init__(self, timeline: Timeline, start: np.ndarray | None, held: bool = False) -> None:
        self.timeline, scenario = timeline, timeline.scenario
        self.since, period = timeline.far
        self.period = period or scenario.duration
        self.pieces = timeline.pieces(self.since, self.since + self.period)
        self.edges = [panels(piece, self.period / 8) for piece in self.pieces]
        self._moves = [m for piece in self.pieces for m in timeline.of_uninfected(piece.moves)]
        given = scenario.initial if start is None else start
        self.start = without_cases(scenario, given, timeline.field)
        self._course: Course | None = None
        if held:
            return
        self.start = Course(timeline, self.start).at(self.since)
        used = dict.fromkeys(timeline.uninfected(piece.field) for piece in self.pieces)
        rates = [field.rates(_probe(field)) for field in used]
        if self._moves or any(field.timed for field in used) or np.ptp(rates, axis=0).any():
            self.start = self._settle(self.start)
            self._course = Course(timeline, self.start, self.since)
            self._course.reach(self.since + self.period)
        else:
            self.start = disease_free_state(self.pieces[0].field, self.start)

    def at(self, time: float) -> np.ndarray:
        """Return the people [stratum] at a time within the period."""
        return self._course.at(time) if self._course else self.start

    def rule(self, order: int = 1) -> Iterator[tuple[MeanField, float, float]]:
        """Yield the equations, time and weight of each point of Gauss's rule for the mean."""
        nodes, weights = np.polynomial.legendre.leggauss(order)
        for piece, edges in zip(self.pieces, self.edges, strict=True):
            for low, high in pairwise(edges):
                for node, weight in zip(nodes, weights * (high - low) / 2, strict=True):
                    yield piece.field, (low + high + node * (high - low)) / 2, weight / self.period

    def _settle(self, counts: np.ndarray) -> np.ndarray:
        """Repeat the period, carrying slow changes to their end with the averaged Jacobian."""
        timeline, scenario, period = self.timeline, self.timeline.scenario, self.period
        rule, fine = ([(timeline.uninfected(f), t, w) for f, t, w in self.rule(n)] for n in (1, 12))
        index, people = np.flatnonzero(~scenario.strata.infected), max(counts.sum(), 1.0)
        totals = Totals(rule[0][0], ~scenario.strata.infected, fine, self._moves)
        wanted, living = totals.of(counts), scenario.strata.living
        shift, solve = 1e-4 * min(slowest_rate(f, counts, t) for f, t, _ in rule), None
        linear = all(field.linear for field, _, _ in rule) and not self._moves
        for turn in range(80):
            course = Course(timeline, counts, self.since)
            before, counts = counts, course.at(self.since + period)
            change = counts - before
            if not np.allclose(totals.of(counts), wanted, 1e-6, 1e-9 * people):
                break
            if turn >= 2:
                if solve is None or not linear:
                    slopes = [field.jacobian(counts, time) for field, time, _ in rule]
                    mean = weighted(slopes, np.array([share for _, _, share in rule]))
                    for piece in self.pieces:
                        for move in timeline.of_uninfected(piece.moves):
                            mean = _with_move(mean, move, course.at(piece.start), period)
                    solve = mean.block(index, index).solver(shift)
                rest = np.zeros(len(counts))
                rest[index] = solve(change[index]) / period
                if self._moves and (over := counts + rest < -1e-6 * people).any():
                    rest *= (counts[over] / -rest[over]).min()  # a fixed count drains a state
                # While a population is far from settled, the extrapolation cannot be trusted, and
                # one that points backwards leads to a state that the population is leaving.
                if (counts + rest).min() >= -1e-6 * people and rest @ change >= 0:
                    counts, change = counts + rest, change + rest
            counts = totals.restore(np.where(counts > 1e6 * NOBODY * people, counts, 0.0), wanted)
            if not counts[living].any() or counts.sum() > 1e12 * people:
                break
            if turn >= 2 and (np.abs(counts - before) <= 1e-7 * counts + 1e-12 * people).all():
                return counts
        raise unsettled(scenario, not counts[living].any())


def _with_move(mean: Jacobian, move: Move, counts: np.ndarray, period: float) -> Jacobian:
    """Add a move to a Jacobian, as a rate that slows a change by as much over the period."""
    if move.arrives:
        return mean
    size, people, columns = len(counts), counts[move.source], np.arange(len(move.source))
    taken = sparse.csr_array((np.ones(len(columns)), (columns, move.source)), (len(columns), size))
    change = -taken.T
    if not move.leaves:
        change = change + sparse.csr_array((taken.data, (move.target, columns)), change.shape)
    share = move.fraction if move.count is None else min(move.count / (people.sum() or 1e-300), 1)
    rate = share / max(1 - share, 1e-3) / period
    mean = replace(mean, direct=mean.direct + rate * change @ taken)
    if move.count is None or share == 1:
        return mean
    # As many move however many there are.
    given = sparse.csr_array(change @ people[:, None] * (-rate / people.sum()))
    return mean.plus(given, sparse.csr_array(taken.sum(axis=0)[None]))
