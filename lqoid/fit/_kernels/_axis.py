"""One argument of a kernel: its samples, the probes beside them, and where they can tell a pole.

Modes can cancel at the samples and be huge elsewhere. So a fit has further rows, the probes, which
ask for zero with a wide tolerance: a prior on the response where nothing was measured. They lie
beyond the band or the horizon. On a uniform time grid they also lie midway between the samples, and
there ask the response to stay near the chord.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal

from lqoid.fit._engine import Fit, Regression, Sections
from lqoid.samples import Domain, lattice_step, spread

# Beyond the samples, a response may be about this many times its largest in their nearest share.
_GAIN_BEYOND, _NEAREST = 3.0, 10
# No probe asks for less than this share of the peak.
_FAINT = 1e-4
# Between two times it may leave the chord by a quarter of the second differences around, which is
# twice what a parabola does, and by this share of its peak.
_SWING = 0.03
# A pole may be this far above the band. Below it, the probes of a rising response end at this
# share of the lowest line.
_FARTHEST, _LOWEST_PROBE = 30.0, 1 / 3
# An octave above the band its damping no longer shows, so a pole tends to this much from there on.
_FAR_DAMPING = 0.3
# A mode may decay by exp of this in the first step; of the second, if it must outlast that step;
# and of the third before a late first sample.
_FLEETING, _LASTING, _BEFORE_FIRST = 8.0, 1.5, 3.0
# These keep the arithmetic sound: the least decay over the resolution, and the most damping.
_NARROWEST, _MOST_DAMPING = 1e-8, 10.0
# Candidates for further poles: so many narrow ones, ones at the worst lines, and real ones.
_NARROW_CANDIDATES, _WORST_LINES, _REAL_CANDIDATES = 150, 20, 16
# In time they decay by exp of these over the horizon. They are sought in so many channels, on a
# grid of at most so many steps.
_RINGING, _LOUDEST, _MOST_BINS = np.array([2.0, 10.0]), 8, 2**16
# Times that are this near a uniform grid, relatively, lie on it.
GRID_RTOL = 1e-6


class Shape(NamedTuple):
    """What is known of a response before a fit.

    One that `decays` falls beyond the samples at least as one over the distance from zero, so that
    it has an H2 norm. One that `starts_late` on a time grid has no mode that is over within a step.
    One that `rises` towards its lowest line may go on rising, as a free body's does.
    """

    decays: bool
    starts_late: bool
    rises: bool
    probed_steps: int


class Axis:
    """Sorted, non-negative times or frequencies. A frequency gives a real and an imaginary row.

    The rows are those of the values, then those of any derivatives, and then the probes.
    """

    def __init__(
        self, domain: Domain, points: np.ndarray, shape: Shape, has_derivatives: bool = False
    ) -> None:
        self.has_derivatives, self.n_samples = has_derivatives, len(points) * (1 + has_derivatives)
        self.domain, self.points, self.parts = domain, points, 2 if domain == "frequency" else 1
        low, high, self.shape = points[0], points[-1], shape
        self.step = lattice_step(points, GRID_RTOL) if domain == "time" else None
        # Uneven times alias a mode in part, to many frequencies.
        self.confuses_poles = domain == "time" and not self.step
        if domain == "time":
            self._below = low * np.array([0, 0.5, 0.75] if low > 0 else [])
            self._above = high * (1 + 2.0 ** np.arange(-4, 2))
        else:
            self._below = low - _doubling(points[1] - low, min(high - low, low), low)
            self._below = self._below[self._below > _LOWEST_PROBE * low][::-1]
            if low > 0 and not shape.rises:
                self._below = np.append([0, _LOWEST_PROBE * low / 2], self._below)
            self._above = high + _doubling(high - points[-2], high - low, _FARTHEST * high)
        self._n_chords = min(len(points) - 1, shape.probed_steps) if self.step else 0
        middles = (points[: self._n_chords] + points[1 : self._n_chords + 1]) / 2
        self._all = np.concatenate([points, self._below, self._above, middles])
        self.n_probes = len(self._all) - len(points)

    def functions(self, sections: Sections, slopes: bool = False) -> np.ndarray:
        """Return the functions of the sections at the samples and the probes, (k, 2 or 4, rows)."""
        count = len(self.points)
        if self.domain == "frequency":
            values = sections.in_frequency(self._all, slopes)
        else:
            values = sections.in_time(self._all, slopes)
        if n := self._n_chords:
            values[..., -n:] -= (values[..., :n] + values[..., 1 : n + 1]) / 2
        if self.has_derivatives:
            own, probes = values[..., :count], values[..., count:]
            if self.domain == "frequency":
                derivatives = sections.differentiated_in_frequency(own)
            else:
                derivatives = sections.differentiated_in_time(self.points, own)
            values = np.concatenate([own, derivatives, probes], axis=2)
        return values.view(float)

    @cached_property
    def is_sample(self) -> np.ndarray:
        """Which rows are samples, and not probes."""
        return np.repeat(np.arange(self.n_samples + self.n_probes) < self.n_samples, self.parts)

    @cached_property
    def constant(self) -> np.ndarray:
        """The rows of a feedthrough of 1, in frequency."""
        values = np.ones(self.n_samples + self.n_probes, complex)
        values[len(self.points) : self.n_samples] = 0
        return values.view(float)

    def by_sample(self, rows: np.ndarray) -> np.ndarray:
        """Average values (..., rows) over the parts of each sample, without the probes."""
        rows = rows[..., : self.parts * self.n_samples]
        return (rows[..., ::2] + rows[..., 1::2]) / 2 if self.parts == 2 else rows

    def by_point(self, rows: np.ndarray) -> np.ndarray:
        """Add up what `by_sample` gives for the value and the derivative at each point."""
        return self.by_sample(rows).reshape(*rows.shape[:-1], -1, len(self.points)).sum(axis=-2)

    def probe_variances(self, values: np.ndarray, slack: float = 1.0) -> np.ndarray:
        """Return the prior's variance at each probe, for samples (..., n_samples).

        Beyond the samples, it is `slack` times as large.
        """
        values, derivatives = np.split(values, [len(self.points)], axis=-1)
        power, share = np.abs(values) ** 2, max(len(self.points) // _NEAREST, 2)
        peak = power.max(axis=-1, keepdims=True)
        parts = [
            np.repeat(_GAIN_BEYOND**2 * near.max(axis=-1, keepdims=True), len(probes), axis=-1)
            for near, probes in (
                (power[..., :share], self._below),
                (power[..., -share:], self._above),
            )
        ]
        if self.shape.decays:
            parts[1] *= (self.points[-1] / self._above) ** 2
        parts = [slack * (x + _FAINT**2 * peak) for x in parts]
        if n := self._n_chords:
            bends = (np.diff(values[..., : n + 2], 2, prepend=values[..., :1])[..., :n] / 4) ** 2
            bends = np.pad(bends, [(0, 0)] * (bends.ndim - 1) + [(0, n - bends.shape[-1])])
            if self.has_derivatives:  # they may tell of a mode that the values alias
                rises = derivatives[..., :n] * np.diff(self.points[: n + 1])
                bends = np.maximum(bends, ((rises - np.diff(values[..., : n + 1])) / 4) ** 2)
            # Across a hole in the grid, the chord says next to nothing.
            is_hole = np.diff(self.points[: n + 1]) > 1.5 * (self.step or 0)
            swing = np.where(is_hole, _GAIN_BEYOND, _SWING)
            parts.append(ndimage.maximum_filter1d(bends, 3, axis=-1) + swing**2 * peak)
        return np.concatenate(parts, axis=-1)

    def resolution(self, sections: Sections) -> np.ndarray:
        """Return the least decay at which the samples or the probes would show each section."""
        if self.domain == "time":
            return np.full(len(sections), 1 / self.points[-1])
        return np.interp(sections.ringing, *self._gaps) / 2

    def confined(self, sections: Sections) -> Sections:
        """Move each section to the nearest place where the samples could tell it."""
        least, (fastest, highest) = _NARROWEST * self.resolution(sections), self._bounds
        if self.domain == "frequency":
            least = np.maximum(least, _FAR_DAMPING * (sections.ringing - 2 * self.points[-1]))
        decay = np.clip(sections.decay, least, fastest)
        frequency = np.clip(sections.frequency, decay / _MOST_DAMPING, np.hypot(decay, highest))
        frequency = np.where(sections.is_pair, frequency, decay)
        return replace(sections, frequency=frequency, damping=decay / frequency)

    def candidates(self, fit: Fit) -> np.ndarray:
        """Return poles of four widths all over the band, at the worst lines, and real ones."""
        if self.domain == "frequency":
            lines = self.points[self.points > 0]
        else:
            ends = 1 / self.points[-1], self._nyquist * (1 + self.has_derivatives)
            count = min(_NARROW_CANDIDATES, len(self.points))
            lines = np.union1d(np.geomspace(*ends, count // 2)[:-1], np.linspace(*ends, count)[1:])
        sweep = lines[spread(len(lines), _NARROW_CANDIDATES)]
        gaps = np.gradient(sweep)
        poles = [(1j * sweep - np.minimum(k * gaps / 2, 2 * sweep))[::k] for k in (1, 4, 16, 48)]
        poles.append(-np.geomspace(lines[0] / 2, 3 * lines[-1], _REAL_CANDIDATES))
        if self.domain == "time":
            poles += self._ringing(fit, lines[-1])
        elif len(sweep) < len(lines):
            for errors in self.line_errors(fit):
                worst = np.argsort(-errors)[:_WORST_LINES]
                poles.append(1j * self.points[worst] - np.gradient(self.points)[worst])
        return np.concatenate(poles)

    def _ringing(self, fit: Fit, highest: float) -> list[np.ndarray]:
        """Return narrow poles at the peaks of the residual's periodogram, which a sweep would miss.

        The times are rounded to a grid fine enough for an FFT.
        """
        times, poles = self.points - self.points[0], []
        step = max(self.step or np.pi / highest / 4, times[-1] / _MOST_BINS)
        bins = np.rint(times / step).astype(int)
        omega = 2 * np.pi * fft.rfftfreq(length := fft.next_fast_len(4 * bins[-1] + 4), step)
        for regression in self._regressions(fit):
            levels = regression.weights.full[..., : len(times)].mean(axis=3, keepdims=True)
            rows = (regression.residual[..., : len(times)] / np.sqrt(levels)).reshape(
                -1, len(times)
            )
            rows = rows[np.argsort(-np.einsum("ij,ij->i", rows, rows))[:_LOUDEST]]
            for decay in _RINGING / times[-1]:
                binned = [np.bincount(bins, x) for x in rows * np.exp(-decay * times)]
                power = np.sum(np.abs(fft.rfft(binned, length)) ** 2, axis=0)
                peaks = signal.find_peaks(power[omega < highest])[0]
                poles.append(1j * omega[peaks[np.argsort(-power[peaks])[:_WORST_LINES]]] - decay)
        return poles

    def line_errors(self, fit: Fit) -> Iterator[np.ndarray]:
        """Yield the weighted squared error at each point, of each regression along this axis."""
        for regression in self._regressions(fit):
            errors = regression.residual**2 / (regression.weights.full + np.finfo(float).tiny)
            yield self.by_point(errors.sum(axis=(0, 1, 2)))

    def _regressions(self, fit: Fit) -> list[Regression]:
        every = (x for each in fit.solutions for x in getattr(each, "whole", each.regressions))
        return [x for x in every if x.basis is self]

    @cached_property
    def _gaps(self) -> tuple[np.ndarray, np.ndarray]:
        grid = np.union1d(self._all, 0)
        return grid, np.gradient(grid)

    @cached_property
    def _bounds(self) -> tuple[float, float]:
        """The highest decay, and the highest damped frequency."""
        if self.domain == "frequency":
            return _FARTHEST * self.points[-1], _FARTHEST * self.points[-1]
        return self._fastest, self._nyquist * (_FARTHEST if self.has_derivatives else 1)

    @property
    def _fastest(self) -> float:
        """The decay of a mode that is over before the times could show it."""
        if self.step:
            return (_LASTING if self.shape.starts_late else _FLEETING) / self.step
        return _BEFORE_FIRST / self.points[0] if self.points[0] else _FLEETING / self.points[1]

    @property
    def _nyquist(self) -> float:
        """The frequency beyond which the values at the closest times alias."""
        return np.pi / (self.step or max(np.diff(self.points).min(), 1 / self._fastest))


def _doubling(gap: float, span: float, end: float) -> np.ndarray:
    """Return distances that double, from a gap or a hundredth of a span up to `end`."""
    first = max(gap, span / 100)
    return first * 2.0 ** np.arange(np.ceil(np.log2(max(end / first, 1))))
