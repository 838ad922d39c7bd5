"""Layers of contacts, against numpy's eigenvalues and the same model written out."""

import pickle
import tomllib

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import abm
import odecheck
from abm.scenario.files import shipped
from experiments.report.equations import Equations
from odecheck.algebra import next_generation
from odecheck.reproduction.linearisation import NextGeneration

pytestmark = pytest.mark.filterwarnings("ignore::odecheck.TheoryWarning")

HOME, SCHOOL = np.array([[2.0, 3.0], [1.0, 4.0]]), np.array([[9.0, 1.5], [0.5, 0.0]])
SHARES = np.array([0.25, 0.75])
LAYERS = [{"matrix": HOME}, {"matrix": SCHOOL, "weight": "open"}]
TWO = {name: {"population": 4000, "initial": {"I": 8}} for name in "AB"}


def model(contacts=LAYERS, rate="q * contacts(I / N)", **keys):
    transitions = [f"S -> I : {rate}", "I -> R : 0.25"]
    return abm.Scenario.from_dict(
        {
            "duration": 30,
            "disease": {"states": ["S", "I", "R"], "infected": ["I"], "transitions": transitions},
            "ages": {"groups": ["child", "adult"], "shares": SHARES, "contacts": contacts},
            "cities": {"A": TWO["A"]},
        }
        | keys
        | {"parameters": {"q": 0.05, "open": 0.8} | keys.get("parameters", {})}
    )


def radius(matrix):
    return np.linalg.eigvals(0.05 / 0.25 * matrix).real.max()


def recovered(weight, end=30):
    """Solve one town's equations, with the school's weight as a function of time."""

    def slope(t, y):
        new = y[:2] * 0.05 * ((HOME + weight(t) * SCHOOL) @ (y[2:] / (4000 * SHARES)))
        return [*-new, *(new - 0.25 * y[2:])]

    start = [*3992 * SHARES, *8 * SHARES]
    return 4000 - solve_ivp(slope, (0, end), start, rtol=1e-10, max_step=0.1).y[:, -1].sum()


def final(scenario):
    return odecheck.solve(scenario, times=[30]).counts[-1, :, 2]


@pytest.mark.parametrize(
    ("contacts", "matrix"),
    [
        (LAYERS, HOME + 0.8 * SCHOOL),
        ([{"matrix": HOME, "weight": 2}, {"matrix": SCHOOL}], 2 * HOME + SCHOOL),
        ([["10 * open", 3], ["open", "open"]], [[8, 3], [0.8, 0.8]]),
        ({"matrix": [["open", 3], [1, 2]], "weight": "2 * open"}, [[1.28, 4.8], [1.6, 3.2]]),
        ({"matrix": [["open", 3], [1, 2]], "transpose": True}, [[0.8, 1], [3, 2]]),
        ({"matrix": [[1, "open"], [2, 2]], "balance": True}, [[1, 3.4], [3.4 / 3, 2]]),
        ({"matrix": [[1, 4], [2, 2]], "balance": [1, 1]}, [[1, 3], [3, 2]]),
    ],
)
def test_r0_is_that_of_the_weighted_sum(contacts, matrix):
    scenario = model(contacts)
    assert scenario.contact_matrix() == pytest.approx(np.array(matrix))
    assert odecheck.r0(scenario) == pytest.approx(radius(np.array(matrix)), rel=1e-10)


def test_a_weight_can_be_varied_like_any_parameter():
    scenario, weights = model(), np.array([0.0, 0.5, 2.0])
    exact = [radius(HOME + weight * SCHOOL) for weight in weights]
    assert odecheck.r0(scenario.with_values({"open": 0.5})) == pytest.approx(exact[1])
    assert np.ravel(odecheck.r0_batch(scenario, {"open": weights})) == pytest.approx(exact)
    up, down = (np.log(radius(HOME + 0.8 * np.exp(step) * SCHOOL)) for step in (1e-5, -1e-5))
    found = odecheck.sensitivity(scenario)
    assert found["open"] == pytest.approx((up - down) / 2e-5, rel=1e-5)


def test_a_weight_is_that_of_the_city_where_people_meet():
    cities = TWO | {"B": TWO["B"] | {"open": 0.1}}
    mixing = {"matrix": {"A": {"A": 1, "B": 0.3}, "B": {"A": 0.2, "B": 1}}}
    scenario = model(rate="q * mix(contacts(I / N))", cities=cities, mixing=mixing)
    a, b = HOME + 0.8 * SCHOOL, HOME + 0.1 * SCHOOL
    assert odecheck.r0(scenario) == pytest.approx(radius(np.block([[a, 0.3 * b], [0.2 * a, b]])))
    assert scenario.contact_matrix("B") == pytest.approx(b)
    with pytest.raises(abm.ScenarioError, match="differ by city"):
        scenario.contact_matrix()


def test_the_ode_follows_school_terms_and_a_closure_in_one_city():
    terms = {"term": {"times": [0, 10, 17], "values": [1, 0, 1]}}
    scenario = model(parameters={"open": "term * (1 + t / 100)"}, series=terms)
    exact = recovered(lambda t: (not 10 <= t < 17) * (1 + t / 100))
    assert final(scenario) == pytest.approx([exact], rel=1e-5)
    assert scenario.contact_matrix(time=20) == pytest.approx(HOME + 1.2 * SCHOOL)
    closed = model(cities=TWO, interventions=[{"at": 5, "city": "B", "set": {"open": 0}}])
    exact = [recovered(lambda t: 0.8), recovered(lambda t: 0.8 * (t < 5))]
    assert final(closed) == pytest.approx(exact, rel=1e-5)


def written_out(**keys):
    """The same model with no matrix: each layer is a table of the two people's ages."""
    tables = {
        name: {"by": ["age", "other_age"], "values": matrix / (4000 * SHARES)}
        for name, matrix in (("house", HOME), ("school", SCHOOL))
    }
    keys["parameters"] = tables | keys.get("parameters", {})
    return model(None, "q * (among(I, house) + open * among(I, school))", **keys)


CLOSURES = {
    "timed": {"interventions": [{"at": 5, "until": 20, "city": "B", "set": {"open": 0}}]},
    "triggered": {"interventions": [{"when": "I >= 20", "each_city": True, "set": {"open": 0}}]},
    "seasonal": {"parameters": {"open": "0.4 + 0.4 * cos(t / 3)"}},
}


def agree(closure, **options):
    def cases(scenario, seed, **options):
        runs = abm.simulate(scenario, 400, seed=seed, times=[30], workers=1, **options)
        return runs.counts[:, -1, :, 2]

    keys = {"cities": TWO, **CLOSURES[closure]}
    found, expected = cases(model(**keys), 1, **options), cases(written_out(**keys), 2)
    error = np.sqrt((found.var(axis=0) + expected.var(axis=0)) / 400)
    assert (abs(found.mean(axis=0) - expected.mean(axis=0)) < 4 * error).all()  # p = 6e-5 each
    assert cases(model(cities=TWO), 3).mean() > found.mean() + 10 * error.max()


@pytest.mark.parametrize("closure", CLOSURES)
def test_each_kernel_closes_schools(kernel, closure):
    agree(closure)


@pytest.mark.parametrize(
    ("method", "closure"),
    [("leap", "timed"), ("leap", "seasonal"), *(("averaged", name) for name in CLOSURES)],
)
def test_each_method_closes_schools(method, closure):
    agree(closure, method=method)


def test_the_chance_of_extinction_is_that_of_the_weighted_sum():
    start = [
        {"residence": "A", "state": state, "age": age, "count": count}
        for state, age, count in (("S", "child", 999), ("I", "child", 1), ("S", "adult", 3000))
    ]
    offspring = 0.2 * (SHARES[:, None] * (HOME + 0.8 * SCHOOL) / SHARES).T
    chance = np.zeros(2)
    for _ in range(500):
        chance = 1 / (1 + offspring @ (1 - chance))
    found = odecheck.extinction_probability(model(start=start))
    assert float(found) == pytest.approx(chance[0], rel=1e-7)


def test_the_balance_is_for_the_people_of_all_cities():
    cities = {"A": {"population": 7}, "B": {"population": 3, "shares": [0.9, 0.1]}}
    matrix = model({"matrix": HOME, "balance": True}, cities=cities).contact_matrix()
    children, adults = 7 * 0.25 + 2.7, 7 * 0.75 + 0.3
    both = (3 * children + 1 * adults) / 2
    assert matrix == pytest.approx(np.array([[2, both / children], [both / adults, 4]]))


def test_copies_keep_the_balance_that_was_struck():
    scenario = model([{"matrix": HOME.T, "balance": True}, LAYERS[1]])
    expected = scenario.contact_matrix()
    total = SHARES[:, None] * expected
    assert total == pytest.approx(total.T)
    copies = [
        pickle.loads(pickle.dumps(scenario)),
        abm.Scenario.from_dict(tomllib.loads(scenario.to_toml())),
    ]
    assert copies == [scenario, scenario]
    for copy in (*copies, scenario.starting_from(np.ones(6)), scenario.scaled(0.001)):
        assert copy.contact_matrix() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("contacts", "rate", "expected"),
    [
        (LAYERS, "contacts(I / N)", ""),
        (HOME.T, "contacts(I / N)", "ages.contacts: the matrix looks transposed"),
        ([LAYERS[0], {"matrix": SCHOOL.T}], "contacts(I / N)", "#2: the matrix looks transposed"),
        ({"matrix": HOME.T, "balance": True}, "contacts(I / N)", "looks transposed"),
        ({"matrix": HOME.T, "transpose": True}, "contacts(I / N)", ""),
        ([[1, 1], [1, 1]], "contacts(I / N)", "far from reciprocal for this population: 50%"),
        ({"matrix": [[1, 1], [1, 1]], "balance": True}, "contacts(I / N)", ""),
        ({"matrix": HOME.T, "balance": False}, "contacts(I / N)", ""),
        ([[1, 1], [1, 1]], "contacts(I) / N", ""),
        (HOME, "contacts(I) / N", "Write contacts(I / N)"),
        ({"matrix": HOME, "balance": True}, "contacts(I) / N", "Write contacts(I / N)"),
    ],
)
def test_notes_on_reciprocity(contacts, rate, expected):
    notes = [note for note in model(contacts, f"q * open * {rate}").notes if "contacts" in note]
    assert len(notes) == bool(expected) and expected in "".join(notes)


def test_no_shipped_matrix_gets_a_note():
    aged = [name for name, path in shipped().items() if "contacts(" in path.read_text()]
    assert aged and not [x for name in aged for x in abm.load(name).notes if "ages.contacts" in x]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"contacts": [[1, 2], [3]]}, "ages.contacts: give 2 rows of 2 numbers"),
        ({"contacts": [[1, 2], [3, -1]]}, "#2 #2: -1 cannot be used"),
        ({"contacts": [LAYERS[0], {"matrix": HOME, "wieght": 1}]}, "#2: .*mean 'weight'"),
        ({"contacts": {"matrix": HOME, "weight": "opne"}}, "ages.contacts: in 'opne'.*'open'"),
        ({"contacts": {"matrix": HOME, "weight": "I / N"}}, "counts people"),
        ({"contacts": {"matrix": HOME, "weight": "contacts(1)"}}, "counts people"),
        ({"contacts": {"matrix": HOME, "sheet": "a"}}, "`sheet` is for a file"),
        ({"contacts": {"matrix": HOME, "balance": [1]}}, "balance: give 2 numbers"),
        ({"contacts": {"weight": 1}}, "one of `file` and `matrix`"),
        ({"parameters": {"open": -1}}, "#2: 'open' is -1 in 'A'"),
        ({"interventions": [{"at": 1, "set": {"open": -1}}]}, "during interventions #1: ages"),
    ],
)
def test_faults(keys, message):
    with pytest.raises(abm.ScenarioError, match=message):
        model(**keys)


def test_the_equations_name_each_matrix():
    equations = Equations(model())
    assert "contacts2" in "".join(next(iter(equations))) and "contacts2" in equations.legend()


@pytest.mark.parametrize(
    ("q", "chronic"), [(0.05, 0.5), (0.01, 0.5), (0.01, 0.02), (0.0001, 0.5), (3, 0.5)]
)
def test_the_growth_rate_among_very_many_groups(monkeypatch, q, chronic):
    """The slowest decay may be that of cases who infect nobody, or the next city may lead."""
    monkeypatch.setattr(next_generation, "_MOST_FACTORED", 0)
    monkeypatch.setattr(next_generation, "_LARGEST_CORE", 0)
    arrows = [
        "S -> E : q * contacts(I / N)",
        "E -> I : onset",
        "I -> C : 0.25",
        f"C -> : {chronic}",
    ]
    scenario = model(
        disease={"states": [*"SEIC"], "infected": [*"EIC"], "transitions": arrows},
        parameters={"q": q, "onset": 0.3},
        cities=TWO | {"B": TWO["B"] | {"open": 0.75, "onset": 2}},
    )
    rates = [-chronic]
    for weight, onset in ((0.8, 0.3), (0.75, 2)):
        force = q * np.linalg.eigvals(HOME + weight * SCHOOL).max()
        rates += [*np.linalg.eigvals([[-onset, force], [onset, -0.25]])]
    theory = NextGeneration(scenario)
    assert theory.growth_rate == pytest.approx(max(rates), abs=1e-8)
    assert theory.rough_r0() == pytest.approx(q / 0.05 * radius(HOME + 0.8 * SCHOOL), rel=1e-3)


def test_a_weight_may_be_noise_and_people_are_infected_by_the_open_layers():
    layers = [{"matrix": [[0, 6], [2, 0]]}, {"matrix": [[30, 0], [0, 30]], "weight": "open * luck"}]
    scenario = model(layers, noise={"luck": {"sd": 0.3, "every": 5}})
    assert scenario.contact_matrix() == pytest.approx(np.array([[24, 6], [2, 24]]))
    for weight, alike in ((0, False), (1, True)):
        events = abm.trace(scenario.with_values({"open": weight}), seed=1).line_list
        ages, passed = events.groupby("person").age.first(), events.dropna(subset="infector")
        pairs = list(zip(passed.age, ages[passed.infector], strict=True))
        assert pairs and any(own == other for own, other in pairs) == alike


@pytest.mark.slow
def test_3000_counties_by_16_age_groups(tmp_path):
    """Alike counties have the R0 and the growth rate of one, whoever commutes."""
    rng, count = np.random.default_rng(1), 3000
    layers = rng.uniform(0, 1, (3, 16, 16))
    steps = (1, -1, 2, -2, 54, -54, 55, -55, 56, 1234)
    rows = (f"{k},{(k + step) % count},0.02,3\n" for k in range(count) for step in steps)
    (tmp_path / "routes.csv").write_text("from,to,rate,return\n" + "".join(rows))
    arrows = ["S -> E : q * contacts(I / N)", "E -> I : 0.3", "I -> R : 0.25"]
    contacts = [{"matrix": x, "weight": w} for x, w in zip(layers, (1, "open", "q"), strict=True)]
    scenario = model(
        disease={"states": [*"SEIR"], "infected": [*"EI"], "transitions": arrows},
        ages={"groups": [f"g{k}" for k in range(16)], "shares": [1] * 16, "contacts": contacts},
        cities={k: {"population": 1600 * rng.integers(1, 100)} for k in range(count)},
        tables={"routes": tmp_path / "routes.csv"},
    )
    exact, theory = radius(layers[0] + 0.8 * layers[1] + 0.05 * layers[2]), NextGeneration(scenario)
    assert theory.r0 == pytest.approx(exact, rel=1e-9)
    growth = np.linalg.eigvals([[-0.3, 0.25 * exact], [0.3, -0.25]]).max()
    assert theory.growth_rate == pytest.approx(growth, rel=1e-7)
