"""The records of a fit: centred, scaled, and for a search thinned out."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lqoid.fit._records._states import BLOCK, Stepper, Track

Record = tuple[np.ndarray, np.ndarray, float]
# A thinned problem keeps this many blocks in a row.
_STRETCH = 8
_MOST_NOISE_LAGS = 8
# A channel whose deviation is below this share of its peak is constant but for round-off.
_CONSTANT = 1e-13
# Sample times that agree to this differ by rounding, and their records share a track.
_STEP_RTOL = 1e-6
# Thinning saves too little if it keeps more than this share. It is given up if an output gets less
# than one in this many of the samples asked for.
_MOST_KEPT, _MOST_SHORTFALL = 0.7, 4
# A lag of the noise model needs this many samples, and must leave this share of them in unbroken
# runs, so that the model neither fits chance nor rests on a few stretches.
_SAMPLES_PER_LAG, _LEAST_IN_RUNS = 50, 0.6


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


class Problem:
    """Records ``(u, y, dt)``, with time in units of the shortest `dt`.

    Attributes
    ----------
    y, measured : ndarray of shape (p, rows)
        The blocks in use, end to end. `y` is zero where it is not `measured`.
    gap_variances : ndarray
        For each missing input, the expected squared error of its interpolation.
    """

    def __init__(self, records: Sequence[Record]) -> None:
        self.dt = min(dt for _, _, dt in records)
        self.input_scaling = Scaling.of([u for u, _, _ in records])
        self.output_scaling = Scaling.of([y for _, y, _ in records])
        self.n_inputs, self.n_outputs = records[0][0].shape[1], records[0][1].shape[1]
        self.n_records = len(records)
        self.duration = max(len(u) * dt / self.dt for u, _, dt in records)
        by_step: dict[float, list[tuple[np.ndarray, np.ndarray]]] = {}
        for u, y, dt in records:
            step = next(
                (s for s in by_step if abs(s * self.dt - dt) < _STEP_RTOL * dt), dt / self.dt
            )
            by_step.setdefault(step, []).append((self.input_scaling(u), self.output_scaling(y)))
        tracks = [Track(alike, step) for step, alike in by_step.items()]
        self.gap_variances = np.concatenate([track.gap_variances for track in tracks])
        self._use([(t, np.flatnonzero(~np.isnan(t.outputs).all(axis=1))) for t in tracks])

    def _use(self, selection: list[tuple[Track, np.ndarray]]) -> None:
        self.parts, ends = [], np.zeros(3, dtype=int)
        for track, blocks in selection:
            starts, ends = (
                ends,
                ends + np.array([len(track.first), len(track.gaps), BLOCK * len(blocks)]),
            )
            self.parts.append(Part(track, blocks, *map(slice, starts, ends)))
        y = np.vstack([track.outputs[blocks] for track, blocks in selection])
        self.y = y.reshape(-1, self.n_outputs).T.copy()
        self.measured = ~np.isnan(self.y)
        self.y[~self.measured] = 0.0
        self.counts = self.measured.sum(axis=1)
        vars(self).pop("runs", None)

    def thinned(self, n_samples: int) -> Problem:
        """Keep about `n_samples` of each output, in stretches from all over the records.

        The states still follow every input, so a long memory loses nothing.
        """
        share = n_samples / max(self.counts.min(), 1)
        if share > _MOST_KEPT:
            return self
        subset = copy.copy(self)
        subset._use(
            [
                (
                    part.track,
                    part.blocks[np.arange(len(part.blocks)) // _STRETCH * share % 1 < share],
                )
                for part in self.parts
            ]
        )
        return subset if subset.counts.min() > n_samples / _MOST_SHORTFALL else self

    @cached_property
    def runs(self) -> list[np.ndarray]:
        """For each output, the rows (lags + 1, count) of runs of samples with none missing.

        The runs are as long as the missing samples allow, up to the order of a noise model.
        """
        follows = np.ones(self.y.shape[1], dtype=bool)
        for part in self.parts:
            joined = (np.diff(part.blocks, prepend=-2) == 1) & (
                part.track.position[part.blocks] > 0
            )
            follows[part.rows][::BLOCK] = joined
        found = []
        for measured, count in zip(self.measured, self.counts, strict=True):
            ends, lags = np.flatnonzero(measured), 0
            while lags < min(_MOST_NOISE_LAGS, count // _SAMPLES_PER_LAG):
                longer = ends[follows[ends - lags] & measured[ends - lags - 1]]
                if len(longer) < _LEAST_IN_RUNS * count:
                    break
                ends, lags = longer, lags + 1
            found.append(ends - np.arange(lags + 1)[:, None])
        return found

    def second_halves(self) -> np.ndarray:
        """Mark the rows that lie in the second half of their record."""
        marks = []
        for part in self.parts:
            lengths = np.bincount(part.track.record)[part.track.record]
            marks.append((part.track.position >= lengths // 2)[part.blocks])
        return np.repeat(np.concatenate(marks), BLOCK)

    def rest_state(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        """Give the state of rest, as seen from the steady state under the mean input."""
        return np.linalg.solve(A, B @ (self.input_scaling.centre / self.input_scaling.size))

    def inputs(self, fills: np.ndarray) -> np.ndarray:
        """Give the inputs (m, rows)."""
        blocks = [part.track.inputs(fills[part.gaps])[part.blocks] for part in self.parts]
        return np.vstack(blocks).reshape(-1, self.n_inputs).T

    def states(
        self, A: np.ndarray, B: np.ndarray, hold: str, initial: np.ndarray, fills: np.ndarray
    ) -> np.ndarray:
        """Give the states (n, rows), measured from the steady state under the mean input."""
        states = [
            part.track.states(
                Stepper(A, B, part.track.step, hold),
                initial[part.records],
                fills[part.gaps],
                part.blocks,
            )
            for part in self.parts
        ]
        return states[0] if len(states) == 1 else np.hstack(states)
