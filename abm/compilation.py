"""Let a caller know while the engine compiles, which takes seconds and happens once.

This lies outside `abm.engine` so that a command can watch without importing Numba.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Watcher = Callable[[bool], object]

_watchers: list[Watcher] = []
_depth = 0


@contextmanager
def watch(watcher: Watcher) -> Iterator[None]:
    """Call `watcher(True)` as a compilation begins, and `watcher(False)` as it ends.

    Args:
        watcher: Called in whichever thread compiles. Code that is in the cache calls nothing.
    """
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


@contextmanager
def under_way() -> Iterator[None]:
    """Mark a compilation; one within another is part of it. Hold Numba's compiler lock."""
    global _depth
    _depth += 1
    try:
        _tell(True)
        yield
    finally:
        _tell(False)
        _depth -= 1


def _tell(compiling: bool) -> None:
    if _depth == 1:
        for watcher in tuple(_watchers):
            watcher(compiling)
