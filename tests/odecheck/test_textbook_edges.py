"""The textbook models at values where an answer is easily missed, or put in the wrong words."""

import warnings

import numpy as np
import pytest

import abm
import odecheck
from experiments.findings.analyze import Analysis
from odecheck.epidemic.size import DIES_OUT
from tests.odecheck.test_textbook import follow, model, same

pytestmark = pytest.mark.filterwarnings(
    "ignore::odecheck.TheoryWarning", "ignore::odecheck.EquilibriumWarning"
)


def town(states, infected, transitions, initial, population=1000, duration=100, **disease):
    disease |= {"states": states.split(), "infected": infected.split(), "transitions": transitions}
    city = {"population": population, "initial": initial}
    return abm.Scenario.from_dict({"duration": duration, "disease": disease, "cities": {"A": city}})


def test_the_saddle_between_two_stable_states_is_found():
    found = odecheck.equilibria(model("vertical", by=5, uy=2, beta=1e-4))
    saddle = np.linalg.solve([[1e-4, 2e-4], [4e-4, 5e-4]], [0.8, 3])
    same([state.counts[0] for state in found], [[8000, 0], saddle, [0, 6000]])
    assert [state.stable for state in found] == [True, False, True]


def test_the_diagram_has_the_saddles_and_the_states_with_only_cases():
    table = odecheck.bifurcation(model("vertical", by=5, uy=2), "beta", (0, 2e-4))
    points = table[table["point"] != ""]
    assert list(points["point"]) == ["threshold", "exchange"]
    same(points["value"], [1 / 8000, 0.2 / 6000], 1e-4)
    saddles = table[table["cases"].between(1, 5999)]
    assert len(saddles) > 10
    assert not saddles["stable"].any()


def test_an_unstable_state_with_only_cases_is_found():
    found = odecheck.equilibria(model("vertical", beta=0))
    same([state.counts[0] for state in found], [[8000, 0], [0, 5000]])
    assert [state.stable for state in found] == [True, False]


def test_vectors_that_far_outnumber_people_do_not_hide_the_endemic_state():
    rates = ["S -> I : 0.05 * Z / N", "I -> R : 0.25", "Y -> Z : 0.3 * I / N", "Z -> new Y : 0.05"]
    start = {"I": 1, "Y": 20_000}
    village = town("S I R Y Z", "I Z", [*rates, "* -> new S : 0.004"], start, vectors=["Y", "Z"])
    # The force of infection is 6 i / (1 + 6 i), at a share i of cases.
    share = (6 - 0.254) / (6 * 0.254 * (1 + 1 / 0.004))
    same([state.cases for state in odecheck.equilibria(village)], [0, 1000 * share])


def test_a_town_with_no_cases_keeps_its_people_at_every_equilibrium():
    rates = ["S -> I : 2 * I / N", "I -> S : 1", "-> S : 0.1 * N", "* -> : 0.1"]
    disease = {"states": ["S", "I"], "infected": ["I"], "transitions": rates}
    cities = {name: {"population": 1000, "initial": {"I": 1}} for name in "AB"}
    towns = abm.Scenario.from_dict({"duration": 100, "disease": disease, "cities": cities})
    same([state.counts.sum(axis=1) for state in odecheck.equilibria(towns)], [1000] * 8)


def test_two_stable_states_with_none_between_them_are_flagged():
    rates = ["S -> I : (0.5 + 3 * step(I - 100)) * I / N", "I -> S : 1"]
    found = odecheck.equilibria(town("S I", "I", rates, {"I": 1}))
    assert [state.stable for state in found] == [True, True]
    assert any("may be missing" in note for note in found[0].notes)


def test_school_terms_and_births_have_a_final_size_below_the_threshold():
    days, mu = np.diff([0, 6, 100, 115, 200, 251, 300, 307, 356, 365]), 5.5e-5
    city = model("term-time", beta0=0.15)
    y = [*city.initial[:3], 0]
    for k, length in enumerate(days):

        def rhs(s, e, i, _, beta=0.15 * (1 - 0.25 * (-1) ** k)):
            new = beta * s * i / 1e6
            return [mu * (1e6 - s) - new, new - (1 / 8 + mu) * e, e / 8 - (0.2 + mu) * i, new]

        y = follow(rhs, y, length).y[:, -1]
    same(odecheck.final_size(city).infections, y[3])
    with pytest.raises(abm.ScenarioError, match="susceptibles are replaced"):
        odecheck.final_size(model("term-time"))


def test_too_many_changes_in_a_rate_name_the_file():
    with pytest.raises(abm.ScenarioError, match=r"term-time\.toml: .* changes in the rates"):
        odecheck.solve(model("term-time"), [1e9])


@pytest.mark.parametrize(("beta", "size", "duration"), [(3, 5000, 100), (2, 5e8, 1)])
def test_a_host_that_is_wiped_out_has_a_final_size(beta, size, duration):
    rates = ["-> S : 0.5 * N", f"* -> : 0.2 + 0.3 * N / {size}", f"S -> I : {beta} * I / N"]
    island = town("S I", "I", [*rates, "I -> : 1"], {"I": 2}, int(size), duration)

    def rhs(log_n, share, _):
        n, new = np.exp(log_n), beta * share * (1 - share)
        return [0.3 * (1 - n / size) - share, new - share * (1.5 - share), new * n]

    whole = odecheck.final_size(island)
    same(whole.infections, follow(rhs, [np.log(size), 2 / size, 0], 400).y[2, -1], 1e-5)
    assert DIES_OUT in whole.notes
    (free,) = odecheck.equilibria(island)
    assert free.notes == ("No state is endemic, as the infection wipes out the population.",)


def test_a_host_that_is_only_thinned_has_no_final_size():
    with pytest.raises(abm.ScenarioError, match="stays or comes back"):
        odecheck.final_size(model("host-extinction"))


def test_pulses_that_are_too_weak_leave_no_final_size():
    with pytest.raises(abm.ScenarioError, match="still goes on"):
        odecheck.final_size(model("pulses", p=0.1))


def test_cases_that_help_each_other_are_beyond_the_branching_process():
    with pytest.warns(odecheck.TheoryWarning, match="cases help each other"):
        odecheck.extinction_probability(model("tuberculosis", **{"initial.T": 1000}))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert odecheck.extinction_probability(model("tuberculosis")) == 1
        odecheck.extinction_probability(model("tuberculosis", x=0, **{"initial.T": 1000}))


@pytest.mark.parametrize("birds", [{}, {"B": 50}])
def test_vectors_need_no_uninfected_state(birds):
    rates = ["S -> I : 0.05 * Z / N", "I -> S : 0.05", "-> Z : I / N * (2000 - Z) / 8"]
    states, start = " ".join(["S I Z", *birds]), {"I": 1, **birds}
    village = town(states, "I Z", [*rates, "Z -> : 1 / 8"], start, vectors=["Z", *birds])
    same(odecheck.r0(village), np.sqrt(2))
    same(odecheck.extinction_probability(village), 7 / 12)
    free, endemic = odecheck.equilibria(village.with_values({"initial.Z": 9}))
    same(free.counts, [1000, 0, 0, *birds.values()])
    same(endemic.counts, [2000 / 3, 1000 / 3, 500, *birds.values()])


@pytest.mark.parametrize(
    ("name", "values", "alone"), [("west-nile", {}, 3), ("two-hosts", {"bb": 2e-3}, 2)]
)
def test_animals_that_keep_an_infection_have_no_number_from_person_to_person(name, values, alone):
    analysis = Analysis(model(name, **values))
    analysis.basics()
    assert analysis.data["r0_person_to_person"] is None
    same(analysis.data["r0_without_people"], alone)
    assert "keep the infection without people" in analysis.report().finding


@pytest.mark.parametrize("until", [20, 50])
def test_cases_that_level_off_have_no_earlier_peak(until):
    assert odecheck.outbreak(model("risk-classes"), until).peak_time == until
    analysis = Analysis(model("risk-classes"))
    analysis.outbreak(until)
    assert "have not passed a peak" in analysis.findings[0]


def test_a_parameter_that_only_interventions_use_has_no_threshold_in_any_range():
    with pytest.raises(abm.ScenarioError, match="every value of p: no rate") as refusal:
        odecheck.threshold(model("pulses"), "p", (0, 1))
    assert "another range" not in str(refusal.value)
