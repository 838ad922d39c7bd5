import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from abm import ScenarioError
from abm.scenario import expression as ex
from abm.scenario.parser import Names, parse

NAMES = Names(parameters=("beta", "lambda", "β", "exp"), states=("S", "I"))


def value(text):
    return ex.evaluate(parse(text, NAMES), lambda leaf: 5.0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * 3", 7),
        ("8 - 3 - 2", 3),
        ("8 / 4 / 2", 1),
        ("8 / 4 * 2", 4),
        ("-2 ^ 2", -4),
        ("2 ^ 3 ** 2", 512),
        ("2 ^ -1 * 6", 3),
        ("2 * -3 + 1", -5),
        ("1 - -1", 2),
        ("1e-2 + .5 + 2.", 2.51),
        ("min(3, 1, 2) + max(1, 4)", 5),
        ("mod(-1, 7) + step(0) + step(-0.1)", 7),
        ("exp(log(2)) + sqrt(9) + sin(pi / 2) + cos(0)", 7),
        ("abs(-2) + floor(-0.5) + tanh(log(3))", 1.8),
        ("lambda * β + exp", 30),
    ],
)
def test_arithmetic_follows_the_usual_rules(text, expected):
    assert value(text) == pytest.approx(expected)


TERMS = st.tuples(
    st.sampled_from(["", "-"]), st.integers(1, 9), st.sampled_from(["", " ** 2", " ** -1"])
)


@given(st.lists(st.tuples(st.sampled_from("+-*/"), TERMS), max_size=8))
def test_precedence_is_pythons(terms):
    text = "1" + "".join(
        f" {operator} {sign}{digit}{power}" for operator, (sign, digit, power) in terms
    )
    assert value(text) == pytest.approx(eval(text))


def test_a_users_name_wins_over_a_built_in_one():
    assert parse("pi", Names(parameters=("pi",))) == ex.Parameter("pi")
    assert parse("pi", NAMES) == ex.Number(math.pi)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("bta * I", "unknown name 'bta'. Did you mean 'beta'"),
        ("beta I", "unexpected 'I'"),
        ("(beta", r"expected '\)'"),
        ("beta *", "ends too soon"),
        ("exp(1, 2)", "has 2 arguments"),
        ("among(beta, 1)", "needs a state"),
        ("beta.real", "a dot belongs only"),
        ("__import__('os')", "unknown function"),
        ("neg(1)", "unknown function"),
        ("1e999", "too large"),
        ("(" * 500 + "1" + ")" * 500, "levels in an expression"),
        ("-" * 500 + "1", "levels in an expression"),
        ("1+" * 6000 + "1", "characters in an expression"),
    ],
    ids=range(13),
)
def test_a_fault_is_explained(text, message):
    with pytest.raises(ScenarioError, match=message):
        parse(text, NAMES)
