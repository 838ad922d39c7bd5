"""A tabulated series from a file."""

from typing import Any

import numpy as np

from abm.errors import ScenarioError
from abm.scenario.tabulated import keys
from abm.scenario.tabulated.columns import Folder, match_columns, report_unused, require_column
from abm.tables.dates import days_in
from abm.tables.periods import PERIODS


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
    if section.start:
        begin, end = table.periods(found["time"], section.day_first, section.start.year)
        folder.notes += [note for note in table.notes if note not in folder.notes]
        if section.interpolation == "linear" and (end > begin).any():
            folder.note(table, "put each period's value at its middle, to interpolate.")
            begin = begin + (end - begin) // 2
        elapsed = begin - np.datetime64(section.start)
        times = elapsed / np.timedelta64(1, "D") / days_in(unit)
    elif "date" in found["time"].casefold():
        raise ScenarioError("the times are dates. Give the date of time 0, as start = 2024-01-31.")
    else:
        times = table.numbers(found["time"])
    order = np.argsort(times, kind="stable")
    if (repeated := np.diff(times[order]) == 0).any():
        row = int(order[repeated.argmax() + 1])
        raise table.fault(found["time"], row, "this time is repeated. Give each time one row.")
    kept = section.model_dump(include={"interpolation", "period"}, exclude_none=True)
    values = table.numbers(found["value"])
    return {"times": times[order].tolist(), "values": values[order].tolist(), **kept}
