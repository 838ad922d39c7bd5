"""Reports and figures count people, and keep vectors and reservoirs apart."""

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.integrate import solve_ivp

import abm
import experiments
from experiments import plots
from experiments.findings.run import run_report
from experiments.plots.runs import plot_panels
from experiments.report import description
from tests.builders import build, case, town


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def runs():
    """Runs in which nothing happens to 100 living people, 10 of them ill, or to anything else."""
    start = town(105, I=10, D=5, Sv=7000, Iv=300, W=90_000)
    kinds = {"dead": ["D"], "vectors": ["Sv", "Iv"], "reservoirs": ["W"]}
    states = ["S", "I", "D", "Sv", "Iv", "W"]
    return abm.simulate(build(states, ["I", "Iv", "W"], ["I -> D : 1e-12"], start, **kinds), 2, 1)


def test_figures_of_cases_count_people(runs):
    assert set(plots.plot_cases(runs).lines[-1].get_ydata()) == {10}
    assert plots.plot_cities(runs).collections[0].get_array().max() == 0.1
    network = plots.plot_network(runs.scenario)
    assert network.collections[0].get_array().tolist() == [0.1]
    assert network.texts[0].get_text() == "Town\n100"
    assert [line.get_label() for line in plots.plot_states(runs).lines] == ["S", "I", "D"]


def test_each_species_has_its_own_axes(runs):
    drawn = [(ax.get_ylabel(), [line.get_label() for line in ax.lines]) for ax in plot_panels(runs)]
    assert drawn == [
        ("People present", ["I"]),
        ("People", ["S", "D"]),
        ("Vectors", ["Iv"]),
        ("Vectors", ["Sv"]),
        ("Reservoirs", ["W"]),
    ]


def test_a_report_lists_each_species_apart(runs):
    report = run_report(runs, bulk=False)
    columns = {table.name: list(table.frame) for table in report.tables[1:]}
    assert columns == {
        "final": ["S", "I", "D"],
        "final_vectors": ["Sv", "Iv"],
        "final_reservoirs": ["W"],
    }
    assert "nothing in Iv, W" in report.notes[0]
    assert "100 people, 7,300 vectors" in description.overview(runs.scenario)


def test_a_sweeps_ode_counts_people():
    def siwr(t, y):
        S, I, W = y
        new = S * (0.25 * I + 0.005 * W) / 10_000
        return -new, new - 0.25 * I, 5 * I - 0.1 * W

    times = np.linspace(0, 80, 8001)
    S, I, _ = solve_ivp(siwr, (0, 80), [9999, 1, 500], t_eval=times, rtol=1e-10, atol=1e-10).y
    row = experiments.sweep(case("cholera"), {"initial.W": [500]}, 1, 1, until=80).iloc[0]
    found = row[["people", "ode_final_size", "ode_peak", "ode_final_cases"]].tolist()
    assert found == pytest.approx([10_000, 9999 - S[-1], I.max(), I[-1]], rel=1e-4)


def test_the_diagram_draws_shedding_from_the_cases_and_marks_any_stage():
    ax = plots.plot_flow_diagram(case("cholera"))
    (dashed,) = [patch for patch in ax.patches if patch.get_linestyle() == "--"]
    ends = dashed._path_original.vertices[[0, -1], 0]
    boxes = {text.get_text(): text.get_position()[0] for text in ax.texts}
    assert ends == pytest.approx([boxes["I"], boxes["W\nreservoir"]], abs=0.35)
    words = [
        text.get_text() for text in plots.plot_flow_diagram(case("incubating-mosquitoes")).texts
    ]
    assert {"0.1 (at any stage)", "Ev\nvector\n10 stages"} <= set(words)


def test_a_parameter_says_what_it_changes_with():
    values = {"foi": "I / N", "season": "1 + cos(t)", "both": "foi * season"}
    scenario = build("SI", "I", ["S -> I : both"], town(9, I=1), parameters=values)
    frame = description.tables(scenario)[0].frame.set_index("parameter")
    assert frame.loc[list(values), "value"].tolist() == [
        "changes with the counts",
        "changes with time",
        "changes with the counts and time",
    ]
