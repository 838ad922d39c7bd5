"""Numbers as people write them: 1,234.5, 1.234,5, 1 234,5 and 12%."""

import math
import re
import unicodedata
from collections.abc import Iterable

OTHER_MARK = {".": ",", ",": "."}

_FULL_WIDTH = re.compile("[\uff01-\uff5e]")


def _spelling(decimal: str) -> re.Pattern[str]:
    group, mark = re.escape(OTHER_MARK[decimal]), re.escape(decimal)
    thousands = rf"[1-9]\d{{0,2}}(?P<group>[{group} '’_])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    digits = rf"(?:{thousands}|{lakhs}|\d+)(?:{mark}\d*)?|{mark}\d+"
    return re.compile(rf"(?P<digits>[-+]?(?:{digits})(?:[eE][-+]?\d+)?) ?(?P<percent>%)?", re.ASCII)


_SPELLINGS = {decimal: _spelling(decimal) for decimal in OTHER_MARK}
_CLEAN = {
    decimal: str.maketrans({**dict.fromkeys(f"{group} '’_"), decimal: "."})
    for decimal, group in OTHER_MARK.items()
}


def read_number(cell: str, decimal: str) -> float | None:
    """Return the finite number that a tidy cell holds under this decimal mark, or None."""
    if not cell.isascii():
        cell = _FULL_WIDTH.sub(lambda wide: unicodedata.normalize("NFKC", wide[0]), cell)
        cell = cell.replace("\u2212", "-")
    if not (match := _SPELLINGS[decimal].fullmatch(cell)):
        return None
    digits = match["digits"].translate(_CLEAN[decimal])
    value = float(digits)
    if match["percent"]:  # 7.7% must be the same double as 0.077
        value = value / 100 if "e" in digits.lower() else float(f"{digits}e-2")
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    """Say whether a cell is a number under either decimal mark."""
    return any(read_number(cell, decimal) is not None for decimal in OTHER_MARK)


def shown_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that is a number under only one of them."""
    for cell in cells:
        if not cell.isdigit():
            marks = [decimal for decimal in OTHER_MARK if read_number(cell, decimal) is not None]
            if len(marks) == 1:
                return marks[0]
    return None


def first_ambiguous(cells: Iterable[str]) -> str | None:
    """Return the first cell, such as 1,234, whose value depends on the decimal mark."""
    differs = (c for c in cells if not c.isdigit() and read_number(c, ".") != read_number(c, ","))
    return next(differs, None)


def unambiguous(value: float, decimal: str = ".") -> str:
    """Write a number so that its point cannot be taken for a thousands separator."""
    text = str(int(value)) if abs(value) < 1e16 and value == int(value) else repr(value)
    padding = "0" if first_ambiguous([text]) and not shown_mark([text]) else ""
    return text.replace(".", decimal) + padding
