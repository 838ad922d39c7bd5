"""A scenario's states and transitions as a flow diagram."""

import textwrap
from collections import defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from abm.scenario.arguments import ScenarioLike, as_scenario
from experiments.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from abm import Scenario
    from abm.scenario.disease import Transition

# Lengths are in inches.
_LETTER, _LINE, _HEIGHT = 0.072, 0.16, 0.5
_INK = "#333333"


@dataclass
class _Arrow:
    """An arrow between states by position; an end that is None is outside the population."""

    source: int | None
    target: int | None
    lines: list[str]
    shedding: bool = False

    @property
    def ends(self) -> list[int]:
        return [end for end in (self.source, self.target) if end is not None]

    @property
    def span(self) -> int:
        """How many states it moves to the right."""
        return self.ends[-1] - self.ends[0]

    @property
    def side(self) -> int:
        """1 above the row, for births and jumps forward; -1 below it."""
        return 1 if self.source is None or self.span > 0 else -1

    @property
    def width(self) -> float:
        return _LETTER * max(map(len, self.lines), default=0)


def _arrows(scenario: "Scenario") -> tuple[list[_Arrow], list[str]]:
    """Return an arrow for each pair of ends, and a sentence for each `*` transition."""
    rates: dict[tuple[int | None, int | None, bool], list[str]] = defaultdict(list)
    sentences, disease = [], scenario.disease
    anyone = "Anyone" if disease.living == disease.states else "Any living person"
    position = {state: number for number, state in enumerate(scenario.states)}
    for transition in disease.transitions:
        rate, target = textwrap.shorten(transition.text, 110), transition.target
        replaced = transition.kind == "replace"
        if transition.name.startswith("*"):
            fate = f"becomes {target}" if transition.kind == "change" else "dies"
            fate += f" and is replaced by a newborn {target}" * replaced
            sentences.append(f"{anyone} {fate}, at rate {rate}")
            continue
        shedders = _shedders(scenario, transition)
        sources = [position[state] for state in shedders or transition.sources]
        end = None if replaced or target is None else position[target]
        key = sources[0] if sources else None, end, bool(shedders)
        text = "+ " * bool(rates[key]) + rate + f" (replaced by a new {target})" * replaced
        staged = transition.any_stage and disease.stages[transition.sources[0]] > 1
        rates[key] += textwrap.wrap(text + " (at any stage)" * staged, 24)
        for source in sources[1:]:  # the rate is the sum for them all, so it is written once
            rates.setdefault((source, end, True), [])
    return [_Arrow(a, b, lines, shed) for (a, b, shed), lines in rates.items()], sentences


def _shedders(scenario: "Scenario", transition: "Transition") -> list[str]:
    """Return the infected states whose counts make a transition add to a reservoir."""
    from abm.scenario import expression as ex

    if transition.sources or transition.target not in scenario.disease.reservoirs:
        return []
    parts = ex.walk(transition.rate)
    read = {part.state for part in parts if isinstance(part, ex.Count | ex.Among)}
    return [state for state in scenario.infected if state in read - {transition.target}]


def _box_text(scenario: "Scenario", state: str) -> str:
    disease = scenario.disease
    kinds = {"dead": disease.dead, "vector": disease.vectors, "reservoir": disease.reservoirs}
    lines = [style.label(state, 20), *(kind for kind, states in kinds.items() if state in states)]
    return "\n".join(lines + [f"{disease.stages[state]} stages"] * (disease.stages[state] > 1))


def _levels(arrows: list[_Arrow]) -> list[float]:
    """Return how far from the row each arrow of one side runs, so that none overlaps another."""
    heights: list[float] = []
    for number, arrow in enumerate(arrows):
        below = [
            height + _LINE * len(other.lines)
            for other, height in zip(arrows[:number], heights, strict=True)
            if _overlap(arrow, other)
        ]
        heights.append(max(below, default=_HEIGHT / 2 + 0.08) + 0.24)
    return heights


def _overlap(first: _Arrow, second: _Arrow) -> bool:
    common = min(max(first.ends), max(second.ends)) - max(min(first.ends), min(second.ends))
    return common > 0 or (common == 0 and not (first.span and second.span))


def _ports(arrows: list[_Arrow], width: float) -> dict[tuple[int, int], float]:
    """Return where each arrow meets each of its states, from the middle of the box."""
    meeting = defaultdict(list)
    for number, arrow in enumerate(arrows):
        for end, other in zip(arrow.ends, reversed(arrow.ends), strict=True):
            meeting[end].append((1 / (other - end) if other != end else 0, number))
    return {
        (number, end): width * ((rank + 1) / (len(group) + 1) - 0.5)
        for end, group in meeting.items()
        for rank, (_, number) in enumerate(sorted(group))
    }


@style.lettered
def plot_flow_diagram(scenario: ScenarioLike, ax: "Axes | None" = None) -> "Axes":
    """Draw the states in a row, with an arrow and its rate for each transition.

    Args:
        scenario: Whose states and transitions to draw.
        ax: The axes to draw on; new ones by default.

    Returns:
        The axes.
    """
    from matplotlib.colors import to_rgba
    from matplotlib.patches import FancyBboxPatch

    scenario = as_scenario(scenario)
    arrows, sentences = _arrows(scenario)
    width = max(0.7, 0.2 + 0.11 * min(20, max(map(len, scenario.states))))
    pitch = width + 0.25 + max([0.5, *(arrow.width for arrow in arrows)])
    fitted, ax = ax is None, style.axes(ax)
    for number, (state, colour) in enumerate(style.state_colours(scenario).items()):
        corner = number * pitch - width / 2, -_HEIGHT / 2
        look: dict[str, Any] = {
            "facecolor": to_rgba(colour, 0.25),
            "edgecolor": colour,
            "linewidth": 1.8,
        }
        ax.add_patch(FancyBboxPatch(corner, width, _HEIGHT, "round,pad=0,rounding_size=.1", **look))
        name = _box_text(scenario, state)
        ax.text(number * pitch, 0, name, ha="center", va="center", size=9 if "\n" in name else 12)
    reach = {1: _HEIGHT / 2, -1: _HEIGHT / 2}
    for arrow in (arrow for arrow in arrows if arrow.span == 1):
        left = arrow.ends[0] * pitch + width / 2
        _draw(ax, [(left, 0), (left + pitch - width, 0)], arrow, 0, 1)
        reach[1] = max(reach[1], _LINE * len(arrow.lines))
    for side in reach:
        bent = [arrow for arrow in arrows if arrow.span != 1 and arrow.side == side]
        bent.sort(key=lambda arrow: abs(arrow.span))
        ports = _ports(bent, width)
        for number, (arrow, level) in enumerate(zip(bent, _levels(bent), strict=True)):
            xs = [end * pitch + ports[number, end] for end in arrow.ends]
            edge, far = side * _HEIGHT / 2, side * level
            path = [(xs[0], edge), (xs[0], far), *([(xs[1], far), (xs[1], edge)] if xs[1:] else [])]
            _draw(ax, path[::-1] if arrow.source is None else path, arrow, far, side)
            reach[side] = max(reach[side], level + _LINE * len(arrow.lines))
    middle = pitch * (len(scenario.states) - 1) / 2
    text = "\n".join(style.label(sentence, 200) for sentence in sentences)
    ax.text(middle, -reach[-1] - 0.2, text, ha="center", va="top", size=9, color=_INK)
    half = max([middle + pitch / 2, *(_LETTER * len(line) / 2 for line in sentences)])
    bottom, top = -reach[-1] - 0.25 - _LINE * len(sentences), reach[1] + 0.15
    ax.set(xlim=(middle - half, middle + half), ylim=(bottom, top))
    ax.set_axis_off()
    if fitted:
        ax.figure.set_size_inches(2 * half + 0.1, top - bottom + 0.1)  # type: ignore[union-attr]
    return ax


def _draw(ax: "Axes", path: list[tuple[float, float]], arrow: _Arrow, y: float, side: int) -> None:
    from matplotlib.patches import FancyArrowPatch
    from matplotlib.path import Path

    ax.add_patch(FancyArrowPatch(path=Path(path), arrowstyle="->", mutation_scale=13, color=_INK))
    ax.patches[-1].set(fill=False, linestyle="--" if arrow.shedding else "-")
    ax.text(
        (path[0][0] + path[-1][0]) / 2,
        y + 0.04 * side,
        "\n".join(map(style.label, arrow.lines)),
        ha="center",
        va="bottom" if side > 0 else "top",
        size=9,
        bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5},
    )
