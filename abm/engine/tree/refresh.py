"""Work out every rate afresh, and choose the window of time over which the bounds hold."""

import math

import numpy as np

from abm.channels import terms as op
from abm.engine import arithmetic
from abm.engine.jit import inline, routine
from abm.engine.tree import rows, update
from abm.engine.tree.arrays import FIRST_WINDOW, Tree

UNDRAWN = -1.0

# A window may hide a negative rate only if, were it positive, it would give this few events.
_NEGLIGIBLE = 1e-9
_LOOSENESS = 0.05
_SHORTEST, _LONGEST = 1e-14, 1e12
_TOLERATED = 0.15  # the share of candidates that a window may waste, beyond its credit


@inline
def _recount(tree: Tree, time: float) -> None:
    """Give every term its exact value at `time`."""
    values, slots = tree.values, len(tree.slots) - 2
    for index in range(np.uint64(slots), np.uint64(len(tree.table))):
        term = tree.table[index]
        update.pin(tree, index, arithmetic.value_at(term, values, tree.addends, tree.series, time))
        # A headcount is exact, and not all that feeds it has links.
        tree.masses[index] = math.inf if term.operation == op.HEADCOUNT else 0.0
    for slot in range(slots if len(tree.links) else 0):
        tree.masses[slot] = 0.0
        for position in range(tree.slots[slot].links, tree.slots[slot + 1].links):
            update.pin(tree, np.uint64(slot), values[slot])
            tree.masses[tree.links[position].term] += values[slot]
    for position in range(len(tree.feeds) - 1):
        feed = tree.feeds[position]
        feed.last = values[feed.term]
        for row in range(feed.links, tree.feeds[position + 1].links):
            tree.masses[tree.links[row].term] += feed.last != 0


@inline
def _fit_caps(tree: Tree) -> bool:
    """Give every slot its cap, and say whether the rates that anyone is exposed to are usable."""
    for position in range(len(tree.groups) - 1):
        group, exposed = tree.groups[position], 0.0
        for index in range(group.rows, tree.groups[position + 1].rows):
            for member in range(tree.rows[index].leaves, tree.rows[index + 1].leaves):
                leaf = tree.leaves[member]
                count = tree.values[leaf.slot]
                tree.caps[leaf.slot] = cap = rows.cap_for(count)
                tree.sizes[member] = leaf.weight * cap
                exposed += leaf.weight * count
            tree.rows[index].size = rows.add_leaves(tree, np.uint64(index))
        group.exposed = exposed
        if exposed and not 0 <= exposed * tree.values[group.factor] < math.inf:
            return False
    return True


@routine
def bound_window(tree: Tree, early: float, late: float) -> tuple[float, float, float]:
    """Bound the terms between two times, just after a refresh.

    Return bounds on the total rate, on how far the true rate may be under it, and on how far
    it may be negative.
    """
    for index in range(len(tree.slots) - 1, len(tree.table)):
        term, box = tree.table[index], tree.boxes[index]
        if term.operation == op.TIME:
            box.low, box.high = early, late
        elif term.operation == op.SERIES:
            box.low, box.high = arithmetic.series_bounds(tree.series, int(term.left), early, late)
        elif term.depends & op.TIMED:
            update.bound(tree, term)
    total = gap = negative = 0.0
    for position in range(len(tree.groups) - 1):
        group = tree.groups[position]
        if group.exposed:
            box = tree.boxes[group.factor]
            total += group.exposed * box.high
            gap += group.exposed * (box.high - box.low)
            negative -= group.exposed * min(box.low, 0.0)
    return total, gap, negative


@inline
def _open_window(tree: Tree, time: float) -> bool:
    """Choose a window whose wasted candidates cost about as much as opening it does.

    Say whether the rates are bounded in it. They are not only next to a singularity, where the
    window is a few rounding errors long and is passed over.
    """
    clock = tree.clock[0]
    affordable = 4 + len(tree.table) / 16
    clock.credit = 3 * affordable - _TOLERATED * clock.used
    clock.length = min(2 * clock.length, _LONGEST)
    while True:
        clock.closes = time + clock.length
        total, gap, negative = bound_window(tree, time, clock.closes)
        bounded = gap < math.inf
        tight = gap * clock.length <= affordable or gap <= _LOOSENESS * total
        if bounded and tight and negative * clock.length <= _NEGLIGIBLE:
            return True
        if clock.length <= _SHORTEST * max(time, 1e-6):
            return bounded
        clock.length /= 2


@inline
def note_waste(tree: Tree) -> None:
    """Count a candidate that time may have wasted. Too many call for a shorter window."""
    clock = tree.clock[0]
    clock.credit -= 1
    clock.stale |= clock.credit + _TOLERATED * clock.used < 0


@routine
def refresh(tree: Tree, time: float) -> bool:
    """Work out every rate afresh at `time`, and say whether all are usable."""
    clock = tree.clock[0]
    _recount(tree, time)
    if not _fit_caps(tree):
        return False
    clock.pending, clock.closes = UNDRAWN, math.inf
    clock.renewal = clock.used + 2**16 + 16 * (len(tree.addends) + len(tree.table))
    if clock.timed and not _open_window(tree, time):
        clock.pending = math.inf
    clock.closes = min(clock.closes, clock.redraw)
    for city in range(len(tree.cities)):
        tree.cities[city].tight = 0
    for index in range(len(tree.rows) - 2):
        row = tree.rows[index]
        row.floor, row.ceiling = update.limits(tree.boxes[tree.groups[row.group].factor])
        if row.floor == rows.DOUBTFUL:
            rows.doubt(tree, np.uint64(index))
    rows.rebuild(tree)
    rows.forget_candidates(tree)
    clock.stale = 0
    return tree.offsets[1] < math.inf


@inline
def restart(tree: Tree, counts: np.ndarray) -> None:
    """Begin a run from these counts, keeping nothing of the last."""
    for stratum in range(len(counts)):
        tree.values[stratum] = counts[stratum]
    clock = tree.clock[0]
    clock.stale, clock.length, clock.lasting = 1, FIRST_WINDOW, 0.0
    clock.position, clock.used, clock.drawn, clock.redraw = -1, 0, 0, 0.0
