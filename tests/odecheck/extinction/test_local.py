import math

import pytest
from scipy import stats

import abm
from odecheck import extinction
from tests.builders import build, sis


def test_imports_into_empty_cities_match_the_infinite_server_queue():
    cities = {"A": {"population": 0, "a": 0.5}, "B": {"population": 0, "a": 2}}
    scenario = build("SI", "I", ["-> I : a", "I -> : 1"], cities)
    found = extinction.local_fadeouts(scenario, 400, seed=1, until=8)
    for city, rate in enumerate((0.5, 2)):
        steps = [(k + 0.5) / 500 for k in range(4000)]
        means = [rate * (1 - math.exp(-t)) for t in steps]
        free = sum(math.exp(-mean) for mean in means) / 500
        exact = {
            "time_free": free / 8,
            "fadeouts": sum(mean * math.exp(-mean) for mean in means) / 500,
            "reintroductions": rate * free - (1 - math.exp(-8 * rate)),
        }
        for name, value in exact.items():
            assert stats.ttest_1samp(getattr(found, name)[:, city], value).pvalue > 0.001 / 6


def test_the_histories_are_those_of_simulate():
    campaign = {"at": 2, "every": 3, "move": "S -> I", "count": 2}
    scenario = sis(20, 0.8, 1, interventions=[campaign])
    found, runs = (
        extinction.local_fadeouts(scenario, 30, seed=4),
        abm.simulate(scenario, 30, seed=4),
    )
    assert list(found.fadeouts[:, 0]) == list(runs.fadeouts)
    assert list(found.reintroductions[:, 0]) == list(runs.reintroductions)


def test_a_travelling_case_stays_with_its_home_by_residence():
    cities = {"A": {"population": 1, "initial": {"I": 1}}, "B": {"population": 0}}
    scenario = build(
        "SI", "I", [], cities, routes=[{"from": "A", "to": "B", "rate": 1, "return": 1}]
    )
    home = extinction.local_fadeouts(scenario, 20, seed=1).to_frame()
    assert (list(home.fadeouts), list(home.reached)) == ([0, 0], [1, 0])
    assert home.fadeouts_high[0] > 0
    present = extinction.local_fadeouts(scenario, 200, seed=1, by="location")
    assert present.time_free.sum(axis=1) == pytest.approx(1)
    assert stats.ttest_1samp(present.fadeouts.sum(axis=1), 10).pvalue > 0.001
