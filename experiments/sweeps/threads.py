"""Run chunks of work on this machine's threads. The engine releases the GIL."""

import itertools
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

from abm.engine.ensemble import worker_count

Task = TypeVar("Task")

STOP_SECONDS = 1.0

_thread = threading.local()


class _Stopped(BaseException):
    """Unwinds a task whose result nobody waits for."""


def checkpoint(*_: float) -> None:
    """End the calling task if its pool has stopped. Serves as a `progress` callback."""
    stop = getattr(_thread, "stop", None)
    if stop is not None and stop.is_set():
        raise _Stopped


class Threads:
    """Works through a stream of tasks as a `Cluster` does, on `workers` threads.

    They are daemons, which an executor's are not, so that Ctrl-C never waits for a long task.
    """

    def __init__(self, workers: int | None = None) -> None:
        self.slots = worker_count(workers)

    def map(
        self, function: Callable[[Any, Task], Any], shared: Any, tasks: Iterable[Task]
    ) -> Generator[tuple[Task, Any], None, None]:
        """Yield each task with `function(shared, task)`, or its exception, as it finishes."""
        todo: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
        finished: queue.SimpleQueue[tuple[Task, Any]] = queue.SimpleQueue()
        stop = threading.Event()

        def work() -> None:
            _thread.stop = stop
            while (task := todo.get()) is not None and not stop.is_set():
                try:
                    finished.put((task, function(shared, task)))
                except _Stopped:
                    return
                except BaseException as error:
                    finished.put((task, error))

        threads: list[threading.Thread] = []
        waiting, running = iter(tasks), 0
        try:
            while True:
                for task in itertools.islice(waiting, 2 * self.slots - running):
                    todo.put(task)
                    running += 1
                    if len(threads) < self.slots:
                        thread = threading.Thread(target=work, daemon=True)
                        thread.start()
                        threads.append(thread)
                if not running:
                    return
                task, result = finished.get()
                if isinstance(result, BaseException) and not isinstance(result, Exception):
                    raise result
                running -= 1
                yield task, result
        finally:
            stop.set()
            deadline = time.monotonic() + STOP_SECONDS
            for _ in threads:
                todo.put(None)
            for thread in threads:
                thread.join(max(deadline - time.monotonic(), 0))
