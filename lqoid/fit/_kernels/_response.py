"""The samples of `h1` in a fit: their weights, their bad ones, and the term that they make."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import ndimage

from lqoid.fit._kernels._bins import Bins
from lqoid.fit._kernels._linear import LinearTerm
from lqoid.fit._kernels._modes import Modes, energy_shares, responses
from lqoid.fit._kernels._noise import LEAST_FREEDOM, inflation, noise_variances, rough_share
from lqoid.fit._kernels._outliers import FAR_OUT, after_onset, outliers
from lqoid.samples import Block, Domain, trapezoid_weights

# How finely the samples are weighted: for a search, for its last steps, or exactly.
Detail = Literal["search", "finish", "exact"]

# Up to so many channels have a profile of weights each, which costs a pass over the lines.
_MOST_PROFILES = {"search": 4, "finish": 16}
# A channel is misfitted if more than this share of its residual is smooth.
_MISFIT = 0.4
# In time, the size of a response is its mean over so many samples, which bridges its zeros. No
# recording resolves a decay by more than the second number.
_ENVELOPE, _DYNAMIC_RANGE = 9, 1e4
# Merging may add this share to the variance of the noise.
_MOST_BIAS = 0.2
# Where all lines are crowded, those within this factor of the median still have to tell.
_CROWDED = 1.5


@dataclass(frozen=True)
class Response:
    """Arrays of shape (lines, p, m).

    Attributes
    ----------
    precision : one over the stated relative variance; zero where a sample is missing.
    norm : the squared weights of the norm in which the model is judged.
    weights : one over the deviation of each real value, whether or not the sample is `bad`.
    mended : the values, with the bad ones replaced by a guess.
    inflation : how much more than Gaussian noise the residual can feign a mode by.
    """

    domain: Domain
    points: np.ndarray
    values: np.ndarray
    precision: np.ndarray
    has_std: bool
    norm: np.ndarray
    weights: np.ndarray
    bad: np.ndarray
    mended: np.ndarray
    inflation: float = 1.0

    @classmethod
    def of(cls, domain: Domain, block: Block, known: np.ndarray, bad: np.ndarray) -> "Response":
        """Take the samples beyond a `known` feedthrough, with the weights of the block's norm."""
        seen, bad = block.seen[0, :, :, 0], bad[0, :, :, 0]
        values = (block.values[0, :, :, 0] - (known if domain == "frequency" else 0)) * seen
        precision = seen * 1.0 if block.precision is None else block.precision[0, :, :, 0]
        own = seen if block.sample_weights is None else block.sample_weights[0, :, :, 0]
        norm = own * (block.row_weights * block.column_weights)[:, None, None]
        mended = bridged(block.columns, values, seen & ~bad)
        return cls(
            domain, block.columns, values, precision, block.has_std, norm, norm**0.5, bad, mended
        )

    @property
    def parts(self) -> int:
        return 2 if self.domain == "frequency" else 1

    @cached_property
    def good(self) -> np.ndarray:
        return (self.precision > 0) & ~self.bad

    @cached_property
    def n_values(self) -> int:
        """The real numbers that count."""
        return self.parts * int(np.count_nonzero(self.good))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The largest gain of each output that the samples show, or in time a bound on it."""
        sizes = np.abs(self.mended) * (self.precision > 0)
        if self.domain == "time":
            return np.tensordot(trapezoid_weights(self.points), sizes, 1).max(axis=1)
        return sizes.max(axis=(0, 2))

    def term(self, tame_gain: float, bins: Bins | None, detail: Detail) -> LinearTerm:
        """Return the exact term, or a cheaper one with nearly the same minimum."""
        if detail == "exact":
            weights = self.weights * ~self.bad
            return LinearTerm(self.domain, self.points, self.mended, weights, self.sizes, tame_gain)
        points, values, weights, constant = self.points, self.mended, self.weights, 0.0
        if values[0].size > _MOST_PROFILES[detail]:
            weights = _pooled(weights, self.precision > 0)
        elif bins is None:
            weights = weights * ~self.bad
        if bins is not None:
            points, values, weights = bins.points, bins.merge(values), bins.merge_weights(weights)
            # Merging takes the noise within the bins out of the cost.
            constant = self.parts * (self.values.size - values.size)
        return LinearTerm(self.domain, points, values, weights, self.sizes, tame_gain, constant)

    def fitted(self, modes: Modes, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the response of a fit, (points, p, m)."""
        residues = modes.combine(coefficients)[:, :, None] * modes.directions[:, None]
        residues = residues.reshape(len(modes), -1)
        columns = responses(self.domain, points, modes.poles).view(float)
        rows = columns @ np.stack([residues.real, -residues.imag], 1).reshape(2 * len(modes), -1)
        rows = rows.reshape(self.parts, len(points), *self.values.shape[1:])
        if len(coefficients) > modes.n_states:
            rows[0] += coefficients[modes.n_states :].T
        return rows[0] + 1j * rows[1] if self.parts == 2 else rows[0]

    def suits(self, bins: Bins, modes: Modes, coefficients: np.ndarray) -> bool:
        """Tell whether merging keeps a fit's response: dense modes can pass for noise at first."""
        at_lines, at_bins = (
            self.fitted(modes, coefficients, x) for x in (self.points, bins.points)
        )
        bias = (bins.merge(at_lines) - at_bins) * bins.merge_weights(self.weights)
        return bool(np.mean(np.abs(bias) ** 2) < self.parts * _MOST_BIAS)

    def redundancy(self, modes: Modes, coefficients: np.ndarray) -> float:
        """Return how many lines count as one, since the residual is smooth along them."""
        errors = (self.values - self.fitted(modes, coefficients, self.points)) * self.weights
        errors *= self.good
        smoothness = np.vdot(errors[1:], errors[:-1]).real / (np.vdot(errors, errors).real or 1)
        return float(max((1 + smoothness) / (1 - smoothness), 1))

    def reweighted(self, modes: Modes, coefficients: np.ndarray, floor: float) -> "Response":
        """Find the bad samples of a fit, and weight by the noise of the others.

        No noise counts as less than `floor`, relative to its output.
        """
        fitted, seen = self.fitted(modes, coefficients, self.points), self.precision > 0
        residual, rounding = self.values - fitted, floor * np.abs(fitted).max(axis=(0, 2))[:, None]
        bad = outliers(np.abs(residual) * self.weights, seen, rounding * self.weights)
        if self.domain == "time":
            bad &= after_onset(self.values)
        good = seen & ~bad
        # Each mode has used up some of the residual, on the lines where it lives.
        profile = np.sqrt(np.mean(self.weights**2 / np.mean(self.weights**2 + 1e-300, 0), (1, 2)))
        shares = energy_shares(self.domain, self.points, profile, modes.poles)
        used = shares @ modes.sizes * sum(fitted.shape[1:]) / (self.parts * fitted[0].size)
        freedom = self.parts * np.maximum(1 - used, LEAST_FREEDOM)[:, None, None]
        # Lines that the modes interpolate would pass for exact, and draw ever more weight.
        telling = good & (used < max(1 - LEAST_FREEDOM, _CROWDED * np.median(used)))[:, None, None]

        rough, squares = rough_share(residual * self.weights, good), np.abs(residual) ** 2 / freedom
        least = floor**2 * np.mean(np.abs(self.mended) ** 2, axis=(0, 2))[:, None]
        noise = (rough * squares + least) * self.precision
        mended = np.where(bad, fitted, self.values)
        power = None if self.has_std else self._power(fitted, mended)
        variances = noise_variances(noise, power, telling, self.parts)
        # What is smooth is still to be modelled, and counts as the user's norm would have it.
        smooth, total = (np.sum(x * squares * self.norm * good, axis=0) for x in (1 - rough, 1))
        if (is_misfit := smooth > _MISFIT * total).any():
            misfit = is_misfit * smooth / np.maximum(good.sum(axis=0), 1)
            variances = variances + misfit * self.precision / np.where(seen, self.norm, 1)
        precision = self.precision / variances
        standard = (squares * precision)[good]
        return replace(
            self,
            weights=np.sqrt(precision),
            bad=bad,
            mended=mended,
            # A squared modulus has a kurtosis of 2, where a real square has 3.
            inflation=inflation(
                standard,
                len(standard) * (1.5 if self.parts == 2 else 1),
                np.broadcast_to(rough, good.shape)[good],
            ),
        )

    def _power(self, fitted: np.ndarray, mended: np.ndarray) -> np.ndarray:
        """Return what a relative noise goes by, also where the fit is wrongly near zero."""
        power, measured = np.abs(fitted) ** 2, np.abs(mended) ** 2
        if self.domain == "frequency":
            return np.maximum(
                power, ndimage.minimum_filter1d(measured, 3, axis=0, mode="nearest") / 2
            )
        envelope = ndimage.correlate1d(power + measured, np.ones(_ENVELOPE), axis=0)
        return envelope + _DYNAMIC_RANGE**-2 * envelope.max(axis=0)

    def without_lone_peaks(
        self, modes: Modes, coefficients: np.ndarray, lone: np.ndarray
    ) -> "Response":
        """Count as bad the lines of a frequency response that its `lone` modes were there for."""
        c, bad, mended = modes.combine(coefficients), self.bad.copy(), self.mended.copy()
        profile = np.sqrt(np.mean(self.weights**2, axis=(1, 2)))
        lines = energy_shares(self.domain, self.points, profile, modes.poles[lone]).argmax(axis=0)
        for mode, line in zip(lone, lines, strict=True):
            u = responses(self.domain, self.points[[line]], modes.poles[[mode]])
            own = np.real(u[:, :, None] * np.outer(c[mode], modes.directions[mode]))
            own = own[0] + 1j * own[1]
            bad[line] |= (marks := np.abs(own) * self.weights[line] > FAR_OUT)
            mended[line] -= own * marks
        return replace(self, bad=bad, mended=mended)


def bridged(points: np.ndarray, values: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Replace the values (lines, p, m) that are not `good` by lines between those that are."""
    values = values.copy()
    for channel in zip(*np.nonzero(good.any(axis=0) & ~good.all(axis=0)), strict=True):
        line, known = values[(slice(None), *channel)], good[(slice(None), *channel)]
        line[~known] = np.interp(points[~known], points[known], line[known])
    return values


def _pooled(weights: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the weights of variances that are a level for each channel times one profile."""
    variances = np.where(seen, weights, np.inf) ** -2.0
    levels = variances.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    levels[levels == 0] = 1
    profile = np.sum(variances / levels, axis=(1, 2)) / np.maximum(seen.sum(axis=(1, 2)), 1)
    return seen * np.where(profile > 0, profile, 1)[:, None, None] ** -0.5 * levels**-0.5
