"""The branching process with seasons, series and timed interventions."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, special, stats

import abm
import odecheck
from odecheck import extinction
from odecheck.extinction import backward
from tests.builders import build, sis, town

pytestmark = pytest.mark.filterwarnings("ignore::odecheck.TheoryWarning")


def kendall(birth, death, start, end, stops=()):
    """Return the chance that one case at `start` has no descendant at `end` (Kendall, 1948).

    It is J / (1 + J), where J is the integral of death * exp(rho), and rho that of death - birth.
    """

    def change(t, y):
        return [death(t) - birth(t), death(t) * math.exp(y[0])]

    edges, y = [start, *(t for t in stops if start < t < end), end], [0, 0]
    for a, b in pairwise(edges):
        span = a + 1e-12, b - 1e-12
        y = integrate.solve_ivp(change, span, y, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return y[1] / (1 + y[1])


def birth_death(birth, death, cases=1, **keys):
    transitions = [f"S -> I : ({birth}) * I / N", f"I -> S : {death}"]
    return build("SI", "I", transitions, town(10**6, I=cases), **keys)


def one(_):
    return 1.0


@pytest.mark.parametrize("start", [0, 12.5])
def test_seasonal_births_and_deaths_follow_kendall(start):
    scenario = birth_death("2 + 1.5 * sin(t)", "1 + 0.5 * cos(2 * t)", cases=2)
    rates = (lambda t: 2 + 1.5 * math.sin(t)), (lambda t: 1 + 0.5 * math.cos(2 * t))
    found = odecheck.extinction_probability(scenario, start=start)
    assert found == pytest.approx(kendall(*rates, start, start + 40) ** 2, abs=1e-7)
    ends = start + np.array([3, 0, 0.5])
    expected = [kendall(*rates, start, end) ** 2 for end in ends]
    assert extinction.branching(scenario, start).by_time(ends) == pytest.approx(expected, abs=1e-7)


SERIES = {"b": {"times": [0, 2, 5], "values": [0.5, 3, 1.5], "interpolation": "step"}}
PLAN = [{"at": 2, "set": {"b": 3}}, {"at": 5, "multiply": {"b": 0.5}}]


@pytest.mark.parametrize(
    "scenario",
    [
        lambda: birth_death("0.5 + 2.5 * step(t - 2) - 1.5 * step(t - 5)", 1),
        lambda: birth_death("b", 1, series=SERIES),
        lambda: birth_death("b", 1, parameters={"b": 0.5}, interventions=PLAN),
    ],
)
def test_a_step_a_series_and_interventions_give_kendalls_curve(scenario):
    def birth(t):
        return 0.5 if t < 2 else 3 if t < 5 else 1.5

    dates = [0, 1, 2, 4.9, 5, 30]
    expected = [1 - kendall(birth, one, date, date + 70, (2, 5)) for date in dates]
    found = extinction.outbreak_by_date(scenario(), dates)
    assert list(found.to_frame("Town").outbreak) == pytest.approx(expected, abs=1e-7)
    assert list(found.initial.outbreak) == pytest.approx(expected, abs=1e-7)


def test_a_rate_that_only_tends_to_its_limit():
    scenario = birth_death("1.5 + 2 * exp(-t / 3)", 1)
    expected = kendall(lambda t: 1.5 + 2 * math.exp(-t / 3), one, 1, 80)
    assert odecheck.extinction_probability(scenario, 1) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    "excess", [0.05, *(pytest.param(x, marks=pytest.mark.slow) for x in (1e-5, 0, -1e-4))]
)
def test_near_the_periodic_threshold(excess):
    scenario = birth_death(f"1 + {excess} + 0.9 * sin(2 * pi * t)", 1)
    found = extinction.branching(scenario).to_frame().outbreak[0]

    def weight(t):
        return math.exp(-excess * t - 0.9 * (1 - math.cos(2 * math.pi * t)) / (2 * math.pi))

    total = integrate.quad(weight, 0, 1)[0] / -math.expm1(-excess) if excess > 0 else math.inf
    assert found == pytest.approx(1 / (1 + total), abs=1e-8 if excess > 0 else 0)


def test_a_deep_trough_keeps_its_digits():
    """Cases grow by e^60 and then fall by e^60, so about half the lines that grew come through."""
    plan = [{"at": 60, "until": 120, "set": {"beta": 0}}]
    scenario = sis(10**6, 2, 1, interventions=plan)
    expected = kendall(lambda t: 0 if 60 < t < 120 else 2, one, 0, 160, (60, 120))
    assert odecheck.extinction_probability(scenario) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("from_dfe", "immune"), [(True, 0), (False, 0.5)])
def test_births_refill_the_susceptibles_after_a_campaign(from_dfe, immune):
    transitions = ["S -> I : 3 * I / N", "I -> R : 0.9", "* -> new S : 0.1"]
    campaign = {"at": 2, "move": "S -> R", "fraction": 0.8}
    cities = town(10**6, I=1, R=500_000)
    scenario = build("SIR", "I", transitions, cities, interventions=[campaign])

    def birth(t):
        share = 1 - immune * math.exp(-0.1 * min(t, 2))
        return 3 * (share if t < 2 else 1 - (1 - 0.2 * share) * math.exp(-0.1 * (t - 2)))

    dates = [0, 2, 6]
    found = extinction.outbreak_by_date(scenario, dates, from_dfe=from_dfe)
    expected = [1 - kendall(birth, one, date, 90, [2]) for date in dates]
    assert list(found.initial.outbreak) == pytest.approx(expected, abs=1e-6)
    assert ("at the DFE" in found.notes[0]) == from_dfe
    assert any("own start is far" in note for note in found.notes) == from_dfe


def test_yearly_campaigns_begin_at_their_first_turn():
    transitions = ["S -> I : 4 * I / N", "I -> R : 0.8", "* -> new S : 0.2"]
    pulse = {"at": 1, "every": 2, "move": "S -> R", "fraction": 0.3}
    scenario = build("SIR", "I", transitions, town(10**6, I=1), interventions=[pulse])
    stops = np.arange(1, 60, 2)

    def birth(t):
        share, last = 1.0, 0.0
        for time in stops[stops < t]:
            share, last = 0.7 * (1 - (1 - share) * math.exp(-0.2 * (time - last))), time
        return 4 * (1 - (1 - share) * math.exp(-0.2 * (t - last)))

    expected = kendall(birth, one, 2, 40, stops)
    assert extinction.branching(scenario, 2).probability() == pytest.approx(expected, abs=1e-6)


def test_a_move_of_cases_thins_their_lines():
    scenario = sis(10**6, 2, 1, interventions=[{"at": 1, "move": "I -> S", "fraction": 0.6}])
    gone = kendall(lambda _: 2, one, 0, 1)  # the cases at time 1 are otherwise geometric
    ratio, each = 2 * gone, 0.6 + 0.4 * 0.5
    expected = gone + (1 - gone) * (1 - ratio) * each / (1 - ratio * each)
    assert odecheck.extinction_probability(scenario) == pytest.approx(expected, abs=1e-7)
    assert odecheck.extinction_probability(scenario, 1) == pytest.approx(each, abs=1e-7)
    assert odecheck.extinction_probability(scenario, 1.1) == pytest.approx(0.5, abs=1e-7)


@pytest.mark.parametrize(
    ("move", "expected"),
    [
        ({"move": "-> I", "count": 3}, 0.25**3),
        ({"move": "S -> I", "count": 1, "every": 4}, 0.25**2),
        ({"move": "S -> I", "fraction": 1e-6}, math.exp(-0.75)),
    ],
)
def test_cases_that_moves_bring_are_counted(move, expected):
    plan = [{"at": 3, "set": {"beta": 4}}, {"at": 4, **move}]
    process = extinction.branching(sis(10**6, 0.1, 0, interventions=plan))
    assert process.probability() == pytest.approx(expected, rel=1e-6)
    assert process.by_time([3.9, 60]) == pytest.approx([1, expected], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("france-two-patch", {}),
        ("dengue", {}),
        ("cholera", {}),
        ("measles-ages-travel", {}),
        ("measles-svir", {}),
        ("sir", {"individuals": {"infectiousness": {"distribution": "gamma", "shape": 0.3}}}),
    ],
)
def test_an_intervention_that_changes_nothing_leaves_the_constant_answer(name, keys):
    plain = abm.Scenario.from_dict(abm.load(name).to_dict() | keys | {"interventions": []})
    move = f"{plain.states[0]} ->"
    idle = {"interventions": [{"at": 20, "move": move, "fraction": 0}]}
    changed = abm.Scenario.from_dict(plain.to_dict() | idle)
    before, after = extinction.branching(plain), extinction.branching(changed)
    assert after.outbreak == pytest.approx(before.outbreak, abs=1e-6)
    curve = extinction.outbreak_by_date(changed, [0, 30], size=10**7)
    assert curve.reaching == pytest.approx(curve.outbreak, abs=4e-4)  # the undecided lines
    assert after.by_time([10, 30]) == pytest.approx(before.by_time([10, 30]), abs=1e-6)


@pytest.mark.parametrize(("beta", "size"), [(1, 50), (0.8, 20), (1.5, 20)])
def test_the_chance_of_a_size_is_the_random_walks(beta, size):
    k, up = np.arange(size), beta / (1 + beta)
    each = special.comb(2 * k, k) / (k + 1) * up**k * (1 - up) ** (k + 1)
    found = extinction.outbreak_by_date(sis(10**6, beta, 1), [0], size=size)
    assert found.reaching[0, 0] == pytest.approx(1 - each.sum(), abs=1e-3)


@pytest.mark.parametrize(
    ("cases", "size", "given"),
    [(3, 20, True), (100, 450, False), (100, 50, True), (100, 5000, True)],
)
def test_the_chance_of_a_size_from_many_cases_is_right_or_refused(cases, size, given):
    process = extinction.branching(sis(10**6, 0.8, cases), from_dfe=False)
    if not given:
        with pytest.raises(abm.ScenarioError, match="cannot give the chance"):
            process.reaching(size)
        return
    steps = cases + 2 * np.arange(size)  # the hitting time theorem
    each = cases / steps * stats.binom.pmf(np.arange(size), steps, 0.8 / 1.8)
    assert process.reaching(size) == pytest.approx(1 - each.sum(), abs=0.005)


def test_an_outbreak_that_a_lockdown_ends_is_not_passed_over():
    scenario = sis(10**6, 2, 1, interventions=[{"at": 30, "set": {"beta": 0.5}}])
    with pytest.warns(odecheck.TheoryWarning, match="large and still end.*chance 0.5,"):
        assert odecheck.extinction_probability(scenario) == 1


def test_rates_that_never_settle_have_chances_by_time_and_size_only():
    scenario = birth_death("1 + t", 1)
    with pytest.raises(abm.ScenarioError, match="go on changing and never repeat"):
        odecheck.extinction_probability(scenario)
    expected = kendall(lambda t: 1 + t, one, 0, 12)
    assert extinction.branching(scenario).by_time(12) == pytest.approx([expected], abs=1e-7)
    found = extinction.outbreak_by_date(scenario, [0])
    assert np.isnan(found.outbreak).all() and "Only the chance of a size" in found.notes[-1]
    assert found.reaching[0, 0] == pytest.approx(1 - expected, abs=1e-3)


@pytest.mark.parametrize(
    ("plan", "cause"),
    [
        ({"when": "I > 5", "set": {"beta": 0}}, "#1 has `when`"),
        ({"at": 1, "move": "I -> S", "count": 2}, "#1 has a `count` of cases"),
        ({"at": 1, "move": "S ->", "count": "10 * I"}, "#1 has a size that reads counts"),
    ],
)
def test_what_joins_the_lines_of_cases_is_refused(plan, cause):
    with pytest.raises(abm.ScenarioError, match=cause):
        extinction.branching(sis(100, 2, 1, interventions=[plan]))


@pytest.mark.parametrize("start", [-1, math.inf, math.nan, "May", None])
def test_a_bad_start_is_refused(start):
    with pytest.raises(abm.ScenarioError, match="the start is"):
        odecheck.extinction_probability(sis(100, 2, 1), start=start)


def test_a_rate_that_turns_negative_is_named():
    with pytest.raises(abm.ScenarioError, match="S -> I.*turns negative"):
        odecheck.extinction_probability(birth_death("2 + 3 * sin(t) * step(5 - t)", 1))


def test_the_work_is_bounded(monkeypatch):
    monkeypatch.setattr(backward, "BUDGET", 500)
    with pytest.raises(abm.ScenarioError, match="budget of work"):
        extinction.branching(birth_death("2 + sin(t)", 1)).by_time(1000)


def mosquitoes():
    """A wet season, and then spraying that kills most mosquitoes, infected or not."""
    transitions = [
        "S -> I : 0.3 * Z / N",
        "I -> R : 0.25",
        "-> X : 20000 * (1 + 0.8 * sin(2 * pi * t / 60))",
        "X -> Z : 0.3 * I / N",
        "X -> : 0.2",
        "Z -> : 0.2",
    ]
    plan = [{"at": 70, "move": f"{state} ->", "fraction": 0.7} for state in "XZ"]
    cities = town(50_000, I=1, X=100_000)
    return build("SIRXZ", "IZ", transitions, cities, vectors=["X", "Z"], interventions=plan)


@pytest.mark.parametrize(
    ("scenario", "start"),
    [
        (lambda: sis(10**5, "1.6 + 1.2 * sin(t)", 1), 2.0),
        (lambda: sis(10**5, 3, 1, interventions=[{"at": 4, "set": {"beta": 0.2}}]), 0.5),
        (lambda: sis(10**5, 3, 1, interventions=[{"at": 2, "move": "I ->", "fraction": 0.5}]), 2),
        pytest.param(mosquitoes, 65, marks=pytest.mark.slow),
    ],
)
def test_runs_in_a_large_town_agree(scenario, start):
    runs = extinction.minor_outbreaks(scenario(), 1000, seed=1, workers=1, start=start)
    chance = extinction.branching(scenario(), start).reaching()
    assert 0.1 < chance < 0.9 and not runs.undecided
    assert stats.binomtest(runs.major, 1000, chance).pvalue > 0.001
