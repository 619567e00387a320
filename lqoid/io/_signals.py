"""From columns to records."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from lqoid._warnings import warn
from lqoid.data import CHANNEL, join_records
from lqoid.io._axes import axis_scale, find_axis, unit_of
from lqoid.io._columns import Column, Columns, Options, as_keys
from lqoid.io._rounding import resolution, unround
from lqoid.io._stamps import parse_stamps

_USUAL = {"u": "u|in|inputs?|excitation|stimulus", "y": "y|yout|out|outputs?|response"}
_RATE = "fs|(?:time )?sampl(?:e|ing) ?(?:rate|freq|frequency)"
_STEP = "dt|ts|time ?step|sampl(?:e|ing) ?(?:time|period|interval)"


@dataclass(frozen=True)
class _Clock:
    """A time column in seconds, with the worth of each value's last written digit."""

    column: Column
    seconds: np.ndarray
    last_digit: np.ndarray
    start: str | None = None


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
    chosen = find_signal(columns, name) if keys is None else list(map(columns.find, as_keys(keys)))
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
        if columns.emptied_lines:
            warn(
                "empty-line",
                f"Line {columns.emptied_lines[0]} has only empty cells, and was skipped. If it is "
                "a missing sample, write NaN in it, or the later samples come one step early.",
            )
    dt = options.dt or _step_of_file(columns, options, clock)
    records = {}
    for label, rows in _split(columns, options, kept).items():
        record = data.isel(time=rows)
        times = _times(clock, rows) if clock else dt * np.arange(len(rows))
        if times[0] > times[-1]:
            record, times = record.isel(time=slice(None, None, -1)), times[::-1]
        attrs = {"units": "s", **({"start": clock.start} if clock and clock.start else {})}
        records[label] = record.assign_coords(time=("time", times, attrs))
    if options.dt is not None:
        _compare_with_column(columns, options, used, np.flatnonzero(kept), len(records))
    if None in records:
        return records[None]
    return join_records(list(records.values())).assign_coords(record=list(records))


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
        label = column.name.rpartition(".")[2].lower() if usual else column.name
        width = blocks[-1].shape[1]
        labels += [label] if width == 1 else [f"{label}{k + 1}" for k in range(width)]
    channel = CHANNEL[name]
    signal = xr.DataArray(np.hstack(blocks), {channel: labels}, ("time", channel))
    units = [unit_of(column, name, options) or "" for column in group]
    if len(set(units)) == 1 and units[0]:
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
        return _read_clock(columns.find(keys[-1]), date, options)
    if options.dt is not None:
        return None
    column = columns.only([c for c in find_axis(columns, "time") if c not in used], "time")
    if column is None:
        return None
    dates = [date for date in columns.matching("date|datum") if date is not column]
    clock_only = column.holds_stamps() and re.match(r"\s*\d+:", str(column.values[0]))
    return _read_clock(column, dates[0] if dates and clock_only else None, options)


def _read_clock(column: Column, date: Column | None, options: Options) -> _Clock:
    if column.values.ndim != 1:
        raise ValueError(f"{column.header!r} must be a vector; it has shape {column.values.shape}.")
    unit, start = unit_of(column, "time", options), None
    if column.values.dtype.kind in "mM":
        seconds = (column.values - column.values[0]) / np.timedelta64(1, "s")
        start = str(column.values[0])
    elif column.holds_stamps():
        texts = column.labels()
        if date is not None:
            days = [day.removesuffix(" 00:00:00") for day in date.labels()]
            texts = [text and f"{day} {text}" for day, text in zip(days, texts, strict=True)]
        seconds = parse_stamps(texts, column.where, unit, options.dayfirst)
        start = next(filter(None, texts))
    else:
        return _numeric_clock(column, unit, axis_scale(column, "time", options))
    return _Clock(column, seconds, resolution(np.nan_to_num(seconds)), start)


def _numeric_clock(column: Column, unit: str | None, scale: float) -> _Clock:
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
    last_digit = scale * resolution(np.nan_to_num(values, nan=first))
    if first * scale < 1e8:
        return _Clock(column, values.astype(float) * scale, last_digit)
    # Counted from an epoch, where floats are too coarse to hold a uniform grid.
    start = f"{first:.17g} {unit or 's'}"
    digits = np.rint((values.astype(float) - first) * scale / last_digit.min())
    return _Clock(column, digits * last_digit.min(), last_digit, start)


def _times(clock: _Clock, rows: np.ndarray) -> np.ndarray:
    """Give the times of some rows, which may run backwards, with their rounding undone."""
    times = clock.seconds[rows]
    gaps = np.diff(times)
    direction = -1 if (gaps < 0).all() else 1
    if (wrong := np.flatnonzero(direction * gaps <= 0)).size:
        step = int(wrong[0])
        cause, fix = "goes back in time", "Sort the rows"
        if gaps[step] == 0:
            cause, fix = "repeats the time above", "If the times are too coarse, give dt= or fs="
        raise ValueError(
            f"{clock.column.where(rows[step + 1])} {cause} "
            f"({clock.column.labels()[rows[step + 1]]}). {fix}; if the file holds several runs, "
            "name the column that tells them apart with record=."
        )
    summed = clock.column.values.dtype == np.float32
    last_digit = clock.last_digit[rows][::direction]
    return unround(times[::direction], last_digit, summed=summed)[::direction]


def _step_of_file(columns: Columns, options: Options, clock: _Clock | None) -> float:
    """Give the sample time on which the time column, and any stated step or rate, agree."""
    steps = [float(np.nanmedian(np.abs(np.diff(clock.seconds, append=np.inf))))] if clock else []
    for column in columns.matching(f"{_RATE}|{_STEP}") if options.time is None else ():
        values = np.unique(column.real())
        values = values[~np.isnan(values)]
        if values.size != 1 or values[0] <= 0:
            continue
        if re.fullmatch(_STEP, column.words):
            steps.append(float(values[0]) * axis_scale(column, "time", options))
        else:
            given = unit_of(column, "frequency", options)
            in_hertz = axis_scale(column, "frequency", options) / (2 * np.pi) if given else 1.0
            steps.append(1 / (float(values[0]) * in_hertz))
    # A time column is rounded, so only a gross difference counts: it may number the samples.
    if not steps or max(steps) > (2 if clock else 1.0001) * min(steps):
        cause = f"its sample times {steps} disagree" if steps else "cannot tell the sample times"
        raise ValueError(f"{cause}. Give time= (a column), dt= (seconds) or fs= (Hz). {columns}")
    return steps[0]


def _split(columns: Columns, options: Options, kept: np.ndarray) -> dict[str | None, np.ndarray]:
    """Give the rows of each record."""
    if options.record is not None:
        column: Column | None = columns.find(options.record)
    else:
        column = columns.only(columns.matching("record|experiment|run|trial"), "record")
    if column is None or (options.record is None and column.values.size != len(kept)):
        return {None: np.flatnonzero(kept)}
    if column.values.size != len(kept):
        raise ValueError(f"{column.header!r} has {column.values.size} entries, not {len(kept)}.")
    labels = column.labels()
    groups: dict[str | None, list[int]] = {}
    for row in np.flatnonzero(kept).tolist():
        groups.setdefault(labels[row], []).append(row)
    # Loggers number their rows in a column named "record".
    if len(groups) == 1 or len(groups) == kept.sum():
        return {None: np.flatnonzero(kept)}
    column.refuse(kept & (np.array(labels) == ""), "names no record")
    if len(groups) > 1000:
        raise ValueError(f"{column.header!r} names {len(groups):,} records; the limit is 1,000.")
    return {label: np.array(rows) for label, rows in groups.items()}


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
