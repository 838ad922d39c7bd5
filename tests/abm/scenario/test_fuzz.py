"""Whatever a user writes gives a scenario or a ScenarioError, and nothing else."""

import copy
import math
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import abm
from abm.scenario.scenario import assemble
from tests.builders import build, town

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

FROZEN = Path(__file__).with_name("format-1")
DOCUMENTS = [tomllib.loads(path.read_text()) for path in sorted(FROZEN.glob("*.toml"))]
WORDS = "S I N t beta home. other. mix( among( contacts( min( exp( ( ) , + - * / ^ 0 1 1e308 ."
SOUP = st.lists(st.sampled_from([*WORDS.split(), "->", ":", "new"]), max_size=9).map(" ".join)
FORMED = st.recursive(
    st.sampled_from(["S", "I", "N", "t", "beta", "home.beta", "other.beta", "0", "2", "1e308"]),
    lambda part: st.builds(
        str.format,
        st.sampled_from(
            [*(f"({{}} {sign} {{}})" for sign in "+-*/^"), "min({}, {})", "among(I, {})", "log({})"]
        ),
        part,
        part,
    ),
    max_leaves=6,
)
TEXT = FORMED | SOUP | st.text(max_size=12)
NAMES = ["A", "B", "S", "I", "", "mu", "beta", "population", "young", "cities.csv", "S -> I", "\0"]
LEAVES = st.sampled_from([*NAMES, 0, 1, -1, 0.5, 1e-320, 1e299, 10**400, math.nan, True, None])
VALUES = st.recursive(
    LEAVES | TEXT,
    lambda part: (
        st.lists(part, max_size=3) | st.dictionaries(st.sampled_from(NAMES), part, max_size=2)
    ),
    max_leaves=4,
)


def check(make):
    try:
        scenario = make()
    except abm.ScenarioError as error:
        assert str(error).rstrip().endswith((".", "?"))
    else:
        assert scenario.initial.min() >= 0
        assert not math.isnan(scenario.last_import)
        assert abm.Scenario.from_dict(tomllib.loads(scenario.to_toml())) == scenario


@settings(max_examples=200)
@given(st.one_of(TEXT, TEXT.map("S -> I : {}".format), SOUP.map("{} : 1".format)))
def test_any_transition(line):
    check(lambda: build("SI", "I", [line], town(9, I=1), parameters={"beta": 1}))


@given(TEXT, TEXT)
def test_any_parameter_and_count(parameter, count):
    keys = {"parameters": {"beta": parameter}}
    check(lambda: build("SI", "I", ["S -> I : beta"], town(9, I=count), **keys))


def places(value, path=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield (*path, key)
            yield from places(value[key], (*path, key))


@st.composite
def damaged(draw):
    data = copy.deepcopy(draw(st.sampled_from(DOCUMENTS)))
    for _ in range(draw(st.integers(1, 2))):
        *path, last = draw(st.sampled_from(list(places(data))))
        table = data
        for key in path:
            table = table[key]
        table[last] = draw(VALUES)
    return data


@settings(max_examples=200)
@given(damaged())
def test_any_document(data):
    check(lambda: assemble(data, "damaged", FROZEN))
