"""The start, size and length of the runs that are compared with the ODE.

The ODE is the agents' mean only in the limit of many cases. The plan looks for the longest time,
and then the smallest scale, at which the budget can show that limit.
"""

from dataclasses import dataclass

import numpy as np

from abm import Scenario
from abm.results.runs import Runs
from odecheck.ode.trajectory import Solution, solve
from odecheck.verdict.comparison import growth_needed
from odecheck.verdict.trial import Trial, expected_events, round_scale

RUNS, SMALL_RUNS, PILOT_RUNS = 64, 192, 48
SHRINK = 16  # how many times fewer people the small runs have
TOLERANCE = 0.1
CHECKPOINTS = 10
HALVINGS = 10
EVENTS_A_PERSON = 128  # at the most: beyond that, runs are too small to be worth their length
FEWEST_CASES, CASES_A_CITY = 500, 40  # each city adds about one case to the bias
MOST_SEEDED = 0.05
FEWEST_PEOPLE, MOST_PEOPLE = 10_000, 1e8

_COST = RUNS + (SMALL_RUNS + PILOT_RUNS) / SHRINK  # in full-sized runs


@dataclass(frozen=True)
class Plan:
    """Run `trial`, which has `scale` times the real people, to `end`.

    `seeded` is the share of each city's residents that was made cases, if any. Unless `sound`,
    cases are too few for the ODE to be the mean. `cut` says why `end` is short of the duration.
    """

    trial: Trial
    scale: float
    end: float
    seeded: float
    sound: bool
    cut: str
    events: int


def observed(result: Runs | Solution) -> np.ndarray:
    """Return [..., time, place, quantity]: each state and then all infections so far.

    The places are the cities and then, if there are several, all of them together.
    """
    values = np.concatenate([result.counts, result.infections[..., None]], axis=-1)
    if values.shape[-2] == 1:
        return values
    return np.concatenate([values, values.sum(axis=-2, keepdims=True)], axis=-2)


def cases_in(scenario: Scenario, values: np.ndarray) -> np.ndarray:
    """Add up the infected states along the last axis."""
    return values[..., [scenario.states.index(state) for state in scenario.infected]].sum(axis=-1)


def tolerances(scenario: Scenario, values: np.ndarray) -> np.ndarray:
    """Return each quantity's tolerance, given the ODE's `observed` values.

    It is a share of the quantity's peak over all cities, or of the peak of cases if that is more.
    """
    totals = values[:, -1]
    floor = cases_in(scenario, totals).max() or 0.01 * totals.sum(axis=1).max() or 1.0
    return TOLERANCE * np.maximum(totals.max(axis=0), floor)


class _Outlook:
    """The ODE of a trial, on a grid that holds the checkpoints of every candidate end."""

    def __init__(self, trial: Trial, scale: float, ends: np.ndarray) -> None:
        self.trial, self.scale, self.ends = trial.scaled(scale), scale, ends
        self.scenario = scenario = self.trial.theory
        steps = np.arange(2 * CHECKPOINTS + 1) / (2 * CHECKPOINTS)
        self.times, index = np.unique(np.outer(ends, steps), return_inverse=True)
        self.grids = index.reshape(len(ends), -1)
        ode = solve(scenario, self.times)
        self.values = observed(ode)
        self.cases = cases_in(scenario, self.values)
        self.people = max(ode.by_stratum.sum(axis=1).max(), 1.0)
        self.events = expected_events(scenario, ode)[self.grids[:, -1]]
        # Like the other factors here, this one multiplies the outlook's own scale.
        self.affordable = np.minimum(
            trial.budget / _COST / np.maximum(self.events, 1), MOST_PEOPLE / self.people
        )

    def tolerance(self, end: int) -> np.ndarray:
        return tolerances(self.scenario, self.values[self.grids[end]])

    def trough_factor(self, end: int) -> float:
        """Return the factor at which no city's cases grow to matter from too few.

        Growth from n cases is biased by about 4 / n of its size, or by Kendall's relative variance
        of a birth-death process if they stay few for long. That may use a quarter of the tolerance.
        """
        grid = self.grids[end]
        span = slice(grid[1], grid[-1] + 1)
        cases, allowed = self.cases[span], TOLERANCE * self.cases[grid].max() / 4
        fewest = np.maximum(np.minimum.accumulate(cases), 1e-100)
        total = np.maximum(self.cases[:, -1], 1e-100)
        turnover = np.abs(2 * np.diff(self.values[:, -1, -1]) - np.diff(total))
        variance = np.append(0, np.cumsum(turnover / (total[1:] * total[:-1])))
        regrown = cases - fewest
        bias = regrown * np.maximum(4 / fewest, variance[span, None])
        return float(bias[regrown > allowed].max(initial=0) / (allowed or 1))

    def telling(self, end: int) -> bool:
        """Say whether enough happens by an end for a comparison to mean something."""
        grid = self.grids[end]
        cases = self.cases[grid, -1]
        if not cases.any():
            return bool(self.events[end] >= self.people / 2)
        return bool(cases[0] + self.values[grid[-1], -1, -1] - cases[-1] >= cases.max() / 2)


def make_plan(trial: Trial) -> Plan:
    """Choose the start, the scale and the end, from the ODE and from the spread of a pilot."""
    real = trial.theory
    outlook = _Outlook(trial, 1.0, real.duration / 2.0 ** np.arange(HALVINGS + 1))
    busy = min(HALVINGS, int((outlook.events > EVENTS_A_PERSON * outlook.people).sum()))
    ends = outlook.ends[busy] / 2.0 ** np.arange(HALVINGS + 1)
    cut = "longer runs would cost too many events" if busy else ""
    outlook = _Outlook(trial, round_scale(outlook.affordable[busy]), ends)

    seeded, fewest = 0.0, max(FEWEST_CASES, CASES_A_CITY * len(real.cities))
    for _ in range(3 if real.infected else 0):  # more cases cost more, and so lower the scale
        factor = outlook.affordable[0]
        enough = outlook.cases[0, -1] * factor >= fewest
        if seeded == MOST_SEEDED or (enough and (seeded or outlook.trough_factor(0) <= factor)):
            break
        seeded = min(float(f"{2 * fewest / (outlook.people * factor):.1g}"), MOST_SEEDED)
        start = trial.starting_from(_topped_up(real, seeded))
        outlook = _Outlook(start, round_scale(outlook.scale * factor), ends)
    if seeded and np.array_equal(_topped_up(real, seeded), real.initial):
        seeded = 0.0

    least = max(FEWEST_PEOPLE / outlook.people, fewest / (outlook.cases[0, -1] or np.inf))
    events, pilot_factor, sample = 0, 0.0, None
    for end in range(len(ends)):
        trough, affordable = outlook.trough_factor(end), outlook.affordable[end]
        factor = max(trough, least)
        if factor <= affordable:  # otherwise a pilot could die out and show no spread
            if sample is None:
                pilot_factor, times = (
                    affordable / SHRINK,
                    outlook.times[: outlook.grids[end, -1] + 1],
                )
                pilot = outlook.trial.scaled(pilot_factor).simulate(
                    "trajectory pilot", PILOT_RUNS, times
                )
                events, sample = int(pilot.n_events.sum()), observed(pilot)
            checkpoints = sample[:, outlook.grids[end, 2::2]]
            tolerance = pilot_factor * outlook.tolerance(end)
            growth = growth_needed(checkpoints, tolerance, RUNS, trial.risk / 2)
            factor = max(factor, pilot_factor * growth)
        if factor <= affordable or end == HALVINGS or not outlook.telling(end + 1):
            break
        cut = (
            "later waves grow from too few cases for the ODE to be their mean"
            if trough > affordable
            else "the budget does not cover longer runs"
        )
    scale = round_scale(outlook.scale * min(trial.effort * factor, affordable))
    sound = trough <= affordable and least <= 4 * affordable
    chosen = outlook.trial.scaled(scale / outlook.scale)
    return Plan(chosen, scale, float(ends[end]), seeded, sound, cut, events)


def _topped_up(scenario: Scenario, share: float) -> np.ndarray:
    """Return the start with cases making up at least `share` of each city's residents.

    They come from all the uninfected alike, and join the infected states as the start's cases do.
    """
    strata, start = scenario.strata, scenario.initial.astype(float)
    cities = len(scenario.cities)
    cases, healthy = start * strata.infected, start * ~strata.infected
    present, spare = (np.bincount(strata.residence, part, cities) for part in (cases, healthy))
    lacking = np.maximum(share * (present + spare) - present, 0)
    taken = healthy * (lacking / np.maximum(spare, 1))[strata.residence]
    kinds = np.bincount(strata.compartment, cases)
    if not kinds.any():
        kinds[strata.infected.argmax()] = 1.0
    added = taken.reshape(strata.shape).sum(axis=-1, keepdims=True) * kinds / kinds.sum()
    return start - taken + added.ravel()
