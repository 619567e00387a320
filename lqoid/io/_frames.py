"""pandas DataFrames, and Parquet files through pyarrow."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lqoid._support import require
from lqoid.data import unit_in
from lqoid.io import _limits
from lqoid.io._columns import Column, Columns, SpelledColumn
from lqoid.io._unit_fields import names_unit


def read_parquet(path: Path, decimal: str | None) -> Columns:
    """Give the columns of a Parquet file, and the index that pandas may have saved in it."""
    parquet = require("pyarrow.parquet", "parquet", "Reading a Parquet file")
    with path.open("rb") as stream:
        with _limits.parsing("Parquet file"):
            file = parquet.ParquetFile(stream)
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            size = sum(group.total_byte_size for group in groups)
        _limits.check_size(size, _limits.MAX_ARRAY_BYTES, "its expanded size")
        shape = file.metadata.num_rows, file.metadata.num_columns
        with _limits.holding_table(*shape), _limits.parsing("Parquet file"):
            table = file.read()
            for index, field in enumerate(table.schema):
                # Python's clock times have no nanoseconds.
                if str(field.type).startswith(("time32", "time64")):
                    table = table.set_column(index, field.name, table[index].cast("string"))
            frame = table.to_pandas()
    columns = frame_columns(frame, decimal)
    for field in table.schema:
        notes = {key.decode(errors="replace"): x for key, x in (field.metadata or {}).items()}
        for column in columns.named(field.name) if (unit := unit_in(notes)) else ():
            column.state_unit(unit)
    return columns


def frame_columns(frame: pd.DataFrame, decimal: str | None) -> Columns:
    """Give the columns of a frame, and then the levels of an index that has a name or is a time."""
    if frame.empty:
        raise ValueError("it is empty.")
    items = [_column(_header(name), series, decimal) for name, series in frame.items()]
    # Whole numbers as labels pick what they do in pandas.
    labelled = frame.columns.dtype.kind in "iu" and frame.columns.is_unique
    numbered = dict(zip(frame.columns if labelled else range(len(items)), items, strict=True))
    fields: list[tuple[Any, Any]] = []
    for key, stated in frame.attrs.items():
        by_column = stated if isinstance(stated, Mapping) and names_unit(str(key)) else {}
        fields += [(f"{name} unit", unit) for name, unit in by_column.items()] or [(key, stated)]
    fields = [(str(name), unit) for name, unit in fields if isinstance(unit, str)]
    return Columns([*items, *_index_columns(frame, decimal)], numbered, unit_fields=fields)


def _index_columns(frame: Any, decimal: str | None) -> Iterator[Column]:
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        name = name or {"M": "time", "m": "time", "f": "index"}.get(values.dtype.kind)
        if name is not None and name not in list(frame.columns):
            yield _column(_header(name), values, decimal)


def _header(name: object) -> str:
    parts = map(str, name if isinstance(name, tuple) else [name])
    return " ".join(part for part in parts if not re.fullmatch(r"Unnamed: \d+_level_\d+", part))


def _column(header: str, series: Any, decimal: str | None) -> Column:
    """Copy a column, with NaN for whatever marks its missing values."""
    kind = series.dtype.kind
    if kind == "M":  # a time zone converts to UTC
        return Column(header, series.to_numpy("M8[ns]", copy=True))
    if kind == "m":
        column = Column(header, series.to_numpy("m8[ns]") / np.timedelta64(1, "s"))
        column.unit = "s"
        return column
    if kind in "biufc" and isinstance(series.dtype, np.dtype):
        return Column(header, series.to_numpy(copy=True))
    if kind in "biuf":
        return Column(header, series.to_numpy(float, na_value=np.nan, copy=True))
    # Dates, clock times and decimals are read from their texts.
    objects = np.where(series.isna(), np.nan, series.to_numpy(object)).tolist()
    cells = np.array([cell if type(cell) is float else str(cell) for cell in objects], object)
    return SpelledColumn(header, cells, None, decimal, {"."})
