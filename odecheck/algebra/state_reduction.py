"""Linear solves for an absorbing Markov chain, by an elimination that never subtracts.

Ordinary LU finds each pivot as a difference, which loses every digit once the mean time to
absorption nears 1e16. Grassmann, Taksar and Heyman's elimination finds it as the sum of the rates
that remain, so each entry of a solution has a small relative error however large it is.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from abm.engine.jit import kernel
from abm.errors import ScenarioError

STORED_RATES = 100_000_000
OPERATIONS = 5e10
_ROWS_A_CALL = 2_000  # Ctrl-C is heard between calls


class Elimination:
    """The factors of minus the generator of a chain, among the states not yet absorbed.

    `rates[i, j]` is the rate from state i to another state j, and `absorption[i]` the rate out
    of the chain. States are sorted into classes that communicate, each class is given a narrow
    band, and only the classes are factored: a chain that never returns to a state costs nothing.
    """

    def __init__(self, rates: sparse.csr_array, absorption: np.ndarray) -> None:
        size = len(absorption)
        self.classes, label = csgraph.connected_components(rates, connection="strong")
        links = rates.tocoo()
        inside = label[links.row] == label[links.col]
        self._order = _band_order(links, label, inside)
        position = np.argsort(self._order)
        row, column = position[links.row], position[links.col]
        self._ends = np.append(np.flatnonzero(np.diff(label[self._order], prepend=-1)), size)
        onward = sparse.csr_array(
            (links.data[~inside], (row[~inside], column[~inside])), shape=(size, size)
        )
        self._onward = onward.indptr.astype(np.int64), onward.indices.astype(np.int64), onward.data
        row, column = row[inside], column[inside]
        self._first, self._last, self._origin = _envelope(size, row, column)
        self._band = np.zeros(self._origin[-1] + size)
        np.add.at(self._band, self._origin[row] + column, links.data[inside])
        leaving = absorption[self._order] + onward.sum(axis=1)
        for start in range(0, size, _ROWS_A_CALL):
            _factor(*self._factors, leaving, start, min(start + _ROWS_A_CALL, size))

    @property
    def _factors(self) -> tuple[np.ndarray, ...]:
        return self._band, self._origin, self._first, self._last

    @property
    def cost(self) -> int:
        """The number of operations in one solve."""
        return len(self._band) + len(self._onward[2])

    def occupancy(self, start: np.ndarray) -> np.ndarray:
        """Return the mean time spent in each state, from a distribution over states."""
        vector = start[self._order].astype(float)
        _solve(*self._factors, *self._onward, self._ends, vector)
        if not np.isfinite(vector).all() or (vector / len(vector)).sum() > 1e308 / len(vector):
            raise ScenarioError(
                "the mean time to extinction is beyond 1e308, the largest number that can be "
                "held. Use fewer people, and extrapolate its logarithm."
            )
        result = np.empty_like(vector)
        result[self._order] = vector
        return result


def _band_order(links: sparse.coo_array, label: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Order states so that links between classes point forward, and those within are short."""
    ends = label[links.row[~inside]], label[links.col[~inside]]
    between = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(label.max() + 1,) * 2)
    rank = _topological_rank(between.indptr.astype(np.int64), between.indices.astype(np.int64))
    within = sparse.csr_array(
        (np.ones(inside.sum()), (links.row[inside], links.col[inside])), shape=links.shape
    )
    narrow = csgraph.reverse_cuthill_mckee(within, symmetric_mode=False)
    return narrow[np.argsort(rank[label[narrow]], kind="stable")]


def _envelope(size: int, row: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each row's first and last column once filled in, and where its column 0 is stored."""
    first, last = np.arange(size), np.arange(size)
    np.minimum.at(first, row, column)
    np.maximum.at(last, row, column)
    last = np.maximum.accumulate(last)
    width, diagonal = last - first + 1, np.arange(size)
    operations = np.dot(diagonal - first, (last - diagonal).astype(float))
    if width.sum() > STORED_RATES or operations > OPERATIONS:
        raise ScenarioError(
            f"the chain's {size:,} states are too interlinked to solve exactly: that takes "
            f"{width.sum() * 8 / 1e9:.2g} GB and {operations:.1e} operations. "
            "Use fewer people, states or routes, or simulate."
        )
    return first, last, np.cumsum(width) - width - first


@kernel
def _topological_rank(starts: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Number the nodes of an acyclic graph so that every edge rises (Kahn's algorithm)."""
    size = len(starts) - 1
    waiting, queue = np.zeros(size, np.int64), np.zeros(size, np.int64)
    for target in targets:
        waiting[target] += 1
    queued = 0
    for node in range(size):
        if waiting[node] == 0:
            queue[queued] = node
            queued += 1
    rank = np.zeros(size, np.int64)
    for place in range(size):
        node = queue[place]
        rank[node] = place
        for target in targets[starts[node] : starts[node + 1]]:
            waiting[target] -= 1
            if waiting[target] == 0:
                queue[queued] = target
                queued += 1
    return rank


@kernel
def _factor(
    band: np.ndarray,
    origin: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    leaving: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Reroute each row's links to earlier states through them, and put its pivot on the diagonal.

    A path that comes back to its own state is dropped, where LU would subtract it.
    """
    for i in range(start, stop):
        for k in range(first[i], i):
            if band[origin[i] + k] == 0:
                continue
            share = band[origin[i] + k] / band[origin[k] + k]
            band[origin[i] + k] = share
            leaving[i] += share * leaving[k]
            mine = band[origin[i] + k + 1 : origin[i] + last[k] + 1]
            theirs = band[origin[k] + k + 1 : origin[k] + last[k] + 1]
            for j in range(len(mine)):
                mine[j] += share * theirs[j]
        pivot = leaving[i]
        for j in range(i + 1, last[i] + 1):
            pivot += band[origin[i] + j]
        band[origin[i] + i] = pivot if pivot > 0 else np.nan


@kernel
def _solve(
    band: np.ndarray,
    origin: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    starts: np.ndarray,
    targets: np.ndarray,
    rates: np.ndarray,
    ends: np.ndarray,
    vector: np.ndarray,
) -> None:
    """Solve for a row vector in place, from the first class to the last."""
    for block in range(len(ends) - 1):
        for i in range(ends[block], ends[block + 1]):
            vector[i] /= band[origin[i] + i]
            for j in range(i + 1, last[i] + 1):
                vector[j] += band[origin[i] + j] * vector[i]
        for i in range(ends[block + 1] - 1, ends[block] - 1, -1):
            for k in range(first[i], i):
                vector[k] += band[origin[i] + k] * vector[i]
            for link in range(starts[i], starts[i + 1]):
                vector[targets[link]] += rates[link] * vector[i]
