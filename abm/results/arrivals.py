"""Where and when infection arrives, as totals over runs that can be added up batch by batch."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from abm import estimates
from abm.scenario.scenario import Scenario


def seeded(scenario: Scenario) -> np.ndarray:
    """Mark the cities that hold a case at time 0."""
    strata = scenario.strata
    return np.bincount(strata.location, scenario.initial * strata.cases, len(scenario.cities)) > 0


def outputs_before(infections: np.ndarray) -> np.ndarray:
    """Count the outputs before each city's first infection, from totals [run, time, city]."""
    return (infections == 0).sum(axis=1)


@dataclass(frozen=True)
class Arrivals:
    """A city is reached when someone is first infected in it, or at time 0 if it has a case then.

    Attributes:
        reached: [time, city], the runs that reached it since the output before.
        extent: [n], the runs that reached n cities.
        infections: [city], the sum over runs of the new infections there.
        squares: [city], the sum of their squares.
    """

    reached: np.ndarray
    extent: np.ndarray
    infections: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, scenario: Scenario, times: int, first: np.ndarray, final: np.ndarray) -> "Arrivals":
        """Total [run, city] arrays: `outputs_before` out of `times`, and the `final` infections."""
        cities = len(scenario.cities)
        start = seeded(scenario)
        run, city = np.divmod(np.flatnonzero((first < times) | start), cities)  # seldom many
        output, size = np.where(start[city], 0, first[run, city]), final[run, city].astype(float)
        reached = np.bincount(output * cities + city, minlength=times * cities)
        extent = np.bincount(np.bincount(run, minlength=len(first)), minlength=cities + 1)
        sums = (np.bincount(city, values, cities) for values in (size, size**2))
        return cls(reached.reshape(times, cities), extent, *sums)

    def plus(self, other: "Arrivals | None") -> "Arrivals":
        """Return the totals of these runs and some others."""
        if other is None:
            return self
        return Arrivals(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def cities(self) -> np.ndarray:
        """Return how many cities each run reached, in rising order."""
        return np.repeat(np.arange(len(self.extent)), self.extent)

    def columns(self, scenario: Scenario, times: np.ndarray) -> dict[str, Any]:
        """Return each city's estimates, as the columns `x`, `x_low` and `x_high`."""
        runs, start = int(self.extent.sum()), seeded(scenario)[:, None]
        shares = [estimates.wilson(int(count), runs) for count in self.reached.sum(axis=0)]
        mean = self.infections / runs
        variance = np.maximum(self.squares - self.infections * mean, 0) / max(runs - 1, 1)
        half = estimates.student_half_width(np.sqrt(variance), runs)
        found = {
            "reached": np.where(start, 1.0, [(s.value, s.low, s.high) for s in shares]),
            "arrival": np.where(start, 0.0, [_median(each, times) for each in self.reached.T]),
            "infections": np.column_stack([mean, np.maximum(mean - half, 0), mean + half]),
        }
        return {
            name + end: values[:, k]
            for name, values in found.items()
            for k, end in enumerate(("", "_low", "_high"))
        }


def _median(counts: np.ndarray, times: np.ndarray) -> tuple[float, float, float]:
    """Interpolate the median of times that are known only to lie between two outputs.

    The interval is that of the order statistics, widened to the outputs on either side.
    """
    if not counts.any():
        return np.nan, np.nan, np.nan
    edges, total = np.append(0.0, times), np.append(0, counts.cumsum())
    found = estimates.quantile(np.repeat(np.arange(len(times)), counts)).within(0, len(times) - 1)
    middle = slice(int(found.value), int(found.value) + 2)
    value = np.interp((total[-1] + 1) // 2 - 0.5, total[middle], edges[middle])
    return float(value), edges[int(found.low)], edges[int(found.high) + 1]
