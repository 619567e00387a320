"""Units of time, frequency, wavelength and angle. `_signal_units.py` has those of values."""

import re
import unicodedata

import numpy as np
import xarray as xr

DEGREES = frozenset(["deg", "degs", "degree", "degrees", "°", "grad"])
RADIANS = frozenset(["rad", "rads", "radian", "radians"])

_SECONDS = {
    "ps": 1e-12, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0,
    "d": 86400.0, "picosecond": 1e-12, "nanosecond": 1e-9, "microsecond": 1e-6,
    "millisecond": 1e-3, "second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86400.0,
    "usec": 1e-6, "msec": 1e-3, "sec": 1.0, "hr": 3600.0, "week": 604800.0,
}  # fmt: skip
_HERTZ = {
    "hz": 1.0, "hertz": 1.0, "khz": 1e3, "kilohertz": 1e3, "mhz": 1e6, "megahertz": 1e6,
    "ghz": 1e9, "gigahertz": 1e9, "thz": 1e12, "terahertz": 1e12, "millihertz": 1e-3,
    "rpm": 1 / 60, "cpm": 1 / 60, "1/min": 1 / 60, "/min": 1 / 60, "cps": 1.0,
}  # fmt: skip
# "1/s" is left out, since it is written for both hertz and radians per second.
_PER_TIME = re.compile(r"(rad(?:ian)?|cycle|rev(?:olution)?)(?:s?(?:/|per)(\w+)|[*.·]?(\w+)\W*-1)")
_USUAL_FREQUENCIES = ("rad/s", "mHz", "Hz", "kHz", "MHz", "GHz", "THz", "rpm")
_METRES = {"pm": 1e-12, "å": 1e-10, "nm": 1e-9, "um": 1e-6, "micron": 1e-6, "mm": 1e-3, "m": 1.0}


def plain_letters(unit: object) -> str:
    """Spell a unit with "u" for micro, and without raised digits or typographic signs."""
    text = unicodedata.normalize("NFKC", str(unit).replace("\u00ba", "°")).strip()
    return text.translate({0x3BC: "u", 0x2212: "-", 0x2044: "/", 0x2215: "/"})


def scale_of(unit: str, quantity: str) -> float | None:
    """Give the factor to seconds or to rad/s, or None if the unit is not of that quantity."""
    if quantity == "time":
        key = plain_letters(unit).lower()
        return _SECONDS.get(key, _SECONDS.get(key.removesuffix("s")) if len(key) > 3 else None)
    text = plain_letters(unit).replace(" ", "")
    key = "millihertz" if text == "mHz" else text.lower()  # only there the letter case matters
    if key in _HERTZ:
        return 2 * np.pi * _HERTZ[key]
    if (ratio := _PER_TIME.fullmatch(key)) and (period := scale_of(ratio[2] or ratio[3], "time")):
        return (1 if ratio[1] in RADIANS else 2 * np.pi) / period
    return None


def time_scale(unit: str) -> float:
    """Return the number of seconds in one `unit`."""
    if (scale := scale_of(unit, "time")) is None:
        raise ValueError(f"Unknown time unit {unit!r}; use ps, ns, us, ms, s, min, h or d.")
    return scale


def frequency_scale(unit: str) -> float:
    """Return the number of rad/s in one `unit`."""
    if (scale := scale_of(unit, "frequency")) is None:
        raise ValueError(
            f"Unknown frequency unit {unit!r}; use rad/s, mHz, Hz, kHz, MHz, GHz, THz or rpm."
        )
    return scale


def usual_spelling(unit: str, quantity: str) -> str:
    """Give "ms" for "milliseconds" and "Hz" for "cycles/s". Other units stay as they are."""
    usual, scale = _SECONDS if quantity == "time" else _USUAL_FREQUENCIES, scale_of(unit, quantity)
    return next((name for name in usual if scale_of(name, quantity) == scale), unit)


def metres(unit: str) -> float | None:
    """Give the size of a unit of wavelength, or None if it is none."""
    return _METRES.get(plain_letters(unit).lower().strip("()[]. "))


def seconds(coordinate: xr.DataArray) -> np.ndarray:
    """Return a time coordinate in seconds, maybe read-only; dates count from the earliest."""
    # Dates with a time zone have a pandas dtype, which converts to UTC on request.
    values = np.asarray(coordinate.data, "M8[ns]" if coordinate.dtype.kind == "M" else None)
    if values.dtype.kind == "M" and values.size:
        values = values - values.min()
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    scale = time_scale(coordinate.attrs.get("units") or "s")
    if scale != 1:
        return _numbers(coordinate) * scale
    values = _numbers(coordinate).view()
    values.flags.writeable = False  # a long record is not copied
    return values


def radians_per_second(coordinate: xr.DataArray, default_unit: str) -> np.ndarray:
    """Return a frequency coordinate in rad/s."""
    return _numbers(coordinate) * frequency_scale(coordinate.attrs.get("units") or default_unit)


def _numbers(coordinate: xr.DataArray) -> np.ndarray:
    if coordinate.dtype.kind not in "fiu":
        raise ValueError(
            f"Coordinate {coordinate.name!r} must hold real numbers, got dtype {coordinate.dtype}."
        )
    return np.asarray(coordinate.values, dtype=float)
