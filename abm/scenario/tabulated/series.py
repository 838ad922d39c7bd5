"""A tabulated series from a file."""

import datetime
import re
from typing import Any

import numpy as np

from abm.errors import ScenarioError
from abm.scenario.sections import since
from abm.scenario.tabulated import keys
from abm.scenario.tabulated.columns import Folder, match_columns, report_unused, require_column
from abm.tables import Table
from abm.tables.dates import days_in
from abm.tables.periods import PERIODS, read_period


def read_series(folder: Folder, name: str, section: keys.SeriesFile, unit: str) -> dict[str, Any]:
    """Return the keys of `[series.NAME]` with the file's times and values written in."""
    labels = PERIODS if section.start else ()
    synonyms = {"time": ("t", "date", unit or "t", *labels), "value": (name,)}
    table = folder.read(section, synonyms)
    found = match_columns(table, section, synonyms)
    require_column(table, found, "time")
    others = [column for column in table.columns if column != found["time"]]
    if len(others) == 1:
        found.setdefault("value", others[0])
    require_column(table, found, "value")
    report_unused(folder, table, section, found, ())
    times = _times(folder, table, found["time"], section, unit)
    order = np.argsort(times, kind="stable")
    if (repeated := np.diff(times[order]) == 0).any():
        row = int(order[repeated.argmax() + 1])
        raise table.fault(found["time"], row, "this time is repeated. Give each time one row.")
    kept = section.model_dump(include={"interpolation", "period"}, exclude_none=True)
    values = table.numbers(found["value"])
    return {"times": times[order].tolist(), "values": values[order].tolist(), **kept}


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
        if section.interpolation == "linear" and (end > begin).any():
            folder.note(table, "put each period's value at its middle, to interpolate.")
            begin = begin + (end - begin) // 2
    return (begin - zero) / np.timedelta64(1, "D") / days_in(unit)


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
