"""Triggers and moves in the ODE, against closed forms."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

import abm
import odecheck
from abm.errors import RateError
from tests.builders import build, town

LOCKDOWN = {"when": "I >= 20", "set": {"b": 0}}


def growth(*interventions, cities=None, **keys):
    """Cases grow at rate b - 1, which is 1 until something acts."""
    keys = {"parameters": {"b": 2}, "interventions": list(interventions)} | keys
    return build("SI", "I", ["-> I : b * I", "I -> : 1"], cities or town(100, I=1), **keys)


def sir(*interventions, more=()):
    transitions = ["S -> I : b * I / 1000", "I -> R : 1", *more]
    keys = {"parameters": {"b": 3}, "interventions": list(interventions)}
    return build("SIR", "I", transitions, town(1000, I=10), **keys)


def left(s, i, b):
    """The susceptibles at the end of an SIR epidemic, from its conserved quantity."""
    return brentq(lambda x: s + i - x + 1000 / b * math.log(x / s), 1e-9, min(s, 1000 / b))


@pytest.mark.parametrize(
    ("keys", "start"),
    [
        ({}, math.log(20)),
        ({"delay": 0.5}, math.log(20) + 0.5),
        ({"at": 1}, math.log(20)),
        ({"at": 4, "delay": 1}, 5),
        ({"when": "infections >= 38"}, math.log(20)),
        ({"when": "1 / 5 < I / S"}, math.log(99 / 5)),
        ({"when": "I >= population / 5"}, math.log(20)),
        ({"when": "I >= 1"}, 0),
        ({"when": "I < 5", "at": 2}, math.inf),
        ({"until": 2.9}, math.inf),
        ({"until": 3.1, "delay": 0.2}, math.inf),
    ],
)
def test_a_trigger_acts_at_the_crossing(keys, start):
    solution = odecheck.solve(growth(LOCKDOWN | keys), [6])
    assert solution.acted == pytest.approx([start], rel=1e-8)
    assert solution.counts[0, 0, 1] == pytest.approx(math.exp(2 * min(start, 6) - 6), rel=1e-7)


def test_a_thermostat_cycles():
    first, half = math.log(20), math.log(4)
    turns = odecheck.solve(growth(LOCKDOWN | {"release": "I <= 5"})).actions()
    assert turns["start"].tolist() == pytest.approx(first + 2 * half * np.arange(3), rel=1e-7)
    assert turns["end"].tolist() == pytest.approx(first + half * np.array([1, 3, 5]), rel=1e-7)
    assert len(odecheck.solve(growth(LOCKDOWN | {"lasts": 1, "repeat": 2})).actions()) == 2


@pytest.mark.parametrize("keys", [{"when": "infections >= 38"}, {"set": {"b": 1}}, {"delay": 2}])
def test_it_acts_again_only_after_being_false(keys):
    assert len(odecheck.solve(growth(LOCKDOWN | {"lasts": 1} | keys)).actions()) == 1


def test_chattering_is_refused_but_one_level_may_serve_both_ways():
    with pytest.raises(abm.ScenarioError, match="Leave a gap"):
        odecheck.solve(growth(LOCKDOWN | {"release": "I < 20"}))
    solution = odecheck.solve(sir({"when": "I >= 50", "release": "I < 50", "set": {"b": 2}}))
    (start, end), *others = solution.actions()[["start", "end"]].to_numpy()
    assert end > start + 1
    assert not others


def test_each_city_acts_on_itself_and_changes_apply_in_order():
    cities = {name: {"population": 100, "initial": {"I": i}} for name, i in (("A", 1), ("B", 4))}
    later = {"at": 2, "set": {"b": 1}}
    solution = odecheck.solve(growth(LOCKDOWN | {"each_city": True}, cities=cities), [4])
    assert solution.actions()["city"].tolist() == ["B", "A"]
    assert solution.counts[0, :, 1] == pytest.approx(np.array([400, 100]) / math.e**4)
    assert odecheck.solve(growth(LOCKDOWN, cities=cities)).acted == pytest.approx([math.log(4)])
    solution = odecheck.solve(growth(later, LOCKDOWN | {"city": "B"}, cities=cities), [4])
    assert solution.counts[0, :, 1] == pytest.approx([math.e**2, 100 / math.e**2])
    solution = odecheck.solve(growth(later, LOCKDOWN | {"when": "I > 2", "at": 3}), [4])
    assert solution.counts[0, 0, 1] == pytest.approx(math.e)


def test_moves_arrive_leave_and_read_the_counts_at_any_scale():
    series = {"supply": {"times": [0, 2], "values": [3, 7]}}
    moves = [
        {"at": 1, "every": 1, "repeat": 2, "move": "-> S", "count": "supply + t"},
        {"when": "I >= 20", "every": 0.25, "repeat": 3, "move": "S ->", "count": "I / 2"},
        {"at": 4, "move": "I ->", "fraction": "1 - 10 / I"},
    ]
    solution = odecheck.solve(growth(*moves, series=series).scaled(10), [4])
    taken = 10 * np.exp([0, 0.25, 0.5]).sum()
    assert solution.moved / 10 == pytest.approx([13, taken, math.e**4 - 10])
    assert solution.counts[0, 0] / 10 == pytest.approx([99 + 13 - taken, 10])
    with pytest.raises(RateError, match=r"#1: fraction: 'I' is 2.718 at t = 1\. Keep it from"):
        odecheck.solve(growth({"at": 1, "move": "S ->", "fraction": "I"}))


def test_the_final_size_after_a_campaign():
    outbreak = odecheck.final_size(sir({"when": "S <= 900", "move": "S -> R", "fraction": 0.5}))
    cases = 100 + 1000 / 3 * math.log(900 / 990)
    assert outbreak.infections == pytest.approx(90 + 450 - left(450, cases, 3), rel=1e-7)
    assert outbreak.moved == pytest.approx([450])


@pytest.mark.parametrize("keys", [{"lasts": 60}, {"release": "I < 1e-20"}])
def test_the_final_size_waits_for_a_release(keys):
    outbreak = odecheck.final_size(sir({"when": "S <= 900", "set": {"b": 0}} | keys))
    assert outbreak.infections == pytest.approx(990 - left(900, 0, 3), rel=1e-6)


def test_an_endemic_infection_that_a_trigger_will_end_has_a_final_size():
    ended = sir({"when": "infections >= 20000", "set": {"b": 0}}, more=["R -> S : 1"])
    assert odecheck.final_size(ended).infections == pytest.approx(20000)


def test_linear_noise_takes_arrivals_and_departures_and_refuses_triggers():
    cities = {"A": {"population": 100}, "B": {"population": 300}}
    moves = [
        {"at": 1, "move": "-> I", "count": "80 * t"},
        {"at": 1, "move": "S ->", "fraction": 0.1},
    ]
    noise = odecheck.linear_noise(build("SI", "", ["I -> : 0"], cities, interventions=moves), [2])
    assert noise.counts[0] == pytest.approx(np.array([[90, 20], [270, 60]]))
    assert noise.variance[0] == pytest.approx(np.array([[9, 15], [27, 15]]))
    for item in (LOCKDOWN, {"at": 1, "move": "S ->", "count": "I"}):
        with pytest.raises(abm.ScenarioError, match="#1 has .* linear-noise"):
            odecheck.linear_noise(growth(item))
