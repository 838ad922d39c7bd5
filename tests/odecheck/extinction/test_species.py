import itertools

import numpy as np
import pytest
from scipy import linalg

import abm
from odecheck import extinction
from odecheck.epidemic.waves import troughs
from odecheck.extinction import budget
from tests.builders import build, case, sis, town
from tests.odecheck.extinction.references import assert_near

TRANSITIONS = ["S -> I : 2 * V / N", "I -> S : 1", "U -> V : 3 * I / N", "V -> U : 0.5"]
STATES = list(itertools.product(range(4), range(5)))[1:]
PEOPLE = np.array([i for i, _ in STATES])


def tiny():
    return build("SIUV", "IV", TRANSITIONS, town(3, U=3, V=1), vectors=["U", "V"])


def generator():
    """Three people and four vectors, over the states with any infected; the start is first."""
    rates = np.zeros((len(STATES),) * 2)
    for row, (i, v) in enumerate(STATES):
        jumps = {(i + 1, v): 2 * v * (3 - i) / 3, (i - 1, v): i}
        jumps |= {(i, v + 1): i * (4 - v), (i, v - 1): v / 2}
        for state, rate in jumps.items():
            rates[row, row] -= rate
            if state in STATES:
                rates[row, STATES.index(state)] += rate
    return rates


def settled():
    values, vectors = np.linalg.eig(generator().T)
    shares = vectors[:, values.real.argmax()].real
    return -values.real.max(), shares / shares.sum()


def test_the_master_equation_waits_for_vectors_and_reports_people():
    master, time = extinction.master_equation(tiny()), np.linalg.inv(-generator())[0]
    assert master.mean_time == pytest.approx(time.sum())
    sizes = master.final_size()
    infections = time @ [2 * v * (3 - i) / 3 for i, v in STATES]
    assert sizes["infections"] @ sizes["probability"] == pytest.approx(infections)
    table = master.quasi_stationary().to_frame()
    assert list(table["cases"]) == [0, 1, 2, 3]
    assert list(table["probability"]) == pytest.approx(np.bincount(PEOPLE, settled()[1]))


def test_particles_wait_for_vectors_and_report_people():
    found, (rate, shares) = extinction.persistence(tiny(), 200, seed=1, until=20), settled()
    assert_near(found.rate, rate)
    assert_near(found.mean_cases, shares @ PEOPLE)


def test_a_city_is_free_only_when_its_vectors_are():
    found = extinction.local_fadeouts(tiny(), 30, seed=1, until=20)
    runs = extinction.extinction_times(tiny(), 30, seed=1, until=20)
    assert 0 < runs.censored < 30
    assert found.time_free[:, 0] == pytest.approx(1 - np.minimum(runs.times, 20) / 20)


def test_the_master_equation_refuses_a_reservoir_by_name():
    with pytest.raises(abm.ScenarioError, match="reservoir W"):
        extinction.master_equation(case("cholera"))


def test_runs_that_use_up_their_events_say_so(monkeypatch):
    monkeypatch.setattr(budget, "events_each", lambda *_: 1000)
    endemic = sis(10_000, 2, 5000)
    for method in (extinction.persistence, extinction.rare_extinction):
        with pytest.raises(abm.ScenarioError, match="over 1,000 events"):
            method(endemic, 20, seed=1)
    runs = extinction.minor_outbreaks(endemic, 2, seed=1, threshold=9000)
    assert runs.undecided == 2 and "within 1,000 events" in runs.notes[0]


def test_troughs_lie_between_a_fall_and_a_rise():
    curve = np.array([1, 10, 8, 9, 4, 2, 3, 7, 1, 5, 6.0])
    assert troughs(curve) == [(1, 5, 6, 7), (7, 8, 9, 10)]
    assert troughs(curve, fall=6) == [(1, 8, 9, 10)]
    assert troughs(curve, by=9) == []


def test_splitting_waits_for_vectors():
    found = extinction.rare_extinction(tiny(), 100, seed=1, until=3)
    assert_near(found.probability, 1 - linalg.expm(3 * generator())[0].sum())
