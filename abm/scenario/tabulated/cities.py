"""Cities from tables, with the scenario's own entries on top, merged or dropped."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from abm import limits
from abm.errors import ScenarioError, at, quoted, unknown
from abm.scenario import schema
from abm.scenario.initial import shares_of
from abm.scenario.parser import NAME
from abm.scenario.slips import Slip
from abm.scenario.tabulated import keys

City = dict[str, Any]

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


def names_behind(names: Iterable[str], tables: Collection[Mapping[str, Any]]) -> set[str]:
    """Return `names`, and all that their values in any of the `tables` read, however indirectly."""
    read = set(names)
    while more := set(names_in([v for own in tables for k, v in own.items() if k in read])) - read:
        read |= more
    return read


def overlaid(city: Mapping[str, Any], changes: Mapping[str, Any]) -> City:
    """Return a city with some keys replaced. Initial counts are replaced by state and by age."""
    initials = [keys["initial"] for keys in (city, changes) if "initial" in keys]
    if initials and all(isinstance(initial, Mapping) for initial in initials):
        old, new = initials[0], dict(initials[-1])
        for state, counts in new.items():
            if counts and isinstance(counts, Mapping) and isinstance(old.get(state), Mapping):
                new[state] = {**old[state], **counts}
        return {**city, **changes, "initial": {**old, **new}}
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
    cities: Mapping[str, City],
    renamed: Mapping[str, str | None],
    document: schema.Document,
    notes: list[str],
) -> dict[str, City]:
    """Merge and drop cities. A merged city takes the position of its first member."""
    groups: dict[str, dict[str, City]] = {}
    for name, city in cities.items():
        if (target := renamed.get(name, name)) is not None:
            groups.setdefault(target, {})[name] = city
    return {name: _merged(name, members, document, notes) for name, members in groups.items()}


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


def _merged(
    name: str, members: Mapping[str, City], document: schema.Document, notes: list[str]
) -> City:
    """Add up counts, and average the other numbers over the people."""
    cities, ages = list(members.values()), document.ages
    if len(cities) == 1:
        return cities[0]
    people = [population_of(*member) for member in members.items()]
    weights = people if sum(people) else [1.0] * len(people)
    merged: City = {"population": sum(city["population"] for city in cities)}
    averaged = set[str]()
    with at(f"tables.merge.{name}"):
        for key in dict.fromkeys(key for city in cities for key in city if key not in merged):
            if key == "initial":
                merged[key] = _merged_initial([city.get(key, {}) for city in cities])
                continue
            values = [city.get(key) for city in cities]
            if key == "shares" and any(isinstance(value, list | dict) for value in values):
                groups, common = (ages.groups, ages.shares or []) if ages else ([], [])
                own = [value if isinstance(value, list | dict) else common for value in values]
                shares = [shares_of(value, groups) for value in own]
                merged[key] = np.average(shares, axis=0, weights=weights).tolist()
                averaged |= set() if np.allclose(shares, merged[key]) else {key}
            elif len(set(values)) == 1:
                merged[key] = values[0]
            elif all(isinstance(value, int | float) for value in values):
                merged[key] = _mean(values, weights, around=key == "lon")
                averaged.add(key)
                if key not in ("lat", "lon"):
                    notes.append(f"In {name!r}, {key} is its members' mean, weighted by people.")
            else:
                raise ScenarioError(
                    f"{key!r} cannot be averaged over {quoted(values)}. Give each member a number."
                )
        notes += _products(name, merged, averaged, document.parameters)
    return merged


def _products(
    name: str, merged: City, averaged: set[str], parameters: Mapping[str, Any]
) -> Iterator[str]:
    """Catch counts that would multiply two means, where the members' sum is wanted."""
    defined = {**parameters, **merged}
    for state, counts in merged.get("initial", {}).items():
        for age, text in counts.items() if isinstance(counts, dict) else [("", counts)]:
            read = names_behind(names_in(text), [defined])
            differing = sorted(read & averaged)
            if age and differing and "share" in read and "shares" in averaged:
                raise ScenarioError(
                    f"initial.{state}.{age} is {quoted(text)}, which cannot be added up, as the "
                    f"members differ in both their ages and {differing[0]}. Give each member "
                    f"a number, as in [cities.NAME] initial = {{ {state} = {{ {age!r} = 100 }} }}."
                )
            if len(differing) > 1:
                yield Slip(
                    f"In {name!r}, {quoted(text)} is worked out from the means of "
                    f"{' and '.join(differing)}. If it multiplies them, that is not the sum of "
                    f"the members' counts in {state}: give each member a number."
                )


def _mean(values: list[Any], weights: list[float], around: bool) -> float:
    if around:  # 179 and -179 degrees are neighbours
        values = [values[0] + math.remainder(value - values[0], 360) for value in values]
    return sum(v * weight for v, weight in zip(values, weights, strict=True)) / sum(weights)


def _merged_initial(initials: list[Mapping[str, Any]], key: str = "initial") -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for state in dict.fromkeys(state for initial in initials for state in initial):
        values = [initial.get(state, 0) for initial in initials]
        if any(isinstance(value, dict) for value in values):
            if any(value and not isinstance(value, dict) for value in values):
                raise ScenarioError(
                    f"{key}.{state} is by age in some members and not in others. Write all alike."
                )
            merged[state] = _merged_initial([value or {} for value in values], f"{key}.{state}")
        elif not any(isinstance(value, str) for value in values):
            merged[state] = sum(values)
        elif len(set(values)) == 1 and "population" in names_in(values[0]):
            merged[state] = values[0]
        else:
            raise ScenarioError(
                f"{key}.{state} cannot be added up over {quoted(values)}. Give each member a "
                "number, or all the same share of `population`."
            )
    return merged
