"""The master equation followed through rates that change with time, and through moves."""

import math
from itertools import pairwise

import numpy as np
from scipy import sparse, special, stats

from abm.engine.jit import kernel
from abm.errors import ScenarioError, at
from abm.scenario.moves import Move
from odecheck.algebra.graphs import reachable
from odecheck.algebra.state_reduction import Elimination
from odecheck.extinction.chain import Chain
from odecheck.extinction.ways import Ways, checked_flows
from odecheck.ode.meanfield import MeanField
from odecheck.reproduction.cycle import panels
from odecheck.reproduction.periodic import BLENDS, NODES
from odecheck.reproduction.repetition import FAR
from odecheck.reproduction.timeline import Piece

_TOLERANCE = 1e-8  # of one step, as a share of the runs that are still going
_OVERHEAD = 100_000  # the cost of one exponential or one set of rates in Python, in operations
_OPERATIONS_A_CALL = 100_000_000  # Ctrl-C is heard between calls


class Forward:
    """Carries a vector through time, within a number of `operations`.

    It has the chance of each state of the chain, then that of having ended in each of the `bins`
    that the states belong to, and last the mean time that has been spent with a case.
    """

    def __init__(self, ways: Ways, chain: Chain, bins: np.ndarray, operations: float) -> None:
        self._ways, self._chain, self._left = ways, chain, operations
        self._timeline, self._scenario, self._states = ways.timeline, ways.scenario, len(chain)
        self._target = np.where(chain.target < 0, len(chain) + bins[chain.source], chain.target)
        self._counts, self._bins = chain.counts.astype(float), bins
        flows = len(ways.timeline.field.source)
        self._jumps = np.flatnonzero((chain.flow < flows) & (chain.source != chain.target))
        self._ends = chain.source[self._jumps], self._target[self._jumps]
        self._cells = chain.source[self._jumps], chain.flow[self._jumps]
        self._unlisted = np.tile(ways.change[:flows].any(axis=1), (len(chain), 1))
        self._unlisted[self._cells] = False
        self._loss = math.inf  # the chance of ending, against which its own error is measured
        self.start = 1.0 * (np.arange(len(chain) + bins.max() + 2) == 0)

    def _spend(self, operations: float) -> None:
        self._left -= operations + _OVERHEAD
        if self._left < 0:
            raise ScenarioError(
                f"{self._scenario.source}: following {self._states:,} states through the changing "
                "rates takes too long. Use fewer people or an earlier time, or simulate."
            )

    def _rates(self, field: MeanField, time: float) -> np.ndarray:
        self._spend(20 * self._unlisted.size)
        flows = checked_flows(field, self._counts, time)
        if (flows[self._unlisted] > 0).any():
            raise ScenarioError(
                f"{self._scenario.source}: at t = {time:.6g} a rate opens the way to states that "
                "the master equation has not listed. Simulate."
            )
        return flows[self._cells].clip(0)

    def _exponential(self, shares: np.ndarray, rates: np.ndarray, time: float) -> np.ndarray:
        """Advance at constant rates, by uniformisation."""
        leaving = np.bincount(self._ends[0], rates, self._states)
        fastest, cost = max(leaving.max(), 1 / time), len(rates) + 3 * len(shares)
        parts = math.ceil(fastest * time * cost / _OPERATIONS_A_CALL)
        mean = fastest * time / parts
        steps = int(mean + 8 * math.sqrt(mean) + 14)
        self._spend(parts * steps * cost)
        k = np.arange(steps)
        weights = np.exp(k * math.log(mean) - mean - special.gammaln(k + 1))
        jump = *self._ends, rates / fastest, 1 - leaving / fastest, 1 / fastest
        for _ in range(parts):
            shares = _mixed(*jump, weights / weights.sum(), shares)
        return shares

    def _step(self, shares: np.ndarray, field: MeanField, low: float, high: float) -> np.ndarray:
        """Take one step of Blanes and Moan's Magnus method, of order 4."""
        rates = [self._rates(field, low + (high - low) * node) for node in NODES]
        for blend in 2 * BLENDS @ rates:
            shares = self._exponential(shares, blend, (high - low) / 2)
        return shares

    def _through(self, shares: np.ndarray, piece: Piece) -> np.ndarray:
        field, states, width = piece.field, self._states, piece.end - piece.start
        if width <= 1e-13 * max(piece.end, self._scenario.duration):
            return shares
        if not field.timed:
            return self._exponential(shares, self._rates(field, piece.start), width)
        for time, end in pairwise(panels(piece, width)):
            while time < end and (going := shares[:states].sum()) > 1e-20:
                stop = end if end - time < 1.01 * width else time + width
                middle, whole = (time + stop) / 2, self._step(shares, field, time, stop)
                halves = self._step(self._step(shares, field, time, middle), field, middle, stop)
                errors = np.abs(halves - whole)[:-1] / 15 / _TOLERANCE
                error = max(errors.sum() / going, errors[states:].sum() / self._loss)
                if error <= 1:
                    width *= 2 if error < 1 / 40 and stop < end else 1
                    shares, time = halves.clip(0), stop
                else:
                    width = middle - time
        return shares

    def _moved(self, shares: np.ndarray, move: Move) -> np.ndarray:
        """Make a move, by taking one person at random as often as it calls for."""
        chain, span, size = self._chain, self._ways.spans[id(move.target)], len(shares)
        jumps = np.flatnonzero((chain.flow >= span.start) & (chain.flow < span.stop))
        source, way, people = chain.source[jumps], chain.flow[jumps] - span.start, np.zeros(size)
        if move.shares is None:
            people[: self._states] = self._counts[:, move.source].sum(axis=1)
            chances = self._counts[source, move.source[way]] / people[source]
        else:
            chances = move.shares[way]
        one = sparse.csr_array((chances, (self._target[jumps], source)), (size, size))
        one = one + sparse.diags_array(1 - np.bincount(source, chances, size))
        most = people.max() if move.count is None else move.count
        most = most if move.arrives else min(most, people.max())
        after = np.zeros(size)
        for taken in range(math.ceil(most), -1, -1):  # Horner's rule
            self._spend(one.nnz + 50 * size)
            if move.count is None:
                chance = stats.binom.pmf(taken, people, move.fraction)
            else:  # a count that is not whole is rounded at random
                chance = max(1 - abs(taken - most), 0.0)
            after = one @ after + chance * shares
        return after

    def advance(self, shares: np.ndarray, start: float, end: float) -> np.ndarray:
        """Return the vector at `end`, before any move then, from that at `start`, likewise."""
        for piece in self._timeline.pieces(start, end):
            for move in piece.moves:
                shares = self._moved(shares, move)
            shares = self._through(shares, piece)
        return shares

    def ended(self, times: np.ndarray) -> np.ndarray:
        """Return the chance of having ended by each of some rising times."""
        shares, found = self.start, []
        for start, end in pairwise([0.0, *np.nextafter(times, math.inf)]):
            shares = self.advance(shares, start, end)
            found.append(shares[self._states : -1].sum())
        return np.minimum(found, 1.0)

    def outcome(self) -> np.ndarray:
        """Return the chance of ending in each bin, and then the mean time, which may be inf."""
        (since, period), states = self._timeline.far, self._states
        shares = self.advance(self.start, 0.0, since)
        total, shares[states:] = shares[states:].copy(), 0.0
        if period is None:
            (piece,) = self._timeline.pieces(since, since + self._scenario.duration)
            return total + self._rest(shares[:states], piece.field)
        while (going := shares.sum()) > 1e-13:
            before, last = shares / going, self._loss
            shares = self.advance(before, since, since + period)
            turn, shares[states:] = shares[states:].copy(), 0.0
            self._loss = (loss := turn[:-1].sum()) or math.inf
            # Once a period only scales the chances, the rest is a geometric series.
            same = np.abs(shares - before * (1 - loss)).sum() < 1e-10
            if same and math.isclose(self._loss, last, rel_tol=1e-8):
                return total + going * turn / loss if loss else np.append(total[:-1], math.inf)
            total, shares = total + going * turn, going * shares
        return total

    def _rest(self, shares: np.ndarray, field: MeanField) -> np.ndarray:
        """Return what is added to the `outcome` once the rates are constant for good."""
        rates, states = self._rates(field, FAR * self._scenario.duration), self._states
        inner = (rates > 0) & (self._ends[1] < states)
        source, target = self._ends[0][inner], self._ends[1][inner]
        ending = np.bincount(self._ends[0], rates * ~inner, states)
        met, found = reachable(source, target, shares > 0), np.zeros(len(self.start) - states)
        if (met & ~reachable(target, source, ending > 0)).any():
            return np.append(found[:-1], math.inf)
        if met.any():
            matrix = sparse.csr_array((rates[inner], (source, target)), (states, states))
            with at(self._scenario.source):
                time = Elimination(matrix[met][:, met], ending[met]).occupancy(shares[met])
            found = np.append(
                np.bincount(self._bins[met], time * ending[met], len(found) - 1), time.sum()
            )
        return found


@kernel
def _mixed(
    source: np.ndarray,
    target: np.ndarray,
    chances: np.ndarray,
    staying: np.ndarray,
    tick: float,
    weights: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    """Return the weighted sum of the vectors after 0, 1, 2... steps of the jump chain."""
    shares, after, total = start.copy(), start.copy(), np.zeros_like(start)
    for weight in weights:
        for state in range(len(shares)):
            total[state] += weight * shares[state]
        for state in range(len(staying)):
            after[state] = staying[state] * shares[state]
            after[len(after) - 1] += tick * shares[state]
        for jump in range(len(source)):
            after[target[jump]] += chances[jump] * shares[source[jump]]
        for state in range(len(shares)):
            shares[state] = (
                after[state] if abs(after[state]) > 1e-280 else 0.0
            )  # subnormals are slow
    return total
