"""The nonlinear parameters, poles and input directions, and their responses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lqoid.samples import Domain, is_long_and_uniform

# Responses below exp of this are flushed to zero: subnormal numbers slow every product down.
_UNDERFLOW = -120


@dataclass(frozen=True)
class Modes:
    """One pole of each conjugate pair, or a real one, with its unit row of B.

    The real states are the real parts of all modes, then the imaginary parts of the pairs.
    """

    poles: np.ndarray
    directions: np.ndarray

    @classmethod
    def of(cls, A: np.ndarray, B: np.ndarray) -> "Modes":
        """Return the modes of a state equation; repeated poles come out slightly apart."""
        poles, left = np.linalg.eig(A.T)
        kept = poles.imag >= 0
        return cls.normalized(poles[kept] + 0j, left.T[kept] @ B + 0j)

    @classmethod
    def normalized(cls, poles: np.ndarray, directions: np.ndarray) -> "Modes":
        """Fold the poles into the upper half plane and scale the directions."""
        directions = np.where(poles.imag[:, None] < 0, directions.conj(), directions)
        directions = np.where(directions.any(axis=1, keepdims=True), directions, 1.0 + 0j)
        largest = directions[np.arange(len(poles)), np.abs(directions).argmax(axis=1)]
        directions = directions / largest[:, None]
        directions = np.where(poles.imag[:, None] == 0, directions.real, directions)
        unit = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        return cls(poles.real + 1j * np.abs(poles.imag), unit.astype(complex))

    def __len__(self) -> int:
        return len(self.poles)

    def __getitem__(self, index: np.ndarray) -> "Modes":
        return Modes(self.poles[index], self.directions[index])

    def __add__(self, other: "Modes") -> "Modes":
        return Modes(
            np.append(self.poles, other.poles), np.vstack([self.directions, other.directions])
        )

    @cached_property
    def pairs(self) -> np.ndarray:
        """The positions of the complex modes."""
        return np.flatnonzero(self.poles.imag)

    @property
    def n_states(self) -> int:
        return len(self) + len(self.pairs)

    def states_of(self, mode: int) -> list[int]:
        """Return the one or two real states of a mode."""
        return [mode, *(len(self) + np.flatnonzero(self.pairs == mode))]

    @property
    def sizes(self) -> np.ndarray:
        """The number of states of each mode."""
        return 1 + (self.poles.imag > 0)

    @property
    def n_slots(self) -> int:
        """The complex parameters of a mode: its pole and, with several inputs, its row of B."""
        m = self.directions.shape[1]
        return 1 + m * (m > 1)

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """Turn coefficients of the states (n, ...) into the c of each mode's ``Re(c z)``."""
        c = coefficients[: len(self)].astype(complex)
        c[self.pairs] -= 1j * coefficients[len(self) : self.n_states]
        return c

    def gramian(self, other: "Modes", band: np.ndarray | None = None) -> np.ndarray:
        """Return the inner products of two sets of states, over all frequencies or a band."""

        def part(poles: np.ndarray) -> np.ndarray:
            if band is None:
                return np.full(len(poles), 0.5)
            return (np.arctan(-band[1] / poles) - np.arctan(-band[0] / poles)) / np.pi

        hermitian, symmetric = (
            -(directions @ other.directions.T)
            * (part(poles)[:, None] + part(other.poles))
            / (poles[:, None] + other.poles)
            for poles, directions in (
                (self.poles.conj(), self.directions.conj()),
                (self.poles, self.directions),
            )
        )
        mixed = np.vstack([hermitian + symmetric, 1j * (hermitian - symmetric)[self.pairs]]) / 2
        return np.hstack([mixed.real, mixed.imag[:, other.pairs]])

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the real A and B."""
        pairs, partners = self.pairs, len(self) + np.arange(len(self.pairs))
        A = np.diag(np.append(self.poles.real, self.poles.real[pairs]))
        A[partners, pairs], A[pairs, partners] = self.poles.imag[pairs], -self.poles.imag[pairs]
        return A, np.vstack([self.directions.real, self.directions.imag[pairs]])


def responses(
    domain: Domain, points: np.ndarray, poles: np.ndarray, slope: bool = False
) -> np.ndarray:
    """Return each pole's response at the points, or its derivative in the pole.

    In frequency, the rows are the even and then the odd part of ``1 / (i omega - pole)``; for a
    real combination of poles, these are the real and the imaginary part.
    """
    x = points[:, None]
    if domain == "time":
        if is_long_and_uniform(points):  # products are far cheaper than exponentials
            count, step = int(np.sqrt(len(x))), (points[-1] - points[0]) / (len(x) - 1)
            short = _exp(step * np.arange(count)[:, None] * poles)
            values = (_exp(x[::count] * poles)[:, None] * short).reshape(-1, len(poles))[: len(x)]
        else:
            values = _exp(x * poles)
        return x * values if slope else values
    values = np.empty((2, len(x), len(poles)), complex)
    # Written out, the product of the two distances to the poles keeps its digits at a sharp peak.
    real = poles.real**2 + (x - poles.imag) * (x + poles.imag)
    imaginary = 2 * poles.real * poles.imag
    size = 1 / (real * real + imaginary * imaginary)
    inverse = values[1]
    np.multiply(real, size, out=inverse.real)
    np.multiply(-imaginary, size, out=inverse.imag)
    if slope:
        inverse *= inverse
    np.multiply(inverse, poles**2 - x**2 if slope else -poles, out=values[0])
    inverse *= 2 * poles * x if slope else -x
    return values.reshape(-1, len(poles))


def _exp(exponents: np.ndarray) -> np.ndarray:
    return np.exp(exponents, out=np.zeros_like(exponents), where=exponents.real > _UNDERFLOW)


def lone_share(
    domain: Domain, points: np.ndarray, weights: np.ndarray, poles: np.ndarray
) -> np.ndarray:
    """Return the share of each pole's weighted energy that a single point holds.

    The sample at time 0 is exempt: without it, nothing would bound how a response begins.
    """
    if domain == "time" and points[0] == 0:
        return np.zeros(len(poles))
    return energy_shares(domain, points, weights, poles).max(axis=0)


def energy_shares(
    domain: Domain, points: np.ndarray, weights: np.ndarray, poles: np.ndarray
) -> np.ndarray:
    """Return how each pole's weighted energy is shared among the points, ``(points, poles)``."""
    x = points[:, None]
    if domain == "time":
        energy = np.exp(np.maximum(2 * (x - x[0]) * poles.real, _UNDERFLOW))
    else:
        energy = 1 / (poles.real**2 + (x - poles.imag) ** 2)
    energy *= weights[:, None] ** 2
    return energy / energy.sum(axis=0)
