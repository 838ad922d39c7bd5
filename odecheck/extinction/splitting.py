"""The chance of a rare extinction, by fixed-effort multilevel splitting.

The way down to no cases is cut at levels. Runs that reach a level in time are copied to try for
the next, and the product of the shares that succeed is an unbiased estimate. A separate pilot
places the levels, so that choosing them adds no bias.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from abm.engine.particles import advance
from abm.engine.seeds import choose_seed, derive, whole_number
from abm.estimates import Estimate, wilson
from abm.progress import Progress, stages
from abm.scenario.arguments import ScenarioLike, as_scenario
from abm.scenario.scenario import Scenario
from odecheck.extinction import budget as budgets
from odecheck.extinction import outcomes, requirements
from odecheck.extinction.precision import relative_half_width, sample, skew_notes, skewed_mean
from odecheck.extinction.tables import estimates_frame

_AIM = (0.2, 0.5)  # the share of particles that should reach each level
_SMALLEST = 1e-250
_MOST_LEVELS = 2000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RareExtinction(outcomes.Simulated):
    """The chance of having had no case by `until`; `levels` has that of falling to each level.

    The levels count the infected of every species, reservoirs included.
    """

    probability: Estimate
    levels: pd.DataFrame
    repeats: int
    until: float

    def _table(self) -> pd.DataFrame:
        """Return the chance with its interval."""
        return estimates_frame({f"chance of extinction by {self.until:g}": self.probability})


class _Descent:
    """Groups of particles on their way down, each with its counts and its own clock."""

    def __init__(
        self,
        scenario: Scenario,
        shape: tuple[int, int],
        until: float,
        seed: int,
        workers: int | None,
        method: str,
        purse: budgets.Budget,
    ) -> None:
        self._method, self._purse = method, purse
        self._scenario, self._until, self._seed, self._workers = scenario, until, seed, workers
        self._groups, self._size = shape
        self._alive = np.arange(self._groups)
        self._counts = np.broadcast_to(scenario.initial, (math.prod(shape), scenario.strata.size))
        self._time = np.zeros(len(self._counts))
        self._rng = np.random.default_rng(derive(seed, "resampling"))
        self._attempts = 0

    def attempt(self, level: int, progress: Progress | None = None) -> np.ndarray:
        """Run every particle towards `level`, and return the share of each group that got there."""
        share = np.zeros(self._groups)
        if len(self._alive):
            self._attempts += 1
            most = budgets.events_each(len(self._counts), self._purse.events)
            self._stopped = advance(
                self._scenario,
                self._counts,
                start=self._time,
                until=self._until,
                seed=derive(self._seed, self._attempts),
                low=level,
                max_events=most,
                progress=progress,
                workers=self._workers,
                method=self._method,
            )
            outcomes.require_finished(self._scenario, self._stopped.events, most)
            self._purse.spend(self._stopped.events.sum())
            cases = outcomes.total_infected(self._scenario, self._stopped.counts)
            self._reached = (cases <= level).reshape(-1, self._size)
            share[self._alive] = self._reached.mean(axis=1)
        return share

    def split(self) -> None:
        """Refill each group with even copies of those that succeeded in the last attempt."""
        if not len(self._alive):
            return
        going = self._reached.any(axis=1)
        copies = [
            row * self._size
            + np.resize(self._rng.permutation(np.flatnonzero(self._reached[row])), self._size)
            for row in np.flatnonzero(going)
        ]
        chosen = np.array(copies, dtype=np.intp).ravel()
        self._alive = self._alive[going]
        self._counts = self._stopped.counts[chosen]
        # A run that starts at time 0 gets the moves of that time, and these have had them.
        self._time = np.maximum(self._stopped.time[chosen], np.finfo(float).tiny)


def _place_levels(pilot: _Descent, cases: int) -> list[int]:
    """Step down from `cases`, widening or narrowing the step to keep a fair share succeeding."""
    levels, step, chance = [cases], max(cases // 4, 1), 1.0
    while levels[-1] > 0 and chance > _SMALLEST and len(levels) < _MOST_LEVELS:
        step = min(step, levels[-1])
        share = pilot.attempt(levels[-1] - step)[0]
        if share < _AIM[0] / 2 and step > 1:
            step //= 2
            continue
        levels.append(levels[-1] - step)
        chance *= share
        pilot.split()
        if share > _AIM[1]:
            step += max(step // 2, 1)
        elif share < _AIM[0]:
            step = max(2 * step // 3, 1)
    return levels[1:] if levels[-1] == 0 else [*levels[1:], 0]


def _upper_bound(chances: np.ndarray, particles: int) -> float:
    """Bound a chance that no particle realised by that of the lowest level most groups reached."""
    well_known = np.flatnonzero((chances > 0).mean(axis=0) > 0.9)
    if not len(well_known):
        tries = len(chances) * particles
        return wilson(round(chances[:, 0].mean() * tries), tries).high
    return min(skewed_mean(chances[:, well_known[-1]]).high, 1.0)


def rare_extinction(
    scenario: ScenarioLike,
    particles: int = 500,
    seed: int | None = None,
    until: float | None = None,
    workers: int | None = None,
    *,
    repeats: int = 20,
    precision: float | None = None,
    method: str = "exact",
    budget: float = budgets.EVENTS,
    progress: Progress | None = None,
) -> RareExtinction:
    """Estimate the chance of extinction by `until`, however small, from the scenario's own start.

    The interval comes from `repeats` independent groups of particles. With `precision`, groups
    are added until it is within that share of the value.

    Args:
        scenario: The model.
        particles: The number in each group.
        seed: The root of the random numbers; chosen and recorded if None.
        until: The time at which runs stop; by default the scenario's duration.
        workers: The number of threads, which does not change the result.
        repeats: The number of independent groups.
        precision: The widest interval wanted, as a share of the value.
        method: "exact", or "averaged" to leave out the trips of the uninfected; see `abm.simulate`.
        budget: The most events to simulate in all; past it the call is refused.
        progress: Called now and then with the groups done and their total.

    Returns:
        The `probability` with its interval, and that of reaching each of the `levels`.
    """
    scenario = as_scenario(scenario)
    cases = requirements.require_cases(scenario)
    requirements.require_clonable(scenario, "splitting")
    scenario.require_timed("splitting", "Use extinction_times.", sizes="infections")
    size, root = whole_number(particles, "particles", 20), choose_seed(seed)
    end, chunk = requirements.horizon(scenario, until), outcomes.groups_at_once(scenario, size)
    purse, label = budgets.Budget(scenario, budget), outcomes.event_by_event(scenario, method, end)
    pilot = _Descent(
        scenario, (1, size), end, derive(root, "splitting pilot"), workers, method, purse
    )
    levels = _place_levels(pilot, cases)

    def draw(span: range, report: Progress) -> np.ndarray:
        own = derive(root, "splitting", span.start)
        descent, shares = (
            _Descent(scenario, (len(span), size), end, own, workers, method, purse),
            [],
        )
        for level, towards in stages(report, levels):
            shares.append(descent.attempt(level, towards))
            descent.split()
        return np.cumprod(shares, axis=0).T

    batches, notes = sample(
        draw,
        lambda batches: relative_half_width(skewed_mean(np.concatenate(batches)[:, -1])),
        whole_number(repeats, "repeats", 5),
        precision,
        chunk,
        most=2000,
        progress=progress,
    )
    chances = np.concatenate(batches)
    found, tries = skewed_mean(chances[:, -1]), len(chances) * size
    if not found.value:
        found = Estimate(0.0, 0.0, _upper_bound(chances, size))
        notes += ("No particle died out, so only an upper bound is known. Use more particles.",)
    elif found.value == 1:
        found = wilson(tries, tries)
    return RareExtinction(
        scenario=scenario,
        seed=root,
        method=method,
        notes=label + notes + skew_notes(chances[:, -1]) + requirements.import_notes(scenario),
        probability=Estimate(found.value, found.low, min(found.high, 1.0)),
        levels=pd.DataFrame({"cases": levels, "probability": chances.mean(axis=0)}),
        repeats=len(chances),
        until=end,
    )
