import math
import threading
import tracemalloc

import pandas as pd
import pytest
from scipy.optimize import brentq

import abm
import experiments
from abm import ScenarioError
from experiments.sweeps import schedule
from experiments.sweeps.sweep import FailedPointsWarning
from tests.builders import build, sis, town


def within(row, name, exact):
    """Whether `exact` is in the interval once that is widened from 95% to 99.99%."""
    value, low, high = (row[name + end] for end in ("", "_low", "_high"))
    assert math.isfinite(high - low)
    return value - 2 * (value - low) <= exact <= value + 2 * (high - value)


def test_theory_matches_the_closed_forms_of_sir_even_for_a_sharp_peak():
    summary = experiments.sweep("sir", {"beta": [0.05, 0.3, 3]}, 1, 1, until=400)
    for row in summary.itertuples():
        r0 = row.beta / 0.1
        left = brentq(lambda s, r0=r0: s - 990 * math.exp(-r0 * (1 - s / 1000)), 0, 990)
        peak = 1000 - 1000 / r0 * (1 + math.log(0.99 * r0)) if r0 > 1 else 10
        assert (row.r0, row.ode_final_size) == pytest.approx((r0, 990 - left), rel=1e-6)
        assert row.ode_peak == pytest.approx(peak, rel=1e-5)
        assert row.ode_final_cases < 1e-6


def test_r0_of_two_cities_is_the_papers():
    summary = experiments.sweep("two-cities", {"g": "0:0.1:2"}, 1, 1, until=1)
    assert summary.r0.tolist() == pytest.approx([1.1059123, 0.8598979], rel=1e-6)


def test_agents_match_a_birth_death_process_and_unfinished_runs_are_censored():
    transitions = ["S -> I : beta * I / S", "I -> : 1"]
    scenario = build("SI", "I", transitions, town(10**6, I=1), parameters={"beta": 1})
    summary = experiments.sweep(scenario, {"beta": [0, 0.5, 2.5]}, 2000, 1, until=2)
    for _, row in summary.iterrows():
        beta, growth = row.beta, math.exp((row.beta - 1) * 2)
        assert within(row, "extinct_share", (growth - 1) / (beta * growth - 1))
        assert within(row, "final_size", beta * (growth - 1) / (beta - 1))
    none, some, many = (row for _, row in summary.iterrows())
    assert within(none, "extinction_time", math.log(2))
    assert within(none, "restricted_mean_time", 1 - math.exp(-2))
    assert within(some, "extinction_time", 2 * math.log(1.5))
    assert not within(some, "extinction_time", math.log(2))
    assert none.peak == 1
    assert many.extinction_time == many.extinction_time_low == math.inf


def test_any_run_can_be_replayed_from_its_seed(small, tmp_path):
    summary = experiments.sweep(small, {"Town.beta": [0.1, 0.3], "scale": [2]}, 20, 7, out=tmp_path)
    stored = experiments.load_sweep(tmp_path, by="run").query("point == 1")
    runs = abm.simulate(small.with_values({"beta": 0.3}).scaled(2), 20, int(summary.seed[1]))
    assert stored.extinction_time.tolist() == runs.extinction_time.tolist()
    assert stored.final_size.tolist() == runs.infections[:, -1, 0].tolist()
    assert summary.peak[1] == pytest.approx(runs.peak.mean())
    assert summary.people.tolist() == [120, 120]
    assert summary.seed[0] != summary.seed[1]


def test_neither_threads_nor_chunks_change_a_result(small):
    one = experiments.sweep(small, {"beta": "0.1:0.3:3"}, 40, 1, workers=1, chunk_size=40)
    many = experiments.sweep(small, {"beta": "0.1:0.3:3"}, 40, 1, workers=3, chunk_size=7)
    pd.testing.assert_frame_equal(one, many, check_exact=True)


def test_each_point_starts_from_its_own_dfe():
    transitions = ["S -> I : 100 * I", "S -> V : phi", "V -> S : 1e-6", "I -> R : 1e-6"]
    scenario = build("SIVR", "I", transitions, town(1000, I=1), parameters={"phi": 1e-6})
    summary = experiments.sweep(scenario, {"phi": [1e-6, 3e-6]}, 4, 1, until=1, from_dfe=True)
    assert summary.final_size.tolist() == pytest.approx([500, 250], abs=1.01)


def test_one_failing_point_loses_no_other_and_gives_no_biased_number(tmp_path):
    transitions = ["S -> I : 2 * I / N", "I -> S : sqrt(most - I)"]
    scenario = build("SI", "I", transitions, town(30, I=1), parameters={"most": 1})
    frames = []
    for chunk_size in (1, 1, 64):
        with pytest.warns(FailedPointsWarning, match="2 of 3 points failed"):
            vary = {"most": [2.5, 40, 1.5]}
            frames.append(experiments.sweep(scenario, vary, 64, 1, chunk_size=chunk_size))
    summary = frames[0]
    assert summary.status.tolist() == ["failed", "ok", "failed"]
    assert "sqrt(most - I)" in summary.note[0]
    assert summary.extinct_share.isna().tolist() == [True, False, True]
    for other in frames[1:]:
        pd.testing.assert_frame_equal(summary, other)


def test_a_point_that_failed_by_accident_is_tried_again(small, tmp_path, monkeypatch):
    compute = schedule.compute

    def short_of_memory(study, task):
        if task.chunk.point == 1:
            raise MemoryError("none left")
        return compute(study, task)

    with monkeypatch.context() as patch, pytest.warns(FailedPointsWarning, match="MemoryError"):
        patch.setattr(schedule, "compute", short_of_memory)
        experiments.sweep(small, {"beta": [0.1, 0.2]}, 16, 1, out=tmp_path)
    assert experiments.load_sweep(tmp_path).status.tolist() == ["ok", "failed"]
    again = experiments.sweep(small, {"beta": [0.1, 0.2]}, 16, 1, out=tmp_path)
    assert again.status.tolist() == ["ok", "ok"]


def test_what_the_theory_leaves_out_is_said():
    transitions = ["S -> I : beta * exp(-t) * I / N + 0.01", "I -> S : 1"]
    waning = build("SI", "I", transitions, town(50, I=1), parameters={"beta": 1})
    row = experiments.sweep(waning, {"beta": [0.5]}, 16, 1).iloc[0]
    assert math.isnan(row.r0) and row.status == "ok" and row.ode_final_size > 0
    assert "No R0: " in row.note
    assert "first time with none" in row.note
    locked = sis(50, 2, 1, interventions=[{"at": 1, "set": {"beta": 0}}])
    assert "leaves out the interventions" in experiments.sweep(locked, {"beta": 2}, 1, 1).note[0]


def test_a_point_scaled_down_to_no_case_says_so(small):
    summary = experiments.sweep(small, {"scale": [0.1, 1]}, 1, 1, until=1)
    assert summary.note.tolist() == ["No case at the start.", ""]


def test_a_parameter_named_as_a_result_keeps_its_own_column():
    transitions = ["S -> I : r0 * scale * I / N", "I -> S : 1"]
    scenario = build("SI", "I", transitions, town(20, I=1), parameters={"r0": 1, "scale": 1})
    row = experiments.sweep(scenario, {"r0": [0.5], "scale": [3]}, 1, 1).iloc[0]
    assert (row["parameter.r0"], row.r0, row.people) == (0.5, 1.5, 20)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vary": {"bta": [1]}}, "Did you mean 'beta'"),
        ({"vary": {"Twn.beta": [1]}}, "Did you mean 'Town'"),
        ({"vary": {"mobility": [0, 1]}}, "no rate depends on 'mobility'"),
        ({"vary": {"gamma": [-1, -2]}}, "negative"),
        ({"vary": {}}, "nothing to vary"),
        ({"replicates": 0}, "replicates is 0"),
        ({"workers": 1.5}, "workers is 1.5"),
        ({"until": math.inf}, "until is inf"),
        ({"method": "tau"}, "unknown method"),
        ({"scenario": build("AB", "", ["A -> B : 1"], town(5))}, "no state is infected"),
    ],
)
def test_bad_input_begins_no_folder(small, tmp_path, changes, message):
    arguments = {"scenario": small, "vary": {"beta": [1]}, "out": tmp_path / "new"} | changes
    with pytest.raises(ScenarioError, match=message):
        experiments.sweep(**arguments)
    assert not (tmp_path / "new").exists()


def test_progress_rises_to_the_work_that_was_missing(small, tmp_path):
    experiments.sweep(small, {"beta": [0.1, 0.2]}, 16, 1, out=tmp_path)
    seen = []
    experiments.sweep(
        small, {"beta": [0.1, 0.2]}, 48, out=tmp_path, progress=lambda *s: seen.append(s)
    )
    assert seen == sorted(seen) and len(seen) >= 4 and seen[-1] == (64, 64)


def test_a_chunk_that_would_take_days_shows_progress_and_can_be_stopped():
    def interrupt(done, total):
        if done % 1:
            raise KeyboardInterrupt

    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        experiments.sweep(sis(10**4, 2, 5000), {"beta": 2}, 16, 1, until=1e9, progress=interrupt)
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
        assert not thread.is_alive()


def test_memory_while_working_does_not_grow_with_the_points(small, monkeypatch):
    monkeypatch.setattr(schedule, "compute", lambda study, task: bytes(20_000))
    held = {}

    def measure(done, total):
        # Python's own tables, such as that of interned strings, can be rebuilt at any moment.
        if (late := done >= 17 * 300) or (done >= 17 * 50 and not held):
            sizes = (trace.size for trace in tracemalloc.take_snapshot().traces)
            held[late] = sum(size for size in sizes if size < 100_000)
        if late:
            raise KeyboardInterrupt

    tracemalloc.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            experiments.sweep(small, {"beta": "0:1:500"}, 16, 1, workers=1, progress=measure)
    finally:
        tracemalloc.stop()
    assert held[True] - held[False] < 200_000  # the chunks between them come to 10 MB


def test_major_outbreaks_are_told_from_epidemics_that_burnt_out(tmp_path):
    town = abm.load("sir").with_values({"population": 2000, "initial.I": 1})
    arguments = town, {"beta": [0.05, 0.2, 0.4]}, 600, 1
    summary = experiments.sweep(*arguments, until=600, out=tmp_path)
    for (_, row), exact in zip(summary.iterrows(), [0, 1 / 2, 3 / 4], strict=True):
        assert within(row, "major_outbreak_share", exact) and row.extinct_share == 1
    again = experiments.sweep(*arguments, until=600, out=tmp_path, major=1800)
    assert again.major_outbreak_share.tolist() == [0, 0, summary.major_outbreak_share[2]]
