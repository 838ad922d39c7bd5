"""What a sweep keeps of triggers."""

import math

import numpy as np
import pandas as pd
import pytest

import abm
import experiments
from tests.builders import build, town


@pytest.mark.filterwarnings("ignore::odecheck.TheoryWarning")
def test_a_sweep_records_a_campaign_that_comes_after_the_last_case(tmp_path):
    item = {"when": "R >= 1", "delay": "wait", "move": "S -> R", "count": 4}
    keys = {"parameters": {"wait": 1}, "interventions": [item], "duration": 3}
    scenario = build("SIR", "I", ["I -> R : 1"], town(9, I=1), **keys)
    summary = experiments.sweep(scenario, {"wait": [1, 2.5]}, 400, 1, out=tmp_path, workers=1)
    for _, row in summary.iterrows():
        chance = 1 - math.exp(row["wait"] - 3)
        assert row["acted_share.1"] == pytest.approx(chance, abs=3.9 * 0.5 / 20)
        assert row["moved.1"] == pytest.approx(4 * row["acted_share.1"])
    stored = pd.concat(map(pd.read_parquet, tmp_path.glob("points/*/runs-*")))
    stored = stored.query("point == 0").sort_values("replicate")
    runs = abm.simulate(scenario, 400, int(summary["seed"][0]))
    assert np.array_equal(stored["acted.1"], runs.acted[:, 0])
