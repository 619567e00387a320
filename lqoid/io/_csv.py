"""The rows of a text table, parsed block by block with `pandas.read_csv`.

One pass converts the plain numbers. A column that holds anything else is read again as text when
it is used. Rows are split by hand only in search of the line that an error names.
"""

import io
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lqoid.io import _limits
from lqoid.io._cells import COMMENT_MARK, GAPS, Cell, plain_numbers
from lqoid.io._dialect import split_rows, whole_rows
from lqoid.io._layout import Layout
from lqoid.io._text import Block, Text

_SWAP_MARKS = bytes.maketrans(b",.", b".,")
# Blanks that the parser does not know, and the quotes and units that join words into one cell.
_NOT_BETWEEN_BLANKS = b'"([\v\f\x1c\x1d\x1e\x1f'
_IS_NO_FILLING = np.array([bytes([code]).isalnum() or code == ord("\n") for code in range(256)])
# Texts that are shorter than this are read into one array, which spares an object for each.
_SHORT_TEXT = 48
# After so many blocks in a row that are not plain, the rest is not tried as plain.
_MOST_UNUSUAL = 2
# From this release of pandas, the parser always gets the last digit right.
_IS_EXACT = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) >= (3, 1)
# Floats hold every integer of this many digits, and the powers of ten up to this one.
_EXACT_DIGITS, _EXACT_POWER = 15, 22


class TextTable:
    """The data of a text whose layout is known, parsed with the decimal `mark`.

    Attributes
    ----------
    numbers : the columns that hold plain numbers, by index, with NaN for all other cells.
    spelled : the columns that hold more than plain numbers and gaps.
    fractional : the columns whose plain numbers may have a decimal mark.
    emptied : the lines that hold only separators.
    """

    def __init__(self, text: Text, layout: Layout, mark: str) -> None:
        self._text, self._layout, self.mark = text, layout, mark
        self._delimiter = layout.delimiter or ""
        self.spelled: set[int] = set()
        self.fractional: set[int] = set()
        self.emptied: set[int] = set()
        # For each block, the lines on which its rows start.
        self._lines: list[range | np.ndarray] = []
        # The blocks in a row that needed a closer look.
        self._n_unusual = 0
        self.n_rows, most_rows = 0, sum(map(len, layout.spans))
        numbers: dict[int, np.ndarray] = {}
        with _limits.holding_table(most_rows, layout.n_columns):
            for block in self._blocks():
                columns = self._plain_columns(block) or self._columns(self._without_remarks(block))
                rows = slice(self.n_rows, self.n_rows + len(self._lines[-1]))
                for index, values in enumerate(columns):
                    has_numbers = values.dtype.kind in "fiu" and not np.isnan(values).all()
                    if has_numbers and index not in numbers:
                        numbers[index] = np.empty(most_rows)
                        numbers[index][: rows.start] = np.nan
                    if index in numbers:
                        numbers[index][rows] = values if has_numbers else np.nan
                    if values.dtype.kind not in "fiu":
                        self.spelled.add(index)
                    elif has_numbers and values.dtype.kind == "f":
                        self.fractional.add(index)
                self.n_rows = rows.stop
        if not self.n_rows:
            raise ValueError("it has no rows of numbers below its header.")
        self.numbers = {index: values[: self.n_rows] for index, values in numbers.items()}

    def lines(self) -> np.ndarray:
        """Give the line on which each row starts."""
        return np.concatenate([np.asarray(lines, int) for lines in self._lines])

    def cells(self, index: int, rows: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """Yield the texts of a column, block by block; only those in `rows`, if they are given.

        Short texts in ASCII come as an array of bytes.
        """
        blocks, stop = self._blocks(), 0
        for lines in self._lines:
            if rows is not None and not (rows >= stop).any():
                return
            block, start, stop = next(blocks, Block(b"", range(0))), stop, stop + len(lines)
            own = np.arange(start, stop) if rows is None else rows[(rows >= start) & (rows < stop)]
            if own.size:
                block = block if len(lines) == len(block.lines) else self._without_remarks(block)
                texts = _read_texts(block, self._delimiter, index)
                if len(texts) != len(lines):
                    raise ValueError("it changed while it was read.")
                yield texts if rows is None else texts[own - start]

    def _blocks(self) -> Iterator[Block]:
        return whole_rows(self._text.blocks(self._layout.spans), self._delimiter)

    def _without_remarks(self, block: Block) -> Block:
        """Empty the comments, and the lines that hold only blanks and separators."""
        if not _may_hold_remarks(block):
            return block
        text, delimiter = "\n" + block.text, re.escape(self._delimiter)
        blank = r"[^\S\n]" if self._delimiter == " " else rf"[^\S\n{delimiter}]"
        filling = blank if self._delimiter == " " else f"{blank}|{delimiter}"
        bare = rf'(?:{filling}|"{blank}*")+(?=\n)'
        # A comment in quotes may have several lines, but no rows of numbers among them.
        inside = rf'[^"\n]*(?:\n(?![^"\n]*\d{delimiter} *-?\d)[^"\n]*)*'
        comment = rf'{blank}*(?:"{blank}*{COMMENT_MARK}{inside}"|{COMMENT_MARK}).*'
        if not re.search(rf"\n(?![ \"]*[\d-]|\n)(?:{bare}|{comment})", text):
            return block
        line, place = block.lines.start - 1, 0

        def emptied(match: re.Match[str]) -> str:
            nonlocal line, place
            line += text.count("\n", place, place := match.start())
            if match["bare"] and self._delimiter != " " and self._delimiter in match[0]:
                self.emptied.add(line)
            return match["quoted"] or "\n" * match[0].count("\n")

        # A quoted cell is passed over, since a line of it may look like anything.
        quoted = "(?!)" if self._delimiter == " " else rf'(?<=[\n{delimiter}]) *(?:"[^"]*")+'
        pattern = rf"(?<=\n)(?:(?P<bare>{bare})|{comment})|(?P<quoted>{quoted})"
        return Block(re.sub(pattern, emptied, text)[1:].encode(), block.lines)

    def _parse(self, block: Block, first: Sequence[Cell], width: int) -> list[np.ndarray]:
        """Give `width` columns of a block whose first row is `first`."""
        # Of a column of words or dates, one byte is kept, which costs next to nothing.
        worded = [n for n, cell in enumerate(first) if plain_numbers([cell], self.mark) is None]
        short = dict.fromkeys([*worded, *range(self._layout.n_columns, width)], "S1")
        frame = _read_numbers(block, self._delimiter, width, self.mark, short)
        return [np.asarray(frame[n], short.get(n))[1:] for n in range(width)]

    def _plain_columns(self, block: Block) -> list[np.ndarray]:
        """Parse a block in which each line is a whole row; give nothing for any other.

        The result shows that, which is quicker than a search for remarks and short rows.
        """
        raw, width = block.raw, self._layout.n_columns
        if self._n_unusual > _MOST_UNUSUAL or b'"' in raw or _has_comment_mark(raw):
            return []
        self._n_unusual += 1
        first = next(split_rows(raw[: raw.index(b"\n") + 1].decode(), self._delimiter))[1]
        if len(first) != width:
            return []
        try:
            columns = self._parse(block, first, width)
        except pd.errors.ParserError:
            return []
        start, kind = columns[0], columns[0].dtype.kind
        is_started = _IS_NO_FILLING[start.view(np.uint8)] if kind == "S" else kind in "fiu"
        if len(start) != len(block.lines) or not np.all(is_started) or _is_empty(start).any():
            return []
        if _is_empty(columns[-1]).any() and not self._has_all_separators(block, len(start), width):
            return []
        self._lines.append(block.lines)
        self._n_unusual = 0
        return columns

    def _has_all_separators(self, block: Block, n_rows: int, width: int) -> bool:
        """Tell that no row is short, given that none is longer than `width`."""
        if self._delimiter == " " or not self._delimiter.isascii() or b'"' in block.raw:
            return False
        count = np.count_nonzero(np.frombuffer(block.raw, np.uint8) == ord(self._delimiter))
        return count == n_rows * (width - 1)

    def _columns(self, block: Block) -> list[np.ndarray]:
        """Parse a block, note the lines of its rows, and refuse a row of the wrong length."""
        layout, delimiter, lines = self._layout, self._delimiter, _filled_lines(block)
        if not len(lines):
            self._lines.append(lines)
            return []
        first = next(split_rows(next(re.finditer(".+", block.text))[0], delimiter))[1]
        try:
            columns = self._parse(block, first, max(len(first), layout.n_columns, layout.least))
        except pd.errors.ParserError:
            columns = []
        if columns and len(columns[0]) == len(lines):
            # The parser fills a short row with gaps, so look at the rows that end in one,
            # unless there are separators enough for all.
            doubtful = _is_empty(columns[layout.least - 1])
            if doubtful.any():
                doubtful &= not self._has_all_separators(block, len(lines), len(columns))
            for values in columns[layout.n_columns :]:
                doubtful = doubtful | ~_is_empty(values)
            texts = block.text.split("\n") if doubtful.any() else []
            for row in np.flatnonzero(doubtful):
                text = texts[lines[row] - block.lines.start]
                layout.check(next(split_rows(text, delimiter, lines[row])))
        else:
            # A row is longer than the first, or a quoted cell has several lines.
            rows = [row for row in split_rows(block.text, delimiter, block.lines.start) if row[1]]
            lines = np.array([layout.check(row)[0] for row in rows])
            width = max(layout.n_columns, *(len(cells) for _, cells in rows))
            columns = columns or self._parse(block, first, width)
        self._lines.append(lines)
        return columns[: layout.n_columns]


def _has_comment_mark(raw: bytes) -> bool:
    return any(mark in raw for mark in b"#%!`") or (b"/" in raw and b"//" in raw)


def _may_hold_remarks(block: Block) -> bool:
    """Tell quickly whether a block has a comment's mark, or a line with filling at both ends."""
    if _has_comment_mark(block.raw):
        return True
    characters, ends = np.frombuffer(block.raw, np.uint8), block.ends
    first, last = characters[np.r_[-1, ends][:-1] + 1], characters[ends - 1]
    return not (_IS_NO_FILLING[first] | _IS_NO_FILLING[last]).all()


def _filled_lines(block: Block) -> range | np.ndarray:
    """Give the numbers of the lines that are not empty."""
    is_filled = np.diff(block.ends, prepend=-1) > 1
    return block.lines if is_filled.all() else block.lines.start + np.flatnonzero(is_filled)


def _is_empty(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "fiu":
        return np.isnan(values)
    return values == b"" if values.dtype.kind == "S" else pd.isna(values) | (values == "")


def _read_numbers(
    block: Block, delimiter: str, width: int, mark: str, dtype: dict[int, str]
) -> Any:
    """Parse each number to its nearest float, which older parsers do in general only slowly."""
    raw, separator = _encode(block, delimiter, width)
    # Told of decimal commas, the parser may still take a point for one.
    if mark == "," and (b"." in raw or separator == b","):
        raw, separator, mark = raw.translate(_SWAP_MARKS), separator.translate(_SWAP_MARKS), "."
    options = {"decimal": mark, "na_values": GAPS, "dtype": dtype or None}
    if _IS_EXACT:
        return _read_csv(raw, separator, **options)
    # The quick way makes an integer of the digits and scales it once by a power of ten. That is
    # exact if floats hold both.
    characters = np.frombuffer(raw, np.uint8)
    is_digit = (characters >= ord("0")) & (characters <= ord("9"))
    digits = np.diff(np.flatnonzero(~is_digit & (characters != ord(mark)))).max() - 1
    if digits <= _EXACT_DIGITS:
        frame = _read_csv(raw, separator, **options)
        sizes = np.abs(frame.select_dtypes("float").to_numpy())
        small = (sizes > 0) & (sizes < 10.0 ** (digits - _EXACT_POWER))
        if not (small | (sizes > 10.0**_EXACT_POWER)).any():
            return frame
    return _read_csv(raw, separator, float_precision="round_trip", **options)


def _read_texts(block: Block, delimiter: str, index: int) -> np.ndarray:
    """Give the cells of one column as they are written."""
    if (texts := _cut_texts(block, delimiter, index)) is not None:
        return texts
    raw, separator = _encode(block, delimiter, index + 1)

    def read(dtype: Any) -> np.ndarray:
        frame = _read_csv(raw, separator, usecols=[index], dtype=dtype, na_filter=False)
        return np.array(frame[index], dtype)[1:]

    codes = read(f"S{_SHORT_TEXT}").view(np.uint8).reshape(-1, _SHORT_TEXT)
    longest = max(np.count_nonzero(largest := codes.max(axis=0, initial=0)), 1)
    if longest == _SHORT_TEXT or largest.max() > 127:
        return read(object)
    return np.ascontiguousarray(codes[:, :longest]).view(f"S{longest}").ravel()


def _cut_texts(block: Block, delimiter: str, index: int) -> np.ndarray | None:
    """Cut short cells from between their separators, where all lines have equally many."""
    raw = block.raw
    if delimiter == " " or b'"' in raw or not (delimiter.isascii() and raw.isascii()):
        return None
    characters = np.frombuffer(raw + bytes(_SHORT_TEXT), np.uint8)
    marks = np.flatnonzero((characters == ord(delimiter)) | (characters == ord("\n")))
    width, left = divmod(len(marks), len(block.lines))
    if left or width <= max(index, 1) or (characters[marks[width - 1 :: width]] != ord("\n")).any():
        return None
    starts = (marks[index - 1 :: width] if index else np.r_[-1, marks[width - 1 : -1 : width]]) + 1
    lengths = marks[index::width] - starts
    if not 0 < (longest := int(lengths.max())) < _SHORT_TEXT:
        return None
    codes = np.lib.stride_tricks.sliding_window_view(characters, longest)[starts]
    if lengths.min() < longest:
        codes *= np.arange(longest) < lengths[:, None]
    return codes.view(f"S{longest}").ravel()


def _encode(block: Block, delimiter: str, width: int) -> tuple[bytes, bytes]:
    """Give the text and its separator as the parser takes them, below a row that sets the width."""
    raw = block.raw
    if delimiter == " " and (not raw.isascii() or any(c in raw for c in _NOT_BETWEEN_BLANKS)):
        rows = split_rows(block.text, delimiter)
        raw = "".join(" ".join(f'"{cell}"' for cell in cells) + "\n" for _, cells in rows).encode()
    elif delimiter == "." or not delimiter.isascii():
        raw, delimiter = block.text.replace(delimiter, "\x1f").encode(), "\x1f"
    return f"{delimiter.join('0' * width)}\n".encode() + raw, delimiter.encode()


def _read_csv(raw: bytes, separator: bytes, **options: Any) -> Any:
    return pd.read_csv(
        io.BytesIO(raw),
        engine="c",
        sep=r"\s+" if separator == b" " else separator.decode(),
        header=None,
        skipinitialspace=b" " in raw,  # it slows the parser by a quarter
        keep_default_na=False,
        low_memory=False,
        **options,
    )
