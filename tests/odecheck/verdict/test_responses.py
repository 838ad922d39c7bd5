"""The check of scenarios with triggers."""

import pytest

import odecheck
from odecheck.verdict.limit import check_limit
from tests.builders import build, town
from tests.odecheck.verdict.trials import trial

LOCKDOWN = {"when": "I >= 100", "delay": 0.3, "lasts": 3, "multiply": {"b": 0.25}}


def sir(*interventions):
    keys = {"parameters": {"b": 3}, "interventions": list(interventions), "duration": 20}
    return build("SIR", "I", ["S -> I : b * I / N", "I -> R : 1"], town(2000, I=3), **keys)


def test_agents_that_act_at_another_level_fail():
    theory = sir(LOCKDOWN, {"when": "I > 1900", "move": "I ->", "fraction": 1})
    part = check_limit(trial(theory, budget=6e7))
    assert part.outcome == "pass"
    assert "#2 does not act" in part.method
    assert "#1" not in part.method
    assert check_limit(trial(sir(LOCKDOWN), sir(LOCKDOWN | {"when": "I >= 130"}))).outcome == "fail"


@pytest.mark.slow
def test_runs_that_lose_step_with_a_quick_cycle_do_not_fail():
    thermostat = {"when": "I >= 60", "release": "I < 55", "multiply": {"b": 0.1}}
    part = check_limit(trial(sir(thermostat)))
    assert part.outcome != "fail"
    assert "out of step" in part.method


@pytest.mark.slow
def test_a_move_at_a_time_that_is_compared_does_not_fail():
    delay = 2 - float(odecheck.solve(sir(LOCKDOWN | {"delay": 0})).acted[0])
    campaign = {"when": "I >= 100", "delay": delay, "move": "S -> R", "fraction": 0.9}
    part = check_limit(trial(sir(campaign), budget=2e8))
    assert part.outcome != "fail"
    assert "At t = 2 only some runs" in part.method
