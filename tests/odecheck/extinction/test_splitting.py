import math

import numpy as np
import pytest

from odecheck import extinction
from odecheck.extinction import precision
from tests.builders import build, sis, town
from tests.odecheck.extinction.references import assert_covers, assert_near


def test_one_chance_in_ten_million():
    found = extinction.rare_extinction(sis(100, 2, 50), seed=1, until=20, precision=0.12)
    assert_near(found.probability, 1.125526e-7, found.repeats)
    assert found.probability.value == pytest.approx(1.125526e-7, rel=0.2)
    assert found.levels.probability.is_monotonic_decreasing


def test_a_rate_that_changes_with_time():
    scenario = build("SI", "I", ["I -> S : 2 * t"], town(12, I=12))
    found = extinction.rare_extinction(scenario, 2000, seed=1, until=0.9)
    assert_near(found.probability, (1 - math.exp(-0.81)) ** 12)


def test_a_campaign_is_not_repeated_when_a_level_is_reached_by_it():
    campaign = {"at": 1, "move": "I -> S", "fraction": 0.7}
    scenario = build("SI", "I", ["I -> S : 0.2"], town(12, I=12), interventions=[campaign])
    found = extinction.rare_extinction(scenario, seed=1, until=2)
    assert_near(found.probability, (1 - 0.3 * math.exp(-0.4)) ** 12)


def test_the_impossible_gets_an_upper_bound_and_the_certain_a_lower():
    never = extinction.rare_extinction(build("SI", "I", [], town(3, I=3)), 50, seed=1)
    assert never.probability.value == 0 < never.probability.high < 0.01
    assert "upper bound" in never.notes[0]
    always = extinction.rare_extinction(sis(3, 0, 3), 50, seed=1, until=100).probability
    assert 0.99 < always.low < always.value == always.high == 1


@pytest.mark.slow
def test_intervals_cover_at_their_rate():
    scenario = sis(40, 2.5, 24)
    exact = extinction.master_equation(scenario).by_time(5)[0]
    every = [extinction.rare_extinction(scenario, 200, seed, 5) for seed in range(200)]
    assert_covers([exact in found.probability for found in every])


def test_a_campaign_at_time_0_happens_once():
    campaign = {"at": 0, "move": "I -> S", "fraction": 0.7}
    scenario = build("SI", "I", ["I -> S : 0.2"], town(12, I=12), interventions=[campaign])
    found = extinction.rare_extinction(scenario, seed=1, until=2)
    assert_near(found.probability, (1 - 0.3 * math.exp(-0.4)) ** 12)


def test_a_chance_whose_square_underflows_keeps_its_interval():
    values = np.array([1.0, 2, 3, 4, 5])
    plain, tiny = precision.skewed_mean(values), precision.skewed_mean(values * 1e-200)
    assert tiny.high / tiny.value == pytest.approx(plain.high / plain.value)
    assert plain.high > 5
