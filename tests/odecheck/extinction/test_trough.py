import pytest
from scipy import stats

import abm
from odecheck import extinction
from tests.builders import build, town


def sirs(population, waning):
    transitions = ["S -> I : 6 * I / N", "I -> R : 1", f"R -> S : {waning}"]
    return build("SIR", "I", transitions, town(population, I=population // 5))


def trough(scenario, replicates):
    return extinction.trough_fadeout(extinction.extinction_times(scenario, replicates, 1, until=40))


def test_the_share_lost_is_the_master_equations():
    scenario = sirs(120, 0.06)  # with a fifth infected, every run has a first wave
    found = trough(scenario, 2000)
    first, low, second = found.landmarks.itertuples()
    assert first.time < low.time < second.time and low.cases < second.cases < first.cases
    exact = extinction.master_equation(scenario).by_time(second.time)[0]
    assert 0.1 < exact < 0.95 and found.first_waves == 2000
    assert stats.binomtest(round(found.share.value * 2000), 2000, exact).pvalue > 0.001


def test_a_large_town_survives_the_trough_and_minor_outbreaks_are_left_out():
    found = trough(sirs(5000, 0.06).with_values({"initial.I": 1}), 120)
    assert found.share.value == 0
    assert stats.binomtest(found.first_waves, 120, 5 / 6).pvalue > 0.001


def test_a_single_wave_has_no_trough():
    with pytest.raises(abm.ScenarioError, match="no trough"):
        trough(sirs(100, 0), 5)
