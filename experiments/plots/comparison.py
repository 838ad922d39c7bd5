"""The arms of a comparison, side by side."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from abm.errors import ScenarioError
from abm.methods import APPROXIMATIONS
from experiments.plots import style
from experiments.text import moment

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from experiments.comparison.result import Comparison


def plot_comparison(comparison: "Comparison", axes: "Sequence[Axes] | None" = None) -> list["Axes"]:
    """Draw each arm's mean cases, its chance of each final size, and the infections it averts.

    Args:
        comparison: From `experiments.compare`.
        axes: The three axes to draw on; new ones by default.

    Returns:
        The three axes.
    """
    from matplotlib import ticker

    arms = comparison.runs
    if axes is None:
        axes = style.panels(3, size=(3.9, max(3.4, 1 + 0.2 * len(arms))))
    if len(axes) != 3:
        raise ScenarioError("a comparison has three panels. Give three axes, or none.")
    course, sizes, averted = axes
    others = itertools.cycle(colour for colour in style.PALETTE if colour != style.GREY)
    colours = dict(zip(arms, itertools.chain([style.GREY], others), strict=False))
    for name, runs in arms.items():
        scenario, look = runs.scenario, {"color": colours[name], "label": style.label(name, 30)}
        counts = runs.counts.mean(axis=0) if hasattr(runs, "counts") else runs.mean
        cases = counts[..., np.isin(scenario.states, scenario.disease.cases)].sum(axis=(1, 2))
        course.plot(runs.times, cases, "o" if len(runs.times) < 3 else "-", **look)
        size, times = np.unique(runs.final_size, return_counts=True)
        least = np.cumsum(times[::-1])[::-1] / times.sum()
        sizes.step([0, *size, size[-1]], [1, *least, 0], where="pre", **look)
    title = f"{len(runs.replicates):,} runs of each arm"
    title += f"\n(approximate: {APPROXIMATIONS[runs.method]})" if runs.approximate else ""
    course.set(xlabel=style.time_label(comparison.scenario), ylabel="Mean cases", title=title)
    course.margins(x=0)
    if len(arms) <= len(style.PALETTE):  # beyond that, the last panel names the colours
        course.legend()
    by = style.label(moment(runs.times[-1], comparison.scenario.time_unit))
    sizes.axvline(comparison.major_size, color=style.GREY, linestyle=":")
    sizes.set(xlabel=f"New infections by {by}", ylabel="Chance of at least so many")
    sizes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    _averted(comparison, averted, colours)
    for ax in (course, sizes):
        ax.set_ylim(bottom=0)
    for ax in (sizes, averted):
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter("{x:,.10g}")
    return list(axes)


def _averted(comparison: "Comparison", ax: "Axes", colours: dict[str, str]) -> None:
    first, *others = colours
    for row, name in enumerate(others):
        found = comparison.averted(name)
        ax.plot([found.low, found.high], [row, row], "|-", color=colours[name])
        (agents,) = ax.plot(found.value, row, "o", color=colours[name], markersize=5)
    ode = [comparison.ode(first) - comparison.ode(name) for name in others]
    (theory,) = ax.plot(ode, range(len(others)), "x", color=style.THEORY)
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    ax.set_yticks(range(len(others)), [style.label(name, 30) for name in others])
    ax.set(ylim=(len(others) - 0.5, -0.5), xlabel="Infections averted")
    keys = {"Runs, 95% interval": agents} | ({"ODE": theory} if np.isfinite(ode).any() else {})
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2}
    legend = ax.legend(keys.values(), keys, handletextpad=0.1, columnspacing=0.8, **place)
    legend.legend_handles[0].set_color(style.GREY)  # type: ignore[union-attr]
