"""Where to draw each city: by its coordinates, or else by its routes."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from abm import Scenario

_PIVOTS = 50
_MOST_RELAXED = 300  # cities; Kamada and Kawai's layout costs the square


def projection(places: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a map of [point, (longitude, latitude)] that is true to scale amid `places`.

    The world is cut where it is emptiest, so that places either side of the date line stay
    together. The points of one call are kept on one side of the cut.
    """
    east = np.unique((places[:, 0] + 180) % 360 - 180)
    gaps = np.diff(east, append=east[0] + 360)
    widest = gaps.argmax() if gaps.max() > gaps[-1] + 20 else -1
    middle = east[widest] + gaps[widest] / 2 - 180
    stretch = max(math.cos(math.radians(places[:, 1].min() + np.ptp(places[:, 1]) / 2)), 0.05)

    def project(points: np.ndarray) -> np.ndarray:
        turns = round((points[:, 0].min() + np.ptp(points[:, 0]) / 2 - middle) / 360)
        return (points - (middle + 360 * turns, 0)) * (stretch, 1)

    return project


def coordinates(scenario: "Scenario") -> np.ndarray:
    """Return [city, (longitude, latitude)], which is NaN for a city that has none."""
    nowhere = (math.nan, math.nan)
    return np.array([scenario.coordinates.get(city, nowhere) for city in scenario.cities])[:, ::-1]


def city_positions(scenario: "Scenario") -> np.ndarray:
    """Return [city, xy] within a unit square: on the map if every city has coordinates."""
    count = len(scenario.cities)
    if len(scenario.coordinates) == count:
        project = projection(places := coordinates(scenario))
        points = np.concatenate([project(place[None]) for place in places])
    elif count <= 8:
        angle = 2 * np.pi * np.arange(count) / count
        points = np.column_stack([-np.cos(angle), np.sin(angle)])
    else:
        points = _by_routes(scenario)
    return _unit(points)


def _unit(points: np.ndarray) -> np.ndarray:
    points = points - (points.max(axis=0) + points.min(axis=0)) / 2
    return points / (np.ptp(points, axis=0).max() or 1)


def _by_routes(scenario: "Scenario") -> np.ndarray:
    """Lay the cities out by each one's busiest routes, since all of them would make a knot.

    Groups that those do not join are set side by side in rows, the largest first.
    """
    from scipy import sparse

    routes, count = scenario.routes, len(scenario.cities)
    busy = np.zeros(len(routes))
    for journey in scenario.journeys:
        if journey.name == "travel":
            flow = journey.weight * scenario.strata.pair_share[journey.source]
            np.add.at(busy, journey.route, flow)
    order = np.lexsort((-busy, routes.origin))
    rank = np.arange(len(order)) - np.searchsorted(routes.origin[order], routes.origin[order])
    kept = order[rank < 3]
    ends = routes.origin[kept], routes.destination[kept]
    graph = sparse.csr_matrix((np.ones(len(kept)), ends), (count, count))
    group = sparse.csgraph.connected_components(graph, directed=False)[1]
    sizes, points = np.bincount(group), np.zeros((count, 2))
    x = y = row = 0.0
    for number in np.argsort(-sizes, kind="stable"):
        members, side = np.flatnonzero(group == number), math.sqrt(sizes[number])
        if x + side > 1.3 * math.sqrt(count):
            x, y, row = 0.0, y - row, 0.0
        own = _unit(_joined(graph[members][:, members])) if len(members) > 1 else 0.0
        points[members] = np.add(own * (side - 0.7), (x + side / 2, y - side / 2))
        x, row = x + side, max(row, side)
    return points


def _joined(graph: Any) -> np.ndarray:
    """Lay out a connected graph; a large one by Brandes and Pich's pivot scaling."""
    from scipy.sparse.csgraph import shortest_path

    if (count := graph.shape[0]) <= _MOST_RELAXED:
        import networkx as nx

        places = nx.kamada_kawai_layout(nx.Graph((graph + graph.T) > 0))
        return np.array([places[city] for city in range(count)])
    random = np.random.default_rng(0)
    pivots = random.choice(count, _PIVOTS, replace=False)
    squares = shortest_path(graph, directed=False, unweighted=True, indices=pivots).T ** 2
    squares -= squares.mean(axis=0)
    axes, lengths, _ = np.linalg.svd(squares - squares.mean(axis=1)[:, None], full_matrices=False)
    # Cities with the same neighbours would hide one another.
    return _unit(axes[:, :2] * np.sqrt(lengths[:2])) + random.normal(0, 0.006, (count, 2))
