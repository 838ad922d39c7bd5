"""A report as plain text. There is no markup, and no number is ever cut short to fit."""

import numbers
import shutil
import textwrap

import pandas as pd
from rich.cells import cell_len

from abm.estimates import Estimate
from experiments.report.content import Content, Table
from experiments.report.data import with_index
from experiments.text import cell, printable

_SAMPLE = 10


def written_columns(frame: pd.DataFrame) -> list[tuple[list[str], bool]]:
    """Return each column's heading and cells as text, and whether it is numeric."""
    return [
        (
            [printable(name), *map(cell, column.astype(object))],
            any(isinstance(item, numbers.Real | Estimate) for item in column),
        )
        for name, column in with_index(frame).items()
    ]


def _paragraph(text: str, indent: str = "") -> str:
    width = min(100, max(40, shutil.get_terminal_size((100, 24)).columns))
    return "\n".join(
        textwrap.fill(
            line, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
        )
        for line in printable(text, lines=True).splitlines()
    )


def _table(table: Table) -> str:
    columns, rows = [], table.rows
    if len(table.frame) > 2 * rows:  # most will not be seen anyway
        rows = min(rows, _SAMPLE)
    for cells, numeric in written_columns(table.first(rows)):
        width = max(map(cell_len, cells))
        gaps = [" " * (width - cell_len(text)) for text in cells]
        padded = [g + text if numeric else text + g for g, text in zip(gaps, cells, strict=True)]
        columns.append([padded[0], "-" * width, *padded[1:]])
    lines = [printable(table.title)]
    lines += [f"  {'  '.join(row)}".rstrip() for row in zip(*columns, strict=True)]
    if (more := len(table.frame) - rows) > 0:
        lower = f", none higher in {printable(table.rank)}" * bool(table.rank)
        lines.append(f"  ... and {more:,} more{lower}; --out and --json give every row.")
    if table.caption:
        lines.append(_paragraph(table.caption))
    return "\n".join(lines)


def as_text(report: Content) -> str:
    """Return any slips, the title, the finding, the tables, the notes and the seed."""
    record = report.provenance
    origin = [f"Fadeout {record['version']}"]
    if report.scenario:
        origin.append(f"scenario {record['scenario']} ({record['scenario_digest'][:12]})")
    if report.seed is not None:
        origin.append(f"seed {report.seed}")
    parts = [
        "\n".join(_paragraph(f"Warning: {slip}", "  ") for slip in report.slips),
        printable(report.title),
        _paragraph(report.finding),
        *(_table(table) for table in report.tables if table.show and table.rows),
        "\n".join(_paragraph(f"Note: {note}", "  ") for note in report.other_notes),
        printable(", ".join(origin)),
    ]
    return "\n\n".join(filter(None, parts))
