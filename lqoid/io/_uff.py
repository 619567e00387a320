"""The functions (dataset 58) of universal files, through pyuff."""

import os
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from lqoid._support import require
from lqoid.data import is_level, meaning_of, read_as, same_unit, scale_of
from lqoid.io import _limits
from lqoid.io._axes import axis_scale, frequency_origin
from lqoid.io._columns import Column, Columns, Options
from lqoid.io._names import split_unit
from lqoid.io._waveforms import Axis, EvenAxis, Waveforms, as_column

Function = dict[str, Any]

# The codes of the format: of a dataset, of functions, of abscissae, and of binary numbers.
_FUNCTION = 58
_GENERAL, _TIME_RESPONSE, _FRF, _TRANSMISSIBILITY, _IMPULSE_RESPONSE = 0, 1, 4, 5, 25
_AUTO_SPECTRUM, _PSD, _ENERGY_DENSITY, _SPECTRUM = 2, 9, 10, 12
_UNKNOWN, _TIME, _FREQUENCY = 0, 17, 18
_IEEE = 2
_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")
# What a function holds by its type. An auto spectrum may yet be written as its square root.
_QUANTITIES: dict[int, Literal["magnitude", "power"]] = {
    _FRF: "magnitude", _TRANSMISSIBILITY: "magnitude", _SPECTRUM: "magnitude",
    _AUTO_SPECTRUM: "power", _PSD: "power", _ENERGY_DENSITY: "power",
}  # fmt: skip
# These come after the other functions, whose numbers and names programs rely on.
_LISTED_LAST = (_ENERGY_DENSITY, _SPECTRUM)
# The parser stumbles on a few blanks after "-1", and on whole fields of blanks after a number.
# A field may be up to 20 wide and end in blanks of its own, so some are left.
_PADDING = {
    rb"    -1(?<![^\n]    -1) {1,73}(?=[\r\n])": b"    -1",
    rb" (?:(?<=[eE][-+]\d\d )|(?<=[eE][-+]\d{3} )) {12,}(?=[\r\n])": b" " * 6,
}
# The line that opens a function, and its header.
_HEADER = re.compile(rb"    -1 *[\r\n]+ +58[b \r\n](?:[^\r\n]*[\r\n]+){1,12}")


def read_uff(path: Path, options: Options) -> xr.Dataset | Columns:
    """Give the frequency responses as one `h1`, unless the user names functions or there are none.

    Else each response, in time or in frequency, is a column. Spectra are left out, except as
    a power, and so are coherences.
    """
    functions = _read_functions(path, with_spectra=options.power is not None)
    responses = [f for f in functions if f["func_type"] == _FRF] or [
        f for f in functions if f["func_type"] in (_TRANSMISSIBILITY, _GENERAL) and _is_complex(f)
    ]
    first = [function for function in functions if function["func_type"] not in _LISTED_LAST]
    last = [function for function in functions if function["func_type"] in _LISTED_LAST]
    names, functions = _names(first), first + last
    names += [f"spectrum {name}" if name in names else name for name in _names(last)]
    items = [Column(name, f["data"], _unit(f)) for name, f in zip(names, functions, strict=True)]
    for column, function in zip(items, functions, strict=True):
        column.quantity = _QUANTITIES.get(function["func_type"])
    columns = Waveforms(items, axes=dict(zip(items, map(_axis, functions), strict=True)))
    if responses and not options.named_columns() and options.dt is None:
        return _response_matrix(responses, columns, options)
    return columns


def _read_functions(path: Path, *, with_spectra: bool) -> list[Function]:
    pyuff = require("pyuff", "io", "Reading a universal file")
    _limits.check_size(path.stat().st_size, _limits.MAX_ARRAY_BYTES, "the file")
    with _limits.parsing("universal file"), _trimmed(path) as path:
        file = pyuff.UFF(os.fspath(path))
        types = list(map(int, file.get_set_types()))
        found = [file.read_sets(n) for n, kind in enumerate(types) if kind == _FUNCTION]
        _check_whole(path, types)
        for number, function in enumerate(found, 1):
            # The parser takes whatever numbers it finds. Some programs pad the last line.
            count, given = function["num_pts"], len(function["data"])
            if not count or given < count or function["data"][count:].any():
                raise ValueError(f"function {number} has {given} of its {count} values")
            function["x"], function["data"] = function["x"][:count], function["data"][:count]
        if any("\ufffd" in value for f in found for value in f.values() if isinstance(value, str)):
            _restore_letters(found, _HEADER.findall(path.read_bytes()))
    if any(function.get("fp_format", _IEEE) != _IEEE for function in found):
        raise ValueError("its binary numbers are not in IEEE format. Export it as text.")
    kinds = [_GENERAL, _TIME_RESPONSE, _FRF, _TRANSMISSIBILITY, _IMPULSE_RESPONSE]
    kinds += list(_QUANTITIES) if with_spectra else []
    functions = [function for function in found if function["func_type"] in kinds]
    if not functions:
        present = {function["func_type"] for function in found}
        raise ValueError(
            f"it holds no time or frequency response{' and no spectrum' * with_spectra}: its "
            f"datasets are {sorted(set(types))}, with functions of the types {sorted(present)}."
            + " For a spectrum, give power=."
            * bool(present & _QUANTITIES.keys())
        )
    return functions


@contextmanager
def _trimmed(path: Path) -> Iterator[Path]:
    """Yield the file, or a copy without the padding that the parser cannot take."""
    contents = path.read_bytes()
    size = len(contents)
    for pattern, kept in _PADDING.items():
        contents = re.sub(pattern, kept, contents)
    if len(contents) == size:
        del contents
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "trimmed.uff")).write_bytes(contents)
        yield copy


def _restore_letters(functions: list[Function], headers: list[bytes]) -> None:
    """Read as Windows-1252 the signs, such as µ, that the parser lost: it knows only UTF-8."""
    for function, header in zip(functions, headers, strict=False):
        lines = header.decode("cp1252", "replace")
        for field, value in function.items():
            if isinstance(value, str) and "\ufffd" in value:
                pattern = re.escape(value).replace("\ufffd", r"[^\x00-\x7f]")
                # Two fields may differ in just the letter that was lost.
                spellings = set(re.findall(pattern, lines))
                function[field] = spellings.pop() if len(spellings) == 1 else value


def _check_whole(path: Path, types: list[int]) -> None:
    """Refuse what the parser passes over in silence: a dataset without its end or its number."""
    with path.open("rb") as stream:
        stream.seek(max(0, path.stat().st_size - 4096))
        ending = stream.read().rstrip(b" \r\n\0\x1a")
    if not ending.endswith(b"    -1") or min(types, default=0) <= 0:
        raise ValueError("a dataset is not enclosed by two lines of just '    -1'")


def _is_complex(function: Function) -> bool:
    return np.iscomplexobj(function["data"])


def _text(function: Function, field: str) -> str:
    text = " ".join(str(function.get(field, "")).split())
    return "" if text.upper() == "NONE" else text


def _units(function: Function) -> list[str]:
    """Give the units of the response and of the reference, "" where they are not known."""
    units = [_text(function, f"{part}_axis_units_lab") for part in ("ordinate", "orddenom")]
    # Some programs write the unit of a spectrum as the label of its axis.
    label = _text(function, "ordinate_axis_lab")
    if not units[0] and meaning_of(label) in ("level", "amplitude", "power") and " " not in label:
        units[0] = label
    return ["", ""] if "\ufffd" in "".join(units) else units


def _unit(function: Function) -> str | None:
    top, bottom = _units(function)
    return (f"({top})/({bottom})" if top and bottom else top) or None


def _place(function: Function, end: str) -> str:
    """Name the response ("rsp") or the reference ("ref"), as in "12+Z" or "wing:12-X"."""
    node, direction = function.get(f"{end}_node") or 0, function.get(f"{end}_dir") or 0
    axis = _DIRECTIONS[abs(direction)] if abs(direction) < len(_DIRECTIONS) else abs(direction)
    point = f"{node}{'-' if direction < 0 else '+'}{axis}" if direction else str(node or "")
    return ":".join(filter(None, [_text(function, f"{end}_ent_name"), point]))


def _names(functions: list[Function]) -> list[str]:
    """Name each function by its place, or by its title where places do not tell them apart."""
    names = []
    for function in functions:
        paired = function["func_type"] not in (_TIME_RESPONSE, _GENERAL)
        ends = [_place(function, end) for end in (("rsp", "ref") if paired else ("rsp",))]
        names.append("/".join(filter(None, ends)))
    counts = Counter(names)
    return [
        # A bare node would be taken for the number of a column.
        (f"node {name}" if name.isdecimal() else name)
        if name and counts[name] == 1
        else _text(function, "id1") or name or str(number)
        for number, (name, function) in enumerate(zip(names, functions, strict=True))
    ]


def _axis(function: Function) -> Axis:
    kind, unit = function["abscissa_spec_data_type"], _text(function, "abscissa_axis_units_lab")
    # The unit may stand in brackets, or in the label of the axis.
    unit = re.sub(r"^[(\[](.*)[)\]]$|\.$", r"\1", unit)
    labelled = split_unit(unit or _text(function, "abscissa_axis_lab"))
    is_spectrum = _is_complex(function) or function["func_type"] in _QUANTITIES
    in_time = kind == _TIME or (kind != _FREQUENCY and not is_spectrum)
    name, usual = ("time", "s") if in_time else ("frequency", "Hz")
    unit = next((x for x in (unit, *labelled) if x and scale_of(x, name)), unit)
    unit = usual if unit == "1/s" or (not unit and kind in (_UNKNOWN, _TIME, _FREQUENCY)) else unit
    unit = unit or f"code {kind}"
    if not function["abscissa_spacing"]:
        return Column(name, function["x"], unit)
    return EvenAxis(
        name, unit, function["abscissa_min"], function["abscissa_inc"], function["num_pts"]
    )


def _response_matrix(responses: list[Function], columns: Columns, options: Options) -> xr.Dataset:
    """Put each response at its output and input, on the frequencies of them all."""
    outputs, inputs = ([_place(f, end) for f in responses] for end in ("rsp", "ref"))
    if len(set(zip(outputs, inputs, strict=True))) < len(responses):
        outputs = [output or _text(f, "id1") for output, f in zip(outputs, responses, strict=True)]
    if len(set(zip(outputs, inputs, strict=True))) < len(responses):
        raise ValueError(
            "several of its responses join the same two points. Give those to read by name or by "
            f"number, as in h1=[0, 1]. {columns}"
        )
    if not all(map(_is_complex, responses)):
        raise ValueError(
            "a frequency response has no phase. Export it as complex values, or give "
            f"power=. {columns}"
        )
    axes = [as_column(_axis(function)) for function in responses]
    grids = [axis.real() * axis_scale(axis, "frequency", options) for axis in axes]
    if any(len(np.unique(grid)) < len(grid) for grid in grids):
        raise ValueError("a response has the same frequency twice.")
    omega = np.unique(np.concatenate(grids))
    labels = {"output": list(dict.fromkeys(outputs)), "input": list(dict.fromkeys(inputs))}
    shape = (len(omega), *map(len, labels.values()))
    size = 16 * np.prod(shape, dtype=float)
    _limits.check_size(size, _limits.MAX_ARRAY_BYTES, f"the grid of h1, {shape},")
    values = np.full(shape, np.nan, complex)
    for function, grid, output, source in zip(responses, grids, outputs, inputs, strict=True):
        place = labels["output"].index(output), labels["input"].index(source)
        values[(np.searchsorted(omega, grid), *place)] = function["data"]
    coords = {"omega": ("omega", omega, {"units": "rad/s"}), **labels}
    h1 = xr.DataArray(values, coords, list(coords))
    units = list(map(_unit, responses))
    if level := next(filter(is_level, units), None):
        raise ValueError(
            f"a complex response has the unit {level!r}, that of a level. If its values are "
            f"linear, give it as h1=, with units={{'magnitude': '1'}}. {columns}"
        )
    if all(units) and all(same_unit(unit, units[0]) for unit in set(units)):
        h1.attrs["units"] = units[0]
    else:
        h1 = _with_channel_units(h1, responses, outputs, inputs)
    for dim, names in labels.items():
        h1 = h1.squeeze(dim).drop_vars(dim) if names == [""] else h1
    phrase, attrs = frequency_origin(axes, options)
    return xr.Dataset({"h1": h1}, attrs=read_as([phrase]) | attrs)


def _with_channel_units(
    h1: xr.DataArray, responses: list[Function], outputs: list[str], inputs: list[str]
) -> xr.DataArray:
    """Give each output and input its unit; or each response, if a channel has several."""
    coords: dict[str, Any] = {}
    for end, (dim, places) in enumerate({"output": outputs, "input": inputs}.items()):
        pairs = {(place, _units(f)[end]) for place, f in zip(places, responses, strict=True)}
        known = {(place, unit) for place, unit in pairs if unit}
        if len(units := dict(known)) < len(known):
            own = dict(zip(zip(outputs, inputs, strict=True), map(_unit, responses), strict=True))
            table = [
                [own.get((o, i)) or "" for i in h1["input"].values] for o in h1["output"].values
            ]
            return h1.assign_coords(response_units=(("output", "input"), table))
        if units:
            coords[f"{dim}_units"] = (dim, [units.get(place, "") for place in h1[dim].values])
    return h1.assign_coords(coords)
