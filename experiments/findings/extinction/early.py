"""Early extinction: the branching process, and simulated outbreaks beside it."""

from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from experiments.findings.extinction.dates import by_date
from experiments.findings.extinction.request import Part, Request
from experiments.findings.extinction.seedings import INITIAL, comparison, seedings, simulate, who
from experiments.plots import extinction as plots
from experiments.report import Figure, Table
from experiments.waiting import progress
from odecheck.extinction import branching
from odecheck.extinction.branching_process import ConstantBranching
from odecheck.extinction.changing import ChangingBranching
from odecheck.extinction.minor import MinorOutbreaks
from odecheck.reproduction import start as at_start
from odecheck.reproduction.invasion import person_to_person
from odecheck.reproduction.timeline import joins_lines


def _ranking_table(request: Request, ranking: pd.DataFrame) -> Table:
    names = {"extinction_by_time": f"extinction by {request.until:g}"}
    return Table(
        "seeding",
        "Where one new case is most dangerous",
        ranking.rename(columns=names),
        "The branching process at the DFE, for one case at home.",
        rows=12,
    )


def _r0(process: ConstantBranching) -> str:
    """Give R0 with what it includes."""
    words = f"R0 = {process.r0:.4g}"
    if process.scenario.disease.vectors:
        whole = person_to_person(process.generation)
        words += " a generation" + ("" if whole is None else f", or {whole:.4g} person to person")
    if shares := at_start.protected(process.generation):
        where = " and ".join(f"{100 * share:.3g}% in {state}" for state, share in shares.items())
        words += f", with {where} less readily infected or immune"
    return words


def _finding(process: ConstantBranching, ranking: pd.DataFrame, runs: MinorOutbreaks | None) -> str:
    scenario, worst = process.scenario, ranking.iloc[0]
    sentences = []
    if cases := bool(scenario.initial[scenario.strata.infected].any()):
        subject, s = who(scenario)
        simulated = f"; the simulated share is {runs.share}" if runs else ""
        sentences.append(
            f"From the DFE ({_r0(process)}), {subject} die{s} out early with chance "
            f"{process.probability():.4g} in theory{simulated}."
        )
        if (cleared := process.clearance()) < process.probability() - 1e-6:
            sentences.append(
                f"That is the chance of no major outbreak; that of no case left is {cleared:.4g}."
            )
    if worst["outbreak"] > 0 and (len(scenario.cities) > 1 or not cases):
        top = ranking["city"][np.isclose(ranking["outbreak"], worst["outbreak"], 1e-6, 0)].unique()
        where = f"most dangerous in {top[0]}" + f" and {len(top) - 1} more" * (len(top) > 1)
        if len(top) == len(scenario.cities) > 1:
            where = "equally dangerous in every city"
        sentences.append(
            f"One case is {where}, starting a major outbreak with chance {worst['outbreak']:.3g}."
        )
    if not sentences:
        sentences.append(f"At the DFE ({_r0(process)}), no one case starts a major outbreak.")
    if (first := at_start.starting_number(process.generation)) is not None:
        sentences.append(f"At the start the reproduction number is {first:.4g}.")
    return " ".join(sentences)


def early(request: Request) -> Part:
    """Report the chance of early extinction, by seeding and by time."""
    scenario, notes = request.scenario, []
    responding = [
        number
        for number, item in enumerate(scenario.interventions)
        if item.trigger or any(joins_lines(move, scenario) for move in item.moves)
    ]
    if responding:
        scenario = scenario.keeping(set(range(len(scenario.interventions))) - set(responding))
        named = ", ".join(f"#{number + 1}" for number in responding)
        notes.append(
            f"Early extinction leaves out interventions {named}, in theory and in runs: the "
            "branching process cannot follow what responds to counts, or moves a `count` of cases."
        )
    if request.start and set(request.only) != {"early"}:
        notes.append("--start is for early extinction. The other parts start at time 0.")
    with progress("Solving the branching process"):
        process = branching(scenario, request.start, from_dfe=not request.own_start)
    if isinstance(process, ChangingBranching):
        part = by_date(request, process)
    else:
        part = _constant(request, cast(ConstantBranching, process))
    if responding:
        part.finding = f"Without the interventions that respond to counts: {part.finding}"
    part.notes = notes + part.notes
    return part


def _constant(request: Request, process: ConstantBranching) -> Part:
    scenario, part = process.scenario, Part()
    with progress("Solving the branching process"):
        ranking = process.to_frame(request.until if request.until >= request.start else None)
    starts = seedings(process, ranking)
    has_cases = INITIAL in starts
    theory = {name: process.probability(start.initial) for name, start in starts.items()}
    if process.start_warning and has_cases and not process.start:
        starts["the initial cases, from the scenario's own start"] = scenario
    work = partial(simulate, request, process, starts, part.notes)
    runs = request.attempt(work, part.notes, "Simulated outbreaks") or {}
    first = next(iter(starts))
    part.finding = _finding(process, ranking, runs.get(first) if has_cases else None)
    part.notes += [*process.notes, *filter(None, [process.start_warning])]
    if runs:
        part.tables.append(comparison(theory, runs, "From the DFE"))
        part.notes += [note for found in runs.values() for note in found.notes]
    part.tables.append(_ranking_table(request, ranking))
    drawn = next((name for name, chance in theory.items() if chance > 0.01), first)
    part.figures = [
        Figure(
            "early_extinction",
            f"The chance that {drawn} will have died out by each time, starting from the DFE.",
            partial(plots.plot_early_extinction, process, starts[drawn].initial, runs.get(drawn)),
        ),
        Figure(
            "seeding",
            "The chance that one case starts a major outbreak, by the branching process.",
            partial(plots.plot_seeding, process),
        ),
    ]
    part.data = {"r0": process.r0}
    if has_cases:
        part.data["extinction_probability"] = process.probability()
        part.data["minor_share"] = runs[first].share if runs else None
    return part
