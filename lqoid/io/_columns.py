"""The form that every format is brought to: named columns, and the user's words about them."""

import copy
import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from lqoid._support import warn
from lqoid.io import _limits
from lqoid.io._cells import (
    MISSING,
    Cells,
    as_list,
    choose_mark,
    clean,
    is_complex,
    is_time,
    parse_numbers,
)
from lqoid.io._names import field_name, is_known_unit, signs_agree, split_sign, split_unit, words

Key = str | int
Keys = Key | Sequence[Key]
Value = Keys | Mapping[str, Keys]

# The entries that are handled at a time, and those that show what a column holds.
_CHUNK = 2**16
_PROBE = 50


@dataclass(frozen=True)
class Options:
    """The arguments of `read_data` that say what the columns mean."""

    u: Keys | None = None
    y: Keys | None = None
    time: Keys | None = None
    dt: float | None = None
    record: Key | None = None
    hold: str | None = None
    h1: Value | None = None
    h2: Value | None = None
    frequency: Keys | None = None
    units: str | Mapping[Key, str] | None = None
    dayfirst: bool | None = None
    grid: str | None = None
    power: Value | None = None

    def named_columns(self, *names: str) -> list[Key]:
        """List the columns that some arguments give; by default, all that do."""
        keys: list[Key] = []
        for name in names or ("u", "y", "time", "record", "h1", "h2", "power", "frequency"):
            if (given := getattr(self, name)) is not None:
                for part in given.values() if isinstance(given, Mapping) else [given]:
                    keys += as_keys(part)
        return keys


class Column:
    """A named array of a binary file. It is converted only when it is used."""

    def __init__(self, header: str, values: np.ndarray, unit: str | None = None) -> None:
        self.header = " ".join(unicodedata.normalize("NFC", header).split())
        self.name, self.unit = split_unit(self.header)
        # Whether the header ends in brackets that hold no unit, as "Accel (X)" does.
        self.is_qualified = False
        if self.unit and re.fullmatch(r"[+-]?[XYZxyz]", self.unit):
            self.unit, self.is_qualified = None, True
        if not (self.unit and is_known_unit(self.unit)):
            self.state_unit(unit)
        # MATLAB stores a vector as a matrix.
        self.values = values.ravel() if np.squeeze(values).ndim < 2 else values
        self._negated = False
        # The units that the file states for any column in a role, such as "time".
        self.role_units: dict[str, str] = {}
        # A line of the header that speaks of decibels, without saying of which column.
        self.mention_of_level = ""
        # Whether the unit is the user's, and so overrules what the name says.
        self.is_unit_given = False
        # What the format says that a spectrum holds, if it does.
        self.quantity: Literal["magnitude", "power"] | None = None
        # Whether this axis runs through its frequencies again for each of several spectra.
        self.is_repeated = False

    def state_unit(self, unit: str | None) -> None:
        """Take the unit that the file states apart from the name, if it does."""
        if unit:
            self.is_qualified |= self.unit not in (None, unit)
            self.unit = unit

    @property
    def group(self) -> str:
        """The struct or group that holds the column, with a final dot; else nothing."""
        return self.name.removesuffix(field_name(self.name))

    @property
    def words(self) -> str:
        """The name to recognise: that of the field, for a variable inside a struct."""
        return words(field_name(self.name))

    def where(self, row: int) -> str:
        """Describe an entry for a message."""
        return f"entry {row} of {self.header!r}"

    def unsigned(self) -> "Column":
        """Give the column of the quantity itself, where this one holds "-Im(Z)" or the like."""
        negative, name = split_sign(self.name)
        if not negative:
            return self
        column = copy.copy(self)
        column.name, column._negated = name, True
        return column

    def numbers(self) -> np.ndarray:
        """Give the values as floats or complex numbers, with NaN for missing ones."""
        return -self._numbers() if self._negated else self._numbers()

    def _numbers(self) -> np.ndarray:
        if self.values.dtype.kind not in "biufc":
            raise ValueError(f"{self.header!r} must hold numbers; it holds {self.values.dtype}.")
        if self.values.dtype.kind in "fc":
            return self.values
        _limits.check_size(8 * self.values.size, _limits.MAX_ARRAY_BYTES, repr(self.header))
        return self.values.astype(float)

    def real(self, *, level: bool = False) -> np.ndarray:
        """Give real values, none infinite; but a `level` in dB may be minus infinity."""
        values = self.numbers()
        if values.dtype.kind == "c":
            self.refuse(values.imag != 0, "is complex, where a real number is needed")
            values = values.real
        self.refuse(np.isposinf(values) if level else np.isinf(values), "is infinite")
        return values

    def cells(self) -> Iterator[Cells]:
        """Yield the entries, some at a time."""
        flat = self.values.ravel()
        return (flat[start : start + _CHUNK] for start in range(0, flat.size, _CHUNK))

    def stamps(self) -> Iterator[Cells]:
        """Yield the entries for `parse_stamps`, which also takes arrays of bytes."""
        return self.cells()

    def texts(self, rows: np.ndarray) -> list[str]:
        """Give the entries in some increasing rows as trimmed text, "" for missing ones."""
        return list(map(functools.cache(label), self.values.ravel()[rows].tolist()))

    def text(self, row: int) -> str:
        """Give one entry as trimmed text."""
        return self.texts(np.array([row]))[0]

    def factorize(self) -> tuple[list[str], np.ndarray]:
        """Give the distinct entries as trimmed text, "" for missing, and each entry's index."""
        # Labels come in runs, and only the first of each run is spelled out.
        is_start = np.concatenate([[True], *self._changes()])
        starts = np.flatnonzero(is_start)
        labels: dict[str, int] = {}
        codes = [labels.setdefault(text, len(labels)) for text in self.texts(starts)]
        return list(labels), np.repeat(
            np.array(codes, np.int32), np.diff(starts, append=len(is_start))
        )

    def _changes(self) -> Iterator[np.ndarray]:
        """Yield whether each entry but the first may differ from the one before."""
        flat = self.values.ravel()
        yield flat[1:] != flat[:-1]

    def first_texts(self) -> list[str]:
        """Give those of the first entries that are text."""
        return [cell for cell in as_list(next(self.cells(), [])[:_PROBE]) if isinstance(cell, str)]

    def holds_stamps(self) -> bool:
        """Tell whether the entries are dates or clock times in text."""
        return any(map(is_time, self.first_texts()))

    def holds_complex(self) -> bool:
        """Tell whether the entries are complex numbers."""
        return self.values.dtype.kind == "c" or any(map(is_complex, self.first_texts()))

    def refuse(self, wrong: np.ndarray, cause: str) -> None:
        """Raise an error about the first entry that is `wrong`, if any is."""
        if wrong.any():
            raise ValueError(f"{self.where(int(np.argmax(wrong)))} {cause}.")


class UnreadableColumn(Column):
    """A column that is refused for some `cause` if it is used. The others can still be read."""

    cause: str

    def _numbers(self) -> np.ndarray:
        raise ValueError(self.cause)


class SpelledColumn(Column):
    """A column whose cells may be texts that spell numbers.

    `decimal` is the user's decimal mark, and `marks` are those that the file may use.
    """

    def __init__(
        self,
        header: str,
        values: np.ndarray,
        unit: str | None,
        decimal: str | None,
        marks: set[str],
    ) -> None:
        super().__init__(header, values, unit)
        self.decimal, self.marks = decimal, marks
        self._converted: np.ndarray | None = None

    def _numbers(self) -> np.ndarray:
        if self._converted is None:
            self._converted = self._convert()
        return self._converted

    def _mark(self) -> str:
        cells = enumerate(cell for some in self.cells() for cell in as_list(some))
        return self.decimal or choose_mark(cells, self.marks, self.where)

    def _convert(self) -> np.ndarray:
        mark, start, pieces = self._mark(), 0, []
        for cells in self.cells():
            pieces.append(parse_numbers(as_list(cells), mark, lambda row: self.where(start + row)))  # noqa: B023
            start += len(cells)
        return np.concatenate(pieces)


def label(cell: object) -> str:
    """Give an entry as trimmed text, "" if it is missing."""
    if isinstance(cell, float):
        return "" if np.isnan(cell) else f"{cell:.15g}"
    return "" if clean(str(cell)) in MISSING else unicodedata.normalize("NFC", str(cell).strip())


def as_keys(keys: Keys) -> list[Key]:
    """Make a list of one key or several."""
    listed = list(keys) if isinstance(keys, list | tuple | range | np.ndarray) else [keys]
    if not listed or not all(
        isinstance(key, str | int | np.integer) and not isinstance(key, bool) for key in listed
    ):
        raise TypeError(
            f"Columns are given by name or by number, alone or in a list; got {keys!r}."
        )
    return listed  # type: ignore[return-value]


@dataclass
class Columns:
    """The columns of a file."""

    items: list[Column]
    # What a number picks, if not the items: the columns of a table, or of a file's only matrix.
    numbered: dict[int, Column] = field(default_factory=dict)
    # Lines of bare separators among the data, which may be missing samples or mere spacing.
    emptied_lines: list[int] = field(default_factory=list)
    # What the file holds that cannot be read.
    remark: str = ""
    # The single numbers that a header states.
    settings: list[Column] = field(default_factory=list)
    # Where the grid is among the axes of an array, if the format tells.
    grid: Literal["first"] | None = None
    # The name and the text of each field or setting that may state a unit.
    unit_fields: list[tuple[str, str]] = field(default_factory=list)
    # Attributes for the dataset, where the format knows better than its columns show.
    attrs: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.numbered = self.numbered or dict(enumerate(self.items))
        counts = Counter(column.name for column in self.items)
        for column in self.items:
            if column.is_qualified and counts[column.name] > 1:
                column.name = column.header

    def __str__(self) -> str:
        names = [repr(column.header[:40]) for column in self.items[:30]]
        more = f" and {len(self.items) - 30} more" if len(self.items) > 30 else ""
        return f"It has {', '.join(names) or 'no numeric arrays'}{more}.{self.remark}"

    def find(self, key: Keys) -> Column:
        """Give the column of that name, in any letter case, or of that number, from 0."""
        keys = as_keys(key)
        if len(keys) > 1:
            raise ValueError(f"expected one column; got {key!r}.")
        found = self.named(keys[0]) if isinstance(keys[0], str) else []
        if len(found) > 1:
            numbers = self._numbers_of(found)
            raise ValueError(f"{key!r} names the columns {numbers}. Give one by its number. {self}")
        if found:
            return found[0]
        if str(keys[0]).isdecimal() and int(keys[0]) in self.numbered:
            return self.numbered[int(keys[0])]
        raise ValueError(f"there is no column {keys[0]!r}. {self}")

    def named(self, key: str) -> list[Column]:
        """Give the columns that match a name best."""
        tests: list[Callable[[Column], bool]] = [
            lambda column: key.strip() in (column.header, column.name),
            # Primes tell Z' from Z'', and words leave them out.
            lambda column: "'" in key and key.lower() == split_sign(column.name)[1].lower(),
            lambda column: words(key) in (words(column.header), words(column.name)),
            lambda column: words(key) == column.words,
        ]
        items = self.signed_as(key)
        return next((found for test in tests if (found := list(filter(test, items)))), [])

    def signed_as(self, key: str) -> list[Column]:
        """Leave out the columns whose signs contradict a name: "12-Z" is not "12+Z"."""
        return [column for column in self.items if signs_agree(key, column.header)]

    def matching(self, pattern: str) -> list[Column]:
        """Give the columns whose words match a pattern."""
        return [column for column in self.items if re.fullmatch(pattern, column.words)]

    def only(self, found: Sequence[Column], argument: str) -> Column | None:
        """Give the one column among those found, or ask for the argument that picks it."""
        if len(found) > 1:
            headers = [column.header for column in found]
            numbers = self._numbers_of(found) if len(set(headers)) == 1 else []
            example = numbers[0] if numbers else headers[0]
            raise ValueError(
                f"each of {headers} could be the {argument}. Give {argument}={example!r}, or "
                f"another. {self}"
            )
        return found[0] if found else None

    def warn_of_emptied_lines(self) -> None:
        """Warn of skipped lines, for samples whose times come from counting them."""
        if self.emptied_lines:
            warn(
                "empty-line",
                f"Line {self.emptied_lines[0]} has only empty cells, and was skipped. If it is "
                "a missing sample, write NaN in it, or the later samples come one step early.",
            )

    def _numbers_of(self, found: Sequence[Column]) -> list[int]:
        return [number for number, column in self.numbered.items() if column in found]
