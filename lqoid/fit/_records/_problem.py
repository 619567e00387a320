"""The records of a fit: centred, scaled, and for a search thinned out."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander

from lqoid.fit._records._colour import MOST_LAGS
from lqoid.fit._records._states import BLOCK, Track
from lqoid.samples import Segment

# A thinned problem keeps this many blocks in a row.
_STRETCH = 16
# A channel whose deviation is below this share of its peak is constant but for round-off.
_CONSTANT = 1e-13
# Sample times that agree to this differ by rounding, and their records share a track.
_STEP_RTOL = 1e-6
# Thinning saves too little if it keeps more than this share. It is given up if an output gets less
# than one in this many of the samples asked for.
_MOST_KEPT, _MOST_SHORTFALL = 0.7, 4
# A polynomial of this degree follows the free decay of a slow state through a record.
_TREND_DEGREE = 4


@dataclass(frozen=True)
class Scaling:
    """The centre and the size of each channel."""

    centre: np.ndarray
    size: np.ndarray

    @classmethod
    def of(cls, signals: Sequence[np.ndarray]) -> Scaling:
        """Measure signals of shape (nt, channels). A constant one is sized by its value."""
        values = np.vstack(signals)
        peak = np.nanmax(np.abs(values), axis=0)
        peak[peak == 0] = 1.0
        centre, spread = np.nanmean(values / peak, axis=0), np.nanstd(values / peak, axis=0)
        return cls(centre * peak, np.where(spread > _CONSTANT, spread, 1.0) * peak)

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        return (signal - self.centre) / self.size


@dataclass(frozen=True)
class Part:
    """A track, its blocks in use, and its place among all records, gaps and rows."""

    track: Track
    blocks: np.ndarray
    records: slice
    gaps: slice
    rows: slice

    @cached_property
    def wait(self) -> np.ndarray:
        """For each block of the track, how many blocks later the next one in use comes."""
        everything = np.arange(len(self.track.record))
        later = np.append(self.blocks, np.iinfo(np.intp).max)
        return later[np.searchsorted(self.blocks, everything)] - everything


@dataclass(frozen=True)
class Chunk:
    """Some of a part's blocks in use, and their rows, the first `halo` shared with the last."""

    part: int
    blocks: slice
    rows: slice
    halo: int


class Problem:
    """Records, with time in units of the shortest `dt`.

    Attributes
    ----------
    y, measured : ndarray of shape (p, rows)
        The blocks in use, end to end. `y` is zero where it is not `measured`.
    is_alike : bool
        Whether all outputs are measured at the same rows.
    members : list of list of int
        The numbers of the records in each part.
    gap_variances : ndarray
        For each missing input, the expected squared error of its interpolation.
    """

    def __init__(self, records: Sequence[Segment]) -> None:
        self.dt = min(part.dt for part in records)
        self.input_scaling = Scaling.of([part.u for part in records])
        self.output_scaling = Scaling.of([part.y for part in records])
        self.n_inputs, self.n_outputs = records[0].u.shape[1], records[0].y.shape[1]
        self.n_records = len(records)
        self.duration = max(len(part.u) * part.dt / self.dt for part in records)
        self.records = records
        by_step: dict[float, list[int]] = {}
        for number, part in enumerate(records):
            step = part.dt / self.dt
            step = next((s for s in by_step if abs(s - step) < _STEP_RTOL * step), step)
            by_step.setdefault(step, []).append(number)
        self.members = list(by_step.values())
        tracks = [Track([self.scaled(k) for k in alike], step) for step, alike in by_step.items()]
        self.gap_variances = np.concatenate([track.gap_variances for track in tracks])
        selection = [(t, np.flatnonzero(~np.isnan(t.outputs).all(axis=1))) for t in tracks]
        y = np.vstack([track.outputs[blocks] for track, blocks in selection])
        y = np.ascontiguousarray(y.reshape(-1, self.n_outputs).T)
        self.y, self.measured = np.nan_to_num(y), ~np.isnan(y)
        self._use(selection)

    def scaled(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the inputs and the outputs of one record."""
        return self.input_scaling(self.records[number].u), self.output_scaling(
            self.records[number].y
        )

    def _use(self, selection: list[tuple[Track, np.ndarray]]) -> None:
        self.parts, ends = [], np.zeros(3, dtype=int)
        for track, blocks in selection:
            starts = ends
            ends = ends + np.array([len(track.first), len(track.gaps), BLOCK * len(blocks)])
            self.parts.append(Part(track, blocks, *map(slice, starts, ends)))
        self.counts = self.measured.sum(axis=1)
        self.is_alike = bool(np.all(self.measured == self.measured[0]))
        vars(self).pop("depth", None)

    def thinned(self, n_samples: int) -> Problem:
        """Keep about `n_samples` of each output, in stretches from all over the records.

        The states still follow every input, so a long memory loses nothing.
        """
        share = n_samples / max(self.counts.min(), 1)
        if share > _MOST_KEPT:
            return self
        kept = [np.arange(len(part.blocks)) // _STRETCH * share % 1 < share for part in self.parts]
        rows, subset = np.repeat(np.concatenate(kept), BLOCK), copy.copy(self)
        subset.y, subset.measured = self.y[:, rows], self.measured[:, rows]
        subset._use([(p.track, p.blocks[own]) for p, own in zip(self.parts, kept, strict=True)])
        return subset if subset.counts.min() > n_samples / _MOST_SHORTFALL else self

    def with_outputs(self, y: np.ndarray) -> Problem:
        """Give the problem with other outputs (p, rows) at the same samples."""
        other = copy.copy(self)
        other.y = y * self.measured
        return other

    @cached_property
    def depth(self) -> np.ndarray:
        """For each sample (p, rows), the unbroken ones before it, up to `MOST_LAGS`; -1 if none."""
        rows = np.arange(self.y.shape[1], dtype=np.int32)
        follows = np.ones(self.y.shape, dtype=bool)
        follows[:, 1:] = self.measured[:, :-1]
        for part in self.parts:
            is_next = np.diff(part.blocks, prepend=-2) == 1
            follows[:, part.rows][:, ::BLOCK] &= is_next & (part.track.position[part.blocks] > 0)
        depth = rows - np.maximum.accumulate(np.where(follows, 0, rows), axis=1)
        return np.where(self.measured, np.minimum(depth, MOST_LAGS), -1).astype(np.int8)

    def chunks(self, n_rows: int, lags: int = 0) -> Iterator[Chunk]:
        """Go through the rows, about `n_rows` at a time, each with at least `lags` earlier ones."""
        count = max(n_rows // BLOCK, 1)
        for number, part in enumerate(self.parts):
            for first in range(0, len(part.blocks), count):
                back = min(first, -(-lags // BLOCK))
                ends = np.array([first - back, min(first + count, len(part.blocks))])
                rows = slice(*(part.rows.start + BLOCK * ends))
                yield Chunk(number, slice(*ends), rows, BLOCK * back)

    def unpack(self, values: np.ndarray) -> list[np.ndarray]:
        """Lay values (k, rows) out as the records are, (nt, k) each; NaN outside the rows."""
        found = {}
        for part, members in zip(self.parts, self.members, strict=True):
            blocks = np.full((len(part.track.record), BLOCK, len(values)), np.nan)
            blocks[part.blocks] = values[:, part.rows].T.reshape(-1, BLOCK, len(values))
            for number, first in zip(members, part.track.first, strict=True):
                found[number] = blocks[first:].reshape(-1, len(values))[
                    : len(self.records[number].u)
                ]
        return [found[number] for number in range(self.n_records)]

    def detrended(self, values: np.ndarray) -> np.ndarray:
        """Take a polynomial from each record of values (p, rows) that are zero unless measured."""
        left = values.copy()
        for part in self.parts:
            starts = np.flatnonzero(np.diff(part.track.record[part.blocks], prepend=-1))
            for blocks in np.split(np.arange(len(part.blocks)), starts[1:]):
                times = (BLOCK * part.blocks[blocks, None] + np.arange(BLOCK)).ravel()
                rows = part.rows.start + BLOCK * blocks[0] + np.arange(len(times))
                powers = legvander(2 * (times - times[0]) / np.ptp(times) - 1, _TREND_DEGREE)
                for own, measured in zip(left, self.measured, strict=True):
                    known = powers[measured[rows]]
                    used = rows[measured[rows]]
                    own[used] -= known @ np.linalg.lstsq(known, own[used], rcond=None)[0]
        return left

    def rest_state(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        """Give the state of rest, as seen from the steady state under the mean input."""
        return np.linalg.solve(A, B @ (self.input_scaling.centre / self.input_scaling.size))
