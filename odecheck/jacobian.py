"""Derivatives by the strata, held as a sparse matrix plus a product of thin ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

Solver = Callable[[np.ndarray], np.ndarray]


def factorise(matrix: Any) -> Any:
    """Return the sparse LU factors of a matrix whose diagonal is a good source of pivots."""
    try:
        return splu(
            sparse.csc_array(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=1e-6,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None


@dataclass(frozen=True)
class Jacobian:
    """The matrix `direct + response @ inverse(1 - nesting) @ tallies`.

    `direct` holds the rates fixed. The rest goes through the aggregates: `tallies` count people,
    `nesting` is how sums such as `mix()` read the counts, and `response` is how rates read both.
    Use `@`, `.T` and `solver` on a large one; `tocsr` and `toarray` multiply it out.
    """

    direct: sparse.csr_array
    response: sparse.csr_array
    nesting: sparse.csr_array
    tallies: sparse.csr_array

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.direct.shape

    @property
    def T(self) -> "Jacobian":
        """The transpose."""
        return Jacobian(self.direct.T, self.tallies.T, self.nesting.T, self.response.T)

    def aggregated(self, change: Any) -> Any:
        """Return the change in the aggregates that a `change` in the strata brings."""
        total = term = self.tallies @ change
        for _ in range(2):  # at the deepest, a count is in contacts() or among(), inside mix()
            if self.nesting.nnz:
                term = self.nesting @ term
                total = total + term
        return total

    def __matmul__(self, change: Any) -> Any:
        return self.direct @ change + self.response @ self.aggregated(change)

    def combined(self, matrix: Any) -> "Jacobian":
        """Return `matrix @ self`, for a sparse matrix."""
        return replace(self, direct=matrix @ self.direct, response=matrix @ self.response)

    def block(self, rows: np.ndarray, columns: np.ndarray) -> "Jacobian":
        """Return the part in some rows and columns."""
        direct = self.direct[rows][:, columns]
        return Jacobian(direct, self.response[rows], self.nesting, self.tallies[:, columns])

    def tocsr(self) -> sparse.csr_array:
        """Return it as one sparse matrix."""
        return sparse.csr_array(self @ sparse.eye_array(self.shape[1], format="csr"))

    def toarray(self) -> np.ndarray:
        """Return it as a dense matrix."""
        return self @ np.eye(self.shape[1])

    def solver(self, shift: float = 0.0) -> Solver:
        """Return a function that solves `(shift - self) @ x = b`; raise LinAlgError if none can.

        The aggregates join the unknowns, which keeps the factors sparse.
        """
        size, extra = self.shape[0], self.nesting.shape[0]
        blocks = [
            [shift * sparse.eye_array(size) - self.direct, -self.response],
            [-self.tallies, sparse.eye_array(extra) - self.nesting],
        ]
        factors = factorise(sparse.block_array(blocks) if self.response.nnz else blocks[0][0])
        padding = factors.shape[0] - size

        def solve(right: np.ndarray) -> np.ndarray:
            zeros = np.zeros((padding, *right.shape[1:]))
            return factors.solve(np.concatenate([right, zeros]))[:size]

        return solve
