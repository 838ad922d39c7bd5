"""Simulated runs over time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from abm.errors import ScenarioError, unknown
from abm.methods import APPROXIMATIONS
from experiments.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from abm.results.runs import Runs, Summary

Ensemble: TypeAlias = "Runs | Summary"

MOST_PATHS = 20
MOST_PANELS = 4
MOST_CITIES = 80


def _position(kind: str, name: str, known: Sequence[str]) -> int:
    if name not in known:
        raise unknown(kind, name, known)
    return known.index(name)


def _pooled(runs: Ensemble, states: Sequence[str], city: str | None) -> np.ndarray:
    """Return [run, time] for some states together. A summary gives its mean as the one run."""
    scenario = runs.scenario
    counts = runs.counts if hasattr(runs, "counts") else runs.mean[None]
    if city is not None:
        counts = counts[:, :, [_position("city", city, scenario.cities)]]
    chosen = [_position("state", state, scenario.states) for state in states]
    # State by state, since picking several would copy them.
    total = sum((counts[..., k].sum(axis=2) for k in chosen), np.zeros(counts.shape[:2]))
    total = np.ma.filled(total, np.nan)
    # A run that stopped at extinction has no cases from then on; its other counts are unknown.
    return np.nan_to_num(total) if set(states) <= set(scenario.infected) else total


def _solved(runs: Ensemble) -> np.ndarray | None:
    """Return the ODE's cases at the runs' times, or warn of why there are none."""
    from odecheck import solve

    try:
        return solve(runs.scenario, runs.times).by_stratum @ runs.scenario.strata.cases
    except ScenarioError as error:
        style.warn([f"The ODE is not drawn: {error}"])
        return None


def _finish(ax: "Axes", runs: Ensemble, quantity: str, title: str) -> "Axes":
    title += f" (approximate: {APPROXIMATIONS[runs.method]})" if runs.approximate else ""
    ax.set(xlabel=style.time_label(runs.scenario), ylabel=quantity, title=title)
    ax.margins(x=0)
    return ax


@style.lettered
def plot_states(
    runs: Ensemble,
    city: str | None = None,
    states: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each state's mean, in one city or in all, with a band over the middle 90% of runs.

    A summary, which has no runs, gets no band. Lines end where a stopped run leaves them unknown.

    Args:
        runs: From `abm.simulate` or `abm.summarise`.
        city: Where to count; by default in all cities together.
        states: Those to draw; by default all of people, and none of vectors or reservoirs.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.
    """
    ax, colours = style.axes(ax), style.state_colours(runs.scenario)
    disease = runs.scenario.disease
    for state in (states := states or disease.people):
        paths = _pooled(runs, [state], city)
        ax.plot(runs.times, paths.mean(axis=0), color=colours[state], label=style.label(state))
        if len(paths) > 1:
            low, high = np.quantile(paths, [0.05, 0.95], axis=0)
            ax.fill_between(runs.times, low, high, color=colours[state], alpha=0.2, linewidth=0)
    ax.set_ylim(bottom=0)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(ax.lines) // 10)
    alone = len(runs.scenario.cities) == 1
    place = runs.scenario.cities[0] if alone else "All cities" if city is None else city
    species = " and ".join(dict.fromkeys(disease.species[state] for state in states))
    quantity = "People present" if set(states) <= set(disease.living) else species.capitalize()
    return _finish(ax, runs, quantity, style.label(place, 40))


def plot_panels(runs: Ensemble) -> list["Axes"]:
    """Draw `plot_states` for each of a few cities, or all together, and each group of states."""
    scenario = runs.scenario
    groups = list(style.state_groups(scenario).values())
    cities = scenario.cities if len(scenario.cities) <= MOST_PANELS else (None,)
    columns = 2 if len(groups) == 4 else len(groups)
    panels = iter(style.panels(len(cities) * len(groups), columns, (4.4, 2.6)))
    return [plot_states(runs, city, group, next(panels)) for city in cities for group in groups]


@style.lettered
def plot_cases(runs: Ensemble, ax: "Axes | None" = None, *, ode: bool = False) -> "Axes":
    """Draw the cases in all cities: the first runs one by one, and the mean of them all.

    Args:
        runs: From `abm.simulate` or `abm.summarise`.
        ax: The axes to draw on; new ones by default.
        ode: Also solve the ODE, and draw its cases over the runs.

    Returns:
        The axes.

    Examples:
        >>> runs = abm.simulate(abm.load("sir"), replicates=5, seed=1)
        >>> plot_cases(runs).get_ylabel()
        'Cases (people)'
    """
    solved = _solved(runs) if ode else None
    ax, count = style.axes(ax, (7, 3.6)), len(runs.replicates)
    paths = _pooled(runs, runs.scenario.disease.cases, None)
    if len(paths) > 1:
        shown = paths[:MOST_PATHS]
        lines = ax.plot(runs.times, shown.T, color=style.VERMILION, alpha=0.35, linewidth=0.8)
        lines[0].set_label("Each run" if len(shown) == count else f"The first {len(shown)} runs")
    mean = f"Mean of {count:,} runs" if count > 1 else "One run"
    ax.plot(runs.times, paths.mean(axis=0), color="#7a2e00", linewidth=2, label=mean)
    if solved is not None:
        ax.plot(runs.times, solved, "--", color=style.THEORY, label="ODE")
    ax.set_ylim(bottom=0)
    ax.legend()
    return _finish(ax, runs, "Cases (people)", "Cases")


@style.lettered
def plot_cities(runs: Ensemble, ax: "Axes | None" = None) -> "Axes":
    """Draw mean prevalence as a heat map with a row a city, in the order that they peak.

    Args:
        runs: From `abm.simulate` or `abm.summarise`.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.
    """
    from matplotlib import colors, ticker

    scenario = runs.scenario
    counts = runs.counts if hasattr(runs, "counts") else runs.mean[None]
    living = np.isin(scenario.states, scenario.disease.living)
    ill = living & np.isin(scenario.states, scenario.disease.cases)
    cases = np.ma.filled(counts, 0).mean(axis=0)[..., ill].sum(axis=-1)
    people = np.ma.filled(counts.mean(axis=0), 0)[..., living].sum(axis=-1)
    share = np.divide(cases, people, out=np.zeros_like(cases), where=people > 0).T
    rows = np.argsort(-share.max(axis=1), kind="stable")[:MOST_CITIES]
    rows = rows[np.argsort(np.where(share.any(axis=1), share.argmax(axis=1), np.inf)[rows])]
    ax = style.axes(ax, (7.5, max(2.8, 1.2 + 0.125 * len(rows))))
    mesh = ax.pcolormesh(
        runs.times,
        np.arange(len(rows)),
        share[rows],
        shading="nearest",
        cmap="YlOrBr",
        norm=colors.PowerNorm(0.5, 0, share.max() or 1),
        rasterized=True,
    )
    names = [style.label(scenario.cities[row], 30) for row in rows]
    ax.set_yticks(np.arange(len(rows)), names, size=7 if len(rows) > 20 else 9)
    ax.invert_yaxis()
    bar = ax.figure.colorbar(mesh, ax=ax, format=ticker.PercentFormatter(1), aspect=30)
    bar.set_label("Cases among those present")
    whole = len(rows) == len(scenario.cities)
    return _finish(ax, runs, "City", "Each city" if whole else f"The {len(rows)} worst hit")
