import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import abm
import odecheck
from tests.builders import build, sis, town

TIMES = np.array([0, 0.5, 2, 5])


def test_a_linear_birth_death_process_has_its_exact_variance():
    scenario = build("X", "", ["-> X : 1.5 * X", "X -> : 1"], town(20))
    growth = np.exp(0.5 * TIMES)
    variance = odecheck.linear_noise(scenario, TIMES).variance[:, 0, 0]
    assert variance == pytest.approx(20 * (2.5 / 0.5) * growth * (growth - 1), rel=1e-4)


def test_arrivals_into_an_empty_town_are_poisson_even_when_seasonal():
    scenario = build("X", "", ["-> X : 30 * (1 + sin(3 * t))", "X -> : 1"], town(0))
    mean = [quad(lambda s, t=t: 30 * (1 + np.sin(3 * s)) * np.exp(s - t), 0, t)[0] for t in TIMES]
    assert odecheck.linear_noise(scenario, TIMES).variance[:, 0, 0] == pytest.approx(mean, rel=1e-5)


def test_a_stiff_chain_is_binomial():
    scenario = build("ABC", "", ["A -> B : 1e6", "B -> A : 1e6", "B -> C : 1"], town(1000))
    left = np.exp(-TIMES / 2)
    variance = odecheck.linear_noise(scenario, TIMES).variance[:, 0, 2]
    assert variance == pytest.approx(1000 * left * (1 - left), rel=1e-4)


def test_endemic_sis_has_variance_n_over_r0():
    noise = odecheck.linear_noise(sis(1000, 2.5, 10), [60])
    assert noise.covariance[0] == pytest.approx(np.array([[400, -400], [-400, 400]]), rel=1e-5)
    assert noise.to_frame()["linear_noise_sd"].tolist() == pytest.approx([20, 20], rel=1e-5)


def test_without_cases_an_unstable_dfe_gains_no_variance_in_cases():
    transitions = ["S -> I : 50 * I / N", "I -> S : 1", "S -> V : 1", "V -> S : 1"]
    variance = odecheck.linear_noise(build("SIV", "I", transitions, town(400)), [50]).variance
    assert variance[0, 0] == pytest.approx([100, 0, 100])


def test_moves_are_binomial_and_hypergeometric():
    cities = {"A": {"population": 600}, "B": {"population": 400}}
    moves = [
        {"at": 1, "move": "S -> V", "count": 100},
        {"at": 2, "move": "S -> W", "fraction": 0.5},
    ]
    scenario = build("SVW", "", [], cities, interventions=moves)
    noise = odecheck.linear_noise(scenario, [0.5, 1, 2])
    drawn = 100 * 0.6 * 0.4 * 0.9
    expected = [[0, 0, 0], [drawn, drawn, 0], [drawn / 4 + 135, drawn, drawn / 4 + 135]]
    assert noise.variance[:, 0] == pytest.approx(np.array(expected))
    assert noise.total_variance[-1] == pytest.approx([225, 0, 225], abs=1e-9)


@pytest.mark.parametrize(("name", "scale"), [("sir", 20), ("two-cities", 4)])
def test_ensembles_have_the_predicted_variance(name, scale):
    scenario, times, runs = abm.load(name).scaled(scale), [10, 25, 40], 2000
    predicted = odecheck.linear_noise(scenario, times).variance
    sample = abm.simulate(scenario, runs, seed=1, times=times).counts.var(axis=0, ddof=1)
    low, high = np.array(stats.chi2.interval(1 - 0.001 / predicted.size, runs - 1)) / (runs - 1)
    assert low < (sample / predicted).min()
    assert (sample / predicted).max() < high


def test_it_refuses_what_it_cannot_answer():
    traits = {"infectiousness": {"distribution": "gamma", "shape": 0.2}}
    with pytest.raises(abm.ScenarioError, match="individuals"):
        odecheck.linear_noise(sis(100, 2, 10, individuals=traits))
    with pytest.raises(abm.ScenarioError, match="strata.*simulated runs"):
        odecheck.linear_noise(sis(100, 2, 10, stages={"I": 600}))
