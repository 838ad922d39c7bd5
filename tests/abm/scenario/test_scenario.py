import math
import pickle
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest

import abm
from abm import ScenarioError
from tests.builders import build, sis, town

TWO = {"A": {"population": 100, "initial": {"I": 1}}, "B": {"population": 50}}
DISEASE = {"states": ["S", "I"], "infected": ["I"], "transitions": ["S -> I : beta * I / N"]}


def two(rate="beta * I / N", cities=TWO, **keys):
    keys["parameters"] = {"beta": 2} | keys.get("parameters", {})
    return build("SI", "I", [f"S -> I : {rate}"], cities, **keys)


def route(**keys):
    return {"from": "A", "to": "B", "rate": 1} | keys


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rate": "bta"}, r"transitions #1.*Did you mean 'beta'"),
        ({"parameters": {"beta": -1}}, r"transitions #1.*negative in 'A'"),
        ({"parameters": {"beta": "1 / 0"}}, "parameters.beta: .*not a finite number"),
        ({"parameters": {"beta": "x", "x": "beta"}}, "depends on itself"),
        ({"parameters": {"beta": "I"}, "rate": "home.beta"}, "counts people"),
        ({"parameters": {"N": 1}}, "reserved"),
        ({"parameters": {"S": 1}}, "also names a state"),
        ({"cities": town(5, I=6)}, "add up to 6 people, but the population is 5"),
        ({"cities": town(5, I=0.5)}, "0.5 is not a count"),
        ({"cities": town(5, S=2)}, "leave out S"),
        ({"cities": town(10**15)}, "over the limit"),
        ({"cities": {"A": {"population": 1, "btea": 1}}}, "cities.A: .*Did you mean 'beta'"),
        ({"cities": {"": {"population": 1}}}, "a name is empty"),
        ({"cities": {"A": {"population": 1, "lat": 5}}, "parameters": {"lat": 1}}, "its position"),
        ({"rate": "x", "cities": TWO | {"C": {"population": 1, "x": 1}}}, "cities.A: 'x' has no"),
        ({"routes": [route(rate=-(10**30))]}, "negative"),
        ({"ages": {"groups": ["a", "b"], "shares": [1, 1], "widths": [1e-320]}}, "larger number"),
        ({"mixing": {"preferential": {"within": 0, "activity": "1 / 0"}}}, "out of range"),
        ({"interventions": [{"at": 1, "multiply": {"beta": "1 / 0"}}]}, "not finite"),
        ({"rate": "mix(I)"}, "no weights"),
        ({"rate": "other.beta"}, "inside among"),
        ({"mixing": {"matrix": {"A": {"A": 1}}}}, "'B' has no row"),
        ({"routes": [route(), route(states=["I"])]}, "routes #2: duplicate route.*routes #1"),
        ({"routes": [route(to="A")]}, "goes nowhere"),
        ({"routes": [route(to="b")]}, "Did you mean 'B'"),
        ({"routes": [route(rate="-beta")]}, "routes #1: the rate is negative"),
        ({"routes": [route(states={"S", "I"})]}, "a list or a dict"),
        ({"series": {"mobility": {"times": [0], "values": [0]}}}, "built-in parameter"),
        ({"stages": {"I": 2}}, "no transition ends the stay"),
        ({"stages": {"S": 10**9}}, "over the limit"),
        ({"interventions": [{"at": 0, "every": 1e-9, "move": "S -> I", "count": 1}]}, "repeats"),
        ({"interventions": [{"at": 1, "set": {"beta": -1}}]}, "during interventions #1.*negative"),
        ({"interventions": [{"at": 2, "until": 1, "set": {"beta": 1}}]}, "not after"),
        ({"interventions": [{"at": 2, "move": "S -> I", "count": 0.5}]}, "use `fraction`"),
    ],
)
def test_a_fault_names_its_place_and_cause(keys, message):
    with pytest.raises(ScenarioError, match=message):
        two(**keys)


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        ({"parameters": {"x": 1}}, "the parameter 'x'"),
        ({"series": {"x": {"times": [0], "values": [0]}}}, "the series 'x'"),
        ({"mixing": {"preferential": {"within": 1}}}, "[mixing] has no effect"),
        ({"interventions": [{"at": 1, "set": {"mobility": 0}}]}, "No rate uses 'mobility'"),
    ],
)
def test_what_has_no_effect_is_noted(keys, note):
    (found,) = two(**keys).notes
    assert note in found


def test_too_many_strata_are_refused_before_they_are_made():
    cities = {str(number): {"population": 1} for number in range(100)}
    ages = {"groups": list(map(str, range(1000))), "shares": [1] * 1000}
    with pytest.raises(ScenarioError, match="90,100,000 strata is over the limit"):
        build("SI", "I", ["I -> S : 1"], cities, ages=ages, stages={"I": 900})


@pytest.mark.parametrize(
    ("population", "initial", "expected"),
    [
        (10, {"I": "0.25 * population"}, [7, 0, 3, 0]),
        (2, dict.fromkeys("SEIR", "population / 4"), [1, 1, 0, 0]),
        (10, {"E": "0.6", "I": "0.7", "R": "8.55"}, [0, 1, 1, 8]),
        ("100.4", {"S": "0.5 * population", "R": "0.5 * population"}, [50, 0, 0, 50]),
    ],
)
def test_rounded_counts_keep_the_population(population, initial, expected):
    assert build("SEIR", "", [], town(population, **initial)).initial.tolist() == expected


def test_derived_parameters_are_worked_out_city_by_city():
    cities = {"A": {"population": 1, "R0": 4}, "B": {"population": 1}}
    scenario = two(cities=cities, parameters={"beta": "R0 / 2", "R0": 3})
    assert [scenario.value("A.beta"), scenario.value("B.beta")] == [2, 1.5]
    changed = scenario.with_values({"B.R0": 1, "R0": 6})
    assert [changed.value("A.beta"), changed.value("B.beta")] == [3, 0.5]
    assert scenario.value("A.R0") == 4
    with pytest.raises(ScenarioError, match="Did you mean 'B'"):
        scenario.with_values({"b.R0": 1})


@pytest.mark.parametrize("values", [{"beta": 1}, {"initial.I": 1}])
def test_replacing_a_formula_does_not_orphan_a_citys_key(values):
    city = {"population": 10, "x": 2, "share": 0.5, "initial": {"I": "share * population"}}
    changed = two(cities={"St. A": city}, parameters={"beta": "x"}).with_values(values)
    assert abm.Scenario.from_dict(changed.to_dict()).value("St. A.share") == 0.5


def test_scaling_multiplies_people_and_moved_counts():
    campaign = [{"at": 1, "move": "S -> I", "count": 3}]
    scaled = sis(100, 2, 5, interventions=campaign).scaled(5).scaled(2)
    assert scaled.initial.tolist() == [950, 50]
    assert scaled.interventions[0].moves[0].count == 30
    assert scaled.scaled(0.03).starting_from([27, 3]).initial.tolist() == [27, 3]
    assert "no case" in sis(100, 2, 1).scaled(0.1).notes[0]


def test_a_scenario_is_an_immutable_picklable_value():
    scenario = abm.load("two-cities")
    assert pickle.loads(pickle.dumps(scenario)) == scenario != scenario.with_values({"g": 0})
    with pytest.raises(AttributeError):
        scenario.duration = 1
    scenario.graph.nodes["A"]["initial"]["I"] = 0
    assert scenario.to_dict()["cities"]["A"]["initial"] == {"I": 100}


def test_stages_share_a_clock_but_background_death_strikes_at_any():
    lines = ["E -> I : 0.5", "* -> : 0.25"]
    scenario = build("EI", "EI", lines, town(1), stages={"E": 3})
    rules = [(r.source, r.target, scenario.values.evaluate(r.rate)) for r in scenario.disease.rules]
    deaths = [(compartment, None, 0.25) for compartment in range(4)]
    assert rules == [(0, 1, 1.5), (1, 2, 1.5), (2, 3, 1.5), *deaths]


def test_travellers_return_with_their_home_values_whatever_their_state():
    cities = {"A": {"population": 1, "r": 2}, "B": {"population": 1, "r": 9}}
    scenario = two(cities=cities, routes=[route(states=["S"], **{"return": "r"})])
    leave, back = scenario.journeys
    assert (leave.states, back.states) == (("S",), ("S", "I"))
    assert scenario.values.evaluate(back.rate, city=1, home=0) == 2


def test_preferential_mixing_pools_contacts_by_activity():
    mixing = {"preferential": {"within": 0.4}}
    scenario = two("mix(I / N)", mixing=mixing)
    assert scenario.mixing.weights(scenario.values).weight == pytest.approx([0.8, 0.2, 0.4, 0.6])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [1, 1, 3, 3, 3]),
        ({"period": 10}, [3, 1, 3, 3, 1]),
        ({"interpolation": "linear"}, [1, 2, 3, 3, 3]),
        ({"interpolation": "linear", "period": 10}, [5 / 3, 2, 3, 2, 2]),
    ],
)
def test_a_series_steps_or_interpolates_and_wraps_round(keys, expected):
    scenario = two("x", series={"x": {"times": [2, 6], "values": [1, 3], **keys}})
    series = scenario.parameters.names.series["x"]
    assert series.curves.at(np.array([0, 4, 6, 9, 14])) == pytest.approx(expected)


def test_overlapping_and_repeating_interventions_apply_in_order_of_starting():
    planned = [
        {"at": 2, "until": 3, "every": 2, "repeat": 2, "multiply": {"beta": 0.5}},
        {"at": 1, "until": 4.5, "set": {"beta": 10}},
    ]
    scenario = two(interventions=planned)
    beta = {p.start: scenario.values_during(p.active)["beta"].item() for p in scenario.periods()}
    assert beta == {0: 2, 1: 10, 2: 5, 3: 10, 4: 5, 4.5: 1, 5: 2}


def test_a_city_listed_twice_is_changed_once():
    cities = {"A": {"population": 1, "x": 3}, "B": {"population": 1, "x": 5}}
    planned = {"at": 0.1, "until": 0.4, "every": 0.3, "city": ["A", "A"], "multiply": {"beta": "x"}}
    scenario = two(cities=cities, interventions=[planned])
    assert scenario.values_during([0])["beta"].ravel().tolist() == [6, 2]


SEASON = {"at": 1, "until": 2, "every": 3}


@pytest.mark.parametrize(
    ("rate", "planned", "expected"),
    [
        ("beta * I / N + x", [], -math.inf),
        ("min(beta * I, y) * (1 + sin(t)) + 1 - exp(-I) + I ^ beta", [], -math.inf),
        ("I ^ y", [], math.inf),  # 0 ^ 0 is 1 in the city where y is 0
        ("-min(I, y - 1)", [], math.inf),
        ("I + y", [], math.inf),
        ("step(I)", [], math.inf),
        ("I + y", [{"at": 4, "set": {"y": 0}}], 4),
        ("I + x", [SEASON | {"repeat": 2, "set": {"x": 1}}], 5),
        ("I + x", [SEASON | {"set": {"x": 1}}], math.inf),
        ("beta * I", [SEASON | {"multiply": {"beta": 0.5}}], -math.inf),
        ("I", [{"at": 1, "every": 2, "repeat": 3, "move": "S -> I", "count": 1}], 5),
        (
            "I + x * z * beta",
            [
                SEASON | {"set": {"x": 1}},
                SEASON | {"set": {"z": 1}},
                {"at": 0, "until": 1, "set": {"beta": 0}},
            ],
            math.inf,
        ),
    ],
)
def test_the_last_import_is_never_too_early(rate, planned, expected):
    cities = {"A": {"population": 1, "y": 1}, "B": {"population": 1}}
    parameters = {"x": 0, "y": 0, "z": 0}
    assert two(rate, cities, parameters=parameters, interventions=planned).last_import == expected


def test_infection_at_birth_from_a_case_is_no_import():
    assert build("SI", "I", ["I -> new I : 1"], town(5)).last_import == -math.inf
    assert build("SI", "I", ["* -> new I : 1"], town(5)).last_import == math.inf


def on_graph(graph, **keys):
    keys = {"duration": 1, "disease": DISEASE, "parameters": {"beta": 1}} | keys
    return abm.Scenario.from_graph(graph, **keys)


@pytest.mark.parametrize("name", ["two-cities", "turkey-two-patch", "commuter-towns"])
def test_a_scenario_is_rebuilt_from_its_own_graph(name):
    scenario = abm.load(name)
    keys = {
        key: value for key, value in scenario.to_dict().items() if key not in ("cities", "routes")
    }
    assert abm.Scenario.from_graph(scenario.graph, **keys) == scenario


def test_any_graph_will_do_with_defaults():
    graph = nx.grid_2d_graph(2, 2)
    graph.add_edge((0, 0), (0, 0))
    graph.add_edge((0, 0), (0, 1), rate=Fraction(1, 2), weight=3)
    graph.add_node((1, 1), population=np.int64(7), beta=np.float32(2), pos=object())
    scenario = on_graph(graph, city={"population": 10}, route={"rate": 0.1, "return": 1})
    assert (scenario.initial.sum(), len(scenario.routes), scenario.value("(1, 1).beta")) == (
        37,
        8,
        2,
    )
    assert scenario.graph.edges["(0, 1)", "(0, 0)"]["routes"] == [{"rate": 0.5, "return": 1}]
    assert len(scenario.notes) == 3


def test_parallel_edges_are_routes_of_their_own():
    graph = nx.MultiDiGraph([(1, 2, {"rate": 1}), (1, 2, {"rate": 2, "return": 3})])
    assert on_graph(graph, city={"population": 1}).routes.round_trip.tolist() == [False, True]


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (nx.DiGraph([(1, 2)]), "edge, '1' to '2': the key 'rate' is missing"),
        (nx.DiGraph([(1, 2, {"rate": -1})]), "edge, '1' to '2': .*negative"),
        (nx.DiGraph([(1, 2, {"rate": 1, "retrun": 1})]), "Did you mean 'return'"),
        (nx.DiGraph([(1, "1")]), "same name as text"),
        ({}, "not a networkx graph"),
    ],
)
def test_a_fault_in_a_graph_is_explained(graph, message):
    with pytest.raises(ScenarioError, match=message):
        on_graph(graph, city={"population": 1})
