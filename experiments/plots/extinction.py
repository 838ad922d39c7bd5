"""Figures of extinction. Each draws on `ax`, or on a new figure, and returns the axes."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from abm.estimates import wilson
from experiments.plots import style
from odecheck.extinction.changing import ChangingBranching
from odecheck.extinction.major import deciding_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from abm import Scenario
    from odecheck.extinction.dates import OutbreakByDate
    from odecheck.extinction.fate import Branching
    from odecheck.extinction.local import LocalFadeouts
    from odecheck.extinction.minor import MinorOutbreaks
    from odecheck.extinction.splitting import RareExtinction
    from odecheck.extinction.survival import ExtinctionTimes
    from odecheck.extinction.trough import TroughFadeout

MOST_CITIES = 70


def _band(ax: "Axes", x: np.ndarray, bounds: np.ndarray, label: str) -> None:
    """Draw simulated values [point, (value, low, high)]."""
    ax.fill_between(x, bounds[:, 1], bounds[:, 2], color=style.AGENTS, alpha=0.25, linewidth=0)
    ax.plot(x, bounds[:, 0], color=style.AGENTS, label=label)


def plot_early_extinction(
    process: "Branching",
    cases: np.ndarray | None = None,
    runs: "MinorOutbreaks | None" = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the chance of having died out by each time, with the runs' share and its interval."""
    ax, limit = style.axes(ax), process.clearance(cases)
    changing = isinstance(process, ChangingBranching)  # each time then has a solve of its own
    shares = np.geomspace(1e-3, 1, 40) if changing else np.geomspace(1e-5, 1, 600)
    waits = np.append(0, shares) * (deciding_time(process) - process.start)
    trial = process.start + waits
    reached = process.by_time(trial, cases)
    times = trial[waits <= 1.2 * waits[np.argmax(reached >= 0.99 * reached[-1])]]
    if runs:
        ended = np.searchsorted(np.sort(runs.times), times, side="right")
        found = [wilson(int(count), len(runs.times)) for count in ended]
        bounds = np.array([(share.value, share.low, share.high) for share in found])
        _band(ax, times, bounds, f"{len(runs.times):,} runs, with 95% interval")
    ax.plot(times, reached[: len(times)], "--", color=style.THEORY, label="Branching process")
    ax.axhline(limit, color=style.GREY, linestyle=":", label=f"Its limit, {limit:.4g}")
    if (minor := process.probability(cases)) > limit + 1e-6:
        ax.axhline(minor, color=style.GREY, label=f"No major outbreak, {minor:.4g}")
    ax.set(xlabel=style.time_label(process.scenario), ylabel="Chance of having died out")
    ax.set_ylim(bottom=0)
    ax.legend(loc="lower right")
    return ax


def plot_by_date(curve: "OutbreakByDate", ax: "Axes | None" = None) -> "Axes":
    """Draw the chance of an outbreak by date of arrival, for the most dangerous seedings."""
    ax, colours = style.axes(ax), (style.BLUE, style.VERMILION, style.GREEN, style.PURPLE)
    for column, colour in zip(curve.leading(len(colours)), colours, strict=False):
        name = curve.name(column)
        name = style.label(name[0].upper() + name[1:], 50)
        ax.plot(curve.times, curve.reaching[:, column], color=colour, label=name, clip_on=False)
        ax.plot(curve.times, curve.outbreak[:, column], ":", color=colour)
    ax.plot([], [], ":", color=style.GREY, label="Chance that it never ends")
    ax.set(
        xlabel=style.time_label(curve.scenario, "Time of arrival"),
        ylabel=f"Chance of {curve.size:,.0f} infections or more",
    )
    ax.margins(x=0)
    ax.set_ylim(0, max(1.08 * ax.dataLim.y1, 0.01))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.02), ncols=2)
    return ax


def _city_axes(ax: "Axes | None", cities: list[str], total: int) -> "Axes":
    """Return axes with a row a city, the first at the top."""
    ax = style.axes(ax, size=(7, 1.6 + 0.17 * len(cities)))
    ax.set_yticks(range(len(cities)), [style.label(city, 30) for city in cities], fontsize=8)
    ax.set_ylim(len(cities) - 0.4, -0.6)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    if total > len(cities):
        ax.set_title(f"The highest {len(cities)} of {total:,} cities")
    return ax


def plot_seeding(process: "Branching", ax: "Axes | None" = None) -> "Axes":
    """Draw the chance that one case starts an outbreak, by city and state (and age, if any)."""
    return plot_ranking(process.scenario, process.to_frame(), ax)


def plot_ranking(scenario: "Scenario", table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw the column `outbreak` of a table that ranks single cases."""
    cities = list(table["city"].unique()[:MOST_CITIES])
    ax, colours = _city_axes(ax, cities, len(scenario.cities)), style.state_colours(scenario)
    for number, state in enumerate(scenario.infected):
        rows = table[(table["state"] == state) & table["city"].isin(cities)]
        ax.plot(
            rows["outbreak"],
            rows["city"].map(cities.index),
            "o+xs^"[number % 5],
            color=colours[state],
            label=f"Seeded as {style.label(state)}",
            clip_on=False,
        )
    ax.set_xlim(0, 1.1 * table["outbreak"].max() or 1)
    kinds = ["an age"] * bool(scenario.ages) + ["a commute"] * scenario.strata.has_commuters
    marks = f", a mark {' and '.join(kinds)}" * bool(kinds)
    ax.set_xlabel(f"Chance of a major outbreak from one case{marks}")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.02), ncols=4)
    return ax


def plot_survival(
    runs: "ExtinctionTimes", exact: np.ndarray | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the share of runs still going, and `exact` values at the same times."""
    ax, curve = style.axes(ax), runs.survival()
    times = curve["time"].to_numpy()
    _band(ax, times, curve.to_numpy()[:, 1:], f"{len(runs.times):,} runs, with 95% interval")
    if runs.censored:
        last = curve["survival"].iloc[-1]
        ax.plot(
            runs.until, last, "|", color=style.AGENTS, ms=12, label=f"{runs.censored:,} censored"
        )
    if exact is not None:
        ax.plot(times, exact, "--", color=style.THEORY, label="Master equation")
    ax.set(xlabel=style.time_label(runs.scenario), ylabel="Share of runs still going")
    ax.set_ylim(0, 1.02)
    ax.legend()
    return ax


def plot_local_fadeouts(found: "LocalFadeouts", ax: "Axes | None" = None) -> "Axes":
    """Draw each city's mean fade-outs and reintroductions, with intervals."""
    table = found.to_frame().nlargest(MOST_CITIES, "fadeouts")
    ax = _city_axes(ax, list(table["city"]), len(found.scenario.cities))
    for name, title, shift, colour in (
        ("fadeouts", "Fade-outs", -0.12, style.BLUE),
        ("reintroductions", "Reintroductions", 0.12, style.VERMILION),
    ):
        errors = table[name] - table[f"{name}_low"], table[f"{name}_high"] - table[name]
        rows = np.arange(len(table)) + shift
        ax.errorbar(table[name], rows, xerr=errors, fmt="o", ms=3, color=colour, label=title)
    ax.set_xlim(left=0)
    ax.set_xlabel("Mean number in a run")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.02), ncols=2)
    return ax


def plot_trough(
    found: "TroughFadeout", runs: "ExtinctionTimes", ax: "Axes | None" = None
) -> "Axes":
    """Draw the ODE's cases on a log scale, with a tick for each run's extinction."""
    ax, marks = style.axes(ax), found.landmarks
    end = min(1.3 * marks["time"].iloc[2], runs.until)
    ode = found.ode[found.ode["time"] <= end]
    ax.semilogy(ode["time"], ode["cases"], "--", color=style.THEORY, label="ODE")
    ax.plot(marks["time"], marks["cases"], "o", color=style.THEORY)
    ended = runs.times[runs.times <= end][:1000]
    ax.plot(ended, np.ones(len(ended)), "|", color=style.AGENTS, alpha=0.4, label="A run dies out")
    ax.set_ylim(np.clip(marks["cases"].iloc[1] / 3, 1e-3, 0.5), 2 * ode["cases"].max())
    ax.set(xlabel=style.time_label(found.scenario), ylabel="Cases")
    ax.legend()
    return ax


def plot_quasi_stationary(distribution: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw a distribution of cases on a log scale, with its interval if it has one."""
    ax, cases = style.axes(ax), distribution["cases"].to_numpy()
    if "low" in distribution:
        bounds = distribution[["probability", "low", "high"]].to_numpy()
        _band(ax, cases, bounds, "Particles, with 95% interval")
    else:
        ax.plot(
            cases, distribution["probability"], "--", color=style.THEORY, label="Master equation"
        )
    chances = distribution["probability"]
    ax.set(xlabel="Cases", ylabel="Chance, given that it has not died out", yscale="log")
    ax.set_ylim(max(min(chances.iloc[0], chances.max() / 1000) / 10, 1e-300), 3 * chances.max())
    ax.legend()
    return ax


def plot_final_size(
    distribution: pd.DataFrame, simulated: np.ndarray | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the exact distribution of new infections, over the runs' own."""
    ax, chances = style.axes(ax), distribution["probability"].to_numpy()
    top = int(np.searchsorted(np.cumsum(chances), 0.9999)) + 1
    width = -(-top // 100)
    edges = np.arange(0, top + width, width) - 0.5
    if simulated is not None:
        shares = np.histogram(simulated, edges)[0] / len(simulated)
        ax.stairs(shares, edges, fill=True, color=style.AGENTS, alpha=0.4, label="Runs")
    exact = np.histogram(distribution["infections"], edges, weights=chances)[0]
    ax.stairs(exact, edges, color=style.THEORY, label="Master equation")
    ax.set(xlabel="New infections", ylabel=f"Chance, in bins of {width}" if width > 1 else "Chance")
    ax.legend()
    return ax


def plot_levels(found: "RareExtinction", ax: "Axes | None" = None) -> "Axes":
    """Draw the chance of falling to each level of splitting."""
    ax, reached = style.axes(ax), found.levels[found.levels["probability"] > 0]
    ax.plot(reached["cases"], reached["probability"], "o-", color=style.AGENTS)
    others = (found.scenario.strata.infected & ~found.scenario.strata.cases).any()
    counted = "Infected people, vectors and reservoirs" if others else "Cases"
    ax.set(xlabel=counted, ylabel=f"Chance of falling this low by t = {found.until:g}")
    ax.set_yscale("log" if len(reached) else "linear")
    return ax
