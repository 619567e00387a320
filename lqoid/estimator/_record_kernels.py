"""From records to kernels, and from a model of those kernels back to the records."""

import numpy as np
import xarray as xr

from lqoid.data import (
    LQODataset,
    as_cube,
    assemble,
    describe_channels,
    seconds,
    simulate_records,
    wrap,
)
from lqoid.estimator._record_score import delayed_inputs, without_fills
from lqoid.system import LQOSystem

# A kernel is forgotten once it has decayed by exp(-7), about a thousandth.
_TIME_CONSTANTS = 7
# QuadBT's work grows with the cube of the lags for `h2`, and far less for `h1` alone.
_FEWEST_LAGS, _MOST_LAGS, _MOST_LINEAR_LAGS = 65, 257, 1025
_MOST_ENTRIES = 100_000


def memory_of(system: LQOSystem) -> float:
    """Return the time in which the kernels of a stable system are forgotten."""
    return float(-_TIME_CONSTANTS / system.poles.real.max())


def tabulated(
    system: LQOSystem,
    records: xr.Dataset,
    quadratic: bool | None,
    span: float | None = None,
    count: int | None = None,
) -> LQODataset:
    """Sample the kernels of a model of records, with their channel dimensions and labels.

    The `count` times reach to `span`. By default both suit the model.
    """
    t = _lags(system, np.diff(seconds(records["time"])).min(), span, count)
    arrays = {"h1": system.h1(t), "dh1": system.h1(t, derivative=True)}
    # A large table of zeros is cut down to its corners.
    is_small = len(t) ** 2 * system.D.size * system.n_inputs <= _MOST_ENTRIES
    times, with_h2 = t if is_small or system.M.any() else t[[0, -1]], quadratic is not False
    if with_h2:
        arrays.update(h2=system.h2(times, times), dh2=system.h2(times, times, True))
    described = describe_channels(records)
    labels = described["input_labels"], described["output_labels"]
    kernels = assemble("t", (t, times, times), arrays, "s", *labels)
    if "input" not in records.dims:
        kernels = kernels.squeeze(["input1", "input2"] * with_h2, drop=True).squeeze("input")
    return wrap(kernels if "output" in records.dims else kernels.squeeze("output"))


def _lags(system: LQOSystem, dt: float, span: float | None, count: int | None) -> np.ndarray:
    n_channels = system.D.size * system.n_inputs
    fewest = max(_FEWEST_LAGS, 6 * system.n_states // min(system.D.shape) + 1)
    most = int(np.clip(np.sqrt(_MOST_ENTRIES / n_channels), fewest, max(_MOST_LAGS, fewest)))
    most = most if system.M.any() else max(most, _MOST_LINEAR_LAGS // system.n_inputs)
    fastest, memory = np.abs(system.poles).max(), memory_of(system)
    # Ten samples to the fastest time constant if there is room, and never less than one, except
    # that the records resolve nothing finer than their own step.
    count = int(count or np.clip(10 * (span or memory) * fastest, fewest, most))
    return np.linspace(0, span or min(memory, (count - 1) * max(1 / fastest, dt / 2)), count)


def complete_from_records(system: LQOSystem, data: xr.Dataset, fits_d: bool) -> LQOSystem:
    """Give a model of the kernels what only the records tell: its offset, and D if it `fits_d`."""
    data, system = without_fills(data)[0], system.replace(D=None if fits_d else system.D)
    with np.errstate(all="ignore"):
        simulated = simulate_records(system, data)
    y, u = as_cube(data["y"], "output", len(simulated)), as_cube(data["u"], "input", len(simulated))
    if system.delay.any():
        times = seconds(data["time"])
        u = np.array([delayed_inputs(own, times, system.delay, system.hold) for own in u])
    usable = np.isfinite(y - simulated) & ~np.isnan(u).any(axis=2, keepdims=True)
    if not system.is_stable or not usable.any(axis=(0, 1)).all():
        return system

    D, offset = system.D.copy(), np.zeros(system.n_outputs)
    for k in range(system.n_outputs):
        # The first quarter of each record is where an unknown initial state shows most.
        rank = np.cumsum(usable[..., k], axis=1)
        rows = usable[..., k] & (rank > rank[:, -1:] // 4)
        errors, inputs = (y - simulated)[rows, k], u[rows]
        if fits_d:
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
    penalty = n_samples ** (n_inputs / n_samples)
    return slopes * (np.var(errors) > penalty * (np.var(errors - inputs @ slopes) + floor))
