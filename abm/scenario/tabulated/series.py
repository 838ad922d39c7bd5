"""A tabulated series from a file."""

import datetime
import difflib
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from abm.errors import ScenarioError, quoted
from abm.scenario.sections import since
from abm.scenario.slips import Slip
from abm.scenario.tabulated import keys
from abm.scenario.tabulated.columns import Folder, match_columns, report_unused, require_column
from abm.scenario.tabulated.joining import loosely, refuse_near_misses, some
from abm.tables import Table
from abm.tables.dates import days_in
from abm.tables.periods import PERIODS, read_period

_MOST_DOUBTS = 5


def read_series(
    folder: Folder, name: str, section: keys.SeriesFile, unit: str, cities: Collection[str]
) -> dict[str, Any]:
    """Return the keys of `[series.NAME]` with the file's times and values written in."""
    labels = PERIODS if section.start else ()
    synonyms = {"time": ("t", "date", unit or "t", *labels), "value": (name,), "city": ()}
    table = folder.read(section, synonyms)
    found = match_columns(table, section, synonyms)
    if "time" not in found and (calendar := table.find(*PERIODS)):
        raise ScenarioError(
            f"{table.source}: the column {calendar!r} looks like the calendar. Say when "
            "time 0 is, as start = 1950 or start = 1950-01-01. If it counts from time 0, write "
            f'columns = {{ time = "{calendar}" }}.'
        )
    require_column(table, found, "time")
    others = [c for c in table.columns if c not in (found["time"], found.get("city"))]
    wide = [column for column in others if column in cities]
    if len(wide) > 1 and "value" not in section.columns and name not in others:
        raise ScenarioError(
            f"{table.source}: it has a column for each of {some(wide)}. Give it a row for each "
            "city and time, under the headings city, time and value, or choose one column for "
            f'every city with columns = {{ value = "{wide[0]}" }}.'
        )
    if len(others) == 1:
        found.setdefault("value", others[0])
    require_column(table, found, "value")
    if "city" in found and _is_label(table, found["city"], section, cities):
        folder.note(table, "it is for one place, and is used in every city.")
        found["label"] = found.pop("city")
    report_unused(folder, table, section, found, ())
    kept = section.model_dump(include={"interpolation", "period", "lag"}, exclude_none=True)
    if "city" in found:
        table = _rows_of(folder, table, found, section, cities)
    elif section.default is not None:
        raise ScenarioError(
            f"{table.source}: `default` is for cities that have no rows, but there is no column "
            "'city'. Say which it is with columns = { city = \"...\" }, or remove `default`."
        )
    times = _times(folder, table, found["time"], section, unit)
    values = table.numbers(found["value"])
    names = table.texts(found["city"]) if "city" in found else [""] * len(table)
    rows: dict[str, list[int]] = {}
    for row in np.argsort(times, kind="stable").tolist():
        own = rows.setdefault(names[row], [])
        if own and times[own[-1]] == times[row]:
            fix = f"for {quoted(names[row])}. Give each city one row a time."
            if "city" not in found:
                fix = 'Give each time one row, or name the cities with columns = { city = "..." }.'
            cause = f"this time is repeated, after {table.place(own[-1])}"
            raise table.fault(found["time"], row, f"{cause}{', ' if names[row] else '. '}{fix}")
        own.append(row)
    curves = {
        city: {"times": times[own].tolist(), "values": values[own].tolist()}
        for city, own in rows.items()
    }
    if "city" not in found:
        return curves[""] | kept
    common = {"times": [0], "values": [section.default]} if len(curves) < len(cities) else {}
    return common | kept | {"cities": {city: curves[city] for city in cities if city in curves}}


def _is_label(table: Table, column: str, section: keys.SeriesFile, cities: Collection[str]) -> bool:
    """Say whether a column only names the one place that a series for every city comes from."""
    names = set(table.texts(column, blank=True))
    if len(names) > 1 or "city" in section.columns or section.default is not None:
        return False
    name = names.pop()
    return name not in cities and (len(cities) == 1 or loosely(name) not in map(loosely, cities))


def _rows_of(
    folder: Folder,
    table: Table,
    found: Mapping[str, str],
    section: keys.SeriesFile,
    cities: Collection[str],
) -> Table:
    """Return the rows for the scenario's cities, after checking that each has some."""
    names = table.texts(column := found["city"])
    rows = {name: row for row, name in reversed(list(enumerate(names)))}
    refuse_near_misses(table, column, rows, cities, "the scenario")
    absent = [city for city in cities if city not in rows]
    extra = [name for name in dict.fromkeys(names) if name not in cities]
    if absent and (section.default is None or len(absent) == len(cities)):
        fix = ", or give the value for such cities, as in default = 0" * (len(absent) < len(cities))
        hint = f" The file also has {some(extra)}." * bool(extra)
        raise ScenarioError(
            f"{table.source}: there are no rows for {some(absent)}.{hint} Add them{fix}."
        )
    notes = [f"{some(absent)} had no rows, and took the default."] * bool(absent)
    notes += [f"left out the rows for {some(extra)}, not among the cities."] * bool(extra)
    if notes:
        note = f"{Path(table.source).name}: {' It '.join(notes)}"
        # A misspelt name does both.
        folder.notes.append(Slip(note) if absent and extra else note)
    if not extra:
        return table
    times: dict[str, set[str]] = {name: set() for name in (*cities, *extra)}
    for name, time in zip(names, table.texts(found["time"], blank=True), strict=True):
        times[name].add(time)
    for name in sorted(extra, key=lambda name: len(times[name]))[:_MOST_DOUBTS]:
        gaps = [city for city in cities if times[city] and times[city].isdisjoint(times[name])]
        for city in difflib.get_close_matches(name, gaps, 1):
            folder.notes.append(
                Slip(
                    f"{table.place(rows[name])}: {quoted(name)} is left out, and has times that "
                    f"{quoted(city)} lacks. If they are one place, write them the same way."
                )
            )
    return table.rows(name in cities for name in names)


def _times(
    folder: Folder, table: Table, column: str, section: keys.SeriesFile, unit: str
) -> np.ndarray:
    """Return a column of numbers, calendar years, dates or periods as the scenario's times."""
    start, cells = section.start, list(dict.fromkeys(table.texts(column)))
    if not start:
        if "date" in column.casefold():
            raise ScenarioError(
                "the times are dates. Give the date of time 0, as start = 2024-01-31."
            )
        return table.numbers(column)
    if len(cells) > 1 and all(map(_spans_two_years, cells)):
        cause = (
            f"{quoted(cells[0])} and the rest look like school or financial years. Write the day "
            f"on which each value begins to hold, as {cells[0][:4]}-09-01."
        )
        raise table.fault(column, 0, cause)
    dated, years = isinstance(start, datetime.date), _are_years(column, cells)
    if years and not dated:
        return since(start, table.numbers(column), unit)
    zero = np.datetime64(start) if dated else _moments(np.array([start]))[0]
    if years and not all(map(str.isdigit, cells)):
        begin = _moments(table.numbers(column))
        folder.note(table, f"read {column!r} as years with their fractions.")
    else:
        begin, end = table.periods(column, section.day_first, zero.item().year)
        folder.notes += [note for note in table.notes if note not in folder.notes]
        if section.interpolation in ("linear", "spline") and (end > begin).any():
            folder.note(table, "put each period's value at its middle, to interpolate.")
            begin = begin + (end - begin) // 2
    return (begin - zero) / np.timedelta64(1, "D") / days_in(unit)


def _spans_two_years(cell: str) -> bool:
    """Say whether a cell is like 2009-10, which is also a month."""
    match = re.fullmatch(r"([12]\d{3}) ?[-–/] ?(?:[12]\d)?(\d\d)", cell)
    return match is not None and (int(match[1]) + 1) % 100 == int(match[2])


def _are_years(column: str, cells: list[str]) -> bool:
    """Say whether cells are years, such as 1950 and 1950.5, and not months, such as 1950.05."""
    matches = [re.fullmatch(r"[12]\d{3}(?:[.,](\d+))?", cell) for cell in cells]
    fractions = [match[1] for match in matches if match and match[1]]
    if not all(matches) or len(fractions) < len(cells):
        return all(matches)
    name = column.casefold()
    periods = all(read_period(cell, "week" in name) for cell in cells)
    labelled = re.search("date|month|week|period", name) or max(map(len, fractions)) > 1
    return not (periods and labelled)


def _moments(years: np.ndarray) -> np.ndarray:
    """Return the moments that lie so far through their calendar years."""
    whole, fraction = np.divmod(years, 1)
    begin, end = ((whole + k - 1970).astype(int).astype("M8[Y]").astype("M8[s]") for k in (0, 1))
    return begin + (end - begin) * fraction
