import html
import json
import math
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import abm
from abm import Estimate, ScenarioError
from experiments.commands.shared import Output
from experiments.plots import style
from experiments.plots.diagram import plot_flow_diagram
from experiments.report import Report, Table
from experiments.report.equations import Equations
from experiments.report.folder import write_folder
from experiments.text import number
from tests.builders import build, town


def small(value=1):
    return Report("Title", "Finding.", [Table("numbers", "Numbers", pd.DataFrame({"x": [value]}))])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_json_is_strict():
    frame = pd.DataFrame({"share": [Estimate(0.5, 0.25, math.inf)]}, pd.Index(["A"], name="city"))
    data = {"array": np.array([1.5, np.nan]), "count": np.int64(3), "far": -math.inf}
    report = Report("T", "F", [Table("t", "T", frame)], data=data)
    parsed = json.loads(report.to_json(), parse_constant=pytest.fail)
    assert (parsed["array"], parsed["count"], parsed["far"]) == ([1.5, None], 3, None)
    assert parsed["tables"]["t"] == [
        {"city": "A", "share": 0.5, "share_low": 0.25, "share_high": None}
    ]


@pytest.mark.parametrize(
    ("value", "text"),
    [(1234567.8, "1,234,568"), (0.000123456, "0.00012346"), (2.164e16, "2.164e+16"), (7, "7")],
)
def test_numbers_keep_their_figures(value, text):
    assert number(value) == text


def test_the_terminal_gets_text_as_text_and_says_what_it_leaves_out():
    frame = pd.DataFrame({"city": ["[red]A[/x]", "\x1b[2J", "C"]})
    text = str(Report("T", "F", [Table("t", "T", frame, rows=2)]))
    assert "[red]A[/x]" in text
    assert "\\x1b[2J" in text
    assert "and 1 more" in text


def test_a_scenarios_notes_are_shown():
    scenario = build("S", "", [], town(1), parameters={"spare": 1})
    assert "No expression uses the parameter 'spare'" in str(Report("T", "F", scenario=scenario))


@pytest.mark.parametrize("name", ["$x^$", r"a\$b$", "_hidden", "$"])
def test_a_label_is_never_mathematics_and_never_dropped(name):
    from matplotlib.cbook import is_math_text
    from matplotlib.figure import Figure

    ax = Figure().subplots()
    ax.plot([0], label=style.label(name))
    (text,) = ax.legend().get_texts()
    assert not is_math_text(text.get_text())
    assert text.get_text().replace(r"\$", "$").strip() == name


def test_a_second_report_keeps_the_first_and_the_users_files(tmp_path):
    small(1).write(tmp_path)
    (tmp_path / "notes.csv").write_text("mine")
    small(2).write(tmp_path)
    small(3).write(tmp_path)
    places = ["earlier/1", "earlier/2", "."]
    assert [pd.read_csv(tmp_path / place / "numbers.csv").x[0] for place in places] == [1, 2, 3]
    assert (tmp_path / "notes.csv").read_text() == "mine"


@pytest.mark.parametrize("name", ["numbers.csv", "Plot.PNG", "scenario.toml", "report.html"])
def test_a_folder_of_the_users_own_results_is_refused_before_the_work(name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(ScenarioError, match=f"already holds {name}"):
        Output(tmp_path, False)
    assert contents(tmp_path) == {tmp_path / name: b"mine"}


def test_a_file_in_the_way_of_the_folder_is_refused(tmp_path):
    (tmp_path / "file").write_text("mine")
    for out in (tmp_path / "file", tmp_path / "file" / "inside"):
        with pytest.raises(ScenarioError, match="is not a folder"):
            Output(out, False)


def test_a_log_beside_the_report_is_left_alone(tmp_path):
    (tmp_path / "log.txt").write_text("mine")
    assert small().write(tmp_path).is_file()
    assert (tmp_path / "log.txt").read_text() == "mine"


def test_a_full_disk_leaves_the_folder_as_it_was_and_still_prints(tmp_path, capsys):
    def fill(path):
        raise OSError(28, "No space left on device")

    small(1).write(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ScenarioError, match="No space left"):
        Output(tmp_path, False).emit(replace(small(2), files={"big": fill}))
    assert contents(tmp_path) == before
    assert "Finding." in capsys.readouterr().out


def test_a_commands_own_folder_replaces_only_an_unedited_report(tmp_path):
    assert write_folder(small(1), tmp_path, own_folder=True) is None
    assert write_folder(small(2), tmp_path, own_folder=True) is None
    (tmp_path / "numbers.csv").write_text("edited")
    earlier = write_folder(small(3), tmp_path, own_folder=True)
    assert contents(earlier) == {earlier / "numbers.csv": b"edited"}


def spoken(scenario):
    """Return the equations on one line each, with a fraction as {a|b} and an index after _."""

    def read(element):
        parts = [read(child) for child in element]
        forms = {"mfrac": "{{{}|{}}}", "msub": "{}_{} ", "munder": "{}_{} ", "msup": "{}^{}"}
        form = forms.get(element.tag)
        return form.format(*parts) if form else (element.text or "") + "".join(parts)

    lines = (
        ElementTree.fromstring(f"<math>{''.join(line)}</math>") for line in Equations(scenario)
    )
    return [read(line).replace(" ", "") for line in lines]


def test_the_equations_of_sir():
    rates = ["S -> I : beta * I / N", "I -> R : gamma"]
    scenario = build("SIR", "I", rates, town(9, I=1), parameters={"beta": 1, "gamma": 1})
    assert spoken(scenario) == ["{dS|dt}=−{βI|N}S", "{dI|dt}={βI|N}S−γI", "{dR|dt}=γI"]


def test_the_equations_of_travellers_read_each_parameter_in_the_right_city():
    lines = spoken(abm.load("two-cities"))
    assert lines[0] == (
        "{dS_hc|dt}=γI_hc+θ_hV_hc+[c=h]∑_kd(S_hk+I_hk+V_hk)"
        "−{β_cI_c|N_c}S_hc−φ_hS_hc−dS_hc+travel(S_hc)"
    )
    assert lines[3] == "travel(X_hh)=∑_k(return_hkX_hk−leave_hkX_hh)"


@pytest.mark.parametrize(
    ("rate", "shown"),
    [
        ("a - (b - 1)", "(a−(b−1))"),
        ("(a + b) * 2 * 3", "(a+b)·2·3"),
        ("(a * b) ^ 2", "(ab)^2"),
        ("(a / b) ^ 2", "({a|b})^2"),
        ("season * a", "season(t)a"),
    ],
)
def test_a_rate_keeps_its_meaning(rate, shown):
    values = {"a": 3, "b": 2, "season": "1 + cos(t)"}
    scenario = build("S", "", [f"S -> : {rate}"], town(1), parameters=values)
    assert spoken(scenario) == [f"{{dS|dt}}=−{shown}S"]


def test_stages_each_get_an_equation():
    scenario = build("ER", "E", ["E -> R : k"], town(1), parameters={"k": 1}, stages={"E": 2})
    assert spoken(scenario)[1:] == ["{dE^(2)|dt}=2kE^(1)−2kE^(2)", "{dR|dt}=2kE^(2)"]


def test_the_diagram_shows_every_rate_on_the_axes_it_is_given():
    from matplotlib.figure import Figure

    scenario, ax = abm.load("two-cities"), Figure().subplots()
    assert plot_flow_diagram(scenario, ax) is ax
    words = [text.get_text() for text in ax.texts]
    assert {"S", "I", "V", "beta * I / N", "sigma * beta * I / N", "home.phi"} <= set(words)
    assert "Anyone dies and is replaced by a newborn S, at rate d" in words


def test_a_page_is_offline_and_holds_users_text_as_text(tmp_path):
    name = '<img src="http://x"> $\\frac{ & =1'
    cities = {name: {"population": 5, "mu": 1}, "=2+2": {"population": 5, "mu": 2}}
    scenario = build("S", "", ["S -> : mu"], cities, title=name, time_unit=name)
    table = Table("t", name, pd.DataFrame({name: list(cities)}), name)
    report = Report(name, name, [table], notes=[name], scenario=scenario, command=name)
    page = report.write(tmp_path).read_text(encoding="utf-8")
    assert html.escape(name) in page
    assert {source[:5] for source in re.findall(r'src="(.*?)"', page)} == {"data:"}
    assert {(tmp_path / link).is_file() for link in re.findall(r'href="(.*?)"', page)} == {True}
    assert "<img" not in report._repr_html_()
    assert pd.read_csv(tmp_path / "t.csv")[name][1] == "'=2+2"
    assert abm.load(tmp_path / "scenario.toml") == scenario
