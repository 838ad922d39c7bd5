"""Multi-city SIS with vaccination, doi:10.1007/s11538-012-9762-9."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import abm
import odecheck
from abm import estimates
from abm.engine.seeds import derive
from experiments.commands.script import run_study
from experiments.papers.comparison import Number, paper_report, several
from experiments.plots import papers as plots
from experiments.plots import style
from experiments.report import Figure, Report, Table

RETURNS = (
    "Equations 19 and 20 do not give 1.1047 at these rates. R0 stays below 1, so the example does "
    "not support the conclusion of section 5.2."
)
PLOTTED = "The paper reads it off a plot of cases. R0 there is already below 1: see the next row."
FIVE = (
    "The paper gives no graph, transmission rates or spreads. Ours are a complete graph, beta = "
    "0.059, and standard deviations up to 0.05 with negative vaccination rates drawn again."
)
BACKWARD = "Our values, chosen to meet the condition in section 5.1 (backward-bifurcation)."


def numbers() -> list[Number]:
    """Return the paper's numbers that need no random draws, and ours on the same models."""
    two, town = abm.load("two-cities"), abm.load("backward-bifurcation")
    free = odecheck.dfe(two)[["S", "V"]].to_numpy().ravel()
    returning = two.with_values({"A.r": 0.07, "B.r": 0.05})
    with warnings.catch_warnings(action="ignore", category=odecheck.EquilibriumWarning):
        endemic = {e.stable: e.cases / 1500 for e in odecheck.equilibria(town) if e.cases}
    turns = odecheck.bifurcation(town, "beta", (0.5, 1.5)).set_index("point")["value"]
    one_case = [two.with_values({"A.initial.I": 1, "g": g}) for g in (0, 0.002)]
    chances = map(odecheck.extinction_probability, one_case)
    return [
        *several("R0 of {} alone", "AB", odecheck.r0_alone(two), ["1.1059", "0.6541"]),
        Number("R0 at g = 0.1", odecheck.r0(two), "0.8599"),
        *several("DFE at g = 0.1, {}", ["S in A", "V in A", "S in B", "V in B"], free),
        Number("Critical g", odecheck.threshold(two, "g", (0, 0.1)), "0.0075", PLOTTED),
        Number("R0 at g = 0.0075", odecheck.r0(two.with_values({"g": 0.0075}))),
        Number("R0 of two fully mixing groups", odecheck.r0(abm.load("two-groups")), "0.88"),
        Number("R0 at r12 = 0.07, r21 = 0.05", odecheck.r0(returning), "1.1047", RETURNS),
        Number("R0 of five even cities", odecheck.r0(abm.load("five-cities")), "0.7728", FIVE),
        Number("Backward bifurcation: beta at the fold", turns["fold"], reason=BACKWARD),
        Number("Backward bifurcation: beta at R0 = 1", turns["threshold"], reason=BACKWARD),
        Number("Unstable I / N at beta = 1", endemic[False], reason=BACKWARD),
        Number("Stable I / N at beta = 1", endemic[True], reason=BACKWARD),
        *several("Chance that one case in A dies out, g = {}", (0, 0.002), chances),
    ]


def uneven_vaccination(seed: int, draws: int) -> pd.DataFrame:
    """Return R0 over random vaccination rates in five cities, for each standard deviation."""
    five, generator = abm.load("five-cities"), np.random.default_rng(seed)
    even = odecheck.r0(five)
    rows = [(0.0, abm.Estimate(even, even, even), even, even)]
    for spread in (0.02, 0.03, 0.04, 0.05):
        normal = stats.truncnorm(-0.1 / spread, np.inf, 0.1, spread)
        rates = {f"{city}.phi": normal.rvs(draws, generator) for city in five.cities}
        r0 = odecheck.r0_batch(five, rates)
        rows.append((spread, estimates.mean(r0), r0.min(), np.quantile(r0, 0.95)))
    return pd.DataFrame(rows, columns=["spread", "mean", "least", "95th percentile"])


def study(seed: int = 1, workers: int | None = None, draws: int = 100_000) -> Report:
    """Reproduce the multi-city vaccination paper."""
    two, town = abm.load("two-cities"), abm.load("backward-bifurcation")
    uneven = uneven_vaccination(derive(seed, "uneven"), draws)
    means = [mean.value for mean in uneven["mean"]]
    rises = bool((np.diff(means) > 0).all())
    claim = Number("Mean R0 of five uneven cities, widest spread", means[-1], "rises", holds=rises)

    def travel() -> Any:
        panels = style.panels(2, size=(4.2, 3), sharey=True)
        for ax, g in zip(panels, (0, 0.1), strict=True):
            runs = abm.simulate(two.with_values({"g": g}), 8, seed, workers=workers)
            plots.beside_ode(ax, runs, "I", f"g = {g}")
        return panels

    def branches(scenario: abm.Scenario, name: str, values: np.ndarray, day: float) -> Any:
        ax = plots.equilibrium_cases(scenario, name, (values[0], values[-1]))
        for value in values:
            runs = abm.simulate(scenario.with_values({name: value}), 8, seed, [day], workers)
            plots.final_cases(ax, runs, value)
        return ax

    figures = [
        Figure("multi-city-travel", f"Figures 1 and 2. {plots.KEY}", travel),
        Figure(
            "multi-city-critical-travel",
            "Figure 3, for all cases, in cities ten times the size so that they last.",
            lambda: branches(two.scaled(10), "g", np.linspace(0, 0.01, 6), 2000),
        ),
        Figure("multi-city-uneven", f"Figure 4. {FIVE}", lambda: plots.envelope(uneven)),
        Figure(
            "multi-city-backward",
            f"The backward bifurcation. Runs start with 600 cases. {BACKWARD}",
            lambda: branches(town, "beta", np.linspace(0.6, 1.5, 7), 1000),
        ),
    ]
    table = Table("multi-city-uneven", f"R0 of five cities, {draws:,} draws a row", uneven)
    title = "Multi-city SIS with vaccination"
    return paper_report("multi-city", title, [*numbers(), claim], figures, seed, [table])


if __name__ == "__main__":
    run_study(study)
