"""Draw the events of one run: candidates at the bound on the total rate, thinned to the truth."""

import math
from typing import Any

import numpy as np

from abm.channels.table import NOBODY
from abm.engine import ledger as book
from abm.engine import noise
from abm.engine.averaged import bounds
from abm.engine.averaged.layout import RATE, SLACK, Graph
from abm.engine.draws import minus_log, uniform
from abm.engine.jit import inline, routine
from abm.engine.ledger import Batch
from abm.engine.triggers import boxes
from abm.engine.triggers.layout import Watch

UNDRAWN = -1.0
_REJECTED, _FAULT = -1, -2
_SHORTEST, _LATEST, _NO_SLACK = 1e-14, np.finfo(float).max, 1e-300


@inline
def _affordable(graph: Graph) -> float:
    """Return how many candidates cost about as much as bounding every node."""
    return 16 + (len(graph.nodes) + len(graph.addends)) / 16


@routine
def open_window(graph: Graph, time: float, afresh: bool) -> None:
    """Have the rates bounded from `time` on; with `afresh`, keeping nothing from before."""
    clock = graph.clock[0]
    clock.closes = min(time + clock.length, _LATEST) if len(graph.timers) else math.inf
    clock.pending = UNDRAWN
    for position in range(len(graph.nodes) if afresh else len(graph.timers)):
        node = graph.nodes[position if afresh else graph.timers[position]]
        node.largest = math.inf
        bounds.disturb(graph, node)


@routine
def _redraw(graph: Graph, ledger: Any) -> None:
    clock = graph.clock[0]
    clock.redraw = noise.redraw(graph.noise, graph.values, ledger.noise, ledger.time, clock.redraw)
    for position in range(len(graph.noise)):
        bounds.disturb(graph, graph.nodes[graph.noise[position].term])


@inline
def _tighten(graph: Graph, time: float) -> None:
    clock = graph.clock[0]
    clock.length = max(clock.length / 2, _SHORTEST * max(time, 1e-6))
    clock.slack, clock.credit = max(clock.slack / 2, _NO_SLACK), 0.0
    open_window(graph, time, np.bool_(True))


@inline
def _usable(graph: Graph, time: float) -> bool:
    """Say whether the rates are usable at this moment, though their bounds are not."""
    total = 0.0
    for index in range(len(graph.nodes)):
        node = graph.nodes[index]
        if node.operation >= RATE and graph.nodes[node.left].high:
            factor = bounds.exact(graph, node.right, time)
            total += graph.nodes[node.left].high * factor if factor >= 0 else math.inf
    return total < math.inf and (len(graph.timers) > 0 or graph.clock[0].slack > _NO_SLACK)


@inline
def _choose(graph: Graph, stream: Any, time: float) -> Any:
    """Return the path of a candidate, going down from the total. The slack falls in none."""
    index = np.uint32(len(graph.nodes) - 1)
    point = uniform(stream) * graph.nodes[index].high
    while True:
        node = graph.nodes[index]
        if node.operation >= RATE:
            factor = graph.nodes[node.right]
            reach = bounds.reach(factor)
            height = uniform(stream) * reach
            if height >= factor.low:
                value = bounds.exact(graph, node.right, time)
                if not value > height:
                    return _REJECTED if value >= 0 else _FAULT
            index, point = node.left, point / reach
            continue
        position, end = np.uint64(node.left), np.uint64(node.right)
        while True:
            addend = graph.addends[position]
            index, part = addend.term, addend.weight * graph.nodes[addend.term].high
            if point < part:
                break
            point -= part
            position += np.uint64(1)
            if position == end:
                return _REJECTED
        if index <= len(graph.base):
            share = point / (graph.addends[position].weight * graph.values[index])
            if not share < 1:
                return _REJECTED
            first, last = graph.leaves[position].first, graph.leaves[position].last
            while first < last:
                middle = np.uint32((first + last) >> np.uint32(1))
                if share < graph.paths[middle].share:
                    last = middle
                else:
                    first = np.uint32(middle + np.uint32(1))
            return np.int64(first)


@inline
def advance(
    graph: Graph, batch: Batch, run: int, until: float, log: np.ndarray, watch: Watch | None
) -> Any:
    """Go up to `until`, a due trigger, the run's end or a full `log`. Return the events logged."""
    clock, ledger, stream = graph.clock[0], batch.ledgers[run], batch.streams[run]
    total, logged = graph.nodes[len(graph.nodes) - 1], 0
    stop = min(until, boxes.pause(watch, run))
    while not batch.cancelled[0]:
        if watch is not None and watch.runs[run].due <= ledger.time:
            break
        if clock.pending == UNDRAWN:
            if ledger.time >= clock.redraw:
                _redraw(graph, ledger)
            bounds.settle(graph, ledger.time)
            if total.high < math.inf:
                clock.pending = ledger.time + minus_log(uniform(stream)) / total.high
            elif not _usable(graph, ledger.time):
                ledger.status = book.FAULTY
                break
            elif len(graph.timers) and clock.length <= _SHORTEST * max(ledger.time, 1e-6):
                clock.pending = math.inf  # a few rounding errors from a singularity: pass over it
            else:
                _tighten(graph, ledger.time)
                continue
        closes = min(clock.closes, clock.redraw)
        if clock.pending > stop and closes >= stop:
            break
        if clock.pending > closes:
            if closes < clock.closes:
                ledger.time, clock.pending = closes, UNDRAWN
                continue
            ledger.time, clock.length = clock.closes, min(2 * clock.length, _LATEST)
            open_window(graph, ledger.time, np.bool_(False))
            continue
        ledger.time, clock.pending = clock.pending, UNDRAWN
        chosen = _choose(graph, stream, ledger.time)
        if chosen == _FAULT:
            ledger.status = book.FAULTY
            break
        if chosen == _REJECTED:
            clock.credit -= 1
            if clock.credit < -_affordable(graph):
                _tighten(graph, ledger.time)
            continue
        clock.credit += 1
        if clock.credit > _affordable(graph):
            clock.slack, clock.credit = min(2 * clock.slack, SLACK), 0.0
        path = graph.paths[np.uint64(chosen)]
        if path.source != NOBODY:
            bounds.shift(graph, path.source, -1.0)
        if path.target != NOBODY:
            bounds.shift(graph, path.target, 1.0)
        if path.tally != NOBODY:
            batch.tallies[run, path.tally] += 1
        book.note_event(ledger, path)
        if watch is not None and boxes.note_event(watch, run, path.channel, ledger.time):
            stop = min(until, boxes.pause(watch, run))
        if len(log):
            log[logged].time, log[logged].channel = ledger.time, path.channel
            logged += 1
        if book.should_stop(ledger):
            ledger.status = book.STOPPED
            break
        if logged and logged == len(log):
            break
    return logged
