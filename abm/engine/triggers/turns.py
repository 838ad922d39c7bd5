"""Carry out what a run's switches are due to do, one turn at a time."""

import math
from typing import Any

import numpy as np

from abm.channels.table import NOBODY
from abm.engine import draws
from abm.engine import ledger as book
from abm.engine.jit import inline, routine
from abm.engine.triggers import boxes
from abm.engine.triggers.layout import SIZE, Watch
from abm.scenario import moves, switches

NONE = -1

_turn = inline(switches.turn)


@inline
def _size(watch: Watch, switch: int, time: float, counts: np.ndarray, tallies: np.ndarray) -> float:
    formula = watch.formulas[switch, SIZE]
    for index in range(formula.sums, formula.sums + formula.count):
        boxes.recount(watch, index, counts, tallies)
    boxes.work_out(watch, formula, time)
    return watch.values[formula.middle - 1, 0]


@inline
def _draw(
    watch: Watch, run: int, switch: int, ledger: Any, counts: np.ndarray, tallies: np.ndarray
) -> float:
    """Draw a move into `work[0]`, and take it into the sums and the ledger. Return its people."""
    own = watch.entries[watch.first_entry[switch] : watch.first_entry[switch + 1]]
    deed, stream, size = watch.deeds[switch], watch.streams[run], len(own)
    taken, pool, half = watch.work[0, :size], watch.work[1, :size], watch.work[2, :size]
    left = present = 0.0
    for k in range(size):
        entry, taken[k] = own[k], 0.0
        pool[k] = entry.chance
        if entry.source != NOBODY:
            left = left if k and entry.source == own[k - 1].source else counts[entry.source]
            pool[k] = draws.binomial(stream, left, entry.chance)
            left -= pool[k]
        present += pool[k]
    amount = deed.amount
    if math.isnan(amount):
        amount = _size(watch, switch, ledger.time, counts, tallies) if present else 0.0
        if not -moves.TOLERATED <= amount <= deed.most + moves.TOLERATED:
            ledger.status = book.FAULTY
            watch.runs[run].faulty, watch.runs[run].wrong = switch, amount
            return 0.0
        scale = 1.0 if deed.kind == draws.FRACTION else watch.formulas[switch, SIZE].scale
        amount = min(max(amount, 0.0), deed.most) * scale
    draws.take(stream, deed.kind, amount, pool, taken, half)
    total = infected = cases = 0.0
    for k in range(size):
        entry, people = own[k], taken[k]
        total += people
        infected, cases = infected + people * entry.infected, cases + people * entry.cases
        for stratum, change in ((entry.source, -people), (entry.target, people)):
            if people and stratum != NOBODY:
                boxes.add(watch, watch.sizes[1] + stratum, change)
    book.note_counts(ledger, ledger.infected + infected, ledger.cases + cases)
    return total


@routine
def take(watch: Watch, run: int, ledger: Any, counts: np.ndarray, tallies: np.ndarray) -> int:
    """Take a run to the next turn that is due, and return its switch.

    The caller then applies what was `moved` in each of that switch's `entries`, and calls again.
    Once the moment has no more turns this returns NONE, and the ledger says whether the kernel can
    go on. Turns that are due together are all taken before the counts are looked at again.
    """
    own, switch = watch.runs[run], boxes.find_due(watch, run)
    if not own.changed:  # the first call of a moment
        ledger.time, own.changed = max(ledger.time, own.due), 1
    if own.due > ledger.time:
        boxes.look_at_strays(watch, run, ledger.time)
        switch = boxes.find_due(watch, run)
    time, state, rule = ledger.time, watch.states[run, switch], watch.rules[switch]
    if own.due > time or own.used == own.room:
        if own.due > time and book.should_stop(ledger):
            ledger.status = book.STOPPED
        elif own.changed > 1 or own.used == own.room:
            ledger.status = book.PAUSED
        own.changed = 0
        return NONE
    if state.phase == switches.ACTIVE:
        watch.turns[watch.latest[run, switch], run].end = time
    else:
        people = _draw(watch, run, switch, ledger, counts, tallies) if rule.moves else 0.0
        if ledger.status == book.FAULTY:
            return NONE
        row, number = watch.turns[own.used, run], rule.intervention
        row.run, row.intervention, row.city = run, number, rule.city
        row.start, row.end, row.moved = time, time if rule.moves else math.inf, people
        watch.latest[run, switch] = own.used
        own.used += 1
        watch.acted[run, number] = min(watch.acted[run, number], time)
        watch.moved[run, number] += people
    _turn(state, rule)
    own.changed |= 0 if rule.moves or watch.local[switch] else 2
    watch.sums[watch.formulas[switch, 0].sums].low = math.inf  # so that it is looked at
    return switch


@inline
def entries(watch: Watch, switch: int) -> int:
    """Return how many entries the move of a switch has; none if it is NONE."""
    return 0 if switch == NONE else watch.first_entry[switch + 1] - watch.first_entry[switch]


@inline
def moved(watch: Watch, switch: int, k: int) -> tuple[int, int, float]:
    """Return the source, the target and the people of an entry of the move just drawn."""
    entry = watch.entries[watch.first_entry[switch] + k]
    return entry.source, entry.target, watch.work[0, k]
