"""The size of an outbreak at a reproduction number of 1, which parts minor from major ones.

Among S susceptibles, chance alone carries a critical outbreak to about S^(2/3) infections. Minor
outbreaks stay far below that and major ones go far above it, wherever the two can be told apart
at all. It needs no R0 and no solution of the ODE, so any scenario has one.
"""

import math

import numpy as np

from abm.scenario.scenario import Scenario
from odecheck.algebra.graphs import reachable
from odecheck.ode.meanfield import MeanField

_MOMENTS = np.arange(5) * 0.618 % 1  # of the duration; uneven, so as to miss no season


def critical_size(scenario: Scenario) -> float:
    """Return the new infections that make an outbreak major; inf if nobody can be infected."""
    if not any(rule.reported for rule in scenario.disease.rules):
        return math.inf
    field, strata = MeanField(scenario), scenario.strata
    start = scenario.initial * ~strata.infected
    imports = _infections(field, start, start)
    sparks = _sparks(scenario) + np.bincount(field.city, imports, len(scenario.cities))
    caused = {
        state: np.maximum(_infections(field, start + cases, start) - imports, 0)
        for state, cases in _one_case_in_each_state(scenario, sparks).items()
    }
    first = field.reported * sum(caused.values())
    spreading = _spreading(field, [state for state, flows in caused.items() if flows.any()])
    # Dead ends swell an outbreak's size and do nothing to keep it going.
    active = first[spreading].sum() / first.sum() if first[spreading].any() else 1.0
    pool = _pool(field, start, first, max(sparks.sum(), 1.0))
    seeds = (sparks.sum() + (active * pool) ** (1 / 3) / 2) / active
    size = pool
    for _ in range(100):  # Newton's method on the final-size equation, at R = 1
        left = math.exp(-(size + seeds) / pool)
        size -= (size - pool * (1 - left)) / (1 - left)
    size = float(f"{size + imports[field.reported].sum():.2g}")
    return float(max(math.ceil(size), 1))


def _infections(field: MeanField, counts: np.ndarray, exposed: np.ndarray) -> np.ndarray:
    """Return each flow's infections or shedding over the duration, were the counts to stay."""
    duration = field.scenario.duration
    times = _MOMENTS * duration if field.timed else [0.0]
    rates = [np.nan_to_num(field.rates(counts, float(t)), posinf=0.0).clip(0) for t in times]
    flows = np.mean(rates, axis=0) * field.exposed(exposed) * duration
    return flows * (field.infection | field.shedding)


def _sparks(scenario: Scenario) -> np.ndarray:
    """Return the infected in each city at the start, and those whom timed moves will add."""
    strata, cities = scenario.strata, len(scenario.cities)
    water = strata.within(scenario.disease.reservoirs)
    amounts = np.where(water, np.minimum(scenario.initial, 1), scenario.initial) * strata.infected
    sparks = np.bincount(strata.location, amounts, cities).astype(float)
    for item in scenario.interventions:
        if item.trigger or item.at > scenario.duration:
            continue
        turns = 1 + (scenario.duration - item.at) // item.every if item.repeat > 1 else 1
        for move in item.moves:
            if move.infection:
                there = move.shares if move.arrives else scenario.initial[move.source]
                assert there is not None
                count = move.count if move.fraction is None else move.fraction * there.sum()
                each = min(turns, item.repeat) * (1 if count is None else count)
                shares = there / (there.sum() or 1)
                sparks += each * np.bincount(strata.location[move.target], shares, cities)
    return sparks


def _one_case_in_each_state(scenario: Scenario, sparks: np.ndarray) -> dict[int, np.ndarray]:
    """Return counts with one case in an infected state, shared out as the `sparks` are."""
    strata = scenario.strata
    people = np.zeros((len(scenario.cities), strata.shape[1]))
    np.add.at(people, (strata.location, strata.age), scenario.initial * strata.living)
    sizes = np.maximum(people.sum(axis=1), 1)
    weights = sparks if sparks.any() else sizes
    shares = (weights / weights.sum())[strata.location] * strata.share
    by_age = (people / sizes[:, None])[strata.location, strata.age]
    shares = shares * np.where(strata.people, by_age, strata.age == 0)
    return {
        scenario.states.index(state): shares * strata.within([state]) / stages
        for state, stages in scenario.disease.stages.items()
        if state in scenario.infected
    }


def _spreading(field: MeanField, infectious: list[int]) -> np.ndarray:
    """Mark the flows into a state that is `infectious`, or that leads to one."""
    state = field.scenario.strata.state
    onward = field.from_case & (field.target >= 0) & field.scenario.strata.infected[field.target]
    marked = np.isin(np.arange(len(field.scenario.states)), infectious)
    return reachable(state[field.target[onward]], state[field.source[onward]], marked)[
        state[field.target]
    ]


def _pool(field: MeanField, start: np.ndarray, first: np.ndarray, sparks: float) -> float:
    """Return the susceptibles in effect: 1 over the chance that two infections strike one person.

    That is the core group if there is one, and it hardly counts those with a leaky vaccine. It is
    no more than one city's for each introduction, as an outbreak can be major in one city.
    """
    strata, flows = field.scenario.strata, field.reported & (field.source >= 0)
    shares = np.bincount(field.source[flows], first[flows], field.size)
    if not shares.any():
        return float(start[np.unique(field.source[flows])].sum() or max(start @ strata.living, 1))
    shares = shares / shares.sum()
    twice = np.bincount(strata.location, shares**2 / np.maximum(start, 1))
    by_city = np.bincount(strata.location, shares)
    local = (by_city**3)[twice > 0] / twice[twice > 0]
    return float(min(1 / twice.sum(), sparks * local.sum()))
