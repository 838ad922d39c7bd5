"""How runs approach the ODE as a town grows: their spread as N^-1/2, and their bias as 1/N."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import abm
import odecheck
from abm import Estimate, Scenario, ScenarioError
from abm.engine.seeds import choose_seed, derive
from abm.estimates import mean
from abm.progress import Progress, stages
from experiments.commands.script import run_study
from experiments.plots import style
from experiments.report import Figure, Report, Table
from experiments.text import cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BETA, FIRST_CASES, END = 2.0, 0.2, 3.0
_Z = NormalDist().inv_cdf(0.975)


def town(people: int) -> Scenario:
    """Return an SIS epidemic whose unit of time is the mean length of an infection."""
    disease = {
        "states": ["S", "I"],
        "infected": ["I"],
        "transitions": ["S -> I : beta * I / N", "I -> S : 1"],
    }
    cities = {"Town": {"population": people, "initial": {"I": round(FIRST_CASES * people)}}}
    return Scenario.from_dict(
        {"duration": END, "disease": disease, "parameters": {"beta": BETA}, "cities": cities}
    )


def exact_moments(people: int) -> tuple[float, float]:
    """Return the mean and standard deviation of the cases at the end, by the master equation."""
    cases = np.arange(people + 1.0)
    infection = BETA * cases * (people - cases) / people
    bands = [infection[:-1], -infection - cases, cases[1:]]
    generator = sparse.diags_array(bands, offsets=[-1, 0, 1], format="csr")
    chances = expm_multiply(END * generator, 1.0 * (cases == town(people).initial[1]))
    average = float(cases @ chances)
    return average, math.sqrt((cases - average) ** 2 @ chances)


def measure(people: int, runs: int, seed: int) -> dict[str, object]:
    """Return the spread of the share infected at the end, and how far the ODE is above its mean."""
    scenario = town(people)
    theory = odecheck.linear_noise(scenario, [END])
    ode = theory.counts[0, 0, 1]
    shares = abm.simulate(scenario, runs, seed, [END]).counts[:, 0, 0, 1] / people
    exact_mean, exact_spread = exact_moments(people)
    variance = mean((shares - shares.mean()) ** 2)
    return {
        "people": people,
        "runs": runs,
        "spread": Estimate(*np.sqrt([variance.value, max(variance.low, 0), variance.high])),
        "exact_spread": exact_spread / people,
        "linear_noise": math.sqrt(theory.variance[0, 0, 1]) / people,
        "bias": mean(ode / people - shares),
        "exact_bias": (ode - exact_mean) / people,
    }


def exponent(sizes: Sequence[int], estimates: Sequence[Estimate]) -> Estimate:
    """Fit a power of the size by least squares on logarithms, with the estimates' own errors."""
    if min(estimate.low for estimate in estimates) <= 0:
        raise ScenarioError("there are too few runs to tell the bias from 0. Raise --effort.")
    values = np.array([estimate.value for estimate in estimates])
    errors = np.array([estimate.high - estimate.low for estimate in estimates]) / (2 * _Z * values)
    weights = np.linalg.pinv(np.vander(np.log(sizes), 2))[0]
    slope, half = float(weights @ np.log(values)), _Z * float(np.linalg.norm(weights * errors))
    return Estimate(slope, slope - half, slope + half)


def plot_limit(frame: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw the spread and the bias against the size, with the theory for each."""
    ax = style.axes(ax, size=(6, 4))
    for column, theory, source, colour in (
        ("spread", "linear_noise", "Linear noise", style.BLUE),
        ("bias", "exact_bias", "Master equation", style.VERMILION),
    ):
        value, low, high = np.array([(e.value, e.low, e.high) for e in frame[column]]).T
        fit = exponent(frame["people"].tolist(), frame[column].tolist())
        name = f"Agents' {column}: $N^{{{fit.value:.2f}}}$"
        bars = [value - low, high - value]
        ax.errorbar(frame["people"], value, bars, fmt="o", ms=4, color=colour, label=name)
        ax.plot(frame["people"], frame[theory], ls="--", lw=1, color=colour, label=source)
    ax.set(xscale="log", yscale="log", xlabel="People, N", ylabel="Share of the town infected")
    ax.set_xticks(frame["people"], map(str, frame["people"]))
    ax.set_xticks([], minor=True)
    ax.legend()
    return ax


def study(
    seed: int | None = None,
    effort: float = 100.0,
    sizes: Sequence[int] = (50, 100, 200, 400, 800),
    progress: Progress | None = None,
) -> Report:
    """Measure the spread and the bias of an SIS epidemic about its ODE, in towns of rising size.

    A town has EFFORT runs for each person, since the bias shrinks faster than the spread.
    """
    if not 1 <= effort < math.inf:
        raise ScenarioError(f"--effort {effort:g} cannot be used. Give a number of 1 or more.")
    seed, rows = choose_seed(seed), []
    for people, _ in stages(progress, sizes, [size**2 for size in sizes]):
        rows.append(measure(people, math.ceil(effort * people), derive(seed, people)))
    frame = pd.DataFrame(rows)
    spread, bias = (exponent(sizes, frame[column].tolist()) for column in ("spread", "bias"))
    exact = np.polyfit(np.log(sizes), np.log(frame[["exact_spread", "exact_bias"]]), 1)[0]
    caption = (
        f"The share infected after {END:g} infectious periods, with R0 = {BETA:g} and "
        f"{FIRST_CASES:.0%} infected at the start. The spread is a run's standard deviation, and "
        "the bias is the ODE less the mean. Intervals are 95%."
    )
    return Report(
        "The approach to the ODE limit",
        f"The spread of runs falls as N to the power {cell(spread)}, and the bias of their mean as "
        f"N to the power {cell(bias)}. Over these sizes the master equation gives "
        f"{exact[0]:.3f} and {exact[1]:.3f}, which tend to -0.5 and -1 as N grows.",
        tables=[Table("ode_limit", "Spread and bias per head", frame, caption)],
        figures=[Figure("ode_limit", caption, lambda: plot_limit(frame))],
        data={"spread_exponent": spread, "bias_exponent": bias},
        scenario=town(sizes[0]),
        seed=seed,
    )


if __name__ == "__main__":
    run_study(study)
