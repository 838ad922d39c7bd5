"""Labels that name a week, a month, a quarter or a year."""

import calendar
import re
from datetime import datetime, timedelta

PERIODS = ("week", "year week", "month", "quarter", "year", "period")  # names of such columns
_NAMES = "january february march april may june july august september october november december"
MONTHS = {
    name: number for number, full in enumerate(_NAMES.split(), 1) for name in (full, full[:3])
} | {"sept": 9}

_YEAR = r"(?P<year>[12]\d{3})"
_GAP = r"[-/., _]*"
_PARTS = (
    rf"(?:w|wk|week|kw){_GAP}(?P<week>\d\d?)",
    r"q(?P<quarter>[1-4])",
    r"m(?P<month>\d\d?)",
    rf"(?P<name>{'|'.join(MONTHS)})",
)
_FORMS = [
    re.compile(form, re.I | re.ASCII)
    for form in (
        rf"{_YEAR}年?",
        rf"{_YEAR}[-/. 年]+(?P<number>\d\d?)月?",
        rf"(?P<number>\d\d?)[-/. ]+{_YEAR}",
        *(f"{_YEAR}{_GAP}{part}" for part in _PARTS),
        *(rf"{part}{_GAP}(?<!\d){_YEAR}" for part in _PARTS),
    )
]


def read_period(cell: str, weeks: bool = False) -> tuple[datetime, datetime] | None:
    """Return when the period in a cell begins and when the next does, or None if it is no period.

    Weeks are ISO's. With `weeks`, so is 2024-05, which is otherwise May.
    """
    if not (match := next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None)):
        return None
    parts = match.groupdict()
    year = int(parts.pop("year"))
    kind, text = next(iter(parts.items()), ("year", "1"))
    number = MONTHS[text.lower()] if kind == "name" else int(text)
    try:
        if kind == "week" or (kind == "number" and weeks):
            begin = datetime.fromisocalendar(year, number, 1)
            return begin, begin + timedelta(weeks=1)
        length = {"year": 12, "quarter": 3}.get(kind, 1)
        begin, last = datetime(year, (number - 1) * length + 1, 1), number * length
        return begin, datetime(year, last, calendar.monthrange(year, last)[1]) + timedelta(days=1)
    except ValueError:
        return None
