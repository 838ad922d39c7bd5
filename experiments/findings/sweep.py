"""A sweep's summary as a report: the finding, tables to read, and figures."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import abm
from abm.estimates import Estimate
from abm.version import __version__
from experiments.plots import style
from experiments.plots import sweep as plots
from experiments.report import Figure, Report, Status, Table
from experiments.report.description import species_notes
from experiments.sweeps.correlations import rank_correlations
from experiments.sweeps.summary import ENDS
from experiments.sweeps.work import with_point
from experiments.text import counted, number
from odecheck.epidemic.major import blurred
from odecheck.parametric.thresholds import threshold

MAJOR = "major_outbreak_share"
DRAWN = (
    "r0",
    MAJOR,
    "extinct_share",
    "extinction_time",
    "restricted_mean_time",
    "final_size",
    "peak",
)
MOST_LISTED = 500
MOST_NOTES = 5


def sweep_report(scenario: abm.Scenario, summary: pd.DataFrame) -> Report:
    """Return the report for a finished sweep of `scenario`."""
    record, names = summary.attrs, plots.varied(summary)
    thresholds = _thresholds(scenario, summary) if len(names) == 1 else None
    tables = [*_point_tables(summary)]
    if len(names) <= 1:
        caption = "Each outcome with its 95% interval; the ODE's values are dashed."
        draw = partial(plots.plot_sweep_curve, summary, thresholds=thresholds)
        figures = [Figure("curves", caption, partial(_panels, draw, DRAWN))]
    elif len(names) == 2 and record["design"] == "grid":
        caption = (
            "Each outcome over the grid. The line of R0 = 1 is interpolated between points. "
            "A grey cell has no value: its point failed, or most of its runs outlast the sweep."
        )
        draw = partial(plots.plot_sweep_heat_map, summary)
        figures = [Figure("heat_maps", caption, partial(_panels, draw, DRAWN, (4.0, 3.2)))]
    else:
        figures = [*_scatters(summary, names)]
    if record["design"] != "grid" or len(names) > 2:
        ranked = rank_correlations(summary, names or None)
        caption = "With the other inputs held fixed. They measure monotonic effects only."
        tables.append(Table("correlations", "Partial rank correlations", ranked, caption, rows=60))
        draw = partial(plots.plot_correlations, ranked)
        size = (3.4, 1.2 + 0.3 * len(names))
        panels = partial(_panels, draw, ranked["outcome"].unique().tolist(), size)
        figures.append(Figure("correlations", f"Correlations and 95% intervals. {caption}", panels))
    return Report(
        title=f"Sweep: {scenario.title or scenario.source}",
        finding=_finding(summary, thresholds),
        tables=tables,
        figures=figures,
        notes=[*_notes(summary), *_split_notes(summary), *species_notes(scenario)],
        data={**record, "approximate": record["method"] != "exact", "summary": summary},
        scenario=scenario,
        seed=record["seed"],
        status=Status.OK if (summary["status"] == "ok").all() else Status.FAILED,
    )


def _panels(
    draw: Callable[..., Any], subjects: Sequence[str], size: tuple[float, float] = (3.6, 2.9)
) -> list[Any]:
    axes = style.panels(len(subjects), size=size)
    return [draw(subject, ax=ax) for subject, ax in zip(subjects, axes, strict=True)]


def _scatters(summary: pd.DataFrame, names: list[str]) -> Iterator[Figure]:
    for outcome in (MAJOR, "extinct_share", "final_size"):
        draw = partial(plots.plot_sweep_scatter, summary, outcome=outcome)
        caption = f"{plots.NAMES[outcome]} at every point, against each input."
        yield Figure(outcome, caption, partial(_panels, draw, names))


def _thresholds(scenario: abm.Scenario, summary: pd.DataFrame) -> list[float] | None:
    """Solve for R0 = 1 in each step where R0 passes it; None if that cannot be done."""
    (column,) = plots.varied(summary)
    brackets = plots.threshold_brackets(summary, column)[:MOST_NOTES]
    keys = dict(zip(summary.attrs["vary"], summary.attrs["keys"], strict=True))
    first = summary.dropna(subset="r0").head(1)
    try:
        fixed = (
            with_point(scenario, {keys[c]: first[c].item() for c in keys}) if brackets else scenario
        )
        return [float(threshold(fixed, keys[column], between=ends)) for ends in brackets]
    except abm.ScenarioError:
        return None


def _span(column: pd.Series, write: Callable[[float], str]) -> str:
    low, high = write(column.min()), write(column.max())
    return low if low == high else f"from {low} to {high}"


def _finding(summary: pd.DataFrame, thresholds: list[float] | None) -> str:
    record, names = summary.attrs, plots.varied(summary)
    sentences = [
        f"{counted(len(summary), 'point')} of {', '.join(record['vary'])}, "
        f"with {counted(record['replicates'], 'run')} each."
    ]
    if len(r0 := summary["r0"].dropna()):
        passing = ""
        if thresholds:
            passing = f" and is 1 at {names[0]} = {', '.join(number(x, 4) for x in thresholds)}"
        elif 0 < (r0 > 1).sum() < len(r0):
            passing = f" and is over 1 at {counted(int((r0 > 1).sum()), 'point')}"
        sentences.append(f"R0 is {_span(r0, partial(number, digits=4))}{passing}.")
    if len(shares := summary[MAJOR].dropna()):
        sizes = _span(summary["major_outbreak_size"], lambda size: f"{size:,.0f}")
        sentences.append(
            f"The chance of a major outbreak (at least {sizes.removeprefix('from ')} infections) "
            f"is {_span(shares, lambda share: f'{100 * share:.4g}%')}."
        )
    if len(shares := summary["extinct_share"].dropna()):
        sentences.append(
            f"The share of runs extinct by time {number(record['until'])} is "
            f"{_span(shares, lambda share: f'{100 * share:.4g}%')}."
        )
    if failed := int((summary["status"] != "ok").sum()):
        sentences.append(f"{counted(failed, 'point')} failed.")
    return " ".join(sentences)


def _point_tables(summary: pd.DataFrame) -> Iterator[Table]:
    rows = summary.head(MOST_LISTED)
    where = rows[summary.attrs["vary"]]
    first = f", first {MOST_LISTED} points" if len(summary) > len(rows) else ""
    theory = rows[["r0", "ode_final_size", "ode_peak", "ode_final_cases"]]
    yield Table("theory", f"Theory{first}", where.join(theory), formats=())
    responses = [name for name in rows if re.fullmatch(r"(acted_share|moved)\.\d+", name)]
    agents = {
        name: [
            Estimate(*ends) if not np.isnan(ends[0]) else None
            for ends in rows[[name + end for end in ENDS]].to_numpy().tolist()
        ]
        for name in (MAJOR, "extinct_share", "extinction_time", "final_size", "peak", *responses)
    }
    caption = (
        "With 95% intervals. The extinction time is the median, and inf is after the end. "
        "Final size is the mean number of new infections, and peak the mean of the most cases."
    ) + " A number after a dot is that of an intervention." * bool(responses)
    yield Table("agents", f"Agents{first}", where.assign(**agents), caption, formats=())


def _split_notes(summary: pd.DataFrame) -> Iterator[str]:
    share, near, late = (
        summary[f"major_outbreak_{k}"] for k in ("share", "borderline", "undecided")
    )
    unclear = [blurred(*row) for row in zip(share, 1 - share - late, near, strict=True)]
    for points, why in (
        (unclear, "many runs end near the size that is major, so there is no clear split"),
        (
            late > 0.01,
            "over 1% of runs end still infected but not major, so a later end may add more",
        ),
    ):
        if numbers := summary["point"][points].tolist():
            listed = ", ".join(map(str, numbers[:MOST_NOTES])) + ", ..." * (
                len(numbers) > MOST_NOTES
            )
            yield f"At {counted(len(numbers), 'point')} ({listed}), {why}."


def _notes(summary: pd.DataFrame) -> Iterator[str]:
    record = summary.attrs
    if record["method"] != "exact":
        yield f"The agents' results are approximate: they come from the method {record['method']}."
    if record["from_dfe"]:
        yield "Each point starts from its own disease-free equilibrium, with the initial cases."
    if kept := record.get("runs_kept"):
        yield f"The folder already held {counted(kept, 'run')}."
    if damaged := record.get("chunks_damaged"):
        yield f"Found and redid {counted(damaged, 'damaged chunk')}."
    if moved := record.get("moved_to"):
        more = f" and {len(moved) - 1:,} more" * (len(moved) > 1)
        yield f"Files that were in the way are now in {moved[0]}{more}."
    if record["version"] != __version__:
        yield (
            f"Fadeout {record['version']} began this sweep, and the theory that it stored is kept. "
            "To work that out afresh, remove points/*/theory.* and repeat the sweep."
        )
    noted = summary[summary["note"] != ""].sort_values("status", kind="stable")
    groups = list(noted.groupby(["status", "note"], sort=False))
    for (status, note), rows in groups[:MOST_NOTES]:
        values = ", ".join(f"{name} = {rows[name].iloc[0]:g}" for name in record["vary"])
        more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        failed = " failed" if status == "failed" else ""
        yield f"Point {rows['point'].iloc[0]} ({values}){more}{failed}: {note}"
    if len(groups) > MOST_NOTES:
        yield "Other points have notes too, in summary.csv with --out, or with --json."
