import json

import numpy as np
import pytest

import abm
from experiments.cli import invoke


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


@pytest.mark.parametrize("bounds", ["beta", "beta=1", "=0:1", "beta=a:b", "beta=0:1:2"])
def test_bounds_that_cannot_be_read_exit_2(cases, bounds, capsys):
    assert invoke(["fit", "sir", cases, "--fit", bounds]) == 2
    assert "NAME=LOW:HIGH" in capsys.readouterr().err
