"""Keep bounds on every node, as in Thanh, Priami and Zunino's rejection method.

A large count or sum has bounds a little wider than its value, and time has a window, so that most
changes stop where they start. A node is worked out exactly only when a candidate event falls
between its bounds.
"""

import math
from typing import Any

import numpy as np

from abm.channels import terms as op
from abm.channels.table import NOBODY
from abm.engine import arithmetic
from abm.engine.averaged.layout import IDLE, RATE, TIMED_RATE, Graph
from abm.engine.jit import inline, routine

_FALL = 1e-4  # a running sum that falls to this share of its largest has lost too many digits
# A window may hide a negative rate only if, were it positive, it would give this few events.
_NEGLIGIBLE = 1e-9


@inline
def _queue(graph: Graph, node: Any) -> None:
    node.next, graph.queues[node.level] = graph.queues[node.level], node.index


@inline
def disturb(graph: Graph, node: Any) -> None:
    """Have the next `settle` look at a node."""
    if node.next == IDLE:
        _queue(graph, node)
        if not node.touched:
            clock, node.touched = graph.clock[0], 1
            graph.touched[np.uint64(clock.touched)] = node.index
            clock.touched += 1


@inline
def shift(graph: Graph, slot: Any, people: float) -> None:
    """Add to a slot. The graph must then be settled."""
    graph.values[np.uint64(slot)] += people
    disturb(graph, graph.nodes[np.uint64(slot)])


@inline
def _sum(graph: Graph, node: Any) -> tuple[float, float]:
    size = max(-node.least, node.most)
    if node.operation != op.HEADCOUNT and not _FALL * node.largest < size < math.inf:
        least = most = 0.0
        for position in range(node.left, node.right):
            addend = graph.addends[position]
            if addend.weight:
                least += addend.weight * graph.nodes[addend.term].low
                most += addend.weight * graph.nodes[addend.term].high
        node.least, node.most, node.largest = least, most, max(-least, most)
    else:
        node.largest = max(node.largest, size)
    return node.most if node.least > node.most else node.least, node.most  # rounding can cross them


@inline
def reach(factor: Any) -> float:
    """Return a bound on a factor's size, so that candidates also find where it is negative."""
    return max(-factor.low, factor.high) if factor.high >= 0 else math.inf


@routine
def _loose(graph: Graph, node: Any, time: float) -> tuple[float, float]:
    """Bound time, or a function of what is not known exactly. Where it may be undefined, do not."""
    late = graph.clock[0].closes
    if node.operation == op.TIME:
        return time, late
    if node.operation == op.SERIES:
        return arithmetic.series_bounds(graph.series, np.int64(node.left), time, late)
    x, y = graph.nodes[node.left], graph.nodes[node.right]
    return arithmetic.bounds(np.int64(node.operation), x.low, x.high, y.low, y.high)


@inline
def _bound(graph: Graph, node: Any, time: float, slack: float) -> tuple[float, float]:
    if node.operation <= op.SUM:
        if node.operation <= op.CONSTANT:
            low = high = graph.values[node.index]
        else:
            low, high = _sum(graph, node)
        if node.operation == op.CONSTANT or not high - low < math.inf:
            return low, high
        under, over = np.floor(abs(low) * slack), np.floor(abs(high) * slack)
        if 0 <= low - node.low <= 2 * under and 0 <= node.high - high <= 2 * over:
            return node.low, node.high
        return low - under, high + over
    if node.operation >= op.GUARD:
        x, y = graph.nodes[node.left], graph.nodes[node.right]
        if node.operation >= RATE:
            hidden = -x.high * y.low * (graph.clock[0].closes - time)
            if node.operation == TIMED_RATE and hidden > _NEGLIGIBLE:
                return 0.0, math.inf
            return 0.0, x.high * reach(y) if x.high else 0.0
        if x.low >= 0 and x.high < math.inf and y.low > 0 and y.high < math.inf:
            if node.operation == op.MULTIPLY:
                return x.low * y.low, x.high * y.high
            if node.operation == op.DIVIDE:
                return x.low / y.high, x.high / y.low
        if node.operation == op.MULTIPLY and x.low == x.high and y.low == y.high:
            return x.low * y.low, x.low * y.low
    return _loose(graph, node, time)


@routine
def settle(graph: Graph, time: float) -> None:
    """Bound the disturbed nodes, and those that read any whose bounds change."""
    slack = graph.clock[0].slack
    for level in range(len(graph.queues)):
        index, graph.queues[level] = graph.queues[level], NOBODY
        while index != NOBODY:
            node = graph.nodes[np.uint32(index)]
            index, node.next = node.next, IDLE
            low, high = _bound(graph, node, time, slack)
            if not low <= high:
                low, high = -math.inf, math.inf
            if low != node.low or high != node.high:
                fall, rise, node.low, node.high = low - node.low, high - node.high, low, high
                for position in range(node.first_reader, node.last_reader):
                    weight, reader = graph.readers[position].weight, graph.readers[position].term
                    graph.nodes[reader].least += weight * fall
                    graph.nodes[reader].most += weight * rise
                    disturb(graph, graph.nodes[reader])


@inline
def _meet(graph: Graph, index: Any, count: int) -> int:
    """Note a node that an exact value needs, and return how many are left to look under."""
    node = graph.nodes[index]
    if node.operation <= op.CONSTANT or node.next != IDLE:
        return count
    if node.low == node.high:
        graph.values[index] = node.low
        return count
    _queue(graph, node)
    graph.cone[count] = index
    return count + 1


@routine
def exact(graph: Graph, top: Any, time: float) -> float:
    """Return the value at `time` of a term of a settled graph."""
    count = _meet(graph, top, np.int64(0))
    while count:
        count -= 1
        node = graph.nodes[graph.cone[count]]
        if node.operation <= op.SUM:
            for position in range(node.left, node.right):
                count = _meet(graph, graph.addends[position].term, count)
        elif node.operation >= op.GUARD:
            count = _meet(graph, node.left, _meet(graph, node.right, count))
    for level in range(len(graph.queues)):
        index, graph.queues[level] = graph.queues[level], NOBODY
        while index != NOBODY:
            node = graph.nodes[np.uint32(index)]
            index, node.next = node.next, IDLE
            value = arithmetic.value_at(node, graph.values, graph.addends, graph.series, time)
            graph.values[node.index] = value
    return graph.values[top]
