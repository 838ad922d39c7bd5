import math

import numpy as np
import pytest
from scipy import stats

import abm
import odecheck
from abm import estimates
from odecheck.epidemic.major import major_size
from tests.builders import build, case, sis, town
from tests.small_town import Town, exact


def sir(beta, population, cases=1, **keys):
    transitions = [f"S -> I : {beta} * I / N", "I -> R : 1"]
    return build("SIR", "I", transitions, town(population, I=cases), **{"duration": 60} | keys)


def found(scenario, replicates=1000):
    runs = abm.simulate(scenario, replicates, 1, [scenario.duration], stop_at_extinction=True)
    return odecheck.major_outbreaks(runs)


def assert_chance(scenario, chance, replicates=1000):
    split = found(scenario, replicates)
    assert stats.binomtest(int(split.major.sum()), replicates, chance).pvalue > 0.001 / 8
    return split


def test_one_case_takes_off_with_whittles_chance_and_reaches_the_final_size():
    split = assert_chance(sir(3, 2000), 2 / 3, 4000)
    assert split.median.value == pytest.approx(0.9405 * 2000, rel=0.003)
    assert not split.no_split and not split.notes


@pytest.mark.parametrize("model", [Town(0.9), Town(1.3), Town(2.5), Town(2.5, when=8, cut=0.4)])
def test_the_share_and_the_median_are_those_of_the_exact_final_sizes(model):
    split, sizes = found(model.scenario, 5000), exact(model).sizes
    large = sizes * (np.arange(len(sizes)) >= split.size)
    assert stats.binomtest(int(split.major.sum()), 5000, large.sum()).pvalue > 0.001 / 4
    # The sample's median is where the exact distribution passes a half, give or take 4 errors.
    below = np.cumsum(large)[int(split.median.value) - 1 :] / large.sum()
    margin = 2 / math.sqrt(split.major.sum())
    assert below[0] < 0.5 + margin and below[1] > 0.5 - margin


@pytest.mark.parametrize("model", [Town(2), Town(3), Town(8), Town(2, 300)])
def test_the_size_lies_in_the_valley_of_the_exact_final_sizes(model):
    sizes, size = exact(model).sizes, int(major_size(model.scenario))
    valley = sizes[: size + sizes[size:].argmax()].argmin()
    assert abs(sizes[size:].sum() - sizes[valley:].sum()) < 0.01


def test_an_endemic_disease():
    assert not assert_chance(sis(500, 2, 1, duration=25), 0.5).no_split


def test_dead_ends_do_not_make_an_outbreak_major():
    assert_chance(case("dead-end-cases").with_values({"population": 3000}), 0.5, 4000)


def test_an_outbreak_in_a_small_core_group_is_major():
    transitions = ["L -> A : 0.001 * B / N", "H -> B : 3000 * B / N", "A -> R : 1", "B -> R : 1"]
    scenario = build("LHABR", "AB", transitions, town(10**6, H=1000, B=1), duration=60)
    assert_chance(scenario, 2 / 3)


def test_an_outbreak_in_one_village_of_a_large_country_is_major():
    cities = town(1000, I=1) | {"Capital": {"population": 10**7}}
    scenario = build("SIR", "I", ["S -> I : 3 * I / N", "I -> R : 1"], cities, duration=60)
    assert_chance(scenario, 2 / 3)


def test_a_case_that_arrives_later_in_a_season_that_starts_at_nothing():
    arrival = [{"at": 20, "move": "S -> I", "count": 1}]
    assert_chance(sir("3 * min(1, t)", 2000, 0, interventions=arrival), 2 / 3)


def test_vectors():
    transitions = ["S -> I : 0.3 * V / N", "I -> R : 0.1", "U -> V : 0.1 * I / N", "V -> U : 0.1"]
    cities = town(3000, U=6000, I=1)
    scenario = build("SIRUV", "IV", transitions, cities, vectors=["U", "V"], duration=300)
    assert_chance(scenario, 1 - (3 + 1) / (3 * (2 + 1)), 600)  # Bartlett's


def test_many_cases_are_major_just_when_r0_is_over_one():
    assert not found(sir(0.9, 10**5, 2000), 20).major.any()
    assert found(sir(1.1, 10**5, 2000), 20).major.all()


def test_the_size_is_the_two_thirds_power_of_those_who_can_be_infected():
    assert major_size(sir(2, 10**6)) == 10**4
    transitions = ["S -> I : I / N", "V -> I : 1e-6 * I / N", "I -> R : 1"]
    assert major_size(build("SVIR", "I", transitions, town(10**7, V=9 * 10**6, I=1))) == 10**4


@pytest.mark.parametrize(
    ("scenario", "why"),
    [
        (sir(0.5, 2000), "no run was major"),
        (sir(3, 2000, 50), "every run was major"),
        (sir(1.1, 2000, duration=300), "within a factor of two"),
        (sir(3, 2000, duration=2), "still had infection"),
    ],
)
def test_it_says_why_there_is_no_split(scenario, why):
    split = found(scenario, 400)
    assert why in split.no_split and why in split.notes[0]


def test_a_size_of_your_own_and_what_is_refused():
    runs = abm.simulate(sir(1, 100), 4000, 1, [60])
    split = odecheck.major_outbreaks(runs, 1)
    assert stats.binomtest(int(split.major.sum()), 4000, 0.99 / 1.99).pvalue > 0.001
    with pytest.raises(abm.ScenarioError, match="size of a major outbreak"):
        odecheck.major_outbreaks(runs, 0)
    with pytest.raises(abm.ScenarioError, match="no transition infects"):
        odecheck.major_outbreaks(abm.simulate(build("SI", "I", ["I -> S : 1"], town(5, I=1))))


def test_a_medians_interval_is_the_textbooks():
    assert estimates.quantile(np.arange(1, 101)) == abm.Estimate(50, 40, 61)
    assert estimates.quantile([1, 2, 3]) == abm.Estimate(2, -math.inf, math.inf)
