import math

import numpy as np
import pytest

import abm
import odecheck
from odecheck.algebra import next_generation, spectrum
from odecheck.reproduction.linearisation import NextGeneration
from tests.builders import build, sis, town

SIR = ["S -> I : 0.3 * I / N", "I -> R : 0.1"]


def sir(*more, first=SIR, **keys):
    return build("SIR", "I", [*first, *more], town(1000, I=10), **keys)


@pytest.mark.parametrize(
    ("name", "r0", "alone", "dfe"),
    [
        (
            "two-cities",
            0.8598979,
            [1.1059123, 0.6541292],
            [[341.746, 0, 1158.254], [546.438, 0, 953.562]],
        ),
        (
            "turkey-two-patch",
            0.2676869,
            [0.3003217, 0.2318147],
            [[76.683, 423.317, 0, 0], [95.854, 529.146, 0, 0]],
        ),
        (
            "france-two-patch",
            1.3216195,
            [1.0556199, 1.3195249],
            [[1.32e6, 0, 0, 9.68e6], [1.65e6, 0, 0, 9.35e6]],
        ),
        ("sir", 3, [3], [[1000, 0, 0]]),
    ],
)
def test_published_models(name, r0, alone, dfe):
    scenario = abm.load(name)
    assert odecheck.r0(scenario) == pytest.approx(r0, abs=6e-8)
    assert odecheck.r0(scenario.scaled(7)) == pytest.approx(r0, abs=6e-8)
    assert odecheck.r0_alone(scenario).to_numpy() == pytest.approx(alone, abs=6e-8)
    assert odecheck.dfe(scenario).to_numpy() == pytest.approx(np.array(dfe), abs=6e-4)


def test_a_closed_population_keeps_its_immunity():
    assert odecheck.r0(build("SIR", "I", SIR, town(1000, I=10, R=400))) == pytest.approx(1.8)


def test_cases_are_not_put_back_among_the_immune_when_those_are_listed_first():
    scenario = build("RSI", "I", SIR, town(1000, S=500, I=300))
    assert odecheck.r0(scenario) == pytest.approx(2.4)
    assert odecheck.r0_batch(scenario, {"initial.I": [100]}) == pytest.approx([1.8])
    assert odecheck.from_dfe(scenario).initial.tolist() == [200, 500, 300]


def test_competing_exits_split_the_population():
    scenario = build("SAB", "", ["S -> A : 3e-6", "S -> B : 1e-6"], town(1000))
    assert odecheck.dfe(scenario).loc["Town"].tolist() == pytest.approx([0, 750, 250])


@pytest.mark.parametrize(
    ("demography", "people"),
    [
        (["-> S : 2", "* -> : 1e-5"], 2e5),
        (["-> S : 1e-4 * N", "* -> : 1e-4"], 1000),
        (["-> S : 1.01e-4 * N", "* -> : 1e-4 + 1e-12 * N"], 1e6),
    ],
)
def test_births_and_deaths_settle(demography, people):
    assert odecheck.dfe(sir(*demography)).loc["Town", "S"] == pytest.approx(people, rel=1e-8)


@pytest.mark.parametrize(
    ("demography", "fate"),
    [
        (["-> S : 2"], "keeps growing"),
        (["-> S : 1.001e-4 * N", "* -> : 1e-4"], "keeps growing"),
        (["-> S : 0.9e-4 * N", "* -> : 1e-4"], "dies out"),
        (["* -> : 1e-4"], "dies out"),
    ],
)
def test_a_population_that_does_not_settle_has_no_r0(demography, fate):
    with pytest.raises(abm.ScenarioError, match=fate):
        odecheck.r0(sir(*demography))


def test_a_city_that_empties_does_not_count():
    cities = {"A": {"population": 500, "beta": 9}, "B": {"population": 0, "beta": 2}}
    routes = [{"from": "A", "to": "B", "rate": 1e-4}]
    scenario = build("SI", "I", ["S -> I : beta * I / N", "I -> S : 1"], cities, routes=routes)
    assert odecheck.r0(scenario) == pytest.approx(2)
    assert odecheck.r0_alone(scenario).tolist() == pytest.approx([9, math.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("transitions", "r0"),
    [
        (["S -> I : 0.3 * (I + 50) / N", "I -> R : 0.1"], 3),
        ([*SIR, "-> I : 1e-3 * N", "S -> I : 0.01"], 3),
        (["S -> I : 0.3 * (N - S - R) / N", "I -> R : 0.1"], 3),
        (["S -> I : 0.3 * max(0, I) / N", "I -> R : min(0.1 * I, 5) / I"], 3),
        (["S -> I : I ^ 2 / N", "I -> R : 0.1"], 0),
        ([*SIR, "I -> new I : 0.1"], 2),
        ([*SIR, "-> I : 0.05 * I"], 3.5),
        (SIR[:1], math.inf),
        (SIR[1:], 0),
    ],
)
def test_unusual_infections(transitions, r0):
    assert odecheck.r0(sir(first=transitions)) == pytest.approx(r0)


def test_imports_are_flagged():
    assert NextGeneration(sir("S -> I : 1e-6")).imports
    assert not NextGeneration(sir()).imports


def test_cases_that_linger_but_infect_nobody_leave_r0_finite():
    theory = NextGeneration(build("SIR", "IR", SIR, town(100, I=1)))
    assert (theory.r0, theory.growth_rate) == pytest.approx((3, 0.2))


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (lambda: sir(first=["S -> I : sqrt(I) / N", SIR[1]]), "no finite slope"),
        (lambda: sir(first=["S -> I : (1 - S / 500) * I", SIR[1]]), "negative"),
        (lambda: build("SR", "", ["S -> R : 1"], town(5)), "no state is infected"),
        (lambda: build("I", "I", ["I -> : 1"], town(5)), "every state is infected"),
    ],
)
def test_no_r0_says_why(scenario, words):
    with pytest.raises(abm.ScenarioError, match=words):
        odecheck.r0(scenario())


def test_stages_keep_r0_and_change_growth():
    theory = NextGeneration(sir(stages={"I": 3}))
    rate = theory.growth_rate
    assert theory.r0 == pytest.approx(3)
    assert 0.3 * (1 - (1 + rate / 0.3) ** -3) / rate == pytest.approx(1)  # Euler-Lotka


def test_a_chain_of_equal_cities_loses_no_digits():
    names = [f"c{k}" for k in range(12)]
    matrix = {a: {a: 1, b: 1} for a, b in zip(names, [*names[1:], names[-1]], strict=True)}
    cities = {name: {"population": 100} for name in names}
    scenario = build(
        "SI", "I", ["S -> I : 2 * mix(I / N)", "I -> S : 1"], cities, mixing={"matrix": matrix}
    )
    theory = NextGeneration(scenario)
    assert theory.r0 == pytest.approx(2, rel=1e-12)
    assert theory.matrix @ theory.eigenvector == pytest.approx(2 * theory.eigenvector, abs=1e-7)


def test_the_matrix_counts_offspring_by_stratum():
    theory = NextGeneration(abm.load("two-cities-by-origin"))
    whole = theory.F.toarray() @ np.linalg.inv(theory.V.toarray())
    assert theory.matrix == pytest.approx(whole)
    assert whole @ theory.eigenvector == pytest.approx(theory.r0 * theory.eigenvector)
    assert theory.reproductive_value @ whole == pytest.approx(theory.r0 * theory.reproductive_value)


def test_iterative_methods_agree_with_dense_ones(monkeypatch):
    scenario = abm.load("france-22-regions")
    small = NextGeneration(scenario)
    expected = small.r0, small.growth_rate, small.eigenvector, small.reproductive_value
    monkeypatch.setattr(spectrum, "SMALL", 2)
    assert NextGeneration(scenario).r0 == pytest.approx(expected[0], rel=1e-10)
    monkeypatch.setattr(next_generation, "_LARGEST_CORE", 2)
    large = NextGeneration(scenario)
    assert (large.r0, large.growth_rate) == pytest.approx(expected[:2], rel=1e-9)
    assert large.eigenvector == pytest.approx(expected[2])
    assert large.reproductive_value == pytest.approx(expected[3])


def test_r0_is_before_interventions():
    scenario = sis(100, 2, 1, interventions=[{"at": 1, "set": {"beta": 0}}])
    with pytest.warns(odecheck.TheoryWarning):
        assert odecheck.r0(scenario) == pytest.approx(2)


def test_starting_from_the_dfe_keeps_people_and_cases():
    scenario = odecheck.from_dfe(abm.load("two-cities"))
    assert scenario.strata.by_residence(scenario.initial).sum(axis=1).tolist() == [1500, 1500]
    start = scenario.strata.by_location(scenario.initial)
    assert start[:, 1].tolist() == [100, 0]
    assert start[:, 2] == pytest.approx([1158.254, 953.562], abs=1.5)
