"""What the dead, vectors, reservoirs, `any` and parameters that hold counts mean."""

import numpy as np
import pytest
from scipy import stats

import abm
from tests.builders import build, town
from tests.master_equation import SIGNIFICANCE, distribution, mean_is, moved, p_value

KINDS = {"dead": ["D"], "vectors": ["V"], "reservoirs": ["W"]}
AGES = {"groups": ["young", "old"], "shares": [1, 1], "widths": [0.01]}


def mixed(transitions=(), cities=None, **keys):
    cities = cities or town(10, D=4, V=20, W=30)
    return build("VSXDW", "", list(transitions), cities, **KINDS, **keys)


def final(scenario):
    return abm.simulate(scenario, 1, 1, 10).counts[0, 0].tolist()


def test_vectors_and_reservoirs_start_on_top_of_the_population_and_scale_with_it():
    assert final(mixed()) == [[20, 6, 0, 4, 30]]
    assert final(mixed().scaled(2.5)) == [[50, 15, 0, 10, 75]]


def test_n_counts_the_living():
    runs = abm.simulate(mixed(["-> W : N"]), 500, 1, 10)
    assert mean_is(runs.counts[:, 0, 0, 4], 30 + 6 * 10)


def test_shedding_grows_with_the_scale():
    runs = abm.simulate(mixed(["-> W : 0.5 * S"]).scaled(3), 500, 1, 10)
    assert mean_is(runs.counts[:, 0, 0, 4], 3 * (30 + 0.5 * 6 * 10))


@pytest.mark.parametrize(
    ("transition", "left"),
    [("* -> : 99", [20, 0, 0, 4, 30]), ("* -> X : 99", [20, 0, 6, 4, 30])],
)
def test_a_star_strikes_only_the_living(transition, left):
    assert final(mixed([transition])) == [left]


def test_only_the_living_age():
    runs = abm.simulate(mixed(["-> V : 0"], ages=AGES), 1, 1, 10)
    assert runs.by_age[0, 0, 0].tolist() == [[20, 0, 0, 2, 30], [0, 6, 0, 2, 0]]


@pytest.mark.parametrize(
    ("named", "arrived"), [({}, [0, 6, 0, 0, 0]), ({"states": ["V", "W"]}, [20, 0, 0, 0, 30])]
)
def test_only_the_living_travel_unless_a_route_names_others(named, arrived):
    cities = town(10, D=4, V=20, W=30) | {"Far": {"population": 0}}
    routes = [{"from": "Town", "to": "Far", "rate": 99} | named]
    assert final(mixed(cities=cities, routes=routes))[1] == arrived


def test_water_mixes_from_a_place_without_people():
    cities = {"Town": {"population": 50}, "Pond": {"population": 0, "initial": {"W": 4}}}
    mixing = {"matrix": {"Town": {"Pond": 0.01}, "Pond": {}}}
    runs = abm.simulate(mixed(["S -> X : mix(W)"], cities, mixing=mixing), 500, 1, 10)
    assert mean_is(runs.counts[:, 0, 0, 1], 50 * np.exp(-0.4))


def test_states_may_be_named_any_and_dead():
    transitions = ["any -> dead : 99", "any dead -> vectors : 99"]
    scenario = build(["any", "dead", "vectors"], "", transitions, town(5))
    assert final(scenario) == [[0, 0, 5]]


def test_any_is_no_part_of_the_clock():
    transitions = ["E -> S : 1e-9", "any E -> : 2"]
    scenario = build("SE", "E", transitions, town(1, E=1), stages={"E": 3})
    waits = abm.simulate(scenario, 2000, 1, 100).extinction_time
    assert stats.kstest(waits, stats.expon(scale=0.5).cdf).pvalue > SIGNIFICANCE


@pytest.mark.parametrize("formula", ["beta * I / N", "beta * (2 + sin(t)) * I / N + 0.01"])
def test_a_parameter_that_holds_counts_gives_the_history_of_its_formula(formula):
    def runs(rate, **values):
        transitions = [f"S -> I : {rate}", "I -> S : 1"]
        scenario = build("SI", "I", transitions, town(80, I=9), parameters={"beta": 2} | values)
        return abm.simulate(scenario.scaled(2), 20, 1).counts

    assert (runs("foi", foi=formula) == runs(formula)).all()


def test_a_parameter_that_holds_counts_and_time_has_the_law_of_its_formula():
    values = {"foi": "(2 + sin(3 * t)) * I / N + 0.1"}
    scenario = build("SI", "I", ["S -> I : foi", "I -> S : 1"], town(5, I=1), parameters=values)

    def jumps(x, t):
        yield moved(x, 0, 1), x[0] * ((2 + np.sin(3 * t)) * x[1] / 5 + 0.1)
        yield moved(x, 1, 0), x[1]

    counts = abm.simulate(scenario, 20_000, 1, 2).counts[:, 0, 0]
    assert p_value(counts, distribution((4, 1), jumps, 2.0, timed=True)) > SIGNIFICANCE


def test_saved_runs_keep_the_species(tmp_path):
    transitions = ["S -> I : W / N", "I -> D : 1", "-> W : I", "any W -> : 1", "V -> : 1"]
    scenario = build("SIDVW", "IW", transitions, town(30, I=5, V=9), **KINDS)
    runs = abm.simulate(scenario, 5, 1)
    runs.save(tmp_path / "runs.zip")
    opened = abm.load_runs(tmp_path / "runs.zip")
    assert opened.scenario == scenario and opened.scenario.disease.cases == ("I",)
    for other in (opened, abm.simulate(opened.scenario, 5, opened.seed)):
        assert (other.counts == runs.counts).all() and other.outcomes().equals(runs.outcomes())
