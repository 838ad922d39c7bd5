import numpy as np
import pytest

import abm
import odecheck
from tests.builders import build, sis, town


@pytest.mark.parametrize(
    ("north", "south", "expected"),
    [
        (0.88, 0.85, [-0.057295, -5.622393]),
        (0.87, 0.86, [-0.401399, -5.774414]),
        (0.90, 0.83, [-0.012438, -4.875606]),
        (0.9, 0.9, [-4.5, -4.5]),
    ],
)
def test_france_coverage(north, south, expected):
    scenario = abm.load("france-two-patch").with_values(
        {"North.delta": north, "South.delta": south}
    )
    found = odecheck.sensitivity(scenario, parameters=["North.delta", "South.delta", "delta"])
    assert found.tolist() == pytest.approx([*expected, sum(expected)], abs=1e-6)


def test_france_dfe():
    found = odecheck.sensitivity(abm.load("france-two-patch"), "dfe", ["South.delta"]).iloc[0]
    assert (found["South", "S"], found["North", "S"]) == pytest.approx((-0.85 / 0.15, 0))
    assert np.isnan(found["South", "I"])


@pytest.mark.parametrize("name", ["two-cities", "turkey-two-patch"])
def test_every_parameter_agrees_with_rebuilding_the_scenario(name):
    scenario = abm.load(name).with_values({"population": 100_000})
    found = odecheck.sensitivity(scenario)
    keys = [key for key in found.index if key.startswith(f"{scenario.cities[0]}.")]
    assert len(found) == 3 * len(keys) == 3 * len(scenario.used)
    for key in keys:
        value = scenario.value(key)
        low, high = (
            odecheck.r0(scenario.with_values({key: value * k / 10_000})) for k in (9_999, 10_001)
        )
        assert found[key] == pytest.approx(np.log(high / low) / 2e-4, abs=1e-6), key


def test_endemic_sir_with_births():
    transitions = ["S -> I : beta * I / N", "I -> R : gamma", "* -> new S : mu"]
    scenario = build(
        "SIR", "I", transitions, town(1000), parameters={"beta": 3, "gamma": 0.9, "mu": 0.1}
    )
    found = odecheck.sensitivity(scenario, "endemic")["Town"]
    # S = N (gamma + mu) / beta, and I = N mu (1 / (gamma + mu) - 1 / beta).
    keys = ["beta", "gamma", "mu", "population"]
    assert found.loc[keys, "S"].tolist() == pytest.approx([-1, 0.9, 0.1, 1])
    assert found.loc[keys, "I"].tolist() == pytest.approx([0.5, -1.35, 0.85, 1])


def test_parameters_that_act_through_the_start_or_the_way_to_the_dfe():
    cities = {"Town": {"population": 1000, "initial": {"V": "p * population"}}}
    transitions = ["U -> S : a", "U -> V : 3", "S -> I : 5 * I / N", "I -> V : 1"]
    scenario = build("USIV", "I", transitions, cities, parameters={"a": 1, "p": 0.2})
    assert odecheck.sensitivity(scenario)[["a", "p"]].tolist() == pytest.approx([0.75, -0.25])


def test_a_parameter_at_the_end_of_its_range():
    scenario = abm.load("france-two-patch").with_values({"North.delta": 1, "North.initial.I": 0})
    assert odecheck.sensitivity(scenario, "dfe", ["North.delta"]).iloc[0][
        "North", "R"
    ] == pytest.approx(1)


def test_a_parameter_that_would_upset_the_balance_of_births_has_none():
    transitions = ["S -> I : beta * I / N", "I -> S : 1", "-> S : b * N", "* -> : 0.1"]
    scenario = build("SI", "I", transitions, town(100), parameters={"beta": 2, "b": 0.1})
    assert odecheck.sensitivity(scenario)[["beta", "b"]].tolist() == pytest.approx(
        [1, np.nan], nan_ok=True
    )


def test_a_tie_between_separate_cities_is_labelled():
    cities = {name: {"population": 100} for name in "AB"}
    scenario = build(
        "SI", "I", ["S -> I : b * I / N", "I -> S : g"], cities, parameters={"b": 2, "g": 1}
    )
    found = odecheck.sensitivity(scenario, parameters=["A.b", "A.g", "g"])
    assert found.tolist() == pytest.approx([1, 0, -1], abs=1e-8)
    assert "raising" in found.attrs["notes"][0]


@pytest.mark.parametrize(
    ("beta", "of", "words"),
    [(0.5, "endemic", "no endemic"), (0, "r0", "R0 is 0"), (2, "R_0", "unknown")],
)
def test_what_has_no_elasticity_says_why(beta, of, words):
    with pytest.raises(abm.ScenarioError, match=words):
        odecheck.sensitivity(sis(100, beta, 1), of)
