import math
import shlex
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import abm
from experiments import plots
from experiments.commands import run
from experiments.findings.run import run_report
from tests.builders import build, town
from tests.experiments.printed import near


@pytest.fixture
def result(answer):
    return partial(answer, "run")


def test_one_case_recovers_at_an_exponential_time(result):
    scenario = build("SI", "I", ["I -> S : 1"], town(1, I=1))
    outcomes = result(scenario, "--until", 1, "--replicates", 4000, "--seed", 1)["outcomes"]
    assert near(outcomes["faded_out"], 1 - math.exp(-1))
    assert near(outcomes["first_fadeout_time"], 1 - 1 / (math.e - 1))  # given that it is before 1


def test_an_import_is_a_reintroduction_and_not_an_end(result):
    later = [{"at": 9.999, "move": "S -> I", "count": 5}]
    scenario = build("SI", "I", ["I -> S : 5"], town(9, I=1), interventions=later)
    outcomes = result(scenario, "--seed", 1)["outcomes"]
    values = [outcomes[key]["value"] for key in ("fadeouts", "reintroductions", "eliminated")]
    assert values == [1, 1, 0]


def test_the_reported_command_repeats_a_run_whose_seed_was_drawn(result):
    first = result("sir")
    again = result(*shlex.split(first["provenance"]["command"])[2:])
    assert (again["seed"], again["tables"]) == (first["seed"], first["tables"])


def test_the_scenario_options_apply(result):
    arguments = ["--set", "g=0", "--scale", 100, "--from-dfe", "--until", 1e-9, "--replicates", 1]
    city = result("two-cities", *arguments)["tables"]["final"][1]
    births = 1 / (75 * 365)
    assert city["V"] == round(150_000 * 0.1 / (0.1 + 0.01 + births))
    assert city["V_low"] is None


def test_too_many_trajectories_are_summarised_with_the_same_answer(result, monkeypatch, tmp_path):
    whole = result("sir", "--seed", 1)
    monkeypatch.setattr(run, "MOST_KEPT_BYTES", 0)
    brief = result("sir", "--seed", 1, "--out", tmp_path)
    assert brief["outcomes"] == whole["outcomes"]
    assert brief["tables"]["final"][0] == pytest.approx(whole["tables"]["final"][0])
    assert "too large to keep" in brief["notes"][0]
    assert not (tmp_path / "counts.csv").exists()


def test_leaping_is_labelled(result):
    printed = result("sir", "--method", "leap", "--seed", 1)
    assert printed["approximate"]
    assert "approximate" in printed["title"]
    assert "approximate" in printed["notes"][0]


def test_a_scenario_with_no_infection_runs(result):
    printed = result(build("S", "", ["S -> : 100"], town(7)), "--seed", 1)
    assert list(printed["outcomes"]) == ["n_events"]
    assert printed["outcomes"]["n_events"]["value"] == 7


def test_the_folder_holds_the_runs_and_who_infected_whom(result, tmp_path):
    chosen = ["--seed", 3, "--first-replicate", 5, "--replicates", 2, "--until", 50, "--points", 6]
    result("two-cities", *chosen, "--trace", "--out", tmp_path)
    expected = abm.simulate(abm.load("two-cities"), 7, 3, np.linspace(0, 50, 6))
    assert (abm.load_runs(tmp_path / "runs.npz").counts == expected.counts[5:]).all()
    for frame in (
        pd.read_csv(tmp_path / "counts.csv"),
        pd.read_parquet(tmp_path / "counts.parquet"),
    ):
        assert frame["count"].tolist() == expected.counts[5:].ravel().tolist()
    tree = pd.read_csv(tmp_path / "transmissions.csv")
    assert tree["infector"].notna().sum() == expected.final_size[5]
    assert (tmp_path / "cases.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "cases.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("plot", ["plot_cases", "plot_states", "plot_cities"])
def test_a_plot_draws_awkward_names_on_the_axes_it_is_given(plot):
    cities = {"$\\frac{$": {"population": 5, "initial": {"I": 2}}, "Empty": {"population": 0}}
    runs = abm.simulate(build("SI", "I", ["I -> S : 1"], cities, time_unit="$^$"), 3, 1)
    ax = Figure().subplots()
    assert getattr(plots, plot)(runs, ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() == r"Time (\$^\$)"


def test_the_mean_of_cases_counts_a_stopped_run_as_none():
    scenario = build("SI", "I", ["I -> S : 0.2"], town(1, I=1))
    stopped = abm.simulate(scenario, 50, 1, stop_at_extinction=True)
    line = plots.plot_cases(stopped, Figure().subplots()).lines[-1]
    alive = (stopped.extinction_time[:, None] > stopped.times).mean(axis=0)
    assert line.get_ydata() == pytest.approx(alive)


def test_tables_saved_in_pieces_read_back_whole(monkeypatch, tmp_path):
    monkeypatch.setattr("abm.results.pieces.ROWS", 20)
    monkeypatch.setattr("experiments.findings.run.SPREADSHEET_ROWS", 50)
    monkeypatch.setattr("experiments.report.files._save_figure", lambda *_: [])
    monkeypatch.setattr("experiments.report.files.page", lambda *_: "")
    runs = abm.simulate("sir", 3, 1, range(11))
    run_report(runs).write(tmp_path)
    for name, whole in (("incidence", runs.incidence_frame()), ("summary", runs.summary())):
        saved = pd.read_parquet(tmp_path / f"{name}.parquet")
        pd.testing.assert_frame_equal(saved, whole)
        assert saved.attrs == whole.attrs
    assert len(pd.read_csv(tmp_path / "summary.csv")) == 33
    assert not (tmp_path / "incidence.csv").exists()


def test_the_answer_leads_with_the_chance_of_a_major_outbreak(result):
    town = ["--set", "population=2000", "--set", "initial.I=1", "--points", 2, "--seed", 1]
    printed = result("sir", *town, "--replicates", 1000)
    assert printed["finding"].startswith("The chance of a major outbreak")
    assert near(printed["outcomes"]["major_outbreak"], 2 / 3)
    assert printed["major_outbreaks"]["range"][0] > 1700
    assert "no clear split" not in printed["finding"]
    none = result("sir", *town, "--major", 2001)
    assert none["outcomes"]["major_outbreak"]["value"] == 0 and "no clear split" in none["finding"]


def test_the_histogram_holds_every_run_and_parts_the_two_kinds():
    runs = abm.simulate(abm.load("sir").with_values({"initial.I": 1}), 200, 1, [160])
    minor, major = plots.plot_final_sizes(runs, Figure().subplots(), major=333).containers
    assert sum(major.datavalues) == pytest.approx((runs.final_size >= 333).mean())
    assert sum(minor.datavalues) + sum(major.datavalues) == pytest.approx(1)
