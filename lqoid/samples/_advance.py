"""Kernel samples with each input's dead time taken out. The tables are still read on demand."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lqoid.samples._grids import distinct, group, lattice_step, locate, nearest
from lqoid.samples._kernels import Kernel, KernelSamples
from lqoid.samples._table import Table

_TABLES = ("values", "derivative", "std", "derivative_std")
# No sample lies at a negative time.
_ABSENT = -1.0


def advanced(samples: KernelSamples, delay: np.ndarray) -> tuple[KernelSamples, np.ndarray]:
    """Return the samples of the system without its `delay` (m,), and the `lags` (m,) that remain.

    The inputs share a uniform time grid only if all move by whole steps. So some keep a part of a
    step as a lag: their samples are those of ``expm(-A lag) B`` in place of B, which is exact.
    """
    if not delay.any():
        return samples, np.zeros(len(delay))
    if samples.domain == "frequency":
        kernels = tuple(_rotated(kernel, delay) for kernel in samples.kernels)
        return replace(samples, kernels=kernels), np.zeros(len(delay))
    shift = _Shift.of(samples, delay)
    kernels = tuple(map(shift.of_kernel, samples.kernels))
    # The old quadrature does not suit the new times.
    return replace(samples, kernels=kernels, nodes={}, weights={}), shift.lags


def phase_lags(order: int, rows: np.ndarray, columns: np.ndarray, delay: np.ndarray) -> np.ndarray:
    """Return the angles by which a delay turns a table, to broadcast to (n1, n2, p, m1, m)."""
    angles = (columns[:, None] * delay)[None, :, None, None]
    return angles if order == 1 else angles + (rows[:, None] * delay)[:, None, None, :, None]


class _Derived(Table):
    """A table like another, whose values a function gives."""

    def __init__(self, like: Table, read: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
        self.name, self.channels, self.dtype = like.name, like.channels, like.dtype
        self._derive, self._gain, self._discard = read, None, None

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        values = self._derive(rows, columns)
        if self._gain is not None:
            values *= self._gain
        if self._discard is not None:
            values[self._discard(rows, columns, values)] = np.nan
        return values


def _rotated(kernel: Kernel, delay: np.ndarray) -> Kernel:
    def values(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        angles = phase_lags(kernel.order, rows, columns, delay)
        return kernel.values.at(rows, columns) * np.exp(1j * angles)

    other = replace(kernel, values=_Derived(kernel.values, values))
    if (derivative := kernel.derivative) is None:
        return other

    def slopes(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        angles = phase_lags(kernel.order, rows, columns, delay)
        return derivative.at(rows, columns) * np.exp(1j * angles) + delay * values(rows, columns)

    other = replace(other, derivative=_Derived(derivative, slopes))
    if (std := kernel.std) is None or (own := kernel.derivative_std) is None:
        return other
    # The product rule has brought in the noise of the values.
    wider = _Derived(own, lambda *grid: np.hypot(own.at(*grid), delay * std.at(*grid)))
    return replace(other, derivative_std=wider)


@dataclass(frozen=True)
class _Shift:
    """The times (n,) since the delay, and the `sources` (m, n) at which each input has them."""

    times: np.ndarray
    sources: np.ndarray
    lags: np.ndarray
    is_uniform: bool
    delay: np.ndarray
    rtol: float

    @classmethod
    def of(cls, samples: KernelSamples, delay: np.ndarray) -> "_Shift":
        axes = [axis for x in samples.kernels for axis in (x.rows, x.columns)[2 - x.order :]]
        grid, rtol = distinct(np.concatenate(axes), samples.rtol), samples.rtol
        inputs, places = np.nonzero(grid >= delay[:, None] * (1 - rtol))
        since, lags = grid[places] - delay[inputs], np.zeros(len(delay))
        if step := lattice_step(grid, rtol):
            # The first step of the grid at or after each delay, and the time that has passed there.
            firsts = np.ceil((delay * (1 - rtol) - grid[0]) / step - rtol)
            passed = grid[0] + step * firsts - delay
            passed *= passed > rtol * (delay + step)
            since = passed.max() + step * (
                np.rint((grid[places] - grid[0]) / step) - firsts[inputs]
            )
            lags = passed.max() - passed
        times, labels = group(since * (since > rtol * delay[inputs]), 1e-13)
        sources = np.full((len(delay), len(times)), _ABSENT)
        sources[inputs, labels] = grid[places]
        return cls(times, sources, lags, bool(step), delay, rtol)

    def of_kernel(self, kernel: Kernel) -> Kernel:
        rows, lacks_rows = self._axis(kernel.rows) if kernel.order == 2 else (kernel.rows, False)
        columns, lacks_columns = self._axis(kernel.columns)
        tables: dict[str, Table] = {
            name: _Derived(table, partial(self._read, table, kernel.order))
            for name in _TABLES
            if (table := getattr(kernel, name))
        }
        has_nan = kernel.has_nan or lacks_rows or lacks_columns
        return replace(kernel, rows=rows, columns=columns, has_nan=has_nan, **tables)  # type: ignore[arg-type]

    def _axis(self, points: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the times that these points become, and whether any input lacks one of them."""
        is_sampled = locate(points, self.sources, self.rtol) >= 0
        if is_sampled.sum(axis=1).min() < 2:
            raise ValueError(
                f"A delay of {self.delay.max():g} s leaves fewer than two samples of a kernel that "
                f"ends at {points[-1]:g} s. The delay is in seconds."
            )
        is_kept = is_sampled.any(axis=0)
        if self.is_uniform:  # QuadBT is exact on a full grid, so all inputs end with the latest
            is_kept &= self.times <= np.where(is_sampled, self.times, 0).max(axis=1).min()
        return self.times[is_kept], not is_sampled[:, is_kept].all()

    def _read(self, table: Table, order: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        values = np.empty((len(rows), len(columns), *table.channels))
        for first, i in self._groups(rows) if order == 2 else [(rows, np.zeros(1, int))]:
            for second, j in self._groups(columns):
                values[..., i[:, None], j] = table.at(first, second)[..., i[:, None], j]
        return values

    def _groups(self, times: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return for each distinct delay the sampled times behind these, and its inputs."""
        places = nearest(self.times, times)
        is_on = np.abs(self.times[places] - times) <= self.rtol * times
        inputs = (np.flatnonzero(self.delay == value) for value in np.unique(self.delay))
        return [(np.where(is_on, self.sources[own[0], places], _ABSENT), own) for own in inputs]
