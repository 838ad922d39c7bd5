"""Figures, one module a topic.

A plot function takes `ax=None`, starts with `ax = style.axes(ax)` and returns the axes. Every
name that a user wrote goes through `style.label`, and a public function is `style.lettered`.
`results.KINDS` lists what `result.plot()` draws. These modules import matplotlib only inside
functions or under `TYPE_CHECKING`, so that a command without `--out` never loads it.
"""

from typing import TYPE_CHECKING

from abm.lazy import lazy_names

if TYPE_CHECKING:
    from experiments.plots.comparison import plot_comparison
    from experiments.plots.diagram import plot_flow_diagram
    from experiments.plots.maps import plot_map
    from experiments.plots.network import plot_network
    from experiments.plots.runs import plot_cases, plot_cities, plot_states
    from experiments.plots.sizes import plot_final_sizes
    from experiments.plots.sweep import (
        plot_correlations,
        plot_sweep_curve,
        plot_sweep_heat_map,
        plot_sweep_scatter,
    )

__all__ = [
    "plot_cases",
    "plot_cities",
    "plot_comparison",
    "plot_correlations",
    "plot_final_sizes",
    "plot_flow_diagram",
    "plot_map",
    "plot_network",
    "plot_states",
    "plot_sweep_curve",
    "plot_sweep_heat_map",
    "plot_sweep_scatter",
]

__getattr__, __dir__ = lazy_names(__name__)
