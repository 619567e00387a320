"""Simulate a model on whatever form of input a user gives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lqoid._support import warn
from lqoid.data._agreement import unit_mismatch, warn_of_mismatch
from lqoid.data._delays import DELAYED, Delayed, shifted, with_lead
from lqoid.data._records import (
    WARMUP,
    along_time,
    as_cube,
    check_hold,
    check_signal,
    input_history,
    join_records,
    match_channels,
    stated_hold,
    steps_on_grid,
)
from lqoid.data._shuffling import in_time_order, shuffled, step_ranks
from lqoid.data._units import seconds
from lqoid.system import LQOSystem, input_samples, is_nearly_even_grid, time_grid


def is_signal(x: object) -> bool:
    """Tell an input for `predict`, which a pipeline step passes on, from kernel data.

    Records count as signals until kernels are attached to them.
    """
    if isinstance(x, xr.Dataset):
        return "u" in x and not {"h1", "h2", "H1", "H2", "h2_factor"} & set(x.data_vars)
    if is_dataset_list(x):
        return all(is_signal(item) for item in x)  # type: ignore[attr-defined]
    return callable(x) or isinstance(x, list | tuple | Delayed) or hasattr(x, "__array__")


def is_dataset_list(x: object) -> bool:
    """Tell whether `x` is a list or tuple with a dataset in it."""
    return isinstance(x, list | tuple) and any(isinstance(item, xr.Dataset) for item in x)


def predict_signal(
    system: LQOSystem,
    u: Any,
    t: ArrayLike | None = None,
    *,
    x0: ArrayLike | None = None,
    hold: str | None = None,
) -> np.ndarray | xr.DataArray:
    """Simulate `system`: an array for a callable or an array, a DataArray for xarray input.

    The hold is the argument if given, else that of the records, else that of the system.
    """
    check_hold(hold)
    records = as_records(u)
    if records is None:
        if t is None:
            raise ValueError(
                "Give the times t, or give u as a DataArray or records with a 'time' coordinate; "
                f"got u of type {type(u).__name__} and t=None."
            )
        if labels := system.input_labels:
            names = {str(name): name for name in getattr(u, "columns", ())}
            if names.keys() >= set(map(str, labels)):
                u = u[[names[str(label)] for label in labels]]
        if isinstance(u, Delayed):
            times = time_grid(t)
            late = shifted(input_samples(u.signal, times, system.n_inputs), times, u.delays, True)
            u = with_lead(late, is_steady=isinstance(x0, str))
        is_own = hold is None and not callable(u)
        return system.simulate(
            u, t, x0=x0, hold=hold_on(system.hold, time_grid(t)) if is_own else hold
        )
    if t is not None:
        if "time" not in records.coords and np.shape(t) == (records.sizes.get("time"),):
            records = records.assign_coords(time=np.asarray(t))
        elif "time" in records.coords and not np.array_equal(t, records["time"].values):
            raise ValueError("u has a 'time' coordinate that differs from t. Leave t out.")
    if (ranks := step_ranks(records)) is not None:
        ordered = predict_signal(system, in_time_order(records), x0=x0, hold=hold)
        return _named_like(u, shuffled(xr.DataArray(ordered), ranks))
    check_signal("u", records["u"])
    is_delayed = DELAYED in records["u"].attrs
    outputs = simulate_records(system, records, x0=x0, hold=hold, fills_lead=is_delayed)
    if n_bridged := _count_bridged(system, records):
        warn(
            "missing-input",
            f"u is missing at {n_bridged} time steps. It was interpolated there, so the "
            "prediction is less sure just after them.",
        )
    return _named_like(u, _label(system, records, outputs))


def _named_like(u: Any, y: xr.DataArray) -> xr.DataArray:
    """Call the time of an output "t" if that of its input is, so that the two align."""
    first = u[0] if isinstance(u, list | tuple) else u
    return y if "time" in first.dims else y.rename(time="t")


def as_records(u: Any) -> xr.Dataset | None:
    """Give any xarray form of an input as one dataset, and None for the other forms."""
    if isinstance(u, xr.DataArray):
        return xr.Dataset({"u": along_time(u)}, attrs={"hold": u.attrs.get("hold")})
    if isinstance(u, xr.Dataset):
        if "u" not in u:
            raise ValueError(f"To predict, give records with 'u'; got {list(u.data_vars)}.")
        return along_time(u)
    if isinstance(u, list | tuple) and u:
        if all(isinstance(item, xr.DataArray) and "time" in along_time(item).dims for item in u):
            return join_records([as_records(item) for item in u])  # type: ignore[misc]
        if is_dataset_list(u):
            return join_records(u)
    return None


def simulate_records(
    system: LQOSystem,
    records: xr.Dataset,
    *,
    x0: ArrayLike | None = None,
    hold: str | None = None,
    fills_lead: bool = False,
) -> np.ndarray:
    """Give the outputs (n_records, nt, p).

    Each record starts from the state `x0` at its first input; or else from rest, or "steady",
    before its warm-up. The output is NaN after a record's last input; and before its first, unless
    it `fills_lead` as suits `x0`.
    """
    hold = hold or stated_hold(records) or system.hold
    check_hold(hold)
    warn_of_mismatch(unit_mismatch(system, records["u"], "input"))
    if x0 is not None and not isinstance(x0, str):
        records = records.drop_vars(WARMUP, errors="ignore")
    count = records.sizes.get("record", 1)
    is_each = x0 is not None and np.shape(x0) == (count, system.n_states)
    starts = list(np.asarray(x0)) if is_each else [x0] * count
    outputs = np.full((count, records.sizes["time"], system.n_outputs), np.nan)
    lead = partial(with_lead, is_steady=isinstance(x0, str)) if fills_lead else None
    inputs = driving_inputs(system, records, hold, lead)
    for y, start, (u, times, own) in zip(outputs, starts, inputs, strict=True):
        if len(u):
            simulated = simulate_rows(system, u, times, start, hold)
            y[own >= 0] = simulated[own[own >= 0]]
    return outputs


def hold_on(hold: str, times: np.ndarray) -> str:
    """Give the hold that stands in for a model's own: on uneven times no input is band-limited."""
    return "linear" if hold == "bandlimited" and not is_nearly_even_grid(times) else hold


def simulate_rows(
    system: LQOSystem, u: np.ndarray, times: np.ndarray, x0: Any, hold: str
) -> np.ndarray:
    """Simulate inputs (nt, m) to outputs (nt, p). Band-limited ones may lack rows of their grid."""
    if hold_on(hold, times) != hold and (steps := steps_on_grid(times)) is not None:
        grid = np.arange(steps[-1] + 1)
        filled = np.column_stack([np.interp(grid, steps, x) for x in u.T])
        even = np.linspace(times[0], times[-1], len(grid))
        return system.simulate(filled, even, x0=x0, hold=hold).reshape(len(grid), -1)[steps]
    return system.simulate(u, times, x0=x0, hold=hold_on(hold, times)).reshape(len(u), -1)


def driving_inputs(
    system: LQOSystem, records: xr.Dataset, hold: str, lead: Callable | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each record give the inputs with their warm-up and without gaps, and their times.

    Third come the rows of the record's own steps among these, or -1. `lead` fills the first gap.
    """
    inputs, times, own = _history(system, records)
    inputs = inputs if lead is None else np.array([lead(u) for u in inputs])
    if np.isnan(inputs).any(axis=2).all():
        raise ValueError("u holds no time step at which every input is known.")
    for u in inputs:
        whole = np.flatnonzero(~np.isnan(u).any(axis=1))
        span = slice(whole[0], whole[-1] + 1) if whole.size else slice(0, 0)
        rows = np.where((own >= span.start) & (own < span.stop), own - span.start, -1)
        yield _bridge(u[span], times[span], hold), times[span], rows


def _history(system: LQOSystem, records: xr.Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    history, own = input_history(records)
    history = match_channels(history, "input", system.input_labels, system.n_inputs)
    return as_cube(history, "input", records.sizes.get("record", 1)), seconds(history["time"]), own


def _count_bridged(system: LQOSystem, records: xr.Dataset) -> int:
    """Count the steps, between a record's first and last, at which an input is missing."""
    rows = [np.flatnonzero(~np.isnan(u).any(axis=1)) for u in _history(system, records)[0]]
    return int(sum(whole[-1] + 1 - whole[0] - len(whole) for whole in rows if len(whole)))


def _bridge(u: np.ndarray, times: np.ndarray, hold: str) -> np.ndarray:
    """Fill missing inputs as the hold would."""
    if not np.isnan(u).any():
        return u
    filled = u.copy()
    for column in filled.T:
        known = np.flatnonzero(~np.isnan(column))
        if hold == "zero":
            column[:] = column[known[np.searchsorted(known, np.arange(len(u)), side="right") - 1]]
        else:
            column[:] = np.interp(times, times[known], column[known])
    return filled


def _label(system: LQOSystem, records: xr.Dataset, outputs: np.ndarray) -> xr.DataArray:
    y = xr.DataArray(outputs, dims=("record", "time", "output"), name="y")
    if system.output_labels is not None:
        y = y.assign_coords(output=list(system.output_labels))
    units = system.output_units
    if units is not None and len(set(units)) == 1:
        y.attrs["units"] = units[0]
    elif units is not None:
        y = y.assign_coords(output_units=("output", list(units)))
    if "record" not in records.dims:
        y = y.squeeze("record")
    if y.sizes["output"] == 1 and "output" not in records.dims:
        y = y.squeeze("output")
    carried = {
        name: coordinate.variable
        for name, coordinate in records.coords.items()
        if coordinate.dims and set(coordinate.dims) <= {"record", "time"}
    }
    y = y.assign_coords(carried)
    # The same order as the measured output, so that their bare values can be compared.
    measured = records["y"].dims if "y" in records else ()
    return y.transpose(*measured) if set(measured) == set(y.dims) else y
