"""An orthonormal basis of filters, as a state equation that is stable for any parameters.

A pair with ``A + A' + B B' = 0`` has the identity for its controllability Gramian: the impulse
responses of its states are orthonormal. With A block lower triangular it is a cascade of
all-pass sections (a Kautz basis, for one input), and B fixes all of A but one rotation speed
for each section of two states. Every stable, controllable pair has this form, repeated poles
included, and a section passes smoothly from two real poles to a complex pair.

Time is counted in samples.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

# Faster decay is over within a sample, and faster rotation is an alias.
_FASTEST_RATE = 30.0
_FASTEST_TURN = 0.999 * np.pi
# A parameter this near its bound, relatively, is on it: a clipped rate comes back with round-off.
_BOUND_RTOL = 1e-6
# Eigenvalues of a Gramian below this share of the largest are round-off, and may be negative.
_GRAMIAN_FLOOR = 1e-15


@dataclass(frozen=True)
class Section:
    """One or two states: their rows of B, and how fast two of them turn into each other."""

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

    @cached_property
    def rate(self) -> float:
        """Minus the sum of the poles."""
        return float(np.sum(self.rows**2) / 2)

    @property
    def n_parameters(self) -> int:
        """The length of a step: the rate, the turn, and with several inputs the direction."""
        return len(self.rows) + (self.rows.size if self.rows.shape[1] > 1 else 0)

    @cached_property
    def _decays(self) -> tuple[float, float]:
        """The product of the two poles and half their distance, were there no turn."""
        (a, b), (_, d) = self.rows @ self.rows.T / 2
        return max(a * d - b * b, 0.0), float(np.hypot((a - d) / 2, b))

    def _turn_range(self, slowest: float) -> tuple[float, float]:
        product, half_distance = self._decays
        least = np.sqrt(max(slowest * (self.rate - slowest) - product, 0.0))
        return least, np.hypot(_FASTEST_TURN, half_distance)

    def moved(self, step: np.ndarray, slowest: float) -> Section:
        """Take a step, within the bounds. A unit moves a pole by about its own bandwidth."""
        size = len(self.rows)
        direction = self.rows / np.sqrt(2 * self.rate)
        if len(step) > size:
            direction = direction + step[size:].reshape(direction.shape)
            direction /= np.linalg.norm(direction)
        rate = min(max(self.rate * np.exp(step[0]), size * slowest), _FASTEST_RATE)
        section = Section(np.sqrt(2 * rate) * direction)
        if size == 1:
            return section
        floor = np.sqrt(self._decays[0]) + slowest
        stride = min(1.0, self.rate / np.hypot(self.turn, floor))
        turn = floor * np.sinh(np.arcsinh(self.turn / floor) + stride * step[1])
        least, most = section._turn_range(slowest)
        return Section(section.rows, float(np.copysign(min(max(abs(turn), least), most), turn)))

    def at_bound(self, slowest: float) -> np.ndarray:
        """For each parameter: 1 if it may not grow, -1 if it may not shrink, else 0."""
        limits = [(self.rate, len(self.rows) * slowest, _FASTEST_RATE, 1.0)]
        if len(self.rows) == 2:
            limits.append((abs(self.turn), *self._turn_range(slowest), np.sign(self.turn)))
        sides = np.zeros(self.n_parameters)
        for k, (value, least, most, sign) in enumerate(limits):
            sides[k] = sign * (
                int(value > most * (1 - _BOUND_RTOL)) - int(value < least * (1 + _BOUND_RTOL))
            )
        return sides


@dataclass(frozen=True)
class Cascade:
    """Sections in series, and for each the least rate at which its poles may decay."""

    sections: tuple[Section, ...] = ()
    slowest: tuple[float, ...] = ()

    @classmethod
    def from_pair(cls, A: np.ndarray, B: np.ndarray, slowest: float) -> tuple[Cascade, np.ndarray]:
        """Give the cascade that spans the states of a stable pair, and the map onto its states."""
        gramian = linalg.solve_continuous_lyapunov(A, -B @ B.T)
        variances, axes = np.linalg.eigh((gramian + gramian.T) / 2)
        roots = np.sqrt(np.maximum(variances, _GRAMIAN_FLOOR * variances[-1]))
        whiten = (axes / roots).T
        # The complex pairs come first, so that real poles are neighbours and can share a section.
        upper, rotation, _ = linalg.schur(
            (whiten @ A @ axes * roots).T, sort=lambda _, imag: imag != 0
        )
        transform = rotation.T @ whiten
        cascade = cls()
        for first in range(0, len(A), 2):
            rows = transform[first : first + 2] @ B
            if not rows.any():
                rows[0, 0] = np.sqrt(slowest)
            turn = (upper[first + 1, first] - upper[first, first + 1]) / 2 if len(rows) > 1 else 0
            cascade = cascade.extended(Section(rows, float(turn)), slowest)
        return cascade, transform

    @cached_property
    def B(self) -> np.ndarray:
        """The input matrix (n, m)."""
        return np.vstack([section.rows for section in self.sections])

    @cached_property
    def A(self) -> np.ndarray:
        """The state matrix (n, n)."""
        coupling = self.B @ self.B.T
        A = -np.tril(coupling)
        first = 0
        for section in self.sections:
            block = slice(first, first + len(section.rows))
            A[block, block] = -coupling[block, block] / 2
            if len(section.rows) == 2:
                A[first, first + 1] += section.turn
                A[first + 1, first] -= section.turn
            first = block.stop
        return A

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.B)

    @property
    def n_parameters(self) -> int:
        """The length of a step."""
        return sum(section.n_parameters for section in self.sections)

    def extended(self, section: Section, slowest: float) -> Cascade:
        """Append a section. The earlier states do not change."""
        bounded = section.moved(np.zeros(section.n_parameters), slowest)
        return Cascade((*self.sections, bounded), (*self.slowest, slowest))

    def relaxed(self, slowest: float) -> Cascade:
        """Lower the bound of every section to `slowest`."""
        return Cascade(self.sections, (slowest,) * len(self.sections))

    def moved(self, step: np.ndarray) -> Cascade:
        """Take a step in the parameters of all sections."""
        sections, first = [], 0
        for section, slowest in zip(self.sections, self.slowest, strict=True):
            part = step[first : first + section.n_parameters]
            sections.append(section.moved(part, slowest) if part.any() else section)
            first += len(part)
        return Cascade(tuple(sections), self.slowest)

    def at_bound(self) -> np.ndarray:
        """For each parameter: 1 if it may not grow, -1 if it may not shrink, else 0."""
        return np.concatenate(list(map(Section.at_bound, self.sections, self.slowest)))
