"""Write tables that a spreadsheet opens as data."""

import io
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def inert(value: Any) -> Any:
    """Put a quote before text that a spreadsheet would take for a formula."""
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value


def write_csv(frame: "pd.DataFrame", path: "str | os.PathLike[str] | io.BytesIO") -> None:
    """Write `frame`, without its index, as UTF-8 in which text stays text.

    Excel reads UTF-8 only after a byte-order mark. A table in plain ASCII needs none and gets
    none, since some programs take the mark for part of the first column's name.
    """
    frame = frame.rename(columns=inert)
    plain = all(str(name).isascii() for name in frame.columns)
    for position, kind in enumerate(frame.dtypes):
        if kind.kind == "O":
            column = frame.iloc[:, position].map(inert)
            plain = plain and all(str(value).isascii() for value in _distinct(column))
            frame.isetitem(position, column)
    frame.to_csv(path, index=False, lineterminator="\n", encoding="utf-8" if plain else "utf-8-sig")


def as_csv(frame: "pd.DataFrame") -> bytes:
    """Return what `write_csv` writes."""
    content = io.BytesIO()
    write_csv(frame, content)
    return content.getvalue()


def _distinct(column: "pd.Series") -> Any:
    return column if column.dtype == object else column.unique()  # a list cannot be hashed
