"""Draw candidate events, several at a time.

Finding one is a long chain of steps that each wait for the last, so a processor finds eight side
by side far faster than in turn. They hold until a cap is raised or a factor's bounds change. Those
not yet used are then found again from the same random numbers, on which nothing has depended.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from abm.engine.draws import mixed, uniform
from abm.engine.jit import inline, intrinsic, routine
from abm.engine.tree import sums
from abm.engine.tree.arrays import AHEAD, KEPT, Tree
from abm.engine.tree.sums import FAN, ONE
from abm.engine.vectors import Vectors

_WORTHWHILE = 2.5  # candidates used between changes of the bounds, for finding many to pay
_WAIT, _POINT, _SHARE = (np.uint64(KEPT * kind) for kind in range(3))


@routine
def _seed(streams: np.ndarray, stream: Any) -> None:
    """Start `AHEAD` generators from a run's own, by SplitMix64, as `seeds.streams` does."""
    for word in range(4):
        key = np.uint64(uniform(stream) * 2.0**52)
        for lane in range(AHEAD):
            key += np.uint64(0x9E3779B97F4A7C15)
            streams[word * AHEAD + lane] = mixed(key)


@intrinsic
def _draw_numbers(_: Any, streams: Any, numbers: Any, first: Any) -> Any:
    """Draw an exponential and two uniforms for each of `AHEAD` candidates, from `first` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors, first = Vectors(builder, AHEAD), arguments[2]

        def address(array: int, index: Any, kind: Any) -> Any:
            data = context.make_array(signature.args[array])(context, builder, arguments[array])
            return builder.bitcast(builder.gep(data.data, [index]), kind.as_pointer())

        words = [address(0, first.type(AHEAD * word), vectors.word) for word in range(4)]
        state = [builder.load(word, typ=vectors.word, align=8) for word in words]
        wait, point, share = (vectors.uniform(state) for _ in range(3))
        for start, drawn in ((_WAIT, vectors.minus_log(wait)), (_POINT, point), (_SHARE, share)):
            index = builder.add(first, first.type(int(start)))
            builder.store(drawn, address(1, index, vectors.real), align=8)
        for value, word in zip(state, words, strict=True):
            builder.store(value, word, align=8)

    return types.void(streams, numbers, types.int64), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of `array[index]`, without waiting for it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flag = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(3), flag(1)])

    return types.void(array, types.uint64), emit


@inline
def move_on(tree: Tree, stream: Any) -> Any:
    """Move on to the next candidate, which is then `tree.draws[clock.position]`, and return it."""
    clock = tree.clock[0]
    clock.position += 1
    if clock.position >= clock.found:
        clock.used += clock.position
        clock.lasting += ((clock.position if clock.changed else AHEAD) - clock.lasting) / 8
        count = AHEAD if clock.lasting > _WORTHWHILE else 1
        if clock.used + count > clock.drawn:
            if not clock.drawn:
                _seed(tree.streams, stream)
            _draw_numbers(tree.streams, tree.numbers, clock.drawn & KEPT - 1)
            clock.drawn += AHEAD
        _find(tree, np.uint64(clock.used), np.uint64(count))
        clock.position, clock.found, clock.changed = 0, count, 0
    return tree.draws[clock.position]


@inline
def _find(tree: Tree, used: Any, count: Any) -> None:
    """Take each step for all the candidates before the next step."""
    draws, offsets, numbers = tree.draws, tree.offsets, tree.numbers
    total, width = offsets[1], np.uint64(len(offsets) >> 1)
    for index in range(count):
        draw, kept = draws[index], used + index & np.uint64(KEPT - 1)
        draw.wait, draw.share = numbers[_WAIT + kept] / total, numbers[_SHARE + kept]
        draw.place, draw.within = sums.descend(offsets, ONE, numbers[_POINT + kept] * total)
    level = np.uint64(FAN)
    while level < width:
        level *= np.uint64(FAN)
        for index in range(count):
            draw = draws[index]
            draw.place, draw.within = sums.descend(offsets, np.uint64(draw.place), draw.within)
    for index in range(count):
        _find_leaf(tree, draws[index], draws[index].place - width)
    for index in range(count):
        _find_channel(tree, draws[index])


@inline
def _find_leaf(tree: Tree, draw: Any, index: Any) -> None:
    """Find a candidate's leaf in a row. Rounding may pass the last row; an empty one follows it."""
    index = min(index, np.uint64(len(tree.rows) - 2))
    row = tree.rows[index]
    within, count = draw.within / row.ceiling, tree.rows[index + ONE].leaves - row.leaves
    member = sums.search(tree.starts, row.leaves, count, within)
    draw.place, draw.within = member, within - tree.starts[member]
    draw.least = row.ceiling / row.floor if row.floor > 0 else math.inf
    prefetch(tree.leaves, member)


@inline
def _find_channel(tree: Tree, draw: Any) -> None:
    leaf = tree.leaves[draw.place]
    draw.slot, draw.least = leaf.slot, draw.least * draw.within / leaf.weight
    first, count = np.uint64(leaf.first), np.uint64(leaf.count)
    while count > np.uint64(FAN):
        half = count >> ONE
        first += half * np.uint64(draw.share >= tree.shares[first + half])
        count -= half
    draw.channel = channel = sums.search(tree.shares, first, count, draw.share)
    prefetch(tree.paths, channel)
