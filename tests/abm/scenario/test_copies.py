"""Vectors, reservoirs and parameters that hold counts, through each way of making a scenario."""

import math
import pickle
import tomllib

import networkx as nx
import pytest

import abm
from tests.builders import case


def counts(scenario):
    table = scenario.strata.by_residence(scenario.initial)
    return dict(zip(scenario.states, table.T.tolist(), strict=True))


@pytest.mark.parametrize("name", ["dengue", "cholera"])
def test_copies_keep_every_species(name):
    scenario = abm.load(name).scaled(2)
    for copy in (
        pickle.loads(pickle.dumps(scenario)),
        abm.Scenario.from_dict(tomllib.loads(scenario.to_toml())),
        scenario.starting_from(scenario.initial),
    ):
        assert counts(copy) == counts(scenario)
        assert copy.disease.rules == scenario.disease.rules


def test_vectors_follow_the_population_and_stay_on_top_of_it():
    found = counts(abm.load("dengue").with_values({"population": 100, "initial.Iv": 7}))
    assert [found[state] for state in ("S", "I", "Sv", "Iv")] == [[90], [10], [200], [7]]


def test_vectors_from_a_graph_and_from_tables(tmp_path):
    keys = {key: abm.load("dengue").to_dict()[key] for key in ("duration", "disease", "parameters")}
    graph = nx.Graph([("A", "B")])
    graph.nodes["B"]["initial"] = {"Sv": 900}
    city, route = {"population": 100, "initial": {"Sv": 300}}, {"rate": 0.1, "return": 1}
    (tmp_path / "c.csv").write_text("city,population,initial.Sv\nA,100,300\nB,100,900\n")
    (tmp_path / "r.csv").write_text("from,to,commuters\nA,B,50\n")
    routes = {"file": str(tmp_path / "r.csv"), "share_of_day": 0.4, "stay": 1}
    tabled = abm.Scenario.from_dict(
        keys | {"tables": {"cities": str(tmp_path / "c.csv"), "routes": routes}}
    )
    assert tabled.to_dict()["routes"][0]["rate"] == pytest.approx(20 / 80)
    for scenario in (tabled, abm.Scenario.from_graph(graph, city=city, route=route, **keys)):
        assert (counts(scenario)["S"], counts(scenario)["Sv"]) == ([100, 100], [300, 900])
        assert {journey.states for journey in scenario.journeys} == {("S", "E", "I", "R")}


@pytest.mark.parametrize(
    ("change", "last"),
    [({"multiply": {"foi": 0.5}}, -math.inf), ({"set": {"foi": 0.01}}, math.inf)],
)
def test_a_force_of_infection_can_be_changed_every_week_for_ever(change, last):
    weekly = {"at": 5, "until": 7, "every": 7, **change}
    scenario = abm.Scenario.from_dict(case("named-force").to_dict() | {"interventions": [weekly]})
    assert scenario.last_import == last
