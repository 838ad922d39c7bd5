import numpy as np
import pytest
from scipy import stats

from abm.engine import draws, seeds
from abm.engine.jit import kernel
from tests.master_equation import SIGNIFICANCE, p_value, table


@kernel
def first_draws(streams, out):
    for run in range(len(streams)):
        out[run, 0] = draws.uniform(streams[run])
        out[run, 1] = draws.minus_log(out[run, 0])
        out[run, 2] = draws.uniform(streams[run])


def test_the_generator_is_xoshiro256_plus_and_the_logarithm_is_accurate():
    streams, out = seeds.streams(1, np.arange(200_000)), np.empty((200_000, 3))
    a, b, c, d = streams[0].item()
    first_draws(streams, out)
    for drawn in out[0, ::2]:
        assert drawn == (((a + d) % 2**64 >> 12) + 0.5) / 2**52
        a, b, c, d = a ^ d ^ b, b ^ c ^ a, c ^ a ^ (b << 17) % 2**64, d ^ b
        d = (d << 45 | d >> 19) % 2**64
    assert streams[0].item() == (a, b, c, d)
    assert np.abs(out[:, 1] / -np.log(out[:, 0]) - 1).max() < 1e-15
    assert stats.kstest(out[:, 0], "uniform").pvalue > SIGNIFICANCE
    assert stats.pearsonr(out[1:, 0], out[:-1, 0]).pvalue > SIGNIFICANCE


def take(kind, amount, pools, taken):
    streams, amounts = seeds.streams(1, np.arange(len(taken))), np.full(len(taken), amount)
    draws.take_each(streams, kind, amounts, pools, taken, np.zeros(3))


@pytest.mark.parametrize(
    ("trials", "chance"), [(7, 0.3), (25, 0.5), (400, 0.9), (2.0**45, 1e-12), (1e5, 3e-5)]
)
def test_binomial_draws(trials, chance):
    taken = np.zeros((200_000, 1))
    take(draws.FRACTION, chance, taken + trials, taken)
    law = stats.binom(trials, chance) if trials < 1e9 else stats.poisson(trials * chance)
    assert p_value(taken[:, 0], table(law, 400)) > SIGNIFICANCE


def test_samples_are_hypergeometric():
    sizes, taken = np.tile([30.0, 5.0, 65.0], (50_000, 1)), np.zeros((50_000, 3))
    take(draws.COUNT, 41.0, sizes, taken)
    assert (taken.sum(axis=1) == 41).all()
    assert p_value(taken[:, 0], table(stats.hypergeom(100, 30, 41), 30)) > SIGNIFICANCE
