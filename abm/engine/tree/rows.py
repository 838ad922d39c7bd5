"""The bounds that candidates are drawn from: a cap on each slot, and a ceiling on each row.

A cap is raised as soon as its count passes it. It is lowered only once that would have spared a
candidate, or the count has dwindled, so a count that goes down and up again costs nothing.
"""

import math
from typing import Any

import numpy as np

from abm.engine.jit import entry, inline, routine
from abm.engine.tree import sums
from abm.engine.tree.arrays import Tree
from abm.engine.tree.sums import ONE

DOUBTFUL = -1.0  # the floor of a row whose factor may be negative or undefined

_HEADROOM = 0.95  # of a cap, in roots of the count
# The tree is built afresh before its rounding errors can add up to 1e-10 of the total rate.
_MOST_WEAR = 2.0**20


@inline
def cap_for(count: float) -> float:
    """Return a cap that balances wasted candidates against being passed again soon."""
    return count + np.floor(_HEADROOM * math.sqrt(count))


@inline
def forget_candidates(tree: Tree) -> None:
    """Have the candidates that were found under earlier bounds be found again."""
    tree.clock[0].found, tree.clock[0].changed = 0, 1


@routine
def rebuild(tree: Tree) -> None:
    """Add up the sum tree afresh."""
    width = len(tree.offsets) >> 1
    for index in range(len(tree.rows) - 1):
        tree.offsets[width + index] = tree.rows[index].size * tree.rows[index].ceiling
    sums.add_up(tree.offsets, len(tree.rows) - 1)
    tree.clock[0].wear = 0.0
    tree.clock[0].stale |= not tree.offsets[1] < math.inf


@inline
def set_row(tree: Tree, index: Any, size: float, ceiling: float) -> None:
    """Change a row's share of the candidates. Call `mend` after the last such change."""
    row = tree.rows[index]
    change = size * ceiling - row.size * row.ceiling
    row.size, row.ceiling = size, ceiling
    if change:
        tree.clock[0].wear += abs(tree.offsets[1]) + abs(change)
        sums.add(tree.offsets, np.uint64(index), change)


@inline
def mend(tree: Tree) -> None:
    """Rebuild the sum tree if it is worn: by many changes, or by a great fall in the total."""
    if not tree.clock[0].wear <= _MOST_WEAR * tree.offsets[1] < math.inf:
        rebuild(tree)


@inline
def add_leaves(tree: Tree, index: Any) -> float:
    """Add up a row's leaves afresh, and return its size."""
    size = 0.0
    for leaf in range(tree.rows[index].leaves, tree.rows[index + ONE].leaves):
        tree.starts[leaf] = size
        size += tree.sizes[leaf]
    return size


@routine
def fit_cap(tree: Tree, index: Any) -> None:
    """Give a slot the cap that suits its count."""
    slot = tree.slots[index]
    tree.caps[index] = cap = cap_for(tree.values[index])
    for position in range(slot.members, tree.slots[index + ONE].members):
        member = tree.members[position]
        leaf = tree.leaves[member]
        if leaf.weight:
            row = tree.rows[leaf.row]
            tree.sizes[member] = leaf.weight * cap
            set_row(tree, leaf.row, add_leaves(tree, np.uint64(leaf.row)), row.ceiling)
            if row.floor == DOUBTFUL and cap:
                tree.clock[0].stale = 1
    mend(tree)


@routine
def doubt(tree: Tree, index: Any) -> None:
    """Have the rates looked into once anyone is exposed to a row's doubtful factor."""
    for position in range(tree.rows[index].leaves, tree.rows[index + ONE].leaves):
        leaf = tree.leaves[position]
        if not tree.values[leaf.slot]:
            tree.caps[leaf.slot] = 0.0
        elif leaf.weight:
            tree.clock[0].stale = 1


@inline
def weigh_leaf(tree: Tree, leaf: Any, weights: np.ndarray) -> None:
    """Give a leaf's channels these weights."""
    total = 0.0
    for channel in range(leaf.first, leaf.first + leaf.count):
        tree.shares[channel] = total
        total += weights[channel]
    for channel in range(leaf.first, leaf.first + leaf.count):
        tree.shares[channel] /= total
    leaf.weight = total


@entry
def weigh(tree: Tree, weights: np.ndarray) -> None:
    """Give the channels these weights. The tree must then be refreshed."""
    for position in range(len(tree.leaves)):
        weigh_leaf(tree, tree.leaves[position], weights)
