"""Every command keeps a user's text as text, in its figures, its tables and its page."""

import csv

import pytest
from matplotlib.cbook import is_math_text
from matplotlib.figure import Figure
from matplotlib.text import Text

from tests.builders import build

FIRST, SECOND, UNIT = '=1+"$\\frac{$"', "<b>$^$'", "@<b>$_$"
COMMANDS = {
    "run": ["--replicates", 2, "--points", 3, "--trace"],
    "analyze": ["--sensitivity", "--grid", f"{FIRST}.beta=1,2", "--threshold", f"{FIRST}.beta=0:3"],
    "check": ["--budget", 1e6],
    "extinction": ["--replicates", 20, "--only", "early", "--only", "times", "--only", "local"],
    "sweep": ["--vary", f"{FIRST}.beta=1,2", "--replicates", 2],
    "fit": ["cases.csv", "--fit", f"{FIRST}.beta=1:3", "--starts", 1],
}


@pytest.mark.parametrize("command", COMMANDS)
def test_awkward_names_stay_text(command, answer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with open("cases.csv", "w", newline="") as file:
        csv.writer(file).writerows([("time", "city", "cases"), (1, FIRST, 9), (2, FIRST, 14)])
    cities = {name: {"population": 50, "initial": {"I": 3}} for name in (FIRST, SECOND)}
    scenario = build(
        "SI",
        "I",
        ["S -> I : beta * I / N", "I -> S : 1"],
        cities,
        parameters={"beta": 2},
        routes=[{"from": FIRST, "to": SECOND, "rate": 0.1, "return": 1}],
        title=SECOND,
        time_unit=UNIT,
        duration=2,
    )
    drawn = []

    def note_the_text(figure, path, **options):
        drawn.extend(text.get_text() for text in figure.findobj(Text))
        path.touch()

    monkeypatch.setattr(Figure, "savefig", note_the_text)
    words = [*COMMANDS[command], "--seed", 1, "--out", "out"]
    answer(command, scenario, *words, status=3 * (command == "check"))
    assert any("\\$" in text for text in drawn)
    assert [text for text in drawn if is_math_text(text) and "mathdefault" not in text] == []
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;" in page and "<b>" not in page
    assert "\\$" not in page
    tables = [path.read_text("utf-8-sig") for path in (tmp_path / "out").glob("*.csv")]
    cells = [cell for text in tables for row in csv.reader(text.splitlines()) for cell in row]
    assert any(FIRST in cell for cell in cells)
    assert [cell for cell in cells if cell.startswith(("=", "@"))] == []
