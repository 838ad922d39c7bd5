"""Runs of the agents beside the ODE, kept for figures."""

from dataclasses import dataclass

import numpy as np

from abm import Scenario
from abm.results.runs import Runs
from odecheck.ode.trajectory import Solution

BAND = 0.9  # the share of runs between `low` and `high`


@dataclass(frozen=True)
class Ensemble:
    """The ODE, and the runs' mean and band, each [time, place, state].

    The places are the cities and then all of them together. `scenario` is the theory's.
    """

    scenario: Scenario
    times: np.ndarray
    runs: int
    ode: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, runs: Runs, ode: Solution) -> "Ensemble":
        """Summarise runs that were recorded at the solution's times."""
        counts = _with_total(runs.counts)
        low, high = np.quantile(counts, [(1 - BAND) / 2, (1 + BAND) / 2], axis=0, method="weibull")
        mean = counts.mean(axis=0)
        return cls(ode.scenario, ode.times, len(counts), _with_total(ode.counts), mean, low, high)


def _with_total(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([counts, counts.sum(axis=-2, keepdims=True)], axis=-2)
