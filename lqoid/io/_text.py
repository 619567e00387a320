"""From the bytes of a text file to blocks of lines, without holding the whole file."""

import bz2
import codecs
import gzip
import lzma
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lqoid.io import _limits

COMPRESSED: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}

# Enough to hide the cost of a call to the compiled parser, and little to split by hand if it fails.
BLOCK_BYTES = 2**21
# The lines at the end of a file that stand for its data.
_TAIL_LINES = 2000
# What spreadsheets leave in the unused rows below a table.
_FILLING = " \t\r\n,;|"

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
    """Whole lines, each ended by "\\n", and their numbers in the file."""

    text: str
    lines: range


class Text:
    """A text file that has passed its checks, and can be read again block by block.

    Attributes
    ----------
    n_lines : the number of lines.
    tail : the last lines that hold anything.
    guessed_encoding : whether the code page was a guess.
    """

    def __init__(self, path: Path, encoding: str | None, limit: int) -> None:
        _limits.check_size(path.stat().st_size, limit, "the text")
        self._path, self._limit = path, limit
        self._n_bytes: int | None = None
        declared = _declared_encoding(encoding, next(self._bytes(), b""))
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
        filled: list[Block] = []
        for block in self._blocks(keeps_returns=True):
            if "\0" in block.text:
                raise ValueError(
                    "it holds NUL bytes: it is damaged, or in a binary format that is not read. "
                    "Save it as CSV, .mat, .npz, HDF5 or netCDF."
                )
            self.n_lines = block.lines[-1]
            recent.append(block)
            if len(recent) == 1 or block.text.lstrip(_FILLING):
                filled = list(recent)
        self.tail = _tail([_block(block.text, block.lines.start) for block in filled])

    def _bytes(self) -> Iterator[bytes]:
        expand = COMPRESSED.get(self._path.suffix.lower())
        # A logger may still be writing: later passes stop where the first did.
        most, total = self._limit + 1 if self._n_bytes is None else self._n_bytes, 0
        with (expand or open)(self._path, "rb") as stream:
            while total < most:
                with _limits.parsing("compressed file" if expand else "file"):
                    raw = stream.read(min(BLOCK_BYTES, most - total))
                if not raw:
                    break
                total += len(raw)
                if total > self._limit:
                    raise ValueError(
                        f"it expands beyond the limit for text, {self._limit / 2**20:,.0f} MiB."
                    )
                yield raw
        self._n_bytes = total

    def _decoded(self) -> Iterator[str]:
        errors = "replace" if self.guessed_encoding else "strict"
        decoder, total = codecs.getincrementaldecoder(self._encoding)(errors), 0
        try:
            for raw in self._bytes():
                total += len(raw)
                yield decoder.decode(raw)
            yield decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            place = total - len(error.object) + error.start
            raise UnicodeError(f"byte {place} is not valid {self._encoding}") from None

    def _blocks(self, keeps_returns: bool = False) -> Iterator[Block]:
        line, rest = 1, ""
        for piece in self._decoded():
            text = rest + piece.replace("\ufeff", "")
            # A final "\r" may be half of a line end.
            cut = text.rfind("\n") + 1
            cut = text.rfind("\r", cut, -1) + 1 or cut
            rest = text[cut:]
            _limits.check_line(len(rest))
            if cut:
                block = _block(text[:cut], line, keeps_returns)
                line = block.lines.stop
                yield block
        if rest := rest.rstrip("\x1a"):
            yield _block(rest + "\n", line)


def _block(text: str, first_line: int, keeps_returns: bool = False) -> Block:
    """Number the lines and end them alike; to count them, "\\r\\n" may stay, which is quicker."""
    # On bytes, counting and deleting are several times as fast as on a str.
    raw = text.encode()
    characters = np.frombuffer(raw, np.uint8)
    is_feed = characters == ord("\n")
    count = np.count_nonzero(is_feed)
    if "\r" in text:
        is_return = characters == ord("\r")
        pairs = np.count_nonzero(is_return[:-1] & is_feed[1:])
        if alone := np.count_nonzero(is_return) - pairs:
            text, count = text.replace("\r\n", "\n").replace("\r", "\n"), count + alone
        elif not keeps_returns:
            text = raw.replace(b"\r", b"").decode()
    return Block(text, range(first_line, first_line + int(count)))


def _keep(block: Block, spans: deque[range]) -> Block:
    first, stop = block.lines.start, block.lines.stop
    if spans[0].start <= first and stop <= spans[0].stop:
        return block
    lines, kept = block.text.split("\n"), [""] * len(block.lines)
    for span in spans:
        if span.start >= stop:
            break
        part = slice(max(span.start, first) - first, min(span.stop, stop) - first)
        kept[part] = lines[part]
    return Block("\n".join(kept) + "\n", block.lines)


def _tail(blocks: list[Block]) -> Block:
    if not blocks:
        return Block("", range(1, 1))
    text = "".join(block.text for block in blocks)
    lines = text[: text.index("\n", len(text.rstrip(_FILLING)))].split("\n")
    stop = blocks[0].lines.start + len(lines)
    lines = lines[-_TAIL_LINES:]
    odd = [index for index, line in enumerate(lines[:-1]) if line.count('"') % 2]
    if stop - len(lines) > 1 and len(odd) % 2 != lines[-1].count('"') % 2 and odd:
        lines = lines[odd[0] + 1 :]  # the cut fell inside a quoted cell of several lines
    return Block("\n".join(lines) + "\n", range(stop - len(lines), stop))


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
    even, odd = raw[:400:2], raw[1:400:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > 0.7 * len(high) and 0 not in low:
            return name
    return None
