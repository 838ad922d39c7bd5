"""Figures of a sweep, drawn from its summary."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from experiments.plots import style
from experiments.text import with_unit

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

NAMES = {
    "r0": "R0",
    "major_outbreak_share": "Chance of a major outbreak",
    "extinct_share": "Share of runs extinct",
    "extinction_time": "Median extinction time",
    "restricted_mean_time": "Restricted mean time",
    "final_size": "Final size (infections)",
    "peak": "Peak (cases)",
    "ode_final_size": "ODE final size (infections)",
    "ode_peak": "ODE peak (cases)",
}
MOST_MARKED = 40  # more points than this get a band in place of markers and bars


def varied(summary: "pd.DataFrame") -> list[str]:
    """Return the varied columns that take more than one value."""
    return [name for name in summary.attrs["vary"] if summary[name].nunique() > 1]


def threshold_brackets(summary: "pd.DataFrame", name: str) -> list[tuple[float, float]]:
    """Return the neighbouring values of `name` between which R0 passes 1."""
    known = summary.dropna(subset="r0").sort_values(name)
    values, above = known[name].tolist(), known["r0"].to_numpy() > 1
    return [(values[k], values[k + 1]) for k in np.flatnonzero(np.diff(above))]


def _name(summary: "pd.DataFrame", outcome: str) -> str:
    name = NAMES.get(outcome) or style.label(outcome)
    unit = summary.attrs["scenario"]["time_unit"]
    return with_unit(name, style.label(unit)) if outcome.endswith("time") else name


def _finite(column: "pd.Series") -> np.ndarray:
    values = column.to_numpy(dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def _label_axis(ax: "Axes", letter: str, summary: "pd.DataFrame", name: str) -> None:
    from matplotlib import ticker

    axis = getattr(ax, f"{letter}axis")
    axis.set_label_text(style.label(name))
    if name in summary.attrs["log"]:
        ax.set(**{f"{letter}scale": "log"})
        if summary[name].max() < 50 * summary[name].min():  # the default labels would collide
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(ticker.NullFormatter())


@style.lettered
def plot_sweep_curve(
    summary: "pd.DataFrame",
    outcome: str = "extinct_share",
    ax: "Axes | None" = None,
    thresholds: Sequence[float] | None = None,
) -> "Axes":
    """Draw an outcome against the one thing varied, with its intervals and the ODE's value.

    R0 = 1 is marked at `thresholds` or, without them, over the step in which R0 passes it.

    Args:
        summary: From `experiments.sweep` or `experiments.load_sweep`.
        outcome: A column of the summary.
        ax: The axes to draw on; new ones by default.
        thresholds: The values at which R0 is 1.

    Returns:
        The axes.
    """
    ax = style.axes(ax)
    name = (varied(summary) or summary.attrs["vary"])[0]
    rows = summary.sort_values(name)
    x, y, until = rows[name], _finite(rows[outcome]), summary.attrs["until"]
    marker = "o" if len(rows) <= MOST_MARKED else ""
    if f"{outcome}_low" in rows:
        ends = rows[[f"{outcome}_low", f"{outcome}_high"]].replace(np.inf, until).to_numpy().T
        if marker:
            ax.vlines(x, *ends, color=style.AGENTS, linewidth=1)
        else:
            ax.fill_between(x, *ends, color=style.AGENTS, alpha=0.25, linewidth=0)
        ax.plot(x, y, color=style.AGENTS, marker=marker, markersize=4, label="Agents")
        if (late := np.isinf(rows[outcome])).any():
            ax.plot(
                x[late],
                [until] * late.sum(),
                "^",
                color=style.AGENTS,
                mfc="white",
                label="After the end",
            )
    else:
        ax.plot(x, y, "--", color=style.THEORY, marker=marker, markersize=3)
    if f"ode_{outcome}" in rows:
        ax.plot(x, rows[f"ode_{outcome}"], "--", color=style.THEORY, label="ODE")
    marks: list[Any] = [
        ax.axvline(value, color=style.VERMILION, linestyle=":") for value in thresholds or ()
    ]
    if thresholds is None:
        brackets = threshold_brackets(summary, name)
        marks = [ax.axvspan(*ends, color=style.VERMILION, alpha=0.15, lw=0) for ends in brackets]
    if outcome == "r0":
        marks.append(ax.axhline(1, color=style.VERMILION, linestyle=":"))
    elif outcome.endswith("_share"):
        ax.set_ylim(-0.03, 1.03)
    else:
        ax.set_ylim(bottom=0)
    if marks:
        marks[0].set_label("R0 = 1")
    _label_axis(ax, "x", summary, name)
    ax.set_ylabel(_name(summary, outcome))
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _edges(centres: np.ndarray, log: bool) -> np.ndarray:
    places = np.log(centres) if log else centres
    padded = np.pad(places, 1, mode="reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if log else edges


@style.lettered
def plot_sweep_heat_map(
    summary: "pd.DataFrame", outcome: str = "extinct_share", ax: "Axes | None" = None
) -> "Axes":
    """Draw an outcome over a grid of two things varied, with the contour of R0 = 1.

    Args:
        summary: From `experiments.sweep` or `experiments.load_sweep`.
        outcome: A column of the summary.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.
    """
    from matplotlib import patheffects

    ax = style.axes(ax, size=(5.5, 4.2))
    across, up = varied(summary)
    grid, r0 = (summary.pivot(index=up, columns=across, values=name) for name in (outcome, "r0"))
    x, y = grid.columns.to_numpy(), grid.index.to_numpy()
    logs = summary.attrs["log"]
    cells = np.ma.masked_invalid(grid.to_numpy(dtype=float))
    mesh = ax.pcolormesh(_edges(x, across in logs), _edges(y, up in logs), cells, cmap=style.HEAT)
    if outcome.endswith("time"):
        mesh.set_clim(0, None if cells.count() else summary.attrs["until"])
    elif outcome.endswith("_share") or not cells.count():
        mesh.set_clim(0, 1)
    ax.set_facecolor("0.85")
    ax.figure.colorbar(mesh, ax=ax, label=_name(summary, outcome))
    _label_axis(ax, "x", summary, across)
    _label_axis(ax, "y", summary, up)
    if (r0 > 1).any(axis=None) and (r0 <= 1).any(axis=None):
        outline: Any = [patheffects.withStroke(linewidth=3.5, foreground="white")]
        contour = ax.contour(x, y, np.ma.masked_invalid(r0), [1], colors=style.VERMILION)
        contour.set_path_effects(outline)
        ax.plot([], [], color=style.VERMILION, label="R0 = 1")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, borderpad=0.2)
    return ax


@style.lettered
def plot_sweep_scatter(
    summary: "pd.DataFrame", name: str, outcome: str = "extinct_share", ax: "Axes | None" = None
) -> "Axes":
    """Draw an outcome against one of several things varied, telling R0 over 1 from under.

    Args:
        summary: From `experiments.sweep` or `experiments.load_sweep`.
        name: The varied column to put across.
        outcome: A column of the summary.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.
    """
    ax = style.axes(ax)
    r0 = summary["r0"]
    for chosen, colour, marker, label in (
        (r0 <= 1, style.BLUE, "o", "R0 ≤ 1"),
        (r0 > 1, style.VERMILION, "^", "R0 > 1"),
        (r0.isna(), style.GREY, "s", "No R0"),
    ):
        if len(rows := summary[chosen]):
            ax.scatter(rows[name], _finite(rows[outcome]), 12, colour, marker=marker, label=label)
    _label_axis(ax, "x", summary, name)
    ax.set_ylabel(_name(summary, outcome))
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0, handletextpad=0)
    return ax


@style.lettered
def plot_correlations(
    table: "pd.DataFrame", outcome: str = "extinct_share", ax: "Axes | None" = None
) -> "Axes":
    """Draw each input's partial rank correlation with an outcome, with its interval.

    Args:
        table: From `experiments.rank_correlations`.
        outcome: One of the outcomes in it.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.
    """
    ax = style.axes(ax)
    rows = table[table["outcome"] == outcome]
    places = np.arange(len(rows))
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    ax.hlines(places, rows["low"], rows["high"], color=style.AGENTS)
    ax.plot(rows["correlation"], places, "o", color=style.AGENTS)
    ax.set_yticks(places, [style.label(name, 24) for name in rows["input"]])
    ax.set(xlim=(-1.05, 1.05), ylim=(len(rows) - 0.5, -0.5), xlabel="Partial rank correlation")
    ax.set_title(NAMES.get(outcome) or style.label(outcome))
    return ax
