"""The check must catch a theory that is wrong, and not only agents that are."""

import numpy as np
import pytest

import odecheck
from odecheck.reproduction.susceptibles import Susceptibles
from odecheck.verdict.conservation import Conservation
from odecheck.verdict.offspring import check_offspring
from odecheck.verdict.settling import check_settling
from odecheck.verdict.threshold import check_threshold
from tests.builders import build, case, town
from tests.odecheck.verdict.trials import QUICK, failures, trial

WRONG_SIDE = ("Threshold", "R0 on the wrong side of 1")


@pytest.fixture
def first_state_rule(monkeypatch):
    """Make the theory put every initial case back in the first state."""

    def chosen(self, case):
        strata, states = self._scenario.strata, len(self._scenario.states)
        return np.broadcast_to(np.arange(states) == 0, (*strata.shape[:2], states))

    monkeypatch.setattr(Susceptibles, "chosen", chosen)


def r0_part(scenario):
    return check_threshold(check_offspring(trial(scenario)), trial(scenario, budget=8e6))


def rows(result):
    return result.to_frame().set_index(["comparison", "quantity"]).sort_index()


@pytest.mark.parametrize(
    ("name", "r0", "totals"),
    [("risk-groups", 2.0013319, [2000, 8000]), ("malaria", 6**0.5, [1000, 5000])],
)
def test_groups_that_keep_their_totals_pass(name, r0, totals):
    verdict = odecheck.validate(case(name), seed=1, budget=1e8)
    assert verdict.passed
    assert rows(verdict).theory["R0", "dominant cases"] == pytest.approx(r0)
    assert sorted(rows(verdict).agents["Total"]) == totals
    assert not verdict.parts[1].remark


@pytest.mark.parametrize(
    ("name", "r0", "state", "theory", "engine"),
    [
        ("risk-groups", 0.926, "Sh in Town", 800, 2000),
        ("malaria", 1.897, "Sv in Village", 4500, 5000),
    ],
)
def test_cases_put_back_in_the_first_state_fail(first_state_rule, name, r0, state, theory, engine):
    verdict = odecheck.validate(case(name), seed=1, budget=QUICK)
    assert verdict.outcome == verdict.parts[0].outcome == "fail"
    assert rows(verdict).theory["R0", "dominant cases"] == pytest.approx(r0, abs=1e-3)
    total = rows(verdict).loc["Total", f"{state} and all joined to it"]
    assert (total.theory, total.agents, total.verdict) == (theory, engine, "fail")


def test_runs_that_hold_cases_fail_an_r0_under_1(first_state_rule):
    part = r0_part(case("risk-groups"))
    assert failures(part) == {WRONG_SIDE}
    assert "A trace of cases grows too" in part.remark


def test_runs_that_die_out_fail_an_r0_over_1(first_state_rule):
    lines = ["S -> I : 3 * I / N", "I -> S : 1", "L -> J : 0.1 * (I + J) / N", "J -> L : 1"]
    part = r0_part(build("SILJ", "IJ", lines, town(1000, I=20, J=300, L=500), duration=100))
    assert failures(part) == {WRONG_SIDE}  # R0 is 3 * 0.2, and with J made into S it is 3 * 0.5
    assert "R0 is 1.5, yet 32 runs from the real start all die out" in part.remark


def test_births_that_hide_a_total_do_not_hide_the_wrong_rule(first_state_rule):
    lines = ["S -> I : 2 * J / N", "I -> S : 1", "L -> J : 2 * I / N", "J -> L : 1"]
    lines += ["-> S : 0.1 * (S + I)", "-> L : 0.1 * (L + J)", "* -> : 0.1"]
    part = check_settling(trial(build("SILJ", "IJ", lines, town(1000, J=100, L=500))))
    assert ("From the start", "L in Town") in failures(part)


def test_a_start_far_from_the_dfe_is_pointed_out_and_no_failure():
    part = r0_part(case("doses-a-day"))
    assert part.outcome == "pass"
    assert "R0 is 0, yet 32 runs from the real start have 1," in part.remark
    assert "at the start the reproduction number is 3." in part.remark


def test_bistability_is_pointed_out_and_no_failure():
    lines = ["S -> I : (0.5 + 8 * I / N) * I / N", "I -> S : 1"]
    part = r0_part(build("SI", "I", lines, town(1000, I=400)))
    assert not failures(part)
    assert "R0 is 0.5, yet" in part.remark
    assert "bistability" in part.remark


def test_the_theory_may_choose_among_a_cases_origins():
    lines = ["S -> I : 0.2 * I / N", "V -> I : 0.01 * I / N", "I -> R : 0.1"]
    scenario = build("SVIR", "I", lines, town(1000, V=470, I=400), duration=300)
    assert Conservation(scenario).healthy_start().doubtful == 400
    assert not failures(check_settling(trial(scenario))) | failures(r0_part(scenario))


def test_an_unlisted_latent_state_is_refused_and_not_taken_for_an_import():
    part = odecheck.validate(case("unlisted-latent"), seed=1, budget=1e6).parts[1]
    assert part.outcome == "does not apply"
    assert "'E'" in part.method
