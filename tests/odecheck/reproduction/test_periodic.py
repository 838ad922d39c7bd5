import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import abm
import odecheck
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction import periodic
from odecheck.reproduction.invasion import invasion
from tests.builders import build, town

WAVE = "(1 + 0.8 * cos(2 * pi * t / 100))"


def sir(beta, *more, **keys):
    transitions = [f"S -> I : {beta} * I / N", "I -> R : 0.1", *more]
    return build("SIR", "I", transitions, town(1000, I=1), **keys)


def seir(**keys):
    transitions = [f"S -> E : beta * {WAVE} * I / N", "E -> I : 0.05", "I -> R : 0.1"]
    return build("SEIR", "EI", transitions, town(1000, I=1), parameters={"beta": 0.3}, **keys)


@pytest.fixture(scope="module")
def floquet():
    def multiplier(divisor):
        def slope(t, y):
            beta = 0.3 * (1 + 0.8 * math.cos(2 * math.pi * t / 100)) / divisor
            return (np.array([[-0.05, beta], [0.05, -0.1]]) @ y.reshape(2, 2)).ravel()

        end = solve_ivp(slope, (0, 100), np.eye(2).ravel(), "DOP853", rtol=1e-10, atol=1e-14).y
        return max(abs(np.linalg.eigvals(end[:, -1].reshape(2, 2))))

    return brentq(lambda divisor: multiplier(divisor) - 1, 2, 4), math.log(multiplier(1)) / 100


@pytest.mark.parametrize(
    ("beta", "r0", "period"),
    [
        (f"0.3 * {WAVE}", 3, 100),
        ("0.5 * step(5 - mod(t, 7))", 5 * 5 / 7, 7),
        ("(0.3 + 0.1 * sin(2 * pi * (t - 3) / 7) + 0.1 * cos(pi * t / 5))", 3, 70),
        ("100 * exp(-((mod(t, 50) - 20.123) / 0.01) ^ 2)", math.sqrt(math.pi) / 5, 50),
    ],
)
def test_with_one_infected_state_it_is_the_ratio_of_means(beta, r0, period):
    theory = invasion(MeanField(sir(beta)))
    assert (theory.r0, theory.period) == pytest.approx((r0, period), rel=1e-6)


def test_with_latency_it_is_not_the_r0_of_the_mean_rates(floquet):
    theory = invasion(MeanField(seir()))
    assert (theory.r0, theory.growth_rate) == pytest.approx(floquet, rel=1e-6)
    assert theory.r0 < 2.95


def test_the_method_for_large_systems_agrees(floquet, monkeypatch):
    monkeypatch.setattr(periodic, "_DENSE", 0)
    assert odecheck.r0(seir()) == pytest.approx(floquet[0], rel=1e-4)


def test_thresholds_and_elasticities_use_the_periodic_r0(floquet):
    assert odecheck.threshold(seir(), "beta", (0.05, 1)) == pytest.approx(
        0.3 / floquet[0], rel=1e-6
    )
    assert odecheck.sensitivity(seir(), parameters=["beta"]).item() == pytest.approx(1, rel=1e-5)


def test_seasonal_vaccination_gives_a_disease_free_cycle():
    mu, rate = 1e-4, 0.01
    scenario = sir(0.3, f"S -> R : {rate} * step(30 - mod(t, 365))", f"* -> new S : {mu}")
    # The susceptible share relaxes to `low` for 30 days, and then towards 1 for 335.
    low, fall, rise = mu / (mu + rate), math.exp(-30 * (mu + rate)), math.exp(-335 * mu)
    top = (1 - rise + rise * low * (1 - fall)) / (1 - rise * fall)
    bottom = low + (top - low) * fall
    area = 30 * low + (top - bottom) / (mu + rate) + 335 - (top - bottom) / mu
    assert odecheck.r0(scenario) == pytest.approx(0.3 / (0.1 + mu) * area / 365, rel=1e-6)
    with pytest.raises(abm.ScenarioError, match="change with time"):
        odecheck.dfe(scenario)


def test_a_periodic_series_counts():
    series = {"term": {"times": [0, 30], "values": [0.4, 0.1], "period": 40}}
    assert odecheck.r0(sir("term", series=series)) == pytest.approx(3.25)


@pytest.mark.parametrize(
    "beta", ["exp(-t)", "step(t - 5)", "(2 + sin(t ^ 2))", "(2 + sin(t) + sin(sqrt(2) * t))"]
)
def test_rates_that_do_not_repeat_have_no_r0(beta):
    with pytest.raises(abm.ScenarioError, match="so there is no R0"):
        odecheck.r0(sir(beta))


def test_a_season_in_which_a_rate_is_negative_is_refused():
    with pytest.raises(abm.ScenarioError, match="negative"):
        odecheck.r0(sir("0.3 * (1 + 1.5 * cos(t))"))


@pytest.mark.parametrize("analysis", [odecheck.equilibria, odecheck.r0_alone])
def test_constant_rate_results_are_not_offered(analysis):
    with pytest.raises(abm.ScenarioError, match="change with time"):
        analysis(seir())
