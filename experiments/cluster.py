"""Run chunks of work on a Dask cluster, with the results that this machine would give."""

import asyncio
import itertools
import logging
import math
import pickle
import queue
import signal
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

import abm
from abm import limits, version
from abm.engine.ensemble import worker_count
from abm.engine.seeds import choose_seed, whole_number
from abm.errors import ScenarioError, quoted
from abm.results.columns import Columns
from abm.results.runs import OUTCOMES, Summary
from abm.simulation import output_times

if TYPE_CHECKING:
    from distributed import Client, Future
    from numpy.typing import ArrayLike

__all__ = ["simulate", "summarise"]

Scheduler: TypeAlias = "str | Client | None"
Task = TypeVar("Task")

LANES = 16  # the engine runs this many replicates at once, so a smaller chunk saves no time
LARGEST_CHUNK = 65_536
CHUNKS_A_SLOT = 8  # so that the last chunk leaves the other slots idle only briefly
CONNECT_SECONDS = 15.0
RECOUNT_SECONDS = 2.0
STOP_SECONDS = 0.5
TASKS_A_SLOT = 3  # sent ahead, so that no thread waits for the client
INLINE_BYTES = 200_000  # a larger payload is sent once, and workers copy it from each other

log = logging.getLogger(__name__)


class ClusterError(ScenarioError):
    """A cluster that cannot be reached or used, whatever the task."""


def split(span: range, size: Callable[[], int]) -> Iterator[range]:
    """Cut `span` into chunks, asking their size anew each time, since workers come and go."""
    while span:
        chunk = span[: size()]
        span = span[len(chunk) :]
        yield chunk


def chunk_size(runs: int, slots: int, fewest: int) -> int:
    """Return the whole lanes that cut `runs` into `fewest` chunks, or more for many slots."""
    chunks = max(fewest, CHUNKS_A_SLOT * slots)
    return min(LANES * math.ceil(runs / (chunks * LANES)), LARGEST_CHUNK)


class Cluster:
    """A Dask client that works through a stream of tasks, holding only a few at a time."""

    def __init__(self, client: "Client") -> None:
        self.client = client
        self._slots, self._counted = 0, -math.inf

    @property
    def slots(self) -> int:
        """The number of tasks that the workers present can run at once."""
        if time.monotonic() > self._counted + RECOUNT_SECONDS:
            with self._reachable():
                self._slots = sum(self.client.nthreads().values())
            self._counted = time.monotonic()
        return self._slots

    def map(
        self, function: Callable[[Any, Task], Any], shared: Any, tasks: Iterable[Task]
    ) -> Generator[tuple[Task, Any], None, None]:
        """Yield each task with `function(shared, task)`, or its exception, as it finishes."""
        payload: Any = pickle.dumps((function, shared))
        if len(payload) > INLINE_BYTES:
            # Unlike scattered data, a task's result is made again when its worker is lost.
            with self._reachable():
                payload = self.client.submit(bytes, payload, pure=False)
        waiting, numbers, name = iter(tasks), itertools.count(), uuid.uuid4().hex
        running: dict[Future, Task] = {}
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        if not self.slots:
            log.warning("The scheduler has no workers yet. Waiting for them; Ctrl-C stops.")
        try:
            while True:
                room = max(TASKS_A_SLOT * max(self.slots, 1) - len(running), 0)
                if batch := list(itertools.islice(waiting, room)):
                    keys = [f"fadeout-{name}-{next(numbers)}" for _ in batch]
                    with self._reachable():
                        sent = self.client.map(
                            _call, batch, key=keys, payload=payload, versions=_versions()
                        )
                    for future, task in zip(sent, batch, strict=True):
                        running[future] = task
                        future.add_done_callback(finished.put)
                if not running:
                    return
                done = _drain(finished)
                for future, result in zip(done, self._results(done), strict=True):
                    future.release()
                    yield running.pop(future), result
        finally:
            for future in running:
                future.release()

    def _results(self, futures: list["Future"]) -> list[Any]:
        from distributed import KilledWorker

        with self._reachable():
            try:
                return self.client.gather(futures) if futures else []
            except KilledWorker:
                if len(futures) > 1:
                    return [self._results([future])[0] for future in futures]
        died = "several workers died in turn while running this. Give them more memory or time."
        return [ScenarioError(died)]

    @contextmanager
    def _reachable(self) -> Iterator[None]:
        try:
            if self.client.status != "running":
                raise OSError
            yield
        except (OSError, CancelledError):
            raise ClusterError(
                "the connection to the scheduler was lost. Start it, and run this again."
            ) from None
        except ClusterError:
            raise
        except Exception as error:
            cause = str(error).strip().partition("\n")[0]
            raise ClusterError(
                f"the cluster could not run Fadeout ({type(error).__name__}: {cause}). "
                "Install the same Fadeout and Dask on the scheduler and on every worker."
            ) from error


def _drain(finished: "queue.SimpleQueue[Future]") -> list["Future"]:
    """Return all that have finished, waiting a moment for the first."""
    try:
        first = finished.get(timeout=0.5)
    except queue.Empty:
        return []
    return [first, *(finished.get() for _ in range(finished.qsize()))]


def _versions() -> str:
    return f"Fadeout {version.__version__} with engine {version.ENGINE_VERSION}"


_unpack = lru_cache(maxsize=2)(pickle.loads)


def _call(task: Any, payload: bytes, versions: str) -> Any:
    """Run one task on a worker. Its own faults come back as values; the cluster's are raised."""
    if versions != _versions():
        raise ClusterError(
            f"a worker has {_versions()}, and this is {versions}. Install the same everywhere."
        )
    function, shared = _unpack(payload)
    try:
        return function(shared, task)
    except Exception as error:
        return error


@contextmanager
def connect(scheduler: "str | Client", workers: int | None = None) -> Iterator[Cluster]:
    """Use a client, an address, or "local" for a new cluster of `workers` on loopback.

    What is opened here is closed here; a client that was passed in stays open.
    """
    try:
        import distributed
    except ImportError:
        raise ClusterError(
            "a scheduler needs Dask. Install Fadeout with its cluster extra: "
            "pip install '.[cluster]' in its folder."
        ) from None
    if isinstance(scheduler, distributed.Client):
        yield Cluster(scheduler)
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise ClusterError(
            f"the scheduler {quoted(scheduler)} cannot be used. "
            "Give an address such as tcp://HOST:8786, 'local', or a dask.distributed.Client."
        )
    with ExitStack() as stack:
        target: Any = scheduler
        if scheduler == "local":
            target = stack.enter_context(local_cluster(worker_count(workers)))
        try:
            client = distributed.Client(target, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError):
            raise ClusterError(
                f"no Dask scheduler answers at {quoted(scheduler)}. "
                "Start one and give its address, as tcp://HOST:8786, or use 'local'."
            ) from None
        stack.callback(client.close)
        yield Cluster(client)


def dask_setup(worker: Any) -> None:
    """Leave Ctrl-C, which a terminal sends to local workers too, to the client. Dask calls this."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def local_cluster(workers: int) -> Iterator[Any]:
    """Start a scheduler and `workers` processes, on loopback only."""
    import dask
    from distributed import LocalCluster

    # With no dashboard, Dask would still serve pages of its own, on port 8787.
    no_pages: dict[str, Any] = {f"distributed.{n}.http.routes": [] for n in ("scheduler", "worker")}
    with dask.config.set(no_pages):
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
            silence_logs=logging.CRITICAL,
            preload=[__name__],
        )

    async def stop_workers() -> None:
        """They hold nothing that is still wanted, so do not wait for their tasks."""
        closings = (nanny.close(timeout=STOP_SECONDS) for nanny in cluster.workers.values())
        await asyncio.gather(*closings, return_exceptions=True)

    with cluster:
        try:
            yield cluster
        finally:
            if cluster.workers:
                cluster.sync(stop_workers)


def simulate(
    scenario: "abm.Scenario",
    replicates: int = 1,
    seed: int | None = None,
    times: "ArrayLike | None" = None,
    workers: int | None = None,
    *,
    scheduler: Scheduler = None,
    **options: Any,
) -> "abm.Runs":
    """Return what `abm.simulate` does, with the replicates spread over a Dask cluster.

    `scheduler` is a `dask.distributed.Client`, an address, "local", or None for no cluster.
    """
    if scheduler is None:
        return abm.simulate(scenario, replicates, seed, times, workers, **options)
    width = Columns(scenario, options.get("by_stratum", False)).width
    size = 8 * whole_number(replicates, "replicates") * len(output_times(scenario, times)) * width
    fix = "Ask for fewer replicates or times, or use summarise, which keeps no trajectories."
    limits.require(size, limits.OUTPUT_BYTES, "bytes of output", fix)
    options |= {"scenario": scenario, "times": times}
    parts = _spread(abm.simulate, scheduler, workers, replicates, seed, **options)
    return abm.Runs.concatenate(sorted(parts, key=lambda runs: runs.replicates[0]))


def summarise(
    scenario: "abm.Scenario",
    replicates: int = 1,
    seed: int | None = None,
    times: "ArrayLike | None" = None,
    workers: int | None = None,
    *,
    scheduler: Scheduler = None,
    **options: Any,
) -> Summary:
    """Return what `abm.summarise` does, from a cluster. `mean` and `sd` agree to rounding."""
    if scheduler is None:
        return abm.summarise(scenario, replicates, seed, times, workers, **options)
    options |= {"scenario": scenario, "times": times}
    columns: dict[str, list[np.ndarray]] = {name: [] for name in ("replicates", *OUTCOMES)}
    seen, mean, squares = 0, np.zeros(()), np.zeros(())
    for part in _spread(abm.summarise, scheduler, workers, replicates, seed, **options):
        for name, column in columns.items():
            column.append(getattr(part, name))
        size, gap = len(part.replicates), part.mean - mean
        within = np.nan_to_num(part.sd) ** 2 * (size - 1)
        squares = squares + within + gap**2 * seen * size / (seen + size)
        mean, seen = mean + gap * size / (seen + size), seen + size
    order = np.argsort(np.concatenate(columns["replicates"]))
    joined = {name: np.concatenate(column)[order] for name, column in columns.items()}
    sd = np.sqrt(squares / (seen - 1)) if seen > 1 else part.sd
    return replace(part, scenario=scenario, mean=mean, sd=sd, **joined)


def _spread(
    function: Callable[..., Any],
    scheduler: "str | Client",
    workers: int | None,
    replicates: int,
    seed: int | None,
    first_replicate: int = 0,
    progress: Callable[[float, float], None] | None = None,
    **options: Any,
) -> Iterator[Any]:
    """Yield `function`'s result for each chunk of the replicates, as they finish."""
    first, done = whole_number(first_replicate, "first_replicate"), 0
    every = range(first, first + whole_number(replicates, "replicates", 1))
    run = partial(function, seed=choose_seed(seed), workers=1, **options)
    with connect(scheduler, workers) as cluster:
        spans = split(every, lambda: chunk_size(len(every), cluster.slots, fewest=64))
        with closing(cluster.map(_run_span, run, spans)) as results:
            for span, part in results:
                if isinstance(part, Exception):
                    raise part
                done += len(span)
                if progress:
                    progress(done, len(every))
                yield part


def _run_span(run: Callable[..., Any], span: range) -> Any:
    return run(replicates=len(span), first_replicate=span.start)


@contextmanager
def simulator(scheduler: Scheduler, workers: int | None = None) -> Iterator[Callable[..., Any]]:
    """Give a stand-in for `abm.simulate` that keeps one connection over many calls."""
    if scheduler is None:
        yield abm.simulate
        return
    with connect(scheduler, workers) as cluster:
        yield partial(simulate, scheduler=cluster.client)
