"""Fixed commuters as they are written: routes, the start, tables and graphs."""

import pickle
import tomllib

import networkx as nx
import numpy as np
import pytest

import abm
import odecheck
from tests.builders import build

SIR = ["S -> I : 2 * I / N", "I -> R : 1"]
DISEASE = {"states": ["S", "I", "R"], "infected": ["I"], "transitions": SIR}


def trip(home, work, commuters=None, rate=1.0, back=2.0, **keys):
    keys |= {} if commuters is None else {"commuters": commuters}
    return {"from": home, "to": work, "rate": rate, **({"return": back} if back else {}), **keys}


def towns(routes, transitions=SIR, initial=None, **keys):
    cities = {"A": {"population": 1000, "initial": initial or {"I": 1}}}
    cities |= {"B": {"population": 500}, "C": {"population": 200}}
    return build("SIR", "I", transitions, cities, routes=routes, **keys)


def held(scenario, counts, *where, commutes_to=None):
    return counts[..., scenario.strata.find(*where, commutes_to=commutes_to)]


def commuting(scenario, counts, home, work):
    strata, number = scenario.strata, scenario.cities.index
    return counts @ ((strata.residence == number(home)) & (strata.workplace == number(work)))


def test_commuters_come_from_the_states_and_ages_in_proportion():
    ages = {"groups": ["young", "old"], "shares": [0.25, 0.75]}
    scenario = towns([trip("A", "B", 300), trip("A", "C", 100)], initial={"I": 200}, ages=ages)
    for work, share in (("B", 0.3), ("C", 0.1), ("", 0.6)):
        found = [
            held(scenario, scenario.initial, state, "A", "A", age, commutes_to=work)
            for state in "SI"
            for age in scenario.ages
        ]
        assert found == pytest.approx(share * np.array([200, 600, 50, 150]))


@pytest.mark.parametrize("scale", [1, 1000])
@pytest.mark.parametrize(("commuters", "cases"), [(300, 0), (999, 0), (1000, 1)])
def test_a_single_case_is_no_commuter_unless_everyone_is(commuters, cases, scale):
    scenario = towns([trip("A", "B", commuters)]).scaled(scale)
    assert held(scenario, scenario.initial, "I", "A", commutes_to="B") == cases * scale
    assert commuting(scenario, scenario.initial, "A", "B") == commuters * scale


def test_a_rare_state_has_its_share_of_many_small_routes():
    cities = {str(n): {"population": 1000, "initial": {"R": 960}} for n in range(101)}
    routes = [trip("0", str(n), 5) for n in range(1, 101)]
    scenario = build("SIR", "I", SIR, cities, routes=routes)
    strata = scenario.strata
    assert strata.shape[0] == 101 + 2 * 100  # memory follows the routes
    assert scenario.initial @ ((strata.workplace >= 0) & strata.within("S")) == 20
    assert {commuting(scenario, scenario.initial, "0", str(n)) for n in range(1, 101)} == {5}


def test_a_small_scale_keeps_the_total_and_says_what_it_loses():
    scenario = towns([trip("A", "B", 297), trip("A", "C", 3)]).scaled(0.1)
    assert [commuting(scenario, scenario.initial, "A", work) for work in "BC"] == [30, 0]
    assert "At scale 0.1, rounding leaves no commuter on 1 of the routes." in scenario.notes


def test_copies_keep_their_commuters():
    scenario = towns([trip("A", "B", 301), trip("A", "B", rate=0.3), trip("A", "C", 7)])
    settled = odecheck.from_dfe(scenario)
    assert held(settled, settled.initial, "S", "A", "B", commutes_to="B") == 100
    for copy in (settled, scenario.with_values({"A.population": 400})):
        assert [commuting(copy, copy.initial, "A", work) for work in "BC"] == [301, 7]
        assert held(copy, copy.initial, "I", "A", commutes_to="") == 1
        for twin in (
            abm.Scenario.from_dict(tomllib.loads(copy.to_toml())),
            pickle.loads(pickle.dumps(copy)),
            copy.starting_from(copy.initial),
        ):
            assert np.array_equal(twin.initial, copy.initial)
    none = scenario.initial * (scenario.strata.workplace < 0)
    assert np.array_equal(scenario.starting_from(none).initial, none)
    with pytest.raises(abm.ScenarioError, match="308 people commute from 'A', but only 300 live"):
        scenario.with_values({"A.population": 300})


def test_a_listed_start_is_topped_up_from_those_it_leaves_open():
    start = [
        {"residence": "A", "state": "S", "count": 900},
        {"residence": "A", "state": "I", "count": 10, "location": "B"},
        {"residence": "A", "state": "I", "count": 5, "commutes_to": "B"},
        {"residence": "A", "state": "R", "count": 85, "commutes_to": ""},
    ]
    scenario = towns([trip("A", "B", 300)], start=start)
    at_home = [held(scenario, scenario.initial, s, "A", commutes_to="B") for s in "SIR"]
    assert at_home == [285, 5, 0]
    assert held(scenario, scenario.initial, "I", "A", "B", commutes_to="B") == 10
    for row, message in (
        ({"count": 200}, "300 commuters from 'A' are to be drawn from only 200"),
        ({"commutes_to": "C"}, "nobody commutes from 'A' to 'C'"),
        ({"commutes_to": "", "location": "B"}, "who does not commute cannot be in 'B'"),
    ):
        with pytest.raises(abm.ScenarioError, match=message):
            towns([trip("A", "B", 300)], start=[start[0] | row])


@pytest.mark.parametrize(
    ("routes", "message"),
    [
        ([trip("A", "B", 600), trip("A", "C", 401)], "routes #1: 1,001 people commute from 'A'"),
        ([trip("A", "B", 3, back=None)], "need a round trip"),
        ([trip("A", "B", 0.3)], "0.3 is not a count"),
        ([trip("A", "B", -3)], "commuters"),
        ([trip("A", "B", "0.3 * population")], "write a number"),
        ([trip("A", "B", 3), trip("A", "B", 3)], "duplicate route"),
        ([trip("A", "B", 3, states=["S"]), trip("A", "B", 4, states=["I"])], "one number"),
    ],
)
def test_a_route_that_cannot_be_is_refused(routes, message):
    with pytest.raises(abm.ScenarioError, match=message):
        towns(routes)


def test_vectors_do_not_commute():
    cities = {name: {"population": 100, "initial": {"M": 50}} for name in "AB"}
    keys = {"states": "SIRM", "infected": "I", "cities": cities, "vectors": ["M"]}
    keys["transitions"] = [*SIR, "-> M : 50", "M -> : 1"]
    with pytest.raises(abm.ScenarioError, match="names a vector"):
        build(**keys, routes=[trip("A", "B", 30, states=["S", "M"])])
    moves = [trip(a, b, back=None, states=["S", "M"]) for a, b in ("AB", "BA")]
    scenario = build(**keys, routes=[trip("A", "B", 30), *moves])
    vectors = scenario.strata.within("M") & (scenario.strata.workplace >= 0)
    assert not odecheck.solve(scenario, [5]).by_stratum[:, vectors].any()
    assert not abm.simulate(scenario, 5, seed=1, by_stratum=True).by_stratum[..., vectors].any()


def tabled(tmp_path, text, routes=(), **settings):
    (path := tmp_path / "flows.csv").write_text(text)
    return towns(list(routes), tables={"routes": {"file": str(path), **settings}})


def away(scenario, home, place):
    strata, number = scenario.strata, scenario.cities.index
    there = (strata.residence == number(home)) & (strata.location == number(place))
    return odecheck.solve(scenario, [100]).by_stratum[0] @ there


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("text", ["from,to,commuters\nA,B,300\nA,C,60", ",A,B,C\nA,,300,60\nB,,,"])
def test_a_table_keeps_as_many_away_under_both_readings(tmp_path, text, fixed):
    settings = {"kind": "commuters", "share_of_day": 0.25, "stay": 0.5, "fixed": fixed}
    scenario = tabled(tmp_path, text, **settings)
    assert [away(scenario, "A", place) for place in "BC"] == pytest.approx([75, 15], rel=1e-5)
    assert commuting(scenario, scenario.initial, "A", "B") == 300 * fixed


def test_counts_of_other_trips_are_kept_by_those_who_do_not_commute(tmp_path):
    scenario = tabled(tmp_path, "from,to,away\nA,C,50", [trip("A", "B", 600)], stay=2)
    assert away(scenario, "A", "C") == pytest.approx(50, rel=1e-5)


def test_a_fixed_table_may_give_rates_and_is_rounded(tmp_path):
    text = "from,to,commuters,rate,return\nA,B,299.7,1,2\nA,C,0.3,1,2"
    scenario = tabled(tmp_path, text, fixed=True)
    assert scenario.to_dict()["routes"] == [trip("A", "B", 300)]
    assert "flows.csv: rounded the commuters to whole people." in scenario.notes


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"share_of_day": 0.1},
            r"flows.csv.*line 2.*1,200 people commute from 'A', but only 1,000",
        ),
        ({"share_of_day": 1}, "never be home"),
        ({"kind": "away"}, "`fixed` is for a count of commuters"),
        ({}, "Add `share_of_day`"),
    ],
)
def test_a_fixed_table_that_cannot_be_is_refused(tmp_path, settings, message):
    with pytest.raises(abm.ScenarioError, match=message):
        tabled(tmp_path, "from,to,flow\nA,B,1200", fixed=True, stay=1, **settings)


def test_a_graph_has_commuters_only_if_they_are_fixed():
    keys = {"duration": 10, "disease": DISEASE, "city": {"population": 100}}
    graph = nx.DiGraph([("A", "B", {"commuters": 30, "rate": 1.0, "return": 2.0})])
    drawn = abm.Scenario.from_graph(graph, **keys)
    assert drawn.to_dict()["routes"] == [trip("A", "B")]
    assert "Nothing uses the edge attribute 'commuters'." in drawn.notes
    fixed = abm.Scenario.from_graph(graph, route={"fixed": True}, **keys)
    for scenario in (fixed, abm.Scenario.from_graph(fixed.graph, **keys)):
        assert scenario.to_dict()["routes"] == [trip("A", "B", 30)]
        assert not scenario.notes
