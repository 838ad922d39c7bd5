"""How wide an interval is, and adding replicates until it is as narrow as asked."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import TypeVar

import numpy as np

from abm.engine.seeds import whole_number
from abm.errors import OutOfEvents, positive
from abm.estimates import Estimate, mean
from abm.progress import Progress, part

Batch = TypeVar("Batch")

MOST_REPLICATES = 20_000_000


def half_width(estimate: Estimate) -> float:
    """Return half the width of an interval."""
    return (estimate.high - estimate.low) / 2


def relative_half_width(estimate: Estimate) -> float:
    """Return the distance to an interval's far end, as a share of the value."""
    if not estimate.value > 0:
        return math.inf
    return max(estimate.high - estimate.value, estimate.value - estimate.low) / estimate.value


def sample(
    draw: Callable[[range, Progress], Batch],
    width: Callable[[list[Batch]], float],
    replicates: int,
    precision: float | None,
    chunk: int,
    most: int = MOST_REPLICATES,
    *,
    first: int | None = None,
    progress: Progress | None = None,
) -> tuple[list[Batch], tuple[str, ...]]:
    """Draw `replicates` in chunks, then more until `width` of the batches is within `precision`.

    Each round aims a tenth past the size that the last width calls for, and at most quadruples
    the sample. Few rounds leave little chance to stop on a lucky one, so intervals keep their
    coverage. Return the batches, and a note if `most` replicates, or the budget of events, were
    not enough. No chunk goes across the end of the `first` replicates.
    """
    wanted, done = whole_number(replicates, "replicates", 1), 0
    target = None if precision is None else positive("precision", precision)
    batches: list[Batch] = []
    reached = math.inf
    while True:
        cuts = [*range(done, wanted, chunk), wanted, *([first] if first and not done else [])]
        spans = [range(*ends) for ends in pairwise(sorted(set(cuts)))]
        try:
            batches += [draw(s, part(progress, s.start, len(s), wanted)) for s in spans]
        except OutOfEvents:
            if not done:
                raise
            return batches, (
                f"The precision {target:g} was not reached: after {done:,} replicates it is "
                f"{reached:.2g}, and more would not fit the budget of events. Raise that.",
            )
        done = wanted
        if target is None or (reached := width(batches)) <= target:
            return batches, ()
        if done >= most:
            return batches, (
                f"The precision {target:g} was not reached: after {done:,} replicates, "
                f"the most allowed, it is {reached:.2g}.",
            )
        if math.isfinite(reached) and done * reached / target > most:  # no width beats 1 / runs
            return batches, (
                f"The precision {target:g} was not reached: after {done:,} replicates it is "
                f"{reached:.2g}, and it would take more than the {most:,} allowed.",
            )
        growth = 1.1 * min(reached / target, 2) ** 2 if math.isfinite(reached) else 4
        wanted = min(math.ceil(done * min(growth, 4)), most)


def skewed_mean(values: np.ndarray) -> Estimate:
    """Estimate the mean of positive, right-skewed values, by Student's interval on its log."""
    if not (centre := float(values.mean())) > 0:
        return Estimate(0.0, 0.0, math.inf)
    factor = math.exp(half_width(mean(values / centre)))  # the squares of tiny values underflow
    return Estimate(centre, centre / factor, centre * factor)


def skew_notes(values: np.ndarray) -> tuple[str, ...]:
    """Warn when a mean rests on so few of its values that its interval cannot be trusted."""
    if values.max() > 0:
        scaled = values / values.max()
        if scaled.sum() ** 2 / (scaled**2).sum() < min(8, len(values) / 2):
            return (
                "A few repeats carry most of this estimate, so it is probably too low and its "
                "interval too narrow. Use more particles.",
            )
    return ()
