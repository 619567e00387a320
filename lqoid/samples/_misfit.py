"""How far a model is from kernel samples, weighted as in the H2 norm."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lqoid.samples._evaluation import KernelEvaluator
from lqoid.samples._grids import spread, trapezoid_weights
from lqoid.samples._kernels import Domain, Kernel, KernelSamples
from lqoid.system import LQOSystem

# A diverging model gets this error, so that scores can be averaged and ranked.
WORST_ERROR = 1e6
_BLOCK_ENTRIES = 2**22
_MAX_OBSERVED_ENTRIES = 3_000_000
_MAX_COLUMNS = 2500


@dataclass(frozen=True)
class Block:
    """Samples of one kernel in memory.

    Attributes
    ----------
    values : ndarray of shape (n1, n2, p, m1, m), zero where missing. For `h2` in the frequency
        domain, the columns are the positive frequencies and then their negatives.
    row_weights, column_weights : the quadrature of the H2 norm.
    precision : None, or one over the relative variance of each value, zero where it is missing.
    """

    order: int
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    row_weights: np.ndarray
    column_weights: np.ndarray
    precision: np.ndarray | None
    has_std: bool

    def energy(self, values: np.ndarray) -> float:
        """Return the weighted sum of squares of an array shaped like the samples."""
        if self.precision is None and values[0, 0].size == 1:
            parts = np.ascontiguousarray(values).reshape(values.shape[:2]).view(float)
            weights = np.repeat(self.column_weights, parts.size // values.size)
            return float(self.row_weights @ np.einsum("ij,ij,j->i", parts, parts, weights))
        squares = np.abs(values) ** 2
        if self.precision is not None:
            squares *= self.precision
        return float(self.row_weights @ squares.sum(axis=(2, 3, 4)) @ self.column_weights)

    def observed_axes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and the columns that hold any sample."""
        if self.precision is None:
            return self.rows, self.columns
        seen = self.precision.sum(axis=(2, 3, 4)) > 0
        return self.rows[seen.any(axis=1)], self.columns[seen.any(axis=0)]

    @cached_property
    def size(self) -> float:
        """The energy of the samples themselves."""
        return self.energy(self.values)


@dataclass(frozen=True)
class Observations:
    """The samples that a fit is judged and refined on: all of them, or a spread of a huge table."""

    domain: Domain
    blocks: tuple[Block, ...]
    precision: float

    @classmethod
    def of(cls, samples: KernelSamples) -> "Observations":
        """Load the samples."""
        blocks = []
        for kernel in samples.kernels:
            rows, columns = kernel.rows, kernel.columns
            if kernel.order == 2:
                per_point = math.prod(kernel.values.channels) * len(
                    samples.signed(kernel, rows[:1])
                )
                points = max(_MAX_OBSERVED_ENTRIES // per_point, 10_000)
                rows = rows[spread(len(rows), int(np.sqrt(points)))]
                columns = columns[
                    spread(len(columns), max(min(points // len(rows), _MAX_COLUMNS), len(rows)))
                ]
                if np.array_equal(kernel.rows, kernel.columns):
                    columns = rows
            weights = trapezoid_weights(columns)
            typical = _typical_std(samples, kernel)
            blocks.append(_read(samples, kernel, rows, columns, weights, typical))
        return cls(samples.domain, tuple(blocks), samples.precision)

    def coarse(self) -> "Observations":
        """Return every few rows and columns of a large `h2`, enough to tell if a model is exact."""
        blocks = []
        for block in self.blocks:
            stride = len(block.rows) // 300
            if stride > 1:
                half = len(block.columns) // (2 if self.domain == "frequency" else 1)
                rows = np.arange(0, len(block.rows), stride)
                columns = np.flatnonzero(np.arange(len(block.columns)) % half % stride == 0)
                part = np.ix_(rows, columns)
                block = replace(
                    block,
                    rows=block.rows[rows],
                    columns=block.columns[columns],
                    values=block.values[part],
                    row_weights=stride * block.row_weights[rows],
                    column_weights=stride * block.column_weights[columns],
                    precision=None if block.precision is None else block.precision[part],
                )
            blocks.append(block)
        return replace(self, blocks=tuple(blocks))

    def error(self, system: LQOSystem) -> float:
        """Return the norm of the residual over the norm of the samples."""
        return _relative_error(self.blocks, system, self.domain)


def relative_error(samples: KernelSamples, system: LQOSystem) -> float:
    """Return the norm of the residual over that of all the samples, read a block at a time."""
    return _relative_error(_stream(samples), system, samples.domain)


def _stream(samples: KernelSamples) -> Iterator[Block]:
    for kernel in samples.kernels:
        weights, typical = trapezoid_weights(kernel.columns), _typical_std(samples, kernel)
        step = max(
            1, _BLOCK_ENTRIES // max(len(kernel.rows) * math.prod(kernel.values.channels), 64)
        )
        for start in range(0, len(weights), step):
            part = slice(start, start + step)
            yield _read(samples, kernel, kernel.rows, kernel.columns[part], weights[part], typical)


def _typical_std(samples: KernelSamples, kernel: Kernel) -> float:
    """Return the deviation that counts as 1, so that `h1` and `h2` keep their shares."""
    if kernel.std is None:
        return 1.0
    rows, columns = (x[spread(len(x), 300)] for x in (kernel.rows, kernel.columns))
    probe = kernel.std.at(rows, samples.signed(kernel, columns))
    return float(np.nanmedian(probe)) if np.isfinite(probe).any() else 1.0


def _read(
    samples: KernelSamples,
    kernel: Kernel,
    rows: np.ndarray,
    columns: np.ndarray,
    column_weights: np.ndarray,
    typical_std: float,
) -> Block:
    signed = samples.signed(kernel, columns)
    values = kernel.values.at(rows, signed)
    missing, precision = np.isnan(values), None
    if kernel.std is not None:
        precision = (typical_std / kernel.std.at(rows, signed)) ** 2
        if (np.isnan(precision) & ~missing).any():
            raise ValueError(f"{kernel.std.name!r} is NaN at a sample that is not missing.")
    if missing.any():
        values[missing] = 0
        precision = np.where(missing, 0.0, 1.0 if precision is None else precision)
    row_weights = trapezoid_weights(rows)
    if samples.domain == "frequency":
        # Each sample stands for its conjugate too.
        row_weights = row_weights * 2 / (2 * np.pi) ** kernel.order
        column_weights = np.resize(column_weights, len(signed))
    has_std = kernel.std is not None
    return Block(
        kernel.order, rows, signed, values, row_weights, column_weights, precision, has_std
    )


def _relative_error(blocks: Iterable[Block], system: LQOSystem, domain: Domain) -> float:
    evaluator = KernelEvaluator(system, domain)
    error = size = 0.0
    with np.errstate(all="ignore"):
        for block in blocks:
            size += block.size
            try:
                residual = evaluator.table(block.order, block.rows, block.columns)
            except (ValueError, np.linalg.LinAlgError):  # a pole lies on a sample
                return WORST_ERROR
            residual -= block.values
            error += block.energy(residual)
    if size == 0:
        return float(error != 0)
    ratio = np.sqrt(error / size)
    return float(ratio) if ratio < WORST_ERROR else WORST_ERROR
