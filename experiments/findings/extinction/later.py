"""What follows from the scenario's own start: times, troughs, exact answers and rare events."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from abm import ScenarioError, estimates
from abm.results.result import Result
from experiments.findings.extinction.cost import ONE_BY_ONE
from experiments.findings.extinction.request import RUNS, Part, Request
from experiments.plots import extinction as plots
from experiments.report import Figure, Table
from experiments.text import cell, number, with_unit
from experiments.waiting import progress
from odecheck import extinction
from odecheck.extinction import requirements
from odecheck.extinction.exact import ChangingMasterEquation
from odecheck.extinction.fleming_viot import settling_time, step_count
from odecheck.extinction.outcomes import Simulated
from odecheck.extinction.survival import ExtinctionTimes

_REPEATS = 20
_LOCAL_RUNS = 200
_ODE_STRATA = 15_000  # the most for which the ODE is followed unasked; it then takes seconds
_LEVELS = 10  # a typical number, for the cost of splitting
_RARE = 10  # with fewer extinctions than this, plain runs say little about their chance


def _table(name: str, title: str, result: Result, caption: str) -> Table:
    frame = result.to_frame()
    cells = [estimates.Estimate(*row) for row in frame[["value", "low", "high"]].to_numpy()]
    return Table(name, title, frame[["quantity"]].assign(value=cells), caption)


def _marked(frame: pd.DataFrame, result: Simulated) -> pd.DataFrame:
    """Return a table that is only saved. If it is approximate, every row says so."""
    return frame.assign(approximate=True) if result.approximate else frame


def times(request: Request) -> Part:
    """Report the survival curve, over the exact one where there is one."""
    runs, exact = request.runs, None
    curve, size, median = runs.survival(), len(runs.times), runs.quantile(0.5)
    if request.wants("exact"):
        exact = request.attempt(lambda: 1 - request.master.by_time(curve["time"]))
    planned = " and with its interventions" * bool(request.scenario.interventions)
    finding = (
        f"From the scenario's own start{planned}, {size - runs.censored:,} of {size:,} runs had "
        f"died out by t = {number(runs.until)}"
    )
    finding += f"; the median time is {cell(median)}." if math.isfinite(median.value) else "."
    caption = f"{size:,} runs, with 95% intervals."
    if runs.censored:
        caption += (
            f" {runs.censored:,} were still going at the end, and are censored there; "
            "inf is a time past the end."
        )
    title = with_unit("Time to extinction", request.scenario.time_unit)
    saved = curve if exact is None else curve.assign(exact=exact)
    return Part(
        finding,
        [
            _table("extinction_time", title, runs, caption),
            Table("survival", "Survival curve", _marked(saved, runs), show=False),
            Table("runs", "Each run", runs.outcomes, show=False),
        ],
        [
            Figure(
                "survival",
                "The share of runs that have had cases all along, with its 95% interval.",
                partial(plots.plot_survival, runs, exact),
            )
        ],
        [
            *runs.notes,
            *([] if request.leap else request.cut_notes("Time to extinction", size, RUNS)),
        ],
        {
            "replicates": size,
            "censored": runs.censored,
            "extinct_share": runs.extinct,
            "median_extinction_time": median,
        },
    )


def local(request: Request) -> Part:
    """Report fade-outs and reintroductions by city."""
    scenario = request.scenario
    if not request.only and len(scenario.cities) == 1 and scenario.last_import < 0:
        return Part()
    if not (count := request.replicates):
        cost = request.cost
        listed = max(cost.price, ONE_BY_ONE) / cost.price  # events are listed one run at a time
        count = request.runs_within(cost.run, _LOCAL_RUNS, share=1 / listed)
    ceiling = request.ceiling()
    with progress("Simulating fade-outs by city") as advance:
        found = extinction.local_fadeouts(
            scenario,
            max(count, 2),
            request.seed,
            request.until,
            request.workers,
            method=request.stepwise,
            budget=ceiling,
            progress=advance,
        )
    frame = found.to_frame()
    names = {"reached": "runs reached", "fadeouts": "fade-outs"}
    names |= {"reintroductions": "reintroductions", "time_free": "time with no case"}
    shown = {
        title: [estimates.Estimate(*row) for row in frame.filter(like=name).to_numpy()]
        for name, title in names.items()
    }
    kind = "approximate" if found.approximate else "exact"
    caption = (
        f"Means and shares over {len(found.reached):,} {kind} runs, with 95% intervals. Cases are "
        "counted by residence, and a city's first is not a reintroduction."
    )
    total = estimates.mean(found.reintroductions.sum(axis=1))
    table = frame[["city"]].assign(**shown)
    return Part(
        f"A run has {total} local reintroductions." if request.only else "",
        [Table("local_fadeouts", "Fade-outs by city", table, caption, rank="runs reached")],
        [Figure("local_fadeouts", caption, partial(plots.plot_local_fadeouts, found))],
        [*found.notes, *request.cut_notes("Fade-outs by city", count, _LOCAL_RUNS)],
    )


def trough(request: Request) -> Part:
    """Report the share of first waves that have no second."""
    runs = request.runs
    if request.scenario.strata.size > _ODE_STRATA and "trough" not in request.only:
        raise ScenarioError("the ODE of so large a model takes long. Ask with --only trough.")
    with progress("Solving the ODE for its trough"):
        found = extinction.trough_fadeout(runs)
    low = found.landmarks.iloc[1]
    return Part(
        f"Of {found.first_waves:,} first waves, a share of {found.share} died out in the trough, "
        f"which the ODE survives with {_few(low['cases'])} cases.",
        [Table("trough", "The ODE's first two waves", found.landmarks, found.rule)],
        [Figure("trough", found.rule, partial(plots.plot_trough, found, request.runs))],
        list(found.notes),
        {"trough_fadeout": found.share},
    )


def _few(cases: float) -> str:
    return f"{cases:,.3g}" if cases > 1e-3 else "under 0.001"


def _finished(request: Request, runs: ExtinctionTimes, mean_time: float) -> ExtinctionTimes | None:
    """Return the same runs, carried on until all have ended, if that is quick."""
    if request.scenario.last_import >= 0:
        return None
    if runs.censored:
        cost, count = request.cost, len(runs.times)
        if cost.pace * cost.price * mean_time * count < 2 * request.budget:
            longer = partial(request.run_to, runs.until + 40 * mean_time, count)
            runs = request.attempt(longer) or runs
    return None if runs.censored else runs


def exact(request: Request) -> Part:
    """Report what the master equation gives, with the runs' values beside it."""
    master, part = request.master, Part()
    runs = request.attempt(lambda: request.runs) if request.wants("times") else None
    rows: list[tuple[str, float, Any]] = []
    whole = None
    if isinstance(master, ChangingMasterEquation):  # its chance by a time may still be found
        mean = request.attempt(lambda: master.mean_time, part.notes, "Exact mean time")
    else:
        mean = master.mean_time
    if mean is not None:
        whole = runs and _finished(request, runs, mean)
        rows.append(("mean time to extinction", mean, whole and whole.restricted_mean))
        part.finding = f"The exact mean time to extinction is {number(mean, 7)}."
    part.data["mean_extinction_time"] = mean
    by_end = request.attempt(partial(master.by_time, request.until), part.notes, "Exact chance")
    if by_end is not None:
        rows.append(
            (f"chance of extinction by {request.until:g}", by_end[0], runs and runs.extinct)
        )
    if settled := request.attempt(master.quasi_stationary, part.notes, "Quasi-stationary state"):
        rows.append(("quasi-stationary mean cases", settled.mean_cases, None))
        rows.append(("mean time from the quasi-stationary state", settled.mean_time, None))
        title = "The exact quasi-stationary distribution"
        part.tables.append(Table("quasi_stationary", title, settled.to_frame(), show=False))
        draw = partial(plots.plot_quasi_stationary, settled.to_frame())
        part.figures.append(Figure("quasi_stationary", f"{title}.", draw))
    if (sizes := request.attempt(master.final_size, part.notes, "Final size")) is not None:
        seen = whole.outcomes["infections"].to_numpy() if whole else None
        average = sizes["infections"] @ sizes["probability"]
        simulated = None if seen is None else estimates.mean(seen)
        rows.append(("mean new infections", average, simulated))
        title = "The exact distribution of new infections before extinction"
        part.tables.append(Table("final_size", title, sizes, show=False))
        part.figures.append(
            Figure("final_size", f"{title}.", partial(plots.plot_final_size, sizes, seen))
        )
    frame = pd.DataFrame(rows, columns=["quantity", "exact", "simulated"]).dropna(axis=1, how="all")
    caption = f"From the master equation over {master.states:,} states."
    caption += " For the means, every run was followed to its end." if whole else ""
    part.tables[:0] = [Table("exact", "Exact answers", frame, caption)] * bool(rows)
    part.notes += master.notes
    return part


def _particles(request: Request, name: str, cost: Callable[[], float]) -> int:
    """Return the particles in a group: 500 if asked for, or else what fits the budget."""
    if name in request.only:
        return 500
    if (fitting := 2 * request.budget / _REPEATS / cost()) < 100:
        raise ScenarioError(f"it would take long. Ask for it with --only {name}.")
    return int(min(fitting, 500))


def _particle_cost(request: Request, until: float) -> float:
    """Return the price of a particle that lasts to `until`, and is started anew at each step."""
    cost = request.cost
    return cost.pace * cost.price * until + cost.setup * step_count(request.scenario, until)


def _unneeded(request: Request, name: str, enough_ended: float) -> bool:
    """Say whether plain runs or the master equation already answer what a part would."""
    if name in request.only:
        return False
    runs = request.attempt(lambda: request.runs)
    if runs is None or np.isfinite(runs.times).sum() >= enough_ended * len(runs.times):
        return True
    return request.attempt(lambda: request.master.mean_time) is not None


def persistence(request: Request) -> Part:
    """Report the quasi-stationary state by particles, if most runs outlast the end time."""
    if _unneeded(request, "persistence", 0.5):
        return Part()
    scenario = request.scenario
    requirements.require_constant_rates(scenario, "a quasi-stationary distribution")
    requirements.require_clonable(scenario, "the particle method")
    until = max(request.until, settling_time(scenario))
    size = _particles(request, "persistence", partial(_particle_cost, request, until))
    ceiling = request.ceiling(asked=bool(request.only))
    with progress("Simulating long persistence") as advance:
        found = extinction.persistence(
            scenario,
            size,
            request.seed,
            until,
            request.workers,
            repeats=_REPEATS,
            precision=request.precision if request.only else None,
            method=request.stepwise,
            budget=ceiling,
            progress=advance,
        )
    caption = f"{found.repeats} groups of particles run to t = {until:.4g}, with 95% intervals."
    finding = (
        f"Once settled, it has {cell(found.mean_cases)} cases, and its mean time to extinction "
        f"is {cell(found.mean_time)}."
    )
    if not found.reliable:
        finding = "The particle method's estimate is not reliable here; see the notes."
    title = "The quasi-stationary distribution, by particles"
    return Part(
        finding,
        [
            _table("persistence", "Long persistence", found, caption),
            Table(
                "persistence_distribution", title, _marked(found.distribution, found), show=False
            ),
        ],
        [
            Figure(
                "persistence", f"{title}.", partial(plots.plot_quasi_stationary, found.distribution)
            )
        ],
        list(found.notes),
        {"extinction_rate": found.rate},
    )


def rare(request: Request) -> Part:
    """Report the chance of extinction by splitting, if hardly a run died out."""
    if _unneeded(request, "rare", _RARE / 1000):
        return Part()
    size = _particles(request, "rare", lambda: request.cost.run * _LEVELS / 2)
    ceiling = request.ceiling(asked=bool(request.only))
    with progress("Simulating rare extinction") as advance:
        found = extinction.rare_extinction(
            request.scenario,
            size,
            request.seed,
            request.until,
            request.workers,
            repeats=_REPEATS,
            precision=request.precision if request.only else None,
            method=request.stepwise,
            budget=ceiling,
            progress=advance,
        )
    caption = f"{found.repeats} groups of particles over {len(found.levels)} levels; 95% interval."
    title = "The chance of falling to each number of cases"
    return Part(
        f"By splitting, the chance of extinction by t = {number(request.until)} is "
        f"{found.probability}.",
        [
            _table("rare_extinction", "Rare extinction", found, caption),
            Table("levels", title, _marked(found.levels, found), show=False),
        ],
        [Figure("levels", f"{title}.", partial(plots.plot_levels, found))],
        list(found.notes),
        {"rare_extinction": found.probability},
    )
