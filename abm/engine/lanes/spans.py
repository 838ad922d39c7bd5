"""Interval arithmetic in vector registers: bounds on a function, from bounds on its arguments."""

import math
from collections.abc import Callable
from typing import NamedTuple

from abm.engine.lanes import elementary
from abm.engine.lanes.elementary import floor
from abm.engine.lanes.values import Value, at_least, at_most, undefined, where
from abm.scenario.functions import FUNCTIONS


class Span(NamedTuple):
    """Bounds on a value wherever it is defined. If either is NaN, nothing is known.

    A value that does not change with time has one and the same object at both ends.
    """

    low: Value
    high: Value


def ordered(first: Value, second: Value) -> Span:
    """Return the span between two values."""
    falls = second < first
    return Span(where(falls, second, first), where(falls, first, second))


def hull(first: Span, second: Span) -> Span:
    """Return the least span that holds two others."""
    low, high = at_most(first.low, second.low), at_least(first.high, second.high)
    return Span(low, where(undefined(*second), math.nan, high))


def _either(flag: Value, yes: tuple[Value | float, Value | float], no: Span) -> Span:
    return Span(where(flag, yes[0], no.low), where(flag, yes[1], no.high))


def _corners(name: str, x: Span, y: Span) -> Span:
    """Bound a function that is monotone in each argument."""
    function = FUNCTIONS[name]

    def at(*arguments: Value) -> Value:
        assert function.lanes
        return function.lanes(elementary, *arguments[: function.arity])

    span = ordered(at(x.low, y.low), at(x.high, y.high))
    if function.crossed and x.low is not x.high and y.low is not y.high:
        return hull(span, ordered(at(x.low, y.high), at(x.high, y.low)))
    return span


# Each of the rest returns a span, and where the function may be undefined in it.
Bounded = tuple[Span, Value | None]
_ANYTHING = (-math.inf, math.inf)


def _quotient(name: str, x: Span, y: Span) -> Bounded:
    span = _corners(name, x, y)
    if y.low is y.high:
        return span, None
    return _either((y.low <= 0) & (y.high >= 0) & (y.low < y.high), _ANYTHING, span), None


def _of_positives(name: str, x: Span, y: Span) -> Bounded:
    return _corners(name, Span(at_least(x.low, 0), x.high), y), x.low < 0


def _power(name: str, x: Span, y: Span) -> Bounded:
    negative = x.low < 0
    doubt = negative & ~floor(y.low).equals(y.low)
    span = _corners(name, x if x.low is x.high else Span(where(doubt, 0, x.low), x.high), y)
    crosses = negative & (x.high >= 0)
    span = Span(where(crosses, at_most(span.low, 0), span.low), span.high)
    return _either((crosses & (y.low < 0)) | (negative & (y.low < y.high)), _ANYTHING, span), doubt


def _size(name: str, x: Span, y: Span) -> Bounded:
    span = _corners(name, x, y)
    return Span(where((x.low < 0) & (x.high > 0), 0, span.low), span.high), None


def _wave(name: str, x: Span, y: Span) -> Bounded:
    span = _corners(name, x, y)
    early, late = (end * (0.5 / math.pi) - (0.25 if name == "sin" else 0) for end in x)
    wide = x.low < x.high
    crest = wide & (floor(late) >= early)
    trough = wide & (floor(late - 0.5) >= early - 0.5)
    widened = Span(where(trough, -1, span.low), where(crest, 1, span.high))
    return _either(undefined(*span), span, widened), None


def _remainder(name: str, x: Span, y: Span) -> Bounded:
    first, last = elementary.mod(x.low, y.low), elementary.mod(x.high, y.high)
    unbroken = y.low.equals(y.high) & (x.high - x.low < abs(y.low)) & (first <= last)
    span = Span(first, last)
    if y.low is not y.high:
        # It is x less a fixed multiple of y, while the quotient stays clear of whole numbers.
        low, high = _quotient("/", x, y)[0]
        unbroken |= floor(low - abs(low) * 1e-15).equals(floor(high + abs(high) * 1e-15))
        across = ordered(elementary.mod(x.low, y.high), elementary.mod(x.high, y.low))
        span = hull(ordered(first, last), across)
    whole = Span(at_most(y.low, 0), at_least(y.high, 0))
    return _either(unbroken | undefined(first, last), span, whole), None


# The counterparts of `Function.bounds`.
_NOT_MONOTONE: dict[str, Callable[[str, Span, Span], Bounded]] = {
    "/": _quotient,
    "^": _power,
    "log": _of_positives,
    "sqrt": _of_positives,
    "abs": _size,
    "sin": _wave,
    "cos": _wave,
    "mod": _remainder,
}


def can_bound(name: str) -> bool:
    """Say whether a function's arguments may change with time."""
    return FUNCTIONS[name].bounds is None or name in _NOT_MONOTONE


def bound(name: str, x: Span, y: Span) -> Bounded:
    """Return bounds on a function, and flag the lanes where it may be undefined within them."""
    if name in _NOT_MONOTONE:
        return _NOT_MONOTONE[name](name, x, y)
    return _corners(name, x, y), None
