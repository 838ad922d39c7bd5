import pickle

import pytest

import abm
from abm.scenario.files import shipped
from tests.builders import build, case, town


def changed(name, **disease):
    data = case(name).to_dict()
    data["disease"] |= disease
    return abm.Scenario.from_dict(data)


def only(notes):
    (note,) = notes
    return note


@pytest.mark.parametrize("name", shipped())
def test_no_shipped_scenario_has_a_note(name):
    assert abm.load(name).notes == ()


@pytest.mark.parametrize(
    "name", ["risk-groups", "cholera", "fatal", "incubating-mosquitoes", "born-infected"]
)
def test_a_sound_model_has_no_note(name):
    assert case(name).notes == ()


@pytest.mark.parametrize(
    ("name", "disease", "line"),
    [
        ("textbook-rates", {}, 'write "S -> I : beta * I / N", "I -> R : gamma".'),
        ("calendar-years", {}, "'births' lies outside the run"),
        ("dengue", {}, 'vectors = ["Sv", "Iv"]'),
        ("malaria", {}, 'vectors = ["Sv", "Iv"]'),
        ("cholera", {"reservoirs": []}, 'reservoirs = ["W"]'),
        ("cholera", {"infected": ["I"]}, 'infected = ["I", "W"]'),
        ("fatal", {"dead": []}, 'dead = ["D"]'),
    ],
)
def test_a_slip_gives_the_line_to_write(name, disease, line):
    scenario = pickle.loads(pickle.dumps(changed(name, **disease)))
    assert line in only(scenario.slips)
    assert scenario.notes == scenario.slips


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("S*I*0.3/N", "I*0.3/N"),
        ("0.3 * S * I / N + 0.1 * S", "0.3 * I / N + 0.1"),
        ("0.3 * S * I / (S + I)", "0.3 * I / (S + I)"),
        ("0.3 * I * (S / N)", "0.3 * I * (1 / N)"),
        ("flow", "(flow) / S"),
    ],
)
def test_a_total_flow_is_corrected(written, meant):
    scenario = build("SI", "I", [f"S -> I : {written}"], town(9), parameters={"flow": "S * I"})
    assert f'write "S -> I : {meant}".' in only(scenario.slips)


@pytest.mark.parametrize("line", ["S -> : 0.1 * S / 500", "S -> R : 0.1 * S / N", "S -> R : 5 / S"])
def test_crowding_imitation_and_fixed_flows_are_not_total_flows(line):
    assert build("SIR", "I", ["S -> I : I / N", line], town(9)).notes == ()


@pytest.mark.parametrize(
    ("first", "second", "slips"),
    [("N", "N", 0), ("(C + D)", "(A + B)", 0), ("(A + B)", "(B + A)", 1)],
)
def test_vectors_are_told_from_two_sexes_by_what_the_rates_divide_by(first, second, slips):
    lines = [f"A -> B : D / {first}", f"C -> D : B / {second}", "B -> A : 1", "D -> C : 1"]
    found = build("ABCD", "BD", lines, town(9)).slips
    assert ['vectors = ["C", "D"]' in slip for slip in found] == [True] * slips


def test_vectors_that_are_not_listed_and_outnumber_the_people():
    with pytest.raises(abm.ScenarioError, match=r"disease\.vectors"):
        changed("incubating-mosquitoes", vectors=[])
    data = case("incubating-mosquitoes").with_values({"population": 30_000}).to_dict()
    del data["disease"]["vectors"]
    assert 'vectors = ["Sv", "Ev", "Iv"]' in only(abm.Scenario.from_dict(data).slips)


def test_awareness_that_cases_raise_is_no_reservoir():
    lines = ["S -> I : exp(-M) * I / N", "-> M : I", "M -> : 1"]
    assert build("SIM", "I", lines, town(9)).notes == ()


def test_a_death_that_waits_for_the_last_stage():
    lines = case("incubating-mosquitoes").to_dict()["disease"]["transitions"]
    scenario = changed("incubating-mosquitoes", transitions=[x.removeprefix("any ") for x in lines])
    assert 'write "any Ev -> : 0.1"' in only(scenario.slips)


def test_a_share_of_cases_who_die_belongs_on_the_clock():
    lines = ["S -> I : I / N", "I -> R : (1 - f) * g", "I -> : f * g"]
    keys = {"stages": {"I": 3}, "parameters": {"f": 0.1, "g": 1}}
    assert build("SIR", "I", lines, town(9), **keys).notes == ()


def test_a_population_that_may_still_include_its_vectors():
    assert "`population = 10000`" in only(changed("dengue", vectors=["Sv", "Iv"]).notes)
