"""Dates as people write them."""

import itertools
import re
import statistics
from collections.abc import Sequence
from datetime import datetime, timedelta

from abm.errors import ScenarioError, quoted
from abm.tables.periods import MONTHS, read_period

Span = tuple[datetime, datetime]

_CLOCK = re.compile(
    r"[T ](\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([AP]M)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?$", re.I
)
_NAMED = ("%d %b %Y", "%b %d %Y", "%Y %b %d")
_FORMS = ("%Y %m %d", "%G W%V %u", *_NAMED, *(form.replace("%b", "%B") for form in _NAMED))
_MONTH = f"(?:{'|'.join(MONTHS)})"
_SHORT_MONTH = re.compile(rf"{_MONTH}[-/. ']+\d\d|\d\d[-/. ]+{_MONTH}", re.I)
_SHORT_LAST = re.compile(
    rf"(?:\d\d?(?:st|nd|rd|th)?[-/. ]+(?:\d\d?|{_MONTH})|{_MONTH}|Q[1-4])[-/., ']+(\d\d)"
    rf"(?=$|[T ]\d\d?:)|(\d\d)[-/. ]+{_MONTH}$",
    re.I | re.ASCII,
)
_SHORT_FIRST = re.compile(r"(\d\d)[-/.]\d\d?[-/.]\d\d?(?!\d)", re.ASCII)
_LATEST = 2049  # that a year of two digits can mean, if nothing else shows its century
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


def days_in(unit: str) -> float:
    """Return the length of a scenario's unit of time, for turning dates into times."""
    if (days := _DAYS.get(unit.strip().casefold().removesuffix("s"))) is None:
        raise ScenarioError(
            f"dates cannot be turned into the time_unit {quoted(unit)}. Use {', '.join(_DAYS)}."
        )
    return days


class DateFault(Exception):
    """A column cannot be read as dates. The arguments are the row and the cause."""


def read_dates(
    cells: Sequence[str], day_first: bool | None, weeks: bool = False, near: int | None = None
) -> tuple[list[Span], str]:
    """Return each cell's beginning and end, which differ for a period, and what was assumed.

    The whole column settles the order of day, month and year, and the century of a two-digit
    year, which is the one closest to the year `near`. `weeks` is as in `read_period`.
    """
    _refuse_days_without_year(cells)
    full = _with_centuries(cells, _SHORT_LAST, near)
    orders = (True, False) if day_first is None else (day_first,)
    readings = [_spans(full, order, weeks) for order in orders]
    whole = [reading for reading in readings if len(reading) == len(cells)]
    if day_first is None and all(map(_SHORT_FIRST.match, cells)):
        year_first = _spans(_with_centuries(cells, _SHORT_FIRST, near), True, weeks)
        if len(year_first) == len(cells) and _year_is_first(cells, year_first, whole):
            whole = [year_first]
    if not whole:
        row = max(map(len, readings))
        raise DateFault(
            row,
            f"{quoted(cells[row])} is not a date like the others. Write it as 2024-01-31, or a "
            "period as 2024-W05, 2024-01, 2024-Q1 or 2024.",
        )
    if whole[0] != whole[-1]:
        row = next(row for row, (a, b) in enumerate(zip(*whole, strict=True)) if a != b)
        raise DateFault(
            row,
            f"the date {cells[row]!r} is ambiguous: the day or the month could be first. "
            "Write dates as 2024-01-31, or say which with `day_first`.",
        )
    short = next((row for row, cell in enumerate(cells) if cell != full[row]), None)
    note = "" if short is None else f"read {cells[short]!r} as {whole[0][short][0].date()}."
    return whole[0], note


def _spans(cells: Sequence[str], day_first: bool, weeks: bool) -> list[Span]:
    """Read cells up to the first that is not a date."""
    spans: dict[str, Span] = {}
    for row, cell in enumerate(cells):
        if cell in spans:
            continue
        if period := read_period(cell, weeks):
            spans[cell] = period
        elif moment := _read_date(cell, day_first):
            spans[cell] = moment, moment
        else:
            return [spans[cell] for cell in cells[:row]]
    return [spans[cell] for cell in cells]


def _with_centuries(cells: Sequence[str], form: re.Pattern[str], near: int | None) -> list[str]:
    """Write two-digit years in full, keeping them together: 68 is next to 69, and 99 to 00."""
    matches = [form.match(cell) for cell in cells]
    years = sorted({int(match[match.lastindex or 0]) for match in matches if match})
    if not years:
        return list(cells)
    gaps = [(year - years[number - 1]) % 100 for number, year in enumerate(years)]
    first = years[gaps.index(max(gaps))]
    length = max((year - first) % 100 for year in years)
    if near is None:
        century = (_LATEST - length - first) // 100
    else:
        century = round((near - length / 2 - first) / 100)

    def written(cell: str, match: re.Match[str]) -> str:
        begin, end = match.span(match.lastindex or 0)
        year = 100 * century + first + (int(cell[begin:end]) - first) % 100
        return cell[:begin].replace("'", " ") + str(year) + cell[end:]

    return [written(c, match) if match else c for c, match in zip(cells, matches, strict=True)]


def _refuse_days_without_year(cells: Sequence[str]) -> None:
    """Refuse Jan-24, Jan-25, Jan-26, which as months would be far apart."""
    if not all(map(_SHORT_MONTH.fullmatch, cells)):
        return
    pairs = {(int(re.sub(r"\D", "", c)), MONTHS[re.sub("[^a-z]", "", c.lower())]) for c in cells}
    months = sorted(12 * year + month for year, month in pairs)
    gaps = [later - earlier for earlier, later in itertools.pairwise(months)]
    if gaps and max(pairs)[0] <= 31 and statistics.median_low(gaps) > 6:
        raise DateFault(
            0,
            f"{cells[0]!r} is ambiguous: it could be a month, or a day with no year. Write days "
            "as 2024-01-31 and months as 2024-01.",
        )


def _year_is_first(cells: Sequence[str], spans: list[Span], rivals: list[list[Span]]) -> bool:
    """Choose between 24-01-13 as 2024 and as 2013, by which way the rows follow one another."""

    def path(reading: list[Span]) -> tuple[float, int]:
        """Return the seconds from row to row in all, and the steps against their direction."""
        steps = [(b[0] - a[0]).total_seconds() for a, b in itertools.pairwise(reading)]
        return sum(map(abs, steps)), min(sum(s > 0 for s in steps), sum(s < 0 for s in steps))

    if not rivals:
        return True
    (length, turns), rival = path(spans), min(rivals, key=path)
    other_length, other_turns = path(rival)
    if 2 * length < other_length and turns < other_turns:
        return True
    # With slashes or points the year is nearly always last, so a close call goes that way.
    if spans == rival or length >= other_length * (1.2 if "-" in cells[0][:3] else 0.5):
        return False
    row = next(row for row in range(len(cells)) if spans[row] != rival[row])
    raise DateFault(
        row,
        f"the date {cells[row]!r} is ambiguous: it could be {spans[row][0].date()} or "
        f"{rival[row][0].date()}. Write years in full, as in 2024-01-31, or, if the year is last, "
        "set `day_first`.",
    )


def _read_date(cell: str, day_first: bool) -> datetime | None:
    """Return the date in a cell, or None. `day_first` settles only the likes of 01/02/2024.

    Five digits are a spreadsheet's serial number. A time of day is kept as written, whatever its
    zone.
    """
    if re.fullmatch(r"[1-7][0-9]{4}(\.[0-9]+)?", cell):
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(float(cell) * 86400))
    clock = timedelta()
    if time := _CLOCK.search(cell):
        hours = int(time[1]) % 12 + 12 * (time[4].upper() == "PM") if time[4] else int(time[1])
        clock = timedelta(hours=hours, minutes=int(time[2]), seconds=int(time[3] or 0))
        cell = cell[: time.start()]
    cell = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", cell)
    cell = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", cell)
    words = re.sub(r"[-/., 年月日]+", " ", re.sub(r"\bSept\b", "Sep", cell)).strip()
    for form in ("%d %m %Y" if day_first else "%m %d %Y", *_FORMS):
        try:
            return datetime.strptime(words, form) + clock
        except (ValueError, OverflowError):
            continue
    return None
