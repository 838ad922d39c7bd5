import numpy as np
import pytest

import abm
import odecheck
from odecheck.parametric.variation import Variation
from tests.builders import build, town


def one_by_one(scenario, values):
    rows = zip(*values.values(), strict=True)
    return [odecheck.r0(scenario.with_values(dict(zip(values, row, strict=True)))) for row in rows]


def vaccinated(*more):
    cities = {"Town": {"population": 1000, "initial": {"R": "p * population", "I": 5}}}
    transitions = ["S -> I : beta * I / N", "I -> R : gamma", *more]
    return build("SIR", "I", transitions, cities, parameters={"beta": 3, "gamma": 1, "p": 0.2})


@pytest.mark.parametrize(
    ("scenario", "values"),
    [
        ("two-cities", {"A.phi": [0, 0.3, 0.01], "g": [0.1, 0, 2], "phi": [0.2, 0.1, 0]}),
        ("two-cities-by-origin", {"r": [0.01, 1]}),
        ("turkey-two-patch", {"First.population": [450, 9000], "Second.beta": [9, 1]}),
        ("france-two-patch", {"alpha": [0, 0.5], "North.delta": [0.5, 0.9]}),
        ("france-six-regions", {"gamma": [0.2, 0.5]}),
        ("measles-ages-travel", {"mobility": [0, 3]}),
        (vaccinated(), {"p": [0, 0.12345, 0.9]}),
        (vaccinated(), {"initial.R": [0, 300]}),
        (vaccinated("I -> new I : p", "S -> I : p / N"), {"p": [0, 0.5]}),
        (vaccinated("-> S : 3", "* -> : p"), {"p": [0.01, 0.5]}),
    ],
)
def test_stacked_matrices_agree_with_single_scenarios(scenario, values, monkeypatch):
    scenario = abm.load(scenario) if isinstance(scenario, str) else scenario
    monkeypatch.delattr(Variation, "r0")  # the slow way must not be needed
    assert odecheck.r0_batch(scenario, values) == pytest.approx(one_by_one(scenario, values))


def test_hard_rows_are_done_singly():
    assert odecheck.r0_batch(vaccinated(), {"gamma": [0, 2]}) == pytest.approx([np.inf, 1.2])
    nonlinear = vaccinated("-> S : p * N", "* -> : p")
    assert odecheck.r0_batch(nonlinear, {"p": [0.5, 0.2]}) == pytest.approx([2, 2.5])


def test_a_grid_and_broadcasting():
    beta, gamma = np.array([1.0, 2, 3]), np.array([0.5, 4])
    found = odecheck.r0_batch(vaccinated(), {"beta": beta[:, None], "gamma": gamma})
    assert found == pytest.approx(0.8 * beta[:, None] / gamma)
    grid = odecheck.r0_grid(vaccinated(), {"beta": beta, "gamma": gamma})
    assert grid["R0"].tolist() == pytest.approx((0.8 * grid["beta"] / grid["gamma"]).tolist())
    assert odecheck.r0_batch(vaccinated(), grid[["beta", "gamma"]]) == pytest.approx(found.ravel())


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"phi": [0.1, -0.1]}, "at phi = -0.1.*negative"),
        ({"beta": [0.1, -0.1]}, "at beta = -0.1.*negative"),
        ({"gamma": [0.1, -0.1]}, "at gamma = -0.1.*negative"),
        ({"bta": [1]}, "Did you mean 'beta'"),
        ({"g": [1, 2], "r": [1, 2, 3]}, "one shape"),
        ({"g": [np.nan]}, "finite"),
        ({}, "cannot be used"),
    ],
)
def test_bad_values_are_named(values, words):
    with pytest.raises(abm.ScenarioError, match=words):
        odecheck.r0_batch(abm.load("two-cities"), values)


def test_published_thresholds():
    travel = odecheck.threshold(abm.load("two-cities"), "g", between=(0, 0.1))
    assert travel == pytest.approx(0.0052824, abs=5e-8)
    france = abm.load("france-two-patch").with_values({"North.delta": 0.9})
    assert odecheck.threshold(france, "South.delta", (0, 1)) == pytest.approx(0.8866542, abs=5e-8)


def test_a_threshold_reaches_the_start_and_passes_an_infinite_r0():
    assert odecheck.threshold(vaccinated(), "p", (0, 1)) == pytest.approx(2 / 3, rel=1e-9)
    assert odecheck.threshold(vaccinated(), "gamma", (0, 10)) == pytest.approx(2.4, rel=1e-9)


@pytest.mark.parametrize(
    ("beta", "between", "words"),
    [
        ("2 + x", (0, 1), "No value of x from 0 to 1.*between 2 and 3"),
        ("1.0001 - (x - 0.507) ^ 2 * 4", (0.1, 1), "2 values of x: 0.502, 0.512"),
        ("0.5 + step(x - 0.3)", (0, 1), "jumps past 1 at x = 0.3"),
        ("1 + 0 * x", (0, 1), "every value"),
        ("x", (2, 0), "lower first"),
    ],
)
def test_none_or_several_thresholds(beta, between, words):
    transitions = [f"S -> I : ({beta}) * I / N", "I -> S : 1"]
    scenario = build("SI", "I", transitions, town(100), parameters={"x": 0.5})
    with pytest.raises(abm.ScenarioError, match=words):
        odecheck.threshold(scenario, "x", between)


def test_a_count_for_the_first_state_is_not_ignored():
    with pytest.raises(abm.ScenarioError, match="do not add up.*let S take the rest"):
        odecheck.r0_batch(vaccinated(), {"initial.S": [100, 500]})
    both = {"initial.S": [95, 495], "initial.R": [900, 500]}
    assert odecheck.r0_batch(vaccinated(), both) == pytest.approx([0.3, 1.5])
    cities = town(1000, S="s * population", R=400)
    scenario = build("SIR", "I", ["S -> I : I / N", "I -> R : 0.3"], cities, parameters={"s": 0.6})
    with pytest.raises(abm.ScenarioError, match="do not add up"):
        odecheck.threshold(scenario, "s", (0, 1))
