"""Write each of a report's files."""

import json
import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.plots import fonts
from experiments.plots.style import DOTS_AN_INCH, settings
from experiments.report import description
from experiments.report.content import Content, Figure, Table
from experiments.report.data import as_json, flat
from experiments.report.page import page
from experiments.waiting import progress


def write_files(report: Content, folder: Path) -> list[str]:
    """Fill an empty folder with the tables, the figures, the scenario, the JSON and the page.

    Return the notes on missing fonts, which the JSON and the page have gained.
    """
    for table in report.tables:
        with progress(f"Writing {table.name}"):
            _save_table(table, folder)
    figures = (*report.figures, *description.diagrams(report.scenario))
    notes: list[str] = []
    for number, figure in enumerate(figures, 1):
        with progress(f"Drawing {figure.name} ({number} of {len(figures)})"):
            notes += _save_figure(figure, folder)
    notes = list(dict.fromkeys(notes))
    report = replace(report, notes=[*report.notes, *notes])
    if report.scenario:
        (folder / "scenario.toml").write_text(report.scenario.to_toml(), encoding="utf-8")
    for name, write in report.files.items():
        with progress(f"Writing {name}"):
            write(folder / name)
    (folder / "report.json").write_text(f"{as_json(report)}\n", encoding="utf-8")
    (folder / "report.html").write_text(page(report, folder), encoding="utf-8")
    return notes


def _save_table(table: Table, folder: Path) -> None:
    from abm.spreadsheet import write_csv

    pieces = table.pieces() if table.pieces else [flat(table.frame)]
    if "csv" in table.formats:  # so it is no longer than a spreadsheet
        pieces = [pd.concat(pieces, ignore_index=True)] if table.pieces else list(pieces)
        write_csv(pieces[0], folder / f"{table.name}.csv")
    if "parquet" in table.formats:
        _save_parquet(pieces, folder / f"{table.name}.parquet")


def _save_parquet(pieces: Iterable[pd.DataFrame], path: Path) -> None:
    """Write what `to_parquet` would of the pieces joined, holding one at a time."""
    import pyarrow
    from pyarrow import parquet

    with ExitStack() as stack:
        writer = None
        for piece in pieces:
            rows = pyarrow.Table.from_pandas(piece, preserve_index=False)
            if writer is None:
                labels = rows.schema.metadata | {b"PANDAS_ATTRS": json.dumps(piece.attrs)}
                schema = rows.schema.with_metadata(labels)
                writer = stack.enter_context(parquet.ParquetWriter(path, schema))
            writer.write_table(rows)


def _save_figure(figure: Figure, folder: Path) -> list[str]:
    from matplotlib import pyplot

    with settings(), pyplot.ioff(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        warnings.simplefilter("ignore", fonts.FontWarning)
        drawn = np.ravel(np.array(figure.draw(), dtype=object))[0].figure
        try:
            notes, undated = fonts.cover(drawn), {"CreationDate": None}
            drawn.savefig(folder / f"{figure.name}.png", dpi=DOTS_AN_INCH)
            drawn.savefig(folder / f"{figure.name}.pdf", dpi=DOTS_AN_INCH, metadata=undated)
            return notes
        finally:
            pyplot.close(drawn)
