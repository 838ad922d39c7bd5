import math

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import abm
from tests.builders import build, case, sis, town
from tests.master_equation import SIGNIFICANCE, mean_is, p_value, table


def leap(scenario, replicates, times, **options):
    return abm.simulate(scenario, replicates, 1, times, method="leap", **options)


def test_small_counts_are_exact():
    runs = leap(build("SI", "I", ["I -> S : 1"], town(10**6, I=30)), 5000, [50])
    assert runs.approximate and "approximate" in repr(runs)
    assert (
        stats.kstest(runs.extinction_time, lambda t: (1 - np.exp(-t)) ** 30).pvalue > SIGNIFICANCE
    )


def test_extinction_and_final_size_of_a_large_outbreak():
    scenario = build("SIR", "I", ["S -> I : 2 * I / N", "I -> R : 1"], town(10**7, I=1))
    runs = leap(scenario, 2000, [100])
    major = runs.final_size > 10**4
    assert stats.binomtest(int(major.sum()), len(major), 0.5).pvalue > SIGNIFICANCE
    share = optimize.brentq(lambda z: z - 1 + math.exp(-2 * z), 0.1, 1)
    assert runs.final_size[major].mean() / 10**7 == pytest.approx(share, rel=0.005)
    assert (runs.counts.sum(axis=3) == 10**7).all() and (runs.extinction_time < 100).all()


def test_fast_commuting_keeps_the_share_away_and_its_spread():
    routes = [{"from": "A", "to": "B", "rate": 1, "return": 3}]
    cities = {"A": {"population": 400_000}, "B": {"population": 0}}
    away = leap(build("X", "", [], cities, routes=routes), 2000, [20]).counts[:, 0, 1, 0]
    assert mean_is(away, 100_000) and mean_is((away - 100_000) ** 2, 400_000 * 3 / 16)


def test_counts_never_go_negative_and_a_pulse_is_not_leapt_over():
    pulse = ["X -> Y : 1e4 * step(t - 5) * step(5.01 - t)", "X -> : 0.01", "-> Y : 0"]
    counts = leap(build("XY", "", pulse, town(10**6)), 20, [4.99, 5.0005, 9]).counts[:, :, 0]
    assert (counts >= 0).all() and (counts[:, 0, 1] == 0).all() and (counts[:, 2, 0] == 0).all()


def test_leapt_arrivals_are_poisson():
    counts = leap(build("X", "", ["-> X : 30"], town(10**6)), 20_000, [2]).counts.ravel()
    assert p_value(counts - 10**6, table(stats.poisson(60), 200)) > SIGNIFICANCE


def test_interventions_apply_and_agents_are_refused():
    scenario = sis(10**6, 2, 1000, interventions=[{"at": 5, "set": {"beta": 0}}])
    infections = leap(scenario, 4, [5, 9]).infections
    assert (infections[:, 0] == infections[:, 1]).all() and infections.min() > 10**5
    with pytest.raises(abm.ScenarioError, match="exact method"):
        leap(scenario, 1, [1], agents=True)


@pytest.mark.parametrize("cases", [1, 50, 5000])
def test_a_leap_does_not_outlast_the_cases_that_drive_it(cases):
    transitions = ["S -> L : 100 * I / N", "I -> R : 1"]
    scenario = build("SLIR", "LI", transitions, town(10**10, L=10**8, I=cases))
    share = leap(scenario, 4000 // cases + 20, [30]).final_size.mean() / (99 * cases)
    assert share == pytest.approx(1, abs=0.1)


def measles(people):
    """Return SEIR at its endemic state, where cycles of 2.5 years take decades to die down."""
    mu, sigma, gamma, beta = 1 / 18250, 1 / 8, 1 / 5, 3.0
    s = (sigma + mu) * (gamma + mu) / (beta * sigma)
    i = mu * (1 / s - 1) / beta
    e = i * (gamma + mu) / sigma
    transitions = [f"S -> E : {beta} * I / N", f"E -> I : {sigma}", f"I -> R : {gamma}"]
    initial = {state: round(share * people) for state, share in zip("SEI", (s, e, i), strict=True)}
    scenario = build("RSEI", "EI", [*transitions, f"* -> new S : {mu}"], town(people, **initial))
    jacobian = [
        [-beta * i - mu, 0, -beta * s],
        [beta * i, -sigma - mu, beta * s],
        [0, sigma, -gamma - mu],
    ]
    changes = np.array([[-1, 1, 0], [0, -1, 1], [0, 0, -1], [1, -1, 0], [1, 0, -1], [1, 0, 0]])
    flows = [beta * s * i, sigma * e, gamma * i, mu * e, mu * i, mu * (1 - s - e - i)]
    return scenario, np.array(jacobian), people * changes.T * flows @ changes


def spread_is(counts, expected, within):
    """Say whether a normal sample's deviation is `within` a share, allowing for its own error."""
    error = stats.norm.isf(SIGNIFICANCE / 2) / math.sqrt(2 * len(counts))
    return abs(counts.std() / expected - 1) < within + error


@pytest.mark.parametrize("runs", [2000, pytest.param(100_000, marks=pytest.mark.slow)])
def test_the_spread_at_an_endemic_level(runs):
    cases = leap(case("endemic-spread"), runs, [12]).counts[:, 0, 0, 1]
    assert spread_is(cases, math.sqrt(5e6 / 1.5), 0.01)


@pytest.mark.parametrize(
    ("runs", "end"), [(400, 700), pytest.param(6000, 5000, marks=pytest.mark.slow)]
)
def test_the_spread_of_damped_cycles(runs, end):
    scenario, jacobian, noise = measles(10**9)
    settled = linalg.solve_continuous_lyapunov(jacobian, -noise)
    carried = linalg.expm(jacobian * end)
    expected = np.sqrt(np.diag(settled - carried @ settled @ carried.T))
    counts = leap(scenario, runs, [end]).counts[:, 0, 0, 1:]
    assert all(spread_is(counts[:, n], expected[n], 0.01) for n in range(3))
