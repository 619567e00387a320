"""Evaluation of a costly smooth function at many points, through Chebyshev interpolants."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from lqoid.system._flow import EPS

_DEGREE = 40
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
# Below this many points, trying an interpolant costs more than it is likely to save.
_FEW = 4 * _DEGREE
_CHUNK_ENTRIES = 2**17


def evaluate_smooth(
    function: Callable[[np.ndarray], np.ndarray], t: np.ndarray, width: int
) -> np.ndarray:
    """Return ``function(t)``, of shape (nt, width), to rounding accuracy, for times t >= 0.

    The sorted times are halved until an interpolant covers a run of them, or so few are left
    that `function` is called on them.
    """
    values = np.empty((len(t), width))
    order = np.argsort(t)
    chunk = max(_FEW, _CHUNK_ENTRIES // width)
    runs = [order] if len(t) else []
    while runs:
        run = runs.pop()
        start, stop = t[run[0]], t[run[-1]]
        if len(run) <= _FEW:
            values[run] = function(t[run])
        elif start == stop:
            values[run] = function(t[run[:1]])
        elif (coefficients := _interpolant(function, start, stop)) is None:
            runs += np.array_split(run, 2)
        else:
            for part in np.split(run, range(chunk, len(run), chunk)):
                position = 2 * (t[part] - start) / (stop - start) - 1
                values[part] = chebyshev.chebvander(position, _DEGREE) @ coefficients
    return values


def _interpolant(function: Callable, start: float, stop: float) -> np.ndarray | None:
    """Return Chebyshev coefficients, or None if they would be less accurate than `function`."""
    samples = function(start + (stop - start) * (_NODES + 1) / 2)
    sizes = np.abs(samples).max(axis=1)
    # The error is even across the interval, so it would swamp the end of a steep decay.
    if not np.isfinite(sizes).all() or sizes.min() < 0.02 * sizes.max():
        return None
    coefficients = _TO_COEFFICIENTS @ samples
    # Late times are rounded more coarsely, which shows in the samples as noise.
    noise = EPS * (4 + 2 * stop / (stop - start)) * sizes.max()
    return coefficients if np.abs(coefficients[-4:]).max() <= noise else None
