"""The dead, vectors and reservoirs among agents."""

import copy
import math
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import abm
from abm.engine.people.scope import require_trackable
from tests.builders import build, sis, town
from tests.master_equation import SIGNIFICANCE, mean_is, p_value, table

DOUBLE_OR_NOTHING = {"distribution": "discrete", "values": [0, 2], "shares": [0.5, 0.5]}


class Listener(abm.Person):
    def __init__(self, model):
        super().__init__(model)
        self.heard, self.stepped_as = [], set()

    def step(self):
        self.stepped_as.add(self.state)

    def on_transition(self, event):
        self.heard.append(event)


def menagerie(**keys):
    """The other species come first, and one reservoir is far past the limit on agents."""
    transitions = [
        "S -> I : (0.5 * Y + 0.5 * F) / (S + I + R) + 0.1 * W / (20 + W) + 0 * B",
        *("I -> R : 0.3", "I -> F : 0.3", "F -> D : 1", "D -> : 0.2", "* -> new S : 0.05"),
        *("X -> Y : I / N", "Y -> new X : 0.5", "-> W : I", "W -> : 1"),
    ]
    return build(
        "BCWXYSIRFD",
        "WYIF",
        transitions,
        {
            "A": {"population": 60, "initial": {"I": 6, "X": 80, "Y": 5, "B": 10**10}},
            "B": {"population": 20, "initial": {"X": 30}},
        },
        dead=["F", "D"],
        vectors=["X", "Y"],
        reservoirs=["B", "C", "W"],
        routes=[{"from": "A", "to": "B", "rate": 0.3, "return": 1, "states": ["S", "I", "Y"]}],
        interventions=[
            {"at": 2, "move": "B -> C", "fraction": 0.5},
            {"at": 3, "move": "Y -> X", "fraction": 0.5},
        ],
        **keys,
    )


@pytest.mark.parametrize("keys", [{}, {"individuals": {"infectiousness": DOUBLE_OR_NOTHING}}])
@pytest.mark.parametrize("person_class", [abm.Person, Listener])
def test_only_people_are_agents_and_everything_is_counted(person_class, keys):
    scenario = menagerie(**keys)
    model = abm.EpidemicModel(scenario, rng=1, person_class=person_class)
    assert [person.unique_id for person in model.agents] == list(range(1, 81))
    model.run_until(4)
    model = copy.deepcopy(model)
    model.run_until(6)
    for agents in (False, True):
        counts = abm.simulate(scenario, 1, 1, range(7), agents=agents).counts[0]
        assert (model.counts == counts[-1]).all()
    totals = model.datacollector.get_model_vars_dataframe()[list(scenario.states)]
    assert (totals.to_numpy() == counts.sum(axis=1)).all()
    assert Counter(model.agents.get("state")) == Counter(totals.iloc[-1][list("SIRFD")].to_dict())


def test_the_dead_are_counted_but_not_alive():
    model = abm.EpidemicModel(menagerie().scaled(10), rng=1, person_class=Listener)
    founders = list(model.agents)
    model.run_until(8)
    kinds = {(event.name, event.kind) for person in founders for event in person.heard}
    assert {("I -> F", "death"), ("F -> D", "change"), ("D ->", "removal")} <= kinds
    for person in founders:
        assert [event.kind for event in person.heard].count("death") == (not person.alive)
        assert person.stepped_as <= set("SIR")
    body = next(person for person in model.agents if not person.alive)
    before = model.counts[:, -2:].sum()
    body.state = "F"
    body.remove()
    assert model.counts[:, -2:].sum() == before - 1 and body not in model.agents


def test_a_person_cannot_be_another_species():
    model = abm.EpidemicModel(menagerie(), rng=1)
    with pytest.raises(abm.ScenarioError, match="among the vectors"):
        next(iter(model.agents)).state = "Y"
    with pytest.raises(abm.ScenarioError, match="among the reservoirs"):
        abm.Person(model, residence="A", state="W")
    assert abm.Person(model, residence="A").state == "S"


def test_the_limit_on_agents_is_known_at_once():
    require_trackable(menagerie())
    with pytest.raises(abm.ScenarioError, match="people to track"):
        require_trackable(sis(10**9, 2, 1))


def test_the_line_list_has_people_only_and_says_how_each_case_came():
    scenario = menagerie().scaled(10)  # so that every origin is all but sure to be seen
    model = abm.EpidemicModel(scenario, rng=1, person_class=Listener)
    founders = list(model.agents)
    model.run_until(8)
    history = abm.trace(scenario, 1, until=8)
    lines, cases = history.line_list, history.transmissions
    assert {*lines["old_state"].dropna(), *lines["new_state"].dropna()} == set("SIRFD")
    assert cases.query("origin == 'initial'")["person"].tolist() == list(range(541, 601))
    assert set(cases["origin"]) == {"initial", "transmission", "vector", "reservoir"}
    origins = dict(zip(cases["time"], cases["origin"], strict=True))
    names = {"Y": "vector", "W": "reservoir", None: "transmission"}
    for event in (event for person in founders for event in person.heard if event.infection):
        assert origins[event.time] == names[event.via]
        assert (event.infector is None) == (event.via is not None)
    assert cases["carriers"].sum() > 0


def test_offspring_through_vectors_are_compound_geometric():
    """A case infects Geometric(mean 1) vectors; half live to infect Geometric(mean 1) people."""
    transitions = ["-> I : Y", "I -> : 1", "-> X : I", "X -> Y : 2", "X -> : 2", "Y -> : 1"]
    scenario = build("IXY", "IXY", transitions, town(4000, I=4000, Y=500), vectors=["X", "Y"])
    cases = abm.trace(scenario, 1, until=500).transmissions
    # The generating function is (4 - 2s) / (5 - 3s).
    exact = {0: 0.8} | {k: 0.08 * 0.6 ** (k - 1) for k in range(1, 60)}
    assert p_value(cases["offspring"][:4000], exact) > SIGNIFICANCE
    family = cases.dropna(subset="generation_interval").groupby("infector_case")
    assert mean_is(family["generation_interval"].sum() - 2.25 * family.size(), 0)
    orphans = cases[4000:]["infector"].isna().sum()
    assert (
        stats.nbinom(500, 0.5).ppf(SIGNIFICANCE)
        < orphans
        < stats.nbinom(500, 0.5).isf(SIGNIFICANCE)
    )
    assert set(cases["origin"][4000:]) == {"vector"} and not cases["carriers"].any()


def test_a_dose_is_traced_to_the_case_that_shed_it_and_not_a_later_one():
    transitions = ["S -> I : 0.05 * W", "I -> S : 5", "-> W : 10 * I", "W -> : 0.3"]
    scenario = build("SIW", "IW", transitions, town(10, I=5), reservoirs=["W"])
    history = abm.trace(scenario, 1, until=40)
    cases, children = history.transmissions, history.transmissions[5:]
    latest = [
        cases.query(f"person == {c.infector} and case < {c.case}").index[-1]
        for c in children[:60].itertuples()
    ]
    assert (children["infector_case"][:60] != latest).any()
    assert (cases["person"][children["infector_case"]].values == children["infector"].values).all()
    assert cases["carriers"].sum() == abm.simulate(scenario, 1, 1, [40]).counts[0, 0, 0, 2]


def test_a_move_takes_doses_evenly_from_every_source():
    moves = [{"at": 1, "move": "W -> C", "fraction": 0.75}]
    cities = town(2000, I=2000, W=10**10)
    scenario = build(
        "IWC", "IW", ["-> W : 4 * I"], cities, reservoirs=["W", "C"], interventions=moves
    )
    left = abm.trace(scenario, 1, until=1).transmissions["carriers"]
    assert p_value(left, table(stats.poisson(1), 30)) > SIGNIFICANCE


@pytest.mark.parametrize(
    ("rate", "key"), [("-> W : 3 * I", "reservoirs"), ("V -> W : 3e-6 * I", "vectors")]
)
def test_infectiousness_scales_shedding_and_what_vectors_take_up(rate, key):
    keys = {key: ["V", "W"], "individuals": {"infectiousness": DOUBLE_OR_NOTHING}}
    scenario = build("IVW", "IW", [rate], town(1000, I=1000, V=10**6), **keys)
    traits = np.array([p.traits["infectiousness"] for p in abm.EpidemicModel(scenario, 1).agents])
    carriers = abm.trace(scenario, 1, until=1).transmissions["carriers"]
    total = 3 * traits.sum()
    total = total if key == "reservoirs" else -1e6 * math.expm1(-total / 1e6)
    assert not carriers[traits == 0].any()
    assert mean_is(carriers[traits == 2], total / (traits == 2).sum())
