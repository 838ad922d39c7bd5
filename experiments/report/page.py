"""A report as one page that needs no network, no script and no other file."""

import base64
import itertools
from html import escape
from pathlib import Path
from urllib.parse import quote

from abm import Scenario
from experiments.plots.style import DOTS_AN_INCH
from experiments.report import description
from experiments.report.content import Content, Figure, Table
from experiments.report.equations import Equations
from experiments.report.terminal import written_columns
from experiments.text import printable

MOST_ROWS = 500
MOST_ROWS_UNSCROLLED = 70
MOST_EQUATIONS = 40
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def tag(name: str, text: object, style: str = "") -> str:
    """Return an element that holds `text` as text."""
    opening = f'{name} class="{style}"' if style else name
    return f"<{opening}>{escape(printable(text, lines=True))}</{name}>"


def _link(name: str) -> str:
    return f'<a href="{quote(name)}">{escape(name)}</a>'


def _table(table: Table) -> str:
    columns = [
        [tag("td" if row else "th", text, "number" * numeric) for row, text in enumerate(cells)]
        for cells, numeric in written_columns(table.first(MOST_ROWS))
    ]
    rows = "\n".join(f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
    caption = table.caption
    if len(table.frame) > MOST_ROWS:
        caption += f" These are the first {MOST_ROWS} of {len(table.frame):,} rows"
        caption += f", highest in {table.rank}." if table.rank else "."
    long = len(table.frame) > MOST_ROWS_UNSCROLLED
    caption += " Scroll the table for more." * long
    return (
        f"{tag('h3', table.title)}"
        f'<div class="scroll{" long" * long}"><table>\n{rows}\n</table></div>'
        f"{tag('p', caption, 'caption') if caption else ''}"
    )


def _figure(figure: Figure, folder: Path) -> str:
    image = (folder / f"{figure.name}.png").read_bytes()
    pixels = int.from_bytes(image[16:20])  # the width, in a PNG's header
    caption = escape(printable(figure.caption))
    return (
        f'<figure><img src="data:image/png;base64,{base64.b64encode(image).decode()}" '
        f'width="{pixels * 110 // DOTS_AN_INCH}" alt="{caption}">'
        f"<figcaption>{caption} {_link(f'{figure.name}.pdf')}</figcaption></figure>"
    )


def _opening(report: Content) -> list[str]:
    notes = "".join(tag("li", note) for note in report.other_notes)
    return [
        tag("h1", report.title),
        *(tag("p", f"Warning: {slip}", "finding inconclusive") for slip in report.slips),
        tag("p", report.finding, f"finding {report.status.name.lower()}"),
        f'<ul class="notes">{notes}</ul>' if notes else "",
    ]


def _model(scenario: Scenario, folder: Path) -> list[str]:
    equations = Equations(scenario)
    lines = [
        f'<div class="equation">{" ".join(f"<math>{piece}</math>" for piece in pieces)}</div>'
        for pieces in itertools.islice(equations, MOST_EQUATIONS + 1)
    ]
    if len(lines) > MOST_EQUATIONS:
        lines[-1] = tag("p", f"These are the first {MOST_EQUATIONS} equations.")
    return [
        tag("h2", "The model"),
        tag("p", description.overview(scenario)),
        *(_figure(figure, folder) for figure in description.diagrams(scenario)),
        tag("h3", "Mean-field equations"),
        *lines,
        tag("p", equations.legend(), "caption"),
        *map(_table, description.tables(scenario)),
    ]


def _repeating(report: Content, folder: Path) -> list[str]:
    record = report.provenance
    command = record.pop("command")
    record |= {f"SHA-256 of {name}": text for name, text in record.pop("table_hashes", {}).items()}
    rows = "".join(
        f"<tr>{tag('th', key.replace('_', ' ') if key.isidentifier() else key)}"
        f"{tag('td', value)}</tr>"
        for key, value in record.items()
        if value is not None
    )
    saved = "scenario.toml is the scenario as it was run, with its tables and every change in it."
    files = sorted({*(path.name for path in folder.iterdir()), *report.beside})
    return [
        tag("h2", "How to repeat this"),
        tag("pre", command) if command else "",
        f'<div class="scroll"><table>{rows}</table></div>',
        tag("p", saved) if report.scenario else "",
        f"<p>Files: {', '.join(map(_link, files))}</p>",
    ]


def fragment(report: Content) -> str:
    """Return the finding, the notes and the tables, for a notebook."""
    return "\n".join([*_opening(report), *(_table(item) for item in report.tables if item.show)])


def page(report: Content, folder: Path) -> str:
    """Return the page for a report whose other files are already in `folder`."""
    tables = [_table(table) for table in report.tables if table.show]
    style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"{tag('title', report.title)}<style>\n{style}</style></head><body>",
            *_opening(report),
            *(_figure(figure, folder) for figure in report.figures),
            *([tag("h2", "Tables"), *tables] if tables else []),
            *(_model(report.scenario, folder) if report.scenario else []),
            *_repeating(report, folder),
            "</body></html>\n",
        ]
    )
