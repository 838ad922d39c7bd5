"""How long work tells its caller how far it has come."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

Progress = Callable[[float, float], None]
"""Called now and then with the work done and the whole of it, in any one unit."""

Item = TypeVar("Item")


def part(progress: Progress | None, before: float, size: float, whole: float) -> Progress:
    """Return what reports on `size` of the `whole` work, which begins when `before` is done."""

    def report(done: float, total: float) -> None:
        if progress:
            progress(before + size * (min(done / total, 1) if total else 1), whole)

    return report


def stages(
    progress: Progress | None, items: Sequence[Item], sizes: Sequence[float] | None = None
) -> Iterator[tuple[Item, Progress]]:
    """Yield each item with what reports on it, and report it as done when the next is asked for.

    The items are equal work, unless their `sizes` are given.
    """
    sizes = [1] * len(items) if sizes is None else sizes
    before, whole = 0.0, sum(sizes)
    for item, size in zip(items, sizes, strict=True):
        report = part(progress, before, size, whole)
        yield item, report
        report(1, 1)
        before += size
