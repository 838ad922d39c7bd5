"""The first time in a solver's step at which a condition on its solution fails."""

from collections.abc import Callable

import numpy as np

_SAMPLES = 8  # intervals in each round of the search


def first_crossing(
    margins: Callable[[np.ndarray], np.ndarray], start: float, end: float, pieces: int = _SAMPLES
) -> float | None:
    """Locate the first time at which a margin is negative, to the precision of a float.

    Args:
        margins: Maps times to [time, condition]. None is negative at `start`; NaN never counts.
        start: The beginning of a stretch on which the margins are smooth, such as a `Step`.
        end: Its end.
        pieces: The intervals in which to look at first; two or more.

    Returns:
        A time at which a margin has just turned negative, or None if none does.
    """
    times = np.linspace(start, end, pieces + 1)
    values = margins(times)
    if len(dips := _dips(times, values)):
        times = np.union1d(times, dips)
        values = margins(times)
    crossed = None
    while (failed := (values[1:] < 0).any(axis=1)).any():
        last = failed.argmax() + 1
        low, crossed = times[last - 1], float(times[last])
        if crossed - low <= 4 * np.spacing(max(crossed, end - start)):
            break
        times = _closer(low, crossed, values[last - 1], values[last])
        values = margins(times)
    return crossed


def _dips(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the vertices of parabolas through the samples that come near 0 between them."""
    low, here, high = values[:-2], values[1:-1], values[2:]
    with np.errstate(all="ignore"):
        bend, slope = low - 2 * here + high, (high - low) / 2
        vertex = -slope / bend
        near = (bend > 0) & (np.abs(vertex) < 1) & (here + vertex * slope / 2 < bend / 8)
    return times[1 + np.nonzero(near)[0]] + vertex[near] * (times[1] - times[0])


def _closer(low: float, high: float, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return times that divide a bracket evenly, and more that crowd round the secant's root."""
    with np.errstate(all="ignore"):
        root = np.nan_to_num(before / (before - after), nan=0.5)[after < 0].min()
    crowd = root + np.outer([-1, 1], [1e-2, 1e-4, 1e-7]).ravel()
    shares = np.append(np.linspace(0, 1, _SAMPLES + 1), crowd)
    return np.unique(np.append(low + (high - low) * shares, high).clip(low, high))
