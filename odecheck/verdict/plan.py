"""The start, size and length of the runs that are compared with the ODE.

The ODE is the agents' mean only in the limit of many cases. The plan looks for the longest time,
and then the smallest scale, at which the budget can show that limit.
"""

from dataclasses import dataclass

import numpy as np

from abm import Scenario, limits
from abm.results.runs import Runs
from odecheck.ode.trajectory import Solution, solve
from odecheck.verdict.comparison import growth_needed
from odecheck.verdict.responses import in_step_until
from odecheck.verdict.trial import Trial, expected_events, round_scale

RUNS, SMALL_RUNS, PILOT_RUNS = 64, 192, 48
SHRINK = 16  # how many times fewer people the small runs have, at the most
SMALL_CITY = 12  # the fewest cases in a city of those runs; fewer often die out there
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
    `crowd` is the cases in the city of a typical case, at the start.
    """

    trial: Trial
    scale: float
    end: float
    seeded: float
    sound: bool
    cut: str
    events: int
    crowd: float

    @property
    def shrink(self) -> int:
        """How many times smaller the small runs are: N^-1/2 needs many cases in a city."""
        return int(np.clip(self.crowd / SMALL_CITY, 2, SHRINK))

    @property
    def small_runs(self) -> int:
        """How many of them to make."""
        return max(RUNS, SMALL_RUNS * self.shrink // SHRINK)


def observed(result: Runs | Solution) -> np.ndarray:
    """Return [..., time, place, quantity]: each state and then all infections so far.

    The places are the cities and then, if there are several, all of them together.
    """
    values = np.concatenate([result.counts, result.infections[..., None]], axis=-1)
    if values.shape[-2] == 1:
        return values
    return np.concatenate([values, values.sum(axis=-2, keepdims=True)], axis=-2)


def _followed(scenario: Scenario) -> tuple[str, ...]:
    """Return the states of cases: infected people, or whatever is infected if no person can be."""
    return scenario.disease.cases or scenario.infected


def _own_species(scenario: Scenario) -> np.ndarray:
    """Return the mask of the strata of the species that has the cases."""
    strata = scenario.strata
    if not scenario.infected:
        return strata.people
    return strata.species == strata.species[strata.within(_followed(scenario)).argmax()]


def cases_in(scenario: Scenario, values: np.ndarray) -> np.ndarray:
    """Add up the states of cases along the last axis."""
    return values[..., [scenario.states.index(state) for state in _followed(scenario)]].sum(axis=-1)


def tolerances(scenario: Scenario, values: np.ndarray) -> np.ndarray:
    """Return each quantity's tolerance, given the ODE's `observed` values.

    It is a share of the quantity's peak over all cities, or of the peak of the infected of its own
    species if that is more.
    """
    totals = values[:, -1]
    species = np.array([*map(scenario.disease.species.get, scenario.states), "people"])
    infected = np.append(np.isin(scenario.states, scenario.infected), False)
    floor = np.ones(len(species))
    for own in (species == name for name in set(species)):
        peak, size = (totals[:, kept].sum(axis=1).max() for kept in (own & infected, own))
        floor[own] = peak or 0.01 * size or 1.0
    return TOLERANCE * np.maximum(totals.max(axis=0), floor)


class _Outlook:
    """The ODE of a trial, on a grid that holds the checkpoints of every candidate end."""

    def __init__(self, trial: Trial, scale: float, ends: np.ndarray) -> None:
        # In fewer people the first cases could round to none, and the runs would look free.
        real = trial.theory.initial[_own_species(trial.theory)].sum()
        scale = max(scale, min(round_scale(FEWEST_PEOPLE / max(real, 1)), 1.0))
        self.trial, self.scale, self.ends = trial.scaled(scale), scale, ends
        self.scenario = scenario = self.trial.theory
        steps = np.arange(2 * CHECKPOINTS + 1) / (2 * CHECKPOINTS)
        self.times, index = np.unique(np.outer(ends, steps), return_inverse=True)
        self.grids = index.reshape(len(ends), -1)
        ode = solve(scenario, self.times)
        self.values, self.in_step = observed(ode), in_step_until(ode)
        self.cases = cases_in(scenario, self.values)
        self.everyone = max(ode.by_stratum.sum(axis=1).max(), 1.0)
        self.people = max(ode.by_stratum[:, _own_species(scenario)].sum(axis=1).max(), 1.0)
        self.events = expected_events(scenario, ode)[self.grids[:, -1]]
        # Like the other factors here, this one multiplies the outlook's own scale.
        largest = min(MOST_PEOPLE / self.people, limits.PEOPLE / 10 / self.everyone)
        self.affordable = np.minimum(trial.budget / _COST / np.maximum(self.events, 1), largest)

    def tolerance(self, end: int) -> np.ndarray:
        return tolerances(self.scenario, self.values[self.grids[end]])

    def crowd(self) -> float:
        """Return the first cases, or without any the people, in the city of a typical one."""
        cities = len(self.scenario.cities)
        sizes = self.cases[0, :cities]
        sizes = sizes if sizes.any() else self.values[:, :cities, :-1].sum(axis=-1).mean(axis=0)
        return float(sizes @ sizes / sizes.sum()) if sizes.any() else np.inf

    def unbiased_factor(self, end: int) -> float:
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
    busy = min(HALVINGS, int((outlook.events > EVENTS_A_PERSON * outlook.everyone).sum()))
    ends = outlook.ends[busy] / 2.0 ** np.arange(HALVINGS + 1)
    cut = "longer runs would cost too many events" if busy else ""
    outlook = _Outlook(trial, round_scale(outlook.affordable[busy]), ends)

    start, seeded, fewest = trial, 0.0, max(FEWEST_CASES, CASES_A_CITY * len(real.cities))
    for _ in range(3 if real.infected else 0):  # more cases cost more, and so lower the scale
        factor = outlook.affordable[0]
        enough = outlook.cases[0, -1] * factor >= fewest
        if seeded == MOST_SEEDED or (enough and (seeded or outlook.unbiased_factor(0) <= factor)):
            break
        seeded = min(float(f"{2 * fewest / (outlook.people * factor):.1g}"), MOST_SEEDED)
        start = trial.starting_from(_topped_up(real, seeded))
        outlook = _Outlook(start, round_scale(outlook.scale * factor), ends)
    if seeded and np.array_equal(_topped_up(real, seeded), real.initial):
        seeded = 0.0
    if outlook.in_step < ends[0]:
        ends = outlook.in_step / 2.0 ** np.arange(HALVINGS + 1)
        cut = "runs fall out of step with a trigger that acts again and again"
        outlook = _Outlook(start, outlook.scale, ends)

    least = max(FEWEST_PEOPLE / outlook.people, fewest / (outlook.cases[0, -1] or np.inf))
    events, pilot_factor, sample = 0, 0.0, None
    for end in range(len(ends)):
        unbiased, affordable = outlook.unbiased_factor(end), outlook.affordable[end]
        factor = max(unbiased, least)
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
            if unbiased > affordable
            else "the budget does not cover longer runs"
        )
    factor = max(factor, SMALL_CITY * SHRINK / 2 / outlook.crowd())  # sizes far enough apart
    scale = round_scale(outlook.scale * min(trial.effort * factor, affordable))
    sound = unbiased <= affordable and least <= 4 * affordable
    chosen = outlook.trial.scaled(scale / outlook.scale)
    crowd = outlook.crowd() * scale / outlook.scale
    return Plan(chosen, scale, float(ends[end]), seeded, sound, cut, events, crowd)


def _topped_up(scenario: Scenario, share: float) -> np.ndarray:
    """Return the start with cases making up at least `share` of each city's residents.

    They come from all the uninfected of their species alike, and are of the start's kinds.
    """
    strata, start = scenario.strata, scenario.initial.astype(float)
    cities = len(scenario.cities)
    ill = strata.within(_followed(scenario))
    well = _own_species(scenario) & ~strata.infected & ~strata.within(scenario.disease.dead)
    cases, healthy = start * ill, start * well
    present, spare = (np.bincount(strata.residence, part, cities) for part in (cases, healthy))
    lacking = np.maximum(share * (present + spare) - present, 0)
    taken = healthy * (lacking / np.maximum(spare, 1))[strata.residence]
    kinds = np.bincount(strata.compartment, cases)
    if not kinds.any():
        kinds[ill.argmax()] = 1.0
    added = taken.reshape(strata.shape).sum(axis=-1, keepdims=True) * kinds / kinds.sum()
    return start - taken + added.ravel()
