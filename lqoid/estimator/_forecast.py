"""Forecasts of records: the predictor's simulation, plus a forecast of its residual.

A record starts from rest, as in `predict`. Once its outputs have rejected that, an extended Kalman
filter for the unknown first state takes over. Like the rest, that choice reads no later output.
"""

import numbers
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from lqoid.data import (
    as_cube,
    as_records,
    check_records,
    in_time_order,
    match_channels,
    predict_signal,
    shuffled,
    stated_hold,
    step_ranks,
)
from lqoid.estimator._noise_fit import SAME_RATE, bridged, on_grid
from lqoid.estimator._record_score import without_fills
from lqoid.system import DiscreteLQOSystem, LQOSystem, NoiseModel

# The first state is sought for this many of the slowest time constants, up to this many samples.
_FORGOTTEN, _LONGEST_LEAD = 10, 1000
# Rest is rejected by a chi-square of this much for each measurement, and this much more.
_PER_MEASUREMENT, _BEYOND_CHANCE = 2, 25
# The unknown state has this many times the spread of those in the training records.
_PRIOR_WIDTH = 2
# The filter trusts no measurement beyond this share of what the unknown state may change in it.
_RESOLUTION = 1e-5

Forecast = tuple[np.ndarray, np.ndarray]


def check_horizon(horizon: Any) -> int:
    """Return the horizon as a number of samples."""
    if isinstance(horizon, bool) or not isinstance(horizon, numbers.Integral) or horizon < 1:
        raise ValueError(f"horizon must be a whole number of samples, 1 or more; got {horizon!r}.")
    return int(horizon)


def forecast_records(
    system: LQOSystem,
    records: Any,
    horizon: int,
    x0: str | None = None,
    training: xr.Dataset | None = None,
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the forecasts and the standard deviations of their errors, both shaped like y.

    The `training` records tell how far from steady a state may be. Without them, or with `x0`, the
    first state is not sought.
    """
    horizon, data, noise = check_horizon(horizon), as_records(records), system._required_noise()
    if data is None or "y" not in data:
        raise ValueError(
            "A forecast needs records with the measured outputs, as from lqoid.from_records(u, y, "
            "dt=...). Mark with NaN the outputs that are not known. For inputs alone, use predict."
        )
    if not (x0 is None or (isinstance(x0, str) and x0 == "steady")):
        raise ValueError(f"x0 must be None or 'steady' for a forecast, got {x0!r}.")
    ranks, data = step_ranks(data), in_time_order(data)
    check_records(data)
    data = without_fills(data)[0]
    like = predict_signal(system, data)  # it has the labels, and has checked the inputs
    assert isinstance(like, xr.DataArray)
    measured = match_channels(data["y"], "output", system.output_labels, system.n_outputs)
    y = as_cube(measured, "output", data.sizes.get("record", 1))
    hold = stated_hold(data) or system.hold

    @cache
    def predictor_at(dt: float) -> DiscreteLQOSystem:
        if abs(dt / noise.dt - 1) > SAME_RATE:
            raise ValueError(
                f"The model of the noise holds for samples {noise.dt:.6g} s apart, and these "
                f"records have them {dt:.6g} s apart. Resample them, or fit records at their rate."
            )
        retimed = NoiseModel(**noise.__getstate__() | {"dt": dt})
        return system.replace(hold=hold, noise=retimed).predictor()

    # The position of each step goes through the cutting as one more output.
    has_input = np.isfinite(as_cube(data["u"], "input", len(y))).any(axis=2, keepdims=True)
    is_row = has_input | np.isfinite(y).any(axis=2, keepdims=True)
    steps = np.where(is_row, np.arange(y.shape[1])[:, None], np.nan)
    parts = on_grid(system, data, np.concatenate([y, steps], axis=2))
    if not parts:
        raise ValueError("A forecast needs two samples or more at which every input is known.")
    prior = None if x0 or training is None else cache(partial(_spread, system, training))
    found = np.full((2, *y.shape), np.nan)
    for before, part in zip([None, *parts], parts, strict=False):
        predictor, is_own = predictor_at(float(f"{part.dt:.12g}")), np.isfinite(part.y[:, -1])
        is_resumed = before is not None and before.record == part.record
        u, seen, start = bridged(part.u, hold), part.y[:, :-1], "steady" if is_resumed else x0
        both = _of_stretch(predictor, u, seen, horizon, start, prior)
        found[:, part.record, part.y[is_own, -1].astype(int)] = np.array(both)[:, is_own]

    mean, std = (_shaped(values, like, data["y"]) for values in found)
    return (mean, std) if ranks is None else (shuffled(mean, ranks), shuffled(std, ranks))


def _shaped(values: np.ndarray, like: xr.DataArray, y: xr.DataArray) -> xr.DataArray:
    """Label a cube as the prediction `like`, with the channels in the order of `y`."""
    cube = xr.Variable(("record", "time", "output"), values)
    cube = cube.squeeze([dim for dim in cube.dims if dim not in like.dims])
    shaped = like.copy(data=cube.transpose(*like.dims).values)
    if "output" in shaped.indexes and "output" in y.indexes and len(shaped["output"]) > 1:
        names = [str(name) for name in y["output"].values]
        shaped = shaped.isel(
            output=np.argsort([names.index(str(x)) for x in shaped["output"].values])
        )
    return shaped


def _of_stretch(
    model: DiscreteLQOSystem,
    u: np.ndarray,
    y: np.ndarray,
    horizon: int,
    x0: str | None,
    prior: Callable[[DiscreteLQOSystem], np.ndarray] | None,
) -> Forecast:
    """Forecast an even stretch: `u` (nt, m) without gaps, and `y` (nt, p)."""
    noise = model.noise
    assert noise is not None
    simulated = model.simulate(u, x0=x0 or np.zeros(model.n_states)).reshape(y.shape)
    disturbance, std = noise._forecast(y - simulated, horizon)
    plain = simulated + disturbance, std
    if prior is None or model._steady_gain is None or horizon >= len(y):
        return plain

    decay = -np.log(max(np.abs(linalg.eigvals(model.A)).max(), 1e-300))
    memory = _waiting(model) + len(model.B) + _FORGOTTEN / decay
    lead = int(min(memory, _LONGEST_LEAD, len(y)))
    expected, spread = noise._forecast((y - simulated)[:lead])
    errors = (y - simulated)[:lead] - expected
    spread = np.hypot(spread, _RESOLUTION**2 * np.abs(simulated[:lead]) + 1e-150)
    excess = np.nancumsum(np.minimum(np.abs(errors / spread), 1e50) ** 2 - _PER_MEASUREMENT, axis=0)
    is_rejected = np.logical_or.accumulate(excess.max(axis=1) > _BEYOND_CHANCE)
    if not is_rejected.any():
        return plain

    sought, surprise = _from_unknown_state(model, u, y, horizon, lead, prior(model))
    is_better = is_rejected & (surprise < _surprise(errors, spread))
    origins = np.arange(len(y)) - horizon
    is_taken = ((origins >= 0) & is_better[np.clip(origins, 0, lead - 1)])[:, None]
    return np.where(is_taken, sought[0], plain[0]), np.where(is_taken, sought[1], plain[1])


def _surprise(errors: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Return minus twice the log-likelihood of one-step errors (nt, p), up to each row."""
    squares = np.minimum(np.abs(errors / std), 1e50) ** 2
    return np.nansum(squares + 2 * np.log(std), axis=1).cumsum()


def _waiting(model: DiscreteLQOSystem) -> int:
    """Count the first samples that inputs from before the start may still reach."""
    return int(model.delay_steps.max()) + int(model._is_late.any())


def _states(model: DiscreteLQOSystem, u: np.ndarray) -> np.ndarray:
    """Return the states (nt, n) from a steady start."""
    bare = dict.fromkeys(["M", "D", "offset", "output_labels", "output_units"])
    return (
        model.replace(C=np.eye(model.n_states), **bare).simulate(u, x0="steady").reshape(len(u), -1)
    )


def _spread(system: LQOSystem, training: xr.Dataset, model: DiscreteLQOSystem) -> np.ndarray:
    """Return the prior covariance (n, n) of a state about that of a steady input."""
    assert model._steady_gain is not None
    training = without_fills(training)[0]
    y = as_cube(training["y"], "output", training.sizes.get("record", 1))
    inputs = [bridged(part.u, "zero") for part in on_grid(system, training, y)]
    away = np.vstack([_states(model, u) - u @ model._steady_gain.T for u in inputs])
    return _PRIOR_WIDTH**2 * away.T @ away / len(away)


def _from_unknown_state(
    model: DiscreteLQOSystem,
    u: np.ndarray,
    y: np.ndarray,
    horizon: int,
    lead: int,
    prior: np.ndarray,
) -> tuple[Forecast, np.ndarray]:
    """Return the forecasts, and the `_surprise` of the first `lead` rows.

    Over those rows a filter follows the state's distance from a steady start, together with the
    latest disturbances. After them that distance only decays.
    """
    noise, n, p = model.noise, model.n_states, model.n_outputs
    assert noise is not None
    x, steady = _states(model, u), model.simulate(u, x0="steady").reshape(y.shape)
    F, P = linalg.block_diag(model.A, noise._companion), linalg.block_diag(prior, noise._stationary)
    ahead, z, picked = np.linalg.matrix_power(F, horizon), np.zeros(len(F)), np.eye(p, len(F) - n)
    to_come = noise._unforeseen(horizon)[1]

    def observed(k: int, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bend, added = model.M @ x[k], model.M @ z[:n]
        value = steady[k] + (model.C + 2 * bend + added) @ z[:n] + z[n : n + p]
        return value, np.hstack([model.C + 2 * (bend + added), picked])

    def curvature(P: np.ndarray) -> np.ndarray:
        """Return the variance (p,) of the square's term that the slope leaves out."""
        product = model.M @ P[:n, :n]
        return 2 * np.abs(np.einsum("pij,pji->p", product, product))

    H = observed(0, z)[1][:, :n]
    floor = _RESOLUTION**2 * (np.sum(H @ prior * H, axis=1) + curvature(prior)) + 1e-300
    early, one_step, shifts = np.zeros((2, lead, p)), np.zeros((2, lead, p)), np.zeros((len(y), n))
    for k in range(lead):
        if k:
            z, P = F @ z, F @ P @ F.T
            P[n : n + p, n : n + p] += noise.covariance
            if k <= _waiting(model):  # unknown inputs are still arriving
                P[:n, :n] += prior
        value, H = observed(k, z)
        unsure = curvature(P) + floor
        S, seen = H @ P @ H.T + np.diag(unsure), np.isfinite(y[k])
        one_step[:, k] = y[k] - value, np.sqrt(np.maximum(S.diagonal(), floor))
        K = np.linalg.solve(S[np.ix_(seen, seen)], H[seen] @ P).T
        kept = np.eye(len(F)) - K @ H[seen]
        z, P = z + K @ (y[k] - value)[seen], kept @ P @ kept.T + K * unsure[seen] @ K.T
        if k + horizon < len(y):
            value, H = observed(k + horizon, ahead @ z)
            left = np.sum((G := H @ ahead) @ P * G, axis=1)
            left += curvature(ahead[:n] @ P @ ahead[:n].T)
            early[:, k] = value, np.sqrt(np.maximum(left, 0) + to_come)
        shifts[k] = z[:n]

    # The residuals that later forecasts look back on are those of the latest estimate.
    free = DiscreteLQOSystem(model.A, np.zeros((1, n, 1)), np.eye(n), dt=model.dt)
    shifts[lead - 1 :] = free.simulate(np.zeros(len(y) - lead + 1), x0=z[:n]).reshape(-1, n)
    simulated = steady + shifts @ model.C.T
    for output, M in zip(simulated.T, model.M, strict=True):
        output += np.sum((2 * x + shifts) @ M * shifts, axis=1)
    residuals, latest = y - simulated, z[n:].reshape(-1, p)[:lead][::-1]
    residuals[lead - len(latest) : lead] = latest
    mean, std = noise._forecast(residuals, horizon)
    mean += simulated
    first = slice(horizon, horizon + lead)
    mean[first], std[first] = early[:, : len(mean[first])]
    return (mean, std), _surprise(*one_step)
