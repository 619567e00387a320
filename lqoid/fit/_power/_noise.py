"""The noise, misfit and outliers of readings of a power. Arrays are (outputs, lines)."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lqoid.fit._engine import outliers
from lqoid.fit._power._likelihood import Likelihood
from lqoid.fit._power._spurs import WIDEST, find_spurs
from lqoid.fit._power._variance import estimate_variances, is_even
from lqoid.samples import PowerSamples, Weighting

# The median of this many lines tells the size of the readings without a model.
_NEIGHBOURS = 5
# The median modulus of Gaussian noise, in deviations.
_MEDIAN = 0.6745
# What is looked for in one place is told from chance at this many standard errors.
_SIGNIFICANT = 3.0
# An FFT's first and last lines are halved, and removing the mean lowers the second too.
_EDGES = [0, 1, -1]
# A power below this share of its neighbour's is at a zero, and no more exact for that.
_CROSSING = 0.01
# At most this share of a reading is put down to blur, or the foot of a steep slope would not count.
_MOST_BLUR = 0.5
# The blur is taken out in the end, but is known only to this share of itself.
DOUBT_OF_BLUR = 0.5
# Readings are known to this relative precision at best, and to the second share of the largest.
_ROUND_OFF, _OF_THE_PEAK = 1e-9, 1e-14


@dataclass(frozen=True)
class PowerNoise:
    """What a fit leaves.

    Attributes
    ----------
    sizes : the powers at which the variances hold.
    variances, misfit : those of the noise, and the mean square of the rest of the residual.
    bad : the outliers.
    spurs : those that their shape gave away before any fit.
    inflation : how many neighbouring lines are worth one independent reading.
    """

    sizes: np.ndarray
    variances: np.ndarray
    misfit: np.ndarray
    bad: np.ndarray
    spurs: np.ndarray
    inflation: float = 1.0

    @classmethod
    def without_model(cls, samples: PowerSamples) -> "PowerNoise":
        """Judge each reading by its neighbours, which takes some of a sharp peak for noise."""
        values, seen, spurs = samples.values, samples.seen, np.zeros(samples.values.shape, bool)
        close, smooth = (_local_medians(samples, seen, x) for x in (_NEIGHBOURS, 2 * WIDEST + 1))
        sizes = _sizes(samples, close, seen)
        variances, inflation = estimate_variances(samples, values, sizes, seen)
        likelihood = Likelihood.of(values, sizes, variances + round_off(samples))
        errors = likelihood.errors(smooth)
        deviations = likelihood.weights(np.maximum(smooth, close / 2)) ** -0.5
        for k, kept in enumerate(seen):
            at, starts_at_zero = (k, kept), samples.omega[kept][0] == 0
            spurs[at] = find_spurs(
                values[at], smooth[at], errors[at], deviations[at], inflation, starts_at_zero
            )
        lone = _lone(likelihood.errors(close), seen & ~spurs, samples.omega) & _is_far(
            values, close
        )
        # Neighbours cannot judge an end, which may lie on any slope. But an FFT's ends are low.
        lone[:, [0, -1]] &= is_even(samples.omega) & (values < close)[:, [0, -1]]
        bad = spurs | lone
        if spurs.any():
            sizes = _sizes(samples, _local_medians(samples, good := seen & ~bad), good)
            variances, inflation = estimate_variances(samples, values, sizes, good)
        return cls(sizes, variances + round_off(samples), 0 * sizes, bad, spurs, inflation)

    def after(self, samples: PowerSamples, power: np.ndarray, weighting: Weighting) -> "PowerNoise":
        """Split the residual of a fit under this noise into noise, misfit and outliers."""
        residual, bad = samples.values - power, self._outliers(samples, power)
        sizes = _sizes(samples, power, good := samples.seen & ~bad)
        variances, inflation = estimate_variances(samples, residual, sizes, good)
        # A peak that the window has blurred is no rational function. Further poles must not try.
        blurred = blur(power, inflation)  # negative at a peak, where all of it is in doubt
        doubt = np.minimum(blurred, DOUBT_OF_BLUR * np.minimum(blurred, _MOST_BLUR * sizes))
        variances += round_off(samples) + doubt**2
        unit = norm_variances(sizes, weighting)
        excess = (residual**2 - variances) / unit
        # A small misfit shows only where the noise is small.
        misfit = np.maximum(
            *(_sure_mean(excess, x, inflation) for x in (good, good * unit / variances))
        )
        # An output that is fitted worse than the others must not lose the weight to mend it.
        misfit = np.sqrt(misfit * misfit.mean())[:, None] * unit
        return PowerNoise(sizes, variances, misfit, bad, self.spurs, inflation)

    def _outliers(self, samples: PowerSamples, power: np.ndarray) -> np.ndarray:
        """Mark the spurs that a fit bears out, and the lone outliers."""
        seen, errors = samples.seen, self.likelihood(samples).errors(power)
        typical = np.array([[np.median(np.abs(x[s]))] for x, s in zip(errors, seen, strict=True)])
        errors /= typical / _MEDIAN + np.sqrt(round_off(samples) / (self.variances + self.misfit))
        is_far = _is_far(samples.values, power)
        runs = ndimage.label(self.spurs, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])[0]
        spurs = self.spurs & np.isin(runs, runs[is_far & (np.abs(errors) > _SIGNIFICANT)])
        return spurs | _lone(errors, seen & ~spurs, samples.omega) & is_far

    def likelihood(self, samples: PowerSamples) -> Likelihood:
        """Return the likelihood, in which a misfit counts as more noise."""
        variances = self.inflation * (self.variances + self.misfit)
        return Likelihood.of(samples.values, self.sizes, variances)

    @property
    def of_gains(self) -> np.ndarray:
        """The variance that the noise gives the root of each reading."""
        return self.variances / (4 * self.sizes + np.sqrt(self.variances))

    @property
    def share(self) -> float:
        """The part of the errors' variance that is noise."""
        return float(1 - np.mean(self.misfit / (self.variances + self.misfit)))


def blur(power: np.ndarray, inflation: float) -> np.ndarray:
    """Return the bias of a spectrum whose window correlates its lines this much.

    That is half the curvature times the variance of the window, which is taken to be a Gaussian.
    """
    return np.pad(np.diff(power, 2), [(0, 0), (1, 1)]) * (inflation**2 - 1) / (8 * np.pi)


def blur_factors(power: np.ndarray, inflation: float) -> np.ndarray:
    """Return that bias as a factor. The first and last lines take that of their neighbours."""
    sizes = np.abs(power) + _OF_THE_PEAK * np.abs(power).max(axis=1, keepdims=True)
    factors = np.pad((1 + blur(power, inflation) / sizes)[:, 1:-1], [(0, 0), (1, 1)], "edge")
    return np.clip(factors, 1 - _MOST_BLUR, 1 / (1 - _MOST_BLUR))


def round_off(samples: PowerSamples) -> np.ndarray:
    """Return the least variance of each reading."""
    sizes = np.abs(samples.values)
    peaks = sizes.max(axis=1, keepdims=True)
    return (max(_ROUND_OFF, samples.precision) * sizes + _OF_THE_PEAK * peaks) ** 2


def norm_variances(sizes: np.ndarray, weighting: Weighting) -> np.ndarray:
    """Return the variances under which least squares on the power would minimise a norm."""
    return sizes * (sizes if weighting == "relative" else sizes.max(axis=1, keepdims=True))


def _local_medians(samples: PowerSamples, good: np.ndarray, count: int = _NEIGHBOURS) -> np.ndarray:
    """Return the median of the `good` readings around each line."""
    omega, lines = samples.omega, zip(samples.values, good, strict=True)
    return np.array([
        np.interp(omega, omega[kept], ndimage.median_filter(x[kept], count, mode="mirror"))
        for x, kept in lines
    ])  # fmt: skip


def _sizes(samples: PowerSamples, power: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Return the fitted power, but not far below the readings: that would pin a false notch."""
    sizes = np.maximum(np.abs(power), np.abs(_local_medians(samples, good)) / 2)
    sizes = np.maximum(sizes, _CROSSING * ndimage.maximum_filter1d(sizes, 3))
    return sizes + _OF_THE_PEAK * np.abs(samples.values).max(axis=1, keepdims=True)


def _sure_mean(values: np.ndarray, weights: np.ndarray, inflation: float) -> np.ndarray:
    """Return each output's weighted mean where that is above zero beyond chance, and else zero."""
    terms = values * weights / weights.sum(axis=1, keepdims=True)
    mean, chance = terms.sum(axis=1), np.sqrt(inflation) * np.linalg.norm(terms, axis=1)
    return np.where(mean > _SIGNIFICANT * chance, mean, 0)


def _lone(errors: np.ndarray, seen: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Mark the errors far above their neighbours'. It takes less at an FFT's low edges."""
    edges = np.zeros(seen.shape, bool)
    edges[:, _EDGES] = is_even(omega) & (errors[:, _EDGES] < -_SIGNIFICANT)
    given = np.abs(errors)[:, None], seen[:, None]
    return (outliers(*given) | outliers(*given, _SIGNIFICANT, (edges & seen)[:, None]))[:, 0]


def _is_far(values: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Mark the readings further off than the next line is: no others are outliers on a peak."""
    sizes = np.abs(power) + _OF_THE_PEAK * np.abs(values).max(axis=1, keepdims=True)
    high, low = (f(sizes, 3) for f in (ndimage.maximum_filter1d, ndimage.minimum_filter1d))
    step = np.maximum(high / sizes, sizes / low)
    return (values > step * power) | (step * values < power)
