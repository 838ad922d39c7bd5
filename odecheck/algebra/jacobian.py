"""Derivatives by the strata, held as a sparse matrix plus a product of thin ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


class Factors:
    """The sparse LU factors of a matrix whose diagonal is a good source of pivots.

    Call it to solve a system; a right side that is short is padded with zeros, and the answer cut
    to match. Finding the `order` of elimination takes longest, so pass it on to a like matrix.
    """

    def __init__(self, matrix: Any, order: np.ndarray | None = None) -> None:
        matrix = sparse.csc_array(matrix)
        self._given = np.arange(matrix.shape[0]) if order is None else order
        self._in_order = order is None
        try:
            self._factors = splu(
                matrix if order is None else matrix[order][:, order],
                permc_spec="MMD_AT_PLUS_A" if order is None else "NATURAL",
                diag_pivot_thresh=1e-6,
                relax=1,  # merging small supernodes is several times slower on a network
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        self.order = self._given[np.argsort(self._factors.perm_c)]

    def __call__(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return the solution for `right`, a vector or a matrix."""
        if self._in_order and len(right) == len(self._given):
            return self._factors.solve(np.asarray(right, dtype=float), "NT"[transposed])
        whole = np.zeros((len(self._given), *right.shape[1:]))
        whole[: len(right)] = right
        whole[self._given] = self._factors.solve(whole[self._given], "NT"[transposed])
        return whole[: len(right)]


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

    def scaled(self, sizes: np.ndarray) -> "Jacobian":
        """Return the similar matrix in which each stratum is measured in its own `sizes`."""
        times, over = sparse.diags_array(sizes), sparse.diags_array(1 / sizes)
        direct = over @ self.direct @ times
        return Jacobian(direct, over @ self.response, self.nesting, self.tallies @ times)

    def plus(self, left: Any, right: Any) -> "Jacobian":
        """Return `self + left @ right`, for thin sparse matrices."""
        corner = sparse.csr_array((right.shape[0], right.shape[0]))
        return Jacobian(
            self.direct,
            sparse.hstack([self.response, left], format="csr"),
            sparse.block_diag([self.nesting, corner], format="csr"),
            sparse.vstack([self.tallies, right], format="csr"),
        )

    def tocsr(self) -> sparse.csr_array:
        """Return it as one sparse matrix."""
        return sparse.csr_array(self @ sparse.eye_array(self.shape[1], format="csr"))

    def toarray(self) -> np.ndarray:
        """Return it as a dense matrix."""
        return self @ np.eye(self.shape[1])

    def solver(self, shift: float = 0.0, like: Factors | None = None) -> Factors:
        """Return a function that solves `(shift - self) @ x = b`; raise LinAlgError if none can.

        The aggregates join the unknowns, which keeps the factors sparse.
        """
        blocks = [
            [shift * sparse.eye_array(self.shape[0]) - self.direct, -self.response],
            [-self.tallies, sparse.eye_array(self.nesting.shape[0]) - self.nesting],
        ]
        # Aggregates that no rate responds to, as at the DFE, would only tie all cities together.
        whole = sparse.block_array(blocks) if self.response.count_nonzero() else blocks[0][0]
        return Factors(whole, like.order if like and len(like.order) == whole.shape[0] else None)
