"""Evaluate terms: at one time, or as bounds over a stretch of time (interval arithmetic)."""

import math
from typing import Any

import numpy as np

from abm.channels import terms as op
from abm.engine.jit import entry, inline, routine


@inline
def apply(operation: int, x: float, y: float) -> float:
    """Return the result of an operation on one or two values."""
    if operation == op.DIVIDE:
        return x / y
    if operation == op.MULTIPLY:
        return x * y
    if operation == op.ADD:
        return x + y
    if operation == op.GUARD:
        return x if y > 0 else 0.0
    return _apply_rare(operation, x, y)


@routine
def _apply_rare(operation: int, x: float, y: float) -> float:
    if math.isnan(x) or math.isnan(y):
        return math.nan
    if operation == op.SUBTRACT:
        return x - y
    if operation == op.NEGATE:
        return -x
    if operation == op.MINIMUM:
        return min(x, y)
    if operation == op.MAXIMUM:
        return max(x, y)
    if operation == op.STEP:
        return 0.0 if x < 0 else 1.0
    if operation == op.SQRT:
        return np.sqrt(x)
    if operation == op.POWER:
        return x**y
    if operation == op.EXP:
        return np.exp(x)
    if operation == op.LOG:
        return np.log(x)
    if operation == op.MODULO:
        return x % y
    return np.sin(x) if operation == op.SIN else np.cos(x)


@inline
def add_up(term: Any, values: np.ndarray, addends: np.ndarray) -> float:
    """Return a sum, worked out afresh."""
    total = 0.0
    for position in range(term.left, term.right):
        total += addends[position].weight * values[addends[position].term]
    return total


@routine
def _point_before(series: np.ndarray, start: int, time: float) -> int:
    low, high = 0, int(series[start])
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if series[start + 3 + middle] <= time else (low, middle)
    return low


@routine
def _series_at(series: np.ndarray, start: int, time: float) -> float:
    """Return a series' value at a time that is already wrapped into its period."""
    size, point = int(series[start]), _point_before(series, start, time)
    when, what = start + 3 + point, start + 3 + size + point
    if not series[start + 2] or point == size - 1 or time <= series[when]:
        return series[what]
    share = (time - series[when]) / (series[when + 1] - series[when])
    return series[what] + share * (series[what + 1] - series[what])


@routine
def value_at(
    term: Any, values: np.ndarray, addends: np.ndarray, series: np.ndarray, time: float
) -> float:
    """Return a term's value at `time`, given those of the terms that it reads."""
    if term.operation >= op.GUARD:
        return apply(term.operation, values[term.left], values[term.right])
    if term.operation == op.TIME:
        return time
    if term.operation == op.SERIES:
        period = series[term.left + 1]
        return _series_at(series, int(term.left), time % period if period else time)
    return add_up(term, values, addends) if term.operation > op.CONSTANT else values[term.index]


@entry
def evaluate(
    table: np.ndarray, values: np.ndarray, addends: np.ndarray, series: np.ndarray, time: float
) -> None:
    """Work out the terms of `table` in order, in place."""
    for position in range(len(table)):
        values[table[position].index] = value_at(table[position], values, addends, series, time)


@inline
def _wrapped(low: float, high: float, period: float) -> tuple[float, float]:
    if high - low < abs(period) and low % period <= high % period:
        return low % period, high % period
    return min(0.0, period), max(0.0, period)


@routine
def series_bounds(series: np.ndarray, start: int, early: float, late: float) -> tuple[float, float]:
    """Return the least and the greatest value of a series between two times."""
    if series[start + 1]:
        early, late = _wrapped(early, late, series[start + 1])
    first, last = _series_at(series, start, early), _series_at(series, start, late)
    low, high = min(first, last), max(first, last)
    values = start + 4 + int(series[start])
    for point in range(_point_before(series, start, early), _point_before(series, start, late)):
        low, high = min(low, series[values + point]), max(high, series[values + point])
    return low, high


@inline
def _holds(low: float, high: float, angle: float) -> bool:
    """Say whether an interval holds `angle`, give or take whole turns."""
    return np.floor((high - angle) / (2 * math.pi)) >= np.ceil((low - angle) / (2 * math.pi))


@routine
def bounds(operation: int, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Return bounds on an operation with its first operand in [a, b] and its second in [c, d].

    Where it may be undefined, the lower bound is negative or NaN, which shortens the window.
    """
    if operation == op.GUARD:
        return (a, b) if d > 0 else (0.0, 0.0)
    if operation == op.MODULO:
        return _wrapped(a, b, c) if c == d else (min(c, 0.0), max(d, 0.0))
    if operation == op.DIVIDE and c <= 0 <= d and c < d:
        return -math.inf, math.inf
    if operation == op.LOG and a <= 0:
        return -math.inf, np.log(b)
    if operation == op.SQRT and a < 0:
        return -np.sqrt(-a), np.sqrt(b)
    whole = c == d and c == np.floor(c)
    if operation == op.POWER and a < 0 and not whole:
        return -((-a) ** d), max(b**c, b**d) if c > 0 else math.inf
    w, x = apply(operation, a, c), apply(operation, b, d)
    y, z = w, x
    if op.SUBTRACT <= operation <= op.DIVIDE or operation == op.POWER:
        y, z = apply(operation, a, d), apply(operation, b, c)
    if math.isnan(w) or math.isnan(x) or math.isnan(y) or math.isnan(z):
        return math.nan, math.nan
    low, high = min(min(w, x), min(y, z)), max(max(w, x), max(y, z))
    if operation == op.POWER and a < 0 <= b:
        return (min(low, 0.0), high) if c >= 0 else (-math.inf, math.inf)
    if op.SIN <= operation <= op.COS:
        crest = math.pi / 2 if operation == op.SIN else 0.0
        return -1.0 if _holds(a, b, crest + math.pi) else low, 1.0 if _holds(a, b, crest) else high
    return low, high
