"""The periodic R0 of interventions that repeat."""

import math

import numpy as np
import pytest
from scipy import linalg, optimize

import abm
import odecheck
from tests.builders import build, sis, town

MU, GAMMA, BETA = 0.02, 100, 1800  # Shulgin, Stone and Agur's measles, by the year


def pulsed(every, people=10**6, **size):
    transitions = [f"S -> I : {BETA} * I / N", f"I -> R : {GAMMA}", f"* -> new S : {MU}"]
    pulse = {"at": 0.3, "every": every, "move": "S -> R", **size}
    return build("SIR", "I", transitions, town(people), interventions=[pulse])


@pytest.mark.parametrize(("share", "every"), [(0.5, 2), (0.5, 0.01), (0.02, 1), (1, 5)])
def test_pulse_vaccination_has_shulgin_stone_and_agurs_threshold(share, every):
    grown = math.exp(MU * every)
    mean = 1 - share * (grown - 1) / (MU * every * (grown - 1 + share))
    found = odecheck.r0(pulsed(every, fraction=share), interventions=True)
    assert found == pytest.approx(BETA / (GAMMA + MU) * mean, rel=1e-6)


@pytest.mark.parametrize("doses", [15_000, 50_000])
def test_a_fixed_number_of_doses_protects_as_many_as_outlive_them(doses):
    every_one = odecheck.r0(pulsed(1, fraction=1), interventions=True)
    expected = max(BETA / (GAMMA + MU) * (1 - doses / MU / 10**6), every_one)
    assert odecheck.r0(pulsed(1, count=doses), interventions=True) == pytest.approx(expected, 1e-6)


def latent(beta, cities=1, cases=0):
    """Schools close for 3 days in 10, and on the sixth day 40% of the infectious are found."""
    transitions = ["S -> E : beta * I / N", "E -> I : 0.5", "I -> S : 0.4"]
    plan = [
        {"at": 8, "until": 11, "every": 10, "multiply": {"beta": 0.1}},
        {"at": 5, "every": 10, "move": "I -> S", "fraction": 0.4},
    ]
    places = {f"C{k}": {"population": 10**12, "initial": {"I": cases}} for k in range(cities)}
    return build("SEI", "EI", transitions, places, parameters={"beta": beta}, interventions=plan)


def multiplier(beta):
    def over(days, factor=1.0):
        return linalg.expm(days * np.array([[-0.5, beta * factor], [0.5, -0.4]]))

    monodromy = over(3, 0.1) @ over(3) @ np.diag([1, 0.6]) @ over(4)
    return np.abs(np.linalg.eigvals(monodromy)).max()


@pytest.mark.parametrize(("cities", "tolerance"), [(1, 1e-7), (60, 1e-4)])
def test_a_latent_model_agrees_with_its_monodromy_matrix(cities, tolerance):
    expected = optimize.brentq(lambda r0: multiplier(1.2 / r0) - 1, 0.1, 10, xtol=1e-12)
    found = odecheck.r0(latent(1.2, cities), interventions=True)
    assert found == pytest.approx(expected, rel=tolerance)
    with pytest.warns(odecheck.TheoryWarning, match="interventions=True"):
        assert odecheck.r0(latent(1.2, cities)) == pytest.approx(3)


@pytest.mark.parametrize("r0", [0.99, 1.01])
def test_a_few_cases_grow_exactly_when_it_is_above_1(r0):
    beta = r0 / odecheck.r0(latent(1), interventions=True)
    earlier, later = odecheck.solve(latent(beta, cases=1), [100, 110]).counts[:, 0, 2]
    assert (later > earlier) == (r0 > 1)


def test_a_season_and_a_closure_share_a_period():
    closure = {"at": 0, "until": 1, "every": 2, "set": {"open": 0}}
    transitions = ["S -> I : open * (2 + sin(2 * pi * t / 6)) * I / N", "I -> S : 1"]
    keys = {"parameters": {"open": 1}, "interventions": [closure]}
    scenario = build("SI", "I", transitions, town(100), **keys)
    assert odecheck.r0(scenario, interventions=True) == pytest.approx(1, rel=1e-7)


def test_a_move_that_takes_every_case_leaves_no_r0():
    cure = {"at": 1, "every": 1, "move": "I -> S", "fraction": 1}
    assert odecheck.r0(sis(100, 2, 1, interventions=[cure]), interventions=True) == 0


def test_what_is_left_out_or_extended_is_named():
    plan = [
        {"at": 0, "until": 1, "every": 2, "repeat": 3, "set": {"beta": 1}},
        {"at": 3, "set": {"beta": 9}},
        {"when": "I > 5", "set": {"beta": 0}},
    ]
    with pytest.warns(odecheck.TheoryWarning) as caught:
        found = odecheck.r0(sis(100, 2, 1, interventions=plan), interventions=True)
    assert found == pytest.approx(1.5)
    said = " ".join(str(warning.message) for warning in caught)
    assert all(words in said for words in ("#1 to repeat", "#2: they act once", "#3: they respond"))


def test_a_count_of_cases_is_refused():
    cure = {"at": 1, "every": 1, "move": "I -> S", "count": 3}
    with pytest.raises(abm.ScenarioError, match="#1 has a `count` of cases"):
        odecheck.r0(sis(100, 2, 1, interventions=[cure]), interventions=True)
