"""Bad samples in records: a logger's fill values, and spikes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from lqoid.fit._result import BAD_SAMPLE
from lqoid.samples import Segment

# What loggers write for a missing sample, of either sign; and anything from the last size up.
_FILLS = (99, 99.9, 999, 999.9, 999.99, 9999, 9999.9, 32767, 32768, 65535, 99999, 999999)
_HUGE = 1e30
# A fill value lies this many times the range of the other samples away from them.
_FAR = 5
# A sample is held against the median of this many around it, and its size against that of more.
_NEIGHBOURS, _SURROUNDINGS = 7, 31
# Before any fit, a sample is suspect if it stands out by this many times this quantile of all. A
# false suspect only sits out the first fit.
_SUSPECT, _SUSPECT_QUANTILE = 4, 0.97
# In a residual the bar is this many times this quantile, about 8 deviations of Gaussian noise.
_BAD, _BAD_QUANTILE = 4, 0.95
# Distortion comes in bursts, so a spike must also be this many times the residual around it.
_ISOLATED = 10
# Smaller errors than this share of an output's deviation are round-off.
_NEGLIGIBLE = 1e-6


def fill_values(signal: np.ndarray, is_output: bool) -> np.ndarray:
    """Mark the fill values in (nt, channels).

    An input may well rest at one level far from the others, so only the usual fill values count
    there. In an output, any such level does.
    """
    marks = np.abs(signal) >= _HUGE
    for values, own in zip(signal.T, marks.T, strict=True):
        for extreme in (np.min, np.max):
            known = values[~np.isnan(values) & ~own]
            level = extreme(known) if len(known) else np.nan
            others = known[known != level]
            is_usual = np.isclose(abs(level), _FILLS, rtol=1e-6).any()
            is_repeated = is_output and 1 < len(known) - len(others) < len(others)
            if len(others) and (is_usual or is_repeated):
                own |= (values == level) & (
                    0 < _FAR * np.ptp(others) < np.abs(others - level).min()
                )
    return marks


def suspects(records: Sequence[Segment]) -> list[np.ndarray]:
    """Mark the outputs that stand far out from their neighbours, (nt, p) for each record."""
    jumps = [np.abs(_off_median(part.y)) for part in records]
    bar = _SUSPECT * _quantile(jumps, _SUSPECT_QUANTILE)
    return [(jump > bar) & (bar > 0) for jump in jumps]


def spikes(measured: Sequence[np.ndarray], fitted: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Mark the spikes in outputs (nt, p) of unit variance, given those of a model."""
    residuals = [y - own for y, own in zip(measured, fitted, strict=True)]
    sizes = [np.abs(e - np.nan_to_num(_running_median(e, _SURROUNDINGS))) for e in residuals]
    bar = np.maximum(_BAD * _quantile(sizes, _BAD_QUANTILE), _NEGLIGIBLE)
    rare = _quantile([np.abs(y) for y in fitted], _BAD_QUANTILE)
    marks = [size > bar for size in sizes]
    for mark, size, y in zip(marks, sizes, fitted, strict=True):
        if mark.any():
            # At rare amplitudes it may be the model that is wrong, as under saturation.
            mark &= (np.abs(y) < rare) | (size > np.abs(y))
            mark &= size > _ISOLATED * _running_median(size, _SURROUNDINGS)
    return [mark | own for mark, own in zip(marks, _needles(residuals), strict=True)]


def _needles(residuals: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Mark single samples that stand out from a smooth residual, which hides them otherwise."""

    def around(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, [(1, 1), (0, 0)], constant_values=np.nan)
        return np.array([padded[:-2], padded[2:]])

    bends = [e - around(e).mean(axis=0) for e in residuals]
    bar = np.maximum(_BAD * _quantile([np.abs(b) for b in bends], _BAD_QUANTILE), _NEGLIGIBLE)
    marks = [np.abs(bend) > bar for bend in bends]
    for mark, bend in zip(marks, bends, strict=True):
        if mark.any():
            # A needle bends each neighbour back by half, as a jump or a kink does not.
            mark &= np.all(np.abs(around(bend) + bend / 2) < np.abs(bend) / 4, axis=0)
            mark &= np.abs(bend) > _ISOLATED * _running_median(np.abs(bend), _SURROUNDINGS)
    return marks


def _off_median(values: np.ndarray) -> np.ndarray:
    return values - _running_median(values, _NEIGHBOURS)


def _running_median(values: np.ndarray, length: int) -> np.ndarray:
    medians = np.full(values.shape, np.nan)
    for column, own in zip(values.T, medians.T, strict=True):
        if (known := ~np.isnan(column)).any():
            own[known] = ndimage.median_filter(column[known], length, mode="mirror")
    return medians


def _quantile(sizes: Sequence[np.ndarray], share: float) -> np.ndarray:
    columns = [column[~np.isnan(column)] for column in np.vstack(sizes).T]
    return np.array([np.quantile(column, share) if len(column) else np.inf for column in columns])


def without(records: Sequence[Segment], marks: Sequence[np.ndarray]) -> list[Segment]:
    """Give the records with the marked outputs missing."""
    return [
        part._replace(y=np.where(mark, np.nan, part.y)) if mark.any() else part
        for part, mark in zip(records, marks, strict=True)
    ]


def list_spikes(records: Sequence[Segment], marks: Sequence[np.ndarray]) -> np.ndarray:
    """Give the marked outputs as `BAD_SAMPLE` entries."""
    found = [
        ("y", part.start + row * part.dt, np.nan, output, -1, -1, part.record, np.nan)
        for part, mark in zip(records, marks, strict=True)
        for row, output in np.argwhere(mark)
    ]
    return np.array(found, BAD_SAMPLE)
