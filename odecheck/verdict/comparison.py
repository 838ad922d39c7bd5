"""Measured values against the theory's, with simultaneous intervals and one rule to judge them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from abm.estimates import student_half_width
from odecheck.verdict.bands import Ensemble

# The chance of failing a correct simulator. Bonferroni's rule shares it equally among the three
# parts, then between a part's two attempts, then among its comparisons and their values.
FALSE_FAILURE = 0.01
FIRST_RISK, SECOND_RISK = 0.9 * FALSE_FAILURE / 3, 0.1 * FALSE_FAILURE / 3

# Runs are sized so that a mean this many standard errors off still has its interval in tolerance.
MARGIN = 3.5
NARROW = 1.5  # a failure within this many half widths may be luck, and is tried afresh


class Outcome(StrEnum):
    """The verdict on a value, a part or the whole."""

    PASS = "pass"
    FAIL = "fail"
    INCONCLUSIVE = "inconclusive"
    NOT_APPLICABLE = "does not apply"


def overall(outcomes: Iterable[str]) -> Outcome:
    """Return the worst of some outcomes, leaving out those that do not apply."""
    found = set(outcomes)
    order = (Outcome.FAIL, Outcome.INCONCLUSIVE, Outcome.PASS)
    return next((outcome for outcome in order if outcome in found), Outcome.NOT_APPLICABLE)


def standard_errors(runs: int, risk: float, values: int = 1) -> float:
    """Return how many standard errors each of `values` intervals spans on either side."""
    return float(student_half_width(math.sqrt(runs), runs, 1 - risk / values))


def rare_events(risk: float, values: int) -> float:
    """Return the largest expected number of events of which a sample may show none."""
    return math.log(2 * values / risk)


def half_widths(counts: np.ndarray, risk: float, clump: float = 1.0) -> np.ndarray:
    """Return half the widths of intervals that together hold the means of `counts` [run, ...].

    Student's interval alone is too narrow for a count that seldom changes, whose sample may
    have no spread at all. So each is widened by the rare events, of `clump` people each, that
    the runs could have missed.
    """
    runs, values = len(counts), counts[0].size
    student = standard_errors(runs, risk, values) * counts.std(axis=0, ddof=1) / math.sqrt(runs)
    return student + clump * rare_events(risk, values) / runs


def growth_needed(
    pilot: np.ndarray, tolerance: ArrayLike, runs: int, risk: float, clump: float = 1.0
) -> float:
    """Return how many times larger than the `pilot`'s each of `runs` runs must be to pass.

    Counts and their variances grow in proportion to the size, and so does the tolerance.
    """
    values = pilot[0].size
    spans = standard_errors(runs, risk, values) + MARGIN
    noise = spans * pilot.std(axis=0, ddof=1) / math.sqrt(runs) / tolerance
    missed = clump * rare_events(risk, values) / runs / np.asarray(tolerance)
    # The root of noise / sqrt(growth) + missed / growth = 1.
    return float(np.max((noise + np.sqrt(noise**2 + 4 * missed)) ** 2) / 4)


@dataclass(frozen=True)
class Comparison:
    """Values of one kind, as flat arrays.

    A value fails if its interval misses the theory by more than `allowance`, the most that a
    correct simulator can be off. It passes if its interval also lies within `tolerance` of the
    theory. Otherwise it is inconclusive.
    """

    title: str
    names: Sequence[str]
    theory: np.ndarray
    measured: np.ndarray
    half_width: np.ndarray
    tolerance: np.ndarray
    allowance: np.ndarray

    @classmethod
    def of(
        cls,
        title: str,
        names: Sequence[str],
        theory: ArrayLike,
        measured: ArrayLike,
        half_width: ArrayLike,
        tolerance: ArrayLike,
        allowance: ArrayLike = 0.0,
        unit: float = 1.0,
    ) -> "Comparison":
        """Build one from arrays that broadcast together, each divided by `unit`."""
        arrays = np.broadcast_arrays(theory, measured, half_width, tolerance, allowance)
        return cls(title, names, *(array.ravel() / unit for array in arrays))

    @property
    def outcomes(self) -> np.ndarray:
        """The verdict on each value."""
        gap = np.abs(self.measured - self.theory)
        rules = [gap - self.half_width > self.allowance, gap + self.half_width <= self.tolerance]
        return np.select(rules, [Outcome.FAIL, Outcome.PASS], Outcome.INCONCLUSIVE)

    @property
    def outcome(self) -> Outcome:
        """The worst verdict on any value."""
        return overall(self.outcomes.tolist())

    @property
    def fails_clearly(self) -> bool:
        """Whether some value fails by more than bad luck can account for."""
        gap = np.abs(self.measured - self.theory)
        return bool((gap - NARROW * self.half_width > self.allowance).any())

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each value."""
        least = np.where(self.theory >= 0, 0.0, -np.inf)  # all but the exponent are counts
        return pd.DataFrame(
            {
                "comparison": self.title,
                "quantity": self.names,
                "theory": self.theory,
                "agents": self.measured,
                "low": np.maximum(self.measured - self.half_width, least),
                "high": self.measured + self.half_width,
                "tolerance": self.tolerance,
                "verdict": self.outcomes,
            }
        )

    def worst(self, most: int) -> pd.DataFrame:
        """Return the rows that fail or come nearest to their tolerance, in their own order."""
        reach = np.abs(self.measured - self.theory) + self.half_width
        used = reach / np.where(self.tolerance > 0, self.tolerance, 1.0)
        order = np.lexsort((-used, self.outcomes != Outcome.FAIL))
        return self.to_frame().iloc[np.sort(order[:most])]


@dataclass(frozen=True)
class Part:
    """One of the three parts: what was compared, how, and the events that it took.

    It is `unfinished` if the budget ran out before it could compare anything. `remark` is what a
    reader must know beside its outcome.
    """

    name: str
    method: str
    comparisons: tuple[Comparison, ...] = ()
    events: int = 0
    ensemble: Ensemble | None = None
    remark: str = ""
    unfinished: bool = False

    @property
    def outcome(self) -> Outcome:
        """The worst verdict on any comparison."""
        if self.unfinished:
            return Outcome.INCONCLUSIVE
        return overall(comparison.outcome for comparison in self.comparisons)
