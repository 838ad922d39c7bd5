"""Find the chunks that a folder lacks, have them computed, and store them."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass

from abm.progress import Progress
from experiments.pools import chunks, remote
from experiments.pools.threads import Threads
from experiments.sweeps.store import Chunk, Held, Store
from experiments.sweeps.theory import cause
from experiments.sweeps.work import Study, Task, compute

FEWEST_CHUNKS = 256  # if there are runs enough: so a crash costs each thread under 0.4% of them


@dataclass
class Tally:
    """What a folder held when the sweep began: runs kept and lacking, and damaged files."""

    kept: int = 0
    missing: int = 0
    missing_theory: int = 0
    damaged: int = 0


@dataclass
class Meter:
    """Tells `progress` of the work done, in runs. A point's theory counts as one."""

    total: int
    progress: Progress | None
    done: int = 0
    shown: float = 0.0

    def advance(self, finished: int) -> None:
        """Count work that has ended."""
        self.done += finished
        self.show(0.0)

    def show(self, under_way: float) -> None:
        """Report what has ended and part of what has not, never going back."""
        self.shown = max(self.shown, self.done + under_way)
        if self.progress:
            self.progress(self.shown, self.total)


def _gaps(held: Held, replicates: int) -> Iterator[range]:
    """Yield the stretches of replicates that no stored chunk covers."""
    covered = 0
    for span in (*(chunk.replicates for chunk in held.chunks), range(replicates, replicates)):
        if gap := range(covered, min(span.start, replicates)):
            yield gap
        covered = max(covered, span.stop)


def take_stock(store: Store) -> Tally:
    """Check every stored chunk, clear out the damaged, and count what is left to do."""
    tally, replicates = Tally(), store.manifest.replicates
    for point in range(len(store.manifest.design)):
        held = store.tidy(point)
        missing = sum(map(len, _gaps(held, replicates)))
        tally.missing += missing
        tally.kept += replicates - missing
        tally.missing_theory += Chunk(point) not in held.chunks
        tally.damaged += len(held.damaged)
    return tally


def _missing_chunks(store: Store, size: Callable[[], int]) -> Iterator[Chunk]:
    for point in range(len(store.manifest.design)):
        held = store.held(point)
        if Chunk(point) not in held.chunks:
            yield Chunk(point)
        for gap in _gaps(held, store.manifest.replicates):
            for span in chunks.split(gap, size):
                yield Chunk(point, span)


def fill(
    store: Store,
    study: Study,
    pool: remote.Cluster | Threads,
    size: int | None,
    advance: Callable[[int], None],
) -> None:
    """Compute and store what is missing, in chunks of `size` runs, calling `advance` on each.

    A point whose runs fail is given up. Its earliest failure is the one recorded, so the
    message does not depend on which chunk happened to end first.
    """
    manifest = store.manifest
    runs = len(manifest.design) * manifest.replicates
    failed_at: dict[int, float] = {}

    def next_size() -> int:
        return size or chunks.chunk_size(runs, pool.slots, FEWEST_CHUNKS)

    def tasks() -> Iterator[Task]:
        for chunk in _missing_chunks(store, next_size):
            if failed_at.get(chunk.point, math.inf) < math.inf:
                advance(len(chunk.replicates))
            else:
                values = tuple(manifest.design.values(chunk.point).items())
                yield Task(chunk, values, manifest.seed_at(chunk.point))

    with closing(pool.map(compute, study, tasks())) as results:
        for task, result in results:
            chunk = task.chunk
            first = chunk.replicates.start if chunk.replicates else math.inf
            if not isinstance(result, Exception):
                store.add(chunk, result)
            elif first <= failed_at.get(chunk.point, math.inf):
                failed_at[chunk.point] = first
                store.add_failure(chunk.point, cause(result, study.scenario))
            advance(len(chunk.replicates) or 1)
