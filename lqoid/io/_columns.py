"""The form that every format is brought to: named columns, and the user's words about them."""

import functools
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from lqoid._warnings import warn
from lqoid.io import _limits
from lqoid.io._cells import MISSING, Cell, clean, is_time, parse_numbers
from lqoid.io._names import split_unit, words

Key = str | int
Keys = Key | Sequence[Key]
Value = Keys | Mapping[str, Key]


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


class Column:
    """A named array of a binary file. It is converted only when it is used."""

    def __init__(self, header: str, values: np.ndarray, unit: str | None = None) -> None:
        self.header = " ".join(unicodedata.normalize("NFC", header).split())
        self.name, own_unit = split_unit(self.header)
        self.unit = own_unit or unit
        # MATLAB stores a vector as a matrix.
        self.values = values.ravel() if np.squeeze(values).ndim < 2 else values

    @property
    def words(self) -> str:
        """The name to recognise: that of the field, for a variable inside a struct."""
        return words(self.name.rpartition(".")[2])

    def where(self, row: int) -> str:
        """Describe an entry for a message."""
        return f"entry {row} of {self.header!r}"

    def numbers(self) -> np.ndarray:
        """Give the values as floats or complex numbers, with NaN for missing ones."""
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

    def labels(self) -> list[str]:
        """Give the values as trimmed text, "" for missing ones."""
        return list(map(functools.cache(_label), self.values.ravel().tolist()))

    def holds_stamps(self) -> bool:
        """Tell whether the entries are dates or clock times in text."""
        probe = self.values.ravel()[:50].tolist()
        return any(isinstance(cell, str) and is_time(cell) for cell in probe)

    def refuse(self, wrong: np.ndarray, cause: str) -> None:
        """Raise an error about the first entry that is `wrong`, if any is."""
        if wrong.any():
            raise ValueError(f"{self.where(int(np.argmax(wrong)))} {cause}.")


@dataclass(frozen=True)
class Spelling:
    """What the columns of one table share: line numbers, and how numbers and names are written."""

    lines: Sequence[int]
    line_word: str
    decimal: str | None
    usual_marks: set[str]
    guessed_encoding: bool


class TableColumn(Column):
    """A column of a text file or a sheet."""

    def __init__(
        self, header: str, cells: Sequence[Cell], unit: str | None, spelling: Spelling
    ) -> None:
        super().__init__(header, np.array(cells, dtype=object), unit)
        self.spelling = spelling
        self._numbers: np.ndarray | None = None

    def where(self, row: int) -> str:
        return f"{self.spelling.line_word} {self.spelling.lines[row]}, column {self.header!r},"

    def numbers(self) -> np.ndarray:
        if self._numbers is None:
            self._check_encoding(f"{self.header} {self.unit or ''}".strip())
            self._numbers = parse_numbers(
                self.values.tolist(), self.spelling.decimal, self.spelling.usual_marks, self.where
            )
        return self._numbers

    def labels(self) -> list[str]:
        labels = super().labels()
        self._check_encoding(next((label for label in labels if not label.isascii()), ""))
        return labels

    def _check_encoding(self, text: str) -> None:
        # The signs of units are the same in the Windows code pages.
        if self.spelling.guessed_encoding and re.search(r"[^\x00-\x7f°µ±²³]", text):
            warn(
                "encoding",
                f"The file is not UTF-8, and was read as Windows-1252. If {text!r} is misspelled, "
                "give encoding=. The numbers are not affected.",
            )


def _label(cell: object) -> str:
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
    # What a number picks, if not the items: the columns of a file's only matrix.
    numbered: list[Column] = field(default_factory=list)
    # Lines of bare separators among the data, which may be missing samples or mere spacing.
    emptied_lines: list[int] = field(default_factory=list)
    # What the file holds that cannot be read.
    remark: str = ""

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
            numbers = [self.items.index(column) for column in found]
            raise ValueError(f"{key!r} names the columns {numbers}. Give one by its number. {self}")
        if found:
            return found[0]
        numbered = self.numbered or self.items
        if str(keys[0]).isdecimal() and int(keys[0]) < len(numbered):
            return numbered[int(keys[0])]
        raise ValueError(f"there is no column {keys[0]!r}. {self}")

    def named(self, key: str) -> list[Column]:
        """Give the columns that match a name best."""
        tests: list[Callable[[Column], bool]] = [
            lambda column: key.strip() in (column.header, column.name),
            lambda column: words(key) in (words(column.header), words(column.name)),
            lambda column: words(key) == column.words,
        ]
        return next((found for test in tests if (found := list(filter(test, self.items)))), [])

    def matching(self, pattern: str) -> list[Column]:
        """Give the columns whose words match a pattern."""
        return [column for column in self.items if re.fullmatch(pattern, column.words)]

    def only(self, found: Sequence[Column], argument: str) -> Column | None:
        """Give the one column among those found, or ask for the argument that picks it."""
        if len(found) > 1:
            headers = [column.header for column in found]
            example = headers[0] if len(set(headers)) > 1 else self.items.index(found[0])
            raise ValueError(
                f"each of {headers} could be the {argument}. Give {argument}={example!r}, or "
                f"another. {self}"
            )
        return found[0] if found else None
