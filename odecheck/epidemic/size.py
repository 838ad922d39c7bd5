"""The peak and the final size of an outbreak in the ODE."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from abm import Scenario
from abm.errors import positive
from abm.results.actions import Acted, of_one
from abm.results.result import labelled
from abm.scenario.arguments import ScenarioLike, as_scenario
from abm.scenario.diary import Diary
from odecheck.epidemic.ending import to_the_end
from odecheck.ode.integration import Integrator, Step
from odecheck.ode.meanfield import MeanField
from odecheck.scope import require_infection, warn_of_noise, warn_of_susceptibility

if TYPE_CHECKING:
    import pandas as pd

_SAMPLES = 9  # in each step of the solver
_LEVEL = 1e-7  # of the peak, within which cases are level with it
DIES_OUT = "In the ODE, the population dies out."


@dataclass(frozen=True, eq=False, repr=False)
class Outbreak(Acted):
    """The ODE up to the time `until`: new `infections`, the `peak` of cases, and cases `left`.

    `by_city` has the same for each city, by location. Initial and moved cases are not infections.
    All count people alone, not vectors or reservoirs. Where cases level off at their highest,
    `peak_time` is the last time at that level: `until`, if they never fall.
    """

    until: float
    infections: float
    peak: float
    peak_time: float
    left: float
    by_city: "pd.DataFrame"

    def _table(self) -> "pd.DataFrame":
        return self.by_city

    def _heading(self) -> str:
        return (
            f"Outbreak by t = {self.until:g}: {self.infections:,.6g} infections, a peak of "
            f"{self.peak:,.6g} cases at t = {self.peak_time:.6g}, and {self.left:,.6g} left"
        )


class _Watch:
    """The highest number of cases so far in each city and, last, in all."""

    def __init__(self, scenario: Scenario, length: int) -> None:
        self._scenario, strata, self._cities = scenario, scenario.strata, scenario.cities
        cases, count = np.flatnonzero(strata.cases), len(scenario.cities)
        rows = np.append(strata.location[cases], np.full(len(cases), count))
        entries = np.ones(len(rows)), (rows, np.tile(cases, 2))
        self._cases = sparse.csr_array(entries, shape=(count + 1, length))
        self._peak, self._time = np.zeros(count + 1), np.zeros(count + 1)
        self.left, self.infections = np.zeros(count + 1), np.zeros(count)
        self._level, self._counts = np.zeros(count + 1, dtype=bool), scenario.initial

    def note(self, step: Step) -> None:
        """Take in a step, refining its highest sample by a parabola."""
        before, self.left = self.left, self._cases @ step.state
        self.infections = step.state[-len(self._cities) :]
        self._counts = step.state[: len(self._counts)]
        if (np.maximum(before, self.left) < 0.5 * self._peak).all():
            return
        times = np.linspace(step.start, step.end, _SAMPLES)
        cases = self._cases @ step.interpolant()(times).T
        highest = cases.argmax(axis=1)
        middle = highest.clip(1, _SAMPLES - 2)
        low, here, high = (cases[np.arange(len(cases)), middle + k] for k in (-1, 0, 1))
        bend, slope = low - 2 * here + high, (high - low) / 2
        vertex = np.divide(-slope, bend, out=1.0 * (highest - middle), where=bend < 0).clip(-1, 1)
        peak = here + vertex * (slope + vertex * bend / 2)
        higher = peak > self._peak
        self._peak[higher] = peak[higher]
        self._time[higher] = (times[middle] + vertex * (times[1] - times[0]))[higher]
        # On a plateau only rounding says where the top is. A short step is flat at any peak.
        flat = (cases.min(axis=1) > (1 - _LEVEL) * self._peak) & (self._time > 0)
        self._level = flat & (self._level | (step.end - step.start > 1e-3 * step.end))
        self._time[self._level] = step.end

    def result(self, until: float, notes: tuple[str, ...], diary: Diary) -> Outbreak:
        """Return what has been seen."""
        import pandas as pd

        infections = np.append(self.infections, self.infections.sum())
        columns = {
            "infections": infections,
            "peak": self._peak,
            "peak_time": self._time,
            "left": self.left,
        }
        by_city = pd.DataFrame(
            {k: v[:-1] for k, v in columns.items()}, pd.Index(self._cities, name="city")
        )
        total, peak, time, left = (float(values[-1]) for values in columns.values())
        scenario = self._scenario
        living = scenario.strata.living
        if self._counts[living].sum() < 0.01 <= scenario.initial[living].sum():
            notes = (*notes, DIES_OUT)
        by_city = labelled(by_city, scenario, notes)
        return Outbreak(
            until, total, peak, time, left, by_city, scenario=scenario, notes=notes, **of_one(diary)
        )


def outbreak(scenario: ScenarioLike, until: float | None = None) -> Outbreak:
    """Return the infections and the peak of the ODE up to a time.

    Args:
        scenario: The model, with its interventions.
        until: The time; by default the scenario's duration.

    Returns:
        The infections, the peak and the cases left, in all and by city.

    Example:
        >>> import abm, odecheck
        >>> round(odecheck.outbreak(abm.load("sir"), until=60).peak)
        304
    """
    scenario = as_scenario(scenario)
    require_infection(scenario)
    notes = warn_of_susceptibility(scenario)
    notes += warn_of_noise(scenario)
    until = scenario.duration if until is None else positive("until", until)
    integrator = Integrator(MeanField(scenario))
    watch = _Watch(scenario, integrator.length)
    for step in integrator.scheduled(until):
        watch.note(step)
    return watch.result(float(until), notes, integrator.responses.diary)


def final_size(scenario: ScenarioLike) -> Outbreak:
    """Return the whole outbreak, followed past the duration until infection is over for good.

    Args:
        scenario: The model, with its interventions.

    Returns:
        The outbreak, whose `infections` are the final size.

    Raises:
        ScenarioError: If infection stays, comes back or goes on being imported.

    Example:
        >>> import abm, odecheck
        >>> round(odecheck.final_size(abm.load("sir")).infections)
        931
    """
    scenario = as_scenario(scenario)
    require_infection(scenario)
    notes = warn_of_susceptibility(scenario)
    notes += warn_of_noise(scenario)
    integrator = Integrator(MeanField(scenario))
    watch = _Watch(scenario, integrator.length)
    for step in to_the_end(integrator):
        watch.note(step)
    return watch.result(step.end, notes, integrator.responses.diary)
