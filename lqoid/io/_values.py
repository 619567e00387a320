"""The columns of a kernel's values: whole, or in parts such as magnitude and phase."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from lqoid._support import warn
from lqoid.data import DEGREES, ORDERS, RADIANS, contradicts
from lqoid.io._axes import unit_of
from lqoid.io._columns import Column, Columns, Key, Options, Value, as_keys
from lqoid.io._names import POWER, field_name, is_in_ohms, is_unnamed_kernel, split_part, words
from lqoid.io._value_units import contradiction, point_to_power, value_unit

# The columns of one value by the part that each holds, or "whole".
Parts = dict[str, Column]
# Columns by the stem of their names, each with its part.
Groups = dict[str, list[tuple[str, Column]]]

_PAIRS = ({"real", "imag"}, {"magnitude", "phase"}, {"db", "phase"})


def group_by_stem(columns: Sequence[Column]) -> Groups:
    """Gather "h1_re" and "h1_im" under "h1", each with its part."""
    groups: Groups = {}
    for column in columns:
        stem, part = split_part(field_name(column.name), column.unit)
        stem = {words(name).replace(" ", ""): name for name in ORDERS}.get(
            stem.replace(" ", ""), stem
        )
        groups.setdefault(stem, []).append((part or "whole", column))
    return groups


def find_values(columns: Columns, axes: Sequence[Column]) -> dict[str, Parts]:
    """Give the columns of each kernel that has a usual name; "" stands for an unnamed one."""
    groups = group_by_stem([column for column in columns.items if column not in axes])
    found = {name: _parts(groups[name], columns) for name in ORDERS if name in groups}
    if "h1" in found or "h2" in found:
        return found
    unnamed = [stem for stem, group in groups.items() if is_unnamed_kernel(stem, _first(group))]
    if unnamed in ([], [""]):
        if _holds_impedance(groups):
            return {"": _impedance(groups, columns)}
        unnamed = _complete(groups)
    if len(unnamed) > 1:
        members = [member for stem in unnamed for member in groups[stem]]
        # "H [dB]" beside "phase" is one value.
        return {"": dict(members)} if _is_one_pair(members) else {}
    if unnamed:
        found[""] = _parts(groups[unnamed[0]], columns)
    return found


def _complete(groups: Groups) -> list[str]:
    """Give the stems of the value, in a file where only its parts have usual names, or nothing."""
    bare = [part for part, _ in groups.get("", []) if part != "whole"]
    if bare and (bare != ["phase"] or _is_complex(groups[""])):
        return [""]
    # Whatever its name, a lone complex value beside a frequency is the transfer function.
    whole = [s for s, group in groups.items() if _is_complex(group) and not _is_power(s, group)]
    if whole or not bare:
        return whole
    # As in "SPL [dB]" beside "phase".
    return [stem for stem, group in groups.items() if not stem or _first(group) == "magnitude"]


def _is_power(stem: str, group: list[tuple[str, Column]]) -> bool:
    """Recognise a power that is only stored as complex numbers."""
    return bool(re.fullmatch(POWER, stem)) and not any(
        np.nan_to_num(column.numbers() if part == "imag" else column.numbers().imag).any()
        for part, column in group
    )


def _holds_impedance(groups: Groups) -> bool:
    """Recognise the export of an impedance analyser, which also lists what follows from Z."""
    if "z" not in groups or not _is_complex(groups["z"]):
        return False
    # The polar parts of Z, or the amplitude of the excitation, may stand bare. A gain is no such.
    bare = groups.get("", [])
    if any(p == "real" or "gain" in c.words or "db" in c.header.lower() for p, c in bare):
        return False
    # Without the marks of an impedance, z may be one direction among others.
    marked = any("'" in c.header or is_in_ohms(c.header, c.unit) for _, c in groups["z"])
    return marked or not any(_is_complex(groups[s]) for s in groups.keys() - {"z", ""})


def _impedance(groups: Groups, columns: Columns) -> Parts:
    """Give the parts of Z. Some programs write minus the imaginary part under the name Z''."""
    parts = _parts(groups["z"], columns)
    phase = dict(groups.get("", []) + groups["z"]).get("phase")
    if phase is not None and "imag" in parts:
        angle = phase.unsigned().real()
        # Within half a turn, in any unit, the phase has the sign of the imaginary part.
        signs = np.sign(angle * parts["imag"].unsigned().real())[angle <= 180]
        in_radians = np.nanmax(np.abs(angle), initial=0) <= 2 * np.pi
        wrapped = in_radians and (angle > np.pi).any() and (phase.unit or "") not in DEGREES
        if not wrapped and (signs < 0).sum() > (signs > 0).sum():
            raise ValueError(
                f"{parts['imag'].header!r} and {phase.header!r} have opposite signs. Put a minus "
                "in front of the name of the one that is negated, or name the parts to read, as "
                f"in h1={{'real': ..., 'imag': ...}}. {columns}"
            )
    return parts


def _first(group: list[tuple[str, Column]]) -> str | None:
    return None if group[0][0] == "whole" else group[0][0]


def _is_complex(group: list[tuple[str, Column]]) -> bool:
    return group[0][1].holds_complex() or any(pair <= dict(group).keys() for pair in _PAIRS)


def _is_one_pair(members: Sequence[tuple[str, Column]]) -> bool:
    return len(members) == 2 and {part for part, _ in members} in _PAIRS


def _parts(group: list[tuple[str, Column]], columns: Columns) -> Parts:
    parts = dict(group)
    # A magnitude may stand both plain and in dB.
    needed = [(part, "db" in column.header.lower()) for part, column in group]
    pair = next((pair for pair in _PAIRS if pair <= parts.keys()), None)
    if len(set(needed)) < len(needed):
        raise ValueError(
            f"the columns {[column.header for _, column in group]} name one value more than once. "
            f"Give h1= or h2=, such as h1={{'real': 1, 'imag': 2}}. {columns}"
        )
    return parts if pair is None else {part: parts[part] for part in pair}


def choose_values(columns: Columns, value: Value, name: str) -> list[Parts]:
    """Give the columns that the user names for a kernel, for each of its outputs."""
    if isinstance(value, Mapping):
        parts = {str(part).lower(): columns.find(key) for part, key in value.items()}
        if set(parts) not in _PAIRS and set(parts) != {"real"}:
            raise ValueError(
                f"{name} must name the parts 'real' and 'imag', 'magnitude' and 'phase', or 'db' "
                f"and 'phase'; got {list(value)}. Without a phase, give power= in its place."
            )
        return [parts]
    outputs = [named_parts(columns, key) for key in as_keys(value)]
    members = [member for parts in outputs for member in parts.items()]
    if _is_one_pair(members):
        return [dict(members)]
    return outputs


def named_parts(columns: Columns, key: Key) -> Parts:
    """Give the column of that name or number, or the parts that share the name."""
    named = columns.named(key) if isinstance(key, str) else []
    stemmed = group_by_stem(columns.signed_as(str(key))).get(words(str(key)), [])
    # "S21_deg" has the name "S21" and a unit, and is a part beside "S21_mag" all the same.
    if isinstance(key, str) and stemmed and (not named or _is_one_pair(stemmed)):
        return _parts(stemmed, columns)
    # "S21 [dB]" and "S21 [deg]" share a name, and are both meant by it.
    own = group_by_stem(named or [columns.find(key)]).values()
    return _parts([member for group in own for member in group], columns)


def combine(
    parts: Parts, name: str, in_frequency: bool, options: Options
) -> tuple[np.ndarray, str]:
    """Give the values that some columns hold together, and say how a polar form was taken."""
    taken = ""
    parts = {part: column.unsigned() for part, column in parts.items()}
    headers = [column.header for column in parts.values()]
    shapes = [column.values.shape for column in parts.values()]
    if len(set(shapes)) > 1:
        raise ValueError(f"{headers} must have one shape; they have {shapes}.")
    if set(parts) == {"real", "imag"}:
        for column in parts.values():
            _refuse_level(column, name, options, is_complex=True)
        values = parts["real"].real() + 1j * parts["imag"].real()
    elif set(parts) in _PAIRS:
        (size, form), (phase, angle) = _magnitude(parts, options), _radians(parts["phase"], options)
        values, taken = size * np.exp(1j * phase), f"{form} and a phase in {angle}"
    else:
        part, column = next(iter(parts.items()))
        values = column.numbers()
        column.refuse(np.isinf(values), "is infinite")
        if name.endswith("std"):
            _refuse_level(column, name, options, is_complex=False)
        asked_real = isinstance(getattr(options, name, None), Mapping)
        if in_frequency and not name.endswith("std"):
            whole = values.dtype.kind == "c" or asked_real
        else:
            whole = part in ("whole", "real") or column.words in ("amplitude", "y", "z")
        if len(parts) > 1 or not whole:
            raise ValueError(
                f"{headers} is only a part of {name}, which needs a real and an imaginary part, "
                f"or a magnitude and a phase. Name them: {name}={{'real': ..., 'imag': ...}}, "
                "{'magnitude': ..., 'phase': ...} or {'db': ..., 'phase': ...}."
                + f" {point_to_power(column, options)}"
                * (in_frequency and name == "h1")
            )
        # A cell such as "(7dB,63°)" has its units in it.
        if not any("db" in text.lower() for text in column.first_texts()):
            _refuse_level(column, name, options, is_complex=values.dtype.kind == "c")
    if np.isnan(values).all():
        empty = [c.header for c in parts.values() if np.isnan(c.numbers()).all()] or headers
        raise ValueError(f"{empty[0]!r} has no values.")
    return values, taken


def _magnitude(parts: Parts, options: Options) -> tuple[np.ndarray, str]:
    """Give the linear magnitude, and say how it was written."""
    column = parts.get("db") or parts["magnitude"]
    unit, meaning = value_unit(column, options)
    if "db" in parts or meaning == "level":
        levels = column.real(level=True)
        if contradicts(meaning, "db", levels):
            raise contradiction(column, unit, "db")
        return 10 ** (levels / 20), "dB of a magnitude"
    is_asked = isinstance(options.h1, Mapping) or isinstance(options.h2, Mapping)
    if column.mention_of_level and unit is None and not is_asked:
        raise ValueError(
            f"{column.header!r} has no unit, while the header speaks of decibels "
            f"({column.mention_of_level!r}). Give units={{'magnitude': 'dB'}}, or '1'."
        )
    return magnitudes(column), "a magnitude"


def magnitudes(column: Column) -> np.ndarray:
    """Give the values of a column that holds a linear magnitude."""
    values = column.real()
    column.refuse(values < 0, "is a negative magnitude. If in dB, give units={'magnitude': 'dB'}")
    return values


def _refuse_level(column: Column, name: str, options: Options, *, is_complex: bool) -> None:
    """Refuse a column in dB, where a signed or complex value is needed."""
    unit, meaning = value_unit(column, options)
    # A setting may tell how an analyser displays the complex values that it saves.
    is_display = is_complex and unit is not None and unit == column.role_units.get("magnitude")
    if meaning == "level" and not is_display:
        raise ValueError(
            f"{column.header!r} is a level, by its {f'unit {unit!r}' if unit else 'name'}, and "
            f"cannot be a linear value of {name}. If it is one, give "
            f"units={{{column.header!r}: '1'}}. {point_to_power(column, options)}"
        )


def _radians(column: Column, options: Options) -> tuple[np.ndarray, str]:
    """Give a phase in radians, and the unit in which it was written."""
    unit, phase = unit_of(column, "phase", options), column.real()
    unit = unit or next((word for word in column.words.split() if word in DEGREES | RADIANS), None)
    fix = "Give units={'phase': 'deg'} or 'rad'."
    if unit is not None and unit.lower() not in DEGREES | RADIANS:
        raise ValueError(f"{column.header!r} has the unit {unit!r}, which is no angle. {fix}")
    if unit is not None:
        return (np.deg2rad(phase), "degrees") if unit.lower() in DEGREES else (phase, "radians")
    known = np.nan_to_num(phase)
    reach = np.abs(known).max()
    degrees = reach > 6.3
    turn = 360 if degrees else 2 * np.pi
    if 6.3 < reach < 45:
        raise ValueError(
            f"{column.header!r} has no unit, and reaches {reach:.3g}: it may be in degrees or in "
            f"unwrapped radians. {fix}"
        )
    # A jump of nearly one turn, between values within one turn, proves the unit.
    jump = np.abs(np.diff(known, axis=int(np.argmax(known.shape)))).max(initial=0)
    if reach and not 0.75 * turn < jump <= np.ptp(known) <= 1.001 * turn:
        warn(
            "phase-unit",
            f"{column.header!r} has no unit. It reaches {reach:.3g}, so it was read in "
            f"{'degrees' if degrees else 'radians'}. {fix}",
        )
    return (np.deg2rad(phase), "degrees") if degrees else (phase, "radians")
