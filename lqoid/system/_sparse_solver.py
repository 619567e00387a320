"""Solves with a sparse matrix, by the quickest factorisation that proves accurate."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# Without pivoting, a symmetric ordering keeps its little fill: several times faster on a mesh.
_SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}
# A solution is refined, at most so often, until each equation holds to this share of its terms.
_REFINEMENTS, _BACKWARD_ERROR = 3, 1e-14
# One that stays above this lost its digits to a small pivot.
_UNSTABLE = 1e-11


class SparseSolver:
    """Factor a square matrix once; a singular one raises `numpy.linalg.LinAlgError`."""

    def __init__(self, matrix: sparse.csc_matrix) -> None:
        self._matrix, self._sizes = matrix, abs(matrix)
        pattern = self._sizes.astype(bool)
        self._pivots = not matrix.diagonal().all() or (pattern != pattern.T).nnz > 0
        self._factors = self._factor()

    def solve(self, sources: np.ndarray) -> np.ndarray:
        """Return the solutions for the columns of `sources`."""
        x = self._factors.solve(sources)
        for step in range(_REFINEMENTS + 1):
            residual = sources - self._matrix @ x
            terms = self._sizes @ np.abs(x) + np.abs(sources)
            # Where the solution has died away, round-off from the rest is all there is.
            terms += np.finfo(float).eps * terms.max(axis=0) + np.finfo(float).tiny
            error = np.max(np.abs(residual) / terms)
            if error < _BACKWARD_ERROR or step == _REFINEMENTS:
                break
            x += self._factors.solve(residual)
        if not (error < _UNSTABLE or self._pivots):
            self._pivots = True
            self._factors = self._factor()
            return self.solve(sources)
        if not np.isfinite(x).all():
            raise np.linalg.LinAlgError("The matrix is singular.")
        return x

    def _factor(self) -> Any:
        try:
            return splu(self._matrix, **({} if self._pivots else _SYMMETRIC))
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            raise np.linalg.LinAlgError("The matrix is singular.") from error
