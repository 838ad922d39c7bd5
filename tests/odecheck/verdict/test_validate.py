import pickle
from collections import Counter

import pytest

import abm
import odecheck
from abm.scenario.files import shipped
from odecheck.verdict.comparison import FIRST_RISK, SECOND_RISK, Comparison, Part
from odecheck.verdict.imports import has_imports, without_imports
from odecheck.verdict.limit import check_limit
from odecheck.verdict.offspring import check_offspring
from odecheck.verdict.plan import make_plan
from odecheck.verdict.settling import check_settling
from odecheck.verdict.validate import decide
from tests.builders import build, sis, town
from tests.odecheck.verdict.trials import QUICK, failures, misreading, trial


def outcomes(verdict):
    return [part.outcome for part in verdict.parts]


@pytest.fixture(scope="module")
def two_cities():
    return abm.load("two-cities")


def test_two_cities_passes_at_the_papers_values(two_cities):
    verdict = odecheck.validate(two_cities, seed=1, budget=5e7)
    assert verdict.passed
    assert outcomes(verdict) == ["pass"] * 3
    assert verdict.events < 1.2 * 5e7
    rows = verdict.to_frame().set_index(["comparison", "quantity"])
    r0 = rows.loc["R0", "dominant cases"]
    assert r0.theory == pytest.approx(0.8598979)
    assert r0.low < 0.8598979 < r0.high
    present = rows.loc["Settled"].loc[["S in A", "S from B in A"]]
    assert present.theory.sum() == pytest.approx(341.746, abs=1e-3)
    assert present.low.sum() < 341.746 < present.high.sum()


@pytest.mark.parametrize("factor", [0.95, 1.05])
@pytest.mark.parametrize("city", "AB")
def test_transmission_five_percent_off_in_either_city_fails(two_cities, city, factor):
    wrong = two_cities.with_values({f"{city}.beta": factor * two_cities.value(f"{city}.beta")})
    failed = failures(check_offspring(trial(two_cities, wrong)))
    other = "AB".replace(city, "")
    assert ("By place", f"seeded in {city}, caught in {city}") in failed
    assert ("By place", f"seeded in {other}, caught in {other}") not in failed


def test_a_city_that_hardly_moves_r0_is_still_checked():
    france = abm.load("france-two-patch")
    wrong = france.with_values({"North.beta": 0.95 * 2.2})
    failed = failures(check_offspring(trial(france, wrong)))
    assert ("Offspring", "seeded in North") in failed


def test_vaccination_at_the_rate_of_the_wrong_city_fails(two_cities):
    failed = failures(check_settling(trial(two_cities, misreading(two_cities, "home.phi", "phi"))))
    assert ("Settled", "S from A in B") in failed
    assert ("Person agents", "S from A in B") in failed


def test_person_agents_that_misreport_fail(two_cities, monkeypatch):
    monkeypatch.setattr(abm.Person, "location", property(lambda person: person.residence))
    failed = failures(check_settling(trial(two_cities)))
    assert ("Replay", "Person agents astray") in failed
    assert {title for title, _ in failed} == {"Replay", "Person agents"}


def test_a_clock_that_runs_fast_shows_only_on_the_way():
    right = build("SV", "", ["S -> V : k", "V -> S : k / 20"], town(1000), parameters={"k": 1})
    failed = failures(check_settling(trial(right, right.with_values({"k": 0.7}))))
    assert {title for title, _ in failed} == {"On the way"}


def test_a_fault_that_needs_many_cases_fails_the_trajectory_alone():
    right = sis(1000, 2, 100)
    verdict = odecheck.validate(
        right, 1, agents=misreading(right, "/ N", "/ (N + I)"), budget=QUICK
    )
    assert outcomes(verdict) == ["pass", "pass", "fail"]
    assert not verdict


def test_a_seed_fixes_the_verdict_whatever_the_workers():
    steps = []
    first = odecheck.validate(sis(100, 2, 10), budget=1e6, progress=lambda *s: steps.append(s))
    again = odecheck.validate(sis(100, 2, 10), first.seed, budget=1e6, workers=1)
    assert pickle.loads(pickle.dumps(first)).to_frame().equals(again.to_frame())
    assert steps == sorted(steps)
    assert steps[-1] == (1, 1)


def test_too_small_a_budget_is_inconclusive_and_no_pass():
    verdict = odecheck.validate(sis(100, 2, 10), seed=1, budget=1e6)
    assert verdict.outcome == "inconclusive"
    assert not verdict.passed


def test_few_cases_among_millions_are_topped_up_and_it_says_so():
    part = check_limit(trial(sis(10**7, 2, 3)))
    assert part.outcome == "pass"
    assert "more were seeded" in part.method
    assert part.ensemble.ode[0, 0, 1] >= 250


def test_a_wave_out_of_a_deep_trough_is_no_failure_but_is_pointed_out():
    transitions = ["S -> I : 10 * I / N", "I -> R : 1", "* -> new S : 0.001"]
    scenario = build("SIR", "I", transitions, town(2000, I=50), duration=400)
    verdict = odecheck.validate(scenario, seed=1, budget=4e7)
    assert verdict.passed
    assert "later waves grow from too few cases" in verdict.parts[2].method
    assert "needs a new introduction" in " ".join(verdict.remarks)
    assert "no case is left in 100 of 100 runs" in verdict.remarks[0]


def test_cases_that_stay_few_for_many_generations_are_no_failure():
    part = check_limit(trial(abm.load("measles-svir"), budget=1.5e8))
    assert part.outcome == "pass"
    assert "later waves grow from too few cases" in part.method


def test_early_extinction_is_pointed_out():
    remarks = " ".join(odecheck.validate(sis(500, 2, 1), seed=1, budget=QUICK).remarks)
    assert "The ODE is not the mean" in remarks
    assert "there is no major outbreak" in remarks


def test_imports_are_taken_out_and_nothing_else():
    lines = ["S -> I : (3 * among(I, 1) + I0) / N + 0.1", "-> I : 2", "I -> S : 2", "I -> : 1"]
    scenario = build("SI", "I", lines, town(100), parameters={"I0": 5})
    assert has_imports(scenario)
    assert not has_imports(sis(100, 2, 1))
    closed = without_imports(scenario)
    assert odecheck.solve(closed).infections.max() == 0
    assert odecheck.r0(closed) == pytest.approx(1)


SIS = ["S -> I : 2 * I / N", "I -> S : 1"]
IMPORTS = ["S -> I : 2 * I / N + 0.01", "I -> S : 1"]
SEASONS = ["S -> I : (2 + sin(t)) * I / N", "I -> S : 1"]
LOCKDOWN = [{"at": 2, "until": 4, "set": {"beta": 0.5}}, {"at": 6, "move": "I -> S", "count": 99}]
TRAITS = {"susceptibility": {"distribution": "gamma", "shape": 0.5}}
KINDS = {
    "no infected state": (lambda: build("X", "", ["-> X : 50", "X -> : 1"], town(0)), False),
    "imports": (lambda: build("SI", "I", IMPORTS, town(100)), True),
    "interventions": (lambda: sis(1000, 2, 50, interventions=LOCKDOWN), True),
    "no cases": (lambda: sis(1000, 2, 0), True),
    "nothing happens": (lambda: build("S", "", [], town(10)), False),
    "seasons": (lambda: build("SI", "I", SEASONS, town(1000, I=50)), False),
    "stages": (lambda: sis(1000, 2, 50, stages={"I": 3}), True),
    "traits": (lambda: sis(1000, 2, 50, individuals=TRAITS), True),
    "logistic": (lambda: build("X", "", ["-> X : 2 * X", "X -> : 1 + X / 50"], town(10)), False),
    "growth": (lambda: build("SI", "I", [*SIS, "-> S : 0.1 * N"], town(100, I=10)), False),
    "no recovery": (lambda: build("SI", "I", SIS[:1], town(100, I=5)), False),
    "only cases": (lambda: build("I", "I", ["I -> : 0.3"], town(100)), False),
    "an empty city": (
        lambda: build("SI", "I", SIS, town(99, I=9) | {"B": {"population": 0}}),
        True,
    ),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.slow] * (n > 2)) for n, k in enumerate(KINDS)]
)
def test_every_kind_of_scenario_passes(kind):
    make, has_r0 = KINDS[kind]
    verdict = odecheck.validate(make(), seed=1, budget=1e9)  # room for a second attempt
    assert verdict.passed, verdict.summary().to_string()
    assert verdict.parts[1].outcome == ("pass" if has_r0 else "does not apply")
    assert bool(verdict.notes) == (kind in ("imports", "interventions", "traits"))


def test_names_are_escaped_in_a_notebook():
    scenario = build("SI", "I", SIS, {"<b>": {"population": 100, "initial": {"I": 10}}})
    page = odecheck.validate(scenario, seed=1, budget=1e6)._repr_html_()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_bad_arguments_are_refused(two_cities):
    with pytest.raises(abm.ScenarioError, match="budget of nan"):
        odecheck.validate(two_cities, budget=float("nan"))
    with pytest.raises(abm.ScenarioError, match="differs from the theory's in its cities"):
        odecheck.validate(two_cities, agents=sis(10, 2, 1))
    with pytest.raises(abm.ScenarioError, match="not a scenario"):
        odecheck.validate(two_cities, agents=3)


def test_a_name_or_a_path_will_do(tmp_path):
    (path := tmp_path / "copy.toml").write_text(abm.load("sir").to_toml())
    assert odecheck.validate("sir", 1, agents=path, budget=1e6).scenario == abm.load("sir")


@pytest.mark.parametrize(
    ("first", "second", "outcome"),
    [(1.2, 0, "pass"), (1.2, 1.2, "fail"), (1.6, 0, "fail"), (0.5, 9, "pass")],
)
def test_a_narrow_failure_is_tried_afresh_and_a_clear_one_stands(first, second, outcome):
    gaps = {FIRST_RISK: first, SECOND_RISK: second}

    def check(attempt):
        return Part("x", "", (Comparison.of("x", ["x"], 0, gaps[attempt.risk], 1, 5),), 10)

    assert decide(check, trial(sis(10, 2, 1))).outcome == outcome


def ring(cities, people, transitions, **keys):
    places = {
        f"c{n}": {"population": people, "initial": {"I": 5 * (n == 0)}} for n in range(cities)
    }
    routes = [
        {"from": f"c{n}", "to": f"c{(n + step) % cities}", "rate": 0.005, "return": 0.5}
        for n in range(cities)
        for step in (1, cities // 3)
    ]
    return build("SEIR", "EI", transitions, places, routes=routes, **keys)


def test_the_small_runs_of_many_cities_keep_enough_cases_in_each():
    lines = ["S -> E : 0.5 * I / N", "E -> I : 0.3", "I -> R : 0.2"]
    many = trial(ring(30, 1000, lines, duration=150), budget=1.8e7)
    plan = make_plan(many)
    small = plan.trial.scaled(1 / plan.shrink).theory
    assert small.strata.by_location(small.initial)[:, 1:3].sum(axis=1).min() >= 12
    assert check_limit(many).comparisons[-1].outcome == "pass"


@pytest.mark.slow
@pytest.mark.parametrize("name", shipped())
def test_every_shipped_scenario_passes(name):
    verdict = odecheck.validate(abm.load(name), seed=1)
    assert verdict.passed, verdict.summary().to_string()


@pytest.mark.slow
def test_a_correct_simulator_passes_on_at_least_95_of_100_seeds(two_cities):
    found = [odecheck.validate(two_cities, seed).outcome for seed in range(100)]
    print(Counter(map(str, found)))
    assert found.count("pass") >= 95
    assert found.count("fail") <= 4  # at 1%, more has a chance of 0.003
