"""Read the outlines of cities from GeoJSON (RFC 7946)."""

import json
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from abm import limits
from abm.errors import ScenarioError, at, quoted, unknown
from abm.tables import text
from experiments.text import counted

_CONVERT = "Save the boundaries as GeoJSON, as with QGIS or `ogr2ogr -f GeoJSON`."


@dataclass(frozen=True)
class Boundaries:
    """The `rings` [point, xy] of each city that has any, by its number.

    Outlines run anticlockwise and holes clockwise. Points are longitude and latitude, unless the
    file is `projected`.
    """

    rings: dict[int, list[np.ndarray]]
    projected: bool
    notes: tuple[str, ...]


def read_boundaries(source: Any, cities: Sequence[str], key: str | None = None) -> Boundaries:
    """Match the features of a file, a mapping or a GeoDataFrame to cities, by the property `key`.

    Without `key`, it is the property that names the most cities.
    """
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "the boundaries"
    with at(name):
        data, notes = _load(source)
        features = _features(data)
        key, owners = _match([_names(feature) for feature in features], cities, key)
        rings: dict[int, list[np.ndarray]] = {}
        drawn = []
        for number, (feature, city) in enumerate(zip(features, owners, strict=True), 1):
            if city is not None:
                with at(f"feature {number} ({quoted(cities[city])})"):
                    if found := _rings(feature.get("geometry")):
                        rings.setdefault(city, []).extend(found)
                        drawn.append(city)
        if not rings:
            raise ScenarioError(
                "no city's feature is a Polygon or a MultiPolygon. Give areas here, and points as "
                "the cities' lat and lon."
            )
        projected = _projected(np.concatenate([r for own in rings.values() for r in own]))
    if absent := [city for number, city in enumerate(cities) if number not in rings]:
        notes.append(f"by the property {quoted(key)}, it has no area for {_some(absent)}.")
    if shared := [cities[city] for city in np.flatnonzero(np.bincount(drawn) > 1).tolist()]:
        notes.append(f"several features have the {quoted(key)} of {_some(shared)}; all are filled.")
    if spare := owners.count(None):
        notes.append(f"{counted(spare, 'feature')} named no city, and the maps leave that out.")
    return Boundaries(rings, projected, tuple(f"{name}: {note}" for note in notes))


def _some(names: Sequence[object], most: int = 5) -> str:
    more = f" and {len(names) - most:,} more" * (len(names) > most)
    return ", ".join(quoted(name, 40) for name in names[:most]) + more


def _load(source: Any) -> tuple[Any, list[str]]:
    if not isinstance(source, str | os.PathLike):
        return getattr(source, "__geo_interface__", source), []
    raw = text.read_bytes(Path(source), limits.TABLE_BYTES, "Simplify the boundaries.")
    if raw.startswith((b"PK", b"\x00\x00\x27\x0a", b"SQLite", b"\x1f\x8b")):
        raise ScenarioError(f"this is a shapefile, a GeoPackage or an archive. {_CONVERT}")
    content, notes = text.decode(raw)
    try:
        return json.loads(content, strict=False), notes
    except json.JSONDecodeError as error:
        raise ScenarioError(
            f"line {error.lineno}, column {error.colno} is not JSON ({error.msg}). {_CONVERT}"
        ) from None
    except (RecursionError, ValueError):
        raise ScenarioError(
            f"it is nested too deeply, or a number is too long. {_CONVERT}"
        ) from None


def _features(data: Any) -> list[Mapping[str, Any]]:
    if isinstance(data, Mapping):
        if data.get("type") == "Topology":
            raise ScenarioError(f"this is TopoJSON. {_CONVERT}")
        data = [data] if data.get("type") == "Feature" else data.get("features")
    if not (data and isinstance(data, list | tuple) and all(isinstance(f, Mapping) for f in data)):
        raise ScenarioError(f"it has no list of features, with one for each city. {_CONVERT}")
    return list(data)


def _names(feature: Mapping[str, Any]) -> dict[str, str]:
    """Return a feature's `id` and properties, as text."""
    own = feature.get("properties")
    values = {"id": feature.get("id"), **(own if isinstance(own, Mapping) else {})}
    return {str(k): str(v) for k, v in values.items() if isinstance(v, str | int | float)}


def _plain(name: str) -> str:
    """Drop what programs change in a name: case, accents, spacing, and a code's zeros."""
    name = text.tidy(name)
    if code := re.fullmatch(r"0*(\d+)(\.0+)?", name):
        return code[1]
    return re.sub("[\u0300-\u036f'’]", "", unicodedata.normalize("NFKD", text.folded(name)))


def _match(
    features: list[dict[str, str]], cities: Sequence[str], key: str | None
) -> tuple[str, list[int | None]]:
    """Return the property that names the cities, and each feature's city."""
    exact = {city: number for number, city in enumerate(cities)}
    loose: dict[str, int | None] = {}
    for city, number in exact.items():
        loose[_plain(city)] = None if _plain(city) in loose else number
    keys = list(dict.fromkeys(name for feature in features for name in feature))
    if key is not None and key not in keys:
        raise unknown("property", key, keys)
    owners = {
        name: [
            exact.get(f[name], loose.get(_plain(f[name]))) if name in f else None for f in features
        ]
        for name in (keys if key is None else [key])
    }
    # The most cities; and of those, the fewest features, as a county's name may be a state's too.
    score = {name: (len({*own} - {None}), own.count(None)) for name, own in owners.items()}
    best = max(score, key=score.__getitem__, default="")
    if not best or not score[best][0]:
        seen = [f"{name} = {quoted(value, 30)}" for name, value in features[0].items()]
        raise ScenarioError(
            f"{'no property' if key is None else f'no value of {quoted(key)}'} names a city. The "
            f"cities are {_some(cities, 3)}, and the first feature has "
            f"{', '.join(seen[:12]) or 'no properties'}. Give both the same names or codes."
        )
    if rivals := [n for n in score if score[n] == score[best] and owners[n] != owners[best]]:
        raise ScenarioError(
            f"the properties {quoted(best)} and {quoted(rivals[0])} both name the cities, but "
            "differently. Choose one with --boundary-key (key= in Python)."
        )
    return best, owners[best]


def _polygons(geometry: Any) -> Iterator[Any]:
    kind = str(geometry["type"]).lower() if geometry else None
    if kind == "geometrycollection":
        for part in geometry["geometries"]:
            yield from _polygons(part)
    elif kind in ("polygon", "multipolygon"):
        yield from [geometry["coordinates"]] if kind == "polygon" else geometry["coordinates"]


def _rings(geometry: Any) -> list[np.ndarray]:
    try:
        return [
            _ring(points, hole=number > 0)
            for polygon in _polygons(geometry)
            for number, points in enumerate(polygon)
            if len(points)
        ]
    except (TypeError, ValueError, KeyError, IndexError, OverflowError, RecursionError):
        raise ScenarioError(
            "its geometry is damaged. A Polygon's coordinates are a list of rings, each a list "
            "of [longitude, latitude], and a MultiPolygon's are a list of those."
        ) from None


def _ring(points: Any, hole: bool) -> np.ndarray:
    ring = np.array([point[:2] for point in points], dtype=float)
    if ring.shape[1:] != (2,) or not np.isfinite(ring).all():
        raise ValueError
    ring = np.vstack([ring, ring[:1]])
    if np.abs(ring).max() <= 360:
        # A ring may jump at the date line. One that goes round a pole or the world stays as it is.
        east = np.unwrap(ring[:, 0], period=360)
        if abs(east[-1] - east[0]) < 1 and np.ptp(east) > 0:
            ring[:, 0] = east
    x, y = (ring - ring[0]).T
    return ring[::-1] if (x[:-1] @ y[1:] > x[1:] @ y[:-1]) == hole else ring


def _projected(points: np.ndarray) -> bool:
    east, north = np.abs(points).max(axis=0)
    if east <= 90 < north <= 180:
        raise ScenarioError(
            f"a latitude is {north:g}, so the points seem to be [latitude, longitude]. GeoJSON "
            "puts the longitude first: swap them."
        )
    return bool(east > 540 or north > 90.001)
