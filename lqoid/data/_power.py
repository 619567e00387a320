"""Datasets of power alone: their constructor, their checks, and the diagonal of `h2`."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lqoid._support import warn
from lqoid.data._forms import FORMS, Form, form_for, looks_like_decibels, std_to_linear, to_linear
from lqoid.data._labelled import axis_label, axis_units, labelled_form, unit_in, unit_label
from lqoid.data._layout import POWER, POWER_STD, kernel_names, precision, read_layout
from lqoid.data._origin import axis_phrase, read_as
from lqoid.data._samples import in_order_of, read_labels
from lqoid.data._signal_units import meaning_of
from lqoid.data._two_sided import check_symmetric
from lqoid.samples import PowerSamples
from lqoid.system import LQOSystem

_FROM_DECIBELS = "Convert it with 10 ** (dB / 10), or read it with power={'db': column}."


def assemble_power(
    omega: ArrayLike,
    power: ArrayLike,
    std: ArrayLike | None,
    averages: float | None,
    units: str,
    output_labels: Sequence[Any] | None,
) -> xr.Dataset:
    """Name the dimensions of the arrays of `from_power`, and make the power linear."""
    axis, values = np.asarray(omega), filled(power)
    if axis.ndim != 1:
        raise ValueError(f"omega must be 1-D, got shape {axis.shape}.")
    if values.shape[:1] != axis.shape or values.ndim > 2:
        raise ValueError(
            f"power has shape {values.shape}, expected {axis.shape} or ({len(axis)}, p): a column "
            "for each output, under one input."
        )
    label, form = axis_label(omega, [power]), labelled_form(power, std)
    unit = axis_units({"omega": label}, units, "frequency")["omega"]
    dims = ("omega", "output")[: values.ndim]
    data = xr.Dataset({POWER: (dims, values)}, {"omega": ("omega", axis, {"units": unit})})
    if averages is not None:
        data[POWER].attrs["averages"] = averages
    if std is not None:
        if (deviations := filled(std)).shape not in ((), values.shape):
            raise ValueError(f"std has shape {deviations.shape}, expected () or {values.shape}.")
        data[POWER_STD] = dims, np.full(values.shape, deviations)
    if of_power := unit_label(power):
        data[POWER].attrs["units"] = of_power
    if label or of_power:
        data = in_linear_form(data, form)
        if form == "magnitude" and _may_be_squared(power):
            message = (
                f"power is labelled {of_power!r}, an amplitude, and has been squared. But xarray "
                "keeps a label through arithmetic. Give power.values if you have squared it "
                "already, and power.values ** 2 if not."
            )
            warn("mixed-units", message)
        data.attrs.update(read_as([FORMS[form], axis_phrase([unit], "frequency")]))
    if output_labels is None and hasattr(power, "columns"):
        output_labels = [str(name) for name in power.columns]
    if output_labels is None:
        return data
    if len(output_labels) != (count := data.sizes.get("output", 1)):
        raise ValueError(f"Got {len(output_labels)} output labels for {count} channels.")
    return data.assign_coords(output=list(output_labels) if values.ndim > 1 else output_labels[0])


def _may_be_squared(power: Any) -> bool:
    """Tell whether an amplitude's label may be left over from before its squaring.

    A quantity of pint updates its unit. Arithmetic drops the `encoding` of an array from a file.
    """
    is_attribute = unit_in(getattr(power, "attrs", {})) is not None
    return is_attribute and not getattr(power, "encoding", None) and not np.iscomplexobj(power)


def in_linear_form(data: xr.Dataset, form: Form) -> xr.Dataset:
    """Convert a power in some form, and its standard deviation. They lose their old unit."""
    if form == "linear":
        return data
    power = data[POWER].variable
    if form == "db" and power.dtype.kind == "c":
        raise ValueError(f"{POWER!r} is complex, but its unit is that of a level.")
    if (
        form == "magnitude"
        and power.dtype.kind != "c"
        and looks_like_decibels(power.values.ravel())
    ):
        raise ValueError(f"{POWER!r} has the unit of an amplitude, but is negative.")
    converted = {POWER: to_linear(power.values, form)}
    if POWER_STD in data:
        std = data[POWER_STD].variable.set_dims(power.sizes).transpose(*power.dims)
        converted[POWER_STD] = std_to_linear(std.values, power.values, form)
    for name, values in converted.items():
        kept = {k: v for k, v in data[name].attrs.items() if not unit_in({k: v})}
        data = data.assign({name: (power.dims, values, kept)})
    return data


def filled(given: Any) -> np.ndarray:
    """Give an array with NaN for its masked values."""
    return np.ma.filled(given * 1.0, np.nan) if np.ma.isMA(given) else np.asarray(given)


def read_power(data: xr.Dataset) -> PowerSamples:
    """Check a dataset of power, values included, and average the readings at one frequency."""
    layout = read_layout(data)
    (dim,) = layout.dims[POWER]

    def by_output(name: str) -> np.ndarray:
        return np.array(data[name].transpose(..., dim).values, float).reshape(layout.n_outputs, -1)

    values, averages = by_output(POWER), data[POWER].attrs.get("averages")
    if np.isinf(values).any():
        raise ValueError(f"{POWER!r} holds an infinite value. Mark a missing reading with NaN.")
    if averages is not None and not (isinstance(averages, Real) and 0 < float(averages) < np.inf):
        raise ValueError(f"averages must be a positive number, got {averages!r}.")
    if averages is not None and POWER_STD in data:
        raise ValueError("Give std or averages, not both: each states the noise.")
    seen = ~np.isnan(values)
    weights = 1.0 * seen
    if POWER_STD in data:
        std = np.where(seen, by_output(POWER_STD), 1)
        if not (np.isfinite(std) & (std > 0)).all():
            raise ValueError(f"{POWER_STD!r} must be positive and finite, got {std.min():g}.")
        weights = seen / std**2

    omega, places = np.unique(np.abs(layout.axes[dim]), return_inverse=True)
    counts, total, sums = (
        np.array([np.bincount(places, row, len(omega)) for row in x])
        for x in (seen, weights, np.where(seen, values, 0) * weights)
    )
    total = np.where(counts > 0, total, 1)
    _check_unit(unit_in(data[POWER].attrs))
    for line, count in zip(sums / total, counts, strict=True):
        _check_linear(line[count > 0])
    for output, line in enumerate(values):
        check_symmetric(layout.axes[dim], line, std[output] if POWER_STD in data else None)
    return PowerSamples(
        omega,
        sums / total,
        counts,
        1 / total if POWER_STD in data else None,
        None if averages is None else float(averages),
        precision(data[POWER].dtype),
        read_labels(data),
    )


def read_power_for(system: LQOSystem, data: xr.Dataset) -> PowerSamples:
    """Read a power to hold against a model, with labelled outputs in the model's order."""
    samples = read_power(in_order_of(system, data))
    if (found := (len(samples.values), 1)) != (expected := system.D.shape):
        raise ValueError(f"The data have {found} (outputs, inputs), but the model has {expected}.")
    return samples


def _check_unit(unit: str | None) -> None:
    form = form_for(meaning_of(unit))
    if form == "db":
        raise ValueError(f"{POWER!r} is in {unit}, but must be linear. {_FROM_DECIBELS}")
    if form != "linear":
        what = "is that of" if form else "does not tell a power from"
        raise ValueError(
            f"{POWER!r} is in {unit!r}, which {what} an amplitude. Square it if it is one, and "
            "correct or remove its attribute 'units'."
        )


def _check_linear(line: np.ndarray) -> None:
    """Refuse readings in decibels, as far as they can be told."""
    if looks_like_decibels(line):
        raise ValueError(
            f"{POWER!r} looks like decibels: it runs from {line.min():.3g} to {line.max():.3g}, "
            f"and a power is not negative beyond its noise. {_FROM_DECIBELS} If a meter's offset "
            "is the cause, take it off."
        )


def diagonal_as_power(data: xr.Dataset) -> xr.Dataset:
    """Turn a table that holds only ``H2(-iw, iw)`` into power; leave other data as they are."""
    names = kernel_names(data)
    if "h2" not in names or not set(names) <= {"h2", "h2_std"}:
        return data
    table = data.variables[names["h2"]]
    # A table on dask is not read. A full one is told by a corner, and one with gaps by two rows.
    if table.chunks or table.dtype.kind not in "fc" or table.ndim < 2:
        return data
    if table[(slice(2),) * table.ndim].notnull().all():
        return data
    layout = read_layout(data)
    first, second = layout.dims["h2"]
    if layout.domain == "time" or layout.n_inputs > 1:
        return data
    if table.isel({first: slice(2)}).count() > 2 * layout.n_outputs:
        return data
    a, b = layout.axes[first][:, None], layout.axes[second]
    rows, columns = np.nonzero(np.abs(a + b) <= layout.rtol * np.abs(b))
    at = {first: xr.Variable("line", rows), second: xr.Variable("line", columns)}
    diagonal = table.isel(at)
    if not len(rows) or diagonal.count() < table.count():
        return data
    kept = diagonal.notnull().any([dim for dim in diagonal.dims if dim != "line"]).values
    power = data.isel({**at, **{dim: 0 for dim in ("input1", "input2") if dim in data.dims}})
    power = power.isel(line=kept).transpose("line", ...)
    for line in power[names["h2"]].values.real.reshape(power.sizes["line"], -1).T:
        check_symmetric(b[columns][kept], line, None)
    axis = first.rstrip("1")
    coords = {axis: (axis, np.abs(power[second].values), power[second].attrs)}
    coords |= {str(name): x for name, x in power.coords.items() if "line" not in x.dims}
    variables = {
        new: ((axis, *power[names[old]].dims[1:]), power[names[old]].values.real)
        for old, new in (("h2", POWER), ("h2_std", POWER_STD))
        if old in names
    }
    quadrature = ["node_p", "node_q", "weight_p", "weight_q"]
    return xr.Dataset(variables, coords, data.attrs).drop_vars(quadrature, errors="ignore")
