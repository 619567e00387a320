"""The Gauss-Newton matrix of variable projection, from Kaufman's Jacobian, which is never formed.

A complex parameter changes the fit by ``Re(column * change * c)``, where c are the coefficients of
its mode. That is a matrix of rank one, so each inner product is one of columns times one of
coefficients. Complex arrays are viewed as real ones throughout, with the two parts side by side.
"""

import numpy as np

from lqoid.fit._kernels._modes import Modes

# Weighting a Gram matrix by the coefficients takes as long as multiplying this many further rows.
_ELEMENTWISE_ROWS = 400


class Curvature:
    """``J'J`` and ``J'r`` in the parameters (slot, mode), the first as a real matrix."""

    def __init__(self, modes: Modes) -> None:
        self.pull = np.zeros((modes.n_slots, len(modes)), complex)
        self._matrix = np.zeros((2 * self.pull.size, 2 * self.pull.size))
        self._spanned: list[np.ndarray] = []

    @property
    def matrix(self) -> np.ndarray:
        self._take_off_spanned()
        return self._matrix

    def _take_off_spanned(self) -> None:
        if self._spanned:
            rows, self._spanned = np.vstack(self._spanned), []
            self._matrix -= rows.T @ rows

    @property
    def gradient(self) -> np.ndarray:
        return self.pull.conj().ravel().view(float)

    def add_columns(self, columns: np.ndarray, c: np.ndarray, sign: float = 1.0) -> None:
        """Add the products of complex `columns` (rows, slot and mode), for c (modes, any)."""
        if (c.shape[1] - 1) * len(columns) < _ELEMENTWISE_ROWS:
            rows = columns.reshape(-1, 1, *self.pull.shape) * c.T[:, None]
            rows = np.conjugate(rows, order="C").reshape(-1, self.pull.size).view(float)
            if sign < 0:
                # Few rows at a time would cost more in passes over the matrix than in products.
                self._spanned.append(rows)
                if sum(map(len, self._spanned)) > len(self._matrix):
                    self._take_off_spanned()
                return
            gram = rows.T @ rows
        else:
            rows = np.ascontiguousarray(columns).view(float)
            gram = weighted_by(rows.T @ rows, np.tile(c, (len(self.pull), 1)))
        (np.add if sign > 0 else np.subtract)(self._matrix, gram, out=self._matrix)

    def block(self, first: int, second: int) -> np.ndarray:
        """Return a view of the matrix between two slots."""
        size = 2 * self.pull.shape[1]
        return self._matrix[first * size : (first + 1) * size, second * size : (second + 1) * size]


def weighted_by(gram: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Turn Gram matrices of columns (..., 2k, 2k) into those of the changes, for c (k, any)."""
    rows = gram.view(complex)
    turned = 1j * rows[..., 1::2, :]
    hermitian, symmetric = rows[..., ::2, :] - turned, rows[..., ::2, :] + turned
    hermitian *= c.conj() @ c.T / 2
    symmetric *= c @ c.T / 2
    result = np.empty(rows.shape, complex)
    np.add(hermitian, symmetric, out=result[..., ::2, :])
    np.multiply(symmetric - hermitian, 1j, out=result[..., 1::2, :])
    return np.conjugate(result, out=result).view(float)
