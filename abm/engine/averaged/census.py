"""The counts of many runs, held as their differences from one row."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from abm.engine import draws
from abm.engine.jit import entry
from abm.engine.pools import Pools
from abm.scenario.moves import Move
from abm.scenario.strata import Strata

CHANGE = np.dtype([("run", "i4"), ("stratum", "i4"), ("people", "f8")], align=True)


def _changes(run: Any, stratum: Any, people: Any) -> np.ndarray:
    table = np.empty(np.broadcast(run, stratum, people).shape, CHANGE)
    table["run"], table["stratum"], table["people"] = run, stratum, people
    return table.ravel()


def _for_each(runs: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return one change by stratum for each of the runs in a mask."""
    strata = np.flatnonzero(change)
    return _changes(np.flatnonzero(runs)[:, None], strata, change[strata])


class Census:
    """Stands in for an array [run, stratum], at a cost that follows the `changes` from `base`.

    Once a kernel has run, each of its `pools` is counted in its slot.
    """

    def __init__(self, runs: int, base: np.ndarray, changes: np.ndarray) -> None:
        self.shape, self.base, self.changes = (runs, len(base)), base, changes
        self.pools: Pools | None = None

    @classmethod
    def of(cls, rows: "np.ndarray | Census") -> "Census":
        """Return a copy of some counts. One row that is broadcast is read only once."""
        if isinstance(rows, Census):
            return cls(len(rows), rows.base, rows.changes)
        base = rows[0].astype(float)
        run, stratum = np.nonzero((rows if rows.strides[0] else rows[:1]) != rows[0])
        return cls(len(rows), base, _changes(run, stratum, rows[run, stratum] - base[stratum]))

    @classmethod
    def join(cls, parts: Sequence["Census"]) -> "Census":
        """Return the runs of all the parts, in turn."""
        runs, base, changes = 0, parts[0].base, []
        for part in parts:
            for table in (part.changes, _for_each(np.ones(len(part), bool), part.base - base)):
                changes.append(_changes(runs + table["run"], table["stratum"], table["people"]))
            runs += len(part)
        return cls(runs, base, np.concatenate(changes, dtype=CHANGE))

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, mask: np.ndarray) -> np.ndarray:
        met = self.changes[mask[self.changes["stratum"]]]
        total = self.base[mask].sum() + np.bincount(met["run"], met["people"], len(self))
        return total.astype(np.int64)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self[:, :].astype(dtype or np.int64)

    def __getitem__(self, index: Any) -> Any:
        """Return `[runs]` as a census; `[:, strata]`; or `[run]`, with the pools spread out."""
        if isinstance(index, slice | np.ndarray):
            return self._take(np.arange(len(self))[index])
        if not isinstance(index, tuple):
            own = self.changes[self.changes["run"] == index]
            counts = self.base + np.bincount(own["stratum"], own["people"], self.shape[1])
            return self.pools.spread(counts) if self.pools else counts
        strata = self.base[index[1]]
        column = np.full(self.shape[1], -1)
        column[index[1]] = np.arange(len(strata))
        met = self.changes[column[self.changes["stratum"]] >= 0]
        counts = np.tile(strata, (len(self), 1))
        np.add.at(counts, (met["run"], column[met["stratum"]]), met["people"])
        return counts

    def __setitem__(self, index: tuple[slice, np.ndarray], counts: np.ndarray) -> None:
        self._add(index[1], counts - self[index])

    def _take(self, runs: np.ndarray) -> "Census":
        changes = self.changes[np.argsort(self.changes["run"], kind="stable")]
        first, end = (np.searchsorted(changes["run"], runs, side) for side in ("left", "right"))
        run = np.repeat(np.arange(len(runs)), end - first)
        taken = changes[np.arange(len(run)) + (end - np.cumsum(end - first))[run]]
        return Census(len(runs), self.base, _changes(run, taken["stratum"], taken["people"]))

    def _add(self, strata: np.ndarray, people: np.ndarray) -> None:
        run, column = np.nonzero(people)
        added = _changes(run, strata[column], people[run, column])
        self.changes = np.concatenate([self.changes, added], dtype=CHANGE)

    def narrow(self, move: Move) -> Move:
        """Return a move without the strata that are empty in every run. They draw nothing."""
        occupied = self.base != 0
        occupied[self.changes["stratum"]] = True
        kept = occupied[move.source]
        return replace(move, source=move.source[kept], target=move.target[kept])

    def lend(self, pools: Pools, base: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """Take out the changes of some runs, as differences from a new `base` that is pooled.

        They come sorted and added up, so that a run is loaded alike in any batch.
        """
        lent = runs[self.changes["run"]]
        kept = [self.changes[~lent], _for_each(~runs, self.base - base)]
        parts = [self.changes[lent], _for_each(runs, pools.gather(self.base) - base)]
        self.changes, self.base, self.pools = np.concatenate(kept, dtype=CHANGE), base, pools
        changes = np.concatenate(parts, dtype=CHANGE)
        cell = changes["run"].astype(np.int64) * len(base) + pools.slot[changes["stratum"]]
        cells, which = np.unique(cell, return_inverse=True)
        people = np.bincount(which, changes["people"], len(cells))
        run, slot = np.divmod(cells[people != 0], len(base))
        return _changes(run, slot, people[people != 0])

    def scatter(
        self,
        strata: Strata,
        following: Pools,
        moves: tuple[Move, ...],
        streams: np.ndarray,
        due: np.ndarray,
    ) -> None:
        """Draw where the pooled are, in the runs that are `due`, wherever that is about to matter.

        It does for those whom the `following` pools leave out, as when a ban strands them, and
        for those whom the moves treat otherwise than if they were at home.
        """
        if (pools := self.pools) is None:
            return
        own = np.arange(strata.size)
        apart, taken = following.slot == own, np.zeros(strata.size, dtype=bool)
        group = own // strata.shape[2]  # of one pair and age, since one move can feed the next
        marked = np.zeros(group[-1] + 1, dtype=bool)
        for move in moves:
            if move.arrives:
                continue
            chosen = np.zeros(strata.size, dtype=bool)
            chosen[move.source] = True
            marked[group[chosen != chosen[pools.home]]] = True
            if not move.leaves:
                marked[group[move.target[apart[move.target]]]] = True
            taken |= chosen | chosen[pools.home]
        moved = np.isin(strata.compartment, strata.compartment[taken])
        drawn = (pools.slot != own) & (pools.share > 0) & (apart | (marked[group] & moved))
        if len(places := np.flatnonzero(drawn)):
            slots, pool = np.unique(pools.slot[places], return_inverse=True)
            before = self[:, slots] * due[:, None]
            left, placed = before.copy(), np.zeros((len(self), len(places)))
            _multinomial(streams, left, pool, pools.share[places], np.ones(len(slots)), placed)
            self._add(slots, left - before)
            self._add(places, placed)


@entry
def _multinomial(
    streams: np.ndarray,
    left: np.ndarray,
    pool: np.ndarray,
    share: np.ndarray,
    rest: np.ndarray,
    placed: np.ndarray,
) -> None:
    """Put each of `left[run, pool[k]]` in `placed[run, k]` with chance `share[k]`."""
    for place in range(len(pool)):
        chance = share[place] / max(rest[pool[place]], share[place])
        rest[pool[place]] -= share[place]
        for run in range(len(left)):
            placed[run, place] = draws.binomial(streams[run], left[run, pool[place]], chance)
            left[run, pool[place]] -= placed[run, place]
