"""LabVIEW's .lvm files: a table in segments, under headers that tell how it was sampled.

The table is read like any other text. lvm_read would turn a spoiled number into NaN in silence.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lqoid._support import warn
from lqoid.io._cells import parse_numbers
from lqoid.io._columns import Column
from lqoid.io._layout import Layout
from lqoid.io._stamps import parse_stamps
from lqoid.io._table import read_table
from lqoid.io._text import Text
from lqoid.io._waveforms import Waveforms

# A line that starts with a tag, and the bare separator that may stand above it.
_TAGGED = re.compile(r"\n([\t,;]?\n)*((?!NaN|Inf)[A-Za-z*].*)")
_X = "X_Value"
# What must be the same in all segments of one table.
_FIXED_TAGS = (_X, "Y_Unit_Label", "X_Dimension", "X_Unit_Label")
# Delta_X is written with six decimals, so it may be off by this much. Below 0.0001 it has an
# exponent, and seven digits.
_ROUNDING = 5e-7
# A step that may be off by a smaller share than this needs no warning.
_HARMLESS = 1e-4


@dataclass
class _Segment:
    """The cells of each line of a header, by its tag, and the lines of the data below it."""

    tags: dict[str, list[str]]
    spans: list[range]

    def get(self, tag: str, column: int) -> str:
        """Give a channel's entry, which stands above its own column of X if it has one."""
        cells = self.tags.get(tag, [])
        own_x = column > 1 and self.tags[_X][column - 1] == _X
        above = cells[column - own_x : column + 1] if column < len(cells) + own_x else []
        return next(filter(None, above), "")


def read_labview(text: Text, decimal: str | None, dt: float | None) -> Waveforms:
    """Give the channels with their times. Segments that do not join up become records."""
    head = next(text.blocks()).text
    # A spreadsheet that saves the file again changes the separator, but not the word for it.
    used = re.search(r"(?m)^(?:Separator|LabVIEW Measurement)([,;])", head)
    separator = used[1] if used else "\t"
    declared = re.search(r"(?m)^Decimal_Separator[\t,;]([.,])", head)
    segments = _find_segments(text, separator)
    first = segments[0]
    names = first.tags[_X]
    # A column of comments may follow the channels.
    declared_count = first.get("Channels", 1)
    count = int(declared_count) if declared_count.isdecimal() else len(names)
    width = min(len(names), names.count(_X) + count)
    channels = [index for index in range(width) if names[index] != _X]
    spans = [span for segment in segments for span in segment.spans]
    # Files of version 1 do not declare their decimal mark.
    marks = {declared[1]} if declared else {".", ","} - {separator}
    layout = Layout(separator, names, [], len(names), width, spans, marks)
    columns, table = read_table(text, layout, decimal or (declared[1] if declared else None))
    filled = table.spelled | table.numbers.keys()
    listed = [column for n, column in columns.numbered.items() if n in channels or n in filled]
    for index in channels:
        columns.numbered[index].state_unit(first.get("Y_Unit_Label", index))
    found = Waveforms(listed, columns.numbered)
    ends = np.searchsorted(table.lines(), [segment.spans[0].start for segment in segments])
    timing = _Timing(segments, np.diff(ends, append=table.n_rows), channels, table.mark, dt)
    known: dict[tuple, Column] = {}
    for index in channels:
        column, x = columns.numbered[index], max(n for n in range(index) if names[n] == _X)
        # A column of X that channels share is that of the first with the most samples.
        owner = max(channels, key=timing.samples) if names.count(_X) == 1 else index
        is_listed = x in filled and timing.of(index) == timing.of(owner)
        key = (x if is_listed else None, timing.of(index), timing.delay(index))
        if key not in known:
            if not is_listed:
                columns.warn_of_emptied_lines()
            known[key], record = timing.axis(
                index, columns.numbered[x].real() if is_listed else None
            )
            if record is not None:
                found.records[known[key]] = record
        found.axes[column] = known[key]
    return found


def _tagged_lines(text: Text) -> Iterator[tuple[int, int, str]]:
    """Yield each line with a tag: where the bare lines above it start, its number, and its text."""
    for block in text.blocks():
        padded, line, place = "\n" + block.text, block.lines.start - 1, 0
        for match in _TAGGED.finditer(padded):
            line += padded.count("\n", place, place := match.start(2))
            yield line - padded.count("\n", match.start() + 1, place), line, match[2]


def _find_segments(text: Text, separator: str) -> list[_Segment]:
    """Cut out the headers and the special blocks. Any other line is left to the table's checks."""
    segments: list[_Segment] = []
    tags: dict[str, list[str]] = {}
    start = gap = last = 0  # the first line of the data, of the tags after them, and the last tag
    special = False
    for above, line, content in _tagged_lines(text):
        cells = [cell.strip() for cell in content.split(separator)]
        if not special and (not gap or (above > last + 1 and "Channels" not in tags)):
            gap = above
        last, tags[cells[0]] = line, cells
        special = cells[0] == "***Start_Special***" or (special and cells[0] != "***End_Special***")
        in_data = cells[0] == "***End_Special***" and segments and "Channels" not in tags
        if in_data or (cells[0] == _X and not special):
            if segments:
                segments[-1].spans.append(range(start, gap))
            if not in_data:
                tags[_X] = cells[: max(n for n, cell in enumerate(cells) if cell) + 1]
                segments.append(_Segment(tags, []))
            tags, start, gap = {}, line + 1, 0
    if not segments or "Channels" in tags:
        raise ValueError(f"it is cut short, or a header lacks its line of names, {_X!r}.")
    segments[-1].spans.append(range(start, text.n_lines + 1))
    for segment in segments[1:]:
        for tag in _FIXED_TAGS:
            if segment.tags.get(tag) != segments[0].tags.get(tag):
                raise ValueError(
                    f"the segment from line {segment.spans[0].start} has other channels than the "
                    f"first ({tag} differs). Save each measurement in a file of its own."
                )
    return segments


@dataclass
class _Timing:
    """What the headers say of the sampling. `counts` are the rows of each segment."""

    segments: list[_Segment]
    counts: np.ndarray
    channels: list[int]
    mark: str
    # The user's sample time.
    dt: float | None

    def stated(self, tag: str, index: int) -> np.ndarray:
        """Give a channel's number in each segment, NaN where it is left out."""
        cells = [segment.get(tag, index) for segment in self.segments]
        mark = "," if "," in "".join(cells) else self.mark
        return parse_numbers(cells, mark, lambda n: f"{tag} of segment {n + 1}")

    def samples(self, index: int) -> float:
        """Count the samples that the headers promise for a channel."""
        return float(np.nansum(self.stated("Samples", index)))

    def of(self, index: int) -> tuple[str, ...]:
        """Give the entries that channels share if they were sampled together."""
        return tuple(s.get(tag, index) for s in self.segments for tag in ("X0", "Delta_X"))

    def delay(self, index: int) -> float:
        """Give the seconds by which a channel's date is after the first's, in whole steps."""
        step, first = self.stated("Delta_X", index)[0], self.segments[0]
        # Values that come one at a time have a step of 1, and each its own date.
        if self.dimension(index) != "time" or not 0 < step != 1:
            return 0.0
        return step * round(_elapsed([(first, self.channels[0]), (first, index)])[1] / step)

    def dimension(self, index: int) -> str:
        """Give "time", "frequency" or whatever else a channel's X is."""
        return self.segments[0].get("X_Dimension", index).lower() or "time"

    def axis(self, index: int, listed: np.ndarray | None) -> tuple[Column, np.ndarray | None]:
        """Give a channel's times or frequencies, and each row's record if there are several."""
        dimension, rows = self.dimension(index), self._rows(index)
        counts = np.array([np.count_nonzero(own) for own in rows])
        taken, starts = np.concatenate(rows), np.nan_to_num(self.stated("X0", index))
        steps = self._steps(index, counts, starts, is_needed=listed is None)
        places = self._lines(rows) if dimension == "frequency" else map(np.arange, counts)
        pieces = zip(starts, steps, places, strict=True)
        values = np.concatenate([start + step * place for start, step, place in pieces])
        is_restored = (steps != self.stated("Delta_X", index)).all() and (steps > 0).all()
        if listed is None and not (steps > 0).all():
            raise ValueError(f"it has neither a column {_X!r} nor a positive Delta_X.")
        # Listed times are rounded too, so a restored step that explains them is better.
        if listed is not None and not (
            is_restored and np.allclose(listed[taken], values, rtol=0, atol=2 * _ROUNDING)
        ):
            values = listed[taken]
        record, filled = None, counts > 0
        firsts, step = np.cumsum(counts[filled])[:-1], steps[filled][:-1]
        if dimension == "time" and (values[firsts] <= values[firsts - 1]).any():
            # Each segment counts from its own date. Only the dates show whether they join up.
            dated = values + np.repeat(self._dates(index), counts)
            if (np.abs(dated[firsts] - dated[firsts - 1] - step) < step / 2).all():
                shifts = np.cumsum(np.r_[0, values[firsts - 1] + step - values[firsts]])
                values = values + np.repeat(shifts, counts[filled])
            else:
                record = np.repeat(np.arange(1, len(counts) + 1), self.counts)
        points = np.full(len(taken), np.nan)
        points[taken] = values + self.delay(index)
        usual = {"time": "s", "frequency": "Hz"}.get(dimension)
        axis = Column(dimension, points, self.segments[0].get("X_Unit_Label", index) or usual)
        axis.is_repeated = dimension == "frequency" and len(np.unique(values)) < len(values)
        return axis, record

    def _lines(self, rows: list[np.ndarray]) -> Iterator[np.ndarray]:
        """Number the lines of spectra. Below one header, each packet starts at X0 again."""
        longest = self.stated("Samples", max(self.channels, key=self.samples))
        for own, length in zip(rows, longest, strict=True):
            yield np.flatnonzero(own) % (length if length > 1 else max(len(own), 1))

    def _dates(self, index: int) -> np.ndarray:
        return _elapsed([(segment, index) for segment in self.segments])

    def _rows(self, index: int) -> list[np.ndarray]:
        """Tell which rows of each segment are a channel's. A slower one leaves the last empty."""
        longest = max(self.channels, key=self.samples)
        is_slower = self.stated("Delta_X", index) > self.stated("Delta_X", longest)
        own, most = (self.stated("Samples", n) for n in (index, longest))
        # One header may stand above many packets.
        return [
            np.arange(n) % most[k] < own[k]
            if is_slower[k] and own[k] < most[k]
            else np.ones(n, bool)
            for k, n in enumerate(self.counts)
        ]

    def _steps(
        self, index: int, counts: np.ndarray, starts: np.ndarray, *, is_needed: bool
    ) -> np.ndarray:
        """Give Delta_X of each segment, with the digits that the starts of the segments restore."""
        steps = self.stated("Delta_X", index)
        step, written = steps[0], self.segments[0].get("Delta_X", index)
        if np.ptp(steps) or not (step > 0 and re.fullmatch(r"\d+[.,]\d{6}", written)):
            return steps
        # A round step or rate is as it was set, and outweighs the dates of a computer's clock.
        is_round = step == round(step, 4) or np.isclose(1 / step, round(1 / step), rtol=1e-9)
        spans = [np.diff(starts)] if is_round else [np.diff(starts), np.diff(self._dates(index))]
        for span in spans:
            fits = (np.abs(span - step * counts[:-1]) <= _ROUNDING * counts[:-1]) & (span > 0)
            if fits.any():
                return np.full(len(steps), span[fits].sum() / counts[:-1][fits].sum())
        if self.dt is not None and abs(self.dt - step) <= _ROUNDING:
            return np.full(len(steps), self.dt)
        is_doubtful = not is_round and _HARMLESS * step < _ROUNDING
        if is_doubtful and is_needed and self.dt is None and self.dimension(index) == "time":
            warn(
                "sample-time",
                f"Delta_X is rounded to {written} s, so the rate may be anything from "
                f"{1 / (step + _ROUNDING):.5g} to {1 / (step - _ROUNDING):.5g} Hz. Give fs=.",
            )
        return steps


def _elapsed(entries: list[tuple[_Segment, int]]) -> np.ndarray:
    """Give the seconds from the first to each date of a channel in a segment; 0 without dates."""
    stamps = [f"{s.get('Date', index)} {s.get('Time', index)}".strip() for s, index in entries]
    if not all(stamps) or len(set(stamps)) == 1:
        return np.zeros(len(stamps))
    return parse_stamps([stamps], lambda n: "the date of a segment", "s", None)[0]
