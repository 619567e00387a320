"""`read_data`: tell the format, bring the file to columns, and tell what they hold."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lqoid.data import FILE_NAME, LQODataset, as_dataset, check_hold, is_power, read_layout, wrap
from lqoid.io import (
    _arrays,
    _frames,
    _labview,
    _limits,
    _netcdf,
    _table,
    _tdms,
    _touchstone,
    _uff,
    _wav,
    _workbook,
)
from lqoid.io._axes import apply_units
from lqoid.io._cells import as_list
from lqoid.io._columns import Column, Columns, Key, Keys, Options, Value, label
from lqoid.io._formats import tell_format
from lqoid.io._kernels import plan_kernels, plan_power, to_kernels
from lqoid.io._signals import choose_signal, find_signal, to_records
from lqoid.io._text import Text
from lqoid.io._unit_fields import apply_unit_fields
from lqoid.io._waveforms import Waveforms, channels_in_use, hide_foreign_timing

_ENGINES = {"netCDF 3": "scipy", "netCDF-4": "h5netcdf", "Zarr": "zarr"}


@dataclass(frozen=True)
class _Storage:
    """The arguments of `read_data` that say how a file is written."""

    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    chunks: Any = None


_APPLIES_TO = {
    "sheet": {"workbook"},
    "encoding": {"text", "Touchstone", "LabVIEW"},
    "delimiter": {"text"},
    "decimal": {"text", "workbook", "LabVIEW", "Parquet", "DataFrame"},
    "skip_rows": {"text", "workbook"},
    "chunks": set(_ENGINES),
}


def read_data(
    path: str | os.PathLike[str] | Any,
    *,
    u: Keys | None = None,
    y: Keys | None = None,
    time: Keys | None = None,
    dt: float | None = None,
    fs: float | None = None,
    record: Key | None = None,
    hold: str | None = None,
    h1: Value | None = None,
    h2: Value | None = None,
    power: Value | None = None,
    frequency: Keys | None = None,
    units: str | Mapping[Key, str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    skip_rows: int | None = None,
    chunks: int | str | Mapping[str, Any] | None = None,
    grid: str | None = None,
) -> LQODataset:
    """Read records, kernels or a power from a local file, or from a pandas DataFrame.

    Reads text (CSV, TSV, also compressed), ``.xlsx``, Parquet, netCDF, Zarr, HDF5, ``.mat``,
    ``.npz``, ``.npy``, Touchstone, UFF 58, TDMS, LabVIEW ``.lvm`` and WAV. Columns with usual
    names need no argument. A column, an array or a channel is given by its name in any letter
    case, or by its number from 0.

    Parameters
    ----------
    path : str, path-like or pandas.DataFrame
        The file, the folder of a Zarr store, or a table.
    u, y : column or list of columns, optional
        The inputs and the outputs of records.
    time : column or list of columns, optional
        For records, the time column, or a date and a clock column. For kernels, the column of
        ``t``, those of ``t1`` and ``t2``, or all three.
    dt, fs : float, optional
        The sample time in seconds, or the rate in Hz, in place of a time column. Time starts at 0.
    record : column, optional
        The column that tells several records apart.
    hold : {"linear", "zero", "bandlimited"}, optional
        How the input of records moved between samples.
    h1, h2 : column, list of columns or dict, optional
        The values of a kernel: a column; the name that its parts share (``"S21"`` for ``S21_re``
        and ``S21_im``); a list of these, one for each output; or a dict of columns with the keys
        "real" and "imag", "magnitude" and "phase", or "db" and "phase".
    power : column, list of columns or dict, optional
        A power without its phase, as in `from_power`, with a column for each output. A column in dB
        is converted, and an amplitude in a unit such as V/rtHz is squared. Where the unit does not
        tell, a dict says what its columns hold: ``{"db": "S21"}``, ``{"magnitude": ["a", "b"]}``
        for values to be squared, or ``{"linear": 1}``. It must not contradict the unit.
    frequency : column or list of columns, optional
        The column of ``omega``, those of ``omega1`` and ``omega2``, or all three. Wavelengths, in
        a unit such as "nm", become the frequencies of light in vacuum.
    units : str or dict, optional
        The unit of the time or frequency; or a dict of units by column, or by one of the roles
        "time", "frequency", "magnitude", "phase", "u" and "y". It overrides the file.
    sheet : str or int, optional
        The sheet of a workbook in which several hold numbers.
    encoding : str, optional
        The code page of a text file that is not Unicode.
    delimiter : str, optional
        The character between cells; ``" "`` for any run of blanks. Detected by default.
    decimal : {".", ","}, optional
        The decimal mark, where the numbers leave it open.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February, where that matters.
    skip_rows : int, optional
        The number of lines to pass over at the top, where the header is not found without it.
    chunks : int, "auto" or dict, optional
        Open netCDF or Zarr on dask with these chunks, without loading it.
    grid : {"first", "last"}, optional
        Whether the times or frequencies of a kernel's array run along its first or its last axes,
        where a shape such as (4, 4, 4) leaves that open.

    Returns
    -------
    LQODataset
        Times from tables and arrays are in seconds, and frequencies in rad/s. A netCDF file or
        Zarr store that is laid out as a dataset comes back as it was saved. The attribute
        ``lqoid_read_as`` tells how the units were taken, and ``lqoid_file`` names the file.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or too large. The message names the cause, and the
        argument that settles it. The limits are 2 GiB of text or of expanded arrays, 256 MiB of
        expanded workbook, and half the machine's memory for netCDF and Zarr without `chunks`.
    MemoryError
        If the data are within the limits but do not fit in memory. The message says which.
    ImportError
        If the format needs an extra that is not installed. The message names it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "run.csv")
    ...     _ = path.write_text("Time [ms];Force;Speed\\n0;1,5;0\\n20;1,5;0,25\\n40;0;0,75\\n")
    ...     records = read_data(path, u="force", y="speed")
    >>> records.time.values, records.y.values
    (array([0.  , 0.02, 0.04]), array([0.  , 0.25, 0.75]))
    """
    step = _sample_time(dt, fs)
    options = Options(
        u, y, time, step, record, hold, h1, h2, frequency, units, dayfirst, grid, power
    )
    storage = _Storage(sheet, encoding, delimiter, decimal, skip_rows, chunks)
    _check_arguments(options, storage)
    with _reading(path) as file:
        source = _open(file, options, storage)
        data = source if isinstance(source, xr.Dataset) else _interpret(source, options)
        if hold is not None:
            data.attrs["hold"] = hold
        if isinstance(source, Columns):
            data.attrs.update(source.attrs)
        if isinstance(file, Path):
            data.encoding.setdefault("source", os.fspath(file))
            if not _netcdf.was_saved(data):
                data.attrs[FILE_NAME] = file.name
            elif is_power(data):
                read_layout(data)
                return wrap(data)  # what an earlier release saved opens, even if a fit refuses it
        return as_dataset(data)


def read_inputs(
    path: str | os.PathLike[str], labels: Sequence[str] | None = None, **arguments: Any
) -> xr.DataArray:
    """Read the input `u` alone, from the columns with a model's `labels` if the file has them."""
    storage = _Storage(**{f.name: arguments.pop(f.name, None) for f in fields(_Storage)})
    step = _sample_time(arguments.pop("dt", None), arguments.pop("fs", None))
    options = Options(dt=step, **arguments)
    _check_arguments(options, storage)
    with _reading(path) as file:
        source = _open(file, options, storage)
        if isinstance(source, xr.Dataset):
            if "u" not in source:
                raise ValueError(f"it has no input 'u', only {list(source.data_vars)}.")
            return source["u"].assign_attrs(hold=source.attrs.get("hold"))
        by_label = options.u is None and labels and all(map(source.named, labels))
        options = replace(options, u=list(labels or ())) if by_label else options
        _prepare(source, options, "u")
        u = to_records(source, {"u": choose_signal(source, "u", options)}, options)["u"]
        # The file may spell the labels in another letter case.
        return u.assign_coords(input=labels) if by_label and "input" in u.dims else u


def _sample_time(dt: float | None, fs: float | None) -> float | None:
    for name, value in (("dt", dt), ("fs", fs)):
        real = isinstance(value, int | float | np.integer | np.floating)
        if value is not None and not (real and 0 < value < np.inf):
            raise ValueError(f"{name} must be a positive number; got {value!r}.")
    if dt is not None and fs is not None:
        raise ValueError("Give dt or fs, not both.")
    return 1 / float(fs) if fs else dt and float(dt)


def _given(arguments: Options | _Storage, *names: str) -> list[str]:
    names = names or tuple(f.name for f in fields(arguments))
    return [name for name in names if getattr(arguments, name) is not None]


def _check_arguments(options: Options, storage: _Storage) -> None:
    check_hold(options.hold)
    of_records = _given(options, "u", "y", "record", "hold")
    of_kernels = _given(options, "h1", "h2", "frequency")
    others = _given(options, "u", "y", "record", "hold", "h1", "h2", "time", "dt")
    if options.power is not None and others:
        raise ValueError(f"power= goes with frequency= and units=, and not with {others[0]}=.")
    if of_records and of_kernels:
        raise ValueError(f"{of_records[0]}= is for records, and {of_kernels[0]}= for kernels.")
    if len(axes := _given(options, "time", "dt", "frequency")) > 1:
        raise ValueError(f"Give {' or '.join(axes[:2]).replace('dt', 'dt (or fs)')}, not both.")
    units = options.units.values() if isinstance(options.units, Mapping) else [options.units or ""]
    if not all(isinstance(unit, str) for unit in units):
        raise TypeError(f"units must be a text, or a dict of texts; got {options.units!r}.")
    if options.grid not in (None, "first", "last"):
        raise ValueError(f"grid must be 'first' or 'last'; got {options.grid!r}.")
    if storage.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {storage.decimal!r}.")
    delimiter, skip = storage.delimiter, storage.skip_rows
    if delimiter is not None and not re.fullmatch(r'[^"\r\n\w]', str(delimiter)):
        raise ValueError(f"delimiter must be one character, such as ';'; got {delimiter!r}.")
    if skip is not None and not (isinstance(skip, int | np.integer) and skip >= 0):
        raise ValueError(f"skip_rows must be a whole number, 0 or more; got {skip!r}.")


@contextmanager
def _reading(path: Any) -> Iterator[Any]:
    """Yield a frame or the path of a local file, and name it in errors about its contents."""
    if isinstance(path, str | os.PathLike):
        source = _local_file(os.fspath(path))
        name, size = repr(os.fspath(path)), f"{source.stat().st_size / 2**20:,.0f} MiB on disk"
    elif isinstance(path, pd.DataFrame):
        source, name, size = path, "the DataFrame", f"{len(path):,} rows"
    else:
        raise TypeError(f"path must be a text, a path or a DataFrame; got {type(path).__name__}.")
    try:
        with _limits.holding(f"the dataset made of its {size}"):
            yield source
    except (ValueError, MemoryError) as error:
        kind = MemoryError if isinstance(error, MemoryError) else ValueError
        raise kind(f"Cannot read {name}: {error}") from error


def _local_file(name: str) -> Path:
    if re.match(r"[A-Za-z][\w+.:-]+://", name):
        raise ValueError(f"Only local files are read; got {name!r}. Download it first.")
    file = Path(name).expanduser().absolute()
    if not file.exists():
        raise FileNotFoundError(f"There is no file {name!r}.")
    return file


def _open(file: Any, options: Options, storage: _Storage) -> xr.Dataset | Columns:
    """Give a dataset if the file is laid out as one, and else its columns."""
    kind = tell_format(file) if isinstance(file, Path) else "DataFrame"
    if kind == "LabVIEW" and _given(storage, "skip_rows", "delimiter"):
        kind = "text"  # the user lays out the table
    for name in _given(storage):
        if kind not in _APPLIES_TO[name]:
            raise ValueError(
                f"{name}= does not apply to a {kind}{' file' * (kind != 'DataFrame')}."
            )
    if kind in _ENGINES:
        return _open_netcdf(file, _ENGINES[kind], options, storage.chunks)
    return _read_format(file, kind, options, storage)


def _open_netcdf(file: Path, engine: str, options: Options, chunks: Any) -> xr.Dataset | Columns:
    data = _netcdf.open_netcdf(file, engine, chunks)
    axes = _netcdf.sampled_axes(data)
    named = _given(options, "u", "y", "time", "dt", "record", "h1", "h2", "power", "frequency")
    if not axes or named or isinstance(options.units, Mapping):
        return _netcdf.variables_as_columns(data)
    for axis in axes if options.units else ():
        data[axis].attrs["units"] = options.units
    return data if _netcdf.was_saved(data) else _netcdf.honour_units(data)


def _read_format(file: Any, kind: str, options: Options, storage: _Storage) -> xr.Dataset | Columns:
    wanted = [key for key in options.named_columns() if isinstance(key, str)]
    hints = _table.Hints(wanted, storage.delimiter, storage.decimal, storage.skip_rows or 0)

    def text(limit: int = _limits.MAX_TEXT_BYTES) -> Text:
        return Text(file, storage.encoding, limit)

    def touchstone() -> xr.Dataset | Columns:
        if unfit := [name for name in _given(options) if name != "power"]:
            raise ValueError(f"{unfit[0]}= does not apply to a Touchstone file.")
        blocks = text(_limits.MAX_TOUCHSTONE_BYTES).blocks()
        data = _touchstone.read_touchstone("".join(block.text for block in blocks), file.suffix)
        return data if options.power is None else _touchstone.levels_in_decibels(data)

    readers: dict[str, Callable[[], xr.Dataset | Columns]] = {
        "text": lambda: _table.text_columns(text(), hints),
        "workbook": lambda: _table.sheet_columns(_workbook.read_sheet(file, storage.sheet), hints),
        "DataFrame": lambda: _frames.frame_columns(file, storage.decimal),
        "Parquet": lambda: _frames.read_parquet(file, storage.decimal),
        "NumPy": lambda: _arrays.read_numpy(file),
        "MATLAB": lambda: _arrays.read_matlab(file),
        "MATLAB 7.3": lambda: _arrays.read_hdf5(file, matlab=True),
        "HDF5": lambda: _arrays.read_hdf5(file, matlab=False),
        "Touchstone": touchstone,
        "LabVIEW": lambda: _labview.read_labview(text(), storage.decimal, options.dt),
        "TDMS": lambda: _tdms.read_tdms(file),
        "UFF": lambda: _uff.read_uff(file, options),
        "WAV": lambda: _wav.read_wav(file),
    }
    return readers[kind]()


def _prepare(columns: Columns, options: Options, signals: str) -> None:
    apply_unit_fields(columns)
    used = channels_in_use(columns, options, signals)
    if not _given(options, "time", "frequency"):
        hide_foreign_timing(columns, used, options)
    if isinstance(columns, Waveforms):
        columns.add_axis(used, options)
    apply_units(columns, options)


def _label_channels(signals: list[list[Column]]) -> bool:
    """Tell whether "input" and "output" repeat a few labels, as in a kernel table."""
    columns = [column for group in signals for column in group]
    if not all(re.fullmatch("input ?[12]?|output", column.words) for column in columns):
        return False
    first_cells = (as_list(next(column.cells())) for column in columns)
    return all(2 * len(set(map(label, cells))) <= len(cells) for cells in first_cells)


def _interpret(columns: Columns, options: Options) -> xr.Dataset:
    """Make records or kernels of the columns, by the arguments or else by the names."""
    _prepare(columns, options, "uy")
    if options.power is not None and (plan := plan_power(columns, options)):
        return to_kernels(columns, plan, options)
    as_records = bool(_given(options, "u", "y", "record", "hold"))
    if not as_records:
        asked = bool(_given(options, "h1", "h2", "frequency"))
        signals = [] if asked else [find_signal(columns, name) for name in "uy"]
        as_records = bool(signals) and all(signals) and not _label_channels(signals)
        if as_records and columns.matching(r"h ?[12]") and plan_kernels(columns, options):
            raise ValueError(
                f"it holds both records and kernels. Give u= and y=, or h1=. {columns}"
            )
        if not as_records and (plan := plan_kernels(columns, options)):
            return to_kernels(columns, plan, options)
        may_be_power = not (as_records or _given(options, "h1", "h2", "time", "dt"))
        if may_be_power and (plan := plan_power(columns, options)):
            return to_kernels(columns, plan, options)
        if not any(signals):
            raise ValueError(
                "cannot tell what the columns hold. For records give u= and y=, with time=, dt= or "
                "fs=; for kernels give h1= or h2=, with time= or frequency=; for a magnitude "
                f"or a spectrum without its phase give power=. {columns}"
            )
    chosen = {name: choose_signal(columns, name, options) for name in "uy"}
    return to_records(columns, chosen, options)
