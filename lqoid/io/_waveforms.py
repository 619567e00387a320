"""Channels that each bring their own times or frequencies, as in the files of instruments."""

from dataclasses import dataclass, field

import numpy as np

from lqoid.io._axes import find_axis
from lqoid.io._columns import Column, Columns, Options
from lqoid.io._signals import find_signal


@dataclass(frozen=True)
class EvenAxis:
    """Evenly spaced points. `name` is "time" or "frequency"."""

    name: str
    unit: str
    start: float
    step: float
    count: int


Axis = EvenAxis | Column


def as_column(axis: Axis) -> Column:
    """List the points of an axis."""
    if isinstance(axis, Column):
        return axis
    if not (np.isfinite(axis.start) and 0 < axis.step < np.inf):
        raise ValueError(f"its {axis.name} starts at {axis.start}, in steps of {axis.step}.")
    return Column(axis.name, axis.start + axis.step * np.arange(axis.count), axis.unit)


@dataclass
class Waveforms(Columns):
    """Channels, with the axis of each that has one."""

    axes: dict[Column, Axis] = field(default_factory=dict)
    # For an axis that starts again, the record of each sample.
    records: dict[Column, np.ndarray] = field(default_factory=dict)

    def add_axis(self, options: Options, signals: str) -> None:
        """Add the column of times or frequencies that the channels in use share.

        These are the channels that the user names, and the `signals` with usual names; else all.
        """
        used = [c for key in options.named_columns(*signals, "h1", "h2") for c in _find(self, key)]
        for name in signals if options.h1 is None else ():
            used += find_signal(self, name) if getattr(options, name) is None else []
        sampled = [column for column in used or self.items if column in self.axes]
        # A channel of times overrides the timing that a recorder gives to every channel.
        clocks = [c for c in find_axis(self, "time") if len(c.words) > 1 and c not in used]
        if not sampled or clocks:
            return
        shared = as_column(first := self.axes[sampled[0]])
        for column in sampled[1:]:
            if (own := self.axes[column]) != first and not _same(as_column(own), shared):
                if not used:
                    return  # the error that asks for the channels follows
                raise ValueError(
                    f"{sampled[0].header!r} has {_describe(shared)}, but {column.header!r} has "
                    f"{_describe(as_column(own))}. Choose channels that were sampled together."
                )
        self.items.append(shared)
        if shared in self.records:
            self.items.append(Column("record", self.records[shared]))


def _find(columns: Columns, key: str | int) -> list[Column]:
    """Give the channels of a name or number, or those of which it is the stem, as "S21" is."""
    if not isinstance(key, str):
        return [columns.find(key)]
    stemmed = [column for column in columns.items if key.lower() in column.header.lower()]
    return columns.named(key) or ([columns.find(key)] if key.isdecimal() else stemmed)


def _same(first: Column, second: Column) -> bool:
    alike = (first.header, first.unit) == (second.header, second.unit)
    return alike and np.array_equal(first.real(), second.real(), equal_nan=True)


def _describe(axis: Column) -> str:
    values = axis.real()
    span = f"{np.nanmin(values):.9g} to {np.nanmax(values):.9g}"
    return f"{np.count_nonzero(~np.isnan(values)):,} samples from {span} {axis.unit or ''}".rstrip()
