"""Gramians in square-root form, and balancing.

The Gramians of a stable LQO system solve::

    A P + P A' + B B' = 0
    A' Q + Q A + C' C + sum_k M_k P M_k = 0

Hammarling's method gives factors of P and Q without forming either. Factoring a computed Gramian
would lose every Hankel singular value below 1e-8 of the largest.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from lqoid.system._flow import EPS
from lqoid.system._spectrum import are_stable, complex_schur, scale_states

Balanced = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Gramians:
    """The Gramians of (A, B, C, M) and what follows from them, from one Schur form."""

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray, M: np.ndarray) -> None:
        self._A, self._B, scale = scale_states(A, B)
        self._scale = scale
        self._C, self._M = C * scale, M * scale * scale[:, None]
        self._T, self._Z = complex_schur(self._A)
        poles = self._T.diagonal()
        if not are_stable(poles):
            raise ValueError(
                "Gramians exist only for a stable system, but this one has a pole at "
                f"{poles[poles.real.argmax()]:.6g}."
            )
        self._R = _real_factor(self._Z @ _hammarling(self._T, self._Z.conj().T @ self._B))

    def controllability_factor(self) -> np.ndarray:
        """Return the real R (n, n) with ``P = R R'``."""
        return self._R * self._scale[:, None]

    def observability_factor(self) -> np.ndarray:
        """Return the real S (n, n) with ``Q = S S'``."""
        return self._S / self._scale[:, None]

    def h2_norm(self) -> float:
        """Return the square root of ``tr(C P C') + sum_k tr(M_k P M_k P)``."""
        R = self._R
        return float(linalg.norm(np.append(self._C @ R, R.T @ self._M @ R)))

    def hankel_singular_values(self) -> np.ndarray:
        """Return all n square roots of the eigenvalues of ``P Q``, largest first."""
        return self._svd[1].copy()

    def balanced(self) -> Balanced:
        """Return the balanced A, B, C, M and its singular values, cut at the numerical rank."""
        left, values, right = self._svd
        rank = np.count_nonzero(values > len(values) * EPS * values[0])
        values = values[:rank]
        W = self._S @ left[:, :rank] / np.sqrt(values)
        V = self._R @ right[:rank].T / np.sqrt(values)
        M = V.T @ self._M @ V
        M = (M + M.transpose(0, 2, 1)) / 2
        return W.T @ self._A @ V, W.T @ self._B, self._C @ V, M, values.copy()

    @cached_property
    def _S(self) -> np.ndarray:
        sources = _compress(np.hstack([self._C.T, *(M @ self._R for M in self._M if M.any())]))
        # With the states in reverse order, T* is again upper triangular.
        T, Z = self._T.conj().T[::-1, ::-1], self._Z[:, ::-1].copy()
        return _real_factor(Z @ _hammarling(T, Z.conj().T @ sources))

    @cached_property
    def _svd(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        product = self._S.T @ self._R
        try:
            return linalg.svd(product)
        except linalg.LinAlgError:
            return linalg.svd(product, lapack_driver="gesvd")


def balance(A: np.ndarray, B: np.ndarray, C: np.ndarray, M: np.ndarray) -> Balanced:
    """Return the balanced A, B, C, M and the Hankel singular values, cut at the numerical rank.

    Balanced truncation to order r is then the leading r rows and columns. A must be stable.
    """
    return Gramians(A, B, C, M).balanced()


def _hammarling(T: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Return the upper triangular U with ``T U U* + U U* T* + B B* = 0``, for triangular T."""
    n = len(T)
    U = np.zeros((n, n), complex)
    size = np.abs(B).max()
    if size == 0:
        return U
    B = np.ascontiguousarray(B / size)
    poles = T.diagonal()
    # Packed by columns, each leading block of T is a leading slice, so no step copies a matrix.
    packed = T.T[np.tril_indices(n)]
    diagonal = np.cumsum(np.arange(1, n + 1)) - 1
    for k in range(n - 1, -1, -1):
        length = np.linalg.norm(B[k])
        if length < 1e-100:  # The rows decay quickly, and their squares would underflow.
            continue
        root = np.sqrt(-2 * poles[k].real)
        U[k, k] = length / root
        if k:
            direction = B[k] * (root / length)
            packed[diagonal[:k]] = poles[:k] + poles[k].conjugate()
            source = B[:k] @ direction.conj() + T[:k, k] * U[k, k]
            column = U[:k, k] = linalg.blas.ztpsv(k, packed, -source)
            B[:k] = linalg.blas.zgeru(-1, direction, column, a=B[:k].T, overwrite_a=True).T
    return U * size


def _real_factor(L: np.ndarray) -> np.ndarray:
    """Return a real, square factor of the real matrix ``L L*``."""
    return _compress(np.hstack([L.real, L.imag]))


def _compress(L: np.ndarray) -> np.ndarray:
    """Return a factor of ``L L'`` with no more columns than rows."""
    return linalg.qr(L.T, mode="raw", check_finite=False)[1].T if L.shape[1] > len(L) else L
