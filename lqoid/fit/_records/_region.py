"""Where records can tell a pole, and where to look for further ones."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from lqoid.fit._engine import Fit, Sections
from lqoid.fit._records._signals import Signals

# A decay by more than this exponent in a step is over at once, and one by less than this over a
# whole piece is an integrator's.
_FLEETING, _LASTING = 30.0, 1e-4
# At the Nyquist frequency a pair's two states would be one.
_HIGHEST_TURN, _MOST_DAMPING = 0.995 * np.pi, 10.0
# Candidates: real poles and low pairs this many octaves apart, and broad pairs up to Nyquist.
_OCTAVES, _BROAD_PAIRS = 1.5, 8
# Narrow ones stand at so many peaks of the spectra of the innovations and of the residual, smoothed
# over these numbers of lines.
_PEAKS, _NARROW, _WIDE = 3, 3, 15
# Dense candidates have these damping ratios.
_DAMPINGS = (0.02, 0.08, 0.3)


@dataclass(frozen=True)
class Region:
    """The poles that these records can tell. If it `is_dense`, the candidates cover them all."""

    signals: Signals
    is_dense: bool = False
    confuses_poles = False

    def resolution(self, sections: Sections) -> np.ndarray:
        """Return the least decay that a piece shows."""
        return np.full(len(sections), 1 / self.signals.duration)

    def confined(self, sections: Sections) -> Sections:
        """Move each section to the nearest place in the region."""
        decay = np.clip(sections.decay, _LASTING / self.signals.duration, _FLEETING)
        highest = np.hypot(decay, _HIGHEST_TURN)
        frequency = np.clip(sections.frequency, decay / _MOST_DAMPING, highest)
        frequency = np.where(sections.is_pair, frequency, decay)
        return replace(sections, frequency=frequency, damping=decay / frequency)

    def candidates(self, fit: Fit) -> np.ndarray:
        """Return real poles, broad pairs, and narrow pairs at the peaks of the residual."""
        (solution,), duration, width = fit.solutions, self.signals.duration, np.pi / _BROAD_PAIRS
        rates = 4 * 2 ** -np.arange(0, np.log2(4 * duration) + _OCTAVES / 2, _OCTAVES)
        low = rates[(rates < width) & (rates > 4 / duration)]
        broad = width * (1j * np.arange(0.5, _BROAD_PAIRS) - 0.4)
        poles = [-rates + 0j, low * (1j - 0.4), broad]
        if self.is_dense:
            return np.concatenate([-rates, *(_resonators(x, duration) for x in _DAMPINGS)])
        number = max(range(len(solution.errors)), key=lambda k: len(self.signals.pieces[k]))
        piece = self.signals.pieces[number]
        spacing = 2 * np.pi / (len(piece) * piece.step)
        plain = np.where(fit.objective.known[number], solution.errors[number], 0)
        for errors, lines in (
            (solution.innovations(number), _NARROW),
            (plain, _NARROW),
            (plain, _WIDE),
        ):
            power = np.sum(np.abs(fft.rfft(errors)) ** 2, axis=0)
            smooth = ndimage.uniform_filter1d(power, lines, mode="mirror")
            peaks = np.flatnonzero(smooth == ndimage.maximum_filter1d(smooth, 2 * lines + 1))
            peaks = peaks[peaks > lines // 2]
            turns = spacing * peaks[np.argsort(-smooth[peaks])[:_PEAKS]]
            if solution.form.n_squared:  # a square shows at twice the frequency, or at its alias
                turns = np.concatenate([turns, turns / 2, np.pi / piece.step - turns[:1] / 2])
            poles.append(1j * np.minimum(turns, _HIGHEST_TURN) - spacing * lines / 2)
        return np.concatenate(poles)


def _resonators(damping: float, duration: float) -> np.ndarray:
    """Return poles that are their own width apart, from those that a record resolves to Nyquist."""
    return np.exp(np.arange(np.log(np.pi), -np.log(damping * duration), -2 * damping)) * (
        1j - damping
    )
