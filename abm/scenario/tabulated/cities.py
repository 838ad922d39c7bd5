"""Cities from a table, with the scenario's own entries on top, merged or dropped."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from abm import limits
from abm.errors import ScenarioError, at, quoted, unknown
from abm.scenario import schema
from abm.scenario.parser import NAME, RESERVED
from abm.scenario.slips import Slip
from abm.scenario.tabulated import keys
from abm.scenario.tabulated.columns import Folder, match_columns, report_unused, require_column
from abm.tables import Table
from abm.tables.totals import says_total, sums

City = dict[str, Any]

_SYNONYMS = {
    "city": ("name", "town", "county", "region", "id", "code"),
    "population": ("pop", "inhabitants", "residents"),
    "lat": ("latitude",),
    "lon": ("longitude", "long", "lng"),
}
_MOST_DOUBTS = 3
_NO_EXPRESSION = {"from", "to", "city", "states", "ages", "move", "by", "distribution", "file"}
_NO_EXPRESSION |= {"title", "time_unit", "infected", "series", "start", "columns", "ignore", "kind"}
_NO_EXPRESSION |= {"merge", "drop", "sheet", "encoding", "model", "rows"}


def names_in(value: Any) -> Iterator[str]:
    """Yield the names that the expressions in part of a scenario could take as parameters."""
    if isinstance(value, str):
        yield from re.findall(rf"(?<!\w){NAME}(?!\w|\s*\()", value)
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from names_in(None if key in _NO_EXPRESSION else item)
    elif isinstance(value, list):
        for item in value:
            yield from names_in(item)


def read_cities(
    folder: Folder,
    section: keys.Cities,
    states: list[str],
    parameters: set[str],
    mentioned: Collection[str] = (),
) -> tuple[dict[str, City], dict[str, str]]:
    """Return the cities of a table, and the place where each was written.

    A total is left out, unless it is among the names that the scenario has `mentioned`.
    """
    parameters = parameters - {*states, *RESERVED, "initial"}
    synonyms = _SYNONYMS | {f"initial.{state}": () for state in states}
    table = folder.read(section, synonyms | dict.fromkeys(sorted(parameters - {*synonyms}), ()))
    columns: dict[str, list[Any]] = {}
    while True:  # an expression in one column may name another column
        synonyms |= dict.fromkeys(sorted(parameters - {*synonyms}), ())
        named = {key: () for key in section.columns if key not in synonyms}
        found = match_columns(table, section, synonyms | named)
        for key in found:
            if key not in columns and key != "city":
                counts = key == "population" or key.startswith("initial.")
                columns[key] = table.formulas(found[key], counts)
        parameters = set(names_in(list(columns.values()))) - {*synonyms, *states, *RESERVED}
        if not parameters:
            break
    require_column(table, found, "city")
    if "population" not in section.defaults:
        require_column(table, found, "population")
    report_unused(folder, table, section, found, synonyms)
    for key, values in columns.items():
        if set(values) == {None}:
            folder.note(table, f"the column {found[key]!r} is empty.")
    cities: dict[str, City] = {}
    places: dict[str, str] = {}
    names = table.texts(found["city"])
    totals = _totals(folder, table, names, columns.get("population", []), mentioned)
    for row, name in enumerate(names):
        if row in totals:
            continue
        if name in cities:
            cause = f"{quoted(name)} is also at {places[name]}. Give each city one row."
            raise table.fault(found["city"], row, cause)
        city = {key: values[row] for key, values in columns.items() if values[row] is not None}
        cities[name], places[name] = overlaid(section.defaults, _nested(city)), table.place(row)
    return cities, places


def _totals(
    folder: Folder, table: Table, names: list[str], people: list[Any], mentioned: Collection[str]
) -> set[int]:
    """Return the rows that are totals by both name and number, and note those that are by one."""
    counts = np.array([count if isinstance(count, float) else 0.0 for count in people])
    added = dict(sums(names, counts)) if people else {}
    free = [row for row, name in enumerate(names) if name not in mentioned]
    dropped = [row for row in free if row in added and says_total(names[row])]
    if dropped:
        listed = quoted([names[row] for row in dropped], 200)
        folder.note(table, f"left out the rows {listed}, which add up others.")
    doubted = [row for row in free if (row in added) != says_total(names[row])]
    for row in sorted(doubted, key=lambda row: -added.get(row, len(names)))[:_MOST_DOUBTS]:
        sign = (
            f"has the population of {added[row]:,} other rows together"
            if row in added
            else "is named like a total, but is not the sum of other rows"
        )
        note = (
            f"{Path(table.source).name}: {quoted(names[row])} {sign}. It is kept as a city; if it "
            f"is a total, write drop = [{quoted(names[row])}] in [tables]."
        )
        # Two or three round numbers often add up to another by chance.
        folder.notes.append(note if added.get(row, 4) < 4 else Slip(note))
    return set(dropped)


def _nested(row: Mapping[str, Any]) -> City:
    city: City = {}
    for key, value in row.items():
        whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
        table = city.setdefault("initial", {}) if key.startswith("initial.") else city
        table[key.removeprefix("initial.")] = int(value) if whole else value
    return city


def overlaid(city: Mapping[str, Any], changes: Mapping[str, Any]) -> City:
    """Return a city with some keys replaced. Initial counts are replaced state by state."""
    initials = [keys["initial"] for keys in (city, changes) if "initial" in keys]
    if initials and all(isinstance(initial, Mapping) for initial in initials):
        return {**city, **changes, "initial": {**initials[0], **initials[-1]}}
    return {**city, **changes}


def override(cities: dict[str, City], entries: Mapping[str, Any]) -> None:
    """Apply `[cities.NAME]` entries. One with a population may add a city."""
    for name, entry in entries.items():
        with at(f"cities.{name}"):
            if not isinstance(entry, Mapping):
                raise ScenarioError("this is not a table of keys. Write it as [cities.NAME].")
            if cities and name not in cities and "population" not in entry:
                raise unknown("city", name, cities)
            cities[name] = overlaid(cities.get(name, {}), entry)


def new_names(tables: keys.Tables) -> dict[str, str | None]:
    """Return the name that each merged place takes, and None for each that is dropped."""
    renamed: dict[str, str | None] = {}
    groups: list[tuple[str | None, list[str]]] = [*tables.merge.items(), (None, tables.drop)]
    for target, members in groups:
        for member in members:
            if member in renamed or (member in tables.merge and member != target):
                raise ScenarioError(
                    f"tables: {quoted(member)} is merged or dropped twice. List it once."
                )
            renamed[member] = target
    return renamed


def regroup(
    cities: Mapping[str, City], renamed: Mapping[str, str | None], notes: list[str]
) -> dict[str, City]:
    """Merge and drop cities. A merged city takes the position of its first member."""
    groups: dict[str, dict[str, City]] = {}
    for name, city in cities.items():
        if (target := renamed.get(name, name)) is not None:
            groups.setdefault(target, {})[name] = city
    return {name: _merged(name, members, notes) for name, members in groups.items()}


def population_of(name: str, city: Mapping[str, Any]) -> float:
    """Return a population that has to be a plain number."""
    with at(f"cities.{name}"):
        people = schema.validate(schema.City, city).population
    if isinstance(people, str) or people < 0:
        raise ScenarioError(
            f"cities.{name}.population: {quoted(people)} cannot be used to merge cities or to "
            "turn counts of travellers into rates. Write a number of 0 or more."
        )
    with at(f"cities.{name}.population"):
        limits.require(people, limits.PEOPLE, "people", "Use fewer.")
    return float(people)


def _merged(name: str, members: Mapping[str, City], notes: list[str]) -> City:
    """Add up counts, and average the other numbers over the people."""
    cities = list(members.values())
    if len(cities) == 1:
        return cities[0]
    people = [population_of(*member) for member in members.items()]
    weights = people if sum(people) else [1.0] * len(people)
    merged: City = {"population": sum(city["population"] for city in cities)}
    with at(f"tables.merge.{name}"):
        for key in dict.fromkeys(key for city in cities for key in city if key not in merged):
            if key == "initial":
                merged[key] = _merged_initial([city.get(key, {}) for city in cities])
                continue
            values = [city.get(key) for city in cities]
            if len(set(values)) == 1:
                merged[key] = values[0]
            elif all(isinstance(value, int | float) for value in values):
                merged[key] = _mean(values, weights, around=key == "lon")
                if key not in ("lat", "lon"):
                    notes.append(f"In {name!r}, {key} is its members' mean, weighted by people.")
            else:
                raise ScenarioError(
                    f"{key!r} cannot be averaged over {quoted(values)}. Give each member a number."
                )
    return merged


def _mean(values: list[Any], weights: list[float], around: bool) -> float:
    if around:  # 179 and -179 degrees are neighbours
        values = [values[0] + math.remainder(value - values[0], 360) for value in values]
    return sum(v * weight for v, weight in zip(values, weights, strict=True)) / sum(weights)


def _merged_initial(initials: list[Mapping[str, Any]]) -> dict[str, Any]:
    merged = {}
    for state in dict.fromkeys(state for initial in initials for state in initial):
        values = [initial.get(state, 0) for initial in initials]
        if not any(isinstance(value, str) for value in values):
            merged[state] = sum(values)
        elif len(set(values)) == 1 and "population" in names_in(values[0]):
            merged[state] = values[0]
        else:
            raise ScenarioError(
                f"initial.{state} cannot be added up over {quoted(values)}. Give each member a "
                "number, or all the same share of `population`."
            )
    return merged
