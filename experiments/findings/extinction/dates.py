"""Early extinction when rates change: the chance of an outbreak by the date of arrival."""

from functools import partial

import numpy as np
import pandas as pd

from experiments.findings.extinction.request import Part, Request
from experiments.findings.extinction.seedings import INITIAL, comparison, seedings, simulate, who
from experiments.plots import extinction as plots
from experiments.report import Figure, Table
from experiments.text import moment
from experiments.waiting import progress
from odecheck.epidemic.major import major_size
from odecheck.extinction import dates
from odecheck.extinction.changing import ChangingBranching, changing, passing_warning
from odecheck.extinction.dates import OutbreakByDate
from odecheck.extinction.lines import Lines
from odecheck.extinction.minor import MinorOutbreaks
from odecheck.reproduction.linearisation import NextGeneration

_SAVED = 20  # the most dangerous single cases, whose curves the report holds


def by_date(request: Request, process: ChangingBranching) -> Part:
    """Report the chances at the request's start and at every date, with runs beside them."""
    scenario, start, part = process.scenario, process.start, Part()
    times = np.union1d(np.linspace(0, max(request.until, start), dates.DATES), start)
    with progress("Solving the branching process for every date"):
        curve = dates.by_date(process.lines, times, major_size(scenario))
    row = int(times.searchsorted(start))
    lasting, reaching = curve.outbreak[row], curve.reaching[row]
    ranking = curve.cases.assign(reaching=reaching[:-1], outbreak=lasting[:-1])
    ranking = ranking.iloc[np.argsort(-reaching[:-1].round(4), kind="stable")]
    own = _own_lines(request, process)
    starts = seedings(own, ranking, "reaching")
    theory = {name: 1 - reaching[curve.column(seeded.initial)] for name, seeded in starts.items()}
    work = partial(simulate, request, own, starts, part.notes)
    runs = request.attempt(work, part.notes, "Simulated outbreaks") or {}
    sentences = [_initial(curve, row, runs.get(INITIAL))] if INITIAL in starts else []
    known = not np.isnan(lasting).any()
    part.data = {"r0": None, "start": start, "major_size": curve.size}
    if not scenario.timed:
        part.data["r0"] = request.attempt(lambda: NextGeneration(scenario).r0)
    if INITIAL in starts:
        part.data["extinction_probability"] = 1 - lasting[-1] if known else None
        part.data["major_outbreak_probability"] = reaching[-1]
        part.data["minor_share"] = runs[INITIAL].share if runs else None
    if process.lines.last_brought >= start:
        with progress("Solving the branching process for the cases that moves bring"):
            chance = request.attempt(process.reaching, part.notes, "The chance with those cases")
            whole = process.probability() if known else None
        part.data |= {"extinction_probability": whole, "major_outbreak_probability": chance}
        if chance is not None:
            sentences.append(
                f"With the cases that moves bring, the chance of {curve.size:,.0f} infections or "
                f"more is {chance:.2f}."
            )
    lead = curve.leading(_SAVED)
    sentences += [_dates(curve, k) for k in lead if not np.isnan(curve.reaching[:, k]).any()][:1]
    columns = {"outbreak": curve.outbreak[:, lead[0]], "reaching": curve.reaching[:, lead[0]]}
    part.data["outbreak_by_date"] = {"seeding": curve.name(lead[0]), "time": times.tolist()}
    part.data["outbreak_by_date"] |= {name: values.tolist() for name, values in columns.items()}
    part.finding = " ".join(sentences)
    worst = np.argmax(np.nan_to_num(curve.reaching - curve.outbreak)[:, lead[0]])
    passing = passing_warning(columns["outbreak"][worst], columns["reaching"][worst], curve.size)
    if known and passing:
        part.notes.append(f"{passing} That is for an arrival at t = {times[worst]:.4g}.")
    part.notes += [*curve.notes, *(note for found in runs.values() for note in found.notes)]
    if runs:
        part.tables.append(comparison(theory, runs, f"From an arrival at t = {start:g}"))
    part.tables += _tables(request, curve, ranking, lead)
    caption = "The chance of an outbreak by the date of arrival, by the branching process."
    part.figures.append(Figure("outbreak_by_date", caption, partial(plots.plot_by_date, curve)))
    first = next(iter(starts))
    if known and not passing:
        cases, caption = starts[first].initial, f"The chance that {first} will have died out."
        draw = partial(plots.plot_early_extinction, own, cases, runs.get(first))
        part.figures.append(Figure("early_extinction", caption, draw))
    caption = f"The chance of a major outbreak from one case at t = {start:g}."
    draw = partial(plots.plot_ranking, scenario, ranking.assign(outbreak=ranking["reaching"]))
    part.figures.append(Figure("seeding", caption, draw))
    return part


def _own_lines(request: Request, process: ChangingBranching) -> ChangingBranching:
    """Return the process without the moves that bring cases, for runs that follow one seeding."""
    scenario = process.scenario
    items = enumerate(scenario.interventions)
    kept = [number for number, item in items if not any(move.infection for move in item.moves)]
    if len(kept) == len(scenario.interventions):
        return process
    return changing(Lines(scenario.keeping(kept), not request.own_start), process.start)


def _initial(curve: OutbreakByDate, row: int, runs: MinorOutbreaks | None) -> str:
    (subject, s), lasting = who(curve.scenario), curve.outbreak[row, -1]
    when = moment(curve.times[row], curve.scenario.time_unit)
    chance = curve.reaching[row, -1]
    stated = "a chance unknown" if np.isnan(chance) else f"chance {chance:.2f}"
    words = (
        f"Arriving at {when}, {subject} cause{s} a major outbreak, of {curve.size:,.0f} infections "
        f"or more, with {stated} in theory"
    )
    words += f"; the simulated share with none is {runs.share}." if runs else "."
    if np.isnan(lasting):
        return words
    return f"{words} The chance that the infection ever dies out is {1 - lasting:.4g}."


def _dates(curve: OutbreakByDate, column: int) -> str:
    chances, unit = curve.reaching[:, column], curve.scenario.time_unit
    subject = f"From {curve.name(column)}, the chance of a major outbreak is"
    if np.ptp(chances) < 0.005:
        return f"{subject} {chances[0]:.2f} at every date."
    rough = chances.round(3)  # so that the first of equal dates is named
    high, low = (moment(curve.times[row], unit, 3) for row in (rough.argmax(), rough.argmin()))
    return (
        f"{subject} highest, at {chances.max():.2f}, for an arrival at {high}, and lowest, at "
        f"{chances.min():.2f}, at {low}."
    )


def _tables(
    request: Request, curve: OutbreakByDate, ranking: pd.DataFrame, lead: list[int]
) -> list[Table]:
    meaning = (
        f"`reaching` is the chance of {curve.size:,.0f} new infections or more, and `outbreak` "
        "that infections never end."
    )
    ranking = ranking.assign(reaching=ranking["reaching"].round(3))
    ranking = ranking.assign(extinction=1 - ranking["outbreak"]).reset_index(drop=True)
    caption = f"The branching process, for one case at home at t = {request.start:g}. {meaning}"
    curves = pd.concat(
        pd.DataFrame(
            {
                "seeding": curve.name(column),
                "time": curve.times,
                "outbreak": curve.outbreak[:, column],
                "reaching": curve.reaching[:, column],
            }
        )
        for column in lead
    ).reset_index(drop=True)
    title = "The chance of an outbreak by date of arrival"
    return [
        Table("seeding", "Where one new case is most dangerous", ranking, caption, rows=12),
        Table("outbreak_by_date", title, curves, meaning, show=False),
    ]
