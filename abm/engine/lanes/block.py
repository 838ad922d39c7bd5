"""Emit the reading of one block of lanes: its rows, the model's numbers, and the terms of rates."""

import copy
import functools
import operator
from collections.abc import Iterable
from typing import Any

from llvmlite import ir

from abm.channels import terms as op
from abm.engine.lanes import elementary, spans
from abm.engine.lanes import shape as row
from abm.engine.lanes.series import Series
from abm.engine.lanes.shape import Shape
from abm.engine.lanes.spans import Span
from abm.engine.lanes.values import Value, total, where
from abm.engine.vectors import COUNT_BITS, Vectors

NAMES = {code: name for name, code in op.OPERATIONS.items()}


class Block:
    """A block of lanes. Each term is worked out when it is first asked for."""

    def __init__(self, shape: Shape, vectors: Vectors, rows: Any, numbers: Any) -> None:
        self.shape, self.vectors, self.rows, self.numbers = shape, vectors, rows, numbers
        self.zero = Value(vectors, vectors.constant(0.0))
        self.nowhere = self.zero < 0
        self.state = [self.word(word).raw for word in range(4)]
        self.time, self.times = self.zero, Span(self.zero, self.zero)
        self.values: dict[int, Value] = {}
        self.spans: dict[int, Span] = {}
        self.doubts: list[Value] = []  # where a term that was bounded may be undefined

    def during(self, early: Value, late: Value) -> "Block":
        """Return a copy for use within a branch, with values at `early` and bounds up to `late`."""
        other = copy.copy(self)
        other.time, other.times = early, Span(early, late)
        other.values, other.spans, other.doubts = dict(self.values), {}, []
        return other

    def _address(self, row: int, kind: Any) -> Any:
        first = self.vectors.builder.gep(self.rows, [ir.IntType(64)(row * self.vectors.width)])
        return self.vectors.builder.bitcast(first, kind.as_pointer())

    def _load(self, row: int, kind: Any) -> Value:
        return self.zero.new(self.vectors.builder.load(self._address(row, kind), typ=kind, align=8))

    def real(self, row: int) -> Value:
        """Load a row of floats."""
        return self._load(row, self.vectors.real)

    def word(self, row: int) -> Value:
        """Load a row of integers."""
        return self._load(row, self.vectors.word)

    def store(self, row: int, value: Value) -> None:
        """Store a row."""
        self.vectors.builder.store(value.raw, self._address(row, value.raw.type), align=8)

    def active(self) -> Value:
        """Flag the lanes that hold a run. The rest go on stepping, through nonsense."""
        return self.word(row.ACTIVE) < 0

    def number(self, position: int) -> Value:
        """Load one of the model's numbers into every lane."""
        address = self.vectors.builder.gep(self.numbers, [ir.IntType(64)(position)])
        return self.zero.new(self.vectors.spread(self.vectors.builder.load(address)))

    def uniform(self) -> Value:
        """Draw a number. Unless `state` is stored, the next step draws it again."""
        return self.zero.new(self.vectors.uniform(self.state))

    def total(self, values: Iterable[Value]) -> Value:
        """Add floats."""
        return total(values, self.zero)

    def either(self, flags: Iterable[Value]) -> Value:
        """Flag the lanes that have any of these flags."""
        return functools.reduce(operator.or_, flags, self.nowhere)

    def headcount(self, strata: Iterable[int]) -> Value:
        """Return the number in some strata."""
        if not self.shape.grouped:
            return self.total(map(self.term, strata))
        # Many counts are loaded again sooner than they are kept in registers.
        words = [self.word(row.COUNTS + stratum) for stratum in strata]
        surplus = ((len(words) - 1) * COUNT_BITS + 2**63) % 2**64 - 2**63
        return self.zero.new(self.vectors.count((total(words, self.zero.flipped()) - surplus).raw))

    def term(self, index: int) -> Value:
        """Return a term's value."""
        if index not in self.values:
            self.values[index] = self._work_out(index, *self.shape.terms[index])
        return self.values[index]

    def _weighted(self, left: int, values: Iterable[Value]) -> Value:
        first = len(self.shape.terms) + left
        return self.total(self.number(k) * value for k, value in enumerate(values, first))

    def _work_out(self, index: int, operation: int, left: int, right: int) -> Value:
        if operation == op.SLOT:
            return self.zero.new(self.vectors.count(self.word(row.COUNTS + index).raw))
        if index in self.shape.noise:
            return self.real(self.shape.draws + self.shape.noise.index(index))
        if operation == op.CONSTANT:
            return self.number(index)
        if operation == op.HEADCOUNT:
            return self.headcount(self.shape.inputs(index))
        if operation <= op.SUM:
            return self._weighted(left, map(self.term, self.shape.inputs(index)))
        if operation == op.TIME:
            return self.time
        if operation == op.SERIES:
            return Series(self.shape.series[left], self.numbers, self.zero).at(self.time)
        x, y = self.term(left), self.term(right)
        if operation == op.GUARD:
            return where(y > 0, x, 0)
        function = op.FUNCTION_OF[operation]
        assert function.lanes
        return function.lanes(elementary, *(x, y)[: function.arity])

    def span(self, index: int) -> Span:
        """Return bounds on a term, at the present counts."""
        if not self.shape.depends[index] & op.TIMED:
            return Span(self.term(index), self.term(index))
        if index not in self.spans:
            self.spans[index] = self._bound(index, *self.shape.terms[index])
        return self.spans[index]

    def _bound(self, index: int, operation: int, left: int, right: int) -> Span:
        if operation == op.TIME:
            return self.times
        if operation == op.SERIES:
            return Series(self.shape.series[left], self.numbers, self.zero).between(self.times)
        parts = [self.span(term) for term in self.shape.inputs(index)]
        if operation <= op.SUM:  # no weight is negative
            return Span(*(self._weighted(left, ends) for ends in zip(*parts, strict=True)))
        if operation == op.GUARD:
            return Span(*(where(parts[1].high > 0, end, 0) for end in parts[0]))
        span, doubt = spans.bound(NAMES[operation], *parts)
        self.doubts += [] if doubt is None else [doubt]
        return span
