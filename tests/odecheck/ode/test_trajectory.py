import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import abm
import odecheck
from abm.errors import RateError
from odecheck.ode import integration
from tests.builders import build, sis, town


def arrivals(rate, **keys):
    return build("S", "", [f"-> S : {rate}"], town(0), **keys)


def test_sis_follows_the_logistic_curve():
    times = np.array([0, 0.5, 3, 3, 10])
    solution = odecheck.solve(sis(1000, 2.0, 10), times)
    expected = 500 / (1 + 49 * np.exp(-times))
    assert solution.counts[:, 0, 1] == pytest.approx(expected, rel=1e-7)
    infections, recoveries = solution.incidence[:, 0].T
    assert infections - recoveries == pytest.approx(expected - 10, abs=1e-5)
    assert solution.infections[:, 0] == pytest.approx(infections)


def test_tables_and_splits():
    solution = odecheck.solve(abm.load("two-cities"), [0, 50])
    assert solution.by_residence.sum(axis=2) == pytest.approx(1500)
    assert solution.by_age[:, :, 0] == pytest.approx(solution.counts)
    frame = solution.to_frame().set_index(["time", "city", "state"])["count"]
    assert frame[50.0, "B", "V"] == solution.counts[1, 1, 2]
    assert "<table" in solution._repr_html_()


@pytest.mark.parametrize("times", [[], [2, 1], [-1], [0, math.nan], "soon", [[1, 2]]])
def test_bad_times_are_refused(times):
    with pytest.raises(abm.ScenarioError, match="times"):
        odecheck.solve(sis(10, 2, 1), times)


def test_the_sparse_solver_agrees_with_the_dense_one_on_a_stiff_system(monkeypatch):
    scenario = abm.load("two-cities").with_values({"g": 1e5, "r": 2e5})
    dense = odecheck.solve(scenario, [30, 300])
    monkeypatch.setattr(integration, "DENSE", 0)
    sparse = odecheck.solve(scenario, [30, 300])
    assert sparse.counts == pytest.approx(dense.counts, rel=1e-6)
    assert sparse.incidence == pytest.approx(dense.incidence, rel=1e-6)


def test_stages_give_an_erlang_wait():
    scenario = build("ER", "", ["E -> R : 0.5"], town(1000), stages={"E": 4})
    left = odecheck.solve(scenario, [1, 3]).counts[:, 0, 0]
    assert left == pytest.approx(1000 * stats.gamma(4, scale=0.5).sf([1, 3]), rel=1e-7)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("t", 50),
        ("1e6 * step(t - 7.123) * step(7.123001 - t)", 1),
        ("1e6 * step((t - 7.123) * (7.123001 - t))", 1),
        ("1e5 * step(1e-5 - mod(t + 0.3, 1))", 10),
        ("1e5 * exp(-((t - 6.1234) / 1e-5) ^ 2)", math.sqrt(math.pi)),
        ("1e10 * max(0, min(t - 4.32101, 4.32103 - t))", 1),
        ("1e4 * step(sin(t) - cos(1e-4))", 4),
    ],
)
def test_no_pulse_is_stepped_over(rate, total):
    assert odecheck.solve(arrivals(rate), [10]).counts.item() == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize(
    ("interpolation", "total"), [("step", 3), ("linear", 3 * (2.5 - 1e-4) * 5e3)]
)
def test_series_are_followed(interpolation, total):
    series = {"times": [0, 1.7, 1.7001], "values": [0, 1e4, 0], "period": 4}
    if interpolation == "linear":
        series = series | {"times": [0, 1, 2.4999], "period": 2.5}
    scenario = arrivals("s", series={"s": series | {"interpolation": interpolation}})
    end = 10 if interpolation == "step" else 7.5
    assert odecheck.solve(scenario, [end]).counts.item() == pytest.approx(total, rel=1e-7)


def test_each_city_keeps_its_own_pulse():
    cities = {"A": {"population": 0, "day": 2.2}, "B": {"population": 0, "day": 8.8}}
    scenario = build("S", "", ["-> S : 1e4 * step(t - day) * step(day + 1e-4 - t)"], cities)
    assert odecheck.solve(scenario, [5, 10]).counts[..., 0] == pytest.approx(np.tri(2), abs=1e-7)


def test_no_infection_after_transmission_stops():
    scenario = sis(1000, 2.0, 10, interventions=[{"at": 5, "set": {"beta": 0}}])
    solution = odecheck.solve(scenario, [5, 7])
    assert solution.infections[1] == solution.infections[0]
    assert solution.counts[1, 0, 1] == pytest.approx(500 / (1 + 49 * math.exp(-5)) / math.e**2)


def test_moves_count_at_their_time_and_take_no_more_than_there_are():
    moves = [
        {"at": 0, "move": "S -> V", "fraction": 0.5, "every": 1, "repeat": 2},
        {"at": 2, "move": "S -> I", "count": 5},
        {"at": 3, "move": "S -> V", "count": 1000},
    ]
    scenario = build("SIV", "I", [], town(100), interventions=moves).scaled(2)
    solution = odecheck.solve(scenario, [0, 0.5, 1, 2, 3])
    assert solution.counts[:, 0, 0] == pytest.approx([100, 100, 50, 40, 0])
    assert solution.counts[-1, 0] == pytest.approx([0, 10, 190])
    assert not solution.infections.any()


def test_interventions_mean_the_same_to_the_agents():
    plan = [
        {"at": 5, "until": 12, "every": 20, "multiply": {"beta": 3}, "city": "B"},
        {"at": 10, "move": "S -> V", "count": 300, "city": "A"},
        {"at": 15, "move": "V -> I", "fraction": 0.1},
        {"at": 20, "set": {"mobility": 0}},
    ]
    plain = abm.load("two-cities").scaled(20)
    planned = abm.Scenario.from_dict(plain.to_dict() | {"interventions": plan})
    runs = abm.simulate(planned, 30, seed=1, times=[10, 15, 40], workers=1)

    def agrees(scenario):
        solution = odecheck.solve(scenario, runs.times)
        tests = (
            stats.ttest_1samp(getattr(runs, name), getattr(solution, name)[None])
            for name in ("counts", "infections")
        )
        return min(test.pvalue.min() for test in tests) > 0.001 / 24  # 0.1% over all the cells

    assert agrees(planned)
    assert not agrees(plain)


def test_a_wave_after_a_deep_trough_comes_on_time():
    lockdown = [{"at": 0, "until": 150, "set": {"beta": 0}}]
    solution = odecheck.solve(sis(1000, 2.0, 10, interventions=lockdown), [150, 304])
    expected = [10 * math.exp(-150), 500 / (1 + 50 * math.exp(-4))]
    assert solution.counts[:, 0, 1] == pytest.approx(expected, rel=1e-5, abs=0)


def test_rounding_never_starts_an_outbreak():
    scenario = abm.load("two-cities").with_values({"A.initial.I": 0, "beta": 5, "g": 1e3})
    assert not odecheck.solve(scenario, [1e4]).infections.any()


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        ("3 - t", "turns negative at t = 3\\b"),
        ("sqrt(3 - t)", "is nan at t = 3\\b"),
        ("1 / N", "is inf"),
    ],
)
def test_a_faulty_rate_is_named_with_its_time(rate, words):
    with pytest.raises(RateError, match=f"'-> S' in Town {words}"):
        odecheck.solve(arrivals(rate))


def test_a_rate_that_only_reaches_zero_is_no_fault():
    scenario = build("S", "", ["-> S : 5 * N * (1 - N / 1000)"], town(10))
    assert odecheck.solve(scenario, [1e4]).counts.item() == pytest.approx(1000)


def test_unbounded_growth_is_reported():
    with pytest.raises(abm.ScenarioError, match=r"cannot be followed past t = 0\.1"):
        odecheck.solve(build("S", "", ["-> S : N ^ 2"], town(10)))


def test_sir_has_its_textbook_peak_and_final_size():
    whole = odecheck.final_size(abm.load("sir").with_values({"beta": 0.12}))
    left = brentq(lambda s: s - 990 * math.exp(-1.2 * (1 - s / 1000)), 1, 990)
    assert whole.infections == pytest.approx(990 - left, rel=1e-7)
    assert whole.peak == pytest.approx(1000 - (1 + math.log(1.2 * 0.99)) * 1000 / 1.2, rel=1e-7)

    def turning(t, y):
        return y[0] - 1000 / 3

    exact = solve_ivp(
        lambda t, y: [-3e-4 * y[0] * y[1], (3e-4 * y[0] - 0.1) * y[1]],
        (0, 40),
        [990, 10],
        events=turning,
        rtol=1e-11,
    )
    early = odecheck.outbreak(abm.load("sir"), 40)
    assert early.peak_time == pytest.approx(exact.t_events[0][0], rel=1e-5)
    assert early.by_city.loc["Town", "infections"] == pytest.approx(990 - exact.y[0, -1], rel=1e-6)


def test_the_final_size_waits_for_a_later_import():
    late = [{"at": 5000, "move": "S -> I", "count": 10}]
    data = abm.load("sir").with_values({"initial.I": 0}).to_dict() | {"interventions": late}
    usual = odecheck.final_size(abm.load("sir")).infections
    assert odecheck.final_size(abm.Scenario.from_dict(data)).infections == pytest.approx(usual)


def test_an_infection_that_comes_back_has_no_final_size():
    france = abm.load("france-two-patch")
    assert odecheck.outbreak(france).infections == pytest.approx(1.009e6, abs=500)
    with pytest.raises(abm.ScenarioError, match="no final size"):
        odecheck.final_size(france)


def test_a_strain_that_dwindles_beside_a_common_one_comes_back_on_time():
    transitions = ["S -> A : 2 * A / N", "A -> S : 1", "S -> B : 8 * step(t - 80) * B / N"]
    scenario = build("SABR", "AB", [*transitions, "B -> S : 1"], town(1000, A=500, B=1))
    cases = odecheck.solve(scenario, [80, 100]).counts[:, 0, 2]
    assert np.log(cases) == pytest.approx([-80, -20], abs=1e-4)
