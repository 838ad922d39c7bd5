"""Read one sheet of an Excel workbook into rows."""

import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Collection
from typing import Any

from abm import limits
from abm.errors import ScenarioError, unknown
from abm.tables.layout import Grid, header_row
from abm.tables.numbers import unambiguous
from abm.tables.text import tidy


def read_workbook(raw: bytes, sheet: str | None, expect: Collection[str], decimal: str) -> Grid:
    """Return the named sheet, or the only one that has the `expect`ed columns."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.require(size, limits.TABLE_BYTES, "bytes, once unpacked,", "Save it as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            grids = _grids(raw, sheet, decimal)
    except ScenarioError:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part raises
        raise ScenarioError(
            f"this cannot be read as an Excel workbook ({error}). Save it as .xlsx or CSV."
        ) from None
    scores = {name: header_row(grid.rows, expect)[1] for name, grid in grids.items() if grid.rows}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise ScenarioError(
            f"the sheets {', '.join(map(repr, best))} could each be meant. Name one with `sheet`."
        )
    return grids[best[0]] if best else Grid([], [])


def _grids(raw: bytes, wanted: str | None, decimal: str) -> dict[str, Grid]:
    import openpyxl

    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=cached)
        for cached in (True, False)
    )
    names = [sheet.title for sheet in values.worksheets]
    if wanted is not None and wanted not in names:
        raise unknown("sheet", wanted, names)
    visible = [name for name in names if values[name].sheet_state == "visible"]
    return {
        name: _grid(values[name], formulas[name], decimal)
        for name in ([wanted] if wanted else visible)
    }


def _grid(values: Any, formulas: Any, decimal: str) -> Grid:
    grid, cells = Grid([], [], "\t"), 0
    values.reset_dimensions()  # the size that a sheet declares is often wrong
    formulas.reset_dimensions()
    for line, (row, written) in enumerate(zip(values.rows, formulas.rows, strict=True), start=1):
        cells += len(row)
        limits.require(cells, limits.TABLE_CELLS, "cells", "Keep only what is used.")
        texts = [_text(cell, formula, decimal) for cell, formula in zip(row, written, strict=True)]
        if any(map(tidy, texts)):
            grid.rows.append(texts)
            grid.lines.append(line)
    width = max(map(len, grid.rows), default=0)
    limits.require(width * len(grid.rows), limits.TABLE_CELLS, "cells", "Keep only what is used.")
    for texts in grid.rows:
        texts.extend([""] * (width - len(texts)))
    return grid


def _text(cell: Any, formula: Any, decimal: str) -> str:
    value = cell.value
    if value is None:
        # A formula that was never worked out must not pass for an empty cell.
        return "#NOT CALCULATED" if formula.data_type == "f" and cell.data_type != "str" else ""
    if isinstance(value, datetime.datetime):
        shown = re.sub(r'\[.*?\]|".*?"', "", (cell.number_format or "").lower())
        if value.day == 1 and "m" in shown and "y" in shown and not {*"dh"} & {*shown}:
            return f"{value.year}-{value.month:02}"  # a month, which is kept as its first day
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return unicodedata.normalize("NFC", str(value))
    padded = re.fullmatch("0+", cell.number_format or "")  # a code shown as 01
    return unambiguous(value, decimal).zfill(len(padded[0]) if padded else 0)
