"""The attributes in which a dataset tells where it came from, and how its units were taken."""

import os
from collections.abc import Iterable

import xarray as xr

from lqoid.data._layout import AXES
from lqoid.data._units import usual_spelling

# One phrase, such as "dB of a power, in Hz". It is absent where there is nothing to tell.
READ_AS = "lqoid_read_as"
# The name of the file that was read, without its folder.
FILE_NAME = "lqoid_file"
# The unit of a file's frequencies, which the reader has converted to rad/s.
_FREQUENCIES_IN = "lqoid_frequencies_in"


def read_as(phrases: Iterable[str]) -> dict[str, str]:
    """Give the attribute that lists what was taken, or none if nothing was."""
    text = ", ".join(dict.fromkeys(filter(None, phrases)))
    return {READ_AS: text} if text else {}


def axis_phrase(units: Iterable[str], quantity: str) -> str:
    """Say in which units the times or frequencies came. Seconds go without saying."""
    listed = " and ".join(dict.fromkeys(usual_spelling(unit, quantity) for unit in units))
    if listed in ("", "s"):
        return ""
    return f"times in {listed}" if quantity == "time" else f"in {listed}"


def converted_from(unit: str) -> dict[str, str]:
    """Give the attribute that keeps the unit of frequencies which are now in rad/s."""
    unit = usual_spelling(unit, "frequency")
    return {} if unit == "rad/s" else {_FREQUENCIES_IN: unit}


def given_frequency_unit(data: xr.Dataset) -> str | None:
    """Give the unit in which the frequencies came, or None if the data have none.

    `frequency_scale` knows the unit. For wavelengths it is THz.
    """
    for dim in map(str, data.dims):
        if AXES.get(dim.rstrip("12")) == "frequency":
            own = data[dim].attrs.get("units") or ("Hz" if dim.startswith("freq") else "rad/s")
            own = usual_spelling(own, "frequency")
            return data.attrs.get(_FREQUENCIES_IN, own) if own == "rad/s" else own
    return None


def file_name(data: xr.Dataset) -> str | None:
    """Give the name of the file that the data were first read from, without its folder."""
    # A saved dataset comes back with just the attributes that it had.
    return data.attrs.get(FILE_NAME) or os.path.basename(data.encoding.get("source", "")) or None
