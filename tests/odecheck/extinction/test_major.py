import numpy as np
import pytest
from scipy import optimize, stats

from odecheck import extinction
from tests.builders import build, case, town


def assert_minor(scenario, exact, replicates=600):
    assert extinction.branching(scenario).probability() == pytest.approx(exact, abs=1e-6)
    runs = extinction.minor_outbreaks(scenario, replicates, seed=1)
    assert not runs.undecided
    assert stats.binomtest(runs.minor, replicates, exact).pvalue > 0.001 / 10
    return runs


def carriers(*more, rate="I", **keys):
    infections = [f"S -> I : 0.5 * {rate} / N", f"S -> C : 24.5 * {rate} / N"]
    transitions = [*infections, "I -> R : 0.25", *more]
    return build("SICR", "IC", transitions, town(10**6, I=1), duration=2000, **keys)


def test_dead_ends_do_not_make_an_outbreak_major():
    assert "counting only I." in assert_minor(case("dead-end-cases"), 0.5).rule


def test_lifelong_dead_ends_leave_cases_but_no_outbreak():
    process = extinction.branching(carriers())
    # With no carrier ever, q = (0.25 + 0.5 q^2) / 25.25.
    cleared = np.roots([0.5, -25.25, 0.25]).min()
    assert process.clearance() == pytest.approx(cleared)
    assert process.by_time(100)[0] == pytest.approx(cleared, abs=1e-6)
    assert "no case left" in process.notes[0]
    assert assert_minor(carriers(), 0.5).lingering > 200


def test_an_infectious_stage_before_a_lifelong_one_is_not_endless():
    scenario = build("SIC", "IC", ["S -> I : 3 * I / N", "I -> C : 1"], town(10**5, I=1))
    assert_minor(scenario, 1 / 3)
    assert extinction.branching(scenario).clearance() == 0


def test_weak_carriers():
    def lines(q):
        loss = 0.5 * (1 - q[0]) + 24.5 * (1 - q[1])
        return np.array([0.25 / (0.25 + loss), 0.02 / (0.02 + 1e-4 * loss)])

    exact = optimize.fixed_point(lines, np.zeros(2), method="iteration", xtol=1e-12)[0]
    assert_minor(carriers("C -> R : 0.02", rate="(I + 1e-4 * C)"), exact)


def strains(first, second, **initial):
    transitions = [f"S -> A : {first} * A / N", f"S -> B : {second} * B / N"]
    transitions += ["A -> R : 1", "B -> R : 1"]
    return build("SABR", "AB", transitions, town(10**6, **initial))


def test_a_subcritical_strain_is_not_counted_and_a_weak_one_is():
    assert_minor(strains(2, 0.9, A=1, B=100), 0.5)
    assert_minor(strains(5, 1.2, A=1, B=5), 1 / 5 / 1.2**5, 1500)


@pytest.mark.parametrize("seeded", ["I", "V"])
def test_bartletts_host_and_vector(seeded):
    transitions = ["S -> I : 0.3 * V / N", "I -> R : 0.2", "U -> V : 0.1 * I / N", "V -> U : 0.1"]
    cities = town(50_000, U=100_000 - (seeded == "V"), **{seeded: 1})
    scenario = build("SIRUV", "IV", transitions, cities, vectors=["U", "V"])
    from_host, from_vector = 0.1 * 2 / 0.2, 0.3 / 0.1
    own, other = (from_host, from_vector) if seeded == "I" else (from_vector, from_host)
    runs = assert_minor(scenario, (other + 1) / (other * (own + 1)))
    assert "V" not in runs.rule


@pytest.mark.parametrize("initial", [{"I": 1}, {"W": 500}])
def test_a_reservoir_of_large_counts(initial):
    transitions = ["S -> I : 0.002 * W / N", "I -> R : 1", "-> W : 1000 * I", "W -> : 1"]
    scenario = build("SIRW", "IW", transitions, town(10**5, **initial), reservoirs=["W"])
    person = (1 + 0.002) / (0.002 * 1001)  # Bartlett's, with the water as the vector
    exact = person if "I" in initial else (1 + 0.002 * (1 - person)) ** -500
    assert_minor(scenario, exact, 150)


def test_the_infectious_dead():
    transitions = ["S -> I : (I + 2 * D) / N", "I -> D : 1", "D -> B : 1"]
    scenario = build("SIDB", "ID", transitions, town(10**5, I=1), dead=["D", "B"])
    # q (2 - q) (3 - 2 q) = 1, less its root at 1.
    assert_minor(scenario, np.roots([2, -5, 1]).min())


def test_risk_groups():
    matrix = np.array([[0.8, 0.02], [0.08, 2.0]])  # from low and high, to low and high
    q = optimize.fixed_point(lambda q: 1 / (1 + matrix @ (1 - q)), np.zeros(2), method="iteration")
    transitions = ["L -> A : (0.1 * B + A) / N", "H -> B : (10 * B + 0.1 * A) / N"]
    transitions += ["A -> L : 1", "B -> H : 1"]
    assert_minor(build("LAHB", "AB", transitions, town(10**5, H=19_999, B=1)), q[1])


def test_an_outbreak_that_needs_no_people_is_counted_in_its_own_hosts():
    transitions = ["S -> I : 5 * V / N", "I -> R : 0.2", "U -> V : 2 * V / (U + V)", "V -> U : 1"]
    scenario = build("SIRUV", "IV", transitions, town(5000, U=20_000, V=1), vectors=["U", "V"])
    assert "counting only V." in assert_minor(scenario, 0.5).rule
