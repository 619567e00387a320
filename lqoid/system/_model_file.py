"""The saved form of a model: classic netCDF with a format version and a checksum."""

import hashlib
import io
import json
import numbers
import os
from pathlib import Path
from typing import Any

import xarray as xr

from lqoid.system._files import atomic_write

FORMAT = "lqoid model"
VERSION = 2
_DIMENSIONS = {
    "A": ("state", "state2"),
    "B": ("state", "input"),
    "C": ("output", "state"),
    "M": ("output", "state", "state2"),
    "D": ("output", "input"),
    "offset": ("output",),
    "delay": ("input",),
}
# As JSON, since classic netCDF has no lists of strings, and labels may mix strings and integers.
_LISTS = ("input_labels", "output_labels", "input_units", "output_units")


def write_model(parameters: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the parameters of an `LQOSystem`."""
    dataset = xr.Dataset(
        {name: (_DIMENSIONS[name], parameters[name]) for name in _arrays_in(parameters)},
        attrs={
            "format": FORMAT,
            "format_version": VERSION,
            "hold": parameters["hold"],
            **{name: json.dumps(parameters[name]) for name in _LISTS},
            "sha256": _checksum(parameters),
        },
    )
    encoding = {name: {"_FillValue": None} for name in _arrays_in(parameters)}
    with atomic_write(path) as temporary:
        dataset.to_netcdf(temporary, engine="scipy", encoding=encoding)


def read_model(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the parameters of the `LQOSystem` in a file."""
    name = repr(os.fspath(path))
    dataset = _open(Path(path).expanduser(), name)
    if str(dataset.attrs.get("format")) != FORMAT:
        raise ValueError(
            f"{name} is not an lqoid model: it lacks the attribute format = {FORMAT!r}. "
            f"Its variables are {list(dataset.data_vars)}."
        )
    version = dataset.attrs.get("format_version")
    if not isinstance(version, numbers.Integral) or version < 1:
        raise ValueError(f"{name} is damaged: its format version is {version!r}.")
    if int(version) > VERSION:
        raise ValueError(
            f"{name} has format version {version}, which is newer than the version {VERSION} "
            "that this lqoid reads: upgrade lqoid."
        )
    try:
        parameters: dict[str, Any] = {key: json.loads(dataset.attrs[key]) for key in _LISTS}
        parameters["hold"] = dataset.attrs["hold"]
        for key, dimensions in _DIMENSIONS.items():
            if key != "delay" or key in dataset:
                parameters[key] = dataset[key].transpose(*dimensions).values
        intact = _checksum(parameters) == str(dataset.attrs["sha256"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{name} is damaged: a part is missing or unreadable ({error})."
        ) from error
    if not intact:
        raise ValueError(f"{name} is damaged, or was edited: its checksum does not match.")
    return parameters


def _open(path: Path, name: str) -> xr.Dataset:
    with open(path, "rb") as file:
        head = file.read(4)
        is_classic = head.startswith(b"CDF")
        if not is_classic and head != b"\x89HDF":
            hint = " Read .mat files with lqoid.exchange.from_mat." if head == b"MATL" else ""
            raise ValueError(
                f"{name} is not an lqoid model, or is damaged: it is not netCDF.{hint}"
            )
        # From memory, a damaged header cannot make the parser allocate more than the file holds.
        source = io.BytesIO(head + file.read()) if is_classic else path
    try:
        # netCDF-4 is what other tools make of a model when they copy it.
        engine = "scipy" if is_classic else None
        with xr.open_dataset(source, engine=engine, decode_cf=False) as dataset:
            # Someone's data may be far larger than memory.
            return dataset.load() if str(dataset.attrs.get("format")) == FORMAT else dataset
    except Exception as error:  # The parsers fail in many ways on a damaged file.
        raise ValueError(
            f"{name} is damaged, cut short or not an lqoid model: it cannot be read as netCDF."
        ) from error


def _arrays_in(parameters: dict[str, Any]) -> list[str]:
    return [name for name in _DIMENSIONS if parameters.get(name) is not None]


def _checksum(parameters: dict[str, Any]) -> str:
    shapes = [parameters[name].shape for name in _arrays_in(parameters)]
    header = [shapes, parameters["hold"], *(parameters[name] for name in _LISTS)]
    digest = hashlib.sha256(json.dumps(header).encode())
    for name in _arrays_in(parameters):
        digest.update(parameters[name].astype("<f8").tobytes())
    return digest.hexdigest()
