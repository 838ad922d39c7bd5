"""Interventions that respond to counts, in every kernel."""

import math
import pickle
from collections import defaultdict

import numpy as np
import pytest
from scipy import stats

import abm
import odecheck
from abm.engine import periods
from abm.engine.particles import advance
from abm.engine.run import Run
from abm.errors import RateError
from tests.builders import build, town
from tests.master_equation import SIGNIFICANCE, distribution, mean_is, p_value, table

PEOPLE, CASES = 12, 2
LOCKDOWN = {"when": "I >= 4", "multiply": {"b": 0.2}}


def sir(*interventions, cities=None, force="b * I / N", **keys):
    keys = {"parameters": {"b": 3}, "interventions": list(interventions), "duration": 40} | keys
    transitions = [f"S -> I : {force}", "I -> R : 1"]
    return build("SIR", "I", transitions, cities or town(PEOPLE, I=CASES), **keys)


def steps(s, i, b):
    """The jumps of the small town, as (s, i) and rates."""
    return [((s - 1, i + 1), b * s * i / PEOPLE), ((s, i - 1), 1.0 * i)] if i else []


def later(start, b, time):
    return distribution(start, lambda state, t: steps(*state, b), time) if start[1] else {start: 1}


def final_sizes(rule):
    """Follow the chain from `rule(s, i, mode)`, which gives b, or else where the chance goes."""
    waiting, sizes = (
        defaultdict(float, {(PEOPLE - CASES, CASES, "before"): 1.0}),
        defaultdict(float),
    )
    while waiting:
        s, i, mode = state = max(waiting, key=lambda state: 2 * state[0] + state[1])
        chance, found = waiting.pop(state), rule(s, i, mode)
        if isinstance(found, dict):
            for after, share in found.items():
                waiting[after] += chance * share
        elif not i:
            sizes[PEOPLE - CASES - s - (mode if isinstance(mode, int) else 0)] += chance
        else:
            for after, rate in (jumps := steps(s, i, found)):
                if rate:
                    waiting[(*after, mode)] += chance * rate / sum(r for _, r in jumps)
    return sizes


def then(chances, mode):
    return {(*state, mode): chance for state, chance in chances.items() if chance > 1e-12}


def thermostat(s, i, mode, delay=0):
    if mode == "before" and i >= 4:
        return then(later((s, i), 3, delay) if delay else {(s, i): 1}, "on")
    if mode == "on" and i < 2:
        return {(s, i, "before"): 1}
    return 0.6 if mode == "on" else 3


def spell(s, i, mode):
    return then(later((s, i), 0.6, 0.5), "over") if mode == "before" and i >= 4 else 3


def campaign(s, i, mode):
    if mode == "before" and PEOPLE - CASES - s >= 2:
        return {(s - k, i, k): stats.binom.pmf(k, s, i / 8) for k in range(s + 1)}
    return 3


def twice(s, i, mode):
    """Each turn is a lockdown from 4 cases to fewer than 3, and there are two."""
    following = {"before": "first", "first": "between", "between": "second", "second": "over"}
    locked = mode in ("first", "second")
    if mode in following and (i < 3 if locked else i >= 4):
        return {(s, i, following[mode]): 1}
    return 0.6 if locked else 3


def isolation(s, i, mode):
    """Two of three cases leave, each time that there are three."""
    return {(s, 1, mode): 1} if i >= 3 else 3


def return_of_cases(s, i, mode):
    return {(s, 2, "after"): 1} if mode == "before" and not i else 3


RESPONSES = {
    "repeat": (LOCKDOWN | {"release": "I < 3", "repeat": 2}, twice),
    "leave": ({"when": "I >= 3", "repeat": 99, "move": "I ->", "count": 2}, isolation),
    "arrive": ({"when": "I < 1", "move": "-> I", "count": 2}, return_of_cases),
    "release": (LOCKDOWN | {"release": "I < 2"}, thermostat),
    "delay": (
        LOCKDOWN | {"release": "I < 2", "delay": 0.3},
        lambda *state: thermostat(*state, delay=0.3),
    ),
    "lasts": (LOCKDOWN | {"lasts": 0.5, "repeat": 1}, spell),
    "move": ({"when": "infections / N >= 1 / 6", "move": "S -> R", "fraction": "I / 8"}, campaign),
}


@pytest.fixture(params=["lanes", "tree", "averaged"])
def method(request, monkeypatch):
    fits = periods.fits
    monkeypatch.setattr(periods, "fits", lambda own: request.param == "lanes" and fits(own))
    return "averaged" if request.param == "averaged" else "exact"


@pytest.mark.parametrize("name", RESPONSES)
def test_a_small_towns_final_sizes(name, method):
    item, rule = RESPONSES[name]
    exact = final_sizes(rule)
    scenario = sir(item, force=f"b * I / {'N' if name not in ('leave', 'arrive') else PEOPLE}")
    sizes = abm.simulate(scenario, 30_000, 1, [40], 1, method=method).final_size
    assert p_value(sizes, exact) > SIGNIFICANCE
    if name == "release":  # one event late is seen
        wrong = abm.simulate(sir(item | {"when": "I > 4"}), 30_000, 1, [40], 1, method=method)
        assert p_value(wrong.final_size, exact) < 1e-10


@pytest.mark.parametrize("force", ["b * I / N", "w * I / N", "mix(b * I / N)"])
@pytest.mark.parametrize("count", [2, 7])
def test_each_of_several_towns_is_that_town(force, count, method):
    """As weights, as constants in a seasonal term, and where each set needs its own channels."""
    names = "ABCDEFG"[: 2 if "mix" in force else count]
    cities = {name: town(PEOPLE, I=CASES)["Town"] for name in names}
    item, rule = RESPONSES["delay"]
    item = item | {"each_city": True, "multiply": {"w" if "w" in force else "b": 0.2}}
    keys = {"parameters": {"b": 3, "w": "3 + 0 * t"}}
    keys |= {"mixing": {"matrix": {name: {name: 1} for name in names}}} if "mix" in force else {}
    scenario = sir(item, cities=cities, force=force, **keys)
    runs = abm.simulate(scenario, 20_000 // len(names), 1, [40], 1, method=method)
    assert p_value(runs.infections.ravel(), final_sizes(rule)) > SIGNIFICANCE


def region(*interventions, count=3, **keys):
    names = [f"C{number}" for number in range(count)]
    cities = {name: {"population": 60, "initial": {"I": 3 * (name == "C0")}} for name in names}
    trip = {"rate": 10, "return": 60}
    routes = [{"from": a, "to": b, **trip} for a, b in zip(names, np.roll(names, 1), strict=True)]
    return sir(*interventions, cities=cities, routes=routes, **keys | {"duration": 6})


def events(scenario, replicate, method):
    run = Run(scenario, 1, replicate, method=method)
    found = [np.column_stack(block[:3]) for block in run.events(6)]
    return np.concatenate(found), run.course.diary


@pytest.mark.parametrize("force", ["b * I / N", "b * (1 + cos(t) / 2) * I / N"])
def test_the_history_is_that_without_it_until_it_acts(force, method):
    times = np.linspace(0, 6, 121)
    plain = abm.simulate(region(force=force), 20, 1, times, 1, method=method)
    for item in (
        {"when": "infections / N > 0.05", "delay": 0.4, "set": {"mobility": 0}},
        {"when": "I > 8", "each_city": True, "at": 1, "multiply": {"b": 0}},
        {"at": 1.51, "move": "S ->", "fraction": 0.9},
    ):
        runs = abm.simulate(region(item, force=force), 20, 1, times, 1, method=method)
        same = (runs.counts == plain.counts).all(axis=(2, 3))
        assert same[times < runs.acted].all()
        assert (times < runs.acted).sum(axis=1).min() > 8  # there was something to compare
        assert not same.all()


@pytest.mark.parametrize(
    "when",
    ["I >= 9", "I / S > 0.3", "sqrt(I) * log(1 + R) > 5", "min(I - 6, infections - 20) >= 0"],
)
def test_it_acts_at_the_very_event(when, kernel):
    plain = region(count=2)
    item = {"when": when, "city": "C1", "move": "-> R", "count": 1}
    acted = abm.simulate(region(item, count=2), 6, 1, [6], 1).acted[:, 0]
    strata, functions = plain.strata, {"sqrt": np.sqrt, "log": np.log, "min": np.minimum}
    for replicate, time in enumerate(acted):
        times, source, target = events(plain, replicate, "exact")[0].T
        here = [strata.location[end.astype(int)] == 1 for end in (source, target)]
        old, new = (strata.state[end.astype(int)] for end in (source, target))
        counts = {
            state: 60 * (k == 0) + np.cumsum(1 * (here[1] & (new == k)) - (here[0] & (old == k)))
            for k, state in enumerate("SIR")
        }
        counts["infections"] = np.cumsum(here[0] & (old == 0) & (new == 1))
        with np.errstate(all="ignore"):
            assert time == times[eval(when, functions | counts)].min(initial=math.inf)
    assert np.isfinite(acted).any()


EVERYTHING = (
    {"when": "I > 5", "release": "I < 4", "delay": 0.1, "each_city": True, "multiply": {"b": 0.3}},
    {"when": "infections >= 25", "lasts": 0.7, "set": {"mobility": 0}},
    {"when": "I > 3", "each_city": True, "every": 0.1, "move": "S -> R", "count": "I / 9 + t / 9"},
    {"when": "I < 1", "city": "C1", "repeat": 3, "until": 5, "move": "-> I", "count": 2},
    {"at": 1, "every": 1, "move": "R ->", "count": "infections / 10"},
    {"at": 2, "until": 3, "multiply": {"b": 1.5}},
)


@pytest.mark.parametrize("count", [2, 7])
def test_a_replicate_is_one_history(count, method):
    scenario, times = region(*EVERYTHING, count=count), np.linspace(0, 6, 13)
    whole = abm.simulate(scenario, 12, 1, times, 1, method=method)
    options = {"method": method, "first_replicate": 9, "agents": method == "exact"}
    part = abm.simulate(scenario, 3, 1, [2.5, 6], 2, **options)
    assert (part.counts == whole.counts[9:, [5, 12]]).all()
    assert (part.moved == whole.moved[9:]).all()
    assert part.actions().equals(whole.actions().query("replicate > 8").reset_index(drop=True))
    assert (events(scenario, 4, method)[1].acted == whole.acted[4]).all()
    assert np.isfinite(whole.acted).any(axis=0).all()
    people = whole.counts[:, -1].sum(axis=(1, 2))
    assert (people == 60 * count + whole.moved[:, 3] - whole.moved[:, 4]).all()
    summary = abm.summarise(scenario, 12, 1, times, 1, method=method)
    assert summary.mean == pytest.approx(whole.counts.mean(axis=0))
    assert summary.sd == pytest.approx(whole.counts.std(axis=0, ddof=1))


def test_a_trace_a_model_and_its_copy_follow_the_same_history(tmp_path):
    traits = {"susceptibility": {"distribution": "gamma", "shape": 2}}
    for scenario in (region(*EVERYTHING), region(*EVERYTHING, individuals=traits)):
        abm.simulate(scenario, 1, 1, [6]).save(tmp_path / "runs")
        runs, model = abm.load_runs(tmp_path / "runs"), abm.EpidemicModel(scenario, 1)
        model.run_until(3)
        model = pickle.loads(pickle.dumps(model))
        model.run_until(6)
        assert (model.counts == runs.counts[0, 0]).all()
        for other in (model, abm.trace(scenario, 1)):
            assert other.actions().equals(runs.actions().drop(columns="replicate"))


def test_an_agents_own_change_sets_a_trigger_off(kernel):
    model = abm.EpidemicModel(sir({"when": "R > 0", "move": "S ->", "count": 3}, cities=town(9)), 1)
    model.run_until(2)
    model.agents[0].state = "R"
    model.run_until(3)
    assert (model.acted.tolist(), len(model.agents)) == ([2], 6)


def test_the_clock_of_a_trigger(method):
    items = [
        {
            "when": "S > 0",
            "at": 1,
            "delay": 0.5,
            "every": 1,
            "until": 4,
            "move": "S ->",
            "count": 2,
        },
        {"when": "S >= 9", "at": 2, "move": "S -> R", "count": 1},
        {"release": "S <= 6", "at": 0.5, "set": {"b": 0}},
        {"when": "S < 9", "release": "S < 20", "set": {"b": 1}},
        {"when": "S >= 10", "lasts": 9, "until": 7, "set": {"b": 2}},
    ]
    scenario = sir(*items, cities=town(10)).scaled(0.3 / 0.1 * 10)
    expected = [
        [4, 0, 7],
        [2, 0.5, 2.5],
        [0, 1.5, 1.5],
        [3, 1.5, 1.5],
        [0, 2.5, 2.5],
        [0, 3.5, 3.5],
    ]
    for result in (abm.simulate(scenario, 1, 1, method=method), odecheck.solve(scenario)):
        assert result.actions()[["intervention", "start", "end"]].to_numpy().tolist() == expected


def test_changes_apply_in_the_order_in_which_they_started(method):
    items = [{"at": 1, "set": {"b": 5}}, {"when": "S < 1", "set": {"b": 0}}]
    transitions = ["S -> I : 1", "-> R : b"]
    scenario = build("SIR", "", transitions, town(1), parameters={"b": 0}, interventions=items)
    runs = abm.simulate(scenario, 4000, 1, [3], 1, method=method)
    start = runs.acted[:, 1]
    assert mean_is(runs.counts[:, 0, 0, 2] - np.where(start < 1, 10, 5 * (start.clip(0, 3) - 1)), 0)


def test_a_campaign_in_one_place_takes_those_present_when_travel_is_averaged():
    item = {"when": "S > 0", "city": "B", "move": "S -> R", "fraction": 0.5}
    cities = {"A": {"population": 200}, "B": {"population": 0}}
    routes = [{"from": "A", "to": "B", "rate": 10, "return": 30}]
    runs = abm.simulate(sir(item, cities=cities, routes=routes), 5000, 1, [1], method="averaged")
    assert p_value(runs.moved[:, 0], table(stats.binom(200, 1 / 8), 200)) > SIGNIFICANCE


def test_runs_approach_the_ode_with_vectors_ages_and_scale():
    transitions = ["S -> I : b * Y / N", "I -> R : 1", "X -> Y : 2 * I / N", "Y -> X : 1"]
    items = [
        {"when": "Y / (X + Y) > 0.1", "delay": 0.5, "move": "Y ->", "fraction": 0.8},
        {"when": "infections >= 30", "move": "S -> R", "ages": ["old"], "count": "I"},
    ]
    keys = {"vectors": ["X", "Y"], "ages": {"groups": ["young", "old"], "shares": [1, 1]}}
    keys |= {"parameters": {"b": 2}, "interventions": items}
    scenario = build("SIRXY", "IY", transitions, town(100, I=2, X=100), **keys).scaled(2000)
    runs, ode = abm.simulate(scenario, 16, 1, [5], 1), odecheck.solve(scenario, [5])
    for number in (0, 1):
        assert mean_is(runs.acted[:, number], ode.acted[number])
        assert mean_is(runs.moved[:, number], ode.moved[number])


def test_resumed_runs_refuse_a_size_that_reads_the_infections_they_have_forgotten():
    scenario = sir({"at": 2, "move": "S ->", "count": "infections"})
    with pytest.raises(abm.ScenarioError, match="#1 has a size that reads infections"):
        advance(scenario, scenario.initial, until=3, seed=1, start=1)
    with pytest.raises(abm.ScenarioError, match="splitting cannot follow"):
        odecheck.extinction.rare_extinction(scenario)


def test_what_cannot_be_followed_is_refused(method):
    with pytest.raises(RateError, match=r"count: '2 - I' is -2 at t = .* \(seed 1, replicate \d"):
        abm.simulate(sir({"when": "I > 3", "move": "S ->", "count": "2 - I"}), 9, 1, method=method)
    with pytest.raises(abm.ScenarioError, match="#1 has `when` or `release`, which tau-leaping"):
        abm.simulate(scenario := sir(LOCKDOWN), method="leap")
    with pytest.raises(abm.ScenarioError, match="resumed from counts"):
        advance(scenario, scenario.initial, until=2, seed=1, start=1)
