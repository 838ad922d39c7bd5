"""Keep a run's sums, each in a box in which its switch has nothing to hear.

A box is found by interval arithmetic, and remembered. That of one count against a number is the
whole of one side, so it is left only at the crossing. Boxes decide when to look and nothing else,
so what is remembered from other runs has no effect on this one.
"""

import math
from typing import Any

import numpy as np

from abm.channels import terms as op
from abm.channels.table import NOBODY
from abm.engine import arithmetic
from abm.engine.jit import entry, inline, routine
from abm.engine.triggers.layout import Watch
from abm.scenario import switches

FAR = 2.0**53  # above any count
_JUST_UNDER = 1 - 2.0**-53

_margin, _watched = inline(switches.margin), inline(switches.watched)
_sense = inline(switches.sense)


@routine
def recount(watch: Watch, index: int, counts: np.ndarray, tallies: np.ndarray) -> None:
    """Add up a sum afresh."""
    own, total = watch.sums[index], 0.0
    for position in range(own.members, watch.sums[index + 1].members):
        member = watch.members[position]
        total += member.weight * (tallies[member.index] if own.tallied else counts[member.index])
    own.value = total


@routine
def work_out(watch: Watch, formula: Any, time: float) -> None:
    """Give a formula's terms their values, at the present sums."""
    values = watch.values
    for index in range(formula.first, formula.end):
        term = watch.program[index]
        if term.operation == op.SLOT:
            value = watch.sums[formula.sums + term.left].value / formula.scale
        elif term.operation == op.CONSTANT:
            value = watch.constants[formula.constants + term.left]
        elif term.operation == op.TIME:
            value = time
        elif term.operation == op.SERIES:
            start = np.int64(watch.constants[formula.constants + term.left])
            value = arithmetic.series_value(watch.series, start, time)
        else:
            value = arithmetic.apply(term.operation, values[term.left, 0], values[term.right, 0])
        values[index, 0] = values[index, 1] = value


@routine
def _decided(watch: Watch, formula: Any, holds: bool) -> bool:
    """Say whether a comparison that has just been worked out is the same throughout the boxes."""
    values = watch.values
    for index in range(formula.first, formula.end):
        term = watch.program[index]
        if term.operation == op.SLOT:
            own = watch.sums[formula.sums + term.left]
            values[index, 0], values[index, 1] = own.low / formula.scale, own.high / formula.scale
        elif term.operation != op.CONSTANT:
            a, b = values[term.left, 0], values[term.left, 1]
            c, d = values[term.right, 0], values[term.right, 1]
            values[index, 0], values[index, 1], risky = arithmetic.enclose(
                term.operation, a, b, c, d
            )
            if risky:
                return False
    above, below = values[formula.middle - 1, 1 - holds], values[formula.end - 1, 0 + holds]
    return (_margin(above, below, formula.strict, 0.0) >= 0) == holds


@routine
def _stretch(watch: Watch, formula: Any, holds: bool, own: Any, way: float) -> None:
    """Move one end of a sum's box as far as it will go: in doubling steps, and then in halving."""
    kept = own.high if way > 0 else own.low
    step, growth = FAR, 0.0
    while step >= 1:
        end = min(max(kept + way * step, 0.0), FAR)
        own.low, own.high = (own.low, end) if way > 0 else (end, own.high)
        fits = _decided(watch, formula, holds)
        kept = end if fits else kept
        if fits and not 0 < end < FAR:
            break
        growth = 2.0 if (fits and growth == 2) or not growth else 0.5
        step = 1.0 if step == FAR else step * growth
    own.low, own.high = (own.low, kept) if way > 0 else (kept, own.high)


@routine
def _search(watch: Watch, formula: Any, time: float) -> bool:
    """Say whether a comparison holds, and give its sums wide boxes in which that stays so."""
    work_out(watch, formula, time)
    above, below = watch.values[formula.middle - 1, 0], watch.values[formula.end - 1, 0]
    holds = _margin(above, below, formula.strict, 0.0) >= 0
    first, end = formula.sums, formula.sums + formula.count
    # First all grow together, so that none is left without room by those that are stretched first.
    share = 0.5
    while True:
        widest = 0.0
        for index in range(first, end):
            own = watch.sums[index]
            radius = np.floor(share * abs(own.value)) * own.moving
            own.low, own.high, widest = own.value - radius, own.value + radius, max(widest, radius)
        if not widest or _decided(watch, formula, holds):
            break
        share /= 4
    for index in range(first, end):
        for way in (1.0, -1.0):
            if watch.sums[index].moving:
                _stretch(watch, formula, holds, watch.sums[index], way)
    return holds


@inline
def _consult(watch: Watch, switch: int, kind: int, time: float) -> bool:
    """Do as `_search` does, from memory if that has a box that fits. Its first box is kept."""
    formula, sums, memos = watch.formulas[switch, kind], watch.sums, watch.memos
    number, each = 2 * switch + kind, len(memos) // len(watch.hands)
    made = watch.hands[number]
    for row in range(number * each, number * each + min(made, each)):
        inside = True
        for k in range(formula.count):
            value = sums[formula.sums + k].value
            inside &= (memos[row, 1 + 2 * k] <= value) & (value <= memos[row, 2 + 2 * k])
        if inside:
            for k in range(formula.count):
                own = sums[formula.sums + k]
                own.low, own.high = memos[row, 1 + 2 * k], memos[row, 2 + 2 * k]
            return memos[row, 0] > 0
    row = number * each + (1 + (made - 1) % (each - 1) if made else 0)
    memos[row, 0] = holds = _search(watch, formula, time)
    for k in range(formula.count):
        own = sums[formula.sums + k]
        memos[row, 1 + 2 * k], memos[row, 2 + 2 * k] = own.low, own.high
    watch.hands[number] += 1
    return holds


@routine
def find_due(watch: Watch, run: int) -> int:
    """Note when a run's switches are next due, and return the first that is due then."""
    due, first = math.inf, 0
    for switch in range(len(watch.rules)):
        if watch.states[run, switch].due < due:
            due, first = watch.states[run, switch].due, switch
    watch.runs[run].due = due
    return first


@routine
def look(watch: Watch, run: int, switch: int, time: float) -> None:
    """Tell a switch how its comparison stands, and give its sums new boxes."""
    state, rule = watch.states[run, switch], watch.rules[switch]
    kind, before = _watched(state, rule, time), state.due
    if kind != switches.NOTHING:
        _sense(state, rule, time, _consult(watch, switch, kind, time))
    formula, idle = watch.formulas[switch, 0], _watched(state, rule, time) == switches.NOTHING
    for index in range(formula.sums, formula.sums + formula.count):
        watch.sums[index].calm = state.phase == switches.ARMED
        if idle:
            watch.sums[index].low, watch.sums[index].high = -FAR, FAR
    if state.due > before:
        find_due(watch, run)
    watch.runs[run].due = min(watch.runs[run].due, state.due)


@inline
def strays(own: Any) -> bool:
    """Say whether a sum is outside its box."""
    return (own.value < own.low) | (own.value > own.high)


@inline
def add(watch: Watch, cause: Any, times: float) -> bool:
    """Add a row of effects to the sums, and say whether any of them is then outside its box."""
    position, outside = np.uint64(watch.first_effect[np.uint64(cause)]), False
    while True:
        effect = watch.effects[position]
        own = watch.sums[effect.index]
        own.value += effect.weight * times
        outside |= strays(own)
        if effect.last:
            return outside
        position += np.uint64(1)


@routine
def _look_after(watch: Watch, run: int, channel: int, time: float) -> None:
    for position in range(watch.first_effect[channel], len(watch.effects)):
        own = watch.sums[watch.effects[position].index]
        if strays(own):
            look(watch, run, own.switch, time)
        if watch.effects[position].last:
            break


@inline
def note_event(watch: Watch, run: int, channel: Any, time: float) -> bool:
    """Take in an event, and say whether a switch may now be due sooner."""
    outside = add(watch, channel, 1.0)
    if outside:
        _look_after(watch, run, np.int64(channel), time)
    return outside


@entry
def note_shift(watch: Watch, source: int, target: int, time: float) -> None:
    """Take in a person who was moved from outside the kernel, in a batch of one."""
    for stratum, change in ((source, -1.0), (target, 1.0)):
        if stratum != NOBODY:
            add(watch, watch.sizes[1] + stratum, change)
    look_at_strays(watch, np.int64(0), time)


@routine
def look_at_strays(watch: Watch, run: int, time: float) -> None:
    """Look at every switch that has a sum outside its box."""
    for index in range(watch.sizes[0]):
        if strays(watch.sums[index]):
            look(watch, run, watch.sums[index].switch, time)


@routine
def look_at_all(watch: Watch, run: int, time: float) -> None:
    """Look at every switch, once the sums are those of a run. The last run's boxes may do."""
    fresh = not watch.runs[run].used and watch.runs[run].due == math.inf  # none is under way
    for index in range(np.uint64(watch.sizes[0])):
        own = watch.sums[index]
        armed = fresh or watch.states[run, own.switch].phase == switches.ARMED
        if strays(own) or not (own.calm and armed):
            look(watch, run, own.switch, time)


@entry
def arm(watch: Watch, run: int, time: float, counts: np.ndarray, tallies: np.ndarray) -> None:
    """Begin to watch a run that has these counts."""
    for index in range(watch.sizes[0]):
        recount(watch, index, counts, tallies)
    look_at_all(watch, run, time)


@inline
def pause(watch: Watch | None, run: int) -> float:
    """Return the last time that a run may reach before a switch is due."""
    if watch is None:
        return math.inf
    due = watch.runs[run].due
    return due * _JUST_UNDER if due else -1.0
