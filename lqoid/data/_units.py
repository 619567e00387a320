"""Units of time and frequency coordinates."""

import numpy as np
import xarray as xr

_SECONDS = {
    "ps": 1e-12, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0,
    "d": 86400.0, "picosecond": 1e-12, "nanosecond": 1e-9, "microsecond": 1e-6,
    "millisecond": 1e-3, "second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86400.0,
    "usec": 1e-6, "msec": 1e-3, "sec": 1.0, "hr": 3600.0,
}  # fmt: skip
_HERTZ = {
    "hz": 1.0, "hertz": 1.0, "khz": 1e3, "kilohertz": 1e3, "mhz": 1e6, "megahertz": 1e6,
    "ghz": 1e9, "gigahertz": 1e9, "thz": 1e12, "terahertz": 1e12, "millihertz": 1e-3,
    "rpm": 1 / 60,
}  # fmt: skip
_RADIANS = {"rad/s", "rad/sec", "rad/second", "radian/second", "radians/second", "rads-1"}


def time_scale(unit: str) -> float:
    """Return the number of seconds in one `unit`."""
    key = str(unit).strip().lower().replace("\u00b5", "u").replace("\u03bc", "u")
    if key not in _SECONDS and len(key) > 3:
        key = key.removesuffix("s")
    if key not in _SECONDS:
        raise ValueError(f"Unknown time unit {unit!r}; use ps, ns, us, ms, s, min, h or d.")
    return _SECONDS[key]


def frequency_scale(unit: str) -> float:
    """Return the number of rad/s in one `unit`."""
    text = str(unit).replace(" ", "")
    if text.lower() in _RADIANS:
        return 1.0
    if text == "mHz":  # the one spelling in which the letter case matters
        text = "millihertz"
    if text.lower() not in _HERTZ:
        raise ValueError(
            f"Unknown frequency unit {unit!r}; use rad/s, mHz, Hz, kHz, MHz, GHz, THz or rpm."
        )
    return 2 * np.pi * _HERTZ[text.lower()]


def seconds(coordinate: xr.DataArray) -> np.ndarray:
    """Return a time coordinate in seconds; dates count from the earliest."""
    # Dates with a time zone have a pandas dtype, which converts to UTC on request.
    values = np.asarray(coordinate.data, "M8[ns]" if coordinate.dtype.kind == "M" else None)
    if values.dtype.kind == "M" and values.size:
        values = values - values.min()
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    return _numbers(coordinate) * time_scale(coordinate.attrs.get("units") or "s")


def radians_per_second(coordinate: xr.DataArray, default_unit: str) -> np.ndarray:
    """Return a frequency coordinate in rad/s."""
    return _numbers(coordinate) * frequency_scale(coordinate.attrs.get("units") or default_unit)


def _numbers(coordinate: xr.DataArray) -> np.ndarray:
    if coordinate.dtype.kind not in "fiu":
        raise ValueError(
            f"Coordinate {coordinate.name!r} must hold real numbers, got dtype {coordinate.dtype}."
        )
    return np.asarray(coordinate.values, dtype=float)
