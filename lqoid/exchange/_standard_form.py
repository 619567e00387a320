"""A discrete model in the form that other libraries take."""

import numpy as np

from lqoid._support import require_memory
from lqoid.system import DiscreteLQOSystem

# The matrix A, and the copies that the other library makes of it.
_COPIES = 3


def standard_form(system: DiscreteLQOSystem) -> list[np.ndarray]:
    """Return the matrices of ``z[k+1] = A z[k] + B u[k]``, ``y[k] = C z[k] + D u[k]``.

    The state z is ``x[k]`` less the part of it that ``u[k]`` causes. Then follow the inputs
    ``u[k-1], u[k-2], ...``, each as far back as its delay and its taps reach.
    """
    (n_taps, n, m), steps = system.B.shape, system.delay_steps
    direct = system.D * system.interpolation[:, None]
    depth = np.maximum(_last_used(system.B) - 1, _last_used(direct)) + steps
    size = n + float(depth.sum())
    require_memory(
        8 * _COPIES * size**2,
        f"With a state for each sample of delay, the model has {size:,.0f} states, and it",
        "Discretize it with a longer dt.",
    )

    def by_lag(taps: np.ndarray) -> np.ndarray:
        spread = np.zeros((steps.max() + n_taps + 1, *taps.shape[1:]))
        for i, first in enumerate(steps):
            spread[first : first + len(taps), :, i] = taps[..., i]
        return spread

    taps, direct = by_lag(system.B), by_lag(direct)
    # The lag less one, and the input, of each further state.
    lags, inputs = np.nonzero(np.arange(depth.max())[:, None] < depth)
    shift = (lags[:, None] == lags + 1) & (inputs[:, None] == inputs)
    A = np.block([[system.A, taps[lags + 2, :, inputs].T], [np.zeros((len(lags), n)), shift]])
    B = np.vstack([system.A @ taps[0] + taps[1], np.eye(m)[inputs] * (lags == 0)[:, None]])
    C = np.hstack([system.C, direct[lags + 1, :, inputs].T])
    return [A, B, C, direct[0] + system.C @ taps[0]]


def _last_used(taps: np.ndarray) -> np.ndarray:
    """Return for each input the last of its taps (k, rows, m) that is not zero, or 0."""
    return (taps.any(axis=1) * np.arange(len(taps))[:, None]).max(axis=0)
