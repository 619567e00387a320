"""Dead time in kernel samples and in a model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import fft, linalg

from lqoid.samples import Kernel, KernelSamples
from lqoid.system import LQOSystem

# An input's delay is the least of its channels', of which this many of the strongest are tried.
_CHANNELS = 6
# Complexity is judged on this many lines, and singular values below this share are round-off.
_LINES, _ROUND_OFF = 120, 1e-10
# Those lines tell a delay that is off by this many half turns over the band from one further off.
_BASIN = 10
# A scan has between these many points, and they go on until the step turns the band by this angle.
_FEWEST_POINTS, _MOST_POINTS, _FINEST_ANGLE = 13, 400, 1e-3
# Samples below this share of the peak are no onset. A quiet lead must be this many times weaker
# than the samples that follow it.
_FAINT, _QUIET = 1e-6, 4
# A sample of this many deviations is no noise. The median size of noise is this many deviations.
_SIGNAL, _MEDIAN_DEVIATION = 5.0, 0.6745
# A model's response has not begun while it has spent less than this share of its energy.
_EARLY_ENERGY = 0.02
# It is found from this many lines for each state, under a window that spreads it by these samples.
_LINES_A_STATE, _SPREAD = 8, 2
# A delay is worth a step of its own once it takes this many states, and this share of all.
_MANY_STATES, _LARGE_SHARE = 5, 0.3


def kernel_delays(samples: KernelSamples) -> np.ndarray:
    """Estimate the dead time (m,) of each input, in seconds."""
    return _least(samples, _onset if samples.domain == "time" else _simplest_delay)


def first_signals(samples: KernelSamples) -> np.ndarray:
    """Return the time (m,) at which each input's response first stands out of the noise."""
    return _least(samples, _first_signal)


def _least(samples: KernelSamples, find: Callable[[np.ndarray, np.ndarray], float]) -> np.ndarray:
    """Give for each input the least time that is found in any of its channels."""
    kernel = samples.without_zero_kernels().kernels[0]
    responses, delays = _responses(kernel), np.zeros(samples.n_inputs)
    for k in range(samples.n_inputs):
        sizes = np.nansum(np.abs(responses[:, :, k]) ** 2, axis=0)
        found = []
        for channel in np.argsort(-sizes)[: min(_CHANNELS, np.count_nonzero(sizes))]:
            known = ~np.isnan(values := responses[:, channel, k])
            if known.sum() > 3:
                found.append(find(kernel.columns[known], values[known]))
        delays[k] = min(found, default=0.0)
    return delays


def _responses(kernel: Kernel) -> np.ndarray:
    """Give (points, channels, m): the first kernel, or a few rows of the second."""
    rows = kernel.rows[np.unique(np.linspace(0, len(kernel.rows) - 1, 4 * _CHANNELS).astype(int))]
    values = np.moveaxis(kernel.values.at(rows, kernel.columns), 1, 0)
    return values.reshape(len(values), -1, values.shape[-1])


def _lead(h: np.ndarray) -> tuple[int, float]:
    """Find where the variance jumps before the peak, by Maeda's criterion.

    Return that place, and the factor by which it jumps.
    """
    end = min(int(np.argmax(np.abs(h) > np.abs(h).max() / 2)) + 3, len(h))
    squares = h[:end] ** 2 + (_FAINT * np.abs(h).max()) ** 2
    counts, sums = np.arange(1, end), np.cumsum(squares)[:-1]
    before, after = sums / counts, (squares.sum() - sums) / (end - counts)
    first = 1 + int(np.argmin(counts * np.log(before) + (end - counts) * np.log(after)))
    return first, after[first - 1] / before[first - 1]


def _first_signal(t: np.ndarray, h: np.ndarray) -> float:
    """Give the first time that is no noise, or that of half the peak. A lone spike is neither."""
    sizes = np.pad(np.abs(h), (0, 2))
    lasting = np.minimum(sizes[:-2], np.maximum(sizes[1:-1], sizes[2:]))
    lasting = lasting if lasting.any() else sizes[:-2]
    peak = lasting.max()
    h = np.where(sizes[:-2] > _SIGNAL * lasting, lasting, h)
    # Beside the median of a short lead, one of its own samples could pass for a signal.
    noise = min(np.std(h[-len(h) // 4 :]), np.sqrt(np.mean(h[: _lead(h)[0]] ** 2)))
    first = np.argmax(lasting > min(_SIGNAL * noise + _FAINT * peak, peak / 2))
    return float(t[first]) if first else 0.0


def _onset(t: np.ndarray, h: np.ndarray) -> float:
    """Give the time at which a quiet lead ends."""
    first, jump = _lead(h)
    if first + 1 >= len(h) or jump < _QUIET**2:
        return 0.0
    # A band-limited response rings before its peak, and all that stands out of the noise must stay.
    noise = min(np.std(h[-len(h) // 4 :]), np.median(np.abs(h[:first])) / _MEDIAN_DEVIATION)
    rings = np.abs(h[:first]) > _SIGNAL * noise + _FAINT * np.abs(h).max()
    if rings.any():
        return float(t[max(rings.argmax() - 1, 0)]) * (rings.argmax() > 1)
    # A response that rises from zero began a sample earlier, and one that jumps did not.
    back = h[first] - (h[first + 1] - h[first]) * np.divide(*np.diff(t[first - 1 : first + 2]))
    start = first - (abs(back - h[first - 1]) < abs(h[first]) / 2)
    return float(t[start]) if start else 0.0


def _simplest_delay(omega: np.ndarray, h: np.ndarray) -> float:
    """Give the delay without which the Loewner matrix is nearest to a low rank."""
    products, band = h[1:] * h[:-1].conj(), np.ptp(omega)
    weights = np.abs(products) + 1e-300
    # No response starts after the centre of its energy, which is its mean group delay.
    centre = -weights @ np.angle(products) / (weights @ np.diff(omega))
    lines = np.unique(np.linspace(0, len(omega) - 1, _LINES).astype(int))
    omega, h = omega[lines], h[lines]
    roots = np.sqrt(np.gradient(omega))
    cauchy = np.outer(roots[::2], roots[1::2]) / np.subtract.outer(omega[::2], omega[1::2])

    def complexity(delay: float) -> float:
        early = h * np.exp(1j * omega * delay)
        values = linalg.svdvals(np.subtract.outer(early[::2], early[1::2]) * cauchy)
        return float(np.log(values + _ROUND_OFF * np.abs(h).max()).sum())

    low, high = 0.0, max(centre, 0) + np.pi / band
    count = int(np.clip(high * band / (_BASIN * np.pi), 2 * _FEWEST_POINTS, _MOST_POINTS))
    while True:
        trials, step = np.linspace(low, high, count, retstep=True)
        best = float(min(trials, key=complexity))
        if step * band < _FINEST_ANGLE:
            return best
        low, high, count = max(best - step, 0), best + step, _FEWEST_POINTS


def costly_delay(system: LQOSystem, low: float, high: float) -> float:
    """Give the longest dead time on which a model spends many states, in seconds; or 0.

    The model is judged between these frequencies, and without its own `delay`.
    """
    high = min(high, np.abs(system.poles.imag).max())
    if system.n_states <= _MANY_STATES or high <= low or not system.is_stable:
        return 0.0
    count = _LINES_A_STATE * system.n_states
    omega = np.linspace(low, high, count)
    response = (
        system.replace(delay=None, factor=None).H1(1j * omega) * np.hanning(count)[:, None, None]
    )
    # The window spreads a sample over its neighbours, and the first into the last.
    power = np.roll(np.sum(np.abs(fft.ifft(response, axis=0)) ** 2, axis=1), _SPREAD, axis=0)
    onsets = np.argmax(np.cumsum(power, axis=0) > _EARLY_ENERGY * power.sum(axis=0), axis=0)
    turns = onsets.max() + 1 - _SPREAD
    angle = 2 * np.pi * turns
    return float(angle / (high - low)) if is_costly(angle, system.n_states) else 0.0


def is_costly(angle: float, order: int) -> bool:
    """Tell whether a delay takes many of a model's states: one for each half turn over its band."""
    return bool(angle / np.pi >= max(_MANY_STATES, _LARGE_SHARE * order))


def advice_on_delay(delay: float) -> str:
    """Suggest the setting that takes a dead time off the states."""
    return (
        f"The response starts about {delay:.3g} s late, which costs many states. "
        "Fit with delay='auto'."
    )
