"""Rates that change with time: Lewis and Shedler's thinning, with a squeeze.

Each lane keeps bounds on its seasons over a window of time, from which every step bounds the rates.
Candidates come at the upper bound. Most fall under the lower one, and are events whatever the rate
is. Only for one in the gap between the two are the rates worked out. A window depends on its run's
past alone, so never on the output times or on other lanes.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

from abm.channels import terms as op
from abm.engine.lanes import shape as row
from abm.engine.lanes.block import Block
from abm.engine.lanes.spans import Span
from abm.engine.lanes.values import Value, at_least, at_most, if_any, where

# A window is halved while more candidates than this are expected in its gap. They cost about as
# much as opening a window does.
AFFORDABLE = 8.0
# A window may hide a negative rate only if, were it positive, it would give this few events.
_NEGLIGIBLE = 1e-9
# As shares of the time: the longest window in which a rate may be undefined, and the shortest of
# all. One that short and still unbounded is next to a singularity, and is passed over.
_DOUBTFUL, _SHORTEST = 1e-5, 1e-14
_FIRST, _LONGEST = 4.0, 1e300

# For each rate, its factor and the weighted people that this multiplies.
Parts = list[tuple[int, Value]]


class _Verdict(NamedTuple):
    """What a step does in each lane."""

    time: Value  # that of a candidate, or of the window's end, or now if the window is loose
    candidate: Value
    loose: Value
    suspect: Value  # the bounds do not show that the rates are usable


class Thinning:
    """Emits the parts of a step that deal with time.

    In the usual step every lane has a candidate under its lower bound. All else is in branches,
    whose results are the same for such a lane.
    """

    def __init__(self, block: Block) -> None:
        self.block, self.first = block, block.shape.window
        self.seasons = list(zip(block.shape.seasons, itertools.count(self.first + row.BOUNDS, 2)))
        for term, low in self.seasons:
            block.spans[term] = Span(block.real(low), block.real(low + 1))
        self.gaps: list[Value] = []
        self.lows: list[tuple[Value, Value]] = []  # the exposed, and their factor's lower bound

    def least(self, factor: int, exposed: Value) -> Value:
        """Return the least that a factor can usably be, and note how far it may be from that."""
        low, high = (where(exposed > 0, end, 0) for end in self.block.span(factor))
        least = at_least(low, 0)
        self.gaps.append(exposed * (at_least(high, 0) - least))
        self.lows.append((exposed, low))
        return least

    def next_time(self, wait: Value, least: Value) -> Value:
        """Return the time of the step, given a unit wait and the lower bound on the total rate."""
        block = self.block
        self.now, self.gap = block.real(row.TIME), block.total(self.gaps)
        self.most = least + self.gap
        self.drawn = self.now + wait / self.most
        sure = block.real(self.first + row.SURE)
        tight = (self.gap * (sure - self.now) <= AFFORDABLE) & (self.most < math.inf)
        signs = (~(low >= 0) for _, low in self.lows)
        self.unusual = block.either([~(tight & (self.drawn < sure)), *signs, *block.doubts])
        return if_any(self.unusual & block.active(), [self.drawn], lambda: self._verdict()[:1])[0]

    def _verdict(self) -> _Verdict:
        block, now = self.block, self.now
        closes = at_least(block.real(self.first + row.CLOSES), now)
        left, scale = closes - now, at_least(now, 1e-6)
        negative = block.total(exposed * -at_most(low, 0) for exposed, low in self.lows)
        doubt = block.either([block.real(self.first + row.SURE) < closes, *block.doubts])
        bounded = self.most < math.inf
        tight = bounded & (self.gap * left <= AFFORDABLE)
        safe = (negative * left <= _NEGLIGIBLE) & (~doubt | (left <= scale * _DOUBTFUL))
        loose = ~(tight & safe) & (left > scale * _SHORTEST)
        candidate = ~loose & bounded & (self.drawn < closes)
        time = where(candidate, self.drawn, where(loose, now, closes))
        return _Verdict(time, candidate, loose, doubt | ~(bounded & (negative <= 0)))

    def settle(
        self, parts: Parts, edges: list[Value], fail: Callable[[Value], None]
    ) -> tuple[Value, list[Value]]:
        """Return a point, and the running sums of rates that it is to be placed among.

        It is past them all where there is no event. `fail` is given the lanes with a faulty rate.
        """
        block = self.block
        point = block.uniform() * self.most
        in_gap = point >= edges[-1]

        def look_closely() -> list[Value]:
            verdict = self._verdict()
            unsure = verdict.candidate & in_gap
            wanted = (unsure | verdict.suspect) & block.active()

            def work_out() -> list[Value]:
                faulty, others = self._excesses(parts, edges[-1], verdict.time)
                fail(faulty & wanted)
                return [where(unsure, *pair) for pair in zip(others, edges, strict=True)]

            exact = if_any(wanted, edges, work_out)
            if_any(~verdict.candidate & block.active(), [], lambda: self._reopen(verdict))
            return [where(verdict.candidate, point, math.inf), *exact]

        found = if_any((self.unusual | in_gap) & block.active(), [point, *edges], look_closely)
        return found[0], found[1:]

    def _excesses(self, parts: Parts, running: Value, time: Value) -> tuple[Value, list[Value]]:
        """Flag faulty rates, and add to `running` how far each is above its lower bound."""
        block, exact = self.block, self.block.during(time, time)
        faults, rates, edges = [], [], []
        for factor, part in parts:
            if block.shape.depends[factor] & op.TIMED:
                value = where(part > 0, exact.term(factor), 0)
                faults.append(~(value >= 0))
                rates.append(part * value)
                least = at_least(where(part > 0, block.span(factor).low, 0), 0)
                running += part * at_least(value - least, 0)
            edges.append(running)
        return block.either([*faults, ~(block.total(rates) < math.inf)]), edges

    def _reopen(self, verdict: _Verdict) -> list[Value]:
        """Give a new window to each lane whose own has closed or is loose."""
        block, first = self.block, self.first
        last = block.real(first + row.LENGTH)
        # Where rates are smooth, twice the length has four times the candidates in its gap.
        length = where(self.gap * last > AFFORDABLE / 4, last, at_most(last * 2, _LONGEST))
        half = (block.real(first + row.CLOSES) - self.now) * 0.5
        length = where(verdict.loose, half, where(last > 0, length, _FIRST))
        closes = verdict.time + length
        window, rows = block.during(verdict.time, closes), {}
        for term, low in self.seasons:
            rows[low], rows[low + 1] = window.span(term)
        rows[first + row.CLOSES], rows[first + row.LENGTH] = closes, length
        rows[first + row.SURE] = where(block.either(window.doubts), 0, closes)
        for number, value in rows.items():
            block.store(number, where(verdict.candidate, block.real(number), value))
        return []
