"""Matrix Market files, checked line by line before scipy reads them.

scipy takes the start of whatever it finds: -1.5 of "-1.5D+03", and -1 of "-1,5".
"""

import bz2
import codecs
import gzip
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}
_HEADER = re.compile(
    rb"\s*%+matrixmarket[ \t]+\w+[ \t]+(\w+)[ \t]+([\w-]+)[ \t]+([\w-]+).*\n(?:[ \t]*(?:%.*)?\n)*.*"
)
_REAL = rb"-?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?|nan)"
_VALUES = {
    b"pattern": [],
    b"integer": [rb"-?\d+(?:\.0*)?"],
    b"unsigned-integer": [rb"\d+"],
    b"complex": [_REAL, _REAL],
}


def read_matrix(path: Path) -> Any:
    """Return the matrix in a file, which may be compressed with gzip or bzip2."""
    try:
        text = _contents(path)
        if not (header := _HEADER.match(text)):
            raise ValueError(
                "it does not start like '%%MatrixMarket matrix coordinate real general'."
            )
        layout, field, symmetry = header.groups()
        entries = _plain_entries(text, header.end(), layout, field)
        _check_count(header[0], entries, layout, field, symmetry)
        head = re.sub(rb"\A\s*%+matrixmarket", b"%%MatrixMarket", header[0])
        matrix = scipy.io.mmread(io.BytesIO(head + entries))
        if symmetry != b"general" and layout == b"coordinate":
            _check_one_triangle(head.replace(symmetry, b"general", 1) + entries)
        return matrix
    except (ValueError, OSError, EOFError, IndexError, OverflowError) as error:
        raise ValueError(
            f"{str(path)!r} is damaged, or not a Matrix Market file: {error}"
        ) from error


def _contents(path: Path) -> bytes:
    """Return the text in lower case, with plain line ends and without a byte-order mark."""
    with _OPENERS.get(path.suffix.lower(), open)(path, "rb") as stream:
        text = stream.read()
    if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = text.decode("utf-16").encode()
    text = text.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return text.lower().rstrip(b" \t\n\x1a") + b"\n"


def _cells(layout: bytes, field: bytes) -> list[bytes]:
    """Return a pattern for each number of an entry."""
    return [rb"\d+"] * (2 * (layout == b"coordinate")) + _VALUES.get(field, [_REAL])


def _plain_entries(text: bytes, start: int, layout: bytes, field: bytes) -> bytes:
    """Return the lines of the entries with Fortran's numbers respelled, or name a wrong one."""
    cells = _cells(layout, field)
    wrong = re.compile(rb"\n(?![ \t]*(?:" + rb"[ \t]+".join(cells) + rb"[ \t]*)?(?:\n|\Z))")
    entries = text[start:]
    if wrong.search(entries):
        # Fortran marks double precision with D, and drops the letter from an exponent of 3 digits.
        entries = re.sub(rb"(?<=[\d.])(?:d|(?=[-+]\d{3}\s))", b"e", entries)
        entries = re.sub(rb"(?<=\s)\+(?=[\d.])|(?<=\n)[ \t]*%.*", b"", entries)
        if found := wrong.search(entries):
            line = text.count(b"\n", 0, start) + entries.count(b"\n", 0, found.end())
            written = text.split(b"\n", line + 1)[line].decode(errors="replace").strip()
            raise ValueError(
                f"line {line + 1} holds {written[:60]!r}, where its header calls for {len(cells)} "
                f"number(s), with {field.decode()} values and a point as the decimal mark."
            )
    return entries


def _check_count(head: bytes, entries: bytes, layout: bytes, field: bytes, symmetry: bytes) -> None:
    """Refuse too few or too many entries. scipy fills a triangle that is cut short with zeros."""
    sizes = [int(size) for size in head.rpartition(b"\n")[2].split()]
    if len(sizes) < 2:
        raise ValueError("it has no line with the numbers of its rows and columns.")
    rows, columns = sizes[:2]
    if symmetry != b"general" and rows != columns:
        raise ValueError(f"it is declared {symmetry.decode()}, but is {rows} by {columns}.")
    # An array lists its lower triangle; a skew-symmetric one, without the diagonal.
    triangle = rows * (rows - 1 if symmetry == b"skew-symmetric" else rows + 1) // 2
    dense = rows * columns if symmetry == b"general" else triangle
    expected = sizes[-1] if layout == b"coordinate" else dense
    is_blank = np.frombuffer(entries, np.uint8) <= ord(" ")
    found = np.count_nonzero(is_blank[:-1] > is_blank[1:]) // max(len(_cells(layout, field)), 1)
    if found != expected:
        raise ValueError(f"it lists {found} entries, where its header calls for {expected}.")


def _check_one_triangle(general: bytes) -> None:
    """Refuse a symmetric file that lists an entry and its mirror image, which would be added."""
    listed = sparse.csr_matrix(scipy.io.mmread(io.BytesIO(general))).astype(bool)
    if sparse.triu(listed.multiply(listed.T), 1).count_nonzero():
        raise ValueError(
            "its header declares a symmetry, but it lists both triangles. Declare it 'general'."
        )
