"""What was asked for, how much work it is, and the results that several parts share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from abm import Scenario, ScenarioError
from abm.engine.particles import advance
from abm.engine.seeds import derive
from abm.errors import RateError, reason
from experiments.report import Figure, Table
from odecheck.extinction import exact
from odecheck.extinction.fleming_viot import infection_length
from odecheck.extinction.major import Major
from odecheck.extinction.outcomes import Simulate
from odecheck.extinction.survival import ExtinctionTimes, extinction_times
from odecheck.ode.meanfield import MeanField

T = TypeVar("T")

EVENTS = 2e8  # what one part may spend unasked; in events, so a seeded report is the same anywhere
FEWEST_RUNS = 20
_UNASKED_LIMITS = {"most_states": 600_000, "operations": 2e9}


@dataclass
class Part:
    """One method's share of the report."""

    finding: str = ""
    tables: list[Table] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    data: dict[str, Any] = field(default_factory=dict)


class Cost(NamedTuple):
    """The mean events of a run, and of a unit of time while it lasts."""

    run: float
    time: float


@dataclass(frozen=True)
class Request:
    """The command's arguments. Without `replicates`, each part fits its work to `EVENTS`."""

    scenario: Scenario
    seed: int
    until: float
    replicates: int | None = None
    precision: float | None = None
    workers: int | None = None
    only: Sequence[str] = ()
    simulate: Simulate | None = None
    leap: bool = False

    def pilot(self, start: Scenario, until: float, major: Major | None = None) -> Cost:
        """Measure a few runs on a seed of their own, spending about a tenth of `EVENTS`."""
        events, time, runs = 0.0, 0.0, 0
        high, counted = (major.threshold, major.counted) if major else (math.inf, None)
        most, seed = EVENTS / FEWEST_RUNS, derive(self.seed, "pilot")
        shortest = min(infection_length(start), until) / 10
        if MeanField(start).flows(start.initial).sum() * shortest > most:
            return Cost(math.inf, math.inf)
        while runs < 64 and events < most:
            size = max(runs, 1)
            stopped = advance(
                start,
                start.initial,
                n=size,
                first_replicate=runs,
                until=until,
                seed=seed,
                low=0 if start.last_import < 0 or high < math.inf else -1,
                high=high,
                cases=counted,
                max_events=most,
                workers=self.workers,
            )
            if stopped.events.max() >= most:
                return Cost(math.inf, math.inf)
            events, time, runs = (
                events + stopped.events.sum(),
                time + stopped.time.sum(),
                runs + size,
            )
        return Cost(max(events / runs, 1.0), max(events, 1.0) / max(time, 1e-300))

    @cached_property
    def cost(self) -> Cost:
        """The cost of running from the scenario's own start."""
        return self.pilot(self.scenario, self.until)

    def runs_within(self, events: float, usual: int) -> int:
        """Return `usual` runs of `events` each, or as many as the budget allows."""
        if events > EVENTS / FEWEST_RUNS:
            raise ScenarioError(
                f"a run takes over {EVENTS / FEWEST_RUNS:,.0f} events. Use a smaller --scale, or "
                "give --replicates to run it all the same."
            )
        return int(np.clip(EVENTS / events, FEWEST_RUNS, usual))

    @cached_property
    def runs(self) -> ExtinctionTimes:
        """The runs from the scenario's own start."""
        count = self.replicates or (100 if self.leap else self.runs_within(self.cost.run, 1000))
        return extinction_times(
            self.scenario,
            count,
            self.seed,
            self.until,
            self.workers,
            precision=self.precision,
            simulate=self.simulate,
        )

    @cached_property
    def _master(self) -> exact.MasterEquation | ScenarioError:
        limits: dict[str, Any] = {} if "exact" in self.only else _UNASKED_LIMITS
        try:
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
