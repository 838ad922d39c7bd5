"""Draw events from the tree, for a batch of runs or for one."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from abm.channels.table import NOBODY, Channels
from abm.engine import ledger as book
from abm.engine.draws import minus_log, uniform
from abm.engine.jit import entry, inline, intrinsic
from abm.engine.ledger import Batch
from abm.engine.tree import cities, update
from abm.engine.tree.layout import Tree, lay_out
from abm.engine.tree.update import ONE, UNDRAWN

_REJECTED, _FAULT = -1, -2
_CANDIDATES = 1 << 16  # between looks at a request to cancel


@intrinsic
def _prefetch(_: Any, array: Any, index: Any, lines: Any) -> Any:
    """Ask for cache lines from `array[index]` on. Reading past the end is harmless."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        first = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [first.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        with cgutils.for_range(builder, arguments[2]) as line:
            address = builder.gep(first, [builder.shl(line.index, line.index.type(6))])
            builder.call(function, [address, flag(0), flag(3), flag(1)])

    return types.void(array, types.int64, types.int64), emit


@inline
def _fetch(tree: Tree, city: Any) -> None:
    """Start loading a city's arrays all at once; an event would wait for each in turn."""
    _prefetch(tree.sums, city.sums, 2)
    _prefetch(tree.leaves, city.sums, 2)
    _prefetch(tree.paths, city.paths, 6)
    _prefetch(tree.slots, city.slots, 1)
    _prefetch(tree.values, city.slots, 1)
    _prefetch(tree.members, city.members, 2)


@inline
def _descend(sums: np.ndarray, base: Any, size: Any, point: float) -> tuple[Any, float]:
    """Return the leaf of a sum tree that `point` falls in, and how far into it."""
    base, node = np.uint64(base), ONE
    while node < np.uint64(size):
        node += node
        left = sums[base + node]
        right = point >= left
        point -= left * right
        node += np.uint64(right)
    return node, point


@inline
def _choose(tree: Tree, point: float, time: float) -> Any:
    """Return the channel that `point` falls in. Slack and rounding both fall in none."""
    city, point = cities.find(tree.offsets, point)
    if city + ONE >= np.uint64(len(tree.cities)):
        return _REJECTED
    _fetch(tree, tree.cities[city])
    position, end = np.uint64(tree.cities[city].groups), np.uint64(tree.cities[city + ONE].groups)
    while position < end and point >= tree.groups[position].rate:
        point -= tree.groups[position].rate
        position += ONE
    if position == end:
        return _REJECTED
    group = tree.groups[position]
    factor = tree.values[group.factor]
    if group.timed:
        factor, clock = update.factor_at(tree, np.int64(position), time), tree.clock[0]
        if not factor >= 0:
            return _FAULT
        if point >= factor * tree.sums[group.base + ONE]:
            clock.credit -= 1
            clock.stale |= clock.credit < 0
            return _REJECTED
        clock.credit += 0.15
    leaf, point = _descend(tree.sums, group.base, group.size, point / factor)
    share = point / tree.sums[group.base + leaf]
    if not share < 1:
        return _REJECTED
    channels = tree.leaves[group.base + leaf]
    first, count = np.uint64(channels.first), np.uint64(channels.last - channels.first) + ONE
    while count > ONE:
        half = count >> ONE
        first += half * np.uint64(share >= tree.paths[first + half - ONE].share)
        count -= half
    return np.int64(first)


@inline
def _fire(tree: Tree, path: Any) -> None:
    if path.source != NOBODY:
        update.shift(tree, path.source, -1.0)
    if path.target != NOBODY:
        update.shift(tree, path.target, 1.0)
    update.settle(tree, path.source_city)
    if path.target_city != path.source_city:
        update.settle(tree, path.target_city)


@entry
def advance(tree: Tree, batch: Batch, run: int, stop: float, log: np.ndarray) -> tuple[int, bool]:
    """Take a run towards `stop`, logging its events unless `log` is empty.

    Return the number logged, and whether it has got there or ended; it may have paused.
    """
    clock, ledger, stream = tree.clock[0], batch.ledgers[run], batch.streams[run]
    tallies, logged = batch.tallies[run], 0
    for _ in range(_CANDIDATES):
        if clock.stale and not update.refresh(tree, ledger.time):
            ledger.status = book.FAULTY
            return logged, True
        if clock.pending == UNDRAWN:
            clock.pending = ledger.time + minus_log(uniform(stream)) / tree.totals[1]
        if min(clock.pending, clock.closes) > stop:
            return logged, True
        if clock.pending > clock.closes:
            ledger.time, clock.stale = clock.closes, 1
            continue
        ledger.time, clock.pending = clock.pending, UNDRAWN
        channel = _choose(tree, uniform(stream) * tree.totals[1], ledger.time)
        if channel < 0:
            clock.stale |= channel == _FAULT
            continue
        path = tree.paths[np.uint64(channel)]
        _fire(tree, path)
        if path.tally != NOBODY:
            tallies[np.uint64(path.tally)] += 1
        clock.until_refresh -= 1
        clock.stale |= clock.until_refresh < 0
        book.note_event(ledger, path)
        if len(log):
            log[logged].time, log[logged].channel = ledger.time, channel
            logged += 1
        if book.should_stop(ledger):
            ledger.status = book.STOPPED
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
def _run_batch(tree: Tree, batch: Batch, no_log: np.ndarray) -> None:
    for run in range(len(batch.ledgers)):
        ledger, counts = batch.ledgers[run], batch.counts[run]
        update.restart(tree, counts)
        while ledger.status == book.GOING and not batch.cancelled[0]:
            stop = book.next_stop(ledger, batch.times, batch.end)
            if advance(tree, batch, run, stop, no_log)[1]:
                read_counts(tree, counts)
                if ledger.status != book.GOING or ledger.output == len(batch.times):
                    break
                row = batch.outputs[run, ledger.output]
                book.record(row, batch.views, counts, batch.tallies[run])
                ledger.output += 1


@entry
def add_to_slot(tree: Tree, slot: int, city: int, change: float) -> None:
    """Change a slot from outside the kernel, and forget the pending event."""
    update.shift(tree, slot, change)
    update.settle(tree, city)
    if tree.clock[0].pending < math.inf or tree.clock[0].closes == math.inf:
        tree.clock[0].pending = UNDRAWN
    else:
        tree.clock[0].stale = 1


class TreeKernel:
    """The tree kernel for one set of channels."""

    def __init__(self, channels: Channels) -> None:
        self.channels = channels
        self.tree = lay_out(channels)
        update.weigh(self.tree, channels.table["weight"].copy())

    def run(self, batch: Batch) -> None:
        """Take every run of a batch to its end."""
        _run_batch(self.tree.fresh(), batch, np.zeros(0, book.EVENT))

    def start(self, batch: Batch) -> "TreeRun":
        """Return a stepper for the one run of `batch`."""
        return TreeRun(self, batch)


class TreeRun:
    """One run, taken a few events at a time. `batch.counts` is a view of the tree's slots."""

    def __init__(self, kernel: TreeKernel, batch: Batch) -> None:
        self.tree, self._city = kernel.tree.fresh(), kernel.channels.terms.city
        counts = self.tree.values[: batch.counts.shape[1]]
        counts[:] = batch.counts[0]
        self.tree.clock["stale"], self.tree.clock["length"] = 1, 0.5
        self.batch = batch._replace(counts=counts[None])

    def advance(self, stop: float, log: np.ndarray) -> tuple[int, bool]:
        """Go towards `stop`; return the number of events logged, and whether it got there."""
        return advance(self.tree, self.batch, 0, stop, log)

    def shift(self, source: int, target: int) -> None:
        """Move a person from outside the kernel, at the ledger's time."""
        for stratum, change in ((source, -1.0), (target, 1.0)):
            if stratum != NOBODY:
                add_to_slot(self.tree, stratum, int(self._city[stratum]), change)
