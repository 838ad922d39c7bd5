"""Rates that change with time, on every exact kernel; and what the thinning of lanes must keep."""

import functools
import math
import re

import numpy as np
import pytest
from scipy import integrate, stats

import abm
from abm.engine import cache, periods
from abm.engine.lanes import loop, spans, thinning
from abm.engine.lanes.driver import LaneKernel
from abm.engine.particles import advance
from abm.engine.run import Run
from abm.errors import RateError
from experiments.benchmarks import cliffs
from tests.builders import build, town
from tests.master_equation import SIGNIFICANCE, distribution, mean_is, moved, p_value, table

RAMP = {"times": [0, 0.4, 1], "values": [0.2, 2, 0.2], "interpolation": "linear", "period": 1}


def ramp(t):
    return np.interp(t % 1, RAMP["times"], RAMP["values"])


@functools.cache
def law_of_several_seasons():
    def jumps(x, t):
        s, i = x
        force = 2 * (1 + math.cos(5 * t)) * i ** (0.8 + 0.3 * math.sin(t)) / max(s + i, 1)
        yield moved(x, 0, 1), s * force
        yield moved(x, 1, 0), i * (math.exp(-t * i / 4) + (t % 0.7 <= 0.3))
        yield moved(x, 1), 0.2 * i
        if s + i < 5:
            yield moved(x, None, 0), ramp(t) * (5 - s - i)

    return distribution((2, 2), jumps, 2.0, timed=True)


def several_seasons():
    """Return the p-value of a model with three seasonal rates, one of them mixed with counts."""
    transitions = [
        "S -> I : 2 * (1 + cos(5 * t)) * I ^ (0.8 + 0.3 * sin(t)) / N",
        "I -> S : exp(-t * I / 4) + step(0.3 - mod(t, 0.7))",
        "I -> : 0.2",
        "-> S : ramp * (5 - N)",
    ]
    scenario = build("SI", "I", transitions, town(4, I=2), series={"ramp": RAMP})
    counts = abm.simulate(scenario, 40_000, 1, [2.0]).counts[:, 0, 0]
    return p_value(counts, law_of_several_seasons())


def test_several_seasons_follow_the_master_equation(kernel):
    assert several_seasons() > SIGNIFICANCE


@pytest.mark.parametrize("fault", ["bounds miss the crests", "the gap is at the wrong time"])
def test_wrong_thinning_is_noticed(fault, monkeypatch):
    monkeypatch.setattr(loop, "compiled", functools.cache(loop.compiled.__wrapped__))
    monkeypatch.setattr(cache, "read", lambda name, key: None)
    monkeypatch.setattr(cache, "write", lambda name, key, code: None)
    if fault == "bounds miss the crests":
        monkeypatch.delitem(spans._NOT_MONOTONE, "cos")
        monkeypatch.setattr(spans, "can_bound", lambda name: True)
    else:
        right = thinning.Thinning._excesses
        monkeypatch.setattr(
            thinning.Thinning, "_excesses", lambda self, *given: right(self, *given[:2], self.now)
        )
    assert several_seasons() < SIGNIFICANCE


def test_a_busy_season_has_poisson_counts_in_every_stretch(kernel):
    """Here windows are narrow, and nearly every event is taken on its lower bound alone."""
    scenario = build("X", "", ["-> X : 2000 * (1 + cos(t) + step(t - 4.3))"], town(0))
    times = np.arange(8.0)
    counts = np.diff(abm.simulate(scenario, 200, 1, times).counts.sum(axis=(0, 2, 3)))
    means = 200 * 2000 * np.diff(times + np.sin(times) + np.maximum(times - 4.3, 0))
    assert stats.chi2(7).sf(((counts - means) ** 2 / means).sum()) > SIGNIFICANCE


def test_one_case_dies_out_as_kendall_says(kernel):
    scenario = build("X", "X", ["-> X : (1 + 0.9 * sin(t)) * X", "X -> : 1"], town(1))
    runs = abm.simulate(scenario, 20_000, 1, [5, 12])
    for until in runs.times:
        odds = integrate.quad(lambda t: math.exp(0.9 * (math.cos(t) - 1)), 0, until)[0]
        assert mean_is(runs.extinction_time <= until, odds / (1 + odds))


def test_a_long_quiet_stretch_is_passed_over(kernel):
    transitions = ["S -> I : 0.4 * (1 + cos(9 * t)) * I / N", "I -> S : 1", "-> I : step(t - 1e9)"]
    runs = abm.simulate(build("SI", "I", transitions, town(50, I=1)), 2000, 1, [1e9 + 3])
    assert (
        p_value(runs.counts[:, 0].sum(axis=(1, 2)) - 50, table(stats.poisson(3), 30)) > SIGNIFICANCE
    )


@pytest.mark.parametrize(
    ("rate", "word", "earliest", "latest"),
    [
        ("1e-3 * (5 - t)", "negative", 5, 5.1),
        ("1e-3 - 2 * step(t - 6.1) * step(6.101 - t)", "negative", 6.1, 6.101),
        ("4.5 - X + 0.1 * cos(t)", "negative", 0, 40),
        ("1e-3 * sqrt(5.3 - t)", "NaN", 5.3, 5.4),
        ("50 + (5.3 - t) ^ 0.7", "NaN", 5.3, 5.4),
        ("1 / (1 - step(t - 2.7))", "infinite", 2.7, 2.701),
    ],
)
@pytest.mark.parametrize("agents", [False, True])
def test_a_rate_that_goes_wrong_in_time_is_an_error(kernel, rate, word, earliest, latest, agents):
    scenario = build("X", "", [f"-> X : {rate}"], town(0))
    with pytest.raises(RateError, match=f"turned {word}") as caught:
        abm.simulate(scenario, 3, 1, [40], agents=agents)
    assert earliest <= float(re.search("t = ([^,]+),", str(caught.value))[1]) <= latest
    abm.simulate(scenario, 3, 1, [0.999 * earliest], agents=agents)


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("1 / sqrt(abs(t - 0.3) + 1e-12)", 2 * (0.3**0.5 + 1.7**0.5)),
        ("1 + sqrt(max(t, 1) - t)", 2 + 2 / 3),
        ("4 * (t - floor(t)) ^ 1.5", 3.2),
        ("mod(3, 1 + t)", 0.25 + 1.125),
    ],
)
def test_awkward_bounds_cost_only_time(rate, integral):
    total = abm.simulate(build("X", "", [f"-> X : {rate}"], town(0)), 100, 1, [2]).counts.sum()
    assert abs(total - 100 * integral) < 3.9 * math.sqrt(100 * integral)  # Poisson, at 1e-4


def test_a_run_may_start_late(kernel):
    scenario = build("X", "X", ["X -> : 1 + cos(t)"], town(1))
    stopped = advance(scenario, [1], n=5000, start=3, until=1e300, low=0, seed=1)
    waits = stopped.time - 3 + np.sin(stopped.time) - math.sin(3)
    assert stats.kstest(waits, "expon").pvalue > SIGNIFICANCE


def test_a_person_put_in_during_a_pause_meets_the_season(kernel):
    scenario, times = build("X", "X", ["X -> : 1 + cos(t)"], town(0)), []
    for replicate in range(300):
        run = Run(scenario, 1, replicate)
        assert not list(run.events(2.5))
        run.shift(-1, 0, 2.5)
        times += [time for events in run.events(100) for time in events.time]
    waits = np.array(times) - 2.5 + np.sin(times) - math.sin(2.5)
    assert len(waits) == 300 and stats.kstest(waits, "expon").pvalue > SIGNIFICANCE


@pytest.mark.parametrize("cities", [1, 3])
def test_a_seasonal_history_is_the_same_at_every_width(cities, monkeypatch):
    names = "ABC"[:cities]
    transitions = ["S -> E : (2 + cos(t)) * ramp * I ^ 0.9 / N", "E -> I : 2", "I -> S : 0.5"]
    routes = [{"from": a, "to": b, "rate": 1, "return": 2} for a in names for b in names if a != b]
    places = {name: {"population": 40, "initial": {"I": 9}} for name in names}
    scenario = build("SEIR", "EI", transitions, places, routes=routes, series={"ramp": RAMP})
    scenario = scenario.with_values({"A.initial.R": 5})
    found = []
    for width, times in ((1, [9]), (4, [0.1, 4, 9]), (16, np.linspace(0, 9, 200))):
        monkeypatch.setattr(loop, "best_width", lambda shape, runs, width=width: width)
        runs = abm.simulate(scenario, 70, 1, times, workers=1)
        found.append((runs.counts[:, -1].tolist(), runs.n_events.tolist(), runs.peak.tolist()))
    assert found[0] == found[1] == found[2]
    tracked = abm.simulate(scenario, 3, 1, [9], agents=True, first_replicate=50)
    assert tracked.counts[:, -1].tolist() == found[0][0][50:53]


def test_the_benchmarks_models_run_on_lanes():
    for scenario in [*map(cliffs.one_city, cliffs.FORCES.values()), cliffs.commuting(3)]:
        kernel = periods.kernels_for(scenario).during(next(scenario.periods()))
        assert isinstance(kernel, LaneKernel)
    many = cliffs.commuting(10)
    assert not isinstance(periods.kernels_for(many).during(next(many.periods())), LaneKernel)
