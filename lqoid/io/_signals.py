"""From columns to records."""

import functools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from lqoid._support import warn
from lqoid.data import CHANNEL, is_level, join_records, read_as, same_unit
from lqoid.io._axes import find_axis, unit_of
from lqoid.io._cells import GAPS, Cells, as_list
from lqoid.io._columns import Column, Columns, Options, as_keys, label
from lqoid.io._names import field_name, split_sign
from lqoid.io._rounding import resolution, unround
from lqoid.io._sample_time import (
    counts_samples,
    header_step,
    stated_steps,
    step_columns,
    time_line,
    time_phrase,
)
from lqoid.io._stamps import parse_stamps
from lqoid.io._steps import AT_STEPS, find_steps

_USUAL = {"u": "u|in|inputs?|excitation|stimulus", "y": "y|yout|out|outputs?|response"}
_MOST_RECORDS = 1000

# Some rows of a table. A slice takes them without a copy.
Rows = slice | np.ndarray


@dataclass(frozen=True)
class _Clock:
    """A time column in seconds, with the numbers that were written and their worth in seconds."""

    column: Column
    seconds: np.ndarray
    written: np.ndarray
    scale: float = 1.0
    start: str | None = None

    @functools.cached_property
    def last_digit(self) -> np.ndarray:
        """The worth of each time's last written digit, in seconds."""
        return resolution(self.written, self.scale)


def find_signal(columns: Columns, name: str) -> list[Column]:
    """Give the columns that their names mark as the channels of `u` or `y`; none if in doubt."""
    usual = _USUAL[name]
    bare, numbered = columns.matching(usual), columns.matching(rf"(?:{usual}) ?\d+")
    if bare or numbered:
        numbers = {_number(column): column for column in numbered}
        # Channels count from 0 or 1. "u11" and "u12" may as well be two experiments.
        counted = any(
            sorted(map(_number, numbered)) == list(range(k, k + len(numbered))) for k in (0, 1)
        )
        sure = len(bare) + len(numbered) == 1 or (not bare and counted)
        # Sorted, so that the order of the columns does not matter.
        return (bare or [numbers[number] for number in sorted(numbers)]) if sure else []
    # "u_force" and "input voltage", or a pair such as "uBench" and "yBench".
    worded = columns.matching(f"(?:{usual}) .+")
    other = "y" if name == "u" else "u"
    rests = {column.words[1:] for column in columns.matching(f"{other}.+")}
    paired = [column for column in columns.matching(f"{name}.+") if column.words[1:] in rests]
    if paired:
        # Several pairs, such as u_train, y_train, u_test, y_test, are experiments, not channels.
        return paired if len(paired) == 1 else []
    return worded if len(worded) == 1 else []


def _number(column: Column) -> int:
    return int(re.split(r"\D", column.words)[-1])


def choose_signal(columns: Columns, name: str, options: Options) -> list[Column]:
    """Give the columns of `u` or `y` that the user names, or else the usual ones."""
    keys = getattr(options, name)
    if keys is None:
        chosen = [column.unsigned() for column in find_signal(columns, name)]
    else:
        # Asked for by its number or with its sign, "-Vin" is a channel of that name.
        as_written = [(k, not isinstance(k, str) or split_sign(k)[0]) for k in as_keys(keys)]
        chosen = [columns.find(k) if own else columns.find(k).unsigned() for k, own in as_written]
    if not chosen:
        raise ValueError(
            f"cannot tell which columns hold the {CHANNEL[name]}. Give {name}=. {columns}"
        )
    return chosen


def to_records(columns: Columns, chosen: dict[str, list[Column]], options: Options) -> xr.Dataset:
    """Make a dataset of the chosen signals, with a `record` dimension if there are several."""
    used = [column for group in chosen.values() for column in group]
    clock = _find_clock(columns, options, used)
    for column in used:
        if used.count(column) > 1 or (clock and column is clock.column):
            raise ValueError(f"{column.header!r} is given for two purposes. {columns}")
    n_steps = len(clock.seconds) if clock else max(used[0].values.shape)
    signals = {name: _signal(name, group, n_steps, options) for name, group in chosen.items()}
    data = xr.Dataset(signals)
    present = np.zeros(n_steps, dtype=bool)
    for signal in signals.values():
        present |= ~np.isnan(signal.values).reshape(n_steps, -1).all(axis=1)
    if clock:
        clock.column.refuse(present & ~np.isfinite(clock.seconds), "has no time")
        kept = np.isfinite(clock.seconds)
    else:
        # Other columns of the table may be longer.
        kept = np.arange(n_steps) <= np.flatnonzero(present)[-1]
        columns.warn_of_emptied_lines()
    dt = options.dt or _step_of_file(columns, options, clock)
    records, found = {}, []
    for name, rows in _split(columns, options, kept).items():
        record = data.isel(time=rows)
        if clock and (steps := find_steps(clock.seconds[rows], record["u"].values)):
            record, times = record.isel(time=steps.rows), steps.times
            found.append(steps)
        else:
            times = _times(clock, rows) if clock else dt * np.arange(record.sizes["time"])
        if times[0] > times[-1]:
            record, times = record.isel(time=slice(None, None, -1)), times[::-1]
        attrs = {"units": "s", **({"start": clock.start} if clock and clock.start else {})}
        # From an array, xarray would copy the times.
        records[name] = record.assign_coords(time=("time", pd.Index(times, copy=False), attrs))
    if options.dt is not None:
        _compare_with_column(columns, options, used, np.flatnonzero(kept), len(records))
    if None in records:
        data = records[None]
    else:
        data = join_records(list(records.values())).assign_coords(record=list(records))
    if len(found) == len(records) and all(steps.is_held for steps in found):
        data.attrs["hold"] = "zero"
    taken = [_timing_phrase(columns, options, clock), AT_STEPS if found else ""]
    for name, group in chosen.items():
        levels = filter(is_level, (unit_of(column, name, options) for column in group))
        taken += [f"{name} in {unit} as written" for unit in levels]
    return data.assign_attrs(read_as(taken))


def _timing_phrase(columns: Columns, options: Options, clock: _Clock | None) -> str:
    if clock:
        return time_phrase([clock.column], options) if clock.scale != 1 else ""
    return "" if options.dt else time_phrase(list(step_columns(columns.items)), options)


def _signal(name: str, group: list[Column], n_steps: int, options: Options) -> xr.DataArray:
    blocks, labels = [], []
    for column in group:
        values = column.real()
        block = values.T if len(values) != n_steps else values
        if block.ndim > 2 or len(block) != n_steps:
            raise ValueError(
                f"{column.header!r} has shape {values.shape}; expected ({n_steps},) or "
                f"({n_steps}, channels), to match the other columns."
            )
        if np.isnan(block).all():
            raise ValueError(f"{column.header!r} has no values.")
        blocks.append(block.reshape(n_steps, -1))
        usual = re.fullmatch(rf"(?:{_USUAL[name]}) ?\d*", column.words)
        stem = field_name(column.name).lower() if usual else column.name
        # "Accel (left)" and "Accel (right)" differ only in their brackets.
        stem = column.header if [c.name for c in group].count(column.name) > 1 else stem
        width = blocks[-1].shape[1]
        labels += [stem] if width == 1 else [f"{stem}{k + 1}" for k in range(width)]
    channel = CHANNEL[name]
    table = blocks[0] if len(blocks) == 1 and blocks[0].flags.writeable else np.hstack(blocks)
    signal = xr.DataArray(table, {channel: labels}, ("time", channel))
    units = [unit_of(column, name, options) or "" for column in group]
    if units[0] and all(same_unit(units[0], unit) for unit in units[1:]):
        signal.attrs["units"] = units[0]
    elif any(units) and len(units) == len(labels):
        signal.coords[f"{channel}_units"] = (channel, units)
    if len(labels) > 1:
        return signal
    nameless = re.fullmatch(rf"{_USUAL[name]}|\d+", labels[0])
    return signal.squeeze(channel, drop=bool(nameless))


def _find_clock(columns: Columns, options: Options, used: Sequence[Column]) -> _Clock | None:
    if options.time is not None:
        keys = as_keys(options.time)
        date = columns.find(keys[:-1]) if len(keys) > 1 else None
        return _read_clock(columns.find(keys[-1]), date, columns, options)
    if options.dt is not None:
        return None
    found = [column for column in find_axis(columns, "time") if column not in used]
    if not found and header_step(columns):
        found = [column for column in columns.items if counts_samples(column.unit)]
    column = columns.only(found, "time")
    if column is None:
        return None
    dates = [date for date in columns.matching("date|datum") if date is not column]
    clock_only = column.holds_stamps() and re.match(r"\s*\d+:", column.text(0))
    return _read_clock(column, dates[0] if dates and clock_only else None, columns, options)


def _read_clock(column: Column, date: Column | None, columns: Columns, options: Options) -> _Clock:
    if column.values.ndim != 1:
        raise ValueError(f"{column.header!r} must be a vector; it has shape {column.values.shape}.")
    unit, start = unit_of(column, "time", options), None
    if column.values.dtype.kind in "mM":
        seconds = (column.values - column.values[0]) / np.timedelta64(1, "s")
        start = str(column.values[0])
    elif column.holds_stamps():
        texts = column.stamps() if date is None else _dated(date, column)
        seconds, start = parse_stamps(texts, column.where, unit, options.dayfirst)
    else:
        return _numeric_clock(column, unit, *time_line(column, columns, options))
    return _Clock(column, seconds, seconds, start=start)


def _dated(date: Column, clock: Column) -> Iterator[Cells]:
    day_of = functools.cache(lambda cell: label(cell).removesuffix(" 00:00:00"))
    for days, texts in zip(date.cells(), clock.cells(), strict=True):
        is_date = isinstance(days, np.ndarray) and days.dtype.kind == "M"
        days = np.datetime_as_string(days, "D") if is_date else days
        yield [
            "" if text in GAPS or text != text else f"{day_of(day)} {str(text).strip()}"
            for day, text in zip(as_list(days), as_list(texts), strict=True)
        ]


def _numeric_clock(column: Column, unit: str | None, offset: float, scale: float) -> _Clock:
    values = column.real()
    if np.isnan(values).all():
        raise ValueError(f"{column.header!r} has no values. Give dt= or fs= in its place.")
    first, span = float(np.nanmin(values)), float(np.nanmax(values) - np.nanmin(values))
    # The dates from 1987 to 2050, as spreadsheets and MATLAB number them.
    day_number = 32_000 < first < 55_000 or 726_000 < first < 749_000
    if unit is None and span < first / 10 and (day_number or first > 1e11):
        kind = "days, as in a spreadsheet" if day_number else "a fraction of a second since 1970"
        raise ValueError(
            f"{column.header!r} starts at {first:.15g} and has no unit: it may count seconds, or "
            f"{kind}. Give units=, such as 's', 'ms' or 'd'."
        )
    if first * scale < 1e8:
        seconds = values.astype(float, copy=False)
        if (offset, scale) != (0, 1):
            seconds = offset + seconds * scale
        return _Clock(column, seconds, values, scale)
    # Counted from an epoch, where floats are too coarse to hold a uniform grid.
    tick = np.nanmin(resolution(values, scale))
    seconds = np.rint((values.astype(float) - first) * scale / tick) * tick
    return _Clock(column, seconds, values, scale, f"{first:.17g} {unit or 's'}")


def _times(clock: _Clock, rows: Rows) -> np.ndarray:
    """Give the times of some rows, which may run backwards, with their rounding undone."""
    times = clock.seconds[rows]
    direction = -1 if (times[1:] < times[:-1]).all() else 1
    if direction == 1 and (wrong := times[1:] <= times[:-1]).any():
        step = int(np.argmax(wrong))
        row = int(np.arange(len(clock.seconds))[rows][step + 1])
        cause, fix = "goes back in time", "Sort the rows"
        if times[step] == times[step + 1]:
            cause, fix = "repeats the time above", "If the times are too coarse, give dt= or fs="
        raise ValueError(
            f"{clock.column.where(row)} {cause} ({clock.column.text(row)}). {fix}; if the file "
            "holds several runs, name the column that tells them apart with record=."
        )

    def last_digit() -> np.ndarray:
        return clock.last_digit[rows][::direction]

    summed = clock.column.values.dtype == np.float32
    return unround(times[::direction], last_digit, summed=summed)[::direction]


def _step_of_file(columns: Columns, options: Options, clock: _Clock | None) -> float:
    """Give the stated step or rate, if the time column agrees; NaN if there is only the column."""
    steps = stated_steps(columns.items, options) if options.time is None else []
    if clock and not steps:
        return np.nan
    if clock:
        steps.insert(0, float(np.nanmedian(np.abs(np.diff(clock.seconds, append=np.inf)))))
    # A time column is rounded, so only a gross difference counts: it may number the samples.
    if not steps or max(steps) > (2 if clock else 1.0001) * min(steps):
        cause = f"its sample times {steps} disagree" if steps else "cannot tell the sample times"
        raise ValueError(f"{cause}. Give time= (a column), dt= (seconds) or fs= (Hz). {columns}")
    return steps[0]


def _split(columns: Columns, options: Options, kept: np.ndarray) -> dict[str | None, Rows]:
    """Give the rows of each record."""
    if options.record is not None:
        column: Column | None = columns.find(options.record)
    else:
        column = columns.only(columns.matching("record|experiment|run|trial"), "record")
    if column is None or (options.record is None and column.values.size != len(kept)):
        return {None: _rows(kept)}
    if column.values.size != len(kept):
        raise ValueError(f"{column.header!r} has {column.values.size} entries, not {len(kept)}.")
    # Loggers number their rows in a column named "record".
    if column.values.dtype.kind in "fiu" and (column.values[1:] > column.values[:-1]).all():
        return {None: _rows(kept)}
    names, codes = column.factorize()
    present = np.flatnonzero(np.bincount(codes[_rows(kept)]))
    if len(present) in (1, np.count_nonzero(kept)):
        return {None: _rows(kept)}
    if "" in names:
        column.refuse(kept & (codes == names.index("")), "names no record")
    if len(present) > _MOST_RECORDS:
        raise ValueError(
            f"{column.header!r} names {len(present):,} records; the limit is {_MOST_RECORDS:,}."
        )
    return {names[code]: _rows(kept & (codes == code)) for code in present}


def _rows(chosen: np.ndarray) -> Rows:
    run = slice(first := int(np.argmax(chosen)), first + int(np.count_nonzero(chosen)))
    return run if chosen[run].all() else np.flatnonzero(chosen)


def _compare_with_column(
    columns: Columns, options: Options, used: Sequence[Column], rows: np.ndarray, n_records: int
) -> None:
    """Warn if the user's sample time overrides a time column that says otherwise."""
    try:
        clock = _find_clock(columns, Options(units=options.units, dayfirst=options.dayfirst), used)
    except ValueError:
        return  # dt= is the way round a column that cannot be read
    if clock is None or n_records > 1 or options.dt is None or len(clock.seconds) <= rows[-1]:
        return
    elapsed = clock.seconds[rows] - clock.seconds[rows[0]]
    drift = np.abs(elapsed - options.dt * np.arange(len(rows)))
    tick = np.diff(np.unique(elapsed)).min(initial=np.inf) if (np.diff(elapsed) == 0).any() else 0
    if (drift > options.dt / 2 + tick).any():
        warn(
            "sample-time",
            f"The sample time of {options.dt:.6g} s is used in place of {clock.column.header!r}, "
            f"which departs from it by up to {np.nanmax(drift):.6g} s.",
        )
