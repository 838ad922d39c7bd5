"""A replicate is one history in every arm until they differ."""

import numpy as np
import pytest

import abm
import experiments
from tests.builders import build

TIMES = np.linspace(0, 30, 61)
SEIR = ["S -> E : beta * I / N", "E -> I : 0.5", "I -> R : 0.2"]
HALVE, DOSES = {"multiply": {"beta": 0.5}}, {"move": "S -> R", "fraction": 0.3}
START = [{"at": 15, "set": {"nu": 0.1}}]
ARMS = {
    "timed": {"interventions": [{"at": 15, **HALVE}]},
    "move": {"interventions": [{"at": 15, **DOSES}]},
    "trigger": {"interventions": [{"when": "infections >= 20", **HALVE}]},
    "delayed": {"interventions": [{"when": "I >= 8", "at": 5, "delay": 3, **DOSES}]},
    "each city": {"interventions": [{"when": "I >= 10", "each_city": True, **HALVE}]},
}
OTHER_EVENTS = {
    "rate of 0": {"transitions": ["S -> R : nu", *SEIR], "interventions": START},
    "new state": {
        "states": "SVEIR",
        "transitions": ["S -> V : nu", "V -> E : 0.1 * beta * I / N", *SEIR],
        "interventions": START,
    },
    "idle route": {"road": "nu", "interventions": START},
    "reordered": {"transitions": SEIR[::-1], **ARMS["timed"]},
}


def ring(count, trip=None, states="SEIR", transitions=SEIR, road=None, **keys):
    cities = {f"c{k}": {"population": 400, "initial": {"I": 3 * (k == 0)}} for k in range(count)}
    routes = [
        {"from": f"c{k}", "to": f"c{(k + 1) % count}", "rate": 0.02, "return": trip}
        for k in range(count * (count > 1))
    ]
    if road and count > 1:
        routes.insert(0, {"from": "c0", "to": "c3", "rate": road, "return": trip})
    values = {"beta": 0.6, "nu": 0}
    return build(states, "EI", transitions, cities, routes=routes, parameters=values, **keys)


def together(comparison, name):
    """Say whether each run had the first arm's infections until its intervention acted."""
    first, own = next(iter(comparison.runs.values())), comparison.runs[name]
    same = (first.infections == own.infections).all(axis=2)
    return (same | (own.acted <= TIMES)).all(axis=1)


@pytest.mark.parametrize(
    ("network", "method"),
    [((1,), "exact"), ((6, 2), "exact"), ((40,), "exact"), ((6, 2), "averaged")],
    ids=["lanes", "grouped lanes", "tree", "averaged"],
)
def test_arms_share_a_history_until_they_differ(network, method):
    for changes in (ARMS, OTHER_EVENTS):
        arms = {"nothing": ring(*network)} | {k: ring(*network, **changes[k]) for k in changes}
        comparison = experiments.compare(arms, 12, 1, TIMES, 1, method=method)
        assert all(together(comparison, name).all() for name in changes)
        sizes = [runs.final_size.tolist() for runs in comparison.runs.values()]
        assert sizes[1] != sizes[0]
        assert not any("may part" in note for note in comparison.notes)
        for name, runs in comparison.runs.items():
            assert changes is OTHER_EVENTS or runs.scenario is arms[name]
        again = abm.simulate(runs.scenario, 12, 1, TIMES, 1, method=method)
        assert (again.counts == runs.counts).all()


def test_an_arm_that_only_adds_a_last_transition_keeps_the_fast_kernel():
    later = ring(1, transitions=[*SEIR, "S -> R : nu"], interventions=START)
    comparison = experiments.compare({"a": ring(1), "b": later}, 12, 1, TIMES, 1)
    assert together(comparison, "b").all() and comparison.runs["b"].scenario is later


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        ({"states": "SIER"}, "in the order of the states"),
        ({"transitions": [*SEIR, "S -> R : 0.1 * step(t - 15)"]}, "changes with time"),
    ],
)
def test_it_says_when_the_runs_may_part_early(keys, why):
    arms = {"a": ring(1), "b": ring(1, **keys, **ARMS["timed"])}
    comparison = experiments.compare(arms, 12, 1, TIMES, 1)
    assert not together(comparison, "b").all() and why in comparison.notes[-1]
