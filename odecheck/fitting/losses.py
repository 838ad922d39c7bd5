"""The distances between a table of cases and the ODE, each as a sum of squared residuals."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import orth
from scipy.optimize import minimize_scalar
from scipy.special import betaln, stdtrit, xlog1py, xlogy

from odecheck.fitting.cases import Cases

LOSSES = ("squares", "poisson", "negative-binomial")
_BACKGROUND = 1e-6  # cases added to each row's mean, so that no count is impossible


class Loss(Protocol):
    """What the search and the intervals need. `new` is [row] and `slopes` is [row, key]."""

    def residuals(self, new: np.ndarray) -> np.ndarray:
        """Return the residuals whose squares are to be least."""

    def jacobian(self, new: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the residuals' derivatives."""

    def standardised(self, new: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the matrix whose square is the information that the rows give."""

    def dispersion(self, new: np.ndarray, keys: int) -> float:
        """Return the variance of a residual, after fitting so many keys."""

    def half_widths(self, new: np.ndarray, slopes: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """Return half of each 95% interval, given the pseudo-inverse of `standardised`."""


@dataclass(frozen=True)
class Squares:
    """Least squares on the cases as the table gives them, incident or cumulative."""

    cases: Cases

    def residuals(self, new: np.ndarray) -> np.ndarray:
        """Return the model less the table."""
        return self.cases.as_given(new - self.cases.new)

    def jacobian(self, new: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the residuals' derivatives."""
        return self.cases.as_given(slopes)

    standardised = jacobian

    def dispersion(self, new: np.ndarray, keys: int) -> float:
        """Return the residual mean square."""
        return float(np.square(self.residuals(new)).sum() / (self.cases.explained.sum() - keys))

    def half_widths(self, new: np.ndarray, slopes: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """Return sandwich intervals, with small-sample corrections after Bell and McCaffrey.

        Large counts vary more than small ones, and running totals share their errors, so the
        textbook interval is far too narrow. Here the errors are those of each row's new cases,
        independent and of any size; a variance like the mean serves only for the corrections.
        """
        cases = self.cases
        influence = cases.totals(inverse.T, backwards=True) if cases.cumulative else inverse.T
        working = np.where(cases.explained, new + 1, 0.0)
        covariance = influence.T @ (influence * working[:, None])
        left = working * (1 - 2 * (slopes * influence).sum(axis=1))
        left += (slopes @ covariance * slopes).sum(axis=1)
        errors = (new - cases.new) ** 2 * working / np.maximum(left, 1e-9 * (new + 1))
        shares = influence**2 * working[:, None] + 1e-100
        freedom = shares.sum(axis=0) ** 2 / np.square(shares).sum(axis=0)
        freedom = np.minimum(freedom, cases.explained.sum() - slopes.shape[1])
        return stdtrit(freedom, 0.975) * np.sqrt(errors @ influence**2)


@dataclass(frozen=True)
class Counts:
    """The likelihood of new cases with variance `mean + mean^2 / size`: Poisson if that is inf."""

    cases: Cases
    size: float = np.inf

    def _variance(self, new: np.ndarray) -> np.ndarray:
        return (new + _BACKGROUND) * (1 + new / self.size)

    def residuals(self, new: np.ndarray) -> np.ndarray:
        """Return the deviance residuals."""
        seen, mean, size = self.cases.new, new + _BACKGROUND, self.size
        rest = (
            seen - mean if size == np.inf else xlog1py(seen + size, (seen - mean) / (mean + size))
        )
        return np.sign(mean - seen) * np.sqrt(2 * abs(xlogy(seen, seen / mean) - rest))

    def jacobian(self, new: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the residuals' derivatives, by their limit where a residual is next to 0."""
        residuals, deviation = self.residuals(new), np.sqrt(self._variance(new))
        pearson = (new + _BACKGROUND - self.cases.new) / deviation
        ratio = np.divide(pearson, residuals, out=np.ones(len(new)), where=abs(residuals) > 1e-3)
        return slopes * (ratio / deviation)[:, None]

    def standardised(self, new: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the slopes in standard deviations of each count."""
        return slopes / np.sqrt(self._variance(new))[:, None]

    def dispersion(self, new: np.ndarray, keys: int) -> float:
        """Return Pearson's dispersion over the rows that expect or have a case, or 1 if less."""
        cases = self.cases
        rows = cases.explained & ((new >= 1) | (cases.new > 0))
        pearson = (new - cases.new) ** 2 / self._variance(np.maximum(new, 1))
        return max(1.0, float(pearson[rows].sum() / max(rows.sum() - keys, 1)))

    def half_widths(self, new: np.ndarray, slopes: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """Return Wald intervals, widened by any overdispersion."""
        keys = slopes.shape[1]
        variances = self.dispersion(new, keys) * np.square(inverse).sum(axis=1)
        return stdtrit(self.cases.explained.sum() - keys, 0.975) * np.sqrt(variances)

    def with_best_size(self, new: np.ndarray, slopes: np.ndarray) -> "Counts":
        """Return the negative binomial that is likeliest about these means.

        Fitted means hug the counts, which hides some of their variance. Cox and Reid's adjustment,
        half the log determinant of the information, makes up for that.
        """
        rows = self.cases.explained
        seen, mean = self.cases.new[rows], new[rows] + _BACKGROUND

        directions = orth(slopes / (np.linalg.norm(slopes, axis=0) + 1e-300), 1e-4)

        def cost(log_size: float) -> float:
            size = np.exp(log_size)
            terms = betaln(size, seen + 1) + np.log(size + seen) + size * np.log1p(mean / size)
            strength = np.linalg.svdvals(Counts(self.cases, size).standardised(new, directions))
            adjustment = np.log(strength).sum()
            return float((terms + seen * np.log1p(size / mean)).sum() + adjustment)

        return Counts(self.cases, float(np.exp(minimize_scalar(cost, bounds=(-5, 16)).x)))
