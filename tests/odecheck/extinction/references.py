"""An exact generator, and checks that fail a right interval with chance 0.001."""

import numpy as np
from scipy import stats


def sis_generator(population, beta):
    cases = np.arange(1.0, population + 1)
    up = beta * cases * (population - cases) / population
    return np.diag(up[:-1], 1) + np.diag(cases[1:], -1) - np.diag(up + cases)


def assert_covers(hits):
    """Fail if 95% intervals cover so seldom that it would happen one time in a thousand."""
    assert stats.binomtest(sum(hits), len(hits), 0.95, alternative="less").pvalue > 0.001


def assert_near(estimate, exact, repeats=20):
    """Fail if `exact` is outside the 95% Student interval, widened to 99.9%."""
    widen = stats.t.isf(0.0005, repeats - 1) / stats.t.isf(0.025, repeats - 1)
    below, above = estimate.value - estimate.low, estimate.high - estimate.value
    assert estimate.value - widen * below <= exact <= estimate.value + widen * above
