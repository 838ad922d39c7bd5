import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import odeint

import abm
import odecheck
from tests.builders import build, town

DAYS = np.arange(0, 85, 4.0)
BOUNDS = {"beta": (0.05, 2), "gamma": (0.02, 1)}
LOSSES = ["squares", "poisson", "negative-binomial"]


def sir(rate="beta * I / N", cities=None, **keys):
    keys["parameters"] = {"beta": 0.5, "gamma": 0.2} | keys.get("parameters", {})
    transitions = [f"S -> I : {rate}", "I -> R : gamma"]
    return build("SIR", "I", transitions, cities or town(10_000, I=10), duration=84, **keys)


def outbreak(beta=lambda t: 0.3, cases=10.0):
    """Return new infections and recoveries at gamma = 0.1, from the equations written out."""

    def change(y, t):
        infections = beta(t) * y[0] * y[1] / 10_000
        return -infections, infections - 0.1 * y[1], 0.1 * y[1]

    s, _, r = odeint(change, [10_000 - cases, cases, 0], DAYS, rtol=1e-11, atol=1e-11).T
    return -np.diff(s), np.diff(r)


def table(cases, column="cases"):
    return pd.DataFrame({"time": DAYS[1:], column: cases})


def fit(scenario, cases, bounds=BOUNDS, **options):
    return odecheck.fit(scenario, cases, bounds, **{"starts": 1, "seed": 1} | options)


def covered(found, truth):
    return (found.parameters["low"] <= truth) & (truth <= found.parameters["high"])


@pytest.mark.parametrize("loss", LOSSES)
def test_exact_cases_give_back_their_parameters(loss):
    found = fit(sir(), table(outbreak()[0].cumsum(), "cumulative"), loss=loss)
    assert [found.scenario.value(key) for key in BOUNDS] == pytest.approx([0.3, 0.1], rel=1e-4)
    assert found.rmse < 0.01
    assert not found.warnings


@pytest.mark.parametrize("count", ["I->R", "R"])
def test_another_transition_and_the_first_cases_can_be_fitted(count):
    bounds = BOUNDS | {"initial.I": (1, 100)}
    found = fit(sir(), table(outbreak(cases=23.4)[1]), bounds, count=count)
    assert found.parameters["value"].tolist() == pytest.approx([0.3, 0.1, 23.4], rel=1e-4)
    assert found.scenario.initial.tolist() == [9977, 23, 0]


def test_a_parameter_behind_a_rounded_count_has_a_slope_at_any_scale():
    scenario = sir(cities=town(1000, I="seed * population"), parameters={"seed": 0.01}).scaled(10)
    found = fit(scenario, table(outbreak(cases=23.4)[0]), BOUNDS | {"seed": (0, 0.1)})
    assert found.parameters["value"].tolist() == pytest.approx([0.3, 0.1, 0.00234], rel=1e-4)


def test_the_population_can_be_fitted():
    scenario = sir(cities=town(15_000, I=10), parameters={"beta": 0.3, "gamma": 0.1})
    found = fit(scenario, table(outbreak()[0]), {"population": (1000, 10**5)})
    assert found.scenario.value("population") == 10_000


def test_each_city_is_fitted_to_its_own_rows():
    cities = {name: town(10_000, I=10)["Town"] for name in "AB"}
    second = table(outbreak(lambda t: 0.22)[0]).assign(city="B")
    cases = pd.concat([second, table(outbreak()[0]).assign(city="A")])
    found = fit(sir(cities=cities), cases, {"B.beta": (0.05, 2)} | BOUNDS)
    assert found.parameters["value"].tolist() == pytest.approx([0.22, 0.3, 0.1], rel=1e-4)


def test_the_time_and_strength_of_an_intervention_can_be_fitted():
    scenario = sir(
        parameters={"beta": 0.3, "gamma": 0.1, "day": 20, "left": 0.6},
        interventions=[{"at": "day", "multiply": {"beta": "left"}}],
    )
    cases = table(outbreak(lambda t: 0.3 if t < 22.5 else 0.12)[0])
    found = fit(scenario, cases, {"day": (5, 60), "left": (0, 1)})
    assert found.parameters["value"].tolist() == pytest.approx([22.5, 0.4], rel=1e-3)


@pytest.mark.slow
def test_a_wave_that_grows_from_next_to_nothing_is_timed_rightly():
    """Cases fall to 1e-22, far below the batch's tolerance, before the susceptible arrive."""
    transitions = ["W -> S : 0.05", "S -> I : beta * I / N", "I -> R : 4"]
    scenario = build("WSIR", "I", transitions, town(10**4, I=1), parameters={"beta": 5})
    cases = np.diff(odecheck.solve(scenario, 2 * DAYS).infections[:, 0])
    found = fit(scenario, pd.DataFrame({"time": 2 * DAYS[1:], "cases": cases}), {"beta": (4, 6)})
    assert cases[8:].sum() > 100
    assert found.rmse < 0.01


def test_intervals_are_those_of_poisson_theory():
    """Arrivals at a constant rate: the estimate is total / time, its log has variance 1 / total."""
    scenario = build("SI", "I", ["-> I : rate"], town(1), parameters={"rate": 1}, duration=84)
    cases = np.resize([19, 20, 21], 21)
    found = fit(scenario, table(cases), {"rate": (0, np.inf)}, loss="poisson").parameters
    factor = np.exp(stats.t.ppf(0.975, 20) / np.sqrt(420))
    assert found.iloc[0, :3].tolist() == pytest.approx([5, 5 / factor, 5 * factor], rel=1e-4)
    found = fit(scenario, table(cases), {"rate": (-1, 100)}).parameters
    student = stats.t.interval(0.95, 20, 5, stats.sem(cases / 4))
    assert found.iloc[0, 1:3].tolist() == pytest.approx(student, rel=1e-4)


def test_a_run_of_agents_gives_back_its_parameters():
    truth = sir(cities=town(10**6, I=5000), parameters={"beta": 0.3, "gamma": 0.1})
    cases = np.diff(abm.simulate(truth, seed=1, times=DAYS).infections[0, :, 0])
    found = fit(truth.with_values({"beta": 1, "gamma": 0.5}), table(cases), loss="poisson")
    assert found.parameters["value"].tolist() == pytest.approx([0.3, 0.1], rel=0.03)


def test_only_the_product_of_two_factors_is_identified():
    scenario = sir("beta * k * I / N", parameters={"k": 1})
    found = fit(scenario, table(outbreak()[0]), BOUNDS | {"k": (0.1, 10)})
    assert found.parameters["status"].tolist() == ["not identified", "identified", "not identified"]
    assert found.parameters.loc["k", ["low", "high"]].tolist() == [0.1, 10]
    assert "do not identify beta, k" in found.warnings[0]


def test_two_separate_fits_that_are_as_good_are_not_identified():
    scenario = sir("0.3 * (x - 2)^2 * I / N", parameters={"x": 0.8, "gamma": 0.1})
    found = fit(scenario, table(outbreak()[0]), {"x": (0.6, 3.4)}, starts=3)
    assert found.parameters.loc["x", ["low", "high"]].tolist() == pytest.approx([1, 3], rel=1e-3)
    assert found.parameters.loc["x", "status"] == "not identified"


def test_early_growth_alone_does_not_identify_both_rates():
    cases = np.random.default_rng(1).poisson(outbreak()[0])
    found = fit(sir(), table(cases)[:3], loss="poisson")
    assert "identified" not in set(found.parameters["status"])


def test_a_bound_and_a_poor_fit_are_warned_of():
    found = fit(sir(), table(outbreak()[0]), {"beta": (0.05, 0.21)}, loss="poisson")
    assert found.scenario.value("beta") == 0.21
    for words in ("stopped at a bound", "as much as Poisson", "flat line"):
        assert words in " ".join(found.warnings)


def test_starts_with_a_negative_rate_are_dropped_and_counted():
    found = fit(sir(parameters={"gamma": 0.1}), table(outbreak()[0]), {"beta": (-1, 1)}, starts=3)
    assert found.scenario.value("beta") == pytest.approx(0.3, rel=1e-4)
    assert "failed at 1 of the 3 starts" in " ".join(found.warnings)


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ({}, {}, "nothing to fit"),
        ({"bta": (0, 1)}, {}, "Did you mean 'beta'"),
        ({"beta": (2, 1)}, {}, "bounds 2 to 1"),
        ({"beta": 1}, {}, "two numbers"),
        ({"beta": (-2, -1)}, {}, "no start within the bounds"),
        ({"idle": (0, 1)}, {}, "no effect"),
        ({"season": (0, 1)}, {}, "varies by time"),
        ({"initial.I": (1, 10**6)}, {}, "the population is"),
        (BOUNDS, {"loss": "poison"}, "Did you mean 'poisson'"),
        (BOUNDS, {"count": "S -> R"}, "unknown transition"),
        (BOUNDS, {"starts": 0}, "whole number"),
        (BOUNDS | {"initial.I": (1, 9)}, {}, "3 counts after time 0 are too few"),
    ],
)
def test_bad_requests_are_refused(bounds, options, message):
    scenario = sir("season * beta * I / N", parameters={"idle": 1, "season": "1 + t / 1000"})
    with pytest.raises(abm.ScenarioError, match=message):
        fit(scenario, table(outbreak()[0])[:3], bounds, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "size", "cumulative"),
    [
        ("poisson", None, False),
        ("negative-binomial", 10, False),
        ("squares", None, False),
        ("squares", None, True),
        ("squares", 10, False),
        ("squares", 10, True),
    ],
)
def test_intervals_cover_the_truth(loss, size, cumulative):
    generator, mean, hits = np.random.default_rng(1), outbreak()[0], 0
    scenario = sir(parameters={"beta": 0.3, "gamma": 0.1})
    for _ in range(100):
        cases = generator.poisson(mean * (generator.gamma(size, 1 / size, 21) if size else 1))
        given = table(cases.cumsum(), "cumulative") if cumulative else table(cases)
        hits += covered(fit(scenario, given, loss=loss), [0.3, 0.1])
    print(hits.tolist())
    assert hits.min() >= stats.binom.ppf(0.001, 100, 0.95)
