"""Simulation with dead time, which is as exact as that without.

The hold makes a polynomial piece of each step of the input, and the delay moves these pieces. On an
even grid a step then meets two of them, always in the same proportion. An uneven grid is refined
by the times at which the pieces arrive.
"""

from dataclasses import dataclass

import numpy as np

from lqoid.system import _delays, _simulation
from lqoid.system._flow import EPS
from lqoid.system._holds import Drive


@dataclass(frozen=True)
class DelayedInput:
    """An input with the `samples` (nt, m) at `t`, the `drive` between them, and a `delay` (m,).

    Before ``t[0]`` it has the values `earlier` (m,).
    """

    samples: np.ndarray
    drive: Drive
    t: np.ndarray
    is_even: bool
    delay: np.ndarray
    earlier: np.ndarray

    def simulate(
        self, A: np.ndarray, B: np.ndarray, C: np.ndarray, M: np.ndarray, x0: np.ndarray
    ) -> np.ndarray:
        """Return ``C x + x' M x`` (nt, p), for ``x(t[0]) = x0``."""
        if self.is_even:
            return _simulation.simulate(A, B, C, M, self._even_drive(), self.t, x0, True)[0]
        grid, drive = self._refined_drive()
        y = _simulation.simulate(A, B, C, M, drive, grid, x0, False, self._step)[0]
        return y[np.searchsorted(grid, self.t - self.t[0])]

    def values(self) -> np.ndarray:
        """Return the delayed input (nt, m) at the times `t`."""
        values = np.empty_like(self.samples)
        for delay, inputs in _delays.groups(self.delay):
            if self.is_even:
                whole, fraction = self._in_steps(np.array(delay))
                index = np.arange(len(self.t)) - whole - (fraction > 0)
                position = np.full(len(self.t), (1 - fraction) % 1)
            else:
                index, position, _ = _located(self.t - self.t[0], self._arrivals(delay))
            own = np.where(index[:, None] < 0, self.earlier, self.samples[index.clip(0)])[:, inputs]
            between = np.flatnonzero(position)
            for start, stop, _ in _simulation.stretches(len(between)):
                rows = between[start:stop]
                own[rows] = _moved(self._pieces(index[rows], inputs), position[rows])[:, 0]
            values[:, inputs] = own
        return values

    def _even_drive(self) -> Drive:
        whole, fractions = self._in_steps(self.delay)

        def derivatives(start: int, stop: int) -> np.ndarray:
            pieces = np.empty((stop - start + 1, self.drive.degree + 1, len(whole)))
            for steps, inputs in _delays.groups(whole):
                pieces[..., inputs] = self._pieces(np.arange(start - 1, stop) - int(steps), inputs)
            return np.hstack([pieces[1:], pieces[:-1]]) if fractions.any() else pieces[1:]

        return Drive(self.drive.degree, derivatives, fractions if fractions.any() else None)

    def _refined_drive(self) -> tuple[np.ndarray, Drive]:
        """Return the times since ``t[0]`` of all samples and arrivals, and the drive between."""
        times, degree = self.t - self.t[0], self.drive.degree
        groups = [(self._arrivals(delay), inputs) for delay, inputs in _delays.groups(self.delay)]
        grid = np.unique(np.concatenate([times, *(x[x < times[-1]] for x, _ in groups)]))

        def derivatives(start: int, stop: int) -> np.ndarray:
            steps = np.diff(grid[start : stop + 1])
            pieces = np.empty((stop - start, degree + 1, len(self.delay)))
            for arrivals, inputs in groups:
                index, position, lengths = _located(grid[start:stop], arrivals)
                units = np.vander(steps / lengths, degree + 1, increasing=True)[..., None]
                pieces[..., inputs] = _moved(self._pieces(index, inputs), position) * units
            return pieces

        return grid, Drive(degree, derivatives)

    def _pieces(self, index: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Return the drive of some inputs on the steps `index`, which rise and may be negative."""
        pieces = np.zeros((len(index), self.drive.degree + 1, len(inputs)))
        pieces[:, 0] = self.earlier[inputs]
        if len(own := index[index >= 0]):
            span = self.drive.derivatives(own[0], own[-1] + 1, inputs)
            pieces[-len(own) :] = span[own - own[0]]
        return pieces

    def _arrivals(self, delay: float) -> np.ndarray:
        """Return when each sample arrives, since ``t[0]``: within round-off, at another's time."""
        times = self.t - self.t[0]
        arrivals, slack = times + delay, self._slack + _delays.ROUND_OFF * delay
        near = times.take(np.searchsorted(times, arrivals - slack), mode="clip")
        return np.where(np.abs(near - arrivals) <= slack, near, arrivals)

    def _in_steps(self, delay: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        beyond_the_end = len(self.t) * self._step
        return _delays.in_steps(np.minimum(delay, beyond_the_end), self._step, self._slack)

    @property
    def _step(self) -> float:
        return _simulation.typical_step(self.t, self.is_even) if len(self.t) > 1 else 1.0

    @property
    def _slack(self) -> float:
        """The round-off of the times."""
        return 4 * EPS * np.abs(self.t[[0, -1]]).max()


def _located(times: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the step between `ends` that holds each time, the share of it gone, and its length.

    Before the first end the step is -1. There and from the last end on, it is infinitely long.
    """
    index = np.searchsorted(ends, times, side="right") - 1
    starts, stops = (ends.take(k, mode="clip") for k in (index, index + 1))
    lengths = np.where(stops > starts, stops - starts, np.inf)
    return index, (times - starts) / lengths, lengths


def _moved(pieces: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Turn the derivatives (k, degree + 1, m) of polynomials at 0 into those at `position` (k,)."""
    moved, term = pieces.copy(), pieces
    for order in range(1, pieces.shape[1]):
        term = term[:, 1:] * (position / order)[:, None, None]
        moved[:, :-order] += term
    return moved
