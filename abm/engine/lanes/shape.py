"""Separate a model into its shape, which is compiled, and its numbers, which are data."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abm.channels import terms as op
from abm.channels.table import NOBODY, Channels
from abm.engine.lanes import series

# A lane holds one run as rows. Four words of the generator come first. The strata's counts, the
# tallies, the noise, the window and the boxes come last. REDRAW is when the noise next changes.
# ACTIVE is all ones or 0. A lane needs attention once its infected are down to LOW or up to WAKE,
# or its cases are up to HIGH. NEXT, INFECTED and CASES are then written for its block.
# It does so too once a watched sum is out of its box, which FIRED then says.
TIME, STOP, LOW, WAKE, HIGH, PEAK, ACTIVE, EVENTS = range(4, 12)
NEXT, INFECTED, CASES, FIRED, REDRAW, COUNTS = range(12, 18)
# The rows of the window, which are all 0 while there is none. Each season has two from BOUNDS on.
# SURE is when it CLOSES, or 0 if a season may be undefined in it.
CLOSES, LENGTH, SURE, BOUNDS = range(4)

MOST_UNGROUPED = 64  # channels
GROUP = 16  # leaves
SHARE_BITS = 52
MOST_CHANNELS = 2000  # so that a channel's number fits above a share's bits


class Channel(NamedTuple):
    """A channel without its weight. A factor of 1 is NOBODY."""

    slot: int
    factor: int
    source: int
    target: int
    tally: int


@dataclass(frozen=True)
class Shape:
    """All that the code depends on: a model without its numbers.

    The numbers are the terms' values, the addends' weights, the channels' weights, the channels'
    shares of their leaves if they are grouped, and the tables of the series.
    """

    terms: tuple[tuple[int, int, int], ...]  # operation, left, right
    addends: tuple[int, ...]
    channels: tuple[Channel, ...]
    infected: tuple[bool, ...]
    cases: tuple[bool, ...]
    tallies: int
    series: tuple[series.Layout, ...]  # a term's `left` is its place here
    grouped: bool
    noise: tuple[int, ...]  # the terms that are draws, each of which has a row
    watched: tuple[tuple[int, ...], ...] = ()  # the sums that triggers read, as rows past COUNTS

    def inputs(self, term: int) -> Sequence[int]:
        """Return the terms that a term reads."""
        operation, left, right = self.terms[term]
        if op.HEADCOUNT <= operation <= op.SUM:
            return self.addends[left:right]
        return (left, right) if operation >= op.GUARD else ()

    @functools.cached_property
    def depends(self) -> dict[int, int]:
        """Whether each term is TIMED, COUNTED, both or neither.

        Noise passes for a count, so that a window's bounds outlast its draws.
        """
        own = {op.SLOT: op.COUNTED, op.TIME: op.TIMED, op.SERIES: op.TIMED}
        bits = {NOBODY: 0}
        for term, (operation, _, _) in enumerate(self.terms):
            read = (bits[other] for other in self.inputs(term))
            first = op.COUNTED if term in self.noise else own.get(operation, 0)
            bits[term] = functools.reduce(int.__or__, read, first)
        return bits

    @functools.cached_property
    def seasons(self) -> list[int]:
        """The largest parts of the rates that depend on time alone."""
        seen, stack = set(), [channel.factor for channel in self.channels]
        while stack:
            if (term := stack.pop()) not in seen and self.depends[term] & op.TIMED:
                seen.add(term)
                stack += self.inputs(term) if self.depends[term] & op.COUNTED else ()
        return sorted(term for term in seen if self.depends[term] == op.TIMED)

    @functools.cached_property
    def groups(self) -> list[list[range]]:
        """The channels as groups of leaves. A group has one factor, and a leaf one slot."""
        groups, channels = [], self.channels
        for _, run in itertools.groupby(range(len(channels)), lambda k: channels[k].factor):
            alike = [list(leaf) for _, leaf in itertools.groupby(run, lambda k: channels[k].slot)]
            leaves = [range(leaf[0], leaf[-1] + 1) for leaf in alike]
            groups += [leaves[first : first + GROUP] for first in range(0, len(leaves), GROUP)]
        return groups

    @property
    def weights(self) -> int:
        """Where the channels' weights start among the numbers."""
        return len(self.terms) + len(self.addends)

    @property
    def draws(self) -> int:
        """The first row of the noise."""
        return COUNTS + len(self.infected) + self.tallies

    @property
    def window(self) -> int:
        """The first row of the window."""
        return self.draws + len(self.noise)

    @property
    def rows(self) -> int:
        """The number of rows in a lane."""
        return self.boxes + 2 * len(self.watched)

    @property
    def boxes(self) -> int:
        """The first row of the boxes: for each watched sum, its least value and then its range."""
        return self.window + (BOUNDS + 2 * len(self.seasons) if self.seasons else 0)


def shape_and_numbers(channels: Channels) -> tuple[Shape, np.ndarray]:
    """Separate what is compiled from what is data."""
    terms, table = channels.terms, channels.table
    grouped = len(table) > MOST_UNGROUPED
    # A search of the shares may look well past their end.
    weights, shares = table["weight"].copy(), np.full(5 * len(table) * grouped, 2**63 - 1)
    numbers = [terms.values, terms.addends["weight"], weights, shares.view(float)]

    graph, layouts = terms.table.copy(), []
    tabulated = graph["operation"] == op.SERIES
    starts, graph["left"][tabulated] = np.unique(graph["left"][tabulated], return_inverse=True)
    for start in starts:
        layout, tables = series.pack(terms.series[start:], sum(map(len, numbers)))
        layouts.append(layout)
        numbers.append(tables)

    # A usable constant factor is 1. Any other is checked in the loop like a factor that varies.
    plain = terms.is_one(table["factor"])
    rows = zip(map(Channel._make, table[list(Channel._fields)].tolist()), plain, strict=True)
    shape = Shape(
        tuple(graph[["operation", "left", "right"]].tolist()),
        tuple(terms.addends["term"].tolist()),
        tuple(row._replace(factor=NOBODY) if one else row for row, one in rows),
        tuple(channels.infected.tolist()),
        tuple(channels.cases.tolist()),
        channels.tallies,
        tuple(layouts),
        grouped,
        tuple(terms.noise["term"].tolist()),
    )
    if grouped:
        _weigh_leaves(shape, weights, shares)
    return shape, np.concatenate(numbers)


def _weigh_leaves(shape: Shape, weights: np.ndarray, shares: np.ndarray) -> None:
    """Give each leaf's weight to its first channel, and fill in the running shares of it.

    A share is an integer, on top of that channel's number, so that all are in rising order.
    """
    for leaf in itertools.chain.from_iterable(shape.groups):
        running = weights[leaf].cumsum()
        weights[leaf.start] = running[-1]
        parts = running / running[-1] if running[-1] else np.ones(len(leaf))
        shares[leaf] = (leaf.start << SHARE_BITS) + np.rint(parts * 2**SHARE_BITS).astype(np.int64)
