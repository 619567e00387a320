"""The difference of two systems, and its norm."""

from typing import Any

import numpy as np
from scipy import linalg

from lqoid.system._analysis import Analysis
from lqoid.system._delays import ROUND_OFF
from lqoid.system._gramians import Gramians
from lqoid.system._means import white_covariance


def have_same_delay(first: Analysis, second: Analysis) -> bool:
    """Compare the delays of two systems. Refuse systems whose channels do not match."""
    if first.D.shape != second.D.shape:
        raise ValueError(
            "Both systems must have the same numbers of (outputs, inputs), "
            f"got {first.D.shape} and {second.D.shape}."
        )
    for name in ("input_labels", "output_labels"):
        ours, theirs = getattr(first, name), getattr(second, name)
        if ours and theirs and ours != theirs and set(ours) == set(theirs):
            raise ValueError(f"The {name} are in different orders: {ours} and {theirs}.")
    return np.allclose(first.delay, second.delay, rtol=ROUND_OFF, atol=0)


def matrices(first: Analysis, second: Analysis) -> dict[str, Any]:
    """Return the matrices of the system whose output is the first's less the second's."""
    return {
        "A": linalg.block_diag(first.A, second.A),
        "B": np.vstack([first.B, second.B]),
        "C": np.hstack([first.C, -second.C]),
        "M": np.array([linalg.block_diag(a, -b) for a, b in zip(first.M, second.M, strict=True)]),
        "D": first.D - second.D,
        "offset": first.offset - second.offset,
    }


def h2_distance(first: Analysis, second: Analysis) -> float:
    """Return the H2 norm of the difference, whatever the delays; infinity if one is unstable.

    Where the delays differ, a distance below about 1e-7 of the systems' norms is lost in round-off.
    """
    is_one_system = have_same_delay(first, second)
    if not (first.is_stable and second.is_stable):
        return float("inf")
    A, B, C, M = map(matrices(first, second).__getitem__, "ABCM")
    if is_one_system:
        return Gramians(A, B, C, M).h2_norm()
    # Each input enters twice, once with each delay.
    B, delay = linalg.block_diag(first.B, second.B), np.r_[first.delay, second.delay]
    P = white_covariance(A, B, delay, np.tile(np.eye(first.n_inputs), (2, 1)))
    square = np.sum(C @ P * C) + np.sum((M @ P) * (P @ M))
    return float(np.sqrt(max(square, 0)))
