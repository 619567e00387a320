"""Whether the two sides of a spectrum are mirror images, as those of a real system are."""

import numpy as np
from scipy import ndimage, special

# Fewer lines on a side do not show their noise, nor fewer changes of sign its correlation.
_FEWEST, _FEWEST_CHANGES = 8, 5
# Noise that follows the power is judged from so many lines around each.
_NEIGHBOURS = 41
# This share of the second differences gives the noise. A peak spoils the largest.
_SHARE = 0.7
# The strong bends of Gaussian noise are five times its faint ones, and no spectrum's this many.
_UNEVEN = 15.0
# Below this share of the peak lies what a window has leaked, which is smooth and not symmetric.
_LEAKAGE = 1e-6
# A stretch differs if its mean difference is this many standard errors. Chance reaches five, and
# the noise is itself an estimate.
_STANDARD_ERRORS = 10.0
# A relative difference below this may be the rounding of a file's digits.
_ROUNDING = 1e-3


def check_symmetric(omega: np.ndarray, values: np.ndarray, std: np.ndarray | None) -> None:
    """Refuse the readings of one output if they differ between negative and positive `omega`."""
    seen = np.isfinite(values)
    sides = [seen & (omega > 0), seen & (omega < 0)]
    if min(map(np.count_nonzero, sides)) < _FEWEST:
        return
    lines, paired = _pair(*(_by_line(np.abs(omega[side]), values[side]) for side in sides))
    if len(lines) < _FEWEST or np.allclose(paired[0], paired[1], rtol=_ROUNDING, atol=0):
        return
    stated = 0.0 if std is None else np.interp(lines, *_by_line(np.abs(omega[seen]), std[seen]))
    if (k := _differing_line(paired, values[seen], stated)) is not None:
        raise ValueError(
            "The spectrum has negative and positive frequencies, and its two sides differ beyond "
            f"their noise: it is {paired[0, k]:.3g} at {lines[k]:.6g} rad/s, and "
            f"{paired[2, k]:.3g} at minus that. The power of a real system is symmetric. If the "
            "frequencies are offsets from a carrier, add the carrier's; or else keep one side."
        )


def _by_line(omega: np.ndarray, values: np.ndarray) -> np.ndarray:
    lines, places, counts = np.unique(omega, return_inverse=True, return_counts=True)
    return np.array([lines, np.bincount(places, values) / counts])


def _pair(positive: np.ndarray, negative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the positive lines that the negative side covers, and three rows of values there.

    These are the positive side; the nearest value that the negative side may have, anywhere from
    that of one of its lines to that of the next; and the negative side interpolated.
    """
    mirrored, lower = negative
    slack = 1e-6 * np.diff(mirrored, prepend=0).min()  # the halves of a grid differ by round-off
    covered = (positive[0] >= mirrored[0] - slack) & (positive[0] <= mirrored[-1] + slack)
    lines, upper = positive[:, covered]
    before = lower[np.searchsorted(mirrored, lines + slack, "right") - 1]
    after = lower[np.searchsorted(mirrored, lines - slack).clip(max=len(lower) - 1)]
    nearest = np.clip(upper, np.minimum(before, after), np.maximum(before, after))
    return lines, np.array([upper, nearest, np.interp(lines, mirrored, lower)])


def _differing_line(paired: np.ndarray, values: np.ndarray, std: np.ndarray | float) -> int | None:
    """Find a stretch that differs by more than additive or proportional noise would explain."""
    floor = max(-2 * values.min(), 1e-14 * values.max())
    logs, count = np.log(paired + floor), paired.shape[1]
    lag = _reach((logs[0] - logs[2])[paired[0] > _LEAKAGE * values.max()])
    # Additive noise shows best where the power is low.
    level = ndimage.uniform_filter1d(paired[0] + paired[2], 2 * lag + 1)
    additive = np.quantile(_roughness(paired, lag)[level <= np.median(level)], _SHARE)
    size = min(_NEIGHBOURS * lag, count)
    proportional = ndimage.percentile_filter(_roughness(logs, lag), 100 * _SHARE, size)
    noises = [
        np.maximum(max(additive, _step(values), floor * _ROUNDING, _LEAKAGE * values.max()), std),
        np.maximum(proportional, max(_step(np.log(values + floor)), _ROUNDING)),
    ]
    # The median leaves out a single stray reading, as the fit will.
    scores = [
        ndimage.median_filter((rows[0] - rows[1]) / noise, 3, mode="constant")
        for rows, noise in zip((paired, logs), noises, strict=True)
    ]
    for width in 2 ** np.arange(1, int(np.log2(count)) + 1):
        means = np.abs(ndimage.uniform_filter1d(scores, width, mode="constant")).min(axis=0)
        if means.max() * np.sqrt(max(width / lag, 1)) > _STANDARD_ERRORS:
            is_near = np.abs(np.arange(count) - np.argmax(means)) <= width // 2
            return int(np.argmax(is_near * np.abs(paired[0] - paired[1])))
    return None


def _reach(gap: np.ndarray) -> int:
    """Give the distance at which a window, with any zero padding, no longer correlates the lines.

    Noise bends one way for about half of that, whatever smooth difference it lies on. And it bends
    alike all over the band, which a difference of resonances does not.
    """
    bends = np.diff(gap, 2)
    if (changes := np.count_nonzero(np.diff(bends > 0))) < _FEWEST_CHANGES:
        return 1
    faint, strong = np.quantile(np.abs(bends), [0.2, 0.8])
    return 1 if strong > _UNEVEN * faint else min(2 * len(bends) // int(changes), len(gap) // 4)


def _roughness(paired: np.ndarray, lag: int) -> np.ndarray:
    """Give the second differences of the gap between the sides, scaled to estimate its noise."""
    gap = paired[0] - paired[2]
    second = np.abs(gap[2 * lag :] - 2 * gap[lag:-lag] + gap[: -2 * lag])
    return np.pad(second, lag, "reflect") / (np.sqrt(6) * special.ndtri((1 + _SHARE) / 2))


def _step(values: np.ndarray) -> float:
    """Give the step to which the values are rounded, or less."""
    steps = np.diff(np.unique(values))
    return float(steps.min()) if len(steps) > _FEWEST else float(np.ptp(values)) / _FEWEST
