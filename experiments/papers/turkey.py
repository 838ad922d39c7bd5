"""SVEIS with migration: Akman et al. 2026, doi:10.33484/sinopfbd.1624957."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import abm
import odecheck
from experiments.commands.script import run_study
from experiments.findings.fit import parameter_table
from experiments.papers.comparison import Number, paper_report, several
from experiments.plots import papers as plots
from experiments.plots import style
from experiments.plots.fit import plot_fit
from experiments.report import Figure, Report, Table
from odecheck.reproduction.linearisation import NextGeneration

CASES = Path(__file__).with_name("turkey-2001-cases.csv")  # the paper's Table 1
BOUNDS = {"theta": (1 / 60, 1 / 24), "gamma": (1.0, 2.0), "sigma": (2.0, 3.0)}
BOUNDS |= dict.fromkeys(["beta", "omega", "xi", "mu_d"], (0.0, np.inf))
MIGRATION = {
    1: {},
    2: {"alpha4": 0.6, "Second.beta": 3},
    3: {"alpha2": 0.6, "Second.beta": 2.59105},
    4: {"alpha2": 0.6, "alpha4": 0.6, "Second.beta": 2.59105},
}
PATCHES = (
    "The paper's values for the patches are the two eigenvalues of the next-generation matrix."
)
ALIGNS = "The paper says only that its fit aligns well. Cases are 1,898 plus all entries into I."
LOOSE = "Within the paper's ranges for theta, gamma and sigma, and the other rates at 0 or more."
SMALL = "Agents are {} of the people, scaled back up, so they vary more than at full size."


def cumulative_cases(run: Any) -> np.ndarray:
    """Return the paper's cumulative cases [..., time] for the ODE or for agents."""
    onsets = run.incidence[..., 0, run.scenario.transitions.index("E -> I")]
    return 1898 + onsets / run.scenario.scale


def numbers() -> list[Number]:
    """Return the paper's numbers that need no fitting."""
    one, two = abm.load("turkey-one-patch"), abm.load("turkey-two-patch")
    free = [odecheck.dfe(scenario)[["S", "V"]].to_numpy().ravel() for scenario in (one, two)]
    eigenvalues = np.sort(np.linalg.eigvals(NextGeneration(two).matrix).real)[::-1]
    modelled = cumulative_cases(odecheck.solve(abm.load("turkey-2001"), range(12)))
    rmse = np.sqrt(np.mean((modelled - pd.read_csv(CASES)["cumulative"]) ** 2))
    migration = abm.load("turkey-migration")
    peaks = [odecheck.outbreak(migration.with_values(case)).peak for case in MIGRATION.values()]
    printed = ["0.2677", "0.1440"]
    return [
        Number("One patch: R0", odecheck.r0(one), "0.3003"),
        *several("One patch: DFE, {}", "SV", free[0], ["77", "423"]),
        Number("Two patches: R0", odecheck.r0(two), "0.2677"),
        *several(
            "Two patches: DFE, {}", ["S1", "V1", "S2", "V2"], free[1], ["77", "423", "96", "529"]
        ),
        *several("R0 of patch {} alone", "12", odecheck.r0_alone(two), printed, PATCHES),
        *several("Next-generation eigenvalue {}", "12", eigenvalues, printed),
        *several("Migration case {}: peak of E + I", MIGRATION, peaks),
        Number("RMSE at the paper's values", rmse, reason=ALIGNS),
    ]


def study(seed: int = 1, workers: int | None = None, starts: int = 4) -> Report:
    """Reproduce the paper on measles in Turkey."""
    year = abm.load("turkey-2001")
    fit = odecheck.fit(year, CASES, BOUNDS, count="I", cumulative=True, starts=starts, seed=seed)
    on_bound = (fit.parameters["status"] == "on a bound").sum()
    ours = [
        Number("RMSE of our fit", fit.rmse, reason=LOOSE),
        Number("Parameters on a bound, of 7", on_bound, reason=LOOSE),
    ]

    def cumulative() -> Any:
        ax, runs = plot_fit(fit), abm.simulate(year.scaled(0.1), 8, seed, range(12), workers)
        paper = cumulative_cases(odecheck.solve(year, runs.times))
        plots.paths(
            ax, runs.times, cumulative_cases(runs), paper, style.VERMILION, "paper's values"
        )
        ax.autoscale(axis="y")
        return ax.legend()

    def settling(name: str) -> Any:
        return plots.each_state(abm.simulate(abm.load(name), 8, seed, np.arange(241) / 4, workers))

    def migration() -> Any:
        panels = style.panels(8, 4, size=(2.9, 2.5), sharex=True, sharey="row")
        for case, values in MIGRATION.items():
            scenario = abm.load("turkey-migration").with_values(values).scaled(0.02)
            runs = abm.simulate(scenario, 4, seed, workers=workers)
            plots.beside_ode(panels[case - 1], runs, "V", f"Case {case}")
            plots.beside_ode(panels[case + 3], runs, "I")
        return panels

    figures = [
        Figure(
            "turkey-fit",
            f"Figure 3, with our fit in black. {plots.KEY} {SMALL.format('10%')}",
            cumulative,
        ),
        Figure("turkey-one-patch", f"Figure 4. {plots.KEY}", lambda: settling("turkey-one-patch")),
        Figure("turkey-two-patch", f"Figure 5. {plots.KEY}", lambda: settling("turkey-two-patch")),
        Figure("turkey-migration", f"Figures 6 and 7. {plots.KEY} {SMALL.format('2%')}", migration),
    ]
    table = Table("turkey-fit", "Our fit to 2001", parameter_table(fit), " ".join(fit.warnings))
    title = "Measles and migration in Turkey"
    return paper_report("turkey", title, [*numbers(), *ours], figures, seed, [table])


if __name__ == "__main__":
    run_study(study)
