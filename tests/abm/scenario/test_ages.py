"""Each city's own age shares, and initial counts by age."""

import pickle
import tomllib

import networkx as nx
import numpy as np
import pytest
from scipy import stats

import abm
import odecheck
from abm import Scenario, ScenarioError
from odecheck.parametric.variation import Variation

CONTACTS = np.array([[12.0, 3.0], [0.75, 3.0]])
MODEL = {
    "duration": 400,
    "disease": {
        "states": ["S", "I", "R"],
        "infected": ["I"],
        "transitions": ["S -> I : q * contacts(I / N)", "I -> R : 0.2"],
    },
    "parameters": {"q": 0.05},
    "ages": {"groups": ["child", "adult"], "shares": [0.2, 0.8], "contacts": CONTACTS},
}


def towns(more=None, **cities):
    cities = {name: {"population": 1000} | city for name, city in cities.items()}
    return Scenario.from_dict(MODEL | {"cities": cities} | (more or {}))


def people(scenario, counts=None):
    """Return [city][age][state]."""
    return (scenario.initial if counts is None else counts).reshape(scenario.strata.shape).tolist()


def test_a_city_has_its_own_shares_as_fractions_or_heads():
    found = towns(A={}, B={"shares": [0.5, 0.5]}, C={"shares": {"adult": 90, "child": 10}})
    assert np.sum(people(found), axis=2).tolist() == [[200, 800], [500, 500], [100, 900]]


@pytest.mark.parametrize(
    ("initial", "expected"),
    [
        ({"I": {"child": 1}}, [[199, 1, 0], [800, 0, 0]]),
        ({"R": {"adult": "0.9 * share * population"}}, [[200, 0, 0], [80, 0, 720]]),
        ({"R": {"adult": 800}, "I": 1}, [[199, 1, 0], [0, 0, 800]]),
        ({"R": {"adult": 600}, "I": 10}, [[195, 5, 0], [195, 5, 600]]),
        ({"S": {"child": 150}, "R": {"child": 50}, "I": 4}, [[150, 0, 50], [796, 4, 0]]),
        ({"S": 997, "I": {"child": 3}}, [[197, 3, 0], [800, 0, 0]]),
    ],
)
def test_the_first_state_takes_the_rest_of_each_group(initial, expected):
    scenario = towns(A={"initial": initial})
    assert people(scenario) == [expected]
    assert people(scenario.scaled(10)) == [(10 * np.array(expected)).tolist()]
    copies = (
        Scenario.from_dict(tomllib.loads(scenario.to_toml())),
        pickle.loads(pickle.dumps(scenario)),
    )
    assert [people(copy) for copy in copies] == [[expected]] * 2
    doubled = Variation(scenario, ["A.population"]).start({"A.population": 1000.0})
    np.testing.assert_allclose(people(scenario, doubled), [expected], atol=1e-9)


def test_counts_that_fill_a_group_still_do_once_rounded():
    half = {"child": "share * population / 2", "adult": "immune * share * population"}
    immune = {"parameters": {"q": 1, "immune": {"by": ["age"], "values": [0, 0.5]}}}
    found = towns(immune, A={"population": 1006, "initial": {"I": half, "R": half}})
    assert np.sum(people(found), axis=2).tolist() == [[201, 805]]
    assert np.array(people(found))[0, :, 0].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("city", "message"),
    [
        ({"initial": {"I": {"kid": 1}}}, "initial.I: unknown age group 'kid'"),
        ({"initial": {"I": {"child": 201}}}, "aged 'child' add up to 201.*population is 200"),
        ({"initial": {"S": {"child": 100}}}, "leave out S"),
        ({"initial": {"R": {"adult": 800}, "I": 201}}, "no age add up to 201.*leave 200"),
        ({"initial": {"I": {"child": 0.5}}}, "initial.I.child: 0.5 is not a count"),
        ({"initial": {"I": [1, 0]}}, "such as { child = 1 }"),
        ({"initial": {"I": {}}}, "names no age group"),
        ({"shares": [1, 2, 3]}, "cities.A.shares: give 2 numbers"),
        ({"shares": {"child": 1}}, "'adult' has no share"),
        ({"shares": [-1, 2]}, "0 or more"),
    ],
)
def test_faults_are_named(city, message):
    with pytest.raises(ScenarioError, match=message):
        towns(A=city)


def test_parameters_called_shares_and_share_keep_their_meaning():
    more = {"parameters": {"q": "0.01 * shares", "shares": 1, "share": 0.1}}
    found = towns(more, A={"shares": 3, "initial": {"R": {"child": "share * population"}}}, B={})
    assert (found.value("A.q"), found.value("B.q")) == (0.03, 0.01)
    assert people(found)[0] == [[100, 0, 100], [800, 0, 0]]
    with pytest.raises(ScenarioError, match="Rename the parameter"):
        towns(more, A={"shares": [1, 1]})


def test_with_values_and_the_theory_set_counts_by_age_alike():
    scenario = towns(A={"initial": {"I": 7}}, B={"initial": {"I": {"adult": 2}}, "shares": [1, 1]})
    for changes, expected in [
        ({"initial.I.child": 1}, [[1, 0], [1, 2]]),
        ({"A.initial.I.adult": 3, "initial.I": 0}, [[0, 3], [0, 0]]),
        ({"initial.I.child": 1, "B.initial.I": 10}, [[1, 0], [5, 5]]),
    ]:
        changed = np.array(people(scenario.with_values(changes)))
        assert changed[..., 1].tolist() == expected
        np.testing.assert_allclose(Variation(scenario, changes).start(changes), changed.ravel())
    with pytest.raises(ScenarioError, match="Did you mean 'child'"):
        scenario.with_values({"A.initial.I.chlid": 1})
    with pytest.raises(ScenarioError, match="Set only one"):
        scenario.with_values({"initial.I.child": 1, "initial.I": 5})


def test_common_shares_are_needed_only_by_cities_without_their_own():
    more = {"ages": MODEL["ages"] | {"shares": None}}
    assert people(towns(more, A={"shares": [1, 3]})) == [[[250, 0, 0], [750, 0, 0]]]
    with pytest.raises(ScenarioError, match=r"cities\.B: it has no age shares"):
        towns(more, A={"shares": [1, 3]}, B={})


def test_a_graph_carries_shares():
    graph = nx.Graph()
    graph.add_node("A", shares=np.array([1, 3]))
    found = Scenario.from_graph(graph, city={"population": 100}, **MODEL)
    assert people(found) == [[[25, 0, 0], [75, 0, 0]]]


def test_a_note_says_where_a_single_case_was_put():
    scenario = towns(A={"initial": {"I": 1}})
    assert people(scenario) == [[[200, 0, 0], [799, 1, 0]]]
    (note,) = scenario.notes
    assert "'adult'" in note and "initial = { I = { child = 1 } }" in note
    assert not towns(A={"initial": {"I": 10}}, B={"initial": {"I": {"adult": 1}}}).notes


@pytest.mark.parametrize("shares", [(0.2, 0.8), (0.3, 0.7)])
def test_the_chance_of_dying_out_follows_the_age_of_the_first_case(shares):
    # A case of age j infects those of age i at the rate q C[i, j] n[i] / n[j] until it recovers.
    offspring = 0.05 * CONTACTS * np.divide.outer(shares, shares) / 0.2
    dies = np.zeros(2)
    for _ in range(2000):
        dies = 1 / (1 + (1 - dies) @ offspring)
    assert dies[1] - dies[0] > 0.2
    town = towns(A={"population": 5000, "shares": shares, "initial": {"I": 1}})
    for age, chance in zip(("child", "adult"), dies, strict=True):
        scenario = town.with_values({f"initial.I.{age}": 1})
        assert odecheck.extinction_probability(scenario) == pytest.approx(chance, rel=1e-6)
        runs = abm.simulate(scenario, replicates=1500, seed=1, times=[400], workers=1)
        assert stats.binomtest(int((runs.final_size < 200).sum()), 1500, chance).pvalue > 1e-3
