"""Which strata can hold people: ever, and at an endemic equilibrium."""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from odecheck.algebra.graphs import closed_classes, fed_by_births, reachable
from odecheck.algebra.jacobian import Factors
from odecheck.ode.meanfield import MeanField
from odecheck.ode.steady import Totals, without_tallies

_MOST_CHAINS = 3  # whose every combination is tried


class Support:
    """The strata that people can reach from `start` once there are cases, read from the flows.

    `possible` is that mask. `complete` says whether `choices` covers every set of places or
    strains that could keep an infection to themselves.
    """

    def __init__(self, field: MeanField, start: np.ndarray) -> None:
        self._field, self._strata = without_tallies(field), field.scenario.strata
        self._start = start
        self._infected = self._strata.infected
        self.possible = self._reach(self._infected)[0]
        self._chains = self._find_chains()
        self.complete = len(self._chains) <= _MOST_CHAINS

    def _probe(self, filled: np.ndarray) -> np.ndarray:
        """Return counts of no special kind in the `filled` strata."""
        strata = self._strata
        kind = strata.species * len(strata.cities) + strata.residence
        people = np.maximum(np.bincount(kind, self._start), 1.0)
        places = np.maximum(np.bincount(kind, filled), 1.0)
        uneven = np.random.default_rng(0).uniform(0.5, 1.0, strata.size)
        return filled * uneven * (people / places)[kind]

    def _active(self, rates: Callable[[np.ndarray], np.ndarray], filled: np.ndarray) -> np.ndarray:
        """Return which `rates` can be above 0. Some are off in a crowd, as logistic births are."""
        probe = self._probe(filled)
        return (np.nan_to_num(rates(probe)) != 0) | (np.nan_to_num(rates(1e-3 * probe)) != 0)

    def _reach(self, cases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the strata reached and the flows in use, with cases in the mask `cases` only."""
        field, strata, filled = self._field, self._strata, self._start > 0
        allowed = np.append(cases | ~self._infected, True)
        while True:
            settled = np.isin(strata.location, strata.location[filled])
            used = self._active(field.rates, filled | (cases & settled))
            used &= allowed[field.source] & allowed[field.target]
            source, target = field.source[used], field.target[used]
            inner = (source >= 0) & (target >= 0)
            seeds = filled | fed_by_births(source, target, strata.size)
            wider = reachable(source[inner], target[inner], seeds)
            if (wider == filled).all():
                return filled, used & np.append(filled, True)[field.source]
            filled = wider

    def _find_chains(self) -> list[np.ndarray]:
        """Return, for each set of cases that can infect each other, all the cases it leads to."""
        field, cases = self._field, np.flatnonzero(self.possible & self._infected)
        probe = self._probe(self.possible)
        slopes = field.flow_jacobian(probe)
        # A move that needs other cases, as superinfection does, is no part of a case's own course.
        own = sparse.diags_array(1.0 * (field.rates(probe * ~self._infected) != 0))
        entering = field.ends(field.target)[cases]
        new = entering @ sparse.diags_array(1.0 * (field.infection | field.shedding))
        counted = sparse.diags_array(1.0 * ~field.aggregates.everyone) @ slopes.tallies[:, cases]
        blocks = [
            [(entering @ own @ abs(slopes.direct))[:, cases], new @ abs(slopes.response)],
            [counted, abs(slopes.nesting)],
        ]
        graph = sparse.block_array(blocks, format="csr")
        graph.eliminate_zeros()
        target, source = graph.nonzero()
        label = connected_components(graph, connection="strong")[1]
        infecting = np.intersect1d(label[: len(cases)], label[len(cases) :])
        chains = []
        for number in infecting[: 3 * _MOST_CHAINS]:
            chains.append(np.zeros(field.size, dtype=bool))
            chains[-1][cases] = reachable(source, target, label == number)[: len(cases)]
        return chains

    def _closed(self, cases: np.ndarray) -> np.ndarray:
        """Add the cases that these give rise to together, such as people with two strains."""
        field = self._field
        while True:
            used = self._active(field.flows, self.possible & (cases | ~self._infected))
            wider = cases.copy()
            wider[field.target[used & (field.target >= 0)]] = True
            if ((wider := wider & self._infected & self.possible) == cases).all():
                return cases
            cases = wider

    def choices(self) -> Iterator[np.ndarray]:
        """Yield masks of the cases that an endemic state might have, all of them first."""
        sizes = range(1, 1 + (len(self._chains) if self.complete else 1))
        parts = (np.any(some, axis=0) for n in sizes for some in combinations(self._chains, n))
        masks = [self.possible & self._infected, *map(self._closed, parts)]
        yield from {mask.tobytes(): mask for mask in masks}.values()

    def lasting(self, cases: np.ndarray) -> np.ndarray:
        """Return the strata that can hold people at an equilibrium with these cases.

        They are those that births keep filling, and those in a class that nobody leaves. Each
        stratum found to end up empty stops the flows that need it, so the search is repeated.
        """
        field = self._field
        while True:
            filled, used = self._reach(cases)
            source, target = field.source[used], field.target[used]
            closed = closed_classes(source[source >= 0], target[source >= 0], field.size) >= 0
            kept = filled & (closed | fed_by_births(source, target, field.size))
            if (kept[self._infected] == cases[self._infected]).all() or not kept[cases].any():
                return kept
            cases = kept & self._infected

    def dispensable(self, kept: np.ndarray) -> np.ndarray:
        """Return the uninfected among `kept` that live among cases but are not born of them.

        They can be absent at an equilibrium, as where all the young of cases are cases, unless
        they make up a conserved total.
        """
        field, filled = self._field, kept & self._infected
        born = fed_by_births(field.source, field.target, field.size) & kept
        kind = self._strata.species * len(self._strata.cities) + self._strata.residence
        born &= np.isin(kind, kind[filled])
        while (born & ~filled).any():
            wider = np.append(filled, False)
            wider[field.target[self._active(field.flows, filled)]] = True
            if ((wider := wider[:-1] & kept) == filled).all():
                break
            filled = wider
        if (found := born & ~filled).any():
            group = Totals(field, kept).group
            found &= (group < 0) | np.isin(group, group[filled])
        return found

    def faces(self, cases: np.ndarray) -> list[np.ndarray]:
        """Return the strata to look in: the `lasting`, with and without any dispensable."""
        kept = self.lasting(cases)
        if not kept[cases].any():
            return []
        return [kept, kept & ~spare] if (spare := self.dispensable(kept)).any() else [kept]

    def drained(self, counts: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Return `counts` once those outside the mask `kept` have flowed into it or died."""
        field = self._field
        leaving = np.flatnonzero(self.possible & ~kept)
        if not counts[leaving].any():
            return counts * kept
        moves = field.jacobian(self._probe(self.possible)).direct[:, leaving]
        floor = 1e-14 * (abs(moves).max() or 1.0) * sparse.eye_array(len(leaving))
        left = (counts + moves @ Factors(floor - moves[leaving])(counts[leaving])) * kept
        totals = Totals(field, self.possible)  # where births match deaths, the dead are replaced
        return totals.restore(left, totals.of(counts))
