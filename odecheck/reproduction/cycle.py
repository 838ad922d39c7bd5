"""The period of rates that repeat, and the disease-free cycle that they drive."""

import math
from collections.abc import Iterator
from dataclasses import fields
from fractions import Fraction
from itertools import pairwise

import numpy as np

from abm import ScenarioError
from abm.scenario import expression as ex
from abm.scenario.parameters import Values
from odecheck.algebra.jacobian import Jacobian
from odecheck.ode.breakpoints import RESOLUTION, breakpoints, distinct_values
from odecheck.ode.integration import Integrator
from odecheck.ode.meanfield import MeanField
from odecheck.ode.steady import NOBODY, Totals, slowest_rate, without_tallies
from odecheck.reproduction.disease_free import disease_free_state, unsettled
from odecheck.reproduction.susceptibles import without_cases

_MOST_TURNS = 60  # of the longest period, before all line up again


class NotPeriodic(ScenarioError):
    """The rates change with time and do not repeat."""


def common_period(field: MeanField) -> float:
    """Return the time after which all rates repeat, read from the form of their expressions."""
    found = np.unique([p for rate in field.varying for p in _periods(rate, field.values)])
    if not len(found):
        return field.scenario.duration
    if np.isfinite(found).all():
        ratios = found[-1] / found
        near = [Fraction(ratio).limit_denominator(_MOST_TURNS) for ratio in ratios]
        turns = math.lcm(*(ratio.denominator for ratio in near))
        if turns <= _MOST_TURNS and np.allclose(np.array(near, float), ratios, 1e-9, 0):
            return float(turns * found[-1])
        cause = f"have periods, such as {found[0]:g} and {found[-1]:g}, that seldom line up"
    else:
        cause = "change with time and do not repeat"
    raise NotPeriodic(
        f"{field.scenario.source}: the rates {cause}, so there is no R0. Use t only inside sin, "
        "cos or mod, or in a series with a period; or set the parameters that vary to constants."
    )


def _periods(node: ex.Expression, values: Values) -> Iterator[float]:
    """Yield the period of each use of time in `node`; infinity for one that has none."""
    if isinstance(node, ex.Time | ex.Series):
        yield getattr(node, "period", None) or math.inf
        return
    if isinstance(node, ex.Call) and node.function == "*":
        for part in filter(ex.is_constant, node.arguments):
            if not np.any(ex.evaluate(part, distinct_values(part, values).get)):
                return  # switched off, as when a parameter that varied is set to a number
    if isinstance(node, ex.Call) and node.function in ("sin", "cos", "mod"):
        turn = node.arguments[1] if node.function == "mod" else ex.Number(2 * math.pi)
        speed = _speed(node.arguments[0])
        if speed is not None and ex.is_constant(turn):
            period = ex.Call("/", (turn, speed))
            lengths = np.abs(np.ravel(ex.evaluate(period, distinct_values(period, values).get)))
            yield from lengths[np.isfinite(lengths)]
            return
    for part in ex.children(node):
        yield from _periods(part, values)


def _speed(node: ex.Expression) -> ex.Expression | None:
    """Return the slope of an expression that is a straight line in time, or else None."""
    if isinstance(node, ex.Time):
        return ex.ONE
    if ex.is_constant(node):
        return ex.Number(0.0)
    if not isinstance(node, ex.Call) or None in (speeds := list(map(_speed, node.arguments))):
        return None
    slopes = [speed for speed in speeds if speed is not None]
    first, last = node.arguments[0], node.arguments[-1]
    if node.function in ("+", "-", "neg"):
        return ex.Call(node.function, tuple(slopes))
    if node.function in ("*", "/") and ex.is_constant(last):
        return ex.Call(node.function, (slopes[0], last))
    return ex.times(first, slopes[1]) if node.function == "*" and ex.is_constant(first) else None


def panels(field: MeanField, period: float) -> np.ndarray:
    """Return the edges of stretches of one period, in each of which every rate is nearly linear."""
    stops = [0.0, *breakpoints(field.varying, field, 0.0, period), period]
    pieces = (
        np.linspace(a, b, 1 + math.ceil(8 * (b - a) / period))[1:] for a, b in pairwise(stops)
    )
    edges = np.concatenate([[0.0], *pieces])
    probe = field.scenario.initial + max(1e-3 * field.scenario.initial.mean(), 1.0)
    margin, heights = 10 * RESOLUTION * period, np.zeros(len(field.source))

    def sample(low: float, high: float) -> np.ndarray:
        times = low + margin, (low + high) / 2, high - margin
        return np.nan_to_num([field.rates(probe, time) for time in times])

    for low, high in pairwise(edges):
        heights = np.maximum(heights, np.abs(sample(low, high)).max(axis=0))
    done, pending = [0.0], list(pairwise(edges))[::-1]
    while pending:
        low, high = pending.pop()
        start, middle, end = sample(low, high)
        if high - low > 1e-9 * period and (abs(start + end - 2 * middle) > 0.1 * heights).any():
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
    """The uninfected over one period, once they have settled into it, or `held` at the start."""

    def __init__(
        self, field: MeanField, edges: np.ndarray, start: np.ndarray | None, held: bool = False
    ) -> None:
        self._field, self._period = without_tallies(field).without_infection(), float(edges[-1])
        self._moving = self._field.timed and not held
        given = field.scenario.initial if start is None else start
        self.start = without_cases(field.scenario, given, field)
        if self._moving:
            self._integrator = Integrator(self._field, counting=False)
            self.start = self._settle(self.start, edges)
        elif not held:
            self.start = disease_free_state(field, start)

    def _settle(self, counts: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Repeat the period, carrying slow changes to their end with the averaged Jacobian."""
        field, scenario, period = self._field, self._field.scenario, self._period
        middles, shares = (edges[:-1] + edges[1:]) / 2, np.diff(edges) / period
        index, people = np.flatnonzero(~scenario.strata.infected), max(counts.sum(), 1.0)
        nodes, weights = np.polynomial.legendre.leggauss(12)
        times = middles[:, None] + np.outer(np.diff(edges), nodes) / 2
        rule = zip(times.flat, np.outer(shares, weights).flat, strict=True)
        totals, living = Totals(field, ~scenario.strata.infected, rule), scenario.strata.living
        wanted = totals.of(counts)
        shift, solve = 1e-4 * min(slowest_rate(field, counts, t) for t in middles), None
        for turn in range(80):
            before, counts = counts, self._integrator.advance(counts, 0.0, period)
            change = counts - before
            if not np.allclose(totals.of(counts), wanted, 1e-6, 1e-9 * people):
                break
            if turn >= 2:
                if solve is None or not field.linear:
                    mean = weighted([field.jacobian(counts, t) for t in middles], shares)
                    solve = mean.block(index, index).solver(shift, solve)
                rest = np.zeros(len(counts))
                rest[index] = solve(change[index]) / period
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

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the people [time, stratum] at rising `times` within the period."""
        counts = np.tile(self.start, (len(times), 1))
        if self._moving:
            for step in self._integrator.steps(self.start, 0.0, self._period):
                first, last = times.searchsorted([step.start, step.end], "right")
                if first < last:
                    counts[first:last] = step.interpolant()(times[first:last])
        return counts
