"""`fadeout reproduce`."""

import importlib
from dataclasses import replace
from typing import Annotated

from typer import Argument

from abm.errors import unknown
from experiments.commands import options, shared
from experiments.report import Report, Status

PAPERS = ("multi-city", "france", "measles", "turkey", "critical-travel")

Paper = Annotated[
    str | None, Argument(metavar="[PAPER]", help=f"One of {', '.join(PAPERS)}. By default, all.")
]


def combined(reports: list[Report]) -> Report:
    """Return one report that holds several, and fails if any does."""
    return Report(
        title="The papers, reproduced",
        finding="\n".join(report.finding for report in reports),
        tables=[table for report in reports for table in report.tables],
        figures=[figure for report in reports for figure in report.figures],
        data={key: value for report in reports for key, value in report.data.items()},
        seed=reports[0].seed,
        status=Status.FAILED if any(report.status for report in reports) else Status.OK,
    )


def command(
    paper: Paper = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Recompute the numbers of the four papers, and with --out redraw their figures.

    Exits 1 if a number differs from the paper's for no known reason.
    """
    from abm.engine.seeds import choose_seed

    if paper not in (None, *PAPERS):
        raise unknown("paper", str(paper), PAPERS)
    output, seed = shared.Output(out, as_json), choose_seed(seed)
    names, reports = (paper,) if paper else PAPERS, list[Report]()
    for number, name in enumerate(names, 1):
        with shared.progress(f"Computing {name} ({number} of {len(names)})"):
            script = importlib.import_module(f"experiments.papers.{name.replace('-', '_')}")
            reports.append(script.study(seed, workers))
    report = reports[0] if paper else combined(reports)
    output.emit(report if out else replace(report, notes=["Add --out DIR to draw the figures."]))
