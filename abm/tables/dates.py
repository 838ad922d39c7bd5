"""Dates as people write them."""

import re
from datetime import datetime, timedelta

from abm.errors import ScenarioError, quoted

_CLOCK = re.compile(
    r"[T ](\d{1,2}):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([AP]M)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?$", re.I
)
_YEAR_FIRST = ("%Y %m %d", "%Y %m", "%G W%V %u")
_NAMED = ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %Y", "%Y %b")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


def days_in(unit: str) -> float:
    """Return the length of a scenario's unit of time, for turning dates into times."""
    if (days := _DAYS.get(unit.strip().casefold().removesuffix("s"))) is None:
        raise ScenarioError(
            f"dates cannot be turned into the time_unit {quoted(unit)}. Use {', '.join(_DAYS)}."
        )
    return days


def read_date(cell: str, day_first: bool) -> datetime | None:
    """Return the date in a cell, or None. `day_first` settles only the likes of 01/02/2024.

    A month or an ISO week stands for its first day, and five digits are a spreadsheet's serial
    number. A time of day is kept as written, whatever its zone.
    """
    if re.fullmatch(r"[1-7][0-9]{4}(\.[0-9]+)?", cell):
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(float(cell) * 86400))
    clock = timedelta()
    if time := _CLOCK.search(cell):
        hours = int(time[1]) % 12 + 12 * (time[4].upper() == "PM") if time[4] else int(time[1])
        clock = timedelta(hours=hours, minutes=int(time[2]), seconds=int(time[3] or 0))
        cell = cell[: time.start()]
    cell = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", cell)
    cell = re.sub(r"^(\d{4})-?(W\d\d?)$", r"\1 \2 1", cell)
    cell = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", cell)
    words = re.sub(r"[-/., 年月日]+", " ", re.sub(r"\bSept\b", "Sep", cell)).strip()
    order = "%d %m" if day_first else "%m %d"
    full = (form.replace("%b", "%B") for form in _NAMED)
    for form in (*_YEAR_FIRST, f"{order} %Y", f"{order} %y", "%m %Y", *_NAMED, *full):
        try:
            return datetime.strptime(words, form) + clock
        except (ValueError, OverflowError):
            continue
    return None
