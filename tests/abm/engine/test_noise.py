"""Noise in a rate: every kernel against exact values, and one history however it is run."""

import copy
import functools
import itertools
import pickle

import numpy as np
import pytest
from scipy import linalg, special, stats

import abm
from abm.engine import periods
from abm.engine.lanes.driver import LaneKernel
from abm.engine.particles import advance
from abm.errors import RateError
from tests.builders import build, sis, town
from tests.master_equation import SIGNIFICANCE, mean_is, p_value

TWO = {name: {"population": 30, "initial": {"I": 5}} for name in "AB"}


def noise(sd=1.0, every=0.7):
    return {"w": {"sd": sd, "every": every}}


def deaths(people, sd, every=0.7, rate="0.4 * w", **keys):
    return build("X", "", [f"X -> : {rate}"], town(people), noise=noise(sd, every), **keys)


def survival_moments(sd, spans):
    """Return E[p] and E[p^2] of p = exp(-sum of span x draw), from the gamma's transform."""
    return (np.prod((1 + k * sd**2 * np.array(spans)) ** (-1 / sd**2)) for k in (1, 2))


def check_deaths(people, sd, runs, **options):
    left = abm.simulate(deaths(people, sd), runs, 1, [2.0], 1, **options).counts[:, 0, 0, 0]
    one, two = survival_moments(sd, [0.28, 0.28, 0.24])
    assert mean_is(left, people * one)
    assert mean_is(left * (left - 1.0), people * (people - 1) * two)


@pytest.mark.parametrize("sd", [0.3, 1.5, 30])
def test_deaths_have_the_closed_form_moments(kernel, sd):
    check_deaths(20, sd, 20_000)


@pytest.mark.parametrize("sd", [0.3, 1.5, 30])
@pytest.mark.parametrize(("method", "people"), [("averaged", 20), ("leap", 20), ("leap", 5000)])
def test_deaths_have_those_moments_by_the_approximate_methods(method, people, sd):
    check_deaths(people, sd, 20_000 if people < 100 else 3000, method=method)


def test_the_moments_tell_a_wrong_interval():
    left = abm.simulate(deaths(20, 1.5, every=0.5), 20_000, 1, [2.0]).counts[:, 0, 0, 0]
    assert not mean_is(left, 20 * next(survival_moments(1.5, [0.28, 0.28, 0.24])))


def sis_law(sd, spans, size=6, start=2):
    """Solve an SIS master equation, mixing each interval over its draw by Gauss-Laguerre."""
    points, weights = special.roots_genlaguerre(60, 1 / sd**2 - 1)
    cases, law = np.arange(size + 1), np.eye(size + 1)[start]

    def step(draw, parts):
        moves = []
        for length, beta in parts:
            up, down = beta * draw * cases * (size - cases) / size, 1.0 * cases
            rates = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
            moves.append(linalg.expm(rates * length))
        return functools.reduce(np.matmul, moves)

    for parts in spans:
        law = law @ np.average([step(x * sd**2, parts) for x in points], 0, weights)
    return dict(enumerate(law))


SEASON = {"beta": {"times": [0, 1], "values": [1, 3]}}
SEASONAL_SPANS = [[(0.7, 1)], [(0.3, 1), (0.4, 3)], [(0.6, 3)]]
WAYS = {
    "steady": ({"parameters": {"beta": 2}}, [[(0.7, 2)], [(0.7, 2)], [(0.6, 2)]]),
    "seasonal": ({"series": SEASON}, SEASONAL_SPANS),
    "intervention": (
        {"parameters": {"beta": 1}, "interventions": [{"at": 1, "set": {"beta": 3}}]},
        SEASONAL_SPANS,
    ),
}


def sis_p_value(way, **options):
    keys, spans = WAYS[way]
    transitions = ["S -> I : beta * w * I / N", "I -> S : 1"]
    scenario = build("SI", "I", transitions, town(6, I=2), noise=noise(), **keys)
    cases = abm.simulate(scenario, 20_000, 1, [2.0], 1, **options).counts[:, 0, 0, 1]
    return p_value(cases, sis_law(1.0, spans))


@pytest.mark.parametrize("way", WAYS)
def test_infection_follows_the_master_equation_mixed_over_draws(kernel, way):
    assert sis_p_value(way) > SIGNIFICANCE


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("method", ["averaged", "leap"])
def test_the_approximate_methods_follow_it_where_they_are_exact(method, way):
    assert sis_p_value(way, method=method) > SIGNIFICANCE


def test_people_with_traits_meet_the_draws_that_are_reported():
    trait = {"susceptibility": {"distribution": "discrete", "values": [0, 2], "shares": [0.5, 0.5]}}
    scenario = build("SI", "I", ["S -> I : w"], town(400), noise=noise(), individuals=trait)
    runs = abm.simulate(scenario, 60, 1, [1.4], 1)
    chance = 0.5 * -np.expm1(-1.4 * runs.noise("w", [0, 0.7]).sum(axis=(1, 2)))
    assert fits_binomials(runs.counts[:, 0, 0, 1], 400, chance)


def fits_binomials(seen, trials, chance):
    score = ((seen - trials * chance) ** 2 / (trials * chance * (1 - chance))).sum()
    return stats.chi2.sf(score, seen.size) > SIGNIFICANCE


def check_given_draws(method):
    """Two noises, with their own intervals and an sd by city."""
    cities = {"A": {"population": 400, "s": 0.5}, "B": {"population": 400, "s": 0}}
    both = {"w": {"sd": "s", "every": 0.5}, "v": {"sd": 0.4, "every": 0.2}}
    scenario = build("XY", "", ["X -> Y : w * v", "Y -> : 0"], cities, noise=both)
    runs = abm.simulate(scenario, 100, 3, [1.0], 1, method=method, first_replicate=7)
    middles = np.arange(0.05, 1, 0.1)
    w, v = runs.noise("w", middles), runs.noise("v", middles)
    assert (w[:, :, 1] == 1).all()
    left, chance = runs.counts[:, 0, :, 0], np.exp(-(w * v).mean(axis=1))
    assert fits_binomials(left, 400, chance)
    assert not fits_binomials(left, 400, chance[::-1])


def test_events_are_exact_given_the_draws(kernel):
    check_given_draws("exact")


@pytest.mark.parametrize("method", ["averaged", "leap"])
def test_the_approximate_methods_meet_the_same_draws(method):
    check_given_draws(method)


@pytest.mark.parametrize("sd", [0.001, 0.2, 1, 1.7, 5])
def test_draws_are_gamma_and_independent(sd):
    both = noise(sd, 0.1) | {"v": {"sd": sd, "every": 0.1}}
    scenario = build("SI", "I", ["I -> S : w * v"], TWO, noise=both)
    runs, times = abm.simulate(scenario, 300, 1, [0]), np.arange(0.05, 10, 0.1)
    drawn = np.array([runs.noise(name, times) for name in both])
    level = stats.gamma.cdf(drawn, 1 / sd**2, scale=sd**2)
    floor = stats.gamma.cdf(1e-20, 1 / sd**2, scale=sd**2) * (1 + 1e-9)
    assert stats.binomtest(int((level <= floor).sum()), level.size, floor).pvalue > SIGNIFICANCE
    assert stats.kstest(level[level > floor], "uniform", (floor, 1 - floor)).pvalue > SIGNIFICANCE
    for axis in range(4):  # noises, runs, intervals and cities
        along = np.moveaxis(level, axis, 0)
        assert stats.pearsonr(along[0::2].ravel(), along[1::2].ravel()).pvalue > SIGNIFICANCE


def test_the_smallest_shape_has_its_rare_large_draws():
    runs = abm.simulate(deaths(1, 1000, every=1e-3), 2000, 1, [0])
    drawn = runs.noise("w", np.arange(5e-4, 1, 1e-3))
    assert drawn.min() > 0
    for level in (1e-10, 1e3):
        chance = stats.gamma.sf(level, 1e-6, scale=1e6)
        assert stats.binomtest(int((drawn > level).sum()), drawn.size, chance).pvalue > SIGNIFICANCE


def test_an_interval_starts_at_its_multiple_however_that_rounds():
    runs = abm.simulate(deaths(1, 1, every=0.1), 1, 1, [0])
    starts = np.arange(1, 100) * 0.1
    at, inside = runs.noise("w", starts), runs.noise("w", starts + 0.05)
    assert (at == inside).all()
    assert (runs.noise("w", np.nextafter(starts, 0))[:, 1:] == at[:, :-1]).all()


def test_a_city_keeps_its_draws_in_another_scenario():
    first = build("SI", "I", ["I -> S : w"], TWO, noise=noise())
    cities = {"C": TWO["A"], "B": TWO["B"]}
    second = build("SI", "I", ["I -> S : v * w"], cities, noise={"v": noise()["w"], **noise()})
    one, other = (abm.simulate(s, 5, 1, [0, 3]).noise("w") for s in (first, second))
    assert (one[:, :, 1] == other[:, :, 1]).all()
    assert (one[:, :, 0] != other[:, :, 0]).all()


def test_a_traveller_can_meet_the_noise_of_home_or_of_the_place(kernel):
    start = [{"residence": "A", "location": "B", "state": "X", "count": 400}]
    keys = {"routes": [{"from": "A", "to": "B", "rate": 0, "return": 0}], "start": start}
    keys |= {"noise": noise(0.4, 1), "parameters": {"mu": "2 * w"}}
    for rate, city in (("w", 1), ("home.w", 0), ("home.mu / 2", 0), ("among(X, other.w) / X", 0)):
        scenario = build("X", "", [f"X -> : {rate}"], {c: {"population": 1} for c in "AB"}, **keys)
        runs = abm.simulate(scenario, 30, 1, [1.0], 1)
        chance = np.exp(-runs.noise("w", [0])[:, 0, city])
        assert fits_binomials(runs.counts[:, 0, 1, 0], 400, chance), rate


@pytest.mark.parametrize("method", ["exact", "averaged"])
def test_mixing_reads_the_noise_of_the_other_city(kernel, method):
    cities = {"A": {"population": 400}, "B": {"population": 9, "initial": {"I": 9}}}
    mixing = {"matrix": {"A": {"B": 1}, "B": {"B": 1}}}
    scenario = build("SI", "I", ["S -> I : mix(w * I / N)"], cities, noise=noise(), mixing=mixing)
    runs = abm.simulate(scenario, 50, 1, [1.4], 1, method=method)
    chance = np.exp(-0.7 * runs.noise("w", [0, 0.7])[:, :, 1].sum(axis=1))
    assert fits_binomials(runs.counts[:, 0, 0, 0], 400, chance)


RESPONSES = [
    {"at": 1, "until": 2, "every": 3, "multiply": {"b": 0.5}},
    {"at": 2.5, "move": "S -> I", "count": 3},
    {"when": "I >= 12", "delay": 0.5, "lasts": 1, "each_city": True, "multiply": {"b": 0.3}},
    {"when": "I < 3", "at": 3, "every": 0.5, "move": "S -> I", "count": 1},
]


def busy(beta, interventions=()):
    transitions = [f"S -> I : {beta} * w * I / N", "I -> S : v"]
    both = noise(1.2, 0.5) | {"v": {"sd": 0.3, "every": 1 / 3}}
    keys = {"noise": both, "parameters": {"b": 2.5}, "interventions": list(interventions)}
    return build("SI", "I", transitions, TWO, **keys)


@pytest.mark.parametrize("interventions", [(), RESPONSES])
@pytest.mark.parametrize("beta", ["b", "b * (1 + sin(t) / 2)"])
def test_a_replicate_is_one_history(kernel, beta, interventions):
    scenario = busy(beta, interventions)
    runs = abm.simulate(scenario, 40, 5, [0, 4, 8], workers=1)
    assert len(np.unique(runs.n_events)) > 10
    fine = abm.simulate(scenario, 23, 5, np.arange(0, 9.1, 0.25), workers=3)
    assert (fine.counts[:, [0, 16, 32]] == runs.counts[:23]).all()
    tracked = abm.simulate(scenario, 5, 5, [0, 4, 8], agents=True, first_replicate=35)
    for field in ("counts", "incidence", "n_events", "extinction_time", "peak"):
        assert (getattr(tracked, field) == getattr(runs, field)[35:]).all(), field


@pytest.mark.parametrize("beta", ["b", "b * (1 + sin(t) / 2)"])
def test_an_averaged_replicate_is_one_history(beta):
    scenario = busy(beta, RESPONSES)
    runs = abm.simulate(scenario, 40, 5, [4, 8], workers=1, method="averaged")
    times = np.arange(0, 9.1, 0.25)
    fine = abm.simulate(scenario, 9, 5, times, workers=3, method="averaged", first_replicate=31)
    assert (fine.counts[:, [16, 32]] == runs.counts[31:]).all()


def test_a_leapt_replicate_owes_nothing_to_its_batch():
    scenario = busy("b * (1 + sin(t) / 2)").scaled(300)
    runs = abm.simulate(scenario, 16, 5, [4], workers=1, method="leap")
    alone = abm.simulate(scenario, 1, 5, [4], method="leap", first_replicate=15)
    assert (alone.counts == runs.counts[15:]).all()


def test_a_mesa_model_and_its_copies_draw_the_same_history():
    scenario = busy("b", RESPONSES)
    model = abm.EpidemicModel(scenario, rng=5, replicate=3, dt=0.3)
    model.run_until(3.3)
    for own in (copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model):
        own.run_until(8)
        assert (own.counts == abm.simulate(scenario, 4, 5, [8]).counts[3, 0]).all()


def test_an_idle_trigger_or_an_sd_of_0_changes_no_history(kernel):
    plain = busy("b")
    idle = busy("b", [{"when": "I > 100", "set": {"b": 0}}])
    calm = sis(40, "2 * w", 5, noise=noise(0))
    for pair in ((plain, idle), (calm, calm.without("noise"))):
        first, second = (abm.simulate(scenario, 20, 1, [8]).n_events for scenario in pair)
        assert (first == second).all()


def test_a_run_resumed_from_counts_has_its_replicates_draws(kernel):
    scenario = deaths(400, 0.5, every=1, rate="w")
    left = advance(scenario, [400], n=50, start=2.5, until=3.5, seed=1, first_replicate=9).counts
    drawn = abm.simulate(scenario, 50, 1, [2, 3], first_replicate=9).noise("w")
    assert fits_binomials(left[:, 0], 400, np.exp(-drawn.mean(axis=(1, 2))))
    with pytest.raises(abm.ScenarioError, match=r"noise\.w: .* intervals is over the limit"):
        advance(scenario, [400], until=np.inf, seed=1)


def test_infectors_are_drawn_with_the_noise_of_the_moment():
    cities = town(202, I=1, J=1)
    transitions = ["S -> E : (w * I + v * J) / 4"]
    both = {name: {"sd": 1, "every": 0.5} for name in "wv"}
    scenario = build("SEIJ", "EIJ", transitions, cities, noise=both)
    cases = abm.trace(scenario, seed=1).transmissions.dropna(subset="infector").sort_values("time")
    runs = abm.simulate(scenario, 1, 1, cases["time"])
    w, v = (runs.noise(name).ravel() for name in "wv")
    first, chance = (cases["infector"] == cases["infector"].min()).to_numpy(), w / (w + v)
    for half in (chance < 0.5, chance >= 0.5):
        spread = np.sqrt((chance * (1 - chance))[half].sum())
        assert 2 * stats.norm.sf(abs((first - chance)[half].sum()) / spread) > SIGNIFICANCE


@pytest.mark.parametrize("method", ["exact", "averaged", "leap"])
def test_a_rate_that_a_draw_makes_negative_is_reported_with_it(kernel, method):
    with pytest.raises(RateError, match=r"turned negative .* and w = \d"):
        abm.simulate(deaths(1000, 1, rate="0.01 * (2 - w)"), 20, 1, method=method)


def test_one_city_stays_on_lanes_and_a_new_sd_compiles_nothing():
    from abm.engine.lanes.loop import compiled

    misses = set()
    for sd, every in itertools.product((0.1, 2), (1, 7)):
        scenario = sis(40, "2 * w * (1 + cos(t))", 5, noise=noise(sd, every))
        assert isinstance(periods.kernels_for(scenario).under(()), LaneKernel)
        abm.simulate(scenario, 1, 1, [1])
        misses.add(compiled.cache_info().misses)
    assert len(misses) == 1
