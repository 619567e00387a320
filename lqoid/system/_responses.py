"""The response of the states to an impulse and to a complex frequency."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from lqoid.system import _delays
from lqoid.system._flow import EPS, Flow
from lqoid.system._interpolation import evaluate_smooth
from lqoid.system._spectrum import complex_schur, scale_states

# A sum over modes loses about this many times the rounding error.
_FEW_MODES = 100
_MAX_MODAL_CONDITION = 200.0
_CHUNK_ENTRIES = 2**17
_SOLVE_BLOCK = 32


class StateResponse:
    """Evaluate ``expm(A t) B`` and ``inv(s I - A) B`` at many points.

    Each factorisation is made once, when it is first needed. A need not be diagonalisable.

    Parameters
    ----------
    A : ndarray of shape (n, n)
    B : ndarray of shape (n, m)
    delay : ndarray of shape (m,), optional
        The dead time of each input, which both responses then include.
    """

    def __init__(self, A: np.ndarray, B: np.ndarray, delay: np.ndarray | None = None) -> None:
        self._A, self._B, self._scale = scale_states(np.asarray(A, float), np.asarray(B, float))
        self._delay = delay if delay is not None and delay.any() else None

    @property
    def poles(self) -> np.ndarray:
        """The eigenvalues of A, in no order."""
        return self._schur[0].diagonal()

    def impulse(self, t: np.ndarray) -> np.ndarray:
        """Return ``expm(A t) B`` for the times `t` >= 0, with shape (nt, n, m)."""
        t = np.asarray(t, float).ravel()
        if t.size and t.min() < 0:
            raise ValueError(f"Kernels are defined for times >= 0, got {t.min()}.")
        if self._delay is None:
            return self._prompt_impulse(t, slice(None))
        states = np.zeros((len(t), *self._B.shape))
        for delay, inputs in _delays.groups(self._delay):
            since = _delays.time_since(t, delay)
            if len(rows := np.flatnonzero(since >= 0)):
                states[np.ix_(rows, np.arange(len(self._B)), inputs)] = self._prompt_impulse(
                    since[rows], inputs
                )
        return states

    def resolvent(self, s: np.ndarray, derivative: bool = False) -> np.ndarray:
        """Return ``inv(s I - A) B``, or its derivative in `s`, with shape (ns, n, m)."""
        s = np.asarray(s, complex).ravel()
        states = self._prompt_resolvent(s, derivative)
        if self._delay is not None:
            if derivative:
                states -= self._delay * self._prompt_resolvent(s, False)
            states *= np.exp(-s[:, None, None] * self._delay)
        return states

    def feedthrough(self, D: np.ndarray, s: np.ndarray, derivative: bool = False) -> np.ndarray:
        """Return what D adds to `H1` or its derivative, as (ns, p, m) or (1, p, m)."""
        if self._delay is None:
            return (np.zeros_like(D) if derivative else D)[None]
        return (-self._delay * D if derivative else D) * np.exp(-s[:, None, None] * self._delay)

    def _prompt_impulse(self, t: np.ndarray, inputs: Any) -> np.ndarray:
        """Return the response to some inputs, without their delay."""
        B = self._B[:, inputs]
        n, m = B.shape
        evaluate = self._impulse_by_squares if self._modes is None else self._impulse_by_modes
        if self._modes is not None and n <= _FEW_MODES and len(t) * m * n <= 2**22:
            states = evaluate(t, inputs)  # cheaper than any interpolant
        else:
            states = evaluate_smooth(lambda t: evaluate(t, inputs).reshape(len(t), -1), t, m * n)
        states = states.reshape(len(t), m, n)
        states[t == 0] = B.T
        states *= self._scale
        return states.transpose(0, 2, 1)

    def _prompt_resolvent(self, s: np.ndarray, derivative: bool) -> np.ndarray:
        n, m = self._B.shape
        at_pole = np.isin(s, self.poles)
        if at_pole.any():
            raise ValueError(f"s = {s[at_pole][0]} is a pole of the system.")
        states = np.empty((len(s), m, n), complex)
        length = max(1, _CHUNK_ENTRIES // (n * m))
        for start in range(0, len(s), length):
            chunk = slice(start, start + length)
            shifts = np.repeat(s[chunk], m)
            solution = self._solve(shifts, np.tile(self._B, len(shifts) // m))
            if derivative:
                solution = self._solve(shifts, -solution)
            states[chunk] = (solution.T * self._scale).reshape(-1, m, n)
        return states.transpose(0, 2, 1)

    def _solve(self, shifts: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """Return ``inv(shifts[j] I - A) sources[:, j]`` as column j."""
        T, Z = self._schur
        X = Z @ _solve_shifted(T, shifts, Z.conj().T @ sources)
        # The Schur vectors spread the rounding of large states over small ones. Where the residual
        # shows that, a step of iterative refinement repairs it.
        residual = sources + (self._A @ X.view(float)).view(complex) - shifts * X
        rounding = np.abs(self._A) @ np.abs(X).max(axis=1) + np.abs(sources).max(axis=1)
        if (np.abs(residual).max(axis=1) > 100 * EPS * rounding).any():
            X += Z @ _solve_shifted(T, shifts, Z.conj().T @ residual)
        return X

    @cached_property
    def _schur(self) -> tuple[np.ndarray, np.ndarray]:
        return complex_schur(self._A)

    @cached_property
    def _modes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """One pole of each pair, its weights and its real shapes; None if they are unreliable."""
        poles, vectors = linalg.eig(self._A)
        singular_values = linalg.svdvals(vectors)
        if singular_values[0] > _MAX_MODAL_CONDITION * singular_values[-1]:
            return None
        kept = poles.imag >= 0
        weights = np.linalg.solve(vectors, self._B) * np.where(poles.imag > 0, 2, 1)[:, None]
        # Re(z v) = Re z Re v - Im z Im v: these rows match a complex array viewed as floats.
        shapes = vectors.T[kept]
        shapes = np.stack([shapes.real, -shapes.imag], axis=1).reshape(-1, len(poles))
        return poles[kept], np.ascontiguousarray(weights[kept].T), shapes

    def _impulse_by_modes(self, t: np.ndarray, inputs: Any) -> np.ndarray:
        assert self._modes is not None
        poles, weights, shapes = self._modes
        exponents = t[:, None] * poles
        # Numbers close to underflow are very slow to multiply.
        growth = np.exp(exponents, out=np.zeros_like(exponents), where=exponents.real > -600)
        amplitudes = growth[:, None, :] * weights[inputs]
        return amplitudes.view(float).reshape(-1, len(shapes)) @ shapes

    @cached_property
    def _flow(self) -> Flow:
        norm = float(np.linalg.norm(self._A, 1))
        return Flow(self._A, 1 / norm, norm)

    def _impulse_by_squares(self, t: np.ndarray, inputs: Any) -> np.ndarray:
        starts = self._B.T[inputs]
        return self._flow.advance(np.tile(starts, (len(t), 1)), np.repeat(t, len(starts)))


def _solve_shifted(T: np.ndarray, shifts: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Overwrite column j of X with ``inv(shifts[j] I - T) X[:, j]``, for upper triangular T."""
    for stop in range(len(T), 0, -_SOLVE_BLOCK):
        start = max(0, stop - _SOLVE_BLOCK)
        X[start:stop] += T[start:stop, stop:] @ X[stop:]
        for k in range(stop - 1, start - 1, -1):
            X[k] += T[k, k + 1 : stop] @ X[k + 1 : stop]
            X[k] /= shifts - T[k, k]
    return X
