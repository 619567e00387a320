"""What `QuadBTEstimator` does with data that hold records beside their kernels."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from lqoid._warnings import warn
from lqoid.data import (
    as_cube,
    check_records,
    describe_channels,
    match_channels,
    segments,
    simulate_records,
)
from lqoid.fit import Result, refine
from lqoid.system import LQOSystem

# The score of a model whose output overflows: finite, and safe to average and to square.
_WORST_SCORE = -1e100


def fit_records(data: xr.Dataset, start: LQOSystem, *, r: int | None, feedthrough: Any) -> Result:
    """Minimise the error of the simulated output, from the stable and balanced model `start`.

    `feedthrough` is "auto", False or the known D. With `r` None the records choose the order. The
    Hankel singular values are those of the start or of the result, whichever has more states.
    """
    known = _known_feedthrough(start, feedthrough)
    records = segments(data)
    if known is not None and known.any():
        records = [part._replace(y=part.y - part.u @ known.T) for part in records]
    found = refine(
        records,
        start.A,
        start.B,
        order=None if r is None else int(r),
        hold=data.attrs.get("hold"),
        feedthrough=known is None,
    )
    system = LQOSystem(
        found.A,
        found.B,
        found.C,
        found.M,
        D=found.D if known is None else known,
        offset=found.offset,
        hold=found.hold,
        **describe_channels(data),
    )
    richest = start if start.n_states > system.n_states else system
    values, noise = richest.hankel_singular_values(), min(found.noise_level, found.residual)
    return Result(system, values, "lsq", found.residual, noise, findings=tuple(found.doubts))


def complete_from_records(system: LQOSystem, data: xr.Dataset, feedthrough: Any) -> LQOSystem:
    """Give a model of the kernels what only the records tell: offset, D, hold and labels."""
    known = _known_feedthrough(system, feedthrough)
    hold = data.attrs.get("hold") or "linear"
    system = system.replace(D=known, offset=None, hold=hold, **describe_channels(data))
    with np.errstate(all="ignore"):
        simulated = simulate_records(system, data)[0]
    y, u = as_cube(data["y"], "output", len(simulated)), as_cube(data["u"], "input", len(simulated))
    usable = np.isfinite(y - simulated) & ~np.isnan(u).any(axis=2, keepdims=True)
    if not system.is_stable or not usable.any(axis=(0, 1)).all():
        return system

    D, offset = system.D.copy(), np.zeros(system.n_outputs)
    for k in range(system.n_outputs):
        # The first quarter of each record is where an unknown initial state shows most.
        rank = np.cumsum(usable[..., k], axis=1)
        rows = usable[..., k] & (rank > rank[:, -1:] // 4)
        errors, inputs = (y - simulated)[rows, k], u[rows]
        if known is None:
            D[k] = _clear_slopes(inputs, errors, floor=1e-14 * np.var(y[rows, k]))
            errors = errors - inputs @ D[k]
        offset[k] = errors.mean()
    return system.replace(D=D, offset=offset)


def _clear_slopes(inputs: np.ndarray, errors: np.ndarray, floor: float) -> np.ndarray:
    """Regress errors on inputs; give zeros unless Schwarz's criterion prefers the slopes."""
    inputs, errors = inputs - inputs.mean(axis=0), errors - errors.mean()
    sizes = np.where(inputs.any(axis=0), inputs.std(axis=0), 1.0)
    slopes = np.linalg.lstsq(inputs / sizes, errors, rcond=None)[0] / sizes
    n_samples, n_inputs = inputs.shape
    price = n_samples ** (n_inputs / n_samples)
    return slopes * (np.var(errors) > price * (np.var(errors - inputs @ slopes) + floor))


def _known_feedthrough(system: LQOSystem, feedthrough: Any) -> np.ndarray | None:
    """Give D as (p, m), or None if it is to be estimated."""
    if isinstance(feedthrough, str):
        return None
    return system.replace(D=None if feedthrough is False else feedthrough).D


def score_records(system: LQOSystem, data: xr.Dataset) -> float:
    """Give the R-squared of the simulated output, averaged over the outputs. Always finite.

    Nothing is fitted: a record is simulated from rest, and a fold through its warm-up inputs.
    """
    check_records(data)
    measured = match_channels(data["y"], "output", system.output_labels, system.n_outputs)
    with np.errstate(all="ignore"):
        simulated = simulate_records(system, data)[0]
        y = as_cube(measured, "output", len(simulated))
        driven = ~np.isnan(as_cube(data["u"], "input", len(y))).all(axis=2, keepdims=True)
        usable = ~np.isnan(y) & (~np.isnan(simulated) if system.is_stable else driven)
        scores = [
            _r_squared(y[usable[..., k], k], simulated[usable[..., k], k])
            for k in np.flatnonzero(usable.any(axis=(0, 1)))
        ]
    if not scores:
        warn(
            "nothing-to-score",
            "There is nothing to score, for y is missing wherever u is known; the score is 0.",
        )
        return 0.0
    return float(np.mean(scores))


def _r_squared(measured: np.ndarray, simulated: np.ndarray) -> float:
    size = np.ptp(measured)
    if size == 0:  # As in scikit-learn, a constant output is matched or it is not.
        return float(np.allclose(simulated, measured, rtol=1e-9, atol=0))
    score = 1 - np.mean(((measured - simulated) / size) ** 2) / np.var(measured / size)
    return float(score) if score > _WORST_SCORE else _WORST_SCORE
