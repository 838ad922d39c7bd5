import numpy as np
import pytest

import abm
from abm.scenario.parameters import Override
from odecheck.ode.meanfield import MeanField
from tests.builders import build, town

RNG = np.random.default_rng(5)
TABLE = RNG.uniform(0.1, 1, (3, 3, 3))
BY_AGES = RNG.uniform(0.1, 1, (2, 2))
CONTACTS = np.array([[2.0, 0.5], [0.0, 1.0]])
WEIGHTS = np.array([[1, 0.2, 0], [0, 1, 0.3], [0.1, 0, 0.5]])
PHI, RISK, SCALE = np.array([0.1, 0.2, 0.3]), np.array([1.5, 0.7]), 4


@pytest.fixture(scope="module")
def rich():
    """A scenario that uses every part of the format that the equations read."""
    return build(
        "SIV",
        "I",
        [
            "S -> I : among(I, b * m * other.phi) / N + risk * mix(contacts(risk * I / N))",
            "S -> V : home.phi * (1 + sin(t))",
            "I -> V : 0.5",
            "I -> : 0.03",
            "* -> new S : 0.01",
            "-> S : 2 + phi * V",
        ],
        {name: {"population": 100, "phi": phi} for name, phi in zip("ABC", PHI, strict=True)},
        stages={"I": 2},
        scale=SCALE,
        ages={"groups": ["y", "o"], "shares": [1, 3], "widths": [5], "contacts": CONTACTS},
        parameters={
            "b": {"by": ["home", "other", "city"], "values": TABLE},
            "m": {"by": ["age", "other_age"], "values": BY_AGES},
            "risk": {"by": ["age"], "values": RISK},
            "mobility": 2,
        },
        mixing={
            "matrix": {
                a: dict(zip("ABC", row, strict=True)) for a, row in zip("ABC", WEIGHTS, strict=True)
            }
        },
        routes=[
            {"from": "A", "to": "B", "rate": "0.001 * N", "return": "phi"},
            {"from": "C", "to": "B", "rate": 0.2, "return": 0.4},
            {"from": "B", "to": "C", "rate": 0.05, "states": ["I"]},
        ],
    )


def written_out(scenario, x, t):
    """The same equations, person by person, on y[home, place, age, (S, I1, I2, V)]."""
    strata, y = scenario.strata, np.zeros((3, 3, 2, 4))
    where = strata.residence, strata.location, strata.age, strata.compartment
    y[where] = x
    cases = (y[..., 1] + y[..., 2]) / SCALE
    aged = y.sum(axis=(0, 3)) / SCALE
    present, change = aged.sum(axis=1), np.zeros_like(y)
    met = WEIGHTS @ ((RISK * cases.sum(axis=0) / aged) @ CONTACTS.T)

    def move(source, target, rate):
        change[source] -= rate * y[source]
        if target:
            change[target] += rate * y[source]

    for home, place, age, c in np.ndindex(y.shape):
        here = home, place, age, c
        if c == 0:
            among = sum(
                TABLE[home, other, place] * BY_AGES[age, a] * PHI[other] * cases[other, place, a]
                for other, a in np.ndindex(3, 2)
            )
            move(here, (home, place, age, 1), among / present[place] + RISK[age] * met[place, age])
            move(here, (home, place, age, 3), PHI[home] * (1 + np.sin(t)))
        if c == 1:
            move(here, (home, place, age, 2), 2 * 0.53)
        if c == 2:
            move(here, (home, place, age, 3), 2 * 0.5)
            move(here, None, 2 * 0.03)
        move(here, (home, home, 0, 0), 0.01)
        if age == 0:
            move(here, (home, place, 1, c), 1 / 5)
        journeys = {
            (0, 0): ((0, 1), 2 * 0.001 * present[0]),
            (0, 1): ((0, 0), PHI[0]),
            (2, 2): ((2, 1), 2 * 0.2),
            (2, 1): ((2, 2), 0.4),
            (1, 1): ((2, 2), 2 * 0.05 * (c in (1, 2))),
        }
        if (home, place) in journeys:
            pair, rate = journeys[home, place]
            move(here, (*pair, age, c), rate)
    for city in range(3):
        change[city, city, 0, 0] += SCALE * (2 + PHI[city] * y[:, city, :, 3].sum() / SCALE)
    return change[where]


def differenced(field, x, t):
    steps = 1e-4 * np.eye(len(x))
    return (field.derivative(x + steps, t) - field.derivative(x - steps, t)).T / 2e-4


def test_the_whole_format_gives_the_equations_written_out(rich):
    x = np.random.default_rng(1).uniform(1, 50, rich.strata.size)
    assert MeanField(rich).derivative(x, 0.7) == pytest.approx(written_out(rich, x, 0.7), rel=1e-11)


def test_the_jacobian_is_exact_in_every_form(rich):
    field, x = MeanField(rich), np.random.default_rng(2).uniform(1, 50, rich.strata.size)
    jacobian, expected = field.jacobian(x, 0.7), differenced(field, x, 0.7)
    assert jacobian.toarray() == pytest.approx(expected, abs=1e-7)
    assert jacobian.tocsr().toarray() == pytest.approx(expected, abs=1e-7)
    assert jacobian.T @ x == pytest.approx(expected.T @ x, abs=1e-5)
    solve = jacobian.solver(3.0)
    for found in (solve(x), jacobian.solver(3.0, like=solve)(x)):
        assert (3 * np.eye(len(x)) - expected) @ found == pytest.approx(x, rel=1e-6)


@pytest.mark.parametrize(
    "rate",
    [
        "exp(-I / N) + log(S) * sqrt(I)",
        "2 + sin(I) * cos(S)",
        "(I / N) ^ (S / 20) + 2 ^ (I / S)",
        "min(I, S) + max(I, 2 * S) + min(1, 3 / I)",
        "mod(3 * S, I) + step(I - 5) * N",
    ],
)
def test_every_function_is_differentiated(rate):
    field, x = MeanField(build("SI", "I", [f"S -> I : {rate}"], town(9))), np.array([11.3, 7.1])
    assert field.jacobian(x).toarray() == pytest.approx(differenced(field, x, 0.0), rel=1e-6)


def test_a_batch_equals_its_members(rich):
    x = np.random.default_rng(3).uniform(1, 50, (2, rich.strata.size))
    values = rich.parameters.resolve([Override("phi", np.array([0.4, 0.9]), (0,))])
    together = MeanField(rich, values).derivative(x, 0.2)
    for row, phi in enumerate([0.4, 0.9]):
        alone = MeanField(rich.with_values({"A.phi": phi})).derivative(x[row], 0.2)
        assert together[row] == pytest.approx(alone)


def test_an_empty_city_has_no_flows_and_adds_nothing_to_mixing():
    scenario = build(
        "SI",
        "I",
        ["S -> I : mix(I / N + 1) + I / N"],
        {"A": {"population": 10, "initial": {"I": 2}}, "B": {"population": 0}},
        mixing={"matrix": {"A": {"A": 1, "B": 1}, "B": {"A": 1, "B": 1}}},
    )
    field = MeanField(scenario)
    assert field.flows(scenario.initial) == pytest.approx([8 * 1.4, 0])
    assert np.isfinite(field.jacobian(scenario.initial).toarray()).all()


def test_derivatives_grow_with_the_strata_and_not_their_square():
    field = MeanField(abm.load("five-cities"))
    jacobian = field.jacobian(field.scenario.initial + 1.0)
    assert jacobian.direct.nnz + jacobian.response.nnz + jacobian.tallies.nnz < 10 * field.size
