from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from odecheck.algebra.state_reduction import Elimination


def rational_inverse(rates, absorption):
    size = len(absorption)
    rows = []
    for i in range(size):
        row = [-Fraction(rate) for rate in rates[i]]
        row[i] = Fraction(absorption[i]) - sum(row)
        rows.append(row + [Fraction(i == j) for j in range(size)])
    for i in range(size):
        rows[i] = [value / rows[i][i] for value in rows[i]]
        for k in set(range(size)) - {i}:
            rows[k] = [a - rows[k][i] * b for a, b in zip(rows[k], rows[i], strict=True)]
    return np.array([row[size:] for row in rows], dtype=float)


@given(st.integers(0, 10**6), st.integers(1, 9), st.floats(0.05, 0.7))
def test_every_entry_matches_rational_arithmetic_however_stiff_the_chain(seed, size, density):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-8, 8, (size, size)) * (rng.random((size, size)) < density)
    np.fill_diagonal(rates, 0)
    absorption, vector = 10 ** rng.uniform(-25, -10, size), rng.random(size)
    found = Elimination(sparse.csr_array(rates), absorption).occupancy(vector)
    assert found == pytest.approx(vector @ rational_inverse(rates, absorption), rel=1e-13, abs=0)
