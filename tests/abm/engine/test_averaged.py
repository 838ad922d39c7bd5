"""The averaged method: its own master equation, the exact method, and one history."""

import math
import warnings

import numpy as np
import pytest
from scipy import stats

import abm
from abm.engine.advice import worth_averaging
from abm.engine.particles import advance
from abm.engine.run import Run
from abm.errors import AveragingWarning, RateError
from tests.builders import build, case, sis, town
from tests.master_equation import SIGNIFICANCE, distribution, mean_is, moved, p_value, table

SIR = ["S -> I : beta * I / N", "I -> R : 1"]
pytestmark = pytest.mark.filterwarnings("ignore::abm.AveragingWarning")


def averaged(scenario, replicates, times, seed=1, **options):
    options = {"workers": 1, "method": "averaged"} | options
    return abm.simulate(scenario, replicates, seed, times, **options)


def trip(origin, destination, rate, back, **keys):
    return {"from": origin, "to": destination, "rate": rate, "return": back, **keys}


def towns(size, stay, away=0.2, transitions=SIR, cases=1, beta=2, **keys):
    cities = {"A": {"population": size, "initial": {"I": cases}}, "B": {"population": size}}
    routes = [trip(*ends, away / (1 - away) / stay, "back") for ends in ("AB", "BA")]
    parameters = {"beta": beta, "back": 1 / stay} | keys.pop("parameters", {})
    keys = {"routes": routes, "parameters": parameters} | keys
    return build("SIR", "I", transitions, cities, **keys)


@pytest.mark.parametrize(
    ("rate", "force"),
    [
        ("2 * I / N", lambda here, there, t: 2 * here[1] / sum(here)),
        (
            "2 * (1 + cos(3 * t)) * I^0.5 * S / N",
            lambda here, there, t: 2 * (1 + math.cos(3 * t)) * here[1] ** 0.5 * here[0] / sum(here),
        ),
        (
            "2 * mix(I / N)",
            lambda here, there, t: 2 * here[1] / sum(here) + there[1] / sum(there),
        ),
        ("I * among(S, 1 + t) / N", lambda here, there, t: here[1] * here[0] * (1 + t) / sum(here)),
    ],
)
def test_runs_follow_the_master_equation_of_the_slow_scale(rate, force):
    """A's residents spend a quarter of their time in B. The recovered of B never leave."""

    def jumps(state, t):
        s, home, away, r, s_b, i_b, r_b = state
        a = 0.75 * s + 1e-300, home, 0.75 * r
        b = 0.25 * s + s_b + 1e-300, away + i_b, 0.25 * r + r_b
        yield moved(state, 0, 1), 0.75 * s * force(a, b, t)
        yield moved(state, 0, 2), 0.25 * s * force(b, a, t)
        yield moved(state, 4, 5), s_b * force(b, a, t)
        yield from ((moved(state, 1, 2), 1 * home), (moved(state, 2, 1), 3 * away))
        yield from ((moved(state, k, to), state[k]) for k, to in ((1, 3), (2, 3), (5, 6)))

    cities = {"A": {"population": 3, "initial": {"I": 1}}, "B": {"population": 1}}
    matrix = {"A": {"A": 1, "B": 0.5}, "B": {"A": 0.5, "B": 1}}
    keys = {"routes": [trip("A", "B", 1, 3)], "mixing": {"matrix": matrix}}
    scenario = build("SIR", "I", [f"S -> I : {rate}", "I -> R : 1"], cities, **keys)
    counts = averaged(scenario, 40_000, [1.0], by_stratum=True).by_stratum[:, 0].reshape(-1, 3, 3)
    home, other, away = counts.transpose(1, 2, 0)
    seen = np.transpose([home[0] + away[0], home[1], away[1], home[2] + away[2], *other])
    exact = distribution((2, 1, 0, 0, 1, 0, 0), jumps, 1.0, timed=True)
    assert p_value(seen, exact) > SIGNIFICANCE


def test_large_counts_are_exact_inside_their_bounds():
    """Counts and sums past 64 have slack. Here each person is independent, so the law is known."""
    transitions = ["S -> I : 100 * R / N * (1 + sin(t)) * step(2 - t)"]
    scenario = build("SIR", "I", transitions, town(200_000, R=1000))
    chance = 1 - math.exp(-0.5 * (3 - math.cos(2)))
    infected = averaged(scenario.scaled(0.01), 1500, [3.0]).final_size
    assert p_value(infected, table(stats.binom(1990, chance), 1990)) > SIGNIFICANCE


def agreement(scenario, runs, until=200.0):
    """Return the least p-value of the outcomes against the exact method's, times their number."""
    ours, exact = (
        averaged(scenario, runs, [until], seed, method=method, stop_at_extinction=True)
        for seed, method in enumerate(("averaged", "exact"))
    )
    measures = (
        lambda runs: runs.final_size,
        lambda runs: np.minimum(runs.extinction_time, until),
        lambda runs: runs.infections[:, 0, -1],
    )
    tests = (stats.ks_2samp(of(ours), of(exact), method="asymp") for of in measures)
    return len(measures) * min(test.pvalue for test in tests)


def test_commuting_towns_cannot_be_told_from_the_exact_method():
    assert agreement(towns(60, stay=0.05), 10_000) > SIGNIFICANCE


def test_large_outbreaks_cannot_either():
    assert agreement(towns(1500, stay=0.03, away=0.01, cases=10), 1000) > SIGNIFICANCE


def test_slow_travel_can_and_is_warned_of(tmp_path):
    slow = towns(60, stay=3)
    with pytest.warns(AveragingWarning, match="too slow to average.*lasts 3"):
        assert agreement(slow, 10_000) < SIGNIFICANCE
        averaged(slow, 1, [1.0]).save(tmp_path / "runs.npz")
    again = abm.load_runs(tmp_path / "runs.npz")
    assert "too slow" in again.notes[0] and "approximate (averaged travel)" in repr(again)
    assert again.provenance["method"] == "averaged" and again.approximate


def test_households_are_too_small_to_average():
    with pytest.warns(AveragingWarning, match="too small to average"):
        assert agreement(towns(2, stay=0.02, away=0.4), 20_000) < SIGNIFICANCE


def test_a_quarantine_that_slows_the_return_is_warned_of():
    scenario = towns(60, stay=0.02, interventions=[{"at": 2, "set": {"back": 0.1}}])
    with warnings.catch_warnings(action="error"):
        assert not averaged(scenario, 1, [1.0]).notes
    with pytest.warns(AveragingWarning):
        averaged(scenario, 1, [3.0])


def everything(size=40, stay=0.04):
    """Two towns with most of what a scenario can hold."""
    transitions = [
        "S -> E : beta * contacts(I / N)",
        "E -> I : 2",
        "I -> R : 0.9",
        "I -> D : 0.1",
        "R -> S : 0.05",
        "S -> V : 0.02",
        "* -> new S : 0.02",
    ]
    return build(
        "SEIRVD",
        "EI",
        transitions,
        {"A": {"population": size, "initial": {"I": 2}}, "B": {"population": size}},
        stages={"E": 2},
        dead=["D"],
        duration=12,
        parameters={
            "beta": "2 * term * (1 + 0.3 * cos(t))",
            "goes": {"by": ["age"], "values": [0.1 / stay, 0.4 / stay]},
        },
        series={"term": {"times": [0, 2], "values": [1, 0.6], "period": 3}},
        ages={
            "groups": ["young", "old"],
            "shares": [0.5, 0.5],
            "widths": [20],
            "contacts": [[1, 0.3], [0.3, 0.7]],
        },
        routes=[
            trip("A", "B", "goes", 1 / stay, states=list("SERV")),
            trip("B", "A", 0.1 / stay, 1 / stay),
            {"from": "A", "to": "B", "rate": 0.02},
        ],
        interventions=[
            {"at": 1, "city": "B", "move": "S -> V", "fraction": 0.3},
            {"at": 2, "until": 4, "set": {"mobility": 0}},
            {"at": 5, "city": "B", "move": "S -> E", "count": 1},
        ],
    )


def test_a_model_with_everything_agrees_with_the_exact_method():
    assert agreement(everything(), 2500, 12.0) > SIGNIFICANCE


def test_vectors_and_reservoirs_agree_with_the_exact_method():
    transitions = [
        "S -> I : 0.7 * Y / N + 0.01 * W",
        "I -> R : 1",
        "X -> Y : 0.7 * I / N",
        "Y -> X : 1",
        "-> W : 2 * I",
        "W -> : 2",
    ]
    cities = {
        "A": {"population": 40, "initial": {"I": 2, "X": 30}},
        "B": {"population": 40, "initial": {"X": 120}},
    }
    keys = {"vectors": ["X", "Y"], "reservoirs": ["W"], "routes": [trip("A", "B", 8, 24)]}
    assert agreement(build("SIRXYW", "IYW", transitions, cities, **keys), 3000) > SIGNIFICANCE


def test_a_replicate_is_one_history():
    scenario = everything(150)
    whole = averaged(scenario, 40, np.linspace(0, 12, 25), by_stratum=True)
    part = averaged(scenario, 7, [3.0, 12.0], first_replicate=30, workers=3, by_stratum=True)
    assert (part.by_stratum == whole.by_stratum[30:37, [6, 24]]).all()
    assert (part.extinction_time == whole.extinction_time[30:37]).all()
    stopped = advance(scenario, scenario.initial, n=40, until=12, seed=1, method="averaged")
    assert (stopped.events == whole.n_events).all()
    counts = scenario.strata.by_residence(np.asarray(stopped.counts))
    assert (counts == whole.by_residence[:, -1]).all()
    run = Run(scenario, 1, 33, method="averaged")
    events = sum(len(block.log) for block in run.blocks(12, most=50) if not block.move)
    assert events == whole.n_events[33] > 100


def test_the_history_is_the_released_one():
    """A change here needs a new ENGINE_VERSION."""
    runs = averaged(everything(150), 2, [12.0])
    assert [*runs.n_events, *runs.peak, *runs.final_size] == [977, 266, 32, 3, 87, 3]


@pytest.mark.parametrize("rate", ["0", "step(1 - t) * R"])
def test_a_run_in_which_nothing_can_happen_ends(rate):
    scenario = build("SIR", "I", [f"S -> I : {rate}"], town(10))
    stopped = advance(scenario, scenario.initial, until=math.inf, seed=1, method="averaged")
    assert stopped.events == 0 and stopped.time == math.inf


def test_particles_go_on_alike_from_a_census_or_an_array():
    scenario, options = everything(), {"seed": 2, "method": "averaged", "workers": 2}
    first = advance(scenario, scenario.initial, n=50, until=6, low=1, high=6, **options)
    chosen = np.random.default_rng(1).integers(50, size=80)
    options |= {"start": first.time[chosen], "until": 9}
    sparse = advance(scenario, first.counts[chosen], **options)
    dense = advance(scenario, np.asarray(first.counts)[chosen], **options | {"workers": 1})
    assert (np.asarray(sparse.counts) == np.asarray(dense.counts)).all()
    assert (sparse.counts @ scenario.strata.people == 80).all() and sparse.events.any()


def test_outputs_are_whole_people_near_their_shares():
    scenario = towns(1001, stay=0.01, away=0.3)
    runs = averaged(scenario, 20, np.linspace(0, 10, 11), by_stratum=True)
    assert (runs.by_residence.sum(axis=3) == 1001).all() and runs.by_stratum.min() == 0
    assert (runs.counts.sum(axis=2) == runs.by_residence.sum(axis=2)).all()
    assert (runs.counts == scenario.strata.by_location(runs.by_stratum)).all()
    away = runs.by_stratum[..., scenario.strata.find("S", "A", "B")]
    assert np.abs(away - 0.3 * runs.by_residence[:, :, 0, 0]).max() <= 0.5 + 1e-9


def test_stopped_runs_keep_their_infections():
    scenario, times = towns(50, stay=0.02), np.linspace(0, 10, 6)
    whole, stopped = (averaged(scenario, 50, times, stop_at_extinction=x) for x in (False, True))
    assert (stopped.infections == whole.infections).all() and stopped.counts.mask.any()


@pytest.mark.parametrize("scenario", [everything(), towns(10**12, 0.01, beta=0.5)])
def test_a_summary_has_the_moments_of_the_runs(scenario):
    times = [0, 0.5, 1, 2.5, 2.5, 6]
    counts = averaged(scenario, 90, times).counts
    summary = abm.summarise(scenario, 90, 1, times, 1, method="averaged")
    assert summary.mean == pytest.approx(counts.mean(axis=0), rel=1e-12)
    assert summary.sd == pytest.approx((counts - counts[0]).std(axis=0, ddof=1), abs=1e-3)


def quiet(interventions):
    """Forty people of A, who spend 0.2 of their time in B and 0.3 in C."""
    cities = {"A": {"population": 40}, "B": {"population": 0}, "C": {"population": 0}}
    routes = [trip("A", "B", 40, "back"), trip("A", "C", 60, "back")]
    keys = {"routes": routes, "parameters": {"back": 100}, "interventions": interventions}
    return build("SVIR", "I", ["I -> R : 1e-9"], cities, **keys)


@pytest.mark.parametrize(
    ("moves", "state", "chance"),
    [
        ([("S -> V", ["B"], 0.5)], "V", 0.1),
        ([("S -> V", ["A"], 1), ("S -> V", ["C"], 1)], "V", 0.8),
        ([("S -> V", list("ABC"), 0.5), ("V -> R", ["C"], 1)], "R", 0.15),
        ([("S -> V", ["C"], 1), ("V -> R", ["B"], 1)], "V", 0.3),
    ],
)
def test_moves_take_those_who_are_present(moves, state, chance):
    planned = [{"at": 1, "move": m, "city": city, "fraction": share} for m, city, share in moves]
    taken = averaged(quiet(planned), 4000, [1.0]).by_residence[:, 0, 0, "SVIR".index(state)]
    assert p_value(taken, table(stats.binom(40, chance), 40)) > SIGNIFICANCE


def test_a_move_at_the_start_finds_everyone_at_home():
    runs = averaged(quiet([{"at": 0, "move": "S -> V", "city": "A", "fraction": 1}]), 5, [1.0])
    assert runs.counts[:, 0, :, 1].tolist() == [[20, 8, 12]] * 5


def test_people_are_made_cases_where_they_are():
    runs = averaged(quiet([{"at": 1, "move": "S -> I", "fraction": 0.5}]), 4000, [1.0])
    assert p_value(runs.counts[:, 0, 2, 2], table(stats.binom(40, 0.15), 40)) > SIGNIFICANCE


def test_a_ban_brings_the_away_home_unless_it_strands_them():
    ban = {"at": 1, "until": 2, "set": {"mobility": 0}}
    counts = averaged(quiet([ban]), 1, [0.5, 1.5, 2.5]).counts[0, :, :, 0]
    assert counts.tolist() == [[20, 8, 12], [40, 0, 0], [20, 8, 12]]
    ban["set"]["back"] = 0
    counts = averaged(quiet([ban]), 4000, [1.1, 1.9, 2.5]).counts[..., 0]
    assert p_value(counts[:, 0, 2], table(stats.binom(40, 0.3), 40)) > SIGNIFICANCE
    assert (counts[:, 0] == counts[:, 1]).all() and (counts[:, 2] == [20, 8, 12]).all()


def test_trips_whose_rates_change_are_simulated():
    cities = {"A": {"population": 30}, "B": {"population": 0}}
    routes = [trip("A", "B", "step(1 - t)", 2)]
    runs = averaged(build("SI", "I", ["I -> S : 1"], cities, routes=routes), 4000, [1.5])
    chance = (1 - math.exp(-3)) / 3 * math.exp(-1)
    assert p_value(runs.counts[:, 0, 1, 0], table(stats.binom(30, chance), 30)) > SIGNIFICANCE
    assert "one by one" in runs.notes[0]


def test_an_import_into_a_large_state_is_a_branching_process_at_the_cost_of_its_cases():
    runs = averaged(towns(10**9, stay=0.1, beta=0.6), 40_000, [500.0])
    assert p_value(runs.final_size == 0, {True: 0.625, False: 0.375}) > SIGNIFICANCE
    assert mean_is(runs.final_size, 1.5) and runs.n_events.mean() < 20


@pytest.mark.parametrize("rate", ["3 - t", "1 - R / 2", "1 / (R - 3)^2"])
def test_a_rate_that_turns_unusable_is_reported(rate):
    scenario = towns(500, 0.001, transitions=[f"S -> R : ({rate}) / 100", "I -> S : 1"])
    scenario = scenario if "^" not in rate else scenario.with_values({"mobility": 0})
    with pytest.raises(RateError, match=r"S -> R.*(negative|infinite)"):
        averaged(scenario, 1, [50.0])


def test_a_rate_that_turns_negative_for_a_while_says_when():
    with pytest.raises(RateError, match=r"negative.* t = 1\.57"):
        averaged(build("SI", "I", ["S -> I : 1e-3 * cos(t)"], town(10)), 1, [5.0])


def test_shares_leave_no_rounding_in_a_difference_of_counts():
    transitions = ["S -> I : 2 * (N - S - R) / N", "I -> R : 1", "R -> S : 0.1"]
    runs = averaged(towns(50, 0.01, 1 / 7, transitions), 2000, [200.0])
    assert runs.final_size.max() > 50 and not runs.reintroductions.any()


def test_individuals_and_agents_are_refused():
    varied = sis(10, 2, 1, individuals={"infectiousness": {"distribution": "gamma", "shape": 1}})
    with pytest.raises(abm.ScenarioError, match=r"averaging.*\[individuals\]"):
        averaged(varied, 1, [1.0])
    with pytest.raises(abm.ScenarioError, match="averaging.*agents"):
        averaged(sis(10, 2, 1), 1, [1.0], agents=True)


def test_averaging_is_worth_it_where_fast_trips_are_most_events():
    assert worth_averaging(towns(1000, stay=0.02))
    assert not worth_averaging(towns(1000, stay=3))
    assert not worth_averaging(towns(1000, stay=0.02, away=1e-6))
    assert not worth_averaging(case("cholera"))
