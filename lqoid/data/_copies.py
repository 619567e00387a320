"""The kernel samples that a fit keeps: a copy of the dataset, or of a spread of a huge table."""

from typing import Any

import numpy as np
import xarray as xr

from lqoid.data._layout import CHANNELS, kernel_names
from lqoid.samples import MAX_OBSERVED_ENTRIES, Observations

_QUADRATURE = ("node_p", "node_q", "weight_p", "weight_q")


def kernels_of(data: xr.Dataset) -> xr.Dataset | None:
    """Copy the kernels of a dataset into memory; None if the fit has not read all of its `h2`."""
    names = kernel_names(data)
    if "h2" in names and data[names["h2"]].size > MAX_OBSERVED_ENTRIES:
        return None
    kept = [*names.values(), *(name for name in _QUADRATURE if name in data.variables)]
    return data[kept].compute().copy(deep=True)


def dataset_of(observations: Observations, scale: np.ndarray | None) -> xr.Dataset:
    """Return the samples that a fit has read, of inputs that were in units of `scale`."""
    stem, unit = ("t", "s") if observations.domain == "time" else ("omega", "rad/s")
    data, is_single = xr.Dataset(), observations.precision > np.finfo(float).eps
    for block in observations.every:
        axes = {stem: block.columns}
        if block.order == 2:
            axes = {f"{stem}1": block.rows, f"{stem}2": block.columns}
        gain = 1.0 if scale is None else block.gain(scale)
        arrays = {block.name: np.where(block.seen, block.values, np.nan)}
        if block.has_std and block.precision is not None:  # only their ratios matter
            arrays[f"{block.name}_std"] = np.where(block.seen, block.precision, 1) ** -0.5
        for name, values in arrays.items():
            values = (values if block.order == 2 else values[0, :, :, 0]) / gain
            if is_single:  # the type tells the samples' round-off
                values = values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)
            data[name] = (*axes, *CHANNELS[block.order]), values
        data = data.assign_coords({dim: (dim, x, {"units": unit}) for dim, x in axes.items()})
    return data


def with_labels(data: xr.Dataset, labels: dict[str, Any]) -> xr.Dataset:
    """Undo `read_labels`."""
    coords: dict[str, Any] = {}
    for role, dims in (("output", ["output"]), ("input", ["input", "input1", "input2"])):
        dims = [dim for dim in dims if dim in data.dims]
        if (names := labels.get(f"{role}_labels")) is not None:
            coords |= {dim: list(names) for dim in dims} or {role: names[0]}
        if (units := labels.get(f"{role}_units")) is not None:
            coords[f"{role}_units"] = (dims[0], list(units)) if len(units) > 1 else units[0]
    return data.assign_coords(coords)
