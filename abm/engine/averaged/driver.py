"""Take the runs of a batch through the averaged kernel, one after another in one graph."""

from dataclasses import replace
from typing import Any

import numpy as np

from abm.channels.table import NOBODY, Channels
from abm.engine import ledger as book
from abm.engine.averaged import bounds, events, outputs, regions
from abm.engine.averaged.census import CHANGE
from abm.engine.averaged.layout import Graph, lay_out
from abm.engine.averaged.outputs import Moments
from abm.engine.averaged.regions import Regions
from abm.engine.jit import entry, inline, routine
from abm.engine.ledger import Batch
from abm.engine.pools import find_pools
from abm.engine.triggers import boxes, turns
from abm.engine.triggers.layout import Watch
from abm.engine.triggers.local import Choices
from abm.scenario.scenario import Scenario

_ROOM = 1 << 16  # for the changes of runs, between returns to Python
_NO_LOG, _NO_COUNTS = np.zeros(0, book.EVENT), np.zeros((0, 0))
_UNWATCHED = (np.zeros((0, 0), dtype=np.int64),) * 2

State = tuple[Graph, Regions | None]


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


@inline
def _arm(watch: Watch, batch: Batch, run: int, changes: np.ndarray, base: np.ndarray) -> None:
    """Begin to watch a run, at a cost that follows its `changes` from the start."""
    ledger = batch.ledgers[run]
    for index in range(watch.sizes[0]):
        watch.sums[index].value = watch.sums[index].base
        if watch.sums[index].tallied and ledger.events:
            boxes.recount(watch, index, base, batch.tallies[run])
    for position in range(len(changes)):
        boxes.add(watch, watch.sizes[1] + changes[position].stratum, changes[position].people)
    boxes.look_at_all(watch, run, ledger.time)


@routine
def _respond(graph: Graph, batch: Batch, run: int, watch: Watch, local: Regions | None) -> int:
    """Take a trigger's next turn, as `turns.take` says, and return its switch."""
    switch = turns.take(watch, run, batch.ledgers[run], graph.values, batch.tallies[run])
    for k in range(turns.entries(watch, switch)):
        source, target, people = turns.moved(watch, switch, k)
        for slot, change in ((source, -people), (target, people)):
            if people and slot != NOBODY:
                bounds.shift(graph, slot, change)
                graph.clock[0].pending, graph.clock[0].shown = events.UNDRAWN, -1
    if local is not None and switch != turns.NONE and watch.local[switch]:
        city = np.int64(watch.rules[switch].city)
        regions.follow(graph, local, watch.states[run], city, np.bool_(True))
        graph.clock[0].pending = events.UNDRAWN
    return switch


@entry
def _respond_alone(
    graph: Graph, batch: Batch, watch: Watch, local: Regions | None, found: np.ndarray
) -> tuple[int, int]:
    run = np.int64(0)
    return _respond(graph, batch, run, watch, local), _store(graph, found, np.int64(0), run)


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
    seen: tuple[np.ndarray, np.ndarray],
    loaded: bool,
    watch: Watch | None,
    local: Regions | None,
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
            before, read = read, _load(graph, given, read, run, ledger.time)
            if watch is not None:
                _arm(watch, batch, run, given[before:read], graph.base)
                if local is not None:
                    for city in range(len(local.shown)):
                        regions.follow(graph, local, watch.states[run], city, np.bool_(False))
        for column in range(len(row)):
            row[column] = first[column]
        while not batch.cancelled[0]:
            if ledger.status == book.GOING:
                stop = book.next_stop(ledger, batch.times, batch.end)
                logged = events.advance(graph, batch, run, stop, log, watch)
                going = ledger.status == book.GOING
                if watch is not None and going and boxes.pause(watch, run) < stop and not len(log):
                    while _respond(graph, batch, run, watch, local) != turns.NONE:
                        pass
                    continue
            # A run that has stopped keeps its last state for all the outputs that are left.
            due = batch.outputs.shape[1] if ledger.status == book.STOPPED else len(batch.times)
            if ledger.output >= due or ledger.status > book.STOPPED:
                break
            outputs.note_first(graph, batch, run, seen[0], seen[1])
            outputs.record(graph, batch, run, row, summed)
        if summed and ledger.output < batch.outputs.shape[1]:
            outputs.withdraw(graph, batch, run, row)
        written = _store(graph, found, written, run)
        done += 1
    return done, read, written, logged


class AveragedKernel:
    """The averaged kernel for one set of channels. Its batches hold a `Census` as their counts."""

    def __init__(self, channels: Channels, scenario: Scenario) -> None:
        self.channels, self.pools = channels, find_pools(scenario, channels)
        self.graph = lay_out(channels, self.pools, scenario.initial, scenario.duration)
        self.regions: Regions | None = None
        self._scenario = scenario
        self._spare: list[State] = []

    def take_regions(self, choices: Choices) -> None:
        """Follow the triggers of some choices, of which these channels are the first, if it can."""
        self.regions = regions.lay_out(self._scenario, choices, self.graph, self.pools)

    def borrow(self) -> State:
        """Return a graph that nothing else is using. Making one costs more than many runs do."""
        try:
            return self._spare.pop()
        except IndexError:
            graph = self.graph.fresh()
        if self.regions is None:
            return graph, None
        own = {name: getattr(graph, name).copy() for name in ("addends", "readers", "paths")}
        return replace(graph, **own), self.regions.fresh()

    def give_back(self, state: State) -> None:
        """Keep a graph, in any state, for the next to borrow."""
        self._spare.append(state)

    def run(self, batch: Batch, watch: Watch | None) -> None:
        """Take every run of a batch to its end."""
        state = self.borrow()
        self.drive(state, batch, _NO_LOG, False, watch)
        self.give_back(state)

    def start(self, batch: Batch, watch: Watch | None) -> "AveragedRun":
        """Return a stepper for the one run of `batch`."""
        return AveragedRun(self, batch, watch)

    def drive(
        self, state: State, batch: Batch, log: np.ndarray, loaded: bool, watch: Watch | None
    ) -> int:
        """Run a batch in a graph, which may have its one run `loaded`; return the events logged."""
        census: Any = batch.counts
        graph, local = state
        moments: Any = batch.outputs if isinstance(batch.outputs, Moments) else None
        kept = moments.sums if moments else batch.outputs
        summed, seen = bool(moments), (moments.watched, moments.first) if moments else _UNWATCHED
        ledgers, width = batch.ledgers, batch.views.max(initial=-1) + 1
        unwritten = (ledgers["status"] == book.STOPPED) & (ledgers["output"] < kept.shape[1])
        chosen = (ledgers["status"] == book.GOING) | unwritten
        given, runs = census.lend(self.pools, graph.base, chosen), np.flatnonzero(chosen)
        plain = batch._replace(counts=_NO_COUNTS, outputs=kept)
        firsts = ledgers["output"][chosen]
        found, parts, logged = np.empty(len(graph.base) + _ROOM, CHANGE), [census.changes], 0
        while len(runs):
            rows = np.zeros((2, width), dtype=np.int64)
            done, read, written, logged = _run(
                graph, plain, runs, given, found, rows, log, summed, seen, loaded, watch, local
            )
            runs, given = runs[done:], given[read:]
            parts.append(found[:written].copy())
            if moments and not len(runs):
                moments.add_base(firsts, ledgers["output"][chosen], rows[0])
        census.changes = np.concatenate(parts, dtype=CHANGE)
        return logged


class AveragedRun:
    """One run, taken a few events at a time."""

    def __init__(self, kernel: AveragedKernel, batch: Batch, watch: Watch | None) -> None:
        self._watch = watch
        self.batch, self._kernel, self._state, self._loaded = batch, kernel, kernel.borrow(), False

    def advance(self, stop: float, log: np.ndarray) -> tuple[int, bool]:
        """Go towards `stop`; return the number of events logged, and whether it got there."""
        batch = self.batch._replace(end=stop)
        logged = self._kernel.drive(self._state, batch, log, self._loaded, self._watch)
        self._loaded = True
        return logged, logged < len(log)

    def respond(self) -> int:
        """Take the next turn of a trigger that is due, and return its switch."""
        census: Any = self.batch.counts
        found, plain = np.empty(len(census.base), CHANGE), self.batch._replace(counts=_NO_COUNTS)
        graph, local = self._state
        switch, written = _respond_alone(graph, plain, self._watch, local, found)
        census.changes = found[:written]
        return switch

    def leave(self) -> None:
        """End a period. The pending event's random numbers are used up already."""

    def __del__(self) -> None:
        self._kernel.give_back(self._state)
