"""Where the samples allow a pole, and what it costs to put one where they cannot see it."""

import numpy as np

from lqoid.fit._kernels._modes import Modes
from lqoid.samples import Domain, lattice_step, spread

# Bounds, which keep the arithmetic sound. A pole may be this narrow, in gaps between lines or in
# inverse horizons, and this far above the band. In time, it must outlast the first step by enough
# to show in a second sample, or in the first if that comes later than time 0.
_NARROWEST = 1e-5
_FARTHEST = 30
_FASTEST_FROM_ZERO, _FASTEST = 8, 3
# The prior: the cost of a peak that hides from the samples grows by this times the logarithm of
# its hidden gain, squared. A damping that the data leave open ends some two deviations up.
_HIDING_PRICE = 2.0
# Trial poles: so many narrow ones, broad ones and real ones. The search then moves them.
_NARROW_TRIALS, _BROAD_TRIALS, _REAL_TRIALS = 300, 30, 16


class PoleRegion:
    """The poles that samples at these points can pin down.

    A barely damped pole between two samples or beyond the band can fit noise with a response that
    is huge where nothing was measured.
    """

    def __init__(self, domain: Domain, points: np.ndarray) -> None:
        self._domain, self._points, self._gaps = domain, points, np.gradient(points)
        if domain == "time":
            first = max(points[0], points[1] - points[0])
            self.fastest = (_FASTEST_FROM_ZERO if points[0] == 0 else _FASTEST) / first
            step = lattice_step(points, 1e-6) or max(np.diff(points).min(), 0.1 / self.fastest)
            self.highest, self._slowest = np.pi / step, 1 / points[-1]
        else:
            self.fastest = self.highest = _FARTHEST * points[-1]
            self._slowest = points[points > 0][0]

    def resolution(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the width of the narrowest peak that the samples would show at each frequency."""
        if self._domain == "time":
            return np.full(len(frequencies), self._slowest)
        return np.interp(frequencies, self._points, self._gaps) / 2

    def least_damping(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the smallest decay rate of a pole at each frequency."""
        return _NARROWEST * self.resolution(frequencies)

    def prices(self, poles: np.ndarray) -> np.ndarray:
        """Return what the prior charges for each pole."""
        return _HIDING_PRICE * np.log1p((self._blindness(poles.imag) / poles.real) ** 2)

    def pull(self, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return half the downhill slope of `prices` as complex numbers, and half the curvature."""
        blindness, beyond = self._blindness(poles.imag), self._beyond(poles.imag)
        size = blindness**2 + poles.real**2
        hidden = _HIDING_PRICE * blindness**2 / size
        return hidden / poles.real - 1j * _HIDING_PRICE * beyond / size, hidden / poles.real**2

    def _beyond(self, frequencies: np.ndarray) -> np.ndarray:
        if self._domain == "time":
            return np.zeros(len(frequencies))
        return frequencies - np.clip(frequencies, self._points[0], self._points[-1])

    def _blindness(self, frequencies: np.ndarray) -> np.ndarray:
        return np.hypot(self.resolution(frequencies), self._beyond(frequencies))

    def confine(self, modes: Modes) -> Modes:
        """Mirror unstable poles, and move each pole to the nearest allowed place."""
        frequency = np.minimum(modes.poles.imag, self.highest)
        damping = np.clip(np.abs(modes.poles.real), self.least_damping(frequency), self.fastest)
        return Modes(-damping + 1j * frequency, modes.directions)

    def candidates(self, rng: np.random.Generator) -> np.ndarray:
        """Return poles all over the region, each about as wide as the way to its neighbour."""
        if self._domain == "frequency":
            middles = (self._points[1:] + self._points[:-1]) / 2
            sweep = np.sort(rng.choice(middles, min(_NARROW_TRIALS, len(middles)), replace=False))
            sweep = np.union1d(sweep, self._points[spread(len(self._points), _BROAD_TRIALS)])
            sweep, top = sweep[sweep > 0], 3 * self._points[-1]
        else:
            top = min(self.highest, self.fastest)
            count = min(_NARROW_TRIALS // 2, len(self._points))
            places = (np.arange(count) + rng.uniform(0.1, 0.9)) / count
            slow = self._slowest * (self.highest / self._slowest) ** places
            sweep = np.union1d(slow, self.highest * places)
        widths, coarse = np.gradient(sweep), sweep[spread(len(sweep), _BROAD_TRIALS)]
        return np.concatenate([
            -0.4 * widths + 1j * sweep,
            (-3 * widths + 1j * sweep)[::3],
            (-0.4 + 1j) * coarse,
            -0.15 * (sweep[-1] - sweep[0]) + 1j * coarse,
            -np.geomspace(self._slowest / 2, top, _REAL_TRIALS),
        ])  # fmt: skip
