"""Travel between cities from their sizes and positions: the gravity and radiation models."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from abm import limits
from abm.errors import ScenarioError
from abm.scenario.tabulated import keys
from abm.scenario.tabulated.cities import population_of
from abm.scenario.tabulated.flows import Flows, objects, setting, shared_return

EARTH_RADIUS_KM = 6371.0


def modelled_flows(section: keys.Travel, cities: Mapping[str, Mapping[str, Any]]) -> Flows:
    """Share each city's travellers, `per_person` times its population, among the others."""
    if section.per_person is None or section.kind in (None, "rate"):
        raise ScenarioError(
            'a model shares out a total. Give its `kind` ("trips", "commuters" or "away") and '
            "its size `per_person`."
        )
    names = objects(list(cities))
    people = np.array([population_of(*city) for city in cities.items()])
    position = np.radians([_position(*city) for city in cities.items()])
    reach = min(section.nearest or len(names), len(names) - 1)
    limits.require(reach * len(names), limits.ROUTES, "routes", "Keep fewer with `nearest`.")
    total = people * setting(section, "per_person")
    ends, amounts = [np.empty((0, 2), dtype=int)], [np.empty(0)]
    for origin in np.flatnonzero(people):
        distance = _distances(position[origin], position)
        others = np.flatnonzero((people > 0) & (np.arange(len(names)) != origin))
        others = others[_nearest(distance[others], reach)]
        if not len(others):
            continue
        if section.model == "radiation":
            pull = _radiation(people[origin], people[others], distance[others])
        elif distance[others[0]] == 0:
            raise ScenarioError(
                f"{names[origin]!r} and {names[others[0]]!r} are at the same point, where gravity "
                "is infinite. Merge them, or correct `lat` and `lon`."
            )
        else:
            pull = _gravity(section, people[others], distance[others])
        ends.append(np.column_stack([np.full(len(others), origin), others]))
        amounts.append(total[origin] * pull / pull.sum())
    origins, destinations = names[np.concatenate(ends).T]
    shared = shared_return(section), tuple(section.states or ()) or None, f"{section.model} model"
    columns = (np.repeat(objects([value]), len(origins)) for value in (*shared, None))
    kind, amount = str(section.kind), np.concatenate(amounts)
    return Flows("tables.routes", section, kind, origins, destinations, amount, *columns)


def _position(name: str, city: Mapping[str, Any]) -> tuple[float, float]:
    if "lat" not in city or "lon" not in city:
        raise ScenarioError(f"the model needs the position of {name!r}. Give it `lat` and `lon`.")
    return city["lat"], city["lon"]


def _distances(origin: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Return great-circle distances in km, to the millimetre so that equal ones tie."""
    half = np.sin((position - origin) / 2) ** 2
    haversine = half[:, 0] + np.cos(origin[0]) * np.cos(position[:, 0]) * half[:, 1]
    return np.round(2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(haversine, 1))), 6)


def _nearest(distance: np.ndarray, count: int) -> np.ndarray:
    """Return the positions of the `count` least distances and any that tie, nearest first."""
    furthest = np.partition(distance, count - 1)[count - 1] if count < len(distance) else np.inf
    within = np.flatnonzero(distance <= furthest)
    return within[np.argsort(distance[within], kind="stable")]


def _gravity(section: keys.Travel, people: np.ndarray, distance: np.ndarray) -> np.ndarray:
    logarithm = section.population_exponent * np.log(people)
    logarithm -= section.distance_exponent * np.log(distance)
    return np.exp(logarithm - logarithm.max())


def _radiation(own: float, people: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Return the pull of cities in order of distance (Simini, González, Maritan and Barabási).

    Cities at one distance form a ring, whose pull they share by size.
    """
    within = own + np.concatenate([[0], np.cumsum(people)])
    closer, as_close = (within[np.searchsorted(distance, distance, s)] for s in ("left", "right"))
    return own * people / (closer * as_close)
