"""Decide between fits of different size by Schwarz's information criterion.

The criterion takes the residual for white, and coloured noise would pass for dynamics. So a
larger model must win in one of two safe ways: on the residual after whitening, or on the plain
residual with the noise taken to be everywhere as strong as at the peak of its spectrum.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lqoid.fit._records._regression import Fit

# Below this relative variance of the residual the records are reproduced, and no state is added.
EXACT = 1e-15
# A difference in the criterion that counts as evidence.
CLEAR = 2.0
# With more parameters than this share of the samples, the rest no longer show the noise.
SPARE_FREEDOM = 1 / 3
# With no samples to spare, this many are assumed, which makes the penalty huge but finite.
_LEAST_SPARE = 1e-3
# The price counts at least this many samples, so that it stays above Akaike's price of 2.
_LEAST_COUNT = 8
# Freedom is an effective count, so a fit is larger only if it has this much more.
_LARGER = 0.5
# The peak of the noise spectrum is sought on a transform this long, far longer than the model.
_SPECTRUM_LENGTH = 512
# Colour leaves at least this many independent samples, and bursts discount them by at most this
# factor. Without the bounds, a residual of missing dynamics could hide all evidence for them.
_FEWEST_INDEPENDENT, _MOST_BURSTINESS = 30, 4


def is_exact(fit: Fit) -> bool:
    """Tell whether a fit reproduces the records."""
    return bool(fit.noise.max() < EXACT)


def criterion(
    fit: Fit,
    redundancy: float = 1.0,
    variances: np.ndarray | None = None,
    price: float | None = None,
) -> float:
    """Give the criterion if `redundancy` samples count as one, by default on the plain residual.

    `price` is the penalty for a parameter, in place of the logarithm of the number of samples.
    """
    counts = fit.problem.counts
    variances = fit.errors / counts if variances is None else variances
    misfit = counts @ np.log(variances + EXACT) + fit.fill_cost
    # Without this correction for few samples, a model with a parameter for each would win.
    crowding = counts.sum() / max(counts.sum() - fit.freedom - 1, _LEAST_SPARE)
    price = price or np.log(max(counts.sum() / redundancy, _LEAST_COUNT))
    return float(misfit / redundancy + fit.freedom * price * crowding)


def advantage(challenger: Fit, holder: Fit, price: float | None = None) -> float:
    """Tell by how much the challenger's criterion is surely better."""
    ours, theirs = _Noise.of(challenger), _Noise.of(holder)
    noise = ours if challenger.misfit < holder.misfit else theirs
    margins = (
        criterion(holder, noise.peak, price=price) - criterion(challenger, noise.peak, price=price),
        criterion(holder, noise.burstiness, theirs.innovations, price)
        - criterion(challenger, noise.burstiness, ours.innovations, price),
    )
    return max(margins) if challenger.freedom > holder.freedom + _LARGER else sum(margins) / 2


def choose(fits: Sequence[Fit]) -> Fit:
    """Pick among fits in order of preference: a later one must be clearly better."""
    best = fits[0]
    for fit in fits[1:]:
        if advantage(fit, best) > CLEAR:
            best = fit
    return best


class _Noise(NamedTuple):
    """The residuals of a fit as autoregressive noise.

    `innovations` (p,) are the variances after whitening, and `peak` is the highest value of the
    spectrum over its mean. `burstiness` is the kurtosis of the innovations over a Gaussian's:
    distortion comes in bursts, which a spare parameter fits that much more easily.
    """

    innovations: np.ndarray
    peak: float
    burstiness: float

    @classmethod
    def of(cls, fit: Fit) -> _Noise:
        variances, peaks, kurtoses = [], [], []
        for residual, runs in zip(fit.residual, fit.problem.runs, strict=True):
            now, past = residual[runs[0]], residual[runs[1:]]
            weights = np.linalg.lstsq(past.T, now, rcond=None)[0] if len(past) else np.zeros(0)
            squares = (now - weights @ past) ** 2 + 1e-100
            least = np.min(np.abs(np.fft.rfft(np.r_[1, -weights], _SPECTRUM_LENGTH)) ** 2)
            variances.append(squares.mean())
            peaks.append(squares.mean() / (least * np.mean(now**2) + 1e-100))
            kurtoses.append(np.mean(squares**2) / squares.mean() ** 2)
        peak = np.clip(np.mean(peaks), 1, max(fit.problem.counts.min() / _FEWEST_INDEPENDENT, 1))
        return cls(
            np.array(variances),
            float(peak),
            float(np.clip(np.mean(kurtoses) / 3, 1, _MOST_BURSTINESS)),
        )
