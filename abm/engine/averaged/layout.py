"""The arrays of the averaged kernel: one graph, from the counts up to the total rate.

The nodes are the channels' terms, reading pools in place of pooled strata, and above them sums
of rates. A leaf of those sums is an addend: a slot, times the weight of the channels that it has
with one factor.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from abm.channels import terms as op
from abm.channels.table import NOBODY, Channels
from abm.engine.bundle import Bundle
from abm.engine.pools import Pools, constant_rates

# The operations of a node that is a sum of leaves, `left`, times their factor, `right`.
RATE, TIMED_RATE = 254, 255
IDLE = -2  # the `next` of a node that is in no queue
SLACK = 1 / 64
_FAN = 16


def _record(**kinds: str) -> np.dtype:
    columns = [(name, kind) for kind, names in kinds.items() for name in names.split()]
    return np.dtype(columns, align=True)


# Readers see the bounds `low` and `high`. A sum also has its addends' bounds added up, from
# `least` to `most`, and the largest size that those have had since they were last added afresh.
NODE = _record(
    f8="low high least most",
    f4="largest",
    u4="index left right first_reader last_reader",
    i4="next",
    u2="level",
    u1="operation touched",
)
PATH = _record(f8="share", i4="source target tally channel", i1="infected cases")
LEAF = _record(u4="first last")
PLACE = _record(f8="share", i8="stratum")
CLOCK = _record(f8="pending closes redraw length slack credit", i8="touched shown ready")


@dataclass(frozen=True)
class Graph(Bundle):
    """A model laid out for the kernel, with the state of one run."""

    clock: np.ndarray  # the run's, and then the one that every run starts with
    nodes: np.ndarray
    start: np.ndarray  # the nodes as every run starts
    values: np.ndarray  # by node: a slot's count, a constant, or scratch for an exact value
    shown: np.ndarray  # by slot: the change from `base` that the outputs have seen
    queues: np.ndarray  # by level: the first node that is waiting
    touched: np.ndarray  # the nodes that differ from `start`
    cone: np.ndarray  # scratch, for the nodes under a factor
    # What follows is shared between runs.
    base: np.ndarray  # by slot: the scenario's own start
    addends: np.ndarray
    readers: np.ndarray  # the same turned round, with a weight of 0 for what is not a sum
    leaves: np.ndarray  # by addend: its paths
    first_leaf: np.ndarray  # the first addend of a sum of rates
    paths: np.ndarray  # `share` runs up to 1 within a leaf
    places: np.ndarray  # each slot's strata, likewise
    first_place: np.ndarray
    timers: np.ndarray  # the nodes of time and series
    series: np.ndarray
    noise: np.ndarray

    def fresh(self) -> "Graph":
        """Return a copy with its own state, for another thread."""
        state = [field.name for field in fields(self)[:8]]
        return replace(self, **{name: getattr(self, name).copy() for name in state})


def _filled(kind: np.dtype, size: int, /, **columns: Any) -> np.ndarray:
    table = np.zeros(size, kind)
    for name, value in columns.items():
        table[name] = value
    return table


def _firsts(*keys: np.ndarray) -> np.ndarray:
    """Return where each run of equal keys starts."""
    new = np.arange(len(keys[0])) == 0
    for key in keys:
        new[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(new)


def running_shares(weights: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Return running sums that rise to 1 within each run, none rounded by another's size."""
    shares, sizes = np.empty(len(weights)), np.diff(firsts, append=len(weights))
    for size in np.unique(sizes):
        cells = firsts[sizes == size, None] + np.arange(size)
        sums = np.cumsum(weights[cells], axis=1)
        shares[cells] = sums / sums[:, -1:]
    return shares


class _Builder:
    """Nodes and addends, added to those of the terms an array at a time."""

    def __init__(self, table: np.ndarray, addends: np.ndarray) -> None:
        columns = {name: table[name] for name in ("operation", "left", "right")}
        self.nodes, self.addends = [_filled(NODE, len(table), **columns)], [addends]
        self.leaves = [np.zeros(len(addends), LEAF)]

    def add(self, operation: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        first = sum(map(len, self.nodes))
        self.nodes.append(_filled(NODE, len(left), operation=operation, left=left, right=right))
        return first + np.arange(len(left))

    def sums(self, firsts: np.ndarray, addends: np.ndarray, leaves: np.ndarray) -> np.ndarray:
        ends = sum(map(len, self.addends)) + np.append(firsts, len(addends))
        self.addends.append(addends)
        self.leaves.append(leaves)
        return self.add(op.TALLY, ends[:-1], ends[1:])

    def trees(self, owner: np.ndarray, addends: np.ndarray, leaves: np.ndarray) -> np.ndarray:
        """Add up each owner's addends, a few to a node, and return the owners' top nodes."""
        tops = np.zeros(len(_firsts(owner)), dtype=np.int64)
        while len(owner):
            rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
            firsts = _firsts(owner, rank // _FAN)
            nodes, owner = self.sums(firsts, addends, leaves), owner[firsts]
            tops[owner] = nodes
            more = np.bincount(owner)[owner] > 1
            owner, addends = owner[more], _addends(nodes[more])
            leaves = np.zeros(len(owner), LEAF)
        return tops


def _addends(term: np.ndarray, weight: Any = 1.0) -> np.ndarray:
    return _filled(op.ADDEND, len(term), term=term, weight=weight)


def _binary_shares(pools: Pools, city: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """Round the shares to so few bits that a place's counts add up exactly, as whole people do.

    Otherwise a rate such as 1 - S / N could be a rounding error under 0.
    """
    present = np.bincount(city, pools.spread(initial))[city]
    unit = 2.0 ** np.clip(np.ceil(np.log2(present + 1)) - 50, -38, -26)
    return np.ceil(pools.share / unit) * unit


def _pooled_terms(channels: Channels, pools: Pools, initial: np.ndarray) -> _Builder:
    """Return the terms, with each pooled stratum read as its share of its pool."""
    terms, size = channels.terms, len(pools.slot)
    slot = np.append(pools.slot, np.arange(size, len(terms.table)))
    share = _binary_shares(pools, terms.city[:size], initial)
    share = np.append(share, np.ones(len(terms.table) - size))
    read = terms.addends["term"]
    builder = _Builder(terms.table, _addends(slot[read], terms.addends["weight"] * share[read]))
    nodes = builder.nodes[0]
    # A HEADCOUNT is known to be whole, and so free of rounding.
    parted = np.append(0, np.cumsum(share[read] != 1))
    heads = np.flatnonzero(nodes["operation"] == op.HEADCOUNT)
    nodes["operation"][heads[parted[nodes["right"][heads]] > parted[nodes["left"][heads]]]] = (
        op.TALLY
    )
    for side in ("left", "right"):
        rows = np.flatnonzero(nodes["operation"] >= op.GUARD)
        rows = rows[nodes[side][rows] < size]
        read, which = np.unique(nodes[side][rows], return_inverse=True)
        parts = _addends(slot[read], share[read])
        parted = builder.sums(np.arange(len(read)), parts, np.zeros(len(read), LEAF))
        nodes[side][rows] = parted[which]
    return builder


def path_weights(channels: Channels, pools: Pools) -> np.ndarray:
    """Return each channel's weight on its slot, with a constant factor; 0 for a trip in a pool."""
    table, rate = channels.table, constant_rates(channels)
    weight = np.where(np.isnan(rate), table["weight"], rate)
    return np.where(pools.averaged, 0.0, weight * np.append(pools.share, 1.0)[table["slot"]])


def _add_rates(builder: _Builder, channels: Channels, pools: Pools) -> np.ndarray:
    """Add the sums of rates, whose last node is the total, and return their paths."""
    table, rate = channels.table, constant_rates(channels)
    slot_of = np.append(pools.slot, [len(pools.slot), NOBODY])  # births' slot follows the strata
    weight = path_weights(channels, pools)
    factor, slot = np.where(np.isnan(rate), table["factor"], 0), slot_of[table["slot"]]
    order = np.lexsort((slot, factor))
    order = order[weight[order] > 0]
    table, weight, factor, slot = table[order], weight[order], factor[order], slot[order]
    firsts = _firsts(factor, slot)
    leaves = _filled(LEAF, len(firsts), first=firsts, last=np.append(firsts, len(order))[1:] - 1)
    addends = _addends(slot[firsts], np.add.reduceat(weight, firsts))
    varies = factor[firsts] > 0
    factors, group = np.unique(factor[firsts][varies], return_inverse=True)
    kinds = np.where(channels.terms.table["depends"][factors] & op.TIMED, TIMED_RATE, RATE)
    rates = builder.add(kinds, builder.trees(group, addends[varies], leaves[varies]), factors)
    nothing = _addends(np.array([len(pools.slot)]), 0.0)  # so that there is a total
    top = np.concatenate([addends[~varies], _addends(rates), nothing], dtype=op.ADDEND)
    leaves = np.concatenate([leaves[~varies], np.zeros(len(rates) + 1, LEAF)])
    builder.trees(np.zeros(len(top), dtype=np.int64), top, leaves)
    return _filled(
        PATH,
        len(order),
        share=running_shares(weight, firsts),
        channel=order,
        **{name: slot_of[table[name]] for name in ("source", "target")},
        **{name: table[name] for name in ("tally", "infected", "cases")},
    )


def _link(nodes: np.ndarray, addends: np.ndarray) -> np.ndarray:
    """Number the nodes, put each on a level above all that it reads, and return their readers."""
    nodes["index"], nodes["next"], operation = np.arange(len(nodes)), IDLE, nodes["operation"]
    sums = nodes[(operation >= op.HEADCOUNT) & (operation <= op.SUM)]
    owner = np.repeat(sums["index"], sums["right"] - sums["left"])
    calls, used = nodes[operation >= op.GUARD], addends["weight"] != 0
    read = np.concatenate([addends["term"][used], calls["left"], calls["right"]])
    reader = np.concatenate([owner[used], calls["index"], calls["index"]])
    weight = np.append(addends["weight"][used], np.zeros(2 * len(calls)))
    level = np.zeros(len(nodes), dtype=np.int64)
    while (low := level[reader] <= level[read]).any():
        np.maximum.at(level, reader[low], level[read[low]] + 1)
    order = np.argsort(read, kind="stable")
    ends = np.searchsorted(read[order], np.arange(len(nodes) + 1))
    nodes["level"], nodes["first_reader"], nodes["last_reader"] = level, ends[:-1], ends[1:]
    return _addends(reader[order], weight[order])


def lay_out(channels: Channels, pools: Pools, initial: np.ndarray, duration: float) -> Graph:
    """Index a model for the kernel. Time is first bounded over the whole `duration`."""
    builder = _pooled_terms(channels, pools, initial)
    first_leaf = np.array([sum(map(len, builder.addends))])
    paths = _add_rates(builder, channels, pools)
    nodes = np.concatenate(builder.nodes, dtype=NODE)
    addends = np.concatenate(builder.addends, dtype=op.ADDEND)
    readers, base = _link(nodes, addends), pools.gather(initial)
    values = np.append(channels.terms.values, np.zeros(len(nodes) - len(channels.terms.values)))
    values[: len(base)] = base
    held = np.argsort(pools.slot, kind="stable")
    held = held[pools.share[held] > 0]
    shares = running_shares(pools.share[held], _firsts(pools.slot[held]))
    return Graph(
        _filled(CLOCK, 2, length=duration, slack=SLACK),
        nodes,
        nodes.copy(),
        values,
        np.zeros(len(base)),
        np.full(nodes["level"].max() + 1, NOBODY, dtype=np.int32),
        np.zeros(len(nodes), dtype=np.uint32),
        np.zeros(len(nodes), dtype=np.uint32),
        base,
        addends,
        readers,
        np.concatenate(builder.leaves, dtype=LEAF),
        first_leaf,
        paths,
        _filled(PLACE, len(held), share=shares, stratum=held),
        np.searchsorted(pools.slot[held], np.arange(len(base) + 1)),
        np.flatnonzero(np.isin(nodes["operation"], (op.TIME, op.SERIES))),
        channels.terms.series,
        channels.terms.noise,
    )
