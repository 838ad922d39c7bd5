"""The arrays of the tree kernel."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from abm.channels import terms as op
from abm.channels.table import NOBODY, Channels
from abm.channels.terms import Terms
from abm.engine.bundle import Bundle
from abm.engine.tree.sums import FAN, nodes_for


def _record(
    reals: str, indices: str, signed: str = "", short: str = "", longs: str = ""
) -> np.dtype:
    kinds = ((reals, "f8"), (longs, "i8"), (indices, "u4"), (signed, "i4"), (short, "i2"))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


# A field named in the plural is where a record's rows start in that array; the next record's
# is where they end, and a last record closes the list.
CITY = _record("", "early late feeds groups tight due")
GROUP = _record("exposed", "factor timed rows cones")
ROW = _record("floor ceiling size", "leaves group")
LEAF = _record("weight", "slot row first count")
SLOT = _record("", "one other city links members")
BOX = _record("low high", "risky")  # risky: the term may be undefined somewhere in the box
LINK = _record("weight", "term city")
FEED = _record("last", "term links timed")
# A path takes from three places of `values` and adds to three: a slot and two headcounts.
PATH = _record("", "source from_one from_other target to_one to_other", "tally", "infected cases")
# A candidate. It lies `within` a `place`, which is a node and at last a leaf, and `share` picks
# its channel there. It is surely kept if its slot holds more than `least`.
DRAW = _record("wait share within least", "place slot channel")
CLOCK = _record(
    "pending closes length wear credit lasting",
    "stale timed found changed",
    longs="position used drawn renewal",
)

FIRST_WINDOW = 0.5
AHEAD = 8  # the candidates that are found at once
KEPT = 2 * AHEAD  # and those whose random numbers are kept

# `values` and `boxes` end with places that belong to no term. A slot in fewer than two headcounts
# adds to idle ones, which spares a branch; there are several, so that additions need not queue.
# A slot with links adds to the alarm, which is never in its box. The last place is NOBODY's.
_IDLE = 16
_ALARM, _SPARE = _IDLE, _IDLE + 2


@dataclass(frozen=True)
class Tree(Bundle):
    """A model laid out for the kernel, with the state of one run."""

    clock: np.ndarray
    values: np.ndarray  # by term: slots and running sums are up to date, and the rest is scratch
    streams: np.ndarray  # generators side by side
    numbers: np.ndarray  # random ones, three for each candidate
    draws: np.ndarray
    caps: np.ndarray  # by slot; NaN, which no count passes, for one that is in no leaf
    boxes: np.ndarray  # by term: its bounds
    masses: np.ndarray  # how much feeds a running sum, so that with nothing it is exactly 0
    offsets: np.ndarray  # the sum tree over the rows, each at its size times its ceiling
    sizes: np.ndarray  # by leaf: its weight times its slot's cap
    starts: np.ndarray  # by leaf: the sizes before it in its row
    rows: np.ndarray  # the floor and the ceiling bound the factor
    groups: np.ndarray  # the rows of one factor; first, those of every city whose factor is 1
    cities: np.ndarray
    feeds: np.ndarray  # terms that other cities mix with
    # What follows is shared between runs.
    slots: np.ndarray  # `one` and `other` are the headcounts that it is in, unless it has links
    leaves: np.ndarray  # the channels of one slot and one factor
    shares: np.ndarray  # by channel: the share of its leaf's weight that comes before it
    paths: np.ndarray  # by channel
    members: np.ndarray  # the leaves that each slot is in
    links: np.ndarray  # the running sums that a slot or a feed is in
    program: np.ndarray  # each city's terms that follow counts: those kept exact, then the rest
    cones: np.ndarray  # the terms to work out for each group's factor
    table: np.ndarray
    addends: np.ndarray
    series: np.ndarray

    def fresh(self) -> "Tree":
        """Return a copy with its own state, for another thread or run."""
        state = [field.name for field in fields(self)[:15]]
        return replace(self, **{name: _aligned(getattr(self, name)) for name in state})


def _aligned(array: np.ndarray) -> np.ndarray:
    """Return a copy that starts on a cache line."""
    room = np.empty(array.nbytes + 64, np.uint8)
    copy = room[-room.ctypes.data % 64 :][: array.nbytes]
    copy[:] = array.view(np.uint8)
    return copy.view(array.dtype)


def _filled(kind: np.dtype, size: int, /, **columns: Any) -> np.ndarray:
    table = np.zeros(size, kind)
    for name, value in columns.items():
        table[name][: len(value)] = value
    return table


def _starts(sorted_keys: np.ndarray, count: int) -> np.ndarray:
    return np.searchsorted(sorted_keys, np.arange(count + 1))


def _runs(*keys: np.ndarray) -> np.ndarray:
    """Say where each run of equal keys starts."""
    new = np.arange(len(keys[0])) == 0
    for key in keys:
        new[1:] |= key[1:] != key[:-1]
    return new


def lay_out(channels: Channels) -> Tree:
    """Index a model for the kernel. Its weights are filled in by `rows.weigh`."""
    terms, table, cities = channels.terms, channels.table, channels.cities
    operation, timed = terms.table["operation"], terms.table["depends"] & op.TIMED
    one = terms.slots  # the constant 1, which births use as their slot

    first = np.flatnonzero(_runs(table["factor"], table["slot"]))
    count, factor = np.diff(first, append=len(table)), table["factor"][first]
    plain = (operation[factor] == op.CONSTANT) & (terms.values[factor] == 1)
    order = np.argsort(~plain, kind="stable")
    first, count, factor = first[order], count[order], np.where(plain, one, factor)[order]
    new_group = _runs(factor)
    group = np.cumsum(new_group) - 1
    new_row = (np.arange(len(first)) - np.flatnonzero(new_group)[group]) % FAN == 0
    row, slot, factor = np.cumsum(new_row) - 1, table["slot"][first], factor[new_group]
    rows, members = int(new_row.sum()), np.argsort(slot, kind="stable")
    cone_starts, cones = terms.cones(factor, operation >= op.SUM)

    read = _read_slots(terms)
    slots, feeds, links = _link(terms, read)
    slots["members"] = _starts(slot[members], one + 1)
    program, stages = _program(terms, read, cities, mixes=len(feeds) > 1)
    boxes = np.zeros(len(operation) + _SPARE, BOX)
    boxes[["low", "high"]][-_SPARE:] = -math.inf, math.inf
    boxes["low"][len(operation) + _ALARM] = math.nan
    boxes[["low", "high"]][one] = 1, 1
    return Tree(
        _filled(CLOCK, 1, timed=[timed.any()], stale=[1], length=[FIRST_WINDOW], position=[-1]),
        np.append(terms.values, np.zeros(_SPARE)),
        np.zeros(4 * AHEAD, np.uint64),
        np.zeros(3 * KEPT),
        np.zeros(AHEAD, DRAW),
        np.full(len(boxes), math.nan),
        boxes,
        np.zeros(len(operation)),
        np.zeros(nodes_for(rows + 1)),
        np.zeros(len(first) + 1),
        np.zeros(len(first) + FAN),
        _filled(ROW, rows + 2, leaves=_starts(row, rows + 1), group=group[new_row]),
        _filled(
            GROUP,
            len(factor) + 1,
            factor=factor,
            timed=timed[factor],
            rows=_starts(group[new_row], len(factor)),
            cones=cone_starts,
        ),
        _filled(
            CITY,
            cities + 1,
            early=stages[0::2],
            late=stages[1::2],
            feeds=_starts(terms.city[feeds["term"][:-1]], cities),
            groups=_starts(np.where(factor == one, -1, terms.city[factor]), cities),
        ),
        feeds,
        slots,
        _filled(LEAF, len(first) + 1, slot=slot, row=row, first=first, count=count),
        np.zeros(len(table) + FAN),
        _paths(table, slots, nobody=len(boxes) - 1),
        members.astype(np.uint32),
        links,
        program,
        cones,
        terms.table,
        terms.addends,
        terms.series,
    )


def _paths(table: np.ndarray, slots: np.ndarray, nobody: int) -> np.ndarray:
    paths = np.zeros(len(table), PATH)
    for name in ("tally", "infected", "cases"):
        paths[name] = table[name]
    for end, side in (("source", "from"), ("target", "to")):
        paths[end] = np.where(table[end] == NOBODY, nobody, table[end])
        for name in ("one", "other"):
            paths[f"{side}_{name}"] = slots[name][table[end]]
    return paths


def _read_slots(terms: Terms) -> np.ndarray:
    """Return the slots that a function reads, and not through a sum. They need boxes too."""
    functions = terms.table[terms.table["operation"] >= op.GUARD]
    read = np.concatenate([functions["left"], functions["right"]])
    return np.unique(read[read < terms.slots]).astype(np.int64)


def _program(terms: Terms, read: np.ndarray, cities: int, mixes: bool) -> tuple[np.ndarray, ...]:
    """Return the terms that follow counts, and where each city's early and late ones start.

    Running sums over other cities need exact addends, so whatever comes before mixing is early.
    """
    table = terms.table
    counted = (table["depends"] & op.COUNTED > 0) & (table["operation"] > op.CONSTANT)
    program = np.append(read, np.flatnonzero(counted))
    stage = 2 * terms.city[program] + ((table["depends"][program] & op.MIXED > 0) | (not mixes))
    return table[program[np.argsort(stage, kind="stable")]], _starts(np.sort(stage), 2 * cities)


def _link(terms: Terms, read: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn the sums round: return the slots and the feeds, and the links from them to sums.

    A mixing sum that changes with time is added afresh, so its links only call for that. A slot
    that is `read` has a link of no weight to itself.
    """
    table, slots = terms.table, terms.slots
    sums = table[(table["operation"] >= op.HEADCOUNT) & (table["operation"] <= op.SUM)]
    owner = np.append(np.repeat(sums["index"], sums["right"] - sums["left"]), read)
    source = np.append(terms.addends["term"], read)
    weight, kind = np.append(terms.addends["weight"], 0 * read), table["operation"][owner]
    kept = (weight != 0) & ((kind != op.SUM) | (terms.city[source] != terms.city[owner]))
    kept |= kind == op.SLOT

    feed = np.unique(source[kept & (source >= slots)])
    feed = feed[np.argsort(terms.city[feed], kind="stable")]
    # Links go in the order of their sources: the slots, then the feeds city by city.
    rank = np.arange(len(table))
    rank[feed] = slots + np.arange(len(feed))
    order = np.flatnonzero(kept)[np.argsort(rank[source[kept]], kind="stable")]
    owner, source, weight = owner[order], rank[source[order]], weight[order]

    linked = np.bincount(source, np.where(kind[order] == op.HEADCOUNT, 1, 3), len(table)) > 2
    heads = len(table) + np.arange(2 * (slots + 2)).reshape(-1, 2) % _IDLE
    heads[np.flatnonzero(linked[:slots]), 0] = len(table) + _ALARM
    listed = linked[source]
    heads[source[~listed], 1 - _runs(source)[~listed]] = owner[~listed]
    owner, starts = owner[listed], _starts(source[listed], slots + len(feed))
    return (
        _filled(
            SLOT,
            slots + 2,  # the constant 1 follows the slots
            one=heads[:, 0],
            other=heads[:, 1],
            city=terms.city[:slots],
            links=np.append(starts[: slots + 1], starts[slots]),
        ),
        _filled(
            FEED,
            len(feed) + 1,
            term=feed,
            links=starts[slots:],
            timed=table["depends"][feed] & op.TIMED,
        ),
        _filled(LINK, len(owner), weight=weight[listed], term=owner, city=terms.city[owner]),
    )
