"""Critical community size: how often a town of each size goes a week without measles."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import abm
from abm import estimates
from abm.engine.seeds import choose_seed, derive, whole_number
from abm.progress import Progress, part
from abm.tables import read_table
from experiments.commands.script import run_study
from experiments.plots import style
from experiments.report import Figure, Report, Status, Table

BANDS = (0, 10_000, 25_000, 50_000, 100_000, 200_000, 300_000, 600_000, math.inf)
IMPORTS = (0.02, 0.025, 0.03, 0.035, 0.04, 0.05)  # cases a year, over the root of the population
USUAL_IMPORTS = 0.035  # as tuned to 946 towns of England and Wales, 1944 to 1964
SETTLING_YEARS = 20
TOLERANCE = 0.1
RARELY = 0.05  # the share of weeks without a case below which measles is said to persist
SHARE = "zero_week_fraction"


def town(population: int, imports: float) -> abm.Scenario:
    """Return seasonal SEIR measles in one town, starting near its endemic state."""
    return abm.Scenario.from_dict(
        {
            "title": "Seasonal measles in one town, with imported cases",
            "time_unit": "day",
            "duration": 365 * 41,
            "disease": {
                "states": ["S", "E", "I", "R"],
                "infected": ["E", "I"],
                "transitions": [
                    "S -> E : R0 / infectious * (1 + seasonality * cos(2 * pi * t / 365)) * I / N",
                    "S -> I : imports * sqrt(population) / 365 / S",
                    "E -> I : 1 / latent",
                    "I -> R : 1 / infectious",
                    "* -> new S : births / 365",
                ],
            },
            "parameters": {
                "R0": 17,
                "latent": 8,
                "infectious": 5,
                "births": 0.0165,
                "seasonality": 0.15,
                "imports": imports,
            },
            "cities": {
                "Town": {
                    "population": population,
                    "initial": {
                        "E": "population * births / 365 * latent",
                        "I": "population * births / 365 * infectious",
                        "R": "population * (1 - 1 / R0)",
                    },
                }
            },
        }
    )


def silent_weeks(
    scenario: abm.Scenario, reporting: float, years: int, replicates: int, seed: int
) -> np.ndarray:
    """Return each run's share of weeks in which no case is reported.

    Each onset is reported with chance `reporting`, so a week with k is silent with chance
    (1 - reporting)^k; averaging that gives what thinning would, with less noise.
    """
    weeks = 365 * SETTLING_YEARS + 7 * np.arange(years * 52 + 1)
    runs = abm.simulate(scenario, replicates, seed, weeks)
    onsets = [scenario.transitions.index(name) for name in ("S -> I", "E -> I")]
    weekly = np.diff(runs.incidence[:, :, 0, onsets].sum(axis=-1), axis=1)
    return ((1 - reporting) ** weekly).mean(axis=1)


def read_observations(path: Path) -> tuple[pd.DataFrame, list[str]]:
    """Read towns' `population` and `zero_week_fraction`, and the reader's notes."""
    table = read_table(path, expect=("population", SHARE))
    people, shares = table.numbers("population", counts=True), table.numbers(SHARE)
    for name, wrong, cause in (
        ("population", (people < 100) | (people > 3e7), "give from 100 to 30,000,000 people."),
        (SHARE, (shares < 0) | (shares > 1), "give a share from 0 to 1, or write a % sign."),
    ):
        if wrong.any():
            raise table.fault(name, int(wrong.argmax()), cause)
    return pd.DataFrame({"population": people, SHARE: shares}), table.notes


def by_band(towns: pd.DataFrame, sizes: np.ndarray, shares: np.ndarray) -> pd.DataFrame:
    """Compare medians over each band's towns; `shares` [size, run] is interpolated to each town."""
    rows = []
    for band, members in towns.groupby(pd.cut(towns["population"], BANDS), observed=True):
        curves = [np.interp(np.log(members["population"]), np.log(sizes), run) for run in shares.T]
        model, observed = _mean_share(np.median(curves, axis=1)), members[SHARE].median()
        low, high = band.left, band.right
        rows.append(
            {
                "population": f"{low:,.0f} to {high:,.0f}"
                if high < math.inf
                else f"over {low:,.0f}",
                "towns": len(members),
                "observed": observed,
                "simulated": model,
                "difference": model.value - observed,
            }
        )
    return pd.DataFrame(rows)


def _mean_share(shares: np.ndarray) -> abm.Estimate:
    return estimates.mean(shares.round(9)).within(0.0, 1.0)


def critical_size(sizes: np.ndarray, shares: np.ndarray) -> abm.Estimate | None:
    """Return where the share of silent weeks, and each end of its band, first falls to `RARELY`."""
    curves = np.array([(e.value, e.low, e.high) for e in map(_mean_share, shares)])
    falling = np.minimum.accumulate(curves).T
    if not falling[:, 0].min() > RARELY > falling[:, -1].max():
        return None
    return abm.Estimate(*(math.exp(np.interp(-RARELY, -row, np.log(sizes))) for row in falling))


def _draw(curve: pd.DataFrame, towns: pd.DataFrame | None, imports: float) -> Any:
    ax = style.axes()
    if towns is not None:
        label = f"{len(towns):,} observed towns"
        ax.plot(towns["population"], towns[SHARE], ".", ms=3, color=style.GREY, label=label)
    low, value, high = np.array([(e.low, e.value, e.high) for e in curve["silent weeks"]]).T
    ax.fill_between(curve["population"], low, high, color=style.AGENTS, alpha=0.25, linewidth=0)
    label = f"Simulated, with {imports:g} √N imports a year"
    ax.plot(curve["population"], value, color=style.AGENTS, label=label)
    ax.set(xscale="log", xlabel="Population", ylabel="Share of weeks with no reported case")
    ax.set_ylim(0, 1)
    ax.legend()
    return ax


def study(
    observations: Path | None = None,
    imports: float | None = None,
    reporting: float = 0.56,
    years: int = 21,
    replicates: int = 8,
    seed: int | None = None,
    sizes: Sequence[int] = (),
    progress: Progress | None = None,
) -> Report:
    """Simulate measles in towns of many sizes, and count the weeks with no reported case.

    --observations is a table with the columns population and zero_week_fraction. Without
    --imports, the import constant is then tuned to it, and the result is checked on fresh runs.
    """
    if not 0 < reporting <= 1:
        raise abm.ScenarioError(f"reporting is {reporting:g}. Give a share above 0 and up to 1.")
    whole_number(years, "years", 1)
    whole_number(replicates, "replicates", 2)
    towns, notes = read_observations(observations) if observations else (None, [])
    span = [1000, 3_000_000, *([] if towns is None else towns["population"])]
    grid = np.array(sizes or np.geomspace(min(span), max(span), 17).round(), dtype=int)
    root, tables = choose_seed(seed), []
    tuning = IMPORTS if towns is not None and imports is None else ()

    def simulate(constant: float, turn: int, runs: int) -> np.ndarray:
        rows, advance = [], part(progress, turn, 1, len(tuning) + 1)
        for number, size in enumerate(grid.tolist()):
            own = derive(root, turn, number)
            rows.append(silent_weeks(town(size, constant), reporting, years, runs, own))
            advance(grid[: number + 1].sum(), grid.sum())
        return np.array(rows)

    if tuning:
        trials = (simulate(c, turn, max(replicates // 2, 2)) for turn, c in enumerate(tuning))
        gaps = [by_band(towns, grid, shares)["difference"].abs().max() for shares in trials]
        imports = tuning[int(np.argmin(gaps))]
        frame = pd.DataFrame({"import constant": tuning, "largest difference": gaps})
        tables.append(Table("tuning", "Tuning the import constant, on other runs", frame))
    imports = USUAL_IMPORTS if imports is None else imports
    shares = simulate(imports, len(tuning), replicates)
    curve = pd.DataFrame({"population": grid, "silent weeks": map(_mean_share, shares)})
    caption = (
        f"{replicates} runs of {years} years, after {SETTLING_YEARS} to settle; 95% intervals."
    )
    tables.insert(0, Table("sizes", "Weeks with no reported case", curve, caption))
    critical, worst = critical_size(grid, shares), None
    finding = (
        f"With {imports:g} √N imported cases a year, the share of weeks with no reported case "
    )
    finding += (
        f"falls to {RARELY:.0%} at {round(critical.value, -3):,.0f} people "
        f"({round(critical.low, -3):,.0f} to {round(critical.high, -3):,.0f})."
        if critical
        else f"does not cross {RARELY:.0%} among these sizes."
    )
    if towns is not None:
        bands = by_band(towns, grid, shares)
        worst = bands["difference"].abs().max()
        finding += (
            f" The largest difference from the observed median in a size band is {worst:.3f}."
        )
        caption = f"Medians over each band's towns. A difference over {TOLERANCE} fails."
        tables.insert(0, Table("bands", "Observed and simulated, by size", bands, caption))
    return Report(
        title="Critical community size",
        finding=finding,
        tables=tables,
        figures=[Figure("community_size", finding, partial(_draw, curve, towns, imports))],
        notes=notes,
        data={"imports": imports, "critical_size": critical, "largest_difference": worst},
        scenario=town(int(grid[len(grid) // 2]), imports),
        seed=root,
        status=Status.FAILED if worst is not None and worst > TOLERANCE else Status.OK,
    )


if __name__ == "__main__":
    run_study(study)
