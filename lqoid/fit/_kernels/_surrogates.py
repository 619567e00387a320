"""Synthetic noise that resembles what a fit leaves of one kernel.

Errors are divided by their deviation and whitened along each axis. A draw takes each innovation,
with all its channels, from a random place nearby, and undoes both steps. So it keeps the colour,
the correlation between channels, heavy tails, and any slow change of the level.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from lqoid.fit._kernels._noise import variance_shape
from lqoid.samples import Block

# Innovations come from up to this many points away: enough to tell a variance to a quarter.
_NEARBY = 16
# An autoregression has at most this many lags, and one for every so many values along its axis.
_MOST_LAGS, _VALUES_PER_LAG = 8, 20
# A lag's partial correlation stays below this, so that a draw settles while it runs in.
_FIRMEST = 0.995
# By chance, a lag gains a chi-square of 1, and seldom this.
_CHANCE = 4
# Noise has a colour that could feign a mode if its neighbours foretell this share of its variance.
_FORETOLD = 0.05


@dataclass(frozen=True)
class Surrogate:
    """The noise of a block. Arrays are (quadrant, rows, columns, p, m1, m).

    A square table of `h2` `is_mirrored`: a fit sees only the mean of each sample and its image.
    `reflections` are the partial correlations along the rows and along the columns.
    """

    deviations: np.ndarray
    innovations: np.ndarray
    reflections: tuple[np.ndarray, np.ndarray]
    is_mirrored: bool
    is_coloured: bool

    @classmethod
    def of(cls, block: Block, fitted: np.ndarray, errors: np.ndarray) -> "Surrogate":
        """Describe the `errors` around the `fitted` values, both shaped like the samples."""
        count = 2 if block.order == 2 and np.iscomplexobj(fitted) else 1
        is_mirrored = block.order == 2 and np.array_equal(
            block.rows, block.columns[: len(block.columns) // count]
        )
        precision = np.ones(fitted.shape) if block.precision is None else block.precision
        fitted, errors, precision = (
            np.stack(np.split(x, count, axis=1)) for x in (fitted, errors, precision)
        )
        if is_mirrored:
            total = precision + _images(precision)
            errors = (precision * errors + _images(precision * errors)) / np.where(total, total, 1)
            precision = total / 2
        seen = precision > 0
        deviations = np.where(seen, precision, 1) ** -0.5
        if not block.has_std:
            lines = (x.reshape(-1, *x.shape[3:]) for x in (fitted, errors, seen))
            power, squares, counts = (np.abs(x) ** 2.0 for x in lines)
            deviations = np.sqrt(variance_shape(power, squares, counts > 0)).reshape(seen.shape)
        white, found = errors * seen / deviations, []
        before = np.sum(np.abs(white) ** 2, axis=(0, 1, 2))
        for axis in (1, 2):
            found.append(_reflections(white, seen, axis))
            white = _whitened(white, _taps(found[-1]), axis)
        left = np.sum(np.abs(white * seen) ** 2, axis=(0, 1, 2))[before > 0] / before[before > 0]
        is_coloured = bool(len(left) and left.mean() < 1 - _FORETOLD)
        # The places that are present make up for the others.
        white = white * seen / np.sqrt(np.where(seen, _local_mean(seen * 1.0), 1))
        return cls(deviations * seen, white, (found[0], found[1]), is_mirrored, is_coloured)

    @property
    def surprise(self) -> float:
        """Minus twice the log-likelihood of the errors as such noise, but for a constant."""
        variances = self.deviations**2 * _local_mean(np.abs(self.innovations) ** 2)
        logs = np.log(np.maximum(variances[self.deviations > 0], np.finfo(float).tiny))
        share = (1 + np.iscomplexobj(self.innovations)) / (1 + self.is_mirrored)
        return float(share * logs.sum() + _CHANCE * sum(map(len, self.reflections)))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return new errors, shaped like the samples."""
        shape = self.innovations.shape[:3]
        filters = [_taps(self._as_likely(k, rng)) for k in self.reflections]
        # A filter starts from rest, so it runs in over as many places again.
        runs = [n * (len(taps) > 1) for n, taps in zip(shape[1:], filters, strict=True)]
        places = np.ogrid[: shape[0], -runs[0] : shape[1], -runs[1] : shape[2]]
        size = np.broadcast_shapes(*(x.shape for x in places))
        rows, columns = (_nearby(places[k], shape[k], size, rng) for k in (1, 2))
        noise = self.innovations[places[0], rows, columns]
        noise *= rng.choice([-1.0, 1.0], (*size, 1, 1, 1))
        for axis, taps in enumerate(filters, start=1):
            noise = signal.lfilter([1.0], taps, noise, axis) if len(taps) > 1 else noise
        noise = noise[:, runs[0] :, runs[1] :] * self.deviations
        if self.is_mirrored:
            noise = (noise + _images(noise)) / np.sqrt(2)
        return np.concatenate(noise, axis=1)

    def _as_likely(self, reflections: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Move partial correlations by their own error, which matters where samples are few."""
        count = np.count_nonzero(self.deviations) * (1 + np.iscomplexobj(self.innovations))
        sizes = np.abs(reflections)
        errors = rng.standard_normal(len(sizes)) / np.sqrt(count * (1 - sizes**2))
        moved = np.clip(np.tanh(np.arctanh(sizes) + errors), -_FIRMEST, _FIRMEST)
        return reflections * moved / np.where(sizes, sizes, 1)


def _images(quadrants: np.ndarray) -> np.ndarray:
    """Swap the arguments of `h2`, which conjugates the quadrant of the differences."""
    images = quadrants.transpose(0, 2, 1, 3, 5, 4).copy()
    images[1:] = images[1:].conj()
    return images


def _local_mean(values: np.ndarray) -> np.ndarray:
    for axis in (1, 2):
        if (width := min(2 * _NEARBY + 1, values.shape[axis])) > 1:
            # A running sum would lose the small values that follow large ones.
            values = ndimage.correlate1d(values, np.full(width, 1 / width), axis)
    return values


def _nearby(
    places: np.ndarray, count: int, size: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Choose among the points around each place; at an end, among as many on its one side."""
    width = min(2 * _NEARBY + 1, count)
    return np.clip(places - _NEARBY, 0, count - width) + rng.integers(width, size=size)


def _reflections(errors: np.ndarray, seen: np.ndarray, axis: int) -> np.ndarray:
    """Return the partial correlations of the autoregression along an axis, by Burg's method."""
    count = int(seen.sum())
    most = min(_MOST_LAGS, count // _VALUES_PER_LAG, errors.shape[axis] // 4)
    # Every channel counts alike, however loud it is.
    levels = np.sqrt(np.sum(np.abs(errors) ** 2, axis=(0, 1, 2)))
    forward = np.ascontiguousarray(np.moveaxis(errors / np.where(levels, levels, 1), axis, 0))
    backward, found, gains = forward, [], [0.0]
    for _ in range(most):
        forward, backward = forward[1:], backward[:-1]
        power = np.vdot(forward, forward).real + np.vdot(backward, backward).real
        k = -2 * np.vdot(backward, forward) / (power or 1)
        k *= _FIRMEST / max(abs(k), _FIRMEST)
        forward, backward = forward + k * backward, backward + np.conj(k) * forward
        found.append(k)
        gains.append(gains[-1] - count * np.log1p(-(abs(k) ** 2)) - _CHANCE)
    return np.array(found[: np.argmax(gains)])


def _taps(reflections: np.ndarray) -> np.ndarray:
    """Return the whitening filter, by Levinson's recursion."""
    taps = np.ones(1)
    for k in reflections:
        taps = np.append(taps, 0) + k * np.append(taps, 0)[::-1].conj()
    return taps


def _whitened(errors: np.ndarray, taps: np.ndarray, axis: int) -> np.ndarray:
    """Filter along an axis. The first points lack a past, and take the innovations that follow."""
    if len(taps) == 1:
        return errors
    places = np.arange(errors.shape[axis])
    places[: len(taps) - 1] += len(taps) - 1
    return signal.lfilter(taps, [1.0], errors, axis).take(places, axis)
