"""Replicate k of a seed is one history, however it is run."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import abm
from abm.engine.run import Run
from experiments.benchmarks.cliffs import commuting
from tests.builders import build, sis, town

CAMPAIGNS = [
    {"at": 1, "until": 2, "every": 3, "multiply": {"beta": 0.2}},
    {"at": 2.5, "move": "S -> I", "count": 3},
    {"at": 4, "move": "I -> S", "fraction": 0.5},
]
SCENARIOS = {
    "lanes": lambda: abm.load("two-cities").scaled(0.1),
    "grouped lanes": lambda: abm.load("commuter-towns").scaled(0.01),
    "tree": lambda: commuting(10, people=20),
    "seasons": lambda: sis(60, "2 + sin(t)", 5),
    "interventions": lambda: sis(60, 2, 5, interventions=CAMPAIGNS),
    "traits": lambda: sis(
        60,
        3,
        5,
        interventions=CAMPAIGNS,
        individuals={"susceptibility": {"distribution": "gamma", "shape": 0.5}},
    ),
    "growth": lambda: build("X", "X", ["-> X : 1.5 * X", "X -> : 1"], {"A": {"population": 20}}),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_replicate_is_one_history(name):
    scenario = SCENARIOS[name]()
    runs = abm.simulate(scenario, 40, 5, [0, 4, 8], workers=1)
    assert len(np.unique(runs.n_events)) > 10

    fine = abm.simulate(scenario, 23, 5, np.arange(0, 12.1, 0.25), workers=3)
    assert (fine.counts[:, [0, 16, 32]] == runs.counts[:23]).all()
    tracked = abm.simulate(scenario, 9, 5, [0, 4, 8], agents=True, first_replicate=31)
    for field in ("counts", "by_residence", "incidence", "n_events", "extinction_time", "peak"):
        assert (getattr(tracked, field) == getattr(runs, field)[31:]).all(), field

    model = abm.EpidemicModel(scenario, rng=5, replicate=17, dt=0.3)
    model.run_until(8)
    assert (model.counts == runs.counts[17, -1]).all()
    assert model.n_events == runs.n_events[17]
    assert (abm.simulate(scenario, 40, 6, [8]).n_events != runs.n_events).any()


def test_the_history_of_this_engine_version_is_fixed():
    """Recorded, not derived: a change here needs a new ENGINE_VERSION."""
    code = (
        "import abm; "
        "print([abm.simulate(abm.load(name).scaled(k), 2, 1, [10]).n_events.tolist() "
        "for name, k in (('two-cities', 1), ('commuter-towns', 0.01))])"
    )
    for hash_seed in "12":
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
        assert printed.strip() == "[[3760, 3754], [163, 192]]"


def test_the_event_log_adds_up_to_the_counts():
    scenario = SCENARIOS["interventions"]()
    counts, last = scenario.initial.copy(), 0.0
    for events in Run(scenario, 3, 2).events(8):
        assert (np.diff(events.time, prepend=last) >= 0).all()
        np.add.at(counts, events.source, -1)
        np.add.at(counts, events.target, 1)
        last = events.time[-1] if len(events.time) else last
    assert (counts == abm.simulate(scenario, 3, 3, [8]).counts[2, 0, 0]).all()


@settings(max_examples=25)
@given(st.integers(0, 2**70), st.floats(0, 3), st.integers(0, 40))
def test_residents_are_conserved_and_incidence_balances(seed, travel, people):
    changes = {"g": travel, "A.population": people, "A.initial.I": people // 2, "B.population": 7}
    runs = abm.simulate(abm.load("two-cities").with_values(changes), 3, seed, [0, 5, 50])
    assert (runs.by_residence.sum(axis=3) == [people, 7]).all()
    assert (runs.counts >= 0).all()
    assert (runs.infections == runs.incidence[..., :2].sum(axis=3)).all()


def test_changing_a_value_compiles_nothing():
    from abm.engine.lanes.loop import compiled

    scenario = abm.load("two-cities")
    abm.simulate(scenario, 1, 1, [1])
    before = compiled.cache_info().misses
    for changes in ({"g": 0}, {"A.gamma": 0.3, "sigma": 1}, {"beta": 0.1}):
        abm.simulate(scenario.with_values(changes).scaled(3), 1, 1, [1])
    assert compiled.cache_info().misses == before


def test_a_drawn_seed_is_reported_and_repeats():
    scenario = build("SI", "I", ["I -> S : 1"], town(50, I=50))
    first = abm.simulate(scenario, 3)
    assert (abm.simulate(scenario, 3, first.seed).extinction_time == first.extinction_time).all()
    assert abm.simulate(scenario, 3).seed != first.seed
