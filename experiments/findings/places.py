"""The part of a report on runs that says where infection goes, and when."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from abm import Estimate, Scenario, ScenarioError, estimates
from abm.errors import reason
from abm.results.arrivals import seeded
from abm.results.runs import Outcomes
from experiments.plots import maps
from experiments.plots.boundaries import Boundaries
from experiments.report import Figure, Table
from experiments.text import moment, number, percent, rounded, with_unit

FEWEST_CITIES = 5  # for maps, unless there are boundaries
MOST_LISTED = 10
_QUICK_SEASONS = 2000  # strata
REACHED = "A city is reached when someone is first infected there, or if it starts with a case."


@dataclass
class Places:
    """Sentences, tables, figures and notes for a report."""

    finding: str = ""
    tables: list[Table] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def estimates_in(table: pd.DataFrame, name: str) -> list[Estimate]:
    """Join the columns `name`, `name_low` and `name_high`."""
    return [Estimate(*row) for row in table[[name, f"{name}_low", f"{name}_high"]].to_numpy()]


def ranked(runs: Outcomes) -> pd.DataFrame:
    """Return `runs.arrivals()` with the likeliest city first, and of those the worst hit."""
    return runs.arrivals().sort_values(["reached", "infections"], ascending=False, kind="stable")


def of_runs(runs: Outcomes, boundaries: Boundaries | None, theory: bool) -> Places:
    """Rank and map the cities, if there are enough of them and anyone can be infected.

    `theory` adds the branching process, which can cost more than the runs did.
    """
    scenario, found = runs.scenario, Places(notes=list(boundaries.notes) if boundaries else [])
    if not scenario.disease.cases:
        found.notes += ["No person can be a case, so there is no map."] * bool(boundaries)
        return found
    if len(scenario.cities) < FEWEST_CITIES and boundaries is None:
        return found
    table = ranked(runs)
    if theory and (chances := add_outbreak_map(found, scenario, boundaries)) is not None:
        table["outbreak"] = chances.to_numpy()[table.index]
    found.finding = _finding(runs, table)
    found.tables = [_most_at_risk(runs, table), Table("places", "Every city", table, rows=0)]
    step = np.diff(runs.times, prepend=0).max()
    captions = {
        "reached": f"The share of runs that reached each city. {REACHED}",
        "arrival": "When each city was reached, in the runs that reached it. Times are "
        f"interpolated between outputs up to {number(step, 3)} apart.",
    }
    for place, (quantity, caption) in enumerate(captions.items()):
        values, look = maps.of_runs(runs, table.sort_index(), quantity)
        draw = partial(maps.draw_map, scenario, values, None, boundaries, **look)
        found.figures.insert(place, Figure(f"map_{quantity}", caption, draw))
    if boundaries is None and 0 < len(scenario.coordinates) < len(scenario.cities):
        bare = next(city for city in scenario.cities if city not in scenario.coordinates)
        found.notes.append(f"Some cities, such as {bare}, lack lat and lon, so maps are diagrams.")
    return found


def add_outbreak_map(
    found: Places, scenario: Scenario, boundaries: Boundaries | None
) -> pd.Series | None:
    """Add the map of the branching process, and return its values; or say why there is none."""
    from odecheck.extinction.places import outbreak_by_city

    if scenario.timed and scenario.strata.size > _QUICK_SEASONS:
        found.notes.append(
            "The map of the chance of an outbreak is left out: with rates that change, so large a "
            'model takes long. In Python, experiments.plot(scenario, "outbreak") tries it.'
        )
        return None
    try:
        chances = outbreak_by_city(scenario)
    except ScenarioError as error:
        why = reason(error, scenario.source)
        found.notes.append(f"There is no map of the chance of an outbreak: {why}")
        return None
    found.notes += chances.attrs["notes"]
    if not chances.any():
        found.notes.append(
            "In theory no case starts a major outbreak, in whichever city it appears. The "
            f"reproduction number is {chances.attrs['r0']:.3g}."
        )
        return None
    look = maps.outbreak_look(chances.attrs["state"])
    draw = partial(maps.draw_map, scenario, chances.to_numpy(), None, boundaries, **look)
    caption = (
        "Where an imported case is most dangerous: the branching process of one newly infected "
        "resident. The outbreak may take off in another city."
    )
    found.figures.append(Figure("map_outbreak", caption, draw))
    return chances


def _finding(runs: Outcomes, table: pd.DataFrame) -> str:
    scenario, start = runs.scenario, seeded(runs.scenario)
    others = table[~start[table.index]]
    if not len(others):
        return ""
    rest = f"the {len(others):,} {'other ' * int(start.any())}cities"
    if not others["reached"].any():
        return f"No run infected anyone in {rest}."
    spread = runs._arrivals.cities() - start.sum()
    if len(spread) == 1:
        return f"It reached {spread[0]:,} of {rest}."
    some, first = spread[spread > 0], others.head(1)
    chance = estimates.wilson(len(some), len(spread))
    when = moment(first["arrival"].iloc[0], scenario.time_unit, digits=2)
    return (
        f"Infection reached at least one of {rest} in {percent(chance)} of runs, and in those "
        f"a median of {np.quantile(some, 0.5, method='inverted_cdf'):,}. The city most at risk is "
        f"{first['city'].iloc[0]}, at {percent(estimates_in(first, 'reached')[0])}, around {when}."
    )


def _most_at_risk(runs: Outcomes, table: pd.DataFrame) -> Table:
    """Return the first rows, rounded for reading."""
    scenario, top = runs.scenario, table[table["reached"] > 0].head(MOST_LISTED)
    start = seeded(scenario)[top.index]
    chances, times = estimates_in(top, "reached"), estimates_in(top, "arrival")
    shown: dict[str, Any] = {
        "city": top["city"].tolist(),
        "chance reached": np.where(start, "at the start", [*map(percent, chances)]),
        with_unit("arrival", scenario.time_unit): np.where(start, "0", [*map(rounded, times)]),
        "infections": [*map(rounded, estimates_in(top, "infections"))],
    }
    caption = (
        f"{REACHED} Arrival is the median in the runs that reached it, and infections are the "
        "mean of all runs. Intervals are 95%."
    )
    if "outbreak" in top:
        shown["outbreak"] = [f"{chance:.1%}" for chance in top["outbreak"]]
        caption += " Outbreak is the chance of a major one from a case there, in theory."
    caption += " No other city was reached." * (len(top) < min(MOST_LISTED, len(table)))
    return Table("most_at_risk", "The places most at risk", pd.DataFrame(shown), caption)
