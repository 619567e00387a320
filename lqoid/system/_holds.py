"""What the input does between its samples: on each step, a polynomial.

A `Drive` gives that polynomial as its derivatives at the start of the step, with the step as the
unit of time. It has degree 0 for the zero hold and 1 for the linear hold. For the band-limited
hold it matches a Kaiser-windowed sinc interpolant, or a callable input itself.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import signal, special

from lqoid.system._checks import input_samples

# With this many samples on either side and this window, the interpolant of a tone is right to
# about 1e-5 up to 0.475 of the sample rate.
SINC_HALF_WIDTH = 64
_KAISER_BETA = 10.0
# A polynomial of this degree follows half a period of a tone to 1e-6.
_DEGREE = 8
# Chebyshev points with both ends, so that a fast state, which follows the input, meets each sample.
_NODES = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
_ALL = slice(None)


class Drive(NamedTuple):
    """``derivatives(start, stop)`` has shape (stop - start, degree + 1, m), for those steps.

    That of a hold takes a third argument, to select inputs. If the polynomials arrive late by
    `fractions` (m,) of a step, the derivatives of each are followed by those of the one before.
    """

    degree: int
    derivatives: Callable[..., np.ndarray]
    fractions: np.ndarray | None = None


def drive_of_samples(u: np.ndarray, hold: str) -> Drive:
    """Return the drive that a hold makes of the samples `u` (nt, m)."""
    if hold == "zero":
        return Drive(0, lambda start, stop, inputs=_ALL: u[start:stop, None, inputs])
    if hold == "linear":
        return Drive(1, partial(_ramps, u))
    return Drive(_DEGREE, partial(_sinc_pieces, u))


def drive_of_function(function: Any, t: np.ndarray, m: int) -> Drive:
    """Return the drive that follows a callable input between the times `t`."""

    def derivatives(start: int, stop: int, inputs: Any = _ALL) -> np.ndarray:
        ends = t[start : stop + 1]
        times = ends[:-1, None] + np.diff(ends)[:, None] * _NODES
        times[:, -1] = ends[1:]
        values = input_samples(function, times.ravel(), m).reshape(*times.shape, m)[..., inputs]
        first = values[:, :1]
        return np.concatenate([first, _differentiation() @ (values[:, 1:] - first)], axis=1)

    return Drive(_DEGREE, derivatives)


def _ramps(u: np.ndarray, start: int, stop: int, inputs: Any = _ALL) -> np.ndarray:
    ends = u[start : stop + 1, inputs]
    return np.stack([ends[:-1], np.diff(ends, axis=0)], axis=1)


def _sinc_pieces(u: np.ndarray, start: int, stop: int, inputs: Any = _ALL) -> np.ndarray:
    """Interpolate the samples, which keep their first and last values beyond the ends."""
    rows = np.arange(start + 1 - SINC_HALF_WIDTH, stop + SINC_HALF_WIDTH)
    # Filtering the changes of the input leaves a constant exactly as it is.
    changes = np.diff(u.take(rows, axis=0, mode="clip")[:, inputs], axis=0)
    pieces = np.empty((stop - start, _DEGREE + 1, changes.shape[1]))
    pieces[:, 0] = u[start:stop, inputs]
    for i, column in enumerate(changes.T):
        pieces[:, 1:, i] = signal.oaconvolve(column[None], _sinc_filters(), "valid", axes=1).T
    return pieces


@cache
def _differentiation() -> np.ndarray:
    """Return the map from a polynomial's rise at the later nodes to its derivatives at 0."""
    orders = np.arange(1, _DEGREE + 1)
    return np.linalg.inv(_NODES[1:, None] ** orders / special.factorial(orders))


@cache
def _sinc_filters() -> np.ndarray:
    """Return, for each derivative, the filter that makes it of the changes of the input."""
    samples = np.arange(SINC_HALF_WIDTH, -SINC_HALF_WIDTH, -1)
    lags = _NODES[1:, None] - samples
    weights = np.sinc(lags) * special.i0(_KAISER_BETA * np.sqrt(1 - (lags / SINC_HALF_WIDTH) ** 2))
    weights /= weights.sum(axis=1, keepdims=True)
    # A change moves all later samples; and the step's own first sample is counted apart.
    rises = np.cumsum(weights - (samples == 0), axis=1)[:, :-1]
    return _differentiation() @ rises
