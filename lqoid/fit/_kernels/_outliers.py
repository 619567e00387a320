"""Bad samples: short runs that stand far out of both their neighbours and the noise.

A resonance, however sharp, has skirts that fall off no faster than one over the distance. A glitch
has none. Arrays have the sampled axis first.
"""

import numpy as np
from scipy import ndimage

# Longer runs count as a feature of the response.
_LONGEST_RUN = 3
# In local medians. Gaussian noise gets this far less than once in a million samples.
FAR_OUT = 10.0
# A run must also exceed the samples beside it by more than a skirt does, which is 3.
_ISOLATED = 4.0
# Before there is a model, a jump is held against the response's own steps, with a wider margin:
# against the largest of so many on each side.
_JUMP, _CALM = 8.0, 3
# A response has begun once it reaches the first share of its peaks: the second quantile, which no
# spike moves.
_ONSET, _PEAKS = 0.1, 0.95
# Local medians are of blocks of this many samples, and the largest of three neighbours counts.
_BLOCK = 16
# Differences of this order take out a wave of six samples to a period, and raise a spike a
# hundredfold. A spike must leave under this share of their squares; a mere corner leaves twice it.
_DIFFERENCES, _LEFT_BY_SPIKE = 8, 0.005


def suspects(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Mark the samples that jump away from the others and back, judged without a model."""
    if len(values) < _BLOCK:
        return np.zeros(values.shape, bool)
    y = np.where(seen, values, np.nan).reshape(len(values), -1)
    marked = _jumps(y, y[0], y[-1])
    # An end stands out if the response is taken to go on as it is next to it.
    head, tail = (_jumps(part, part[1], part[-2]) for part in (y[:_BLOCK], y[-_BLOCK:]))
    marked[0], marked[-1] = head[0], tail[-1]
    return marked.reshape(values.shape)


def _jumps(values: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Mark the short runs in (samples, channels), which goes on at these levels beyond its ends."""
    marked, pad = np.zeros(values.shape, bool), _CALM + _LONGEST_RUN + 1
    y = np.concatenate([np.tile(before, (pad, 1)), values, np.tile(after, (pad, 1))])
    steps = np.abs(np.diff(y, axis=0))
    first, channel = np.nonzero(steps[pad - 1 : -pad] > _JUMP * steps[pad - 2 : -pad - 1])
    first, calm = first + pad, np.arange(1, _CALM + 1)[:, None]
    for length in range(1, _LONGEST_RUN + 1):
        run = first + np.arange(length)[:, None]
        before, after = y[first - 1, channel], y[first + length, channel]
        around = [steps[first - 1 - calm, channel], steps[first + length - 1 + calm, channel]]
        usual = np.vstack([*around, np.abs(after - before)]).max(axis=0)
        jump = np.minimum(np.abs(y[run, channel] - before), np.abs(y[run, channel] - after))
        found = (jump.min(axis=0) > _JUMP * usual) & (run[-1] < pad + len(values))
        # Noise has calm stretches too, so the steps further off have their say.
        count = min(_BLOCK, len(values) - 1)
        wide = np.clip(first[found] - count // 2, pad, pad + len(values) - 1 - count)
        wide = wide + np.arange(count)[:, None]
        found[found] = (
            jump.min(axis=0)[found] > _JUMP * _local_median(steps[wide, channel[found]])[0]
        )
        marked[run[:, found] - pad, channel[found]] = True
    return marked


def off_the_curve(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Mark the samples of a time response that alone break its smoothness, however steep it is.

    A model would take an early one for a burst of fast modes.
    """
    if len(values) < _BLOCK:
        return np.zeros(values.shape, bool)
    pattern = np.diff(np.eye(_DIFFERENCES + 1), _DIFFERENCES, axis=0)[0]
    rough = np.diff(np.where(seen, values, np.nan), _DIFFERENCES, axis=0)
    ends = [(_DIFFERENCES // 2,) * 2] + [(0, 0)] * (values.ndim - 1)
    rough, known = (np.pad(x, ends) for x in (np.nan_to_num(rough), 1.0 * ~np.isnan(rough)))

    def summed(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return ndimage.correlate1d(x, weights, axis=0, mode="constant")

    # Near an end or a gap, too little of the pattern shows to tell it.
    shown = summed(known, pattern**2)
    explained = summed(rough, pattern) ** 2 / np.where(2 * shown > pattern @ pattern, shown, np.inf)
    return explained > (1 - _LEFT_BY_SPIKE) * summed(rough**2, np.ones(_BLOCK + 1))


def outliers(
    errors: np.ndarray,
    seen: np.ndarray,
    floor: np.ndarray | float,
    sizes: np.ndarray | None = None,
    *,
    margin: float = 1.0,
) -> np.ndarray:
    """Mark the isolated large `errors` of a fit; those below `floor` are round-off.

    With `sizes`, the noise may also be in proportion to them. `margin` raises the bar.
    """
    errors = np.where(seen, errors, np.nan)
    usual = _local_median(errors)
    if sizes is not None:
        sizes = np.where(sizes > 0, sizes, np.nan)
        usual = np.fmax(usual, sizes * _local_median(errors / sizes))
    far, marked = errors > margin * FAR_OUT * np.maximum(usual, floor), np.zeros(errors.shape, bool)
    if not far.any():
        return marked
    first, channel = np.nonzero(far.reshape(len(far), -1))
    padded = np.pad(np.nan_to_num(errors).reshape(len(far), -1), [(1, _LONGEST_RUN), (0, 0)])
    for length in range(1, _LONGEST_RUN + 1):
        run = first + np.arange(length)[:, None]
        beside = np.maximum(padded[first, channel], padded[first + length + 1, channel])
        found = padded[run + 1, channel].min(axis=0) > _ISOLATED * beside
        marked.reshape(len(far), -1)[run[:, found], channel[found]] = True
    return marked & far


def after_onset(values: np.ndarray) -> np.ndarray:
    """Mark the samples of a time response that may count as bad: those after it has begun.

    A dead time and a sudden onset are isolated too, and a model without them starts anywhere.
    """
    sizes = np.abs(values).reshape(len(values), -1)
    onsets = np.argmax(sizes > _ONSET * np.quantile(sizes, _PEAKS, axis=0), axis=0)
    return (np.arange(len(values))[:, None] > onsets).reshape(values.shape)


def _local_median(values: np.ndarray) -> np.ndarray:
    """Return a typical value around each sample, passing over NaN; infinity where all are."""
    count = len(values)
    length = min(_BLOCK, count)
    starts = np.minimum(np.arange(0, count, length), count - length)
    blocks = np.sort(values[starts[:, None] + np.arange(length)], axis=1)
    present = np.sum(~np.isnan(blocks), axis=1, keepdims=True)
    medians = np.take_along_axis(blocks, np.minimum(present // 2, length - 1), axis=1)[:, 0]
    padded = np.concatenate([medians[:1], medians, medians[-1:]])
    largest = np.fmax(medians, np.fmax(padded[:-2], padded[2:]))
    return np.repeat(np.where(np.isnan(largest), np.inf, largest), length, axis=0)[:count]
