import itertools
import math

import numpy as np
import pytest
from scipy import linalg

import abm
import odecheck
from odecheck import extinction
from tests.builders import build, sis, town
from tests.odecheck.extinction.references import sis_generator


def sir(population, cases, beta=2, extra=()):
    transitions = [f"S -> I : {beta} * I / N", "I -> R : 1", *extra]
    return build("SIR", "I", transitions, town(population, I=cases))


def test_mean_time_to_extinction():
    assert odecheck.mean_extinction_time(sis(100, 1.5, 10)) == pytest.approx(2281.74095, abs=5e-6)
    assert odecheck.mean_extinction_time(sis(100, 1.5, 0)) == 0


def test_a_time_that_plain_lu_gets_wrong():
    assert odecheck.mean_extinction_time(sis(200, 2, 100)) == pytest.approx(2.164453e16, abs=5e9)


def test_quasi_stationary_distribution():
    found = extinction.master_equation(sis(100, 1.5, 10)).quasi_stationary()
    assert found.mean_cases == pytest.approx(30.897203, abs=5e-7)
    assert found.mean_time == pytest.approx(2371.44012, abs=5e-6)
    shares = found.to_frame().probability.to_numpy()
    assert shares @ sis_generator(100, 1.5) == pytest.approx(-found.rate * shares, abs=1e-11)


def test_a_rare_extinction_by_a_time():
    found = extinction.master_equation(sis(100, 2, 50)).by_time(20)
    assert found == pytest.approx([1.125526e-7], abs=5e-14)


def test_by_time_is_the_matrix_exponential():
    times = [0, 0.3, 50, 7]
    expected = [1 - linalg.expm(sis_generator(20, 1.5) * t)[2].sum() for t in times]
    found = extinction.master_equation(sis(20, 1.5, 3)).by_time(times)
    assert found == pytest.approx(expected, abs=1e-12)


def test_final_size_solves_balls_triangular_equations():
    population, cases, beta = 12, 2, 2
    found = extinction.master_equation(sir(population, cases, beta)).final_size().probability
    n = population - cases
    for size in range(n + 1):
        escape = 1 / (1 + beta * (n - size) / population)
        terms = (
            math.comb(n - k, size - k) * found[k] / escape ** (k + cases) for k in range(size + 1)
        )
        assert sum(terms) == pytest.approx(math.comb(n, size))


def test_final_size_with_reinfection():
    # With two people, a lone case infects the other with chance 1/2, and is then alone again.
    found = extinction.master_equation(sis(2, 2, 1)).final_size()
    assert list(found.probability) == pytest.approx(0.5 ** (found.infections + 1), rel=1e-12)
    assert found.probability.sum() == pytest.approx(1, abs=1e-11)


def test_two_travellers_against_a_chain_of_named_people():
    cities = {"A": {"population": 1, "initial": {"I": 1}}, "B": {"population": 1}}
    routes = [{"from": "A", "to": "B", "rate": 0.7, "return": 1.3}]
    scenario = build("SI", "I", ["S -> I : 5 * I / N", "I -> S : 1"], cities, routes=routes)
    states = [s for s in itertools.product((0, 1), repeat=3) if s[1] or s[2]]  # away, A ill, B ill
    generator = np.zeros((6, 6))
    for row, (away, a, b) in enumerate(states):
        jumps = [
            ((1 - away, a, b), 1.3 if away else 0.7),
            ((away, 1 - a, b), a or 2.5 * away),
            ((away, a, 1 - b), b or 2.5 * away),
        ]
        for state, rate in jumps:
            generator[row, row] -= rate
            if state in states:
                generator[row, states.index(state)] += rate
    expected = np.linalg.solve(-generator, np.ones(6))[states.index((0, 1, 0))]
    assert odecheck.mean_extinction_time(scenario) == pytest.approx(expected, rel=1e-12)


def test_stages_and_scale_are_followed():
    staged = build("SI", "I", ["I -> S : 1"], town(2, I=2), stages={"I": 2})
    assert odecheck.mean_extinction_time(staged) == pytest.approx(
        11 / 8
    )  # the later of two Erlangs
    assert odecheck.mean_extinction_time(sis(10, 1.5, 1).scaled(10)) == pytest.approx(2281.74095)


def test_births_that_stop_at_a_ceiling_leave_the_chain_finite():
    scenario = build("SI", "I", ["I -> S : 0.5", "-> S : max(0, 4 - N)"], town(1, I=1))
    master = extinction.master_equation(scenario)
    assert (master.states, master.mean_time) == (4, pytest.approx(2))


def test_a_case_that_may_last_for_ever_makes_the_mean_infinite():
    scenario = build("SIC", "IC", ["I -> S : 3", "I -> C : 1"], town(1, I=1))
    assert odecheck.mean_extinction_time(scenario) == math.inf
    assert extinction.master_equation(scenario).by_time(50) == pytest.approx([0.75])


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        (lambda: abm.load("two-cities"), r"up to 10\^28 states"),
        (lambda: sir(20_000, 1), "up to 200,030,001 states"),
        (lambda: sir(10, 1, extra=["-> S : 1"]), "infinitely many states"),
        (lambda: sir(10, 1, extra=["R -> S : 3 - R"]), "is -4 when S = .*R = 4"),
        (lambda: sis(5000, 2, 100), "beyond 1e308"),
        (lambda: sis(10, "1 + t", 1), "never repeat"),
        (lambda: sis(10, 2, 1, interventions=[{"when": "I > 3", "set": {"beta": 0}}]), "`when`"),
        (
            lambda: sis(
                10, 2, 1, individuals={"susceptibility": {"distribution": "gamma", "shape": 1}}
            ),
            "people differ",
        ),
    ],
)
def test_what_cannot_be_solved_is_refused(scenario, cause):
    with pytest.raises(abm.ScenarioError, match=cause):
        odecheck.mean_extinction_time(scenario())


@pytest.mark.slow
def test_a_chain_too_interlinked_is_refused_with_its_size():
    scenario = abm.load("two-cities-sis").with_values({"population": 10, "initial.I": 1})
    with pytest.raises(abm.ScenarioError, match=f"{286**2 - 11**2:,} states are too interlinked"):
        odecheck.mean_extinction_time(scenario)


def test_each_answer_says_when_it_is_out_of_reach():
    endemic = extinction.master_equation(sis(200, 2, 100))
    for answer, cause in [
        (endemic.final_size, "infections on average"),
        (lambda: endemic.by_time(1e16), "too long"),
        (extinction.master_equation(sir(10, 1)).quasi_stationary, "ever returned to"),
        (lambda: extinction.master_equation(sis(50, 2, 1), most_states=20), "up to 51 states"),
    ]:
        with pytest.raises(abm.ScenarioError, match=cause):
            answer()
