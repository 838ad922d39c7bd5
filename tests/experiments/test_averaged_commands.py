"""The commands run the averaged method, label it, pass on its doubts, and suggest it."""

import json

import pytest

import abm
from experiments import cluster
from experiments.benchmarks import averaging
from experiments.cli import invoke
from tests.abm.engine.test_averaged import towns


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "towns.toml"
    path.write_text(towns(100, stay=0.05).to_toml())
    return str(path)


def printed(capsys, *words):
    assert invoke([*words, "--seed", "1", "--workers", "1", "--json"]) == 0
    out, err = capsys.readouterr()
    return json.loads(out), err


def test_run_is_labelled_and_notes_slow_travel(file, capsys):
    report, err = printed(capsys, "run", file, "--method", "averaged", "--set", "back=0.2")
    assert report["method"] == "averaged" and report["approximate"] and "averaged" not in err
    assert "approximate (averaged travel)" in report["notes"][0]
    assert "too slow to average" in report["notes"][1]


def test_a_sweep_notes_the_points_that_are_too_slow(file, capsys):
    report, _ = printed(capsys, "sweep", file, "--method", "averaged", "--vary", "back=20,0.2")
    assert report["approximate"]
    assert ["too slow" in row["note"] for row in report["summary"]] == [False, True]


@pytest.mark.parametrize("words", [["run"], ["sweep", "--vary", "beta=1,2"]])
def test_it_is_suggested_where_trips_are_most_of_the_work(file, capsys, words):
    words = [words[0], file, *words[1:], "--replicates", "2"]
    assert "--method averaged" in printed(capsys, *words)[1]
    assert "--method averaged" not in printed(capsys, *words, "--set", "mobility=0.001")[1]


def test_a_cluster_gives_the_same_runs_and_warning():
    distributed = pytest.importorskip("distributed")
    scenario, options = towns(50, stay=3), {"method": "averaged"}
    settings = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**settings) as client, pytest.warns(abm.AveragingWarning):
        spread = cluster.summarise(scenario, 40, 1, scheduler=client, **options)
        here = abm.summarise(scenario, 40, 1, **options)
    assert (spread.extinction_time == here.extinction_time).all() and spread.notes == here.notes
    assert spread.sd == pytest.approx(here.sd)


def test_the_benchmark_state_has_the_outbreaks_of_a_branching_process(monkeypatch):
    monkeypatch.setattr(averaging, "_EXACT_EVENTS", 1000)
    for row in averaging.speed(averaging.commuting_state(6, 30, 1e6), 5000):
        for name, value in (("no secondary case", 0.625), ("infections", 1.5)):
            assert abs(row[name].value - value) < row[name].high - row[name].low  # 3.9 errors


def test_extinction_averages_every_part_that_makes_runs(file, capsys):
    words = ["extinction", file, "--replicates", "30", "--only", "early", "--only", "local"]
    report, err = printed(capsys, *words, "--only", "times", "--method", "averaged")
    assert report["method"] == "averaged" and report["approximate"] and "averaged" not in err
    assert report["notes"].count("The runs are approximate (averaged travel).") == 1
    assert "--method averaged" in printed(capsys, *words)[1]
