"""Open a table in any of the formats that are read."""

import hashlib
import os
from collections.abc import Collection
from pathlib import Path

from abm import limits
from abm.errors import ScenarioError, at, quoted
from abm.tables.delimited import read_delimited
from abm.tables.graphml import read_graphml
from abm.tables.layout import Layout, arrange
from abm.tables.table import Table
from abm.tables.text import decode, read_bytes
from abm.tables.workbook import read_workbook

_ZIP = b"PK\x03\x04"
_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF",
}


def read_table(
    path: str | os.PathLike[str],
    expect: Collection[str] = (),
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    layout: Layout = arrange,
) -> Table:
    """Read a CSV, TSV, xlsx or GraphML file. Raises `ScenarioError` on any fault.

    Args:
        path: The file.
        expect: Names that columns may have. They pick out the header from titles above it, and
            the sheet from others; none is required. With `from`, a graph gives its edges.
        sheet: The sheet of a workbook.
        encoding: The code page of a file that is not Unicode, such as `cp1250`.
        decimal: The decimal mark, `.` or `,`, for a file whose numbers do not show it.
        layout: What finds the table among the file's rows. By default it has a header.

    Returns:
        A `Table` of text, whose `texts`, `numbers`, `dates` and `periods` read a column.

    Example:
        >>> from abm.scenario.files import SHIPPED
        >>> table = read_table(SHIPPED / "commuter-towns-cities.csv")
        >>> len(table.numbers("population", counts=True))
        6
    """
    source = os.fspath(path)
    notes: list[str] = []
    with at(source):
        if decimal not in (None, ".", ","):
            raise ScenarioError(f'the decimal mark {quoted(decimal)} is unknown. Use "." or ",".')
        raw = read_bytes(Path(path), limits.TABLE_BYTES, "Keep only the rows and columns used.")
        for start, kind in _NOT_READ.items():
            if raw.startswith(start):
                raise ScenarioError(f"this is {kind}. Save it as CSV or .xlsx.")
        if raw.startswith(_ZIP):
            table = layout(read_workbook(raw, sheet, expect, decimal or "."), source, expect)
        elif Path(path).suffix.lower() == ".graphml" or b"<graphml" in raw[:2000]:
            table = read_graphml(raw, source, edges="from" in expect)
        else:
            text, notes = decode(raw, encoding, ", or name its `encoding`, such as 'cp1250'")
            cells = max(map(text.count, ",;\t|")) + text.count("\n")
            limits.require(cells, limits.TABLE_CELLS, "cells", "Keep only what is used.")
            table = layout(read_delimited(text, expect), source, expect)
    table.decimal = decimal
    table.notes = [f"{Path(path).name}: {note}" for note in (*notes, *table.notes)]
    table.digest = hashlib.sha256(raw).hexdigest()
    return table
