"""Split CSV and its relatives into rows."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator

from abm.errors import ScenarioError
from abm.tables.layout import Grid, header_row
from abm.tables.text import tidy

_SEPARATORS = "\t;,|"
_SAMPLE_ROWS = 200


def read_delimited(text: str, expect: Collection[str]) -> Grid:
    """Split text on the separator that it declares, or else on the one that fits it best."""
    text = re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        sample = text[:2_000_000]
        separator = max(_SEPARATORS, key=lambda candidate: _fit(sample, candidate, expect))
    grid = Grid([], [], separator)
    for line, row in _rows(text, separator):
        grid.lines.append(line)
        grid.rows.append(row)
    return grid


def _rows(text: str, separator: str, careful: bool = True) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not empty, with its line."""
    line = 1
    try:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        for row in reader:
            # A quote that is never closed swallows the rows after it.
            if careful and reader.line_num > line and any(_holds_rows(c, separator) for c in row):
                raise csv.Error("a quote is not closed")
            if row and (row[0][:1].isalnum() or any(map(tidy, row))):
                yield line, row
            line = reader.line_num + 1
    except (csv.Error, ValueError) as error:
        if careful:
            raise ScenarioError(f"line {line} cannot be read: {error}. Check its quotes.") from None


def _holds_rows(cell: str, separator: str) -> bool:
    return "\n" in cell and all(separator in part for part in cell.rstrip("\n").split("\n")[:2])


def _fit(text: str, separator: str, expect: Collection[str]) -> tuple[int, float, bool]:
    """Score a separator by the expected names that it finds, then by how even its rows are."""
    rows = [row for _, row in itertools.islice(_rows(text, separator, False), _SAMPLE_ROWS)]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0, 0.0, separator == ","
    return header_row(rows, expect)[1], max(widths.values()) / len(rows), False
