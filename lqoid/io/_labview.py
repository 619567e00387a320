"""LabVIEW's .lvm files: a table in segments, under headers that tell how it was sampled.

The table is read like any other text. lvm_read would turn a spoiled number into NaN in silence.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lqoid.io._body import Body
from lqoid.io._cells import parse_numbers
from lqoid.io._columns import Column, Columns
from lqoid.io._layout import Layout
from lqoid.io._stamps import parse_stamps
from lqoid.io._table import text_body, to_columns
from lqoid.io._text import Text
from lqoid.io._waveforms import Waveforms

# A line that starts with a tag, and the bare separator that may stand above it.
_TAGGED = re.compile(r"\n([\t,;]?\n)*((?!NaN|Inf)[A-Za-z*].*)")
_X = "X_Value"
# What must be the same in all segments of one table.
_FIXED_TAGS = (_X, "Y_Unit_Label", "X_Dimension", "X_Unit_Label")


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


def read_labview(text: Text, decimal: str | None) -> Waveforms:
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
    units = [first.get("Y_Unit_Label", n) if n in channels else "" for n in range(len(names))]
    spans = [span for segment in segments for span in segment.spans]
    # Files of version 1 do not declare their decimal mark.
    marks = {declared[1]} if declared else {".", ","} - {separator}
    layout = Layout(separator, names, units, len(names), width, spans, marks)
    body = text_body(text, layout, decimal or (declared[1] if declared else None))
    columns = to_columns(body, text.guessed_encoding)
    listed = [c for n, c in columns.numbered.items() if n in channels or not body.is_empty(n)]
    found = Waveforms(listed, columns.numbered)
    ends = [*body.rows_before([segment.spans[0].start for segment in segments]), body.n_rows]
    known: dict[tuple, Column] = {}
    for index in channels:
        # Brackets in a channel's name need not hold its unit.
        columns.numbered[index].unit = units[index] or columns.numbered[index].unit
        x = max(n for n in range(index) if names[n] == _X)
        timing = (x, *(s.get(tag, index) for s in segments for tag in ("X0", "Delta_X")))
        if timing not in known:
            known[timing], record = _axis(segments, ends, columns, body, x, index)
            if record is not None:
                found.records[known[timing]] = record
        found.axes[columns.numbered[index]] = known[timing]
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


def _axis(
    segments: list[_Segment], ends: list[int], columns: Columns, body: Body, x: int, index: int
) -> tuple[Column, np.ndarray | None]:
    """Give the times or frequencies of a channel, and each row's record if there are several."""
    counts = np.diff(ends)

    def stated(tag: str) -> np.ndarray:
        cells = [segment.get(tag, index) for segment in segments]
        mark = body.decimal or ("," if "," in "".join(cells) else ".")
        return parse_numbers(cells, mark, lambda n: f"{tag} of segment {n + 1}")

    steps = stated("Delta_X")
    if not body.is_empty(x):
        values = columns.numbered[x].real()
    elif (steps > 0).all():
        columns.warn_of_emptied_lines()
        pieces = zip(np.nan_to_num(stated("X0")), steps, counts, strict=True)
        values = np.concatenate([start + step * np.arange(n) for start, step, n in pieces])
    else:
        raise ValueError(f"it has neither a column {_X!r} nor a positive Delta_X.")
    dimension = segments[0].get("X_Dimension", index).lower() or "time"
    unit = segments[0].get("X_Unit_Label", index) or {"time": "s", "frequency": "Hz"}.get(dimension)
    record = None
    starts = np.array(ends[:-1])[counts > 0]
    if dimension == "time" and (values[starts[1:]] <= values[starts[1:] - 1]).any():
        # Each segment counts from its own date. Only the dates show whether they join up.
        joined = values + np.repeat(_seconds_since_first(segments, index), counts)
        step = steps[counts > 0][:-1]
        if (np.abs(joined[starts[1:]] - joined[starts[1:] - 1] - step) < step / 2).all():
            shifts = np.cumsum(np.r_[0, values[starts[1:] - 1] + step - values[starts[1:]]])
            values = values + np.repeat(shifts, counts[counts > 0])
        else:
            record = np.repeat(np.arange(1, len(segments) + 1), counts)
    return Column(dimension, values, unit), record


def _seconds_since_first(segments: list[_Segment], index: int) -> np.ndarray:
    stamps = [f"{s.get('Date', index)} {s.get('Time', index)}" for s in segments]
    if not all(stamp.strip() for stamp in stamps):
        return np.zeros(len(segments))
    return parse_stamps([stamps], lambda n: f"the date of segment {n + 1}", "s", None)[0]
