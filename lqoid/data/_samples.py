"""The edge of the package: a kernel dataset, checked once and freed of its names and units."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from lqoid.data._agreement import listed_mismatch, warn_of_mismatch
from lqoid.data._factors import split_factors
from lqoid.data._labelled import check_kernel_units
from lqoid.data._layout import Layout, is_factored, is_power, precision, read_layout
from lqoid.samples import Kernel, KernelSamples, Stored, Table, distinct, spread
from lqoid.system import LQOSystem


def read_samples(data: xr.Dataset) -> KernelSamples:
    """Check the kernels of a dataset, values included."""
    if is_power(data):
        raise ValueError("These data hold a power without its phase, and this step needs kernels.")
    check_kernel_units(data)
    if is_factored(data):
        responses, squares = split_factors(data)
        return replace(read_samples(responses), labels=read_labels(data), squares=squares)
    data = _align_inputs(data)
    layout = read_layout(data)
    orders = [order for order in (1, 2) if f"h{order}" in layout.names]
    return KernelSamples(
        domain=layout.domain,
        kernels=tuple(_read_kernel(data, layout, order) for order in orders),
        n_outputs=layout.n_outputs,
        n_inputs=layout.n_inputs,
        rtol=layout.rtol if layout.domain == "time" else max(layout.rtol, 1e-8),
        precision=max(precision(data[name].dtype) for key, name in layout.names.items()
                      if not key.endswith("std")),
        nodes=layout.nodes,
        weights=layout.weights,
        labels=read_labels(data),
        is_fold=bool(data.attrs.get("lqoid_fold")),
    )  # fmt: skip


def read_samples_for(system: LQOSystem, data: xr.Dataset) -> KernelSamples:
    """Read samples to hold against a model, with labelled channels in the model's order."""
    samples = read_samples(in_order_of(system, data))
    n_outputs = len(samples.squares.linear) if samples.squares else samples.n_outputs
    found, expected = (n_outputs, samples.n_inputs), (system.n_outputs, system.n_inputs)
    if found != expected:
        raise ValueError(f"The data have {found} (outputs, inputs), but the model has {expected}.")
    for channel in ("input", "output"):
        warn_of_mismatch(listed_mismatch(system, samples.labels.get(f"{channel}_units"), channel))
    return samples


def in_order_of(system: LQOSystem, data: xr.Dataset) -> xr.Dataset:
    """Select the labelled channels that a model has, in its order."""
    for dims, labels in (
        (["output"], system.output_labels),
        (["input", "input1", "input2"], system.input_labels),
    ):
        for dim in dims:
            if labels is not None and dim in data.indexes:
                if not set(labels) <= set(data.indexes[dim]):
                    raise ValueError(
                        f"The data's {dim} channels are {list(data.indexes[dim])}, but the "
                        f"model's are {list(labels)}."
                    )
                data = data.sel({dim: list(labels)})
    return data


def read_table(data: xr.Dataset, layout: Layout, name: str) -> Table:
    """Open the kernel variable with this standard name, without reading it."""
    variable = data[layout.names[name]]
    dims = tuple(map(str, variable.dims))
    return Table(
        Stored(str(variable.name), variable.variable, dims, variable.chunksizes),
        {dim: layout.axes[dim] for dim in layout.dims[name]},
        conjugate=layout.domain == "frequency",
        mirror=name.startswith("h2"),
        rtol=layout.rtol,
    )


def _read_kernel(data: xr.Dataset, layout: Layout, order: int) -> Kernel:
    in_frequency = layout.domain == "frequency"
    values = read_table(data, layout, f"h{order}")
    derivative, std, derivative_std = (
        read_table(data, layout, name) if name in layout.names else None
        for name in (f"dh{order}", f"h{order}_std", f"dh{order}_std")
    )
    nonzero, has_nan = values.scan()
    rows, columns = values.grids
    if in_frequency:
        rows, columns = (distinct(np.abs(grid), max(layout.rtol, 1e-8)) for grid in (rows, columns))
    if len(rows) > len(columns) and derivative is None:
        rows, columns = columns, rows
    if derivative is not None:
        has_nan |= derivative.scan()[1]
    for table in filter(None, (std, derivative_std)):
        if (least := float(data[table.name].min())) <= 0:
            raise ValueError(f"{table.name!r} must be positive, got {least:g}.")
    if in_frequency and nonzero:
        _check_conjugate_symmetry(values, rows, columns)
        if order == 2:
            _check_quadrants(values, rows, columns)
    return Kernel(
        order, rows, columns, values, derivative, std, derivative_std, has_nan, not nonzero
    )


def _check_conjugate_symmetry(table: Table, rows: np.ndarray, columns: np.ndarray) -> None:
    rows, columns = rows[spread(len(rows), 40)], columns[spread(len(columns), 400)]
    if len(rows) > 1:
        columns = np.concatenate([-columns[::-1], columns])
    values = table.stored(rows, columns)
    gap = values - table.stored(-rows, -columns).conj()
    paired = ~np.isnan(gap)
    if paired.any(axis=(0, 2, 3, 4)).sum() < 2:
        return
    gap = np.where(paired, gap, 0)
    energy = np.vdot(gap, gap).real
    mismatch = np.sqrt(energy / max(np.sum(np.abs(values[paired]) ** 2), np.finfo(float).tiny))
    # Noise is rough along the frequency axis; the trace of a complex system is smooth.
    smooth = paired.sum() >= 20 and np.vdot(gap[:, 1:], gap[:, :-1]).real > 0.9 * energy
    if mismatch > (1e-3 if smooth else 0.5):
        raise ValueError(
            f"{table.name!r} is not conjugate-symmetric: its values at opposite frequencies "
            f"differ from conjugates by {mismatch:.1%}. Only real systems can be fitted."
        )


def _check_quadrants(table: Table, rows: np.ndarray, columns: np.ndarray) -> None:
    rows, columns = (x[x > 0][spread(len(x[x > 0]), 200)] for x in (rows, columns))
    if not (len(rows) and len(columns)):
        return
    for sign, quadrant in ((1, "sum (+,+)"), (-1, "difference (+,-)")):
        if np.isnan(table.at(rows, sign * columns)).all():
            raise ValueError(
                f"{table.name!r} lacks the {quadrant} frequencies. It needs both quadrants: "
                "sample its second argument at both signs."
            )


def _align_inputs(data: xr.Dataset) -> xr.Dataset:
    """Put the labelled input dimensions in one order."""
    dims = [dim for dim in ("input", "input1", "input2") if dim in data.indexes]
    for dim in dims[1:]:
        first, other = data.indexes[dims[0]], data.indexes[dim]
        if len(first) != len(other) or first.equals(other):
            continue
        if set(first) != set(other):
            raise ValueError(
                f"The labels of {dims[0]!r} and {dim!r} differ: {list(first)} and {list(other)}."
            )
        data = data.sel({dim: first.values})
    return data


def read_labels(data: xr.Dataset) -> dict[str, Any]:
    """Return the labels and units of the channels, as keywords for `LQOSystem`."""
    labels = {}
    for role, dims in (("output", ["output"]), ("input", ["input2", "input1", "input"])):
        for dim in dims:
            if dim in data.coords:
                labels[f"{role}_labels"] = np.atleast_1d(data[dim].values).tolist()
        if f"{role}_units" in data.coords:
            labels[f"{role}_units"] = np.atleast_1d(data[f"{role}_units"].values).tolist()
    return labels
