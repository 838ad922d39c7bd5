"""The parameters to fit: their bounds, and the scenario and its start at any of their values."""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy.stats import qmc

from abm import Scenario, ScenarioError
from abm.errors import at, quoted
from abm.scenario import expression as ex
from abm.scenario.parameters import Override

_INITIAL = "initial."


class Unknowns:
    """The checked `bounds`. A point has a value for each of `keys`, in order.

    `own` is the scenario's point, moved inside the bounds, and `size` is each value's magnitude.
    """

    def __init__(self, scenario: Scenario, bounds: Mapping[str, tuple[float, float]]) -> None:
        if not bounds:
            raise ScenarioError("there is nothing to fit. Name a parameter and its bounds.")
        self.scenario, self.keys = scenario, tuple(bounds)
        self.notes: list[str] = []
        self._places = [scenario.locate(key) for key in self.keys]
        self.whole = np.array(
            [name == "population" or name.startswith(_INITIAL) for name, _ in self._places]
        )
        self.low, self.high, own = np.transpose(
            [self._checked(number, bounds[key]) for number, key in enumerate(self.keys)]
        )
        fallback = np.where(np.isfinite(self.high), self.high - self.low, np.maximum(self.low, 1))
        own = np.where((self.low <= own) & (own <= self.high), own, self.low + fallback / 2)
        self.own, self.size = own, np.where(own == 0, fallback, abs(own))
        self._data = scenario.to_dict()
        self._formulas = list(self._moving_formulas())
        moving = self._formulas or self.whole.any() or self._affects(["population"])
        self.move_start = bool(moving) and "start" not in self._data

    def _checked(self, number: int, bounds: tuple[float, float]) -> tuple[float, float, float]:
        """Return a key's bounds and its value in the scenario."""
        scenario, key, (name, city) = self.scenario, self.keys[number], self._places[number]
        with at(f"fitting {quoted(key)}"):
            try:
                low, high = map(float, bounds)
            except (TypeError, ValueError):
                raise ScenarioError("give its bounds as two numbers, low and high.") from None
            if not -np.inf < low < high:
                raise ScenarioError(
                    f"the bounds {low:g} to {high:g} cannot be used. Give a finite low bound, "
                    "and a high one above it."
                )
            if self.whole[number]:
                for bound in (low, high if high < np.inf else low + 1):
                    scenario.with_values({key: round(bound)})
            if name.startswith(_INITIAL):
                state = scenario.states.index(name.removeprefix(_INITIAL))
                values = scenario.strata.by_residence(scenario.initial)[:, state] / scenario.scale
            elif name not in scenario.used:
                raise ScenarioError("it has no effect in this scenario. Fit another parameter.")
            elif name in scenario.parameters.timed or scenario.values[name][0].size > 1:
                raise ScenarioError(
                    "it varies by time, age or home, which one number would undo. Multiply it by "
                    "a new parameter, and fit that."
                )
            else:
                values = np.broadcast_to(scenario.values[name].ravel(), len(scenario.cities))
        if city is None and np.ptp(values):
            self.notes.append(
                f"{key} differed between cities and now has one value in all. Name CITY.{key} to "
                "fit a city's own."
            )
        return low, high, float(values.mean() if city is None else values[city])

    def _affects(self, names: Iterable[str]) -> bool:
        """Say whether any of these parameters is fitted, or derives from one that is."""
        found, needs = set(names), self.scenario.parameters.needs
        while more := set().union(*(needs[name] for name in found)) - found:
            found |= more
        return any(name in found for name, _ in self._places)

    def _moving_formulas(self) -> Iterable[tuple[int, int, ex.Expression]]:
        """Yield the city, state and formula of each initial count that the fit changes."""
        for city, table in enumerate(self._data["cities"].values()):
            for state, text in table.get("initial", {}).items():
                node = self.scenario.parameters.constant(text)
                if self._affects(ex.parameter_names(node)):
                    yield city, self.scenario.states.index(state), node

    def _general_first(self, points: np.ndarray) -> list[tuple[str, int | None, np.ndarray]]:
        """Return each key's name, city and values, so ordered that a city's own value wins."""
        keyed = zip(self._places, points.T, strict=True)
        found = [(name, city, values) for (name, city), values in keyed]
        return sorted(found, key=lambda item: item[1] is not None)

    def overrides(self, points: np.ndarray) -> list[Override]:
        """Return the changes to the parameters for `points` [batch, key]."""
        return [
            Override(name, values, None if city is None else (city,))
            for name, city, values in self._general_first(points)
            if not name.startswith(_INITIAL)
        ]

    def scenario_at(self, point: np.ndarray, rounded: bool = False) -> Scenario:
        """Return the scenario at a point; unless `rounded`, a population keeps its fraction."""
        changes: dict[str, float | str] = {}
        for key, value, whole in zip(self.keys, point.tolist(), self.whole, strict=True):
            changes[key] = value if not whole else round(value) if rounded else repr(value)
        return self.scenario.with_values(changes)

    def starts(self, points: np.ndarray) -> np.ndarray:
        """Return the people [batch, stratum] at time 0.

        Counts that the fit changes are not rounded: the search needs their slopes.
        """
        scenario, strata = self.scenario, self.scenario.strata
        if not self.move_start:
            return np.tile(scenario.initial.astype(float), (len(points), 1))
        values = scenario.parameters.resolve(self.overrides(points))
        table = np.tile(strata.by_residence(scenario.initial) / scenario.scale, (len(points), 1, 1))
        people = table.sum(axis=-1)
        if self._affects(["population"]):
            people[:] = values["population"][..., 0, 0, 0, 0]
        for row, state, node in self._formulas:
            table[:, row, state] = values.evaluate(node, city=row)
        for name, city, counts in self._general_first(points):
            if name.startswith(_INITIAL):
                state = scenario.states.index(name.removeprefix(_INITIAL))
                table[:, slice(None) if city is None else [city], state] = counts[:, None]
        table[..., 0] = people - table[..., 1:].sum(axis=-1)
        shares = np.array(self._data.get("ages", {}).get("shares", [1.0]))
        start = np.zeros((len(points), *strata.shape))
        first = [scenario.disease.span(state)[0] for state in scenario.states]
        start[:, : len(scenario.cities), :, first] = table[:, :, None] * shares[:, None]
        return start.reshape(len(points), -1) * scenario.scale / shares.sum()

    def spread(self, count: int, seed: int) -> np.ndarray:
        """Return `own` and `count - 1` more points, by a Latin hypercube over the bounds.

        Positive values are spread by their logarithm, and where a bound is 0 or infinite they keep
        within a factor of 10 of `size`.
        """
        unit = qmc.LatinHypercube(len(self.keys), rng=np.random.default_rng(seed)).random(count - 1)
        high = np.where(np.isfinite(self.high), self.high, self.own + 9 * self.size)
        low = np.where(self.low == 0, self.size / 10, self.low)
        with np.errstate(invalid="ignore"):
            points = np.where(low > 0, low * (high / low) ** unit, low + (high - low) * unit)
        return np.vstack([self.own, points])
