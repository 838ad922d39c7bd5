"""Estimates from samples, each with its confidence interval."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

_UNSEEN = 0.5  # observations


@dataclass(frozen=True)
class Estimate:
    """A value and the ends of its confidence interval."""

    value: float
    low: float
    high: float
    confidence: float = 0.95

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high

    def within(self, least: float, most: float = math.inf) -> "Estimate":
        """Return the estimate with its interval cut to the values that are possible."""
        return Estimate(self.value, max(self.low, least), min(self.high, most), self.confidence)

    def __str__(self) -> str:
        return f"{self.value:.4g} ({self.low:.4g} to {self.high:.4g})"


def wilson(successes: int, trials: int, confidence: float = 0.95) -> Estimate:
    """Estimate a share, with Wilson's score interval."""
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    centre = (successes + z * z / 2) / (trials + z * z)
    half = z * math.sqrt(successes * (trials - successes) / trials + z * z / 4) / (trials + z * z)
    low = float(centre - half) if successes else 0.0
    high = float(centre + half) if successes < trials else 1.0
    return Estimate(float(successes / trials), low, high, confidence)


def student_half_width(deviation: ArrayLike, size: int, confidence: float = 0.95) -> np.ndarray:
    """Return half the width of Student's interval for a mean; NaN with under two values."""
    from scipy.special import stdtrit

    quantile = stdtrit(size - 1, (1 + confidence) / 2) / math.sqrt(size) if size > 1 else math.nan
    return np.asarray(deviation) * quantile


def mean(sample: ArrayLike, confidence: float = 0.95) -> Estimate:
    """Estimate a mean, with Student's interval."""
    values = np.asarray(sample, dtype=float)
    centre = float(values.mean()) if values.size else math.nan
    deviation = values.std(ddof=1) if values.size > 1 else math.nan
    half = float(student_half_width(deviation, values.size, confidence))
    return Estimate(centre, centre - half, centre + half, confidence)


def quantile(sample: ArrayLike, share: float = 0.5) -> Estimate:
    """Estimate a quantile, between two order statistics; an end is infinite if too few say."""
    from scipy.special import bdtr

    values = np.sort(np.asarray(sample, dtype=float))
    if not (size := len(values)):
        return Estimate(math.nan, math.nan, math.nan)
    ordered = np.concatenate([[-math.inf], values, [math.inf]])
    low, high = np.searchsorted(bdtr(np.arange(size + 1), size, share), [0.025, 0.975])
    return Estimate(*ordered[[math.ceil(share * size), low, high + 1]].tolist())


def guarded_mean(sample: ArrayLike, least: float, most: float) -> Estimate:
    """Estimate a mean that rare values, from `least` to `most`, may drive and the sample may lack.

    Each end is a quantile of Rubin's Bayesian bootstrap, to which half an observation is added at
    that extreme; for a share, this is close to Jeffreys's interval. It is no narrower than
    Student's, except where that leaves the range.
    """
    values = np.asarray(sample, dtype=float)
    plain = mean(values)
    if not math.isfinite(plain.high):
        return plain
    least, most = min(least, values.min()), max(most, values.max())
    low = min(plain.low, -_upper_end(-values, -least))
    high = max(plain.high, _upper_end(values, most))
    return Estimate(plain.value, low, high).within(float(least), float(most))


def _upper_end(values: np.ndarray, most: float) -> float:
    """Fit a gamma distribution to the first three moments of the bootstrap's mean."""
    from scipy.special import gammaincinv

    weights, values = np.append(np.ones(len(values)), _UNSEEN), np.append(values, most)
    total, centre = weights.sum(), np.average(values, weights=weights)
    second, third = (np.average((values - centre) ** k, weights=weights) for k in (2, 3))
    if not second:
        return float(centre)
    spread = math.sqrt(second / (total + 1))
    skew = 2 * third / ((total + 1) * (total + 2)) / spread**3
    skew = math.copysign(max(abs(skew), 1e-3), skew)
    shape = 4 / skew**2
    score = (gammaincinv(shape, 0.975 if skew > 0 else 0.025) - shape) * skew / 2
    return float(centre + spread * score)
