"""The noise and the bad samples of a kernel, by the engine's model of them."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from lqoid.fit._engine import Noise, estimate_noise, outliers, squares
from lqoid.samples import Block, Domain, spread

# A sum of modes is exact to this share of a value, and of any value above the second share of its
# channel's largest.
_ROUND_OFF, _SMALLEST = 1e-9, 0.01
# The median modulus of real Gaussian noise, in deviations. That of complex noise is a little more.
_MEDIAN = 0.6745
# A median is taken over this many samples of a channel.
_PROBE = 2000
# A sample tells nothing of the noise if the fit absorbs more than this share of it, unless most do.
_ABSORBED = 0.3
# Without a model, a sample is suspect at this many times the size, or the steps, of its neighbours.
_GROSS = 30.0
# Differences of this order take out a wave of six samples to a period, and raise a spike a
# hundredfold. A spike must leave under this share of their squares; a mere corner leaves twice it.
_DIFFERENCES, _LEFT_BY_SPIKE = 8, 0.005
# A response in time has begun once this many samples have reached this share of this quantile.
_ONSET_SAMPLES, _ONSET, _PEAKS = 3, 0.1, 0.95


def by_channel(array: np.ndarray) -> np.ndarray:
    """Turn (rows, columns, p, m1, m) into (channels, rows, columns)."""
    return np.ascontiguousarray(array.reshape(*array.shape[:2], -1).transpose(2, 0, 1))


def by_sample(array: np.ndarray, block: Block) -> np.ndarray:
    """Undo `by_channel`."""
    return array.transpose(1, 2, 0).reshape(*array.shape[1:], *block.values.shape[2:])


def noise_of(block: Block, fitted: np.ndarray, leverages: np.ndarray | None = None) -> Noise:
    """Return the noise of each sample, and the misfit as the norm spreads it."""
    seen, stated, unit = block.seen, None, np.ones(1)
    if block.has_std and block.precision is not None:
        stated = by_channel(1 / np.where(seen, block.precision, 1))
    if block.emphasis is not None:
        unit = by_channel(1 / block.emphasis)
    if leverages is not None:
        seen = seen & (leverages <= np.maximum(_ABSORBED, _quantile(leverages, seen, 0.75)))
    residual, power, seen = map(by_channel, (block.values - fitted, squares(fitted), seen))
    noise = estimate_noise(residual, power, seen, stated, unit)
    return Noise(*(by_sample(x, block) for x in (noise.variance, noise.misfit, noise.excess)))


def round_off(block: Block, precision: float) -> np.ndarray:
    """Return the least variance of each sample. An empty channel gets the noise of a guess."""
    power = squares(block.values)
    peaks = power.max(axis=(0, 1))
    others = peaks.max(axis=(1, 2), keepdims=True)
    empty = (peaks == 0) * np.where(others > 0, others, peaks.max() or 1) * _ROUND_OFF
    return max(_ROUND_OFF, precision) ** 2 * (power + _SMALLEST**2 * peaks) + empty


def find_outliers(
    block: Block, fitted: np.ndarray, variance: np.ndarray, floor: np.ndarray, domain: Domain
) -> np.ndarray:
    """Mark the samples that lie far off a fit, whose errors have about this `variance`."""
    errors, seen = squares(block.values - fitted), block.seen
    if block.has_std and block.precision is not None:  # not shared with a mirror image here
        variance = 1 / np.where(seen, block.precision, 1)
    median = _quantile(errors / variance, seen, 0.5)
    if not block.has_std:  # relative noise vanishes at a zero crossing, but a fit's error does not
        variance = ndimage.maximum_filter1d(variance, 3, axis=1)
    sizes = np.sqrt(errors / (median / _MEDIAN**2 * variance + floor))
    return _after_onset(
        by_sample(outliers(by_channel(sizes), by_channel(seen)), block), block, domain
    )


def _quantile(values: np.ndarray, seen: np.ndarray, share: float) -> np.ndarray:
    """Return a quantile of each channel, from a spread of its samples."""
    probe = np.divmod(spread(len(values) * values.shape[1], _PROBE), values.shape[1])
    ordered = np.sort(np.where(seen[probe], values[probe], np.inf), axis=0)
    return np.take_along_axis(ordered, (share * seen[probe].sum(axis=0)).astype(int)[None], axis=0)


def find_suspects(block: Block, domain: Domain) -> np.ndarray:
    """Mark the samples that would mislead QuadBT, judged without a model."""
    sizes, seen = by_channel(np.abs(block.values)), by_channel(block.seen)
    # The derivative of a resonance stands out by the square of what its value does.
    gross = _GROSS ** (1 + (block.is_derivative and domain == "frequency"))
    is_high = np.zeros(sizes.shape, bool)
    is_high[..., 3:] = sizes[..., 3:] > gross * sizes[..., :-3]
    is_high[..., :-3] |= sizes[..., :-3] > gross * sizes[..., 3:]
    marks = outliers(sizes, seen, gross, is_high)
    if domain == "frequency" and block.name == "h1":  # a dropout, or an overflow of the input
        inverse = 1 / np.maximum(sizes, np.finfo(float).tiny ** 0.5)
        marks |= outliers(inverse, seen, gross, seen)
    steps = np.abs(np.diff(by_channel(block.values)))
    if steps.shape[2] >= 6:  # a jump away and back, beside the two steps on either side
        near = np.lib.stride_tricks.sliding_window_view(steps, 6, axis=2)
        around = np.maximum(*(np.maximum(near[..., k], near[..., k + 1]) for k in (0, 4)))
        marks[..., 3:-3] |= seen[..., 3:-3] & (
            np.minimum(near[..., 2], near[..., 3]) > gross * around
        )
    if domain == "time" and block.order == 1:
        marks |= _off_the_curve(by_channel(block.values), seen)
    return _after_onset(by_sample(marks, block), block, domain)


def _off_the_curve(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Mark the samples of a time response that alone break its smoothness, however steep it is.

    A model would take an early one for a burst of fast modes.
    """
    if values.shape[2] < 2 * _DIFFERENCES:
        return np.zeros(values.shape, bool)
    pattern = np.diff(np.eye(_DIFFERENCES + 1), _DIFFERENCES, axis=0)[0]
    rough = np.diff(np.where(seen, values, np.nan), _DIFFERENCES)
    ends = [(0, 0), (0, 0), (_DIFFERENCES // 2,) * 2]
    rough, known = (np.pad(x, ends) for x in (np.nan_to_num(rough), 1.0 * ~np.isnan(rough)))

    def summed(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return ndimage.correlate1d(x, weights, mode="constant")

    # Near an end or a gap, too little of the pattern shows to tell it.
    shown = summed(known, pattern**2)
    explained = summed(rough, pattern) ** 2 / np.where(2 * shown > pattern @ pattern, shown, np.inf)
    return explained > (1 - _LEFT_BY_SPIKE) * summed(rough**2, np.ones(2 * _DIFFERENCES + 1))


def _after_onset(marks: np.ndarray, block: Block, domain: Domain) -> np.ndarray:
    """Unmark the dead time and the onset of a response in time, however abrupt that is."""
    if domain == "frequency" or not marks.any():
        return marks
    return marks & (_high_counts(block) > _ONSET_SAMPLES) & past_dead_time(block)


def past_dead_time(block: Block) -> np.ndarray:
    """Mark the times after twice the dead time. Until then, the poles for it leave a misfit."""
    lead = np.sum(_high_counts(block) == 0, axis=1, keepdims=True)
    return np.arange(len(block.columns)).reshape(-1, 1, 1, 1) >= 2 * lead + _ONSET_SAMPLES


def _high_counts(block: Block) -> np.ndarray:
    sizes = np.abs(block.values)
    return np.cumsum(sizes > _ONSET * np.quantile(sizes, _PEAKS, axis=1, keepdims=True), axis=1)


def mirror_images(table: np.ndarray) -> np.ndarray:
    """Swap the arguments of a square table, which conjugates the quadrant of the differences."""
    first, *rest = (
        x.transpose(1, 0, 2, 4, 3) for x in np.split(table, table.shape[1] // len(table), 1)
    )
    return np.concatenate([first, *(x.conj() for x in rest)], axis=1)


def symmetrised(block: Block) -> Block:
    """Average each sample of a square table with its mirror image."""
    if block.precision is None:
        return replace(block, values=(block.values + mirror_images(block.values)) / 2)
    weighted, total = (
        x + mirror_images(x) for x in (block.values * block.precision, block.precision)
    )
    precision = total / 2 if block.has_std else None if total.all() else 1.0 * (total > 0)
    return replace(block, values=weighted / np.where(total > 0, total, 1), precision=precision)


def bridged(block: Block) -> np.ndarray:
    """Return the values of `h1`, with lines between the samples in place of the missing ones."""
    values, seen, points = by_channel(block.values).copy(), by_channel(block.seen), block.columns
    for line, known in zip(values[:, 0], seen[:, 0], strict=True):
        if known.any():
            line[~known] = np.interp(points[~known], points[known], line[known])
    return by_sample(values, block)
