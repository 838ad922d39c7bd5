"""Numbers and users' names as text for people to read."""

import math
import numbers
import re
from typing import Any

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: object, lines: bool = False) -> str:
    """Spell out the characters that would drive a terminal. `lines` keeps line breaks."""
    return _CONTROLS.sub(
        lambda found: found[0] if lines and found[0] == "\n" else ascii(found[0])[1:-1], str(text)
    )


def number(value: float, digits: int = 5) -> str:
    """Write a number to `digits` figures, but with all of its whole part; NaN is a dash."""
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:.{digits}g}"


def is_estimate(value: object) -> bool:
    """Whether `value` is an `abm.Estimate`, found without importing NumPy."""
    return all(hasattr(type(value), "__dataclass_fields__") and hasattr(value, n) for n in _PARTS)


_PARTS = ("value", "low", "high")


def cell(value: Any) -> str:
    """Write anything that a table can hold. An estimate shows its interval."""
    if value is None or type(value).__name__ == "NAType":
        return "-"
    if type(value).__name__ == "bool":  # Python's or NumPy's
        return "yes" if value else "no"
    if isinstance(value, numbers.Real):
        return number(value)  # type: ignore[arg-type]
    if is_estimate(value):
        centre, low, high = (number(getattr(value, part), 4) for part in _PARTS)
        return centre if low == high == "-" else f"{centre} ({low} to {high})"
    return printable(value)


def rounded(estimate: Any) -> str:
    """Write an estimate for a sentence: to three figures, but with all of its whole part."""
    centre, low, high = (number(float(getattr(estimate, part)), 3) for part in _PARTS)
    return centre if low == "-" else f"{centre} ({low} to {high})"


def percent(share: Any) -> str:
    """Write an estimated share as `67% (64% to 70%)`, with more figures where it needs them."""
    digits = max(0, 1 - math.ceil(math.log10(max(50 * (share.high - share.low), 1e-9))))
    centre, low, high = (f"{getattr(share, part):.{digits}%}" for part in _PARTS)
    return f"{centre} ({low} to {high})"


def moment(time: float, unit: str, digits: int = 5) -> str:
    """Write `day 5` or, with no unit, `time 5`."""
    return f"{unit or 'time'} {number(time, digits)}"


def with_unit(what: str, unit: str) -> str:
    """Write `Time (days)` or, with no unit, `Time`."""
    unit += "s" * (unit in ("hour", "day", "week", "fortnight", "month", "year", "generation"))
    return f"{what} ({unit})" if unit else what


def counted(amount: int, noun: str, plural: str = "") -> str:
    """Write `1 run` or `2 runs`."""
    return f"{amount:,} {noun if amount == 1 else plural or noun + 's'}"
