"""From the bytes of a text file to rows of cells."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from lqoid.io import _limits
from lqoid.io._cells import is_value

COMPRESSED: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}

# Between blanks: a quoted cell, or a word with the unit in brackets that may follow it.
_SPACED_CELL = re.compile(r'"([^"]*)"|([^\s"]+(?: [(\[][^\s\d()\[\]][^()\[\]]*[)\]])?)')


def read_text(path: Path, encoding: str | None) -> tuple[str, bool]:
    """Decode a file, with "\\n" for line ends, and tell whether its code page was a guess."""
    limit = _limits.MAX_TEXT_BYTES
    _limits.check_size(path.stat().st_size, limit, "the text")
    if expand := COMPRESSED.get(path.suffix.lower()):
        with _limits.parsing("compressed file"), expand(path, "rb") as stream:
            raw = stream.read(limit + 1)
        if len(raw) > limit:
            raise ValueError(f"it expands beyond the limit for text, {limit / 2**20:,.0f} MiB.")
    else:
        raw = path.read_bytes()
    declared = encoding or _marked_encoding(raw)
    guessed = False
    try:
        text = raw.decode(declared or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not a known text encoding.") from None
    except UnicodeDecodeError as error:
        if declared:
            raise ValueError(
                f"byte {error.start} is not valid {declared}. Give the right encoding=."
            ) from None
        # Digits are the same in every code page, so a wrong guess can spoil only names.
        text, guessed = raw.decode("cp1252", errors="replace"), True
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        raise ValueError(
            "it holds NUL bytes: it is damaged, or not text, netCDF, Zarr, HDF5, .mat, .npz, "
            ".npy or .xlsx."
        )
    return text, guessed


def _marked_encoding(raw: bytes) -> str | None:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return name
    even, odd = raw[:400:2], raw[1:400:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > 0.7 * len(high) and 0 not in low:
            return name
    return None


def find_delimiter(text: str) -> str:
    """Tell what separates the cells; a space stands for any run of blanks."""
    if declared := re.match(r'"?sep=(.)"?[,;]*\n', text, re.IGNORECASE):
        return declared[1]
    # The end of a file is data, however long the preamble.
    lines = [line for line in text[-200_000:].split("\n") if re.match(r"(?!\s*[#%!]).*\d", line)]
    lines = [line[:2000] for line in lines[len(lines) // 2 :][-11:]]

    def count_values(delimiter: str) -> list[tuple[int, int]]:
        rows = [row for line in lines for _, row in split_rows(line, delimiter)]
        return [(sum(map(is_value, row)), len(row)) for row in rows]

    def mostly(flags: list[bool]) -> bool:
        return 2 * sum(flags) >= max(len(flags), 1)

    # "0,5 1,5" has decimal commas, but "0, 1, 5" and "0,\t1,\t5" do not.
    padded = mostly([bool(re.search(r",\s", line)) and ";" not in line for line in lines])
    for delimiter in ",\t;|" if padded else "\t;|":
        if mostly([values > 0 and cells > 1 for values, cells in count_values(delimiter)]):
            return delimiter
    commas = mostly([cells > 1 for _, cells in count_values(",")])
    spaced = [line.split() for line in lines]
    if commas:
        timed_or_quoted = any(":" in line or '"' in line for line in lines)
        whole = [len(cells) > 1 and all(map(is_value, cells)) for cells in spaced]
        return " " if mostly(whole) and not timed_or_quoted else ","
    return " " if mostly([len(cells) > 1 for cells in spaced]) else ","


def split_rows(text: str, delimiter: str) -> Iterator[tuple[int, tuple[str, ...]]]:
    """Yield the line number and the cells of each row."""
    if delimiter == " ":
        for number, line in enumerate(io.StringIO(text), 1):
            if '"' in line or "(" in line or "[" in line:
                yield number, tuple(quoted or bare for quoted, bare in _SPACED_CELL.findall(line))
            else:
                yield number, tuple(line.split())
        return
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            # A stray quote would swallow the rows after it without a trace.
            if reader.line_num > start + 1 and _swallows_rows(row, delimiter):
                raise csv.Error("a quote is not closed")
            yield start, tuple(row)
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {start} cannot be split into cells: {error}.") from None


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    inner = (line for cell in row for line in cell.split("\n")[1:] if delimiter in line)
    return any(sum(map(is_value, line.split(delimiter))) > 1 for line in inner)
