"""The linear algebra of generations of cases, given the matrices F and V."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from odecheck.algebra import lotka, spectrum
from odecheck.algebra.graphs import closed_classes, reachable
from odecheck.algebra.jacobian import Factors, Jacobian

_LARGEST_CORE = 2500
_MOST_FACTORED = 20_000  # kinds
_COLUMNS = 64


class Linearised(NamedTuple):
    """F, V, and the part `shed` that has been taken from V: gains that begin no generation."""

    F: Jacobian
    V: sparse.csr_array
    shed: sparse.csr_array


class Generations:
    """The equations `d cases / dt = (F - V) @ cases`: F makes new cases and V moves and ends them.

    F has low rank, so the work is done on *kinds* of exposure: one for each aggregate that
    infection responds to, seldom more than one a city, and one for each stratum that a case is born
    into as another dies. Masks over the rows: `born` (new cases start there), `lasting` (they pass
    through, or stay and are infectious) and `endless` (they stay infectious for ever).
    """

    def __init__(self, F: Jacobian, V: sparse.csr_array, shed: sparse.csr_array) -> None:
        self.F, self.V, self.shed, size = F, V, shed, V.shape[0]
        self.born = (abs(F.direct).sum(axis=1) + abs(F.response).sum(axis=1)) > 0
        own = V + shed
        target, source = own.nonzero()
        exits = np.flatnonzero(own.sum(axis=0) > 1e-13 * own.diagonal())
        left = closed_classes(np.append(source, exits), np.append(target, 0 * exits - 1), size) < 0
        left &= ~_self_sustaining(V, shed, left)
        self._passing = np.flatnonzero(left)
        target, source = V.nonzero()
        reached = reachable(source, target, self.born)
        infectious = reachable(target, source, F.T @ np.ones(size) > 0)
        self.endless = ~left & reached & infectious
        lasting = left | reachable(target, source, self.endless)
        self.lasting = lasting & reached if self.born.any() else lasting
        sensed = F.aggregated(np.linspace(1, 2, size)) != 0
        self._aggregates = np.flatnonzero((abs(F.response).sum(axis=0) > 0) & sensed)
        self._replaced = np.flatnonzero(abs(F.direct).sum(axis=1))

    @cached_property
    def _factors(self) -> Factors:
        return Factors(self.V[self._passing][:, self._passing])

    def sojourn(self, cases: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return `inverse(V) @ cases`: the time they will spend in each row; 0 if never left."""
        if 0 < len(self._passing) == len(cases):
            return self._factors(cases, transposed)
        time = np.zeros(cases.shape)
        if len(self._passing):
            time[self._passing] = self._factors(cases[self._passing], transposed)
        return time

    @cached_property
    def arrivals(self) -> sparse.csc_array:
        """The left factor [row, kind] of F: where each kind of exposure puts new cases."""
        replaced = sparse.eye_array(len(self.born), format="csc")[:, self._replaced]
        return sparse.hstack([self.F.response[:, self._aggregates], replaced], format="csc")

    def exposure(self, cases: np.ndarray) -> np.ndarray:
        """Return the exposure of each kind that `cases` [row, ...] give while they last."""
        time = self.sojourn(cases)
        parts = self.F.aggregated(time)[self._aggregates], self.F.direct[self._replaced] @ time
        return np.concatenate(parts)

    def _exposure_transposed(self, weights: np.ndarray) -> np.ndarray:
        sensed = np.zeros(self.F.nesting.shape[0])
        sensed[self._aggregates], replaced = np.split(weights, [len(self._aggregates)])
        back = replace(self.F.T, tallies=sparse.eye_array(len(sensed), format="csr"))
        total = back.response @ back.aggregated(sensed) + self.F.direct[self._replaced].T @ replaced
        return self.sojourn(total, transposed=True)

    def exposures(self, cases: sparse.csc_array) -> np.ndarray:
        """Return `exposure` for each column of a sparse matrix, a few columns at a time."""
        blocks = (cases[:, at : at + _COLUMNS] for at in range(0, cases.shape[1], _COLUMNS))
        empty = np.zeros((self.arrivals.shape[1], 0))
        return np.hstack([empty, *(self.exposure(block.toarray()) for block in blocks)])

    @cached_property
    def _core(self) -> np.ndarray | None:
        """The matrix [kind, kind], which has the non-zero eigenvalues of `F @ inverse(V)`."""
        return self.exposures(self.arrivals) if self.arrivals.shape[1] <= _LARGEST_CORE else None

    @cached_property
    def _leading(self) -> tuple[float, np.ndarray]:
        return spectrum.leading(self._next, self.arrivals.shape[1])

    def _next(self, kinds: np.ndarray) -> np.ndarray:
        return self.exposure(self.arrivals @ kinds)

    def rough_r0(self) -> float:
        """Return R0 to about three figures, which among many kinds takes far fewer steps."""
        if self._core is not None or self.endless.any():
            return self.r0
        return spectrum.leading(self._next, self.arrivals.shape[1], tolerance=1e-3)[0]

    @cached_property
    def roots(self) -> np.ndarray:
        """The reproduction numbers of the groups that infect each other, largest first."""
        if self._core is None:
            return np.array([self._leading[0]])
        return np.sort(spectrum.class_roots(self._core))[::-1]

    @cached_property
    def r0(self) -> float:
        """The spectral radius of `F @ inverse(V)`; infinite if cases stay infectious for ever."""
        return np.inf if self.endless.any() else float(self.roots.max(initial=0.0))

    @cached_property
    def generation(self) -> np.ndarray:
        """The right eigenvector: the share of a generation in each row, once it grows by R0."""
        core = self._core
        kinds = self._leading[1] if core is None else spectrum.perron_vector(core, self.r0)
        shares = np.abs(self.arrivals @ kinds)
        shares = shares if shares.any() else 1.0 * self.born
        return shares / (shares.sum() or 1.0)

    @cached_property
    def reproductive_value(self) -> np.ndarray:
        """The left eigenvector, up to a factor."""
        if self._core is None:
            _, kinds = spectrum.leading(
                lambda v: self.arrivals.T @ self._exposure_transposed(v), self.arrivals.shape[1]
            )
        else:
            kinds = spectrum.perron_vector(self._core.T, self.r0)
        return self._exposure_transposed(kinds)

    @cached_property
    def growth_rate(self) -> float:
        """The leading eigenvalue of `F - V`, over the `lasting` rows."""
        index = np.flatnonzero(self.lasting)
        if not len(index):
            return 0.0
        if self.arrivals.shape[1] > _MOST_FACTORED and 0 < self.r0 < np.inf:
            return self._lotka_root(index)
        block = replace(self.F, direct=self.F.direct - self.V).block(index, index)
        if len(index) <= spectrum.SMALL:
            return float(spectrum.class_roots(block.toarray()).max())
        # No eigenvalue's real part is above the largest column sum, so from just past that the
        # nearest is the one sought.
        spread = float(self.V.diagonal().max()) or 1.0
        shift = float((block.T @ np.ones(len(index))).max()) + 1e-6 * spread
        return shift - 1 / spectrum.leading(block.solver(shift), len(index))[0]

    def _lotka_root(self, index: np.ndarray) -> float:
        """Return the growth rate from factors of V alone, as those of `F - V` would fill in."""
        later, own, kinds = copy.copy(self), self.V[index][:, index], self._leading[1]
        later._passing = index

        def discounted(rate: float) -> float:
            nonlocal kinds
            try:
                later._factors = Factors(own + rate * sparse.eye_array(len(index)))
            except np.linalg.LinAlgError:
                return np.inf
            if (later._factors(np.ones(len(index))) <= 0).any():
                return np.inf
            # Every kind keeps a foothold, since another place may lead at this rate.
            number, kinds = spectrum.leading(later._next, len(kinds), kinds + 1e-7, 1e-10, 20)
            return number

        return lotka.root(discounted, self.r0, self.sojourn(self.generation).sum())

    def separate_roots(self, place: np.ndarray, places: int) -> np.ndarray:
        """Return R0 for each of several places that nothing joins. `place` has an entry a row."""
        arrivals = self.arrivals
        home = place[arrivals.indices[arrivals.indptr[:-1]]]
        order = np.argsort(home, kind="stable")
        rank = np.empty(len(home), dtype=int)
        rank[order] = np.arange(len(home)) - np.searchsorted(home[order], home[order])
        # Kinds from different places share a column, since their effects cannot overlap.
        share = np.ones(len(rank)), (np.arange(len(rank)), rank)
        shape = len(rank), rank.max(initial=-1) + 1
        stacked = self.exposures(arrivals @ sparse.csc_array(share, shape=shape))
        roots = np.zeros(places)
        for kinds in np.split(order, np.flatnonzero(np.diff(home[order])) + 1):
            if len(kinds):
                roots[home[kinds[0]]] = spectrum.class_roots(stacked[kinds, : len(kinds)]).max()
        roots[place[self.endless]] = np.inf
        return roots


def _self_sustaining(V: sparse.csr_array, shed: sparse.csr_array, left: np.ndarray) -> np.ndarray:
    """Return the mask of rows that shedding alone keeps up, as where pathogen outgrows its decay.

    A class of rows empties exactly if its block of V has a positive inverse.
    """
    found, (target, source) = np.zeros(len(left), dtype=bool), shed.nonzero()
    label = connected_components(abs(V) + shed, connection="strong")[1] if len(source) else found
    for number in np.unique(label[source[(label[source] == label[target]) & left[source]]]):
        rows = np.flatnonzero(label == number)
        try:
            found[rows] = not (Factors(V[rows][:, rows])(np.ones(len(rows))) > 0).all()
        except np.linalg.LinAlgError:
            found[rows] = True
    return found
