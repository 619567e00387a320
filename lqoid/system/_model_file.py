"""The saved form of a model: classic netCDF with a format version and a checksum.

Version 2 adds the delay, the noise, whether the hold was given, and the factor. That is a second
system, whose names all have a prefix. A part that a model lacks is left out.
"""

import hashlib
import io
import json
import numbers
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lqoid.system._checks import hold_if_given
from lqoid.system._description import CHANNEL_NAMES, MATRICES
from lqoid.system._files import atomic_write
from lqoid.system._noise import NoiseModel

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
    "noise_dt": (),
    "noise_coefficients": ("lag", "output", "output2"),
    "noise_covariance": ("output", "output2"),
    "noise_correction": ("tap", "output", "input"),
}
_FACTOR = "factor_"

# The arrays and the attributes of one system.
Contents = tuple[dict[str, np.ndarray], dict[str, Any]]


def write_model(system: Any, path: str | os.PathLike[str]) -> None:
    """Write an `LQOSystem`."""
    parts = {"": _contents_of(system)}
    if system.factor is not None:
        parts[_FACTOR] = _contents_of(system.factor)
    dataset = xr.Dataset(attrs={"format": FORMAT, "format_version": VERSION})
    for prefix, (arrays, attributes) in parts.items():
        for key, values in arrays.items():
            dataset[prefix + key] = ([prefix + axis for axis in _DIMENSIONS[key]], values)
        # As JSON, since classic netCDF has no lists of strings, and labels may be integers too.
        for key, value in attributes.items():
            dataset.attrs[prefix + key] = value if key == "hold" else json.dumps(value)
    dataset.attrs["sha256"] = _checksum(list(parts.values()))
    encoding = {name: {"_FillValue": None} for name in dataset}
    with atomic_write(path) as temporary:
        dataset.to_netcdf(temporary, engine="scipy", encoding=encoding)


def read_model(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """Return the parameters of the `LQOSystem` in a file, and those of its factor or None."""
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
        prefixes = ["", _FACTOR] if _FACTOR + "A" in dataset else [""]
        parts = [_contents_in(dataset, prefix, int(version)) for prefix in prefixes]
        intact = _checksum(parts) == str(dataset.attrs["sha256"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{name} is damaged: a part is missing or unreadable ({error})."
        ) from error
    if not intact:
        raise ValueError(f"{name} is damaged, or was edited: its checksum does not match.")
    return _parameters(*parts[0]), _parameters(*parts[1]) if parts[1:] else None


def _contents_of(system: Any) -> Contents:
    arrays = {key: getattr(system, key) for key in MATRICES}
    if system.delay.any():
        arrays["delay"] = system.delay
    if system.noise is not None:
        for key, value in system.noise.__getstate__().items():
            # Classic netCDF takes a dimension of length zero for the unlimited one.
            if value is not None and np.size(value):
                arrays[f"noise_{key}"] = np.asarray(value)
    return arrays, {key: getattr(system, key) for key in ("hold", *CHANNEL_NAMES, "hold_is_given")}


def _contents_in(dataset: xr.Dataset, prefix: str, version: int) -> Contents:
    arrays = {
        key: dataset[prefix + key].transpose(*(prefix + axis for axis in axes)).values
        for key, axes in _DIMENSIONS.items()
        if key in MATRICES or prefix + key in dataset
    }
    attributes = {"hold": dataset.attrs[prefix + "hold"]}
    for key in CHANNEL_NAMES if version == 1 else (*CHANNEL_NAMES, "hold_is_given"):
        attributes[key] = json.loads(dataset.attrs[prefix + key])
    return arrays, attributes


def _parameters(arrays: dict[str, np.ndarray], attributes: dict[str, Any]) -> dict[str, Any]:
    parameters: dict[str, Any] = arrays | attributes
    if not parameters.pop("hold_is_given", False):
        parameters["hold"] = hold_if_given(parameters["hold"])
    if "noise_dt" in parameters:
        parameters["noise"] = NoiseModel(
            float(parameters.pop("noise_dt")),
            parameters.pop("noise_coefficients", []),
            parameters.pop("noise_covariance"),
            parameters.pop("noise_correction", None),
        )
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


def _checksum(parts: list[Contents]) -> str:
    digest = hashlib.sha256()
    for arrays, attributes in parts:
        header = [[values.shape for values in arrays.values()], *attributes.values()]
        digest.update(json.dumps(header).encode())
        for values in arrays.values():
            digest.update(values.astype("<f8").tobytes())
    return digest.hexdigest()
