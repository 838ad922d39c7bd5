"""The kinds of figure that the papers' reproductions draw."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

import odecheck
from experiments.plots import style
from experiments.plots.theory import plot_bifurcation

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from abm import Estimate, Runs, Scenario

KEY = "Thin lines are runs of agents, and the dashed line is the ODE."
_MOST_PATHS = 8


def paths(
    ax: "Axes", times: np.ndarray, runs: np.ndarray, ode: np.ndarray, colour: str, name: str
) -> None:
    """Draw the first of `runs` [run, time] faintly, under the `ode` [time]."""
    from matplotlib.patheffects import withStroke

    ax.plot(times, runs[:_MOST_PATHS].T, color=colour, alpha=0.4, linewidth=0.6)
    edge = [withStroke(linewidth=2.8, foreground="white")]
    ax.plot(times, ode, "--", color=colour, label=name, path_effects=edge, zorder=3)


def beside_ode(
    ax: "Axes", runs: "Runs", state: str, title: str = "", per_head: bool = False
) -> "Axes":
    """Draw one state in each city, as runs and as the ODE, counted as at scale 1."""
    scenario = runs.scenario
    column, many = scenario.states.index(state), len(scenario.cities) > 1
    living = np.isin(scenario.states, scenario.disease.living)
    agents, ode = (
        counts[..., column] / (counts[..., living].sum(axis=-1) if per_head else scenario.scale)
        for counts in (runs.counts, _solved(scenario, tuple(runs.times)))
    )
    colours = style.PALETTE if many else [style.state_colours(scenario)[state]]
    for city, (name, colour) in enumerate(zip(scenario.cities, colours, strict=False)):
        paths(ax, runs.times, agents[..., city], ode[:, city], colour, style.label(name))
    quantity = f"{style.label(state)} ({'share' if per_head else 'people'})"
    ax.set(xlabel=style.time_label(scenario), ylabel=quantity, title=title)
    if many and ax is ax.figure.axes[0]:
        ax.legend()
    return ax


@lru_cache(maxsize=1)
def _solved(scenario: "Scenario", times: tuple[float, ...]) -> np.ndarray:
    return odecheck.solve(scenario, times).counts


def each_state(runs: "Runs", per_head: bool = False) -> list["Axes"]:
    """Draw `beside_ode` with a panel for each state."""
    states = runs.scenario.states
    panels = zip(style.panels(len(states), 2, (4, 2.6)), states, strict=True)
    return [beside_ode(ax, runs, state, per_head=per_head) for ax, state in panels]


def equilibrium_cases(scenario: "Scenario", name: str, between: tuple[float, float]) -> "Axes":
    """Draw the bifurcation diagram in one parameter."""
    return plot_bifurcation(odecheck.bifurcation(scenario, name, between), name)


def final_cases(ax: "Axes", runs: "Runs", at: float) -> None:
    """Mark each run's cases at its last time, and the ODE's, above the value `at`."""
    infected = np.isin(runs.scenario.states, runs.scenario.disease.cases)
    cases = runs.counts[:, -1][..., infected].sum(axis=(1, 2))
    name = f"Agents at t = {runs.times[-1]:,.0f}"
    new = name not in ax.get_legend_handles_labels()[1]
    ax.plot(at + 0 * cases, cases, ".", color=style.AGENTS, alpha=0.6, label=name if new else None)
    ax.autoscale(axis="y")
    ax.legend()


def estimates(
    ax: "Axes", x: "pd.Series", found: Iterable["Estimate"], name: str, ceiling: float = np.inf
) -> None:
    """Draw estimates with their intervals, and a triangle for any that is above `ceiling`."""
    value, low, high = np.minimum([(e.value, e.low, e.high) for e in found], ceiling).T
    bars = ax.errorbar(x, value, [value - low, high - value], fmt="o", markersize=3, label=name)
    above = value == ceiling
    ax.plot(x[above], value[above], "^", color=bars[0].get_color(), markersize=8)


def envelope(table: "pd.DataFrame") -> "Axes":
    """Draw the mean of R0 against the spread of vaccination, from its least to its 95th centile."""
    ax, spread = style.axes(size=(5, 3.4)), table["spread"]
    ends = table["least"], table["95th percentile"]
    ax.fill_between(spread, *ends, alpha=0.2, linewidth=0, label="Least to 95th percentile")
    ax.plot(spread, [mean.value for mean in table["mean"]], "o-", label="Mean")
    ax.set(xlabel="Standard deviation of the vaccination rate (a day)", ylabel="R0")
    ax.legend(loc="upper left")
    return ax


def r0_surface(ax: "Axes", scenario: "Scenario", grid: Mapping[str, np.ndarray]) -> "Axes":
    """Draw R0 over two parameters, with a line where it is 1."""
    (across, x), (up, y) = grid.items()
    r0: Any = odecheck.r0_batch(scenario, {across: x, up: y[:, None]})
    ax.figure.colorbar(ax.contourf(x, y, r0, 12), ax=ax, label="R0")
    if r0.min() < 1 < r0.max():
        ax.contour(x, y, r0, [1], colors=style.VERMILION)
    ax.set(xlabel=style.label(across), ylabel=style.label(up), title=style.label(scenario.source))
    return ax


def age_profile(ax: "Axes", runs: "Runs", exact: np.ndarray) -> "Axes":
    """Draw each state's share of one-year age groups, in agents and in `exact` [age, state]."""
    agents = runs.by_age[:, -1].sum(axis=(0, 1))
    agents, exact = (x[:-1] / x[:-1].sum(axis=1, keepdims=True) for x in (agents, exact))
    ages = np.arange(len(exact)) + 0.5
    for column, (state, colour) in enumerate(style.state_colours(runs.scenario).items()):
        ax.plot(ages, agents[:, column], ".", color=colour)
        ax.plot(ages, exact[:, column], "--", color=colour, label=style.label(state))
    ax.set(xlabel="Age (years)", ylabel="Share (dots: agents)")
    ax.legend(ncols=2)
    return ax
