"""Evaluate terms: at one time, or as bounds over a stretch of time (interval arithmetic)."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils

from abm.channels import terms as op
from abm.engine.jit import entry, inline, intrinsic, routine


def _switch(cases: dict[int, tuple[Any, int]]) -> Any:
    """Return `call(code, arguments, default)` for compiled code, which jumps to a code's case.

    A case is a function, and how many of the arguments it takes.
    """
    compiled = {}
    for code, (function, arity) in cases.items():
        if not isinstance(function, np.ufunc):
            function.__qualname__ += str(code)  # it names the machine code, and lambdas share one
            function = inline(function)
        compiled[code] = function, arity

    @intrinsic
    def call(typing: Any, code: Any, arguments: Any, default: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            values = cgutils.unpack_tuple(builder, given[1])
            result = cgutils.alloca_once_value(builder, given[2])
            done = builder.append_basic_block()
            switch = builder.switch(given[0], done)
            for number, (function, arity) in compiled.items():
                switch.add_case(number, block := builder.append_basic_block())
                builder.position_at_end(block)
                kind = typing.resolve_value_type(function)
                form = typing.resolve_function_type(kind, tuple(arguments)[:arity], {})
                value = context.get_function(kind, form)(builder, values[:arity])
                builder.store(context.cast(builder, value, form.return_type, default), result)
                builder.branch(done)
            builder.position_at_end(done)
            return builder.load(result)

        return default(types.int64, arguments, default), emit

    return call


_value = _switch({code: (f.scalar or f.value, f.arity) for code, f in op.FUNCTION_OF.items()})
_widened = _switch({code: (f.bounds, 6) for code, f in op.FUNCTION_OF.items() if f.bounds})
_CROSSED = sum(1 << code for code, function in op.FUNCTION_OF.items() if function.crossed)


@inline
def apply(operation: int, x: float, y: float) -> float:
    """Return the result of an operation on one or two values; NaN, a fault, for no operation."""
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
    return _value(operation, (x, y), math.nan)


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


@inline
def series_value(series: np.ndarray, start: int, time: float) -> float:
    """Return the value at `time` of the series that is packed from `start`."""
    period = series[start + 1]
    return _series_at(series, start, time % period if period else time)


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
        return series_value(series, int(term.left), time)
    return add_up(term, values, addends) if term.operation > op.CONSTANT else values[term.index]


@entry
def evaluate(
    table: np.ndarray, values: np.ndarray, addends: np.ndarray, series: np.ndarray, time: float
) -> None:
    """Work out the terms of `table` in order, in place."""
    for position in range(len(table)):
        values[table[position].index] = value_at(table[position], values, addends, series, time)


@routine
def series_bounds(series: np.ndarray, start: int, early: float, late: float) -> tuple[float, float]:
    """Return the least and the greatest value of a series between two times."""
    period = series[start + 1]
    if period:
        early, late = bounds(op.MODULO, early, late, period, period)
    first, last = _series_at(series, start, early), _series_at(series, start, late)
    low, high = min(first, last), max(first, last)
    values = start + 4 + int(series[start])
    for point in range(_point_before(series, start, early), _point_before(series, start, late)):
        low, high = min(low, series[values + point]), max(high, series[values + point])
    return low, high


@inline
def bounds(operation: int, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Return bounds on an operation with its first operand in [a, b] and its second in [c, d].

    Where it may be undefined, the lower bound is negative or NaN, which shortens the window.
    """
    low, high, _ = enclose(operation, a, b, c, d)
    return low, high


@inline
def enclose(operation: int, a: float, b: float, c: float, d: float) -> tuple[float, float, bool]:
    """Return `bounds`, and whether the operation may be undefined or infinite for some operands.

    Later operations can hide the sign of that in the bounds, as 9 + sqrt(x) does.
    """
    # The usual operations on counts are spared the call.
    if a >= 0 and c > 0 and b + d < math.inf:
        if operation == op.DIVIDE:
            return a / d, b / c, not b / c < math.inf
        if operation == op.MULTIPLY:
            return a * c, b * d, not b * d < math.inf
        if operation == op.GUARD:
            return a, b, False
    return _enclose_rare(operation, a, b, c, d)


@inline
def _extremes(w: float, x: float, y: float, z: float) -> tuple[float, float]:
    if math.isnan(w) or math.isnan(x) or math.isnan(y) or math.isnan(z):
        return math.nan, math.nan
    return min(min(w, x), min(y, z)), max(max(w, x), max(y, z))


@routine
def _enclose_rare(
    operation: int, a: float, b: float, c: float, d: float
) -> tuple[float, float, bool]:
    if operation == op.GUARD:
        if not d > 0:
            return 0.0, 0.0, False
        low, high = (a, b) if c > 0 else _extremes(a, b, 0.0, 0.0)
        return low, high, False
    w = apply(operation, a, c)
    if a == b and c == d and abs(w) < math.inf:
        return w, w, False
    x = apply(operation, b, d)
    y, z = w, x
    if _CROSSED >> operation & 1 and a != b and c != d:
        y, z = apply(operation, a, d), apply(operation, b, c)
    low, high = _extremes(w, x, y, z)
    # These two can be undefined between ends at which they are not.
    inside = c <= 0 <= d if operation == op.MODULO else operation == op.POWER and a < 0 and c < d
    risky = inside or math.isnan(low)
    low, high = _widened(operation, (a, b, c, d, low, high), (low, high))
    return low, high, risky or not high - low < math.inf
