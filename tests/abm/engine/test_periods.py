"""Interventions, imports, stopping, and rates that go wrong."""

import math
import re

import numpy as np
import pytest
from scipy import stats

import abm
from abm.engine.particles import advance
from tests.builders import build, sis, town
from tests.master_equation import SIGNIFICANCE, mean_is, p_value, table


def test_no_infection_follows_beta_being_set_to_zero(kernel):
    scenario = sis(200, 3, 20, interventions=[{"at": 5, "until": 6, "set": {"beta": 0}}])
    infections = abm.simulate(scenario, 50, 1, [4.9, 5, 6, 7]).infections[:, :, 0]
    assert (infections[:, 1] == infections[:, 2]).all()
    assert (infections[:, 0] < infections[:, 1]).all()
    assert (infections[:, 2] < infections[:, 3]).all()


def test_a_repeating_change_gives_the_integrated_rate(kernel):
    changes = [{"at": 0.5, "until": 1, "every": 2, "multiply": {"a": 5}}]
    scenario = build("X", "", ["-> X : a"], town(0), parameters={"a": 1}, interventions=changes)
    counts = abm.simulate(scenario, 20_000, 1, [4.75]).counts.ravel()
    assert p_value(counts, table(stats.poisson(4.75 + 4 * 1.25), 50)) > SIGNIFICANCE


def test_campaigns_take_a_share_a_count_or_everyone():
    moves = [
        {"at": 0, "move": "S -> V", "fraction": 0.3, "city": "A"},
        {"at": 1, "move": "S -> V", "count": 4, "city": "B"},
        {"at": 2, "move": "S -> V", "count": 1000},
    ]
    cities = {"A": {"population": 20}, "B": {"population": 10}}
    scenario = build("SV", "", [], cities, interventions=moves)
    vaccinated = abm.simulate(scenario, 20_000, 1, [0, 1, 2]).counts[..., 1]
    assert p_value(vaccinated[:, 0, 0], table(stats.binom(20, 0.3), 20)) > SIGNIFICANCE
    assert (vaccinated[:, :2, 1] == [0, 4]).all()
    assert (vaccinated[:, 2] == [20, 10]).all()


def test_infection_is_not_extinct_for_good_until_the_last_import(kernel):
    imports = [{"at": 50, "every": 50, "repeat": 2, "move": "S -> I", "count": 1}]
    scenario = sis(10, 0, 1, interventions=imports)
    runs = abm.simulate(scenario, 20, 1, [0, 49, 99, 200], stop_at_extinction=True)
    assert (runs.fadeouts == 3).all() and (runs.reintroductions == 2).all()
    assert (runs.extinction_time < 50).all() and (runs.elimination_time > 100).all()
    assert (np.ma.getmaskarray(runs.counts)[:, :, 0, 0] == [False, False, False, True]).all()
    assert (abm.simulate(scenario, 20, 1, [99]).elimination_time == math.inf).all()


def test_ongoing_imports_fade_out_as_a_queue_empties(kernel):
    scenario = build("SI", "I", ["-> I : 0.5", "I -> : 1"], town(0))
    runs = abm.simulate(scenario, 2000, 1, [200], stop_at_extinction=True)
    empty = stats.poisson(0.5 * (1 - np.exp(-np.linspace(0, 200, 200_001)))).pmf(0).mean()
    assert mean_is(runs.reintroductions + 1, 0.5 * 200 * empty)
    assert not np.ma.is_masked(runs.counts) and (runs.elimination_time == math.inf).all()


def test_stopping_at_extinction_changes_nothing_before_it(kernel):
    scenario, times = sis(20, 1.2, 2), np.arange(11)
    whole = abm.simulate(scenario, 200, 1, times)
    cut = abm.simulate(scenario, 200, 1, times, stop_at_extinction=True)
    assert (cut.extinction_time == whole.extinction_time).all()
    assert (cut.counts.mask[:, :, 0, 0] == (times > whole.extinction_time[:, None])).all()
    assert (cut.counts == whole.counts).all() and (cut.incidence == whole.incidence).all()


def test_particles_are_ruined_like_a_gambler(kernel):
    scenario = build("X", "X", ["-> X : 1.5 * X", "X -> : 1"], {"A": {"population": 2}})
    stopped = advance(scenario, [2], n=20_000, until=math.inf, seed=1, low=0, high=6, start=3.0)
    assert set(stopped.counts.ravel()) == {0, 6} and (stopped.time > 3).all()
    assert mean_is(stopped.counts[:, 0] == 6, (1 - 1.5**-2) / (1 - 1.5**-6))


def test_frozen_cases_count_their_offspring(kernel):
    stopped = advance(sis(10, 2, 1), [9, 1], n=20_000, until=math.inf, seed=1, frozen=True)
    assert p_value(stopped.infections[:, 0], table(stats.geom(1 / 2.8, loc=-1), 99)) > SIGNIFICANCE


@pytest.mark.parametrize(
    ("rate", "word"), [("sqrt(3 - I)", "NaN"), ("1 / (4 - I)", "infinite"), ("3.5 - I", "negative")]
)
@pytest.mark.parametrize("agents", [False, True])
def test_a_rate_that_goes_wrong_stops_the_run(kernel, rate, word, agents):
    scenario = build("SI", "I", [f"S -> I : {rate} + 0.1"], town(10))
    with pytest.raises(abm.ScenarioError, match=rf"S -> I.* {word} .*Town at t = .*I = 4"):
        abm.simulate(scenario, 3, 1, [1000], agents=agents)


@pytest.mark.parametrize(
    ("rate", "when"), [("3 - t", 3), ("1e-3 * cos(t)", math.pi / 2), ("sqrt(2 - t)", 2)]
)
def test_a_rate_that_goes_wrong_with_time_says_when(rate, when):
    scenario = build("X", "", [f"-> X : {rate}"], town(0))
    assert abm.simulate(scenario, 50, 1, [when - 1e-9]).counts.min() >= 0
    with pytest.raises(abm.ScenarioError, match="-> X") as caught:
        abm.simulate(scenario, 1, 1, [10])
    assert float(re.search(r"t = ([\d.]+),", str(caught.value))[1]) == pytest.approx(when, abs=0.01)


def test_nobody_has_no_rate_whatever_the_expression(kernel):
    cities = {"A": {"population": 5, "initial": {"I": 1}}, "Empty": {"population": 0}}
    scenario = build("SI", "I", ["S -> I : I / N + I / population", "I -> : 1 / I"], cities)
    assert (abm.simulate(scenario, 20, 1, [500]).extinction_time < 500).all()


@pytest.mark.parametrize("rate", ["max(home.a, 0 * N)", "among(X, other.a) / X"])
def test_a_change_in_one_city_follows_its_residents(rate):
    scenario = build(
        "XY",
        "",
        [f"X -> Y : {rate}"],
        {"A": {"population": 0}, "B": {"population": 0}},
        parameters={"a": 0},
        routes=[{"from": "B", "to": "A", "rate": 0, "return": 0}],
        start=[{"residence": "B", "location": "A", "state": "X", "count": 10}],
        interventions=[{"at": 0, "city": "B", "set": {"a": 1}}],
    )
    assert mean_is(abm.simulate(scenario, 2000, 1, [1]).counts[:, 0, 0, 0], 10 / math.e)


def test_a_repeat_is_not_rounded_past_the_time_that_was_typed():
    moves = [{"at": 0, "every": 0.1, "move": "S -> V", "count": 1}]
    scenario = build("SV", "", [], town(10), interventions=moves)
    assert abm.simulate(scenario, 1, 1, [0.3, 0.7]).counts[0, :, 0, 1].tolist() == [4, 8]
