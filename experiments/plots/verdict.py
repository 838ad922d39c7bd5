"""The agents over the ODE, and their offspring over the next-generation matrix."""

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from abm import ScenarioError
from experiments.plots import style
from experiments.plots.live import UNITS
from odecheck.ode.linear_noise import linear_noise
from odecheck.verdict.bands import BAND, Ensemble
from odecheck.verdict.offspring import BY_SEED, SEEDED
from odecheck.verdict.validate import Verdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ROWS, MOST_COLUMNS = 3, 6
_QUICK_NOISE = 100  # strata; the approximation costs the cube of this


def plot_comparison(ensemble: Ensemble) -> list["Axes"]:
    """Draw a panel for each place and state. With many cities: all, and the two largest."""
    scenario = ensemble.scenario
    places = list(range(len(scenario.cities)))
    if len(places) > MOST_ROWS:
        places = [-1, *np.argsort(-ensemble.ode[0, :-1].sum(axis=1))[: MOST_ROWS - 1].tolist()]
    chosen = sorted(scenario.states, key=lambda state: state not in scenario.infected)
    states = [state for state in scenario.states if state in chosen[:MOST_COLUMNS]]
    columns = 3 if len(places) == 1 and len(states) > 4 else len(states)
    panels = style.panels(len(places) * len(states), columns, size=(max(3, 8 / columns), 2.6))
    deviation, before = _noise(ensemble), ""
    for number, ax in enumerate(panels):
        place, state = places[number // len(states)], states[number % len(states)]
        _draw_panel(ax, ensemble, deviation, place, state)
        unit = UNITS[scenario.disease.species[state]]
        ax.set_ylabel(unit * (number % columns == 0 or unit != before))
        before = unit
        ax.set_xlabel(style.time_label(scenario) * (number >= len(panels) - columns))
    figure = panels[0].figure
    figure.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
        fontsize=9,
    )
    title = f"{ensemble.runs} runs of {scenario.initial[scenario.strata.people].sum():,} people"
    figure.suptitle(title, fontsize=11)
    return panels


def _noise(ensemble: Ensemble) -> np.ndarray | None:
    """Return the linear-noise standard deviation [time, place, state], if it applies."""
    if ensemble.scenario.strata.size > _QUICK_NOISE:
        return None
    try:
        noise = linear_noise(ensemble.scenario, ensemble.times)
    except ScenarioError:
        return None
    return np.sqrt(np.concatenate([noise.variance, noise.total_variance[:, None]], axis=1))


def _draw_panel(
    ax: "Axes", ensemble: Ensemble, deviation: np.ndarray | None, place: int, state: str
) -> None:
    scenario, times = ensemble.scenario, ensemble.times
    cell = np.s_[:, place, scenario.states.index(state)]
    colour, ode = style.state_colours(scenario)[state], ensemble.ode[cell]
    band = ensemble.low[cell], ensemble.high[cell]
    ax.plot(times, ensemble.mean[cell], color=colour, lw=2.4, label="Agents: mean")
    ax.fill_between(
        times, *band, color=colour, alpha=0.25, lw=0, label=f"Agents: {BAND:.0%} of runs"
    )
    ax.plot(times, ode, color=style.THEORY, ls="--", lw=1.1, label="ODE")
    if deviation is not None:
        low, high = ax.get_ylim()
        reach = NormalDist().inv_cdf((1 + BAND) / 2) * deviation[cell]
        edges = np.column_stack([np.maximum(ode - reach, 0), ode + reach])
        lines = ax.plot(times, edges, color=style.THEORY, ls=":", lw=0.9)
        lines[0].set_label(f"Linear noise: {BAND:.0%}")
        # Where the approximation breaks down it must not flatten the curves.
        room = (high - low) / 4
        ax.set_ylim(max(ax.get_ylim()[0], low - room), min(ax.get_ylim()[1], high + room))
    where = "all cities" if place < 0 else style.label(scenario.cities[place], 22)
    ax.set_title(f"{style.label(state, 14)} in {where}")
    ax.margins(x=0)


def plot_offspring(verdict: Verdict, ax: "Axes | None" = None) -> "Axes":
    """Draw the measured offspring, for R0 and each city and kind of case, over the theory's."""
    rows = verdict.to_frame()
    rows = rows[rows["comparison"].isin(["R0", BY_SEED])]
    many, places = len(rows) > 6, np.arange(len(rows))
    ax = style.axes(ax, size=(max(5, 0.15 * len(rows)), 3.6))
    bars = [rows["agents"] - rows["low"], rows["high"] - rows["agents"]]
    ax.errorbar(places, rows["agents"], bars, fmt="o", ms=4, color=style.AGENTS, label="Agents")
    ax.hlines(rows["theory"], places - 0.4, places + 0.4, style.THEORY, lw=1, label="Theory")
    names = [style.label(name.removeprefix(SEEDED), 18) for name in rows["quantity"]]
    ax.set_xticks(places, names, rotation=90 * many, fontsize=7 if many else 9)
    ax.set(xlabel="Where the index cases start", ylabel="Offspring of a case")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax
