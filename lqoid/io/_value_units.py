"""The unit of a column of values, from wherever it is stated, and the errors that ask for it."""

import re
from collections.abc import Mapping

from lqoid.data import Form, Meaning, meaning_in_name, meaning_of
from lqoid.io._columns import Column, Options
from lqoid.io._names import field_name, unbracketed

# A unit that `split_unit` leaves in the name: one with brackets of its own, or with none around it.
_NESTED = re.compile(r".*?\s*(\[.*\]|(?<=\s)\(.*\))")
_TRAILING = re.compile(r".*?[ _,]+(?:in )?(\S*(?:[/^²]|rms)\S*)")
# In "10 dB pad" the decibels are those of a part of the set-up.
_QUANTITY = re.compile(r"(?i)(?<![^\W_])\d+(?:\.\d+)? ?db")


def value_unit(column: Column, options: Options) -> tuple[str | None, Meaning]:
    """Give the unit of a column of values, and what that unit or else the name says it holds."""
    if isinstance(options.units, Mapping) and "magnitude" in options.units:
        return options.units["magnitude"], meaning_of(options.units["magnitude"])
    if column.is_unit_given:
        return column.unit, meaning_of(column.unit)
    name = field_name(column.name)
    unit = column.unit or _unit_left_in(name)
    # The brackets of "Trace 1 (max hold)" hold no unit.
    if unit is None or meaning_of(unit) == "unknown":
        unit = column.role_units.get("magnitude", unit)
    meaning = meaning_of(unit)
    is_clear = meaning not in ("number", "unknown")
    named = meaning_in_name(_QUANTITY.sub("", name) if is_clear else name)
    # In "Gain dB (V/V)" and "dB(A)" the brackets only say of what the level is.
    if named and named != meaning and (named == "level" or not is_clear):
        return None, named
    return unit, meaning


def _unit_left_in(name: str) -> str | None:
    if nested := _NESTED.fullmatch(name):
        return None if (unit := unbracketed(nested[1])).isdecimal() else unit
    trailing = _TRAILING.fullmatch(name)
    is_unit = (
        trailing and trailing[1] != "rms" and meaning_of(trailing[1]) in ("power", "amplitude")
    )
    return trailing[1] if trailing and is_unit else None


def contradiction(column: Column, unit: str | None, form: Form) -> ValueError:
    """Make the error for a column that is asked for in a form which its unit rules out."""
    return ValueError(
        f"{column.header!r} is given as {form!r}, which contradicts its "
        f"{f'unit {unit!r}' if unit else 'name'}. Give it in the form that the file states; or, if "
        f"the file is wrong, add units={{{column.header!r}: {'dB' if form == 'db' else '1'!r}}}."
    )


def point_to_power(column: Column, options: Options) -> str:
    """Say how to read a column that has no phase."""
    forms = {"level": "db", "power": "linear"}
    form = forms.get(value_unit(column, options)[1], "magnitude")
    return f"If there is no phase, give power={{{form!r}: {column.header!r}}}."
