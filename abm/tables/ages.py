"""Age groups as people label them: 0-4, 75+, [0,5), and 5-9 once Excel has made it a date."""

import itertools
import math
import re
from collections.abc import Sequence
from datetime import date, timedelta

from abm.tables.periods import MONTHS

Band = tuple[float, float]  # the two ages in a label, as written

_AGE = r"(\d{1,3}(?:\.\d+)?)"
_PADDING = re.compile(r"^(?:age[ds]?|y|x)[ _.]*|[ _]*(?:years?|yrs?|y)\b(?: old)?|['\"=]")
_BETWEEN = re.compile(rf"[\[(]?{_AGE}[ _]*(?:[-–—−,;:_]|to)[ _]*{_AGE} ?[\])]?")
_FROM = re.compile(
    rf"{_AGE}[ _]*(?:\+|-|plus|(?:and|or|&) (?:over|older|above|up|more))"
    rf"|(?:>=?|≥|over|ge)[ _]*{_AGE}|[\[(]{_AGE}[,;] ?(?:inf|∞|\+)?[\])]"
)
_UNDER = re.compile(rf"(?:<|under|lt)[ _]*{_AGE}")
_R_NAME = re.compile(r"X\.?(\d+)\.(?:(\d+)\.?|Inf\.)?")  # what read.csv makes of a label
_DATE = re.compile(r"(\w+)[-/. ]+(\w+)(?:[-/. ]+(\d+))?\.?(?:[ t]00:00(?::00)?)?")
_MOST_READINGS = 50_000


def band(label: str) -> Band | None:
    """Return the ages in a label that names a range of them."""
    if match := _R_NAME.fullmatch(label):
        return float(match[1]), float(match[2] or math.inf)
    text = _PADDING.sub("", label.casefold()).strip()
    if (match := _BETWEEN.fullmatch(text)) and float(match[1]) <= float(match[2]):
        return float(match[1]), float(match[2])
    if match := _FROM.fullmatch(text):
        return float(match[match.lastindex or 0]), math.inf
    return (0.0, float(match[1])) if (match := _UNDER.fullmatch(text)) else None


def only_count(labels: Sequence[str]) -> bool:
    """Say whether labels just number their rows, as 1, 2, 3 or V1, V2, V3 do."""
    found = [re.fullmatch(r"(?:[XxV]|\[?,?|(?i:col(?:umn)?) ?)(\d+),?\]?", x) for x in labels]
    numbers = [int(match[1]) for match in found if match]
    return numbers in (list(range(len(labels))), list(range(1, len(labels) + 1)))


def read_bands(labels: Sequence[str]) -> list[Band] | None:
    """Return each label's ages, or None unless they make one run with no gap or overlap.

    Plain numbers from 0 are the ages at which groups begin. A date is read as the one range that
    fills its gap among the others.
    """
    if all(re.fullmatch(rf"{_AGE}\+?", label) for label in labels):
        starts = [float(label.rstrip("+")) for label in labels]
        if min(starts) > 0 or len(set(starts)) < len(starts):
            return None
        ends = dict(itertools.pairwise([*sorted(starts), math.inf]))
        return [(start, ends[start]) for start in starts]
    options = [_readings(label) for label in labels]
    if math.prod(map(len, options)) > _MOST_READINGS:
        return None
    fits = [list(bands) for bands in itertools.product(*options) if _follow_on(sorted(bands))]
    return fits[0] if len({tuple(low for low, _ in bands) for bands in fits}) == 1 else None


def _follow_on(bands: Sequence[Band]) -> bool:
    """Both 0-4, 5-9 and 0-5, 5-10 do."""
    return all(a[0] < b[0] and 0 <= b[0] - a[1] <= 1 for a, b in itertools.pairwise(bands))


def _readings(label: str) -> list[Band]:
    if found := band(label):
        return [found]
    if re.fullmatch(_AGE, label):
        return [(float(label), float(label))]
    if re.fullmatch(r"[1-5]\d{4}", label):  # a spreadsheet's serial number
        label = str(date(1899, 12, 30) + timedelta(int(label)))
    if not (match := _DATE.fullmatch(label.casefold())):
        return []
    parts = [int(x) if x.isdecimal() else MONTHS.get(x) for x in match.groups() if x]
    numbers = sorted({part % 100 for part in parts if part}) if all(parts) else []
    return [(low, high) for low, high in itertools.combinations(numbers, 2) if low <= 12]
