"""Read the files of `[ages]`: a contact matrix, square or a row a pair, and people by age."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from abm.errors import ScenarioError, at, quoted, unknown
from abm.scenario import schema
from abm.scenario.tabulated import keys
from abm.scenario.tabulated.columns import Folder, match_columns, require_column
from abm.tables import Table
from abm.tables.ages import Band, read_bands
from abm.tables.layout import Grid, arrange, header_row
from abm.tables.matrix import COLUMNS, ROWS, arrange_matrix
from abm.tables.totals import says_total

_PAIRS = {
    "age": ("age_group", "participant_age", "part_age", "age_contactor", "age_group_from"),
    "contact_age": (
        "contact_age_group",
        "cnt_age",
        "age_contactee",
        "age_cotactee",
        "age_group_to",
    ),
    "contacts": ("value", "mean", "mean_number_of_contacts"),
}
_PEOPLE = {
    "age": ("age_group", "ages", "group", "lower_age_limit"),
    "population": ("people", "pop", "count", "share", "value", "total"),
}


class Matrix(NamedTuple):
    """A square of cells, with the file that it came from and its labels, if any."""

    source: str
    cells: np.ndarray
    rows: Sequence[str] = ()
    columns: Sequence[str] = ()


def read_matrix(folder: Folder, section: keys.MatrixFile) -> Matrix:
    """Read a contact matrix."""
    long = bool(section.columns or section.where)

    def either(grid: Grid, source: str, expect: Collection[str]) -> Table:
        nonlocal long
        long = long or (bool(grid.rows) and header_row(grid.rows, expect)[1] > 1)
        return arrange(grid, source, expect) if long else arrange_matrix(grid, source)

    table = folder.read(section, _PAIRS, either)
    if long:
        return _from_pairs(_chosen(table, section), section)
    if section.ignore:
        raise ScenarioError("`ignore` is for a table with a row for each pair. Remove it.")
    cells = [_not_negative(table, name) for name in table.columns if name not in (ROWS, COLUMNS)]
    labels = table.cells.get(ROWS, ()), table.cells.get(COLUMNS, ())
    return Matrix(table.source, np.transpose(cells), *labels)


def _not_negative(table: Table, column: str) -> np.ndarray:
    if "" in (cells := table.texts(column, blank=True)):
        raise table.fault(column, cells.index(""), "the cell is empty. Write a number, or 0.")
    numbers = table.numbers(column)
    if (numbers < 0).any():
        row = int(np.argmax(numbers < 0))
        raise table.fault(column, row, f"{cells[row]} is negative. Use 0 or more.")
    return numbers


def _chosen(table: Table, section: keys.MatrixFile) -> Table:
    for column, value in section.where.items():
        cells = table.texts(column, blank=True)
        if str(value) not in cells:
            with at(f"{table.source}: where.{column}"):
                raise unknown("value", str(value), dict.fromkeys(cells))
        table = table.rows(cell == str(value) for cell in cells)
    return table


def _from_pairs(table: Table, section: keys.MatrixFile) -> Matrix:
    found = match_columns(table, section, _PAIRS)
    for key in _PAIRS:
        require_column(table, found, key)
    rows, columns = table.texts(found["age"]), table.texts(found["contact_age"])
    places: dict[tuple[str, str], int] = {}
    for row, pair in enumerate(zip(rows, columns, strict=True)):
        if (first := places.setdefault(pair, row)) != row:
            others = (name for name in table.columns if name not in found.values())
            differ = [x for x in others if table.cells[x][first] != table.cells[x][row]]
            choice = ", ".join(f'"{name}" = "{table.cells[name][first]}"' for name in differ[-3:])
            raise ScenarioError(
                f"{table.place(row)}: {quoted(pair)} is also on line {table.lines[first]}. "
                + (f"Choose one matrix, as where = {{ {choice} }}." if differ else "Remove one.")
            )
    groups = list(dict.fromkeys(rows + columns))
    if absent := next(((a, b) for a in groups for b in groups if (a, b) not in places), None):
        raise ScenarioError(
            f"{table.source}: there is no row for the pair {quoted(absent)}. Add one, with 0 for "
            "no contact, and spell each group one way."
        )
    order = [[places[a, b] for b in groups] for a in groups]
    cells = _not_negative(table, found["contacts"])[order]
    if all(map(str.isdecimal, groups)):  # these may only number the groups, in any order
        rank = np.argsort(list(map(int, groups)))
        cells, groups = cells[np.ix_(rank, rank)], [groups[number] for number in rank]
    return Matrix(table.source, cells, groups, groups)


class _Shares(schema.Section):
    values: list[schema.NotNegative]


def read_people(folder: Folder, written: Any) -> tuple[list[Band] | None, np.ndarray]:
    """Read a list of people, or a table of them by age. Only a table says which ages they are."""
    if not isinstance(written, str | Mapping):
        return None, np.array(schema.validate(_Shares, {"values": written}).values, dtype=float)
    section = schema.validate(keys.MatrixFile, written)
    table = _chosen(folder.read(section, _PEOPLE), section)
    found = match_columns(table, section, _PEOPLE)
    for key in _PEOPLE:
        require_column(table, found, key)
    table = table.rows(not says_total(label) for label in table.texts(found["age"]))
    labels = table.texts(found["age"])
    if not (labels and (bands := read_bands(labels))):
        raise ScenarioError(
            f"{table.source}: the ages {quoted(labels, 300)} are not a run with no gap or repeat, "
            "such as 0-4, 5-9, 10+. Correct them, or choose rows with `where`."
        )
    return bands, table.numbers(found["population"], counts=True)
