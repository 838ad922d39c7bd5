"""Every kernel against distributions worked out apart from it."""

import math

import numpy as np
import pytest
from scipy import linalg, stats

import abm
from tests.builders import build, town
from tests.master_equation import SIGNIFICANCE, distribution, mean_is, moved, p_value, table


def final(scenario, until, replicates=40_000):
    return abm.simulate(scenario, replicates, 1, [until], by_stratum=True).by_stratum[:, 0]


def commuters(beta_b=0.7):
    cities = {
        "A": {"population": 3, "initial": {"I": 1}, "beta": 2.0, "gamma": 0.4},
        "B": {"population": 2, "beta": beta_b, "gamma": 0.9},
    }
    routes = [
        {"from": "A", "to": "B", "rate": 0.8, "return": 0.5},
        {"from": "B", "to": "A", "rate": 0.3, "return": 1.1},
    ]
    transitions = ["S -> I : beta * I / N", "I -> S : home.gamma", "* -> new S : 0.1"]
    return build("SI", "I", transitions, cities, routes=routes)


def commuter_jumps(x, t):
    """Pairs are A at home, B at home, A in B and B in A; each has S and then I."""
    homes, places = (0, 1, 0, 1), (0, 1, 1, 0)
    for pair, (home, place) in enumerate(zip(homes, places, strict=True)):
        s, i = 2 * pair, 2 * pair + 1
        here = [p for p in range(4) if places[p] == place]
        cases, people = sum(x[2 * p + 1] for p in here), sum(x[2 * p] + x[2 * p + 1] for p in here)
        yield moved(x, s, i), x[s] * (2.0, 0.7)[place] * cases / max(people, 1)
        yield moved(x, i, s), x[i] * (0.4, 0.9)[home]
        for stratum in (s, i):
            yield moved(x, stratum, 2 * home), 0.1 * x[stratum]
            yield moved(x, stratum, (stratum + 4) % 8), (0.8, 0.3, 0.5, 1.1)[pair] * x[stratum]


def test_commuters_follow_the_master_equation(kernel):
    exact = distribution((2, 1, 2, 0, 0, 0, 0, 0), commuter_jumps, 2.0)
    assert p_value(final(commuters(), 2.0, 200_000), exact) > SIGNIFICANCE
    assert p_value(final(commuters(beta_b=0.8), 2.0, 200_000), exact) < SIGNIFICANCE


def test_mixing_and_migration_follow_the_master_equation(kernel):
    cities = {"A": {"population": 3, "initial": {"I": 1}}, "B": {"population": 1}}
    scenario = build(
        "SI",
        "I",
        ["S -> I : 1.5 * mix(I / N)", "I -> S : 0.3", "I -> : 0.2"],
        cities,
        mixing={"matrix": {"A": {"A": 1, "B": 0.4}, "B": {"A": 0.7, "B": 0.5}}},
        routes=[{"from": "B", "to": "A", "rate": 0.6, "states": ["I"]}],
    )

    def jumps(x, t):
        a, b = x[1] / max(x[0] + x[1], 1), x[3] / max(x[2] + x[3], 1)
        for s, force in ((0, a + 0.4 * b), (2, 0.7 * a + 0.5 * b)):
            yield moved(x, s, s + 1), 1.5 * force * x[s]
            yield moved(x, s + 1, s), 0.3 * x[s + 1]
            yield moved(x, s + 1), 0.2 * x[s + 1]
        yield moved(x, 3, 1), 0.6 * x[3]

    assert p_value(final(scenario, 3.0), distribution((2, 1, 1, 0), jumps, 3.0)) > SIGNIFICANCE


def test_transmission_by_three_cities_follows_the_master_equation(kernel):
    beta = np.array([[[2.0, 0.3], [0.5, 3.0]], [[1.0, 0.1], [4.0, 0.8]]])  # home, other, place
    scenario = build(
        "SI",
        "I",
        ["S -> I : among(I, beta) / N", "I -> S : 0.5"],
        {"A": {"population": 2, "initial": {"I": 1}}, "B": {"population": 2}},
        parameters={"beta": {"by": ["home", "other", "city"], "values": beta}},
        routes=[{"from": a, "to": b, "rate": 1, "return": 1} for a, b in ("AB", "BA")],
    )
    homes, places = (0, 1, 0, 1), (0, 1, 1, 0)

    def jumps(x, t):
        for pair in range(4):
            here = [p for p in range(4) if places[p] == places[pair]]
            force = sum(beta[homes[pair], homes[p], places[p]] * x[2 * p + 1] for p in here)
            people = max(sum(x[2 * p] + x[2 * p + 1] for p in here), 1)
            yield moved(x, 2 * pair, 2 * pair + 1), x[2 * pair] * force / people
            yield moved(x, 2 * pair + 1, 2 * pair), 0.5 * x[2 * pair + 1]
            for stratum in (2 * pair, 2 * pair + 1):
                yield moved(x, stratum, (stratum + 4) % 8), x[stratum]

    exact = distribution((1, 1, 2, 0, 0, 0, 0, 0), jumps, 2.0)
    assert p_value(final(scenario, 2.0), exact) > SIGNIFICANCE


@pytest.mark.parametrize("proportionate", [False, True])
def test_ages_follow_the_master_equation(kernel, proportionate):
    rate = "c * among(I, other.c) / among(N, other.c)" if proportionate else "contacts(I / N)"
    scenario = build(
        "SI",
        "I",
        [f"S -> I : {rate}", "I -> S : 0.5", "* -> new S : 0.2"],
        town(4, I=2),
        parameters={"c": {"by": ["age"], "values": [3, 1]}},
        ages={
            "groups": ["young", "old"],
            "shares": [1, 1],
            "widths": [2],
            "contacts": [[3, 1], [0.2, 2]],
        },
    )

    def jumps(x, t):
        young, old = x[1] / max(x[0] + x[1], 1), x[3] / max(x[2] + x[3], 1)
        pool = (3 * x[1] + x[3]) / (3 * (x[0] + x[1]) + x[2] + x[3])
        forces = (3 * pool, pool) if proportionate else (3 * young + old, 0.2 * young + 2 * old)
        for s, force in zip((0, 2), forces, strict=True):
            yield moved(x, s, s + 1), force * x[s]
            yield moved(x, s + 1, s), 0.5 * x[s + 1]
        for stratum in range(4):
            yield moved(x, stratum, 0), 0.2 * x[stratum]
        for stratum in range(2):
            yield moved(x, stratum, stratum + 2), x[stratum] / 2

    assert p_value(final(scenario, 2.0), distribution((1, 1, 1, 1), jumps, 2.0)) > SIGNIFICANCE


def test_birth_and_death_have_the_linear_process_moments(kernel):
    scenario = build("X", "X", ["-> X : 1.2 * X", "X -> : 0.7"], {"A": {"population": 5}})
    runs, growth = abm.simulate(scenario, 50_000, 1, [2.0]), math.exp(0.5 * 2)
    sizes = runs.counts[:, 0, 0, 0]
    assert mean_is(sizes, 5 * growth)
    assert mean_is((sizes - 5 * growth) ** 2, 5 * (1.9 / 0.5) * growth * (growth - 1))
    assert mean_is(runs.extinction_time < np.inf, (0.7 * (growth - 1) / (1.2 * growth - 0.7)) ** 5)


def test_immigration_and_death_are_poisson_at_any_scale(kernel):
    scenario = build("X", "", ["-> X : 4", "X -> : 0.5"], town(0)).scaled(3)
    law = stats.poisson(3 * 8 * (1 - math.exp(-1)))
    assert p_value(final(scenario, 2.0)[:, 0], table(law, 80)) > SIGNIFICANCE


def test_stages_give_an_erlang_wait(kernel):
    scenario = build("SE", "E", ["E -> S : 0.5"], town(1, E=1), stages={"E": 4})
    runs = abm.simulate(scenario, 20_000, 1, [100])
    assert stats.kstest(runs.extinction_time, stats.gamma(4, scale=0.5).cdf).pvalue > SIGNIFICANCE
    assert (runs.incidence.sum(axis=(1, 2, 3)) == 1).all()


def test_walkers_on_many_cities_spread_as_their_generator_says():
    """Forty cities bring in the slack of the cities' tree, and homes with many routes."""
    rates = np.random.default_rng(0).exponential(0.05, (40, 40)) * (1 - np.eye(40))
    cities = {str(city): {"population": 0 if city else 50} for city in range(40)}
    routes = [{"from": str(a), "to": str(b), "rate": rates[a, b]} for a, b in np.argwhere(rates)]
    counts = final(build("X", "", [], cities, routes=routes), 0.7, 4000).sum(axis=0)
    chances = linalg.expm(0.7 * (rates - np.diag(rates.sum(axis=1))))[0]
    assert stats.chisquare(counts, chances * counts.sum()).pvalue > SIGNIFICANCE


def test_walkers_with_many_routes_and_states_spread_as_their_generators_say(kernel):
    """Lanes split these into several groups, with up to 18 channels in a leaf and some closed."""
    rng = np.random.default_rng(0)
    rates = rng.exponential(0.1, (19, 19)) * (rng.random((19, 19)) < 0.8) * (1 - np.eye(19))
    cities = {str(city): {"population": 0 if city else 20} for city in range(19)}
    pairs = np.argwhere(1 - np.eye(19))
    routes = [{"from": str(a), "to": str(b), "rate": rates[a, b]} for a, b in pairs]
    counts = final(build("XY", "", ["X -> Y : 1"], cities, routes=routes), 1.0, 4000).sum(axis=0)
    places = linalg.expm(rates - np.diag(rates.sum(axis=1)))[0]
    chances = np.outer(places, [1 / math.e, 1 - 1 / math.e]).ravel()
    assert stats.chisquare(counts, chances * counts.sum()).pvalue > SIGNIFICANCE


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("t", 2),
        ("3 * (1 + cos(2 * pi * t)) + sin(t) ^ 2", 7 - math.sin(4) / 4),
        ("1000 * (step(t - 1) - step(t - 1.003))", 3),
        ("exp(t) / (1 + 0 * t)", math.e**2 - 1),
        ("sqrt(t) + log(1 + t)", 2**1.5 / 1.5 + 3 * math.log(3) - 2),
        ("4 * mod(t, 0.5) + max(0, 1 - t) + min(t, 1)", 4),
        ("(t - 1) * (t - 1) + 2 ^ -t", 2 / 3 + 0.75 / math.log(2)),
        ("term", 4),
        ("ramp", 2.75),
    ],
)
def test_arrivals_at_a_changing_rate_are_poisson(kernel, rate, integral):
    series = {
        "term": {"times": [0.1, 0.5], "values": [5, 0], "period": 1},
        "ramp": {"times": [0.5, 1, 1.5], "values": [0, 4, 1], "interpolation": "linear"},
    }
    scenario = build("X", "", [f"-> X : {rate}"], town(0), series=series)
    assert p_value(final(scenario, 2.0)[:, 0], table(stats.poisson(integral), 60)) > SIGNIFICANCE


@pytest.mark.parametrize(
    "rate",
    [
        "beta * mix(I / N) + 0.1 * t",
        "mix(beta * I / N) + 0.1 * t",
        "(among(I, beta * other.w + 0 * N) + 0.1 * t * N) / N",
    ],
)
def test_seasons_inside_any_sum_follow_the_master_equation(kernel, rate):
    scenario = build(
        "SI",
        "I",
        [f"S -> I : {rate}", "I -> S : 1"],
        town(5, I=1),
        parameters={"beta": "2 * (1 + sin(3 * t))", "w": 1},
        mixing={"matrix": {"Town": {"Town": 1}}},
    )

    def jumps(x, t):
        yield moved(x, 0, 1), x[0] * (2 * (1 + math.sin(3 * t)) * x[1] / 5 + 0.1 * t)
        yield moved(x, 1, 0), x[1]

    exact = distribution((4, 1), jumps, 2.0, timed=True)
    assert p_value(final(scenario, 2.0), exact) > SIGNIFICANCE


def test_seasonal_mixing_reaches_another_city(kernel):
    scenario = build(
        "SI",
        "I",
        ["S -> I : mix(t * I)", "I -> : 1"],
        {"A": {"population": 1, "initial": {"I": 1}}, "B": {"population": 1}},
        mixing={"matrix": {"A": {}, "B": {"A": 1}}},
    )
    escapes = math.exp(0.5) * math.sqrt(2 * math.pi) * stats.norm.sf(1)  # the mean of exp(-T^2/2)
    assert mean_is(final(scenario, 50.0)[:, 2], escapes)


def test_travel_can_change_with_time(kernel):
    routes = [{"from": "A", "to": "B", "rate": "t / 4"}]
    scenario = build("X", "", [], {"A": {"population": 9}, "B": {"population": 0}}, routes=routes)
    law = stats.binom(9, math.exp(-0.5))
    assert p_value(final(scenario, 2.0)[:, 0], table(law, 9)) > SIGNIFICANCE


def test_a_capped_supply_that_changes_with_time_can_be_shared_among_nobody(kernel):
    scenario = build("XY", "", ["-> X : min(3, (1 + t) / Y)"], town(0))
    assert p_value(final(scenario, 2.0)[:, 0], table(stats.poisson(6), 60)) > SIGNIFICANCE
