"""One call that draws any result."""

import importlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.errors import ScenarioError, unknown
from experiments.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAPS = ("reached", "arrival", "infections", "outbreak")
# By a result's class, its kinds of figure, with the default first: `module.function` in this
# package. Nothing is imported until it is drawn.
KINDS: dict[str, dict[str, str]] = {
    "Outcomes": {
        "cases": "results._cases",
        "states": "runs.plot_states",
        "final_sizes": "sizes.plot_final_sizes",
        "survival": "results._survival",
        "cities": "runs.plot_cities",
        "map": "maps.plot_map",
    },
    "Scenario": {
        "diagram": "diagram.plot_flow_diagram",
        "network": "network.plot_network",
        "map": "maps.plot_map",
    },
    "MajorOutbreaks": {"final_sizes": "sizes.plot_split"},
    "Comparison": {
        "overview": "comparison.plot_comparison",
        "cases": "comparison.plot_cases",
        "final_sizes": "comparison.plot_sizes",
        "averted": "comparison.plot_averted",
    },
    "Solution": {"states": "theory.plot_solution"},
    "LinearNoise": {"states": "theory.plot_noise"},
    "Outbreak": {"states": "results._outbreak"},
    "Branching": {
        "survival": "extinction.plot_early_extinction",
        "cities": "extinction.plot_seeding",
        "map": "maps.plot_map",
    },
    "OutbreakByDate": {"dates": "extinction.plot_by_date"},
    "ExtinctionTimes": {"survival": "extinction.plot_survival"},
    "LocalFadeouts": {"cities": "extinction.plot_local_fadeouts"},
    "MasterEquation": {"final_sizes": "results._exact_sizes"},
    "QuasiStationary": {"distribution": "results._settled"},
    "Persistence": {"distribution": "results._settled"},
    "RareExtinction": {"levels": "extinction.plot_levels"},
    "Fit": {"cases": "fit.plot_fit"},
    "Verdict": {"states": "results._checked", "offspring": "verdict.plot_offspring"},
}


@style.lettered
def plot(result: Any, kind: str | None = None, ax: "Axes | None" = None, **options: Any) -> Any:
    """Draw a result, or a scenario. `result.plot()` calls this.

    Args:
        result: What a function of `abm`, `odecheck` or `experiments` returned.
        kind: Which of its figures; by default the first. Runs have "cases", with the ODE over
            them, "states", "final_sizes", "survival", "cities" and "map".
        ax: The axes to draw on; by default those of a new pyplot figure.
        **options: For that figure's own function, such as `boundaries=` for a map.

    Returns:
        The axes, or a list of them if the figure has several panels.

    Examples:
        >>> plot(abm.simulate("sir", replicates=20, seed=1), "survival").get_ylabel()
        'Share of runs still going'
    """
    name = type(result).__name__
    kinds = next((KINDS[c.__name__] for c in type(result).__mro__ if c.__name__ in KINDS), None)
    if kinds is None:
        fix = "Its table is to_frame()."
        if not hasattr(result, "provenance"):
            fix = "Give a result or a Scenario; a sweep has its own functions in experiments.plots."
        raise ScenarioError(f"there is no figure of a result of type {name}. {fix}")
    if hasattr(kind, "figure"):
        raise ScenarioError("the second argument is the kind of figure. Give the axes as ax=.")
    if kind in _MAPS and "map" in kinds:
        kind, options = "map", {"quantity": kind} | options
    if (kind := kind or next(iter(kinds))) not in kinds:
        raise unknown(f"figure of {name}", str(kind), kinds)
    module, function = kinds[kind].split(".")
    draw: Callable[..., Any] = getattr(importlib.import_module(f"{__package__}.{module}"), function)
    taken = [*inspect.signature(draw).parameters][1:]
    if strange := [option for option in options if option not in taken]:
        raise unknown(f"option of the figure {kind!r}", strange[0], taken)
    return draw(result, ax=ax, **options)


def _cases(runs: Any, ax: "Axes | None" = None, ode: bool = True) -> "Axes":
    from experiments.plots.runs import plot_cases

    return plot_cases(runs, ax, ode=ode)


def _survival(runs: Any, ax: "Axes | None" = None) -> "Axes":
    from abm.methods import APPROXIMATIONS
    from experiments.plots.extinction import plot_survival
    from odecheck.extinction.survival import ExtinctionTimes

    until = float(runs.times[-1])
    found = ExtinctionTimes(scenario=runs.scenario, outcomes=runs.outcomes(), until=until)
    ax = plot_survival(found, ax=ax)
    note = f" (approximate: {APPROXIMATIONS[runs.method]})" if runs.approximate else ""
    ax.set_title(f"Time to the first fade-out{note}")
    return ax


def _outbreak(found: Any, ax: "Axes | None" = None) -> Any:
    from experiments.plots.theory import plot_solution
    from odecheck import solve

    return plot_solution(solve(found.scenario, np.linspace(0, found.until, 401)), ax)


def _exact_sizes(master: Any, ax: "Axes | None" = None) -> "Axes":
    from experiments.plots.extinction import plot_final_size

    return plot_final_size(master.final_size(), ax=ax)


def _settled(found: Any, ax: "Axes | None" = None) -> "Axes":
    from experiments.plots.extinction import plot_quasi_stationary

    table = found.distribution if hasattr(found, "distribution") else found.to_frame()
    return plot_quasi_stationary(table, ax)


def _checked(verdict: Any, ax: "Axes | None" = None) -> list["Axes"]:
    from experiments.plots.verdict import plot_comparison

    if ax is not None:
        raise ScenarioError("this figure has a panel for each state and place. Leave out ax=.")
    if not (ensemble := verdict.real_size.ensemble or verdict.parts[2].ensemble):
        raise ScenarioError("the check had no runs to set beside the ODE. Raise its budget.")
    return plot_comparison(ensemble)
