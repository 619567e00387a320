"""The sample time that a file states, and time columns that only count the samples."""

import contextlib
import copy
import re
from collections.abc import Sequence

import numpy as np

from lqoid._support import warn
from lqoid.data import axis_phrase
from lqoid.io._axes import axis_scale, axis_unit, unit_of
from lqoid.io._columns import Column, Columns, Options
from lqoid.io._names import FREQUENCY, TIME

_RATE = "fs|(?:time )?sampl(?:e|ing) ?(?:rate|freq|frequency)"
_STEP = "dt|ts|time ?step|sampl(?:e|ing) ?(?:time|period|interval)"
# In a header these are times. As the names of columns they may be anything.
_INCREMENT = "(?:[xt] ?)?inc(?:rement)?|delta ?[xt]"
_START = "(?:[xt] ?)?start|[xt]0"
_COUNTS = "sequence|index|samples?|points?|pts?"


def counts_samples(unit: str | None) -> bool:
    """Tell whether a unit says that its column numbers the samples."""
    return bool(re.fullmatch(_COUNTS, (unit or "").lower()))


def is_timing(column: Column) -> bool:
    """Tell whether a column is named as a time or a frequency, or as a step or a rate."""
    return bool(re.fullmatch(f"{TIME}|{FREQUENCY}|{_RATE}|{_STEP}", column.words))


def time_phrase(columns: Sequence[Column], options: Options) -> str:
    """Say in which unit some columns of times or of steps came, unless in seconds."""
    timed = [
        column
        for column in columns
        if not (
            counts_samples(unit_of(column, "time", options)) or re.fullmatch(_RATE, column.words)
        )
    ]
    return axis_phrase([axis_unit(column, "time", options) for column in timed], "time")


def step_columns(columns: Sequence[Column], step: str = _STEP) -> dict[Column, float]:
    """Give the columns that hold one step or rate, each with that number."""
    found = {}
    for column in columns:
        if re.fullmatch(f"{_RATE}|{step}", column.words):
            values = column.real()
            values = values[~np.isnan(values)]
            if values.size and values.min() > 0 and not np.ptp(values):
                found[column] = float(values.flat[0])
    return found


def stated_steps(columns: Sequence[Column], options: Options, step: str = _STEP) -> list[float]:
    """Give the seconds between samples by each column that holds one step or rate."""
    steps = []
    for column, number in step_columns(columns, step).items():
        if re.fullmatch(step, column.words):
            steps.append(number * axis_scale(column, "time", options))
        else:
            # The unit that a file states for its frequencies is that of an axis, not of a rate.
            rate = copy.copy(column)
            rate.role_units = {}
            given = unit_of(rate, "frequency", options)
            in_hertz = axis_scale(rate, "frequency", options) / (2 * np.pi) if given else 1.0
            steps.append(1 / (number * in_hertz))
    return steps


def header_step(columns: Columns) -> float | None:
    """Give the sample time on which the settings of the header agree, if they state one."""
    steps = []
    for setting in map(copy.copy, columns.settings):
        setting.unit = setting.unit and re.sub(r"(?:Sa?|[Ss]amples)/s$|sps$", "Hz", setting.unit)
        with contextlib.suppress(ValueError):  # in some other unit, it is no time
            steps += stated_steps([setting], Options(), f"{_STEP}|{_INCREMENT}")
    return steps[0] if steps and max(steps) <= 1.0001 * min(steps) else None


def time_line(column: Column, columns: Columns, options: Options) -> tuple[float, float]:
    """Give the seconds at a time column's zero, and those in its unit."""
    unit, step = unit_of(column, "time", options), header_step(columns)
    if counts_samples(unit):
        if step is None:
            raise ValueError(
                f"{column.header!r} counts samples ({unit!r}), and the header states no one sample "
                "time. Give dt= or fs= in its place."
            )
        starts = [s for s in columns.settings if re.fullmatch(_START, s.words)][:1]
        return sum(float(s.real()[0]) * axis_scale(s, "time", Options()) for s in starts), step
    scale = axis_scale(column, "time", options)
    unsure = unit is None and step is not None and not np.isclose(step, scale, rtol=1e-3, atol=0)
    if unsure and (np.diff(column.real()) == 1).all():
        warn(
            "sample-time",
            f"{column.header!r} has no unit and rises by 1, while the header states a sample time "
            f"of {step:.6g} s. It was read as a time. If it counts samples, give "
            "units='samples'; else give its unit.",
        )
    return 0.0, scale
