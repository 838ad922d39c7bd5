"""Which of a city's residents are its commuters at time 0."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from abm.errors import ScenarioError
from abm.scenario import schema
from abm.scenario.initial import apportion, listed
from abm.scenario.strata import Strata


def with_commuters(counts: np.ndarray, document: schema.Document, strata: Strata) -> np.ndarray:
    """Return whole `counts` [stratum] with each route's commuters drawn from those at home.

    They come from the states and ages in proportion, but a city's single case is not one.
    """
    pairs = np.flatnonzero(strata.pair_commuters)
    if not len(pairs):
        return counts
    cities, scale = len(strata.cities), document.scale
    grid, home = counts.reshape(strata.shape[0], -1).copy(), strata.pair_residence[pairs]
    free = grid[:cities] * _by_pair(strata.living, strata)[0]
    wanted = strata.pair_commuters[pairs] * scale
    if document.start:
        free, wanted = _left_open(free, wanted, pairs, document.start, scale, strata)
    sizes = apportion(wanted, home)
    cases = free * _by_pair(strata.cases, strata)[0]
    others = (free - cases).sum(axis=1)
    spared = _single(cases, scale) & (others >= np.bincount(home, sizes, cities))
    free -= cases * spared[:, None]
    for rows, drawn in _dealt(free, sizes, home):
        grid[pairs[rows]] += drawn
        grid[home[rows]] -= drawn
    return grid.ravel()


def with_mean_commuters(
    counts: np.ndarray, like: np.ndarray, scale: float, strata: Strata
) -> np.ndarray:
    """Do the same for [..., stratum] without rounding, sparing the cases that `like` would."""
    pairs = np.flatnonzero(strata.pair_commuters)
    if not len(pairs):
        return counts
    cities, home = len(strata.cities), strata.pair_residence[pairs]
    grid = counts.reshape(*counts.shape[:-1], strata.shape[0], -1).copy()
    spared = _single(strata.by_residence(like * strata.cases), scale)
    spared &= strata.pair_share[:cities] > 0
    living, cases = (_by_pair(mask, strata)[0] for mask in (strata.living, strata.cases))
    free = (grid[..., :cities, :] * (living & ~(cases & spared[:, None])))[..., home, :]
    people = np.maximum(free.sum(axis=-1, keepdims=True), 1e-100)
    grid[..., pairs, :] = free / people * strata.pair_commuters[pairs, None] * scale
    by_pair = np.moveaxis(grid, -2, 0)
    np.subtract.at(by_pair, home, by_pair[pairs])
    return grid.reshape(counts.shape)


def lost_to_scale(counts: np.ndarray, scale: float, strata: Strata) -> Iterator[str]:
    """Note the routes that have so few commuters at this scale that they have none."""
    people = np.bincount(strata.group, counts, strata.shape[0])
    few = (strata.pair_commuters > 0) & (strata.pair_commuters * scale < 1)
    if lost := (few & (people == 0)).sum():
        yield f"At scale {scale:g}, rounding leaves no commuter on {lost:,} of the routes."


def _by_pair(values: np.ndarray, strata: Strata) -> np.ndarray:
    return values.reshape(strata.shape[0], -1)


def _single(cases: np.ndarray, scale: float) -> np.ndarray:
    """Mark the cities with one case at scale 1, so that every scale starts alike."""
    return cases.sum(axis=1) <= math.ceil(scale)


def _left_open(
    free: np.ndarray,
    wanted: np.ndarray,
    pairs: np.ndarray,
    rows: Sequence[schema.Start],
    scale: float,
    strata: Strata,
) -> tuple[np.ndarray, np.ndarray]:
    """Return those whom `[[start]]` leaves to be drawn, and the commuters still wanted."""
    cities, home = len(strata.cities), strata.pair_residence[pairs]
    unsaid = [r for r in rows if r.commutes_to is None and r.location in (None, r.residence)]
    everyone, undecided = (listed(some, strata) * strata.living * scale for some in (rows, unsaid))
    decided = np.ceil(_by_pair(everyone - undecided, strata)[:cities] - 1e-9).astype(np.int64)
    have = _by_pair(undecided, strata)[:cities].sum(axis=1)
    placed = np.bincount(strata.group, everyone, strata.shape[0])[pairs]
    wanted = np.maximum(wanted - placed, 0) * (have[home] > 0)
    need = np.bincount(home, wanted, cities)
    for city in np.flatnonzero(need > have * (1 + 1e-9)):
        raise ScenarioError(
            f"start: {need[city] / scale:,.0f} commuters from {strata.cities[city]!r} are to be "
            f"drawn from only {have[city] / scale:,.0f} people at home. List more people, or give "
            'every entry its `commutes_to`, which is "" for those who do not commute.'
        )
    return np.maximum(free - decided, 0), wanted


def _dealt(
    free: np.ndarray, sizes: np.ndarray, home: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield some routes, one a city, and their people from `free` [city, kind].

    Each makes up for the rounding of those before it. Otherwise a rare state would have nobody on
    any of a city's many small routes.
    """
    order = np.lexsort((-sizes, home))  # by size, so that the order of the cities matters least
    rank = np.arange(len(home)) - np.searchsorted(home, home)
    given, people = np.zeros_like(free), free.sum(axis=1, keepdims=True)
    for turn in range(rank.max() + 1):
        rows = order[rank == turn]
        city = home[rows]
        before = given[city].sum(axis=1, keepdims=True)
        size = np.minimum(sizes[rows, None], people[city] - before)
        due = np.maximum(free[city] * ((before + size) / people[city].clip(1)) - given[city], 0)
        due *= size / due.sum(axis=1, keepdims=True).clip(1e-100)
        drawn = apportion(due.ravel(), np.arange(due.size) // due.shape[1]).reshape(due.shape)
        given[city] += drawn
        yield rows, drawn
