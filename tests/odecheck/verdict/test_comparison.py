import numpy as np
import pytest

from odecheck.verdict.comparison import Comparison, growth_needed, half_widths, overall


@pytest.mark.parametrize(
    ("measured", "half_width", "allowance", "outcome"),
    [
        (10.2, 0.3, 0, "pass"),
        (10.2, 0.1, 0, "fail"),  # inside the tolerance, but not what an exact theory says
        (10.2, 0.1, 0.5, "pass"),
        (10.2, 0.9, 0, "inconclusive"),
        (8.8, 0.3, 1, "inconclusive"),
        (8.0, 0.3, 1, "fail"),
        (np.nan, 0.1, 0, "inconclusive"),
    ],
)
def test_the_rule(measured, half_width, allowance, outcome):
    assert Comparison.of("x", ["x"], 10, measured, half_width, 1, allowance).outcome == outcome


def test_the_worst_outcome_decides():
    assert overall(["pass", "does not apply"]) == "pass"
    assert overall(["pass", "inconclusive"]) == "inconclusive"
    assert overall(["inconclusive", "fail", "pass"]) == "fail"


def test_a_failure_is_shown_before_a_wider_interval():
    comparison = Comparison.of("x", list("abc"), 0, [0, 0.2, 0], [5, 0.1, 0.1], 1)
    assert comparison.worst(1)["quantity"].tolist() == ["b"]


@pytest.mark.parametrize("clump", [1, 10])
def test_intervals_hold_together_from_rare_counts_to_common(clump):
    generator, means = np.random.default_rng(1), np.geomspace(1e-3, 1e3, 50)
    misses = 0
    for _ in range(1000):
        counts = clump * generator.poisson(means, (32, 50))
        gaps = np.abs(counts.mean(axis=0) - clump * means)
        misses += (gaps > half_widths(counts, 0.01, clump)).any()
    assert misses <= 21  # at 1%, more has a chance under 0.001


def test_the_size_that_a_pilot_asks_for_is_enough_and_not_wasteful():
    generator = np.random.default_rng(1)
    growth = growth_needed(generator.poisson(10, (500, 1)), 0.1, runs=64, risk=0.01)
    sample = generator.poisson(10 * growth, (64, 1))
    assert 0.3 < half_widths(sample, 0.01)[0] / (0.1 * growth) < 0.6
