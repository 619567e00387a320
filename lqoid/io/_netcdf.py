"""netCDF files and Zarr stores, read into memory or opened on dask."""

import uuid
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lqoid._support import memory_limit, require
from lqoid.data import (
    AXES,
    CHANNELS,
    FORMS,
    POWER,
    POWER_STD,
    axis_phrase,
    check_kernel_units,
    check_std_unit,
    form_for,
    in_linear_form,
    is_power,
    is_saved_dataset,
    join_last_axis,
    meaning_of,
    read_as,
    restore,
    unit_in,
)
from lqoid.io import _limits
from lqoid.io._arrays import as_columns, is_complex_pair, join_fields
from lqoid.io._columns import Column, Columns
from lqoid.io._unit_fields import apply_unit_fields
from lqoid.system import FORMAT as MODEL_FORMAT

# Last dimensions that hold a real and an imaginary part, by the conventions of netCDF4.
_PART_DIMENSIONS = ("complex", "_pfnc_complex", "ri", "reim")
_KERNEL_AXES = [stem + number for stem in AXES for number in ("", "1", "2")]
# In the encoding of a dataset that lqoid saved.
_SAVED = "lqoid_saved"


def open_netcdf(path: Path, engine: str, chunks: Any) -> xr.Dataset:
    """Open a file with an engine of xarray, on dask unless `chunks` is None."""
    extra = "io" if chunks is None else "dask"
    if engine == "h5netcdf":
        require("h5py", extra, "Reading netCDF-4")
        require("h5netcdf", extra, "Reading netCDF-4")
    if engine == "zarr":
        require("zarr", "dask", "Reading Zarr")
    if chunks is not None:
        require("dask.array", "dask", "Reading with chunks=")
    kind = "Zarr store" if engine == "zarr" else "netCDF file"
    # Consolidated metadata are optional, and xarray warns where it looks for them in vain.
    options: dict[str, Any] = {"consolidated": False} if engine == "zarr" else {}
    with _limits.parsing(kind):
        # Decoding would turn times into whole nanoseconds.
        stored = xr.open_dataset(path, engine=engine, decode_timedelta=False, **options)
    try:
        if chunks is None:
            _limits.check_size(stored.nbytes, memory_limit() / 2, "its expanded size")
            with _limits.parsing(kind), stored:
                opened = stored.load()
        else:
            opened = _chunked(stored, chunks)
        data = restore(opened) if is_saved_dataset(opened) else _decode_foreign(opened)
    except BaseException:
        stored.close()
        raise
    data.set_close(stored.close)
    data.encoding[_SAVED] = is_saved_dataset(opened)
    return data


def was_saved(data: xr.Dataset) -> bool:
    """Tell whether an opened dataset is one that lqoid saved, which comes back as it was."""
    return bool(data.encoding.get(_SAVED))


def honour_units(data: xr.Dataset) -> xr.Dataset:
    """Bring the units of another program's dataset to their attributes, and a power to linear."""
    axes = {
        name: Column(name, np.empty(0), unit_in(data[name].attrs)) for name in sampled_axes(data)
    }
    fields = [(str(name), text) for name, text in data.attrs.items() if isinstance(text, str)]
    apply_unit_fields(Columns(list(axes.values()), unit_fields=fields))
    stated: dict[str, list[str]] = {"time": [], "frequency": []}
    for name, axis in axes.items():
        quantity = AXES.get(name.rstrip("12"), "time")
        if data[name].dtype.kind in "fiu" and (unit := axis.unit or axis.role_units.get(quantity)):
            data[name].attrs["units"] = unit
            stated[quantity].append(unit)
    check_kernel_units(data)
    taken = [axis_phrase(units, quantity) for quantity, units in stated.items()]
    if is_power(data):
        unit = unit_in(data[POWER].attrs)
        if (form := form_for(meaning_of(unit))) is None:
            raise ValueError(
                f"{POWER!r} is in {unit!r}, which does not tell a power from an amplitude. Give "
                "power={'linear': 'power'} or {'magnitude': 'power'}."
            )
        check_std_unit(POWER, unit, unit_in(data[POWER_STD].attrs) if POWER_STD in data else None)
        data, taken = in_linear_form(data, form), [FORMS[form], *taken]
    data.attrs = read_as(taken) | data.attrs
    return data


def is_netcdf(path: Path) -> bool:
    """Tell a netCDF-4 file from other HDF5 files."""
    h5py = require("h5py", "io", "Reading an HDF5 file")
    with _limits.parsing("HDF5 file"), h5py.File(path, "r") as opened:
        return "_NCProperties" in opened.attrs


def sampled_axes(data: xr.Dataset) -> list[str]:
    """Give the time and frequency coordinates of data in one of our layouts; else none."""
    own = {"time"} if "u" in data.data_vars else set()
    if {"h1", "h2", "H1", "H2", "h2_factor", POWER} & data.data_vars.keys():
        own.update(_KERNEL_AXES)
    return [str(name) for name in data.indexes if name in own]


def variables_as_columns(data: xr.Dataset) -> Columns:
    """Treat the variables of a file in some other layout as plain arrays."""
    if any(variable.chunks for variable in data.variables.values()):
        data.close()
        raise ValueError(
            "chunks= needs a file that is laid out as a dataset, and no arguments that name "
            f"columns. It has {list(data.variables)}."
        )
    channels = dict.fromkeys(CHANNELS[1] + CHANNELS[2])
    # A sample rate is often an attribute.
    arrays = {name: np.array(value) for name, value in data.attrs.items() if np.isscalar(value)}
    units = {}
    for name, variable in data.variables.items():
        if name not in channels or name not in data.dims:
            # Arrays go by the position of their axes, datasets by their names.
            ordered = variable.transpose(*_KERNEL_AXES, ..., *channels, missing_dims="ignore")
            arrays[str(name)] = ordered.values
        if unit := unit_in(variable.attrs):
            units[str(name)] = unit
    columns = as_columns(arrays, units)
    if any(name in data.dims for name in (*_KERNEL_AXES, *channels)):
        columns.grid = "first"
    return columns


def _chunked(stored: xr.Dataset, chunks: Any) -> xr.Dataset:
    """Cut the arrays into chunks; as in xarray, {} asks for those of the file, if it has any."""
    if isinstance(chunks, dict) and (unknown := chunks.keys() - stored.dims):
        raise ValueError(f"chunks names {sorted(unknown)}; its dimensions are {list(stored.dims)}.")
    variables = {}
    for name, variable in stored.data_vars.items():
        if variable.dtype.kind not in "biufcV" or not variable.ndim:
            continue
        unset = "auto" if chunks == {} else -1
        own = dict(variable.encoding.get("preferred_chunks", {})) if chunks == {} else {}
        for dim in variable.dims:
            asked = chunks.get(dim, own.get(dim, unset)) if isinstance(chunks, dict) else chunks
            own[dim] = -1 if dim in _PART_DIMENSIONS else asked
        # A file that is written again must not be taken for the old one by a scheduler.
        variables[name] = variable.chunk(own, token=uuid.uuid4().hex)
    return stored.assign(variables)


def _decode_foreign(stored: xr.Dataset) -> xr.Dataset:
    if str(stored.attrs.get("format")) == MODEL_FORMAT:
        raise ValueError("it holds a model, not data. Use lqoid.load_model.")
    joined = {}
    for name, array in stored.data_vars.items():
        if is_complex_pair(array.dtype):
            joined[name] = (array.dims, join_fields(array.data), array.attrs)
        elif array.shape[-1:] == (2,) and array.dims[-1] in _PART_DIMENSIONS:
            dtype = np.result_type(array.dtype, np.float32)
            values = join_last_axis(array.data.astype(dtype, copy=False), f"c{2 * dtype.itemsize}")
            joined[name] = (array.dims[:-1], values, array.attrs)
    data = stored.assign(joined)
    # The usual way round netCDF's lack of complex numbers: two variables.
    for name in map(str, list(data.data_vars)):
        for real, imaginary in (("_re", "_im"), ("_real", "_imag")):
            stem = name.removesuffix(real)
            if stem != name and stem + imaginary in data and stem not in data:
                data[stem] = (data[name] + 1j * data[stem + imaginary]).assign_attrs(
                    data[name].attrs
                )
                data = data.drop_vars([name, stem + imaginary])
    return data.drop_vars(_PART_DIMENSIONS, errors="ignore")
