"""The columns of a power: which they are, and in which form they are written."""

import re
from collections.abc import Mapping
from typing import cast

import numpy as np

from lqoid.data import FORMS, Form, contradicts, form_for, to_linear
from lqoid.io._columns import Column, Columns, Key, Options, Value, as_keys
from lqoid.io._names import POWER
from lqoid.io._value_units import contradiction, value_unit
from lqoid.io._values import Parts, combine, magnitudes, named_parts

# Round-off in single precision leaves an auto spectrum an imaginary part below this share.
_ROUND_OFF = 1e-6
# Beside the names of a kernel's parts, these mark a magnitude.
_AMPLITUDE = re.compile(r"\b(?:rms|asd)\b")
_NAMED_POWER = re.compile(rf"\b(?:{POWER})\b")


def choose_power(columns: Columns, value: Value | None) -> list[Parts]:
    """Give the columns of each output's power: those that the user names, or else the usual one."""
    if value is None:
        found = columns.matching(POWER) or columns.matching(f"(?:{POWER}) db[^ ]*")
        return [{"whole": found[0]}] if len(found) == 1 else []
    if not isinstance(value, Mapping):
        return [named_parts(columns, key) for key in as_keys(value)]
    if not value or not {str(form).lower() for form in value} <= FORMS.keys():
        raise ValueError(
            "power must be columns, or a dict that gives them as 'db', 'magnitude' or 'linear'; "
            f"got {list(value)}."
        )
    return [
        _in_form(columns, key, str(form).lower())
        for form, keys in value.items()
        for key in as_keys(keys)
    ]


def _in_form(columns: Columns, key: Key, form: str) -> Parts:
    """Find a column whose form the user states; of those that share a name, the magnitude."""
    parts = named_parts(columns, key)
    if form == "magnitude" and set(parts) == {"real", "imag"}:
        return parts
    return {form: parts.get("magnitude") or columns.find(key)}


def power_of(parts: Parts, options: Options) -> tuple[np.ndarray, str]:
    """Give the linear power that some columns hold, and say how. A phase is left out."""
    part = next((part for part in parts if part != "phase"), "phase")
    column = parts[part].unsigned()
    unit, meaning = value_unit(column, options)
    is_pair = set(parts) == {"real", "imag"}
    values = combine(parts, "power", True, options)[0] if is_pair else column.numbers()
    if is_pair or ("phase" in parts and part == "magnitude" and meaning != "level"):
        # Both parts of a complex value are an amplitude's, unless the unit is that of a power.
        form: Form = "linear" if meaning == "power" else "magnitude"
    elif isinstance(options.power, Mapping):
        if contradicts(meaning, form := cast(Form, part), values):
            raise contradiction(column, unit, form)
        form = "db" if meaning == "level" else form
    else:
        form = _stated_form(column, part, values, options)
    if values.dtype.kind == "c":
        column.refuse(np.isinf(values), "is infinite")
        if form != "magnitude":
            column.refuse(_has_phase(values), "is complex, but a power or a level is real")
            values = values.real
    else:
        values = magnitudes(column) if form == "magnitude" else column.real(level=form == "db")
    if np.isnan(values).all():
        raise ValueError(f"{column.header!r} has no values.")
    return to_linear(values, form), FORMS[form]


def _has_phase(values: np.ndarray) -> np.ndarray:
    return np.abs(values.imag) > _ROUND_OFF * np.abs(values.real)


def _stated_form(column: Column, part: str, values: np.ndarray, options: Options) -> Form:
    """Give the form that the file states for a column, or ask for it."""
    unit, meaning = value_unit(column, options)
    is_complex = values.dtype.kind == "c" and _has_phase(values).any()
    is_power = column.quantity == "power" or _NAMED_POWER.search(column.words)
    is_named = part == "magnitude" or column.quantity or _AMPLITUDE.search(column.words)
    form = form_for(meaning, is_magnitude=bool(is_complex or (is_named and not is_power)))
    header = column.header
    if part in ("real", "imag", "phase") and meaning != "power":
        cause = f"is named as a part ({part})"
    elif is_complex and form is None:
        raise ValueError(
            f"{header!r} is complex, and so no power. Give power={{'magnitude': {header!r}}} to "
            "square its size."
        )
    elif form == "linear" and unit is None and column.mention_of_level:
        cause = f"has no unit, while the header speaks of decibels ({column.mention_of_level!r})"
    elif form is not None:
        return form
    elif meaning == "signal":
        cause = f"is in {unit!r}, which may label an amplitude, or a reading of its square"
    elif meaning == "unknown":
        cause = f"has the unit {unit!r}, which is not understood" if unit else "may be in dB"
    else:
        cause = "is marked as a magnitude, which may or may not be squared already"
    raise ValueError(
        f"{header!r} {cause}. Give power={{'magnitude': {header!r}}} to square it, "
        "{'linear': ...} if it is a power as it stands, or {'db': ...} for a level."
    )
