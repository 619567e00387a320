"""From a text file or the rows of a sheet to columns."""

import contextlib
import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lqoid._support import warn
from lqoid.data import meaning_of
from lqoid.io._cells import Cells, Row, choose_mark, is_blank, is_comment, parse_numbers
from lqoid.io._columns import Column, Columns, SpelledColumn, label
from lqoid.io._csv import TextTable
from lqoid.io._dialect import declared_delimiter, find_delimiter, split_rows, table_end, whole_rows
from lqoid.io._layout import Layout, find_layout
from lqoid.io._settings import count_trailing
from lqoid.io._text import Text


@dataclass(frozen=True)
class Hints:
    """What the user says of a table. `wanted` are the names among the arguments."""

    wanted: Sequence[str] = ()
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int = 0


class _TextColumn(SpelledColumn):
    """A column of a text file. Its `values` are only the plain numbers."""

    table: TextTable
    index: int
    guessed_encoding: bool
    _first_texts: list[str] | None = None

    def where(self, row: int) -> str:
        return f"line {self.table.lines()[row]}, column {self.header!r},"

    def cells(self) -> Iterator[Cells]:
        return map(_decoded, self.table.cells(self.index))

    def stamps(self) -> Iterator[Cells]:
        return self.table.cells(self.index)

    def texts(self, rows: np.ndarray) -> list[str]:
        cells = (
            cell for some in self.table.cells(self.index, rows) for cell in _decoded(some).tolist()
        )
        return list(map(functools.cache(label), cells))

    def first_texts(self) -> list[str]:
        if self._first_texts is None:
            self._first_texts = super().first_texts() if self.index in self.table.spelled else []
        return self._first_texts

    def factorize(self) -> tuple[list[str], np.ndarray]:
        labels, codes = super().factorize()
        self._check_encoding(next((label for label in labels if not label.isascii()), ""))
        return labels, codes

    def _changes(self) -> Iterator[np.ndarray]:
        # Equal whole numbers are one label, but "1.1" and "1.10" may be two.
        is_whole = self.index not in self.table.fractional | self.table.spelled
        if is_whole and -(2**53) < self.values.min() <= self.values.max() < 2**53:
            yield from super()._changes()
            return
        for number, cells in enumerate(self.table.cells(self.index)):
            yield np.r_[np.ones(min(number, 1), bool), cells[1:] != cells[:-1]]

    def _convert(self) -> np.ndarray:
        self._check_encoding(f"{self.header} {self.unit or ''}".strip())
        is_doubtful = len(self.marks) > 1 and self.index in self.table.fractional
        if self.index in self.table.spelled or (is_doubtful and self._mark() != self.table.mark):
            return super()._convert()
        return self.values

    def _check_encoding(self, text: str) -> None:
        # The signs of units are the same in the Windows code pages.
        if self.guessed_encoding and re.search(r"[^\x00-\x7f°µ±²³]", text):
            warn(
                "encoding",
                f"The file is not UTF-8, and was read as Windows-1252. If {text!r} is misspelled, "
                "give encoding=. The numbers are not affected.",
            )


def _decoded(cells: np.ndarray) -> np.ndarray:
    """Widen bytes in ASCII to characters, which is many times as fast as `astype`."""
    if cells.dtype.kind != "S":
        return cells
    return cells.view(np.uint8).astype(np.uint32).view(f"U{cells.itemsize}")


class _SheetColumn(SpelledColumn):
    """A column of a sheet, with the number of each of its rows."""

    rows: list[int]

    def where(self, row: int) -> str:
        return f"row {self.rows[row]}, column {self.header!r},"


def text_columns(text: Text, hints: Hints) -> Columns:
    """Cut a text into columns."""
    head = next(text.blocks(), text.tail)
    declared = None if hints.skip_rows else declared_delimiter(head.text)
    first = hints.skip_rows + 1 + bool(declared)
    tail, below = table_end(text.tail, first)
    delimiter = hints.delimiter or declared or find_delimiter(tail.text)

    def read(first_line: int) -> Iterator[Row]:
        for block in whole_rows(text.blocks([range(first_line, tail.lines.stop)]), delimiter):
            yield from split_rows(block.text, delimiter, block.lines.start)

    def line_text(line: int) -> str:
        block = head if line in head.lines else next(text.blocks([range(line, line + 1)]))
        return block.text.split("\n", line - block.lines.start + 1)[-2]

    layout = find_layout(
        read,
        list(split_rows(tail.text, delimiter, tail.lines.start)),
        range(first, tail.lines.stop),
        delimiter=delimiter,
        wanted=hints.wanted,
        below=below,
        line_text=line_text if delimiter == " " else None,
    )
    return read_table(text, layout, hints.decimal)[0]


def read_table(text: Text, layout: Layout, decimal: str | None) -> tuple[Columns, TextTable]:
    """Read the data of a text whose layout is known."""
    table = TextTable(text, layout, decimal or ("," if layout.marks == {","} else "."))
    made, gaps = [], np.broadcast_to(np.nan, table.n_rows)
    for index, (header, unit) in enumerate(_headers(layout)):
        column = _TextColumn(header, table.numbers.get(index, gaps), unit, decimal, layout.marks)
        column.table, column.index, column.guessed_encoding = table, index, text.guessed_encoding
        made.append(column)
    columns = _to_columns(made, table.spelled | table.numbers.keys(), layout, decimal)
    if table.emptied:
        columns.emptied_lines = _among(table.emptied, table.lines())
    return columns, table


def sheet_columns(rows: list[Row], hints: Hints) -> Columns:
    """Cut the rows of a sheet into columns."""

    def read(first_line: int) -> Iterator[Row]:
        return (row for row in rows if row[0] >= first_line)

    stop = len(rows) - count_trailing([cells for _, cells in rows])
    rows, below = rows[:stop], [cells for _, cells in rows[stop:]]
    lines = range(hints.skip_rows + 1, rows[-1][0] + 1 if rows else 0)
    layout = find_layout(read, rows, lines, delimiter=None, wanted=hints.wanted, below=below)
    body = [row for row in rows if row[0] in layout.spans[0]]
    data = [layout.check(row) for row in body if not (is_blank(row[1]) or is_comment(row[1]))]
    made, numbers = [], [number for number, _ in data]
    for index, (header, unit) in enumerate(_headers(layout)):
        cells = np.array([own[index] if index < len(own) else "" for _, own in data], object)
        made.append(_SheetColumn(header, cells, unit, hints.decimal, layout.marks))
        made[-1].rows = numbers
    filled = {index for index, column in enumerate(made) if any(map(label, column.values))}
    columns = _to_columns(made, filled, layout, hints.decimal)
    columns.emptied_lines = _among((n for n, own in body if own[1:] and is_blank(own)), numbers)
    return columns


def _headers(layout: Layout) -> Iterator[tuple[str, str | None]]:
    """Yield the header of each column, and its entry in the row of units if the name has none."""
    pairs = itertools.zip_longest(range(layout.n_columns), layout.names, layout.units, fillvalue="")
    for index, name, unit in itertools.islice(pairs, layout.n_columns):
        own = Column(name, np.empty(0)).unit
        # The brackets of "Trace 1 (max hold)" hold no unit.
        is_better = not own or meaning_of(own) == "unknown" != meaning_of(unit)
        yield name or str(index), unit if is_better and unit not in ("", "-", "1") else None


def _to_columns(
    made: Sequence[Column], filled: set[int], layout: Layout, decimal: str | None
) -> Columns:
    """List the columns of a table. One without a name or values is left out, but has a number."""
    listed = filled | {index for index, name in enumerate(layout.names) if name}
    items = [column for index, column in enumerate(made) if index in listed]
    for column in made:
        column.mention_of_level = layout.mention_of_level
    settings = list(_read_settings(layout, decimal))
    return Columns(
        items,
        dict(enumerate(made)),
        remark=layout.remark,
        settings=settings,
        unit_fields=layout.unit_fields,
    )


def _among(lines: Iterable[int], rows: Sequence[int] | np.ndarray) -> list[int]:
    return sorted(line for line in lines if rows[0] < line < rows[-1])


def _read_settings(layout: Layout, decimal: str | None) -> Iterator[Column]:
    for name, number, unit in layout.settings:
        with contextlib.suppress(ValueError):  # it only looked like a number
            mark = decimal or choose_mark([(0, number)], layout.marks, str)
            yield Column(name, parse_numbers([number], mark, str), unit or None)
