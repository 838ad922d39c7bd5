"""He, Ionides and King's London: a two-year cycle in the city, and fade-outs in a small town."""

import numpy as np
from scipy import signal, stats
from scipy.interpolate import CubicSpline

import abm
from tests.master_equation import SIGNIFICANCE

WEEKS, YEAR = 7.0 * np.arange(731), 365.25
LONDON = abm.load("measles-london")
BIRTHS = [1946, 1950, 1955, 1960], [0.017, 0.016, 0.015, 0.0165]


def recoveries(scenario, runs):
    found = abm.simulate(scenario, runs, 1, WEEKS, workers=1)
    return np.diff(found.incidence[:, :, 0, scenario.transitions.index("I -> R")]), found


def period(weekly):
    """Return the years at which the runs' mean spectrum peaks."""
    frequency, power = signal.periodogram(np.sqrt(weekly), YEAR / 7)
    return 1 / frequency[power.mean(axis=0).argmax()]


def test_london_has_a_two_year_cycle_and_keeps_the_infection():
    weekly, runs = recoveries(LONDON, 16)
    assert 1.7 < period(weekly) < 2.5  # 14 years resolve periods of 1.75, 2 and 2.33
    yearly = weekly[:, 39:715].reshape(16, 13, 52).sum(axis=2)  # from October
    turns = [np.corrcoef(own[:-1], own[1:])[0, 1] for own in yearly]
    assert stats.ttest_1samp(turns, -0.4, alternative="less").pvalue < SIGNIFICANCE
    assert (runs.counts[:, :, 0, 1:3].sum(axis=2) == 0).mean() < 0.01


def test_fewer_births_lengthen_the_cycle():
    vaccinated = LONDON.with_values({"recruits": "0.3 * population * births"})
    assert period(recoveries(vaccinated, 8)[0]) > 2.5


def test_a_town_of_10000_fades_out_and_is_infected_again():
    runs = recoveries(LONDON.with_values({"population": 10_000}), 50)[1]
    assert runs.fadeouts.min() > 1
    assert runs.reintroductions.min() > 0
    assert (runs.counts[:, :, 0, 1:3].sum(axis=2) == 0).mean() > 0.5


def test_children_enter_school_on_one_day_four_years_after_birth():
    town = LONDON.with_values({"population": 10_000})
    entered = abm.simulate(town, 2000, 1, [251, 252]).incidence[:, :, 0, 0]
    births = 10_000 * CubicSpline(*BIRTHS, bc_type="natural")(1946 + 251.5 / YEAR)
    low, high = stats.poisson.interval(1 - SIGNIFICANCE, 2000 * births * (0.557 + 0.443 / YEAR))
    assert low < np.diff(entered).sum() < high
