"""Tabulated functions of time, held in flat arrays so that thousands are read at once."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np


class Curves:
    """Numbered curves, each constant before its first point and after its last.

    Curve k has the `times` and `values` from `firsts[k]` up to `firsts[k + 1]`, and `stops` are
    the times of any. With a `period`, time wraps round and each curve spans one whole period.
    """

    def __init__(
        self,
        points: Sequence[tuple[Sequence[float], Sequence[float]]],
        linear: bool,
        period: float | None,
    ) -> None:
        self.linear, self.period = linear, period
        self.times, self.values = (
            np.concatenate(p, dtype=float) for p in zip(*points, strict=True)
        )
        sizes = [len(times) for times, _ in points]
        self.firsts = np.cumsum([0, *sizes])
        self.stops, rank = np.unique(self.times, return_inverse=True)
        # Whole numbers that rise through all the curves, so that one search finds any point.
        self._keys = np.repeat(np.arange(len(sizes)), sizes) * len(self.stops) + rank
        content = b"".join(part.tobytes() for part in (self.firsts, self.times, self.values))
        self._identity = hashlib.sha256(content).digest(), linear, period

    def __len__(self) -> int:
        return len(self.firsts) - 1

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Curves) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def at(self, time: Any, curve: Any = 0) -> Any:
        """Return the values of some curves at some times; the two broadcast."""
        time = np.mod(time, self.period) if self.period else time
        if len(self) == 1:
            if self.linear:
                return np.interp(time, self.times, self.values)
            return self.values.take(np.maximum(self.times.searchsorted(time, "right") - 1, 0))
        curve = np.asarray(curve, dtype=np.intp)
        if np.ndim(time) == 0 and curve.size > len(self):
            return self._each(time, np.arange(len(self)))[curve]
        return self._each(time, curve)

    def _each(self, time: Any, curve: np.ndarray) -> np.ndarray:
        key = curve * len(self.stops) + self.stops.searchsorted(time, "right")
        point = np.maximum(self._keys.searchsorted(key) - 1, self.firsts[curve])
        if not self.linear:
            return self.values[point]
        following = np.minimum(point + 1, self.firsts[curve + 1] - 1)
        length = np.where(following > point, self.times[following] - self.times[point], np.inf)
        share = np.maximum(time - self.times[point], 0) / length
        return self.values[point] + share * (self.values[following] - self.values[point])
