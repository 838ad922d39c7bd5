"""The command line, reports, the viewer, sweeps, reproductions and benchmarks."""

from typing import TYPE_CHECKING

from abm.lazy import lazy_names

if TYPE_CHECKING:
    from experiments import plots as plots
    from experiments.comparison.compare import compare
    from experiments.plots.results import plot
    from experiments.sweeps.correlations import rank_correlations
    from experiments.sweeps.sweep import load_sweep, sweep

__all__ = ["compare", "load_sweep", "plot", "rank_correlations", "sweep"]

__getattr__, __dir__ = lazy_names(__name__)
