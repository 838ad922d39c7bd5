"""Conserved totals, and the state at which a set of equations comes to rest."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from odecheck.algebra.graphs import links
from odecheck.ode.meanfield import MeanField

NOBODY = 1e-18  # a stratum with less than this share of the people is empty


class Totals:
    """The groups of strata whose total never changes. `group` is -1 for a stratum in none.

    A group is joined by flows and has no births or deaths, or has births that match its deaths
    at every state, as `-> S : mu * N` and `* -> : mu` do. Only strata in the mask `used` count.
    """

    def __init__(self, field: MeanField, used: np.ndarray, times: Iterable[float] = (0,)) -> None:
        strata, size = field.scenario.strata, field.size
        probes = np.random.default_rng(0).uniform(0.5, 1.5, (2, size)) * used
        probes *= max(field.scenario.initial.sum(), 1) / max(used.sum(), 1)
        flows = np.concatenate([field.flows(probes, time) for time in times])
        flows = np.nan_to_num(flows, nan=1.0, posinf=1.0, neginf=1.0)
        source, target = field.source, field.target
        moving = (flows != 0).any(axis=0) & (source >= 0) & (target >= 0)
        edges = source[moving], target[moving]
        self.group = np.full(size, -1)
        # Births follow the people present, so travel can leave only a wider total conserved.
        places = np.flatnonzero(used), strata.index(strata.location[used], 0, 0)
        wider = np.append(edges[0], places[0]), np.append(edges[1], places[1])
        for first, second in (edges, wider):
            count, label = connected_components(links(first, second, size), directed=False)
            free = used & (self.group < 0)
            kept = np.ones(count, dtype=bool)
            for flow in flows:
                born, dead = (source < 0) & free[target], (target < 0) & free[source]
                gain = np.bincount(label[target[born]], flow[born], count)
                loss = np.bincount(label[source[dead]], flow[dead], count)
                kept &= np.abs(gain - loss) <= 1e-12 * np.abs(gain + loss)
            self.group = np.where(free & kept[label], self.group.max() + 1 + label, self.group)
        self.members = np.flatnonzero(self.group >= 0)
        _, self.group[self.members] = np.unique(self.group[self.members], return_inverse=True)
        self.count = int(self.group.max()) + 1

    def of(self, counts: np.ndarray) -> np.ndarray:
        """Return each group's total."""
        return np.bincount(self.group[self.members], counts[self.members], self.count)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The matrix [group, stratum] that adds up the totals."""
        entries = np.ones(len(self.members)), (self.group[self.members], self.members)
        return sparse.csr_array(entries, shape=(self.count, len(self.group)))

    def anchors(self, counts: np.ndarray) -> sparse.csr_array:
        """Return the matrix [stratum, group] with a 1 at each group's fullest stratum.

        Subtracting `anchors @ matrix` from a Jacobian moves the zero eigenvalue of each total to
        -1 and leaves the other eigenvalues as they are (Wielandt's deflation).
        """
        fullest, order = np.zeros(self.count, int), self.members[np.argsort(counts[self.members])]
        fullest[self.group[order]] = order
        entries = np.ones(self.count), (fullest, np.arange(self.count))
        return sparse.csr_array(entries, shape=(len(self.group), self.count))

    def restore(self, counts: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Return `counts` with each group scaled to its total."""
        now = self.of(counts)
        factor = np.divide(totals, now, out=np.ones(self.count), where=now > 0)
        return counts * np.append(factor, 1.0)[self.group]


def slowest_rate(field: MeanField, counts: np.ndarray, time: float = 0.0) -> float:
    """Return the least positive rate per person, or one over the duration if that is less."""
    rates = field.rates(counts, time)[field.source >= 0]
    return float(rates[rates > 0].min(initial=1 / field.scenario.duration))


def at_rest(field: MeanField, counts: np.ndarray, tolerance: float = 1e-13) -> np.ndarray:
    """Say of each stratum whether what enters it balances what leaves."""
    flows = field.flows(counts)
    gross = abs(field.stoichiometry) @ np.abs(flows)
    return np.abs(field.stoichiometry @ flows) <= tolerance * gross


def settle(field: MeanField, counts: np.ndarray, used: np.ndarray) -> np.ndarray | None:
    """Return the equilibrium that long implicit Euler steps lead to, or None if they find none.

    Such steps keep every linear invariant. So they give the true limit of linear equations, also
    when it depends on the start, and act as Newton's method on others. Only `used` strata change.
    """
    totals, index = Totals(field, used), np.flatnonzero(used)
    wanted, people = totals.of(counts), max(counts.sum(), 1.0)
    shift, solve = 1e-3 * slowest_rate(field, counts), None
    for turn in range(1, 100):
        if turn % 12 == 0 and turn < 50:
            shift /= 100
        try:
            if solve is None or turn % 12 == 0 or not field.linear:
                solve = field.jacobian(counts).block(index, index).solver(shift, solve)
        except np.linalg.LinAlgError:
            return None
        before, counts = counts, counts.copy()
        counts[index] += solve(field.derivative(counts)[index])
        if not (np.isfinite(counts).all() and counts.min() >= -1e-6 * people):
            return None
        counts = totals.restore(np.where(counts > NOBODY * people, counts, 0.0), wanted)
        unmoved = np.abs(counts - before) <= 1e-14 * counts
        if (at_rest(field, counts) | unmoved)[index].all():
            return counts
    return None
