"""The tree kernel's rejection step, at counts large enough that its bounds are not the counts."""

import math

import numpy as np
import pytest
from scipy import stats

import abm
from abm.engine import periods
from abm.engine.run import Run
from abm.engine.tree.driver import TreeKernel
from abm.errors import RateError
from tests.builders import build, town
from tests.master_equation import SIGNIFICANCE, distribution, moved, p_value, table


@pytest.fixture(autouse=True)
def on_the_tree(monkeypatch):
    monkeypatch.setattr(periods, "choose_kernel", TreeKernel)


def final(scenario, until, replicates=20_000):
    runs = abm.simulate(scenario, replicates, 1, [until], workers=1, by_stratum=True)
    return runs.by_stratum[:, 0]


FORCES = {
    "2 * I / N": lambda s, i, t: 2 * i / 80,
    "(I / 25) ^ 3 / (1 + (I / 25) ^ 3)": lambda s, i, t: (i / 25) ** 3 / (1 + (i / 25) ** 3),
    "20 / (1 + I)": lambda s, i, t: 20 / (1 + i),
    "0.2 + abs(S - I) / 40": lambda s, i, t: 0.2 + abs(s - i) / 40,
    "0.3 + 0.6 * step(I - 25) + mod(I, 4) / 9": lambda s, i, t: 0.3 + 0.6 * (i >= 25) + i % 4 / 9,
    "(2 + sin(5 * t)) * I / N": lambda s, i, t: (2 + math.sin(5 * t)) * i / 80,
    "among(I, other.w * (2 + S / 80)) / N": lambda s, i, t: i * (2 + s / 80) / 80,
}


@pytest.mark.parametrize("force", FORCES)
def test_a_town_follows_its_master_equation(force):
    def jumps(x, t):
        yield moved(x, 0, 1), x[0] * FORCES[force](*x, t)
        yield moved(x, 1, 0), x[1]

    def sample(share):
        transitions = [f"S -> I : {share} * w * ({force})", "I -> S : 1"]
        return final(build("SI", "I", transitions, town(80, I=20), parameters={"w": 1}), 1.0)

    exact = distribution((60, 20), jumps, 1.0, timed="sin" in force)
    assert p_value(sample(1), exact) > SIGNIFICANCE
    assert p_value(sample(1.03), exact) < SIGNIFICANCE


@pytest.mark.parametrize("rate", ["2 * mix(I / N)", "mix((2 + 0 * t) * I / N)"])
def test_towns_that_mix_follow_their_master_equation(rate):
    cities = {"A": {"population": 30, "initial": {"I": 15}}, "B": {"population": 40}}
    matrix = {"A": {"A": 1, "B": 0.4}, "B": {"A": 0.7, "B": 0.5}}
    transitions = [f"S -> I : {rate}", "I -> S : 1"]
    scenario = build("SI", "I", transitions, cities, mixing={"matrix": matrix})

    def jumps(x, t):
        a, b = x[1] / 30, x[3] / 40
        for s, force in ((0, a + 0.4 * b), (2, 0.7 * a + 0.5 * b)):
            yield moved(x, s, s + 1), 2 * force * x[s]
            yield moved(x, s + 1, s), x[s + 1]

    assert p_value(final(scenario, 1.0), distribution((15, 15, 40, 0), jumps, 1.0)) > SIGNIFICANCE


def test_a_count_in_three_sums_follows_its_master_equation():
    """I is in its own headcount, in N, and in a weighted sum."""
    transitions = ["S -> I : (I + among(I, other.w)) / N", "I -> : 0.8"]
    scenario = build("SI", "I", transitions, town(50, I=15), parameters={"w": 1.5})

    def jumps(x, t):
        yield moved(x, 0, 1), x[0] * 2.5 * x[1] / max(sum(x), 1)
        yield moved(x, 1), 0.8 * x[1]

    assert p_value(final(scenario, 1.0), distribution((35, 15), jumps, 1.0)) > SIGNIFICANCE


@pytest.mark.parametrize(("cities", "reach", "people"), [(20, 19, 3000), (300, 1, 200)])
def test_events_in_many_cities_come_at_their_rates(cities, reach, people):
    """Events less their integrated rate are a martingale, whose variance is that integral.

    Twenty homes in a city fill more than a row, and three hundred cities make three levels.
    """
    towns = {f"{c}": {"population": people, "initial": {"I": people // 20}} for c in range(cities)}
    routes = [
        {"from": f"{c}", "to": f"{(c + step) % cities}", "rate": 0.2 / reach, "return": 0.5}
        for c in range(cities)
        for step in range(1, reach + 1)
    ]
    scenario = build("SI", "I", ["S -> I : 2 * I / N", "I -> S : 1"], towns, routes=routes)
    strata, until = scenario.strata, 10.0
    time, source, target, kind = map(
        np.concatenate, zip(*Run(scenario, 1).events(until), strict=True)
    )

    def course(mask, events):
        change = mask[target[events]].astype(int) - mask[source[events]]
        return scenario.initial[mask].sum() + np.append(0, np.cumsum(change))

    expected = np.zeros(3)
    leaves, enters = strata.location[source], strata.location[target]
    for city in range(cities):
        here, events = strata.location == city, np.flatnonzero((leaves == city) | (enters == city))
        s, i = course(here & ~strata.infected, events), course(here & strata.infected, events)
        away = course(here & (strata.residence != city), events)
        rates = [0.2 * (s + i - away) + 0.5 * away, 2 * s * i / (s + i), i]
        expected += rates @ np.diff(time[events], prepend=0, append=until)
    gaps = (np.bincount(kind + 1) - expected) / np.sqrt(expected)
    assert expected.min() > 1e5
    assert stats.chi2(3).sf(gaps @ gaps) > SIGNIFICANCE


@pytest.mark.parametrize(
    ("rate", "count"),
    [
        ("X - 499.5", 499),
        ("99 + sqrt(X - 500)", 499),
        ("99 + tanh(log(X - 500))", 499),
        ("99 + mod(7, X - 500)", 500),
        ("99 + tanh((X - 500) / (X - 500))", 500),
        ("(2 + sin(t)) * (X - 499.5)", 499),
    ],
)
def test_a_bad_rate_is_found_at_the_event_that_brings_it(rate, count):
    """The rate is too small ever to give a candidate."""
    scenario = build("XY", "", ["X -> : 1", f"Y -> : 1e-12 * ({rate})"], town(1001, Y=1))
    with pytest.raises(RateError, match=f"X = {count}, Y = 1 present"):
        final(scenario, 10.0, 1)


def test_a_bad_rate_is_found_once_somebody_is_exposed_to_it():
    scenario = build("XY", "", ["X -> Y : 0.01", "Y -> : log(N - 200)"], town(100))
    with pytest.raises(RateError, match="X = 99, Y = 1 present"):
        final(scenario, 10.0, 1)


@pytest.mark.parametrize(
    "nothing", ["1e15 * (X - X)", "1e15 * step(X - 1001)", "1e15 * max(X - N, 0) * (2 + cos(t))"]
)
def test_loose_bounds_on_a_rate_of_nothing_hold_up_no_run(nothing):
    scenario = build("XY", "", ["X -> : 0.1", f"X -> Y : {nothing}"], town(1000))
    counts = final(scenario, 1.0, 2000)
    assert not counts[:, 1].any()
    assert p_value(counts[:, 0], table(stats.binom(1000, math.exp(-0.1)), 1000)) > SIGNIFICANCE


def test_a_slow_rate_survives_the_rounding_of_a_fast_one():
    transitions = ["X -> : 1.234e17 * (1 + Y / 7)", "Y -> : 0.3"]
    scenario = build("XY", "Y", transitions, town(31, Y=1))
    times = abm.simulate(scenario, 5000, 1, [200], workers=1).extinction_time
    assert stats.kstest(times, stats.expon(scale=1 / 0.3).cdf).pvalue > SIGNIFICANCE
