"""The report on an ensemble of runs."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import abm
from abm import estimates
from abm.estimates import Estimate
from abm.methods import labelled_method
from abm.results.pieces import LongTable, long_tables
from abm.results.runs import Runs, Summary
from experiments.findings import outbreaks, places, triggers
from experiments.plots import runs as plots
from experiments.plots.boundaries import Boundaries
from experiments.report import Figure, Report, Table
from experiments.report.description import species_notes
from experiments.text import cell, counted, moment, number
from odecheck.epidemic.major import MajorOutbreaks

if TYPE_CHECKING:
    from abm.agents.history import History

SPREADSHEET_ROWS = 1_048_575


def run_report(
    runs: Runs | Summary,
    bulk: bool = True,
    major: float | None = None,
    boundaries: Boundaries | None = None,
) -> Report:
    """Describe `runs`. `bulk` adds the long tables and the theory that only a folder holds.

    `major` is the size of a major outbreak, in place of the scenario's own. Maps fill any
    `boundaries`.
    """
    scenario, count, split = runs.scenario, len(runs.replicates), outbreaks.split(runs, major)
    outcomes = outbreaks.outcomes(split) | _outcomes(runs)
    heading = "mean (95% interval)" if count > 1 else "value"
    frame = pd.DataFrame([outcomes[key] for key in outcomes], columns=["outcome", "estimate"])
    caption = f"Each is a {heading} over the runs, unless it says otherwise." * (count > 1)
    where = places.of_runs(runs, boundaries, theory=bulk)
    tables = [
        Table("estimates", "Outcomes", frame, caption),
        *triggers.in_runs(runs),
        *where.tables,
        *_final_tables(runs, heading),
        *(_bulk(runs) if bulk else ()),
    ]
    files: dict[str, Callable[[Path], object]] = {}
    if isinstance(runs, Runs):
        files["runs.npz"] = runs.save
    notes = _notes(runs) + outbreaks.notes(split, own=major is not None) + where.notes
    if len(scenario.cities) > places.MOST_LISTED:
        notes.append("--out and --json have a row for every city, with its final counts.")
    if long := [table.name for table in tables if "csv" not in table.formats]:
        notes.append(f"Too long for a spreadsheet, so saved as Parquet only: {', '.join(long)}.")
    made = ("replicates", "first_replicate", "method", "approximate")
    finding = _finding(runs, split, {key: estimate for key, (_, estimate) in outcomes.items()})
    return Report(
        title=f"{scenario.title or scenario.source} ({_kind(runs)})",
        finding=f"{finding} {where.finding}".rstrip(),
        tables=tables,
        figures=outbreaks.figures(runs, split) + where.figures + _figures(runs),
        notes=notes,
        data={key: runs.provenance[key] for key in made}
        | {"until": runs.times[-1], "outcomes": {key: outcomes[key][1] for key in outcomes}}
        | outbreaks.data(split),
        scenario=scenario,
        seed=runs.seed,
        files=files,
    )


def with_history(report: Report, history: "History") -> Report:
    """Return `report` with one run's line list, less its journeys, and who infected whom."""
    tables, run = [_bulk_table("line_list", history.line_list)], history.replicate
    try:
        tables.append(_bulk_table("transmissions", history.transmissions))
        note = f"The line list, without journeys, and the transmission tree are of run {run}."
    except abm.ScenarioError as error:
        note = f"There is no transmission tree. {error}"
    return replace(report, tables=[*report.tables, *tables], notes=[*report.notes, note])


def _kind(runs: Runs | Summary) -> str:
    return counted(len(runs.replicates), "approximate run" if runs.approximate else "exact run")


def _moment(runs: Runs | Summary) -> str:
    return moment(runs.times[-1], runs.scenario.time_unit)


def _mean(sample: np.ndarray) -> Estimate:
    """Estimate the mean of something that cannot be negative."""
    return estimates.mean(sample).within(0.0)


def _outcomes(runs: Runs | Summary) -> dict[str, tuple[str, Estimate]]:
    """Return each outcome under its key in the JSON, with its name in words."""
    found, faded = {}, runs.fadeouts > 0

    def share(happened: np.ndarray) -> Estimate:
        return estimates.wilson(int(happened.sum()), len(happened))

    if runs.scenario.infected:
        found["final_size"] = "New infections", _mean(runs.final_size)
        found["peak"] = "Most cases at once", _mean(runs.peak)
        found["faded_out"] = "Share of runs with a fade-out", share(faded)
        if faded.any():
            among = "" if faded.all() else f", in the {counted(int(faded.sum()), 'run')} with one"
            first = estimates.mean(runs.extinction_time[faded]).within(0.0, float(runs.times[-1]))
            found["first_fadeout_time"] = f"Time of the first fade-out{among}", first
        if runs.scenario.last_import > -np.inf:
            found["fadeouts"] = "Fade-outs", _mean(runs.fadeouts)
            found["reintroductions"] = "Reintroductions", _mean(runs.reintroductions)
            gone = share(np.isfinite(runs.elimination_time))
            found["eliminated"] = "Share of runs where it ended for good", gone
    return found | {"n_events": ("Events", _mean(runs.n_events))}


def _finding(
    runs: Runs | Summary, split: MajorOutbreaks | None, outcomes: dict[str, Estimate]
) -> str:
    count, by = len(runs.replicates), f"By {_moment(runs)}"
    if not runs.scenario.infected or not runs.peak.any():
        why = "there was no case" if runs.scenario.infected else "no state counts as infected"
        return f"{by} a run had {cell(outcomes['n_events'])} events; {why}."
    faded = int((runs.fadeouts > 0).sum())
    if count > 1 and split:
        text = f"{outbreaks.finding(split)} The infection faded out in {faded:,} of {count:,} runs."
        return text + _returns(outcomes)
    if count > 1:
        fate = f"the infection had faded out in {faded:,} of {count:,} runs. A run averaged"
    elif faded:
        fate = f"the infection had faded out, at {number(runs.extinction_time[0])}. The run had"
    else:
        fate = "the infection had not faded out. The run had"
    text = f"{by} {fate} {cell(outcomes['final_size'])} new infections"
    text += f" and a peak of {cell(outcomes['peak'])} cases."
    return text + _returns(outcomes)


def _returns(outcomes: dict[str, Estimate]) -> str:
    if "reintroductions" not in outcomes:
        return ""
    return f" Imports brought it back {cell(outcomes['reintroductions'])} times a run."


def _final_tables(runs: Runs | Summary, heading: str) -> Iterator[Table]:
    disease, final = runs.scenario.disease, _final(runs)
    same = "An interval has no width where every run gave the same count; more runs may not."
    rows = 25 * (len(final) <= places.MOST_LISTED)
    for name, title, states in (
        ("final", "People, living and dead," if disease.dead else "People present", disease.people),
        ("final_vectors", "Vectors", disease.vectors),
        ("final_reservoirs", "Reservoirs", disease.reservoirs),
    ):
        if states:
            frame = final[list(states)]
            flat = any(estimate.low == estimate.high for estimate in frame.to_numpy().flat)
            yield Table(
                name, f"{title} at {_moment(runs)}: {heading}", frame, same * flat, rows=rows
            )


def _final(runs: Runs | Summary) -> pd.DataFrame:
    scenario, count = runs.scenario, len(runs.replicates)
    if isinstance(runs, Runs):
        last = np.ma.filled(runs.counts[:, -1].astype(float), np.nan)
        mean, spread = last.mean(axis=0), last.std(axis=0, ddof=min(1, count - 1))
    else:
        mean, spread = runs.mean[-1], runs.sd[-1]
    half = estimates.student_half_width(spread, count)
    cells = np.vectorize(Estimate, [object])(mean, np.maximum(mean - half, 0), mean + half)
    return pd.DataFrame(cells, pd.Index(scenario.cities, name="city"), list(scenario.states))


def _bulk(runs: Runs | Summary) -> list[Table]:
    """Return the long tables, to be made as they are saved. If approximate, every row says so."""

    def pieces(table: LongTable) -> Iterator[pd.DataFrame]:
        for piece in table.pieces():
            yield piece.assign(approximate=True) if runs.approximate else piece

    turns = [_bulk_table("actions", runs.actions())] if len(runs.scenario.switches) else []
    return turns + [
        replace(_bulk_table(name, pd.DataFrame(), table.rows), pieces=partial(pieces, table))
        for name, table in long_tables(runs).items()
    ]


def _bulk_table(name: str, frame: pd.DataFrame, rows: int | None = None) -> Table:
    """Return a table that is only saved."""
    formats = ("csv", "parquet") if (rows or len(frame)) <= SPREADSHEET_ROWS else ("parquet",)
    return Table(name, name, frame, show=False, formats=formats)


def _figures(runs: Runs | Summary) -> list[Figure]:
    banded = isinstance(runs, Runs) and len(runs.replicates) > 1
    caption = "The mean in each state" + ", with a band over the middle 90% of runs" * banded
    figures = [Figure("states", f"{caption}.", partial(plots.plot_panels, runs))]
    if runs.scenario.disease.cases:
        caption = "The people in an infected state, in all cities."
        figures.insert(0, Figure("cases", caption, partial(plots.plot_cases, runs)))
        if len(runs.scenario.cities) > plots.MOST_PANELS:
            caption = "Mean prevalence in each city, in the order that they peak."
            figures.append(Figure("cities", caption, partial(plots.plot_cities, runs)))
    return figures


def _notes(runs: Runs | Summary) -> list[str]:
    notes = species_notes(runs.scenario)
    if runs.approximate:
        label = labelled_method(runs.method)
        notes += [f"These runs are {label}; the intervals leave that error out.", *runs.notes]
    if len(runs.replicates) == 1:
        notes.append("One run gives no interval for a mean. Ask for more with --replicates.")
    if isinstance(runs, Summary):
        notes.append(
            "The trajectories were too large to keep, so there are only their means and spreads "
            "and each run's outcomes. Replay run K with --first-replicate K --replicates 1."
        )
    return notes
