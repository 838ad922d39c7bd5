import json

import numpy as np
import pytest

import abm
from experiments.cli import invoke
from experiments.report import Report
from tests.builders import build, case, town


@pytest.fixture
def cases(tmp_path):
    """Weekly recoveries of 900 cases who infect nobody and recover at the rate 0.05."""
    counts = -np.diff(900 * np.exp(-0.05 * 7 * np.arange(5)))
    rows = [f"{day:02}/01/2024,{count}" for day, count in zip((8, 15, 22, 29), counts, strict=True)]
    path = tmp_path / "cases.csv"
    path.write_text("\n".join(["Date,Cases", *rows]))
    return str(path)


def test_the_fitted_scenario_is_saved_and_loads(cases, tmp_path, capsys):
    words = "--fit gamma=0:inf --set beta=0 --set initial.I=900 --count R --start-date 2024-01-01"
    out = tmp_path / "fit"
    options = [*words.split(), "--starts", "2", "--seed", "1", "--json", "--out", str(out)]
    assert invoke(["fit", "sir", cases, *options]) == 0
    assert json.loads(capsys.readouterr().out)["values"] == pytest.approx({"gamma": 0.05})
    assert abm.load(out / "scenario.toml").value("gamma") == pytest.approx(0.05)
    assert (out / "fit.png").exists()


def test_from_dfe_starts_there_unless_the_fit_would_move_it(tmp_path, capsys):
    """At the DFE a quarter are susceptible, so a beta of 4 holds a few cases level."""
    transitions = ["S -> I : beta * I / N", "I -> S : 1", "S -> V : phi", "V -> S : 0.01"]
    values = {"beta": 3.5, "phi": 0.03}
    scenario = build("SIV", "I", transitions, town(10**9, I=100), parameters=values)
    (tmp_path / "s.toml").write_text(scenario.to_toml())
    (tmp_path / "cases.csv").write_text("time,cases\n1,100\n2,100\n3,100\n")
    words = ["fit", tmp_path / "s.toml", tmp_path / "cases.csv", "--from-dfe", "--starts", 1]
    assert invoke([*words, "--fit", "beta=1:5", "--seed", 1, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["values"] == pytest.approx({"beta": 4}, rel=1e-4)
    for key in ("phi", "initial.I"):
        assert invoke([*words, "--fit", f"{key}=1:5"]) == 2
        assert f"{key!r} would change it" in capsys.readouterr().err


@pytest.mark.parametrize("bounds", ["beta", "beta=1", "=0:1", "beta=a:b", "beta=0:1:2"])
def test_bounds_that_cannot_be_read_exit_2(cases, bounds, capsys):
    assert invoke(["fit", "sir", cases, "--fit", bounds]) == 2
    assert "NAME=LOW:HIGH" in capsys.readouterr().err


def test_a_slip_comes_before_the_finding():
    report = Report("Title", "Finding.", notes=["Caveat."], scenario=case("textbook-rates"))
    assert str(report).startswith("Warning: Rates are per person")
    assert str(report).count("Rates are per person") == 1
    page = report._repr_html_()
    assert page.index("Rates are per person") < page.index("Finding.")
    assert json.loads(report.to_json())["notes"] == [*report.scenario.slips, "Caveat."]
