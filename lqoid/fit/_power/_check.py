"""What only a power can tell: the causes of a large error, and the doubts beside it."""

import numpy as np
from scipy import ndimage

from lqoid.fit._doubts import POOR, of_bad_count
from lqoid.fit._engine import penalty
from lqoid.fit._power._noise import PowerNoise, round_off
from lqoid.fit._power._objective import Lines, PowerObjective
from lqoid.fit._result import BAD_SAMPLE, Doubt
from lqoid.samples import PowerSamples, spread

# A band is checked in up to this many parts, of at least this many lines. The error in one is noise
# up to this many times its deviation.
_PARTS, _PART_LINES, _NOISE_MARGIN = 16, 3, 3.0


def of_parts(samples: PowerSamples, power: np.ndarray, noise: PowerNoise) -> list[Doubt]:
    """Name the output and the part of the band that is worst for its own size, if it is poor."""
    n, gains = len(samples.omega), samples.gains
    edges = spread(n + 1, int(np.clip(n // _PART_LINES, 1, _PARTS)) + 1)
    excess = (gains - np.sqrt(power)) ** 2 - _NOISE_MARGIN**2 * noise.of_gains
    excess, size = (np.add.reduceat(x * samples.seen, edges[:-1], 1) for x in (excess, gains**2))
    excess = np.sqrt(np.maximum(excess, 0) / np.where(size > 0, size, np.inf))
    if excess.max() <= POOR:
        return []
    output, part = np.unravel_index(excess.argmax(), excess.shape)
    low, high = samples.omega[edges[part : part + 2] - [0, 1]]
    message = (
        f"Poor fit in part: the RMS curve{f' of output {output}' * (len(power) > 1)} between "
        f"{low:.6g} and {high:.6g} rad/s is off by {excess.max():.0%} of its own size, beyond the "
        "noise there."
    )
    return [Doubt("poor-fit", message)]


def of_flatness(objective: PowerObjective, power: np.ndarray, order: int) -> list[Doubt]:
    """Say whether a constant fits as well: a model has a pole even then."""
    likelihood, counts = objective.likelihood, objective.good
    means = np.sum(likelihood.values * counts, axis=1) / counts.sum(axis=1)
    gain = np.sum(likelihood.deviances(means[:, None] + 0 * power) - likelihood.deviances(power))
    message = "The readings show no dynamics: within their noise, a constant fits as well."
    return [Doubt("unresolved", message)] if gain < penalty(objective, order) else []


def of_range(samples: PowerSamples) -> list[Doubt]:
    """Say whether many readings lie so far below the peak that they are lost in its round-off."""
    share = np.mean((samples.values > 0) & (samples.values**2 < round_off(samples)), axis=1).max()
    message = (
        f"Poor fit in part: {share:.0%} of the readings lie over 140 dB below the peak, and are "
        "lost in its round-off. To fit them, put a Window on their part of the band."
    )
    return [Doubt("poor-fit", message)] if share > POOR else []


def of_narrow_modes(lines: Lines, poles: np.ndarray, inflation: float) -> list[Doubt]:
    """Say where a mode is narrower than the lines, or than the window that correlates them."""
    peaks, widths = lines.widths(poles)
    fate = "The model's height and damping there are a guess."
    return _of_peaks(peaks[widths < inflation], inflation, fate)


def of_memory(order: int, n_lines: int) -> list[Doubt]:
    """Say that the search ended for lack of memory."""
    message = (
        f"Poor fit: with {n_lines:,} lines there is memory for only {order} states. Average "
        "neighbouring lines, or put a Window on a part of the band."
    )
    return [Doubt("poor-fit", message)]


def of_outliers(samples: PowerSamples, power: np.ndarray, noise: PowerNoise) -> list[Doubt]:
    """Say where a peak was left out, which may have been a mode; and whether much was."""
    bad, inflation = noise.bad, noise.inflation
    is_high = (bad & (samples.values > 2 * power)).any(axis=0)
    runs, count = ndimage.label(is_high)
    tops = ndimage.maximum_position(samples.values.max(axis=0), runs, range(1, count + 1))
    fate = "The model leaves it out, as it would a tone or a bad reading."
    peaks = _of_peaks(samples.omega[[x for (x,) in tops]], inflation, fate)
    return peaks + of_bad_count(int(bad.sum()), int(samples.seen.sum()))


def _of_peaks(places: np.ndarray, inflation: float, fate: str) -> list[Doubt]:
    if not len(places):
        return []
    limit = "their spacing" if inflation == 1 else "the spectral window"
    message = (
        f"The lines do not resolve the dynamics: a peak at {places[0]:.6g} rad/s"
        f"{f', one of {len(places)},' * (len(places) > 1)} is narrower than {limit}. {fate} "
        "Measure with finer lines."
    )
    return [Doubt("unresolved", message)]


def list_bad_samples(samples: PowerSamples, bad: np.ndarray) -> np.ndarray:
    """Return the marked readings as samples of ``H2(-iw, iw)``."""
    omega, values = samples.omega, samples.values
    found = [("h2", -omega[j], omega[j], k, 0, 0, -1, values[k, j]) for j, k in np.argwhere(bad.T)]
    return np.array(found, BAD_SAMPLE)
