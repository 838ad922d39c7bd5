"""The master equation with seasons and timed interventions, against ones written out here."""

import math

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import abm
import odecheck
from odecheck import extinction
from tests.builders import build, sis, town


def generator(people, beta):
    """SIS, forward, over 0 to `people` cases."""
    cases = np.arange(people + 1.0)
    up = beta * cases * (people - cases) / people
    return np.diag(up[:-1], -1) + np.diag(cases[1:], 1) - np.diag(up + cases)


def test_a_seasonal_sis_by_time_and_on_average():
    calm, spread = generator(12, 0), generator(12, 1) - generator(12, 0)

    def change(t, y):
        return np.append((calm + (1.2 + math.sin(t)) * spread) @ y[:-1], y[1:-1].sum())

    times = [0, 0.7, 9, 200]
    path = integrate.solve_ivp(
        change, (0, 200), np.eye(14)[2], "LSODA", times, rtol=1e-11, atol=1e-13
    )
    master = extinction.master_equation(sis(12, "1.2 + sin(t)", 2))
    assert master.by_time(times[2::-1]) == pytest.approx(path.y[0, 2::-1], abs=1e-7)
    assert master.mean_time == pytest.approx(path.y[-1, -1], rel=1e-6)


def test_a_long_mean_time_under_closures_is_a_geometric_series():
    closure = {"at": 1, "until": 2, "every": 2, "set": {"beta": 2}}
    open_, shut = (generator(30, beta)[1:, 1:] for beta in (3, 2))
    first, second, one = linalg.expm(open_), linalg.expm(shut), np.eye(30)
    spent = linalg.solve(open_, first - one) + linalg.solve(shut, second - one) @ first
    expected = (spent @ linalg.solve(one - second @ first, one[4])).sum()
    assert expected > 5000
    for scenario in (
        sis(30, 3, 5, interventions=[closure]),
        sis(30, "3 - step(mod(t, 2) - 1)", 5),
    ):
        assert odecheck.mean_extinction_time(scenario) == pytest.approx(expected, rel=1e-6)


def test_a_flow_that_opens_only_later_is_listed():
    scenario = sis(8, 0, 3, interventions=[{"at": 0.5, "set": {"beta": 3}}])
    then = (linalg.expm(0.5 * generator(8, 0)) @ np.eye(9)[3])[1:]
    before = 3 * (1 - math.exp(-0.5)) - 1.5 * (1 - math.exp(-1)) + (1 - math.exp(-1.5)) / 3
    expected = before - linalg.solve(generator(8, 3)[1:, 1:], then).sum()
    assert odecheck.mean_extinction_time(scenario) == pytest.approx(expected, rel=1e-9)


def sir_sizes(moved):
    """Return final sizes for 5 susceptibles and a case, if `moved(s, i)` lists a move at 0.4."""
    states = [(s, i, n) for s in range(6) for i in range(9) for n in range(6 - s)]
    place, rates = {state: k for k, state in enumerate(states)}, np.zeros((len(states),) * 2)
    jump = np.zeros_like(rates)
    for (s, i, n), k in place.items():
        for after, rate in (((s - 1, i + 1, n + 1), 0.4 * s * i), ((s, i - 1, n), i)):
            if rate and after in place:
                rates[[place[after], k], k] += rate, -rate
        for (left, cases), chance in moved(s, i) if 0 < i < 7 else [((s, i), 1)]:
            jump[place[left, cases, n], k] += chance
    end = (linalg.expm(60 * rates) @ jump @ linalg.expm(0.4 * rates))[:, place[5, 1, 0]]
    return np.bincount([n for _, _, n in states], end)


@pytest.mark.parametrize(
    ("move", "moved"),
    [
        (
            {"move": "S -> R", "fraction": 0.3},
            lambda s, i: [((s - k, i), stats.binom.pmf(k, s, 0.3)) for k in range(s + 1)],
        ),
        (
            {"move": "I -> R", "fraction": 0.5},
            lambda s, i: [((s, i - k), stats.binom.pmf(k, i, 0.5)) for k in range(i + 1)],
        ),
        ({"move": "I ->", "count": 2}, lambda s, i: [((s, max(i - 2, 0)), 1)]),
        ({"move": "-> I", "count": 2}, lambda s, i: [((s, i + 2), 1)]),
        ({"move": "S -> I", "count": 1}, lambda s, i: [((s - (s > 0), i + (s > 0)), 1)]),
    ],
)
def test_final_sizes_with_a_move(move, moved):
    transitions, plan = ["S -> I : 0.4 * I", "I -> R : 1"], [{"at": 0.4, **move}]
    scenario = build("SIR", "I", transitions, town(6, I=1), interventions=plan)
    found = extinction.master_equation(scenario).final_size().probability
    assert list(found) == pytest.approx(sir_sizes(moved), abs=1e-9)


def test_two_cities_with_a_season_and_campaigns_agree_with_runs():
    transitions = ["S -> I : (2 + 2 * sin(3 * t)) * I / N", "I -> R : 1"]
    cities = {"A": {"population": 2, "initial": {"I": 1}}, "B": {"population": 2}}
    plan = [{"at": 0.5, "every": 2 * math.pi / 3, "move": "S -> R", "count": 1}]
    routes = [{"from": "A", "to": "B", "rate": 1}]
    scenario = build("SIR", "I", transitions, cities, routes=routes, interventions=plan)
    runs = abm.simulate(scenario, 20_000, seed=1, times=[60], workers=1)
    chances = extinction.master_equation(scenario).final_size().probability
    seen = np.bincount(runs.final_size)
    assert stats.chisquare(seen, 20_000 * chances[: len(seen)] / chances.sum()).pvalue > 0.001


def test_a_recovery_that_stops_leaves_an_infinite_mean():
    scenario = build("SI", "I", ["S -> I : I / N", "I -> S : step(1 - t)"], town(3, I=1))
    assert odecheck.mean_extinction_time(scenario) == math.inf


def test_what_has_no_meaning_or_no_end_is_refused():
    master = extinction.master_equation(sis(10, "2 + sin(t)", 1))
    with pytest.raises(abm.ScenarioError, match="quasi-stationary distribution needs constant"):
        master.quasi_stationary()
    with pytest.raises(abm.ScenarioError, match="infections have no upper limit"):
        master.final_size()
    with pytest.raises(abm.ScenarioError, match="takes too long"):
        extinction.master_equation(master.scenario, operations=1e7).by_time(100)
    arrivals = [{"at": 1, "every": 1, "move": "-> S", "count": 1}]
    with pytest.raises(abm.ScenarioError, match="arrivals that repeat for ever"):
        extinction.master_equation(sis(10, 2, 1, interventions=arrivals))
    with pytest.raises(abm.ScenarioError, match=r"S -> I.* is -.* at t = "):
        extinction.master_equation(sis(10, "3 - t", 1)).by_time(5)
