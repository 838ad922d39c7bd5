import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import experiments
from experiments import plots
from experiments.cli import invoke
from experiments.findings.sweep import sweep_report

QUICK = ["--replicates", "16", "--seed", "1", "--until", "20"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_it_writes_the_summary_and_a_page_and_solves_for_the_threshold(tmp_path, capsys):
    words = ["sweep", "two-cities", "--vary", "g=0:0.1:3", *QUICK, "--out", str(tmp_path)]
    assert invoke(words) == 0
    assert "1 at g = 0.005282" in " ".join(capsys.readouterr().out.split())
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert summary.g.tolist() == [0, 0.05, 0.1]
    assert summary.r0[2] == pytest.approx(0.8598979)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "data:image/png" in page and 'href="summary.csv"' in page
    assert (tmp_path / "curves.pdf").exists()


def test_a_failed_point_is_reported_with_exit_code_1(capsys):
    assert invoke(["sweep", "sir", "--vary", "gamma=-1,0.1", *QUICK, "--json"]) == 1
    found = json.loads(capsys.readouterr().out)
    assert [row["status"] for row in found["summary"]] == ["failed", "ok"]
    assert "Point 0 (gamma = -1) failed" in found["notes"][0] and "negative" in found["notes"][0]


def test_a_sampled_design_ranks_its_inputs_and_leaping_is_labelled(capsys):
    vary = ["--vary", "beta=0.1:0.5", "--vary", "gamma=0.05:0.5:log", "--method", "leap"]
    assert (
        invoke(["sweep", "sir", *vary, "--design", "lhs", "--samples", "12", *QUICK, "--json"]) == 0
    )
    found = json.loads(capsys.readouterr().out)
    beta, gamma = (row for row in found["tables"]["correlations"] if row["outcome"] == "r0")
    assert beta["low"] > 0 > gamma["high"]
    assert found["approximate"] and "approximate" in found["notes"][0]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--vary", "g"], "write NAME=VALUES"),
        (["--vary", "g=0", "--vary", "g=1"], "twice"),
        (["--vary", "beta=0,1", "--set", "A.beta=2"], "would replace --set A.beta"),
        (["--vary", "g=0:1:0.1"], "not a step"),
    ],
)
def test_bad_input_is_one_message(words, message, capsys):
    assert invoke(["sweep", "two-cities", *words]) == 2
    captured = capsys.readouterr()
    assert message in captured.err and not captured.out


def test_the_heat_map_puts_each_cell_and_the_line_of_r0_where_they_belong(small):
    summary = experiments.sweep(
        small, {"gamma": [0.3, 0.1], "beta": [0.05, 0.2, 0.4]}, 1, 1, until=1
    )
    ax = plots.plot_sweep_heat_map(summary, "r0")
    mesh, contour = ax.collections
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("gamma", "beta")
    np.testing.assert_allclose(
        mesh.get_array(), np.outer([0.05, 0.2, 0.4], [10, 10 / 3]), rtol=1e-6
    )
    line = contour.get_paths()[0].vertices
    assert line[0] == pytest.approx([0.1, 0.1]) or line[-1] == pytest.approx([0.1, 0.1])
    assert [figure.name for figure in sweep_report(small, summary).figures] == ["heat_maps"]


def test_the_curve_marks_the_step_in_which_r0_passes_1(small):
    summary = experiments.sweep(small, {"beta": [0.4, 0.05, 0.2]}, 8, 1, until=1)
    ax = plots.plot_sweep_curve(summary, "extinction_time")
    (step,) = ax.patches
    corners = step.get_patch_transform().transform(step.get_path().vertices)[:, 0]
    assert (corners.min(), corners.max()) == pytest.approx((0.05, 0.2))
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["Agents", "After the end", "R0 = 1"]
    assert ax.get_ylabel() == "Median extinction time (days)"


def test_three_inputs_get_scatter_plots_and_correlations(small):
    vary = {"beta": [0.05, 0.4], "gamma": [0.1, 0.2], "initial.I": [1, 5]}
    report = sweep_report(small, experiments.sweep(small, vary, 4, 1, until=5))
    shares, *_, ranked = report.figures
    assert [ax.get_xlabel() for ax in shares.draw()] == list(vary)
    assert [label.get_text() for label in ranked.draw()[0].get_yticklabels()] == list(vary)
