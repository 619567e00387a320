"""The data of a table. Plain numbers are converted in one pass; other cells are read on demand."""

import bisect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lqoid.io import _compiled, _limits
from lqoid.io._cells import (
    Cell,
    Cells,
    Row,
    as_list,
    choose_mark,
    filled_width,
    is_blank,
    is_comment,
    parse_numbers,
    plain_numbers,
)
from lqoid.io._dialect import split_rows
from lqoid.io._layout import Layout
from lqoid.io._text import Block

# Some lines of a text, or the rows of a sheet.
Chunk = Block | list[Row]


@dataclass(frozen=True)
class _Piece:
    """What the first pass learned of a chunk."""

    start: int
    lines: Sequence[int]
    regular: bool
    # The columns that hold more than plain numbers.
    unparsed: frozenset[int]
    # Whether a cell may hold a point or a comma.
    marked: bool


class Body:
    """The rows of a table, checked against its layout.

    Parameters
    ----------
    read : gives the chunks, the same at each call.
    decimal : the user's decimal mark.
    most_rows : a bound on the number of rows.
    """

    def __init__(
        self,
        read: Callable[[], Iterator[Chunk]],
        layout: Layout,
        decimal: str | None,
        most_rows: int,
    ) -> None:
        self.layout, self.decimal, self._read = layout, decimal, read
        self.n_rows = 0
        self._mark = decimal or ("," if layout.marks == {","} else ".")
        self._pieces: list[_Piece] = []
        # A column gets its array with its first number.
        self._plain: dict[int, np.ndarray] = {}
        self._emptied: set[int] = set()
        with _limits.holding_table(most_rows, layout.n_columns):
            for chunk in read():
                self._add(chunk, most_rows)
        if not self.n_rows:
            raise ValueError("it has no rows of numbers below its header.")

    def line(self, row: int) -> int:
        """Give the line of a row."""
        piece = self._pieces[bisect.bisect(self._pieces, row, key=lambda p: p.start) - 1]
        return int(piece.lines[row - piece.start])

    def rows_before(self, lines: Sequence[int]) -> np.ndarray:
        """Count the rows above each of some lines."""
        return np.searchsorted(np.concatenate([piece.lines for piece in self._pieces]), lines)

    def emptied_lines(self) -> list[int]:
        """Give the lines of bare separators among the rows."""
        first, last = self.line(0), self.line(self.n_rows - 1)
        return sorted(line for line in self._emptied if first < line < last)

    def is_plain(self, index: int) -> bool:
        """Tell whether a column holds only plain numbers and gaps."""
        return not any(index in piece.unparsed for piece in self._pieces)

    def is_empty(self, index: int) -> bool:
        """Tell whether a column holds only gaps."""
        return index not in self._plain and self.is_plain(index)

    def plain(self, index: int) -> np.ndarray:
        """Give the numbers of a column that are converted already, and NaN for the rest."""
        return self._plain.get(index, np.broadcast_to(np.nan, self.n_rows))[: self.n_rows]

    def cells(self, index: int) -> Iterator[Cells]:
        """Yield the cells of a column, chunk by chunk."""
        return (cells for _, cells in self._reread(index, lambda piece: True))

    def texts(self, index: int, rows: np.ndarray) -> list:
        """Give the cells of a column in some increasing rows."""

        def own(piece: _Piece) -> np.ndarray:
            first, stop = np.searchsorted(rows, [piece.start, piece.start + len(piece.lines)])
            return rows[first:stop] - piece.start

        found = self._reread(index, lambda piece: len(own(piece)) > 0)
        return [cells[row] for piece, cells in found for row in own(piece)]

    def numbers(self, index: int, where: Callable[[int], str]) -> np.ndarray:
        """Convert a column to floats or complex numbers; `where` describes a row for messages."""
        mark = self._mark
        if self.decimal is None and (len(self.layout.marks) > 1 or not self.is_plain(index)):
            mark = choose_mark(self._marked_cells(index), self.layout.marks, where)
        values = self.plain(index)
        for piece, cells in self._reread(
            index, lambda piece: index in piece.unparsed or (mark != self._mark and piece.marked)
        ):
            start = piece.start
            parsed = parse_numbers(as_list(cells), mark, lambda row: where(start + row))  # noqa: B023
            if not (values.flags.writeable and np.can_cast(parsed.dtype, values.dtype)):
                values = values.astype(np.result_type(values, parsed))
            values[start : start + len(parsed)] = parsed
        return values

    def _add(self, chunk: Chunk, most_rows: int) -> None:
        regular, marked = None, True
        if isinstance(chunk, Block):
            regular = _compiled.read_numbers(chunk, self.layout, self._mark)
            # Typographic marks are not ASCII.
            marked = "." in chunk.text or "," in chunk.text or not chunk.text.isascii()
        if regular is None:
            rows = self._rows(chunk)
            lines: Sequence[int] = np.array([line for line, _ in rows], int)  # type: ignore[assignment]
            indices = range(self.layout.n_columns)
            columns = [plain_numbers(_column(rows, index), self._mark) for index in indices]
        else:
            lines, columns = regular
        unparsed = frozenset(index for index, values in enumerate(columns) if values is None)
        self._pieces.append(_Piece(self.n_rows, lines, bool(regular), unparsed, marked))
        for index, values in enumerate(columns):
            if values is not None and not np.isnan(values).all():
                if index not in self._plain:
                    self._plain[index] = np.full(most_rows, np.nan)
                self._plain[index][self.n_rows : self.n_rows + len(values)] = values
        self.n_rows += len(lines)

    def _rows(self, chunk: Chunk) -> list[Row]:
        """Split a chunk by hand, leave out what is no data, and check the rest."""
        layout, kept = self.layout, []
        least, most = layout.least, layout.n_columns
        if isinstance(chunk, Block):
            chunk = list(split_rows(chunk.text, layout.delimiter or "", chunk.lines.start))
        for row in chunk:
            line, cells = row
            if is_blank(cells):
                if len(cells) > 1:
                    self._emptied.add(line)
            elif not is_comment(cells):
                if len(cells) < least or (len(cells) > most and not is_blank(cells[most:])):
                    raise ValueError(self._misfit(row))
                kept.append(row)
        return kept

    def _misfit(self, row: Row) -> str:
        (line, cells), layout = row, self.layout
        long = len(cells) > layout.n_columns
        model = "the header has" if layout.names and long else "most rows have"
        return (
            f"{layout.line_word} {line} has {filled_width(cells)} cell(s), where {model} "
            f"{layout.n_columns if long else layout.least}: {' | '.join(map(str, cells))[:80]!r}. "
            "Correct it, or give delimiter= or skip_rows=."
        )

    def _reread(
        self, index: int, needed: Callable[[_Piece], bool]
    ) -> Iterator[tuple[_Piece, Cells]]:
        last = max((n for n, piece in enumerate(self._pieces) if needed(piece)), default=-1)
        chunks = self._read()
        for piece in self._pieces[: last + 1]:
            chunk = next(chunks, [])
            if not (needed(piece) and len(piece.lines)):
                continue
            cells: Cells | None = None
            if piece.regular and isinstance(chunk, Block):
                cells = _compiled.read_cells(chunk, self.layout.delimiter or "", index)
            if cells is None:
                cells = _column(self._rows(chunk), index)
            if len(cells) != len(piece.lines):
                raise ValueError("it changed while it was read.")
            yield piece, cells

    def _marked_cells(self, index: int) -> Iterator[tuple[int, str]]:
        for piece, cells in self._reread(index, lambda piece: piece.marked):
            for row, cell in enumerate(as_list(cells), piece.start):
                if isinstance(cell, str) and ("." in cell or "," in cell or not cell.isascii()):
                    yield row, cell


def _column(rows: list[Row], index: int) -> list[Cell]:
    return [cells[index] if index < len(cells) else "" for _, cells in rows]
