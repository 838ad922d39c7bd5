"""Keep the bounds on the factors true as the counts change.

Slots and running sums are always exact. Each sum has a box, and nothing more is done until it
leaves that. Its city's terms are then bounded again, from new boxes. If those bounds are loose,
or allow a rate that is negative or undefined, the city is kept tight for a while: its boxes are
points. So a candidate is seldom wasted, and a bad rate is found at the event that brings it.
"""

import math
from typing import Any

import numpy as np

from abm.channels import terms as op
from abm.engine import arithmetic
from abm.engine.jit import inline, routine
from abm.engine.tree import rows
from abm.engine.tree.arrays import Tree
from abm.engine.tree.sums import ONE

# A box's radius: in roots of a headcount, and as a share of another sum. Neither reaches 0.
_REACH, _SHARE = 0.8, 0.06
_LOOSEST = 4.0  # the ratio of a factor's bounds
_TIGHT_FOR = 16  # changes
_FEW = 4  # a sum below this soon leaves any box, so exact values, which cost less, do as well
_EMPTY = 3.0  # a cap this many times its count is lowered at once


@inline
def pin(tree: Tree, term: Any, value: float) -> None:
    """Give a term its exact value, and a box that holds only that."""
    box = tree.boxes[term]
    tree.values[term] = box.low = box.high = value
    box.risky = False


@inline
def bound(tree: Tree, term: Any) -> None:
    """Bound a function, or a sum that is added afresh, from the bounds on what it reads."""
    box = tree.boxes[term.index]
    if term.operation == op.SUM:
        low, high, risky = 0.0, 0.0, False
        for position in range(term.left, term.right):
            addend = tree.addends[position]
            part = tree.boxes[addend.term]
            low += addend.weight * part.low
            high += addend.weight * part.high
            risky |= part.risky != 0
    else:
        x, y = tree.boxes[term.left], tree.boxes[term.right]
        low, high, risky = arithmetic.enclose(term.operation, x.low, x.high, y.low, y.high)
        risky |= (x.risky | y.risky != 0) & ((term.operation != op.GUARD) | (y.high > 0))
    box.low, box.high, box.risky = low, high, risky


@inline
def _work_out(tree: Tree, first: Any, end: Any, wide: bool) -> None:
    """Bound a stretch of the program, from boxes that are wide or are points."""
    values = tree.values
    for position in range(first, end):
        term = tree.program[position]
        if term.operation < op.SUM:
            value, box = values[term.index], tree.boxes[term.index]
            radius = 0.0
            if wide and term.operation <= op.HEADCOUNT:
                radius = np.floor(_REACH * math.sqrt(value))
            elif wide:
                radius = _SHARE * abs(value)
            box.low, box.high = value - radius, value + radius
        elif wide or term.depends & op.TIMED:
            bound(tree, term)
        elif term.operation == op.SUM:
            pin(tree, term.index, arithmetic.add_up(term, values, tree.addends))
        else:
            x, y = values[term.left], values[term.right]
            pin(tree, term.index, arithmetic.apply(term.operation, x, y))


@inline
def limits(box: Any) -> tuple[float, float]:
    """Return the floor and the ceiling of the rows that have a factor with this box."""
    if not 0 <= box.high < math.inf:
        return rows.DOUBTFUL, 0.0
    if not box.low >= 0:
        return rows.DOUBTFUL, box.high
    return 0.0 if box.risky else box.low, box.high


@inline
def _snug(tree: Tree, first: Any, end: Any) -> bool:
    """Say whether these groups' factors are surely usable, and closely bounded."""
    for group in range(first, end):
        box = tree.boxes[tree.groups[group].factor]
        if box.risky or not 0 <= box.high <= _LOOSEST * box.low < math.inf:
            return False
    return True


@routine
def _finish(tree: Tree, index: Any) -> None:
    """Bound a city's late terms, and with them its rows."""
    city, following = tree.cities[index], tree.cities[index + ONE]
    city.due = 0
    if not city.tight:
        _work_out(tree, city.late, following.early, True)
        if not _snug(tree, city.groups, following.groups):
            city.tight = _TIGHT_FOR
    if city.tight:
        city.tight -= 1
        _work_out(tree, city.late, following.early, False)
    for position in range(tree.groups[city.groups].rows, tree.groups[following.groups].rows):
        row = tree.rows[position]
        row.floor, ceiling = limits(tree.boxes[tree.groups[row.group].factor])
        rows.set_row(tree, position, row.size, ceiling)
        if row.floor == rows.DOUBTFUL:
            rows.doubt(tree, np.uint64(position))


@inline
def _strays(tree: Tree, term: Any) -> bool:
    value, box = tree.values[term], tree.boxes[term]
    return not (box.low <= value) & (value <= box.high)


@inline
def _stray(tree: Tree, term: Any) -> float:
    """Return a sum's value if it has left its box, and else infinity."""
    return tree.values[term] if _strays(tree, term) else math.inf


@inline
def _dwindled(tree: Tree, slot: Any) -> bool:
    return tree.values[slot] * _EMPTY < tree.caps[slot]


@inline
def _feed(tree: Tree, link: Any, change: float, mass: float) -> None:
    mass += tree.masses[link.term]
    tree.masses[link.term] = mass
    tree.values[link.term] = tree.values[link.term] + link.weight * change if mass else 0.0


@inline
def _pass_on(tree: Tree, city: Any) -> None:
    """Carry the changes in a city to the sums that mix with it, and mark the cities now due."""
    for position in range(tree.cities[city].feeds, tree.cities[city + ONE].feeds):
        feed = tree.feeds[position]
        value, last = tree.values[feed.term], feed.last
        if value == last and not feed.timed:
            continue
        feed.last = value
        # A running sum cannot shed an infinity, nor keep its precision after a great fall.
        if not feed.timed and not (
            abs(value) < math.inf and (abs(last) < 1e6 * abs(value) or not value)
        ):
            tree.clock[0].stale = 1
        for row in range(feed.links, tree.feeds[position + 1].links):
            link = tree.links[row]
            _feed(tree, link, value - last, float((value != 0) - (last != 0)))
            tree.cities[link.city].due |= feed.timed | _strays(tree, link.term)


@routine
def _settle(tree: Tree, index: Any) -> None:
    """Bound a slot's city again, if a sum that the slot is in has left its box."""
    slot, end = tree.slots[index], tree.slots[index + ONE].links
    least = math.inf
    if slot.links == end:
        least = min(_stray(tree, slot.one), _stray(tree, slot.other))
    for position in range(slot.links, end):
        least = min(least, _stray(tree, tree.links[position].term))
    if least < math.inf:
        city = np.uint64(slot.city)
        if least < _FEW:
            tree.cities[city].tight = max(tree.cities[city].tight, 1)
        if len(tree.feeds) > 1:
            _work_out(tree, tree.cities[city].early, tree.cities[city].late, False)
            _pass_on(tree, city)
        _finish(tree, city)
        first, last = tree.cities[city].feeds, tree.cities[city + ONE].feeds
        for position in range(tree.feeds[first].links, tree.feeds[last].links):
            if tree.cities[tree.links[position].city].due:
                _finish(tree, np.uint64(tree.links[position].city))
        rows.mend(tree)
        rows.forget_candidates(tree)


@inline
def _follow_links(tree: Tree, slot: Any, change: float) -> None:
    for position in range(tree.slots[slot].links, tree.slots[slot + ONE].links):
        _feed(tree, tree.links[position], change, change)


@routine
def _follow_up(tree: Tree, source: Any, target: Any, amount: float) -> None:
    clock = tree.clock[0]
    clock.stale |= clock.used > clock.renewal  # before rounding builds up in the running sums
    slots = np.uint64(len(tree.slots))  # NOBODY's place lies beyond them
    if source < slots:
        _follow_links(tree, source, -amount)
    if target < slots:
        _follow_links(tree, target, amount)
        _settle(tree, target)
        if tree.values[target] > tree.caps[target]:
            rows.fit_cap(tree, target)
            rows.forget_candidates(tree)
    if source < slots:
        _settle(tree, source)
        if _dwindled(tree, source):
            rows.fit_cap(tree, source)


@inline
def _add(values: np.ndarray, slot: Any, one: Any, other: Any, amount: float) -> None:
    values[slot] += amount
    values[one] += amount
    values[other] += amount


@inline
def fire(tree: Tree, path: Any) -> None:
    """Move a person along a path. For most events there is nothing to follow up."""
    a, b, c, d, target = path.from_one, path.from_other, path.to_one, path.to_other, path.target
    _add(tree.values, path.source, a, b, -1.0)
    _add(tree.values, target, c, d, 1.0)
    strays = _strays(tree, a) | _strays(tree, b) | _strays(tree, c) | _strays(tree, d)
    if strays | (tree.values[target] > tree.caps[target]) | _dwindled(tree, path.source):
        _follow_up(tree, np.uint64(path.source), np.uint64(target), 1.0)


@inline
def shift(tree: Tree, index: int, change: float) -> None:
    """Add to a slot."""
    slot = tree.slots[index]
    _add(tree.values, np.uint32(index), slot.one, slot.other, change)
    _follow_up(tree, np.uint64(len(tree.slots)), np.uint64(index), change)


@routine
def factor_at(tree: Tree, index: Any, time: float) -> float:
    """Return the exact value at `time` of a group's factor."""
    group, values = tree.groups[index], tree.values
    box = tree.boxes[group.factor]
    if box.low == box.high and not group.timed:
        return box.low
    for position in range(group.cones, tree.groups[index + 1].cones):
        term = tree.cones[position]
        values[term.index] = arithmetic.value_at(term, values, tree.addends, tree.series, time)
    return values[group.factor]
