"""An orthonormal basis of filters, as a state equation that is stable for any parameters.

A pair with ``A + A' + B B' = 0`` has the identity for its controllability Gramian: the impulse
responses of its states are orthonormal. Every stable, controllable pair has this form, repeated
poles included. Changing B by ``dB`` and A by ``-dB B' - dB dB' / 2`` keeps it, and reaches every
nearby basis, so the entries of ``dB`` are the parameters of a descent.

Time is counted in samples.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

# Faster decay is over within a sample, and faster rotation is an alias.
FASTEST_RATE = 30.0
FASTEST_TURN = 0.995 * np.pi
# A pole this near its bound, relatively, is on it.
_BOUND_RTOL = 2e-3
# Shares of its diagonal that are added to a Gramian, least first, until it can be factored.
_JITTERS = (0.0, 1e-14, 1e-11, 1e-8, 1e-4, 1.0)
# Beyond this condition number a pole is one of a repeated set, and has no derivative of its own.
_WORST_CONDITION = 1e8


@dataclass(frozen=True)
class Section:
    """One or two states to append: their rows of B, and how fast two turn into each other."""

    rows: np.ndarray
    turn: float = 0.0

    @classmethod
    def resonant(cls, frequency: float, damping: float, direction: np.ndarray) -> Section:
        """Make the section with the poles of ``s^2 + 2 damping frequency s + frequency^2``."""
        return cls(np.outer([np.sqrt(4 * damping * frequency), 0], direction), frequency)

    @classmethod
    def real(cls, rate: float, direction: np.ndarray) -> Section:
        """Make the section with one pole at ``-rate``."""
        return cls(np.sqrt(2 * rate) * direction[None])


@dataclass(frozen=True)
class Basis:
    """The pair A (n, n) and B (n, m), and the least rate at which its poles may decay."""

    A: np.ndarray
    B: np.ndarray
    slowest: float

    @classmethod
    def empty(cls, n_inputs: int) -> Basis:
        """Give the basis without states."""
        return cls(np.zeros((0, 0)), np.zeros((0, n_inputs)), 0.0)

    @classmethod
    def from_pair(cls, A: np.ndarray, B: np.ndarray, slowest: float) -> Basis:
        """Give the basis whose leading states span those of a stable pair, for any count."""
        gramian = linalg.solve_continuous_lyapunov(A, -B @ B.T)
        diagonal = np.diag(np.abs(gramian.diagonal()) + 1e-30 * gramian.diagonal().max())
        for jitter in _JITTERS:
            try:
                root = linalg.cholesky((gramian + gramian.T) / 2 + jitter * diagonal, lower=True)
                break
            except linalg.LinAlgError:
                root = np.sqrt(diagonal)
        A, B = (linalg.solve_triangular(root, x, lower=True) for x in (A @ root, B))
        return cls((A - A.T - B @ B.T) / 2, B, slowest)

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.B)

    @cached_property
    def poles(self) -> np.ndarray:
        """The eigenvalues of A."""
        return np.linalg.eigvals(self.A)

    @property
    def least_rate(self) -> float:
        """How fast the slowest pole decays."""
        return max(float(-self.poles.real.max()), 1e-300) if self.order else np.inf

    def extended(self, section: Section, slowest: float) -> Basis:
        """Append a section, and bound the poles anew. The earlier states do not change."""
        n, B = self.order, np.vstack([self.B, section.rows])
        A = np.zeros((len(B), len(B)))
        A[:n, :n], A[n:, :n] = self.A, -section.rows @ self.B.T
        A[n:, n:] = -section.rows @ section.rows.T / 2
        if len(section.rows) == 2:
            A[n:, n:] += [[0, section.turn], [-section.turn, 0]]
        return Basis(A, B, min(slowest, self.least_rate / 2))

    def projected(self, kept: np.ndarray) -> Basis:
        """Keep the states along orthonormal columns (n, r)."""
        return Basis(kept.T @ self.A @ kept, kept.T @ self.B, self.slowest).bounded()

    def moved(self, change: np.ndarray) -> Basis:
        """Take the step ``dB``, within the bounds."""
        A = self.A - change @ (self.B + change / 2).T
        return Basis(A, self.B + change, self.slowest).bounded()

    def bounded(self) -> Basis:
        """Move the poles that are out of bounds onto them."""
        if np.array_equal(clip_poles(self.poles, self.slowest), self.poles):
            return self
        poles, vectors = np.linalg.eig(self.A)
        shifts = clip_poles(poles, self.slowest) - poles
        A = self.A + ((vectors * shifts) @ np.linalg.pinv(vectors)).real
        return Basis.from_pair(A, self.B, self.slowest)

    def unit_steps(self) -> np.ndarray:
        """Give the matrix (n, n) that turns a step of length 1 into a ``dB``.

        Such a step moves a pole by about its own bandwidth.
        """
        reach = linalg.solve_continuous_lyapunov(self.A.T, -np.eye(self.order))
        sizes, axes = np.linalg.eigh((reach + reach.T) / 2)
        return axes / (2 * np.sqrt(np.maximum(sizes, 1 / (4 * FASTEST_RATE * self.order))))

    def outward(self) -> np.ndarray:
        """For each bound that a pole is on, give the ``dB`` (bounds, n, m) that crosses it."""
        if not self._sides(self.poles).any():
            return np.zeros((0, *self.B.shape))
        poles, vectors = np.linalg.eig(self.A)
        duals = np.linalg.pinv(vectors)
        slopes = -duals[:, :, None] * (vectors.T @ self.B)[:, None]
        sides = self._sides(poles) * (np.linalg.norm(duals, axis=1) < _WORST_CONDITION)
        normals = sides[:, :, None, None] * np.stack([slopes.real, slopes.imag])
        return normals[sides != 0]

    def _sides(self, poles: np.ndarray) -> np.ndarray:
        """For real and imaginary parts (2, n): 1 if it may not grow, -1 if it may not shrink."""
        rates, upper = -poles.real, poles.imag >= 0
        slow = rates < self.slowest * (1 + _BOUND_RTOL)
        fast = rates > FASTEST_RATE * (1 - _BOUND_RTOL)
        aliased = poles.imag > FASTEST_TURN * (1 - _BOUND_RTOL)
        return np.array([slow * 1.0 - fast, aliased]) * upper


def clip_poles(poles: np.ndarray, slowest: float) -> np.ndarray:
    """Give the nearest poles that a basis may have."""
    rates = np.clip(-poles.real, slowest, FASTEST_RATE)
    return -rates + 1j * np.clip(poles.imag, -FASTEST_TURN, FASTEST_TURN)
