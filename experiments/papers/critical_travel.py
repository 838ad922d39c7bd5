"""What the multi-city paper leaves open: extinction on either side of the critical travel rate."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binom

import abm
import odecheck
from abm.engine.seeds import derive
from abm.estimates import wilson
from experiments.commands.script import run_study
from experiments.plots import papers as plots
from experiments.plots import style
from experiments.report import Figure, Report, Table
from experiments.text import cell
from odecheck.extinction import branching

MULTIPLES = (0, 0.25, 0.5, 1, 2, 4)  # of the critical rate
SCALES = (1 / 3, 1)
YEAR, HORIZON = 365.0, 10_000.0


def median(times: np.ndarray) -> abm.Estimate:
    """Estimate a median with a 95% interval from order statistics, which allows infinite times."""
    ordered, outside = np.sort(times), int(binom.ppf(0.025, len(times), 0.5))
    low, high = (ordered[outside - 1], ordered[-outside]) if outside else (0.0, np.inf)
    return abm.Estimate(float(np.median(ordered)), float(low), float(high))


def study(seed: int = 1, workers: int | None = None, replicates: int = 48) -> Report:
    """Follow the chance and the time of extinction in two-cities as travel rises."""
    two = abm.load("two-cities")
    critical = odecheck.threshold(two, "g", (0, 0.1))

    def endings(scenario: abm.Scenario, runs: int, until: float, *label: object) -> np.ndarray:
        start, own = odecheck.from_dfe(scenario), derive(seed, *label)
        return abm.simulate(
            start, runs, own, [until], workers, stop_at_extinction=True
        ).extinction_time

    rows = []
    for g in critical * np.array(MULTIPLES):
        scenario = two.with_values({"g": g})
        one_case = scenario.with_values({"A.initial.I": 1})
        process, ends = branching(one_case), endings(one_case, 25 * replicates, YEAR, g)
        row = {"g": g, "R0": process.r0, "ever": process.probability()}
        row["in a year"] = process.by_time([YEAR])[0]
        row["agents, in a year"] = wilson(np.isfinite(ends).sum(), len(ends))
        for k in SCALES:
            times = endings(scenario.scaled(k), replicates, HORIZON, g, k)
            row[f"{3000 * k:,.0f} people"] = median(times)
        rows.append(row)
    frame = pd.DataFrame(rows)
    chance, time = frame.iloc[:, :5], frame.drop(columns=frame.columns[2:5])

    def draw() -> Any:
        left, right = style.panels(2, size=(4.4, 3.3))
        left.plot(frame["g"], frame["ever"], "-", color=style.THEORY, label="Theory, ever")
        left.plot(
            frame["g"], frame["in a year"], "--", color=style.THEORY, label="Theory, in a year"
        )
        plots.estimates(left, frame["g"], frame["agents, in a year"], "Agents, in a year")
        for size in time.columns[2:]:
            plots.estimates(right, frame["g"], frame[size], size, ceiling=HORIZON)
        left.set(ylabel="Chance that one case dies out")
        right.set(ylabel="Median time to extinction (days)", yscale="log")
        for ax in (left, right):
            ax.axvline(critical, color=style.GREY, linewidth=0.8, label="R0 = 1")
            ax.set_xlabel("Rate of leaving home, g (a day)")
            ax.legend()
        return left

    medians = [frame["3,000 people"][MULTIPLES.index(multiple)] for multiple in (0, 1, 4)]
    days = [cell(m) if m.value < np.inf else f"over {HORIZON:,.0f}" for m in medians]
    return Report(
        title="Extinction across the critical travel rate",
        finding=f"In theory one case in A dies out with chance {frame['ever'][0]:.3f} without "
        f"travel, and surely from g = {critical:.5f}. In two cities of 1,500 the median outbreak "
        f"of 100 cases lasts {days[0]} days without travel, {days[1]} at that rate, and {days[2]} "
        "at four times it.",
        tables=[
            Table(
                "critical-travel-chance",
                "Chance that one case at home in A dies out",
                chance,
                f"Theory is the branching process. Agents are {25 * replicates:,} runs a row.",
            ),
            Table(
                "critical-travel-time",
                "Median days to extinction, from one case in 15 residents of A",
                time,
                f"{replicates:,} runs a cell, from the DFE. inf is more than {HORIZON:,.0f} days.",
            ),
        ],
        figures=[
            Figure("critical-travel", "Bars are 95% intervals; a triangle is 'longer'.", draw)
        ],
        seed=seed,
    )


if __name__ == "__main__":
    run_study(study)
