"""Fits of scenarios with triggers."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.integrate import solve_ivp

import odecheck
from tests.builders import build, town


@pytest.mark.slow
def test_the_ode_fit_recovers_a_triggers_level_and_strength():
    item = {"when": "I >= level", "multiply": {"b": "cut"}}
    # With no recoveries I is logistic, and its growth slows from 3 to 1.5 at 200.
    time = np.arange(0, 4, 0.25)
    odds = np.minimum(np.log(10 / 990) + 3 * time, np.log(10 / 990 / 4) / 2 + 1.5 * time)
    cases = pd.DataFrame({"time": time[1:], "cases": np.diff(1000 * special.expit(odds))})
    keys = {"parameters": {"b": 3, "level": 100, "cut": 0.8}, "interventions": [item]}
    scenario = build("SI", "I", ["S -> I : b * I / N"], town(1000, I=10), **keys)
    found = odecheck.fit(scenario, cases, {"level": (20, 900), "cut": (0, 1)}, starts=1, seed=1)
    assert found.parameters["value"].tolist() == pytest.approx([200, 0.5], rel=1e-4)


@pytest.mark.slow
def test_the_search_goes_on_past_a_kink():
    def sir(beta):
        return lambda t, x: [-beta * x[0] * x[1] / 2e4, (beta * x[0] / 2e4 - 0.1) * x[1]]

    options = {"rtol": 1e-10, "dense_output": True}
    before = solve_ivp(sir(0.3), (0, 30), [19_990, 10], events=lambda t, x: x[1] - 500, **options)
    acts, time = before.t_events[0][0] + 5, np.arange(0, 81, 2.0)
    after = solve_ivp(sir(0.075), (acts, 80), before.sol(acts), **options)
    left = np.where(time < acts, before.sol(time)[0], after.sol(time)[0])
    cases = pd.DataFrame({"time": time[1:], "cases": -np.diff(left)})
    item = {"when": "I >= 500", "delay": 5, "multiply": {"beta": 0.25}}
    keys = {"parameters": {"beta": 0.25}, "interventions": [item], "duration": 80}
    transitions = ["S -> I : beta * I / N", "I -> R : 0.1"]
    scenario = build("SIR", "I", transitions, town(20_000, I=10), **keys)
    found = odecheck.fit(
        scenario, cases, {"beta": (0.1, 0.6), "initial.I": (1, 50)}, starts=1, seed=1
    )
    assert found.parameters["value"].tolist() == pytest.approx([0.3, 10], rel=1e-3)
