"""Input/output records: building, checking, cutting into folds, and unpacking into arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lqoid.data._layout import kernel_names
from lqoid.data._signal_units import same_unit
from lqoid.data._units import seconds
from lqoid.samples import Segment
from lqoid.system import HOLDS

CHANNEL = {"u": "input", "y": "output"}
# A fold keeps the inputs, never the outputs, of the earlier steps that it leaves out. They tell the
# state in which the fold starts, so nothing has to be fitted to held-out outputs.
WARMUP, WARMUP_TIME = "u_warmup", "time_warmup"
# Marks records whose `hold` was not given, but chosen by `KernelEstimator`. A model's own wins.
GUESSED_HOLD = "lqoid_guessed_hold"
# `KernelEstimator` passes on its parameter `quadratic` as this attribute: 0, 1, or absent.
QUADRATIC = "lqoid_quadratic"
# Time stamps this close to a uniform grid, in steps, count as rounded.
_JITTER = 0.15
# Across a longer run of missing inputs, an interpolation says nothing about the state.
_LONGEST_BRIDGE = 32
# A fit works on every step of the grid. So a grid of over this many steps may have at most this
# many for each row.
_LARGE_GRID, _STEPS_A_ROW = 50_000, 5

Signals = TypeVar("Signals", xr.Dataset, xr.DataArray)


def check_hold(hold: object) -> None:
    """Refuse anything but a known hold or None."""
    if hold is not None and not (isinstance(hold, str) and hold in HOLDS):
        raise ValueError(f"hold must be 'linear', 'zero', 'bandlimited' or None; got {hold!r}.")


def stated_hold(ds: xr.Dataset) -> str | None:
    """Give the hold that the user gave the records, if any."""
    hold = ds.attrs.get("hold")
    return None if hold == ds.attrs.get(GUESSED_HOLD) else hold


def along_time(signals: Signals) -> Signals:
    """Name the time of records or of an input "time", where it is called "t"."""
    if isinstance(signals, xr.Dataset):
        # Kernels have a `t` of their own.
        if "u" not in signals.data_vars or "t" not in signals["u"].dims or kernel_names(signals):
            return signals
    elif "t" not in signals.dims:
        return signals
    return signals if "time" in (*signals.dims, *signals.coords) else signals.rename(t="time")


def check_signal(name: str, signal: xr.DataArray) -> None:
    """Check the layout, values and times of `u` or `y`."""
    allowed = ("record", "time", CHANNEL[name])
    if "time" not in signal.dims or not set(signal.dims) <= set(allowed):
        raise ValueError(
            f"{name} must have the dimension 'time' or 't', and may have 'record' and "
            f"{CHANNEL[name]!r}; got {signal.dims}."
        )
    if signal.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers; got dtype {signal.dtype}.")
    if signal.size == 0:
        raise ValueError(f"{name} is empty: its sizes are {dict(signal.sizes)}.")
    if np.isinf(signal.values).any():
        raise ValueError(f"{name} holds an infinite value. Mark a missing sample with NaN.")
    labels = channel_labels(signal, CHANNEL[name])
    if labels is not None and len(set(labels)) < len(labels):
        raise ValueError(f"The {CHANNEL[name]} labels must differ; got {labels}.")
    if "time" not in signal.coords:
        raise ValueError(
            f"{name} has no 'time' coordinate. Add one with assign_coords(time=...), or use "
            "lqoid.from_records(u, y, dt=...)."
        )
    times = seconds(signal["time"])
    if not np.isfinite(times).all():
        raise ValueError("time holds a missing or infinite value.")
    backward = np.flatnonzero(np.diff(times) <= 0)
    if backward.size:
        before, after = signal["time"].values[backward[0] : backward[0] + 2]
        raise ValueError(
            f"time must increase, but {after} follows {before} at step {backward[0] + 1}. Sort "
            "with sortby('time'), or give several runs as a list of records."
        )


def check_records(ds: xr.Dataset) -> None:
    """Raise an error that names the cause unless `ds` holds well-formed records."""
    for name in CHANNEL:
        if name not in ds.data_vars:
            raise ValueError(
                f"Records need the variables 'u' and 'y'; {name!r} is not among "
                f"{list(ds.data_vars)}."
            )
        check_signal(name, ds[name])
    check_hold(ds.attrs.get("hold"))


def channel_labels(signal: xr.DataArray, channel: str) -> list[str] | None:
    """Give the labels along `channel` as text, or None if there are none."""
    if channel not in signal.coords:
        return None
    return [str(label) for label in np.atleast_1d(signal[channel].values)]


def channel_units(signal: xr.DataArray, channel: str) -> list[str] | None:
    """Give the unit of each channel, or None if none is stated."""
    count = signal.sizes.get(channel, 1)
    if f"{channel}_units" in signal.coords:
        return np.broadcast_to(signal[f"{channel}_units"].values, count).astype(str).tolist()  # type: ignore[no-any-return]
    unit = signal.attrs.get("units")
    return [unit] * count if isinstance(unit, str) else None


def differing_units(ours: Sequence[str] | None, theirs: Sequence[str] | None) -> list[int]:
    """Give the channels for which both state a unit, and not the same one."""
    pairs = zip(ours or (), theirs or (), strict=False)
    return [k for k, (a, b) in enumerate(pairs) if a and b and not same_unit(a, b)]


def describe_channels(ds: xr.Dataset) -> dict[str, list | None]:
    """Give the labels and units of the records' channels, as arguments of `LQOSystem`."""
    found: dict[str, list | None] = {}
    for name, channel in CHANNEL.items():
        signal, labels = ds[name], None
        if channel in signal.coords:
            numbered = signal[channel].dtype.kind in "iu"
            labels = np.atleast_1d(signal[channel].values).astype(int if numbered else str).tolist()
        units = channel_units(signal, channel)
        found.update({f"{channel}_labels": labels, f"{channel}_units": units})
    return found


def count_steps(ds: xr.Dataset) -> int:
    """Count the samples that cross-validation splits: time steps, cut alike in every record."""
    return ds.sizes["time"]


def take_steps(ds: xr.Dataset, indices: ArrayLike | slice) -> xr.Dataset:
    """Keep some time steps, in time order, and the earlier inputs as a warm-up."""
    kept = np.zeros(count_steps(ds), dtype=bool)
    kept[indices] = True  # type: ignore[index]
    plain = xr.Dataset(ds.data_vars, ds.coords, ds.attrs)
    fold = plain.drop_dims(WARMUP_TIME, errors="ignore").isel(time=np.flatnonzero(kept))
    if not kept.any():
        return fold
    history, own = input_history(plain)
    in_fold = np.zeros(history.sizes["time"], dtype=bool)
    in_fold[own[kept]] = True
    earlier = np.flatnonzero(~in_fold[: own[kept][-1]])
    if earlier.size:
        fold[WARMUP] = history.isel(time=earlier).rename(time=WARMUP_TIME)
    return fold


def input_history(ds: xr.Dataset) -> tuple[xr.DataArray, np.ndarray]:
    """Give the input with its warm-up steps put back, and where the dataset's own steps lie."""
    u = ds["u"]
    u = u.drop_vars([name for name in u.coords if name != "time" and "time" in u[name].dims])
    if WARMUP not in ds:
        return u, np.arange(u.sizes["time"])
    warmup = ds[WARMUP].rename({WARMUP_TIME: "time"})
    warmup = warmup.isel(time=~np.isin(warmup["time"].values, u["time"].values))
    history = xr.concat([u, warmup], "time", coords="minimal", compat="override", join="exact")
    history = history.sortby("time")
    history["time"].attrs = u["time"].attrs
    return history, np.searchsorted(history["time"].values, u["time"].values)


def as_cube(signal: xr.DataArray, channel: str, n_records: int = 1) -> np.ndarray:
    """Give the values of a signal as floats of shape (n_records, nt, channels)."""
    absent = [dim for dim in ("record", channel) if dim not in signal.dims]
    variable = signal.variable.set_dims([*absent, *signal.dims])
    cube = np.asarray(variable.transpose("record", "time", channel).values, dtype=float)
    return np.broadcast_to(cube, (max(n_records, len(cube)), *cube.shape[1:]))


def join_records(records: Sequence[xr.Dataset]) -> xr.Dataset:
    """Stack records of any lengths along a `record` dimension, padded with NaN.

    Unless all share their times, `time` becomes the seconds since each record's start.
    """
    if not len(records):
        raise ValueError("The list of records is empty.")
    for number, ds in enumerate(records):
        if not isinstance(ds, xr.Dataset) or "u" not in ds:
            raise TypeError(
                "A list must hold records: datasets with the variables 'u' and 'y'. Item "
                f"{number}, of type {type(ds).__name__}, is not one."
            )
    records = [along_time(ds) for ds in records]
    names = ["u", "y"] if any("y" in ds for ds in records) else ["u"]
    for ds in records:
        if "y" in names:
            check_records(ds)
        else:
            check_signal("u", ds["u"])
    holds = {ds.attrs["hold"] for ds in records if ds.attrs.get("hold") is not None}
    if len(holds) > 1:
        raise ValueError(f"The records must share one hold; got {sorted(holds)}.")
    time, positions = _common_time(records)
    joined = xr.Dataset(coords={"time": time}, attrs={**records[0].attrs})
    joined.attrs.update({"hold": holds.pop()} if holds else {})
    for name in names:
        joined[name] = _stack(name, records, positions, joined.sizes["time"])
    if all("record" in ds.coords for ds in records):
        joined["record"] = np.concatenate([np.atleast_1d(ds["record"].values) for ds in records])
    return joined


def _common_time(records: Sequence[xr.Dataset]) -> tuple[xr.Variable, list[np.ndarray]]:
    """Give one time axis for all records, and the place of each record's steps on it."""
    longest = max((ds["time"].variable for ds in records), key=len)
    if all(ds["time"].variable.identical(longest[: ds.sizes["time"]]) for ds in records):
        return longest, [np.arange(ds.sizes["time"]) for ds in records]
    elapsed = [times - times[0] for times in (seconds(ds["time"]) for ds in records)]
    shortest_step = min(np.diff(times).min(initial=np.inf) for times in elapsed)
    merged = np.sort(np.concatenate(elapsed))
    merged = merged[np.r_[True, np.diff(merged) > 1e-4 * shortest_step]]
    positions = [np.searchsorted(merged, times, side="right") - 1 for times in elapsed]
    return xr.Variable("time", merged, {"units": "s"}), positions


def _stack(
    name: str, records: Sequence[xr.Dataset], positions: list[np.ndarray], n_steps: int
) -> xr.DataArray:
    channel, first = CHANNEL[name], records[0][name]
    cubes, units = [], [""] * first.sizes.get(channel, 1)
    for number, (ds, steps) in enumerate(zip(records, positions, strict=True)):
        cube = match_channels(
            ds[name],
            channel,
            channel_labels(first, channel),
            first.sizes.get(channel, 1),
            f"record 0 has, unlike record {number}",
        )
        own = channel_units(cube, channel) or units
        if differing := differing_units(units, own):
            both = sorted({units[differing[0]], own[differing[0]]})
            raise ValueError(f"The records give {name} in different units: {both}.")
        units = [a or b for a, b in zip(units, own, strict=True)]
        values = as_cube(cube, channel, ds.sizes.get("record", 1))
        cubes.append(np.full((len(values), n_steps, values.shape[2]), np.nan))
        cubes[-1][:, steps] = values
    stacked = xr.DataArray(np.concatenate(cubes), dims=("record", "time", channel))
    if channel not in first.dims:
        stacked = stacked.squeeze(channel)
    coords = {
        key: c.variable for key, c in first.coords.items() if key == channel or c.dims == (channel,)
    }
    stacked = stacked.assign_coords(coords).assign_attrs(first.attrs)
    if not any(units) or units == channel_units(stacked, channel):
        return stacked
    if channel not in first.dims:
        return stacked.assign_attrs(units=units[0])
    return stacked.assign_coords({f"{channel}_units": (channel, units)})


def match_channels(
    signal: xr.DataArray,
    channel: str,
    labels: Sequence[str | int] | None,
    count: int,
    owner: str = "the model has",
) -> xr.DataArray:
    """Put the channels of a signal in the order of `labels`, where both sides have names."""
    given, size = channel_labels(signal, channel), signal.sizes.get(channel, 1)
    if labels is not None and given is not None:
        wanted = [str(label) for label in labels]
        if set(wanted) <= set(given) and channel in signal.dims:
            return signal.isel({channel: [given.index(label) for label in wanted]})
        # A lone channel cannot be mixed up with another, whatever it is called.
        if (size, count) != (1, 1):
            raise ValueError(f"Expected the {channel}s {wanted}, as {owner}; got {given}.")
    if size != count:
        raise ValueError(f"Expected {count} {channel} channel(s), as {owner}; got {size}.")
    return signal


def segments(ds: xr.Dataset) -> list[Segment]:
    """Unpack records into stretches on uniform grids, leaving out those with no output."""
    history, own = input_history(ds)
    n_records = ds.sizes.get("record", 1)
    times = seconds(history["time"])
    found = []
    cubes = as_cube(history, "input", n_records), as_cube(ds["y"], "output", n_records)
    for record, (u, measured) in enumerate(zip(*cubes, strict=True)):
        y = np.full((len(u), measured.shape[1]), np.nan)
        y[own] = measured
        present = ~(np.isnan(u).all(axis=1) & np.isnan(y).all(axis=1))
        if present.sum() > 1:
            found += _cut(u[present], y[present], times[present], record)
    return found


def _uniform_steps(times: np.ndarray) -> tuple[np.ndarray, float]:
    """Give the index of each time on a uniform grid, and the step of that grid."""
    gaps = np.diff(times)
    dt = gaps[gaps < 1.5 * gaps.min()].mean()
    counts = np.rint(gaps / dt)
    # The clock may resume anywhere after a long pause.
    counted = counts <= _LONGEST_BRIDGE + 1
    elapsed, steps = (np.r_[0, np.cumsum(values[counted])] for values in (gaps, counts))
    dt, start = np.polyfit(steps, elapsed, 1)
    if np.abs(elapsed - start - dt * steps).max() > _JITTER * dt:
        raise ValueError(
            "Records must be sampled on a uniform grid, on which samples may be missing; these "
            f"have steps from {gaps.min():.6g} s to {gaps.max():.6g} s. Resample them first, for "
            "instance with records.interp(time=...)."
        )
    counts[~counted] = _LONGEST_BRIDGE + 2
    return np.r_[0, np.cumsum(counts)].astype(int), float(dt)


def steps_on_grid(times: np.ndarray) -> np.ndarray | None:
    """Give the index of each time on one uniform grid that is not much longer; else None."""
    gaps = np.diff(times)
    steps = np.r_[0, np.cumsum(np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean()))]
    errors = (times - times[0]) / (times[-1] - times[0]) * steps[-1] - steps
    is_on = steps[-1] <= _STEPS_A_ROW * len(steps) and np.abs(errors).max() <= 2 * _JITTER
    return steps.astype(int) if is_on else None


def _cut(u: np.ndarray, y: np.ndarray, times: np.ndarray, record: int) -> list[Segment]:
    steps, dt = _uniform_steps(times)
    if steps[-1] > max(_LARGE_GRID, _STEPS_A_ROW * len(steps)):
        usual = np.median(np.diff(times))
        raise ValueError(
            f"These {len(steps):,} rows are {dt:.6g} s to {np.diff(times).max():.6g} s apart, "
            "and a fit would work on a grid of the shortest step. Resample them to one rate first, "
            f"for instance with records.interp(time=numpy.arange(start, stop, {usual:.6g})), or "
            "give the stretches of each rate as a list of records."
        )
    on_grid = np.full((steps[-1] + 1, u.shape[1] + y.shape[1]), np.nan)
    on_grid[steps] = np.hstack([u, y])
    u, y = np.hsplit(on_grid, [u.shape[1]])
    whole = np.flatnonzero(~np.isnan(u).any(axis=1))
    runs = np.split(whole, np.flatnonzero(np.diff(whole) > _LONGEST_BRIDGE + 1) + 1)
    spans = [slice(run[0], run[-1] + 1) for run in runs if run.size > 1]
    return [
        Segment(u[span], y[span], dt, float(times[np.searchsorted(steps, span.start)]), record)
        for span in spans
        if not np.isnan(y[span]).all()
    ]
