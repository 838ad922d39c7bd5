import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import abm
import odecheck
from odecheck import extinction
from tests.builders import build, sis, town

pytestmark = pytest.mark.filterwarnings("ignore::odecheck.TheoryWarning")


def largest_root(generating):
    """Return the chance of extinction for an offspring generating function."""
    return optimize.brentq(lambda q: generating(q) - q, 0, 1 - 1e-7, xtol=1e-14)


def sir(beta, **keys):
    transitions = ["S -> I : beta * I / N", "I -> R : 1"]
    return build("SIR", "I", transitions, town(10**6, I=1), parameters={"beta": beta}, **keys)


@pytest.mark.parametrize(("g", "expected"), [(0, 0.9042308), (0.002, 0.9449648), (0.1, 1)])
def test_one_case_at_home_in_the_first_of_two_cities(g, expected):
    scenario = abm.load("two-cities").with_values({"g": g, "A.initial.I": 1})
    assert odecheck.extinction_probability(scenario) == pytest.approx(expected, abs=5e-8)


def test_france_is_ranked_south_first():
    table = extinction.branching(abm.load("france-two-patch")).to_frame()
    infectious = table[table.state == "I"]
    assert list(infectious.city) == ["South", "North"]
    assert list(infectious.extinction) == pytest.approx([0.7527226, 0.8947544], abs=5e-8)


def test_initial_cases_die_out_independently():
    found = odecheck.extinction_probability(abm.load("france-two-patch"))
    assert found == pytest.approx((0.7527226 * 0.8947544) ** 11, rel=2e-6)
    assert odecheck.extinction_probability(sis(100, 2, 0)) == 1


@pytest.mark.parametrize("excess", [1e-2, 1e-6, 1e-10])
def test_the_chance_of_an_outbreak_keeps_its_digits_near_the_threshold(excess):
    beta = 1 + excess
    found = extinction.branching(sis(1024, beta, 1)).to_frame().outbreak[0]
    assert found == pytest.approx((beta - 1) / beta, rel=1e-15 / excess + 1e-12, abs=0)


@pytest.mark.parametrize("beta", [0, 0.5, 1])
def test_extinction_is_certain_up_to_the_threshold(beta):
    assert odecheck.extinction_probability(sis(1000, beta, 5)) == 1


def test_a_critical_city_beside_a_supercritical_one():
    cities = {
        name: {"population": 64, "beta": b} for name, b in zip("ABC", (1, 2, 0.5), strict=True)
    }
    scenario = build("SI", "I", ["S -> I : beta * I / N", "I -> S : 1"], cities)
    table = extinction.branching(scenario).to_frame().set_index("city")
    assert dict(table.outbreak) == pytest.approx({"A": 0, "B": 0.5, "C": 0}, abs=1e-12)


@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_by_time_is_the_birth_and_death_process(beta):
    times = np.array([3, 0, 0.1, 40, 3])
    growth = np.exp((beta - 1) * times)
    one = times / (1 + times) if beta == 1 else (growth - 1) / (beta * growth - 1)
    process = extinction.branching(sis(10**4, beta, 3))
    assert process.by_time(times) == pytest.approx(one**3, abs=1e-7)
    assert process.to_frame(by_time=3).extinction_by_time[0] == pytest.approx(one[0], abs=1e-7)


def test_stages_give_negative_binomial_offspring():
    expected = largest_root(lambda q: (1 + 2 * (1 - q) / 4) ** -4)
    assert odecheck.extinction_probability(sir(2, stages={"I": 4})) == pytest.approx(expected)


def test_death_during_latency_is_counted():
    transitions = ["S -> E : 6 * I / N", "E -> I : 1", "I -> R : 1", "* -> new S : 1"]
    table = extinction.branching(build("SEIR", "EI", transitions, town(1000))).to_frame()
    assert dict(zip(table.state, table.outbreak, strict=True)) == pytest.approx(
        {"I": 1 / 3, "E": 1 / 6}
    )


@pytest.mark.parametrize(
    ("trait", "distribution"),
    [
        ({"distribution": "gamma", "shape": 0.01}, stats.gamma(0.01, scale=100)),
        ({"distribution": "gamma", "shape": 0.16}, stats.gamma(0.16, scale=1 / 0.16)),
        ({"distribution": "gamma", "shape": 400}, stats.gamma(400, scale=1 / 400)),
        ({"distribution": "lognormal", "sigma": 2}, stats.lognorm(2, scale=math.exp(-2))),
    ],
)
def test_superspreading_mixes_geometric_offspring(trait, distribution):
    def generating(q):
        def lasting(log):
            weight = distribution.pdf(value := math.exp(log)) * value
            return weight * (1 - 1 / (1 + 3 * value * (1 - q)))

        return 1 - integrate.quad(lasting, -30, 20, points=[-0.5, 0, 0.5], epsabs=1e-13)[0]

    found = odecheck.extinction_probability(sir(3, individuals={"infectiousness": trait}))
    assert 1 / 3 < found < 0.999
    assert generating(found) == pytest.approx(found, abs=1e-8)


def test_discrete_infectiousness_and_any_susceptibility():
    individuals = {
        "infectiousness": {"distribution": "discrete", "values": [0, 4], "shares": [0.75, 0.25]},
        "susceptibility": {"distribution": "gamma", "shape": 0.5},
    }
    process = extinction.branching(sir(2, individuals=individuals))
    expected = largest_root(lambda q: 0.75 + 0.25 / (1 + 8 * (1 - q)))
    assert process.probability() == pytest.approx(expected)
    assert process.by_time([60]) == pytest.approx([expected], abs=1e-6)


def test_an_infected_newborn_who_replaces_a_case_is_not_a_second_case():
    transitions = ["S -> I : 2 * I / N", "I -> S : 1", "I -> new I : 5"]
    scenario = build("SI", "I", transitions, town(1000, I=1))
    assert odecheck.extinction_probability(scenario) == pytest.approx(0.5)


def test_a_carrier_for_life_means_that_infection_never_ends():
    transitions = ["S -> I : 0.5 * I / N", "I -> S : 0.75", "I -> C : 0.25"]
    scenario = build("SIC", "IC", transitions, town(1000, I=1))
    expected = largest_root(lambda q: (0.5 * q * q + 0.75) / 1.5)
    assert extinction.branching(scenario).clearance() == pytest.approx(expected)
    with pytest.warns(odecheck.TheoryWarning, match="no major outbreak"):
        assert odecheck.extinction_probability(scenario) == 1
    no_recovery = build("SI", "I", ["S -> I : I / N"], town(1000, I=1))
    assert odecheck.extinction_probability(no_recovery) == 0


def test_a_start_far_from_the_dfe_is_remarked_on():
    unvaccinated = abm.load("two-cities").with_values({"g": 0})
    assert "1.47, not 1.11" in extinction.branching(unvaccinated).start_warning
    assert extinction.branching(abm.load("france-two-patch")).start_warning is None


def test_imports_are_left_out_with_a_warning():
    scenario = build("SI", "I", ["S -> I : 2 * I / N + 0.001", "I -> S : 1"], town(1000, I=1))
    with pytest.warns(UserWarning, match="Imports are left out"):
        assert odecheck.extinction_probability(scenario) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        (lambda: sis(100, "2 + t", 1), "never repeat"),
        (lambda: build("AB", "", ["A -> B : 1"], town(5)), "no state is infected"),
    ],
)
def test_what_the_theory_cannot_follow_is_refused(scenario, cause):
    with pytest.raises(abm.ScenarioError, match=cause):
        odecheck.extinction_probability(scenario())
