"""What the text in a cell means: a number in some country's spelling, a gap, or a word."""

import contextlib
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

# Spreadsheets hand over numbers as floats; everything else is text.
Cell = str | float

MISSING = frozenset(["", "-", "--", "nan", "na", "n/a", "#n/a", "<na>", "null", "none", "nat"])

_TYPOGRAPHY = {0x2212: "-", 0x2013: "-", 0x2019: "'", 0xA0: " ", 0x2009: " ", 0x202F: " "}
_TYPOGRAPHY.update({code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)})  # full width

_MARKED = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[ed][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_NUMBER_LIKE = re.compile(
    r"[(+-]{0,2} ?[.,]?\d[\d.,'+\-ed ij]*\)?|[+-]?inf(?:inity)?|#(?:div/0|value|ref|num|null)!"
    r"|#name\?"
)
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_TIME_LIKE = re.compile(
    rf"\d+:\d\d|\d{{1,4}}([-/.])\d\d?\1\d|\d\d?[- ]{_MONTH}[- ]\d|{_MONTH} \d\d?,? \d|\d+ days? \d"
)


def clean(cell: Cell) -> str:
    """Give a cell as trimmed lower-case text with plain signs and digits."""
    return str(cell).translate(_TYPOGRAPHY).strip().lower()


def is_time(cell: Cell) -> bool:
    """Tell whether a cell starts like a date or a clock time."""
    return bool(_TIME_LIKE.match(clean(cell)))


def is_value(cell: Cell) -> bool:
    """Tell whether a cell looks like a number or a time, however badly spelled."""
    return bool(_NUMBER_LIKE.fullmatch(clean(cell))) or is_time(cell)


def is_word(cell: Cell) -> bool:
    """Tell whether a cell is neither a value nor a gap."""
    return clean(cell) not in MISSING and not is_value(cell)


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """Collect the decimal marks that some cell proves: "0,5" proves one, "1,234" none."""
    proven = set()
    for cell in cells:
        if isinstance(cell, str):
            text = clean(cell)
            possible = [mark for mark, pattern in _MARKED.items() if pattern.fullmatch(text)]
            if len(possible) == 1:
                proven.add(possible[0])
    return proven


def parse_numbers(
    cells: Sequence[Cell], decimal: str | None, usual: set[str], where: Callable[[int], str]
) -> np.ndarray:
    """Convert a column to floats or complex numbers, with NaN for gaps.

    `decimal` is the mark that the user gave, `usual` holds those that the rest of the file
    suggests, and `where` describes a row for messages.
    """
    if decimal == "." or (decimal is None and "," not in usual):
        with contextlib.suppress(ValueError):
            return np.array([float(cell) if cell != "" else np.nan for cell in cells])
    mark = decimal or _choose_mark(cells, usual, where)
    if mark == ",":
        # Swapped, so that a point fails here and gets the careful reading below.
        swapped = (str(cell).replace(".", "?").replace(",", ".") for cell in cells)
        with contextlib.suppress(ValueError):
            return np.array([float(text or "nan") for text in swapped])
    to_plain = str.maketrans({mark: ".", "," if mark == "." else ".": None, " ": None, "'": None})
    values: list[complex] = []
    for row, cell in enumerate(cells):
        if not isinstance(cell, str):
            values.append(cell)
            continue
        text = clean(cell)
        try:
            if _MARKED[mark].fullmatch(text):
                values.append(float(text.translate(to_plain).replace("d", "e")))
            else:
                values.append(_parse_unusual(text, mark))
        except ValueError:
            hint = f" with the decimal mark {mark!r}" if decimal_marks([cell]) else ""
            raise ValueError(
                f"{where(row)} holds {cell.strip()[:40]!r}, which is not a number{hint}. "
                "Correct it, or leave the cell empty for a missing sample."
            ) from None
    return np.array(values)


def _parse_unusual(text: str, mark: str) -> complex:
    if text in MISSING:
        return np.nan
    if text.lstrip("+-") in ("inf", "infinity", "nan"):
        return float(text)
    if re.search(r"[\dn][ij]\)?$", text):
        text = re.sub(r"i(?=\)?$)", "j", re.sub(r" *([+-]) *", r"\1", text)).replace("+-", "-")
        return complex(text.replace(mark, "."))
    raise ValueError(text)


def _choose_mark(cells: Sequence[Cell], usual: set[str], where: Callable[[int], str]) -> str:
    # The first proof settles it: a cell with the other mark is then refused by its line.
    for cell in cells:
        if proven := decimal_marks([cell]):
            return proven.pop()
    for row, cell in enumerate(cells):
        if isinstance(cell, str) and _MARKED["."].fullmatch(text := clean(cell)):
            for mark in ".,":
                # A point is a thousands mark only on the user's word: files do mix the marks.
                if mark in text and usual != {mark} and (mark, usual) != (",", {"."}):
                    raise ValueError(
                        f"{where(row)} holds {cell.strip()!r}, where {mark!r} may mark decimals "
                        "or thousands. Give decimal='.' or decimal=','."
                    )
    return "," if usual == {","} else "."
