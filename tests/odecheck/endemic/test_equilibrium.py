import numpy as np
import pytest
from scipy.optimize import brentq

import abm
import odecheck
from odecheck.endemic import continuation, stability
from tests.builders import build, sis, town

pytestmark = pytest.mark.filterwarnings("error")


def summary(scenario):
    return [(pytest.approx(e.cases, rel=1e-7), e.stable) for e in odecheck.equilibria(scenario)]


def cycling(**parameters):
    """SIRS with a nearly fixed time immune, whose endemic state gives way to cycles."""
    transitions = ["S -> I : beta * I / N", "I -> R : 1", "R -> S : 0.05"]
    return build("SIR", "I", transitions, town(1000, I=1), stages={"R": 10}, parameters=parameters)


@pytest.mark.parametrize(("people", "mosquitoes"), [(1000, 20_000), (5000, 0)])
def test_births_that_are_off_in_a_crowd_still_feed_an_endemic_state(people, mosquitoes):
    births = "-> S : 0.02 * N * max(0, 1 - N / 2000)"  # deaths match them at 1,000 people
    transitions = ["S -> I : 0.63 * I / N", "I -> R : 0.2", births, "* -> : 0.01"]
    cities = {"Town": {"population": people, "initial": {"I": 1, "M": mosquitoes}}}
    disease = {"states": list("SIRM"), "infected": ["I"], "vectors": ["M"]}
    keys = {"duration": 100, "disease": disease | {"transitions": transitions}, "cities": cities}
    cases = 1000 * (1 - 1 / 3) * 0.01 / 0.21
    assert summary(abm.Scenario.from_dict(keys)) == [(0, False), (cases, True)]


def test_sis_on_each_side_of_the_threshold():
    assert summary(sis(1000, 0.999, 1)) == [(0, True)]
    assert summary(sis(1000, 1.001, 1)) == [(0, False), (1 / 1.001, True)]
    free, endemic = odecheck.equilibria(sis(1000, 4, 0))
    assert endemic.counts == pytest.approx(np.array([[250, 750]]))
    assert (free.eigenvalue, endemic.eigenvalue) == pytest.approx((3, -3))
    assert not free.continuum and not endemic.continuum
    assert "Stable endemic" in endemic._repr_html_()


def test_a_backward_bifurcation_is_found_and_warned_of():
    with pytest.warns(odecheck.EquilibriumWarning, match="below 1, yet an endemic state is stable"):
        found = odecheck.equilibria(abm.load("backward-bifurcation"))
    assert [e.cases / 1500 for e in found] == pytest.approx([0, 0.0681515, 0.7399855], abs=5e-8)
    assert [e.stable for e in found] == [True, False, True]


def test_france_has_its_endemic_state_despite_slow_demography():
    _, endemic = odecheck.equilibria(abm.load("france-two-patch"))
    assert endemic.stable
    assert endemic.counts[:, 0] / 11e6 == pytest.approx([0.1073705, 0.1129084], abs=5e-8)
    assert endemic.counts[:, 2] / 11e6 == pytest.approx([1.514991e-6, 4.449392e-6], abs=5e-13)


@pytest.mark.parametrize(("name", "stable"), [("sir", False), ("turkey-two-patch", True)])
def test_one_member_of_a_continuum_is_flagged(name, stable):
    (free,) = odecheck.equilibria(abm.load(name))
    assert (free.kind, free.continuum, free.stable) == ("disease-free", True, stable)


def test_separate_cities_can_each_be_endemic():
    cities = {"A": {"population": 100, "beta": 2}, "B": {"population": 400, "beta": 4}}
    scenario = build("SI", "I", ["S -> I : beta * I / N", "I -> S : 1"], cities)
    assert summary(scenario) == [(0, False), (50, False), (300, False), (350, True)]


def test_the_fitter_strain_excludes_the_other():
    transitions = ["S -> I : 2 * I / N", "S -> J : 4 * J / N", "I -> S : 1", "J -> S : 1"]
    assert summary(build("SIJ", "IJ", transitions, town(100))) == [
        (0, False),
        (50, False),
        (75, True),
    ]


def test_states_that_no_branch_from_the_dfe_reaches():
    scenario = build("SI", "I", ["S -> I : 6.25 * (I / N) ^ 2", "I -> S : 1"], town(100))
    with pytest.warns(odecheck.EquilibriumWarning, match="R0 = 0 is below 1"):
        assert summary(scenario) == [(0, True), (20, False), (80, True)]


def test_with_imports_no_state_is_disease_free():
    scenario = build("SI", "I", ["S -> I : 0.25", "I -> S : 1"], town(100))
    with pytest.warns(odecheck.EquilibriumWarning, match="imported"):
        assert summary(scenario) == [(20, True)]


def test_without_recovery_everyone_ends_infected():
    assert summary(build("SI", "I", ["S -> I : I / N"], town(100))) == [(0, False), (100, True)]


@pytest.mark.parametrize(
    ("demography", "cases"),
    [
        (["-> S : 0.01 * N", "* -> : 0.01"], 1000 * 0.01 * (3 / 1.01 - 1) / 3),
        (["-> S : 20", "* -> : 0.01"], 2000 * 0.01 * (3 / 1.01 - 1) / 3),
    ],
)
def test_open_populations(demography, cases):
    scenario = build("SIR", "I", ["S -> I : 3 * I / N", "I -> R : 1", *demography], town(1000))
    assert summary(scenario) == [(0, False), (cases, True)]


def test_a_disease_that_holds_down_a_growing_population():
    transitions = ["-> S : 0.2 * N", "S -> I : 0.01 * I", "I -> : 1"]
    with pytest.warns(odecheck.EquilibriumWarning, match="no DFE"):
        assert summary(build("SI", "I", transitions, town(100, I=1))) == [(25, True)]


@pytest.mark.parametrize("large", [False, True])
def test_cycles_make_an_endemic_state_unstable(large, monkeypatch):
    if large:
        monkeypatch.setattr(stability, "_DENSE", 0)
        monkeypatch.setattr(continuation, "_DENSE", 0)
    assert summary(cycling(beta=1.05))[1] == (1000 * (1 - 1 / 1.05) / 21, True)
    assert summary(cycling(beta=2))[1] == (500 / 21, False)


def test_the_diagram_follows_the_fold():
    diagram = odecheck.bifurcation(abm.load("backward-bifurcation"), "beta", (0.5, 1.6))
    points = diagram[diagram["point"] != ""].set_index("point")
    assert points["value"].to_dict() == pytest.approx(
        {"threshold": 1.3321628, "fold": 0.7740520}, abs=6e-8
    )
    endemic = diagram[diagram["kind"] == "endemic"]
    assert (endemic["stable"] == (endemic["cases"] > points.loc["fold", "cases"])).all()
    assert endemic["value"].max() == 1.6
    assert endemic.nsmallest(1, "cases")["value"].item() == pytest.approx(1.3321628, abs=1e-5)


def test_the_diagram_marks_where_cycles_begin():
    def growth(beta):
        force, matrix = (beta - 1) / 21, 0.5 * (np.eye(11, k=-1) - np.eye(11))
        matrix[0], matrix[1, 0] = -force, 1  # I and the ten stages of R, with S eliminated
        return np.linalg.eigvals(matrix).real.max()

    diagram = odecheck.bifurcation(cycling(beta=2), "beta", (1.02, 2))
    endemic = diagram[diagram["kind"] == "endemic"]
    assert endemic["cases"].tolist() == pytest.approx(list(1000 * (1 - 1 / endemic["value"]) / 21))
    hopf = diagram.loc[diagram["point"] == "Hopf", "value"].item()
    assert hopf == pytest.approx(brentq(growth, 1.02, 2), rel=1e-6)
