"""The times or frequencies of a TDMS channel, whose properties may change between segments."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from lqoid._support import require
from lqoid.data import scale_of
from lqoid.io._columns import Column, UnreadableColumn
from lqoid.io._waveforms import Axis, EvenAxis

Properties = dict[str, Any]

# LabVIEW counts from 1904. A start soon after that is a relative time, and no date.
_EPOCH, _EARLIEST_DATE = np.datetime64("1904", "s"), np.datetime64("1970", "s")
_SECOND = np.timedelta64(1, "s")
_STEP, _OFFSET, _LENGTH, _START = "wf_increment", "wf_start_offset", "wf_samples", "wf_start_time"


@dataclass
class Stretch:
    """Successive values of a channel, and the properties that hold for them."""

    properties: Properties
    count: int


def find_stretches(stream: IO[bytes], channels: Sequence[Any]) -> list[list[Stretch]]:
    """Cut each channel wherever a segment states its axis anew.

    npTDMS keeps only the last value of a property, so its reader is watched as it goes.
    """
    reader = require("nptdms.reader", "io", "Reading a TDMS file").TdmsReader
    # For each channel: what was stated, by the number of the first value that it speaks of.
    stated: dict[str, dict[int, Properties]] = defaultdict(dict)
    counts: dict[str, int] = {}

    class Watched(reader):  # type: ignore[misc, valid-type]
        def _update_object_properties(self, properties: Any, *others: Any) -> None:
            for path, pairs in (properties or {}).items():
                if own := {k: v for k, v in pairs if k in (_STEP, _OFFSET, _LENGTH, _START)}:
                    stated[path].setdefault(counts.get(path, 0), {}).update(own)
            counts.update({path: x.num_values for path, x in self.object_metadata.items()})

    stream.seek(0)
    Watched(stream).read_metadata()
    return [_cut(channel.properties, stated[channel.path], len(channel)) for channel in channels]


def _cut(final: Properties, stated: dict[int, Properties], count: int) -> list[Stretch]:
    stated = {
        first: {k: v.as_datetime64() if hasattr(v, "as_datetime64") else v for k, v in own.items()}
        for first, own in stated.items()
    }
    # What is stated after the last value corrects the whole channel.
    corrections, current = stated.pop(count, {}), dict(final)
    for own in reversed(stated.values()):
        current |= own  # a property holds from the start until it is stated again
    firsts = [0, *(first for first in stated if first)]
    firsts = firsts if 0 in stated else [0, *firsts[2:]]
    stretches = []
    for first, stop in itertools.pairwise([*firsts, count]):
        current = current | stated.get(first, {}) | corrections
        stretches.append(Stretch(current, stop - first))
    return stretches


def start_of(properties: Properties) -> np.datetime64:
    """Give the start time of a waveform."""
    start = properties.get(_START)
    return start if isinstance(start, np.datetime64) else _EPOCH


def channel_axis(stretches: list[Stretch], starts: list[np.datetime64]) -> Axis | None:
    """Give the axis of a waveform. Dates count from the first of all channels' `starts`."""
    properties = stretches[0].properties
    if not all(float(stretch.properties.get(_STEP, 0)) > 0 for stretch in stretches):
        return None
    unit = str(properties.get("wf_xunit_string", ""))
    if "freq" in str(properties.get("wf_xname", "")).lower() or scale_of(unit, "frequency"):
        return _frequencies(stretches, unit or "Hz")
    # An array that was made a waveform has the default step of 1, and no start.
    if start_of(properties) == _EPOCH and all(s.properties[_STEP] == 1 for s in stretches):
        return None
    return _times(stretches, unit or "s", starts)


def _joined(stretches: list[Stretch], *names: str) -> list[Stretch]:
    """Join the neighbours that agree in some properties."""
    runs = itertools.groupby(stretches, lambda own: [own.properties.get(name) for name in names])
    groups = (list(run) for _, run in runs)
    return [Stretch(group[0].properties, sum(own.count for own in group)) for group in groups]


def _grid(stretch: Stretch) -> tuple[float, float]:
    return float(stretch.properties.get(_OFFSET, 0)), float(stretch.properties[_STEP])


def _frequencies(stretches: list[Stretch], unit: str) -> Column:
    """List the lines of successive spectra, each of which starts at the offset again."""
    pieces = []
    for _, run in itertools.groupby(stretches, lambda s: (_grid(s), s.properties.get(_LENGTH))):
        group = list(run)
        counts = [stretch.count for stretch in group]
        (offset, step), total = _grid(group[0]), sum(counts)
        length = int(group[0].properties.get(_LENGTH, 0))
        # Without a length, equally long segments that each state their axis are a spectrum each.
        length = length if length > 1 else counts[0] if len(set(counts)) == 1 else total
        if total > length and total % length:
            axis = UnreadableColumn("frequency", np.empty(total), unit)
            axis.cause = (
                f"a channel has {total} values, which are no whole number of spectra of {length} "
                f"lines ({_LENGTH}). Save each spectrum in a channel of its own."
            )
            return axis
        pieces.append(offset + step * (np.arange(total) % length))
    lines = Column("frequency", np.concatenate(pieces), unit)
    lines.is_repeated = len(np.unique(lines.values)) < lines.values.size
    return lines


def _times(stretches: list[Stretch], unit: str, starts: list[np.datetime64]) -> Axis:
    """Count the times on from the start, in the step of each stretch."""
    (offset, step), start = _grid(stretches[0]), start_of(stretches[0].properties)
    is_date, size = start > _EARLIEST_DATE, scale_of(unit, "time") or 1.0
    first = min(other for other in starts if (other > _EARLIEST_DATE) == is_date)
    shift = 0.0 if is_date else float((first - _EPOCH) / _SECOND) / size
    # To the sample, since the starts of channels that were triggered together differ a little.
    shift += step * round(float((start - first) / _SECOND) / size / step)
    # Where each even run starts, its step and its length.
    runs, end = [(offset, step, 0)], offset
    for stretch in _joined(stretches, _STEP, _OFFSET):
        own, step = _grid(stretch)
        # An offset that is only stated again says nothing of where a segment starts.
        is_moved = own != offset and abs(own - end) > step / 2
        if is_moved or step != runs[-1][1]:
            runs.append((own if is_moved else end, step, 0))
        runs[-1] = (runs[-1][0], step, runs[-1][2] + stretch.count)
        offset, end = own, runs[-1][0] + step * runs[-1][2]
    if len(runs) == 1:
        return EvenAxis("time", unit, runs[0][0] + shift, step, runs[0][2])
    times = [begin + shift + step * np.arange(count) for begin, step, count in runs]
    return Column("time", np.concatenate(times), unit)
