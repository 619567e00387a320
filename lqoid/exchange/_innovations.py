"""A model with its noise, as controller design needs it."""

from typing import Any

import numpy as np
from scipy import linalg

from lqoid._support import require
from lqoid.exchange._checks import check_system
from lqoid.exchange._libraries import Model, signal_names
from lqoid.exchange._standard_form import standard_form
from lqoid.system import DiscreteLQOSystem


def to_control_innovations(system: Model) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return a linear model and its noise in innovations form, for python-control.

    ``z[k+1] = A z[k] + B u[k] + K e[k]`` and ``y[k] = C z[k] + D u[k] + e[k]``, at the sample time
    of the noise. With ``e[k]`` solved from the second equation, the first is the steady-state
    Kalman predictor, so K takes the place of the result of `control.dlqe`. The offset is left out:
    take it off the measured output.

    Parameters
    ----------
    system : LQOSystem or DiscreteLQOSystem
        A stable, linear model with `noise`; see `LQOSystem.linearize`. A continuous one is
        discretised with its own hold. A controller's output needs the zero hold.

    Returns
    -------
    plant : control.StateSpace
        A, B, C and D. The states are those of `to_control`, which hold any delay exactly, and then
        ``lags * p`` for the disturbance. The input does not reach those.
    K : ndarray of shape (plant.nstates, p)
        The Kalman gain.
    covariance : ndarray of shape (p, p)
        That of the innovations e.

    Examples
    --------
    >>> from lqoid import LQOSystem, NoiseModel
    >>> system = LQOSystem(-1, 1, 1, hold="zero", delay=0.2, noise=NoiseModel(0.1, [0.9], 0.01))
    >>> plant, K, covariance = to_control_innovations(system)
    >>> plant.dt, plant.nstates, K.ravel().tolist()
    (0.1, 4, [0.0, 0.0, 0.0, 0.9])
    """
    control = require("control", "control", "Exchange with python-control")
    if not isinstance(system, DiscreteLQOSystem):
        check_system(system)
        system = system.predictor()
    if system.noise is None:
        raise ValueError("This discrete model has no model of its noise. Use system.predictor().")
    if system.M.any():
        raise ValueError(
            "The innovations form is linear, and this model has a quadratic term. Pass "
            "system.linearize(u0), for the steady input u0 at which the plant works."
        )
    if system._steady_gain is None:
        raise ValueError(
            "The model is not stable. Its noise adds to the output alone, so the predictor would "
            "never correct its states. Use to_control, and control.dlqe with a process noise."
        )
    A, B, C, D = standard_form(system)
    # The observer form of the autoregression, whose first p states are the forecast of v[k].
    p = system.n_outputs
    gain = system.noise.coefficients.reshape(-1, p)
    forecast = np.eye(p, len(gain))
    A = linalg.block_diag(A, np.eye(len(gain), k=p) + gain @ forecast)
    K, B = np.vstack([np.zeros((len(B), p)), gain]), np.pad(B, ((0, len(gain)), (0, 0)))
    plant = control.ss(A, B, np.hstack([C, forecast]), D, dt=system.dt, **signal_names(system))
    return plant, K, system.noise.covariance.copy()
