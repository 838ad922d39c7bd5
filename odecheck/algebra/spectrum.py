"""The Perron root of a non-negative matrix, which may be reducible, and its eigenvectors."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

SMALL = 200  # the largest order at which finding every eigenvalue is quick


def leading(
    apply: Callable[[np.ndarray], np.ndarray],
    size: int,
    guess: np.ndarray | None = None,
    tolerance: float = 1e-13,
    basis: int = 8,
) -> tuple[float, np.ndarray]:
    """Return the eigenvalue of an operator with the largest real part, and its eigenvector."""
    operator = LinearOperator((size, size), apply, dtype=float)
    start, basis = (np.ones(size), 40) if guess is None else (guess, basis)
    values, vectors = eigs(operator, 1, which="LR", v0=start, ncv=min(basis, size), tol=tolerance)
    return float(values[0].real), _signed(vectors[:, 0].real)


def class_roots(matrix: np.ndarray) -> np.ndarray:
    """Return the Perron root of each irreducible class.

    Classes are taken apart because a chain of equal ones makes the whole matrix defective, and its
    computed eigenvalues then lose most of their digits.
    """
    count, label = connected_components(sparse.csr_array(matrix), connection="strong")
    roots = np.zeros(count)
    for number in range(count):
        members = np.flatnonzero(label == number)
        roots[number] = _root(matrix[np.ix_(members, members)])
    return roots


def _root(matrix: np.ndarray) -> float:
    if len(matrix) > SMALL:
        try:
            return leading(matrix.dot, len(matrix))[0]
        except ArpackError:
            pass
    return float(np.linalg.eigvals(matrix).real.max())


def perron_vector(matrix: np.ndarray, root: float) -> np.ndarray:
    """Return a right eigenvector by inverse iteration from above, which keeps it non-negative."""
    vector = np.ones(len(matrix))
    if root > 0:
        factors = linalg.lu_factor(np.eye(len(matrix)) * (1 + 1e-9) - matrix / root)
        for _ in range(4):
            vector = _signed(linalg.lu_solve(factors, vector))
    return vector


def _signed(vector: np.ndarray) -> np.ndarray:
    return vector / vector[np.abs(vector).argmax()]
