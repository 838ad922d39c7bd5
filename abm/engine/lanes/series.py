"""Series in vector registers: a value, or bounds between two times, in a few look-ups."""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from abm.engine.lanes import spans
from abm.engine.lanes.elementary import mod
from abm.engine.lanes.spans import Span
from abm.engine.lanes.values import Value, at_most, where

_PERIOD, _FIRST, _LAST, _SCALE, _GUIDE = range(5)


class Layout(NamedTuple):
    """Where a series' tables start among the loop's numbers, and what else the code depends on.

    The guide gives a point at or before each of many equal stretches of time, from which `depth`
    halvings find any time's own. Row k of `lows` and `highs` covers 2^k points from each one on.
    """

    start: int
    times: int
    values: int
    lows: int
    highs: int
    size: int
    depth: int
    linear: bool
    periodic: bool


def pack(packed: np.ndarray, start: int) -> tuple[Layout, np.ndarray]:
    """Lay out the series at the head of `packed`, for the numbers from `start` on."""
    size, period, linear = int(packed[0]), packed[1], bool(packed[2])
    times, values = packed[3 : 3 + 2 * size].reshape(2, size)
    scale = min(4 * size / float(times[-1] - times[0]), 1e300) if size > 1 else 0.0
    stretch = ((times - times[0]) * scale).astype(np.int64)
    guide = np.maximum(np.searchsorted(stretch, np.arange(stretch[-1] + 1)) - 1, 0)
    depth = int(np.bincount(stretch).max()).bit_length()
    lows, highs = [values], [values]
    for level in range(size.bit_length() - 1):
        lows.append(np.minimum(lows[-1], np.roll(lows[-1], -(1 << level))))
        highs.append(np.maximum(highs[-1], np.roll(highs[-1], -(1 << level))))
    tables = [
        np.append([period, times[0], times[-1], scale], guide.astype(np.int64).view(float)),
        np.append(times, np.full(1 << depth, math.inf)),
        np.append(values, values[-1]),
        np.concatenate(lows),
        np.concatenate(highs),
    ]
    starts = start + np.cumsum([0, *map(len, tables[:-1])])
    return Layout._make([*starts.tolist(), size, depth, linear, bool(period)]), np.concatenate(
        tables
    )


class Series:
    """Emits the look-ups of one series."""

    def __init__(self, layout: Layout, numbers: Any, model: Value) -> None:
        self.layout, self.numbers, self.model = layout, numbers, model

    def _number(self, field: int) -> Value:
        vectors = self.model.vectors
        address = vectors.builder.gep(self.numbers, [ir.IntType(64)(self.layout.start + field)])
        return self.model.new(vectors.spread(vectors.builder.load(address)))

    def _read(self, table: int, position: Value) -> Value:
        return (position + table).gather(self.numbers)

    def _find(self, time: Value) -> tuple[Value, Value]:
        """Return the last point at or before a time within the period, and the value then."""
        layout, first = self.layout, self._number(_FIRST)
        time = at_most(where(time > first, time, first), self._number(_LAST))  # NaN stays inside
        stretch = ((time - first) * self._number(_SCALE)).cast("fptosi", False)
        point = self._read(layout.start + _GUIDE, stretch).flipped()
        for level in reversed(range(layout.depth)):
            further = point + (1 << level)
            point = where(self._read(layout.times, further) <= time, further, point)
        value = self._read(layout.values, point)
        if layout.linear:
            since, until = (self._read(layout.times + k, point) for k in (0, 1))
            value += (
                (time - since) / (until - since) * (self._read(layout.values + 1, point) - value)
            )
        return point, value

    def at(self, time: Value) -> Value:
        """Return the value at a time."""
        return self._find(mod(time, self._number(_PERIOD)) if self.layout.periodic else time)[1]

    def between(self, times: Span) -> Span:
        """Return the least and the greatest value between two times."""
        layout = self.layout
        if layout.periodic:
            period = self._number(_PERIOD)
            times = spans.bound("mod", times, Span(period, period))[0]
        (before, first), (point, last) = map(self._find, times)
        passes = point > before
        count = where(passes, point - before, 1)
        level = (count.cast("sitofp", True).flipped() >> 52) - 1023
        starts = point + 1 - count, point + 1 - (count.like(1) << level)
        inside, also = (
            Span(*(self._read(k, level * layout.size + start) for k in (layout.lows, layout.highs)))
            for start in starts
        )
        ends = spans.ordered(first, last)
        whole = spans.hull(ends, spans.hull(inside, also))
        return Span(where(passes, whole.low, ends.low), where(passes, whole.high, ends.high))
