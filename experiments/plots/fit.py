"""A fit against its table of cases."""

from typing import TYPE_CHECKING

from experiments.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from odecheck.fitting.result import Fit


def plot_fit(fit: "Fit", ax: "Axes | None" = None) -> "Axes":
    """Draw observed cases as dots and fitted ones as lines, for the cities with the most."""
    ax, series = style.axes(ax), [("", fit.cases)]
    if "city" in fit.cases:
        series = sorted(fit.cases.groupby("city"), key=lambda city: -city[1]["observed"].max())
    if len(series) > len(style.PALETTE):
        ax.set_title(f"The {len(style.PALETTE)} of {len(series)} cities with the most cases")
    for (city, rows), colour in zip(series, style.PALETTE, strict=False):
        dots, line = (style.label(city), None) if city else ("observed", "fitted ODE")
        ax.plot(rows["time"], rows["observed"], "o", color=colour, markersize=4, label=dots)
        ax.plot(rows["time"], rows["fitted"], color=colour if city else style.THEORY, label=line)
    ax.set_xlabel(style.time_label(fit.scenario))
    ax.set_ylabel("Cumulative cases" if fit.cumulative else "Cases since the row before")
    ax.set_ylim(bottom=0)
    ax.legend()
    return ax
