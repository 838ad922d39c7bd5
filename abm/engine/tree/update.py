"""Keep the tree's rates in step with its counts and with time."""

import math
from typing import Any

import numpy as np

from abm.channels import terms as op
from abm.engine import arithmetic
from abm.engine.jit import entry, inline, routine
from abm.engine.tree import cities
from abm.engine.tree.layout import Tree

ONE = np.uint64(1)
UNDRAWN = -1.0

# A window may hide a negative rate only if, were it positive, it would give this few events.
_NEGLIGIBLE = 1e-9
_LOOSENESS = 0.05
_SHORTEST, _LONGEST = 1e-14, 1e12


@inline
def set_leaf(sums: np.ndarray, base: Any, leaf: Any, value: float) -> None:
    """Change a leaf of a sum tree. Parents are added afresh, so rounding never builds up."""
    base, leaf = np.uint64(base), np.uint64(leaf)
    sums[base + leaf] = value
    while leaf > ONE:
        value += sums[base + (leaf ^ ONE)]
        leaf >>= ONE
        sums[base + leaf] = value


@inline
def _add_parents(sums: np.ndarray, base: int, size: int) -> None:
    for parent in range(size - 1, 0, -1):
        sums[base + parent] = sums[base + 2 * parent] + sums[base + 2 * parent + 1]


@inline
def _feed(tree: Tree, link: Any, change: float, mass: float) -> None:
    mass += tree.masses[link.term]
    tree.masses[link.term] = mass
    tree.values[link.term] = tree.values[link.term] + link.weight * change if mass else 0.0


@inline
def shift(tree: Tree, slot: Any, change: float) -> None:
    """Add to a slot. Its city must then be settled."""
    slot = np.uint64(slot)
    value = tree.values[slot] + change
    tree.values[slot] = value
    here, following = tree.slots[slot], tree.slots[slot + ONE]
    for position in range(here.links, following.links):
        _feed(tree, tree.links[position], change, change)
    for position in range(here.members, following.members):
        member = tree.members[position]
        set_leaf(tree.sums, member.base, member.leaf, member.weight * value)


@inline
def _low(term: Any, table: np.ndarray, values: np.ndarray, lows: np.ndarray) -> float:
    return lows[term] if table[term].depends & op.TIMED else values[term]


@routine
def _bound(
    term: Any, table: np.ndarray, values: np.ndarray, lows: np.ndarray, addends: np.ndarray
) -> None:
    """Bound a term that changes with time, from the bounds on those that it reads."""
    if term.operation == op.SUM:
        low = high = 0.0
        for position in range(term.left, term.right):
            addend = addends[position]
            low += addend.weight * _low(addend.term, table, values, lows)
            high += addend.weight * values[addend.term]
    else:
        a, c = _low(term.left, table, values, lows), _low(term.right, table, values, lows)
        low, high = arithmetic.bounds(term.operation, a, values[term.left], c, values[term.right])
    lows[term.index], values[term.index] = low, high


@inline
def _work_out(tree: Tree, first: Any, end: Any) -> None:
    values = tree.values
    for position in range(first, end):
        term = tree.program[position]
        if term.depends & op.TIMED:
            _bound(term, tree.table, values, tree.lows, tree.addends)
        elif term.operation == op.SUM:
            values[term.index] = arithmetic.add_up(term, values, tree.addends)
        else:
            x, y = values[term.left], values[term.right]
            values[term.index] = arithmetic.apply(term.operation, x, y)


@inline
def _city_total(tree: Tree, city: Any) -> float:
    """Work out the rates of a city's groups. A doubtful one calls for a refresh."""
    total = 0.0
    for position in range(tree.cities[city].groups, tree.cities[city + ONE].groups):
        group = tree.groups[position]
        exposed, factor = tree.sums[group.base + ONE], tree.values[group.factor]
        rate = exposed * factor if exposed else 0.0
        if not 0 <= rate < math.inf or (
            group.timed and exposed and not tree.lows[group.factor] >= 0
        ):
            tree.clock[0].stale = 1
            rate = rate if 0 <= rate < math.inf else 0.0
        group.rate = rate
        total += rate
    return total


@routine
def _add_up_cities(tree: Tree, first: Any, last: Any) -> None:
    cities.add_up(tree.totals, tree.offsets, first, last)


@inline
def _finish(tree: Tree, city: Any) -> None:
    city = np.uint64(city)
    _work_out(tree, tree.cities[city].late, tree.cities[city + ONE].early)
    total, slack = _city_total(tree, city), tree.clock[0].slack
    leaf = np.uint64(len(tree.totals) >> 1) + city
    if not total <= tree.totals[leaf] <= total * slack * slack:
        tree.totals[leaf] = total * slack
        _add_up_cities(tree, leaf, leaf)


@routine
def _pass_on(tree: Tree, city: Any) -> None:
    """Carry the changes in a city to those that mix with it."""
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
        for row in range(feed.links, tree.feeds[position + ONE].links):
            link = tree.links[row]
            _feed(tree, link, value - last, (value != 0) - (last != 0))
            _finish(tree, link.city)


@routine
def settle(tree: Tree, city: Any) -> None:
    """Bring everything that depends on a city's slots up to date."""
    city = np.uint64(city)
    here = tree.cities[city]
    _work_out(tree, here.early, here.late)
    if here.feeds < tree.cities[city + ONE].feeds:
        _pass_on(tree, city)
    _finish(tree, city)


@routine
def factor_at(tree: Tree, position: int, time: float) -> float:
    """Return the exact value at `time` of a group's factor."""
    values, exact = tree.values, tree.exact
    if not tree.groups[position].timed:
        return values[tree.groups[position].factor]
    for row in range(tree.cone_starts[position], tree.cone_starts[position + 1]):
        term = tree.cones[row]
        if term.operation == op.SUM:
            for addend in range(term.left, term.right):
                _take_untimed(tree, tree.addends[addend].term)
        elif term.operation >= op.GUARD:
            _take_untimed(tree, term.left)
            _take_untimed(tree, term.right)
        exact[term.index] = arithmetic.value_at(term, exact, tree.addends, tree.series, time)
    return exact[tree.groups[position].factor]


@inline
def _take_untimed(tree: Tree, term: Any) -> None:
    if not tree.table[term].depends & op.TIMED:
        tree.exact[term] = tree.values[term]


@entry
def weigh(tree: Tree, weights: np.ndarray) -> None:
    """Give the channels these weights."""
    for position in range(len(tree.members)):
        member = tree.members[position]
        leaf = tree.leaves[member.base + member.leaf]
        total = 0.0
        for channel in range(leaf.first, leaf.last + 1):
            total += weights[channel]
            tree.paths[channel].share = total
        for channel in range(leaf.first, leaf.last + 1):
            tree.paths[channel].share /= total
        member.weight = total


@routine
def _recount(tree: Tree) -> None:
    """Work out afresh all that does not change with time."""
    values = tree.values
    for index in range(len(tree.slots) - 1, len(tree.table)):
        term = tree.table[index]
        tree.masses[index] = 0.0
        if not term.depends & op.TIMED:
            values[index] = arithmetic.value_at(term, values, tree.addends, tree.series, 0.0)
    for slot in range(len(tree.slots) - 1):
        for position in range(tree.slots[slot].links, tree.slots[slot + 1].links):
            tree.masses[tree.links[position].term] += values[slot]
        for position in range(tree.slots[slot].members, tree.slots[slot + 1].members):
            member = tree.members[position]
            tree.sums[member.base + member.leaf] = member.weight * values[slot]
    for position in range(len(tree.feeds) - 1):
        feed = tree.feeds[position]
        feed.last = values[feed.term]
        for row in range(feed.links, tree.feeds[position + 1].links):
            tree.masses[tree.links[row].term] += feed.last != 0
    for position in range(len(tree.groups)):
        group = tree.groups[position]
        _add_parents(tree.sums, int(group.base), int(group.size))


@routine
def bound_window(tree: Tree, early: float, late: float) -> tuple[float, float, float]:
    """Bound the terms between two times.

    Return bounds on the total rate, on how far the true rate may be under it, and on how far
    it may be negative.
    """
    for index in range(len(tree.slots) - 1, len(tree.table)):
        term = tree.table[index]
        if term.operation == op.TIME:
            tree.lows[index], tree.values[index] = early, late
        elif term.operation == op.SERIES:
            low, high = arithmetic.series_bounds(tree.series, int(term.left), early, late)
            tree.lows[index], tree.values[index] = low, high
        elif term.depends & op.TIMED:
            _bound(term, tree.table, tree.values, tree.lows, tree.addends)
    total = gap = negative = 0.0
    for position in range(len(tree.groups)):
        group = tree.groups[position]
        exposed = tree.sums[group.base + ONE]
        if exposed:
            total += exposed * tree.values[group.factor]
            if group.timed:
                gap += exposed * (tree.values[group.factor] - tree.lows[group.factor])
                negative -= exposed * min(tree.lows[group.factor], 0.0)
    return total, gap, negative


@inline
def _open_window(tree: Tree, time: float) -> bool:
    """Choose a window whose wasted candidates cost about as much as opening it does.

    Say whether the rates are bounded in it. They are not only next to a singularity, where the
    window is a few rounding errors long and is passed over.
    """
    clock = tree.clock[0]
    affordable = 4 + len(tree.table) / 16
    clock.credit = 3 * affordable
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


@routine
def refresh(tree: Tree, time: float) -> bool:
    """Work out every rate afresh at `time`, and say whether all are usable."""
    clock = tree.clock[0]
    _recount(tree)
    for position in range(len(tree.groups)):
        exposed = tree.sums[tree.groups[position].base + ONE]
        if exposed and not 0 <= exposed * factor_at(tree, position, time) < math.inf:
            return False
    clock.pending, clock.closes = UNDRAWN, math.inf
    if len(tree.cones) and not _open_window(tree, time):
        clock.pending = math.inf
    size = len(tree.totals) >> 1
    for city in range(len(tree.cities) - 1):
        tree.totals[size + city] = _city_total(tree, np.uint64(city)) * clock.slack
    _add_up_cities(tree, np.uint64(size), np.uint64(size + len(tree.cities) - 2))
    clock.stale = 0
    clock.until_refresh = min(2**16 + 16 * (len(tree.addends) + len(tree.table)), 2**30)
    return tree.totals[1] < math.inf


@inline
def restart(tree: Tree, counts: np.ndarray) -> None:
    """Begin a run from these counts, keeping nothing of the last."""
    for stratum in range(len(counts)):
        tree.values[stratum] = counts[stratum]
    tree.clock[0].stale, tree.clock[0].length = 1, 0.5
