"""Exact distributions of small jump processes, written out by hand in each test."""

from collections import Counter

import numpy as np
from scipy import integrate, sparse, stats

# Each comparison fails a correct simulator with this chance.
SIGNIFICANCE = 1e-4


def moved(state, source=None, target=None):
    state = list(state)
    if source is not None:
        state[source] -= 1
    if target is not None:
        state[target] += 1
    return tuple(state)


def distribution(start, jumps, until, timed=False):
    """Solve the master equation. `jumps(state, t)` yields (next state, rate), zeros included."""
    states, index = [start], {start: 0}
    for state in states:
        for after, _ in jumps(state, 0.0):
            if min(after) >= 0 and after not in index:
                index[after] = len(states)
                states.append(after)

    def generator(t):
        cells = [(index[b], index[a], r) for a in states for b, r in jumps(a, t) if min(b) >= 0]
        rows, columns, rates = zip(*cells, strict=True)
        inflow = sparse.csr_array((rates, (rows, columns)), shape=(len(states),) * 2)
        return inflow - sparse.diags_array(inflow.sum(axis=0).astype(float))

    fixed = generator(0.0)
    solution = integrate.solve_ivp(
        lambda t, p: (generator(t) if timed else fixed) @ p,
        (0, until),
        np.eye(1, len(states))[0],
        rtol=1e-7,
        atol=1e-10,
    )
    return dict(zip(states, solution.y[:, -1], strict=True))


def p_value(samples, exact):
    """Pearson's test of samples against {value: probability}, with rare values pooled."""
    samples = np.asarray(samples)
    seen = Counter(map(tuple, samples.tolist()) if samples.ndim > 1 else samples.tolist())
    if set(seen) - set(exact):
        return 0.0
    common = [value for value, chance in exact.items() if chance * len(samples) >= 10]
    observed = np.array([seen[value] for value in common], dtype=float)
    expected = np.array([exact[value] * len(samples) for value in common])
    if (rest := len(samples) - expected.sum()) >= 5:
        observed, expected = (
            np.append(observed, len(samples) - observed.sum()),
            np.append(expected, rest),
        )
    else:
        observed[-1] += len(samples) - observed.sum()
        expected[-1] += rest
    return stats.chisquare(observed, expected).pvalue


def table(law, most):
    return dict(enumerate(law.pmf(np.arange(most + 1))))


def mean_is(sample, expected):
    return stats.ttest_1samp(np.asarray(sample, dtype=float), expected).pvalue > SIGNIFICANCE
