"""A dead time on each input: put into signals, and taken out of kernels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from lqoid.data._layout import Layout, read_layout
from lqoid.data._records import WARMUP, as_cube, input_history
from lqoid.data._units import seconds
from lqoid.samples import locate

# Marks an input whose first values are NaN only because it was delayed.
DELAYED = "lqoid_delayed"
# A time this near a sample, in steps, is that sample's; across this many steps there is a pause.
_SAME_TIME, _PAUSE = 1e-6, 1.5


@dataclass(frozen=True)
class Delayed:
    """An array or a callable, which can be delayed only once `predict` has the times."""

    signal: Any
    delays: np.ndarray


def shifted(u: np.ndarray, times: np.ndarray, delays: np.ndarray, bridges: bool) -> np.ndarray:
    """Delay the inputs (nt, m), along lines between samples. What is not known is NaN.

    Unless it `bridges` them, that includes the pauses in `times`.
    """
    late = np.full(u.shape, np.nan)
    if len(times) < 2:
        return np.where(delays > 0, late, u)
    steps = np.diff(times)
    is_pause = (steps > _PAUSE * np.median(steps)) & (not bridges)
    for values, own, delay in zip(u.T, late.T, delays, strict=True):
        source = times - delay
        left = np.clip(np.searchsorted(times, source, side="right") - 1, 0, len(steps) - 1)
        share = (source - times[left]) / steps[left]
        own[:] = values[left] + share * (values[left + 1] - values[left])
        own[(share < 0) | is_pause[left]] = np.nan
        for side in (0, 1):
            is_on = np.abs(share - side) < _SAME_TIME
            own[is_on] = values[left[is_on] + side]
    return late


def with_lead(u: np.ndarray, is_steady: bool) -> np.ndarray:
    """Fill the first NaNs of delayed inputs (nt, m): with zero, or with the first known value."""
    known = ~np.isnan(u)
    first = np.nan_to_num(u[known.argmax(axis=0), np.arange(u.shape[1])])
    return np.where(np.logical_or.accumulate(known), u, first * is_steady)


def delay_records(records: xr.Dataset, delays: np.ndarray) -> xr.Dataset:
    """Delay the inputs of records, and of their warm-up."""
    history, own = input_history(records)
    times, cube = seconds(history["time"]), as_cube(history, "input").copy()
    for u in cube:
        # Records of different rates share one axis, and each has only some of its times.
        rows = np.flatnonzero(~np.isnan(u).all(axis=1))
        u[rows] = shifted(u[rows], times[rows], delays, bridges="y" not in records)
    late = xr.DataArray(cube, dims=("record", "time", "input"))
    late = late.squeeze([dim for dim in late.dims if dim not in history.dims])
    changed = {"u": late.isel(time=own)}
    if WARMUP in records:
        earlier = records[WARMUP]["time_warmup"].values
        steps = np.searchsorted(history["time"].values, earlier)
        changed[WARMUP] = late.isel(time=steps).rename(time="time_warmup")
    for name, values in changed.items():
        signal = records[name].copy(data=values.transpose(*records[name].dims).values)
        records = records.assign({name: signal.assign_attrs({DELAYED: 1})})
    return records


def advance_kernels(data: xr.Dataset, delays: np.ndarray) -> xr.Dataset:
    """Give the kernels of the system without these delays."""
    layout = read_layout(data)
    return (_rotated if layout.domain == "frequency" else _moved)(data, layout, delays)


def _arguments(variable: xr.DataArray, dims: tuple[str, ...]) -> list[tuple[str, str | None]]:
    """Pair each sampled dimension with that of its input, if the variable has one."""
    inputs = ("input",) if len(dims) == 1 else ("input1", "input2")
    return [(d, own if own in variable.dims else None) for d, own in zip(dims, inputs, strict=True)]


def _rotated(data: xr.Dataset, layout: Layout, delays: np.ndarray) -> xr.Dataset:
    changed = {}
    for name, own in layout.names.items():
        if name.endswith("std"):
            continue
        values, angle = data[own].variable, xr.Variable((), 0.0)
        for dim, channel in _arguments(data[own], layout.dims[name]):
            delay = xr.Variable(channel, delays) if channel else delays[0]
            angle = angle + xr.Variable(dim, layout.axes[dim]) * delay
        if name.startswith("d"):  # the derivative is in the last argument
            values = values + delay * data[layout.names[name[1:]]].variable
        # The type tells the samples' round-off, and so must stay.
        values = (values * np.exp(1j * angle)).astype(np.result_type(data[own].dtype, "c8"))
        changed[own] = xr.Variable(values.dims, values.data, data[own].attrs)
    return data.assign(changed)


def _moved(data: xr.Dataset, layout: Layout, delays: np.ndarray) -> xr.Dataset:
    """Move the time axes by the least delay, and the samples of later inputs along them."""
    least, picks = delays.min(), {}
    for dim, times in layout.axes.items():
        order = np.argsort(times)
        kept = np.flatnonzero(times >= least * (1 - layout.rtol))
        found = np.array(
            [locate(times[order], times[kept] + d - least, layout.rtol) for d in delays]
        )
        found[delays == least] = np.argsort(order)[kept]
        shared = (found >= 0).all(axis=0)
        if shared.sum() < 2:
            raise ValueError(
                f"The delays {delays} s leave fewer than two times in {dim!r}. They must be "
                "shorter than the kernels, and differ from each other by whole steps."
            )
        picks[dim] = kept[shared], order[found[:, shared]]
    changed = {}
    for name, own in layout.names.items():
        values = data[own].variable
        for dim, channel in _arguments(data[own], layout.dims[name]):
            kept, rows = picks[dim]
            is_moved = channel and np.ptp(delays)
            values = values.isel({dim: xr.Variable((channel, dim), rows) if is_moved else kept})
        changed[own] = values
    # The old quadrature does not suit the new axes.
    rule = ["node_p", "node_q", "weight_p", "weight_q"]
    moved = data.drop_vars([*changed, *rule], errors="ignore")
    moved = moved.isel({dim: kept for dim, (kept, _) in picks.items()})
    for dim, (kept, _) in picks.items():
        times = np.maximum(layout.axes[dim][kept] - least, 0)
        moved = moved.assign_coords({dim: (dim, times, {"units": "s"})})
    return moved.assign(changed)
