"""How much later does infection arrive if the same people commute each day?

Keeling, Danon, Vernon and House (2010) asked this of Great Britain. Run it with
`python -m experiments.studies.commuting --seed 1 --out commuting`.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
from scipy import stats
from typer import Option

import abm
from abm import estimates
from abm.engine.seeds import choose_seed, derive
from abm.errors import at
from abm.progress import Progress, stages
from abm.results.arrivals import outputs_before, seeded
from abm.scenario.files import find, read_keys
from abm.scenario.scenario import assemble
from experiments.commands import options
from experiments.commands.script import run_study
from experiments.commands.shared import parse_settings
from experiments.plots import style
from experiments.report import Figure, Report, Table
from experiments.studies.measles_response import COUNTIES
from experiments.text import percent, rounded, with_unit

DRAWN, FIXED = "drawn afresh", "fixed"
_OUTPUTS, _BATCH = 365, 20


def study(
    scenario: Annotated[str | None, Option(help="A scenario with a table of commuters.")] = None,
    replicates: options.Replicates = 400,
    until: options.Until = None,
    method: options.Method = "averaged",
    settings: options.Settings = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    progress: Progress | None = None,
) -> Report:
    """Compare arrival times with trips drawn afresh and with fixed commuters."""
    values = ({} if scenario else {"immune": 0.85}) | parse_settings(settings)
    arms = {name: arm.with_values(values) for name, arm in readings(scenario or COUNTIES).items()}
    base, seed = arms[FIXED], choose_seed(seed)
    times = np.linspace(0, base.duration if until is None else until, _OUTPUTS + 1)
    found, notes = {}, list[str]()
    for name, advance in stages(progress, list(arms)):
        parts, going = [], []
        for first in range(0, replicates, _BATCH):
            count, own = min(_BATCH, replicates - first), derive(seed, name)
            runs = abm.simulate(
                arms[name], count, own, times, workers, method=method, first_replicate=first
            )
            parts.append(_arrivals(runs))
            going.append(np.isinf(runs.extinction_time))
            notes += runs.notes
            advance(first + count, replicates)
        found[name] = np.concatenate(parts)
        if cut := (np.concatenate(going) & ~_spread(base, found[name])).sum():
            notes.append(
                f"Of the {replicates:,} runs with trips {name}, {cut:,} ended with cases but short "
                f"of {_half(base)} cities. They are left out, so the times may be too early and "
                "the delay wrong. Use a later --until."
            )
    notes += [f'The runs use method="{method}", which is approximate.'] * (method != "exact")
    return _report(base, found, seed, list(dict.fromkeys(notes)))


def readings(name: Any) -> dict[str, abm.Scenario]:
    """Load a scenario with its tables of commuters read each way."""
    path = find(name)
    with at(str(name)):
        data = read_keys(path)[0]
    assemble(data, str(name), path.parent)  # so that its own faults are told first
    sections = data.get("tables", {}).get("routes", [])
    sections = sections if isinstance(sections, list) else [sections]
    if not (census := [s for s in sections if isinstance(s, dict) and "share_of_day" in s]):
        raise abm.ScenarioError(
            f"{name}: there is no table of commuters to read both ways. Give it [tables.routes] "
            "with a `share_of_day`."
        )
    arms = {}
    for reading in (DRAWN, FIXED):
        for section in census:
            section["fixed"] = reading == FIXED
        arms[reading] = assemble(data, str(name), path.parent)
    return arms


def _arrivals(runs: abm.Runs) -> np.ndarray:
    """Return [run, city] the middle of the step in which it is reached; inf if it never is."""
    middles = np.concatenate([[0], (runs.times[:-1] + runs.times[1:]) / 2, [math.inf]])
    return np.where(seeded(runs.scenario), 0.0, middles[outputs_before(runs.infections)])


def _half(scenario: abm.Scenario) -> int:
    """Return the number of cities that counts as spread: half, and more than it starts in."""
    cities = len(scenario.cities)
    return min(max(math.ceil(cities / 2), int(seeded(scenario).sum()) + 1), cities)


def _spread(scenario: abm.Scenario, arrivals: np.ndarray) -> np.ndarray:
    return np.isfinite(arrivals).sum(axis=1) >= _half(scenario)


def _report(
    scenario: abm.Scenario, found: Mapping[str, np.ndarray], seed: int, notes: list[str]
) -> Report:
    cities, start, half = len(scenario.cities), int(seeded(scenario).sum()), _half(scenario)
    spread = {name: each[_spread(scenario, each)] for name, each in found.items()}
    chances = {name: estimates.wilson(len(spread[name]), len(found[name])) for name in found}
    finding = (
        f"Infection reaches {half} of the {cities} cities in {percent(chances[DRAWN])} of runs if "
        f"trips are drawn afresh, and in {percent(chances[FIXED])} if commuters are fixed."
    )
    title, data = "Arrival times with and without fixed commuters", {"spread": chances}
    if min(map(len, spread.values())) < 2:
        finding += " That is too few to compare times. Use more runs, more time or less immunity."
        return Report(title, finding, notes=notes, data=data, scenario=scenario, seed=seed)
    rows = {}
    for count in sorted({min(start + 1, half), max(math.ceil(cities / 4), start), half} - {start}):
        times = {name: np.sort(each, axis=1)[:, count - 1] for name, each in spread.items()}
        means = {name: estimates.mean(sample) for name, sample in times.items()}
        rows[count] = means | {"delay": _difference(times[FIXED], times[DRAWN])}
    if rows:
        finding += (
            f" In those runs the {with_unit('time', scenario.time_unit)} to get there is "
            f"{rounded(rows[half][DRAWN])} and {rounded(rows[half][FIXED])}: fixed commuters "
            f"delay it by {rounded(rows[half]['delay'])}."
        )
    among = f"in the runs that reach {half} cities, with 95% intervals"
    caption = f"Means {among}. The readings' runs are independent, and the delay's is Welch's."
    frame = pd.DataFrame.from_dict(rows, "index").rename_axis("cities reached")
    notes = [*notes, "A city's single initial case is not one of its fixed commuters."]
    return Report(
        title,
        finding,
        tables=[Table("arrival", "The time to reach so many cities", frame, caption)],
        figures=[Figure("arrival", f"Arrivals {among}.", partial(_draw, scenario, spread))],
        notes=notes,
        data=data | {"arrival": rows},
        scenario=scenario,
        seed=seed,
    )


def _difference(later: np.ndarray, sooner: np.ndarray) -> abm.Estimate:
    interval = stats.ttest_ind(later, sooner, equal_var=False).confidence_interval()
    return abm.Estimate(float(later.mean() - sooner.mean()), *map(float, interval))


def _draw(scenario: abm.Scenario, spread: Mapping[str, np.ndarray]) -> Any:
    curve, each = panels = style.panels(2, size=(4.6, 3.8))
    grid = np.unique(np.concatenate([times[np.isfinite(times)] for times in spread.values()]))
    last, medians = grid[-1], []
    for (name, times), colour in zip(spread.items(), style.PALETTE, strict=False):
        reached = (times[:, :, None] <= grid).sum(axis=1)
        mean = reached.mean(axis=0)
        width = estimates.student_half_width(reached.std(axis=0, ddof=1), len(reached))
        curve.plot(grid, mean, color=colour, label=name.capitalize())
        curve.fill_between(grid, mean - width, mean + width, color=colour, alpha=0.25, lw=0)
        found = [estimates.quantile(city) for city in times.T]
        medians.append(np.array([(e.value, e.low, e.high) for e in found]).T)
    curve.set(xlabel=style.time_label(scenario), ylabel="Mean number of cities reached")
    curve.legend()
    shown = np.isfinite(medians[0][0] + medians[1][0])
    x, y = (part[:, shown].clip(0, last) for part in medians)
    each.errorbar(x[0], y[0], abs(y[1:] - y[0]), abs(x[1:] - x[0]), "o", ms=3, lw=0.5)
    each.axline((0, 0), slope=1, color=style.GREY, ls="--", lw=1)
    each.set_xlabel(style.time_label(scenario, "Median arrival, drawn afresh"))
    each.set_ylabel(style.time_label(scenario, "Median arrival, fixed"))
    each.set_title("A dot a city")
    return panels


if __name__ == "__main__":
    run_study(study)
