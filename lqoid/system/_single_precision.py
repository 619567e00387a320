"""A discrete model's matrices in a form that survives rounding to single precision.

A slow pole at a fast sample rate lies within round-off of 1, and its state changes by less than
round-off in a step. Three measures keep it:

1. The step adds an increment, whose matrix is ``A - I``: the delta form.
2. That matrix is triangular, with the slowest modes last. They then take no part of the increments
   of faster ones, whose round-off would swamp theirs.
3. The sum is compensated: what rounding takes from an increment is added to the next.
"""

from typing import Any

import numpy as np
from scipy import linalg

from lqoid.system._spectrum import scale_states

_ROUNDING = float(np.finfo(np.float32).eps) / 2
# The error of a mode without damping grows without end. It is estimated for so many steps.
_LONGEST_RUN = 1e9


def delta_form(model: Any, steady_gain: np.ndarray | None) -> tuple[dict[str, np.ndarray], float]:
    """Return ``A - I`` as "A", and B, C, M and the steady gain, for states of about unit size.

    Second comes the error to expect, relative to the largest response to a sine.
    """
    n, taps = model.n_states, model.B
    increment, _, scale = scale_states(model.A - np.eye(n), np.hstack(taps))
    T, Z = _schur_fastest_first(increment)
    right, left = scale[:, None] * Z, Z.T / scale
    form = {"A": T, "B": left @ taps, "C": model.C @ right, "M": right.T @ model.M @ right}
    sizes, error = _sizes_and_error(form, model)

    scale = np.exp2(np.frexp(sizes)[1])
    form["A"] = T * scale / scale[:, None]
    form["B"] /= scale[:, None]
    form["C"] *= scale
    form["M"] *= scale * scale[:, None]
    if steady_gain is not None:
        form["steady"] = left @ steady_gain / scale[:, None]
    return form, error


def rounded(name: str, values: np.ndarray) -> np.ndarray:
    """Return a table of reals in single precision. Refuse one that is out of its range."""
    if values.dtype.kind != "f":
        return values
    limits, largest = np.finfo(np.float32), np.abs(values).max()
    # The states are of unit size, so C and M are of the size of the output.
    if largest > limits.max or (name in ("C", "M") and 0 < largest < limits.tiny):
        raise ValueError(
            f"The model's {name} is of the size {largest:.1e}, which single precision cannot hold. "
            "Use real='double', or other units."
        )
    return np.where(np.abs(values) < limits.tiny, 0, values).astype(np.float32)


def _schur_fastest_first(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the real Schur form and its vectors, with eigenvalues of falling modulus."""
    T, Z = linalg.schur(A)
    k = 0
    while k < len(T) - 1:
        # The block of a complex pair has its real part on the diagonal.
        imaginary = np.sqrt(np.abs(np.r_[T.diagonal(1) * T.diagonal(-1), 0]))
        fastest = k + np.hypot(T.diagonal(), imaginary)[k:].argmax()
        T, Z, _ = linalg.lapack.dtrexc(T, Z, fastest + 1, k + 1)
        k += 2 if T[k + 1, k] else 1
    return T, Z


def _sizes_and_error(form: dict[str, np.ndarray], model: Any) -> tuple[np.ndarray, float]:
    """Return the largest amplitude (n,) of each state, and the worst relative error of a term.

    Both are taken under a sine at each input, at rest and at the frequencies of the poles. Every
    product is off by a rounding. Those of the increments act on the states as a further input.
    """
    A, B, C, M = (form[name] for name in "ABCM")
    poles, m = 1 + linalg.eigvals(A), model.n_inputs
    radius = max(1, np.abs(poles).max()) + 1 / _LONGEST_RUN
    angles = np.unique(np.r_[0, np.pi, np.abs(np.angle(poles)), np.abs(poles[poles.imag == 0] - 1)])
    sizes, peaks = np.zeros(len(A)), np.zeros((2, 2, len(C)))
    for z in radius * np.exp(1j * angles):
        lags = z ** -np.arange(len(B))
        # (1 - 1/z) x = A x / z + B(z) u
        factors = linalg.lu_factor((z - 1) * np.eye(len(A)) - A)
        x = linalg.lu_solve(factors, z * np.tensordot(lags, B, 1))
        squares, weighted = np.abs(x) ** 2, x.T @ M
        drive = A**2 @ squares + np.sum(B**2, axis=0) + _ROUNDING**2 * squares
        slopes = np.vstack([C, 2 * weighted.conj().reshape(-1, len(A))])
        gains = np.abs(linalg.lu_solve(factors, slopes.T, trans=1).T) ** 2
        direct = model.D * (lags[: len(model.interpolation)] @ model.interpolation)
        errors = (
            gains[: len(C)] @ drive + C**2 @ squares + model.D**2,
            np.sum(
                gains[len(C) :].reshape(len(C), m, -1) * drive.T + squares.T @ M**2 * squares.T, 2
            ),
        )
        mean, swing = (np.abs(np.sum(weighted * other.T, axis=2)) for other in (x.conj(), x))
        terms = np.abs(C @ x + direct), (mean + swing) / 2
        peaks = np.maximum(peaks, np.max(np.array([np.sqrt(errors), terms]), axis=-1))
        sizes = np.maximum(sizes, np.abs(x).max(axis=1))
    error, size = peaks
    share = np.max(error[size > 0] / size[size > 0], initial=1.0)
    if model.noise is not None:
        # The forecast also weighs the roundings of the measurements.
        share += np.linalg.norm(model.noise.coefficients.diagonal(0, 1, 2), axis=0).max()
    return sizes, float(_ROUNDING * share)
