"""A person's infectiousness as a few weighted values, for averaging over it."""

import math

import numpy as np
from scipy import stats

from abm.scenario.sections import Trait

_TAIL = 1e-13
_NEGLIGIBLE = 1e-9  # infectiousness below this is counted as none


def quadrature(trait: Trait | None) -> tuple[np.ndarray, np.ndarray]:
    """Return values and their shares, with mean 1.

    The rule is the trapezoid in the logarithm. Its error falls exponentially with the step even
    for a gamma of tiny shape, whose spike at 0 defeats Gauss-Laguerre.
    """
    if trait is None or (trait.distribution == "lognormal" and not trait.spread):
        return np.ones(1), np.ones(1)
    if trait.distribution == "discrete":
        return np.array(trait.values), np.array(trait.shares)
    if trait.distribution == "gamma":
        logarithm = stats.loggamma(trait.spread, loc=-math.log(trait.spread))
        top = math.log(stats.gamma.isf(_TAIL, trait.spread + 1, scale=1 / trait.spread))
        step = min(0.45, 0.5 / math.sqrt(trait.spread))
    else:
        logarithm = stats.norm(-(trait.spread**2) / 2, trait.spread)
        top, step = logarithm.isf(_TAIL) + trait.spread**2, min(0.8, 0.7 * trait.spread)
    logs = np.arange(top, max(logarithm.ppf(_TAIL), math.log(_NEGLIGIBLE)), -step)
    values, shares = np.exp(logs), logarithm.pdf(logs) * step
    values, shares = np.append(values, 0.0), np.append(shares, max(1 - shares.sum(), 0.0))
    shares /= shares.sum()
    return values / (values @ shares), shares
