"""The parameters to fit: their bounds, and the scenario and its start at any of their values."""

from collections.abc import Mapping

import numpy as np
from scipy.stats import qmc

from abm import Scenario, ScenarioError
from abm.errors import at, quoted
from abm.scenario.initial import ANY_AGE
from odecheck.parametric.variation import Variation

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
        self.variation = Variation(scenario, self.keys)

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
                state, age = scenario.written_initial.cell(*name.split(".", 2)[1:])
                counts = scenario.initial * ((scenario.strata.age == age) | (age == ANY_AGE))
                values = scenario.strata.by_residence(counts)[:, state] / scenario.scale
            elif name not in scenario.used:
                raise ScenarioError("it has no effect in this scenario. Fit another parameter.")
            elif scenario.noise and name not in scenario.without("noise").used:
                raise ScenarioError(
                    "it only shapes [noise], which the ODE takes as 1. Fit another parameter."
                )
            elif name in scenario.parameters.written_out or scenario.values[name][0].size > 1:
                raise ScenarioError(
                    "it varies by time, age or home, or holds counts, which one number would undo. "
                    "Fit a parameter in its formula, or multiply it by a new one and fit that."
                )
            else:
                values = np.broadcast_to(scenario.values[name].ravel(), len(scenario.cities))
        if city is None and np.ptp(values):
            self.notes.append(
                f"{key} differed between cities and now has one value in all. Name CITY.{key} to "
                "fit a city's own."
            )
        return low, high, float(values.mean() if city is None else values[city])

    def changes(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return each key's values in `points` [batch, key]."""
        return dict(zip(self.keys, points.T, strict=True))

    def scenario_at(self, point: np.ndarray, rounded: bool = False) -> Scenario:
        """Return the scenario at a point; unless `rounded`, a population keeps its fraction."""
        changes: dict[str, float | str] = {}
        for key, value, whole in zip(self.keys, point.tolist(), self.whole, strict=True):
            changes[key] = value if not whole else round(value) if rounded else repr(value)
        return self.scenario.with_values(changes)

    def starts(self, points: np.ndarray) -> np.ndarray:
        """Return the people [batch, stratum] at time 0.

        If the fit changes them they are not rounded: the search needs their slopes.
        """
        start = self.variation.start(self.changes(points))
        return np.broadcast_to(start, (len(points), self.scenario.strata.size))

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
