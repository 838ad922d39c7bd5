"""Share replicates out among threads, with progress and a quick way to stop."""

import math
import os
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import numpy as np

from abm.engine import ledger as book
from abm.engine import periods, seeds
from abm.engine.course import Course
from abm.engine.jit import entry
from abm.engine.lanes.driver import LaneKernel
from abm.engine.ledger import Batch
from abm.errors import OutOfEvents, at
from abm.progress import Progress
from abm.scenario.diary import Diary
from abm.scenario.noise import require_end
from abm.scenario.scenario import Scenario

_MOST_RUNS, _MOST_CELLS = 8192, 4_000_000  # in one batch


def worker_count(workers: int | None) -> int:
    """Return the number of threads to use: every core that is ours, by default."""
    if workers is not None:
        return seeds.whole_number(workers, "workers", 1)
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@entry
def _fill_stopped(batch: Batch) -> None:
    """Give a stopped run's remaining outputs its last state."""
    for run in range(len(batch.ledgers)):
        for output in range(batch.ledgers[run].output, len(batch.times)):
            row = batch.outputs[run, output]
            book.record(row, batch.views, batch.counts[run], batch.tallies[run])


@dataclass(frozen=True)
class Ensemble:
    """How to run replicates of a scenario up to `end`, recording `views` at `times`."""

    scenario: Scenario
    seed: int
    end: float
    times: np.ndarray
    views: np.ndarray
    method: str = "exact"
    people: bool = False
    stop_extinct: bool = False
    frozen: bool = False
    cases: np.ndarray | None = None

    def __post_init__(self) -> None:
        with at(self.scenario.source):
            require_end(self.scenario.noisy, self.end)

    @property
    def _kernels(self) -> periods.Kernels:
        return periods.kernels_for(self.scenario, self.method, self.frozen, self.cases)

    def batch_size(self, replicates: int, workers: int) -> int:
        """Return a size that keeps lanes full, threads evenly loaded and memory small."""
        lanes = isinstance(self._kernels.during(next(self.scenario.periods())), LaneKernel)
        share = -(-replicates // workers)
        # Averaged runs keep only the counts that they change, which is seldom many of them.
        cells = _MOST_CELLS * (4 if self.method == "averaged" else 1)
        size = max(share // 8, min(share, 64) if lanes and not self.people else 1)
        return max(1, min(size, _MOST_RUNS, cells // self.scenario.strata.size))

    def batch(self, counts: Any, outputs: Any) -> Batch:
        """Return a batch that starts from `counts[run]` and writes into `outputs`."""
        return periods.new_batch(self.scenario, counts, self.cases, self.method)._replace(
            outputs=outputs, views=self.views, times=self.times, end=float(self.end)
        )

    def _run(self, batch: Batch, first: int) -> Diary:
        replicates = first + np.arange(len(batch.ledgers))
        if self.people or self.scenario.traits:
            from abm.engine.people.run import run_batch

            diary = run_batch(self.scenario, batch, self.seed, replicates, self.stop_extinct)
        else:
            course = Course(self._kernels, batch, self.seed, replicates, shared=True)
            course.run(batch, self.stop_extinct)
            diary = course.diary
        if self.stop_extinct and self.method != "averaged":  # that kernel fills them as it goes
            _fill_stopped(batch)
        return diary

    def run(
        self,
        batches: Iterator[Batch],
        first_replicate: int,
        replicates: int,
        workers: int,
        progress: Progress | None = None,
        budget: float = math.inf,
    ) -> Iterator[tuple[Batch, Diary]]:
        """Run `batches`, which number their replicates in turn, and yield them with their diaries.

        This thread only waits, so that Ctrl-C reaches it; it then asks the kernels to give up.
        It does so too, with `OutOfEvents`, once the runs together are past a `budget` of events.
        """
        pending: deque[tuple[Batch, Future[Diary]]] = deque()
        started = finished = spent = 0
        budget = math.inf if self.method == "leap" else budget  # a leap's events cost nothing

        def look() -> None:
            if spent + sum(int(work.ledgers["events"].sum()) for work, _ in pending) > budget:
                source = self.scenario.source
                raise OutOfEvents(f"{source}: the runs take over {budget:,.0f} events. Allow more.")
            if progress:
                progress(finished + sum(map(self._done, pending)), replicates)

        pool = ThreadPoolExecutor(workers)
        try:
            while finished < replicates:
                while len(pending) < 3 * workers and (batch := next(batches, None)) is not None:
                    pending.append(
                        (batch, pool.submit(self._run, batch, first_replicate + started))
                    )
                    started += len(batch.ledgers)
                while not wait([pending[0][1]], timeout=0.1).done:
                    look()
                batch, future = pending.popleft()
                diary = future.result()
                finished += len(batch.ledgers)
                spent += int(batch.ledgers["events"].sum())
                look()
                yield batch, diary
        finally:
            for batch, _ in pending:
                batch.cancelled[0] = 1
            pool.shutdown(wait=False, cancel_futures=True)

    def _done(self, work: tuple[Batch, Future[Diary]]) -> float:
        ledgers = work[0].ledgers
        if work[1].done() or not self.end:
            return len(ledgers)
        stopped = ledgers["status"] % book.HELD == book.STOPPED
        return float(np.where(stopped, 1, ledgers["time"] / self.end).sum())
