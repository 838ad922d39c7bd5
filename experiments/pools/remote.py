"""Run chunks of work on a Dask cluster."""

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
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from abm import version
from abm.engine.ensemble import worker_count
from abm.errors import ScenarioError, quoted

if TYPE_CHECKING:
    from distributed import Client, Future


Scheduler: TypeAlias = "str | Client | None"
Task = TypeVar("Task")

CONNECT_SECONDS = 15.0
RECOUNT_SECONDS = 2.0
STOP_SECONDS = 0.5
TASKS_A_SLOT = 3  # sent ahead, so that no thread waits for the client
INLINE_BYTES = 200_000  # a larger payload is sent once, and workers copy it from each other

log = logging.getLogger(__name__)


class ClusterError(ScenarioError):
    """A cluster that cannot be reached or used, whatever the task."""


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
