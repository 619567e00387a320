"""The TDMS files of National Instruments, through npTDMS."""

from pathlib import Path
from typing import Any

import numpy as np

from lqoid._support import require
from lqoid.io import _limits
from lqoid.io._columns import Column, UnreadableColumn
from lqoid.io._tdms_axes import channel_axis, find_stretches, start_of
from lqoid.io._waveforms import Axis, Waveforms


def read_tdms(path: Path) -> Waveforms:
    """Give the scaled channels, named "group.channel" if several groups have some."""
    nptdms = require("nptdms", "io", "Reading a TDMS file")
    # A stream, because npTDMS would trust an index file that lies beside a path.
    with path.open("rb") as stream:
        with _limits.parsing("TDMS file"):
            file = nptdms.TdmsFile.open(stream)
            channels = [c for group in file.groups() for c in group.channels() if len(c)]
            if file.file_status.incomplete_final_segment:
                raise ValueError("its last segment is incomplete")
            size = sum(len(channel) * max(channel.dtype.itemsize, 8) for channel in channels)
        _limits.check_size(size, _limits.MAX_ARRAY_BYTES, "its expanded size")
        with _limits.parsing("TDMS file"):
            arrays = [np.asarray(channel[:]) for channel in channels]
            stretches = find_stretches(stream, channels)
            starts = [start_of(own[0].properties) for own in stretches]
            timings = [channel_axis(own, starts) for own in stretches]
            lacking = [_unapplied_scales(c, file[c.group_name], file) for c in channels]
    grouped = len({channel.group_name for channel in channels}) > 1
    items: list[Column] = []
    axes: dict[Column, Axis] = {}
    for channel, values, axis, kinds in zip(channels, arrays, timings, lacking, strict=True):
        name = f"{channel.group_name}.{channel.name}" if grouped else channel.name
        unit = channel.properties.get("unit_string") or channel.properties.get("NI_UnitDescription")
        items.append(
            column := (UnreadableColumn if kinds else Column)(name, values, str(unit or ""))
        )
        if isinstance(column, UnreadableColumn):
            column.cause = (
                f"{column.header!r} holds raw values with the scales {kinds}, which npTDMS cannot "
                "all apply. Export it scaled."
            )
        if axis:
            axes[items[-1]] = axis
    return Waveforms(items, axes=axes)


def _unapplied_scales(*owners: Any) -> list[str]:
    """Give the scales of a channel, or else of its group or file, if npTDMS passes them over."""
    get_scaling = require("nptdms.scaling", "io", "Reading a TDMS file").get_scaling
    for properties in (owner.properties for owner in owners):
        kinds = [kind for key, kind in properties.items() if key.endswith("]_Scale_Type")]
        is_scaled = properties.get("NI_Scaling_Status") == "scaled"
        if kinds and not is_scaled and properties.get("NI_Number_Of_Scales") != 0:
            return [] if get_scaling(properties, {}, {}) else kinds
    return []
