"""One run so far, over the whole of its ODE."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from experiments.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from abm import Scenario

UNITS = {"people": "People", "vectors": "Vectors", "reservoirs": "Reservoir"}


def panels(scenario: "Scenario") -> list[list[str]]:
    """Return the groups of states that share a scale: by species, and the infected apart."""
    species, infected = scenario.disease.species, scenario.infected
    groups = (
        [s for s in scenario.states if species[s] == kind and (s in infected) == ill]
        for kind in UNITS
        for ill in (True, False)
    )
    return [group for group in groups if group]


@style.lettered
def plot_so_far(
    scenario: "Scenario",
    states: Sequence[str],
    run: tuple[np.ndarray, np.ndarray],
    ode: tuple[np.ndarray, np.ndarray],
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw `states`, which are of one species: the run solid, the ODE dashed.

    Each is times and counts [time, state].
    """
    ax, colours = style.axes(ax), style.state_colours(scenario)
    for state in states:
        column, colour = scenario.states.index(state), colours[state]
        ax.plot(ode[0], ode[1][:, column], "--", color=colour, linewidth=1)
        ax.plot(run[0], run[1][:, column], color=colour, linewidth=1.8, label=style.label(state))
        ax.plot(run[0][-1], run[1][-1, column], "o", color=colour, markersize=4, clip_on=False)
    unit = UNITS[scenario.disease.species[states[0]]]
    ax.set(xlim=(0, ode[0][-1]), ylim=(0, None), ylabel=unit)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handlelength=1.2)
    return ax
