"""Linear systems over so many cities that their exact factors would fill in."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from odecheck.algebra.jacobian import Factors, Jacobian

FEW_AGGREGATES = 500


def solve(matrix: Jacobian, right: np.ndarray) -> np.ndarray:
    """Solve `-matrix @ x = right`; raise LinAlgError if that cannot be done.

    Infection links each city to others far away, and that is what fills in. So a large system is
    solved by GMRES, preconditioned with the factors of the rest, if that converges.
    """
    if matrix.nesting.shape[0] > FEW_AGGREGATES:
        try:
            rest = Factors(sparse.csc_array(-matrix.direct))
        except np.linalg.LinAlgError:
            return matrix.solver()(right)
        whole = LinearOperator(matrix.shape, lambda x: -(matrix @ rest(x)), dtype=float)
        found, failed = gmres(whole, right, rtol=1e-10, restart=50, maxiter=4)
        if not failed:
            return rest(found)
    return matrix.solver()(right)
