"""Conserved totals, and the state at which a set of equations comes to rest."""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from abm import Scenario
from abm.scenario import expression as ex
from abm.scenario.disease import SPECIES
from abm.scenario.moves import Move
from odecheck.algebra.graphs import links
from odecheck.ode.meanfield import MeanField

NOBODY = 1e-18  # a stratum with less than this share of the people is empty


def tallies(scenario: Scenario) -> tuple[str, ...]:
    """Return the uninfected dead states that only count deaths: nothing else depends on them."""
    disease = scenario.disease
    found = set(disease.dead) - set(disease.infected)
    rates = [item.rate for item in disease.transitions] + [item.rate for item in scenario.journeys]
    for rate in rates if found else ():
        found -= {p.state for p in ex.walk(rate) if isinstance(p, ex.Count | ex.Among)}
    while leaking := found & {
        source
        for transition in disease.transitions
        for source in transition.sources
        if transition.target and transition.target not in found
    }:
        found -= leaking
    return tuple(state for state in disease.dead if state in found)


def without_tallies(field: MeanField) -> MeanField:
    """Return equations that can come to rest, in which those who enter a tally just leave."""
    tally = np.append(field.scenario.strata.within(tallies(field.scenario)), False)
    if not tally[field.target].any():
        return field
    field = copy.copy(
        field.without(tally[field.source] | (tally[field.target] & (field.source < 0)))
    )
    field.target = np.where(tally[field.target] & (field.source >= 0), -1, field.target)
    field.stoichiometry = field.ends(field.target) - field.ends(field.source)
    return field


class Totals:
    """The groups of strata whose total never changes. `group` is -1 for a stratum in none.

    A group is joined by flows and has no births or deaths, or has births that match its deaths
    at every state, as `-> S : mu * N` and `* -> : mu` do. Only strata in the mask `used` count.
    With a rule of quadrature, its equations, times and weights, births need match deaths only on
    average. `moves` join strata, or add and remove people, as flows do.
    """

    def __init__(
        self,
        field: MeanField,
        used: np.ndarray,
        rule: Sequence[tuple[MeanField, float, float]] = (),
        moves: Sequence[Move] = (),
    ) -> None:
        strata, size = field.scenario.strata, field.size
        probes = np.random.default_rng(0).uniform(0.5, 1.5, (2, size)) * used
        probes *= max(field.scenario.initial.sum(), 1) / max(used.sum(), 1)
        flows = sum(w * part.flows(probes, time) for part, time, w in rule or [(field, 0, 1)])
        flows = np.nan_to_num(flows, nan=1.0, posinf=1.0, neginf=1.0)
        source = np.concatenate([field.source, *(move.source for move in moves)])
        target = np.concatenate([field.target, *(move.target for move in moves)])
        extra = len(source) - len(field.source)
        flows = np.hstack(
            [flows, np.random.default_rng(1).uniform(1, 2, (2, extra)) * probes.max()]
        )
        moving = (flows != 0).any(axis=0) & (source >= 0) & (target >= 0)
        edges = np.array([source[moving], target[moving]])
        self.group, tolerance = np.full(size, -1), 1e-9 if field.timed or rule else 1e-12
        # Births follow those present, so travel can leave only a wider total conserved: that of the
        # states that transitions join, wherever people are, or that of a whole species.
        first_of_species = np.array([(strata.species == n).argmax() for n in range(len(SPECIES))])
        for compartment in (None, strata.compartment, first_of_species[strata.species]):
            if compartment is not None:
                alike = strata.index(strata.location, 0, compartment)[used]
                edges = np.hstack([edges, [np.flatnonzero(used), alike]])
            count, label = connected_components(links(edges[0], edges[1], size), directed=False)
            free = used & (self.group < 0)
            kept = np.ones(count, dtype=bool)
            for flow in flows:
                born, dead = (source < 0) & free[target], (target < 0) & free[source]
                gain = np.bincount(label[target[born]], flow[born], count)
                loss = np.bincount(label[source[dead]], flow[dead], count)
                kept &= np.abs(gain - loss) <= tolerance * np.abs(gain + loss)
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
