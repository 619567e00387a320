"""Sparse matrices and quadratic forms from what a user passes, without making them dense."""

from typing import Any

import numpy as np
from scipy import sparse

from lqoid.system._checks import finite_array

# Assembly leaves round-off between the two triangles; a matrix stored as one of them leaves more.
_ASYMMETRY = 1e-6

COMPLEX_DAMPING = (
    "No real, causal system has complex-valued (hysteretic or structural) damping such as "
    "K (1 + i eta). Use viscous damping: eta K / omega0 loses as much at omega0, and "
    "alpha M + beta K can match it at two frequencies."
)


def sparse_matrix(value: Any, name: str) -> sparse.csc_matrix:
    """Return a real, finite matrix; a vector becomes a column."""
    if not sparse.issparse(value):
        value = finite_array(value, name, complex if np.iscomplexobj(value) else float, copy=False)
    if value.ndim > 2:
        raise ValueError(f"{name} must be a matrix, got shape {value.shape}.")
    matrix = sparse.csc_matrix(value.reshape(-1, 1) if value.ndim < 2 else value, copy=True)
    if np.iscomplexobj(matrix.data) and matrix.data.imag.any():
        raise ValueError(f"{name} must be real, but has imaginary parts. {COMPLEX_DAMPING}")
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} must be finite, but holds a NaN or an infinite value.")
    matrix = matrix.real.astype(float)
    matrix.sum_duplicates()
    return matrix


def quadratic_forms(weights: Any, n: int, name: str) -> list[sparse.csc_matrix]:
    """Return a symmetric (n, n) matrix for each output.

    `weights` is None for the mean square, a diagonal, a matrix, or a list of these. Plain lists of
    numbers that make an (n, n) table are one matrix, as they are for NumPy.
    """
    if isinstance(weights, list | tuple) and not all(np.isscalar(item) for item in weights):
        is_table = all(
            isinstance(row, list | tuple) and len(row) == n and np.isscalar(row[0])
            for row in weights
        )
        several = not (is_table and len(weights) == n)
    else:
        several = getattr(weights, "ndim", 0) == 3
    if not several:
        return [_form(weights, n, name)]
    return [_form(item, n, f"{name}[{k}]") for k, item in enumerate(weights)]


def _form(value: Any, n: int, name: str) -> sparse.csc_matrix:
    matrix = sparse_matrix(np.full(n, 1 / n) if value is None else value, name)
    if matrix.shape in ((n, 1), (1, n)):
        return sparse.diags(matrix.toarray().ravel(), format="csc")
    if matrix.shape != (n, n):
        raise ValueError(
            f"{name} must have shape ({n},) or ({n}, {n}), or be a list of such arrays with one "
            f"for each output; got shape {np.shape(value)}."
        )
    if abs(matrix - matrix.T).max() > _ASYMMETRY * abs(matrix).max():
        raise ValueError(
            f"{name} must be symmetric. If it holds one triangle, add the other; for several "
            "outputs, give a list of arrays."
        )
    return sparse.csc_matrix((matrix + matrix.T) / 2)
