"""Where the table in a text ends and what separates its cells, told from a sample of its rows."""

import csv
import io
import re
from collections import deque
from collections.abc import Iterable, Iterator

from lqoid.io._cells import COMMENT_MARK, Row, is_decimal, is_value
from lqoid.io._settings import count_trailing, loose_cells
from lqoid.io._text import FILLING, Block

# Between blanks: a quoted cell, or a word with the unit in brackets that may follow it.
_SPACED_CELL = re.compile(r'"([^"]*)"|([^\s"]+(?: [(\[][^\s\d()\[\]][^()\[\]]*[)\]])?)')
# The lines at the end of a table that stand for its data.
_TAIL_LINES = 2000
# "</Segment>" or "[Graph]", and what else a part of a file that is no table may hold.
_SECTION = re.compile(r'[\s"]*(?:</?[^\W\d][^<>]*>.*|\[[^\W\d][^][]*\][\s",;]*)')
_NO_DATA = re.compile(rf'\D*|[\s"]*(?:{COMMENT_MARK}|[^\W\d][^=:,;\t]*(?:=|:\s)).*')


def table_end(tail: Block, first_line: int) -> tuple[Block, list[list[str]]]:
    """Give the last lines of the table, and the rows of settings below it.

    `tail` holds the last lines of the file. None above `first_line` is given.
    """
    lines = tail.text.split("\n")[max(first_line - tail.lines.start, 0) : -1]
    start, stop = tail.lines.stop - len(lines), len(lines)
    section = stop
    for index in reversed(range(stop)):
        if _SECTION.fullmatch(lines[index]):
            section = index
        elif not _NO_DATA.fullmatch(lines[index]):
            # Instruments append sections of settings. Below a row of numbers, one ends the table.
            stop = section if len(re.findall(r"\d[\d.]*", lines[index])) > 1 else stop
            break
    while stop and not lines[stop - 1].strip(FILLING):
        stop -= 1
    last_rows = list(map(loose_cells, lines[max(stop - _TAIL_LINES, 0) : stop]))
    settings = last_rows[len(last_rows) - count_trailing(last_rows) :]
    stop -= len(settings)
    first = max(stop - _TAIL_LINES, 0)
    odd = [index for index in range(first, stop) if lines[index].count('"') % 2]
    if start + first > first_line and len(odd) % 2 and odd[0] < stop - 1:
        first = odd[0] + 1  # the cut fell inside a quoted cell of several lines
    text = "".join(line + "\n" for line in lines[first:stop])
    return Block(text.encode(), range(start + first, start + stop)), settings


def declared_delimiter(head: str) -> str | None:
    """Give the delimiter that a first line like "sep=;" declares to spreadsheets."""
    declared = re.match(r'"?sep=(.)"?[,;]*\n', head, re.IGNORECASE)
    return declared[1] if declared else None


def find_delimiter(tail: str) -> str:
    """Tell what separates the cells; a space stands for any run of blanks."""
    # The end of a file is data, however long the preamble.
    lines = [line for line in tail.split("\n") if re.match(r"(?!\s*[#%!]).*\d", line)]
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
    counts = count_values(",")
    commas = mostly([cells > 1 for _, cells in counts]) and any(values for values, _ in counts)
    spaced = [line.split() for line in lines]
    if commas:
        timed_or_quoted = any(":" in line or '"' in line for line in lines)
        whole = list(map(_are_whole_cells, spaced))
        return " " if mostly(whole) and not timed_or_quoted else ","
    return " " if mostly([len(cells) > 1 for cells in spaced]) else ","


def _are_whole_cells(cells: list[str]) -> bool:
    """Tell whether the commas in what blanks separate are only the marks of numbers."""
    marked = [cell for cell in cells if "," in cell]
    beside_words = len(marked) > 1 and all(is_decimal(cell, ",") for cell in marked)
    return beside_words or (len(cells) > 1 and all(map(is_value, cells)))


def split_rows(text: str, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Yield the line number and the cells of each row."""
    if delimiter == " ":
        for number, line in enumerate(io.StringIO(text), first_line):
            if '"' in line or "(" in line or "[" in line:
                yield number, tuple(quoted or bare for quoted, bare in _SPACED_CELL.findall(line))
            else:
                yield number, tuple(line.split())
        return
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    start = first_line
    try:
        for row in reader:
            following = first_line + reader.line_num
            # A stray quote would swallow the rows after it without a trace.
            if following > start + 2 and _swallows_rows(row, delimiter):
                raise csv.Error("a quote is not closed")
            yield start, tuple(row)
            start = following
    except csv.Error as error:
        raise ValueError(f"line {start} cannot be split into cells: {error}.") from None


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    inner = (line for cell in row for line in cell.split("\n")[1:] if delimiter in line)
    return any(sum(map(is_value, line.split(delimiter))) > 1 for line in inner)


def whole_rows(blocks: Iterable[Block], delimiter: str) -> Iterator[Block]:
    """Join the blocks that meet inside a quoted cell."""
    held = None
    for block in blocks:
        if held:
            block = Block(held.written + block.written, range(held.lines.start, block.lines.stop))
        has_quotes = delimiter != " " and b'"' in block.written
        held = block if has_quotes and _ends_in_quote(block.text, delimiter) else None
        if not held:
            yield block
    if held:
        yield Block(held.raw.rstrip(b"\n") + b'"\n', held.lines)


def _ends_in_quote(text: str, delimiter: str) -> bool:
    # Only a quote at the start of a cell can be open. Inside it, quotes are doubled.
    before, quote, _ = text.replace('""', "").rpartition('"')
    if not quote or before[-200:].rstrip(" ")[-1:] not in ("", "\n", delimiter):
        return False
    reader = csv.reader(io.StringIO(text + "end"), delimiter=delimiter, skipinitialspace=True)
    try:
        return deque(reader, maxlen=1)[0] != ["end"]
    except csv.Error:
        return False  # splitting it will name the line
