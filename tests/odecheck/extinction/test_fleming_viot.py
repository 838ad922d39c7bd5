import pytest
from scipy import linalg

import abm
from odecheck import extinction
from tests.builders import build, sis, town
from tests.odecheck.extinction.references import assert_covers, assert_near, sis_generator


def test_the_quasi_stationary_state_of_sis():
    found = extinction.persistence(sis(100, 1.5, 10), 300, seed=1, until=30)
    assert_near(found.mean_cases, 30.897203)
    assert_near(found.mean_time, 2371.44012)
    assert found.mean_time.high < 1.5 * found.mean_time.low and not found.notes
    exact = extinction.master_equation(sis(100, 1.5, 10)).quasi_stationary().to_frame()
    both = exact.merge(found.distribution, on="cases", how="left").fillna(0)
    assert (both.probability_x - both.probability_y).abs().sum() < 0.02


def test_a_rate_that_no_plain_run_would_meet():
    found = extinction.persistence(sis(100, 2, 50), 300, seed=1, until=20)
    assert_near(found.rate, -linalg.eigvals(sis_generator(100, 2)).real.max())
    assert found.reliable and found.rate.high < 1e-7


@pytest.mark.slow
def test_a_mean_time_of_ten_to_the_sixteen():
    found = extinction.persistence(sis(200, 2, 100), 4000, seed=1, until=40)
    assert_near(found.mean_time, 2.164453e16)
    assert found.mean_time.high < 3 * found.mean_time.low


@pytest.mark.slow
def test_latency_and_precision():
    transitions = ["S -> E : 2.5 * I / N", "E -> I : 2", "I -> S : 1"]
    scenario = build("SEI", "EI", transitions, town(25, I=10))
    found = extinction.persistence(scenario, 200, seed=1, until=20, repeats=5, precision=0.08)
    assert found.repeats > 5 and found.rate.high <= 1.08 * found.rate.value
    exact = extinction.master_equation(scenario).quasi_stationary()
    assert_near(found.rate, exact.rate, found.repeats)


def test_particles_that_have_not_settled_say_so():
    found = extinction.persistence(sis(1000, 1.5, 5), 50, seed=1, until=4)
    assert "had not settled" in found.notes[0] and not found.reliable


def test_changing_rates_are_refused():
    with pytest.raises(abm.ScenarioError, match="changes with time"):
        extinction.persistence(sis(100, "2 + sin(t)", 10))


@pytest.mark.slow
def test_intervals_cover_at_their_rate():
    scenario = sis(30, 2, 15)
    exact = extinction.master_equation(scenario).quasi_stationary()
    every = [extinction.persistence(scenario, 300, seed, 20, repeats=10) for seed in range(100)]
    assert_covers([exact.rate in found.rate for found in every])
    assert_covers([exact.mean_cases in found.mean_cases for found in every])
