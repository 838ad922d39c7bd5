"""The look that all figures share."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from experiments.plots import fonts
from experiments.text import printable, with_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from abm import Scenario

Arguments = ParamSpec("Arguments")
Drawn = TypeVar("Drawn")

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE = "#0072b2", "#d55e00", "#009e73", "#e69f00"
PURPLE, SKY, YELLOW, BLACK, GREY = "#cc79a7", "#56b4e9", "#f0e442", "#000000", "#7f7f7f"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY, YELLOW)
AGENTS, THEORY = BLUE, BLACK  # for a quantity that is not a state; draw theory dashed
HEAT = "viridis"
DOTS_AN_INCH = 200

SETTINGS: Any = {
    "axes.prop_cycle": f"cycler(color={list(PALETTE)})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.use": True,
    "font.size": 10,
    "image.cmap": HEAT,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "text.usetex": False,
}


def label(text: object, most: int = 60) -> str:
    """Return a user's text so that matplotlib draws it as it is, cut to `most` characters."""
    shown = printable(text)
    shown = shown if len(shown) <= most else f"{shown[: most - 1]}…"
    # A legend drops a label that starts with an underscore.
    return " " * shown.startswith("_") + shown.replace("$", r"\$")


def lettered(plot: Callable[Arguments, Drawn]) -> Callable[Arguments, Drawn]:
    """Make a function that returns axes also find the fonts for what it has drawn."""

    @functools.wraps(plot)
    def draw(*arguments: Arguments.args, **options: Arguments.kwargs) -> Drawn:
        drawn: Any = plot(*arguments, **options)
        fonts.warn_once(fonts.cover((drawn[0] if isinstance(drawn, list) else drawn).figure))
        return drawn

    return draw


def warn(notes: Iterable[str]) -> None:
    """Say what a figure leaves out, where there is no report to hold the note."""
    for note in notes:
        warnings.warn(note, stacklevel=4)


def time_label(scenario: "Scenario", what: str = "Time") -> str:
    """Return an axis label with the scenario's unit, such as `Time (days)`."""
    return with_unit(what, label(scenario.time_unit))


def uninfected(scenario: "Scenario") -> list[str]:
    """Return the states that are not cases, which figures draw on a scale of their own."""
    return [state for state in scenario.states if state not in scenario.infected]


def state_groups(scenario: "Scenario") -> dict[str, tuple[str, ...]]:
    """Return the states that can share a scale, under the name of what they count."""
    disease, infected = scenario.disease, scenario.infected
    groups = {
        "Cases": disease.cases,
        "People": tuple(state for state in disease.people if state not in infected),
        "Infected vectors": tuple(state for state in disease.vectors if state in infected),
        "Vectors": tuple(state for state in disease.vectors if state not in infected),
        "Amount in reservoirs": disease.reservoirs,
    }
    return {quantity: states for quantity, states in groups.items() if states}


def state_colours(scenario: "Scenario") -> dict[str, str]:
    """Return each state's colour: warm for the infected, cool for the rest."""
    warm = itertools.cycle((VERMILION, ORANGE, PURPLE, "#882255", YELLOW))
    cool = itertools.cycle((BLUE, GREEN, SKY, GREY, "#332288", "#999933"))
    colours = dict(zip(uninfected(scenario), cool, strict=False))
    people_last = sorted(scenario.infected, key=lambda state: state in scenario.disease.cases)
    colours |= zip(reversed(people_last), warm, strict=False)
    return {state: colours[state] for state in scenario.states}


@functools.cache
def _load_backend() -> None:
    """A notebook's backend sets itself up at the first figure, and `rc_context` would undo that."""
    from matplotlib import pyplot

    pyplot.close(pyplot.figure())


def settings() -> AbstractContextManager[None]:
    """Return a context in which figures get the shared look."""
    from matplotlib import pyplot

    _load_backend()
    return pyplot.rc_context(SETTINGS)


def axes(ax: "Axes | None" = None, size: tuple[float, float] = (7, 4)) -> "Axes":
    """Return `ax` or, without one, the axes of a new figure of `size` inches."""
    return panels(1, size=size)[0] if ax is None else ax


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.4, 2.7), **sharing: Any
) -> list["Axes"]:
    """Return `count` axes on a grid in a new figure, each of `size` inches."""
    from matplotlib import pyplot

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    with settings():
        _, grid = pyplot.subplots(
            rows, columns, figsize=(size[0] * columns, size[1] * rows), squeeze=False, **sharing
        )
    for spare in grid.flat[count:]:
        spare.remove()
    return list(grid.flat[:count])
