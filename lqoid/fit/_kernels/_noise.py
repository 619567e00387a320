"""The variance of the noise, estimated from what a fit leaves.

It is a level for each channel, times a mix of an absolute and a relative part, times a smooth trend
along the axis. A part is kept only if it clearly matters: weights that are somewhat off cost little
accuracy, and channels that share their weights share their work.
"""

import numpy as np
from scipy import ndimage

from lqoid.samples import spread

# A part must raise the log-likelihood of a sample by half of this, beyond what chance would. Then
# ignoring it would cost about a tenth of the information.
_MATERIAL = 0.1
# The mix is chosen among this many floors, on a spread of about this many samples.
_FLOORS, _PROBE = 16, 40_000
# The trend has at most this many windows. Each must hold so many lines and real values that a
# missing mode, taken for noise at first, still gains more than chance.
_MOST_WINDOWS, _WINDOW_LINES, _WINDOW_VALUES = 32, 16, 64
# A squared error counts for at most this many variances, so that a few cannot hide the others.
_CLIP = 16.0
# By chance alone, the rough part of a window's residual is hardly less than the first share of it.
# The second share always counts as noise, which bounds the spread of the weights.
_SMOOTH, _LEAST_ROUGH = 0.5, 1e-4
# Heavy tails raise the bar for a mode by at most this factor.
_MOST_INFLATION = 20.0
# By chance, a parameter of the noise gains a chi-square of 1, and seldom this.
_CHANCE = 4
# This share of the samples is too small to tell where the relative part ends.
_FEW = 0.05
# Samples show their noise while the fit leaves them this share of their freedom.
LEAST_FREEDOM = 0.25


def noise_variances(
    errors: np.ndarray, power: np.ndarray | None, seen: np.ndarray, parts: int
) -> np.ndarray:
    """Return the variance of each sample, from squared `errors` of shape (lines, p, m).

    `power` is that of the fitted response; None if the noise is known but for its level. A sample
    has `parts` real values.
    """
    counts = np.maximum(seen.sum(axis=0), 1)

    def level(shape: np.ndarray, axis: tuple[int, ...]) -> np.ndarray:
        ratios = errors / shape * seen
        total = np.maximum(seen.sum(axis, keepdims=True), 1)
        mean = ratios.sum(axis, keepdims=True) / total
        for _ in range(2):
            mean = np.minimum(ratios, _CLIP * mean).sum(axis, keepdims=True) / total
        return np.maximum(mean, np.finfo(float).tiny ** 0.25 * (ratios.max() or 1))

    def matters(change: np.ndarray, n_parameters: int) -> bool:
        """Tell whether to multiply the variances, which are right on average, by `change`."""
        gain = -np.sum(np.log(change) * seen) / counts.sum()
        return gain > _MATERIAL + _CHANCE * n_parameters / (parts * counts.sum())

    shape = np.ones((1, 1, 1))
    if power is not None:
        mixed = variance_shape(power, errors, seen)
        if matters(mixed * level(mixed, (0,)) / level(shape, (0,)), counts.size):
            shape = mixed
        levels = level(shape, (0,))
        trend, n_windows = _trend(errors / (shape * levels), seen, parts)
        if matters(trend, n_windows):
            shape = shape * trend
    levels = level(shape, (0,))
    by_output = levels.mean(axis=2, keepdims=True)
    product = by_output * np.mean(levels / by_output, axis=1, keepdims=True)
    levels = levels if matters(levels / product, counts.size) else product
    return np.broadcast_to(shape * levels, errors.shape)


def variance_shape(power: np.ndarray, errors: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return ``floor + power``, with each channel's floor that makes its errors most likely."""
    largest = power.max(axis=0)
    power = power / np.where(largest > 0, largest, 1)
    lines = spread(len(power), max(_PROBE // power[0].size, _WINDOW_VALUES))
    probe, errors, seen = power[lines], errors[lines], seen[lines]
    # Below the smallest few samples, nothing would bound their weights.
    lowest = np.clip(
        np.quantile(np.where(seen, probe, 1), _FEW, axis=0), np.finfo(float).eps, _FEW**2
    )
    floors, counts = np.geomspace(10, lowest, _FLOORS), np.maximum(seen.sum(axis=0), 1)
    shapes = floors[:, None] + probe
    surprise = np.log(np.sum(errors * seen / shapes, axis=1) + np.finfo(float).tiny)
    surprise += np.sum(np.log(shapes) * seen, axis=1) / counts
    return np.take_along_axis(floors, surprise.argmin(axis=0)[None], axis=0)[0] + power


def rough_share(residual: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Return how much of the weighted residual around each sample may be noise.

    What a missing mode leaves is smooth along the lines. Taken for noise, it would lose the very
    weight that is needed to find that mode.
    """
    if len(residual) < _WINDOW_LINES:
        return np.ones((1, 1, 1))
    window = np.ones(_WINDOW_LINES * (1 if np.iscomplexobj(residual) else 2) - 1)
    whole = good[:-2] & good[1:-1] & good[2:]
    # The second difference of white noise has six times its variance.
    rough, total = (
        ndimage.correlate1d(np.abs(x) ** 2 * whole, window, axis=0)
        for x in (np.diff(residual, 2, axis=0) / 6**0.5, residual[1:-1])
    )
    share = np.divide(rough, _SMOOTH * total, out=np.ones(total.shape), where=total > 0)
    return np.pad(np.clip(share, _LEAST_ROUGH, 1), [(1, 1), (0, 0), (0, 0)], mode="edge")


def inflation(squares: np.ndarray, count: float, rough: np.ndarray | None = None) -> float:
    """Return how much more than even, Gaussian noise their `rough` share can feign a mode by."""
    total, noise = squares.sum() or 1.0, squares if rough is None else rough * squares
    return float(np.clip(count * (np.linalg.norm(noise) / total) ** 2 / 3, 1, _MOST_INFLATION))


def _trend(ratios: np.ndarray, seen: np.ndarray, parts: int) -> tuple[np.ndarray, int]:
    """Return the smooth mean of the ratios along the lines, and the number of its windows."""
    counts = seen.sum(axis=(1, 2))
    lines = np.flatnonzero(counts)
    n_windows = min(
        _MOST_WINDOWS, len(lines) // _WINDOW_LINES, parts * counts.sum() // _WINDOW_VALUES
    )
    if n_windows < 2:
        return np.ones((1, 1, 1)), 0
    means = np.sum(ratios * seen, axis=(1, 2))[lines] / counts[lines]
    windows = np.array_split(np.arange(len(lines)), n_windows)
    levels = np.array([np.minimum(means[w], _CLIP * np.median(means[w])).mean() for w in windows])
    logs = np.log(np.maximum(levels, np.finfo(float).eps * levels.max()) + np.finfo(float).tiny)
    trend = np.exp(np.interp(np.arange(len(counts)), [lines[w].mean() for w in windows], logs))
    return (trend * (np.mean(np.minimum(means / trend[lines], _CLIP)) or 1))[
        :, None, None
    ], n_windows
