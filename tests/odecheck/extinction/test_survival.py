import functools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abm
from odecheck import extinction
from odecheck.extinction import outcomes, precision
from odecheck.extinction.survival import ExtinctionTimes
from tests.builders import build, sis, town
from tests.odecheck.extinction.references import assert_covers

LONE_CASE = build("SI", "I", ["I -> S : 1"], town(1, I=1))


def test_times_follow_the_master_equation():
    scenario = sis(20, 1.5, 3)
    runs = extinction.extinction_times(scenario, 2000, seed=1, until=1e4)
    assert not runs.censored
    assert stats.kstest(runs.times, extinction.master_equation(scenario).by_time).pvalue > 0.001
    assert (
        stats.kstest(runs.times, extinction.master_equation(sis(20, 1.7, 3)).by_time).pvalue < 1e-6
    )


def test_the_mean_of_a_long_lived_infection():
    runs = extinction.extinction_times(sis(100, 1.5, 10), 300, seed=1, until=1e6)
    assert stats.ttest_1samp(runs.times, 2281.74095).pvalue > 0.001


def test_unfinished_runs_are_censored_as_kaplan_and_meier_would():
    runs = extinction.extinction_times(LONE_CASE, 500, seed=2, until=0.5)
    data = stats.CensoredData.right_censored(np.minimum(runs.times, 0.5), np.isinf(runs.times))
    curve = runs.survival()
    assert list(curve.survival) == pytest.approx(stats.ecdf(data).sf.evaluate(curve.time))
    assert stats.binomtest(runs.censored, 500, math.exp(-0.5)).pvalue > 0.001
    assert runs.quantile(0.5).value == math.inf
    assert "mean time capped at 0.5" in runs._repr_html_()
    with pytest.raises(abm.ScenarioError, match="say nothing of times after 0.5"):
        runs.survival([0.6])


def test_intervals_cover_at_their_rate():
    every = [extinction.extinction_times(LONE_CASE, 100, seed, until=2) for seed in range(300)]
    assert_covers([1 - math.exp(-2) in runs.extinct for runs in every])
    assert_covers([1 - math.exp(-2) in runs.restricted_mean for runs in every])
    assert_covers([math.log(2) in runs.quantile(0.5) for runs in every])


@pytest.mark.parametrize("seeds", [20, pytest.param(400, marks=pytest.mark.slow)])
def test_precision_is_reached_without_waste_and_keeps_coverage(seeds):
    every = [
        extinction.extinction_times(LONE_CASE, 20, seed, until=0.2, precision=0.03)
        for seed in range(seeds)
    ]
    needed = 1.96**2 * math.exp(-0.2) * (1 - math.exp(-0.2)) / 0.03**2
    assert max(precision.half_width(runs.extinct) for runs in every) <= 0.03
    assert np.mean([len(runs.times) for runs in every]) < 1.3 * needed
    assert_covers([1 - math.exp(-0.2) in runs.extinct for runs in every])


def test_a_precision_out_of_reach_is_reported():
    batches, notes = precision.sample(
        lambda span, _: len(span), lambda _: 1.0, 10, 0.5, chunk=30, most=100
    )
    assert sum(batches) == 100
    assert "was not reached" in notes[0]


def test_chunks_and_a_stand_in_simulator_change_nothing(monkeypatch):
    scenario, firsts = sis(20, 1.5, 3), []

    def simulate(*arguments, **options):
        firsts.append(options["first_replicate"])
        return abm.simulate(*arguments, **options)

    monkeypatch.setattr(outcomes, "chunk_size", lambda _: 20)
    runs = extinction.extinction_times(scenario, 50, seed=3, simulate=simulate)
    assert firsts == [0, 20, 40]
    assert list(runs.times) == list(abm.simulate(scenario, 50, seed=3).extinction_time)


def test_leaping_is_labelled():
    leap = functools.partial(abm.simulate, method="leap")
    assert "approximate" in extinction.extinction_times(LONE_CASE, 5, simulate=leap).notes[0]


def test_extinction_is_not_elimination_while_imports_go_on():
    scenario = build("SI", "I", ["-> I : 0.5", "I -> : 1"], town(1, I=1))
    runs = extinction.extinction_times(scenario, 50, seed=1, until=50)
    assert (runs.extinct.value, runs.eliminated.value) == (1, 0)
    assert "Imports" in runs.notes[0]


@pytest.mark.parametrize(
    "arguments", [{"replicates": 0}, {"until": -1}, {"until": math.inf}, {"precision": math.nan}]
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(abm.ScenarioError, match=next(iter(arguments))):
        extinction.extinction_times(LONE_CASE, **arguments)


@pytest.mark.parametrize("ended", [0.003, 0.997])
def test_the_capped_mean_is_covered_when_few_runs_end_or_few_last(ended):
    """Runs end at once or never, so the coverage is a binomial sum."""

    def covers(count):
        times = np.where(np.arange(1000) < count, 0.0, np.inf)
        outcomes = pd.DataFrame({"extinction_time": times})
        runs = ExtinctionTimes(scenario=LONE_CASE, outcomes=outcomes, until=1.0)
        return 1 - ended in runs.restricted_mean

    counts = np.flatnonzero(stats.binom.pmf(np.arange(1001), 1000, ended) > 1e-6)
    assert sum(stats.binom.pmf(k, 1000, ended) for k in counts if covers(k)) > 0.93
