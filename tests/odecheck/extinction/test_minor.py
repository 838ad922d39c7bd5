import numpy as np
import pytest
from scipy import stats

import abm
import odecheck
from odecheck import extinction
from tests.builders import build, sis, town
from tests.odecheck.extinction.references import assert_covers


def ruin(population, beta, threshold):
    """The chance that SIS from one case reaches 0 before `threshold`."""
    odds = np.cumprod(population / (beta * (population - np.arange(1, threshold))))
    return odds.sum() / (1 + odds.sum())


def agreement(runs, exact):
    return stats.binomtest(runs.minor, len(runs.times), exact).pvalue


def test_the_share_is_exact_at_each_size_and_nears_the_branching_value():
    shares = []
    for population in (40, 100, 100_000):
        runs = extinction.minor_outbreaks(
            sis(population, 2, 1), 60_000, seed=1, threshold=20, until=1e4
        )
        assert agreement(runs, ruin(population, 2, 20)) > 0.001 / 4
        shares.append(runs.share.value)
        assert (agreement(runs, 0.5) > 0.001 / 4) == (population == 100_000)
    assert shares[0] > shares[1] > shares[2]


@pytest.mark.parametrize(("city", "exact"), [("North", 0.8947544), ("South", 0.7527226)])
def test_france_agrees_with_theory(city, exact):
    scenario = abm.load("france-two-patch").scaled(0.01)
    scenario = scenario.with_values({"initial.I": 0, f"{city}.initial.I": 100})
    runs = extinction.minor_outbreaks(scenario, 4000, seed=1)
    assert not runs.undecided
    assert agreement(runs, exact) > 0.001


def test_travel_and_superspreading_agree_with_theory():
    cities = {
        "A": {"population": 3000, "beta": 5, "initial": {"E": 1}},
        "B": {"population": 3000, "beta": 0.5},
    }
    scenario = build(
        "SEIR",
        "EI",
        ["S -> E : beta * I / N", "E -> I : 1", "I -> R : 1"],
        cities,
        stages={"I": 3},
        routes=[{"from": "A", "to": "B", "rate": 0.2, "return": 0.5}],
        individuals={"infectiousness": {"distribution": "gamma", "shape": 0.5}},
    )
    alike = scenario.without("individuals")
    for model, other in [(scenario, alike), (alike, scenario)]:
        runs = extinction.minor_outbreaks(model, 1000, seed=1)
        assert agreement(runs, odecheck.extinction_probability(model)) > 0.001
        assert agreement(runs, odecheck.extinction_probability(other)) < 1e-6


def test_the_unvaccinated_start_of_two_cities_loses_fewer_outbreaks():
    scenario = abm.load("two-cities").with_values({"g": 0, "A.initial.I": 1, "B.population": 0})
    settled = extinction.minor_outbreaks(scenario, 3000, seed=1)
    own = extinction.minor_outbreaks(scenario, 3000, seed=1, from_dfe=False)
    assert own.share.high < settled.share.low and own.threshold == settled.threshold


def test_intervals_cover_at_their_rate():
    scenario, exact = sis(1000, 2, 1), ruin(1000, 2, 10)
    options = {"threshold": 10, "until": 1e3, "from_dfe": False}
    assert_covers(
        [exact in extinction.minor_outbreaks(scenario, 100, s, **options).share for s in range(300)]
    )


def test_undecided_runs_widen_the_interval():
    runs = extinction.minor_outbreaks(sis(1000, 2, 1), 1000, seed=1, until=0.3, threshold=20)
    assert runs.share.value < 0.3 and runs.share.high == 1
    assert "neither died out nor taken off" in runs.notes[0]


def test_minor_and_major_blur_just_above_the_threshold():
    scenario = build("SIR", "I", ["S -> I : 1.05 * I / N", "I -> R : 1"], town(3000, I=1))
    runs = extinction.minor_outbreaks(scenario, 500, seed=1)
    assert "hardly separate" in runs.notes[0] and not runs.undecided


@pytest.mark.parametrize(("beta", "population"), [(0.9, 400), (1.5, 400), (3, 2000)])
def test_stopping_early_sorts_the_runs_as_their_final_sizes_do(beta, population):
    transitions = [f"S -> I : {beta} * I / N", "I -> R : 1"]
    scenario = build("SIR", "I", transitions, town(population, I=1), duration=200)
    whole = odecheck.major_outbreaks(abm.simulate(scenario, 1000, 1, [200]))
    stopped = extinction.minor_outbreaks(scenario, 1000, seed=1)
    assert (np.isinf(stopped.times) == whole.major).all() and whole.major.any()


def test_runs_are_added_to_reach_a_precision():
    runs = extinction.minor_outbreaks(sis(400, 2, 1), 100, seed=1, precision=0.02)
    assert runs.share.high - runs.share.low <= 0.04


def test_an_outbreak_on_the_way_to_an_immune_dfe_is_major():
    transitions = ["S -> I : 3 * I / N", "I -> R : 1", "S -> R : 1e-4"]
    scenario = build("SIR", "I", transitions, town(5000, I=1), duration=100)
    assert odecheck.r0(scenario) == 0
    found = extinction.minor_outbreaks(scenario, seed=1, from_dfe=False)
    assert stats.binomtest(found.minor, 1000, 1 / 3).pvalue > 0.001


def test_a_precision_out_of_reach_is_given_up_at_once():
    runs = extinction.minor_outbreaks(sis(1000, 2, 1), 100, seed=1, threshold=9, precision=1e-9)
    assert len(runs.times) == 100 and "would take more" in runs.notes[-1]
