"""Facts that need no reference, on generated models."""

import functools
import json
import re

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

import abm
import odecheck
from abm.channels.table import NOBODY, build_channels
from abm.engine.particles import advance
from odecheck.epidemic.size import DIES_OUT
from odecheck.extinction import branching
from odecheck.reproduction.linearisation import NextGeneration
from tests.models import COMMUTING, disguised, generate

pytestmark = pytest.mark.filterwarnings(
    "ignore::odecheck.TheoryWarning", "ignore::odecheck.EquilibriumWarning"
)
SLOW = pytest.mark.slow
QUICK = (0, 1, 2, 3, 211)  # in the last, the people die out and the rate of bites has no bound
HARD = (314, 435, 963, 968, 1094)  # each of these has shown a fault


def built(keys):
    return _built(json.dumps(keys))


@functools.lru_cache(maxsize=4)
def _built(text):
    return abm.Scenario.from_dict(json.loads(text))


@functools.lru_cache(maxsize=16)
def answer(analysis, scenario):
    try:
        return analysis(scenario)
    except abm.ScenarioError:
        return None


def names_and_order_change_nothing(keys, seed):
    if seed in COMMUTING:  # in drawing whole commuters, only the order can settle a tie
        keys = built(keys).starting_from(built(keys).initial).to_dict()
    other, names = disguised(keys, seed)
    one, two = built(keys), built(other)
    assert one.states != two.states
    cells = np.ix_(
        [two.cities.index(names[city]) for city in one.cities],
        [two.states.index(names[state]) for state in one.states],
    )
    assert odecheck.dfe(one).to_numpy() == pytest.approx(
        odecheck.dfe(two).to_numpy()[cells], abs=1e-4
    )
    for analysis in (odecheck.r0, odecheck.extinction_probability):
        assert analysis(one) == pytest.approx(analysis(two), rel=1e-6)
    first, second = (answer(odecheck.final_size, s) for s in (one, two))
    assert (first and first.infections) == (second and pytest.approx(second.infections, rel=1e-5))
    first, second = (
        [e for e in answer(odecheck.equilibria, s) if not e.continuum] for s in (one, two)
    )
    assert [e.stable for e in first] == [e.stable for e in second]
    for a, b in zip(first, second, strict=True):
        assert a.counts == pytest.approx(b.counts[cells], rel=1e-4, abs=1e-3)


def conserved(scenario):
    """Return the masks of strata that the engine's channels join, and never add to or take from."""
    table, size = build_channels(scenario, scenario.values).table, scenario.strata.size
    table = table[table["weight"] > 0]
    ends = tuple(np.where(table[end] == NOBODY, size, table[end]) for end in ("source", "target"))
    graph = sparse.coo_array((np.ones(len(table)), ends), shape=(size + 1, size + 1))
    label = connected_components(graph, directed=False)[1]
    return [label[:size] == number for number in set(label) - {label[size]}]


def states_of_rest_keep_the_totals(keys, _):
    scenario = built(keys)
    totals = conserved(scenario)
    if keys["title"] == "Births: matched" and not scenario.disease.dead:
        totals.append(scenario.strata.living)  # births match deaths
    for state in answer(odecheck.equilibria, scenario):
        for total in totals:
            assert state.by_stratum[total].sum() == pytest.approx(scenario.initial[total].sum())
    scenario = scenario.scaled(1000)  # so that rounding to whole people hides nothing
    start = odecheck.from_dfe(scenario).initial
    for total in totals:
        assert start[total].sum() == pytest.approx(scenario.initial[total].sum(), abs=len(start))


def a_few_cases_grow_exactly_when_r0_is_above_one(keys, _):
    scenario = built(keys).scaled(1e9)
    theory, infected = NextGeneration(scenario), scenario.strata.infected
    rate = theory.growth_rate
    assert (rate > 0) == (theory.r0 > 1)
    # Where infection can begin, in every city and of every strain.
    seeds = np.zeros(scenario.strata.size)
    seeds[theory.births] = 1
    end = min(10 / abs(rate), 20_000)
    solved = odecheck.solve(scenario.starting_from(theory.dfe + 10 * seeds), [0, end / 2, end])
    _, early, late = solved.by_stratum[:, infected].sum(axis=1)
    assert (late > early) == (theory.r0 > 1) or abs(rate) < 1e-3


def the_final_size_is_where_a_long_solution_ends(keys, _):
    scenario = built(keys)
    whole = answer(odecheck.final_size, scenario)
    end = whole.until * (1 if DIES_OUT in whole.notes else 2) if whole else 4000
    try:
        long = odecheck.solve(scenario, [end / 2, end])
    except abm.ScenarioError as error:  # a city or an age group empties, and I / N has no bound
        time = float(re.search(r"past t = (\S+)\. .*without bound", str(error))[1])
        strata = scenario.strata
        people = odecheck.solve(scenario, 0.9 * time).by_stratum[0] * strata.living
        assert np.bincount(strata.location * strata.shape[1] + strata.age, people).min() < 1
        return
    half, total = long.infections.sum(axis=1)
    if whole:
        assert whole.infections == pytest.approx(total, rel=1e-5, abs=1e-6)
    else:  # infection goes on, or would come back
        last = scenario.starting_from(long.by_stratum[-1])
        assert total > half * (1 + 1e-9) or answer(odecheck.r0, last) > 1


def the_branching_process_agrees_with_runs(keys, seed, runs=300):
    """One case, in a stratum drawn at random, is followed for a few generations."""
    town = built(keys).scaled(3)
    process = branching(town)
    theory, case = process.generation, np.zeros(town.strata.size)
    case[np.random.default_rng(seed).choice(theory.infected[theory.lasting])] = 1
    rate = abs(theory.growth_rate)
    end = min(1.5 / rate, 10)
    soon, late = process.by_time([end, 1e5], case)
    assert late == pytest.approx(process.probability(case), abs=1e-4) or rate < 1e-3
    left = advance(
        town, np.round(theory.dfe) + case, until=end, seed=seed, n=runs, low=0, workers=1
    )
    extinct = int((left.counts[:, town.strata.infected].sum(axis=1) == 0).sum())
    assert stats.binomtest(extinct, runs, soon).pvalue > 1e-6  # under 1% over 10,000 models


FACTS = [
    names_and_order_change_nothing,
    states_of_rest_keep_the_totals,
    a_few_cases_grow_exactly_when_r0_is_above_one,
    the_final_size_is_where_a_long_solution_ends,
    the_branching_process_agrees_with_runs,
]


@pytest.mark.parametrize("fact", FACTS)
@pytest.mark.parametrize(
    "seed",
    [pytest.param(n, marks=() if n in QUICK else SLOW) for n in (*range(300), *HARD, *COMMUTING)],
)
def test_a_generated_model(fact, seed):
    fact(generate(seed), seed)
