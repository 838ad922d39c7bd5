"""Read the tables of cities, and join them by name."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from abm.errors import ScenarioError, quoted, unknown
from abm.scenario import schema
from abm.scenario.parser import RESERVED
from abm.scenario.slips import Slip
from abm.scenario.tabulated import keys
from abm.scenario.tabulated.cities import City, names_in, overlaid
from abm.scenario.tabulated.columns import (
    Folder,
    Synonyms,
    match_columns,
    misnamed,
    report_unused,
    require_column,
    unused_columns,
)
from abm.tables import Table
from abm.tables.text import folded
from abm.tables.totals import says_total, sums

_SYNONYMS = {
    "city": ("name", "town", "county", "region", "id", "code"),
    "population": ("pop", "inhabitants", "residents"),
    "lat": ("latitude",),
    "lon": ("longitude", "long", "lng"),
}
_MOST_DOUBTS = 3
_ROUGHLY = 0.05  # shares are rounded, and head counts may be of another year


@dataclass
class _Source:
    """One table: the column that is `found` for each key, and its cells."""

    section: keys.Cities
    table: Table
    found: dict[str, str] = field(default_factory=dict)
    cells: dict[str, list[Any]] = field(default_factory=dict)

    def match(self, synonyms: Synonyms) -> None:
        named = {key: () for key in self.section.columns if key not in synonyms}
        self.found = match_columns(self.table, self.section, {**synonyms, **named})
        for key, column in self.found.items():
            if key not in self.cells and key != "city":
                counts = key == "population" or key.startswith("initial.")
                self.cells[key] = self.table.formulas(column, counts)

    def city(self, row: int, groups: Sequence[str]) -> City:
        """Return a row as a city's keys."""
        city: City = {}
        for key, cells in self.cells.items():
            if (value := cells[row]) is None:
                continue
            whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
            value = int(value) if whole else value
            if key.startswith("share."):
                if isinstance(value, str) or value < 0:
                    cause = f"{quoted(value)} is not a share. Write a number of 0 or more."
                    raise self.table.fault(self.found[key], row, cause)
            else:
                city[key] = value
        if groups and f"share.{groups[0]}" in self.cells:
            shares = [self.cells[f"share.{group}"][row] for group in groups]
            if 0 < shares.count(None) < len(shares):
                column = self.found[f"share.{groups[shares.index(None)]}"]
                raise self.table.fault(column, row, "the cell is empty. Write a share, even if 0.")
            city |= {} if None in shares else {"shares": shares}
        return city


def read_cities(
    folder: Folder,
    sections: Sequence[keys.Cities],
    document: schema.Document,
    parameters: set[str],
    mentioned: Collection[str] = (),
    dropped: Collection[str] = (),
) -> tuple[dict[str, City], dict[str, str], set[str]]:
    """Return the cities of some tables, and the place where each, or a key of it, was written.

    The first table lists the cities. A total is left out, unless it is among the names that the
    scenario has `mentioned`. Those that are to be `dropped` need not be in every table, and
    the ones that are in any come third.
    """
    groups = document.ages.groups if document.ages else []
    sources = _opened(folder, sections, document.disease.states, groups, parameters)
    defaults = _defaults(sources)
    first, *others = sources
    listed = [_rows(folder, source, mentioned, not others) for source in sources]
    totals = {name for _, left_out in listed for name in left_out}
    names = {name: row for name, row in listed[0][0].items() if name not in totals}
    flat = {name: first.city(row, groups) for name, row in names.items()}
    places = {name: first.table.place(row) for name, row in names.items()}
    for source, (rows, _) in zip(others, listed[1:], strict=True):
        _check_names(folder, source, rows, first, names, {*dropped, *totals})
        for name in names.keys() & rows.keys():
            flat[name] |= (own := source.city(rows[name], groups))
            for key in own:
                places[f"{name}.{key}"] = place = source.table.place(rows[name])
                places.setdefault(f"{name}.{key.partition('.')[0]}", place)
    cities = {name: overlaid(defaults, _nested(flat[name], places[name])) for name in names}
    for source, (rows, _) in zip(sources, listed, strict=True):
        if groups and f"share.{groups[0]}" in source.cells:
            kept = {name: rows[name] for name in names if name in rows and name not in dropped}
            _check_sums(folder, source.table, kept, flat, cities)
    return cities, places, {name for rows, _ in listed for name in dropped if name in rows}


def _opened(
    folder: Folder,
    sections: Sequence[keys.Cities],
    states: Sequence[str],
    groups: Sequence[str],
    parameters: set[str],
) -> list[_Source]:
    """Read the tables, and find the column of each key."""
    known = [f"initial.{state}" for state in states]
    known += sorted(parameters - {*states, *RESERVED, "initial", *_SYNONYMS})
    shares = [f"share.{group}" for group in groups]
    aged = [*shares, *(f"initial.{state}.{group}" for state in states for group in groups)]
    taken = set(map(folded, known))
    synonyms = _SYNONYMS | dict.fromkeys(known, ())
    exact = {key for key in aged if folded(key) in taken}  # a parameter share_old keeps its column
    synonyms |= dict.fromkeys((key for key in aged if key not in exact), ())
    sources = [_Source(section, folder.read(section, synonyms)) for section in sections]
    synonyms |= {key: () for key in exact if any(key in own.table.columns for own in sources)}
    while True:  # an expression in one column may name another column
        for source in sources:
            source.match(synonyms)
        named = names_in([cells for source in sources for cells in source.cells.values()])
        if not (more := set(named) - {*synonyms, *states, *RESERVED}):
            break
        synonyms |= dict.fromkeys(sorted(more), ())
    given: dict[str, _Source] = {}
    for source in sources:
        require_column(source.table, source.found, "city")
        for key in source.cells:
            if given.setdefault(key, source) is not source:
                raise ScenarioError(
                    f"{source.table.source}: the column {quoted(source.found[key])} gives {key}, "
                    f"as {quoted(given[key].found[key])} does in {given[key].table.source}. Leave "
                    f"one out, with ignore = [{quoted(source.found[key])}]."
                )
    if "population" not in given and not any("population" in own.defaults for own in sections):
        require_column(sources[0].table, {}, "population")
    for source in sources:
        _check_shares(source, groups)
        _check_columns_by_age(folder, source, states, groups, given)
        wanted = [key for key in synonyms if key not in given and key not in aged]
        report_unused(folder, source.table, source.section, source.found, wanted)
        for key, cells in source.cells.items():
            if set(cells) == {None}:
                folder.note(source.table, f"the column {source.found[key]!r} is empty.")
    return sources


def _check_shares(source: _Source, groups: Sequence[str]) -> None:
    """Refuse columns for some age groups and not others, or for groups that there are not."""
    table, found = source.table, source.found
    for column in unused_columns(table, source.section, found) if groups else ():
        named = re.fullmatch(r"(?:share|initial\.\w+)\.(.+)", column)
        if named and named[1] not in groups:
            raise ScenarioError(
                f"{table.source}: the column {quoted(column)} is for an "
                f"{unknown('age group', named[1], groups)}"
            )
    if any(key.startswith("share.") for key in found):
        for group in groups:
            require_column(table, found, f"share.{group}")
        if "shares" in found:
            raise ScenarioError(
                f"{table.source}: `shares` is a parameter here, so it cannot also hold the shares "
                "of the age groups. Rename the parameter."
            )


def _check_columns_by_age(
    folder: Folder,
    source: _Source,
    states: Sequence[str],
    groups: Sequence[str],
    given: Collection[str],
) -> None:
    """Catch unused columns that were probably meant as counts by age, or as shares."""
    table = source.table
    unused = unused_columns(table, source.section, source.found)
    meant = {f"shares.{group}": f"share.{group}" for group in groups}
    meant |= {f"{s}.{group}": f"initial.{s}.{group}" for s in states for group in groups}
    meant = {folded(slip): key for slip, key in meant.items() if key not in given}
    for column in unused:
        if "." in column and (key := meant.get(folded(column))):
            raise misnamed(table, column, key)
    named = [[c for c in unused if folded(c).endswith(folded(group))] for group in groups]
    if len(groups) > 1 and all(named) and f"share.{groups[0]}" not in given:
        folder.notes.append(
            Slip(
                f"{Path(table.source).name}: columns such as {quoted(named[0][0])} are named for "
                "the age groups, but are not used, so the cities take the shares in [ages]. If "
                f"they are the cities' ages, name them as in 'share.{groups[0]}'."
            )
        )


def _check_sums(
    folder: Folder,
    table: Table,
    rows: Mapping[str, int],
    written: Mapping[str, City],
    cities: Mapping[str, City],
) -> None:
    """Note shares that are not fractions, percentages or head counts, as after a typing error."""
    odd = {}
    for name in rows:
        total, people = sum(written[name].get("shares", ())), cities[name].get("population")
        wholes = (1, 100, people if isinstance(people, int | float) else total)
        if total and not any(abs(total - whole) <= _ROUGHLY * whole for whole in wholes):
            odd[name] = total
    if odd:
        name, *rest = odd
        others = f" Nor do those of {some(rest)}." if rest else ""
        folder.notes.append(
            Slip(
                f"{table.place(rows[name])}: the age shares of {quoted(name)} add up to "
                f"{odd[name]:,.10g}, and not to 1, 100 or its population.{others} They are divided "
                "by their sum; check them for a typing error or a missing group."
            )
        )


def _defaults(sources: Iterable[_Source]) -> City:
    defaults: City = {}
    for source in sources:
        old, new = _keys(defaults), _keys(source.section.defaults)
        if twice := (old - _beyond(old, new)) | (new - _beyond(new, old)):
            raise ScenarioError(f"two tables have a default for {min(twice)}. Keep one.")
        defaults = overlaid(defaults, source.section.defaults)
    return defaults


def _keys(city: Mapping[str, Any]) -> set[str]:
    """Return a city's keys, with one for each count in `initial`."""
    initial, found = city.get("initial"), city.keys() - {"initial"}
    for state, counts in initial.items() if isinstance(initial, Mapping) else ():
        ages = [f".{age}" for age in counts] if isinstance(counts, Mapping) else [""]
        found |= {f"initial.{state}{age}" for age in ages}
    return found


def _beyond(wanted: set[str], given: set[str]) -> set[str]:
    """Return the keys that are not `given`. A state's count with no age stands for every age."""
    return {key for key in wanted - given if ".".join(key.split(".")[:2]) not in given}


def _rows(
    folder: Folder, source: _Source, mentioned: Collection[str], alone: bool
) -> tuple[dict[str, int], set[str]]:
    """Return the row of each city in a table, and the names of the totals that are left out."""
    table, column = source.table, source.found["city"]
    names, rows = table.texts(column), dict[str, int]()
    people = source.cells.get("population", [])
    totals = _totals(folder, table, names, people, mentioned) if people or alone else set()
    for row, name in enumerate(names):
        if row not in totals and rows.setdefault(name, row) != row:
            cause = f"{quoted(name)} is also at {table.place(rows[name])}. Give each city one row."
            raise table.fault(column, row, cause)
    return rows, {names[row] for row in totals} - rows.keys()


def loosely(name: str) -> str:
    """Return a place's name without its case, its spaces, and the zeros that lead a number."""
    name = unicodedata.normalize("NFKC", name)
    return re.sub(r"(?<!\d)0+(?=\d)", "", folded(re.sub(r"(?<=\d)\.0$", "", name)))


def refuse_near_misses(
    table: Table, column: str, rows: Mapping[str, int], cities: Iterable[str], source: str
) -> None:
    """Refuse a name in `rows` that is a city of `source`, written another way."""
    cities = dict.fromkeys(cities)
    alike = {loosely(city): city for city in cities}
    for name, row in rows.items():
        if name not in cities and (city := alike.get(loosely(name))):
            how = "zeros" if name.count("0") != city.count("0") else "letters' encoding"
            how = "case or spacing" if folded(name) == folded(city) else how
            hint = " A spreadsheet drops leading zeros unless the cells are text." * (
                how == "zeros"
            )
            raise table.fault(
                column,
                row,
                f"{quoted(name)} differs from {quoted(city)} in {source} only by its {how}. "
                f"Write it the same way in both.{hint}",
            )


def some(names: Sequence[str]) -> str:
    """List the first few of some names."""
    return ", ".join(map(quoted, names[:5])) + f" and {len(names) - 5:,} more" * (len(names) > 5)


def _check_names(
    folder: Folder,
    source: _Source,
    rows: Mapping[str, int],
    first: _Source,
    names: Mapping[str, int],
    spared: Collection[str],
) -> None:
    """Refuse a later table whose cities are not those of the `first`."""
    table, column, listing = source.table, source.found["city"], first.table.source
    rows = {name: row for name, row in rows.items() if name not in spared}
    names = {name: row for name, row in names.items() if name not in spared}
    refuse_near_misses(table, column, rows, names, listing)
    absent = [name for name in names if name not in rows]
    if extra := [name for name in rows if name not in names and not says_total(name)]:
        lacks = f" This table has no row for {some(absent)}." * bool(absent)
        raise table.fault(
            column,
            rows[extra[0]],
            f"{listing} has no row for {some(extra)}.{lacks} Correct the name, add the city there, "
            f"or write drop = [{quoted(extra[0])}] in [tables].",
        )
    if totals := [name for name in rows if name not in names]:
        folder.note(table, f"left out the rows for {some(totals)}, as totals.")
    own = {"shares" if key.startswith("share.") else key for key in source.cells}
    defaults = _keys(source.section.defaults)
    defaults |= own & {key.rpartition(".")[0] for key in defaults}
    if absent and (wanting := _beyond(own, defaults)):
        raise ScenarioError(
            f"{table.source}: there is no row for {some(absent)} "
            f"({first.table.place(names[absent[0]])}). Add one, give this table `defaults` for "
            f"{', '.join(sorted(wanting))}, or write drop = [{quoted(absent[0])}] in [tables]."
        )
    if absent:
        folder.note(table, f"there is no row for {some(absent)}, so the defaults are used.")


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


def _nested(row: Mapping[str, Any], place: str) -> City:
    city: City = {}
    for key, value in row.items():
        if not key.startswith("initial."):
            city[key] = value
            continue
        state, _, age = key.removeprefix("initial.").partition(".")
        if age and f"initial.{state}" in row:
            raise ScenarioError(
                f"{place}: this city has both initial.{state} and {key}. Empty one of the cells."
            )
        initial = city.setdefault("initial", {})
        initial[state] = {**initial.get(state, {}), age: value} if age else value
    return city
