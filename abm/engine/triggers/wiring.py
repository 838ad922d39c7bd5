"""Join a scenario's triggers to one kernel: what each event adds to, and whom each move takes."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from abm.channels.table import NOBODY, Channels, Tallies
from abm.engine import draws
from abm.engine.pools import Pools
from abm.engine.triggers.layout import ENTRY, PART, SUM, WHOLE_PART, Plan
from abm.scenario.gauges import INFECTIONS
from abm.scenario.moves import Move
from abm.scenario.scenario import Scenario

_PADDED = 2  # events have at least this many effects, if any has, which spares a branch


def _matrix(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> sparse.csr_array:
    values, rows, columns = (part.ravel() for part in np.broadcast_arrays(values, rows, columns))
    return sparse.csr_array((1.0 * values, (rows, columns)), shape=shape)


def _tidied(matrix: Any) -> sparse.csr_array:
    """Return a matrix in which the shares of a whole pool add up to exactly 1."""
    matrix = sparse.csr_array(matrix)
    whole = np.rint(matrix.data)
    matrix.data = np.where(np.abs(matrix.data - whole) < 1e-12, whole, matrix.data)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def readings(
    members: sparse.csr_array, scenario: Scenario, pools: Pools | None
) -> sparse.csr_array:
    """Turn a gauge's rows into weights on the strata and then the tallies.

    A pool is read in its slot, by the shares of its places.
    """
    size, tallies = scenario.strata.size, Tallies(scenario)
    own, reported = np.arange(size), tallies.reported()
    shape = (size + len(reported), size + tallies.size)
    slot, share = (pools.slot, pools.share) if pools else (own, 1.0)
    cities = size + np.arange(len(reported))[:, None]
    both = _matrix(share, own, slot, shape) + _matrix(1, cities, size + reported, shape)
    return _tidied(members @ both)


def wire(plan: Plan, channels: Channels, pools: Pools | None) -> dict[str, np.ndarray]:
    """Return the arrays of a `Watch` that belong to a kernel."""
    scenario, table = plan.scenario, channels.table
    size, gauges = scenario.strata.size, plan.gauges
    members = readings(sparse.vstack([gauge.members for gauge, _ in gauges]), scenario, pools)
    slot = np.append(pools.slot if pools else np.arange(size), NOBODY)
    shape = (len(table) + size, members.shape[1])
    causes = _matrix(1, len(table) + np.arange(size), slot[:-1], shape)
    for name, change in (("source", -1), ("target", 1), ("tally", 1)):
        rows = np.flatnonzero(table[name] != NOBODY)
        columns = size + table[name][rows] if name == "tally" else slot[table[name][rows]]
        causes += _matrix(change, rows, columns, shape)
    effects = _tidied(causes @ members[: plan.watched].T)

    sums = np.zeros(plan.sums + 1, SUM)
    sums["low"], sums["high"], sums["members"] = -math.inf, math.inf, members.indptr
    sums["switch"][:-1] = np.concatenate([own.repeat(len(g.counts)) for g, own in gauges])
    tallied = [state == INFECTIONS for g, own in gauges for state in g.counts * len(own)]
    sums["tallied"][:-1] = tallied
    sums["moving"][effects.indices[: effects.indptr[len(table)]]] = 1
    if pools:
        sums["base"][:-1] = members[:, :size] @ pools.gather(scenario.initial)
    read = np.zeros(members.nnz, PART)
    read["weight"], read["index"] = members.data, members.indices - size * (members.indices >= size)

    first, padded = _rows(effects, len(table), idle=plan.sums)
    masks = np.append(channels.infected, False), np.append(channels.cases, False)
    entries = [_entries(move, slot, pools, *masks) for move in plan.moves]
    return {
        "sums": sums,
        "members": read,
        "first_effect": first,
        "effects": padded if pools else padded.astype(WHOLE_PART),
        "first_entry": np.cumsum([0, *map(len, entries)]),
        "entries": np.concatenate(entries, dtype=ENTRY),
        "work": np.zeros((3, max(map(len, entries)))),
        "sizes": np.array([plan.watched, len(table)]),
    }


def _rows(effects: sparse.csr_array, channels: int, idle: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where each cause's effects start, and all of them, padded with the `idle` sum.

    Most causes have none. Sharing one row keeps them in the processor's cache.
    """
    each = np.diff(effects.indptr)
    least = np.clip(each[:channels].max(initial=0), 1, _PADDED)
    lengths = np.append(least, np.where(each, np.maximum(each, least), 0))
    ends = lengths.cumsum()
    first = np.where(each, ends[:-1], 0)
    rows = np.zeros(ends[-1], PART)
    rows["index"], rows["last"][ends - 1] = idle, True
    places = np.arange(effects.nnz) + (first - effects.indptr[:-1]).repeat(each)
    rows["weight"][places], rows["index"][places] = effects.data, effects.indices
    return first.astype(np.uint32), rows


def _entries(
    move: Move | None, slot: np.ndarray, pools: Pools | None, infected: Any, cases: Any
) -> np.ndarray:
    """List a move's strata as slots. The places of a pool that go to one slot are one entry."""
    if move is None:
        return np.zeros(0, ENTRY)
    source, target = slot[move.source], slot[move.target]
    if move.shares is not None:
        chance = draws.conditional(move.shares)
    elif pools:
        pairs, which = np.unique(source * len(slot) + target + 1, return_inverse=True)
        source, target = pairs // len(slot), pairs % len(slot) - 1
        share = np.bincount(which, pools.share[move.source])
        before = share.cumsum() - share
        chance = share / np.maximum(1 - (before - before[source.searchsorted(source)]), 1e-300)
        chance[chance > 1 - 1e-9] = 1.0
    else:
        chance = np.ones(len(source))
    found = np.zeros(len(source), ENTRY)
    found["source"], found["target"], found["chance"] = source, target, chance
    for name, mask in (("infected", infected), ("cases", cases)):
        found[name] = mask[target].astype(int) - mask[source]
    return found
