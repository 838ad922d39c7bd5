"""The bifurcation diagram: equilibria against one parameter."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from abm import Scenario
from abm.results.result import labelled
from abm.scenario.arguments import ScenarioLike, as_scenario
from odecheck.endemic.continuation import Curve, Lost, Point
from odecheck.endemic.equilibrium import (
    Equilibrium,
    EquilibriumWarning,
    Search,
    judged,
    require_constant,
    tidied,
)
from odecheck.ode.meanfield import MeanField
from odecheck.parametric.thresholds import scan
from odecheck.parametric.variation import Variation, checked_range
from odecheck.reproduction.linearisation import imported
from odecheck.reproduction.susceptibles import NoEquilibrium
from odecheck.scope import (
    require_infection,
    warn_of_interventions,
    warn_of_noise,
    warn_of_susceptibility,
)

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("branch", "kind", "value", "cases", "stable", "point")
_SEEDS = 0.5, 0.97, 0.03  # positions in the range at which branches are looked for


class Diagram:
    """The `rows` of a diagram, in the order of `COLUMNS`, and `notes` on it."""

    def __init__(self, scenario: Scenario, parameter: str, between: tuple[float, float]) -> None:
        require_infection(scenario)
        self._scenario, self._parameter = scenario, parameter
        self._low, self._high = checked_range(between)
        self._variation = Variation(scenario, [parameter])
        require_constant(self._variation.field)
        self.rows: list[tuple[Any, ...]] = []
        self.notes: list[str] = []
        self._branches = 0
        with suppress(NoEquilibrium):
            self._disease_free()
        self._endemic()

    def _value(self, position: float) -> float:
        return self._low * (1 - position) + self._high * position

    def _equations(self, position: float) -> tuple[MeanField, np.ndarray]:
        return self._variation.at({self._parameter: self._value(position)})

    def _disease_free(self) -> None:
        found = scan(self._scenario, self._parameter, (self._low, self._high))
        rows = {
            value: (r0 < 1, "") for value, r0 in zip(found.values, found.r0, strict=True) if r0 >= 0
        }
        rows |= dict.fromkeys(found.roots, (False, "threshold"))
        field, start = self._equations(0.5)
        if imported(field, start, field.rates(start)):
            self.notes.append("Cases are imported, so there is no disease-free branch.")
        else:
            self.rows += [(0, "disease-free", value, 0.0, *rows[value]) for value in sorted(rows)]

    def _endemic(self) -> None:
        searches = {position: Search(*self._equations(position)) for position in _SEEDS}
        support = searches[_SEEDS[0]].support
        self._possible, cases = support.possible, next(support.choices())
        roots = [
            (source.counts(root), position)
            for position, search in searches.items()
            for source, root in search.roots(cases)
        ]
        for search in searches.values():
            self.notes += [note for note in search.notes if note not in self.notes]
        for kept in support.faces(cases):
            self._curve = curve = Curve(self._equations, support, kept)
            followed: list[tuple[Point, Point]] = []
            for root in roots:
                at = curve.solved(curve.coordinates(*root))
                if at is not None and not any(curve.passes(*ends, at) for ends in followed):
                    points = self._branch(at)
                    followed += pairwise(points)
                    self._branches += any(curve.visible(point.at) for point in points)
                    self.rows += self._rows(points)

    def _branch(self, at: np.ndarray) -> list[Point]:
        """Return the points of the curve through `at`, from one end to the other."""
        halves: list[list[Point]] = [[], []]
        for half, direction in zip(halves, (1.0, -1.0), strict=True):
            try:
                half.extend(self._curve.follow(at, direction, detail=True))
            except (Lost, np.linalg.LinAlgError):
                where = self._value(half[-1].at[-1] if half else at[-1])
                self.notes.append(f"A branch was lost at {self._parameter} = {where:.6g}.")
            if len(half) > 1 and half[-1] is half[0]:
                break
        return [point._replace(tangent=-point.tangent) for point in halves[1][:0:-1]] + halves[0]

    def _state(self, point: Point) -> Equilibrium:
        counts = tidied(self._scenario, self._curve.counts(point.at))
        return judged(self._curve.equations(point.at[-1])[0], counts, self._possible)

    def _rows(self, points: list[Point]) -> Iterator[tuple[Any, ...]]:
        def row(point: Point, state: Equilibrium, name: str) -> tuple[Any, ...]:
            value = self._value(point.at[-1])
            return self._branches, "endemic", value, state.cases, state.stable and not name, name

        last: tuple[Point, Equilibrium] | None = None
        for point in filter(lambda point: self._curve.visible(point.at), points):
            state = self._state(point)
            if last and last[1].stable != state.stable and not (point.fold or last[0].fold):
                with suppress(Lost):
                    change = self._curve.locate(
                        last[0], point, lambda p: self._state(p).eigenvalue.real
                    )
                    there = self._state(change)
                    yield row(change, there, "Hopf" if there.eigenvalue.imag else "exchange")
            yield row(point, state, "fold" * point.fold)
            last = point, state


def bifurcation(
    scenario: ScenarioLike, parameter: str, between: tuple[float, float]
) -> "pd.DataFrame":
    """Return the equilibria as `parameter` runs over a range: a row a point, in order on a branch.

    Args:
        scenario: The model, with constant rates.
        parameter: A `NAME` or `CITY.NAME`.
        between: Its lowest and highest values.

    Returns:
        The columns `branch`, `kind`, the parameter's `value`, the total `cases`, `stable`, and
        `point`, which names a `threshold` (R0 = 1), `fold`, `Hopf` point or `exchange`.
    """
    scenario = as_scenario(scenario)
    notes = warn_of_interventions(scenario, "the diagram") + warn_of_susceptibility(scenario)
    notes += warn_of_noise(scenario)
    diagram = Diagram(scenario, parameter, between)
    for note in diagram.notes:
        warnings.warn(note, EquilibriumWarning, stacklevel=2)
    return labelled(as_frame(diagram), scenario, (*notes, *diagram.notes))


def as_frame(diagram: Diagram) -> "pd.DataFrame":
    """Return a diagram's rows as a table."""
    import pandas as pd

    return pd.DataFrame(diagram.rows, columns=list(COLUMNS))
