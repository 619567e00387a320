"""The colour of a disturbance: an autoregression, fitted by the Yule-Walker equations.

It runs over the known samples of an output, as if they had no gaps between them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, linalg, signal
from scipy.linalg import blas

# The most lags, and the samples that each one needs.
_MOST_LAGS, _SAMPLES_A_LAG = 32, 10
# The spectrum gets a floor of this share of its mean. What lies far below is a stop band or a
# smooth misfit, and must not get all the weight.
_FLOOR = 1e-4
# With so few lags and so high a floor, a colour has no notch for a ringing mode.
_BROAD = (4, 0.03)
# A lag pays this chi-square: twice Akaike's, so that white noise seldom gets one.
_LAG_PENALTY = 4.0


@dataclass(frozen=True)
class Colour:
    """The autocorrelation at the lags from 0 to the order of the autoregression."""

    correlations: np.ndarray

    @classmethod
    def white(cls) -> Colour:
        return cls(np.ones(1))

    @classmethod
    def of(cls, residuals: Sequence[np.ndarray], is_broad: bool = False) -> Colour:
        """Fit stretches (outputs, samples), whose outputs are alike in size.

        A colour that `is_broad` follows the slope of their spectrum, but none of its peaks.
        """
        most, floor = _BROAD if is_broad else (_MOST_LAGS, _FLOOR)
        count, longest = (f([x.shape[1] for x in residuals]) for f in (sum, max))
        most = min(most, count // _SAMPLES_A_LAG, longest - 1)
        products = np.zeros(most + 1)
        for x in (x for x in residuals if x.size):
            length = fft.next_fast_len(x.shape[1] + most + 1, real=True)
            power = np.sum(np.abs(fft.rfft(x, length)) ** 2, axis=0)
            products += fft.irfft(power, length)[: most + 1]
        if not products[0] > 0:
            return cls.white()
        correlations = np.append(1, products[1:] / products[0] / (1 + floor))
        deviations = np.linalg.cholesky(linalg.toeplitz(correlations)).diagonal()
        deviance = 2 * count * np.log(deviations) + _LAG_PENALTY * np.arange(most + 1)
        return cls(correlations[: 1 + deviance.argmin()])

    @property
    def order(self) -> int:
        return len(self.correlations) - 1

    @cached_property
    def _opening(self) -> np.ndarray:
        """The filter of the first samples, which have fewer before them; the last row is full."""
        root = np.linalg.cholesky(linalg.toeplitz(self.correlations))
        return linalg.solve_triangular(root, np.eye(len(root)), lower=True) * root[-1, -1]

    @property
    def taps(self) -> np.ndarray:
        """The prediction-error filter, whose first tap is 1."""
        return self._opening[-1, ::-1]

    @property
    def innovation_share(self) -> float:
        """The share of the variance that cannot be predicted."""
        return float(self._opening[0, 0] ** 2)

    @property
    def spectrum(self) -> np.ndarray:
        """The power over its mean, from zero to Nyquist. So many samples count as one there."""
        return self.innovation_share / np.abs(fft.rfft(self.taps, 16 * _MOST_LAGS)) ** 2

    @cached_property
    def _blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """What a block of samples adds to its own innovations, and to those of the next."""
        size = max(self.order, 8)
        row = np.pad(self.taps, (0, 2 * size - self.order - 1))
        band = linalg.toeplitz(np.eye(size)[0], row)
        return band[:, :size].copy(), band[:, size:].copy()

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """Return the innovations of (rows, samples). Matrix products beat a filter here."""
        if not (self.order and values.size):
            return values
        (own, following), (n_rows, length) = self._blocks, values.shape
        blocks = np.empty((n_rows, -(-length // len(own)) * len(own)))
        blocks[:, :length], blocks[:, length:] = values, 0
        blocks = blocks.reshape(-1, len(own))
        result = blocks @ own
        if len(blocks) > 1:
            blas.dgemm(1.0, following.T, blocks[:-1].T, 1.0, result[1:].T, overwrite_c=True)
        result, head = result.reshape(n_rows, -1)[:, :length], min(self.order, length)
        result[:, :head] = values[:, :head] @ self._opening[:head, :head].T
        return result

    def coloured(self, innovations: np.ndarray) -> np.ndarray:
        """Return the disturbance that innovations (..., samples) make from rest."""
        return signal.lfilter([1.0], self.taps, innovations)
