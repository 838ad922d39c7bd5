"""The chance of an outbreak by the date on which a case arrives."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from abm import limits
from abm.errors import RateError, ScenarioError, reason, unknown
from abm.results.result import Result
from abm.scenario.arguments import ScenarioLike, as_scenario
from odecheck.epidemic.major import major_size
from odecheck.extinction import requirements
from odecheck.extinction.changing import BUNCHED, changing
from odecheck.extinction.fate import log_chance, single_cases
from odecheck.extinction.lines import Lines

DATES = 366


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OutbreakByDate(Result):
    """Two chances for cases that arrive at each of `times`.

    `outbreak` is the chance that their infections never end, and `reaching` that there are at
    least `size` of them. Both are [time, seeding]: one new case for each row of `cases`, which are
    indexed by stratum, and last
    the scenario's initial cases.
    """

    times: np.ndarray
    cases: pd.DataFrame
    outbreak: np.ndarray
    reaching: np.ndarray
    size: float

    @property
    def initial(self) -> pd.DataFrame:
        """The two chances for the scenario's initial cases, by time."""
        chances = {"outbreak": self.outbreak[:, -1], "reaching": self.reaching[:, -1]}
        return self._labelled(pd.DataFrame({"time": self.times, **chances}))

    def to_frame(self, city: str | None = None) -> pd.DataFrame:
        """Return the two chances for one new case in each state, by time, in one city or all."""
        if city is not None and city not in self.scenario.cities:
            raise unknown("city", city, self.scenario.cities)
        rows = np.flatnonzero((self.cases["city"] == city) | (city is None))
        table = self.cases.iloc[rows.repeat(len(self.times))].reset_index(drop=True)
        table.insert(0, "time", np.tile(self.times, len(rows)))
        table["outbreak"] = self.outbreak[:, rows].T.ravel()
        table["reaching"] = self.reaching[:, rows].T.ravel()
        return self._labelled(table)

    def name(self, column: int) -> str:
        """Return the words for a seeding."""
        if column == len(self.cases):
            return "the initial cases"
        return f"one {self.scenario.strata.describe(self.cases.index[column])}"

    def column(self, counts: np.ndarray) -> int:
        """Return the seeding that has the cases among `counts` [stratum]."""
        cases = counts * self.scenario.strata.infected
        single = np.flatnonzero((cases[self.cases.index] == 1) & (cases.sum() == 1))
        return int(single[0]) if len(single) else len(self.cases)

    def leading(self, most: int) -> list[int]:
        """Return any initial cases' seeding, and then the worst in each of the worst cities."""
        scenario, danger = self.scenario, self.reaching[:, :-1].mean(axis=0).round(4)
        people = scenario.strata.people[self.cases.index]
        order = np.lexsort((-danger, ~people))
        worst = order[~self.cases["city"].iloc[order].duplicated().to_numpy()][:most].tolist()
        if not scenario.initial[scenario.strata.infected].any():
            return worst
        same = self.column(scenario.initial)
        return [len(self.cases), *(column for column in worst if column != same)]

    def _settings(self) -> dict[str, Any]:
        return {"size": self.size}


def outbreak_by_date(
    scenario: ScenarioLike,
    times: ArrayLike | None = None,
    *,
    size: float | None = None,
    from_dfe: bool = True,
) -> OutbreakByDate:
    """Find the chance of an outbreak by date of arrival, for every city, by the branching process.

    One solve of the backward equation gives all the dates. A case that arrives at the time of a
    move is there for it. Cases that moves bring are left out.

    Args:
        scenario: The model, with any seasons, series and timed interventions, but no trigger.
        times: The dates; by default 366 over the duration.
        size: The new infections for `reaching`; by default, as in `odecheck.major_outbreaks`.
        from_dfe: If false, follow the uninfected from the scenario's own start, not from the DFE.

    Returns:
        `to_frame(city)` for one new case, and `initial` for the scenario's own. `outbreak` is the
        chance that infections never end, and `reaching` that there are at least `size`.

    Example:
        >>> import abm
        >>> town = abm.load("sir").with_values({"beta": "0.2 + 0.1 * cos(2 * pi * t / 365)"})
        >>> outbreak_by_date(town, [0, 120]).to_frame()["outbreak"].round(2).tolist()
        [0.67, 0.18]
    """
    scenario = as_scenario(scenario)
    dates = np.linspace(0, scenario.duration, DATES) if times is None else requirements.times(times)
    return by_date(Lines(scenario, from_dfe), np.unique(dates), major_size(scenario, size))


def by_date(lines: Lines, times: np.ndarray, size: float) -> OutbreakByDate:
    """Find the chances at rising `times`."""
    scenario, cases = lines.scenario, single_cases(lines.scenario)
    infected, cells = scenario.strata.infected, len(times) * (len(cases) + 1)
    limits.require(16 * cells, limits.OUTPUT_BYTES, "bytes of output", "Ask for fewer times.")
    seeds, initial = np.cumsum(infected)[cases.index] - 1, scenario.initial[infected]

    def read(going: np.ndarray, _: np.ndarray) -> np.ndarray:
        return np.column_stack([going[:, seeds], -np.expm1(log_chance(going, initial))]) + 0.0

    process = changing(lines, 0.0)
    notes = [lines.assumed, *process.doubts, *filter(None, [process.start_warning])]
    notes += ["Cases that moves bring are left out."] * (lines.last_brought > -math.inf)
    if math.isinf(size):
        raise ScenarioError(
            f"{scenario.source}: no transition infects a person, so there is no outbreak. "
            "List the infected states in disease.infected."
        )
    reaching = lines.reaching(times, read, size)
    if np.isnan(reaching).any():
        notes.append(f"At some dates there is no chance of {size:,.0f} infections given: {BUNCHED}")
    try:
        outbreak = lines.ever(times, read)
    except RateError:
        raise
    except ScenarioError as refusal:
        outbreak = np.full(reaching.shape, np.nan)
        notes.append(f"Only the chance of a size is given: {reason(refusal, scenario.source)}")
    return OutbreakByDate(
        scenario=scenario,
        notes=tuple(notes),
        times=times,
        cases=cases,
        outbreak=outbreak,
        reaching=reaching,
        size=size,
    )
