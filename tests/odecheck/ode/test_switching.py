import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import abm
import odecheck
from odecheck.ode import integration
from odecheck.ode.crossing import first_crossing
from tests.builders import build, case, town

RECOVERY = "I -> R : 0.1"


def capped(step="step(I - 200)", cities=None, **keys):
    transitions = [f"S -> I : (0.3 - 0.25 * {step}) * I / N", RECOVERY]
    return build("SIR", "I", transitions, cities or town(10000, I=10), duration=400, **keys)


def ceiling(cap, cases=10):
    """Return when an SIR held at `cap` cases reaches and leaves it, and S at the end."""
    start = 10000 - cases
    met = brentq(lambda s: 10000 - s + math.log(s / start) / 3e-5 / 10 - cap, 3400, start + 1)
    reached = solve_ivp(
        lambda s, t: [-1 / (3e-5 * s * (10000 - s + math.log(s / start) / 3e-4))],
        (start, met),
        [0.0],
        rtol=1e-12,
        atol=1e-12,
    ).y[0, -1]
    turn = 10000 / 3
    last = brentq(lambda s: cap + turn - s + turn * math.log(s / turn), 1, turn)
    return reached, reached + (met - turn) / (0.1 * cap), last


def test_a_crossing_is_located_even_between_samples():
    found = first_crossing(lambda t: ((t - 0.3) ** 2 - 1e-8)[:, None], 0.0, 1.0)
    assert found == pytest.approx(0.2999, abs=1e-14)
    assert first_crossing(lambda t: ((t - 0.3) ** 2 + 1e-8)[:, None], 0.0, 1.0) is None


def test_cases_are_held_at_a_ceiling():
    reached, left, last = ceiling(200)
    assert (reached, left) == pytest.approx((15.187, 333.658), abs=1e-3)
    times = [reached - 1e-4, reached + 1e-4, 200, left - 1e-4, left + 0.1, 1000]
    solution = odecheck.solve(case("ceiling"), times)
    cases = solution.counts[:, 0, 1]
    assert cases[1:4] == pytest.approx(200, abs=1e-7)
    assert max(cases[0], cases[4]) < 200 - 1e-4
    assert solution.infections[-1, 0] == pytest.approx(9990 - last, rel=1e-7)


@pytest.mark.parametrize(
    "step",
    [
        "step(I / N - 0.02)",
        "(1 - step(200 - I))",
        "(step(I - 200) + 1 - step(0.02 - I / N)) / 2",
        "step(I - 200) * step(2 * I - 400)",
        "(2 - 2 / (1 + step(I - 200)))",
        "step(mix(I) - 200)",
        "mix(step(I - 200))",
        "(I - mod(I, 200)) / 200",
    ],
)
def test_a_ceiling_may_be_written_in_any_way(step):
    left = ceiling(200)[1]
    keys = {"mixing": {"matrix": {"Town": {"Town": 1}}}} if "mix" in step else {}
    counts = odecheck.solve(capped(step, **keys), [100]).counts[0, 0]
    assert counts[:2] == pytest.approx([10000 / 3 + 20 * (left - 100), 200], rel=1e-7)


@pytest.mark.parametrize("dense", [500, 0])
def test_each_city_slides_along_its_own_ceiling(dense, monkeypatch):
    monkeypatch.setattr(integration, "DENSE", dense)
    plans = [(200, 10), (200, 10), (350, 10), (100, 100)]  # twins, and a start on the switch
    cities = {
        f"C{n}": {"population": 10000, "initial": {"I": cases}, "cap": cap}
        for n, (cap, cases) in enumerate(plans)
    }
    counts = odecheck.solve(capped("step(I - cap)", cities), [100]).counts[0]
    expected = [[1e4 / 3 + 0.1 * cap * (ceiling(cap, n)[1] - 100), cap] for cap, n in plans]
    assert counts[:, :2] == pytest.approx(np.array(expected), rel=1e-6)


def test_a_ceiling_that_moves_in_time_is_followed():
    times = np.array([30, 60, 90])
    cases = odecheck.solve(capped("step(I - 200 - 50 * sin(t / 20))"), times).counts[:, 0, 1]
    assert cases == pytest.approx(200 + 50 * np.sin(times / 20), rel=1e-7)


def test_a_brief_dip_of_a_threshold_is_not_stepped_over():
    scenario = build("SR", "", ["-> R : step(S - 100 - sin(t) - cos(0.01))"], town(100))
    assert odecheck.solve(scenario, [20 * math.pi]).counts[0, 0, 1] == pytest.approx(0.2)


def test_swings_behind_a_latent_stage_settle_into_a_slide():
    transitions = ["S -> E : (0.3 - 0.25 * step(I - 200)) * I / N", "E -> I : 0.2", RECOVERY]
    solution = odecheck.solve(build("SEIR", "EI", transitions, town(10000, I=10)), [150, 250])
    assert solution.counts[:, 0, 1:3] == pytest.approx(np.array([[100, 200]] * 2), rel=1e-4)
    assert np.diff(solution.infections[:, 0]) == pytest.approx(2000, rel=1e-6)


def test_a_start_on_a_switch_that_repels_takes_the_side_of_step_at_zero():
    def sir(rate):
        return build("SIR", "I", [f"S -> I : {rate} * I / N", RECOVERY], town(1000, I=1))

    switched = odecheck.solve(sir("0.3 * step(I - 1)"), [50, 150, 200])
    assert switched.counts[0] == pytest.approx(odecheck.solve(sir("0.3"), [50]).counts[0])
    assert switched.infections[1] == switched.infections[2]


def test_thresholds_that_multiply_each_other_are_refused():
    transitions = [
        "-> A : 2 - 2 * step(A - 5)",
        "-> B : 2 - 2 * step(B - 6)",
        "A -> : 0.1",
        "B -> : 0.1",
        "-> C : step(A - 5) * step(B - 6)",
    ]
    with pytest.raises(abm.ScenarioError, match="several thresholds"):
        odecheck.solve(build("ABC", "", transitions, town(0)))


def test_doses_run_out():
    solution = odecheck.solve(case("doses-a-day"), [56.056, 56.058, 70])
    assert solution.counts[0, 0, 0] > 0.05
    assert not solution.counts[1:, 0, 0].any()
    assert solution.infections[-1, 0] == pytest.approx(1581.49, abs=0.005)
    assert solution.counts.sum(axis=2) == pytest.approx(10000, abs=1e-6)


def test_births_pass_through_an_empty_state_until_they_outrun_the_doses():
    transitions = ["S -> V : 6 / S", "S -> W : 2 / S", "-> S : t"]
    solution = odecheck.solve(build("SVW", "", transitions, town(14)), [1, 6, 10])
    assert solution.counts[:, 0, 0] == pytest.approx([6.5, 0, 2], abs=1e-7)
    given = np.array([8, 14 + 18, 14 + 50 - 2])
    assert solution.incidence[:, 0, :2] == pytest.approx(np.outer(given, [0.75, 0.25]))


@pytest.mark.parametrize(
    ("transitions", "expected"),
    [
        (["S -> V : 5 / S", "V -> W : 3 / V", "-> S : 1"], [0, 0, 20]),
        (["S -> W : 5 / (S + V)", "V -> W : 5 / (S + V)", "S -> V : 1", "-> V : 1"], [0, 0, 20]),
        (["S -> V : min(1, 5 / S)"], [5 * math.exp(-9), 10 - 5 * math.exp(-9), 0]),
        (["S -> V : 5 * step(t - 3) * step(6 - t) / S", "-> S : 1"], [5, 15, 0]),
        (["S -> V : 5 * step(12 - V) / S", "-> S : 1"], [8, 12, 0]),
        (["S -> V : 1 / sqrt(S)"], [0, 10, 0]),
    ],
)
def test_fixed_flows_of_other_forms(transitions, expected):
    counts = odecheck.solve(build("SVW", "", transitions, town(10)), [10]).counts[0, 0]
    assert counts == pytest.approx(expected, abs=1e-6)


def test_a_fixed_treatment_capacity_ends_an_outbreak():
    scenario = build("SIR", "I", ["S -> I : 0.2 * I / S", "I -> R : 3 / I"], town(1000, I=10))
    assert odecheck.final_size(scenario).infections == pytest.approx(15 * math.log(3) - 10)


def test_doses_are_shared_by_age_and_newborns_get_what_is_left():
    ages = {"groups": ["a", "b"], "shares": [0.3, 0.7], "contacts": [[1, 1], [1, 1]]}
    scenario = build("SV", "", ["S -> V : 20 / S", "-> S : 4"], town(100), ages=ages)
    by_age = odecheck.solve(scenario, [3, 10]).by_age[:, 0]
    assert by_age[0, 1, 0] == pytest.approx(70 * 0.52**1.25)
    assert by_age[1] == pytest.approx(np.array([[0, 70], [0, 70]]), abs=1e-6)


def test_travel_that_starts_at_a_threshold_takes_the_overflow():
    cities = {"A": {"population": 0, "born": 10}, "B": {"population": 0, "born": 0}}
    routes = [{"from": "A", "to": "B", "rate": "step(S - 40)"}]
    counts = odecheck.solve(build("S", "", ["-> S : born"], cities, routes=routes), [10]).counts
    assert counts.ravel() == pytest.approx([40, 60])


@pytest.mark.parametrize("name", ["ceiling", "doses-a-day"])
def test_linear_noise_stops_at_a_jump(name):
    assert odecheck.linear_noise(case(name), [5]).variance[0, 0, 1] > 0
    with pytest.raises(abm.ScenarioError, match=r"at t = (15\.18|56\.05).*smooth flows"):
        odecheck.linear_noise(case(name), [60])


def test_the_budget_covers_the_whole_call(monkeypatch):
    monkeypatch.setattr(integration, "BUDGET", 1000)
    scenario = build("SR", "", ["-> S : 1000", "-> R : mod(S, 1)"], town(0))
    with pytest.raises(abm.ScenarioError, match="budget of work"):
        odecheck.solve(scenario)


@pytest.mark.slow
@pytest.mark.parametrize(
    "transitions",
    [
        ["S -> I : (0.3 - 0.25 * step(I - 200)) * I / N", RECOVERY],
        ["S -> I : 0.3 / (1 + 5 * step(I - 200)) * I / N", RECOVERY, "-> V : 9 * step(I - 200)^2"],
        ["S -> I : 0.3 * I / N", RECOVERY, "S -> V : 150 / S", "-> S : 40"],
    ],
)
def test_large_runs_agree(transitions):
    scenario = build("SIRV", "I", transitions, town(10000, I=10), duration=100).scaled(300)
    runs = abm.simulate(scenario, 30, seed=1, times=[100], workers=1)
    expected = odecheck.solve(scenario, [100]).incidence[0, 0]
    assert stats.ttest_1samp(runs.incidence[:, 0, 0], expected[None]).pvalue.min() > 1e-3 / 4
