"""The cities at one moment: who is where, and who is travelling."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from abm.scenario.arguments import ScenarioLike, as_scenario
from experiments.plots import style
from experiments.plots.layout import city_positions
from experiments.text import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from abm import Scenario

MOST_ROUTES = 200
MOST_LABELS = 14


@style.lettered
def plot_network(
    scenario: ScenarioLike,
    stratum_counts: np.ndarray | None = None,
    ax: "Axes | None" = None,
    *,
    positions: np.ndarray | None = None,
    top: float | None = None,
) -> "Axes":
    """Draw each city sized by the people present and coloured by the share who are cases.

    A diamond on a route is the people away on it. Only living people are counted.

    Args:
        scenario: Whose cities and routes to draw.
        stratum_counts: The count in each stratum; by default the scenario's start.
        ax: The axes to draw on; new ones by default.
        positions: [city, xy]; by default from coordinates, or else from the routes.
        top: The share that gets the darkest colour.

    Returns:
        The axes.
    """
    from matplotlib import colormaps, colors, ticker

    scenario = as_scenario(scenario)
    strata, count = scenario.strata, len(scenario.cities)
    counts = np.asarray(scenario.initial if stratum_counts is None else stratum_counts)
    points = city_positions(scenario) if positions is None else positions
    living = counts * strata.living
    people, cases = (
        part.reshape(strata.shape[0], -1).sum(axis=1) for part in (living, living * strata.cases)
    )
    present, ill = (np.bincount(strata.pair_location, part, count) for part in (people, cases))
    share = _share(ill, present)
    look: dict[str, Any] = {
        "cmap": colormaps["YlOrBr"].with_extremes(bad="#e4eef5"),
        "norm": colors.PowerNorm(0.5, 0, max(top or 0, np.nan_to_num(share).max()) or 1),
        "edgecolors": "#444444",
        "linewidths": 0.6,
        "plotnonfinite": True,
    }
    ax = style.axes(ax, (6.4, 4.8))
    largest = min(5000, 22000 / count)  # square points
    area = np.maximum(largest * present / max(present.max(), 1), 14)
    order = np.argsort(-area, kind="stable")
    dots = ax.scatter(
        points[order, 0], points[order, 1], area[order], share[order], zorder=3, **look
    )
    _draw_routes(ax, scenario, points, people, cases, largest / max(present.max(), 1), look)
    for city in _labelled(points, order):
        text = style.label(scenario.cities[city], 24) + f"\n{number(round(present[city]))}" * (
            count <= 8
        )
        offset = 0, -math.sqrt(area[city]) / 2 - 2
        place: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "top"}
        ax.annotate(text, tuple(points[city]), offset, size=9 if count <= 8 else 8, **place)
    margin = 0.25 if count <= 8 else 0.08
    width, height = np.abs(points).max(axis=0) + margin
    ax.set(xlim=(-width, width), ylim=(-height, height), aspect="equal")
    ax.set_axis_off()
    if scenario.disease.cases:
        bar = ax.figure.colorbar(dots, ax=ax, shrink=0.7, format=ticker.PercentFormatter(1))
        bar.set_label("Cases among those present (blue: none)")
    return ax


def _share(cases: np.ndarray, people: np.ndarray) -> np.ndarray:
    """Return the share who are cases, as NaN where there is none so that a fade-out shows."""
    return np.divide(cases, people, out=np.full(len(cases), np.nan), where=cases > 0)


def _labelled(points: np.ndarray, order: np.ndarray) -> list[int]:
    """Return the largest cities that are far enough apart for their names to be read."""
    chosen: list[int] = []
    for city in order.tolist():
        if (np.abs(points[chosen] - points[city]) > (0.14, 0.06)).any(axis=1).all():
            chosen.append(city)
        if len(chosen) == MOST_LABELS:
            break
    return chosen


def _draw_routes(
    ax: "Axes",
    scenario: "Scenario",
    points: np.ndarray,
    people: np.ndarray,
    cases: np.ndarray,
    area_a_person: float,
    look: dict[str, Any],
) -> None:
    from matplotlib.collections import LineCollection

    routes, strata, count = scenario.routes, scenario.strata, len(scenario.cities)
    moves = np.flatnonzero(~routes.round_trip)[: 10 * MOST_ROUTES]
    ends = np.column_stack([routes.origin[moves], routes.destination[moves]])
    ax.add_collection(LineCollection(list(points[ends]), colors="#bbbbbb", linestyles=":"))
    # Commuters are drawn with the other visitors from their city.
    key = strata.pair_residence * count + strata.pair_location
    _, first, alike = np.unique(key, return_index=True, return_inverse=True)
    people, cases = (np.bincount(first[alike], part, len(key)) for part in (people, cases))
    pairs = first[first >= count]
    pairs = pairs[np.argsort(-people[pairs], kind="stable")[:MOST_ROUTES]]
    home, away = points[strata.pair_residence[pairs]], points[strata.pair_location[pairs]]
    aside = (away - home) @ np.array([[0, -0.03], [0.03, 0]])  # keeps the two directions apart
    widths = 0.4 + 3 * people[pairs] / max(people[pairs].max(initial=0), 1)
    lines = list(np.stack([home + aside, away + aside], axis=1))
    ax.add_collection(LineCollection(lines, colors="#b0b7bd", linewidths=widths, zorder=1))
    used = people[pairs] > 0
    spot, pairs = (0.35 * home + 0.65 * away + aside)[used], pairs[used]
    area = np.maximum(people[pairs] * area_a_person / 4, 5)
    ax.scatter(
        spot[:, 0], spot[:, 1], area, _share(cases, people)[pairs], marker="D", zorder=2, **look
    )
