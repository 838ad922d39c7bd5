"""The stability of an equilibrium, with its conserved totals taken out."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs

from odecheck.algebra.jacobian import Jacobian
from odecheck.ode.meanfield import MeanField
from odecheck.ode.steady import Totals, slowest_rate

_DENSE = 700  # the most strata for which every eigenvalue is found


class Stability(NamedTuple):
    """The `eigenvalue` that decides stability, and whether another is 0, as in a `continuum`."""

    eigenvalue: complex
    continuum: bool


class Pinned:
    """Jacobians over the `used` strata, with each conserved total drawn back to its value."""

    def __init__(self, field: MeanField, used: np.ndarray, counts: np.ndarray) -> None:
        self.index, self.totals = np.flatnonzero(used), Totals(field, used)
        rates = field.rates(counts)[field.source >= 0]
        self.fastest = float(rates[np.isfinite(rates)].max(initial=1 / field.scenario.duration))
        self.slowest = max(slowest_rate(field, counts), 1e-9 * self.fastest)
        self.pull = self.fastest * self.totals.anchors(counts)

    def jacobian(self, field: MeanField, counts: np.ndarray) -> Jacobian:
        """Return the Jacobian at `counts`."""
        whole = field.jacobian(counts).plus(-self.pull, self.totals.matrix)
        return whole.block(self.index, self.index)

    @cached_property
    def _pulls(self) -> np.ndarray:
        return (self.pull @ self.totals.matrix).toarray()

    def dense(self, field: MeanField, counts: np.ndarray) -> np.ndarray:
        """Return the same as an array."""
        whole = field.dense_jacobian(counts) - self._pulls
        return whole[np.ix_(self.index, self.index)]

    def stability(self, field: MeanField, counts: np.ndarray) -> Stability:
        """Judge the equilibrium `counts`."""
        if field.size <= _DENSE:
            values = np.linalg.eigvals(self.dense(field, counts))
        else:
            values = self._least_damped(self.jacobian(field, counts))
        zero = np.abs(values) <= 1e-6 * self.slowest
        rest = np.append(values[~zero], -self.fastest if zero.all() else -np.inf)
        deciding = rest[rest.real.argmax()]
        return Stability(complex(deciding.real, abs(deciding.imag)), bool(zero.any()))

    def _least_damped(self, jacobian: Jacobian) -> np.ndarray:
        """Return a few eigenvalues of a large matrix, an unstable one among them if there is one.

        A Cayley transform maps the left half-plane into the unit circle (Meerbergen and Roose).
        A product of them, with shifts over all the rates, leaves only barely damped modes near it.
        """
        size = jacobian.shape[0]
        if size <= _DENSE:
            return np.linalg.eigvals(jacobian.toarray())
        count = 2 + int(np.log10(self.fastest / self.slowest))
        shifts = np.geomspace(self.slowest, self.fastest, count)
        solvers = [jacobian.solver(shifts[0])]
        solvers += [jacobian.solver(shift, solvers[0]) for shift in shifts[1:]]

        def apply(vector: np.ndarray) -> np.ndarray:
            for shift, solve in zip(shifts, solvers, strict=True):
                vector = 2 * shift * solve(vector) - vector
            return vector

        start = np.random.default_rng(0).normal(size=size)
        operator = LinearOperator((size, size), apply, dtype=float)
        _, vectors = eigs(operator, 4, v0=start, ncv=80, tol=1e-10)
        return (vectors.conj() * (jacobian @ vectors)).sum(axis=0)
