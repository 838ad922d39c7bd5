"""What runs cost, in events of the quickest kernel. Nothing is timed, so every machine agrees."""

import math
from typing import NamedTuple

from abm import Scenario
from abm.engine.lanes.driver import LaneKernel
from abm.engine.particles import advance
from abm.engine.periods import kernels_for
from odecheck.extinction.fleming_viot import infection_length
from odecheck.extinction.major import Major
from odecheck.ode.meanfield import MeanField

ONE_BY_ONE = 8  # an event that is not drawn side by side with others
_AVERAGED = 12
_TRACKED = 25  # an event among people who differ
_A_STRATUM = 5  # starting a run, for each stratum; or for each person, if people differ
_MOST_PILOTS = 64
_CACHED_STRATA = 15_000  # so many double the price of an event, which then waits on memory


class Cost(NamedTuple):
    """The mean events of a run, and of a unit of time while it lasts; and the price of each.

    A price is in quick events: `price` is that of an event, and `setup` that of starting a run.
    """

    events: float
    pace: float
    price: float
    setup: float

    @property
    def run(self) -> float:
        """The whole price of a run."""
        return self.events * self.price + self.setup


def prices(scenario: Scenario, method: str) -> tuple[float, float]:
    """Return the price of an event, and of starting a run."""
    if scenario.traits:
        return _TRACKED, _A_STRATUM * float(scenario.strata.size + scenario.initial.sum())
    if method == "averaged":
        return _AVERAGED, _A_STRATUM * len(scenario.cities) * len(scenario.states)
    kernel = kernels_for(scenario).during(next(scenario.periods()))
    size = scenario.strata.size
    price = 1 if isinstance(kernel, LaneKernel) else ONE_BY_ONE * (1 + size / _CACHED_STRATA)
    return price, _A_STRATUM * size


def pilot(
    model: Scenario,
    start: Scenario,
    until: float,
    major: Major | None,
    seed: int,
    workers: int | None,
    spend: float,
    dearest: float,
    method: str,
    begin: float = 0.0,
) -> Cost:
    """Measure runs until about `spend` is gone. One that costs over `dearest` counts as endless."""
    high, counted = (major.threshold, major.counted) if major else (math.inf, None)
    endless, shortest = Cost(math.inf, math.inf, 1, 0), min(infection_length(model), until) / 10
    if (
        method == "exact"
        and MeanField(model).flows(start.initial, begin).sum() * shortest > dearest
    ):
        return endless
    price, setup = prices(model, method)
    events, time, runs, most = 0.0, 0.0, 0, (dearest - setup) / price
    while runs < _MOST_PILOTS and (not runs or events * price + runs * setup < spend):
        if most < 1:
            return endless
        size = max(runs, 1)
        stopped = advance(
            model,
            start.initial,
            n=size,
            first_replicate=runs,
            start=begin,
            until=until,
            seed=seed,
            low=0 if model.last_import < 0 or high < math.inf else -1,
            high=high,
            cases=counted,
            max_events=most,
            workers=workers,
            method=method,
        )
        if stopped.events.max() >= most:
            return endless
        events, time = events + stopped.events.sum(), time + (stopped.time - begin).sum()
        runs += size
    return Cost(max(events / runs, 1.0), max(events, 1.0) / max(time, 1e-300), price, setup)
