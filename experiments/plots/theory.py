"""Figures of the deterministic theory: the ODE, R0, bifurcations and elasticities."""

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from experiments.plots import style

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from odecheck.ode.linear_noise import LinearNoise
    from odecheck.ode.trajectory import Solution

MOST_BARS = 20


def plot_solution(
    solution: "Solution", ax: "Axes | None" = None, reach: np.ndarray | None = None
) -> "list[Axes] | Axes":
    """Draw each state over time, with each species' infected and uninfected on their own axes.

    One `ax` gets all the states of people. `reach` [time, state] is half the width of a band.
    """
    scenario, people = solution.scenario, solution.counts.sum(axis=1)
    colours = style.state_colours(scenario)
    groups = style.state_groups(scenario) if ax is None else {"People": scenario.disease.people}
    axes = [ax] if ax else style.panels(len(groups), 3 if len(groups) == 3 else 2, (4.2, 3.2))
    for panel, (quantity, states) in zip(axes, groups.items(), strict=True):
        for state in states:
            column = people[:, (number := scenario.states.index(state))]
            line = "-" if len(column) > 1 else "o"
            panel.plot(solution.times, column, line, color=colours[state], label=style.label(state))
            if reach is not None:
                band = column - reach[:, number], column + reach[:, number]
                panel.fill_between(solution.times, *band, color=colours[state], alpha=0.2, lw=0)
        panel.set(xlabel=style.time_label(scenario), ylabel=quantity, ylim=(0, None))
        panel.legend()
    return ax or axes


def plot_noise(noise: "LinearNoise", ax: "Axes | None" = None) -> "list[Axes] | Axes":
    """Draw the ODE, with the band that the linear-noise approximation gives 90% of runs."""
    drawn = plot_solution(
        noise.solution, ax, NormalDist().inv_cdf(0.95) * noise.total_variance**0.5
    )
    for panel in drawn if isinstance(drawn, list) else [drawn]:
        panel.set_title("Linear noise: the middle 90% of runs")
    return drawn


def _mark_one(ax: "Axes", upright: bool = False) -> None:
    (ax.axvline if upright else ax.axhline)(1, color=style.GREY, linestyle=":", linewidth=1)


def plot_r0_curve(
    values: np.ndarray, r0: np.ndarray, name: str, roots: list[float], ax: "Axes | None" = None
) -> "Axes":
    """Draw R0 against a parameter, marking the `roots` at which it is 1."""
    ax, order = style.axes(ax, (5.5, 3.6)), np.argsort(values)
    ax.plot(values[order], np.ma.masked_invalid(r0[order]), color=style.BLUE)
    _mark_one(ax)
    if roots:
        ax.plot(roots, np.ones(len(roots)), "o", color=style.VERMILION, label="R0 = 1")
        ax.legend()
    if np.ma.masked_invalid(r0).max() > 100 * max(np.nanmin(r0), 1):
        ax.set_yscale("log")
    ax.set(xlabel=style.label(name), ylabel="R0")
    return ax


def plot_r0_grid(grid: "pd.DataFrame", ax: "Axes | None" = None) -> "Axes":
    """Draw a table from `odecheck.r0_grid`: a curve, a map, or else a histogram."""
    *names, last = grid.columns
    varied = [name for name in names if grid[name].nunique() > 1]
    if len(varied) == 1:
        return plot_r0_curve(grid[varied[0]].to_numpy(), grid[last].to_numpy(), varied[0], [], ax)
    if len(varied) != 2:
        return plot_r0_spread(grid[last].to_numpy(), ax)
    ax, table = (
        style.axes(ax, (5.5, 4.2)),
        grid.pivot(index=varied[1], columns=varied[0], values=last),
    )
    cells = table.columns, table.index, np.ma.masked_invalid(table.to_numpy())
    ax.figure.colorbar(ax.pcolormesh(*cells, cmap=style.HEAT), ax=ax, label="R0")
    if cells[2].min() < 1 < cells[2].max():
        ax.contour(*cells, [1], colors=style.VERMILION).clabel(fmt="R0 = %g", colors="white")
    ax.set(xlabel=style.label(varied[0]), ylabel=style.label(varied[1]))
    return ax


def plot_r0_spread(r0: np.ndarray, ax: "Axes | None" = None) -> "Axes":
    """Draw a histogram of R0 over many sets of values."""
    ax, finite = style.axes(ax, (5.5, 3.6)), r0[np.isfinite(r0)]
    # Values that differ only by rounding cannot be cut into bins.
    ax.hist(finite.astype(np.float32).astype(float), bins=50, color=style.BLUE)
    _mark_one(ax, upright=True)
    ax.set(xlabel="R0", ylabel="Sets of values")
    return ax


def plot_bifurcation(diagram: "pd.DataFrame", name: str, ax: "Axes | None" = None) -> "Axes":
    """Draw a table from `odecheck.bifurcation`: stable branches solid, unstable ones dashed."""
    ax = style.axes(ax, (5.5, 3.8))
    looks = {True: ("stable", "-", style.BLUE), False: ("unstable", "--", style.VERMILION)}
    lines: dict[bool, list[np.ndarray]] = {True: [], False: []}
    for _, branch in diagram.groupby("branch"):
        points, stable = branch[["value", "cases"]].to_numpy(), branch["stable"].to_numpy()
        pieces = stable[:-1] | stable[1:]  # a special point takes its neighbour's stability
        for run in np.split(np.arange(len(pieces)), np.flatnonzero(np.diff(pieces)) + 1):
            if len(run):
                lines[bool(pieces[run[0]])].append(points[run[0] : run[-1] + 2])
    for stable, (words, dashes, colour) in looks.items():
        for count, line in enumerate(lines[stable]):
            ax.plot(*line.T, dashes, color=colour, label=None if count else words)
    for kind, marker in (("threshold", "o"), ("fold", "s"), ("Hopf", "D"), ("exchange", "^")):
        if len(marked := diagram[diagram["point"] == kind]):
            words = "R0 = 1" if kind == "threshold" else kind
            ax.plot(marked["value"], marked["cases"], marker, color=style.BLACK, ms=5, label=words)
    ax.set(xlabel=style.label(name), ylabel="Cases at equilibrium")
    if len(diagram):
        ax.legend()
    return ax


def plot_elasticities(elasticities: "pd.Series", ax: "Axes | None" = None) -> "Axes":
    """Draw the largest elasticities of R0 as bars."""
    largest = elasticities.dropna().sort_values(key=abs, kind="stable").tail(MOST_BARS)
    ax = style.axes(ax, (5.5, 1 + 0.22 * len(largest)))
    colours = [style.VERMILION if value > 0 else style.BLUE for value in largest]
    ax.barh(range(len(largest)), largest, color=colours)
    ax.set_yticks(range(len(largest)), [style.label(key, 30) for key in largest.index])
    ax.axvline(0, color=style.BLACK, linewidth=0.8)
    ax.set_xlabel("Change in R0 (%) for 1% more")
    return ax
