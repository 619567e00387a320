"""The nonlinear parameters: poles and input directions, and where the samples allow them."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from lqoid.samples import Domain, is_long_and_uniform, lattice_step, spread
from lqoid.system import LQOSystem


@dataclass(frozen=True)
class Modes:
    """One pole of each conjugate pair, or a real one, with its unit row of B.

    The real states are the real parts of all modes, then the imaginary parts of the pairs.
    """

    poles: np.ndarray
    directions: np.ndarray

    @classmethod
    def of(cls, system: LQOSystem) -> "Modes":
        """Return the modes of a system; repeated poles come out slightly apart."""
        poles, left = linalg.eig(system.A, left=True, right=False)
        kept = poles.imag >= 0
        return cls.normalized(poles[kept], left.conj().T[kept] @ system.B)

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

    @property
    def pairs(self) -> np.ndarray:
        """The positions of the complex modes."""
        return np.flatnonzero(self.poles.imag)

    @property
    def n_states(self) -> int:
        return len(self) + len(self.pairs)

    def states_of(self, mode: int) -> list[int]:
        """Return the one or two real states of a mode."""
        return [mode, *(len(self) + np.flatnonzero(self.pairs == mode))]

    def turns(self) -> np.ndarray:
        """Return the directions orthogonal to each mode's own, ``(modes, m - 1, m)``."""
        return np.linalg.qr(self.directions[:, :, None], mode="complete")[0].transpose(0, 2, 1)[
            :, 1:
        ]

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
    inverse = 1 / ((poles - 1j * x) * (poles + 1j * x))
    if slope:
        return np.vstack([(poles**2 - x**2) * inverse * inverse, 2 * poles * x * inverse * inverse])
    return np.vstack([-poles * inverse, -x * inverse])


def _exp(exponents: np.ndarray) -> np.ndarray:
    """Flush to zero early: subnormal numbers would slow every product down."""
    return np.exp(exponents, out=np.zeros_like(exponents), where=exponents.real > -120)


class PoleRegion:
    """The poles that samples at these points can pin down.

    A barely damped pole between two samples, or a very fast one, can fit noise with a response
    that is huge where nothing was measured.
    """

    def __init__(self, domain: Domain, points: np.ndarray, noise: float) -> None:
        self._domain, self._points, self._gaps = domain, points, np.gradient(points)
        self._narrowest = float(np.clip(noise, 1e-5, 0.02))
        if domain == "time":
            step = lattice_step(points, 1e-6)
            self.fastest = (8 if points[0] == 0 else 3) / max(points[0], points[1] - points[0])
            self.highest = np.pi / (step or max(np.diff(points).min(), 0.1 / self.fastest))
            self._slowest = 1 / points[-1]
        else:
            self.fastest = self.highest = 30 * points[-1]
            self._slowest = points[points > 0][0]

    def least_damping(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the smallest decay rate of a pole at each frequency."""
        if self._domain == "time":
            return np.full(len(frequencies), self._narrowest * self._slowest)
        return self._narrowest * np.interp(frequencies, self._points, self._gaps)

    def suspicion(self, poles: np.ndarray) -> np.ndarray:
        """Return how much more evidence each pole needs: a lone spike may be a fluke."""
        if self._domain == "time":
            return np.clip((poles.real * self._gaps[0]) ** 2 / 2, 1, 10)
        gaps = np.interp(poles.imag, self._points, self._gaps)
        return np.clip(0.15 * gaps / -poles.real, 1, 10)

    def confine(self, modes: Modes) -> Modes:
        """Mirror unstable poles, and move each pole to the nearest allowed place."""
        frequency = np.minimum(modes.poles.imag, self.highest)
        damping = np.clip(np.abs(modes.poles.real), self.least_damping(frequency), self.fastest)
        return Modes(-damping + 1j * frequency, modes.directions)

    def candidates(self, rng: np.random.Generator) -> np.ndarray:
        """Return poles all over the region, to try as further modes."""
        if self._domain == "frequency":
            middles = (self._points[1:] + self._points[:-1]) / 2
            sweep = np.sort(rng.choice(middles, min(300, len(middles)), replace=False))
            sweep = np.union1d(sweep, self._points[spread(len(self._points), 40)])
            sweep, top = sweep[sweep > 0], 3 * self._points[-1]
        else:
            top = min(self.highest, self.fastest)
            count = min(150, len(self._points))
            places = (np.arange(count) + rng.uniform(0.1, 0.9)) / count
            slow = self._slowest * (self.highest / self._slowest) ** places
            sweep = np.union1d(slow, self.highest * places)
        widths, coarse = np.gradient(sweep), sweep[spread(len(sweep), 30)]
        real = -np.geomspace(self._slowest / 2, top, 16)
        return np.concatenate([
            -0.4 * widths + 1j * sweep,
            (-3 * widths + 1j * sweep)[::3],
            (-0.4 + 1j) * coarse,
            -0.15 * (sweep[-1] - sweep[0]) + 1j * coarse,
            real,
        ])  # fmt: skip
