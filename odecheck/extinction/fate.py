"""What the branching process says of a few cases, whether or not its rates change with time."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from abm.errors import ScenarioError
from abm.results.result import Result
from abm.scenario.scenario import Scenario
from odecheck.extinction import requirements
from odecheck.ode.steady import tallies
from odecheck.reproduction.susceptibles import Susceptibles, with_cases

IMPORTS = "Imports are left out: this is the chance that the initial cases' own line ends."
CARRIERS = (
    "Some cases never clear but infect nobody. The chance given is that of no major "
    "outbreak; the chances by time are those of no case left, which can be less."
)


def log_chance(going: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the log of the chance that no line goes on, over the last axis of both arrays."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(counts > 0, counts * np.log1p(-going), 0.0).sum(axis=-1)


def single_cases(scenario: Scenario) -> pd.DataFrame:
    """Name one new case, at home, in each city, age and state. The index is its stratum."""
    strata = scenario.strata
    first = [scenario.disease.span(state)[0] for state in scenario.infected]
    seeds = np.flatnonzero(
        (strata.share > 0)
        & np.isin(strata.compartment, first)
        & (strata.people | (strata.age == 0))
    )
    table = pd.DataFrame(index=pd.Index(seeds))
    table["city"] = np.array(scenario.cities)[strata.location[seeds]]
    if strata.has_commuters:
        table["commutes_to"] = [*map(strata.commutes_to, seeds)]
    if scenario.ages:
        table["age"] = np.array(scenario.ages)[strata.age[seeds]]
    table["state"] = np.array(scenario.states)[strata.state[seeds]]
    return table


def crowding(scenario: Scenario) -> list[str]:
    """Say so if the initial cases are too many to leave the susceptibles as they are."""
    strata = scenario.strata
    group = strata.residence * len(scenario.states) + Susceptibles(scenario).groups[strata.state]
    hosts = scenario.initial * ~strata.within(scenario.disease.reservoirs)
    cases, people = np.bincount(group, hosts * strata.infected), np.bincount(group, hosts)
    note = (
        "The initial cases are over 2% of a city, or of their group in it, and the branching "
        "process takes them to be too few to use up its susceptibles."
    )
    return [note] if ((cases > 1) & (cases > 0.02 * people)).any() else []


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Branching(Result):
    """The fate of a few cases that arrive among the uninfected at the time `start`.

    Arguments called `cases` are counts by stratum. They default to the scenario's initial cases,
    with any that its moves bring.
    """

    start: float = 0.0

    @cached_property
    def outbreak(self) -> np.ndarray:
        """The chance, for each stratum, that one case there starts a major outbreak.

        Infections in its line then never end. Carriers who infect nobody may outlast a minor one.
        """
        raise NotImplementedError

    @property
    def r0(self) -> float:
        """The basic reproduction number; with rates that change, that which holds in the end."""
        raise NotImplementedError

    @cached_property
    def start_warning(self) -> str | None:
        """A sentence if the scenario's own start is too far from the DFE for this theory."""
        raise NotImplementedError

    def uninfected(self) -> np.ndarray:
        """Return the people [stratum] among whom the cases arrive."""
        raise NotImplementedError

    def seeded(self, cases: np.ndarray | None = None) -> Scenario:
        """Return a copy whose initial counts are those with which runs begin, at `begin`."""
        scenario = self.scenario
        kept = scenario.initial * scenario.strata.within([*scenario.infected, *tallies(scenario)])
        counts = with_cases(scenario, self.uninfected(), kept if cases is None else cases)
        return scenario.starting_from(counts)

    @property
    def begin(self) -> float:
        """The time from which runs meet the same moves as the cases: just before `start`."""
        return math.nextafter(self.start, 0.0)

    def probability(self, cases: np.ndarray | None = None) -> float:
        """Return the chance of no major outbreak from the cases."""
        raise NotImplementedError

    def clearance(self, cases: np.ndarray | None = None) -> float:
        """Return the chance that no case is left in the end: the limit of `by_time`."""
        raise NotImplementedError

    def by_time(self, times: ArrayLike, cases: np.ndarray | None = None) -> np.ndarray:
        """Return the chance that nothing infected is left by each time, to about 1e-7."""
        grid, order = np.unique(self._times(times), return_inverse=True)
        return np.exp(self._log_cleared(grid, cases))[order]

    def _log_cleared(self, times: np.ndarray, cases: np.ndarray | None) -> np.ndarray:
        raise NotImplementedError

    def _going(self, time: float) -> np.ndarray:
        """Return the chance [infected stratum] that one case's line is still going at a time."""
        raise NotImplementedError

    def _times(self, times: ArrayLike) -> np.ndarray:
        if (grid := requirements.times(times)).min() < self.start:
            raise ScenarioError(
                f"the time {grid.min():g} is before the cases arrive, at {self.start:g}. Times are "
                "on the scenario's clock, so give later ones."
            )
        return grid

    def _counts(self, cases: np.ndarray | None) -> np.ndarray:
        return (self.scenario.initial if cases is None else cases)[
            ..., self.scenario.strata.infected
        ]

    def _settings(self) -> dict[str, Any]:
        return {"start": self.start} if self.start else {}

    def to_frame(self, by_time: float | None = None) -> pd.DataFrame:
        """Rank one new case, at home, in each city and state, with the most dangerous first."""
        table, infected = single_cases(self.scenario), self.scenario.strata.infected
        table["outbreak"] = self.outbreak[table.index]
        table["extinction"] = 1 - table["outbreak"]
        if by_time is not None:
            going = self._going(self._times([by_time])[0])
            table["extinction_by_time"] = 1 - going[np.cumsum(infected)[table.index] - 1]
        # Cities that differ only by rounding keep the file's order.
        order = np.argsort(-table["outbreak"].to_numpy(dtype=np.float32), kind="stable")
        return self._labelled(table.iloc[order].reset_index(drop=True))
