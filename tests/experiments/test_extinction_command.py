import math

import pytest

from tests.builders import build, sis, town
from tests.experiments.printed import near


@pytest.fixture
def ask(answer):
    def run(scenario, options="", status=0):
        return answer("extinction", scenario, "--seed=1", *options.split(), status=status)

    return run


def test_theory_stands_beside_runs_and_a_far_start_is_warned_of(ask):
    found = ask("two-cities", "--set g=0 --set A.initial.I=1 --only early --replicates 300")
    assert found["extinction_probability"] == pytest.approx(0.9042308)
    assert near(found["minor_share"], 0.9042308)
    assert "most dangerous in A," in found["finding"]
    assert any("far from the DFE" in note for note in found["notes"])


def test_a_small_system_gets_exact_answers_and_figures(ask, tmp_path):
    found = ask(sis(2, 2, 1), f"--until 1 --out {tmp_path / 'out'}")
    assert found["mean_extinction_time"] == pytest.approx(1.5)
    assert 0 < found["censored"] < found["replicates"]
    rows = {row["quantity"]: row for row in found["tables"]["exact"]}
    for quantity, exact in (("mean time to extinction", 1.5), ("mean new infections", 1)):
        row = rows[quantity]
        assert row["exact"] == pytest.approx(exact)
        assert abs(row["simulated"] - exact) < row["simulated_high"] - row["simulated_low"]
    for name in ("early_extinction", "survival", "quasi_stationary", "final_size"):
        assert (tmp_path / "out" / f"{name}.png").stat().st_size


def test_cities_alike_are_not_ranked_by_rounding_and_a_huge_run_is_left_out(ask):
    cities = {
        name: {"population": size} for name, size in zip("ABC", (3e9, 7e9, 11e9), strict=True)
    }
    routes = [{"from": "A", "to": to, "rate": 0.3, "return": 3} for to in "BC"]
    cities["A"]["initial"] = {"I": 1}
    found = ask(build("SI", "I", ["S -> I : 3 * I / N", "I -> S : 1"], cities, routes=routes))
    assert "equally dangerous in every city" in found["finding"]
    assert found["extinction_probability"] == pytest.approx(1 / 3)
    assert any("time to extinction" in n.lower() and "--scale" in n for n in found["notes"])


def test_parts_keep_to_the_budget_and_say_what_they_cut(ask):
    scenario = build("SI", "I", ["I -> S : 1"], town(1000, I=1000))  # 1,000 events a run
    one, two = (ask(scenario, f"--only times --budget 1e5 --workers {n}") for n in (1, 2))
    assert 90 < one["replicates"] <= 100 and one["tables"] == two["tables"]
    assert any("runs, not 1,000" in note and "--budget" in note for note in one["notes"])
    assert "--replicates" in ask(scenario, "--only times --budget 1e3", status=2)
    assert ask(scenario, "--only times --budget 1e3 --replicates 30")["replicates"] == 30


def test_a_small_budget_goes_to_the_first_seeding(ask):
    cities = {name: {"population": 1000, "initial": {"I": int(name == "A")}} for name in "ABC"}
    scenario = build("SI", "I", ["S -> I : 2 * I / N", "I -> S : 1"], cities)
    assert len(ask(scenario, "--only early")["tables"]["early_extinction"]) == 3
    found = ask(scenario, "--only early --budget 1e4")
    assert [row["seeding"] for row in found["tables"]["early_extinction"]] == ["the initial cases"]
    assert any("seedings were not simulated" in note for note in found["notes"])


def test_seasons_get_theory_and_runs_to_a_precision(ask):
    found = ask(sis(8, "0.5 + 0.5 * sin(t)", 2), "--precision 0.02 --replicates 50")
    assert found["extinction_probability"] == 1 and found["replicates"] > 200
    row = next(row for row in found["tables"]["exact"] if "mean time" in row["quantity"])
    assert abs(row["simulated"] - row["exact"]) < row["simulated_high"] - row["simulated_low"]
    assert any("Quasi-stationary state left out: a rate changes" in n for n in found["notes"])


def test_a_start_gives_the_chance_then_and_the_curve(ask, tmp_path):
    scenario = sis(10**4, 0, 1, interventions=[{"at": 4, "set": {"beta": 4}}])
    found = ask(scenario, f"--only early --start 3 --replicates 400 --out {tmp_path / 'out'}")
    assert found["extinction_probability"] == pytest.approx(1 - 0.75 / math.e)
    assert near(found["minor_share"], 1 - 0.75 / math.e)
    curve = found["outbreak_by_date"]
    expected = [0.75 * math.exp(min(time - 4, 0)) for time in curve["time"]]
    assert curve["outbreak"] == pytest.approx(expected, abs=1e-6)
    assert (tmp_path / "out" / "outbreak_by_date.png").exists()


def test_cases_that_moves_bring_count_in_the_answer(ask):
    scenario = sis(10**4, 2, 0, interventions=[{"at": 4, "move": "-> I", "count": 2}])
    found = ask(scenario, "--only early --replicates 20")
    assert found["extinction_probability"] == pytest.approx(0.25)


def test_triggers_are_left_out_of_the_theory_in_the_finding_itself(ask):
    plan = [{"at": 0, "set": {"beta": 4}}, {"when": "I > 3", "set": {"beta": 0}}]
    found = ask(sis(1000, 2, 1, interventions=plan), "--only early --replicates 20")
    assert found["finding"].startswith("Without the interventions that respond")
    assert "leaves out interventions #2," in found["notes"][0]
    assert found["extinction_probability"] == pytest.approx(0.25)


def test_analyze_gives_the_periodic_r0_on_request(answer):
    scenario = sis(100, 2, 1, interventions=[{"at": 0, "until": 3, "every": 4, "set": {"beta": 0}}])
    found = answer("analyze", scenario, "--interventions")
    assert found["r0"] == pytest.approx(2)
    assert found["with_interventions"] == pytest.approx(
        {"r0": 0.5, "growth_rate": -0.5, "period": 4}
    )


def test_splitting_takes_over_when_no_run_dies_out(ask):
    scenario = build("SI", "I", ["I -> S : 2 * t"], town(10, I=10))
    found = ask(scenario, "--until 0.832555 --replicates 20 --only rare")
    assert near(found["rare_extinction"], 0.5**10)
    assert near(ask(scenario, "--until 0.536360")["rare_extinction"], 0.25**10)


@pytest.mark.parametrize(
    ("scenario", "options", "cause"),
    [
        ("two-cities", "--only exact", "up to 10^28 states"),
        ("sir", "--only erly", "Did you mean 'early'"),
        ("sir", "--precision 0", "--precision is 0"),
        ("sir", "--budget 0", "--budget is 0"),
        ("sir", "--method tau", "unknown method"),
        (build("AB", "", ["A -> B : 1"], town(5)), "", "no state is infected"),
        (build("SI", "I", ["I -> S : I - 2.5"], town(5, I=5)), "", "I -> S"),
    ],
)
def test_bad_input_is_refused(ask, scenario, options, cause):
    assert cause in " ".join(ask(scenario, options, status=2).split())


@pytest.mark.slow
def test_a_cluster_gives_the_same_answer(ask):
    pytest.importorskip("distributed")
    here, there = (ask("sir", f"--only times {how}") for how in ("", "--scheduler local"))
    assert here["tables"] == there["tables"]
