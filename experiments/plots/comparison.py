"""The arms of a comparison, side by side."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.errors import ScenarioError
from abm.methods import APPROXIMATIONS
from experiments.plots import style
from experiments.text import moment

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from experiments.comparison.result import Comparison


@style.lettered
def plot_comparison(comparison: "Comparison", ax: "Sequence[Axes] | None" = None) -> list["Axes"]:
    """Draw each arm's mean cases, its chance of each final size, and the infections it averts.

    Args:
        comparison: From `experiments.compare`.
        ax: The three axes to draw on; new ones by default.

    Returns:
        The three axes.
    """
    if ax is None:
        ax = style.panels(3, size=(3.9, max(3.4, 1 + 0.2 * len(comparison.runs))))
    if not hasattr(ax, "__len__") or len(ax) != 3:
        raise ScenarioError(
            "this figure has three panels. Give three axes, or draw one panel: "
            "comparison.plot('cases', ax), or 'final_sizes' or 'averted'."
        )
    cases, sizes, averted = plot_cases(comparison, ax[0]), plot_sizes(comparison, ax[1]), ax[2]
    if sizes.legend_:
        sizes.legend_.remove()
    sizes.set_title("")
    plot_averted(comparison, averted).set_title("")
    return [cases, sizes, averted]


def _colours(comparison: "Comparison") -> dict[str, Any]:
    from matplotlib import colormaps

    others: list[Any] = [colour for colour in style.PALETTE if colour != style.GREY]
    if (count := len(comparison.runs) - 1) > len(others):
        others = list(colormaps[style.HEAT](np.linspace(0, 0.9, count)))
    return dict(zip(comparison.runs, [style.GREY, *others], strict=False))


def _finish(comparison: "Comparison", ax: "Axes", legend: bool = True) -> "Axes":
    runs = next(iter(comparison.runs.values()))
    title = f"{len(runs.replicates):,} runs of each arm"
    ax.set_title(title + f"\n(approximate: {APPROXIMATIONS.get(runs.method)})" * runs.approximate)
    if legend and len(comparison.runs) <= len(style.PALETTE):  # `averted` names the colours too
        ax.legend()
    return ax


def _few_ticks(ax: "Axes") -> None:
    from matplotlib import ticker

    ax.xaxis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:,.10g}")


def plot_cases(comparison: "Comparison", ax: "Axes | None" = None) -> "Axes":
    """Draw each arm's mean cases over time."""
    ax = style.axes(ax)
    for name, colour in _colours(comparison).items():
        runs = comparison.runs[name]
        counts = runs.counts.mean(axis=0) if hasattr(runs, "counts") else runs.mean
        cases = counts[..., np.isin(runs.scenario.states, runs.scenario.disease.cases)]
        line = "o" if len(runs.times) < 3 else "-"
        ax.plot(runs.times, cases.sum(axis=(1, 2)), line, color=colour, label=style.label(name, 30))
    ax.set(xlabel=style.time_label(comparison.scenario), ylabel="Mean cases")
    ax.margins(x=0)
    ax.set_ylim(bottom=0)
    return _finish(comparison, ax)


def plot_sizes(comparison: "Comparison", ax: "Axes | None" = None) -> "Axes":
    """Draw each arm's chance of at least so many infections, and the size that is major."""
    from matplotlib import ticker

    ax = style.axes(ax)
    for name, colour in _colours(comparison).items():
        size, runs = np.unique(comparison.values(name), return_counts=True)
        least = np.cumsum(runs[::-1])[::-1] / runs.sum()
        ax.step([0, *size, size[-1]], [1, *least, 0], color=colour, label=style.label(name, 30))
    by = style.label(moment(comparison.provenance["until"], comparison.scenario.time_unit))
    ax.axvline(comparison.major_size, color=style.GREY, linestyle=":")
    ax.set(xlabel=f"New infections by {by}", ylabel="Chance of at least so many", ylim=(0, 1.04))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    _few_ticks(ax)
    return _finish(comparison, ax)


def plot_averted(comparison: "Comparison", ax: "Axes | None" = None) -> "Axes":
    """Draw the infections that each arm averts, with the paired interval and the ODE's answer."""
    from matplotlib.lines import Line2D

    ax, colours = style.axes(ax), _colours(comparison)
    first, *others = colours
    for row, name in enumerate(others):
        found = comparison.averted(name)
        ax.plot([found.low, found.high], [row, row], "|-", color=colours[name])
        ax.plot(found.value, row, "o", color=colours[name], markersize=5)
    keys = [Line2D([], [], color=style.GREY, marker="o", markersize=5, label="Runs, 95% interval")]
    ode = [comparison.ode(first) - comparison.ode(name) for name in others]
    if np.isfinite(ode).any():
        keys += ax.plot(ode, range(len(others)), "x", color=style.THEORY, label="ODE")
    ax.vlines(0, -0.4, len(others) - 0.5, color=style.GREY, linewidth=0.8)
    ax.set_yticks(range(len(others)), [style.label(name, 30) for name in others])
    ax.set(ylim=(len(others) - 0.5, -0.8 - len(others) / 20), xlabel="Infections averted")
    ax.legend(handles=keys, loc="upper center", ncols=2, handletextpad=0.4, columnspacing=0.8)
    _few_ticks(ax)
    return _finish(comparison, ax, legend=False)
