"""Find a square matrix of numbers among the rows of a file, with or without labels."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence

from abm.errors import ScenarioError, place_in
from abm.tables.ages import band
from abm.tables.layout import Grid
from abm.tables.numbers import is_number
from abm.tables.table import Table
from abm.tables.text import tidy
from abm.tables.totals import says_total

ROWS, COLUMNS = "(row labels)", "(column labels)"


def arrange_matrix(grid: Grid, source: str) -> Table:
    """Return a table whose columns are numbered from 1, with `ROWS` and `COLUMNS` if it has any."""
    rows = _trimmed(grid.rows)
    counts = [sum(map(is_number, row)) for row in rows]
    if not any(counts):
        raise ScenarioError(f"{source}: there are no numbers in it. Give it a square matrix.")
    width = Counter(len(row) for row, n in zip(rows, counts, strict=True) if 2 * n >= max(counts))
    usual = max(width, key=lambda cells: (width[cells], cells))
    numeric = [
        number
        for number, row in enumerate(rows)
        if 2 * counts[number] >= usual - 1 and counts[number] and not _is_label_row(row)
    ] or [counts.index(max(counts))]
    first, last = numeric[0], numeric[-1] + 1
    while last < len(rows) and len(rows[last]) == usual and not _is_remark(rows[last]):
        last += 1  # a row of the matrix, whose fault is to be named
    last -= last - first > 1 and says_total(rows[last - 1][0])
    named = _has_names([row[0] for row in rows[first:last]][1:])
    above = first and sum(map(bool, rows[first - 1])) >= max(usual - 1, 2)
    if not (above := above and not _is_remark(rows[first - 1])):
        blank = not is_number(rows[first][0]) or len(rows[first]) < usual
        extra = last - first > usual - named or (blank and not named)
        first += (above := extra and _rising(rows[first][1 - usual :]))
    header, body, lines = rows[first - 1] * above, rows[first:last], grid.lines[first:last]
    for row, line in zip(body, lines, strict=True):
        if len(row) != usual:
            raise ScenarioError(
                f"{place_in(source, line)}: there are {len(row)} cells, and other rows have "
                f"{usual}. Give every row a number for each group, with 0 for no contact."
            )
    left_out = [*grid.lines[: first - above], *grid.lines[last:]]
    notes = [f"left out line {line}, which is no part of the matrix." for line in left_out]
    columns = list(zip(*body, strict=True))
    if header and says_total(header[-1]):
        del header[-1], columns[-1]
        notes.append("left out the last column, a total.")
    cells: dict[str, Sequence[str]] = {}
    if named or (len(columns) == len(body) + 1 and _rising(columns[0])):
        cells[ROWS] = columns.pop(0)
    if len(columns) != len(body) or 0 < len(header) < len(body):
        raise ScenarioError(
            f"{place_in(source, lines[0])}: from here there are {len(body)} rows of "
            f"{len(columns)} numbers. Make the matrix square, with any labels above it and on its "
            "left. For a row for each pair of groups, name the columns age, contact_age, contacts."
        )
    if header:
        cells[COLUMNS] = header[-len(body) :]
    cells |= {str(number): column for number, column in enumerate(columns, 1 + (ROWS in cells))}
    return Table(source, cells, lines, grid.separator, notes=notes)


def _trimmed(written: Sequence[Sequence[str]]) -> list[list[str]]:
    """Return tidy rows without empty margins. Cells parted by spaces alone are split."""
    rows = [[tidy(cell) for cell in row] for row in written]
    if all(len(row) == 1 for row in rows):
        rows = [[cell.strip('"') for cell in row[0].split()] for row in rows]
    filled = [[place for place, cell in enumerate(row) if cell] or [0] for row in rows]
    margin = min((places[0] for places in filled if len(places) > 1), default=0)
    return [row[margin : at[-1] + 1] or [""] for row, at in zip(rows, filled, strict=True)]


def _is_label_row(row: Sequence[str]) -> bool:
    """0,196 could be the ages 0 to 196, but is a number."""
    return _is_remark(row) or sum(bool(band(cell)) and not is_number(cell) for cell in row) > 1


def _is_remark(row: Sequence[str]) -> bool:
    return bool(re.match(r"#(?![A-Z/0]+[!?]?$)|(?i:sources?|notes?)\b|.*:$", row[0]))


def _has_names(cells: Sequence[str]) -> bool:
    words = [cell for cell in cells if cell and not is_number(cell)]
    return 2 * len(words) > len(cells) or any(cell.endswith("+") for cell in words)


def _rising(cells: Sequence[str]) -> bool:
    """Say whether cells are whole numbers in order, as labels would be."""
    digits = [cell.removesuffix("+") for cell in cells]
    whole = all(re.fullmatch(r"[0-9]{1,3}", cell) for cell in digits)
    return whole and all(int(a) < int(b) for a, b in itertools.pairwise(digits))
