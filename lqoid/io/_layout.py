"""Where the header, the units and the data of a table are, told from its first and last rows."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from lqoid.data import meaning_of
from lqoid.io._cells import (
    COMMENT,
    Cell,
    Row,
    clean,
    decimal_marks,
    filled_width,
    is_blank,
    is_comment,
    is_value,
    is_word,
)
from lqoid.io._names import (
    FREQUENCY,
    TIME,
    is_known_unit,
    split_part,
    split_unit,
    unbracketed,
    words,
)
from lqoid.io._settings import (
    are_settings,
    may_be_setting,
    mention_of_level,
    starts_with_number,
    unit_setting,
)

# Above the data, a star starts a remark too. Among them, it may flag a sample.
_REMARK = re.compile(rf"{COMMENT.pattern}|\s*\*+(?:\s+|$)")
_USUAL = re.compile(rf"(?:{TIME}|{FREQUENCY}|u|y|input|output|d?h) ?\d*")
_SUMMARY = re.compile(r"(?:grand |sub ?)?totals?|sum|summe|mean|average|avg|min|max|std|rms")
_SETTING = re.compile(r"(?i)([^\d:=]*[^\d:=\s]0?)[\s:=]+([-+]?[\d.,]+(?:e[-+]?\d+)?)\s*([^\s\d]*)")
# Names of several words are aligned by wider gaps, or end with their units.
_BETWEEN_NAMES = (r"\s{2,}|\t", r"(?<=[)\]])\s+(?![(\[])")
_RULE = re.compile(r"(?=.*[-=_~*+#─═]{3})[-=_~*+#─═:|\s]+")
_OPENING = re.compile(r"(?i)\W*(?:data|begin|values)\W*")
# The rows that suffice to show how a table is written.
_PROBE = 200
# The rows below the last words within which the data must start.
_LONGEST_PREAMBLE = 10_000


@dataclass(frozen=True)
class Layout:
    """How a table is written."""

    # Between cells; " " for any run of blanks, and None in a sheet.
    delimiter: str | None
    names: list[str]
    units: list[str]
    n_columns: int
    # The cells that each row must have.
    least: int
    # The lines that hold the data.
    spans: list[range]
    # The decimal marks that the file may use.
    marks: set[str]
    # The name, number and unit of each setting that the header states.
    settings: list[tuple[str, str, str]] = field(default_factory=list)
    remark: str = ""
    # The name and the unit of each setting that states one, and a row that speaks of decibels.
    unit_fields: list[tuple[str, str]] = field(default_factory=list)
    mention_of_level: str = ""

    @property
    def line_word(self) -> str:
        """What messages call a line."""
        return "row" if self.delimiter is None else "line"

    def check(self, row: Row) -> Row:
        """Refuse a row of the data that has too few cells, or too many that are filled."""
        line, cells = row
        is_long = not is_blank(cells[self.n_columns :])
        if is_long or len(cells) < self.least:
            model = "the header has" if self.names and is_long else "most rows have"
            raise ValueError(
                f"{self.line_word} {line} has {filled_width(cells)} cell(s), where {model} "
                f"{self.n_columns if is_long else self.least}: "
                f"{' | '.join(map(str, cells))[:80]!r}. "
                "Correct it, or give delimiter= or skip_rows=."
            )
        return row


def find_layout(
    read: Callable[[int], Iterator[Row]],
    tail: list[Row],
    lines: range,
    *,
    delimiter: str | None,
    wanted: Iterable[str],
    below: Sequence[Sequence[Cell]] = (),
    line_text: Callable[[int], str] | None = None,
) -> Layout:
    """Tell the layout of the table on some `lines`.

    `read` gives the rows from a line on, and `tail` holds the last of them. `wanted` are the
    user's names, and `below` the rows of settings under the table. `line_text` gives a line as
    written, where blanks separate the cells.
    """

    def filled(first_line: int) -> Iterator[Row]:
        return (row for row in read(first_line) if row[0] < stop and not is_blank(row[1]))

    stop = lines.stop
    tail = [row for row in tail if row[0] >= lines.start and not is_blank(row[1])]
    if not tail:
        raise ValueError("it is empty.")
    tail_start = tail[0][0]
    while tail and _is_footer(tail[-1][1]):
        stop = tail.pop()[0]
    # The end of a file is data, however long the preamble, unless it holds only gaps.
    numbered = any(is_value(c) for _, row in reversed(tail) if not is_comment(row) for c in row)
    numeric, width = _typical_row(reversed(tail) if numbered else filled(lines.start))
    sought = {words(name) for name in wanted}
    start, block, above = _find_header(filled(lines.start), numeric, delimiter, sought)
    spread = [_spread(row, width, line_text) for row in block]
    is_apart = bool(block) and any(n > block[-1][0] and may_be_setting(cells) for n, cells in above)
    names, units = _names_and_units(_may_name(spread, width, sought, is_apart), sought)
    header = {row[0] for row, cells in zip(block, spread, strict=True) if cells in (names, units)}
    remark = ""
    # Between blanks, a name of two words would shift all those after it.
    if names and (len(names) != width if delimiter == " " else _is_title(names, width)):
        remark = f" {' '.join(names).strip()[:60]!r} does not name its {width} columns one by one."
        names, units = [], []
    head = itertools.takewhile(lambda row: row[0] < tail_start, filled(start))
    sample = [*itertools.islice(head, _PROBE), *tail]
    sample = [row for row in sample if row[0] >= start and not is_comment(row[1])]
    if not sample:
        raise ValueError("it has no rows of numbers below its header.")
    settings = [*(cells for line, cells in above if not (names and line in header)), *below]
    n_columns = len(names) or width
    probe = sample[:: max(1, len(sample) // _PROBE)]
    marks = decimal_marks(cell for _, cells in probe for cell in cells[:n_columns])
    layout = Layout(
        delimiter,
        names,
        list(map(unbracketed, units)),
        n_columns,
        width if delimiter else 0,
        [range(start, stop)],
        # Without proof, commas between cells imply a decimal point; semicolons leave it open.
        marks or ({".", ","} if delimiter == ";" else set()),
        _settings(above, names, units),
        remark,
        list(filter(None, map(unit_setting, settings))),
        mention_of_level(settings),
    )
    _refuse_summary(sample, layout.line_word)
    return layout


def _at(cells: Sequence[Cell], index: int) -> Cell:
    return cells[index] if index < len(cells) else ""


def _is_title(names: Sequence[str], width: int) -> bool:
    return sum(map(bool, names)) == 1 < width and not _USUAL.fullmatch(words(names[0]))


def _is_rule(cells: Sequence[Cell]) -> bool:
    """Recognise a line that is drawn under a header, such as "=====" or "-----  -----"."""
    return bool(_RULE.fullmatch(" ".join(map(str, cells))))


def _is_footer(cells: Sequence[Cell]) -> bool:
    worded = any(map(is_word, cells)) and not any(re.search(r"\d", str(cell)) for cell in cells)
    is_setting = filled_width(cells) == 1 and re.match(r"[^\W\d][^\d:=]*[:=]", str(cells[0]))
    return is_comment(cells) or worded or bool(is_setting)


def _typical_row(rows: Iterable[Row]) -> tuple[list[int], int]:
    """Give the columns that hold values in most of the first rows, and their usual width."""
    valued = (row for _, row in rows if not is_comment(row) and any(map(is_value, row)))
    data = list(itertools.islice(valued, 21))
    if not data:
        raise ValueError("it has no rows of numbers.")
    data = data[: (len(data) + 1) // 2]
    values = Counter(index for cells in data for index, cell in enumerate(cells) if is_value(cell))
    worded = Counter(index for cells in data for index, cell in enumerate(cells) if is_word(cell))
    numeric = sorted(index for index, count in values.items() if count >= worded[index])
    return numeric or sorted(values), Counter(map(filled_width, data)).most_common(1)[0][0]


def _find_header(
    rows: Iterator[Row], numeric: list[int], delimiter: str | None, sought: set[str]
) -> tuple[int, list[Row], list[Row]]:
    """Give the first line of the data, the rows of words just above it, and all rows above it.

    Whatever follows the last row of words is data, so that a spoiled first row is refused and
    not skipped as a preamble. Only rows of settings may stand between them.
    """
    head = list(itertools.islice(rows, _PROBE))
    block: list[Row] = []
    seen: list[Row] = []
    start, open_block = 0, False
    rows = itertools.chain(head, rows)
    for index, (line, cells) in enumerate(rows):
        if remark := isinstance(cells[0], str) and _REMARK.match(cells[0]):
            first = str(cells[0])[remark.end() :]
            cells = cells[1:] if delimiter == " " and not first else (first, *cells[1:])
        seen.append((line, cells))
        own = [_at(cells, column) for column in numeric]
        values = [cell for cell in own if is_value(cell)]
        worded = [cell for cell in own if is_word(cell)]
        whole = len(values) >= min(2, len(own)) and len(cells) > numeric[-1]
        # "1" is the unit of a pure number.
        units_row = open_block and worded and all(clean(cell) in ("1", "1.0") for cell in values)
        counted = index == 0 and len(own) > 1 and _counts_columns(cells, head[1:])
        # Instruments number their channels, as in "x-axis,1,2".
        asked = not block and any(words(str(cell)) in sought for cell in worded)
        if index == start and (_is_rule(cells) or (remark and is_blank(cells))):
            start += 1
        elif (
            (worded and not values) or counted or asked or (units_row and _looks_like_units(cells))
        ):
            block = [*(block[-_PROBE:] if open_block else []), seen[-1]]
            start, open_block = index + 1, True
        elif remark and index <= start + _LONGEST_PREAMBLE:
            continue
        elif (whole and not worded) or index > start + _LONGEST_PREAMBLE:
            break
        else:
            open_block = False
    if numeric[0] == 0 and start < len(seen) and starts_with_number(seen[-1][1]):
        between = [cells for _, cells in reversed(seen[start:-1])]
        if between and all(map(may_be_setting, between)) and are_settings(between):
            start = len(seen) - 1
    if start == len(seen):
        raise ValueError("it has no rows of numbers below its header.")
    return seen[start][0], block, seen[:start]


def _counts_columns(cells: Sequence[Cell], below: list[Row]) -> bool:
    """Recognise the header "0,1,2" that pandas writes over unnamed columns."""
    filled = [clean(cell) for cell in cells if clean(cell)]
    return filled == [str(number) for number in range(len(filled))] and any(
        "." in str(cell) for _, row in below for cell in row
    )


def _looks_like_units(cells: Sequence[Cell]) -> bool:
    texts = [str(cell).strip() for cell in cells]
    return any(is_known_unit(text) or re.fullmatch(r"\[.*\]|\(.*\)", text) for text in texts)


def _count_known(cells: Sequence[str], wanted: set[str]) -> int:
    """Count the usual names in a row, and twice those that the user asks for."""
    known = 0
    for cell in filter(None, cells):
        name, unit = split_unit(cell)
        known += 2 * bool({words(name), words(cell)} & wanted)
        known += bool(_USUAL.fullmatch(words(name)) or split_part(name, unit)[1])
    return known


def _are_units(cells: Sequence[str]) -> bool:
    units = [unbracketed(cell) for cell in cells if cell]
    return bool(units) and all(is_known_unit(x) or meaning_of(x) != "unknown" for x in units)


def _may_name(
    block: list[list[str]], width: int, wanted: set[str], is_apart: bool
) -> list[list[str]]:
    """Leave out the rows of words that are settings, such as "Detector,Peak", and name no columns.

    The settings reach down to the last that states a unit, or to a lone word such as "DATA". If
    numeric settings set the words apart from the data, they may all be settings.
    """
    last = max((k for k, cells in enumerate(block) if unit_setting(cells)), default=-1)
    pairs = [k for k, cells in enumerate(block) if filled_width(cells) == 2]
    if len(pairs) > 1 and _OPENING.fullmatch("".join(block[-1])):
        last = len(block)
    units = {k for k, cells in enumerate(block) if k and _are_units(cells)}

    def is_setting(index: int, cells: list[str]) -> bool:
        if unit_setting(cells) or (is_apart and any(map(is_value, cells))):
            return True
        if units & {index, index + 1}:
            return False
        names = [cell for cell in cells if not is_known_unit(cell)]
        is_unknown = _count_known(names, wanted) == 0 or filled_width(cells) < width
        return is_unknown and (is_apart or (index < last and filled_width(cells) <= 2))

    return [cells for index, cells in enumerate(block) if not is_setting(index, cells)]


def _names_and_units(block: list[list[str]], wanted: set[str]) -> tuple[list[str], list[str]]:
    """Pick the names and the units among rows that may also hold titles and group names."""
    if not block:
        return [], []

    def merit(index: int) -> tuple[int, bool, int, int]:
        known = _count_known(block[index], wanted)
        # Names differ from one another; units and group names repeat or leave gaps.
        distinct = len(set(filter(None, block[index])))
        plain = not _looks_like_units(block[index])
        known *= not "".join(block[index][:1]).endswith(":")  # as in "Date: 5 May"
        return known * (distinct > 1), plain or known > 1, distinct, -index

    best = max(range(len(block)), key=merit)
    names = block[best]
    below, above = block[best + 1 :], block[max(best - 1, 0) : best]
    for row in below + above:
        if _looks_like_units(row) and filled_width(row) <= len(names):
            return names, row
    if below and (len(below[0]) == len(names) or filled_width(below[0]) == filled_width(names)):
        return names, below[0]
    return names, []


def _spread(row: Row, width: int, line_text: Callable[[int], str] | None) -> list[str]:
    """Give the names in a row of the header, which may be separated otherwise than the data."""
    cells = [str(cell).strip() for cell in row[1]]
    if line_text:  # "Gain (dB), Phase (deg)" has two names
        cells = [cell for cell in cells if cell not in (",", ";")]
    separators: Sequence[str]
    if sum(map(bool, cells)) == 1 < width:
        text, separators = cells[0], (r"[,;\s]+", *_BETWEEN_NAMES)
    elif line_text and len(cells) > width:
        text = line_text(row[0])
        remark = _REMARK.match(text)
        text, separators = text[remark.end() if remark else 0 :].strip(), _BETWEEN_NAMES
    else:
        return cells
    splits = (re.split(separator, text) for separator in separators)
    return next((names for names in splits if len(names) == width), cells)


def _settings(above: list[Row], names: list[str], units: list[str]) -> list[tuple[str, str, str]]:
    """Gather rows like "Sample rate: 5 kHz", and the numbers that stand in the row of units."""
    texts = (" ".join(map(str, cells)).strip() for _, cells in above)
    stated = [(m[1], m[2], m[3]) for text in texts if (m := _SETTING.fullmatch(text[:200]))]
    below = [(name, cell, "") for name, cell in zip(names, units, strict=False) if is_value(cell)]
    return stated + below


def _refuse_summary(rows: list[Row], line_word: str) -> None:
    for line, cells in rows[-10:]:
        for cell in cells:
            # A label that the rows above share is a channel's name.
            if _SUMMARY.fullmatch(clean(cell).rstrip(":")):
                if sum(cell in other for _, other in rows) == 1:
                    raise ValueError(
                        f"{line_word} {line} is marked {str(cell).strip()!r}: it is a summary, "
                        "not a sample. Remove it."
                    )
                break
