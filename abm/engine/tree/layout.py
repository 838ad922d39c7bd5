"""The arrays of the tree kernel."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from abm.channels import terms as op
from abm.channels.table import Channels
from abm.engine.bundle import Bundle
from abm.engine.tree.cities import nodes_for


def _record(reals: str, indices: str, signed: str = "", short: str = "") -> np.dtype:
    kinds = ((reals, "f8"), (indices, "u4"), (signed, "i4"), (short, "i2"))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


# A field named in the plural is where a record's rows start in that array; the next record's
# is where they end.
CITY = _record("", "early late feeds groups sums paths slots members")
GROUP = _record("rate", "factor base size timed")
SLOT = _record("", "links members")
LINK = _record("weight", "term city")
FEED = _record("last", "term links timed")
MEMBER = _record("weight", "base leaf")
LEAF = _record("", "first last")
PATH = _record("share", "source_city target_city", "source target tally", "infected cases")
CLOCK = _record("pending closes length credit slack", "stale", "until_refresh")

SLACK = 1.06


@dataclass(frozen=True)
class Tree(Bundle):
    """A model laid out for the kernel, with the state of one run."""

    clock: np.ndarray
    values: np.ndarray  # by term; the upper bound in this window of one that changes with time
    lows: np.ndarray  # the lower bound of such a term
    exact: np.ndarray  # scratch, for terms at one time
    masses: np.ndarray  # how much feeds a running sum, so that with nothing it is exactly 0
    totals: np.ndarray  # the sum tree over cities
    offsets: np.ndarray
    sums: np.ndarray  # the groups' sum trees, each from its `base`
    groups: np.ndarray
    feeds: np.ndarray  # terms that other cities mix with
    # What follows is shared between runs.
    members: np.ndarray  # the leaves that each slot is in
    paths: np.ndarray  # by channel; `share` runs up to 1 within a leaf
    cities: np.ndarray
    slots: np.ndarray
    links: np.ndarray  # the running sums that a slot or a feed is in
    leaves: np.ndarray  # the channels of each leaf
    program: np.ndarray  # each city's terms that follow counts: before mixing, then after
    cones: np.ndarray  # the terms that change with time under each group's factor
    cone_starts: np.ndarray
    table: np.ndarray
    addends: np.ndarray
    series: np.ndarray

    def fresh(self) -> "Tree":
        """Return a copy with its own state, for another thread or run."""
        state = [field.name for field in fields(self)[:10]]
        return replace(self, **{name: getattr(self, name).copy() for name in state})


def _filled(kind: np.dtype, size: int, /, **columns: Any) -> np.ndarray:
    table = np.zeros(size, kind)
    for name, value in columns.items():
        table[name][: len(value)] = value
    return table


def _starts(sorted_keys: np.ndarray, count: int) -> np.ndarray:
    return np.searchsorted(sorted_keys, np.arange(count + 1))


def _runs(*keys: np.ndarray) -> np.ndarray:
    """Return where each run of equal keys starts."""
    new = np.arange(len(keys[0])) == 0
    for key in keys:
        new[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(new)


def _leaves_for(count: Any) -> Any:
    return 2 ** np.ceil(np.log2(count)).astype(np.int64)


def lay_out(channels: Channels) -> Tree:
    """Index a model for the kernel. Its weights are filled in by `update.weigh`."""
    terms, table, cities = channels.terms, channels.table, channels.cities
    operation, depends = terms.table["operation"], terms.table["depends"]

    leaf_first = _runs(table["factor"], table["slot"])
    group_first = _runs(table["factor"][leaf_first])
    counts = np.diff(group_first, append=len(leaf_first))
    factor, size = table["factor"][leaf_first[group_first]], _leaves_for(counts)
    base = np.cumsum(2 * size) - 2 * size
    group = np.repeat(np.arange(len(factor)), counts)
    leaf = size[group] + np.arange(len(group)) - group_first[group]
    leaves = np.zeros(2 * size.sum(), LEAF)
    leaves["first"][base[group] + leaf] = leaf_first
    leaves["last"][base[group] + leaf] = np.append(leaf_first, len(table))[1:] - 1
    by_slot = np.argsort(table["slot"][leaf_first], kind="stable")

    links, link_source = _links(channels)
    feed = np.unique(link_source[link_source >= terms.slots])
    program = np.flatnonzero((depends & op.COUNTED > 0) & (operation >= op.SUM))
    stage = 2 * terms.city[program] + (depends[program] & op.MIXED > 0)
    stages = _starts(np.sort(stage), 2 * cities)
    feed = feed[np.argsort(terms.city[feed], kind="stable")]
    # Links go in the order of their sources: the slots, then the feeds city by city.
    rank = np.arange(len(operation))
    rank[feed] = terms.slots + np.arange(len(feed))
    order = np.argsort(rank[link_source], kind="stable")
    link_starts = _starts(rank[link_source][order], terms.slots + len(feed))

    cone_starts, cones = terms.cones(factor, op.TIMED)
    ends = {name: table[name] for name in ("source", "target", "tally", "infected", "cases")}
    own = terms.city[table["factor"]]
    there = np.where(table["target"] < 0, own, terms.city[table["target"]])
    first_group = _starts(terms.city[factor], cities)
    member_starts = _starts(table["slot"][leaf_first][by_slot], terms.slots + 1)
    home = np.unique(terms.city[: terms.slots], return_index=True)[1]
    return Tree(
        _filled(CLOCK, 1, slack=[SLACK if cities > 1 else 1.0]),
        terms.values.copy(),
        np.zeros(len(operation)),
        np.zeros(len(operation)),
        np.zeros(len(operation)),
        np.zeros(nodes_for(cities)),
        np.zeros(nodes_for(cities)),
        np.zeros(len(leaves)),
        _filled(
            GROUP,
            len(factor),
            factor=factor,
            base=base,
            size=size,
            timed=depends[factor] & op.TIMED,
        ),
        _filled(
            FEED,
            len(feed) + 1,
            term=feed,
            links=link_starts[terms.slots :],
            timed=depends[feed] & op.TIMED,
        ),
        _filled(MEMBER, len(group), base=base[group][by_slot], leaf=leaf[by_slot]),
        _filled(PATH, len(table), source_city=own, target_city=there, **ends),
        _filled(
            CITY,
            cities + 1,
            early=stages[0::2],
            late=stages[1::2],
            feeds=_starts(terms.city[feed], cities),
            groups=first_group,
            sums=np.append(base, len(leaves))[first_group],
            paths=_starts(own, cities),
            slots=home,
            members=member_starts[home],
        ),
        _filled(
            SLOT,
            terms.slots + 2,  # the constant 1, which births use as their slot, follows the slots
            links=np.append(link_starts[: terms.slots + 1], link_starts[terms.slots]),
            members=member_starts,
        ),
        links[order],
        leaves,
        terms.table[program[np.argsort(stage, kind="stable")]],
        cones,
        cone_starts,
        terms.table,
        terms.addends,
        terms.series,
    )


def _links(channels: Channels) -> tuple[np.ndarray, np.ndarray]:
    """Turn the sums round: list each addend's sum, and return with it the term that feeds it.

    A mixing sum that changes with time is added afresh, so its links only call for that.
    """
    terms = channels.terms
    table, addends = terms.table, terms.addends
    sums = table[(table["operation"] >= op.HEADCOUNT) & (table["operation"] <= op.SUM)]
    owner = np.repeat(sums, sums["right"] - sums["left"])
    afresh = owner["operation"] == op.SUM
    kept = (addends["weight"] != 0) & (~afresh | (owner["depends"] & op.MIXED > 0))
    index = owner["index"][kept]
    links = _filled(
        LINK, len(index), weight=addends["weight"][kept], term=index, city=terms.city[index]
    )
    return links, addends["term"][kept].astype(np.int64)
