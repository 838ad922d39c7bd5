"""The solution of a scenario's ODE."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from abm import limits
from abm.errors import unknown
from abm.results.actions import Acted, of_one
from abm.scenario.arguments import ScenarioLike, as_scenario, output_times
from odecheck.ode.integration import Integrator
from odecheck.ode.meanfield import MeanField
from odecheck.scope import warn_of_noise, warn_of_susceptibility

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Acted):
    """The ODE at `times`, with the axes of `abm.Runs` less the replicate.

    `by_stratum` is [time, stratum]. `incidence` [time, city, transition] and `infections`
    [time, city] are cumulative, by location; people moved by an intervention are in neither.
    `infections` are those of people, not of vectors.
    """

    times: np.ndarray
    by_stratum: np.ndarray
    incidence: np.ndarray
    infections: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """People [time, city, state], by where they are."""
        return self.scenario.strata.by_location(self.by_stratum)

    @property
    def by_residence(self) -> np.ndarray:
        """People [time, city, state], by where they live."""
        return self.scenario.strata.by_residence(self.by_stratum)

    @property
    def by_age(self) -> np.ndarray:
        """People [time, city, age, state], by where they are."""
        strata = self.scenario.strata
        total = np.zeros(
            (len(strata.cities), strata.shape[1], len(self.scenario.states), len(self))
        )
        np.add.at(total, (strata.location, strata.age, strata.state), self.by_stratum.T)
        return np.moveaxis(total, -1, 0)

    def __len__(self) -> int:
        return len(self.times)

    def to_frame(self, by: str = "location") -> "pd.DataFrame":
        """Return a tidy table of counts, by `location`, `residence` or `age`."""
        import pandas as pd

        arrays = {"location": "counts", "residence": "by_residence", "age": "by_age"}
        if by not in arrays:
            raise unknown("split", by, arrays)
        axes: dict[str, Any] = {"time": self.times, "city": self.scenario.cities}
        axes |= {"age": self.scenario.ages or ("all",)} if by == "age" else {}
        axes |= {"state": self.scenario.states}
        index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
        table = pd.DataFrame({"count": getattr(self, arrays[by]).ravel()}, index)
        return self._labelled(table.reset_index())

    def _heading(self) -> str:
        return f"Solution of {self.scenario!r} at {len(self)} times"


def solve(
    scenario: ScenarioLike, times: ArrayLike | None = None, *, until: float | None = None
) -> Solution:
    """Solve the ODE from the scenario's start at time 0, with its interventions.

    Everyone has the mean infectiousness and susceptibility, whatever `[individuals]` says. A rate
    may switch on a count, and a fixed flow such as `d / S` may empty its state.

    Args:
        scenario: The model.
        times: Rising times; by default 101 over the duration. Counts at a move include it.
        until: In place of `times`, 101 times up to this.

    Returns:
        The counts, incidence and infections at those times, and what the interventions did.

    Raises:
        ScenarioError: If a rate goes wrong, or the solution cannot be followed.

    Example:
        >>> import abm, odecheck
        >>> odecheck.solve(abm.load("sir"), [0, 20]).counts[0].tolist()
        [[990.0, 10.0, 0.0]]
    """
    scenario = as_scenario(scenario)
    notes = warn_of_susceptibility(scenario) + warn_of_noise(scenario)
    times = output_times(scenario, times, until)
    integrator = Integrator(MeanField(scenario))
    states = sampled(integrator, times)
    cities, strata = len(scenario.cities), scenario.strata.size
    incidence = states[:, strata:-cities].reshape(len(times), cities, len(scenario.transitions))
    counts, infections = states[:, :strata], states[:, -cities:]
    done = of_one(integrator.responses.diary)
    return Solution(times, counts, incidence, infections, scenario=scenario, notes=notes, **done)


def sampled(integrator: Integrator, times: np.ndarray) -> np.ndarray:
    """Return the integrator's state [time, entry] at rising `times`."""
    size = 8 * len(times) * integrator.length
    limits.require(size, limits.OUTPUT_BYTES, "bytes of output", "Ask for fewer times.")
    states = np.empty((len(times), integrator.length))
    for step in integrator.scheduled(times[-1]):
        first, last = times.searchsorted(step.start), times.searchsorted(step.end, "right")
        if step.start < step.end:
            first = times.searchsorted(step.start, "right")
        if first < last:
            states[first:last] = step.interpolant()(times[first:last])
    return states
