"""Fade-outs and reintroductions city by city, counted from every event of each run."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from abm import estimates
from abm.engine.ensemble import worker_count
from abm.engine.jit import kernel
from abm.engine.run import Run
from abm.engine.seeds import choose_seed, whole_number
from abm.errors import unknown
from abm.estimates import Estimate, wilson
from abm.progress import Progress
from abm.scenario.arguments import ScenarioLike, as_scenario
from odecheck.extinction import budget as budgets
from odecheck.extinction import outcomes, requirements
from odecheck.extinction.tables import columns
from odecheck.scope import require_infection


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LocalFadeouts(outcomes.Simulated):
    """Arrays [replicate, city] of what happened by `until`.

    A fade-out is a city's last case ending or leaving. A reintroduction is a case after a
    fade-out, so a city's first case is not one. `time_free` is the share of time with no case.
    Infected vectors and reservoirs count here: a city is free only when they are gone too.
    """

    reached: np.ndarray
    fadeouts: np.ndarray
    reintroductions: np.ndarray
    time_free: np.ndarray
    by: str
    until: float

    def _table(self) -> pd.DataFrame:
        """Return a row a city: the share of runs that reached it, and the means of the rest."""
        size = len(self.reached)
        return pd.DataFrame(
            {"city": name}
            | columns("reached", wilson(int(self.reached[:, city].sum()), size))
            | columns("fadeouts", _mean(self.fadeouts[:, city], np.inf))
            | columns("reintroductions", _mean(self.reintroductions[:, city], np.inf))
            | columns("time_free", _mean(self.time_free[:, city], 1.0))
            for city, name in enumerate(self.scenario.cities)
        )


def _mean(values: np.ndarray, most: float) -> Estimate:
    """Estimate a mean. Where all runs agree, allow for a share of others that differ by one."""
    found = estimates.mean(values)
    unseen = wilson(0, len(values)).high if np.ptp(values) == 0 else 0.0
    return Estimate(found.value, max(found.low - unseen, 0.0), min(found.high + unseen, most))


@kernel
def _tally(
    times: np.ndarray,
    lost: np.ndarray,
    gained: np.ndarray,
    cases: np.ndarray,
    fadeouts: np.ndarray,
    arrivals: np.ndarray,
    time_free: np.ndarray,
) -> None:
    """Follow events that take a case from city `lost` and give one to `gained` (-1 for none).

    A spell with no case subtracts its start from `time_free` and adds its end.
    """
    for event in range(len(times)):
        source, target = lost[event], gained[event]
        if source == target:
            continue
        if source >= 0:
            cases[source] -= 1
            if cases[source] == 0:
                fadeouts[source] += 1
                time_free[source] -= times[event]
        if target >= 0:
            cases[target] += 1
            if cases[target] == 1:
                arrivals[target] += 1
                time_free[target] += times[event]


def _in_threads(
    follow: Callable[[int, threading.Event], None],
    span: range,
    workers: int,
    look: Callable[[], None],
) -> None:
    """Call `follow(replicate, stop)` for each in `span`. This thread waits, and so hears Ctrl-C."""
    stop, size = threading.Event(), -(-len(span) // (32 * workers))

    def work(replicates: range) -> None:
        for replicate in replicates:
            if not stop.is_set():
                follow(replicate, stop)

    pool = ThreadPoolExecutor(workers)
    try:
        for task in [pool.submit(work, span[k : k + size]) for k in range(0, len(span), size)]:
            while not wait([task], timeout=0.1).done:
                look()
            task.result()
            look()
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def local_fadeouts(
    scenario: ScenarioLike,
    replicates: int = 200,
    seed: int | None = None,
    until: float | None = None,
    workers: int | None = None,
    *,
    by: Literal["residence", "location"] = "residence",
    method: str = "exact",
    budget: float = math.inf,
    progress: Progress | None = None,
) -> LocalFadeouts:
    """Count each city's fade-outs exactly, in the same histories as `abm.simulate` gives.

    By residence a city's cases are its residents, wherever they are, as notifications count
    them. By location every visit by a case is an arrival and a fade-out.

    Args:
        scenario: The model.
        replicates: The number of runs.
        seed: The root of the random numbers; chosen and recorded if None.
        until: The time at which runs stop; by default the scenario's duration.
        workers: The number of threads, which does not change the result.
        by: "residence" or "location".
        method: "exact", or "averaged" to leave out the trips of the uninfected; see `abm.simulate`.
        budget: The most events to simulate in all, past which the call is refused.
        progress: Called now and then with the runs done and their total.

    Returns:
        The counts by run and city, and their means as `to_frame()`.
    """
    scenario = as_scenario(scenario)
    require_infection(scenario)
    if by not in ("residence", "location"):
        raise unknown("way to count cases", str(by), ("residence", "location"))
    end, root, strata = requirements.horizon(scenario, until), choose_seed(seed), scenario.strata
    shape = (whole_number(replicates, "replicates", 2), len(scenario.cities))
    notes = outcomes.event_by_event(scenario, method, end)
    home = getattr(strata, by)
    city = np.append(np.where(strata.infected, home, -1), -1).astype(np.int64)
    start = np.bincount(home, scenario.initial * strata.infected, shape[1]).astype(np.int64)
    fadeouts, arrivals = np.zeros(shape, dtype=np.int64), np.zeros(shape, dtype=np.int64)
    time_free, done = np.zeros(shape), np.zeros(shape[0])
    threads, purse = worker_count(workers), budgets.Budget(scenario, budget)

    def follow(replicate: int, stop: threading.Event) -> None:
        cases, tallies = start.copy(), (fadeouts, arrivals, time_free)
        for block in Run(scenario, root, replicate, stop_extinct=True, method=method).events(end):
            ends = city[block.source], city[block.target]
            _tally(block.time, *ends, cases, *(tally[replicate] for tally in tallies))
            purse.spend(len(block.time))
            last = block.time[-1] if len(block.time) else 0.0
            done[replicate] = last / end
            if stop.is_set() or (
                len(block.time) and not cases.any() and last > scenario.last_import
            ):
                break
        time_free[replicate] += end * (cases == 0)
        done[replicate] = 1

    def look() -> None:
        if progress:
            progress(float(done.sum()), len(done))

    trial = budgets.trial_runs(shape[0])
    for span in filter(None, (range(trial), range(trial, shape[0]))):
        with purse.making(span, shape[0]):
            _in_threads(follow, span, threads, look)
    return LocalFadeouts(
        scenario=scenario,
        seed=root,
        method=method,
        notes=notes,
        reached=(start > 0) | (arrivals > 0),
        fadeouts=fadeouts,
        reintroductions=np.maximum(arrivals - (start == 0), 0),
        time_free=time_free / end,
        by=by,
        until=end,
    )
