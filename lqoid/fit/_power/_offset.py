"""A meter's negative offset. It belongs to the readings, and not to the model of their power.

A positive one cannot be told from a floor, and becomes a feedthrough.
"""

from dataclasses import replace

import numpy as np

from lqoid.fit._engine import Fit
from lqoid.samples import PowerSamples

# An offset takes the readings at the lowest power at least this share of its way below zero.
_SHOWN = 0.5
# The median of this many readings tells that, whatever a single one does.
_LOWEST = 3
# Three standard errors of a median, in median absolute deviations over the root of the count.
_SIGNIFICANT = 5.6


def offset_of(fit: Fit) -> np.ndarray:
    """Return each output's constant (p, 1), where it takes the readings below zero; else 0."""
    solution = fit.solutions[0]
    constant = np.minimum(solution.coefficients[:, :1], 0) * fit.objective.has_feedthrough
    return constant * (solution.power.min(axis=1, keepdims=True) < _SHOWN * constant)


def offset_beside(samples: PowerSamples, power: np.ndarray) -> np.ndarray:
    """Return the same for readings that are scored, from their distance to a model's `power`."""
    offset = np.zeros((len(power), 1))
    for k in np.flatnonzero(samples.seen.sum(axis=1) >= _LOWEST):
        values, fitted = samples.values[k, samples.seen[k]], power[k, samples.seen[k]]
        lower = np.argsort(fitted)[: max(len(fitted) // 2, _LOWEST)]
        gaps = (values - fitted)[lower]
        gap = np.median(gaps)
        if gap < -_SIGNIFICANT * np.median(np.abs(gaps - gap)) / np.sqrt(len(gaps)):
            offset[k] = min(max(gap, np.median(values[lower[:_LOWEST]]) / _SHOWN), 0)
    return offset


def without_offset(samples: PowerSamples, offset: np.ndarray) -> PowerSamples:
    """Take an `offset` (p, 1) off the readings."""
    return replace(samples, values=(samples.values - offset) * samples.seen)
