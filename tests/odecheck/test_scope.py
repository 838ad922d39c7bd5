import math
import warnings

import pytest

import abm
import odecheck
from odecheck import extinction
from odecheck.reproduction.linearisation import NextGeneration
from tests.builders import build, sis, town

TERMS = [{"at": 0, "until": 1, "every": 2, "multiply": {"beta": 0.1}}]
UNEVEN = {"susceptibility": {"distribution": "gamma", "shape": 0.5}}


def assert_warns_only_with(section, words, scenario, analysis):
    with pytest.warns(odecheck.TheoryWarning, match=words):
        analysis(scenario)
    with warnings.catch_warnings(action="error"):
        analysis(scenario.without(section))


@pytest.mark.parametrize(
    "analysis",
    [
        odecheck.r0,
        odecheck.r0_alone,
        odecheck.dfe,
        odecheck.equilibria,
        odecheck.sensitivity,
        lambda scenario: odecheck.r0_grid(scenario, {"beta": [1, 2]}),
        lambda scenario: odecheck.threshold(scenario, "beta", (0, 2)),
        lambda scenario: odecheck.bifurcation(scenario, "beta", (1.5, 2)),
    ],
)
def test_leaving_out_interventions_is_said(analysis):
    scenario = sis(100, 1.5, 1, interventions=TERMS)  # over a period, R0 is 0.825
    assert_warns_only_with("interventions", "leaves out the interv.*repeat", scenario, analysis)


@pytest.mark.parametrize(
    "analysis", [odecheck.solve, odecheck.outbreak, odecheck.final_size, odecheck.equilibria]
)
def test_leaving_out_susceptibility_is_said(analysis):
    transitions = ["S -> I : 2 * I / N", "I -> R : 1"]
    scenario = build("SIR", "I", transitions, town(1000, I=1), individuals=UNEVEN)
    assert_warns_only_with("individuals", "mean susceptibility", scenario, analysis)


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (lambda: abm.load("two-cities").with_values({"g": 0, "A.initial.I": 1}), "far from"),
        (lambda: sis(40, 2, 1).scaled(0.25), "no case at time 0"),
        (lambda: sis(100, 1.01, 50), "over 2%"),
    ],
)
def test_a_bare_chance_of_extinction_comes_with_its_doubts(scenario, words):
    with warnings.catch_warnings(record=True, action="always") as caught:
        odecheck.extinction_probability(scenario())
    assert any(words in str(item.message) and item.filename == __file__ for item in caught)


def test_a_bare_mean_time_says_that_imports_undo_it():
    scenario = build("SI", "I", ["S -> I : 0.1", "I -> S : 1"], town(1, I=1))
    with pytest.warns(odecheck.TheoryWarning, match="first time with no case"):
        assert odecheck.mean_extinction_time(scenario) == pytest.approx(1)


UNLISTED = {
    "latent": ["S -> X : beta * I / N", "X -> I : k", "I -> R : 1"],
    "latent, with imports": ["S -> X : beta * I / N", "X -> I : k", "I -> R : 1", "-> I : 0.01"],
    "no symptoms": ["S -> I : beta * (I + k * X) / N", "I -> X : 1", "X -> R : 1"],
    "relapse": ["S -> I : beta * I / N", "I -> X : 1", "X -> I : k", "X -> R : 1"],
    "seasonal": ["S -> X : (beta + sin(t)) * I / N", "X -> I : k", "I -> R : 1"],
}


@pytest.mark.parametrize("kind", UNLISTED)
def test_an_infected_state_that_is_not_listed_is_named(kind):
    keys = {"parameters": {"beta": 2, "k": 0.5}, "stages": {"I": 2}}
    scenario = build("SXIR", "I", UNLISTED[kind], town(1000, I=1), **keys)
    with pytest.raises(abm.ScenarioError, match="'X'.*Add it to disease.infected"):
        odecheck.r0(scenario)
    with pytest.raises(abm.ScenarioError, match="at k = 0.5.*'X'"):
        odecheck.r0_batch(scenario.with_values({"k": 0}), {"k": [0, 0.5]})
    assert odecheck.r0(build("SXIR", "XI", UNLISTED[kind], town(1000, I=1), **keys)) > 1.9


@pytest.mark.parametrize(
    "transitions",
    [
        ["S -> I : 2 * (I + 1) / (N - R)"],
        ["S -> I : 2 * (I + 1) / N", "R -> I : 6 * (I + 1) / N"],
        ["S -> I : 2 * (N - S - R - X) / N"],
        ["S -> I : 2 * I / N", "-> I : 1e-3 * (S + R)"],
        ["S -> I : 2 * I / N", "X -> I : 1"],  # nobody ever enters X
    ],
)
def test_uninfected_states_are_not_mistaken_for_infected_ones(transitions):
    scenario = build("SXIR", "I", [*transitions, "I -> R : 1"], town(10**7, I=1))
    assert odecheck.r0(scenario) == pytest.approx(2, rel=1e-6)


def test_cases_on_a_route_that_only_they_take_still_infect():
    cities = {"A": {"population": 1000, "k": 2, "initial": {"I": 1}}, "B": {"population": 1000}}
    scenario = build(
        "SI",
        "I",
        ["S -> I : among(I, other.k) / N", "I -> S : 1"],
        cities,
        parameters={"k": 3, "g": 0},
        routes=[{"from": "B", "to": "A", "rate": "g", "return": 0, "states": ["I"]}],
    ).with_values({"A.k": 0.5, "g": 1})
    # A case from B spends half its time there, and those whom it infects in A do little.
    assert odecheck.r0(scenario) == pytest.approx(1.5)
    matrix = NextGeneration(scenario).matrix
    assert matrix.sum(axis=0) == pytest.approx([0.5, 3])


def ward(pressure):
    return build(
        "SI",
        "I",
        [f"S -> I : beta * mix({pressure})", "I -> new S : 1"],
        {"Town": {"population": 1000, "initial": {"I": 1}}, "Ward": {"population": 0}},
        parameters={"beta": 2, "g": 1},
        mixing={"matrix": {"Town": {"Town": 1, "Ward": 0.5}, "Ward": {}}},
        routes=[{"from": "Town", "to": "Ward", "rate": "g", "return": 0, "states": ["I"]}],
    )


def test_cases_in_a_place_that_is_otherwise_empty_still_infect():
    scenario, r0 = ward("I / 1000"), 2 * (0.5 + 0.5 * 0.5)
    assert odecheck.r0(scenario) == pytest.approx(r0)
    assert odecheck.r0_batch(scenario, {"g": [0, 1]}) == pytest.approx([2, r0])
    assert extinction.branching(scenario).outbreak.max() > 0
    early = odecheck.solve(scenario.scaled(1e6).starting_from([1e9, 1, 0, 0, 0, 0]), [5, 6])
    growth = math.log(early.counts[1, :, 1].sum() / early.counts[0, :, 1].sum())
    assert NextGeneration(scenario).growth_rate == pytest.approx(growth, rel=1e-3)


def test_a_share_of_cases_where_only_cases_go_has_no_r0():
    scenario = ward("I / N")
    assert odecheck.r0(scenario.with_values({"g": 0})) == pytest.approx(2)
    for analysis in (odecheck.r0, lambda scenario: odecheck.r0_batch(scenario, {"g": [0, 1]})):
        with pytest.raises(abm.ScenarioError, match="only cases go"):
            analysis(scenario)
