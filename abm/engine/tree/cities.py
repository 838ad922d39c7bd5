"""A sum tree over the cities, sixteen wide, so that a level is one vector comparison.

The root is node 1, and the children of node n are 16n to 16n + 15. `totals` holds each node's
total, and `offsets` the total of its earlier siblings.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from abm.engine.jit import inline, intrinsic
from abm.engine.vectors import Vectors

FAN = 16
_FAN, _ROOT = np.uint64(FAN), np.uint64(1)


def nodes_for(cities: int) -> int:
    """Return the length of the tree's arrays. The leaves are the second half."""
    leaves = 1
    while leaves < cities:
        leaves *= FAN
    return 2 * leaves


@intrinsic
def _count_up_to(_: Any, offsets: Any, first: Any, point: Any) -> Any:
    """Count the siblings from `first` on whose offset is at most `point`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = Vectors(builder, FAN)
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        row = builder.bitcast(builder.gep(data, [arguments[1]]), vectors.real.as_pointer())
        siblings = builder.load(row, typ=vectors.real, align=8)
        flags = builder.fcmp_unordered("<=", siblings, vectors.spread(arguments[2]))
        return builder.ctpop(builder.zext(builder.bitcast(flags, ir.IntType(FAN)), ir.IntType(64)))

    return types.uint64(offsets, types.uint64, types.float64), emit


@inline
def find(offsets: np.ndarray, point: float) -> tuple[Any, float]:
    """Return the leaf that `point` falls in, counting from 0, and how far into it."""
    node, leaves = _ROOT, np.uint64(len(offsets) >> 1)
    while node < leaves:
        node = _FAN * node + _count_up_to(offsets, _FAN * node, point) - _ROOT
        point -= offsets[node]
    return node - leaves, point


@inline
def _add_children(totals: np.ndarray, offsets: np.ndarray, node: Any) -> None:
    total = 0.0
    for child in range(FAN):
        offsets[_FAN * node + np.uint64(child)] = total
        total += totals[_FAN * node + np.uint64(child)]
    totals[node] = total


@inline
def add_up(totals: np.ndarray, offsets: np.ndarray, first: Any, last: Any) -> None:
    """Add up afresh all the nodes above the leaves from `first` to `last`."""
    while first > _ROOT:
        first, last = first // _FAN, last // _FAN
        for node in range(first, last + _ROOT):
            _add_children(totals, offsets, node)
