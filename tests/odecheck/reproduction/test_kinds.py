"""The DFE, R0 and equilibria with several kinds of host, against closed forms."""

import itertools
import math

import numpy as np
import pytest

import abm
import odecheck
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction import start
from odecheck.reproduction.invasion import invasion, person_to_person
from tests.builders import build, case, town


def dfe(scenario):
    return odecheck.dfe(scenario).iloc[0].to_dict()


def endemic(scenario):
    return [state.counts[0] for state in odecheck.equilibria(scenario) if state.endemic]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("risk-groups", max(np.linalg.eigvals([[0.8, 0.08], [0.02, 2]]))),
        ("malaria", math.sqrt(6)),
        ("birth-season", 30 / 12.5),
        ("named-force", 4 * (0.5 + 0.2 * 0.5)),
        ("cholera", 0.25 / 0.25 + 0.005 * 5 / 0.25 / 0.1),
        ("fatal", 2),
        ("incubating-mosquitoes", math.sqrt(0.2 * 2 / 0.2 * 0.2 / 0.1 / 1.1**10)),
        ("born-infected", (0.3 + 0.01) / 0.12),
    ],
)
def test_r0(name, expected):
    assert odecheck.r0(case(name)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("risk-groups", [[7669.777, 330.223, 996.719, 1003.281]]),
        ("malaria", [[264.706, 735.294, 3148.148, 1851.852]]),
        ("born-infected", [[3666.667, 1055.556, 5277.778]]),
        ("superinfection", [[6666.667, 0, 3333.333], [4000, 2666.667, 3333.333], [2000, 8000, 0]]),
    ],
)
def test_endemic_states(name, expected):
    assert np.array(endemic(case(name))) == pytest.approx(np.array(expected), abs=1e-3)


@pytest.mark.parametrize("states", list(itertools.permutations("SVWI", 4))[::5])
def test_a_case_goes_back_to_the_most_readily_infected_and_ties_share_by_size(states):
    transitions = ["S -> I : I / N", "W -> I : I / N", "V -> I : 0.5 * I / N", "I -> V : 1"]
    scenario = build(states, "I", transitions, town(1000, S=300, W=100, V=520, I=80))
    assert dfe(scenario) == pytest.approx({"S": 360, "W": 120, "V": 520, "I": 0})


@pytest.mark.parametrize(
    ("leak", "expected"), [(0.1, {"S": 900, "V": 100}), (0, {"S": 910, "V": 90})]
)
def test_a_case_goes_back_to_the_nearest_state_that_can_be_infected(leak, expected):
    transitions = ["S -> E : I / N", "E -> I : 1", f"V -> I : {leak} * I / N", "I -> : 1"]
    scenario = build("SVEI", "EI", transitions, town(1000, V=90, I=10))
    assert dfe(scenario) == pytest.approx(expected | {"E": 0, "I": 0})


def test_a_case_that_nobody_becomes_goes_to_the_most_readily_infected_of_its_species():
    transitions = ["M -> J : 9 * X / N", "J -> M : 1", "S -> I : J / N", "I -> S : 1", "X -> : 1"]
    scenario = build("MJRSIX", "JIX", transitions, town(100, M=50, S=90, X=10), vectors=["M", "J"])
    assert dfe(scenario) == {"M": 50, "J": 0, "R": 0, "S": 100, "I": 0, "X": 0}


def test_a_batch_follows_a_change_in_who_is_most_readily_infected():
    transitions = ["S -> I : I / N", "V -> I : k * I / N", "I -> S : 1"]
    scenario = build("SVI", "I", transitions, town(100, V=30, I=40), parameters={"k": 0.5})
    assert odecheck.r0_batch(scenario, {"k": [0.5, 2]}) == pytest.approx([0.85, 1.7])
    with pytest.raises(abm.ScenarioError, match="Vary a parameter in its formula"):
        odecheck.threshold(case("named-force"), "foi", (0, 1))


def test_starting_at_the_dfe_keeps_each_group_and_the_dead():
    assert odecheck.from_dfe(case("risk-groups")).initial.tolist() == [8000, 0, 800, 1200]
    fatal = case("fatal").with_values({"initial.D": 50})
    assert odecheck.from_dfe(fatal).initial.tolist() == [9940, 10, 0, 50]


def test_a_tally_of_the_dead_is_left_out_of_the_states_of_rest():
    transitions = ["-> S : 10", "* -> D : mu", "S -> I : 0.4 * I / N", "I -> D : 0.09"]
    scenario = build("SID", "I", transitions, town(1000, I=1), dead=["D"], parameters={"mu": 0.01})
    free, state = odecheck.equilibria(scenario)
    assert free.counts[0] == pytest.approx([1000, 0, 0])
    people = 10 / (0.01 + 0.09 * 0.75)
    assert state.counts[0] == pytest.approx([people / 4, 0.75 * people, 0])
    assert state.stable and not state.continuum
    assert odecheck.sensitivity(scenario)["mu"] == pytest.approx(-0.1)


def test_the_unburied_dead_infect_but_are_not_met():
    transitions = [
        "S -> I : (0.2 * I + 0.6 * F) / N",
        "I -> R : 0.1",
        "I -> F : 0.1",
        "F -> D : 0.5",
    ]
    scenario = build("SIRFD", "IF", transitions, town(1000, F=100, D=400), dead=["F", "D"])
    assert odecheck.r0(scenario) == pytest.approx(1 + 0.5 * 0.6 / 0.5)


def water(growth, season="1"):
    transitions = [
        f"S -> I : b * {season} * W / N",
        "I -> S : 0.5",
        "-> W : 2 * I + r * W",
        "W -> : 1",
    ]
    parameters = {"b": 0.5, "r": growth}
    return build("SIW", "IW", transitions, town(1000, W=9), reservoirs=["W"], parameters=parameters)


def test_pathogen_that_multiplies_in_its_reservoir():
    assert odecheck.r0(water(0.5)) == pytest.approx(4)
    assert odecheck.r0_batch(water(0), {"r": [0, 0.5, 1.5]}) == pytest.approx([2, 4, math.inf])
    assert odecheck.sensitivity(water(0.5))["r"] == pytest.approx(1)
    assert odecheck.r0(water(0.5, "(1 + 1e-5 * cos(t))")) == pytest.approx(4)
    (state,) = [state for state in odecheck.equilibria(water(0.5)) if state.endemic]
    assert state.counts[0] == pytest.approx([250, 750, 3000]) and state.cases == pytest.approx(750)


@pytest.mark.parametrize("season", ["1", "(1 + 1e-5 * cos(t))"])
def test_from_person_to_person_counts_what_vectors_pass_to_their_young(season):
    transitions = [f"S -> I : 0.3 * {season} * J / N", "I -> S : 0.1", "M -> J : 0.2 * I / N"]
    transitions += ["J -> new J : 0.05", "J -> new M : 0.15"]
    scenario = build("SIMJ", "IJ", transitions, town(1000, I=1, M=2000), vectors=["M", "J"])
    theory = invasion(MeanField(scenario))
    assert theory.r0 == pytest.approx(max(np.linalg.eigvals([[0, 1.5], [4, 0.25]])))
    assert person_to_person(theory) == pytest.approx(4 * 1.5 / 0.75)


@pytest.mark.parametrize("initial", [{"E": 5}, {"E": 5000}, {"I": 5}, {"I": 5, "E": 5}])
def test_an_unlisted_latent_state_is_named_wherever_the_cases_start(initial):
    values = {f"initial.{state}": count for state, count in ({"E": 0} | initial).items()}
    with pytest.raises(abm.ScenarioError, match="people in 'E' become or cause cases"):
        odecheck.r0(case("unlisted-latent").with_values(values))


@pytest.mark.parametrize("analysis", ["dfe", "from_dfe", "final_size", "equilibria"])
def test_people_in_an_unlisted_latent_state_are_not_free_of_the_disease(analysis):
    assert '`infected = ["I", "E"]`' in case("unlisted-latent").slips[0]
    with pytest.raises(abm.ScenarioError, match="people in 'E' become or cause cases"):
        getattr(odecheck, analysis)(case("unlisted-latent"))


def test_relapse_and_an_unlisted_reservoir_are_named():
    transitions = ["S -> I : I / N", "I -> R : 1", "R -> I : 0.1 + 0.1 * I / N"]
    with pytest.raises(abm.ScenarioError, match="'R'"):
        odecheck.r0(build("SIR", "I", transitions, town(1000, I=1, R=300)))
    transitions = ["S -> I : W / N", "I -> S : 1", "-> W : I", "W -> : 1"]
    with pytest.raises(abm.ScenarioError, match="'W'"):
        odecheck.r0(build("SIW", "I", transitions, town(1000, I=1), reservoirs=["W"]))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("ageing-without-births", r"is 2\.53\d, not 0.6.* S aged child goes from 2,500 to 0"),
        ("doses-a-day", "is 3, not 0: .* goes from (10,000 to 0|0 to 10,000)"),
    ],
)
def test_a_start_far_from_the_dfe_gets_its_own_number(name, words):
    with pytest.warns(odecheck.TheoryWarning, match=words):
        odecheck.r0(case(name))


def test_r0_says_what_protection_it_includes():
    assert start.protected(invasion(MeanField(case("named-force")))) == {"V": 0.5}
    assert start.protected(invasion(MeanField(case("risk-groups")))) == {}


def test_seasonal_births_keep_their_level_while_immunity_is_lost():
    def colony(births):
        transitions = [f"-> S : {births} * (1 + sin(2 * pi * t)) * N", "* -> : 0.5"]
        transitions += ["S -> I : 0.006 * I", "I -> R : 12"]
        return build("SIR", "I", transitions, town(5000, I=5, R=2000))

    times = np.arange(1000) / 1000
    people = 5000 * np.exp(0.5 * (1 - np.cos(2 * np.pi * times)) / (2 * np.pi)).mean()
    with pytest.warns(odecheck.TheoryWarning, match="is 1.44,"):
        assert odecheck.r0(colony(0.5)) == pytest.approx(0.006 * people / 12.5, rel=1e-6)
    with pytest.raises(abm.ScenarioError, match="keeps growing"):
        odecheck.r0(colony(0.51))


def test_a_population_that_cycles_for_ever_is_refused():
    transitions = ["-> S : S", "S -> : 0.01 * P", "-> P : 0.01 * S * P", "P -> : 1"]
    transitions += ["S -> I : I / N", "I -> S : 1"]
    with pytest.raises(abm.ScenarioError, match="never settles"):
        odecheck.r0(build("SIP", "I", transitions, town(200, I=1, P=50)))


def test_those_who_die_in_a_state_that_empties_are_replaced_at_equilibrium():
    transitions = ["-> S : 0.1 * N", "* -> : 0.1", "S -> I : I / N", "I -> S : 0.4"]
    scenario = build("SVI", "I", transitions, town(1000, V=400, I=1))
    assert endemic(scenario)[0] == pytest.approx([500, 0, 500])
