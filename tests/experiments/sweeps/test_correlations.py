import numpy as np
import pandas as pd
import pytest
from scipy import stats

from abm import ScenarioError
from experiments.sweeps.correlations import rank_correlations


def sample(rng, size):
    frame = pd.DataFrame(rng.normal(size=(size, 3)), columns=list("abc"))
    return frame.assign(y=np.exp(frame.a - 0.5 * frame.b + rng.normal(size=size)))


def test_it_equals_the_inverse_of_the_rank_correlation_matrix():
    frame = sample(np.random.default_rng(1), 50)
    precision = np.linalg.inv(stats.spearmanr(frame).statistic)
    expected = -precision[:3, 3] / np.sqrt(np.diag(precision)[:3] * precision[3, 3])
    found = rank_correlations(frame, "abc", ["y"])
    assert found.correlation.to_numpy() == pytest.approx(expected)


def test_intervals_cover_the_value_for_normal_variables():
    # Spearman's correlation of normal variables is 6 / pi * asin(r / 2).
    pearson = np.eye(4)
    pearson[3, :3] = pearson[:3, 3] = np.array([1, -0.5, 0]) / 1.5
    precision = np.linalg.inv(6 / np.pi * np.arcsin(pearson / 2))
    exact = -precision[:3, 3] / np.sqrt(np.diag(precision)[:3] * precision[3, 3])
    rng, trials = np.random.default_rng(2), 300
    found = [rank_correlations(sample(rng, 64), "abc", ["y"]) for _ in range(trials)]
    covered = sum(((table.low <= exact) & (exact <= table.high)).to_numpy() for table in found)
    for count in covered:
        assert stats.binomtest(int(count), trials, 0.95).pvalue > 0.001


def test_what_cannot_be_told_is_nan_and_failed_points_are_left_out():
    frame = sample(np.random.default_rng(3), 20)
    frame = frame.assign(flat=1.0, only_a=frame.a**3)
    frame.loc[0, "only_a"] = np.nan
    found = rank_correlations(frame, "ab", ["flat", "only_a"])
    np.testing.assert_array_equal(found.correlation, [np.nan, np.nan, 1, np.nan])
    assert found.points.tolist() == [20, 20, 19, 19]


def test_a_table_from_elsewhere_needs_its_inputs_named():
    with pytest.raises(ScenarioError, match="Name its columns"):
        rank_correlations(sample(np.random.default_rng(3), 20))
