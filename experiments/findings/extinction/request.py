"""What was asked for, how much work it is, and the results that several parts share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from abm import Scenario, ScenarioError
from abm.engine.seeds import derive
from abm.errors import OutOfEvents, RateError, reason
from experiments.findings.extinction import cost as costs
from experiments.findings.extinction.cost import Cost
from experiments.report import Figure, Table
from experiments.waiting import progress
from odecheck.extinction import budget as budgets
from odecheck.extinction import exact
from odecheck.extinction.major import Major
from odecheck.extinction.outcomes import Simulate
from odecheck.extinction.survival import ExtinctionTimes, extinction_times

T = TypeVar("T")

EVENTS = 2e8  # what one part may spend unasked, as `costs` counts it
FEWEST_RUNS, RUNS = 20, 1000
_STRETCH = 3  # how many budgets the fewest runs may take
_OVERRUN = 8  # and how many a part may have taken when it is given up
_UNASKED_LIMITS = {"most_states": 600_000, "operations": 2e9}


@dataclass
class Part:
    """One method's share of the report."""

    finding: str = ""
    tables: list[Table] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Request:
    """The command's arguments. Without `replicates`, each part fits its work to `budget`."""

    scenario: Scenario
    seed: int
    until: float
    replicates: int | None = None
    precision: float | None = None
    workers: int | None = None
    only: Sequence[str] = ()
    simulate: Simulate | None = None
    method: str = "exact"
    budget: float = EVENTS
    start: float = 0.0
    own_start: bool = False
    _refused: list[OutOfEvents] = field(default_factory=list)

    @property
    def leap(self) -> bool:
        """Whether the runs to extinction are leapt."""
        return self.method == "leap"

    @property
    def stepwise(self) -> str:
        """The method for the parts that follow single events, and so cannot leap."""
        return "exact" if self.leap else self.method

    @property
    def _dearest(self) -> float:
        return _STRETCH * self.budget / FEWEST_RUNS

    def pilot(
        self,
        model: Scenario,
        start: Scenario,
        until: float,
        major: Major | None,
        begin: float = 0.0,
    ) -> Cost:
        """Measure a few runs from the counts of `start`, on a seed of their own."""
        seed, spend = derive(self.seed, "pilot"), self.budget / (50 if major else 20)
        with progress("Measuring a run"):
            return costs.pilot(
                model,
                start,
                until,
                major,
                seed,
                self.workers,
                spend,
                self._dearest,
                self.stepwise,
                begin,
            )

    @cached_property
    def cost(self) -> Cost:
        """The cost of running from the scenario's own start."""
        return self.pilot(self.scenario, self.scenario, self.until, None)

    def runs_within(self, cost: float, usual: int, share: float = 1.0) -> int:
        """Return `usual` runs of this `cost`, or as many as a `share` of the budget allows."""
        if cost > self._dearest:
            raise ScenarioError(
                f"{FEWEST_RUNS} runs would take over {_STRETCH} times the budget. Use a smaller "
                "--scale or a larger --budget, or give --replicates to run it all the same."
            )
        return int(np.clip(share * self.budget / cost, FEWEST_RUNS, usual))

    def cut_notes(self, what: str, runs: int, usual: int) -> list[str]:
        """Say so, if the budget allowed fewer than the `usual` runs."""
        note = (
            f"{what} had {runs:,} runs, not {usual:,}, to keep to the budget. "
            "--replicates or a larger --budget gives more."
        )
        return [note] if self.replicates is None and runs < usual else []

    def ceiling(self, asked: bool = False) -> float:
        """Return the events at which to give up, should a pilot have met only the cheap runs."""
        if not asked and (self.replicates or self.precision) and self.budget == EVENTS:
            return math.inf  # the user has said how much to run
        if asked or self.replicates or self.precision or self.leap:
            return max(budgets.EVENTS, _OVERRUN * self.budget)
        return _OVERRUN * self.budget / self.cost.price

    @cached_property
    def runs(self) -> ExtinctionTimes:
        """The runs from the scenario's own start; raises the same error each time if none fit."""
        if self._refused:
            raise self._refused[0]
        count = self.replicates or (100 if self.leap else self.runs_within(self.cost.run, RUNS))
        try:
            return self.run_to(self.until, count, self.precision)
        except OutOfEvents as refusal:
            self._refused.append(refusal)
            raise

    def run_to(self, until: float, count: int, precision: float | None = None) -> ExtinctionTimes:
        """Make `count` runs from the scenario's own start."""
        ceiling = self.ceiling()
        with progress("Simulating to extinction") as advance:
            return extinction_times(
                self.scenario,
                count,
                self.seed,
                until,
                self.workers,
                precision=precision,
                simulate=self.simulate,
                method=self.method,
                budget=ceiling,
                progress=advance,
            )

    @cached_property
    def _master(self) -> exact.MasterEquation | ScenarioError:
        limits: dict[str, Any] = {} if "exact" in self.only else _UNASKED_LIMITS
        try:
            with progress("Listing the master equation's states"):
                return exact.master_equation(self.scenario, **limits)
        except ScenarioError as refusal:
            return refusal

    @property
    def master(self) -> exact.MasterEquation:
        """The master equation; raises the same `ScenarioError` each time if there is none."""
        if isinstance(self._master, ScenarioError):
            raise self._master
        return self._master

    def wants(self, part: str) -> bool:
        """Say whether a part is in the report."""
        return not self.only or part in self.only

    def attempt(
        self, function: Callable[[], T], notes: list[str] | None = None, what: str = ""
    ) -> T | None:
        """Return `function()`, or None if it does not apply, with the reason added to `notes`."""
        try:
            return function()
        except RateError:
            raise
        except ScenarioError as refusal:
            if notes is not None:
                notes.append(f"{what} left out: {reason(refusal, self.scenario.source)}")
            return None
