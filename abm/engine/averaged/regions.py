"""Change one city's numbers in the graph, for the triggers of `triggers.local`."""

import math
from dataclasses import dataclass, replace

import numpy as np

from abm.channels import terms as op
from abm.engine.averaged import bounds
from abm.engine.averaged.layout import Graph, path_weights, running_shares
from abm.engine.bundle import Bundle
from abm.engine.jit import inline
from abm.engine.pools import Pools, find_pools
from abm.engine.triggers.local import Choices, choice_of
from abm.scenario.scenario import Scenario


@dataclass(frozen=True)
class Regions(Bundle):
    """What differs among the choices, city by city."""

    shown: np.ndarray  # by city: the choice that the graph has
    # What follows is shared between runs.
    switches: np.ndarray  # [city, trigger], or -1
    first: np.ndarray  # [city, 2]: where its leaves and its terms start
    leaves: np.ndarray  # [leaf, 3]: its place among the addends and the readers, and its sum
    terms: np.ndarray
    weights: np.ndarray  # [choice, one of `leaves`]
    shares: np.ndarray  # [choice, path]
    constants: np.ndarray  # [choice, one of `terms`]

    def fresh(self) -> "Regions":
        """Return a copy with its own state, for a new graph."""
        return replace(self, shown=self.shown.copy())


def lay_out(scenario: Scenario, choices: Choices, graph: Graph, pools: Pools) -> Regions | None:
    """Index the choices for the graph of the first. None if they change its pools or its paths."""
    for other in (find_pools(scenario, channels) for channels in choices.channels[1:]):
        if not ((other.slot == pools.slot) & (other.share == pools.share)).all():
            return None
    weights = np.array([path_weights(channels, pools) for channels in choices.channels])
    if weights[:, weights[0] == 0].any():
        return None
    weights, city = weights[:, graph.paths["channel"]], choices.city[graph.paths["channel"]]
    nodes = graph.nodes
    sums = nodes[(nodes["operation"] >= op.HEADCOUNT) & (nodes["operation"] <= op.SUM)]
    owner, read = sums["index"].repeat(sums["right"] - sums["left"]), graph.addends["term"]
    rated = np.arange(len(read)) >= graph.first_leaf[0]
    addends = np.flatnonzero((read <= len(graph.base)) & rated & (graph.addends["weight"] > 0))
    addends = addends[np.argsort(graph.leaves["first"][addends])]
    firsts = graph.leaves["first"][addends].astype(np.int64)
    changed = (weights != weights[0]).any(axis=0)
    least = np.minimum.reduceat(np.where(changed, city, len(choices.switches)), firsts)
    most = np.maximum.reduceat(np.where(changed, city, -1), firsts)
    if (least < most).any():  # a pool's constant rate, which two cities' parameters add to
        return None
    kept = np.flatnonzero(least == most)
    kept = kept[np.argsort(most[kept], kind="stable")]
    found, size = addends[kept], np.int64(len(nodes))
    links = np.arange(size).repeat(nodes["last_reader"] - nodes["first_reader"]) * size
    order = np.argsort(links := links + graph.readers["term"])
    readers = order[links.searchsorted(read[found] * size + owner[found], sorter=order)]
    with np.errstate(invalid="ignore"):  # a leaf with no weight is never chosen
        shares = np.array([running_shares(own, firsts) for own in weights])
    first = most[kept].searchsorted(np.arange(len(choices.switches) + 1))
    return Regions(
        np.zeros(len(choices.switches), dtype=np.int64),
        choices.switches,
        np.column_stack([first, choices.first_term]),
        np.column_stack([found, readers, owner[found]]),
        choices.terms,
        np.add.reduceat(weights, firsts, axis=1)[:, kept].copy(),
        shares,
        choices.constants,
    )


@inline
def follow(graph: Graph, regions: Regions, states: np.ndarray, city: int, begun: bool) -> None:
    """Give a city the numbers for the `states` of its switches.

    Until a run has `begun`, its nodes are those of the first choice, whatever the last run left.
    """
    choice, first = choice_of(regions.switches[city], states), regions.first
    if not (choice or regions.shown[city]):
        return
    regions.shown[city], moved = choice, begun or choice > 0
    for k in range(first[city, 0], first[city + 1, 0]):
        addend, reader, node = regions.leaves[k, 0], regions.leaves[k, 1], regions.leaves[k, 2]
        graph.addends[addend].weight = graph.readers[reader].weight = regions.weights[choice, k]
        for path in range(graph.leaves[addend].first, graph.leaves[addend].last + 1):
            graph.paths[path].share = regions.shares[choice, path]
        if moved:
            bounds.disturb(graph, graph.nodes[node])
            graph.nodes[node].largest = math.inf  # so that it is added up afresh
    for k in range(first[city, 1], first[city + 1, 1]):
        graph.values[regions.terms[k]] = regions.constants[choice, k]
        if moved:
            bounds.disturb(graph, graph.nodes[regions.terms[k]])
