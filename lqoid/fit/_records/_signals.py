"""Records in scaled units, cut into pieces. Time is counted in the shortest sample time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lqoid.samples import Segment, spread

_FEWEST_SAMPLES = 12
# A longer record is cut into pieces, each with an initial state of its own. That bounds the memory,
# and lets a search work on a few of them.
_LONGEST_PIECE = 16384
# A search takes rows from every record, as far as each gives this many.
_SHORTEST_HEAD = 1024
# A drift is made of up to this many cosines, with this many rows for each. They end where they
# would hold this share of an input's power: the input may well explain what is faster.
_MOST_TRENDS, _ROWS_A_TREND, _SLOW_SHARE = 16, 25, 0.05
# A dead time within this many steps of a whole number is that number.
_WHOLE = 1e-9


class Timing(NamedTuple):
    """The dead times (m,), and the `lead` of each segment in which no output counts, in seconds.

    The lead answers to inputs from before the segment, unless that starts at rest or settled.
    """

    delay: np.ndarray
    lead: float = 0.0


@dataclass(frozen=True)
class Piece:
    """Inputs (m, nt) and outputs (p, nt), from the row `first` of a numbered segment.

    A missing output is NaN. A missing input is interpolated, and marked in `gaps` (m, nt). Each
    input has been moved by the whole steps of its `delay` (m,), and repeats its first value before.
    """

    u: np.ndarray
    y: np.ndarray
    gaps: np.ndarray
    step: float
    segment: int
    first: int
    delay: np.ndarray
    record: int

    def __len__(self) -> int:
        return self.u.shape[1]

    def head(self, length: int) -> Piece:
        """Return its first rows."""
        u, y, gaps = (x[:, :length] for x in (self.u, self.y, self.gaps))
        return replace(self, u=u, y=y, gaps=gaps)


@dataclass(frozen=True)
class Signals:
    """Pieces whose channels have unit variance, and what undoes that. Inputs keep their zero."""

    pieces: tuple[Piece, ...]
    dt: float
    input_size: np.ndarray
    output_size: np.ndarray
    output_centre: np.ndarray
    timing: Timing

    @classmethod
    def of(cls, segments: Sequence[Segment], timing: Timing | None = None) -> Signals:
        """Scale, align and cut records, which are not shared with the result."""
        check_segments(segments)
        u, y = (np.vstack(each) for each in zip(*(part[:2] for part in segments), strict=True))
        dt, centre = min(part.dt for part in segments), np.nanmean(y, axis=0)
        sizes, pieces = (_size(u), _size(y)), []
        timing = timing or Timing(np.zeros(u.shape[1]))
        for number, part in enumerate(segments):
            u, y = (bridged(part.u) / sizes[0]).T, ((part.y - centre) / sizes[1]).T
            delay, gaps = timing.delay / part.dt, np.isnan(part.u).T
            delay = np.where(np.abs(delay - np.rint(delay)) < _WHOLE, np.rint(delay), delay)
            if delay.any():
                sources = np.maximum(np.arange(len(part.u)) - delay.astype(int)[:, None], 0)
                u, gaps = (np.take_along_axis(x, sources, axis=1) for x in (u, gaps))
            y[:, : int(np.ceil(timing.lead / part.dt - _WHOLE))] = np.nan
            count = -(-len(part.u) // _LONGEST_PIECE)
            for rows in np.array_split(np.arange(len(part.u)), count):
                own, outputs, missing = (x[:, rows].copy() for x in (u, y, gaps))
                if rows[0] and np.any(delay % 1):  # it lacks the input of the step before
                    outputs[:, 0] = np.nan
                place = part.dt / dt, number, int(rows[0]), delay, part.record
                pieces.append(Piece(own, outputs, missing, *place))
        kept = tuple(x for x in pieces if not np.isnan(x.y).all())
        signals = cls(kept, dt, *sizes, centre, timing)
        if not kept or signals.counts.min() < _FEWEST_SAMPLES:
            raise ValueError(
                f"A dead time of {timing.lead:.3g} s leaves too few samples of these records. "
                "Use longer records, and give any delay in seconds."
            )
        return signals

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return len(self.output_size), len(self.input_size)

    @property
    def n_rows(self) -> int:
        return sum(map(len, self.pieces))

    @property
    def duration(self) -> float:
        """The time that the longest piece lasts."""
        return max(len(piece) * piece.step for piece in self.pieces)

    @property
    def total_duration(self) -> float:
        """The time that all pieces last."""
        return sum(len(piece) * piece.step for piece in self.pieces)

    @cached_property
    def counts(self) -> np.ndarray:
        """The known samples of each output."""
        return np.sum([np.sum(~np.isnan(piece.y), axis=1) for piece in self.pieces], axis=0)

    @cached_property
    def records(self) -> list[int]:
        """The numbers of the records that its pieces come from."""
        return sorted({piece.record for piece in self.pieces})

    @cached_property
    def trends(self) -> tuple[np.ndarray, ...]:
        """For each piece, the slowest cosines (count, nt), while the inputs hold little of them."""
        found = []
        for piece in self.pieces:
            orders = np.arange(1, 1 + min(_MOST_TRENDS, len(piece) // _ROWS_A_TREND))
            cosines = np.cos(np.pi / len(piece) * np.outer(orders, np.arange(len(piece)) + 0.5))
            cosines *= np.sqrt(2 / len(piece))
            shares = np.cumsum((piece.u @ cosines.T) ** 2, axis=1) / len(piece)
            is_free = shares <= _SLOW_SHARE * piece.u.var(axis=1)[:, None]
            # Moves that do not cancel are a step, which is slow even if it comes at the very start.
            moves = np.diff(piece.u)
            is_free[2 * moves.sum(axis=1) ** 2 > np.sum(moves**2, axis=1)] = False
            found.append(cosines[is_free.all(axis=0)])
        return tuple(found)

    def with_outputs(self, outputs: Sequence[np.ndarray]) -> Signals:
        """Give each piece other outputs."""
        pairs = zip(self.pieces, outputs, strict=True)
        return replace(self, pieces=tuple(replace(piece, y=y) for piece, y in pairs))

    def thinned(self, n_rows: int) -> Signals:
        """Keep about this many rows, from the starts of pieces all over the records."""
        if self.n_rows <= n_rows:
            return self
        n_segments = min(len({piece.segment for piece in self.pieces}), n_rows // _SHORTEST_HEAD)
        count = max(n_rows * len(self.pieces) // self.n_rows, n_segments, min(len(self.pieces), 2))
        kept = (self.pieces[k].head(n_rows // count) for k in spread(len(self.pieces), count))
        fewer = replace(self, pieces=tuple(x for x in kept if not np.isnan(x.y).all()))
        return fewer if fewer.pieces and fewer.counts.min() >= _FEWEST_SAMPLES else self

    def series(self) -> tuple[list[tuple[np.ndarray, np.ndarray]], float]:
        """Return centred u (nt, m) and y (nt, p) at the commonest sample time, and that time."""
        steps = np.array([piece.step for piece in self.pieces])
        alike = np.isclose(steps[:, None], steps, rtol=1e-3)
        main = np.argmax(alike @ [len(piece) for piece in self.pieces])
        pieces = [piece for piece, kept in zip(self.pieces, alike[main], strict=True) if kept]
        centre = np.hstack([piece.u for piece in pieces]).mean(axis=1)
        return [(piece.u.T - centre, piece.y.T) for piece in pieces], float(steps[main])


def check_segments(segments: Sequence[Segment]) -> None:
    """Raise an error that names the cause unless the records can be fitted."""
    if not segments:
        raise ValueError("The records hold no two neighbouring time steps with both u and y.")
    y = np.vstack([part.y for part in segments])
    counts = np.sum(~np.isnan(y), axis=0)
    if counts.min() < _FEWEST_SAMPLES:
        raise ValueError(
            f"Too few samples: output {counts.argmin()} of y has {counts.min()} at which u is "
            f"known too, and a fit needs at least {_FEWEST_SAMPLES}."
        )
    if np.array_equal(np.nanmin(y, axis=0), np.nanmax(y, axis=0)):
        raise ValueError("y is constant, so the records show no response to identify.")
    if not any(np.nan_to_num(part.u).any() for part in segments):
        raise ValueError("u is zero throughout, so the records show no response to identify.")


def bridged(values: np.ndarray) -> np.ndarray:
    """Return a copy of (nt, channels) with its gaps interpolated, and its empty channels zero."""
    result = np.nan_to_num(values)
    for column, gaps in zip(result.T, np.isnan(values).T, strict=True):
        if gaps.any() and not gaps.all():
            column[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), column[~gaps])
    return result


def _size(values: np.ndarray) -> np.ndarray:
    """Return each channel's deviation; for a constant one its value, or else 1."""
    level = np.nanmax(np.abs(values), axis=0)
    level = np.where(level > 0, level, 1.0)
    is_constant = np.nanmin(values, axis=0) == np.nanmax(values, axis=0)
    return level * np.where(is_constant, 1.0, np.nanstd(values / level, axis=0))
