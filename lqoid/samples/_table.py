"""One kernel variable, read by coordinate, a tile at a time."""

import math
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field
from itertools import accumulate, pairwise, product
from typing import Any

import numpy as np

from lqoid.samples._grids import group, locate

Discard = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_TILE_BYTES = 2**27
_CHANNEL_AXES = {"output": 2, "input1": 3, "input": 4, "input2": 4}


@dataclass(frozen=True)
class Stored:
    """A named array that may be lazy: only its slices are read. `chunks` are by dimension."""

    name: str
    array: Any
    dims: tuple[str, ...]
    chunks: Mapping[Any, tuple[int, ...]] = field(default_factory=dict)


class _Axis:
    """A coordinate in any order and with repeats."""

    def __init__(self, values: np.ndarray, merge_rtol: float, rtol: float) -> None:
        self.rtol = max(rtol, merge_rtol)
        self.grid, labels = group(values, merge_rtol)
        order = np.argsort(labels, kind="stable")
        repeat = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
        # One column for each repeat; the extra last row answers for absent values.
        self._slots = np.full((len(self.grid) + 1, repeat.max() + 1), -1)
        self._slots[labels[order], repeat] = order

    def slots(self, values: np.ndarray) -> np.ndarray:
        return self._slots[locate(self.grid, values, self.rtol)]


class Table:
    """Samples of a kernel as ``(n1, n2, p, m1, m)`` arrays, however the dataset stores them.

    A first-order kernel is a table with the single row 0 and ``m1 = 1``. Repeats are averaged,
    symmetries fill what they can, and NaN marks the rest. A lazy variable is never loaded whole.

    Parameters
    ----------
    variable : the samples.
    axes : the values of its one or two sampled dimensions, by name.
    conjugate : whether negating every coordinate conjugates the value.
    mirror : whether swapping the two arguments, and the inputs, keeps the value.
    rtol : relative tolerance of look-ups.
    """

    def __init__(
        self,
        variable: Stored,
        axes: dict[str, np.ndarray],
        *,
        conjugate: bool,
        mirror: bool,
        rtol: float,
    ) -> None:
        self.name, self._variable = variable.name, variable
        self._conjugate, self._mirror = conjugate, mirror
        self._discard: Discard | None = None
        self._gain: np.ndarray | None = None
        self._dims: list[str | None] = [None] * (2 - len(axes)) + list(axes)
        # Divided differences cannot tell close frequencies apart; close times do no harm.
        merge_rtol = 1e-8 if conjugate else 1e-13
        self._axes = [
            _Axis(axes.get(dim or "", np.zeros(1)), merge_rtol, rtol) for dim in self._dims
        ]
        places = {**_CHANNEL_AXES, **{dim: i for i, dim in enumerate(self._dims) if dim}}
        self._places = [places[dim] for dim in variable.dims]
        sizes = dict(zip(self._places, variable.array.shape, strict=True))
        self._shape = tuple(sizes.get(place, 1) for place in range(5))
        self.channels = self._shape[2:]
        self.dtype = complex if conjugate and not self.name.endswith("std") else float

    @classmethod
    def from_array(
        cls, values: np.ndarray, rows: np.ndarray, columns: np.ndarray, rtol: float
    ) -> "Table":
        """Wrap a full ``(n1, n2, p, m1, m)`` array."""
        variable = Stored("table", values, ("a", "b", "output", "input1", "input2"))
        axes = {"a": rows, "b": columns}
        return cls(variable, axes, conjugate=np.iscomplexobj(values), mirror=False, rtol=rtol)

    @property
    def grids(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct stored coordinates of the rows and of the columns."""
        return self._axes[0].grid, self._axes[1].grid

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the samples on the grid `rows` x `columns`."""
        values = self._with_conjugates(rows, columns)
        if self._mirror and np.isnan(values).any():
            image = self._with_conjugates(columns, rows).transpose(1, 0, 2, 4, 3)
            values = np.where(np.isnan(values), image, values)
        if self._discard is not None:
            values[self._discard(rows, columns, values)] = np.nan
        return values

    def without(self, discard: Discard) -> "Table":
        """Return this table without the samples that ``discard(rows, columns, values)`` marks."""
        other = copy(self)
        other._discard = discard
        return other

    def times(self, gain: np.ndarray) -> "Table":
        """Return this table multiplied by a gain that broadcasts over ``(p, m1, m)``."""
        other = copy(self)
        other._gain = gain if self._gain is None else self._gain * gain
        return other

    def stored(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the samples that are stored at these very coordinates."""
        row_slots, column_slots = self._axes[0].slots(rows), self._axes[1].slots(columns)
        values = self._gather(row_slots.ravel(), column_slots.ravel())
        if self._gain is not None:
            values *= self._gain
        if values.shape[:2] == (len(rows), len(columns)):
            return values
        return _mean(values.reshape(*row_slots.shape, *column_slots.shape, *self.channels), (1, 3))

    def scan(self) -> tuple[bool, bool]:
        """Read every sample once; tell whether any is nonzero, and whether any is missing."""
        nonzero = missing = False
        for bounds in self._tiles():
            tile = self._read(*bounds)
            flat = tile.ravel(order="K")
            with np.errstate(all="ignore"):
                energy = np.vdot(flat, flat) if flat.dtype.kind in "fc" else np.nan
            if np.isfinite(energy) and energy != 0:
                nonzero = True
                continue
            if np.isinf(flat).any():
                raise ValueError(
                    f"{self.name!r} holds an infinite value; mark a missing sample with NaN."
                )
            absent = np.isnan(flat)
            missing |= bool(absent.any())
            nonzero |= bool(flat[~absent].any())
        return nonzero, missing

    def _with_conjugates(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        values = self.stored(rows, columns)
        if self._conjugate and (self._axes[0].slots(-rows) >= 0).any():
            values = _mean(np.stack([values, self.stored(-rows, -columns).conj()]), (0,))
        return values

    def _tiles(self) -> Iterator[tuple[tuple[int, int], ...]]:
        """Cover the table with tiles of bounded size, made of whole chunks where those fit."""
        chunks = self._variable.chunks
        sizes = [chunks.get(dim, (n,)) for dim, n in zip(self._dims, self._shape, strict=False)]
        slow = next(place for place in self._places if place < 2)
        points = _TILE_BYTES // (self._variable.array.dtype.itemsize * math.prod(self.channels))
        edges = {
            1 - slow: _edges(sizes[1 - slow], max(points // max(sizes[slow]), *sizes[1 - slow]))
        }
        edges[slow] = _edges(sizes[slow], max(1, points // max(np.diff(edges[1 - slow]))))
        return product(pairwise(edges[0]), pairwise(edges[1]))

    def _read(self, *bounds: tuple[int, int]) -> np.ndarray:
        window = {dim: slice(*b) for dim, b in zip(self._dims, bounds, strict=True) if dim}
        tile = self._variable.array[tuple(window.get(d, slice(None)) for d in self._variable.dims)]
        tile = np.asarray(tile).transpose(np.argsort(self._places))
        return np.expand_dims(tile, tuple(set(range(5)) - set(self._places)))

    def _gather(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        values = np.empty((len(rows), len(columns), *self.channels), self.dtype)
        values[rows < 0] = values[:, columns < 0] = np.nan
        for (top, bottom), (left, right) in self._tiles():
            i = np.flatnonzero((rows >= top) & (rows < bottom))
            if not len(i):
                continue
            j = np.flatnonzero((columns >= left) & (columns < right))
            if not len(j):
                continue
            top, left = rows[i].min(), columns[j].min()
            tile = self._read((top, rows[i].max() + 1), (left, columns[j].max() + 1))
            wanted = columns[j] - left
            targets = slice(None) if len(j) == len(columns) else j
            # Row by row is several times faster than indexing both axes at once.
            for target, source in zip(i, rows[i] - top, strict=True):
                values[target, targets] = tile[source][wanted]
        return values


def _edges(chunks: tuple[int, ...], longest: int) -> list[int]:
    """Join short chunks and cut long ones, into runs of at most `longest`."""
    edges = [0]
    for start, stop in pairwise(accumulate(chunks, initial=0)):
        if stop - edges[-1] > longest:
            edges += range(start if start > edges[-1] else start + longest, stop, longest)
    return [*edges, sum(chunks)]


def _mean(values: np.ndarray, axis: tuple[int, ...]) -> np.ndarray:
    """Average what is not NaN; unlike `np.nanmean`, stay quiet where all is."""
    present = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.where(present, values, 0).sum(axis) / present.sum(axis)
