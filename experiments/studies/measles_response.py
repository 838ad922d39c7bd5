"""Measles is imported into counties with uneven coverage. Is a campaign or a travel ban better?

Run it with `python -m experiments.studies.measles_response --seed 1 --out response`.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Option

import abm
from abm import estimates
from abm.errors import at
from abm.progress import Progress
from abm.results.arrivals import seeded
from experiments.commands import options
from experiments.commands.script import run_study
from experiments.commands.shared import load_scenario
from experiments.comparison.compare import compare
from experiments.comparison.result import Comparison
from experiments.findings import places
from experiments.findings.compare import comparison_report
from experiments.plots import maps, style
from experiments.plots.boundaries import Boundaries, read_boundaries
from experiments.report import Figure, Report, Table
from experiments.text import moment, number, percent, rounded
from odecheck.reproduction.susceptibles import Susceptibles

COUNTIES = Path(__file__).with_name("invented-counties.toml")
NOTHING, CAMPAIGN, BAN = "no response", "campaign", "travel ban"
_SIZE = "A major outbreak is one larger than a reproduction number of 1 would give."


def study(
    scenario: Annotated[str | None, Option(help="A scenario in place of the counties.")] = None,
    boundaries: options.Boundaries = None,
    boundary_key: options.BoundaryKey = None,
    case: Annotated[int, Option(min=1, help="The case that sets off a response.")] = 10,
    delay: Annotated[float, Option(min=0, help="The time from its infection to acting.")] = 14,
    move: Annotated[str, Option(help="What the campaign does to a person.")] = "S -> R",
    coverage: Annotated[float, Option(min=0, max=1, help="The share that it moves.")] = 0.5,
    ban: Annotated[float | None, Option(help="How long the ban lasts; for good without.")] = None,
    replicates: options.Replicates = 2000,
    method: options.Method = "averaged",
    settings: options.Settings = None,
    seed: options.Seed = None,
    workers: options.Workers = None,
    progress: Progress | None = None,
) -> Report:
    """Compare no response, a campaign after the tenth case, and a travel ban."""
    base = load_scenario(scenario or str(COUNTIES), settings)
    if not len(base.routes):
        raise abm.ScenarioError(f"{base.source}: there is no travel to ban. Give it routes.")
    outlines = boundaries or (None if scenario else COUNTIES.with_suffix(".geojson"))
    areas = read_boundaries(outlines, base.cities, boundary_key) if outlines else None
    trigger = {"when": f"infections >= {case - base.initial @ base.strata.cases}", "delay": delay}
    lasts = {} if ban is None else {"lasts": ban}
    arms = {
        NOTHING: base,
        CAMPAIGN: _with(base, CAMPAIGN, trigger | {"move": move, "fraction": coverage}),
        BAN: _with(base, BAN, trigger | {"set": {"mobility": 0}} | lasts),
    }
    comparison = compare(
        arms, replicates, seed, None, workers, method=method, trajectories=False, progress=progress
    )
    unit = f" {base.time_unit}s" * bool(base.time_unit)
    plan = (
        f"Both responses start {number(delay)}{unit} after case number {case} is infected. The "
        f"campaign immunises {100 * coverage:g}% of the susceptible people in every city. The ban "
        f"stops all travel {'from then on' if ban is None else f'for {number(ban)}{unit}'}."
    )
    return _report(comparison, plan, areas)


def _with(base: abm.Scenario, name: str, response: dict[str, Any]) -> abm.Scenario:
    data = base.to_dict()
    data["interventions"] = [*data.get("interventions", ()), response]
    with at(f"the {name}"):
        return abm.Scenario.from_dict(data)


def _report(comparison: Comparison, plan: str, areas: Boundaries | None) -> Report:
    general, runs = comparison_report(comparison, own_size=True), comparison.runs
    where = places.of_runs(runs[NOTHING], areas, theory=True)
    caption = f"Who is at risk, and the share of runs that reached each city. {places.REACHED}"
    others = [
        replace(figure, caption=f"With no response. {figure.caption}")
        for figure in where.figures
        if figure.name != "map_reached"
    ]
    finding = [plan, _unchecked(comparison) + f" {where.finding}", *_effects(comparison)]
    return replace(
        general,
        title=f"{comparison.scenario.title or comparison.scenario.source}: {general.title}",
        finding="\n\n".join(finding),
        tables=[
            _summary(comparison),
            _by_city(comparison),
            *(replace(t, rows=0) for t in general.tables),
        ],
        figures=[
            *general.figures,
            Figure("map_reached", caption, partial(_maps, comparison, areas)),
            *others,
        ],
        notes=[*comparison.notes, *comparison.ode_notes, *where.notes, _SIZE],
    )


def _responded(comparison: Comparison) -> np.ndarray:
    """Mark the replicates with a response. The arms are alike until then, so it is all or none."""
    return np.isfinite(comparison.runs[CAMPAIGN].acted[:, -1])


def _unchecked(comparison: Comparison) -> str:
    runs, responded = comparison.runs[NOTHING], _responded(comparison)
    text = (
        f"With no response, the chance of a major outbreak, of {comparison.major_size:,.0f} or "
        f"more infections by {moment(runs.times[-1], runs.scenario.time_unit)}, is "
        f"{percent(comparison.mean(NOTHING, 'major_outbreak'))}."
    )
    return text + " No run had enough cases to start a response." * (not responded.any())


def _effects(comparison: Comparison) -> list[str]:
    if not (responded := _responded(comparison)).any():
        return []
    chance = estimates.wilson(int(responded.sum()), len(responded))
    start = np.median(comparison.runs[CAMPAIGN].acted[responded, -1])
    size = estimates.mean(comparison.runs[NOTHING].final_size[responded])
    text = (
        f"A response starts in {percent(chance)} of runs, around "
        f"{moment(round(start), comparison.scenario.time_unit)}. Left alone, those outbreaks "
        f"average {rounded(size)} infections."
    )
    people = comparison.runs[CAMPAIGN].moved[responded, -1].mean()
    campaign, ban = (_averted(comparison, name) for name in (CAMPAIGN, BAN))
    text += f" The campaign immunises about {people:,.0f} people and {_effect(campaign)}"
    if campaign.low > 0:
        each = abm.Estimate(people / campaign.value, people / campaign.high, people / campaign.low)
        text += f", or one for every {rounded(each)} people"
    why = ", as it can by keeping a poorly covered city's people together" * (ban.high < 0)
    return [f"{text}. The travel ban {_effect(ban)}{why}."]


def _effect(averted: abm.Estimate) -> str:
    if averted.low > 0:
        return f"averts {rounded(averted)} of those infections"
    if averted.high < 0:
        return f"adds {rounded(abm.Estimate(-averted.value, -averted.high, -averted.low))}"
    return "makes no difference that these runs can show"


def _averted(comparison: Comparison, name: str) -> abm.Estimate:
    """Estimate the infections averted in the replicates that have a response."""
    gaps = comparison.runs[NOTHING].final_size - comparison.runs[name].final_size
    return estimates.mean(gaps[_responded(comparison)])


def _summary(comparison: Comparison) -> Table:
    rows = {
        name: {
            "major outbreak": percent(comparison.mean(name, "major_outbreak")),
            "infections": rounded(comparison.mean(name)),
            "averted": "" if name == NOTHING else rounded(comparison.averted(name)),
            "cities reached": rounded(estimates.mean(runs._arrivals.cities())),
        }
        for name, runs in comparison.runs.items()
    }
    caption = (
        "Means over all runs, with 95% intervals, whether or not a response was set off. A "
        "campaign's people are the susceptible whom it protects, and take many more doses to find."
    )
    frame = pd.DataFrame.from_dict(rows, "index").rename_axis("arm")
    return Table("responses", "What to expect of one importation", frame, caption)


def _by_city(comparison: Comparison) -> Table:
    order = places.ranked(comparison.runs[NOTHING])
    order = order[(order["reached"] > 0) & ~seeded(comparison.scenario)[order.index]]
    order = order.head(places.MOST_LISTED)
    frame = pd.DataFrame({"city": order["city"].tolist()})
    for name, runs in comparison.runs.items():
        chances = places.estimates_in(runs.arrivals().loc[order.index], "reached")
        frame[name] = [*map(percent, chances)]
    title = "The chance of being reached, in the places most at risk"
    return Table("most_at_risk", title, frame, "A city is reached when someone is infected there.")


def _maps(comparison: Comparison, areas: Boundaries | None) -> Any:
    found = [maps.of_runs(runs, runs.arrivals(), "reached") for runs in comparison.runs.values()]
    top = max(values[~look["start"]].max(initial=0) for values, look in found) or 1.0
    scenario, panels = comparison.scenario, style.panels(1 + len(found), 2, (5.2, 4.2))
    counts = scenario.strata.by_residence(scenario.initial * Susceptibles(scenario).strata)
    people = scenario.strata.by_residence(scenario.initial * scenario.strata.living)
    share = counts.sum(axis=1) / np.maximum(people.sum(axis=1), 1)
    title = "Share of people who are susceptible"
    maps.draw_map(scenario, share, panels[0], areas, title=title, share=True, named=5)
    for ax, name, (values, look) in zip(panels[1:], comparison.runs, found, strict=True):
        look["title"] += f": {name}"
        maps.draw_map(scenario, values, ax, areas, top=top, named=5, **look)
    return panels


if __name__ == "__main__":
    run_study(study)
