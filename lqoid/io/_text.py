"""From the bytes of a text file to blocks of lines, without holding the whole file."""

import bz2
import codecs
import functools
import gzip
import lzma
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lqoid.io import _limits

COMPRESSED: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}

# Enough characters to hide the cost of a call to the parser, and few to search for an error.
BLOCK_LENGTH = 2**21
# The start of a file, which shows UTF-16 without a byte-order mark.
_HEAD_BYTES = 400
# What spreadsheets leave in the unused rows below a table.
FILLING = " \t\r\n,;|"
# A run of NUL bytes, or one within a cell.
_STRAY_NUL = re.compile(rb'\0(?:\0+|(?<=[^\s,;|"].)(?=[^\s,;|"]))', re.DOTALL)
# A line of a header may have texts of a fixed width. That is shorter than a disk's sector, and no
# numbers follow it as they would in the rest of a row.
_PADDED_TEXT = re.compile(
    rb"(?!.*\0{256})(?!.*\d[,;\t| ]+[-+]?\d[\d.]*\0)(?!.*\0[-+.\deE]*[,;\t| ]+[-+]?\d)"
    rb'[ "#!%*\[]*[A-Za-z][^\x01-\x08\x0e-\x1f]*'
)

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True)
class Block:
    """Whole lines in UTF-8, each ended by "\\n" or "\\r\\n", and their numbers in the file.

    They stay bytes, as the parser takes them, and become a str only for a closer look.
    """

    written: bytes
    lines: range

    @functools.cached_property
    def raw(self) -> bytes:
        """The lines, each ended by "\\n"."""
        return self.written.replace(b"\r", b"") if b"\r" in self.written else self.written

    @functools.cached_property
    def text(self) -> str:
        """The same as a str."""
        return self.raw.decode()

    @functools.cached_property
    def ends(self) -> np.ndarray:
        """The place of each line's end in `raw`."""
        return np.flatnonzero(np.frombuffer(self.raw, np.uint8) == ord("\n"))


class Text:
    """A text file that has passed its checks, and can be read again block by block.

    Attributes
    ----------
    n_lines : the number of lines.
    tail : the last two blocks that hold anything.
    guessed_encoding : whether the code page was a guess.
    """

    def __init__(self, path: Path, encoding: str | None, limit: int) -> None:
        _limits.check_size(path.stat().st_size, limit, "the text")
        self._path, self._limit = path, limit
        self._kind = "compressed file" if path.suffix.lower() in COMPRESSED else "file"
        self._length: int | None = None
        with self._open() as stream, _limits.parsing(self._kind):
            head = stream.read(_HEAD_BYTES)
        declared = _declared_encoding(encoding, head)
        self._encoding, self.guessed_encoding = declared or "utf-8", False
        try:
            self._survey()
        except UnicodeError as error:
            if declared:
                raise ValueError(f"{error}. Give the right encoding=.") from None
            # Digits are the same in every code page, so a wrong guess can spoil only names.
            self._encoding, self.guessed_encoding = "cp1252", True
            self._survey()

    def blocks(self, spans: Sequence[range] | None = None) -> Iterator[Block]:
        """Yield the lines. Those outside the increasing `spans` are left out, or made empty."""
        left = deque(spans or ())
        for block in self._blocks():
            if spans is None:
                yield block
                continue
            while left and left[0].stop <= block.lines.start:
                left.popleft()
            if not left:
                return
            if left[0].start < block.lines.stop:
                yield _keep(block, left)

    def _survey(self) -> None:
        self.n_lines = 0
        recent: deque[Block] = deque(maxlen=2)
        filled = [Block(b"", range(1, 1))]
        for block in self._blocks():
            self.n_lines = block.lines[-1]
            recent.append(block)
            if len(recent) == 1 or block.written.lstrip(FILLING.encode()):
                filled = list(recent)
        lines = range(filled[0].lines.start, filled[-1].lines.stop)
        self.tail = Block(b"".join(block.written for block in filled), lines)

    def _open(self) -> Any:
        return COMPRESSED.get(self._path.suffix.lower(), open)(self._path, "rb")

    def _blocks(self) -> Iterator[Block]:
        line, rest = 1, b""
        for piece in self._pieces():
            # A final "\r" may be half of a line end.
            cut = piece.rfind(b"\n") + 1
            cut = piece.rfind(b"\r", cut, -1) + 1 or cut
            if cut:
                yield (block := _block(b"".join([rest, memoryview(piece)[:cut]]), line))
                line, rest = block.lines.stop, b""
            _limits.check_line(len(rest := rest + piece[cut:]))
        # Some loggers reserve room at the end of a file.
        if rest.strip(b"\x1a\0"):
            yield _block(rest.rstrip(b"\x1a") + b"\n", line)

    def _pieces(self) -> Iterator[bytes]:
        """Yield the file in UTF-8."""
        errors, total = "replace" if self.guessed_encoding else "strict", 0
        decoder = codecs.getincrementaldecoder(self._encoding)(errors)
        extends_ascii = codecs.lookup(self._encoding).name in ("utf-8", "cp1252")
        size = BLOCK_LENGTH * len("a".encode(self._encoding))
        with self._open() as stream:
            while True:
                with _limits.parsing(self._kind):
                    # A logger may still be writing: later passes stop where the first did.
                    piece = stream.read(size)[: self._length and self._length - total]
                if (total := total + len(piece)) > self._limit:
                    limit = f"{self._limit / 2**20:,.0f} MiB"
                    raise ValueError(f"it expands beyond the limit for text, {limit}.")
                if extends_ascii and piece.isascii() and not decoder.getstate()[0]:
                    yield piece
                else:
                    try:
                        yield decoder.decode(piece, not piece).replace("\ufeff", "").encode()
                    except UnicodeDecodeError as error:
                        place = total - len(error.object) + error.start
                        raise UnicodeError(f"byte {place} is not valid {self._encoding}") from None
                if not piece:
                    self._length = total
                    return


def _block(raw: bytes, first_line: int) -> Block:
    """Number the lines, and end those with "\\n" that end in a lone "\\r"."""
    characters = np.frombuffer(raw, np.uint8)
    count = np.count_nonzero(is_feed := characters == ord("\n"))
    if b"\r" in raw:
        is_return = characters == ord("\r")
        if alone := np.count_nonzero(is_return[:-1] > is_feed[1:]) + int(is_return[-1]):
            raw, count = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n"), count + alone
    if b"\0" in raw:
        raw = _without_terminators(raw, first_line)
    return Block(raw, range(first_line, first_line + int(count)))


def _without_terminators(raw: bytes, first_line: int) -> bytes:
    """Take out the NUL bytes with which instruments end their texts, and refuse any others.

    A crash leaves a run of them in place of data, and the rest of a row may then look whole.
    """
    for stray in _STRAY_NUL.finditer(raw):
        start = raw.rfind(b"\n", 0, stray.start()) + 1
        if not _PADDED_TEXT.fullmatch(raw, start, raw.index(b"\n", start)):
            line = first_line + raw.count(b"\n", 0, start)
            raise ValueError(
                f"line {line} holds NUL bytes: the file is damaged, or in a binary format that is "
                "not read. Save it as CSV, .mat, .npz, HDF5 or netCDF."
            )
    return raw.replace(b"\0", b"")


def _keep(block: Block, spans: deque[range]) -> Block:
    first, stop = block.lines.start, block.lines.stop
    if spans[0].start <= first and stop <= spans[0].stop:
        return block
    lines, kept = block.raw.split(b"\n"), [b""] * len(block.lines)
    for span in spans:
        if span.start >= stop:
            break
        part = slice(max(span.start, first) - first, min(span.stop, stop) - first)
        kept[part] = lines[part]
    return Block(b"\n".join(kept) + b"\n", block.lines)


def _declared_encoding(given: str | None, head: bytes) -> str | None:
    marked = _marked_encoding(head)
    if given is None:
        return marked
    try:
        "a".encode(given)
    except LookupError:
        raise ValueError(f"encoding={given!r} is not a known text encoding.") from None
    name = codecs.lookup(given).name
    if name in ("utf-16", "utf-32"):  # their decoders insist on a mark
        return marked if marked and marked.startswith(name) else f"{name}-le"
    return given


def _marked_encoding(raw: bytes) -> str | None:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return name
    even, odd = raw[::2], raw[1::2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > 0.7 * len(high) and 0 not in low:
            return name
    return None
