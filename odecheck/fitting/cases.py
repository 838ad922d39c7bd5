"""A user's table of cases, as counts over stretches of a scenario's time."""

import os
from dataclasses import dataclass, replace
from datetime import date
from typing import TypeAlias

import numpy as np
import pandas as pd

from abm import Scenario, ScenarioError
from abm.errors import quoted, unknown
from abm.tables import Table, read_table
from abm.tables.numbers import is_number
from abm.tables.periods import PERIODS, read_period
from abm.tables.totals import says_total

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Table

_DAYS = {
    "hour": 1 / 24,
    "day": 1,
    "week": 7,
    "fortnight": 14,
    "month": 30.436875,
    "year": 365.2425,
}
_MONTHS = {"month": 1, "year": 12}
_INCIDENT = ("cases", "new cases", "incidence")
_CUMULATIVE = ("cumulative", "cumulative cases", "total cases")
_MISSING = ("na", "n/a", "nan")
COLUMNS = ("time", "date", *_DAYS, *PERIODS, "city", *_INCIDENT, *_CUMULATIVE)


@dataclass(frozen=True, eq=False)
class Cases:
    """Rows by city and then time. Row i has `new[i]` cases after `begin[i]`, up to `end[i]`.

    `city` is a position in the scenario, or -1 for all cities together. A row at time 0 has no
    length: its cases came before the start.
    """

    source: str
    digest: str
    city: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    new: np.ndarray
    cumulative: bool
    notes: tuple[str, ...]

    @property
    def explained(self) -> np.ndarray:
        """Whether each row comes after the start, so that the model accounts for it."""
        return self.end > 0

    def totals(self, new: np.ndarray, backwards: bool = False) -> np.ndarray:
        """Return the running totals of `new` [row, ...] within each city."""
        order = slice(None, None, -1 if backwards else 1)
        cities = np.split(new, np.flatnonzero(np.diff(self.city)) + 1)
        return np.concatenate([rows[order].cumsum(axis=0)[order] for rows in cities])

    def as_given(self, new: np.ndarray) -> np.ndarray:
        """Return `new` [row, ...] as the table gave its cases: incident or cumulative."""
        return self.totals(new) if self.cumulative else new


def read_cases(
    source: Source,
    scenario: Scenario,
    cumulative: bool = False,
    start: str | date | None = None,
    day_first: bool | None = None,
) -> Cases:
    """Read the columns `time` or `date`, `cases` or `cumulative`, and perhaps `city`."""
    table = _table(source)
    table = replace(table, notes=list(table.notes))
    notes = table.notes
    clock = _clock(table, scenario)
    table = _without_totals(table, clock, scenario)
    opening, time = _times(table, clock, scenario, start, day_first)
    incident, running = table.find(*_INCIDENT), table.find(*_CUMULATIVE)
    cumulative = cumulative or bool(running and not incident)
    column = running if cumulative and running else table.column(*_INCIDENT)
    cells = ["" if cell.casefold() in _MISSING else cell for cell in table.cells[column]]
    table = replace(table, cells=table.cells | {column: cells})
    counts = table.numbers(column, blank=True, counts=True)
    city = _cities(table, scenario, notes)
    used = (clock, column, table.find("city"), incident, running)
    if spare := [name for name in table.columns if name not in used]:
        notes.append(f"Left out the columns {quoted(', '.join(spare))}.")
    if blanks := int(np.isnan(counts).sum()):
        notes.append(f"Rows with no count are taken as missing, not as 0: {blanks:,} of them.")

    begin, new = np.zeros(len(table)), counts.copy()
    order = np.lexsort((time, city))
    for rows in np.split(order, np.flatnonzero(np.diff(city[order])) + 1):
        if (repeated := rows[1:][np.diff(time[rows]) == 0]).size:
            fix = "Add the rows up, or tell them apart in a `city` column."
            raise table.fault(clock, repeated[0], f"an earlier row has this time too. {fix}")
        known = rows[~np.isnan(counts[rows])]
        if cumulative:
            begin[known[1:]], new[known] = time[known[:-1]], np.diff(counts[known], prepend=0)
            if (falling := known[new[known] < 0]).size:
                fix = "Correct it or leave it empty; if these are new cases, do not say cumulative."
                raise table.fault(column, falling[0], f"the cumulative count falls. {fix}")
        elif opening is None:
            begin[rows] = _beginnings(time[rows])
            notes += _doubts(time[rows], counts[known])
        else:
            begin[rows] = np.maximum(opening[rows], 0)
            if (gaps := opening[rows[1:]] - time[rows[:-1]]).min(initial=0) < 0:
                cause = "this period overlaps another. Keep periods of one length."
                raise table.fault(clock, rows[1:][gaps.argmin()], cause)
            notes += ["Periods with no row are taken as missing, not as 0."] * bool(gaps.any())
            notes += _doubts(time[:0], counts[known])
    kept = order[~np.isnan(counts[order])]
    if not new[kept][time[kept] > 0].any():
        raise ScenarioError(f"{table.source}: no case comes after time 0. Add the rows to fit.")
    if (time[kept] == 0).any():
        notes.append("Cases at time 0 came before the start: they are taken as given, not fitted.")
    rows_kept = city[kept], begin[kept], time[kept], new[kept]
    return Cases(table.source, table.digest, *rows_kept, cumulative, tuple(dict.fromkeys(notes)))


def _table(source: Source) -> Table:
    if isinstance(source, Table):
        return source
    if not isinstance(source, pd.DataFrame):
        return read_table(source, COLUMNS)
    frame = source.reset_index() if any(source.index.names) else source
    if not len(frame) or frame.columns.has_duplicates:
        raise ScenarioError("cases: the table is empty or repeats a column's name. Correct it.")
    cells = {
        str(name): ["" if pd.isna(cell) else str(cell) for cell in column]
        for name, column in frame.items()
    }
    return Table("cases", dict(cells), [f"row {row}" for row in range(len(frame))], decimal=".")


def _unit(scenario: Scenario) -> str:
    return scenario.time_unit.lower().removesuffix("s")


def _clock(table: Table, scenario: Scenario) -> str:
    """Return the column that dates the rows."""
    unit = _unit(scenario)
    if column := table.find("time", "date", *([unit] if unit in _DAYS else [])):
        return column
    column = table.find(*PERIODS)
    if column and not all(len(cell) < 4 for cell in table.cells[column]):
        return column
    raise ScenarioError(
        f"{table.source}: no column gives the time. Call one `date`, or `time` for numbers in "
        f"the scenario's unit ({quoted(scenario.time_unit or 'not named')})."
    )


def _without_totals(table: Table, clock: str, scenario: Scenario) -> Table:
    """Leave out the rows whose time or city says that they add up others."""
    for column in filter(None, (clock, table.find("city"))):
        labels = set(table.cells[column])
        totals = {label for label in labels.difference(scenario.cities) if says_total(label)}
        if totals and totals != labels:
            listed = ", ".join(map(quoted, sorted(totals)))
            table.notes.append(f"Left out the rows for {listed}, as totals of the others.")
            table = table.rows(cell not in totals for cell in table.cells[column])
    return table


def _holds_dates(table: Table, column: str, scenario: Scenario) -> bool:
    """Say whether a column has dates or periods, and not the scenario's own times."""
    if column == table.find("date") or column != table.find("time", _unit(scenario)):
        return True
    cells = table.texts(column)
    if not any(map(is_number, cells)):
        return True
    years = column == table.find("year") and all(c.isdigit() and read_period(c) for c in cells)
    return years and min(map(int, cells)) > scenario.duration


def _times(
    table: Table, column: str, scenario: Scenario, start: str | date | None, day_first: bool | None
) -> tuple[np.ndarray | None, np.ndarray]:
    """Return when each row begins, if it names a period, and ends, in the scenario's unit."""
    opening = None
    if _holds_dates(table, column, scenario):
        opening, time = _dated(table, column, scenario, start, day_first)
    elif start is not None:
        raise ScenarioError(f"{table.source}: `start` is for a `date` column. Leave it out.")
    else:
        time = table.numbers(column)
        if time.min() > max(scenario.duration, 10 * np.ptp(time)):
            cause = "every time is far past the scenario's end. Count time from 0, or use `date`."
            raise table.fault(column, int(time.argmin()), cause)
    if time.min() < 0:
        raise table.fault(column, int(time.argmin()), "this is before time 0. Remove the row.")
    return opening, time


def _dated(
    table: Table, column: str, scenario: Scenario, start: str | date | None, day_first: bool | None
) -> tuple[np.ndarray | None, np.ndarray]:
    if (unit := _unit(scenario)) not in _DAYS:
        raise ScenarioError(
            f"{scenario.source}: dates cannot be turned into the time unit "
            f"{quoted(scenario.time_unit)}. Set time_unit to one of: {', '.join(_DAYS)}."
        )
    given = None if start is None else _start_date(start)
    begin, end = table.periods(column, day_first, given.year if given else None)
    periods = end > begin
    if (odd := periods != periods[0]).any():
        cause = "dates and periods are mixed. Write every row the same way."
        raise table.fault(column, int(odd.argmax()), cause)
    dates, notes = pd.DatetimeIndex(np.append(begin, end)), table.notes
    zero = given or dates.min()
    first = ", when the first period begins" if periods[0] else ", the first date"
    notes.append(f"Time 0 is {zero.date()}{first * (start is None)}.")
    opening, time = _elapsed(dates.insert(0, zero), unit)[1:].reshape(2, -1)
    if not periods[0]:
        if dates.is_month_start.all():
            notes.append(
                "Each row counts the cases up to its date, the first of a month. If it is for the "
                "month that follows, write it as 2024-01."
            )
        return None, time
    notes.append(
        f"Each row counts the cases within its period: {table.cells[column][0]!r} is from "
        f"{dates[0].date()} to {(pd.Timestamp(end[0]) - pd.Timedelta(days=1)).date()}."
    )
    if ((opening < 0) & (time > 0)).any():
        notes.append("Time 0 is within a period, all of whose cases are taken to come after it.")
    return opening, time


def _start_date(start: str | date) -> pd.Timestamp:
    try:
        return pd.Timestamp(date.fromisoformat(start) if isinstance(start, str) else start)
    except (TypeError, ValueError):
        raise ScenarioError(f"start: cannot read {quoted(start)}. Write 2024-01-31.") from None


def _elapsed(dates: pd.DatetimeIndex, unit: str) -> np.ndarray:
    """Return the time since the first date; dates whole months apart stay evenly spaced."""
    monthly = dates.day.nunique() == 1 or dates.is_month_end.all()
    if unit in _MONTHS and monthly and dates.is_normalized:
        months = np.asarray(12 * dates.year + dates.month)
        return (months - months[0]) / _MONTHS[unit]
    return np.asarray((dates - dates[0]) / pd.Timedelta(days=1)) / _DAYS[unit]


def _cities(table: Table, scenario: Scenario, notes: list[str]) -> np.ndarray:
    if table.find("city") is None:
        if len(scenario.cities) > 1:
            notes.append("There is no `city` column, so the cases are those of all cities.")
        return np.full(len(table), -1)
    names = table.texts("city")
    position = {name: number for number, name in enumerate(scenario.cities)}
    for row, name in enumerate(names):
        if name not in position:
            raise table.fault("city", row, str(unknown("city", name, scenario.cities)))
    return np.array([position[name] for name in names])


def _beginnings(time: np.ndarray) -> np.ndarray:
    """Return when each row's count began: at the row before, or one step back for the first."""
    first = max(0.0, 2 * time[0] - time[1]) if len(time) > 1 else 0.0
    return np.append(first, time[:-1])


def _doubts(time: np.ndarray, counts: np.ndarray) -> list[str]:
    """Point out what would make a column of incident cases mean something else."""
    doubts, steps = [], np.diff(time)
    if len(steps) and steps.max() > 1.2 * steps.min():
        doubts.append(
            "The rows are unevenly spaced, and each is taken to count every case since the row "
            "before. If some are missing, add them with an empty count."
        )
    if len(counts) > 5 and (np.diff(counts) >= 0).all():
        doubts.append("The counts never fall. If they are running totals, say they are cumulative.")
    return doubts
