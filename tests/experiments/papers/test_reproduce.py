import json

import numpy as np
import pytest

from experiments.cli import invoke
from experiments.commands.reproduce import combined
from experiments.papers import critical_travel, turkey
from experiments.papers.comparison import Number, paper_report


@pytest.mark.parametrize(
    ("computed", "paper", "verdict"),
    [
        (0.85994, "0.8599", "agrees"),
        (0.85996, "0.8599", "differs"),
        (-4.52, "-4.50", "differs"),
        (76.7, "77", "agrees"),
        (np.nan, "77", "differs"),
        (1.0, "", "not in the paper"),
    ],
)
def test_a_number_agrees_only_if_it_rounds_to_the_papers(computed, paper, verdict):
    assert Number("x", computed, paper).verdict == verdict


def test_one_unexplained_difference_fails_the_whole():
    known = paper_report("a", "A", [Number("x", 2, "1", "A misprint.")], [], 1)
    unknown = paper_report("b", "B", [Number("x", 2, "1")], [], 1)
    assert "[1] A misprint." in str(known)
    assert (known.status, unknown.status, combined([known, unknown]).status) == (0, 1, 1)


def test_an_unknown_paper_exits_2(capsys):
    assert invoke(["reproduce", "turky"]) == 2
    assert "Did you mean 'turkey'" in capsys.readouterr().err


def test_the_median_interval_is_the_sign_tests_and_allows_unfinished_runs():
    found = critical_travel.median(np.append(np.arange(1.0, 99), [np.inf, np.inf]))
    assert (found.value, found.low, found.high) == (50.5, 40, 61)


@pytest.mark.slow
def test_a_wrong_model_fails_the_reproduction(monkeypatch):
    load = turkey.abm.load
    monkeypatch.setattr(turkey.abm, "load", lambda name: load(name).with_values({"xi": 0.45}))
    assert turkey.study(starts=1).status == 1


@pytest.mark.slow
def test_every_paper_is_reproduced_with_its_figures(tmp_path, capsys):
    assert invoke(["reproduce", "--seed", "1", "--json", "--out", str(tmp_path)]) == 0
    tables = json.loads(capsys.readouterr().out)["tables"]
    assert len(list(tmp_path.glob("*.png"))) == 18
    days = [row["3,000 people"] for row in tables["critical-travel-time"]]
    assert days[3] > days[-1]
