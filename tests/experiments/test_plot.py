"""One call draws each result, with names in any script."""

import io
import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager, pyplot

import abm
import experiments
import odecheck
from experiments.plots import fonts, results, style
from experiments.report import Figure, Report, Table
from odecheck import extinction
from tests.builders import build, sis, town

SIS = sis(20, 1.5, 4)
SIR = build("SIR", "I", ["S -> I : 2 * I / N", "I -> R : 1"], town(12, I=1))
RESULTS = {
    "Outcomes": lambda: abm.simulate(SIS, 5, 1),
    "Scenario": lambda: SIS,
    "MajorOutbreaks": lambda: odecheck.major_outbreaks(abm.summarise(SIR, 5, 1)),
    "Solution": lambda: odecheck.solve(SIS),
    "LinearNoise": lambda: odecheck.linear_noise(SIS, 2),
    "Outbreak": lambda: odecheck.outbreak(SIS),
    "Branching": lambda: extinction.branching(SIS),
    "ExtinctionTimes": lambda: extinction.extinction_times(SIS, replicates=20, seed=1),
    "MasterEquation": lambda: extinction.master_equation(SIR),
    "QuasiStationary": lambda: extinction.master_equation(SIS).quasi_stationary(),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", RESULTS)
def test_every_kind_of_figure_is_drawn_on_the_axes_given(name):
    result = RESULTS[name]()
    for kind in results.KINDS[name]:
        ax = pyplot.figure(1, clear=True).subplots()
        assert experiments.plot(result, kind, ax) is ax
        assert (ax.has_data() or ax.texts) and pyplot.get_fignums() == [1]


def test_runs_plot_themselves_with_the_ode_over_them():
    ax = (runs := abm.summarise(SIS, 5, 1)).plot()
    (ode,) = (line for line in ax.lines if line.get_label() == "ODE")
    level = 20 / 3  # the logistic curve of SIS
    exact = level / (1 + (level / 4 - 1) * np.exp(-0.5 * runs.times))
    assert ode.get_ydata() == pytest.approx(exact, rel=1e-5) and len(pyplot.get_fignums()) == 1


def test_what_cannot_be_drawn_is_refused_before_any_figure_is_made():
    runs = abm.simulate(SIS, 2, 1)
    for draw, message in (
        (lambda: runs.plot("final_size"), "Did you mean 'final_sizes'"),
        (lambda: runs.plot("map", boundary="a"), "Did you mean 'boundaries'"),
        (lambda: experiments.plot(SIS, "arrival"), "needs runs"),
        (odecheck.equilibria(SIS)[0].plot, "no figure .* Equilibrium"),
    ):
        with pytest.raises(abm.ScenarioError, match=message):
            draw()
    assert not pyplot.get_fignums()


@pytest.fixture
def few_fonts(monkeypatch, tmp_path):
    """Leave one font installed, whose only letter is a solid square for 海."""
    pen, builder = TTGlyphPen(None), FontBuilder(1000)
    pen.moveTo((0, 0))
    for corner in ((0, 900), (900, 900), (900, 0)):
        pen.lineTo(corner)
    pen.closePath()
    builder.setupGlyphOrder([".notdef", "sea"])
    builder.setupCharacterMap({ord("海"): "sea"})
    builder.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "sea": pen.glyph()})
    builder.setupHorizontalMetrics(dict.fromkeys([".notdef", "sea"], (1000, 0)))
    builder.setupHorizontalHeader(ascent=900, descent=-100)
    builder.setupNameTable({"familyName": "Sea", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path := str(tmp_path / "sea.ttf"))
    own = [font for font in font_manager.fontManager.ttflist if font.name == "DejaVu Sans"]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [path])
    monkeypatch.setattr(fonts, "_said", set())
    for name in ("_installed", "_fallbacks"):
        monkeypatch.setattr(fonts, name, cache(getattr(fonts, name).__wrapped__))


def named(name):
    return abm.simulate(build("SI", "I", ["I -> S : 1"], {name: {"population": 2}}), seed=1)


def test_a_font_installed_after_matplotlib_is_used_without_a_warning(few_fonts):
    with warnings.catch_warnings(action="error"):
        ax = named("_Тверь $海$").plot("states")
        ax.figure.savefig(io.BytesIO())
    assert ax.title.get_fontfamily()[-1] == "Sea"


def test_a_missing_font_is_named_once_in_place_of_matplotlibs_warnings(few_fonts):
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            named("दिल्ली").plot("states").figure.savefig(io.BytesIO())
    said = [str(warning.message) for warning in caught if "3.11" not in str(warning.message)]
    assert len(said) == 1 and "Noto Sans Devanagari" in said[0]


def test_a_report_notes_a_missing_font(few_fonts, tmp_path):
    figures = [Figure(name, "", lambda: style.axes().set_title("上海")) for name in "ab"]
    with pytest.warns(fonts.FontWarning) as caught:
        page = Report("", "", figures=figures).write(tmp_path / "out")
    assert page.read_text(encoding="utf-8").count("Noto Sans CJK") == len(caught) == 1


def test_the_first_figure_leaves_a_notebooks_backend_set_up(monkeypatch):
    """Such a backend turns interactive mode on as it is loaded, and shows nothing without it."""
    make, calls = pyplot.figure, []

    def figure(*arguments, **options):
        pyplot.interactive(pyplot.isinteractive() or not calls)
        calls.append(1)
        return make(*arguments, **options)

    monkeypatch.setattr(pyplot, "figure", figure)
    style._load_backend.cache_clear()
    with pyplot.ioff():
        style.axes()
        assert pyplot.isinteractive()


def test_a_table_that_is_cut_shows_its_highest_rows():
    frame = pd.DataFrame({"city": [f"c{k}" for k in range(60)], "risk": np.arange(60) % 50})
    text = str(Report("", "", [Table("risks", "", frame, rank="risk")]))
    assert re.findall(r"c(\d+)", text) == [str(k) for k in range(49, 39, -1)]
    assert "50 more, none higher in risk" in text
