"""Generate the branch-free loop of one small model, as LLVM vector instructions.

Only the model's shape goes into the code. Its numbers are read from an array, and no text of a
user's comes near it. A lane holds one run as the rows named below. Its pending event is implicit:
a step that would pass the lane's STOP stores nothing, and is drawn again, the same, later.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from abm.channels import terms as op
from abm.channels.table import NOBODY, Channels
from abm.engine.lanes import native
from abm.engine.vectors import Vectors

# Four words of the generator come first. The strata's counts, then the tallies, come last.
# ACTIVE is all ones or 0. A lane needs attention once its infected are down to LOW or up to WAKE,
# or its cases are up to HIGH. NEXT, INFECTED and CASES are then written for its block.
TIME, STOP, LOW, WAKE, HIGH, PEAK, ACTIVE, EVENTS = range(4, 12)
NEXT, INFECTED, CASES, FIRED, COUNTS = range(12, 17)

# Every step works out every rate, so past this size the tree kernel is faster.
MOST_CHANNELS, MOST_TERMS = 64, 1000

_EMITTERS = {code: function.lanes for code, function in op.FUNCTION_OF.items() if function.lanes}


class Shape(NamedTuple):
    """All that the code depends on: a model without its numbers."""

    terms: tuple[tuple[int, int, int], ...]  # operation, left, right
    addends: tuple[int, ...]
    channels: tuple[tuple[int, int, int, int, int], ...]  # slot, factor, source, target, tally
    infected: tuple[bool, ...]
    cases: tuple[bool, ...]
    tallies: int


def best_width(shape: Shape, runs: int) -> int:
    """Return the lanes for a block. Every width gives the same histories.

    A tiny model's step is one long chain, so it gains from several registers side by side. A
    larger one runs out of registers.
    """
    if runs == 1:
        return 1
    return 16 if len(shape.channels) <= 4 and runs >= 16 else native.register_width()


def fits(channels: Channels) -> bool:
    """Say whether a model is small and plain enough for lanes."""
    terms = channels.terms
    operations = terms.table["operation"]
    return bool(
        len(channels.table) <= MOST_CHANNELS
        and len(terms.table) + len(terms.addends) <= MOST_TERMS
        and terms.slots == len(channels.infected)
        and np.isin(operations[operations > op.GUARD], list(_EMITTERS)).all()
        and not (terms.table["depends"] & op.TIMED).any()
    )


def shape_and_numbers(channels: Channels) -> tuple[Shape, np.ndarray]:
    """Separate what is compiled from what is data."""
    terms, table = channels.terms, channels.table
    shape = Shape(
        tuple(terms.table[["operation", "left", "right"]].tolist()),
        tuple(terms.addends["term"].tolist()),
        tuple(table[["slot", "factor", "source", "target", "tally"]].tolist()),
        tuple(channels.infected.tolist()),
        tuple(channels.cases.tolist()),
        channels.tallies,
    )
    constant = terms.table["operation"][table["factor"]] == op.CONSTANT
    # A usable constant factor is 1. Any other is checked in the loop like a factor that varies.
    plain = constant & (terms.values[table["factor"]] == 1)
    rows = zip(shape.channels, plain, strict=True)
    shape = shape._replace(channels=tuple((c[0], NOBODY, *c[2:]) if p else c for c, p in rows))
    return shape, np.concatenate([terms.values, terms.addends["weight"], table["weight"]])


@functools.lru_cache(maxsize=256)
def compiled(shape: Shape, width: int) -> native.Native:
    """Return `int loop(lanes, numbers, blocks, steps)`, for blocks of `width` lanes.

    It steps each block in turn, and returns the first that needs attention, or -1 after `steps`
    rounds. At width 1 it also reports FIRED.
    """
    return native.load((shape, width), "loop", lambda: instructions(shape, width))


def instructions(shape: Shape, width: int) -> ir.Module:
    """Generate the loop."""
    module, word = ir.Module(), ir.IntType(64)
    kind = ir.FunctionType(word, [word.as_pointer(), ir.DoubleType().as_pointer(), word, word])
    function = ir.Function(module, kind, "loop")
    lanes, numbers, blocks, steps = function.args
    start, head, attend, commit, finish = (function.append_basic_block() for _ in range(5))
    build = ir.IRBuilder(start)
    build.branch(head)

    build.position_at_end(head)
    block, done = build.phi(word), build.phi(word)
    rows = COUNTS + len(shape.infected) + shape.tallies
    first = build.gep(lanes, [build.mul(block, word(rows * width))])
    step = _Step(shape, Vectors(build, width), first, numbers)
    build.cbranch(step.draw(), attend, commit).set_weights([1, 1000])

    build.position_at_end(attend)
    step.report()
    build.ret(block)

    build.position_at_end(commit)
    step.commit()
    following = build.add(block, word(1))
    wraps = build.icmp_signed("==", following, blocks)
    rounds = build.add(done, build.zext(wraps, word))
    for value, later in ((block, build.select(wraps, word(0), following)), (done, rounds)):
        value.add_incoming(word(0), start)
        value.add_incoming(later, commit)
    build.cbranch(build.icmp_signed("<", rounds, steps), head, finish)

    build.position_at_end(finish)
    build.ret(word(-1))
    return module


class _Step:
    """Emits one event of the direct method for one block of lanes."""

    def __init__(self, shape: Shape, vectors: Vectors, block: Any, numbers: Any) -> None:
        self.shape, self.vectors, self.build = shape, vectors, vectors.builder
        self.block, self.numbers = block, numbers
        self.zero = vectors.constant(0.0)
        self.values: dict[int, Any] = {}
        self.faults: list[Any] = []

    def address(self, row: int, kind: Any) -> Any:
        first = self.build.gep(self.block, [ir.IntType(64)(row * self.vectors.width)])
        return self.build.bitcast(first, kind.as_pointer())

    def load(self, row: int, kind: Any = None) -> Any:
        kind = kind or self.vectors.real
        return self.build.load(self.address(row, kind), typ=kind, align=8)

    def store(self, row: int, value: Any) -> None:
        self.build.store(value, self.address(row, value.type), align=8)

    def number(self, position: int) -> Any:
        address = self.build.gep(self.numbers, [ir.IntType(64)(position)])
        return self.vectors.spread(self.build.load(address))

    def total(self, values: Iterable[Any]) -> Any:
        """Add in pairs, for a short chain of dependent instructions."""
        level = list(values) or [self.zero]
        while len(level) > 1:
            odd = level[len(level) & ~1 :]
            level = [*map(self.build.fadd, level[0::2], level[1::2]), *odd]
        return level[0]

    def headcount(self, mask: Iterable[bool]) -> Any:
        return self.total(self.term(stratum) for stratum, marked in enumerate(mask) if marked)

    def term(self, index: int) -> Any:
        if index not in self.values:
            self.values[index] = self.work_out(index, *self.shape.terms[index])
        return self.values[index]

    def work_out(self, index: int, operation: int, left: int, right: int) -> Any:
        build, vectors, shape = self.build, self.vectors, self.shape
        if operation == op.SLOT:
            return vectors.count(self.load(COUNTS + index, vectors.word))
        if operation == op.CONSTANT:
            return self.number(index)
        if operation == op.HEADCOUNT:
            return self.total(map(self.term, shape.addends[left:right]))
        if operation <= op.SUM:
            return self.total(
                build.fmul(self.number(len(shape.terms) + row), self.term(shape.addends[row]))
                for row in range(left, right)
            )
        x, y = self.term(left), self.term(right)
        if operation == op.GUARD:
            return build.select(build.fcmp_ordered(">", y, self.zero), x, self.zero)
        return _EMITTERS[operation](vectors, *(x, y)[: op.FUNCTION_OF[operation].arity])

    def rates(self) -> Iterator[Any]:
        """Yield each channel's rate. A factor counts as 0 where nobody is exposed to it."""
        build, shape = self.build, self.shape
        first = len(shape.terms) + len(shape.addends)
        for factor, group in itertools.groupby(enumerate(shape.channels), lambda row: row[1][1]):
            exposed = (build.fmul(self.number(first + k), self.term(row[0])) for k, row in group)
            if factor == NOBODY:
                yield from exposed
                continue
            parts = list(exposed)
            anyone = build.fcmp_ordered(">", self.total(parts), self.zero)
            value = build.select(anyone, self.term(factor), self.zero)
            self.faults.append(build.fcmp_unordered("<", value, self.zero))
            yield from (build.fmul(part, value) for part in parts)

    def draw(self) -> Any:
        """Draw the next event's time, and return whether any lane needs attention first."""
        build, vectors = self.build, self.vectors
        self.state = [self.load(row, vectors.word) for row in range(4)]
        wait = vectors.minus_log(vectors.uniform(self.state))
        self.running = list(itertools.accumulate(self.rates(), build.fadd)) or [self.zero]
        total = self.running[-1]
        self.next = build.fadd(self.load(TIME), build.fdiv(wait, total))
        self.infected = self.cases = self.headcount(self.shape.cases)
        waking = []
        if self.shape.infected != self.shape.cases:  # otherwise HIGH does the work of WAKE
            others = np.greater(self.shape.infected, self.shape.cases)
            self.infected = build.fadd(self.cases, self.headcount(others))
            waking.append(build.fcmp_ordered(">=", self.infected, self.load(WAKE)))
        self.faults.append(build.fcmp_unordered(">=", total, vectors.constant(math.inf)))
        self.faulty = functools.reduce(build.or_, self.faults)
        reasons = (
            self.faulty,
            build.fcmp_ordered(">", self.next, self.load(STOP)),
            build.fcmp_ordered("<=", self.infected, self.load(LOW)),
            build.fcmp_ordered(">=", self.cases, self.load(HIGH)),
            *waking,
        )
        active = build.icmp_signed("<", self.load(ACTIVE, vectors.word), vectors.constant(0))
        return vectors.any(build.and_(functools.reduce(build.or_, reasons), active))

    def report(self) -> None:
        self.store(NEXT, self.build.select(self.faulty, self.vectors.constant(math.nan), self.next))
        self.store(INFECTED, self.infected)
        self.store(CASES, self.cases)

    def commit(self) -> None:
        """Choose each lane's channel and apply it."""
        build, vectors, shape = self.build, self.vectors, self.shape
        point = build.fmul(vectors.uniform(self.state), self.running[-1])
        for row, word in enumerate(self.state):
            self.store(row, word)
        self.store(TIME, self.next)
        peak = self.load(PEAK)
        self.store(PEAK, build.select(build.fcmp_ordered(">", peak, self.cases), peak, self.cases))
        self.store(EVENTS, build.add(self.load(EVENTS, vectors.word), vectors.constant(1)))

        # past(k) is -1 if the chosen channel is k or later, so past(j) - past(i) is 1 if it is
        # in i..j-1. A run of channels with the same effect on a row costs one subtraction.
        @functools.cache
        def past(channel: int) -> Any:
            if channel in (0, len(shape.channels)):
                return vectors.constant(0 if channel else -1)
            edge = self.running[channel - 1]
            return build.sext(build.fcmp_ordered(">=", point, edge), vectors.word)

        # Going through the channels in order keeps few values in registers at a time.
        chosen = functools.cache(lambda start, end: build.sub(past(end), past(start)))
        runs = self.effects()
        values: dict[int, Any] = {}
        last = {row: end for end, _, row, _ in runs}
        for end, start, row, change in runs:
            value = values[row] if row in values else self.load(row, vectors.word)
            values[row] = (build.add if change > 0 else build.sub)(value, chosen(start, end))
            if end == last[row]:
                self.store(row, values[row])
        if vectors.width == 1:
            edges = map(past, range(1, len(shape.channels)))
            self.store(FIRED, functools.reduce(build.sub, edges, vectors.constant(0)))

    def effects(self) -> list[tuple[int, int, int, int]]:
        """List the runs of channels that change a row alike, as (end, start, row, change)."""
        shape = self.shape
        tallies = COUNTS + len(shape.infected)
        changes: dict[int, list[int]] = defaultdict(lambda: [0] * len(shape.channels))
        for channel, (_, _, source, target, tally) in enumerate(shape.channels):
            touched = (source, COUNTS, -1), (target, COUNTS, 1), (tally, tallies, 1)
            for index, first, change in touched:
                if index != NOBODY:
                    changes[first + index][channel] += change
        runs = []
        for row, column in changes.items():
            for change, run in itertools.groupby(range(len(column)), column.__getitem__):
                channels = list(run)
                runs += [(channels[-1] + 1, channels[0], row, change)] if change else []
        return sorted(runs)
