"""Generate the loop of one small model, as LLVM vector instructions.

Only the model's shape goes into the code. Its numbers are read from an array, and no text of a
user's comes near it. A lane holds one run, as the rows named in `shape`. Its pending event is
implicit: a step that would pass the lane's STOP stores nothing, and the same is drawn later.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir

from abm.channels import terms as op
from abm.channels.table import NOBODY, Channels
from abm.engine.lanes import native, spans
from abm.engine.lanes import shape as row
from abm.engine.lanes.block import NAMES, Block
from abm.engine.lanes.choice import Flat, Grouped
from abm.engine.lanes.shape import Shape
from abm.engine.lanes.thinning import Thinning
from abm.engine.lanes.values import Value, total, where
from abm.engine.vectors import Vectors

# Every step works out every term and every leaf, so past this many instructions the tree kernel is
# at least half as fast for many runs, and three times as fast for one.
MOST_WORK = 1000
_LONG = [op.OPERATIONS[name] for name in ("^", "exp", "log", "sin", "cos", "tanh")]
_MOST_SERIES = 200_000  # numbers; the tables of a series take twenty times as many


def best_width(shape: Shape, runs: int) -> int:
    """Return the lanes for a block. Every width gives the same histories.

    A tiny model's step is one long chain, so it gains from several registers side by side. A
    larger one runs out of registers.
    """
    if runs == 1:
        return 1
    return 16 if len(shape.channels) <= 4 and runs >= 16 else native.register_width()


def work(channels: Channels) -> int:
    """Estimate the instructions of a step that grow with the model."""
    terms, table = channels.terms, channels.table
    depends = terms.table["depends"][np.isin(terms.table["operation"], [*_LONG, op.SERIES])]
    # A season is seldom worked out. A function of both time and counts is worked out at each bound.
    long = np.where(
        depends & (op.COUNTED | op.NOISY), np.where(depends & op.TIMED, 200, 80), 20
    ).sum()
    count = len(terms.table) + len(terms.addends) + int(long)
    if len(table) > row.MOST_UNGROUPED:
        count += 5 * len(np.unique(table[["factor", "slot"]])) + 20 * len(set(table["factor"]))
    return count


def fits(channels: Channels) -> bool:
    """Say whether a model is small and plain enough for lanes."""
    terms = channels.terms
    if len(channels.table) > row.MOST_CHANNELS or len(terms.series) > _MOST_SERIES:
        return False
    calls = terms.table[terms.table["operation"] > op.GUARD]
    timed = calls[calls["depends"] & op.TIMED > 0]
    return (
        work(channels) <= MOST_WORK
        and terms.slots == len(channels.infected)
        and all(op.FUNCTION_OF[code].lanes for code in set(calls["operation"].tolist()))
        and all(spans.can_bound(NAMES[code]) for code in set(timed["operation"].tolist()))
    )


@functools.lru_cache(maxsize=256)
def compiled(shape: Shape, width: int) -> native.Native:
    """Return `int loop(lanes, numbers, blocks, steps)`, for blocks of `width` lanes.

    It steps each block in turn, and returns the first that needs attention, or -1 after `steps`
    rounds. At width 1 it also reports the channel FIRED, or the number of channels for none.
    """
    return native.load((shape, width), "loop", lambda: instructions(shape, width))


def instructions(shape: Shape, width: int) -> ir.Module:
    """Generate the loop."""
    module, word = ir.Module(), ir.IntType(64)
    kind = ir.FunctionType(word, [word.as_pointer(), ir.DoubleType().as_pointer(), word, word])
    function = ir.Function(module, kind, "loop")
    lanes, numbers, blocks, steps = function.args
    start, head, finish = (function.append_basic_block() for _ in range(3))
    build = ir.IRBuilder(start)
    build.branch(head)

    build.position_at_end(head)
    block, done = build.phi(word), build.phi(word)
    first = build.gep(lanes, [build.mul(block, word(shape.rows * width))])
    step = _Step(Block(shape, Vectors(build, width), first, numbers), block)
    step.draw()
    step.commit()
    following = build.add(block, word(1))
    wraps = build.icmp_signed("==", following, blocks)
    rounds = build.add(done, build.zext(wraps, word))
    for value, later in ((block, build.select(wraps, word(0), following)), (done, rounds)):
        value.add_incoming(word(0), start)
        value.add_incoming(later, build.block)
    build.cbranch(build.icmp_signed("<", rounds, steps), head, finish)

    build.position_at_end(finish)
    build.ret(word(-1))
    return module


class _Step:
    """Emits one step of the direct method for one block of lanes, whose number is `number`."""

    def __init__(self, block: Block, number: Any) -> None:
        self.block, self.shape, self.number = block, block.shape, number
        self.choice = Grouped(block) if self.shape.grouped else Flat(block)
        self.thinning = Thinning(block) if self.shape.seasons else None
        self.faults: list[Value] = []
        self.parts: list[tuple[int, Value]] = []
        self.steady: list[Value] = []  # the rates that do not change with time

    def rates(self) -> Iterator[Value]:
        """Yield the rates, or their lower bounds. A factor is 0 where nobody is exposed to it.

        Each is emitted just before it is added, which keeps few values in registers.
        """
        for factor, exposed in self.choice.exposed():
            timed = self.shape.depends[factor] & op.TIMED
            parts = [] if factor == NOBODY else list(exposed)
            value = self.factor(factor, self.block.total(parts)) if parts else None
            for part in parts or exposed:
                rate = part if value is None else part * value
                self.parts.append((factor, part))
                self.steady += [] if timed else [rate]
                yield rate

    def factor(self, factor: int, exposed: Value) -> Value:
        if self.thinning and self.shape.depends[factor] & op.TIMED:
            return self.thinning.least(factor, exposed)
        value = where(exposed > 0, self.block.term(factor), 0)
        self.faults.append(~(value >= 0))
        return value

    def draw(self) -> None:
        """Draw the step's time, and return from the loop if any lane needs attention first."""
        block, shape = self.block, self.shape
        wait = block.zero.new(block.vectors.minus_log(block.uniform().raw))
        self.edges = list(itertools.accumulate(self.rates())) or [block.zero]
        if self.thinning:
            self.next = self.thinning.next_time(wait, self.edges[-1])
        else:
            self.next = block.real(row.TIME) + wait / self.edges[-1]
        steady = block.total(self.steady) if self.thinning else self.edges[-1]
        self.faults.append(~(steady < math.inf))
        self.infected = self.cases = block.headcount(np.flatnonzero(shape.cases).tolist())
        limits = [self.next > block.real(row.STOP), self.cases >= block.real(row.HIGH)]
        if shape.infected != shape.cases:  # otherwise HIGH does the work of WAKE
            others = np.flatnonzero(np.greater(shape.infected, shape.cases))
            self.infected = self.cases + block.headcount(others.tolist())
            limits.append(self.infected >= block.real(row.WAKE))
        limits.append(self.infected <= block.real(row.LOW))
        self.strays = block.either(map(self.outside, range(len(shape.watched))))
        limits += [self.strays] if shape.watched else []
        faulty = block.either(self.faults)
        self.attend(block.either([faulty, *limits]), faulty)

    def outside(self, number: int) -> Value:
        """Flag the lanes in which a watched sum is out of its box. Below it, it wraps round."""
        block, first = self.block, self.shape.boxes + 2 * number
        words = (block.word(row.COUNTS + member) for member in self.shape.watched[number])
        over, most = total(words, block.zero) - block.word(first), block.word(first + 1)
        return over.new(block.vectors.builder.icmp_unsigned(">", over.raw, most.raw))

    def attend(self, wanted: Value, faulty: Value, time: Value | None = None) -> None:
        """Return from the loop if a lane is `wanted`. A fault is now, unless at a later `time`."""
        block, build = self.block, self.block.vectors.builder
        with build.if_then((wanted & block.active()).any(), likely=False):
            if time is not None:
                block.store(row.TIME, where(faulty, time, block.real(row.TIME)))
            block.store(row.NEXT, where(faulty, math.nan, self.next))
            block.store(row.INFECTED, self.infected)
            block.store(row.CASES, self.cases)
            if self.shape.watched:
                block.store(row.FIRED, self.strays.cast("sext", False))
            build.ret(self.number)

    def commit(self) -> None:
        """Move each lane on, and apply its event if it has one."""
        block, edges = self.block, self.edges
        if self.thinning:
            point, edges = self.thinning.settle(
                self.parts, edges, lambda faulty: self.attend(faulty, faulty, self.next)
            )
        else:
            point = block.uniform() * edges[-1]

        @functools.cache
        def past(rates: int) -> Value:
            if rates == 0 or (rates == len(edges) and not self.thinning):
                return point.new(block.vectors.constant(0 if rates else -1))
            return (~(point < edges[rates - 1])).cast("sext", False)

        draws = [block.uniform() for _ in range(self.choice.DRAWS)]
        for number, word in enumerate(block.state):
            block.store(number, point.new(word))
        block.store(row.TIME, self.next)
        peak = block.real(row.PEAK)  # the other way round is a masked store, which is slow to load
        block.store(row.PEAK, where(peak > self.cases, peak, self.cases))
        block.store(row.EVENTS, block.word(row.EVENTS) + 1 + past(len(edges)))
        self.choice.fire(past, draws)
