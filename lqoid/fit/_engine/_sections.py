"""The nonlinear parameters of every fit: a parallel form of first- and second-order sections.

A section of natural frequency w and damping ratio z has ``A = w (J - z I)``, with
``J = [[0, 1], [-k, 0]]`` and ``k = 1 - z^2``. Any function of such an A is ``f0 I + f1 J``, so two
scalar functions give its response to every input. Unlike a pair of complex poles, a section passes
smoothly through a double pole to two real ones. A first-order section is one with ``z = 1`` whose
second state is not driven.

States are numbered as all the first states of the sections, and then all the second ones.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

# Two real poles can meet, and so share a section, if they lie within this factor of each other and
# the cosine between their rows of B is above this.
_NEAR_REAL, _PARALLEL = 2.0, 0.5
# The two poles of a section are taken to be at least this far apart, relatively, when it is split.
_LEAST_SPLIT = 1e-6


@dataclass(frozen=True)
class Sections:
    """A state equation in parallel form.

    Attributes
    ----------
    frequency, damping : ndarray of shape (k,)
    directions : ndarray of shape (k, 2, m), each section's rows of B.
    is_pair : ndarray of shape (k,), whether a section has two states.
    """

    frequency: np.ndarray
    damping: np.ndarray
    directions: np.ndarray
    is_pair: np.ndarray

    @classmethod
    def of(cls, A: np.ndarray, B: np.ndarray) -> "Sections":
        """Return the sections of any state equation, with its unstable poles mirrored."""
        poles, left = np.linalg.eig(A.T)
        kept = poles.imag >= 0
        return cls.of_modes(poles[kept] + 0j, left.T[kept] @ B + 0j).joined()

    @classmethod
    def of_modes(cls, poles: np.ndarray, rows: np.ndarray) -> "Sections":
        """Give a section to each real pole or upper pole of a pair, with its modal row of B."""
        is_pair, frequency = poles.imag > 0, np.maximum(np.abs(poles), np.finfo(float).tiny ** 0.25)
        rows = np.where(rows.any(axis=1, keepdims=True), rows, 1.0 + 0j)
        rows = rows / rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1), None]
        root = np.maximum(poles.imag / frequency, _LEAST_SPLIT)[:, None]
        first = np.where(is_pair[:, None], rows.imag / root, rows.real)
        directions = np.stack([first, rows.real * is_pair[:, None]], axis=1)
        damping = np.where(is_pair, np.abs(poles.real) / frequency, 1.0)
        return cls(frequency, damping, directions, is_pair)

    def __len__(self) -> int:
        return len(self.frequency)

    def __getitem__(self, index: np.ndarray) -> "Sections":
        return Sections(*(x[index] for x in self._arrays))

    def __add__(self, other: "Sections") -> "Sections":
        return Sections(*map(np.concatenate, zip(self._arrays, other._arrays, strict=True)))

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.frequency, self.damping, self.directions, self.is_pair

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self) + int(np.count_nonzero(self.is_pair))

    @property
    def decay(self) -> np.ndarray:
        """The mean decay rate of each section's poles."""
        return self.frequency * self.damping

    @cached_property
    def kappa(self) -> np.ndarray:
        """The k of each section: positive for complex poles, and negative for two real ones."""
        return (1 - self.damping) * (1 + self.damping)

    @property
    def ringing(self) -> np.ndarray:
        """The damped frequency of each section."""
        return self.frequency * np.sqrt(np.maximum(self.kappa, 0))

    @property
    def is_state(self) -> np.ndarray:
        """Which of the 2k numbered states exist."""
        return np.append(np.ones(len(self), bool), self.is_pair)

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return A and B."""
        first, second = np.arange(2 * len(self)).reshape(2, -1)
        A = np.diag(np.tile(-self.decay, 2))
        A[first, second], A[second, first] = self.frequency, -self.frequency * self.kappa
        B = self.directions.swapaxes(0, 1).reshape(len(A), -1)
        return A[np.ix_(self.is_state, self.is_state)], B[self.is_state]

    def split(self) -> "Sections":
        """Give each real pole a section of its own, and scale every B as `of_modes` does."""
        root = np.sqrt(self.kappa + 0j)
        root = np.where(np.abs(root) < _LEAST_SPLIT, _LEAST_SPLIT, root) * self.is_pair
        first, second = self.directions.swapaxes(0, 1)
        mixed, turn = first * np.where(self.is_pair, root, 1)[:, None], self.frequency * root
        two = self.is_pair & (root.real == 0)
        poles = np.append(1j * turn - self.decay, (-1j * turn - self.decay)[two])
        return self.of_modes(poles, np.vstack([second + 1j * mixed, (second - 1j * mixed)[two]]))

    def joined(self) -> "Sections":
        """Put first-order sections together in twos, where their poles could meet."""
        real = np.flatnonzero(~self.is_pair)
        real = real[np.argsort(self.frequency[real])]
        result, kept = self, np.ones(len(self), bool)
        # Round-off splits a double pole at zero, a free body's, by any ratio.
        raised = self.frequency[real] + _LEAST_SPLIT * self.frequency.max()
        gaps = raised[1:] / raised[:-1]
        for place in np.argsort(gaps)[: np.count_nonzero(gaps < _NEAR_REAL)]:
            both = real[place : place + 2]
            (a, b), (slow, fast) = self.frequency[both], self.directions[both, 0]
            cosine = abs(slow @ fast) / np.linalg.norm(slow) / np.linalg.norm(fast)
            if kept[both].all() and cosine > _PARALLEL:
                pivot, w = np.abs(slow * fast).argmax(), np.sqrt(a * b)
                slow, fast = slow / slow[pivot], fast / fast[pivot]
                rows = [(slow - fast) / max((b - a) / w, _LEAST_SPLIT), (slow + fast) / 2]
                result += Sections(*(np.array([x]) for x in (w, (a + b) / (2 * w), rows, True)))
                kept[both] = False
        return result[np.append(kept, np.ones(len(result) - len(self), bool))]

    def in_frequency(self, omega: np.ndarray, slopes: bool) -> np.ndarray:
        """Return f0 and f1 of the resolvent, (k, 2, lines); with `slopes`, see `tangents`."""
        w, decay = self.frequency[:, None], self.decay[:, None]
        f = np.empty((len(self), 2 + 2 * slopes, len(omega)), complex)
        # As a product, the real part of the denominator keeps its digits at a sharp peak.
        real, imaginary = (w - omega) * (w + omega), -2 * decay * omega
        scale = w / (real * real + imaginary * imaginary)
        np.multiply(real, scale, out=f[:, 1].real)
        np.multiply(imaginary, scale, out=f[:, 1].imag)
        np.multiply(f[:, 1], self.damping[:, None] + 1j * (omega / w), out=f[:, 0])
        if slopes:
            np.multiply(f[:, :2], -w[:, None] * f[:, 1:2], out=f[:, 2:])
            f[:, 2] *= 2
        return f

    def in_time(self, t: np.ndarray, slopes: bool) -> np.ndarray:
        """Return f0 and f1 of the matrix exponential, (k, 2, times); see `in_frequency`."""
        wt, kappa = self.frequency[:, None] * t, self.kappa[:, None]
        root, is_real = np.sqrt(np.abs(kappa)) + 1e-30, self.kappa < 0
        # Numbers near underflow would slow every later product down.
        slow = np.exp(np.maximum((root * is_real[:, None] - self.damping[:, None]) * wt, -100))
        f = np.empty((len(self), 2 + 2 * slopes, len(t)))
        f[:, 0], f[:, 1] = slow * np.cos(root * wt), slow * np.sin(root * wt) / root
        half = slow[is_real] * np.expm1(-2 * (root * wt)[is_real]) / 2
        f[is_real, 0], f[is_real, 1] = slow[is_real] + half, -half / root[is_real]
        if slopes:
            f[:, 2] = -wt * f[:, 1]
            is_double = np.abs(self.kappa) < _LEAST_SPLIT
            f[:, 3] = (wt * f[:, 0] - f[:, 1]) / np.where(is_double[:, None], 1, 2 * kappa)
            f[is_double, 3] = wt[is_double] * f[is_double, 2] / 6
        return f

    def differentiated_in_frequency(self, f: np.ndarray) -> np.ndarray:
        """Return the derivatives in s of the functions that `in_frequency` gave."""
        w, result = self.frequency[:, None], np.empty_like(f)
        result[:, 0] = self.kappa[:, None] * f[:, 1] ** 2 - f[:, 0] ** 2
        result[:, 1] = -2 * f[:, 0] * f[:, 1]
        if f.shape[1] > 2:
            result[:, 2] = -2 * w * (result[:, 0] * f[:, 1] + f[:, 0] * result[:, 1])
            result[:, 3] = -2 * w * f[:, 1] * result[:, 1]
        return result

    def differentiated_in_time(self, t: np.ndarray, f: np.ndarray) -> np.ndarray:
        """Return the derivatives in t of the functions that `in_time` gave."""
        w, z, result = self.frequency[:, None], self.damping[:, None], np.empty_like(f)
        result[:, 0] = -w * (z * f[:, 0] + self.kappa[:, None] * f[:, 1])
        result[:, 1] = w * (f[:, 0] - z * f[:, 1])
        if f.shape[1] > 2:
            result[:, 2] = -w * (f[:, 1] + t * result[:, 1])
            result[:, 3] = w * (f[:, 2] / 2 - z * f[:, 3])
        return result

    @cached_property
    def states(self) -> np.ndarray:
        """Each input's two state responses in terms of f0 and f1, (m, k, 2, 2)."""
        first, second = self.directions.transpose(1, 2, 0)
        entries = np.stack([first, second, second, -self.kappa * first], axis=2)
        return entries.reshape(*first.shape, 2, 2)

    @cached_property
    def tangents(self) -> np.ndarray:
        """The states and their derivatives in terms of four functions, (m, k, 1 + params, 2, 4).

        The functions are f0, f1, and the derivatives of f1 in z and in k. The parameters are the
        logarithms of the decay and of the frequency and, with several inputs, that input's B.
        """
        (m, k), kappa, z = self.states.shape[:2], self.kappa[:, None], self.damping[:, None, None]
        B, turned = self.states[..., 0], self.states[..., 1]
        blocks = np.zeros((m, k, 3 if m == 1 else 5, 2, 4))
        blocks[:, :, 0, :, :2] = self.states
        by_kappa = blocks[:, :, 2]
        by_kappa[..., 2], by_kappa[..., 3], by_kappa[..., 1, 1] = B, 2 * turned, -2 * B[..., 0]
        by_kappa *= self.is_pair[:, None, None]
        blocks[:, :, 1, :, 1:] = z * np.stack([-B, turned, -2 * kappa * B], axis=3)
        blocks[:, :, 1] -= z * z * by_kappa
        if m > 1:
            blocks[:, :, 3, 0, 0], blocks[:, :, 3, 1, 1] = 1, -self.kappa
            blocks[:, :, 4, 0, 1] = blocks[:, :, 4, 1, 0] = 1
        return blocks

    @property
    def is_free(self) -> np.ndarray:
        """Which parameters (2 + 2m or 2, k) a step may change.

        The B of each section's strongest input stays, since a change of its states would undo it.
        """
        own = np.stack([np.ones(len(self), bool), self.is_pair])
        if (m := self.directions.shape[2]) == 1:
            return own
        pivot = np.abs(self.directions[np.arange(len(self)), 1 * self.is_pair]).argmax(axis=1)
        return np.vstack([own, *(own & (pivot != j) for j in range(m))])

    def moved(self, step: np.ndarray) -> "Sections":
        """Add a step in the parameters, shaped like `is_free`."""
        faster = np.exp(np.where(self.is_pair, step[1], step[0]))
        directions = self.directions.copy()
        if len(step) > 2:
            directions += step[2:].reshape(-1, 2, len(self)).T
        directions[:, 0] *= faster[:, None]  # the scale of the states follows the frequency
        damping = self.damping * np.exp(step[0]) / faster
        return replace(
            self, frequency=self.frequency * faster, damping=damping, directions=directions
        )
