"""A number for each city, on a map."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.cells import cell_len

from abm.errors import ScenarioError, unknown
from abm.methods import APPROXIMATIONS
from abm.results.arrivals import seeded
from abm.results.runs import Outcomes
from abm.scenario.arguments import as_scenario
from experiments.plots import layout, style
from experiments.plots.boundaries import Boundaries, read_boundaries
from experiments.text import moment

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from abm import Scenario

QUANTITIES = ("reached", "arrival", "infections", "outbreak")
_NOTHING = "#e4eef5"
_MOST_NAMED = 10
_CROWD = 40  # cities, past which a name needs a line to its own
_SIDES = [np.array((x, y)) for x in (0, 1, -1) for y in (0, 1, -1) if x or y]
_MOST_POINTS = 30_000  # of outlines that a PDF holds as lines


def fewest_arrivals(runs: int) -> int:
    """Return how many runs must reach a city for its median time to be worth a colour."""
    return min(5, math.ceil(runs / 4))


@style.lettered
def plot_map(
    result: Any,
    quantity: Any = None,
    ax: "Axes | None" = None,
    *,
    boundaries: Any = None,
    key: str | None = None,
) -> "Axes":
    """Map the chance that each city is reached, or another number for each.

    Args:
        result: Runs or their summary; or a scenario, or any other result about one.
        quantity: For runs, "reached", "arrival" or "infections", as in `runs.arrivals()`. For
            anything, "outbreak", the chance of a major outbreak from one case in each city; or
            numbers of your own by city, as a Series or a dictionary. By default the first of these
            that applies.
        ax: The axes to draw on; new ones by default.
        boundaries: A GeoJSON file, or the same as a dictionary or a GeoDataFrame, whose areas are
            filled. Otherwise cities are dots, at their coordinates or laid out by their routes.
        key: The property that holds the cities' names; by default the one that has the most.

    Returns:
        The axes.

    Examples:
        >>> runs = abm.simulate("commuter-towns", replicates=5, seed=1, until=20)
        >>> plot_map(runs).get_title()
        'Chance of being reached by day 20'
    """
    scenario = as_scenario(getattr(result, "scenario", result))
    if boundaries is not None and not isinstance(boundaries, Boundaries):
        boundaries = read_boundaries(boundaries, scenario.cities, key)
        style.warn(boundaries.notes)
    if quantity is None:
        quantity = "reached" if isinstance(result, Outcomes) else "outbreak"
    values, look = _values(result, scenario, quantity)
    return draw_map(scenario, values, ax, boundaries, **look)


def _values(result: Any, scenario: "Scenario", quantity: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """Return a quantity by city, and the arguments of `draw_map` that suit it."""
    if not isinstance(quantity, str):
        if not hasattr(quantity, "items"):
            raise ScenarioError("a map takes numbers by city. Give a Series or a dictionary.")
        own, known = {str(city): value for city, value in quantity.items()}, set(scenario.cities)
        if strange := [city for city in own if city not in known]:
            raise unknown("city", strange[0], scenario.cities)
        values = np.array([own.get(city, math.nan) for city in scenario.cities], dtype=float)
        return values, {"title": style.label(getattr(quantity, "name", None) or "")}
    if quantity not in QUANTITIES:
        raise unknown("quantity to map", quantity, QUANTITIES)
    if quantity == "outbreak":
        from odecheck.extinction.places import outbreak_by_city

        chances = outbreak_by_city(result if hasattr(result, "outbreak") else scenario)
        style.warn(chances.attrs["notes"])
        return chances.to_numpy(), outbreak_look(chances.attrs["state"])
    if not isinstance(result, Outcomes):
        raise ScenarioError(f"a map of {quantity!r} needs runs. Give it abm.simulate(scenario).")
    return of_runs(result, result.arrivals(), quantity)


def outbreak_look(state: str) -> dict[str, Any]:
    """Return the arguments of `draw_map` for the chance of an outbreak."""
    title = f"Chance of a major outbreak from one case there ({style.label(state, 20)})"
    return {"title": title, "share": True, "nothing": "No chance"}


def of_runs(runs: Outcomes, table: Any, quantity: str) -> tuple[np.ndarray, dict[str, Any]]:
    """Return a column of `runs.arrivals()`, and the arguments of `draw_map` that suit it."""
    scenario, count, values = runs.scenario, len(runs.replicates), table[quantity].to_numpy()
    by, fewest = style.label(moment(runs.times[-1], scenario.time_unit)), fewest_arrivals(count)
    look: dict[str, Any] = {"start": seeded(scenario), "nothing": f"In none of {count:,} runs"}
    if quantity == "reached":
        look |= {"title": f"Chance of being reached by {by}", "share": True}
    elif quantity == "infections":
        look |= {"title": f"Mean new infections by {by}"}
    else:
        values = np.where(table["reached"] * count > fewest - 0.5, values, math.nan)
        look |= {"title": style.time_label(scenario, "Median time of arrival"), "early": True}
        look |= {"nothing": f"Reached in under {fewest} runs"} if fewest > 1 else {}
    look["remark"] = f"approximate: {APPROXIMATIONS[runs.method]}" if runs.approximate else ""
    return values, look


def draw_map(
    scenario: "Scenario",
    values: np.ndarray,
    ax: "Axes | None" = None,
    boundaries: Boundaries | None = None,
    *,
    title: str = "",
    remark: str = "",
    share: bool = False,
    early: bool = False,
    nothing: str = "",
    start: np.ndarray | None = None,
    top: float | None = None,
    named: int | None = None,
) -> "Axes":
    """Colour each city by its value, and name the darkest.

    A `share` is a percentage. With `early`, low values are the dark ones. `nothing` is the legend
    for 0 and NaN. The cities at the `start` get a star, and `top` fixes the end of the scale.
    At most so many cities are `named`: by default ten, or all of a few areas.
    """
    from matplotlib import patches, ticker

    outlines, points, remarks = _places(scenario, boundaries)
    placed = np.isfinite(points[:, 0])
    start = start if start is not None and not start.all() else np.zeros(len(values), bool)
    blank = ~np.isfinite(values) | ((values == 0) & bool(nothing) & (not early))
    values = np.where(blank, math.nan, values)
    colours = _colours(values, start, share, early, top)
    corners = np.concatenate([points[placed], *(path.vertices for path in outlines.values())])
    low, high = corners.min(axis=0), corners.max(axis=0)
    span = (high - low).max() or 1.0
    lit = points[placed & ~blank]
    if len(values) > 5 * _CROWD and len(lit) and np.ptp(lit, axis=0).max() < span / 3:
        span = max(1.5 * np.ptp(lit, axis=0).max(), span / 8)
        middle, half = (lit.min(axis=0) + lit.max(axis=0)) / 2, span * np.array([0.5, 0.4])
        low, high = middle - half, middle + half
        remarks.append("enlarged; all the rest is blank")
    margin = span * (0.02 if len(outlines) == placed.sum() else 0.15 if len(values) < 30 else 0.05)
    width, height = high - low + 2 * margin
    ax = style.axes(ax, (7, float(np.clip(5.9 * height / width + 0.9, 2.8, 6.6))))
    if outlines:
        _fill(ax, outlines, values, colours)
    dots = np.setdiff1d(np.flatnonzero(placed), list(outlines))
    radius = _dots(ax, scenario, points, dots, -values if early else values, values, colours)
    keys: list[Any] = []
    if start.any():
        star: dict[str, Any] = {"marker": "*", "color": "white", "edgecolors": "black", "zorder": 4}
        (x, y), size = points[start].T, 110 if start.sum() < 20 else 30
        keys.append(ax.scatter(x, y, size, lw=0.7, label="First cases", **star))
    if blank.any():
        keys.append(patches.Patch(fc=_NOTHING, ec="#999999", label=nothing or "No value"))
    if keys:
        ax.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False)
    if not blank.all():
        words = ticker.FuncFormatter(lambda x, _: f"{100 * x:g}%" if share else f"{x:,.10g}")
        over = "max" if np.nanmax(values) > colours.norm.vmax else "neither"
        bar = ax.inset_axes((1.03, 0.1, 0.025, 0.8))
        ax.figure.colorbar(colours, cax=bar, format=words, ticks=_ticks(colours.norm), extend=over)
    ax.set(xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin))
    remarks = [remark] * bool(remark) + remarks
    ax.set(aspect="equal", title=title + f"\n({'; '.join(remarks)})" * bool(remarks))
    ax.set_axis_off()
    order = np.lexsort((np.nan_to_num(values if early else -values, nan=math.inf), ~start))
    order = order[placed[order] & (~blank[order] | start[order] | (len(values) <= _CROWD))]
    order = order[: named or (_MOST_NAMED if len(values) > _CROWD or not outlines else None)]
    names = [style.label(scenario.cities[city], 24) for city in order]
    _name(ax, names, points[order], np.maximum(radius, 5 * start)[order], len(values) > _CROWD)
    return ax


def _places(
    scenario: "Scenario", boundaries: Boundaries | None
) -> tuple[dict[int, Any], np.ndarray, list[str]]:
    """Return the cities' outlines, a point for each city that has a place, and any caveat."""
    from matplotlib.path import Path

    if boundaries is None:
        mapped = len(scenario.coordinates) == len(scenario.cities)
        return {}, layout.city_positions(scenario), ["a diagram, not a map"] * (not mapped)
    rings, points = boundaries.rings, layout.coordinates(scenario).copy()
    points[list(rings) if not boundaries.projected else slice(None)] = math.nan
    known = np.flatnonzero(np.isfinite(points[:, 0]))
    if not boundaries.projected:
        corners = [ring for own in rings.values() for ring in own]
        project = layout.projection(np.concatenate([points[known], *corners]))
        rings = {city: [project(ring) for ring in own] for city, own in rings.items()}
        for city in known.tolist():
            points[city] = project(points[[city]])[0]
    outlines = {}
    for city, own in rings.items():
        outlines[city] = Path.make_compound_path(*(Path(ring, closed=True) for ring in own))
        points[city] = _inside(own)
    lost = int(np.isnan(points[:, 0]).sum())
    return outlines, points, [f"{lost:,} with no boundary left out"] * bool(lost)


def _inside(rings: list[np.ndarray]) -> tuple[float, float]:
    """Return the middle of the widest stretch of an area, halfway up its largest part."""
    largest = max(rings, key=lambda ring: np.ptp(ring, axis=0).prod())
    y = largest[:, 1].min() + np.ptp(largest[:, 1]) / 2
    a, b = np.concatenate([r[:-1] for r in rings]), np.concatenate([r[1:] for r in rings])
    a, b = (end[(a[:, 1] > y) != (b[:, 1] > y)] for end in (a, b))
    if not len(a):
        return largest[0, 0], y
    x = np.sort(a[:, 0] + (y - a[:, 1]) * (b - a)[:, 0] / (b - a)[:, 1]).reshape(-1, 2)
    return x[np.ptp(x, axis=1).argmax()].mean(), y


def _colours(
    values: np.ndarray, start: np.ndarray, share: bool, early: bool, top: float | None
) -> Any:
    """Return the scale. The first cases' 100% would leave every other city pale, so it is cut."""
    from matplotlib import cm, colormaps, colors

    seen = values[np.isfinite(values) & ~(start & share)]
    seen = seen if len(seen) else np.ones(1)
    least, most = min(seen.min(), 0), top or seen.max()
    if least < 0:
        most = max(most, -least)
        return cm.ScalarMappable(
            colors.Normalize(-most, most), colormaps["RdBu_r"].with_extremes(bad=_NOTHING)
        )
    skewed = not early and (top is not None or most > 5 * np.median(seen))
    shades = colormaps["YlOrBr"](np.linspace(0.08, 1, 256))[:: -1 if early else 1]
    return cm.ScalarMappable(
        colors.PowerNorm(0.5 if skewed else 1, 0, most or 1),
        colors.ListedColormap(shades).with_extremes(bad=_NOTHING),
    )


def _ticks(norm: Any) -> Any:
    """Return round numbers that are spaced to suit a square-root scale."""
    if getattr(norm, "gamma", 1) == 1:
        return None
    unit = 10.0 ** math.floor(math.log10(norm.vmax) - 2)
    steps = [unit * step for step in (1, 2, 5, 10, 20, 50, 100, 200, 500)]
    last = 100 * unit * math.floor(norm.vmax / (100 * unit))
    return [0, *(step for step in steps if norm.vmax / 40 < step < 0.8 * last), last]


def _fill(ax: "Axes", outlines: dict[int, Any], values: np.ndarray, colours: Any) -> None:
    from matplotlib.collections import PathCollection

    areas = PathCollection(
        list(outlines.values()),
        facecolors=colours.to_rgba(values[list(outlines)]),
        edgecolors="#777777",
        linewidths=0.5 if len(outlines) < 300 else 0.1,
        rasterized=sum(len(path) for path in outlines.values()) > _MOST_POINTS,
    )
    ax.add_collection(areas, autolim=False)


def _dots(
    ax: "Axes",
    scenario: "Scenario",
    points: np.ndarray,
    chosen: np.ndarray,
    darkness: np.ndarray,
    values: np.ndarray,
    colours: Any,
) -> np.ndarray:
    """Draw some cities sized by their people, with the darkest on top; return every radius."""
    strata, count = scenario.strata, len(values)
    people = np.bincount(strata.residence, scenario.initial * strata.living, count)
    largest = min(700, 18_000 / count + 20)  # square points
    area = np.zeros(count)
    area[chosen] = largest * np.maximum(np.sqrt(people / max(people.max(), 1)), 0.3)[chosen]
    chosen = chosen[np.argsort(np.nan_to_num(darkness[chosen], nan=-math.inf), kind="stable")]
    edge: dict[str, Any] = {"edgecolors": "#777777", "linewidths": 0.5 if count < 300 else 0.1}
    if len(chosen):
        x, y = points[chosen].T
        ax.scatter(x, y, area[chosen], colours.to_rgba(values[chosen]), **edge)
    return np.sqrt(area) / 2


def _name(
    ax: "Axes", names: list[str], points: np.ndarray, radius: np.ndarray, crowded: bool
) -> None:
    """Name some cities in turn, each at the first free spot: on it, or at the end of a line."""
    from matplotlib.patheffects import withStroke

    look: dict[str, Any] = {"ha": "center", "va": "center", "size": 8, "zorder": 5}
    look |= {
        "textcoords": "offset points",
        "path_effects": [withStroke(linewidth=2, foreground="w")],
    }
    line: dict[str, Any] = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 0}
    line["path_effects"] = [withStroke(linewidth=1.3, foreground="w")]
    ax.apply_aspect()
    spots = ax.transData.transform(points) * 72 / ax.figure.dpi
    corners = ax.bbox.get_points() * 72 / ax.figure.dpi
    taken = [(spot, np.full(2, size + crowded)) for spot, size in zip(spots, radius, strict=True)]
    for name, point, spot, size in zip(names, points, spots, radius, strict=True):
        half = np.array([2.2 * cell_len(name) + 1, 5])
        away = np.sign(spot - spots.mean(axis=0))
        sides = sorted(_SIDES, key=lambda side: -away @ side)
        offsets = [np.array([0, -(size + 6) * (size > 0)])] * (not crowded)
        offsets += [side * (half + size + gap) for gap in (6, 18, 30) for side in sides]
        for number, offset in enumerate(offsets):
            here, near = spot + offset, number == 0 and not crowded
            inside = near or ((here - half > corners[0]) & (here + half < corners[1])).all()
            if inside and all(
                (abs(here - at) > half + room).any() for at, room in taken if room[0]
            ):
                taken.append((here, half))
                ax.annotate(
                    name, tuple(point), tuple(offset), arrowprops=None if near else line, **look
                )
                break
