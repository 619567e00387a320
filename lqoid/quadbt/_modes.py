"""Splitting a system by its poles, without diagonalising it."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from lqoid.system import LQOSystem


def split_poles(system: LQOSystem, keep: Callable[[complex], bool]) -> tuple[LQOSystem, int]:
    """Return the system with A block diagonal, and the size of the first block.

    That block has the poles that `keep` accepts. Both blocks are in real Schur form.
    """
    T, Z = linalg.schur(system.A)
    select = np.array([keep(pole) for pole in schur_poles(T)])
    T, Z, _, _, size, *_ = linalg.lapack.dtrsen(select, T, Z, job="N")
    right, left = Z.copy(), Z.T.copy()
    if 0 < size < len(T):
        first, second = slice(size), slice(size, None)
        coupling, factor, _ = linalg.lapack.dtrsyl(
            T[first, first], T[second, second], -T[first, second], isgn=-1
        )
        right[:, second] += Z[:, first] @ coupling / factor
        left[first] -= coupling @ Z.T[second] / factor
        T[first, second] = 0
    return system.replace(
        A=T, B=left @ system.B, C=system.C @ right, M=right.T @ system.M @ right
    ), size


def schur_poles(T: np.ndarray) -> np.ndarray:
    """Return the pole of each state of a real Schur form, with a non-negative imaginary part."""
    turn = np.sqrt(np.abs(T.diagonal(1))) * np.sqrt(np.abs(T.diagonal(-1)))
    return T.diagonal() + 1j * (np.append(turn, 0) + np.append(0, turn))


def leading_states(system: LQOSystem, count: int) -> LQOSystem:
    """Keep the first `count` states."""
    part = slice(count)
    return system.replace(
        A=system.A[part, part], B=system.B[part], C=system.C[:, part], M=system.M[:, part, part]
    )
