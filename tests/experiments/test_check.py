import json

import pandas as pd
import pytest

import abm
from experiments.cli import invoke
from experiments.findings.check import verdict_report
from experiments.plots.verdict import plot_comparison
from experiments.studies import ode_limit
from odecheck import solve, validate
from odecheck.verdict.bands import Ensemble
from tests.builders import build, case

QUICK = ["check", "sir", "--seed", "1", "--budget", "3e7"]


def test_a_pass_prints_each_part_and_writes_the_figures(capsys, tmp_path):
    assert invoke([*QUICK, "--out", tmp_path]) == 0
    printed = capsys.readouterr().out
    for words in ("PASS.", "DFE: pass", "R0: pass", "Trajectory: pass", "At the real size:"):
        assert words in printed
    values = pd.read_csv(tmp_path / "comparisons.csv").set_index("quantity")
    assert values.theory["dominant cases"] == pytest.approx(3)
    assert {p.stem for p in tmp_path.glob("*.png")} >= {"comparison", "real_size", "offspring"}


def test_wrong_agents_exit_with_1(capsys):
    assert invoke([*QUICK, "--set-agents", "beta=0.315", "--until", "40", "--json"]) == 1
    result = json.loads(capsys.readouterr().out)
    assert (result["passed"], result["parts"]["R0"]) == (False, "fail")
    assert "beta = 0.315" in result["notes"][0]
    assert "At t = 40" in result["real_size"][0]


def test_an_inconclusive_check_exits_with_3(capsys):
    assert invoke([*QUICK[:4], "--budget", "1e6"]) == 3
    assert "Raise --budget" in capsys.readouterr().out


def test_a_bad_budget_exits_with_2(capsys):
    assert invoke([*QUICK[:4], "--budget", "-1"]) == 2
    assert "budget" in capsys.readouterr().err


def test_the_figure_draws_the_linear_noise_band_where_it_belongs():
    from matplotlib import pyplot

    scenario = build("X", "", ["-> X : 100", "X -> : 1"], {"$A$": {"population": 0}}, duration=20)
    (ax,) = plot_comparison(Ensemble.of(abm.simulate(scenario, 20, seed=1), solve(scenario)))
    ends = [line.get_ydata()[-1] for line in ax.lines[1:]]
    assert ends == pytest.approx([100, 83.55, 116.45], abs=0.01)
    assert ax.get_title() == r"X in \$A\$"
    pyplot.close(ax.figure)


def test_spread_and_bias_agree_with_the_master_equation_and_fall_as_they_should():
    report = ode_limit.study(seed=1, effort=100, sizes=(50, 100, 200))
    for row in report.tables[0].frame.itertuples():
        assert abs(row.bias.value - row.exact_bias) < row.bias.high - row.bias.low  # 3.9 errors
        assert abs(row.spread.value - row.exact_spread) < row.spread.high - row.spread.low
    # At these sizes the next order in 1/N still steepens both a little.
    assert report.data["spread_exponent"].value == pytest.approx(-0.5, abs=0.1)
    assert report.data["bias_exponent"].value == pytest.approx(-1, abs=0.25)


def test_until_keeps_the_notes_on_a_scenarios_tables(answer, tmp_path):
    (tmp_path / "towns.csv").write_text("city,population,mayor\nX,10,Ann\n")
    path = tmp_path / "s.toml"
    path.write_text('duration = 9\n[disease]\nstates = ["S"]\n[tables]\ncities = "towns.csv"')
    assert "mayor" in " ".join(answer("check", str(path), "--until", 1, "--seed", 1)["notes"])


def test_another_end_drops_a_note_that_it_makes_untrue():
    assert case("calendar-years").notes
    assert not case("calendar-years").with_duration(1965).notes


def test_r0_says_what_it_includes_and_when_runs_are_at_odds_with_it():
    report = verdict_report(validate(case("doses-a-day"), seed=1, budget=2e7))
    assert report.data["r0_includes"] == {"V": pytest.approx(1)}
    assert report.data["r_at_start"] == pytest.approx(3)
    assert "100% in V" in report.finding
    assert "Warning: R0 is 0, yet" in report.finding


def test_the_figure_tells_people_from_vectors():
    from matplotlib import pyplot

    scenario = case("incubating-mosquitoes").with_duration(1)
    panels = plot_comparison(Ensemble.of(abm.simulate(scenario, 20, seed=1), solve(scenario)))
    assert [ax.get_ylabel() for ax in panels] == ["People", "", "", "Vectors", "", ""]
    assert panels[0].figure.get_suptitle() == "20 runs of 10,000 people"
    pyplot.close(panels[0].figure)
