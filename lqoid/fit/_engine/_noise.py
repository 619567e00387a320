"""The one model of the noise, and the outliers.

What a model misses is smooth along the samples, or rings, and so can be predicted from the two
samples before. Noise cannot. So the noise is read from the error of that prediction, which hardly
depends on how good the model is, and the rest of the residual is misfit.

The variance of the noise is a level for each channel, times a mix of an absolute and a relative
part, times a smooth trend along each axis. Arrays have the shape (channels, rows, columns).
"""

from dataclasses import dataclass

import numpy as np

from lqoid.samples import spread

# A part of the noise model must raise the log-likelihood of a value by half of this, beyond twice
# its parameters. Ignoring it would then cost about a tenth of the information.
_MATERIAL = 0.1
# The mix is chosen among this many floors, on about this many samples, or this many a channel.
_FLOORS, _PROBE, _CHANNEL_PROBE = 12, 2000, 64
# The floor lies above this share of the powers. Nothing would bound the weights of those.
_FEW = 0.05
# The relative part is extrapolated to this many times the largest power at which noise was seen.
_REACH = 4.0
# A window of the trend holds this many values, which tell its variance to a quarter.
_WINDOW_VALUES, _MOST_WINDOWS = 32, 32
# A squared error counts for at most this many variances, so that a few cannot hide the others.
_CLIP = 16.0
# The predictor is fitted to this many rows or channels.
_PROBED_LINES = 24
# One filter does clearly worse than another if it leaves this many times as much.
_CLEARLY = 1.3
# Misfit is told from chance at this many standard errors. Where the noise is uneven, a false one
# from its loud part would drown all the quiet samples, so it takes the second number.
_SIGNIFICANT, _BEYOND_DOUBT = 2.0, 4.0
# An outlier is this many times the deviation of the noise, and the median of the window around it.
# The skirts of a resonance fall too slowly for that, and so does any run of over three samples.
_FAR_OUT, _WINDOW = 8.0, np.arange(-3, 4)
_TINY = np.finfo(float).tiny ** 0.5


@dataclass(frozen=True)
class Noise:
    """The variance of each sample's noise, and the mean square of the misfit.

    `excess` is each sample's own estimate of its squared misfit. Noise adds as much as it takes.
    """

    variance: np.ndarray
    misfit: np.ndarray
    excess: np.ndarray


def estimate_noise(
    residual: np.ndarray,
    power: np.ndarray,
    seen: np.ndarray,
    stated: np.ndarray | None = None,
    unit: np.ndarray | float = 1.0,
) -> Noise:
    """Split a residual into noise and misfit.

    Parameters
    ----------
    power : the squared size of the fitted values.
    stated : variances that are known but for a factor, if any.
    unit : how the misfit is taken to be spread over the samples.
    """
    parts, scale = 1 + np.iscomplexobj(residual), 1.0 if stated is None else stated
    residual = residual * (seen if stated is None else seen / np.sqrt(scale))
    errors, valid, taps = _prediction_errors(residual, seen)
    shape = np.ones((1, 1, 1))
    if stated is None:
        power = np.minimum(power, _REACH * np.max(power * valid, axis=(1, 2), keepdims=True))
        shape = _mix(errors, power, _filtered(power, np.abs(taps) ** 2), valid, parts)
        most = parts * valid.sum() / _WINDOW_VALUES
        for axis in (1, 2):
            ratios = errors / _filtered(shape, np.abs(taps) ** 2)
            shape = shape * _trend(ratios / _level(ratios, valid), valid, axis, most, parts)
    level = _level(errors / _filtered(shape, np.abs(taps) ** 2), valid)

    variance = np.broadcast_to(level * shape * scale, residual.shape)
    excess = (squares(residual) - errors) * (scale / unit)
    is_even = shape.size == 1 and stated is None
    misfit = _sure_mean(excess, valid, _SIGNIFICANT if is_even else _BEYOND_DOUBT)
    if not is_even:  # a small misfit shows only where the noise is small
        quiet = unit / variance
        misfit = np.maximum(misfit, _sure_mean(excess, valid * quiet / quiet.max(), _SIGNIFICANT))
    # A channel that is fitted worse than the others must not lose the weight that would mend it.
    return Noise(variance, np.sqrt(misfit * misfit.mean()) * unit, excess * unit * valid)


def _sure_mean(values: np.ndarray, weights: np.ndarray, margin: float) -> np.ndarray:
    """Return each channel's weighted mean where that is above zero beyond chance, and else zero."""
    terms = values * weights
    total = terms.sum(axis=(1, 2), keepdims=True)
    is_sure = total > margin * np.linalg.norm(terms, axis=(1, 2), keepdims=True)
    return is_sure * total / (weights.sum(axis=(1, 2), keepdims=True) + _TINY)


def squares(values: np.ndarray) -> np.ndarray:
    """Return the squared moduli."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values**2


def outliers(
    sizes: np.ndarray, seen: np.ndarray, ratio: float = _FAR_OUT, among: np.ndarray | None = None
) -> np.ndarray:
    """Mark the `sizes` that are `ratio` times the median of their neighbours.

    By default they are in deviations of the noise, and are sought `among` those above the ratio.
    """
    bad, n = seen & (sizes > ratio if among is None else among), sizes.shape[-1]
    if n < len(_WINDOW):
        return np.zeros_like(bad)
    channel, row, column = np.nonzero(bad)
    half = _WINDOW[-1]
    around = channel[:, None], row[:, None], np.clip(column, half, n - 1 - half)[:, None] + _WINDOW
    window = np.where(seen[around], sizes[around], np.inf)
    middle = np.minimum(seen[around].sum(axis=1) // 2, half)
    bad[bad] = sizes[bad] > ratio * np.sort(window, axis=1)[np.arange(len(middle)), middle]
    return bad


def _prediction_errors(
    residual: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the squared errors of a linear prediction, where they exist, and its filter.

    The filter has unit norm, so white noise passes it with its variance.
    """
    valid = np.zeros(seen.shape, bool)
    valid[..., 2:] = seen[..., 2:] & seen[..., 1:-1] & seen[..., :-2]
    if 4 * valid.sum() < seen.sum():  # too few samples have neighbours
        return squares(residual), seen, np.array([1.0, 0, 0])
    channels, rows = (spread(n, _PROBED_LINES) for n in residual.shape[:2])
    rows = rows[spread(len(rows), max(_PROBED_LINES // len(channels), 1))]
    probe, mask = residual[np.ix_(channels, rows)], valid[np.ix_(channels, rows)][..., 2:]
    probe = probe / (np.linalg.norm(probe, axis=(1, 2), keepdims=True) + _TINY)
    lags = np.stack([probe[..., 2:][mask], probe[..., 1:-1][mask], probe[..., :-2][mask]])
    gram = lags.conj() @ lags.T
    taps = np.append(1, -np.linalg.lstsq(gram[1:, 1:], gram[1:, 0], rcond=None)[0])
    # That filter suits the loudest part. A quiet part may still hold smooth misfit, which only
    # differences remove, so those are taken unless they do clearly worse on a typical sample.
    options = [x / np.linalg.norm(x) for x in (taps, np.array([1.0, -2, 1]))]
    fitted, smooth = (np.mean(np.log(np.abs(x @ lags) + _TINY)) for x in options)
    taps = options[int(smooth < fitted + np.log(_CLEARLY))]
    errors = _filtered(residual, taps)
    return squares(errors) * valid, valid, taps


def _filtered(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
    if values.shape[-1] < len(taps):
        return values
    result = taps[0] * values
    result[..., 2:] += taps[1] * values[..., 1:-1] + taps[2] * values[..., :-2]
    return result


def _level(ratios: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return each channel's mean, clipped; the ratios are zero where they are not valid."""
    count = np.maximum(valid.sum(axis=(1, 2), keepdims=True), 1)
    mean = ratios.sum(axis=(1, 2), keepdims=True) / count
    mean = np.minimum(ratios, _CLIP * mean).sum(axis=(1, 2), keepdims=True) / count
    return np.where(valid.any(axis=(1, 2), keepdims=True), mean, mean.max()) + _TINY


def _matters(gain: float, n_parameters: int, n_values: float) -> bool:
    return gain > _MATERIAL + 2 * n_parameters / max(n_values, 1)


def _mix(
    errors: np.ndarray, power: np.ndarray, seen_power: np.ndarray, valid: np.ndarray, parts: int
) -> np.ndarray:
    """Return ``floor + power`` with each channel's likeliest floor, or 1 if that hardly gains."""
    largest = power.max(axis=(1, 2), keepdims=True) + _TINY
    probe = spread(errors[0].size, max(_PROBE // len(errors), _CHANNEL_PROBE))
    e, x, v = (y.reshape(len(y), -1)[:, probe] for y in (errors, seen_power, valid))
    x, count = x / largest[:, 0], np.maximum(v.sum(axis=1), 1)
    lowest = np.sort(np.where(v, x, 1), axis=1)[np.arange(len(x)), (_FEW * count).astype(int)]
    lowest = np.clip(lowest / 4, np.finfo(float).eps ** 2, _FEW**2)
    floors = lowest ** np.linspace(0, 1, _FLOORS)[:, None]
    shapes = floors[..., None] + x
    deviance = np.log(np.sum(e / shapes, axis=2) + _TINY) + np.sum(np.log(shapes) * v, 2) / count
    gain = np.mean(np.log(e.sum(axis=1) + _TINY) - deviance.min(axis=0))
    if not _matters(gain, 2 * len(e), parts * v.sum()):
        return np.ones((1, 1, 1))
    return floors[deviance.argmin(axis=0), np.arange(len(e)), None, None] + power / largest


def _trend(ratios: np.ndarray, valid: np.ndarray, axis: int, most: float, parts: int) -> np.ndarray:
    """Return the smooth mean of the ratios along an axis, or 1 if that hardly gains."""
    counts, shape = valid.sum(axis=(0, 3 - axis)), [1, 1, 1]
    lines = np.flatnonzero(counts)
    n_windows = int(min(_MOST_WINDOWS, most, len(lines) // len(_WINDOW)))
    if n_windows < 2:
        return np.ones(shape)
    sums = ratios.sum(axis=(0, 3 - axis))
    edges = spread(len(lines) + 1, n_windows + 1)
    total, count, centre = (
        np.add.reduceat(x, edges[:-1]) for x in (sums[lines], counts[lines], lines)
    )
    logs = np.log(total / count + np.finfo(float).eps ** 2)
    trend = np.exp(np.interp(np.arange(len(counts)), centre / np.diff(edges), logs))
    gain = np.log((sums.sum() + _TINY) / (np.sum(sums / trend) + _TINY))
    gain -= counts @ np.log(trend) / counts.sum()
    shape[axis] = -1
    return (
        trend.reshape(shape)
        if _matters(gain, n_windows, parts * counts.sum())
        else np.ones((1, 1, 1))
    )
