"""The time and frequency columns: which they are, and their values in seconds and rad/s."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.constants import speed_of_light

from lqoid.data import axis_phrase, converted_from, frequency_scale, metres, scale_of, time_scale
from lqoid.io._columns import Column, Columns, Options
from lqoid.io._names import ANGULAR, FREQUENCY, TIME, WAVELENGTH

ROLES = ("time", "frequency", "magnitude", "phase", "u", "y")
_MICROMETRE = 1e-6


def apply_units(columns: Columns, options: Options) -> None:
    """Give the columns that `units` names their units, in place of the file's."""
    if isinstance(options.units, Mapping):
        for key, unit in options.units.items():
            if key not in ROLES:
                column = columns.find(key)
                column.unit, column.is_unit_given = unit, True


def unit_of(column: Column, role: str, options: Options) -> str | None:
    """Give the unit of a column in a role: the user's, or else the file's."""
    stated = column.unit or column.role_units.get(role)
    if isinstance(options.units, Mapping):
        return options.units.get(role, stated)
    return options.units if options.units and role in ("time", "frequency") else stated


def find_axis(columns: Columns, quantity: str, number: str = "") -> list[Column]:
    """Give the columns that their names or units mark as a time or frequency, or as its 1 or 2."""
    usual = TIME if quantity == "time" else FREQUENCY
    found = [
        column
        for column in columns.matching(f"(?:{usual}) ?{number}")
        # "T [°C]" is a temperature, and "F [N]" a force.
        if len(column.words) > 1 + len(number)
        or column.unit is None
        or scale_of(column.unit, quantity) is not None
    ]
    for vague in ("[tfw] ?[12]?", "date"):
        found = [column for column in found if not re.fullmatch(vague, column.words)] or found
    return found


def wavelength_unit(column: Column, options: Options) -> str | None:
    """Give the unit of a column that holds wavelengths in place of frequencies; else None."""
    unit = unit_of(column, "frequency", options)
    is_named = re.search(rf"\b(?:{WAVELENGTH})\b", column.words)
    if is_named and not unit:
        raise ValueError(f"{column.header!r} has no unit. Give units=, such as 'nm' or 'um'.")
    # A length in metres or millimetres may be anything, so there the name must say so.
    size = metres(unit or "")
    return unit if size and (is_named or size <= _MICROMETRE) else None


def to_omega(column: Column, options: Options) -> np.ndarray:
    """Give in rad/s the values of a column of frequencies, or of wavelengths in vacuum."""
    values = column.real().astype(float)
    if size := metres(wavelength_unit(column, options) or ""):
        column.refuse(values <= 0, "is not a positive wavelength")
        return 2 * np.pi * speed_of_light / (values * size)
    return values * axis_scale(column, "frequency", options)


def axis_scale(column: Column, quantity: str, options: Options) -> float:
    """Give the factor from a column's values to seconds or to rad/s."""
    scale = time_scale if quantity == "time" else frequency_scale
    return scale(axis_unit(column, quantity, options))


def axis_unit(column: Column, quantity: str, options: Options) -> str:
    """Give the unit of a column of times or frequencies, or ask for it."""
    unit = unit_of(column, quantity, options)
    # A column that the user picked may have its unit anywhere in its name: "stamp_ms", "tickUs".
    # But a "time_of_day" does not count days.
    for word in re.findall(r"[kKmMG]?H[zZ]|[A-Z]?[a-zµ]+|[A-Z]+", column.name):
        word = {"millis": "ms", "micros": "us"}.get(word.lower(), word)
        is_date = word.lower() in ("day", "week")
        if unit is None and len(word) > 1 and not is_date and scale_of(word, quantity):
            unit = word
    if unit is None and quantity == "time":
        return "s"
    if unit is None and re.fullmatch(f"(?:{ANGULAR}) ?[12]?", column.words):
        return "rad/s"
    if unit is None and re.search(rf"\b(?:{FREQUENCY}) ?[12]?\b", column.words):
        return "Hz"
    if not unit or scale_of(unit, quantity) is None:
        has = f"the unit {unit!r}, which is not one of {quantity}" if unit else "no unit"
        examples = "'s' or 'ms'" if quantity == "time" else "'Hz' or 'rad/s'"
        raise ValueError(f"{column.header!r} has {has}. Give units=, such as {examples}.")
    return unit


def frequency_origin(axes: Sequence[Column], options: Options) -> tuple[str, dict[str, str]]:
    """Say in which unit some columns of frequencies came: in words, and as an attribute."""
    if length := wavelength_unit(axes[0], options):
        return f"at wavelengths in {length}", converted_from("THz")
    units = [axis_unit(axis, "frequency", options) for axis in axes]
    return axis_phrase(units, "frequency"), converted_from(units[0])
