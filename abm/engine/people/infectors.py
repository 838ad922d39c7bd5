"""Who infected whom: draw an infector in proportion to their term in the rate."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from abm.channels import terms as op
from abm.channels.table import NOBODY, Channels
from abm.engine import arithmetic, draws, noise
from abm.engine.bundle import Bundle
from abm.engine.jit import routine
from abm.engine.people import membership
from abm.engine.people.membership import People


@dataclass(frozen=True)
class Tracer(Bundle):
    """The terms under the factors of infection and shedding. An idle one has no `cone_of`."""

    cone_of: np.ndarray
    cone_starts: np.ndarray
    cones: np.ndarray
    values: np.ndarray
    table: np.ndarray
    addends: np.ndarray
    series: np.ndarray
    infected: np.ndarray
    noise: np.ndarray
    key: np.ndarray  # the run's, for its noise
    redraw: np.ndarray  # when that next changes


def tracer(channels: Channels, wanted: bool, key: Any = 0) -> Tracer:
    """Return the tracer for a set of channels and a run's `key` to its noise, or an idle one."""
    terms, table = channels.terms, channels.table
    tops = np.unique(table["factor"][(table["infection"] | table["shedding"]) & wanted])
    cone_of = np.searchsorted(tops, table["factor"] if wanted else [])
    starts, cones = terms.cones(tops, terms.table["depends"] > 0)
    shared = terms.table, terms.addends, terms.series, channels.infected
    drawn = terms.noise, np.array([key], dtype=np.uint64), np.zeros(1)
    return Tracer(cone_of, starts, cones, terms.values.copy(), *shared, *drawn)


@routine
def _pick_addend(tracer: Tracer, term: Any, stream: Any) -> Any:
    point, chosen = draws.uniform(stream) * tracer.values[term.index], np.int64(NOBODY)
    for position in range(term.left, term.right):
        addend = tracer.addends[position]
        part = addend.weight * tracer.values[addend.term]
        if part > 0 and point >= 0:
            point, chosen = point - part, np.int64(addend.term)
    return chosen


@routine
def draw(tracer: Tracer, people: People, channel: int, factor: int, time: float) -> Any:
    """Return the infector's row and stratum, before the infection is applied.

    A vector or a reservoir has no row, and an import has neither.
    """
    values, stream, cone = (
        tracer.values,
        people.streams[membership.INFECTORS],
        tracer.cone_of[channel],
    )
    if time >= tracer.redraw[0]:
        tracer.redraw[0] = noise.redraw(tracer.noise, values, tracer.key[0], time, tracer.redraw[0])
    for position in range(tracer.cone_starts[cone], tracer.cone_starts[cone + 1]):
        term = tracer.cones[position]
        if term.operation == op.SLOT:
            values[term.index] = people.slots[term.index]
        values[term.index] = arithmetic.value_at(term, values, tracer.addends, tracer.series, time)
    index: Any = factor
    while index != NOBODY and tracer.table[index].depends & op.CASES:
        term = tracer.table[index]
        if term.operation == op.SLOT:
            stratum = np.int64(index % len(people.pools))
            if not people.pools[stratum].tracked:
                return np.int64(NOBODY), stratum
            return membership.pick(people, index, stream)[0], stratum
        if term.operation <= op.SUM:
            index = _pick_addend(tracer, term, stream)
            continue
        if term.operation == op.ADD:
            left = draws.uniform(stream) * values[index] < values[term.left]
        else:
            left = (tracer.table[term.left].depends & op.CASES) != 0
        index = np.int64(term.left if left else term.right)
    return np.int64(NOBODY), np.int64(NOBODY)
