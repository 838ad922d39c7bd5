"""People who arrive and leave, sizes that are worked out, and the record of what was done."""

import math

import numpy as np
import pytest
from scipy import stats

import abm
from abm.errors import RateError
from tests.builders import build, sis, town
from tests.master_equation import SIGNIFICANCE, mean_is, p_value, table

CITIES = {"A": {"population": 100}, "B": {"population": 300}}
AGES = {"groups": ["young", "old"], "shares": [1, 4]}


def still(*moves, cities=CITIES, **keys):
    return build("SI", "I", ["I -> S : 0"], cities, interventions=list(moves), **keys)


@pytest.mark.parametrize("method", ["exact", "leap", "averaged"])
def test_arrivals_are_multinomial_and_departures_binomial(method):
    moves = {"at": 1, "move": "-> I", "count": 20}, {"at": 2, "move": "S ->", "fraction": "t / 20"}
    runs = abm.simulate(still(*moves, ages=AGES), 5000, 1, [0.5, 3], 1, method=method)
    young = runs.by_age[:, 1, 1, 0, 1]
    assert p_value(young, table(stats.binom(20, 0.75 * 0.2), 20)) > SIGNIFICANCE
    assert p_value(runs.moved[:, 1], table(stats.binom(400, 0.1), 400)) > SIGNIFICANCE
    assert (runs.counts[:, 1].sum(axis=(1, 2)) == 420 - runs.moved[:, 1]).all()
    assert (runs.acted == [1, 2]).all()
    assert (runs.peak == 20).all()
    assert not runs.final_size.any()


def test_a_size_reads_each_runs_counts_over_the_scale():
    moves = [{"at": 1, "move": "S ->", "count": "infections / 8 + supply"}]
    series = {"supply": {"times": [0, 2], "values": [0, 2], "interpolation": "linear"}}
    scenario = sis(200, 1.5, 5, interventions=moves, series=series).scaled(2)
    runs = abm.simulate(scenario, 2000, 1, [1], 1)
    error = runs.moved[:, 0] - (runs.final_size / 8 + 2)
    assert np.abs(error).max() < 1
    assert mean_is(error, 0)
    tracked = abm.simulate(scenario, 5, 1, [1], 1, agents=True)
    assert (tracked.counts == runs.counts[:5]).all()
    assert (tracked.moved == runs.moved[:5]).all()


def test_each_city_has_its_own_count_and_an_empty_one_no_fault():
    cities = CITIES | {"C": {"population": 0}}
    own = {"at": 1, "move": "S -> I", "each_city": True}
    runs = abm.simulate(still(own | {"count": 7}, own | {"fraction": "S / S"}, cities=cities), 1, 1)
    assert runs.moved.tolist() == [[14, 386]]
    with pytest.raises(RateError, match=r"#1: count: '200 - S' is -100 in B at t = 1\. Keep it"):
        abm.simulate(still(own | {"count": "200 - S"}), 1, 1)


def test_people_and_vectors_arrive_and_leave_in_a_trace_and_a_model():
    ends = (("-> I", 3), ("S ->", 4), ("-> M", 5), ("M ->", 2))
    moves = [{"at": 1, "move": move, "count": count} for move, count in ends]
    scenario = build("SIM", "IM", ["M -> : 0"], town(10), vectors=["M"], interventions=moves)
    history, model = abm.trace(scenario, 1), abm.EpidemicModel(scenario, 1)
    assert history.line_list["event"].tolist() == ["-> I"] * 3 + ["S ->"] * 4
    assert history.transmissions["origin"].tolist() == ["import"] * 3
    assert (len(model.agents), model.acted[0]) == (10, math.inf)
    model.run_until(2)
    assert sorted(person.state for person in model.agents) == ["I"] * 3 + ["S"] * 6
    assert model.counts.tolist() == [[6, 3, 3]]
    assert history.moved.tolist() == model.moved.tolist() == [3, 4, 5, 2]


def test_the_record_is_summarised_joined_and_saved(tmp_path):
    items = [
        {"at": 1, "every": 1, "move": "I -> S", "fraction": 0.2},
        {"at": 4, "set": {"beta": 0}},
    ]
    scenario = sis(100, 2, 20, interventions=items)
    whole = abm.simulate(scenario, 6, 1, [3], 1)
    parts = [abm.simulate(scenario, 3, 1, [3], 1, first_replicate=first) for first in (0, 3)]
    abm.Runs.concatenate(parts).save(tmp_path / "runs")
    assert (whole.acted == [1, math.inf]).all()
    for other in (abm.load_runs(tmp_path / "runs"), abm.summarise(scenario, 6, 1, [3], 1)):
        assert (other.acted == whole.acted).all()
        assert (other.moved == whole.moved).all()
