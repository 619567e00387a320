"""From columns to kernels: tables in long form, and arrays on a grid."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from lqoid._support import warn
from lqoid.data import CHANNELS, ORDERS, POWER, read_as
from lqoid.io import _limits
from lqoid.io._axes import axis_scale, find_axis, frequency_origin, to_omega
from lqoid.io._columns import Column, Columns, Options, as_keys
from lqoid.io._names import WAVELENGTH, is_in_ohms, signs, split_part
from lqoid.io._rounding import resolution, unround
from lqoid.io._sample_time import time_line, time_phrase
from lqoid.io._spectra import choose_power, power_of
from lqoid.io._values import Parts, choose_values, combine, find_values

_NODES = {"node_p": "node_p", "node_q": "node_q", "weight_p": "node_p", "weight_q": "node_q"}


@dataclass(frozen=True)
class Plan:
    """The columns of the kernels: their axes by order, and their values by name and output."""

    quantity: str
    axes: dict[int, list[Column]]
    values: dict[str, list[Parts]]


def plan_kernels(columns: Columns, options: Options) -> Plan | None:
    """Find the columns of the kernels, or None if the file shows none."""
    given = {name: getattr(options, name) for name in ("h1", "h2")}
    values = {n: choose_values(columns, v, n) for n, v in given.items() if v is not None}
    if options.dt is not None:
        return _plan_by_step(columns, options, values)
    quantity, axes = _find_axes(columns, options, values)
    if not axes:
        if values:
            raise ValueError(
                "cannot tell where the kernel was sampled. Give time= or frequency= (one column "
                f"for h1, two for h2), or dt=. {columns}"
            )
        return None
    if not values:
        found = find_values(columns, [column for group in axes.values() for column in group])
        values = {name or f"h{max(axes)}": [parts] for name, parts in found.items()}
    if not values.keys() & {"h1", "h2"}:
        return None
    for name, outputs in values.items():
        if ORDERS[name] in axes:
            continue
        # Arrays need no second name for the same grid.
        on_grid = all(column.values.ndim > 1 for column in outputs[0].values())
        if ORDERS[name] == 2 and on_grid:
            axes[2] = axes[1] * 2
        else:
            needs = "a column" if ORDERS[name] == 1 else "two columns"
            raise ValueError(
                f"{name} needs {needs} of {quantity} of its own. Give {quantity}=, or name just "
                f"the kernel to read with h1= or h2=. {columns}"
            )
    return Plan(quantity, axes, values)


def plan_power(columns: Columns, options: Options) -> Plan | None:
    """Find the columns of a power and its frequencies, or None if the file shows none."""
    outputs = choose_power(columns, options.power)
    if options.frequency is not None:
        axes = [columns.find(options.frequency)]
    else:
        axes = find_axis(columns, "frequency") or columns.matching(WAVELENGTH)
    if options.power is not None and not axes:
        raise ValueError(f"cannot tell where the power was sampled. Give frequency=. {columns}")
    if not (outputs and columns.only(axes, "frequency")):
        return None
    return Plan("frequency", {1: axes}, {POWER: outputs})


def _plan_by_step(
    columns: Columns, options: Options, values: dict[str, list[Parts]]
) -> Plan | None:
    """Make the axes of kernels that were sampled every `dt` seconds from time 0."""
    values = values or {name or "h1": [parts] for name, parts in find_values(columns, []).items()}
    if not values.keys() & {"h1", "h2"}:
        return None
    if own := [
        c for n in ("", "1") for q in ("time", "frequency") for c in find_axis(columns, q, n)
    ]:
        raise ValueError(f"{own[0].header!r} tells where the kernel was sampled. Leave out dt=.")
    if isinstance(options.units, str):
        raise ValueError("dt= is in seconds, and takes no units=.")
    axes = {}
    for name in values.keys() & {"h1", "h2"}:
        order, shape = ORDERS[name], next(iter(values[name][0].values())).values.shape
        if len(shape) < order:
            raise ValueError(f"with dt=, h2 must be a matrix; it has shape {shape}.")
        lengths = max(shape[:order], shape[-order:], key=math.prod)
        axes[order] = [Column("t", np.arange(length) * options.dt) for length in lengths]
    return Plan("time", axes, {name: v for name, v in values.items() if ORDERS[name] in axes})


def _find_axes(
    columns: Columns, options: Options, values: dict[str, list[Parts]]
) -> tuple[str, dict[int, list[Column]]]:
    for quantity in ("frequency", "time"):
        if (keys := getattr(options, quantity)) is not None:
            named = [columns.find(key) for key in as_keys(keys)]
            if len(named) > 3:
                raise ValueError(
                    f"{quantity} must name the column of h1, the two of h2, or all three; "
                    f"got {keys!r}."
                )
            groups = {1: named[: len(named) % 2], 2: named[len(named) % 2 :]}
            return quantity, {order: group for order, group in groups.items() if group}
    found: dict[str, dict[int, list[Column]]] = {"frequency": {}, "time": {}}
    for quantity, axes in found.items():
        single, first, second = (find_axis(columns, quantity, n) for n in ("", "1", "2"))
        if single:
            axes[1] = single
        if first and second:
            axes[2] = first + second
    if not any(found.values()) and (lengths := columns.matching(WAVELENGTH)):
        found["frequency"][1] = lengths
    quantity = "frequency" if found["frequency"] else "time"
    if found["frequency"] and found["time"]:
        # An analyser exports both. Only a complex value belongs to the frequencies.
        named_parts = [outputs[0] for outputs in values.values()]
        candidates = named_parts or list(find_values(columns, []).values())
        if not any(len(p) > 1 or c.holds_complex() for p in candidates for c in p.values()):
            quantity = "time"
    for order, group in found[quantity].items():
        if len(group) > order:
            columns.only(group, quantity)
    return quantity, found[quantity]


def to_kernels(columns: Columns, plan: Plan, options: Options) -> xr.Dataset:
    """Put the values on their grids, in seconds or rad/s."""
    in_frequency = plan.quantity == "frequency"
    stem, unit = ("omega", "rad/s") if in_frequency else ("t", "s")
    nodes = {
        name: found[0] for name in _NODES if (found := columns.matching(name.replace("_", " ")))
    }
    points = _axis_values(columns, plan, options, exact=in_frequency or bool(nodes))
    kernels, taken = [], []
    for name, outputs in plan.values.items():
        axes = plan.axes[1 if name == POWER else ORDERS[name]]
        dims = [stem] if len(axes) == 1 else [f"{stem}1", f"{stem}2"]
        grids = dict(zip(dims, (points[axis] for axis in axes), strict=True))
        read = [
            power_of(parts, options)
            if name == POWER
            else combine(parts, name, in_frequency, options)
            for parts in outputs
        ]
        arrays = [values for values, _ in read]
        taken += [phrase for _, phrase in read]
        if dims == ["omega"] and (empty := _placeholders(grids["omega"], arrays, outputs)).any():
            grids["omega"], *arrays = (
                np.where(empty, np.nan, x) for x in (grids["omega"], *arrays)
            )
        pieces = []
        for values in arrays:
            if axes[0].is_repeated and values.shape == grids[dims[0]].shape and len(dims) == 1:
                pieces.append(_as_readings(values, dims[0], grids[dims[0]]))
            elif all(values.shape == grid.shape for grid in grids.values()):
                pieces.append(_from_long_form(name, values, grids, axes, columns))
            else:
                pieces.append(_from_grid(name, values, grids, options.grid or columns.grid))
        kernels.append(_join_outputs(name, pieces, outputs).rename(name))
    data = xr.merge(_share_inputs(kernels), join="outer", compat="no_conflicts")
    for name, column in nodes.items():
        scale = axis_scale(next(iter(plan.axes.values()))[0], plan.quantity, options)
        values = column.real()
        data.coords[name] = (_NODES[name], scale * values[~np.isnan(values)].astype(float))
    for dim in data.dims:
        if re.fullmatch(f"{stem}[12]?|node_[pq]", str(dim)) and dim in data.coords:
            data[dim].attrs["units"] = unit
    axes = [axis for group in plan.axes.values() for axis in group]
    phrase, attrs = (
        frequency_origin(axes, options) if in_frequency else (time_phrase(axes, options), {})
    )
    return data.assign_attrs(read_as([*taken, phrase]), **attrs)


def _as_readings(values: np.ndarray, dim: str, points: np.ndarray) -> xr.DataArray:
    """Keep each of successive spectra, so that a fit knows how many readings a line has."""
    rows = np.argsort(points, kind="stable")[: np.count_nonzero(~np.isnan(points))]
    return xr.DataArray(values[rows], {dim: points[rows]}, dim)


def _placeholders(omega: np.ndarray, arrays: list[np.ndarray], outputs: list[Parts]) -> np.ndarray:
    """Find the rows of zeros at 0 Hz that an instrument writes while it measures something else.

    A response may vanish at 0 Hz. But that takes no more rows than any other frequency, and no
    measured impedance is exactly zero.
    """
    if any(values.shape != omega.shape for values in arrays):
        return np.array(False)
    zeros = np.logical_and.reduce([values == 0 for values in (omega, *arrays)])
    columns = [column for parts in outputs for column in parts.values()]
    if any(is_in_ohms(c.header, c.unit) or split_part(c.name, c.unit)[0] == "z" for c in columns):
        return zeros
    repeats = np.unique(omega[np.abs(omega) > 0], return_counts=True)[1]
    return zeros & (np.count_nonzero(zeros) > repeats.max(initial=1))


def _axis_values(
    columns: Columns, plan: Plan, options: Options, *, exact: bool
) -> dict[Column, np.ndarray]:
    """Convert all axes together, so that a point has the same value on each of them."""
    axes = list(dict.fromkeys(column for group in plan.axes.values() for column in group))
    if plan.quantity == "time":
        starts, scales = zip(*(time_line(axis, columns, options) for axis in axes), strict=True)
        points = {a: a.real().astype(float) * size for a, size in zip(axes, scales, strict=True)}
    else:
        points = {axis: to_omega(axis, options) for axis in axes}
    distinct = np.unique(np.concatenate([values.ravel() for values in points.values()]))
    distinct = distinct[~np.isnan(distinct)]
    if not distinct.size:
        raise ValueError(f"{axes[0].header!r} has no values.")
    distinct = distinct[np.r_[True, np.diff(distinct) > 1e-13 * np.abs(distinct[1:])]]
    mended = distinct
    if not exact:
        written = (distinct / scales[0]).astype(axes[0].real().dtype)
        summed = written.dtype == np.float32
        mended = starts[0] + unround(
            distinct, lambda: resolution(written, scales[0]), summed=summed
        )
    return {
        axis: np.where(
            np.isnan(values), np.nan, mended[np.searchsorted(distinct, values, side="right") - 1]
        )
        for axis, values in points.items()
    }


def _from_long_form(
    name: str,
    values: np.ndarray,
    points: dict[str, np.ndarray],
    axes: Sequence[Column],
    columns: Columns,
) -> xr.DataArray:
    """Put values, each with its own coordinates, on the grid that they span."""
    present = ~np.isnan(values)
    rows = np.ones(values.shape, dtype=bool)
    for axis, grid in zip(axes, points.values(), strict=True):
        axis.refuse(present & np.isnan(grid), f"is empty beside a value of {name}")
        rows &= ~np.isnan(grid)
    channels = {}
    for channel in CHANNELS[len(axes)]:
        pattern = re.sub(r"(\d)", r" ?\1", channel)
        column = columns.only(columns.matching(pattern), channel)
        if column is not None and column.values.shape == values.shape:
            distinct, codes = column.factorize()
            channels[channel] = np.array(distinct)[codes].reshape(values.shape)
            column.refuse(present & (channels[channel] == ""), f"is empty beside a value of {name}")
            rows &= channels[channel] != ""
    coords, indices = {}, []
    for dim, labels in {**points, **channels}.items():
        coords[dim], index = np.unique(labels[rows], return_inverse=True)
        indices.append(index)
    shape = tuple(len(labels) for labels in coords.values())
    size = math.prod(shape)
    if size > max(100 * rows.sum(), 10**4):
        raise ValueError(
            f"the {rows.sum():,} rows of {name} span a grid of shape {shape} in {list(coords)}, "
            "and fill under 1% of it. The samples must lie on a rectilinear grid; if they are "
            "meant to, write each coordinate with the same digits in every row."
        )
    _limits.check_size(16 * size, _limits.MAX_ARRAY_BYTES, f"the grid of {name}, {shape},")
    cells = np.ravel_multi_index(indices, shape)[present[rows]]
    table = _average(name, values[present], cells, size).reshape(shape)
    for channel in channels:
        if all(label.isdecimal() and len(label) < 10 for label in coords[channel]):
            coords[channel] = coords[channel].astype(int)
    return xr.DataArray(table, coords, list(coords)).sortby(list(channels))


def _average(name: str, values: np.ndarray, cells: np.ndarray, size: int) -> np.ndarray:
    table = np.full(size, np.nan, values.dtype)
    filled, which, counts = np.unique(cells, return_inverse=True, return_counts=True)
    sums = np.zeros(len(filled), values.dtype)
    np.add.at(sums, which, values)
    table[filled] = sums / counts
    differing = np.abs(values - table[cells]) > 1e-6 * np.abs(values)
    if differing.any():
        warn(
            "repeats-averaged",
            f"{differing.sum()} rows give {name} different values at repeated points, and were "
            "averaged. If a column tells channels apart, name it 'output' or 'input' ('input1' "
            "and 'input2' for h2).",
        )
    return table


def _from_grid(
    name: str, values: np.ndarray, grids: dict[str, np.ndarray], place: str | None
) -> xr.DataArray:
    """Name the axes of an array: the grid first, or last as in MATLAB, and the channels."""
    lengths = tuple(grid.size for grid in grids.values())
    order, channels = len(lengths), CHANNELS[len(lengths)]
    first, last = values.shape[:order] == lengths, values.shape[-order:] == lengths
    if first and last and values.ndim - order in (1, len(channels)) and place is None:
        raise ValueError(
            f"{name} has shape {values.shape}, so {' and '.join(grids)} may run along its first or "
            "its last axes. Give grid='first', or grid='last' as in MATLAB's (p, m, n)."
        )
    if last and (place == "last" or not first):
        values = np.moveaxis(values, range(-order, 0), range(order))
    elif values.shape == lengths[::-1] != lengths:
        values = values.T
    # MATLAB drops trailing axes of length one, so (n, p) has one input.
    if values.ndim == order + 1:
        channels = channels[:1]
    vectors = all(grid.ndim == 1 for grid in grids.values())
    if (
        not vectors
        or values.shape[:order] != lengths
        or values.ndim - order not in (0, len(channels))
    ):
        expected = ", ".join(map(str, lengths))
        raise ValueError(
            f"{name} has shape {values.shape}; its {' and '.join(grids)} call for ({expected}), "
            f"or ({expected}, {', '.join(CHANNELS[order])})."
        )
    return xr.DataArray(values, grids, [*grids, *channels][: values.ndim])


def _join_outputs(name: str, pieces: list[xr.DataArray], outputs: list[Parts]) -> xr.DataArray:
    if len(pieces) == 1:
        return pieces[0]
    if "output" in pieces[0].dims:
        raise ValueError(f"{name} already has outputs, so it takes one value, not {len(pieces)}.")
    labels = [_shared_name(parts) for parts in outputs]
    return xr.concat(pieces, "output", join="exact").assign_coords(output=labels)


def _shared_name(parts: Parts) -> str:
    """Give "S21" for the columns "S21 re" and "S21 im"."""
    names = [column.name for column in parts.values()]
    if len(names) == 1 and signs(names[0]):
        return names[0]
    first, last = (re.findall(r"\d+[+-]R?[XYZ](?![^\W_])|[^\W_]+", x) for x in (names * 2)[:2])
    return "_".join(word for word in first if word in last) or "_".join(first)


def _share_inputs(kernels: list[xr.DataArray]) -> list[xr.DataArray]:
    """Give input, input1 and input2 the same labels, as one triangle of h2 may lack some."""
    dims = ("input", "input1", "input2")
    found = [kernel[dim].values for kernel in kernels for dim in dims if dim in kernel.coords]
    if not found:
        return kernels
    labels = np.unique(np.concatenate(found))
    return [k.reindex({dim: labels for dim in dims if dim in k.coords}) for k in kernels]
