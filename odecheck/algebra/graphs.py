"""Where the edges of a directed graph lead."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components


def links(source: np.ndarray, target: np.ndarray, size: int) -> sparse.csr_array:
    """Return the directed graph with these edges."""
    return sparse.csr_array((np.ones(len(source)), (source, target)), shape=(size, size))


def reachable(source: np.ndarray, target: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return the mask of nodes that edges lead to from those in the mask `start`."""
    size, first = len(start), np.flatnonzero(start)
    graph = links(np.append(source, np.full(len(first), size)), np.append(target, first), size + 1)
    found = np.zeros(size + 1, dtype=bool)
    found[breadth_first_order(graph, size, return_predecessors=False)] = True
    return found[:size]


def closed_classes(source: np.ndarray, target: np.ndarray, size: int) -> np.ndarray:
    """Number the classes of nodes that no edge leaves; the other nodes get -1.

    An edge whose target is -1 leaves the graph.
    """
    inner = target >= 0
    count, label = connected_components(
        links(source[inner], target[inner], size), connection="strong"
    )
    left = np.zeros(count, dtype=bool)
    left[label[source[~inner | (label[source] != label[target])]]] = True
    return np.where(left[label], -1, label)


def fed_by_births(source: np.ndarray, target: np.ndarray, size: int) -> np.ndarray:
    """Return the mask of strata that flows lead to from a birth, whose source is -1."""
    inner, born = (source >= 0) & (target >= 0), np.zeros(size, dtype=bool)
    born[target[source < 0]] = True
    return reachable(source[inner], target[inner], born)
