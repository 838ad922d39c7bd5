import math

import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import abm
import odecheck
from tests.builders import build, case, town

SPREAD, RECOVERY = "S -> I : 0.3 * I / N", "I -> R : 0.1"
SIR = 9990 - brentq(lambda s: s - 9990 * math.exp(-3 * (1 - s / 10000)), 1, 9000)


def model(transitions, infected="I", cases=10, **keys):
    return build("SIRV", infected, transitions, town(10000, I=cases), duration=100, **keys)


def vital(rate):
    return [f"-> S : 10000 * {rate}", f"* -> : {rate}"]


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("dengue", 15337.84),
        ("ceiling", 7682.06),
        ("reinfection", 10560.24),
        ("cholera", 7967.46),
        ("fatal", 9572.09),
        ("doses-a-day", 1581.49),
    ],
)
def test_known_sizes(name, size):
    assert odecheck.final_size(case(name)).infections == pytest.approx(size, abs=0.0051)


def test_vectors_are_not_counted():
    data = case("dengue").to_dict()
    data["disease"]["vectors"] = ["Sv", "Iv"]
    data["cities"]["Town"]["population"] = 10000
    scenario = abm.Scenario.from_dict(data)
    whole = odecheck.final_size(scenario)
    assert whole.infections == pytest.approx(7784.56, abs=0.005)
    assert whole.peak == pytest.approx(odecheck.solve(scenario, [whole.peak_time]).counts[0, 0, 1])


def test_an_outbreak_may_start_from_water_alone():
    scenario = case("cholera").with_values({"initial.I": 0, "initial.W": 1})
    escaped = brentq(lambda s: math.log(s / 1e4) + 2e-4 * (1e4 - s) + 5e-6, 1, 9000)
    assert odecheck.final_size(scenario).infections == pytest.approx(1e4 - escaped)


@pytest.mark.parametrize(
    ("scenario", "size"),
    [
        (model([SPREAD, "I -> R : 0.09", "I -> V : 0.01"], "IV"), SIR),
        (model([SPREAD, RECOVERY, "R -> V : 0.9 * V / N", "V -> R : 0.1"], "IV"), SIR),
        (model([SPREAD, "I -> S : 0.1", "I -> : 0.02"]), 10000 * 6 - 10),
        (model([SPREAD]), 9990),
        (model(["-> I : 0.3 * I * S / 1e4", "S -> : 0.3 * I / 1e4", RECOVERY]), SIR),
    ],
    ids=[
        "lifelong carriers",
        "a strain that is absent",
        "everyone dies",
        "no recovery",
        "as births",
    ],
)
def test_closed_forms(scenario, size):
    assert odecheck.final_size(scenario).infections == pytest.approx(size, rel=1e-7)


@pytest.mark.parametrize(
    ("force", "force_at", "others", "others_at"),
    [
        ("0.08 * I", lambda t, i: 0.08 * i, ["R -> S : 0.01"], lambda s, i, r: 0.01 * r),
        ("0.08 * I", lambda t, i: 0.08 * i, ["-> S : 0.01 * N"], None),
        ("0.3 * I ^ 0.97", lambda t, i: 0.3 * abs(i) ** 0.97, [], lambda s, i, r: 0),
        (
            "0.2 * (1 + 0.3 * cos(t / 58)) * I",
            lambda t, i: 0.2 * (1 + 0.3 * math.cos(t / 58)) * i,
            [],
            lambda s, i, r: 0,
        ),
    ],
    ids=["waning below threshold", "a growing population", "a power of cases", "seasons"],
)
def test_it_is_where_the_equations_end(force, force_at, others, others_at):
    def change(t, y):
        s, i, r, _ = y
        new, waned = force_at(t, i) * s / (s + i + r), others_at(s, i, r) if others_at else 0
        born = 0 if others_at else 0.01 * (s + i + r)
        return [born + waned - new, new - 0.1 * i, 0.1 * i - waned, new]

    size = solve_ivp(change, (0, 1500), [9990, 10, 0, 0], "DOP853", rtol=1e-10, atol=1e-12).y[3, -1]
    scenario = model([f"S -> I : {force} / N", RECOVERY, *others])
    assert odecheck.final_size(scenario).infections == pytest.approx(size, rel=1e-6)


def test_a_wave_after_cases_have_all_but_gone_is_counted():
    scenario = model(["S -> I : 0.3 * step(t - 400) * I / N", RECOVERY])
    escaped = brentq(lambda s: math.log(s / 9990) + 3e-4 * (9990 - s), 1, 9000)
    assert odecheck.final_size(scenario).infections == pytest.approx(9990 - escaped)


def test_with_a_backward_bifurcation_the_start_decides():
    transitions = ["S -> I : 0.08 * I / N", "R -> I : 0.5 * I / N", RECOVERY, *vital(1e-3)]
    assert odecheck.final_size(model(transitions)).infections == pytest.approx(40, abs=1)
    with pytest.raises(abm.ScenarioError, match="no final size"):
        odecheck.final_size(model(transitions, cases=3000))


@pytest.mark.parametrize(
    "transitions",
    [
        [SPREAD, RECOVERY, "R -> S : 0.01"],
        [SPREAD, RECOVERY, "-> S : 0.01", "* -> : 1e-6"],
        [SPREAD, RECOVERY, "-> S : 0.01 * N"],
        ["S -> I : 0.1 * I / N", "I -> S : 0.1"],
        ["S -> I : 1e-6", RECOVERY],
    ],
    ids=["endemic", "a far later wave", "growing", "at the threshold", "imports"],
)
def test_an_infection_that_does_not_end_is_refused(transitions):
    with pytest.raises(abm.ScenarioError, match="no final size"):
        odecheck.final_size(model(transitions))


def test_pulses_of_vaccination_for_ever_may_end_an_outbreak():
    pulses = [{"at": 10, "every": 30, "move": "S -> V", "fraction": 0.2}]
    scenario = model([SPREAD, RECOVERY], interventions=pulses)
    long = odecheck.solve(scenario, [500]).infections.item()
    assert odecheck.final_size(scenario).infections == pytest.approx(long)
