"""The troughs between the waves of a curve of cases."""

from typing import NamedTuple

import numpy as np


class Trough(NamedTuple):
    """Positions in a curve: the peak before, the bottom, where it has risen, and the next peak."""

    peak: int
    bottom: int
    risen: int
    next_peak: int


def troughs(
    cases: np.ndarray, fall: float = 2.0, rise: float = 1.1, by: float = 0.0
) -> list[Trough]:
    """Find each lowest point between a fall from a peak and a rise.

    Args:
        cases: The curve, in order of time.
        fall: The cases must fall by more than this factor from their peak.
        rise: They must then rise by more than this factor from their lowest.
        by: And by this many cases more.

    Returns:
        The troughs in order. A wave that is still rising at the end has its peak there.
    """
    found: list[Trough] = []
    start = 0
    while True:
        rest = cases[start:]
        if not (fallen := rest < np.maximum.accumulate(rest) / fall).any():
            return found
        down = start + int(fallen.argmax())
        later = cases[down:]
        if not (risen := later > rise * np.minimum.accumulate(later) + by).any():
            return found
        up = down + int(risen.argmax())
        peak, bottom = start + int(cases[start:down].argmax()), down + int(cases[down:up].argmin())
        top = up + int((np.diff(cases[up:], append=-np.inf) < 0).argmax())
        found.append(Trough(peak, bottom, up, top))
        start = up
