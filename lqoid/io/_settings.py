"""The rows of settings that instruments write above and below a table."""

import itertools
import re
from collections.abc import Iterable, Sequence

from lqoid.data import is_level, meaning_in_name, meaning_of
from lqoid.io._cells import Cell, is_comment, is_value, is_word
from lqoid.io._names import is_known_unit
from lqoid.io._unit_fields import names_role, names_unit

_COUNT = re.compile(r"(?i)points|values|samples|length|count|lines|[:=]$")
# "Y Axis Units: dBuV", "FREQ UNIT Hz", or "(Unit:dBm)" within a line.
_UNIT_SETTING = re.compile(r"(?i)([^\W\d][\w -]*?units?|units?)(?:\s*[:=]\s*|\s+)(\S.*)")
_BRACKETED_UNIT = re.compile(r"(?i)[(\[](units?)\s*[:=]\s*(.+)[)\]]")
# In "Attenuation 10 dB" the decibels are a setting's own. A reference level has the trace's unit.
_AMOUNT = re.compile(r"(?i)(?<![^\W_])\d[\d.,]*(?:e[-+]?\d+)?\s*db\S*")
_REFERENCE_LEVEL = re.compile(r"(?i)\bref(?:erence|\.)?[ _]*level")


def loose_cells(line: str) -> list[str]:
    """Split a line whose delimiter is not known yet."""
    separator = next((mark for mark in (r"[;\t|]", ",") if re.search(mark, line)), r"\s+")
    return [cell.strip(' "') for cell in re.split(separator, line.strip(" "))]


def starts_with_number(cells: Sequence[Cell]) -> bool:
    """Tell whether a row looks like a sample: its first cell is a value, and so is another."""
    return len(cells) > 1 and is_value(cells[0]) and any(map(is_value, cells[1:]))


def may_be_setting(cells: Sequence[Cell]) -> bool:
    """Tell whether a row starts with a name, and has no two numbers side by side."""
    filled = _filled(cells)
    is_named = bool(cells) and is_word(cells[0]) and re.match(r"\W*[^\W\d]", str(cells[0]))
    values = [is_value(cell) for cell in filled]
    return bool(is_named) and not any(map(all, itertools.pairwise(values)))


def are_settings(rows: Sequence[Sequence[Cell]]) -> bool:
    """Tell settings from samples that have a word in place of their first number.

    The `rows` may all be settings, and run from the table outwards. A name and a bare number could
    be either. It is a setting if it counts the samples, or if another such row follows it.
    """
    first = _filled(rows[0])
    if not (len(first) > 1 and is_value(first[-1])) or _COUNT.search(str(first[0])):
        return True
    others = (_filled(row) for row in rows[1:2])
    return any(len(other) > 1 and other[0] != first[0] for other in others)


def count_trailing(rows: Sequence[Sequence[Cell]]) -> int:
    """Count the last rows that are settings, below a table whose rows start with a number."""
    stop = len(rows)
    while stop and (may_be_setting(rows[stop - 1]) or _is_spacing(rows[stop - 1])):
        stop -= 1
    trailing = [row for row in rows[stop:] if not _is_spacing(row)]
    if not (trailing and stop > 1 and all(map(starts_with_number, rows[stop - 2 : stop]))):
        return 0
    is_apart = _is_spacing(rows[stop]) and len(trailing) > 1
    return len(rows) - stop if is_apart or are_settings(trailing) else 0


def unit_setting(cells: Sequence[Cell]) -> tuple[str, str] | None:
    """Give the name and the unit of a row such as "Y Axis Units,dBuV"; else None."""
    filled = [str(cell).strip() for cell in _filled(cells)]
    text = " ".join(filled)
    if not (found := _BRACKETED_UNIT.search(text) or _UNIT_SETTING.fullmatch(text[:200])):
        return None
    name, unit = found[1], found[2].strip()
    is_understood = is_known_unit(unit) or meaning_of(unit) != "unknown"
    # A header may have a column named "unit" among others.
    is_pair = len(filled) <= 2 and names_role(name)
    return (name, unit) if names_unit(name) and (is_pair or is_understood) else None


def mention_of_level(rows: Iterable[Sequence[Cell]]) -> str:
    """Give the first row that says that something in the table is in decibels; else nothing."""
    for cells in rows:
        text = " ".join(str(cell).strip() for cell in _filled(cells))[:200]
        own = text if _REFERENCE_LEVEL.search(text) else _AMOUNT.sub("", text)
        # In "Trace 1,,dBm" the number is a part of the name.
        is_cell = not any(map(is_value, cells[1:2])) and any(
            is_level(unit) and is_known_unit(unit) for unit in map(str.strip, map(str, cells[1:]))
        )
        if is_cell or meaning_in_name(own) == "level":
            return text[:60]
    return ""


def _filled(cells: Sequence[Cell]) -> list[Cell]:
    return [cell for cell in cells if str(cell).strip()]


def _is_spacing(cells: Sequence[Cell]) -> bool:
    return not _filled(cells) or is_comment(cells)
