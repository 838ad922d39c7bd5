"""Write tables that a spreadsheet opens as data."""

import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def inert(value: Any) -> Any:
    """Put a quote before text that a spreadsheet would take for a formula."""
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value


def write_csv(frame: "pd.DataFrame", path: str | os.PathLike[str]) -> None:
    """Write `frame`, without its index, as UTF-8 in which text stays text."""
    frame = frame.rename(columns=inert)
    for position, kind in enumerate(frame.dtypes):
        if kind.kind == "O":
            frame.isetitem(position, frame.iloc[:, position].map(inert))
    frame.to_csv(path, index=False, lineterminator="\n")
