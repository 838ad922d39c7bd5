"""Replace a scenario's references to files and models by what they hold."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from abm.errors import ScenarioError, at, unknown
from abm.scenario import schema
from abm.scenario.routes import RouteTable
from abm.scenario.tabulated import cities as city_tables
from abm.scenario.tabulated import keys, travel
from abm.scenario.tabulated.columns import Folder
from abm.scenario.tabulated.contacts import contact_files, read_contacts
from abm.scenario.tabulated.flows import Flows, read_flows
from abm.scenario.tabulated.joining import read_cities
from abm.scenario.tabulated.models import modelled_flows
from abm.scenario.tabulated.series import read_series


@dataclass
class Expansion:
    """A scenario's keys with its tables read in. `places` says where each city was written."""

    data: dict[str, Any]
    folder: Folder
    routes: list[RouteTable] = field(default_factory=list)
    places: dict[str, str] = field(default_factory=dict)

    @contextmanager
    def naming_rows(self) -> Iterator[None]:
        """Add its file and line to any error about a city that came from a table."""
        try:
            yield
        except ScenarioError as error:
            start, found, rest = str(error).partition("cities.")
            names = [name for name in self.places if rest.startswith((f"{name}.", f"{name}:"))]
            if not (found and names):
                raise
            raise ScenarioError(
                f"{start}{self.places[max(names, key=len)]}: {found}{rest}"
            ) from None


def _sources(data: Mapping[str, Any]) -> keys.Sources:
    series = {k: v for k, v in _table(data, "series").items() if "file" in _table({k: v}, k)}
    return schema.validate(keys.Sources, {"tables": data.get("tables", {}), "series": series})


def _table(data: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    """Return a section, or nothing if it is malformed: checking the document reports that."""
    return data[key] if isinstance(data.get(key), Mapping) else {}


def files_in(data: Mapping[str, Any]) -> list[str]:
    """Return the paths that a scenario refers to, as they are written."""
    sources = _sources(data)
    sections = [*sources.tables.cities, *sources.tables.routes, *sources.series.values()]
    files = [section.file for section in sections if section.file]
    return list(dict.fromkeys(files + contact_files(_table(data, "ages"))))


def expand(data: Mapping[str, Any], folder: Path) -> Expansion:
    """Read every table of a scenario whose paths start from `folder`."""
    expansion = Expansion({key: data[key] for key in data if key != "tables"}, Folder(folder))
    if ages := _table(data, "ages"):
        expansion.data["ages"] = read_contacts(expansion.folder, ages)
    if "tables" not in data and not _table(data, "series"):
        return expansion
    sources = _sources(data)
    if sources.series:  # they are read once the cities are known
        stand_ins = {name: {"times": [0], "values": [0]} for name in sources.series}
        expansion.data["series"] = {**data["series"], **stand_ins}
    if "tables" in data:
        with expansion.naming_rows():
            _expand_network(expansion, sources.tables, data)
    unit, cities = str(data.get("time_unit", "")), _table(expansion.data, "cities")
    for name, section in sources.series.items() if cities else ():
        with at(f"series.{name}"):
            series = read_series(expansion.folder, name, section, unit, cities)
        expansion.data["series"] = {**expansion.data["series"], name: series}
    return expansion


def _expand_network(expansion: Expansion, tables: keys.Tables, data: Mapping[str, Any]) -> None:
    folder = expansion.folder
    # Faults outside the tables come first, as they may be the cause of faults inside.
    stand_in = {"cities": {"": {"population": 0}}} if tables.cities else {}
    document = schema.validate(schema.Document, {**expansion.data, **stand_in})
    if not isinstance(entries := data.get("cities", {}), Mapping):
        raise ScenarioError("cities: write each city as [cities.NAME], or put this under [tables].")
    with at("tables.routes"):
        published = [read_flows(folder, section) for section in tables.routes if not section.model]
    places: dict[str, city_tables.City] = {}
    renamed, unlisted = city_tables.new_names(tables), set[str]()
    if tables.cities:
        with at("tables.cities"):
            places, expansion.places, unlisted = read_cities(
                folder,
                tables.cities,
                document,
                _parameters(data, tables, published),
                renamed.keys() | entries.keys(),
                tables.drop,
            )
    _check_members(renamed, places.keys() | entries.keys() | unlisted, published)
    later = tables.merge.keys() if tables.cities else ()
    city_tables.override(places, {k: v for k, v in entries.items() if k not in later})
    cities = city_tables.regroup(places, renamed, document, folder.notes)
    population = city_tables.population_of
    totals = {name: population(name, cities[name]) for name in tables.merge if name in cities}
    city_tables.override(cities, {k: v for k, v in entries.items() if k in later})
    expansion.data["cities"] = cities

    def share(name: str) -> float:
        target = renamed.get(name, name)
        if target is None or target not in totals:
            return 1.0
        if name not in places and name != target and len(tables.merge[target]) > 1:
            raise ScenarioError(
                f"merging rates needs the population of {name!r}. Add it to the cities."
            )
        known = name in places and totals[target]
        return population(name, places[name]) / totals[target] if known else 1.0

    written = RouteTable.of(document.routes)
    with at("tables.routes"):
        flows = [travel.matched(one, cities, renamed, share, folder.notes) for one in published]
        flows += [modelled_flows(section, cities) for section in tables.routes if section.model]
        for one in flows:
            travel.check_settings(one)
        expansion.routes = travel.route_tables(
            flows, written, lambda name: population(name, cities[name]), folder.notes
        )


def _parameters(data: Mapping[str, Any], tables: keys.Tables, published: list[Flows]) -> set[str]:
    """Return the names that a column of the cities' table could give a value."""
    written: list[Any] = [
        {key: data[key] for key in data if key not in ("tables", "cities", "parameters")}
    ]
    written += [*_table(data, "cities").values(), *(own.defaults for own in tables.cities)]
    texts = [*_table(data, "parameters").values(), _table(data, "ages").get("contacts")]
    for flows in published:
        texts += {cell for cell in (*flows.amount, *flows.back) if isinstance(cell, str)}
    names = {"mobility", *_table(data, "parameters"), *city_tables.names_in([written, texts])}
    return names.difference(_table(data, "series"))


def _check_members(renamed: Mapping[str, Any], cities: set[str], published: list[Flows]) -> None:
    if absent := [name for name in renamed if name not in cities]:
        known = cities.union(*(ends for one in published for ends in (one.origin, one.destination)))
        for name in absent:
            if name not in known:
                with at("tables.merge" if renamed[name] else "tables.drop"):
                    raise unknown("city", name, sorted(known))
