"""The check on the dead, vectors, reservoirs, `any`, and parameters that hold counts."""

from pathlib import Path

import pytest

import odecheck
from odecheck.verdict.imports import has_imports, without_imports
from odecheck.verdict.limit import check_limit
from odecheck.verdict.offspring import check_offspring
from odecheck.verdict.settling import check_settling
from tests import builders
from tests.builders import build, case, town
from tests.odecheck.verdict.trials import failures, misreading, trial

CASES = sorted(path.stem for path in Path(builders.__file__).with_name("cases").glob("*.toml"))


@pytest.mark.parametrize(
    ("name", "r0"),
    [("fatal", 2), ("cholera", 2), ("incubating-mosquitoes", 1.2418426), ("named-force", 2.4)],
)
def test_each_key_passes_with_the_right_r0(name, r0):
    verdict = odecheck.validate(case(name), seed=1, budget=2e8)
    assert verdict.passed, verdict.summary().to_string()
    row = verdict.to_frame().query("comparison == 'R0'").iloc[0]
    assert row.low < r0 < row.high


@pytest.mark.parametrize(
    ("name", "right", "wrong", "row"),
    [
        ("cholera", ": 5 * I", ": 5.5 * I", ("Shed", "seeded in Town as I")),
        ("cholera", "W -> : 0.1", "W -> : 0.12", ("Offspring", "seeded in Town as W")),
        ("incubating-mosquitoes", "any Ev", "Ev", ("Offspring", "seeded in Town as Ev")),
    ],
)
def test_a_fault_in_another_species_fails(name, right, wrong, row):
    assert row in failures(check_offspring(trial(case(name), misreading(case(name), right, wrong))))


def test_too_many_vectors_fail_the_dfe():
    right = case("incubating-mosquitoes")
    failed = failures(check_settling(trial(right, misreading(right, "2000", "2100"))))
    assert ("Settled", "Sv in Town") in failed


def test_agents_that_count_the_dead_fail_the_trajectory():
    right = case("fatal")
    assert check_limit(trial(right, misreading(right, "/ N", "/ (N + D)"), 5e7)).outcome == "fail"


def test_the_dead_may_pile_up_while_the_living_settle():
    lines = ["-> S : 20", "* -> D : 0.01", "S -> I : 0.4 * I / N", "I -> D : 0.1"]
    part = check_settling(trial(build("SID", "I", lines, town(1000, I=5), dead=["D"])))
    assert part.outcome == "pass"
    settled = next(c for c in part.comparisons if c.title == "Settled")
    assert settled.theory[0] == pytest.approx(2000)


def test_a_population_that_wanders_passes():
    assert check_settling(trial(case("born-infected"), budget=2e8)).outcome == "pass"


def test_imports_are_taken_out_of_a_named_force_and_of_shedding():
    lines = ["S -> I : foi", "I -> S : 1", "-> W : I + 3", "W -> : 2"]
    force = {"foi": "(I + W) / N + 0.1"}
    scenario = build("SIW", "IW", lines, town(100), parameters=force, reservoirs=["W"])
    closed = without_imports(scenario)
    assert has_imports(scenario)
    assert not odecheck.solve(closed).counts[..., 1:].any()
    assert odecheck.r0(closed) == pytest.approx(1.5)


def test_cases_that_shed_too_much_to_follow_are_inconclusive():
    lines = ["S -> I : 1e-9 * W / N", "I -> S : 1", "-> W : 2e9 * I", "W -> : 1"]
    scenario = build("SIW", "IW", lines, town(1000, I=1), reservoirs=["W"])
    verdict = odecheck.validate(scenario, seed=1, budget=1e7)
    assert [part.outcome for part in verdict.parts] == ["pass", "inconclusive", "inconclusive"]
    assert all("The budget" in part.method for part in verdict.parts[1:])


def test_vectors_may_far_outnumber_the_people():
    lines = ["S -> I : 2e-4 * W / N", "I -> S : 1", "V -> W : 1e-3 * I / N", "W -> V : 1"]
    scenario = build("SIVW", "IW", lines, town(10, V=10**5), vectors=["V", "W"])
    assert not failures(check_offspring(trial(scenario)))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_case_passes(name):
    verdict = odecheck.validate(case(name), seed=1)
    assert verdict.passed, verdict.summary().to_string()
