"""Early extinction: the branching process, and simulated outbreaks beside it."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd

from abm import Scenario
from abm.engine.seeds import derive
from abm.progress import Progress, stages
from experiments.findings.extinction.cost import Cost
from experiments.findings.extinction.request import Part, Request
from experiments.plots import extinction as plots
from experiments.report import Figure, Table
from experiments.waiting import progress
from odecheck.extinction import branching
from odecheck.extinction.branching_process import Branching
from odecheck.extinction.major import Major, deciding_time, major_outbreak
from odecheck.extinction.minor import MinorOutbreaks, sort_runs
from odecheck.reproduction import start as at_start
from odecheck.reproduction.disease_free import from_dfe
from odecheck.reproduction.invasion import person_to_person
from odecheck.reproduction.susceptibles import with_cases

SEEDINGS = 6  # the most dangerous ones, which are also simulated
RUNS = 4000
_FAIR_RUNS = 200  # with fewer each, it is better to simulate fewer seedings


def _seedings(process: Branching, ranking: pd.DataFrame) -> dict[str, Scenario]:
    """Return starts at the DFE by name: the initial cases, then single dangerous ones."""
    scenario, strata = process.scenario, process.scenario.strata
    initial = scenario.initial * strata.infected
    starts = {"the initial cases": from_dfe(scenario)} if initial.any() else {}
    for row in ranking.head(SEEDINGS).to_dict("records"):
        stratum = strata.find(row["state"], row["city"], age=row.get("age"))
        cases = 1 * (np.arange(strata.size) == stratum)
        if (row["outbreak"] > 0 or not starts) and not np.array_equal(cases, initial):
            counts = with_cases(scenario, process.generation.dfe, cases)
            starts[f"one {strata.describe(stratum)}"] = scenario.starting_from(counts)
    return starts


def _simulate(
    request: Request, process: Branching, starts: dict[str, Scenario], notes: list[str]
) -> dict[str, MinorOutbreaks]:
    """Simulate the first start and the scenario's own, and as many others as can have fair runs."""
    model, until, names = process.scenario, deciding_time(process), list(starts)

    @cache
    def rule(name: str) -> Major:
        return major_outbreak(process, starts[name])

    @cache
    def cost(name: str) -> Cost:
        return request.pilot(model, starts[name], until, rule(name))

    def plan(name: str, share: float) -> Callable[[Progress], MinorOutbreaks]:
        count = request.replicates or request.runs_within(cost(name).run, RUNS, share)
        definition = rule(name)

        def make(advance: Progress) -> MinorOutbreaks:
            return sort_runs(
                model,
                starts[name],
                definition,
                count,
                derive(request.seed, "early", names.index(name)),
                until,
                request.workers,
                patient=True,
                precision=request.precision,
                method=request.stepwise,
                budget=request.ceiling(asked=True),
                progress=advance,
            )

        return make

    kept = names
    if request.replicates is None:
        fitting = request.runs_within(cost(names[0]).run, _FAIR_RUNS * len(names)) // _FAIR_RUNS
        kept = [n for k, n in enumerate(names) if k < max(fitting, 1) or starts[n] is model]
    plans = {kept[0]: plan(kept[0], 1 / len(kept))}
    for name in kept[1:]:
        what = f"Simulated outbreaks from {name}"
        if found := request.attempt(partial(plan, name, 1 / len(kept)), notes, what):
            plans[name] = found
    with progress("Simulating outbreaks") as whole:
        runs = {name: plans[name](report) for name, report in stages(whole, list(plans))}
    if skipped := len(names) - len(kept):
        notes.append(
            f"To keep to the budget, {skipped} of the {len(names)} seedings were not simulated. "
            "--replicates or a larger --budget brings them in."
        )
    notes += request.cut_notes("Early extinction", len(runs[kept[0]].times), RUNS)
    return runs


def _ranking_table(request: Request, ranking: pd.DataFrame) -> Table:
    names = {"extinction_by_time": f"extinction by {request.until:g}"}
    return Table(
        "seeding",
        "Where one new case is most dangerous",
        ranking.rename(columns=names),
        "The branching process at the DFE, for one case at home.",
        rows=12,
    )


def _r0(process: Branching) -> str:
    """Give R0 with what it includes."""
    words = f"R0 = {process.r0:.4g}"
    if process.scenario.disease.vectors:
        whole = person_to_person(process.generation)
        words += " a generation" + ("" if whole is None else f", or {whole:.4g} person to person")
    if shares := at_start.protected(process.generation):
        where = " and ".join(f"{100 * share:.3g}% in {state}" for state, share in shares.items())
        words += f", with {where} less readily infected or immune"
    return words


def _finding(process: Branching, ranking: pd.DataFrame, runs: MinorOutbreaks | None) -> str:
    scenario, worst = process.scenario, ranking.iloc[0]
    sentences = []
    if cases := bool(scenario.initial[scenario.strata.infected].any()):
        people = int(scenario.initial @ scenario.strata.cases)
        who = "the initial case dies" if people == 1 else f"the {people:,} initial cases die"
        if people < scenario.initial @ scenario.strata.infected:
            who = "the initial infection dies"
        simulated = f"; the simulated share is {runs.share}" if runs else ""
        sentences.append(
            f"From the DFE ({_r0(process)}), {who} out early with chance "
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
    scenario, part = request.scenario, Part()
    if scenario.interventions:
        scenario = scenario.without("interventions")
        part.notes.append("Early extinction leaves out the interventions, in theory and in runs.")
    with progress("Solving the branching process"):
        process = branching(scenario)
        ranking = process.to_frame(by_time=request.until)
    starts = _seedings(process, ranking)
    has_cases = "the initial cases" in starts
    theory = {name: process.probability(start.initial) for name, start in starts.items()}
    if process.start_warning and has_cases:
        starts["the initial cases, from the scenario's own start"] = scenario
    simulate = partial(_simulate, request, process, starts, part.notes)
    runs = request.attempt(simulate, part.notes, "Simulated outbreaks") or {}
    first = next(iter(starts))
    part.finding = _finding(process, ranking, runs.get(first) if has_cases else None)
    if scenario is not request.scenario:
        part.finding = f"Without the interventions: {part.finding}"
    part.notes += [*process.notes, *filter(None, [process.start_warning])]
    if runs:
        part.tables.append(_comparison(theory, runs))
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


def _comparison(theory: dict[str, float], runs: dict[str, MinorOutbreaks]) -> Table:
    rows = [
        {
            "seeding": name,
            "theory": theory.get(name, np.nan),
            "simulated": found.share,
            "runs": len(found.times),
            "major at": found.threshold if np.isfinite(found.threshold) else None,
        }
        for name, found in runs.items()
    ]
    return Table(
        "early_extinction",
        "The chance of dying out without a major outbreak",
        pd.DataFrame(rows),
        "From the DFE unless stated, with 95% Wilson intervals. In the first row: "
        f"{next(iter(runs.values())).rule} The theory is for an endless supply of "
        "susceptibles, so a small town loses more outbreaks.",
    )
