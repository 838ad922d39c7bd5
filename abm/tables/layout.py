"""Find the table among the rows of a file: below any title, and above any total."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from abm.errors import ScenarioError, at, place_in, quoted
from abm.tables.numbers import is_number
from abm.tables.table import Table
from abm.tables.text import folded, tidy
from abm.tables.totals import TOTAL

_FOOTNOTE = re.compile(r"(sources?|notes?) ?:|#", re.I)
_HEADER_WITHIN = 200


@dataclass
class Grid:
    """The rows of a file that are not empty, and the line on which each starts."""

    rows: list[list[str]]
    lines: list[int]
    separator: str = ","


Layout = Callable[[Grid, str, Collection[str]], Table]  # as `arrange` is


def header_row(rows: Sequence[Sequence[str]], expect: Collection[str]) -> tuple[int, int]:
    """Return which row is the header, and how many of the `expect`ed names it has."""
    top = [[cell for cell in map(tidy, row) if cell] for row in rows[:_HEADER_WITHIN]]
    wanted = set(map(folded, expect))
    matches = [len(wanted.intersection(map(folded, row))) * (len(row) > 1) for row in top]
    if best := max(matches):
        return matches.index(best), best
    widths = Counter(map(len, top))
    usual = max(widths, key=lambda width: (widths[width], width))
    for number, row in enumerate(top):
        # A matrix, or a table with row labels, leaves the header's first cell empty.
        corner = not tidy(rows[number][0]) and len(row) == usual - 1
        words = len(row) >= usual and not row[0].startswith("#") and not row[0].endswith(":")
        if corner or words:
            return number, 0
    return 0, 0


def arrange(grid: Grid, source: str, expect: Collection[str]) -> Table:
    """Return the table in a grid, with a note on each part that was left out."""
    if not grid.rows:
        raise ScenarioError(f"{source}: the file is empty. Give it a header and a row an entry.")
    first, _ = header_row(grid.rows, expect)
    header = [tidy(cell) for cell in grid.rows[first]]
    notes = [f"took line {grid.lines[first]} as the header."] if first else []
    last = len(grid.rows)
    while last > first + 1 and _is_footer(grid.rows[last - 1]):
        last -= 1
        notes.append(f"left out line {grid.lines[last]}, a total or a footnote.")
    rows, lines = grid.rows[first + 1 : last], grid.lines[first + 1 : last]
    if not rows:
        raise ScenarioError(f"{source}: there are no rows below the header. Add them.")
    while not header[-1]:
        header.pop()
    if set(map(len, rows)) != {len(header)}:
        for row, line in zip(rows, lines, strict=True):
            _check_width(row, len(header), place_in(source, line))
    cells: dict[str, Sequence[str]] = {}
    for position, name in enumerate(header):
        column = _tidied([row[position] for row in rows])
        if name in cells:
            with at(place_in(source, grid.lines[first])):
                raise ScenarioError(f"two columns are called {quoted(name)}. Rename one.")
        if name or any(column):
            cells[name or f"(column {position + 1})"] = column
    return Table(source, cells, lines, grid.separator, notes=notes)


def _is_footer(row: Sequence[str]) -> bool:
    filled = [cell for cell in map(tidy, row) if cell]
    if TOTAL.fullmatch(filled[0]):
        return all(is_number(cell) or TOTAL.fullmatch(cell) for cell in filled)
    return bool(_FOOTNOTE.match(filled[0])) and not any(map(is_number, filled))


def _check_width(row: Sequence[str], width: int, place: str) -> None:
    if len(row) < width or any(map(tidy, row[width:])):
        fix = (
            "Write a separator for each empty cell."
            if len(row) < width
            else "Name every column, and put quotes round a value that holds the separator."
        )
        raise ScenarioError(f"{place}: there are {len(row)} cells under {width} names. {fix}")


def _tidied(cells: list[str]) -> list[str]:
    joined = "".join(cells)
    if joined.isprintable() and " " not in joined:
        return cells
    clean = {cell: tidy(cell) for cell in set(cells)}
    return [clean[cell] for cell in cells]
