"""State-space models of transfer functions."""

from typing import Any

import numpy as np
from scipy import linalg, signal

from lqoid.system import LQOSystem, finite_array

_STATIC = "The model is a static gain, but an LQOSystem needs at least one state."


def realise_polynomials(numerators: Any, denominators: Any) -> LQOSystem:
    """Realise a p x m table of rational functions: a block for each denominator of each input.

    `scipy.signal.tf2ss` would drop coefficients below 1e-14, which slow systems have, and
    python-control needs Slycot for more than one channel.
    """
    p, m = len(numerators), len(numerators[0])
    D = np.zeros((p, m))
    blocks: dict[tuple[int, tuple], np.ndarray] = {}
    for k, i in np.ndindex(p, m):
        top = np.trim_zeros(finite_array(numerators[k][i], "The numerator"), "f")
        bottom = np.trim_zeros(finite_array(denominators[k][i], "The denominator"), "f")
        _check_proper(len(top) - 1, len(bottom) - 1)
        top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
        D[k, i] = top[0]
        if len(bottom) > 1:
            C = blocks.setdefault((i, tuple(bottom)), np.zeros((p, len(bottom) - 1)))
            C[k] = top[1:] - top[0] * bottom[1:]
    if not blocks:
        raise ValueError(_STATIC)
    A = linalg.block_diag(*(linalg.companion(bottom) for _, bottom in blocks))
    B = np.vstack([np.eye(len(bottom) - 1, 1) * np.eye(m)[i] for i, bottom in blocks])
    return LQOSystem(A, B, np.hstack(list(blocks.values())), D=D)


def realise_roots(zeros: np.ndarray, poles: np.ndarray, gain: Any) -> LQOSystem:
    """Realise zeros, (nz,) or a row for each output, and poles as cascades of sections.

    The roots of a polynomial of high degree move far with the last digit of its coefficients.
    Those of a section of degree two do not.
    """
    rows = np.atleast_2d(zeros)
    _check_proper(rows.shape[1], len(poles))
    if not len(poles):
        raise ValueError(_STATIC)
    if not (np.isfinite(rows).all() and np.isfinite(poles).all()):
        raise ValueError("The zeros and poles must be finite.")
    gains = np.broadcast_to(finite_array(gain, "The gain"), len(rows))
    cascades = [_cascade(row, poles, k) for row, k in zip(rows, gains, strict=True)]
    A, B, C, D = zip(*cascades, strict=True)
    return LQOSystem(linalg.block_diag(*A), np.vstack(B), linalg.block_diag(*C), D=np.vstack(D))


def _cascade(zeros: np.ndarray, poles: np.ndarray, gain: float) -> tuple[np.ndarray, ...]:
    try:
        sections = signal.zpk2sos(zeros, poles, 1.0, pairing="minimal", analog=True)
    except ValueError as error:
        raise ValueError(
            f"Complex zeros and poles must come in conjugate pairs ({error})."
        ) from error
    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    for section in sections:
        top, bottom = section[:3], np.trim_zeros(section[3:], "f")
        a, b, c, d = _section(top[-len(bottom) :], bottom)
        # With a peak gain near 1 in each section, all states have one size.
        decay = abs(np.trace(a))
        size = abs(d) + (linalg.norm(c) * linalg.norm(b) / decay if decay else 0) or 1.0
        gain *= size
        # Upper triangular in blocks, so that an eigenvalue solver finds each section's own poles.
        A = np.block([[a, b @ C], [np.zeros((len(A), len(a))), A]])
        B, C, D = np.vstack([b @ D, B]), np.hstack([c, d * C]) / size, d * D / size
    return A, B, gain * C, gain * D


def _section(
    top: np.ndarray, bottom: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Realise a monic section in a companion form whose entries have the size of its poles."""
    order = len(bottom) - 1
    radius = np.abs(bottom[-1]) ** (1 / order) or abs(bottom[1]) or 1.0
    powers = radius ** np.arange(order + 1)
    top, bottom = top / powers, bottom / powers
    b = (abs(bottom[1]) or 1.0) * np.eye(order, 1)
    c = (top[1:] - top[0] * bottom[1:])[None] / b[0]
    return radius * linalg.companion(bottom), radius * b, c, top[0]


def _check_proper(top_degree: int, bottom_degree: int) -> None:
    if top_degree > bottom_degree:
        raise ValueError(
            f"The transfer function must be proper, but its numerator has degree {top_degree} "
            f"and its denominator {bottom_degree}."
        )
