"""When rates that change with time repeat, and from when, read from their expressions."""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from abm import Scenario, ScenarioError
from abm.scenario import expression as ex
from abm.scenario.parameters import Values
from odecheck.ode.breakpoints import breakpoints, distinct_values
from odecheck.ode.meanfield import MeanField

_MOST_TURNS = 60  # of the longest period, before all line up again
FAR = 1e6  # durations, after which a rate that is going to settle has done so


class NotPeriodic(ScenarioError):
    """The rates change with time and do not repeat."""


def periods_of(nodes: Iterable[ex.Expression], values: Values) -> list[float]:
    """Return the period of each use of time in some expressions; infinity for one with none."""
    return [period for node in nodes for period in _periods(node, values)]


def lined_up(scenario: Scenario, periods: Iterable[float]) -> float | None:
    """Return the time after which all the finite `periods` line up; None if there are none."""
    if not len(found := np.unique([period for period in periods if period < math.inf])):
        return None
    ratios = found[-1] / found
    near = [Fraction(ratio).limit_denominator(_MOST_TURNS) for ratio in ratios]
    turns = math.lcm(*(ratio.denominator for ratio in near))
    if turns <= _MOST_TURNS and np.allclose(np.array(near, float), ratios, 1e-9, 0):
        return float(turns * found[-1])
    raise NotPeriodic(
        f"{scenario.source}: the rates have periods, such as {found[0]:g} and {found[-1]:g}, that "
        f"seldom line up, so there is no R0. Make them line up within {_MOST_TURNS} turns."
    )


def require_repeating(field: MeanField) -> None:
    """Refuse rates that change and do not repeat from time 0."""
    if math.inf in periods_of(field.varying, field.values):
        raise NotPeriodic(
            f"{field.scenario.source}: the rates change with time and do not repeat, so there is "
            "no R0. Use t only inside sin, cos or mod, or in a series with a period; or set the "
            "parameters that vary to constants."
        )


def settling_time(node: ex.Expression, field: MeanField) -> float:
    """Return a time from which `node` repeats or is constant, to 1e-12; infinity if none is."""
    if math.inf not in (periods := periods_of([node], field.values)):
        return 0.0
    counting = ex.Count | ex.Mix | ex.Contacts | ex.Among
    if min(periods) < math.inf or any(isinstance(part, counting) for part in ex.walk(node)):
        return max(settling_time(part, field) for part in ex.children(node))
    far, places = FAR * field.scenario.duration, distinct_values(node, field.values)
    try:
        stops = breakpoints([node], field, 0.0, far)
    except ScenarioError:  # it jumps without end
        return math.inf
    times = np.union1d(np.append(0.0, stops), np.geomspace(1e-12 * far, far, 1000))
    times = np.union1d(times, (times[1:] + times[:-1]) / 2)

    def leaf(part: Any) -> np.ndarray:
        if isinstance(part, ex.Parameter):
            return places[part]
        return ex.clock(part, times[:, None], leaf)

    with np.errstate(invalid="ignore"):
        values = ex.evaluate(node, leaf)
        size = np.where(values[-1] == 0, np.abs(values).max(axis=0), np.abs(values[-1]))
        same = (np.abs(values - values[-1]) <= 1e-12 * size).all(axis=1)
    since = times[~same].max(initial=-1.0)
    return float(times[times > since][0]) if since < far / 10 else math.inf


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
