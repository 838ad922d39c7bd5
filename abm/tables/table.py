"""A table of text cells, and its columns as names, numbers or dates."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from abm.errors import ScenarioError, at, place_in, quoted, unknown
from abm.tables.dates import DateFault, read_dates
from abm.tables.numbers import OTHER_MARK, first_ambiguous, is_number, read_number, shown_mark
from abm.tables.text import folded

_PLAIN = re.compile(r"[0-9.eE+\-]*")
_NOT_FORMULAS = {  # what a spreadsheet holds that could pass for an expression
    r"\d{4}([-/])\d\d?\1\d\d?|\d\d?([-/])\d\d?\2(?:19|20)\d\d": "is a date. Write a number.",
    r"\([\d.,]+\)|[\d.,]+-": "may be meant as negative. Write it with a minus in front, or plain.",
    r"[\d.,]+-[\d.,]+": "looks like a range. Write one number.",
    r"#.*|[-–—?.]+|NA|(?i:n/a|nan|null|-?inf(inity)?)": "is not a number. Write one.",
}
_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass
class Table:
    """A user's table. Cells stay text until a column is asked for as numbers or dates.

    Columns are found whatever their case and spacing. `lines` says where each row was written,
    `notes` what was assumed or left out, and `digest` is the file's SHA-256.
    """

    source: str
    cells: dict[str, Sequence[str]]
    lines: Sequence[int | str]
    separator: str = ","
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    digest: str = ""

    def __len__(self) -> int:
        return len(self.lines)

    def __repr__(self) -> str:
        return f"<Table {self.source!r}: {len(self)} rows of {', '.join(self.columns)}>"

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns' names, as written."""
        return tuple(self.cells)

    def place(self, row: int) -> str:
        """Name the file and line of a row, for a message."""
        return place_in(self.source, self.lines[row])

    def find(self, *names: str) -> str | None:
        """Return the column for the first of `names` that has one, or None."""
        for name in names:
            if name in self.cells:
                return name
            found = [column for column in self.cells if folded(column) == folded(name)]
            if len(found) > 1:
                raise ScenarioError(
                    f"{self.source}: the columns {found[0]!r} and {found[1]!r} could both be "
                    f"{name!r}. Rename one."
                )
            if found:
                return found[0]
        return None

    def column(self, *names: str) -> str:
        """Return the column for the first of `names` that has one. There must be one."""
        if (found := self.find(*names)) is None:
            with at(self.source):
                raise unknown("column", names[0], self.columns)
        return found

    def texts(self, name: str, blank: bool = False) -> list[str]:
        """Return a column as text: `01` and `NA` stay so. Only if `blank` may a cell be empty."""
        cells = list(self.cells[self.column(name)])
        if not blank and "" in cells:
            raise self.fault(
                name, cells.index(""), "the cell is empty. Fill it, or remove the row."
            )
        return cells

    def numbers(self, name: str, blank: bool = False, counts: bool = False) -> np.ndarray:
        """Return a column as finite numbers; if `blank`, an empty cell is allowed and is NaN.

        `counts` says that the column counts people or cases, so that none may be negative and
        a comma in 1,234 can be taken to separate thousands.
        """
        cells = self.texts(name, blank)
        values = self.formulas(name, counts)
        if str in set(map(type, values)):
            row = next(row for row, value in enumerate(values) if isinstance(value, str))
            raise self.fault(name, row, f"{quoted(cells[row])} is not a number. Write one.")
        array = np.array(values, dtype=float)
        if counts and (array < 0).any():
            row = int(np.argmax(array < 0))
            raise self.fault(name, row, f"the count {cells[row]} is negative. Use 0 or more.")
        return array

    def formulas(self, name: str, counts: bool = False) -> list[Any]:
        """Return a column as numbers, with None for an empty cell and other text unchanged."""
        cells = self.texts(name, blank=True)
        decimal = self._decimal_mark(name, cells, counts)
        if decimal == "." and (plain := _plain_numbers(cells)) is not None:
            return plain
        values: dict[str, float | str | None] = {"": None}
        for cell in dict.fromkeys(filter(None, cells)):
            number = read_number(cell, decimal)
            if number is None and is_number(cell):
                raise self.fault(
                    name,
                    cells.index(cell),
                    f"{quoted(cell)} does not fit the column's decimal {_MARK_NAMES[decimal]}. "
                    "Write every number the same way.",
                )
            for form, cause in _NOT_FORMULAS.items() if number is None else ():
                if re.fullmatch(form, cell):
                    raise self.fault(name, cells.index(cell), f"{quoted(cell)} {cause}")
            values[cell] = cell if number is None else number
        return [values[cell] for cell in cells]

    def dates(self, name: str, day_first: bool | None = None) -> np.ndarray:
        """Return a column as `datetime64[s]`. `day_first` is needed only if no date shows it.

        A period, such as `2024-W05`, gives its first day.
        """
        return self.periods(name, day_first)[0]

    def periods(
        self, name: str, day_first: bool | None = None, near: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Read a column of dates, or of labels such as `2024-W05`, `Jan-24`, `2024-Q1` or `2024`.

        Args:
            name: The column. If it is named for weeks, `2024-05` is a week and not a month.
            day_first: Whether 01/02/2024 is in February, if no date shows it.
            near: A year close to the dates, which settles the century of `24`.

        Returns:
            When each row's period begins and when the next would, as `datetime64[s]`. For a
            date the two are equal.
        """
        try:
            spans, note = read_dates(self.texts(name), day_first, "week" in name.casefold(), near)
        except DateFault as fault:
            raise self.fault(name, *fault.args) from None
        if note and (note := f"{Path(self.source).name}: {note}") not in self.notes:
            self.notes.append(note)
        begin, end = np.array(spans, dtype="datetime64[s]").reshape(-1, 2).T
        return begin, end

    def rows(self, kept: Iterable[bool]) -> "Table":
        """Return the table of the rows that are `kept`. It shares this one's notes."""
        mask = list(kept)
        cells = {name: list(compress(column, mask)) for name, column in self.cells.items()}
        return replace(self, cells=dict(cells), lines=list(compress(self.lines, mask)))

    def fault(self, name: str, row: int, cause: str) -> ScenarioError:
        """Return the error for one cell."""
        return ScenarioError(f"{self.place(row)}, column {quoted(self.column(name))}: {cause}")

    def _decimal_mark(self, name: str, cells: list[str], counts: bool) -> str:
        """Settle a column's decimal mark, from its own cells if they show it."""
        distinct = dict.fromkeys(cells)
        if mark := self.decimal or shown_mark(distinct):
            return mark
        if (cell := first_ambiguous(distinct)) is None:
            return "."
        written = "," if "," in cell else "."
        likely = self._shown_elsewhere
        if likely is None and (self.separator == "," or (self.separator, written) == ("\t", ",")):
            likely = "."
        if likely == (OTHER_MARK[written] if counts else written):
            return str(likely)
        raise self.fault(
            name,
            cells.index(cell),
            f"{cell!r} is ambiguous: its {_MARK_NAMES[written]} could be a decimal mark or a "
            'thousands separator. Remove thousands separators, or set `decimal` to "." or ",".',
        )

    @cached_property
    def _shown_elsewhere(self) -> str | None:
        marks = {shown_mark(cells[:1000]) for cells in self.cells.values()} - {None}
        return marks.pop() if len(marks) == 1 else None


def _plain_numbers(cells: Iterable[str]) -> list[float] | None:
    """Read a column of ordinary numbers quickly, or return None if it has anything else."""
    if not _PLAIN.fullmatch("".join(cells)):
        return None
    try:
        values = list(map(float, cells))
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None
