"""Whether a user's solver is that of a real, causal system, from two solves outside the band."""

from collections.abc import Callable

import numpy as np

from lqoid.system import COMPLEX_DAMPING

Solve = Callable[[complex], np.ndarray]

# Two frequencies that are as good as static, as shares of one in the band.
_SLOW, _SLOWER = 1e-7, 1e-9
# A loss angle or an exponent that changes by less than this between them is constant.
_CONSTANT = 0.05


def check_real(solve: Solve, omega: float, z: np.ndarray, slack: float) -> None:
    """Raise unless the solver, which gave `z` at `omega`, is real to the relative error `slack`."""
    opposite = _attempt(solve, -1j * omega)
    if opposite is not None:
        # A solver may be blind to the sign, and so is one with nothing but complex stiffness.
        gap, blindness = (np.linalg.norm(opposite - x) for x in (z.conj(), z))
        if min(gap, blindness) > slack * np.linalg.norm(z):
            raise ValueError(
                f"solve(s) is not that of a real system: at s = +-{omega:.6g}i its responses "
                f"differ from conjugates by {gap / np.linalg.norm(z):.1e}. {COMPLEX_DAMPING} If "
                "the solver is merely that inexact, raise tol."
            )
    # Towards 0 a response becomes a real vector times a whole power of s. Hysteresis keeps a phase.
    slow = _attempt(solve, 1j * _SLOW * omega)
    if slow is None or _loss_angle(slow) < slack:
        return
    slower = _attempt(solve, 1j * _SLOWER * omega)
    if slower is None:
        return
    power = np.log(np.linalg.norm(slower) / np.linalg.norm(slow)) / np.log(_SLOWER / _SLOW)
    if max(abs(_loss_angle(slower) / _loss_angle(slow) - 1), abs(power - round(power))) < _CONSTANT:
        raise ValueError(
            "solve(s) is not that of a real system: it keeps a loss factor of "
            f"{_loss_angle(slow):.2g} down to s = 0. {COMPLEX_DAMPING}"
        )


def _attempt(solve: Solve, s: complex) -> np.ndarray | None:
    try:
        z = solve(s)
    except Exception:  # a solver need only serve the band
        return None
    return z if z.any() else None


def _loss_angle(z: np.ndarray) -> float:
    parts = np.linalg.norm(z.real), np.linalg.norm(z.imag)
    return float(min(parts) / max(parts))
