"""Simulated outbreaks from a few seedings, to set beside the branching process."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd

from abm import Scenario
from abm.engine.seeds import derive
from abm.progress import Progress, stages
from experiments.findings.extinction.cost import Cost
from experiments.findings.extinction.request import Request
from experiments.report import Table
from experiments.waiting import progress
from odecheck.extinction.fate import Branching
from odecheck.extinction.major import Major, deciding_time, major_outbreak
from odecheck.extinction.minor import MinorOutbreaks, sort_runs

INITIAL = "the initial cases"
SEEDINGS = 6  # the most dangerous ones, which are also simulated
RUNS = 4000
_FAIR_RUNS = 200  # with fewer each, it is better to simulate fewer seedings


def seedings(
    process: Branching, ranking: pd.DataFrame, by: str = "outbreak"
) -> dict[str, Scenario]:
    """Return starts by name: the initial cases, then single dangerous ones."""
    scenario, strata = process.scenario, process.scenario.strata
    initial = scenario.initial * strata.infected
    starts = {INITIAL: process.seeded()} if initial.any() else {}
    for row in ranking.head(SEEDINGS).to_dict("records"):
        who = {key: row[key] for key in ("age", "commutes_to") if key in row}
        stratum = strata.find(row["state"], row["city"], **who)
        cases = 1 * (np.arange(strata.size) == stratum)
        if (row[by] > 0 or not starts) and not np.array_equal(cases, initial):
            starts[f"one {strata.describe(stratum)}"] = process.seeded(cases)
    return starts


def simulate(
    request: Request, process: Branching, starts: dict[str, Scenario], notes: list[str]
) -> dict[str, MinorOutbreaks]:
    """Simulate the first start and the scenario's own, and as many others as can have fair runs."""
    model, until, names = process.scenario, deciding_time(process), list(starts)

    @cache
    def rule(name: str) -> Major:
        return major_outbreak(process, starts[name])

    @cache
    def cost(name: str) -> Cost:
        return request.pilot(model, starts[name], until, rule(name), process.begin)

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
                begin=process.begin,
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


def comparison(theory: dict[str, float], runs: dict[str, MinorOutbreaks], where: str) -> Table:
    """Set the chances of no major outbreak beside the shares of runs, which start `where`."""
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
        f"{where} unless stated, with 95% Wilson intervals. In the first row: "
        f"{next(iter(runs.values())).rule} The theory is for an endless supply of "
        "susceptibles, so a small town loses more outbreaks.",
    )


def who(scenario: Scenario) -> tuple[str, str]:
    """Return the words for the initial cases, and the ending of a verb that agrees with them."""
    people = int(scenario.initial @ scenario.strata.cases)
    if people < scenario.initial @ scenario.strata.infected:
        return "the initial infection", "s"
    return ("the initial case", "s") if people == 1 else (f"the {people:,} initial cases", "")
