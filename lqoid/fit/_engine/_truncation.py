"""Balanced truncation of sections, at the widest gap in their Hankel singular values."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from lqoid.fit._engine._sections import Sections
from lqoid.quadbt import svd

# Hankel singular values from Gramians are round-off below this share of the largest.
_ROUND_OFF = 1e-10


def before_widest_gap(values: np.ndarray) -> int:
    """Return the number of Hankel singular values above their widest gap."""
    values = np.maximum(values, _ROUND_OFF * values[0])
    return 1 + int(np.argmax(values[:-1] / values[1:]))


def truncated(sections: Sections, output_weight: Callable[[np.ndarray], np.ndarray]) -> Sections:
    """Balance the states for outputs whose C'C follows from the controllability Gramian."""
    A, B = sections.matrices()
    A = A / sections.frequency.max()
    P = linalg.solve_continuous_lyapunov(A, -B @ B.T)
    Q = linalg.solve_continuous_lyapunov(A.T, -output_weight(P))
    R, S = _root(P), _root(Q)
    left, values, right = svd(S.T @ R)
    values = np.maximum(values, _ROUND_OFF * values[0])
    if len(values) < 2 or not values[0]:
        return sections
    order = before_widest_gap(values)
    W, V = S @ left[:, :order] / values[:order], R @ right[:order].T
    return Sections.of(W.T @ A @ V * sections.frequency.max(), W.T @ B)


def _root(gramian: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.abs(gramian.diagonal())) + np.finfo(float).tiny ** 0.25
    values, vectors = np.linalg.eigh(gramian / sizes / sizes[:, None])
    return sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0))
