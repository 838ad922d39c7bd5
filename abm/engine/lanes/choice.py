"""Find the channel that a point falls in and apply it: one way for few, and one for many."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from abm.channels.table import NOBODY
from abm.engine.lanes import shape as row
from abm.engine.lanes.block import Block
from abm.engine.lanes.shape import Channel, Shape
from abm.engine.lanes.values import Value, total, where
from abm.engine.vectors import Vectors

# past(k) is -1 in the lanes whose point is beyond the first k rates, and 0 in the rest.
Past = Callable[[int], Value]
# A factor, and the weighted people of each rate that has it.
Shared = tuple[int, Iterable[Value]]
_WORD = ir.IntType(64)


def _touched(shape: Shape, channel: Channel) -> Iterator[tuple[int, int]]:
    """Yield the rows of a channel's source, target and tally, or NOBODY, with their changes."""
    firsts = row.COUNTS, row.COUNTS, row.COUNTS + len(shape.infected)
    for index, first, change in zip(channel[2:], firsts, (-1, 1, 1), strict=True):
        yield NOBODY if index == NOBODY else first + index, change


class Flat:
    """Each channel has a rate of its own, and every row is updated in every lane at once."""

    DRAWS = 0

    def __init__(self, block: Block) -> None:
        self.block, self.shape = block, block.shape

    def exposed(self) -> Iterator[Shared]:
        """Yield each factor, with the weighted people of each of its channels."""
        block, numbered = self.block, enumerate(self.shape.channels, self.shape.weights)
        for factor, run in itertools.groupby(numbered, lambda pair: pair[1].factor):
            yield factor, (block.number(k) * block.term(channel.slot) for k, channel in run)

    def fire(self, past: Past, draws: list[Value]) -> None:
        """Apply each lane's channel. A run of channels that change a row alike costs one sum."""
        block, runs = self.block, self._effects()
        chosen = functools.cache(lambda start, end: past(end) - past(start))
        values: dict[int, Value] = {}
        last = {number: end for end, _, number, _ in runs}
        # Going through the channels in order keeps few values in registers at a time.
        for end, start, number, change in runs:
            value = values[number] if number in values else block.word(number)
            values[number] = (
                value + chosen(start, end) if change > 0 else value - chosen(start, end)
            )
            if end == last[number]:
                block.store(number, values[number])
        if block.vectors.width == 1:
            edges = map(past, range(1, len(self.shape.channels) + 1))
            block.store(row.FIRED, 0 - total(edges, block.zero.flipped()))

    def _effects(self) -> list[tuple[int, int, int, int]]:
        """List the runs of channels that change a row alike, as (end, start, row, change)."""
        changes: dict[int, list[int]] = defaultdict(lambda: [0] * len(self.shape.channels))
        for position, channel in enumerate(self.shape.channels):
            for number, change in _touched(self.shape, channel):
                if number != NOBODY:
                    changes[number][position] += change
        runs = []
        for number, column in changes.items():
            for change, run in itertools.groupby(range(len(column)), column.__getitem__):
                channels = list(run)
                runs += [(channels[-1] + 1, channels[0], number, change)] if change else []
        return sorted(runs)


class Grouped:
    """Each group has a rate, so that a step costs the strata and not the channels.

    One lane at a time then searches for its leaf and for its channel, each with a draw of its own,
    and changes three rows.
    """

    DRAWS = 2

    def __init__(self, block: Block) -> None:
        self.block, self.shape, self.build = block, block.shape, block.vectors.builder
        # The running sums [group, leaf, lane], but for each group's last. One more is for no event.
        sizes = [*map(len, self.shape.groups), 1]
        self.sums = self._scratch(len(sizes) * row.GROUP)
        self.totals: list[Value] = []
        with self.build.goto_entry_block():
            for group, size in enumerate(sizes):
                for leaf in range(size - 1, row.GROUP - 1):
                    self._keep(block.zero.like(math.inf), self.sums, group * row.GROUP + leaf)

    def _scratch(self, rows: int) -> Any:
        with self.build.goto_entry_block():
            return self.build.alloca(self.block.vectors.word, rows)

    def _keep(self, value: Value, scratch: Any, place: int) -> None:
        bits = value.flipped() if value.is_real else value
        self.build.store(bits.raw, self.build.gep(scratch, [_WORD(place)]))

    def _read(self, array: Any, position: Value, kind: Any = _WORD) -> Value:
        first = self.build.bitcast(array, kind.as_pointer())
        return position.new(self.build.load(self.build.gep(first, [position.raw])))

    def _table(self, entries: Sequence[int], position: Value) -> Value:
        module, kind = self.build.module, ir.ArrayType(ir.IntType(16), len(entries))
        table = ir.GlobalVariable(module, kind, module.get_unique_name("table"))
        table.initializer, table.global_constant, table.linkage = kind(entries), True, "private"
        return self._read(table, position, kind.element).cast("zext", False)

    def exposed(self) -> Iterator[Shared]:
        """Yield each group's factor, with its weighted people."""
        block, shape = self.block, self.shape
        for number, group in enumerate(shape.groups):
            running = block.zero
            for place, leaf in enumerate(group, number * row.GROUP):
                people = block.term(shape.channels[leaf.start].slot)
                running = block.number(shape.weights + leaf.start).call("fma", people, running)
                if leaf is not group[-1]:
                    self._keep(running, self.sums, place)
            self.totals.append(running)
            yield shape.channels[group[0].start].factor, [running]

    def _search(self, edges: Any, first: Value, size: int, stride: int, key: Value) -> Value:
        """Return the first of `size` places from `first` whose edge is above `key`, by quarters.

        Floats are compared by their bits, which are in order if they are not negative.
        """
        for step in reversed([4**power for power in range(size) if 4**power < size]):
            probes = (first + (place - 1) * stride for place in range(step, size, step)[:3])
            passed = [(self._read(edges, probe) <= key).cast("zext", False) for probe in probes]
            first += total(passed, key) * (step * stride)
        return first

    def fire(self, past: Past, draws: list[Value]) -> None:
        """Apply each lane's channel."""
        block, shape, build, width = self.block, self.shape, self.build, self.block.vectors.width
        people = self.totals[0]
        for number, later in enumerate(self.totals[1:], 1):
            people = where(past(number) < 0, later, people)
        groups = 0 - total(map(past, range(1, len(shape.groups) + 1)), block.zero.flipped())
        drawn = self._scratch(3)
        self._keep(groups * (row.GROUP * width), drawn, 0)
        self._keep(draws[0] * people, drawn, 1)
        self._keep((draws[1] * 2.0**row.SHARE_BITS).cast("fptosi", False), drawn, 2)

        firsts = [len(shape.channels)] * (row.GROUP * (len(shape.groups) + 1))
        for number, group in enumerate(shape.groups):
            firsts[number * row.GROUP : number * row.GROUP + len(group)] = (k.start for k in group)
        widest = max(len(leaf) for group in shape.groups for leaf in group)
        shares = build.gep(block.numbers, [_WORD(shape.weights + len(shape.channels))])
        with cgutils.for_range(build, _WORD(width)) as loop:
            lane = Value(Vectors(build, 1), loop.index)
            start, point, share = (self._read(drawn, lane + k * width) for k in range(3))
            leaf = self._search(self.sums, start + lane, max(map(len, shape.groups)), width, point)
            first = self._table(firsts, leaf >> (width.bit_length() - 1))
            channel = self._search(shares, first, widest, 1, (first << row.SHARE_BITS) + share)
            for column in zip(*(_touched(shape, one) for one in shape.channels), strict=True):
                # FIRED takes the changes that are meant for no row.
                rows = [row.FIRED if number == NOBODY else number for number, _ in column]
                place = self._table([*rows, row.FIRED], channel) * width + lane
                changed = self._read(block.rows, place) + column[0][1]
                build.store(changed.raw, build.gep(block.rows, [place.raw]))
            if width == 1:
                block.store(row.FIRED, channel)
