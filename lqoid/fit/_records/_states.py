"""The states of sections under the recorded input, and their derivatives in the parameters.

On each step the input is a polynomial, which its hold gives. So a section is an exact recursion
``x[k] = Phi x[k-1] + Gamma c[k]`` in the polynomial's coefficients c. An unknown initial state is
one more input, an impulse at the start, and so has a column of B that the engine moves like any.
Under a dead time of a fraction of a step, each step meets two polynomials.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import signal, special

from lqoid.fit._engine import Sections
from lqoid.fit._records._signals import Piece, Signals
from lqoid.system import drive_of_samples

# Each missing input is a parameter, and a dense column of the Jacobian, if there are at most these.
MOST_GAPS = 1000
# The recursions are differentiated by central differences of this size.
_DIFFERENCE = 1e-4
# This keeps a free response out of the subnormal numbers, which are very slow.
_FAINT = 1e-30
# A start near an unknown state is sought from the mean input over one part in this many of a piece.
_HEAD_PARTS = 20


class Drive(NamedTuple):
    """What drives the states on one piece, with the inputs counted from their level.

    Attributes
    ----------
    u : ndarray of shape (m, nt)
    table : ndarray of shape (m, terms, nt), the derivatives of u on the step before each sample.
    settled : ndarray of shape (m,), the constant input that came before.
    column : that of B which holds the rest of the initial state, or None.
    fractions : None, or the share (m,) of a step by which each input is late. Then `u` is the late
        input, and `table` goes on with the terms of the step before.
    """

    u: np.ndarray
    table: np.ndarray
    settled: np.ndarray
    column: int | None
    step: float
    fractions: np.ndarray | None = None


@dataclass(frozen=True)
class Excitation:
    """How the inputs move between their samples, and how the records start.

    Attributes
    ----------
    start : "rest", "steady" under the first input, or "free".
    fills : for each missing input, its distance from the interpolated value; None if they are not
        fitted.
    """

    signals: Signals
    hold: str
    start: str
    fills: np.ndarray | None = None

    @classmethod
    def of(cls, signals: Signals, hold: str, start: str) -> Excitation:
        """Begin with the missing inputs as the hold would have them."""
        count = sum(np.count_nonzero(piece.gaps) for piece in signals.pieces)
        return cls(signals, hold, start, np.zeros(count) if 0 < count <= MOST_GAPS else None)

    @cached_property
    def level(self) -> np.ndarray:
        """The inputs (m,) from whose steady state the states are counted."""
        u = self.signals.pieces[0].u
        length = 1 if self.start == "steady" else 1 + u.shape[1] // _HEAD_PARTS
        return u[:, :length].mean(axis=1) * (self.start != "rest")

    @cached_property
    def drives(self) -> tuple[Drive, ...]:
        """One for each piece."""
        drives, column, used = [], len(self.level), 0
        for piece in self.signals.pieces:
            u = _held(piece) if self.hold == "zero" else piece.u
            u, count = u - self.level[:, None], int(piece.gaps.sum())
            if self.fills is not None:
                u[piece.gaps] += self.fills[used : (used := used + count)]
            is_free = self.start == "free" or piece.first > 0
            settled = u[:, 0] * (self.start == "steady" and not is_free)
            own = column if is_free else None
            drive = Drive(u, _table(u, self.hold), settled, own, piece.step)
            is_at_rest = self.start == "rest" and not is_free
            drives.append(_late(drive, piece.delay, is_at_rest) if piece.delay.any() else drive)
            column += is_free
        return tuple(drives)

    @cached_property
    def width(self) -> int:
        """The columns of B: the inputs, and the unknown initial states."""
        return len(self.level) + sum(drive.column is not None for drive in self.drives)

    @cached_property
    def fill_variances(self) -> np.ndarray:
        """The prior on each fill: how far the known inputs are from their neighbours."""
        pieces = self.signals.pieces
        moves = np.hstack([np.diff(piece.u, axis=1) for piece in pieces])
        variances = np.mean(moves**2, axis=1) + np.finfo(float).eps
        return np.concatenate([variances[np.nonzero(piece.gaps)[0]] for piece in pieces])

    def widened(self, sections: Sections) -> Sections:
        """Keep the inputs' columns of B, and begin the unknown initial states at zero."""
        m = len(self.level)
        directions = np.zeros((len(sections), 2, self.width))
        directions[..., :m] = sections.directions[..., :m]
        return replace(sections, directions=directions)

    def adopted(self, sections: Sections, other: Excitation) -> Sections:
        """Take the sections of another excitation, with the initial states that it gives."""
        pairs = zip(other.signals.pieces, other.drives, strict=True)
        known = {(piece.segment, piece.first): drive for piece, drive in pairs}
        result = self.widened(sections)
        for piece, drive in zip(self.signals.pieces, self.drives, strict=True):
            if drive.column is not None and (old := known.get((piece.segment, piece.first))):
                old = old._replace(settled=old.settled + other.level - self.level)
                state = _Recursion.of(sections, old).gains(sections, old)[1]
                result.directions[..., drive.column] = state / (len(piece) * piece.step)
        return result


def _held(piece: Piece) -> np.ndarray:
    """Return the inputs with the last known value in each gap."""
    rows = np.maximum.accumulate(np.arange(len(piece)) * ~piece.gaps, axis=1)
    return np.take_along_axis(piece.u, rows, axis=1)


def _table(u: np.ndarray, hold: str) -> np.ndarray:
    drive = drive_of_samples(u.T, hold)
    table = np.zeros((len(u), drive.degree + 1, u.shape[1]))
    table[..., 1:] = drive.derivatives(0, u.shape[1] - 1).T
    return table


def _late(drive: Drive, delay: np.ndarray, is_at_rest: bool) -> Drive:
    """Complete the drive of inputs that have been moved by the whole steps of their `delay`."""
    (fractions, whole), u, table = np.modf(delay), drive.u, drive.table
    table[:, 0, 0] = u[:, 0]
    for k, steps in enumerate(whole.astype(int) if is_at_rest else ()):
        u[k, :steps], table[k, :, : steps + 1] = 0, 0
    if not fractions.any():
        return drive
    terms = _taylor(1 - fractions, table.shape[1])
    u = np.where(fractions[:, None] > 0, np.einsum("jo,jot->jt", terms, table), u)
    return drive._replace(u=u, table=np.hstack([table, np.roll(table, 1, 2)]), fractions=fractions)


def _taylor(places: np.ndarray, terms: int) -> np.ndarray:
    orders = np.arange(terms)
    return places[..., None] ** orders / special.factorial(orders)


class _Recursion(NamedTuple):
    """Phi (k, 2, 2), and f0 and f1 of the inputs' terms (m or 1, k, 2, terms) and of a constant."""

    transition: np.ndarray
    moments: np.ndarray
    steady: np.ndarray

    @classmethod
    def of(cls, sections: Sections, drive: Drive) -> _Recursion:
        fastest = np.max(np.maximum(sections.frequency, 2 * sections.decay)) * drive.step
        size = 8 * min(2 + int(fastest) // 8, 64), drive.table.shape[1]
        fractions = () if drive.fractions is None else tuple(drive.fractions)
        lags, weights = _quadrature(*size, fractions)
        f = sections.in_time(lags * drive.step, False)
        steady = np.stack([sections.damping, np.ones(len(sections))], axis=1)
        f[~sections.is_pair, 1] = steady[~sections.is_pair, 1] = 0
        f0, f1 = f[..., -1].T
        transition = np.array([[f0, f1], [-sections.kappa * f1, f0]]).transpose(2, 0, 1)
        moments = f @ weights[:, None] * drive.step
        return cls(transition, moments, steady / sections.frequency[:, None])

    def gains(self, sections: Sections, drive: Drive) -> tuple[np.ndarray, np.ndarray]:
        """Return Gamma (k, 2, m terms) and the initial state (k, 2)."""
        m, _, length = drive.table.shape
        mixing = sections.states[:m]
        gains = (mixing @ self.moments).transpose(1, 2, 0, 3).reshape(len(sections), 2, -1)
        start = np.einsum("j,jkaf,kf->ka", drive.settled, mixing, self.steady)
        if drive.column is not None:
            # So scaled, the column is smaller than those of the inputs, and is not the pivot.
            start += length * drive.step * sections.directions[..., drive.column]
        return gains, start

    def run(self, forcing: np.ndarray, is_pair: np.ndarray) -> np.ndarray:
        """Solve ``x[k] = Phi x[k-1] + forcing[k]`` in place, for (k, channels, 2, nt)."""
        for x, ((a, b), (c, _)), has_two in zip(forcing, self.transition, is_pair, strict=True):
            x += _FAINT
            if has_two:
                x[..., 1:] += np.array([[-a, b], [c, -a]]) @ x[..., :-1]
                x[:] = signal.lfilter([1.0], [1, -2 * a, a * a - b * c], x)
            else:
                x[:, 0], x[:, 1] = signal.lfilter([1.0], [1, -a], x[:, 0]), 0
        return forcing

    def input_forcing(self, drive: Drive, out: np.ndarray) -> None:
        """Fill (k, m, 2, nt) with what drives f0 and f1 of each input, as a B of (1, 0) does."""
        np.matmul(self.moments.swapaxes(0, 1), drive.table, out=out)
        out[..., 0] = drive.settled[:, None] * self.steady[:, None]


@lru_cache
def _quadrature(
    n_nodes: int, terms: int, fractions: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return lags in steps, the last being 1, and Gauss-Legendre weights (m or 1, lags, terms)."""
    nodes, weights = special.roots_sh_legendre(n_nodes)
    if not fractions:
        table = weights[:, None] * _taylor(1 - nodes, terms)
        return np.append(nodes, 1), np.vstack([table, np.zeros(terms)])[None]
    m, half = len(fractions), terms // 2
    lags, table = np.empty((m, 2, n_nodes)), np.zeros((m, m, 2, n_nodes, 2, half))
    for k, late in enumerate(fractions):
        # The step's own polynomial acts on the shortest lags, and the one before on the rest.
        for part, (first, length) in enumerate([(0, 1 - late), (1 - late, late)]):
            lags[k, part] = first + length * nodes
            places = 1 + part - late - lags[k, part]
            table[k, k, part, :, part] = length * weights[:, None] * _taylor(places, half)
    return np.append(lags, 1), np.pad(table.reshape(m, -1, terms), [(0, 0), (0, 1), (0, 0)])


def states(sections: Sections, drive: Drive) -> np.ndarray:
    """Return the states (k, 2, nt); the second of a first-order section is zero."""
    recursion = _Recursion.of(sections, drive)
    gains, start = recursion.gains(sections, drive)
    forcing = gains @ drive.table.reshape(gains.shape[2], -1)
    forcing[..., 0] = start
    return recursion.run(forcing[:, None], sections.is_pair)[:, 0]


def responses(sections: Sections, drive: Drive) -> np.ndarray:
    """Return f0 and f1 of each section, convolved with each input: (k, m, 2, nt)."""
    recursion, (m, length) = _Recursion.of(sections, drive), drive.u.shape
    forcing = np.empty((len(sections), m, 2, length))
    recursion.input_forcing(drive, forcing)
    return _transposed(recursion).run(forcing, sections.is_pair)


def _transposed(recursion: _Recursion) -> _Recursion:
    """Return the recursion that f0 and f1 obey."""
    return recursion._replace(transition=recursion.transition.swapaxes(1, 2))


def sensitivities(sections: Sections, drive: Drive, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Differentiate the states `x` in the free parameters that act on this piece.

    Returns the places of those parameters in `Sections.is_free`, flattened, and the derivatives
    (parameters, 2, nt) of the two states of each one's section.
    """
    k, free, (m, length) = len(sections), sections.is_free, drive.u.shape
    steps = np.zeros((4, *free.shape))
    steps[[0, 1, 2, 3], [0, 1, 0, 1]] = _DIFFERENCE * np.array([1, 1, -1, -1])[:, None]
    moved = (sections + sections + sections + sections).moved(np.hstack(list(steps)))
    around, recursion = _Recursion.of(moved, drive), _Recursion.of(sections, drive)
    transition, gains, start = (
        np.subtract(*each.reshape(2, 2, k, *each.shape[1:])).swapaxes(0, 1) / (2 * _DIFFERENCE)
        for each in (around.transition, *around.gains(moved, drive))
    )
    of_poles = np.empty((k, 2, 2, length))
    np.matmul(gains, drive.table.reshape(gains.shape[3], -1), out=of_poles)
    of_poles[..., 1:] += transition @ x[:, None, :, :-1]
    of_poles[..., 0] = start
    recursion.run(of_poles, sections.is_pair)
    columns = [*range(m)] + ([] if drive.column is None else [drive.column])
    columns = columns if len(free) > 2 else []  # a lone column of B is fixed
    rows = [0, 1, *(2 + 2 * column + own for column in columns for own in (0, 1))]
    local, section = np.nonzero(free[rows])
    result = np.empty((len(local), 2, length))
    count = np.count_nonzero(local < 2)
    result[:count] = of_poles[section[:count], local[:count]]
    if columns:
        f = np.zeros((k, len(columns), 2, length))
        recursion.input_forcing(drive, f[:, :m])
        f[:, m:, 0, 0] = length * drive.step
        _transposed(recursion).run(f, sections.is_pair)
        for out, row, own in zip(result[count:], local[count:], section[count:], strict=True):
            f0, f1 = f[own, row // 2 - 1]
            out[0], out[1] = (f1, f0) if row % 2 else (f0, -sections.kappa[own] * f1)
    return np.array(rows)[local] * k + section, result


def pulse_responses(sections: Sections, drive: Drive, hold: str) -> np.ndarray:
    """Return the states (m, k, 2, nt) from the time of a unit sample of each input."""
    m, length = drive.u.shape
    pulse = np.zeros((1, length + 1))
    pulse[0, 1] = 1
    table = _table(pulse, "zero" if hold == "zero" else "linear")
    f = responses(sections, Drive(pulse, table, np.zeros(1), None, drive.step))
    return sections.states[:m] @ f[:, 0, :, 1:]
