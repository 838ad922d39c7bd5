"""Fits of scenarios with triggers."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import odecheck
from tests.builders import build, town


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
