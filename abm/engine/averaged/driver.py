"""Take the runs of a batch through the averaged kernel, one after another in one graph."""

from typing import Any

import numpy as np

from abm.channels.table import NOBODY, Channels
from abm.engine import ledger as book
from abm.engine.averaged import bounds, events, outputs
from abm.engine.averaged.census import CHANGE
from abm.engine.averaged.layout import Graph, lay_out
from abm.engine.averaged.outputs import Moments
from abm.engine.averaged.pools import find_pools
from abm.engine.jit import entry, inline
from abm.engine.ledger import Batch
from abm.scenario.scenario import Scenario

_ROOM = 1 << 16  # for the changes of runs, between returns to Python
_NO_LOG = np.zeros(0, book.EVENT)


@inline
def _restart(graph: Graph) -> None:
    """Undo the last run, to the bit. The first time, work out the start that all runs share."""
    clock, first = graph.clock[0], not graph.clock[1].ready
    if first:
        events.open_window(graph, 0.0, np.bool_(True))
        bounds.settle(graph, 0.0)
    for level in range(len(graph.queues)):
        graph.queues[level] = NOBODY
    for position in range(clock.touched):
        index = graph.touched[position]
        if first:
            graph.nodes[index].touched = 0
            graph.start[index] = graph.nodes[index]
        graph.nodes[index] = graph.start[index]
        if index < len(graph.base):
            graph.values[index], graph.shown[index] = graph.base[index], 0.0
    if first:
        clock.touched, clock.shown, clock.ready = 0, -1, 1
        graph.clock[1] = clock
    graph.clock[0] = graph.clock[1]


@inline
def _load(graph: Graph, changes: np.ndarray, read: Any, run: int, time: float) -> Any:
    _restart(graph)
    while read < len(changes) and changes[read].run == run:
        bounds.shift(graph, changes[read].stratum, changes[read].people)
        read += 1
    if time > graph.clock[0].closes:
        events.open_window(graph, time, np.bool_(False))
    return read


@inline
def _store(graph: Graph, changes: np.ndarray, written: Any, run: int) -> Any:
    for position in range(graph.clock[0].touched):
        slot = graph.touched[position]
        if slot < len(graph.base) and graph.values[slot] != graph.base[slot]:
            change = changes[written]
            change.run, change.stratum = run, slot
            change.people = graph.values[slot] - graph.base[slot]
            written += 1
    return written


@entry
def _run(
    graph: Graph,
    batch: Batch,
    runs: np.ndarray,
    given: np.ndarray,
    found: np.ndarray,
    rows: np.ndarray,
    log: np.ndarray,
    summed: bool,
    loaded: bool,
) -> tuple[Any, Any, Any, Any]:
    """Take `runs` from the changes `given` to the changes `found`, while those have room.

    `rows` are scratch: the outputs of the common start, and of one run. Return how many runs were
    done, changes were read and written, and events were logged.
    """
    done = read = written = logged = np.int64(0)
    first, row = rows[0], rows[1]
    for slot in range(len(graph.base) if len(row) else 0):
        outputs.deal(graph, batch, slot, 0.0, graph.base[slot], first, np.int64(-1))
    while done < len(runs) and written + len(graph.base) <= len(found):
        run, ledger = runs[done], batch.ledgers[runs[done]]
        if not loaded:
            read = _load(graph, given, read, run, ledger.time)
        for column in range(len(row)):
            row[column] = first[column]
        while not batch.cancelled[0]:
            if ledger.status == book.GOING:
                stop = book.next_stop(ledger, batch.times, batch.end)
                logged = events.advance(graph, batch, run, stop, log)
            # A run that has stopped keeps its last state for all the outputs that are left.
            due = batch.outputs.shape[1] if ledger.status == book.STOPPED else len(batch.times)
            if ledger.output >= due or ledger.status == book.FAULTY:
                break
            outputs.record(graph, batch, run, row, summed)
        written = _store(graph, found, written, run)
        done += 1
    return done, read, written, logged


class AveragedKernel:
    """The averaged kernel for one set of channels. Its batches hold a `Census` as their counts."""

    def __init__(self, channels: Channels, scenario: Scenario) -> None:
        self.channels, self.pools = channels, find_pools(scenario, channels)
        self.graph = lay_out(channels, self.pools, scenario.initial, scenario.duration)
        self._spare: list[Graph] = []

    def borrow(self) -> Graph:
        """Return a graph that nothing else is using. Making one costs more than many runs do."""
        try:
            return self._spare.pop()
        except IndexError:
            return self.graph.fresh()

    def give_back(self, graph: Graph) -> None:
        """Keep a graph, in any state, for the next to borrow."""
        self._spare.append(graph)

    def run(self, batch: Batch) -> None:
        """Take every run of a batch to its end."""
        graph = self.borrow()
        self.drive(graph, batch, _NO_LOG, loaded=False)
        self.give_back(graph)

    def start(self, batch: Batch) -> "AveragedRun":
        """Return a stepper for the one run of `batch`."""
        return AveragedRun(self, batch)

    def drive(self, graph: Graph, batch: Batch, log: np.ndarray, loaded: bool) -> int:
        """Run a batch in a graph, which may have its one run `loaded`; return the events logged."""
        census: Any = batch.counts
        moments: Any = batch.outputs if isinstance(batch.outputs, Moments) else None
        kept = moments.sums if moments else batch.outputs
        ledgers, width = batch.ledgers, batch.views.max(initial=-1) + 1
        unwritten = (ledgers["status"] == book.STOPPED) & (ledgers["output"] < kept.shape[1])
        chosen = (ledgers["status"] == book.GOING) | unwritten
        given, runs = census.lend(self.pools, graph.base, chosen), np.flatnonzero(chosen)
        plain = batch._replace(counts=np.zeros((0, 0)), outputs=kept)
        times = slice(ledgers["output"][0], len(batch.times))
        found, parts, logged = np.empty(len(graph.base) + _ROOM, CHANGE), [census.changes], 0
        while len(runs):
            rows = np.zeros((2, width), dtype=np.int64)
            done, read, written, logged = _run(
                graph, plain, runs, given, found, rows, log, bool(moments), loaded
            )
            runs, given = runs[done:], given[read:]
            parts.append(found[:written].copy())
            if moments and not len(runs):
                moments.add_up(times, rows[0])
        census.changes = np.concatenate(parts, dtype=CHANGE)
        return logged


class AveragedRun:
    """One run, taken a few events at a time."""

    def __init__(self, kernel: AveragedKernel, batch: Batch) -> None:
        self.batch, self._kernel, self._graph, self._loaded = batch, kernel, kernel.borrow(), False

    def advance(self, stop: float, log: np.ndarray) -> tuple[int, bool]:
        """Go towards `stop`; return the number of events logged, and whether it got there."""
        logged = self._kernel.drive(self._graph, self.batch._replace(end=stop), log, self._loaded)
        self._loaded = True
        return logged, logged < len(log)

    def __del__(self) -> None:
        self._kernel.give_back(self._graph)
