"""The named arrays of MATLAB, NumPy and HDF5 files. Nothing is ever unpickled."""

import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from lqoid._support import require
from lqoid.data import unit_in
from lqoid.io import _limits
from lqoid.io._columns import Column, Columns
from lqoid.io._unit_fields import joined_units, names_unit

_COMPLEX_FIELDS = (("r", "i"), ("re", "im"), ("real", "imag"))


def is_complex_pair(dtype: np.dtype) -> bool:
    """Tell whether a compound type is the real and the imaginary part of a number."""
    return tuple(name.lower() for name in dtype.names or ()) in _COMPLEX_FIELDS


def join_fields(values: Any) -> Any:
    """Make complex numbers of a compound type with a real and an imaginary field."""
    real, imaginary = values.dtype.names
    return values[real] + 1j * values[imaginary]


def as_columns(arrays: Mapping[str, np.ndarray], units: Mapping[str, str] | None = None) -> Columns:
    """Make a column of each array. Texts such as "time_unit" are kept for the units they state."""
    units, columns = units or {}, []
    fields = [
        (name, joined_units(map(_text, values.ravel().tolist())))
        for name, values in arrays.items()
        if values.dtype.kind in "US" and names_unit(name)
    ]
    for name, values in arrays.items():
        if is_complex_pair(values.dtype):
            values = join_fields(values)
        if values.dtype.names:
            columns += [Column(f"{name}.{field}", values[field]) for field in values.dtype.names]
        elif values.size and (values.dtype.kind in "biufcmM" or values.size > 1):
            columns.append(Column(name, values, units.get(name)))
    tables = [column.values for column in columns if column.values.size > 1]
    if len(tables) != 1 or tables[0].ndim != 2:
        return Columns(columns, unit_fields=fields)
    table = tables[0] if tables[0].shape[0] >= tables[0].shape[1] else tables[0].T
    numbered = [Column(str(index), values) for index, values in enumerate(table.T)]
    return Columns(columns + numbered, dict(enumerate(numbered)), unit_fields=fields)


def read_numpy(path: Path) -> Columns:
    """Read an .npz or .npy file, leaving out arrays of Python objects."""
    arrays: dict[str, np.ndarray | None] = {}
    if zipfile.is_zipfile(path):
        members = _limits.check_archive(path, _limits.MAX_ARRAY_BYTES)
        with _limits.parsing(".npz file"), zipfile.ZipFile(path) as archive:
            for member in members:
                with archive.open(member) as stream:
                    size = archive.getinfo(member).file_size
                    arrays[member.removesuffix(".npy")] = _read_npy(stream, size)
    else:
        _limits.check_size(path.stat().st_size, _limits.MAX_ARRAY_BYTES, "the array")
        with _limits.parsing(".npy file"), path.open("rb") as stream:
            arrays["array"] = _read_npy(stream, path.stat().st_size)
    plain = {name: values for name, values in arrays.items() if values is not None}
    columns = as_columns(plain)
    if pickled := sorted(arrays.keys() - plain.keys()):
        columns.remark = f" It also has {pickled}: Python objects, which are never unpickled."
    return columns


def _read_npy(stream: IO[bytes], size: int) -> np.ndarray | None:
    formats = np.lib.format
    old = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        return None
    if np.prod(shape, dtype=float) * max(dtype.itemsize, 1) > size:
        raise ValueError(f"an array of shape {shape} cannot be held in {size} bytes")
    stream.seek(0)
    return formats.read_array(stream, allow_pickle=False)


def read_matlab(path: Path) -> Columns:
    """Read a .mat file up to version 7. The fields of a struct are named "struct.field"."""
    with _limits.parsing(".mat file"):
        size = _expanded_size(path)
    _limits.check_size(size, _limits.MAX_ARRAY_BYTES, "its expanded size")
    with _limits.parsing(".mat file"), path.open("rb") as stream:
        contents = scipy.io.loadmat(stream)
    arrays: dict[str, np.ndarray] = {}
    for name, value in contents.items():
        if not name.startswith("__"):
            arrays.update(_flatten(name, value))
    columns = as_columns(arrays)
    if any(isinstance(value, scipy.io.matlab.MatlabOpaque) for value in contents.values()):
        columns.remark = " Save MATLAB objects, such as a table or iddata, as plain arrays."
    return columns


def _expanded_size(path: Path) -> int:
    """Add up the declared sizes of the variables, without expanding the compressed ones."""
    with path.open("rb") as stream:
        order = {b"IM": "<", b"MI": ">"}.get(stream.read(128)[126:])
        if order is None:  # version 4 has no header and no compression
            return path.stat().st_size
        total = 0
        while tag := stream.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            following = stream.tell() + size
            if kind == 15:
                inner = zlib.decompressobj().decompress(stream.read(min(size, 4096)), 8)
                size = struct.unpack(f"{order}II", inner)[1]
            total += size
            stream.seek(following)
    return total


def _flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if type(value) is not np.ndarray:  # sparse matrices, functions and objects
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flatten(f"{name}.{field}", value[field].item())
    elif not value.dtype.hasobject:
        yield name, value
    elif names_unit(name) and value.dtype == object:  # a cell with a text for each channel
        texts = ["".join(map(_text, np.ravel(cell).tolist())) for cell in value.ravel()]
        yield name, np.array(joined_units(texts))


def read_hdf5(path: Path, *, matlab: bool) -> Columns:
    """Read an HDF5 file, which a .mat file of version 7.3 is too."""
    h5py = require("h5py", "io", "Reading an HDF5 or version 7.3 .mat file")
    found, stated = {}, {}

    def note(name: str, item: Any) -> None:
        group = f"{name}/".lstrip("/").replace("/", ".")
        if isinstance(item, h5py.Group):
            stated.update({group + key: item.attrs[key] for key in item.attrs if names_unit(key)})
        # Links to other files are not visited, and data stored in other files are left out.
        if isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual):
            empty = item.shape is None or "MATLAB_empty" in item.attrs
            if not (name.startswith("#") or empty or item.dtype.hasobject):
                found[group[:-1]] = item
            elif not empty and names_unit(group[:-1]) and item.size <= _limits.MAX_COLUMNS:
                stated[group[:-1]] = [read_text(cell) for cell in np.ravel(item[()])]

    def read_text(cell: Any) -> Any:
        if not isinstance(cell, h5py.Reference):
            return cell
        is_text = _text((item := file[cell]).attrs.get("MATLAB_class")) == "char"
        return _characters(item[()]) if is_text and "MATLAB_empty" not in item.attrs else ""

    with _limits.parsing("HDF5 file"):
        file = h5py.File(path, "r")
    with file:
        with _limits.parsing("HDF5 file"):
            note("", file)
            file.visititems(note)
        size = sum(item.nbytes for item in found.values())
        _limits.check_size(size, _limits.MAX_ARRAY_BYTES, "its expanded size")
        arrays, units = {}, {}
        with _limits.parsing("HDF5 file"):
            for name, item in found.items():
                # MATLAB writes its arrays with the axes reversed.
                arrays[name] = np.asarray(item[()]).T if matlab else np.asarray(item[()])
                if _text(item.attrs.get("MATLAB_class")) == "char":
                    arrays[name] = np.array(_characters(arrays[name]))
                if unit := unit_in(item.attrs):
                    units[name] = unit
    for name, texts in stated.items():
        arrays.setdefault(name, np.array(joined_units(map(_text, np.ravel(texts).tolist()))))
    return as_columns(arrays, units)


def _characters(codes: np.ndarray) -> str:
    return "".join(map(chr, codes.ravel()))


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else ""
