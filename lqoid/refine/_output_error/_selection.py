"""Decide between fits of different size by Schwarz's information criterion.

The criterion takes the residual for white, and coloured noise would pass for dynamics. So a
larger model must win in one of two safe ways: on the residual after whitening, or on the plain
residual with the noise taken to be everywhere as strong as at the peak of its spectrum.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lqoid.refine._output_error._regression import Fit

# Below this relative variance of the residual the records are reproduced, and no state is added.
EXACT = 1e-15


def is_exact(fit: Fit) -> bool:
    """Tell whether a fit reproduces the records."""
    return bool(fit.noise.max() < EXACT)


def criterion(fit: Fit, redundancy: float = 1.0, variances: np.ndarray | None = None) -> float:
    """Give the criterion if `redundancy` samples count as one, by default on the plain residual."""
    counts = fit.problem.counts
    variances = fit.errors / counts if variances is None else variances
    misfit = counts @ np.log(variances + EXACT) + fit.fill_cost
    # Without this correction for few samples, a model with a parameter for each would win.
    crowding = counts.sum() / max(counts.sum() - fit.freedom - 1, 1e-3)
    price = np.log(max(counts.sum() / redundancy, 8)) * crowding
    return float(misfit / redundancy + fit.freedom * price)


def advantage(challenger: Fit, holder: Fit) -> float:
    """Tell by how much the challenger's criterion is surely better."""
    (ours, our_peak), (theirs, their_peak) = _whitened(challenger), _whitened(holder)
    redundancy = our_peak if challenger.misfit < holder.misfit else their_peak
    margins = (
        criterion(holder, redundancy) - criterion(challenger, redundancy),
        criterion(holder, variances=theirs) - criterion(challenger, variances=ours),
    )
    return max(margins) if challenger.freedom > holder.freedom + 0.5 else sum(margins) / 2


def choose(fits: Sequence[Fit]) -> Fit:
    """Pick among fits in order of preference: a later one must be clearly better."""
    best = fits[0]
    for fit in fits[1:]:
        if advantage(fit, best) > 2:
            best = fit
    return best


def _whitened(fit: Fit) -> tuple[np.ndarray, float]:
    """Model each residual as autoregressive.

    Gives the variances of the innovations, and the peak of the spectra over their mean.
    """
    variances, peaks = [], []
    for residual, runs in zip(fit.residual, fit.problem.runs, strict=True):
        now, past = residual[runs[0]], residual[runs[1:]]
        coefficients = np.linalg.lstsq(past.T, now, rcond=None)[0] if len(past) else np.zeros(0)
        innovation = np.mean((now - coefficients @ past) ** 2)
        least = np.min(np.abs(np.fft.rfft(np.r_[1, -coefficients], 512)) ** 2)
        variances.append(innovation)
        peaks.append(innovation / (least * np.mean(now**2) + 1e-300))
    return np.array(variances), float(
        np.clip(np.mean(peaks), 1, max(fit.problem.counts.min() / 30, 1))
    )
