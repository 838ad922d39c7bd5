"""The papers' own formulas for R0 and the steady states, as plain arithmetic.

Nothing here reads a scenario or shares code with the general analyses, which are tested against
these. Arguments keep each paper's symbols. The papers are listed in docs/papers.md.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm
from scipy.optimize import brentq

__all__ = [
    "AgeStructured",
    "MultiCity",
    "booster_dfe",
    "booster_r0",
    "france_critical_coverage",
    "france_dfe",
    "france_rc",
    "mixing_groups_r0",
    "one_city_endemic",
    "one_city_r0",
    "preferential_rc",
    "svir_dfe",
    "svir_r0",
    "turkey_dfe",
    "turkey_eigenvalues",
    "turkey_r0",
    "two_dose_dfe",
    "two_dose_r0",
]


def _spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


# Multi-city SIS with vaccination


def one_city_r0(
    *, beta: float, gamma: float, d: float, sigma: float, phi: float, theta: float
) -> float:
    """Return R0 of a city that nobody leaves (equation 21).

    Args:
        beta: The rate of transmission.
        gamma: The rate of recovery.
        d: The rate of birth and of death.
        sigma: The vaccinated's risk, relative to the susceptibles'.
        phi: The rate of vaccination.
        theta: The rate at which the vaccine wanes.

    Returns:
        The reproduction number.
    """
    return beta / (gamma + d) * (theta + d + sigma * phi) / (phi + theta + d)


def one_city_endemic(
    *, beta: float, gamma: float, d: float, sigma: float, phi: float, theta: float
) -> list[float]:
    """Return the endemic values of I / N in a city that nobody leaves, smallest first.

    Eliminating V from the steady state of equations 13 and 14 leaves a quadratic.

    Args:
        beta: The rate of transmission.
        gamma: The rate of recovery.
        d: The rate of birth and of death.
        sigma: The vaccinated's risk, relative to the susceptibles'.
        phi: The rate of vaccination.
        theta: The rate at which the vaccine wanes.

    Returns:
        None, one or two shares.
    """
    most = 1 - (gamma + d) / beta
    unprotected = theta + d + sigma * phi
    linear = unprotected - sigma * beta * most
    constant = (1 - sigma) * phi - most * (phi + theta + d)
    roots = np.roots([sigma * beta, linear, constant])
    return sorted(float(root.real) for root in roots if root.imag == 0 and 0 < root.real < 1)


def mixing_groups_r0(alone: ArrayLike, sizes: ArrayLike) -> float:
    """Return R0 of fully mixing groups, from the R0 of each `alone` (section 5.2).

    Args:
        alone: Each group's R0.
        sizes: The people in each group.

    Returns:
        The reproduction number.
    """
    return float(np.average(np.asarray(alone), weights=np.asarray(sizes)))


@dataclass(frozen=True)
class MultiCity:
    """The model of equations 13-16; with `phi` = 0, that of equations 8-11.

    `leaving[i, j]` is the paper's g_i m_ji and `returning[i, j]` its r_ij. `beta` is kappa_j
    beta_ikj and broadcasts to [susceptible's home, infective's home, meeting place].
    """

    residents: ArrayLike
    leaving: ArrayLike
    returning: ArrayLike
    beta: ArrayLike
    gamma: float
    d: float
    sigma: float = 1.0
    phi: ArrayLike = 0.0
    theta: ArrayLike = 0.0

    def _travel(self, home: int) -> np.ndarray:
        """Return the matrix of travel between places, for the residents of one city."""
        leaving = np.asarray(self.leaving, dtype=float)
        back = np.broadcast_to(self.returning, leaving.shape)[home]
        matrix = np.zeros(leaving.shape)
        matrix[:, home], matrix[home, :] = leaving[home], back
        matrix[home, home] = 0
        return matrix - np.diag(matrix.sum(axis=0))

    def people(self) -> np.ndarray:
        """Return the steady N[home, place] (equations 5 and 6)."""
        ratio = np.asarray(self.leaving) / (self.d + np.asarray(self.returning))
        np.fill_diagonal(ratio, 1)
        return ratio * (np.asarray(self.residents) / ratio.sum(axis=1))[:, None]

    def vaccinated(self) -> np.ndarray:
        """Return V[home, place] at the disease-free state (equations 17 and 18)."""
        people = self.people()
        size = len(people)
        phi, theta = np.broadcast_to(self.phi, size), np.broadcast_to(self.theta, size)
        losses = [(phi[i] + theta[i] + self.d) * np.eye(size) for i in range(size)]
        return np.array(
            [np.linalg.solve(losses[i] - self._travel(i), phi[i] * people[i]) for i in range(size)]
        )

    def r0(self) -> float:
        """Return the spectral radius of F V^-1 (equations 19 and 20)."""
        people = self.people()
        size = len(people)
        beta = np.broadcast_to(self.beta, (size,) * 3)
        at_risk = (people + (self.sigma - 1) * self.vaccinated()) / people.sum(axis=0)
        removal = (self.gamma + self.d) * np.eye(size)
        stays = [np.linalg.inv(removal - self._travel(k)) for k in range(size)]
        blocks = [
            [np.diag(beta[i, k] * at_risk[i]) @ stays[k] for k in range(size)] for i in range(size)
        ]
        return _spectral_radius(np.block(blocks))


# SEIR with uneven vaccination in France


def _reproduction(beta: float, phi: float, gamma: float, mu: float) -> float:
    return beta * phi / ((mu + phi) * (mu + gamma))


def france_dfe(delta: float) -> dict[str, float]:
    """Return a region's disease-free shares (section 5.1).

    Args:
        delta: The share vaccinated at birth.

    Returns:
        Each state's share of the people.
    """
    return {"S": 1 - delta, "R": delta}


def france_rc(
    first: float, second: float, *, beta: float, alpha: float, phi: float, gamma: float, mu: float
) -> float:
    """Return Rc of two patches with these coverages; with none it is R0 (section 5.1).

    Args:
        first: The first patch's coverage.
        second: The second patch's coverage.
        beta: The rate of transmission.
        alpha: The weight of the other patch in a person's contacts.
        phi: The rate at which latency ends.
        gamma: The rate of recovery.
        mu: The rate of birth and of death.

    Returns:
        The reproduction number.
    """
    root = math.sqrt(4 * alpha**2 * (1 - first) * (1 - second) + (first - second) ** 2)
    return _reproduction(beta, phi, gamma, mu) * (2 - first - second + root) / 2


def france_critical_coverage(
    other: float, *, beta: float, alpha: float, phi: float, gamma: float, mu: float
) -> float:
    """Return the coverage at which Rc = 1, given the `other` patch's.

    This is section 5.3 with the factor of 2 that it drops on squaring.

    Args:
        other: The other patch's coverage.
        beta: The rate of transmission.
        alpha: The weight of the other patch in a person's contacts.
        phi: The rate at which latency ends.
        gamma: The rate of recovery.
        mu: The rate of birth and of death.

    Returns:
        The share to vaccinate at birth.
    """
    limit, left = 1 / _reproduction(beta, phi, gamma, mu), 1 - other
    if left >= limit:
        raise ValueError("the other patch keeps the infection by itself, at any coverage.")
    return 1 - limit * (limit - left) / (limit - (1 - alpha**2) * left)


def preferential_rc(
    sizes: ArrayLike,
    delta: ArrayLike,
    pi: ArrayLike,
    *,
    a: float,
    phi: float,
    gamma: float,
    mu: float,
) -> float:
    """Return Rc of any number of regions with preferential mixing (sections 4.1 and 4.3).

    Args:
        sizes: The people in each region.
        delta: The share vaccinated at birth.
        pi: The share of contacts that each region keeps to itself.
        a: The rate of transmission.
        phi: The rate at which latency ends.
        gamma: The rate of recovery.
        mu: The rate of birth and of death.

    Returns:
        The reproduction number.
    """
    within = np.asarray(pi, dtype=float)
    offered = (1 - within) * np.asarray(sizes)
    mixing = np.diag(within) + np.outer(1 - within, offered / offered.sum())
    susceptible = np.diag(1 - np.asarray(delta))
    return _reproduction(a, phi, gamma, mu) * _spectral_radius(susceptible @ mixing)


# Three models for measles control


def svir_dfe(*, p: float, alpha: float, w: float, mu: float) -> dict[str, float]:
    """Return the disease-free shares of equations 44-48.

    Args:
        p: The share vaccinated at birth.
        alpha: The rate at which the vaccine wanes.
        w: The rate of boosting.
        mu: The rate of birth and of death.

    Returns:
        Each state's share of the people.
    """
    vaccinated = p * mu / (mu + alpha - w)
    return {"S": 1 - vaccinated, "V": vaccinated}


def svir_r0(*, beta: float, gamma: float, p: float, alpha: float, w: float, mu: float) -> float:
    """Return equation 25, with `beta` for c lambda.

    Args:
        beta: The rate of transmission.
        gamma: The rate of recovery.
        p: The share vaccinated at birth.
        alpha: The rate at which the vaccine wanes.
        w: The rate of boosting.
        mu: The rate of birth and of death.

    Returns:
        The reproduction number.
    """
    return beta / (mu + gamma) * (1 - p * mu / (mu + alpha - w))


def two_dose_dfe(
    *, p: float, alpha: float, w: float, epsilon: float, mu: float
) -> dict[str, float]:
    """Return the disease-free shares of equations 49-54.

    Args:
        p: The share vaccinated at birth.
        alpha: The rate at which the vaccine wanes.
        w: The rate of the dose at school entry.
        epsilon: The rate of a further dose, once protection is lost.
        mu: The rate of birth and of death.

    Returns:
        Each state's share of the people.
    """
    never, once = (1 - p) * mu / (mu + w), p * mu / (mu + w + alpha)
    waned = alpha * (1 - never) / (alpha + epsilon + mu)
    return {"S1": never, "S2": waned, "V1": once, "V2": 1 - never - waned - once}


def two_dose_r0(
    *, beta: float, gamma: float, p: float, alpha: float, w: float, epsilon: float, mu: float
) -> float:
    """Return equation 55.

    Args:
        beta: The rate of transmission.
        gamma: The rate of recovery.
        p: The share vaccinated at birth.
        alpha: The rate at which the vaccine wanes.
        w: The rate of the dose at school entry.
        epsilon: The rate of a further dose, once protection is lost.
        mu: The rate of birth and of death.

    Returns:
        The reproduction number.
    """
    never_vaccinated = mu * (1 - p) * (epsilon + mu) / (mu + w)
    return beta * (alpha + never_vaccinated) / ((gamma + mu) * (alpha + epsilon + mu))


def booster_dfe(*, p: float, q: float, alpha: float, mu: float) -> dict[str, float]:
    """Return the disease-free shares of equations 57-61.

    Args:
        p: The share vaccinated at birth.
        q: The share boosted before their vaccine wanes.
        alpha: The rate at which the vaccine wanes.
        mu: The rate of birth and of death.

    Returns:
        Each state's share of the people.
    """
    vaccinated = p * mu / ((1 - q) * alpha + mu)
    return {"S": 1 - vaccinated, "V": vaccinated}


def booster_r0(*, beta: float, gamma: float, p: float, q: float, alpha: float, mu: float) -> float:
    """Return equation 62.

    Args:
        beta: The rate of transmission.
        gamma: The rate of recovery.
        p: The share vaccinated at birth.
        q: The share boosted before their vaccine wanes.
        alpha: The rate at which the vaccine wanes.
        mu: The rate of birth and of death.

    Returns:
        The reproduction number.
    """
    return beta / (gamma + mu) * (alpha * (1 - q) + (1 - p) * mu) / (alpha * (1 - q) + mu)


@dataclass(frozen=True)
class AgeStructured:
    """Equations 1-4 in continuous age, with `c` and `w` constant from each age in `starts`.

    The steady state is linear in age, so on each stretch the integrals 11-15 and 23 are a matrix
    exponential. Equation 6 gives v(a); as printed, 13, 18 and 19 have the wrong sign.
    """

    starts: Sequence[float]
    c: Sequence[float]
    w: Sequence[float]
    lambda_: float
    gamma: float
    alpha: float
    mu: float
    p: float

    def _integrals(self, edges: Sequence[float], force: float) -> np.ndarray:
        """Integrate (s, v, i / force, r / force), for one birth a year, up from each edge."""
        density = np.array([1 - self.p, self.p, 0, 0])
        totals = np.zeros((len(edges), 4))
        for low, high in itertools.pairwise(sorted({*edges, *self.starts, math.inf})):
            stretch = int(np.searchsorted(self.starts, low, "right")) - 1
            c, waning = self.c[stretch], self.alpha - self.w[stretch]
            slope = -self.mu * np.eye(4)
            slope[:, 0] += [-c * force, 0, c, 0]
            slope[:, 1] += [waning, -waning, 0, 0]
            slope[:, 2] += [0, 0, -self.gamma, self.gamma]
            after = expm(slope * (high - low)) @ density if high < math.inf else 0 * density
            if low >= edges[0]:
                group = np.searchsorted(edges, low, "right") - 1
                totals[group] += np.linalg.solve(slope, after - density)
            density = after
        return totals

    def reproduction(self, force: float = 0.0) -> float:
        """Return H (equation 23) at `force` = beta* / N*. At 0 it is R0 (equation 24)."""
        people = -np.diff(np.exp(-self.mu * np.array([*self.starts, math.inf]))) / self.mu
        cases = self._integrals(self.starts, force)[:, 2]
        return float(self.lambda_ * np.dot(self.c, cases) / np.dot(self.c, people))

    def endemic_force(self) -> float:
        """Return the beta* / N* that solves equation 22; 0 if R0 is at most 1."""
        if self.reproduction() <= 1:
            return 0.0
        return float(brentq(lambda x: self.reproduction(x) - 1, 0, self.lambda_, xtol=1e-16))

    def profile(self, edges: Sequence[float], force: float = 0.0) -> np.ndarray:
        """Return steady shares of everyone [group, (S, V, I, R)], for groups from each edge."""
        return self.mu * self._integrals(edges, force) * [1, 1, force, force]


# SVEIS outbreak with migration in Turkey


def turkey_dfe(population: float, *, theta: float, omega: float) -> dict[str, float]:
    """Return a patch's disease-free counts (equations 19 and 42).

    Of two patches, the second settles at alpha1 / alpha2 times the population of the first.

    Args:
        population: The people in the patch.
        theta: The rate at which immunity wanes.
        omega: The rate of vaccination.

    Returns:
        The people in each state.
    """
    return {"S": theta * population / (theta + omega), "V": omega * population / (theta + omega)}


def turkey_r0(
    *, beta: float, theta: float, omega: float, xi: float, sigma: float, gamma: float, mu_d: float
) -> float:
    """Return R0 of one patch (equation 24).

    Args:
        beta: The rate of transmission.
        theta: The rate at which immunity wanes.
        omega: The rate of vaccination.
        xi: The rate of recovery without falling ill.
        sigma: The rate at which latency ends.
        gamma: The rate of recovery.
        mu_d: The rate of death from measles.

    Returns:
        The reproduction number.
    """
    return beta * theta * sigma / ((theta + omega) * (xi + sigma) * (gamma + mu_d))


def turkey_eigenvalues(
    alone: tuple[float, float], *, alpha3: float, alpha4: float, gamma: float, mu_d: float
) -> tuple[float, float]:
    """Return both eigenvalues of matrix 54, R0 first, from the R0 of each patch `alone`.

    Args:
        alone: Each patch's R0.
        alpha3: The rate at which cases leave the first patch.
        alpha4: The rate at which cases leave the second patch.
        gamma: The rate of recovery.
        mu_d: The rate of death from measles.

    Returns:
        The larger and the smaller.
    """
    removal = gamma + mu_d
    shares = np.array([[removal + alpha4, alpha4], [alpha3, removal + alpha3]])
    matrix = np.diag(alone) @ shares / (removal + alpha3 + alpha4)
    smaller, larger = np.sort(np.linalg.eigvals(matrix).real)
    return float(larger), float(smaller)
