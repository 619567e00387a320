"""From rows of cells to columns: finding the header, the units and the data among the rest."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from lqoid.io import _limits
from lqoid.io._cells import Cell, clean, decimal_marks, is_value, is_word
from lqoid.io._columns import Column, Columns, Spelling, TableColumn
from lqoid.io._names import (
    FREQUENCY,
    TIME,
    is_known_unit,
    split_part,
    split_unit,
    words,
)

Row = tuple[int, tuple[Cell, ...]]

_COMMENT = re.compile(r"\s*(?:#(?!(?i:n/a|div/0!|value!|ref!|num!|null!|name\?))|%|!|//|```)+\s*")
_USUAL = re.compile(rf"(?:{TIME}|{FREQUENCY}|u|y|input|output|d?h) ?\d*")
_SUMMARY = re.compile(r"(?:grand |sub ?)?totals?|sum|summe|mean|average|avg|min|max|std|rms")
_PROBE = 200


def collect_rows(rows: Iterator[Row]) -> list[Row]:
    """Gather the rows that have cells, within the limits."""
    kept, cells, widest = [], 0, 0
    for row in rows:
        width = len(row[1])
        if width > 1 or (width and str(row[1][0]).strip()):
            kept.append(row)
            cells += width
            if width > widest or cells > _limits.MAX_CELLS:
                widest = width
                _limits.check_cells(cells, width)
    return kept


def to_columns(
    rows: list[Row],
    *,
    delimiter: str | None,
    decimal: str | None,
    wanted: Iterable[str],
    guessed_encoding: bool = False,
) -> Columns:
    """Cut a table into columns. `delimiter` is None for a sheet; `wanted` are the user's names."""
    line_word = "row" if delimiter is None else "line"
    emptied = [line for line, cells in rows if _is_blank(cells)]
    if emptied:
        rows = [row for row in rows if not _is_blank(row[1])]
    if not rows:
        raise ValueError("it is empty.")
    while rows and _is_footer(rows[-1][1]):
        rows.pop()
    numeric, width = _typical_row(rows)
    sought = {words(name) for name in wanted}
    start, block = _find_header(rows, numeric, delimiter, sought)
    body = [row for row in rows[start:] if not _is_comment(row[1])]
    names, units = _names_and_units(block, sought)
    remark = ""
    if sum(map(bool, names)) == 1 < width and len(parts := re.split(r"[,;\s]+", names[0])) == width:
        names = parts  # numpy.savetxt does not give its header the delimiter
    # Between blanks, a name of two words would shift all those after it.
    if names and (len(names) != width if delimiter == " " else _is_title(names, width)):
        remark = f" {' '.join(names).strip()[:60]!r} does not name its {width} columns one by one."
        names, units = [], []
    n_columns = len(names) or width
    _check_rows(body, width if delimiter else 0, n_columns, line_word, bool(names))
    _limits.check_cells(len(body) * n_columns, n_columns)
    probe = body[:: max(1, len(body) // _PROBE)]
    marks = decimal_marks(_at(cells, index) for _, cells in probe for index in range(n_columns))
    # Without proof, commas between cells imply a decimal point; semicolons leave it open.
    usual = marks or ({".", ","} if delimiter == ";" else set())
    spelling = Spelling([line for line, _ in body], line_word, decimal, usual, guessed_encoding)
    columns: list[Column] = []
    for index in range(n_columns):
        cells = [row[index] if index < len(row) else "" for _, row in body]
        name = str(_at(names, index))
        if name or not _is_blank(cells):
            unit = str(_at(units, index)).strip("()[]{} ")
            known = unit if unit not in ("", "-", "1") else None
            columns.append(TableColumn(name or str(len(columns)), cells, known, spelling))
    inner = [line for line in emptied if body[0][0] < line < body[-1][0]]
    return Columns(columns, emptied_lines=inner, remark=remark)


def _at(cells: Sequence[Cell], index: int) -> Cell:
    return cells[index] if index < len(cells) else ""


def _is_blank(cells: Sequence[Cell]) -> bool:
    for cell in cells:  # noqa: SIM110, as a generator for each row doubles the time
        if not isinstance(cell, str) or cell.strip():
            return False
    return True


def _filled_width(cells: Sequence[Cell]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if str(cell).strip()), default=0)


def _is_comment(cells: Sequence[Cell]) -> bool:
    return isinstance(cells[0], str) and bool(_COMMENT.match(cells[0]))


def _is_title(names: Sequence[str], width: int) -> bool:
    return sum(map(bool, names)) == 1 < width and not _USUAL.fullmatch(words(names[0]))


def _is_footer(cells: Sequence[Cell]) -> bool:
    worded = any(map(is_word, cells)) and not any(re.search(r"\d", str(cell)) for cell in cells)
    return _is_comment(cells) or worded


def _typical_row(rows: list[Row]) -> tuple[list[int], int]:
    """Give the columns that mostly hold values, and the usual number of cells."""
    # The end of a file is data, however long the preamble.
    valued = (row for _, row in reversed(rows) if not _is_comment(row) and any(map(is_value, row)))
    data = list(itertools.islice(valued, 21))
    if not data:
        raise ValueError("it has no rows of numbers.")
    data = data[: (len(data) + 1) // 2]
    values = Counter(index for cells in data for index, cell in enumerate(cells) if is_value(cell))
    worded = Counter(index for cells in data for index, cell in enumerate(cells) if is_word(cell))
    numeric = sorted(index for index, count in values.items() if count >= worded[index])
    return numeric or sorted(values), Counter(map(_filled_width, data)).most_common(1)[0][0]


def _find_header(
    rows: list[Row], numeric: list[int], delimiter: str | None, sought: set[str]
) -> tuple[int, list[list[str]]]:
    """Give the index of the first data row, and the rows of words just above it.

    Whatever follows the last row of words is data, so that a spoiled first row is refused and
    not skipped as a preamble.
    """
    block: list[list[str]] = []
    start, open_block = 0, False
    for index, (_, cells) in enumerate(rows):
        if _is_comment(cells):
            first = _COMMENT.sub("", str(cells[0]), count=1)
            cells = cells[1:] if delimiter == " " and not first else (first, *cells[1:])
        own = [_at(cells, column) for column in numeric]
        values = [cell for cell in own if is_value(cell)]
        worded = [cell for cell in own if is_word(cell)]
        whole = len(values) >= min(2, len(own)) and len(cells) > numeric[-1]
        # "1" is the unit of a pure number.
        units_row = open_block and worded and all(clean(cell) in ("1", "1.0") for cell in values)
        counted = index == 0 and len(own) > 1 and _counts_columns(cells, rows[1:_PROBE])
        # Instruments number their channels, as in "x-axis,1,2".
        asked = not block and any(words(str(cell)) in sought for cell in worded)
        if (worded and not values) or counted or asked or (units_row and _looks_like_units(cells)):
            block = [*(block if open_block else []), [str(cell).strip() for cell in cells]]
            start, open_block = index + 1, True
        elif _is_comment(rows[index][1]):
            continue
        elif (whole and not worded) or index > start + 10_000:
            break
        else:
            open_block = False
    return start, block


def _counts_columns(cells: Sequence[Cell], below: list[Row]) -> bool:
    """Recognise the header "0,1,2" that pandas writes over unnamed columns."""
    filled = [clean(cell) for cell in cells if clean(cell)]
    return filled == [str(number) for number in range(len(filled))] and any(
        "." in str(cell) for _, row in below for cell in row
    )


def _looks_like_units(cells: Sequence[Cell]) -> bool:
    texts = [str(cell).strip() for cell in cells]
    return any(is_known_unit(text) or re.fullmatch(r"\[.*\]|\(.*\)", text) for text in texts)


def _names_and_units(block: list[list[str]], wanted: set[str]) -> tuple[list[str], list[str]]:
    """Pick the names and the units among rows that may also hold titles and group names."""
    if not block:
        return [], []

    def merit(index: int) -> tuple[int, bool, int, int]:
        known = 0
        for cell in filter(None, block[index]):
            name, unit = split_unit(cell)
            known += 2 * bool({words(name), words(cell)} & wanted)
            known += bool(_USUAL.fullmatch(words(name)) or split_part(name, unit)[1])
        # Names differ from one another; units and group names repeat or leave gaps.
        distinct = len(set(filter(None, block[index])))
        plain = not _looks_like_units(block[index])
        return known * (distinct > 1), plain or known > 1, distinct, -index

    best = max(range(len(block)), key=merit)
    names = block[best]
    below, above = block[best + 1 :], block[max(best - 1, 0) : best]
    for row in below + above:
        if _looks_like_units(row) and _filled_width(row) <= len(names):
            return names, row
    return names, below[0] if below and len(below[0]) == len(names) else []


def _check_rows(body: list[Row], least: int, most: int, line_word: str, named: bool) -> None:
    if not body:
        raise ValueError("it has no rows of numbers below its header.")
    for line, cells in body[-10:]:
        for cell in cells:
            # A label that the rows above share is a channel's name.
            if _SUMMARY.fullmatch(clean(cell).rstrip(":")):
                if sum(cell in other for _, other in body) == 1:
                    raise ValueError(
                        f"{line_word} {line} is marked {str(cell).strip()!r}: it is a summary, "
                        "not a sample. Remove it."
                    )
                break
    for line, cells in body:
        if len(cells) < least or (len(cells) > most and not _is_blank(cells[most:])):
            model = "the header has" if named and len(cells) > most else "most rows have"
            raise ValueError(
                f"{line_word} {line} has {_filled_width(cells)} cell(s), where {model} "
                f"{most if len(cells) > most else least}: {' | '.join(map(str, cells))[:80]!r}. "
                "Correct it, or give delimiter= or skip_rows=."
            )
