"""Fits of models with vectors and reservoirs, to data from equations written out here."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint

import odecheck
from odecheck.fitting import search
from tests.builders import build, case, town

DAYS = np.arange(0, 141, 10.0)


def solved(change, start, times=DAYS):
    return odeint(lambda y, t: change(*y), start, times, rtol=1e-11, atol=1e-11).T


def fitted(scenario, totals, bounds, **options):
    cases = pd.DataFrame({"time": DAYS[1:], "cases": np.diff(totals)})
    return odecheck.fit(scenario, cases, bounds, starts=1, seed=1, **options)


def mosquitoes(**keys):
    lines = [
        *("S -> I : foi", "I -> R : 0.2", "-> M : 2000", "M -> E : 0.3 * I / N"),
        *("E -> V : 0.1", "M -> : 0.1", "any E -> : 0.1", "V -> : 0.1"),
    ]
    keys |= {"vectors": list("MEV"), "stages": {"E": 2}}
    parameters = {"foi": "b * V / N", "b": 0.2}
    return build(
        "SIRMEV", "IEV", lines, town(10_000, I=10, M=20_000), parameters=parameters, **keys
    )


def bitten(start=20_000):
    """Return people's infections and the deaths in incubation, at b = 0.35."""

    def change(s, i, m, e1, e2, v, dead):
        people, vectors = 0.35 * v * s / 10_000, 0.3 * i * m / 10_000
        incubation = vectors - 0.3 * e1, 0.2 * e1 - 0.3 * e2, 0.2 * e2 - 0.1 * v
        return -people, people - 0.2 * i, 2000 - vectors - 0.1 * m, *incubation, 0.1 * (e1 + e2)

    s, *_, dead = solved(change, [9990, 10, start, 0, 0, 0, 0])
    return -s, dead


@pytest.mark.parametrize("count", [None, "any E ->", "E->"])
def test_a_parameter_inside_the_force_of_infection_of_a_vector_model(count):
    found = fitted(mosquitoes(), bitten()[count is not None], {"b": (0.1, 1)}, count=count)
    assert found.scenario.value("b") == pytest.approx(0.35, rel=1e-4)
    assert found.rmse < 0.01


def test_the_first_vectors_are_fitted_on_top_of_the_people():
    scenario = mosquitoes().with_values({"b": 0.35})
    found = fitted(scenario, bitten(35_000)[0], {"initial.M": (1000, 90_000)})
    assert found.parameters["value"].item() == pytest.approx(35_000, rel=1e-3)
    assert found.scenario.initial[found.scenario.strata.people].sum() == 10_000


def water():
    def change(s, i, w):
        infections = s * (0.1 * i + 0.008 * w) / 10_000
        return -infections, infections - 0.25 * i, 5 * i - 0.1 * w

    lines = ["S -> I : (0.1 * I + b * W) / N", "I -> R : 0.25", "-> W : 5 * I", "W -> : 0.1"]
    keys = {"reservoirs": ["W"], "parameters": {"b": 0.005}}
    return build("SIRW", "IW", lines, town(10_000, I=5), **keys), -solved(change, [9995, 5, 0])[0]


def test_shedding_is_not_counted_as_cases():
    found = fitted(*water(), {"b": (0.001, 0.02)})
    assert found.scenario.value("b") == pytest.approx(0.008, rel=1e-4)


def test_a_search_that_uses_up_its_work_ends_and_says_so(monkeypatch):
    monkeypatch.setattr(search, "_MOST_WORK", 1)
    found = fitted(*water(), {"b": (0.001, 0.02)})
    assert found.scenario.value("b") == pytest.approx(0.005)
    assert "ran out of steps" in " ".join(found.warnings)


def test_weeks_by_their_labels_give_back_beta():
    def change(s, i):
        return -1.2 * s * i / 100_000, 1.2 * s * i / 100_000 - 0.7 * i

    new = -np.diff(solved(change, [99_990, 10], np.arange(31))[0])
    cases = pd.DataFrame({"date": [f"2024-W{week:02}" for week in range(1, 31)], "cases": new})
    scenario = case("week-labels").with_values({"beta": 1})
    found = odecheck.fit(scenario, cases, {"beta": (0.8, 2)}, starts=1, seed=1)
    assert found.scenario.value("beta") == pytest.approx(1.2, rel=1e-5)


def test_a_rate_that_switches_on_a_count():
    """Cases grow to 200 and are held there, so that infections then match 20 recoveries a day."""
    times = np.linspace(0, 20, 20_001)
    s, i = solved(lambda s, i: (-3e-5 * s * i, 3e-5 * s * i - 0.1 * i), [9990, 10], times)
    reached = np.interp(200, i, times)
    totals = 20 * np.maximum(DAYS - reached, 0) - np.interp(np.minimum(DAYS, reached), times, s)
    lines = ["S -> I : b * step(200 - I) * I / N", "I -> R : 0.1"]
    scenario = build("SIR", "I", lines, town(10_000, I=10), parameters={"b": 0.25})
    assert fitted(scenario, totals, {"b": (0.2, 1)}).scenario.value("b") == pytest.approx(0.3, 1e-3)
