"""Every method that makes runs can average their travel."""

import numpy as np
import pytest
from scipy import linalg

import abm
from odecheck import extinction
from tests.abm.engine.test_averaged import towns, trip
from tests.builders import build

PEOPLE, BETA = 40, 1.6
OPTIONS = {"seed": 1, "workers": 1, "method": "averaged"}


@pytest.fixture(scope="module")
def commuters():
    """Cases work from home, and the rest spend a third of their time where nobody is infectious."""
    cities = {"A": {"population": PEOPLE, "initial": {"I": 15}}, "B": {"population": 1000}}
    routes = [trip("A", "B", 1e6, 2e6, states=["S"])]
    return build(
        "SI", "I", [f"S -> I : {1.5 * BETA} * I / {PEOPLE}", "I -> S : 1"], cities, routes=routes
    )


def generator():
    """Return that of the number of cases, from 1 up, which is a logistic process."""
    cases = np.arange(1.0, PEOPLE + 1)
    up = BETA * cases * (PEOPLE - cases) / PEOPLE
    return np.diag(-up - cases) + np.diag(up[:-1], 1) + np.diag(cases[1:], -1)


def holds(estimate, value):
    """Allow twice the 95% interval, which a right estimate misses with chance under 0.001."""
    return abs(estimate.value - value) < estimate.high - estimate.low < value / 2


def test_the_rate_of_extinction(commuters):
    found = extinction.persistence(commuters, 200, until=20, **OPTIONS)
    assert holds(found.rate, -linalg.eigvals(generator()).real.max())
    assert found.provenance["approximate"] and "averaged travel" in found.notes[0]


def test_the_chance_of_extinction_by_splitting_and_by_plain_runs(commuters):
    chance = 1 - linalg.expm(4 * generator())[14].sum()
    found = extinction.rare_extinction(commuters, 300, until=4, **OPTIONS)
    assert holds(found.probability, chance) and found.method == "averaged"
    runs = extinction.extinction_times(commuters, 20_000, until=4, **OPTIONS)
    assert holds(runs.extinct, chance) and runs.to_frame().attrs["method"] == "averaged"


def test_minor_outbreaks_among_millions():
    found = extinction.minor_outbreaks(towns(10**7, stay=0.05, beta=2.5), 4000, **OPTIONS)
    assert holds(found.share, 1 / 2.5) and found.approximate


def test_local_fadeouts_are_those_of_the_same_runs():
    scenario = towns(80, stay=0.05, interventions=[{"at": 1, "until": 3, "set": {"mobility": 0}}])
    found = extinction.local_fadeouts(scenario, 40, **OPTIONS)
    runs = abm.simulate(scenario, 40, times=[10], **OPTIONS)
    assert (found.reached[:, 1] == (runs.by_residence[:, 0, 1, 0] < 80)).all()
    assert 0 < found.reached[:, 1].sum() < 40 and found.approximate


def test_slow_travel_is_warned_of_and_leaping_refused():
    with pytest.warns(abm.AveragingWarning):
        assert "too slow" in extinction.local_fadeouts(towns(80, stay=5), 2, **OPTIONS).notes[1]
    with pytest.raises(abm.ScenarioError, match="leaping"):
        extinction.rare_extinction(towns(80, stay=5), method="leap")
