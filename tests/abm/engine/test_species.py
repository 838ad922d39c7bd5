"""Vectors, reservoirs and the dead in every kernel, against master equations written here."""

import math

import numpy as np
import pytest
from scipy import stats

import abm
from abm.engine import periods
from abm.engine.particles import advance
from tests.builders import build, town
from tests.master_equation import SIGNIFICANCE, distribution, mean_is, moved, p_value, table

UNTIL = 2.0


@pytest.fixture(params=["lanes", "tree", "leap"])
def method(request, monkeypatch):
    if request.param == "tree":
        monkeypatch.setattr(periods, "fits", lambda channels: False)
    return "leap" if request.param == "leap" else "exact"


def malaria(**keys):
    """U and V are mosquitoes without and with infection."""
    transitions = ["S -> I : 2 * V / N", "I -> R : 1", "U -> V : 3 * I / N", "V -> new U : 0.7"]
    return build("SIRUV", "IV", transitions, town(3, I=1, U=2), vectors=["U", "V"], **keys)


def malaria_jumps(x):
    s, i, _, u, v = x
    yield moved(x, 0, 1), s * 2 * v / 3, 1
    yield moved(x, 1, 2), i, 0
    yield moved(x, 3, 4), u * 3 * i / 3, 0
    yield moved(x, 4, 3), 0.7 * v, 0


def cholera(**keys):
    transitions = ["S -> I : W / N", "I -> R : 1", "-> W : I * (3 - W)", "W -> : 0.8"]
    return build("SIRW", "IW", transitions, town(3, W=2), reservoirs=["W"], **keys)


def cholera_jumps(x):
    s, i, _, w = x
    yield moved(x, 0, 1), s * w / 3, 1
    yield moved(x, 1, 2), i, 0
    if w < 3:
        yield moved(x, None, 3), i * (3 - w), 0
    yield moved(x, 3), 0.8 * w, 0


def ebola():
    """F is dead and not yet buried."""
    transitions = ["S -> I : (I + 2 * F) / N", "I -> F : 1", "F -> D : 1.5", "* -> D : 0.2"]
    return build("SIFD", "IF", transitions, town(4, I=1), dead=["F", "D"])


def ebola_jumps(x):
    s, i, f, _ = x
    yield moved(x, 0, 1), s * (i + 2 * f) / max(s + i, 1), 1
    yield moved(x, 1, 2), i, 0
    yield moved(x, 2, 3), 1.5 * f, 0
    yield moved(x, 0, 3), 0.2 * s, 0
    yield moved(x, 1, 3), 0.2 * i, 0


def incubation():
    """Mosquitoes die at either stage of E, whose clock runs at twice the rate written."""
    transitions = ["S -> I : V", "E -> V : 1", "any E -> : 0.6", "V -> : 0.6", "I -> : 1"]
    cities = town(2, E=2)
    return build("SIEV", "IEV", transitions, cities, vectors=["E", "V"], stages={"E": 2})


def incubation_jumps(x):
    s, i, first, second, v = x
    yield moved(x, 0, 1), s * v, 1
    yield moved(x, 1), i, 0
    yield moved(x, 2, 3), 2 * first, 0
    yield moved(x, 3, 4), 2 * second, 0
    for stratum in (2, 3, 4):
        yield moved(x, stratum), 0.6 * x[stratum], 0


# The scenario, its jumps, its start, and the strata of its cases and of all that is infected.
MODELS = {
    "vectors": (malaria, malaria_jumps, (2, 1, 0, 2, 0), [1], [1, 4]),
    "reservoir": (cholera, cholera_jumps, (3, 0, 0, 2), [1], [1, 3]),
    "dead": (ebola, ebola_jumps, (3, 1, 0, 0), [1, 2], [1, 2]),
    "any": (incubation, incubation_jumps, (2, 0, 2, 0, 0), [1], [1, 2, 3, 4]),
}


@pytest.mark.parametrize("name", MODELS)
def test_counts_peak_and_final_size_follow_the_master_equation(name, method):
    scenario, jumps, start, cases, infected = MODELS[name]

    def with_outcomes(state, t):
        *x, peak, size = state
        for after, rate, new in jumps(x):
            if rate:
                yield (*after, max(peak, sum(after[k] for k in cases)), size + new), rate

    exact = distribution((*start, sum(start[k] for k in cases), 0), with_outcomes, UNTIL)
    runs = abm.simulate(scenario(), 20_000, 1, [UNTIL], method=method, by_stratum=True)
    final = runs.by_stratum[:, 0]
    assert p_value(np.column_stack([final, runs.peak, runs.final_size]), exact) > SIGNIFICANCE
    assert (runs.infections[:, 0, 0] == runs.final_size).all()
    gone = final[:, infected].sum(axis=1) == 0
    assert 0 < gone.mean() < 1
    assert ((runs.extinction_time <= UNTIL) == gone).all() and (runs.fadeouts == gone).all()
    assert (runs.elimination_time == runs.extinction_time).all()


def test_a_reservoir_alone_fades_out_and_comes_back(method):
    scenario = build("SW", "W", ["-> W : 0.5", "W -> : 1"], town(1), reservoirs=["W"])
    runs = abm.simulate(scenario, 2000, 1, [100], method=method)
    empty = np.exp(-0.5 * (1 - np.exp(-np.linspace(0, 100, 100_001)))).mean()
    assert mean_is(runs.reintroductions + 1, 0.5 * 100 * empty)
    assert not runs.peak.any() and not runs.final_size.any()


def test_runs_stop_only_when_the_vectors_are_clear_too(method):
    moves = [{"at": 1, "move": "U -> V", "count": 1}]
    scenario = build(
        "SUV", "V", ["V -> U : 2"], town(1, U=1), vectors=["U", "V"], interventions=moves
    )
    runs = abm.simulate(scenario, 5000, 1, [50], method=method, stop_at_extinction=True)
    assert stats.kstest(runs.elimination_time, stats.expon(1, 0.5).cdf).pvalue > SIGNIFICANCE
    assert runs.counts.mask.all() and not runs.peak.any()


def test_leaps_keep_a_large_reservoir_out_of_the_cases():
    transitions = ["I -> R : 1", "-> W : 1000 * I", "W -> : 2"]
    scenario = build("SIRW", "IW", transitions, town(500, I=500), reservoirs=["W"])
    runs = abm.simulate(scenario, 100, 1, [1, 60], method="leap")
    assert runs.counts[:, 0, 0, 3].mean() == pytest.approx(5e5 * (math.e - 1) / math.e**2, rel=0.02)
    assert (runs.peak == 500).all() and not runs.final_size.any()
    assert (runs.fadeouts == 1).all() and not runs.counts[:, 1, 0, 3].any()


def test_the_high_limit_counts_cases_or_the_strata_asked_for(kernel):
    transitions = ["-> I : 1.5 * I", "I -> C : 1", "-> W : 9 * I", "W -> : 1", "C -> : 1"]
    scenario = build("SICW", "ICW", transitions, town(2, I=2), reservoirs=["W"])
    options = {"n": 10_000, "until": math.inf, "seed": 1, "low": 0, "high": 6}
    counts = advance(scenario, scenario.initial, **options).counts
    assert ((counts[:, 1:3].sum(axis=1) == 6) | ~counts.any(axis=1)).all()
    counts = advance(
        scenario, scenario.initial, cases=scenario.strata.within("I"), **options
    ).counts
    assert ((counts[:, 1] == 6) | ~counts.any(axis=1)).all()
    assert mean_is(counts[:, 1] == 6, (1 - 1.5**-2) / (1 - 1.5**-6))


def test_frozen_cases_infect_vectors_and_frozen_vectors_people(kernel):
    options = {"n": 10_000, "until": math.inf, "seed": 1, "low": 0, "frozen": True}
    person = advance(malaria(), [2, 1, 0, 2, 0], **options)
    assert not person.infections.any()
    law = table(stats.geom(1 / 3, loc=-1), 99)
    assert p_value(person.vector_infections[:, 0], law) > SIGNIFICANCE
    vector = advance(malaria(), [3, 0, 0, 1, 1], **options)
    assert not vector.vector_infections.any() and mean_is(vector.infections[:, 0], 2 / 0.7)


def test_frozen_cases_go_on_shedding(kernel):
    transitions = ["S -> I : 0.01 * W", "I -> R : 2", "-> W : 6 * I", "W -> : 0.5"]
    scenario = build("SIRW", "IW", transitions, town(41, I=1), reservoirs=["W"])
    stopped = advance(scenario, [40, 1, 0, 0], n=10_000, until=math.inf, seed=1, low=0, frozen=True)
    assert mean_is(stopped.infections[:, 0], (6 / 2) * (0.01 * 40 / 0.5))


def test_infectiousness_scales_shedding_and_leaves_the_reservoir_alone():
    """One case of exponential infectiousness sheds a geometric amount; each unit acts as 1."""
    traits = {"infectiousness": {"distribution": "gamma", "shape": 1}}
    keys = {"reservoirs": ["W"], "individuals": traits}
    shedding = build("SIW", "IW", ["-> W : 3 * I", "S -> I : W"], town(1, I=1), **keys)
    shed = abm.simulate(shedding, 600, 1, 1).counts[:, 0, 0, 2]
    assert p_value(shed, table(stats.geom(1 / 4, loc=-1), 99)) > SIGNIFICANCE
    drinking = build("SIW", "IW", ["S -> I : W"], town(9, W=1), **keys)
    infected = abm.simulate(drinking, 600, 1, 1).final_size
    assert p_value(infected, table(stats.binom(9, 1 - 1 / math.e), 9)) > SIGNIFICANCE
