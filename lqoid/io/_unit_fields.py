"""Units that a file states apart from its columns: in fields, attributes or rows of settings."""

import re
from collections.abc import Iterable, Sequence

from lqoid.data import meaning_of, metres, scale_of
from lqoid.io._columns import Column, Columns
from lqoid.io._names import (
    FREQUENCY,
    TIME,
    WAVELENGTH,
    field_name,
    is_known_unit,
    unbracketed,
    words,
)

# "TimeUnit", "t_units", "Y Axis Units", "unit_y", or just "Unit".
_FIELD = re.compile(r"(?i)(.*?)[-_ ]*units?|units?[-_ ]+(?:of[_ ])?(.+)")
# The roles of the columns that such a name speaks of.
_ROLES = {
    f"{TIME}|sample ?time": ("time",),
    f"{FREQUENCY}|{WAVELENGTH}": ("frequency",),
    "(?:x|horizontal)(?: ?axis)?|abscissa": ("time", "frequency"),
    "(?:y|vertical)(?: ?axis)?|ordinate|data|value": ("magnitude", "u", "y"),
    "mag|magnitude|amp|ampl|amplitude|level|power|trace ?\\d*|spectrum": ("magnitude",),
    "phase|angle": ("phase",),
    "input": ("u",),
    "output": ("y",),
}
_SEVERAL = "several units"


def names_unit(name: str) -> bool:
    """Tell whether a field or a setting is named as a unit, or lies in a struct of units."""
    return _split(name) is not None


def names_role(name: str) -> bool:
    """Tell whether a name is that of the unit of an axis, of the values or the like."""
    owner = (_split(name) or ("", ""))[1]
    return any(re.fullmatch(pattern, words(owner)) for pattern in _ROLES)


def joined_units(texts: Iterable[str]) -> str:
    """Give the one unit that some channels or rows state, or say that they differ."""
    units = {text.strip() for text in texts} - {""}
    return units.pop() if len(units) == 1 else _SEVERAL if units else ""


def apply_unit_fields(columns: Columns) -> None:
    """Give each stated unit to its column, or to the columns of its group in some roles."""
    fields = list(columns.unit_fields)
    for column in columns.items:
        if names_unit(column.name) and column.first_texts():
            fields.append((column.name, joined_units(column.factorize()[0])))
    stated = [(*place, unbracketed(unit)) for name, unit in fields if (place := _split(name))]
    # MATLAB's models count their frequencies per TimeUnit, unless they say otherwise.
    time_units = {
        name.removesuffix("TimeUnit"): unit
        for name, unit in fields
        if field_name(name) == "TimeUnit"
    }
    everything = [*columns.items, *columns.numbered.values(), *columns.settings]
    # A field of an inner group overrules one of the group around it.
    for group, owner, unit in sorted(stated, key=lambda field: len(field[0])):
        if unit in ("", "-"):
            continue
        unit = unit.replace("TimeUnit", time_units.get(group, "s"))
        members = [column for column in everything if column.group.startswith(group)]
        owned = _owned([c for c in columns.items if c.group == group], owner, bool(group))
        for column in owned:
            if not (column.unit and is_known_unit(column.unit)):
                column.state_unit(unit)
        for role in _roles(words(owner), unit, is_owned=bool(owned)):
            if unit != _SEVERAL or role not in ("u", "y"):
                for column in members:
                    column.role_units[role] = unit
    for group, unit in time_units.items():
        for column in everything if unit and scale_of(unit, "time") != 1 else ():
            if column.group.startswith(group):
                column.role_units.setdefault("frequency", f"1/{unit}")


def _split(name: str) -> tuple[str, str] | None:
    """Give the group of a field that is named as a unit, and the name of what has that unit."""
    own = field_name(name)
    group = name.removesuffix(own)
    if struct := re.fullmatch(r"(?i)(.*\.)?units?\.", group):
        return struct[1] or "", own
    named = _FIELD.fullmatch(own.strip())
    return (group, named[1] or named[2] or "") if named else None


def _owned(members: Sequence[Column], owner: str, is_inner: bool) -> list[Column]:
    """Give the columns of a group that a field names; for a bare "unit", a struct's only array."""
    if not owner:
        arrays = [column for column in members if column.values.size > 1]
        return arrays if is_inner and len(arrays) == 1 else []
    exact = [column for column in members if field_name(column.name) == owner]
    return exact or [column for column in members if column.words == words(owner)]


def _roles(owner: str, unit: str, *, is_owned: bool) -> tuple[str, ...]:
    # "H" and "S" are no times.
    is_time = unit.islower() and scale_of(unit, "time")
    of_axis = ("time",) if is_time else ("frequency",) if scale_of(unit, "frequency") else ()
    if not owner:  # "Unit" may as well name a machine
        is_value = unit == _SEVERAL or meaning_of(unit) not in ("unknown", "number")
        return () if is_owned else of_axis or (("magnitude",) if is_value else ())
    roles = next((roles for name, roles in _ROLES.items() if re.fullmatch(name, owner)), ())
    if len(owner) == 1 and len(roles) == 1:  # "T" may be a temperature, and "F" a force
        return roles if roles == of_axis or (metres(unit) and owner == "λ") else ()
    return () if is_owned and len(roles) > 1 else roles
