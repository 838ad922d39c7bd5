"""Lay a model out in the tree kernel's arrays."""

import math
from typing import Any

import numpy as np

from abm.channels import terms as op
from abm.channels.table import NOBODY, Channels
from abm.channels.terms import Terms
from abm.engine.tree import arrays
from abm.engine.tree.arrays import Tree
from abm.engine.tree.sums import FAN, nodes_for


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
    plain = terms.is_one(factor)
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
    boxes = np.zeros(len(operation) + arrays.SPARE, arrays.BOX)
    boxes[["low", "high"]][-arrays.SPARE :] = -math.inf, math.inf
    boxes["low"][len(operation) + arrays.ALARM] = math.nan
    boxes[["low", "high"]][one] = 1, 1
    return Tree(
        _filled(
            arrays.CLOCK,
            1,
            timed=[timed.any()],
            stale=[1],
            length=[arrays.FIRST_WINDOW],
            position=[-1],
        ),
        np.append(terms.values, np.zeros(arrays.SPARE)),
        np.zeros(4 * arrays.AHEAD, np.uint64),
        np.zeros(3 * arrays.KEPT),
        np.zeros(arrays.AHEAD, arrays.DRAW),
        np.full(len(boxes), math.nan),
        boxes,
        np.zeros(len(operation)),
        np.zeros(nodes_for(rows + 1)),
        np.zeros(len(first) + 1),
        np.zeros(len(first) + FAN),
        _filled(arrays.ROW, rows + 2, leaves=_starts(row, rows + 1), group=group[new_row]),
        _filled(
            arrays.GROUP,
            len(factor) + 1,
            factor=factor,
            timed=timed[factor],
            rows=_starts(group[new_row], len(factor)),
            cones=cone_starts,
        ),
        _filled(
            arrays.CITY,
            cities + 1,
            early=stages[0::2],
            late=stages[1::2],
            feeds=_starts(terms.city[feeds["term"][:-1]], cities),
            groups=_starts(np.where(factor == one, -1, terms.city[factor]), cities),
        ),
        feeds,
        slots,
        _filled(arrays.LEAF, len(first) + 1, slot=slot, row=row, first=first, count=count),
        np.zeros(len(table) + FAN),
        _paths(table, slots, nobody=len(boxes) - 1),
        members.astype(np.uint32),
        links,
        program,
        cones,
        terms.table,
        terms.addends,
        terms.series,
        terms.noise,
    )


def _paths(table: np.ndarray, slots: np.ndarray, nobody: int) -> np.ndarray:
    paths = np.zeros(len(table), arrays.PATH)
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
    heads = len(table) + np.arange(2 * (slots + 2)).reshape(-1, 2) % arrays.IDLE
    heads[np.flatnonzero(linked[:slots]), 0] = len(table) + arrays.ALARM
    listed = linked[source]
    heads[source[~listed], 1 - _runs(source)[~listed]] = owner[~listed]
    owner, starts = owner[listed], _starts(source[listed], slots + len(feed))
    return (
        _filled(
            arrays.SLOT,
            slots + 2,  # the constant 1 follows the slots
            one=heads[:, 0],
            other=heads[:, 1],
            city=terms.city[:slots],
            links=np.append(starts[: slots + 1], starts[slots]),
        ),
        _filled(
            arrays.FEED,
            len(feed) + 1,
            term=feed,
            links=starts[slots:],
            timed=table["depends"][feed] & op.TIMED,
        ),
        _filled(arrays.LINK, len(owner), weight=weight[listed], term=owner, city=terms.city[owner]),
    )
