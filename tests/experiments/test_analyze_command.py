import json
import math
from functools import partial

import pandas as pd
import pytest

from experiments.cli import invoke
from tests.builders import build, town


@pytest.fixture
def analyze(answer):
    return partial(answer, "analyze")


def sir(beta, *more, **keys):
    transitions = [f"S -> I : {beta} * I / N", "I -> R : 1", *more]
    return build("SIR", "I", transitions, town(1000, I=5), **keys)


def test_two_cities(analyze):
    result = analyze("two-cities", "--threshold", "g=0:0.1", "--threshold", "r=1:2")
    assert result["r0"] == pytest.approx(0.8598979, abs=1e-7)
    assert result["stable"] is True
    assert result["thresholds"]["g"] == pytest.approx([0.0052824], abs=1e-7)
    assert "1.105912" in json.dumps(result) and "341.745" in json.dumps(result)


def test_bistability_is_in_the_finding(analyze):
    result = analyze("backward-bifurcation")
    assert result["bistable"] is True
    assert "Warning: R0 = 0.75066 is below 1" in result["finding"]


@pytest.mark.slow
def test_every_analysis_writes_its_tables_and_figures(analyze, tmp_path):
    scenario = sir("β", "R -> S : w", parameters={"β": 2, "w": 1})
    out = tmp_path / "out"
    words = "--sensitivity --bifurcation β=1.9:2 --grid β=0.5:2:4 --grid w=1,2 --samples 50"
    analyze(scenario, *words.split(), "--draw", "*.β=uniform:1:3", "--seed", 1, "--out", out)
    draws, grid = (pd.read_csv(out / f"r0_{name}.csv") for name in ("draws", "grid"))
    assert draws["R0"].tolist() == pytest.approx(draws["Town.β"].tolist())
    assert grid["R0"].tolist() == pytest.approx([0.5, 0.5, 1, 1, 1.5, 1.5, 2, 2])
    endemic = pd.read_csv(out / "bifurcation.csv").query("kind == 'endemic'")
    assert endemic["cases"].tolist() == pytest.approx(list(500 * (1 - 1 / endemic["value"])))
    assert {"ode", "bifurcation", "elasticities", "r0_grid", "r0_draws"} <= {
        path.stem for path in out.glob("*.png")
    }


def test_elasticities_and_a_grid(analyze):
    tables = analyze("sir", "--sensitivity", "--grid", "beta=0.1,0.5")["tables"]
    found = pd.DataFrame(tables["elasticities_r0"]).set_index("parameter")["elasticity"]
    assert found.to_dict() == pytest.approx({"beta": 1, "gamma": -1, "population": 0})
    assert pd.DataFrame(tables["r0_grid"])["R0"].tolist() == pytest.approx([1, 5])


def test_draws_are_seeded_and_never_negative(analyze):
    words = "sir", "--draw", "beta=normal:0:0.1", "--samples", 900, "--seed", 3
    first = analyze(*words)
    assert first == analyze(*words)
    r0 = pd.DataFrame(first["tables"]["r0_draws"])["R0"]
    assert r0.min() > 0
    assert r0.mean() == pytest.approx(math.sqrt(2 / math.pi), abs=3.3 * 0.603 / 30)  # 0.1% level


@pytest.mark.parametrize(
    ("scenario", "r0", "words"),
    [
        (sir("3 * (1 + cos(2 * pi * t / 9))"), 3, "The periodic R0, over a period of 9, is 3"),
        (sir("3 * exp(-t)"), None, "do not repeat"),
        (sir(3, "S -> I : 0.001"), 3, "R0 = 3, without imports"),
        (
            sir(3, interventions=[{"at": 1, "move": "S -> R", "count": 9}]),
            3,
            "without interventions",
        ),
        (sir(3, "-> S : 5"), None, "keeps growing"),
        (build("SI", "I", ["S -> I : I / N"], town(9, I=1)), None, "R0 = infinity"),
        (build("SV", "", ["S -> V : 1"], town(9)), None, "No state is infected"),
    ],
)
def test_what_r0_leaves_out_is_said(analyze, scenario, r0, words):
    result = analyze(scenario)
    assert result["r0"] == (pytest.approx(r0) if r0 else None)
    assert words in result["finding"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--threshold", "bta=0:1"], "Did you mean 'beta'"),
        (["--threshold", "beta"], "write NAME=LOW:HIGH"),
        (["--threshold", "beta=-1:1"], "negative"),
        (["--bifurcation", "beta=1"], "two finite numbers"),
        (["--draw", "beta=gauss:1:2"], "uniform:LOW:HIGH"),
        (["--grid", "beta=0:1"], "not a range for a grid"),
    ],
)
def test_bad_options_exit_2(capsys, words, cause):
    assert invoke(["analyze", "sir", *words]) == 2
    assert cause in " ".join(capsys.readouterr().err.split())
