"""Who is in each stratum: compact arrays with constant-time picking, adding and removing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abm.channels import terms as op
from abm.channels.table import NOBODY
from abm.engine import draws, seeds
from abm.engine.bundle import Bundle
from abm.engine.jit import entry, inline, routine
from abm.engine.people.scope import require_room
from abm.scenario.scenario import Scenario
from abm.scenario.sections import Trait

# A free row's `position` is the next free row.
ROW = np.dtype([("stratum", "i4"), ("position", "i4")], align=True)
# Vectors and reservoirs are not `tracked`: their pools stay empty, and only their slots count.
POOL = np.dtype([("start", "i8"), ("size", "i8"), ("room", "i8"), ("tracked", "?")], align=True)
STOCK = np.dtype([(name, "i8") for name in ("rows", "free", "living", "ids", "used")], align=True)

PICKS, TRAITS, INFECTORS = range(3)  # the streams
_FIXED, _GAMMA, _LOGNORMAL, _DISCRETE = range(4)
# Traits are whole multiples of this, so that their sums are exact and return to exactly 0.
_GRAIN = 2.0**-20
_TRIES = 1000


@dataclass(frozen=True)
class People(Bundle):
    """Everyone counted. A person has a row, reused once they are gone, and an id that never is."""

    stock: np.ndarray
    rows: np.ndarray
    ids: np.ndarray
    traits: np.ndarray  # [row, bank], with no columns if the scenario has no traits
    arena: np.ndarray  # each pool's rows lie together here, and move to the end to grow
    pools: np.ndarray
    slots: np.ndarray  # as in the terms: counts by stratum, then summed traits
    largest: np.ndarray  # by slot, a bound on one person's trait
    laws: np.ndarray  # by bank: the kind of distribution, then its numbers
    streams: np.ndarray


@routine
def _draw_trait(stream: Any, law: np.ndarray) -> float:
    value = 1.0
    if law[0] == _GAMMA:
        value = draws.gamma(stream, law[1]) / law[1]
    elif law[0] == _LOGNORMAL:
        value = math.exp(law[1] * (draws.normal(stream) - law[1] / 2))
    elif law[0] == _DISCRETE:
        point, column = draws.uniform(stream), 1
        while point >= law[column]:
            column += 2
        value = law[column + 1]
    return np.floor(value / _GRAIN + 0.5) * _GRAIN


@inline
def join(people: People, row: int, stratum: int) -> None:
    """Put a person into a stratum."""
    pool, stock = people.pools[stratum], people.stock[0]
    if pool.size == pool.room:
        for position in range(pool.size):
            people.arena[stock.used + position] = people.arena[pool.start + position]
        pool.start, pool.room = stock.used, pool.size + pool.size // 2 + 4
        stock.used += pool.room
    people.arena[pool.start + pool.size] = row
    people.rows[row].stratum, people.rows[row].position = stratum, pool.size
    pool.size += 1
    people.slots[stratum] += 1
    for bank in range(1, people.traits.shape[1]):
        slot = bank * len(people.pools) + stratum
        people.slots[slot] += people.traits[row, bank]
        people.largest[slot] = max(people.largest[slot], people.traits[row, bank])


@inline
def leave(people: People, row: int, stratum: int, position: int) -> None:
    """Take a person out of their stratum. Reading their place from `rows` would miss the cache."""
    pool = people.pools[stratum]
    pool.size -= 1
    last = people.arena[pool.start + pool.size]
    people.arena[pool.start + position] = last
    people.rows[last].position = position
    people.slots[stratum] -= 1
    for bank in range(1, people.traits.shape[1]):
        people.slots[bank * len(people.pools) + stratum] -= people.traits[row, bank]


@inline
def release(people: People, row: int) -> None:
    """Free the row of someone who has left their stratum for good."""
    stock = people.stock[0]
    people.rows[row].stratum, people.rows[row].position = NOBODY, stock.free
    stock.free = row
    stock.living -= 1


@inline
def create(people: People) -> int:
    """Return the row of a new person, who is in no stratum yet."""
    stock = people.stock[0]
    row = stock.free
    if row == NOBODY:
        row = stock.rows
        stock.rows += 1
    else:
        stock.free = people.rows[row].position
    stock.living += 1
    stock.ids += 1
    people.ids[row] = stock.ids
    for bank in range(1, people.traits.shape[1]):
        people.traits[row, bank] = _draw_trait(people.streams[TRAITS], people.laws[bank])
    return row


@inline
def pick(people: People, slot: int, stream: Any) -> tuple[Any, Any]:
    """Return the row and position of someone in a slot, in proportion to what they add to it."""
    if slot >= len(people.pools):
        row = _pick_weighted(people, slot, stream)
        return row, np.int64(people.rows[row].position)
    position = draws.below(stream, people.pools[slot].size)
    return np.int64(people.arena[people.pools[slot].start + position]), position


@routine
def _pick_weighted(people: People, slot: int, stream: Any) -> Any:
    """Pick by rejection; if that drags on, go through the pool, and tighten its bound."""
    bank, pool = slot // len(people.pools), people.pools[slot % len(people.pools)]
    for _ in range(min(_TRIES + pool.size // 8, 4 * pool.size)):
        row = np.int64(people.arena[pool.start + draws.below(stream, pool.size)])
        if draws.uniform(stream) * people.largest[slot] < people.traits[row, bank]:
            return row
    point, chosen = draws.uniform(stream) * people.slots[slot], np.int64(NOBODY)
    people.largest[slot] = 0.0
    for position in range(pool.start, pool.start + pool.size):
        trait = people.traits[people.arena[position], bank]
        people.largest[slot] = max(people.largest[slot], trait)
        if trait and point >= 0:
            point, chosen = point - trait, np.int64(people.arena[position])
    return chosen


@inline
def cramped(people: People) -> bool:
    """Say whether the next event might not fit."""
    stock = people.stock[0]
    crowded = stock.used + stock.living + stock.living // 2 + 8 > len(people.arena)
    return crowded or stock.living >= len(people.rows)


@entry
def _repack(people: People, old: np.ndarray, sizes: np.ndarray) -> None:
    """Lay the pools out afresh with room for `sizes`, each keeping its order."""
    used = 0
    for stratum in range(len(people.pools)):
        pool = people.pools[stratum]
        for position in range(pool.size):
            people.arena[used + position] = old[pool.start + position]
        pool.start, pool.room = used, int(sizes[stratum] * 1.25) + 4
        used += pool.room
    people.stock[0].used = used


@entry
def _fill(people: People, counts: np.ndarray) -> None:
    for stratum in range(len(counts)):
        for _ in range(int(counts[stratum])):
            join(people, create(people), stratum)


@entry
def change(people: People, row: int, target: int) -> int:
    """Move, remove (no target) or create (no row) a person, and return their row.

    Return NOBODY, and do nothing, if there is no room.
    """
    if cramped(people):
        return NOBODY
    if row == NOBODY:
        row = create(people)
    else:
        leave(people, row, np.int64(people.rows[row].stratum), np.int64(people.rows[row].position))
    if target == NOBODY:
        release(people, row)
    else:
        join(people, row, target)
    return row


def with_room(people: People, sizes: np.ndarray) -> People:
    """Return the same people in arrays with room for pools of `sizes`, and to spare."""
    living = int(sizes.sum())
    require_room(living)
    if living >= len(people.rows):
        grown = {}
        for name in ("rows", "ids", "traits"):
            old = getattr(people, name)
            grown[name] = np.empty((living + living // 4 + 16, *old.shape[1:]), old.dtype)
            grown[name][: len(old)] = old
        people = replace(people, **grown)
    roomy = replace(people, arena=np.empty(3 * len(people.rows) + 8 * len(sizes), dtype=np.int32))
    _repack(roomy, people.arena, sizes)
    return roomy


def _laws(traits: Mapping[str, Trait]) -> np.ndarray:
    laws = np.zeros((3, 2 + 2 * max((len(trait.values) for trait in traits.values()), default=0)))
    for name, trait in traits.items():
        law = laws[op.SUSCEPTIBILITY if name == "susceptibility" else op.INFECTIOUSNESS]
        if trait.values:
            edges = np.append(np.cumsum(trait.shares)[:-1], 1.0)
            law[: 1 + 2 * len(edges)] = [_DISCRETE, *np.column_stack([edges, trait.values]).flat]
        else:
            law[:2] = _GAMMA if trait.distribution == "gamma" else _LOGNORMAL, trait.spread
    return laws


def populate(scenario: Scenario, counts: np.ndarray, seed: int, replicate: int) -> People:
    """Return the people among `counts[stratum]`, with ids from 1 in the order of the strata."""
    banks, number = 3 if scenario.traits else 1, np.array([replicate])
    people = People(
        np.array([(0, NOBODY, 0, 0, 0)], STOCK),
        np.zeros(0, ROW),
        np.zeros(0, dtype=np.int64),
        np.zeros((0, banks if scenario.traits else 0)),
        np.zeros(0, dtype=np.int32),
        np.zeros(len(counts), POOL),
        np.zeros(banks * len(counts)),
        np.zeros(banks * len(counts)),
        _laws(scenario.traits),
        np.concatenate(
            [seeds.streams(seed, number, "people", use) for use in (PICKS, TRAITS, INFECTORS)],
            dtype=seeds.STREAM,
        ),
    )
    people.pools["tracked"] = tracked = scenario.strata.people
    people.slots[: len(counts)] = counts * ~tracked
    people = with_room(people, counts * tracked)
    _fill(people, counts * tracked)
    return people
