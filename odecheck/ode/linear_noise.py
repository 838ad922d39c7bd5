"""The linear-noise approximation (van Kampen; Kurtz): the spread of runs about the ODE.

The covariance C of the strata follows `dC/dt = J C + C J' + S diag(flows) S'`, with J the ODE's
Jacobian and S its stoichiometry.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from abm import ScenarioError, limits
from abm.errors import at
from abm.results.result import Result
from abm.scenario.arguments import ScenarioLike, as_scenario
from abm.scenario.moves import Move
from odecheck.ode.integration import Integrator
from odecheck.ode.meanfield import MeanField
from odecheck.ode.trajectory import Solution, solve

if TYPE_CHECKING:
    import pandas as pd

MOST_STRATA = 500
_TOLERANCE = 1e-8  # of the mean, whose steps the covariance shares
_TIMED_STEPS = 100  # at the least, since a rate may change while the mean stands still

# The fourth-order commutator-free Magnus method of Blanes and Moan.
_NODES = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 6


@dataclass(frozen=True, eq=False, repr=False)
class LinearNoise(Result):
    """The ODE's `solution`, and the approximate `covariance` [time, stratum, stratum] about it."""

    solution: Solution
    covariance: np.ndarray

    @property
    def times(self) -> np.ndarray:
        """The times of the first axis."""
        return self.solution.times

    @property
    def counts(self) -> np.ndarray:
        """The ODE's people [time, city, state], by location."""
        return self.solution.counts

    @property
    def variance(self) -> np.ndarray:
        """The variance [time, city, state] of `counts`."""
        strata = self.scenario.strata
        return self._variance(strata.by_location(np.eye(strata.size)))

    @property
    def total_variance(self) -> np.ndarray:
        """The variance [time, state] of each state's total over all cities."""
        strata = self.scenario.strata
        return self._variance(strata.by_location(np.eye(strata.size)).sum(axis=1))

    def _variance(self, members: np.ndarray) -> np.ndarray:
        flat = members.reshape(len(members), -1)
        variance = ((self.covariance @ flat) * flat).sum(axis=1)
        return np.maximum(variance, 0).reshape(-1, *members.shape[1:])

    def _table(self) -> "pd.DataFrame":
        return self.solution.to_frame().assign(linear_noise_sd=np.sqrt(self.variance).ravel())

    def _heading(self) -> str:
        return f"LinearNoise of {self.scenario!r} at {len(self.times)} times"


def linear_noise(
    scenario: ScenarioLike, times: ArrayLike | None = None, *, until: float | None = None
) -> LinearNoise:
    """Return the linear-noise approximation to the spread of runs about the ODE.

    It is exact where no rate depends on counts. Otherwise it holds while cases are many, and it
    knows nothing of extinction.

    Args:
        scenario: The model, with its interventions.
        times: Rising times; by default 101 over the duration.
        until: In place of `times`, 101 times up to this.

    Returns:
        The ODE's solution, and the covariance about it.

    Raises:
        ScenarioError: If people differ, an intervention responds to counts, or the counts reach
            a point at which a flow jumps.

    Example:
        >>> import abm, odecheck
        >>> noise = odecheck.linear_noise(abm.load("sir"), [0, 20])
        >>> noise.variance.shape
        (2, 1, 3)
    """
    scenario = as_scenario(scenario)
    size = scenario.strata.size
    scenario.require_timed("the linear-noise approximation", "Simulate.")
    with at(scenario.source):
        if scenario.traits:
            raise ScenarioError(
                "[individuals] adds variance that the linear-noise approximation leaves out. "
                "Remove that section, or simulate."
            )
        fix = "Take the spread from simulated runs instead."
        limits.require(size, MOST_STRATA, "strata for the linear-noise approximation", fix)
    solution = solve(scenario, times, until=until)
    stops = solution.times
    limits.require(8 * len(stops) * size**2, limits.OUTPUT_BYTES, "bytes", "Ask for fewer times.")
    covariances = np.zeros((len(stops), size, size))

    integrator = Integrator(MeanField(scenario), counting=False, tolerance=_TOLERANCE)
    longest = stops[-1] / _TIMED_STEPS if scenario.timed else math.inf
    counts, covariance = scenario.initial.astype(float), np.zeros((size, size))
    periods = scenario.periods()
    period = next(periods, None)
    for step in integrator.scheduled(stops[-1]):
        if period and step.start == step.end == period.start:
            for move in period.moves:
                counts, covariance = _moved(counts, covariance, move, period.start)
            period = next(periods, None)
        elif step.start < step.end:
            if integrator.at_jump:
                raise ScenarioError(
                    f"{scenario.source}: at t = {step.start:.6g} the counts reach a threshold of "
                    "step(), floor() or mod(), or a fixed flow empties a state. The linear-noise "
                    "approximation needs smooth flows. Ask for earlier times, or simulate."
                )
            path, inside = step.interpolant(), stops[(stops > step.start) & (stops < step.end)]
            pieces = max(1, math.ceil((step.end - step.start) / longest))
            grid = np.union1d(np.linspace(step.start, step.end, pieces + 1), inside)
            for start, end in pairwise(grid):
                covariance = _advanced(covariance, integrator.field, path, start, end)
                covariances[stops == end] = covariance
        counts = step.state
        covariances[stops == step.end] = covariance
    return LinearNoise(solution, covariances, scenario=scenario, notes=solution.notes)


def _advanced(
    covariance: np.ndarray,
    field: MeanField,
    path: Callable[[float], np.ndarray],
    start: float,
    end: float,
) -> np.ndarray:
    """Carry the covariance along the ODE's `path`, by exponentials that are safe when stiff."""
    terms, occupied = [], covariance.diagonal() > 0
    for time in start + (end - start) * _NODES:
        counts, changes = path(time), field.stoichiometry
        noise = (changes * field.flows(counts, time)) @ changes.T
        terms.append([field.jacobian(counts, time).toarray(), noise.toarray()])
        occupied = occupied | (counts > 0)
    # Rounding must not put variance into empty strata, where an unstable DFE would amplify it.
    used = np.ix_(occupied, occupied)
    block = covariance[used]
    for drift, noise in np.tensordot((end - start) * _WEIGHTS, terms, 1) if block.size else ():
        carried, added = _exponential(drift[used], noise[used])
        block = carried @ block @ carried.T + added
    covariance = np.zeros_like(covariance)
    covariance[used] = block
    return covariance


def _exponential(drift: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the propagator and the added covariance over a unit of time, at constant rates.

    Van Loan's block exponential holds `exp(-drift)`, so it takes a short step that is then doubled.
    """
    size, weight = len(drift), np.abs(noise).max() or 1.0
    doublings = math.ceil(math.log2(max(np.abs(drift).sum(axis=0).max(), 1.0)))
    block = np.block([[-drift, noise / weight], [np.zeros_like(drift), drift.T]])
    whole = expm(block / 2**doublings)
    carried = whole[size:, size:].T
    added = weight * carried @ whole[:size, size:]
    for _ in range(doublings):
        carried, added = carried @ carried, carried @ added @ carried.T + added
    return carried, added


def _moved(
    counts: np.ndarray, covariance: np.ndarray, move: Move, time: float
) -> tuple[np.ndarray, np.ndarray]:
    """Apply a move. A fraction is binomial, a count hypergeometric, and arrivals multinomial."""
    people, identity = counts[move.source], np.eye(len(counts))
    move = move.sized(time, needed=move.arrives or people.any())
    if move.shares is not None:
        shares = identity[:, move.target] @ move.shares
        added = move.count * (np.diag(shares) - np.outer(shares, shares))
        return counts + move.count * shares, covariance + added
    slopes, share = np.eye(len(people)), move.fraction or 0.0
    if move.count is not None:
        share = 1.0
        if people.sum() > move.count:
            share = move.count / people.sum()
            slopes -= (people / people.sum())[:, None]
    changes = identity[:, move.target] * (not move.leaves) - identity[:, move.source]
    carried = identity + share * changes @ slopes @ identity[move.source]
    added = share * (1 - share) * changes @ (slopes * people) @ changes.T
    return counts + share * changes @ people, carried @ covariance @ carried.T + added
