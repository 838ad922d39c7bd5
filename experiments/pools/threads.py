"""Run chunks of work on this machine's threads. The engine releases the GIL."""

import itertools
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from typing import Any, TypeVar

from abm.engine.ensemble import worker_count

Task = TypeVar("Task")

STOP_SECONDS = 0.5
WATCH_SECONDS = 0.2


class _Stopped(BaseException):
    """Unwinds a task whose result nobody waits for."""


class _Worker(threading.Thread):
    """A daemon, which an executor's thread is not, so that Ctrl-C never waits for a long task."""

    def __init__(
        self, run_task: Callable[[Any], Any], todo: queue.SimpleQueue, finished: queue.SimpleQueue
    ) -> None:
        super().__init__(daemon=True)
        self.run_task, self.todo, self.finished = run_task, todo, finished
        self.stopping, self.done = False, 0.0

    def run(self) -> None:
        while (task := self.todo.get()) is not None and not self.stopping:
            try:
                result = self.run_task(task)
            except BaseException as error:
                result = error
            self.done = 0.0
            self.finished.put((task, result))


def checkpoint(done: float = 0.0, total: float = 0.0) -> None:
    """Note a task's progress, and end it if its pool has stopped. Elsewhere, do nothing."""
    if isinstance(thread := threading.current_thread(), _Worker):
        thread.done = done
        if thread.stopping:
            raise _Stopped


class Threads:
    """Works through a stream of tasks as a `Cluster` does, on `workers` threads.

    While it waits, it tells `watch` how much of the running tasks is done.
    """

    def __init__(self, workers: int | None, watch: Callable[[float], None]) -> None:
        self.slots, self._watch = worker_count(workers), watch

    def map(
        self, function: Callable[[Any, Task], Any], shared: Any, tasks: Iterable[Task]
    ) -> Generator[tuple[Task, Any], None, None]:
        """Yield each task with `function(shared, task)`, or its exception, as it finishes."""
        todo: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
        finished: queue.SimpleQueue[tuple[Task, Any]] = queue.SimpleQueue()
        threads: list[_Worker] = []
        waiting, running = iter(tasks), 0
        try:
            while True:
                for task in itertools.islice(waiting, 2 * self.slots - running):
                    todo.put(task)
                    running += 1
                    if len(threads) < self.slots:
                        thread = _Worker(lambda task: function(shared, task), todo, finished)
                        thread.start()
                        threads.append(thread)
                if not running:
                    return
                task, result = self._next(finished, threads)
                if isinstance(result, BaseException) and not isinstance(result, Exception):
                    raise result
                running -= 1
                yield task, result
        finally:
            for thread in threads:
                thread.stopping = True
                todo.put(None)
            deadline = time.monotonic() + STOP_SECONDS
            for thread in threads:
                thread.join(max(deadline - time.monotonic(), 0))

    def _next(self, finished: queue.SimpleQueue, threads: list[_Worker]) -> Any:
        while True:
            with suppress(queue.Empty):
                return finished.get(timeout=WATCH_SECONDS)
            self._watch(sum(thread.done for thread in threads))
