"""Decide between fits of different size by Schwarz's information criterion.

The criterion takes the residual for white, and coloured noise would pass for dynamics. So a
larger model must win in one of two safe ways: on the residual after whitening, or on the plain
residual with the noise taken to be everywhere as strong as at the peak of its spectrum.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lqoid.fit._records._colour import Colour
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
# A state is slow if a record lasts fewer than this many of its time constants.
_FEWEST_DECAYS = 10
# Colour leaves at least this many independent samples, and bursts discount them by at most this
# factor. Without the bounds, a residual of missing dynamics could hide all evidence for them.
_FEWEST_INDEPENDENT, _MOST_BURSTINESS = 30, 4


def is_exact(fit: Fit) -> bool:
    """Tell whether a fit reproduces the records."""
    return bool(fit.variances.max() < EXACT * fit.free_share)


def criterion(
    fit: Fit,
    redundancy: float = 1.0,
    variances: np.ndarray | None = None,
    price: float | None = None,
) -> float:
    """Give the criterion if `redundancy` samples count as one, by default on the fit's own errors.

    `price` is the penalty for a parameter, in place of the logarithm of the number of samples.
    """
    counts = fit.problem.counts
    variances = fit.levels if variances is None else variances
    misfit = counts @ np.log(variances + EXACT) + fit.fill_cost
    # Without this correction for few samples, a model with a parameter for each would win.
    crowding = counts.sum() / max(counts.sum() - fit.freedom - 1, _LEAST_SPARE)
    price = price or np.log(max(counts.sum() / redundancy, _LEAST_COUNT))
    return float(misfit / redundancy + fit.freedom * price * crowding)


def slow_rate(fit: Fit) -> float:
    """Give the rate of decay below which a state could mimic a drift."""
    return _FEWEST_DECAYS / fit.problem.duration


def is_slower(fit: Fit, other: Fit) -> bool:
    """Tell whether a fit has more states that could mimic a drift than another."""
    bar = slow_rate(fit)
    # The margin keeps a pole that both have from counting in only one.
    ours, theirs = -fit.model.basis.poles.real, -other.model.basis.poles.real
    return bool(np.sum(ours < bar) > np.sum(theirs < 2 * bar))


def advantage(challenger: Fit, holder: Fit, price: float | None = None) -> float:
    """Tell by how much the challenger's criterion is surely better."""
    better, worse = sorted((challenger, holder), key=lambda fit: fit.misfit)
    pair, counts, depth = (better, worse), better.problem.counts, better.problem.depth
    is_slow = is_slower(better, worse) or is_slower(worse, better)
    residuals, colours = [fit.residual for fit in pair], [better.colour] * 2
    if is_slow:
        # Slow states can mimic a drift and leave a residual that shows none. So trends do not
        # count, and each fit is judged with its own colour.
        residuals = [fit.problem.detrended(fit.residual) for fit in pair]
        colours = [Colour.of(residual, depth) for residual in residuals]
    errors = [c.whiten(e[:, None], depth)[:, 0] for c, e in zip(colours, residuals, strict=True)]
    # Slow states and squares are not tied to the input as closely, and can seek out any burst.
    is_loose = is_slow or bool(better.regressors.n_squared)
    bursts = _burstiness(errors[0], errors[0] if is_loose else errors[1] - errors[0], counts)
    peak = float(np.mean(better.colour.spectrum.max(axis=1)))
    if better.model.colour is None:
        peak = min(peak, max(counts.min() / _FEWEST_INDEPENDENT, 1))

    white = plain = 0.0
    for fit, residual, own, colour in zip(pair, residuals, errors, colours, strict=True):
        sign = 1 if fit is holder else -1
        white += sign * criterion(fit, bursts, _level(own, fit, colour), price)
        plain += sign * criterion(fit, peak, np.sum(residual**2, axis=1) / counts, price)
    if is_slow:
        return white
    if challenger.freedom > holder.freedom + _LARGER:
        return max(plain, white)
    return white if better.model.colour is not None else (plain + white) / 2


def _level(errors: np.ndarray, fit: Fit, colour: Colour) -> np.ndarray:
    """Give the variances (p,) of whitened errors, raised by the price of their colour."""
    counts, lags = fit.problem.counts, np.count_nonzero(colour.reflections, axis=1)
    price = colour.log_determinant(fit.problem.depth) + 2 * lags
    return (np.sum(errors**2, axis=1) / counts + 1e-100) * np.exp(price / counts)


def _burstiness(errors: np.ndarray, change: np.ndarray, counts: np.ndarray) -> float:
    """Give the noise's power where two fits differ, over its mean.

    Distortion comes in bursts, which a spare parameter fits that much more easily.
    """
    level = np.sum(errors**2, axis=1, keepdims=True) / counts[:, None] + 1e-100
    weights = change**2 / level + 1e-100
    return float(np.clip(np.average(errors**2 / level, weights=weights), 1, _MOST_BURSTINESS))


def choose(fits: Sequence[Fit]) -> Fit:
    """Pick among fits in order of preference: a later one must be clearly better."""
    best = fits[0]
    for fit in fits[1:]:
        if advantage(fit, best) > CLEAR:
            best = fit
    return best
