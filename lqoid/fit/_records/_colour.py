"""The disturbance on each output, as an autoregression: coloured noise, drift and hum."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lqoid.fit._records._states import BLOCK

MOST_LAGS = 2 * BLOCK
# A lag needs this many samples, so that the model does not fit chance.
_SAMPLES_PER_LAG = 25
# No more samples are needed to tell a colour, and more would cost time.
_MOST_SAMPLES = 2**15
# Whitening stops at this share of the variance. A residual that is smoother still is not noise.
_DEEPEST = 1e-6
# Spectra are taken on a transform this long, far longer than the model.
_SPECTRUM_LENGTH = 4096


@dataclass(frozen=True)
class Colour:
    """The reflection coefficients (p, lags) of each output's disturbance.

    A sample's `depth` is the number of unbroken samples before it, or -1 if it is missing. Each is
    predicted from as many as it has, so gaps and the starts of records need no special case.
    """

    reflections: np.ndarray

    @classmethod
    def of(cls, residual: np.ndarray, depth: np.ndarray) -> Colour:
        """Fit residuals (p, rows) by Burg's method.

        Schwarz's criterion tells whether there is a colour. The lags are those of Akaike's, since
        a drift under white noise needs many small ones.
        """
        if np.sum(depth >= 0, axis=1).min() > _MOST_SAMPLES:
            rows = np.flatnonzero((depth >= 0).any(axis=0))[-_MOST_SAMPLES:]
            residual, depth = residual[:, rows], depth[:, rows]
        forward = backward = residual
        counts = np.sum(depth >= 0, axis=1)
        found, gains, left = [], [np.zeros(len(counts))], np.ones(len(counts))
        for lag in range(1, min(MOST_LAGS, counts.max() // _SAMPLES_PER_LAG) + 1):
            usable = depth[:, lag:] >= lag
            forward, backward = forward[:, 1:] * usable, backward[:, :-1] * usable
            cross = np.einsum("pt,pt->p", forward, backward)
            power = sum(np.einsum("pt,pt->p", x, x) for x in (forward, backward))
            count = usable.sum(axis=1)
            most = np.sqrt(np.maximum(1 - _DEEPEST / left, 0)) * (count >= _SAMPLES_PER_LAG * lag)
            k = np.clip(-2 * cross / (power + 1e-300), -most, most)
            forward, backward = forward + k[:, None] * backward, backward + k[:, None] * forward
            left = left * (1 - k**2)
            found.append(k)
            gains.append(gains[-1] - count * np.log1p(-(k**2)))
        numbers = np.arange(len(gains))[:, None]
        is_coloured = np.any(gains > numbers * np.log(np.maximum(counts, 2)), axis=0)
        lags = np.argmax(gains - 2 * numbers, axis=0) * is_coloured
        reflections = np.reshape(found, (-1, len(counts))).T[:, : lags.max()]
        return cls(reflections * (np.arange(lags.max()) < lags[:, None]))

    @classmethod
    def from_filters(cls, filters: np.ndarray) -> Colour:
        """Give the colour that filters (p, taps) whiten, whatever their phase."""
        gains = np.abs(np.fft.rfft(filters, _SPECTRUM_LENGTH)) ** 2
        covariances = np.fft.irfft(1 / (gains + _DEEPEST * gains.mean(axis=1, keepdims=True)))
        taps, found = np.ones((len(filters), 1)), []
        for lag in range(1, filters.shape[1]):
            variance = np.sum(taps * covariances[:, :lag], axis=1)
            found.append(-np.sum(taps * covariances[:, lag:0:-1], axis=1) / variance)
            taps = _longer(taps, found[-1])
        return cls(np.reshape(found, (-1, len(filters))).T)

    @property
    def lags(self) -> int:
        """The length of the longest autoregression; 0 for white noise."""
        return self.reflections.shape[1]

    @cached_property
    def _gains(self) -> np.ndarray:
        """The deviation of a full prediction's error over that at each depth (p, lags + 1)."""
        later = np.cumprod(np.sqrt(1 - self.reflections[:, ::-1] ** 2), axis=1)[:, ::-1]
        return np.column_stack([later, np.ones(len(later))])

    @cached_property
    def _filters(self) -> np.ndarray:
        """The whitening filter for each depth, (p, lags + 1, lags + 1)."""
        table = np.zeros((len(self.reflections), self.lags + 1, self.lags + 1))
        table[:, :, 0] = 1.0
        for lag, k in enumerate(self.reflections.T, start=1):
            table[:, lag, : lag + 1] = _longer(table[:, lag - 1, :lag], k)
        return table * self._gains[:, :, None]

    @cached_property
    def _bands(self) -> np.ndarray:
        """The full filter as maps from a block, and from earlier ones: (p, reach, BLOCK, BLOCK)."""
        reach = 1 + -(-self.lags // BLOCK)
        taps = np.pad(self._filters[:, -1], [(0, 0), (0, (reach + 1) * BLOCK)])
        steps = np.arange(BLOCK)
        return taps[:, BLOCK * np.arange(reach)[:, None, None] + steps - steps[:, None]]

    def whiten(self, signals: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """Filter signals (p or 1, k, rows) into (p, k, rows), with zeros at missing samples.

        The first `lags` rows are right only where their depth does not reach back beyond them.
        """
        blocks = signals.reshape(len(signals), -1, BLOCK)
        white = blocks @ self._bands[:, 0]
        for back in range(1, self._bands.shape[1]):
            white[:, back:] += blocks[:, :-back] @ self._bands[:, back]
        white = white.reshape(len(depth), *signals.shape[1:])
        for k, own in enumerate(depth):
            white[k][:, own < 0] = 0.0
            if len(rows := np.flatnonzero((own >= 0) & (own < self.lags))):
                reach = own[rows].max() + 1
                past = signals[k % len(signals)][:, np.maximum(rows[:, None] - np.arange(reach), 0)]
                white[k][:, rows] = np.einsum(
                    "crl,rl->cr", past, self._filters[k, own[rows], :reach]
                )
        return white

    def log_determinant(self, depth: np.ndarray) -> np.ndarray:
        """Give what the samples with a short past add to minus twice the log-likelihood (p,)."""
        costs = np.column_stack([-2 * np.log(self._gains), np.zeros(len(depth))])
        return np.take_along_axis(costs, np.minimum(depth, self.lags), axis=1).sum(axis=1)

    @cached_property
    def spectrum(self) -> np.ndarray:
        """The power spectrum of each output's disturbance over its mean, (p, frequencies)."""
        power = np.abs(np.fft.rfft(self._filters[:, -1], _SPECTRUM_LENGTH)) ** -2.0
        return power / power.mean(axis=1, keepdims=True)

    @property
    def redundancy(self) -> np.ndarray:
        """How many samples count as one, for a signal with the disturbance's own spectrum (p,)."""
        return np.mean(self.spectrum**2, axis=1)


def _longer(taps: np.ndarray, reflection: np.ndarray) -> np.ndarray:
    """Take one step of Levinson's recursion."""
    taps = np.column_stack([taps, np.zeros(len(taps))])
    return taps + reflection[:, None] * taps[:, ::-1]
