"""The final sizes of runs, minor and major."""

from typing import TYPE_CHECKING

import numpy as np

from abm.methods import APPROXIMATIONS
from experiments.plots import style
from experiments.text import moment, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from abm.results.runs import Outcomes
    from odecheck.epidemic.major import MajorOutbreaks

_BINS = 60


def size_bins(largest: float) -> np.ndarray:
    """Return even edges that lie between whole numbers, from 0 to `largest`."""
    width = max(1, round(largest / _BINS))
    return np.arange(0, largest + width + 1, width) - 0.5


@style.lettered
def plot_final_sizes(
    runs: "Outcomes", ax: "Axes | None" = None, major: float | None = None
) -> "Axes":
    """Draw a histogram of the runs' new infections, with minor and major outbreaks told apart.

    Args:
        runs: From `abm.simulate` or `abm.summarise`.
        ax: The axes to draw on; new ones by default.
        major: The infections that make an outbreak major; see `odecheck.major_outbreaks`.

    Returns:
        The axes.

    Examples:
        >>> plot_final_sizes(abm.simulate("sir", replicates=50, seed=1)).get_ylabel()
        'Share of runs'
    """
    from odecheck.epidemic.major import major_outbreaks

    return plot_split(major_outbreaks(runs, major), ax)


def plot_split(found: "MajorOutbreaks", ax: "Axes | None" = None) -> "Axes":
    """Draw `plot_final_sizes` for runs that are already sorted."""
    from matplotlib import ticker

    ax, sizes, large = style.axes(ax, (7, 3.6)), found.final_size, found.major
    edges = size_bins(max(sizes.max(), found.size))
    kinds = {
        f"Minor: under {found.size:,.0f} infections": (~large, style.BLUE),
        f"Major: {percent(found.share)}": (large, style.VERMILION),
    }
    below = np.zeros(len(edges) - 1)
    for name, (chosen, colour) in kinds.items():
        shares = np.histogram(sizes[chosen], edges)[0] / len(sizes)
        ax.bar(edges[:-1], shares, np.diff(edges), below, align="edge", color=colour, label=name)
        below += shares
    ax.axvline(found.size - 0.5, color=style.GREY, linestyle=":")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    title = f"Final sizes of {len(sizes):,} runs"
    title += f" (approximate: {APPROXIMATIONS[found.method]})" if found.method != "exact" else ""
    by = style.label(moment(found.until, found.scenario.time_unit))
    ax.set(xlabel=f"New infections by {by}", ylabel="Share of runs", title=title)
    ax.set_ylim(0, 1.05 * below.max())
    ax.legend()
    return ax
