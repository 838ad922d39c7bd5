"""Draw events from the tree, for a batch of runs or for one."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from abm.channels.table import NOBODY, Channels
from abm.engine import ledger as book
from abm.engine import noise
from abm.engine.jit import entry, inline, routine
from abm.engine.ledger import Batch
from abm.engine.tree import candidates, regions, rows, update
from abm.engine.tree.arrays import Tree
from abm.engine.tree.layout import lay_out
from abm.engine.tree.refresh import UNDRAWN, note_waste, refresh, restart
from abm.engine.tree.regions import Regions
from abm.engine.triggers import boxes, turns
from abm.engine.triggers.layout import Watch
from abm.engine.triggers.local import Choices

_CANDIDATES = 1 << 16  # between looks at a request to cancel


@routine
def _look_closely(tree: Tree, draw: Any, time: float) -> bool:
    """Say whether to keep a candidate that the bounds have left open."""
    leaf = tree.leaves[draw.place]
    row, count = tree.rows[leaf.row], tree.values[leaf.slot]
    if not draw.within < leaf.weight * count:
        if draw.within > leaf.weight * rows.cap_for(count):
            rows.fit_cap(tree, np.uint64(leaf.slot))
        return False
    factor = update.factor_at(tree, np.int64(row.group), time)
    if draw.within * row.ceiling < leaf.weight * count * factor:
        return True
    if not factor >= 0:
        tree.clock[0].stale = 1
    elif tree.groups[row.group].timed:
        note_waste(tree)
    return False


@routine
def _renew(tree: Tree, ledger: Any) -> bool:
    """Draw any noise that is due, work out every rate afresh, and say whether all are usable."""
    clock, time = tree.clock[0], ledger.time
    if time >= clock.redraw:
        clock.redraw = noise.redraw(tree.noise, tree.values, ledger.noise, time, clock.redraw)
    return refresh(tree, time)


@entry
def advance(
    tree: Tree, batch: Batch, run: int, until: float, log: np.ndarray, watch: Watch | None
) -> tuple[int, bool]:
    """Take a run towards `until` or a due trigger, logging its events unless `log` is empty.

    Return the number logged, and whether it has got there or ended; it may have paused.
    """
    clock, ledger, stream = tree.clock[0], batch.ledgers[run], batch.streams[run]
    tallies, logged = batch.tallies[run], 0
    stop = min(until, boxes.pause(watch, run))
    if boxes.pause(watch, run) < ledger.time:
        return logged, True
    for _ in range(_CANDIDATES):
        if clock.stale and not _renew(tree, ledger):
            ledger.status = book.FAULTY
            return logged, True
        if clock.pending == UNDRAWN:
            clock.pending = ledger.time + candidates.move_on(tree, stream).wait
            if watch is not None and not clock.position:  # or each event would wait on memory
                for index in range(np.uint64(clock.found)):
                    first = watch.first_effect[tree.draws[index].channel]
                    candidates.prefetch(watch.effects, np.uint64(first))
        if min(clock.pending, clock.closes) > stop:
            return logged, True
        if clock.pending > clock.closes:
            ledger.time, clock.stale = clock.closes, 1
            continue
        ledger.time, clock.pending = clock.pending, UNDRAWN
        draw = tree.draws[clock.position]
        if not (draw.least < tree.values[draw.slot] or _look_closely(tree, draw, ledger.time)):
            continue
        path = tree.paths[draw.channel]
        update.fire(tree, path)
        if len(tallies):  # whether this channel has one would be a branch that is hard to foresee
            tallies[np.uint64(max(path.tally, 0))] += path.tally != NOBODY
        book.note_event(ledger, path)
        if len(log):
            log[logged].time, log[logged].channel = ledger.time, draw.channel
            logged += 1
        if book.should_stop(ledger):
            ledger.status = book.STOPPED
            return logged, True
        if watch is not None and boxes.note_event(watch, run, draw.channel, ledger.time):
            stop = min(until, boxes.pause(watch, run))
            if stop < ledger.time:
                return logged, True
        if logged and logged == len(log):
            break
    return logged, False


@inline
def read_counts(tree: Tree, counts: np.ndarray) -> None:
    """Copy the tree's counts out."""
    for stratum in range(len(counts)):
        counts[stratum] = tree.values[stratum]


@entry
def _arm(tree: Tree, batch: Batch, run: int, watch: Watch, local: Regions | None) -> None:
    boxes.arm(watch, run, batch.ledgers[run].time, tree.values, batch.tallies[run])
    if local is not None:
        for city in range(len(local.shown)):
            regions.follow(tree, local, watch.states[run], city)


@entry
def _respond(tree: Tree, batch: Batch, run: int, watch: Watch, local: Regions | None) -> int:
    """Take a trigger's next turn, as `turns.take` says, and return its switch."""
    switch = turns.take(watch, run, batch.ledgers[run], tree.values, batch.tallies[run])
    for k in range(turns.entries(watch, switch)):
        source, target, people = turns.moved(watch, switch, k)
        for slot, change in ((source, -people), (target, people)):
            if people and slot != NOBODY:
                if tree.clock[0].stale:  # the bounds may still be another run's
                    tree.values[slot] += change
                else:
                    add_to_slot(tree, slot, change)
    if local is not None and switch != turns.NONE and watch.local[switch]:
        regions.follow(tree, local, watch.states[run], np.int64(watch.rules[switch].city))
        _forget_pending(tree)
    return switch


@entry
def _run_batch(
    tree: Tree, batch: Batch, no_log: np.ndarray, watch: Watch | None, local: Regions | None
) -> None:
    for run in range(len(batch.ledgers)):
        ledger, counts = batch.ledgers[run], batch.counts[run]
        if ledger.status != book.GOING:
            continue
        restart(tree, counts)
        if watch is not None:
            _arm(tree, batch, run, watch, local)
        while ledger.status == book.GOING and not batch.cancelled[0]:
            stop = book.next_stop(ledger, batch.times, batch.end)
            if advance(tree, batch, run, stop, no_log, watch)[1]:
                going = ledger.status == book.GOING
                if watch is not None and going and boxes.pause(watch, run) < stop:
                    while _respond(tree, batch, run, watch, local) != turns.NONE:
                        pass
                    if ledger.status == book.GOING:
                        continue
                read_counts(tree, counts)
                if ledger.status != book.GOING or ledger.output == len(batch.times):
                    break
                row = batch.outputs[run, ledger.output]
                book.record(row, batch.views, counts, batch.tallies[run])
                ledger.output += 1


@entry
def add_to_slot(tree: Tree, slot: int, change: float) -> None:
    """Change a slot from outside the kernel, and forget the pending event."""
    update.shift(tree, slot, change)
    _forget_pending(tree)


@inline
def _forget_pending(tree: Tree) -> None:
    if tree.clock[0].pending < math.inf or tree.clock[0].closes == math.inf:
        tree.clock[0].pending = UNDRAWN
    else:
        tree.clock[0].stale = 1


class TreeKernel:
    """The tree kernel for one set of channels."""

    def __init__(self, channels: Channels) -> None:
        self.channels = channels
        self.tree = lay_out(channels)
        self.regions: Regions | None = None
        rows.weigh(self.tree, channels.table["weight"].copy())

    def take_regions(self, choices: Choices) -> None:
        """Follow the triggers of some choices, of which these channels are the first."""
        self.regions = regions.lay_out(choices, self.tree)

    def state(self) -> tuple[Tree, Regions | None]:
        """Return the arrays for one thread or run."""
        tree = self.tree.fresh()
        if self.regions is None:
            return tree, None
        own = replace(tree, leaves=tree.leaves.copy(), shares=tree.shares.copy())
        return own, self.regions.fresh()

    def run(self, batch: Batch, watch: Watch | None) -> None:
        """Take every run of a batch to its end."""
        tree, local = self.state()
        _run_batch(tree, batch, np.zeros(0, book.EVENT), watch, local)

    def start(self, batch: Batch, watch: Watch | None) -> "TreeRun":
        """Return a stepper for the one run of `batch`."""
        return TreeRun(self, batch, watch)


class TreeRun:
    """One run, taken a few events at a time. `batch.counts` is a view of the tree's slots."""

    def __init__(self, kernel: TreeKernel, batch: Batch, watch: Watch | None) -> None:
        (self.tree, self._local), self._watch = kernel.state(), watch
        counts = self.tree.values[: batch.counts.shape[1]]
        counts[:] = batch.counts[0]
        self.batch = batch._replace(counts=counts[None])
        if watch:
            _arm(self.tree, self.batch, 0, watch, self._local)

    def advance(self, stop: float, log: np.ndarray) -> tuple[int, bool]:
        """Go towards `stop`; return the number of events logged, and whether it got there."""
        return advance(self.tree, self.batch, 0, stop, log, self._watch)

    def shift(self, source: int, target: int) -> None:
        """Move a person from outside the kernel, at the ledger's time."""
        for stratum, change in ((source, -1.0), (target, 1.0)):
            if stratum != NOBODY:
                add_to_slot(self.tree, stratum, change)

    def respond(self) -> int:
        """Take the next turn of a trigger that is due, and return its switch."""
        return _respond(self.tree, self.batch, 0, self._watch, self._local)

    def leave(self) -> None:
        """End a period. The pending event's random numbers are used up already."""
