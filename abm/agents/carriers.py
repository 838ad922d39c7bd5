"""Follow infection from one person to another, through vectors and reservoirs.

An infected vector, or a unit of a reservoir, carries the name of the case that it came from.
Those in one stratum are exchangeable, so giving each event to one picked evenly is exact. Only
those with a name are stored; the rest, from the start or from outside, are a count.
"""

from collections import defaultdict

import numpy as np

from abm import limits
from abm.channels.table import NOBODY
from abm.engine.run import Block
from abm.engine.seeds import derive
from abm.scenario.scenario import Scenario

# The case's person and stratum, and the time, as they passed it on.
SOURCE = np.dtype([("infector", "i8"), ("infector_stratum", "i4"), ("passed", "f8")])
Source = tuple[int, int, float]

_UNKNOWN: Source = NOBODY, NOBODY, 0.0
_BYTES_A_NAME = 160


class Carriers:
    """The infected vectors and reservoirs of one run."""

    def __init__(self, scenario: Scenario, seed: int, replicate: int) -> None:
        strata = scenario.strata
        self._carries = np.append(strata.infected & ~strata.people, False)  # NOBODY reads the last
        self._counts: list[int] = (scenario.initial * self._carries[:-1]).tolist()
        self._names: dict[int, list[Source]] = defaultdict(list)
        self._random = np.random.default_rng(derive(seed, "carriers", replicate))

    def follow(self, block: Block, trail: np.ndarray) -> np.ndarray:
        """Take in a block of events, and return the `SOURCE` of each."""
        found = np.zeros(len(trail), SOURCE)
        found["infector"], found["infector_stratum"] = trail["infector"], trail["infector_stratum"]
        found["passed"] = block.log["time"]
        if block.move and not len(trail):
            for source, target, count in block.table[["source", "target", "weight"]].tolist():
                self._move(source, target, int(count))
        source, target = (block.table[end][block.log["channel"]] for end in ("source", "target"))
        carries, names, counts = self._carries, self._names, self._counts
        met = trail["infector_stratum"]
        chosen = np.flatnonzero(carries[source] | carries[target] | carries[met])
        columns = found, source, target, carries[source], carries[target], carries[met]
        sources = []
        for name, old, new, leaves, joins, carried, (first, second) in zip(
            *(column[chosen].tolist() for column in columns),
            self._random.random((len(chosen), 2)).tolist(),
            strict=True,
        ):
            infects = name[1] != NOBODY
            if carried:
                pool, place = names[name[1]], int(first * counts[name[1]])
                name = pool[place] if place < len(pool) else _UNKNOWN
            if leaves:
                own = self._take(old, int(second * counts[old]))
                name = name if infects else own
            if joins:
                counts[new] += 1
                if name[0] != NOBODY:
                    names[new].append(name)
            sources.append(name)
        found[chosen] = sources
        size = sum(map(len, names.values())) * _BYTES_A_NAME
        fix = "Trace a shorter time, or count the reservoir in larger units."
        limits.require(size, limits.OUTPUT_BYTES, "bytes of vectors and reservoirs", fix)
        return found

    def remaining(self) -> np.ndarray:
        """Return the `SOURCE` of each carrier that has one."""
        return np.array([name for pool in self._names.values() for name in pool], SOURCE)

    def _take(self, stratum: int, place: int) -> Source:
        pool = self._names[stratum]
        self._counts[stratum] -= 1
        if place >= len(pool):
            return _UNKNOWN
        pool[place], pool[-1] = pool[-1], pool[place]
        return pool.pop()

    def _move(self, source: int, target: int, count: int) -> None:
        moved: list[Source] = []
        if self._carries[source] and count:
            pool, self._names[source] = self._names[source], []
            places = self._random.choice(self._counts[source], len(pool), replace=False)
            for name, goes in zip(pool, (places < count).tolist(), strict=True):
                (moved if goes else self._names[source]).append(name)
            self._counts[source] -= count
        if self._carries[target]:
            self._names[target] += moved
            self._counts[target] += count
