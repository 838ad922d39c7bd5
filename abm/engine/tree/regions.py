"""Change one city's numbers in the tree, for the triggers of `triggers.local`."""

from dataclasses import dataclass, replace

import numpy as np

from abm.engine.bundle import Bundle
from abm.engine.jit import routine
from abm.engine.tree import rows
from abm.engine.tree.arrays import Tree
from abm.engine.triggers.local import Choices, choice_of


@dataclass(frozen=True)
class Regions(Bundle):
    """What differs among the choices, city by city."""

    shown: np.ndarray  # by city: the choice that the tree has
    now: np.ndarray  # by channel: the weight that it has
    # What follows is shared between runs.
    switches: np.ndarray  # [city, trigger], or -1
    first: np.ndarray  # [city, 3]: where its channels, its leaves and its terms start
    channels: np.ndarray
    leaves: np.ndarray
    terms: np.ndarray
    weights: np.ndarray  # [choice, one of `channels`]
    constants: np.ndarray  # [choice, one of `terms`]

    def fresh(self) -> "Regions":
        """Return a copy with its own state, for another thread or run."""
        return replace(self, shown=self.shown.copy(), now=self.now.copy())


def lay_out(choices: Choices, tree: Tree) -> Regions:
    """Index the choices for a tree that was laid out for the first."""
    weights = np.array([own.table["weight"] for own in choices.channels])
    channels = np.flatnonzero((weights != weights[0]).any(axis=0))
    channels = channels[np.argsort(choices.city[channels], kind="stable")]
    city, order = choices.city[channels], np.argsort(tree.leaves["first"][:-1])
    leaf_of = order.repeat(tree.leaves["count"][order])
    owner, leaves = np.unique([city, leaf_of[channels]], axis=1)
    cities = np.arange(len(choices.switches) + 1)
    return Regions(
        np.zeros(len(choices.switches), dtype=np.int64),
        weights[0].copy(),
        choices.switches,
        np.column_stack(
            [city.searchsorted(cities), owner.searchsorted(cities), choices.first_term]
        ),
        channels,
        leaves.copy(),
        choices.terms,
        weights[:, channels].copy(),
        choices.constants,
    )


@routine
def follow(tree: Tree, regions: Regions, states: np.ndarray, city: int) -> None:
    """Give a city the numbers for the `states` of its switches."""
    choice, clock = choice_of(regions.switches[city], states), tree.clock[0]
    if choice == regions.shown[city]:
        return
    regions.shown[city], first = choice, regions.first
    for k in range(first[city, 0], first[city + 1, 0]):
        regions.now[regions.channels[k]] = regions.weights[choice, k]
    for k in range(first[city, 2], first[city + 1, 2]):
        tree.values[regions.terms[k]], clock.stale = regions.constants[choice, k], 1
    for k in range(first[city, 1], first[city + 1, 1]):
        leaf = tree.leaves[regions.leaves[k]]
        rows.weigh_leaf(tree, leaf, regions.now)
        if not clock.stale:
            row = tree.rows[leaf.row]
            tree.sizes[regions.leaves[k]] = leaf.weight * tree.caps[leaf.slot]
            rows.set_row(tree, leaf.row, rows.add_leaves(tree, np.uint64(leaf.row)), row.ceiling)
            clock.stale |= row.floor == rows.DOUBTFUL
    if not clock.stale:
        rows.mend(tree)
        rows.forget_candidates(tree)
