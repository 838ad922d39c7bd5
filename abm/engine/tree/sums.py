"""A sum tree sixteen wide, so that a level is one vector instruction to search or to change.

The root is node 1, and the children of node n are 16n to 16n + 15. `offsets` holds the total of
each node's earlier siblings, and at the root the total of all.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from abm.engine.jit import inline, intrinsic
from abm.engine.vectors import Vectors

FAN = 16
_FAN, ONE = np.uint64(FAN), np.uint64(1)


def nodes_for(ends: int) -> int:
    """Return the length of `offsets`. The tree's ends are its second half."""
    width = FAN
    while width < ends:
        width *= FAN
    return 2 * width


def _sixteen(context: Any, builder: Any, kind: Any, array: Any, first: Any) -> tuple[Any, Any]:
    """Return the address of `array[first : first + 16]`, and its values."""
    real, data = Vectors(builder, FAN).real, context.make_array(kind)(context, builder, array).data
    address = builder.bitcast(builder.gep(data, [first]), real.as_pointer())
    return address, builder.load(address, typ=real, align=8)


@intrinsic
def search(_: Any, starts: Any, first: Any, count: Any, point: Any) -> Any:
    """Return the last of `count` places from `first` that starts by `point`, or else `first`.

    It reads sixteen, whatever the count, so the array needs room to spare.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, first, count, point = arguments
        word, values = first.type, _sixteen(context, builder, signature.args[0], array, first)[1]
        flags = builder.fcmp_ordered("<=", values, Vectors(builder, FAN).spread(point))
        bits = builder.zext(builder.bitcast(flags, ir.IntType(FAN)), word)
        bits = builder.and_(bits, builder.sub(builder.shl(word(1), count), word(1)))
        zeros = builder.ctlz(builder.or_(bits, word(1)), ir.IntType(1)(1))
        return builder.sub(builder.add(first, word(63)), zeros)

    return types.uint64(starts, types.uint64, types.uint64, types.float64), emit


@intrinsic
def _add_after(_: Any, offsets: Any, node: Any, change: Any) -> Any:
    """Add to the offsets of a node's later siblings."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, node, change = arguments
        vectors, first = Vectors(builder, FAN), builder.and_(node, node.type(-FAN))
        address, values = _sixteen(context, builder, signature.args[0], array, first)
        later = builder.shl(node.type(-2), builder.sub(node, first))
        flags = ir.VectorType(ir.IntType(1), FAN)
        later = builder.bitcast(builder.trunc(later, ir.IntType(FAN)), flags)
        changed = builder.fadd(values, vectors.spread(change))
        builder.store(builder.select(later, changed, values), address, align=8)

    return types.void(offsets, types.uint64, types.float64), emit


@inline
def descend(offsets: np.ndarray, node: Any, point: float) -> tuple[Any, float]:
    """Return the child of a node that `point` falls in, and how far into it."""
    child = search(offsets, _FAN * node, _FAN, point)
    return child, point - offsets[child]


@inline
def add(offsets: np.ndarray, end: Any, change: float) -> None:
    """Add to one end. Each call leaves a rounding error, of the size of the total's."""
    node = np.uint64(len(offsets) >> 1) + end
    while node > ONE:
        _add_after(offsets, node, change)
        node //= _FAN
    offsets[1] += change


@inline
def add_up(offsets: np.ndarray, ends: int) -> None:
    """Build the tree afresh from the first `ends` of its ends, which hold their own totals."""
    first = np.uint64(len(offsets) >> 1)
    last = first + np.uint64(max(ends, 1)) - ONE
    while first > ONE:
        for parent in range(first // _FAN, last // _FAN + ONE):
            total = 0.0
            for node in range(_FAN * parent, _FAN * parent + _FAN):
                own = offsets[node] if node <= last else 0.0
                offsets[node] = total
                total += own
            offsets[parent] = total
        first, last = first // _FAN, last // _FAN
