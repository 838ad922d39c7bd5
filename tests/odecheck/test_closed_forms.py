"""The general analyses against the papers' formulas, at random values of every parameter."""

import itertools

import numpy as np
import pytest
from scipy.integrate import quad

import abm
import odecheck
from odecheck import closed_forms as forms


@pytest.fixture(params=range(3))
def draw(request):
    generator = np.random.default_rng(request.param)
    return lambda names: {name: generator.uniform(0.1, 0.9) for name in names.split()}


def only(values, names):
    return {name: values[name] for name in names.split()}


def assert_dfe(scenario, city, expected, people=1):
    found = odecheck.dfe(scenario).loc[city] / people
    assert found.to_dict() == pytest.approx(dict.fromkeys(scenario.states, 0) | expected)


@pytest.mark.parametrize("size", [2, 4])
def test_any_number_of_cities_with_transmission_by_all_three_places(draw, size):
    shared = draw("sigma gamma d")
    generator = np.random.default_rng(int(1000 * shared["d"]))
    beta, (leaving, back) = generator.random((size,) * 3), generator.random((2, size, size))
    phi, theta = generator.random((2, size))
    people = generator.integers(500, 5000, size)
    data = abm.load("two-cities-by-origin").to_dict()
    data["parameters"] = shared | {"kappa": 1}
    data["parameters"]["beta"] = {"by": ["home", "other", "city"], "values": beta}
    data["cities"] = {
        str(i): {"population": people[i], "phi": phi[i], "theta": theta[i]} for i in range(size)
    }
    data["routes"] = [
        {"from": str(i), "to": str(j), "rate": leaving[i, j], "return": back[i, j]}
        for i, j in itertools.permutations(range(size), 2)
    ]
    scenario = abm.Scenario.from_dict(data)
    paper = forms.MultiCity(people, leaving, back, beta, phi=phi, theta=theta, **shared)
    assert odecheck.r0(scenario) == pytest.approx(paper.r0())
    free = odecheck.dfe(scenario)
    assert free["V"].to_numpy() == pytest.approx(paper.vaccinated().sum(axis=0))
    assert free.sum(axis=1).to_numpy() == pytest.approx(paper.people().sum(axis=0))


def test_the_shipped_multi_city_scenarios():
    shared = {"returning": 0.05, "gamma": 0.04, "d": 1 / (75 * 365)}
    two = {"residents": [1500] * 2, "leaving": 0.1 * (1 - np.eye(2))} | shared
    five = {"residents": [1500] * 5, "leaving": 0.025 * (1 - np.eye(5))} | shared
    vaccine = {"sigma": 0.5, "theta": 0.01}
    origin = np.array([[[2, 2], [1, 0.5]], [[0.5, 1], [2, 2]]]) * [0.059, 0.048]
    papers = {
        "two-cities-sis": forms.MultiCity(beta=[0.059, 0.048], **two),
        "two-cities": forms.MultiCity(beta=[0.059, 0.048], phi=[0.01, 0.1], **two, **vaccine),
        "two-cities-by-origin": forms.MultiCity(beta=origin, phi=[0.01, 0.1], **two, **vaccine),
        "five-cities": forms.MultiCity(beta=0.059, phi=0.1, **five, **vaccine),
    }
    for name, paper in papers.items():
        assert odecheck.r0(abm.load(name)) == pytest.approx(paper.r0()), name


def test_fully_mixing_groups_of_different_sizes(draw):
    first, second, shared = draw("beta phi"), draw("beta phi"), draw("sigma gamma d theta")
    own = {f"A.{k}": v for k, v in first.items()} | {f"B.{k}": v for k, v in second.items()}
    scenario = abm.load("two-groups").with_values(shared | own | {"B.population": 400})
    alone = [forms.one_city_r0(**group, **shared) for group in (first, second)]
    assert odecheck.r0(scenario) == pytest.approx(forms.mixing_groups_r0(alone, [1500, 400]))


@pytest.mark.parametrize(
    ("beta", "states"),
    [
        (0.774051, []),
        (1, [0.0681515, 0.7399855]),
    ],
)
def test_one_city_has_two_endemic_states_between_the_fold_and_the_threshold(beta, states):
    rates = {"gamma": 0.04, "d": 1 / (75 * 365), "sigma": 0.02, "phi": 0.1, "theta": 0.001}
    found = forms.one_city_endemic(beta=beta, **rates)
    assert found == pytest.approx(states, abs=5e-8)
    assert len(forms.one_city_endemic(beta=0.774053, **rates)) == 2
    assert len(forms.one_city_endemic(beta=1.33217, **rates)) == 1


def test_france_in_two_patches(draw):
    rates, (north, south) = draw("beta alpha phi gamma mu"), draw("north south").values()
    coverage = {"North.delta": north, "South.delta": south}
    scenario = abm.load("france-two-patch").with_values(rates | coverage)
    assert odecheck.r0(scenario) == pytest.approx(forms.france_rc(north, south, **rates))
    assert_dfe(scenario, "South", forms.france_dfe(south), 11e6)


def test_the_critical_coverage_makes_rc_one():
    rates = {"beta": 2.2, "alpha": 0.3, "phi": 0.125, "gamma": 0.25, "mu": 3e-5}
    critical = forms.france_critical_coverage(0.95, **rates)
    assert forms.france_rc(critical, 0.95, **rates) == pytest.approx(1)
    with pytest.raises(ValueError, match="by itself"):
        forms.france_critical_coverage(0.5, **rates)


@pytest.mark.parametrize("name", ["france-six-regions", "france-22-regions"])
def test_preferential_mixing(name):
    scenario = abm.load(name)
    own = [
        [scenario.value(f"{c}.{k}") for c in scenario.cities] for k in ("population", "delta", "pi")
    ]
    expected = forms.preferential_rc(*own, a=2.244, phi=0.125, gamma=0.25, mu=3e-5)
    assert odecheck.r0(scenario) == pytest.approx(expected)


def test_the_22_regions_follow_equation_12_and_keep_to_the_papers_coverage():
    scenario = abm.load("france-22-regions")
    assert 1 - scenario.value("Alsace.pi") == pytest.approx(3861 * 5 / (1856 * 365))
    coverage = [scenario.value(f"{city}.delta") for city in scenario.cities]
    assert (len(coverage), min(coverage), max(coverage)) == (22, 0.798, 0.893)


def test_measles_with_constant_rates(draw):
    rates, (beta, gamma) = draw("p alpha w mu"), draw("beta gamma").values()
    rates["w"] *= rates["alpha"]
    scenario = abm.load("measles-svir").with_values(rates | {"c": 2 * beta, "gamma": gamma})
    assert odecheck.r0(scenario) == pytest.approx(forms.svir_r0(beta=beta, gamma=gamma, **rates))
    assert_dfe(scenario, "Town", forms.svir_dfe(**rates), 1e6)


@pytest.mark.parametrize(
    ("name", "names", "r0", "dfe"),
    [
        ("measles-two-dose", "p alpha w epsilon mu", forms.two_dose_r0, forms.two_dose_dfe),
        ("measles-booster", "p q alpha mu", forms.booster_r0, forms.booster_dfe),
    ],
)
def test_measles_with_further_doses(draw, name, names, r0, dfe):
    rates = draw(f"{names} beta gamma")
    scenario = abm.load(name).with_values(rates)
    assert odecheck.r0(scenario) == pytest.approx(r0(**rates))
    assert_dfe(scenario, "Town", dfe(**only(rates, names)), 1e6)


def by_age(p):
    return forms.AgeStructured(
        (0, 5, 20), (400, 1200, 600), (0, 0.04, 0), 0.5, 365 / 9, 0.05, 1 / 70, p
    )


@pytest.mark.parametrize(("p", "r0"), [(0.9, 5.794634), (0, 9.591518)])
def test_the_age_structured_r0(p, r0):
    assert by_age(p).reproduction() == pytest.approx(r0, abs=5e-7)


def test_the_age_profile_is_equations_12_and_13_by_quadrature():
    model = by_age(0.9)
    force = model.endemic_force()

    def contacts(a):
        return 400 * min(a, 5) + 1200 * max(a - 5, 0)

    def v(a):
        return 0.9 * np.exp(-a / 70 - 0.05 * a + 0.04 * max(a - 5, 0))

    def s(a):
        def waned(x):
            return (0.05 - 0.04 * (x > 5)) * v(x) * np.exp(x / 70 + force * contacts(x))

        return np.exp(-a / 70 - force * contacts(a)) * (0.1 + quad(waned, 0, a, points=[5])[0])

    profile = model.profile([0, 8, 12], force)
    assert profile[1, :2] == pytest.approx([quad(f, 8, 12)[0] / 70 for f in (s, v)])
    assert profile.sum() == pytest.approx(1)


def test_turkey_in_one_patch_and_two(draw):
    rates, moves = draw("theta omega xi sigma gamma mu_d"), draw("alpha1 alpha2 alpha3 alpha4")
    alone = forms.turkey_r0(beta=2.59105, **rates), forms.turkey_r0(beta=2, **rates)
    one = abm.load("turkey-one-patch").with_values(rates)
    assert odecheck.r0(one) == pytest.approx(alone[0])
    assert_dfe(one, "Patch", forms.turkey_dfe(500, **only(rates, "theta omega")))
    two = abm.load("turkey-migration").with_values(rates | moves)
    r0, _ = forms.turkey_eigenvalues(alone, **only(rates | moves, "alpha3 alpha4 gamma mu_d"))
    assert odecheck.r0(two) == pytest.approx(r0)
    second = two.initial.sum() * moves["alpha1"] / (moves["alpha1"] + moves["alpha2"])
    assert_dfe(two, "Second", forms.turkey_dfe(second, **only(rates, "theta omega")))
