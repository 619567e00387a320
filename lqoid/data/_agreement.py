"""Whether the units that data state are those of a model, channel by channel."""

import xarray as xr

from lqoid._support import warn
from lqoid.data._records import channel_units, differing_units, match_channels
from lqoid.system import LQOSystem


def unit_mismatch(system: LQOSystem, signal: xr.DataArray, channel: str) -> str | None:
    """Say which of a signal's "input" or "output" channels are in other units than the model's."""
    if getattr(system, f"{channel}_units") is None:
        return None
    labels, count = getattr(system, f"{channel}_labels"), getattr(system, f"n_{channel}s")
    return listed_mismatch(
        system, channel_units(match_channels(signal, channel, labels, count), channel), channel
    )


def listed_mismatch(system: LQOSystem, given: list[str] | None, channel: str) -> str | None:
    """Do the same for units that are listed in the model's order."""
    units, labels = getattr(system, f"{channel}_units"), getattr(system, f"{channel}_labels")
    if given is None or not (differing := differing_units(units, given)):
        return None
    names = [f" {label!r}" for label in labels or range(len(units))] if units[1:] else [""]
    verb = "takes" if channel == "input" else "gives"
    parts = [
        f"{channel}{names[k]} is in {given[k]}, and the model {verb} {units[k]}" for k in differing
    ]
    return f"The {'; '.join(parts)}."


def warn_of_mismatch(mismatch: str | None) -> None:
    """Warn of such a difference, if there is one."""
    if mismatch:
        warn("mixed-units", f"{mismatch} Nothing was converted: convert the data, or relabel them.")
