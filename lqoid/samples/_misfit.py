"""How far a model is from kernel samples."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lqoid.samples._block import Block
from lqoid.samples._evaluation import KernelEvaluator
from lqoid.samples._factored_misfit import FactoredMisfit, whole_lines
from lqoid.samples._grids import spread
from lqoid.samples._kernels import Domain, Kernel, KernelSamples
from lqoid.samples._weighting import Weighting, axis_weights, emphasised
from lqoid.system import LQOSystem

# A diverging model gets this error, so that scores can be averaged and ranked.
WORST_ERROR = 1e6
# These bound the memory of a score, and that of a fit to a table of h2.
_BLOCK_ENTRIES = 2**22
MAX_OBSERVED_ENTRIES = 3_000_000
_MAX_COLUMNS = 2500
# This many rows show whether a model is exact, and what a typical deviation is.
_PROBE_ROWS = 300
# Beside a table of h2, this many samples of h1 do.
_PROBE_SUMS = 5000
# So many steps level the inputs to well within a factor of two.
_LEVELLINGS = 8
# A sample that counts this many times its neighbours is pinned. Any more would hide their errors.
_PINNED = 1e4


@dataclass(frozen=True)
class Observations:
    """The samples that a fit is judged and refined on: all of them, or a spread of a huge table.

    `precision` is the round-off of the stored values. Outputs that `are_factors` of a sum of
    squares count only together, and each by its size. The `derivatives` are fitted like the
    `blocks` of values, at the same points, but have no part in any norm.
    """

    domain: Domain
    blocks: tuple[Block, ...]
    precision: float
    weighting: Weighting = "h2"
    are_factors: bool = False
    derivatives: tuple[Block, ...] = ()

    @classmethod
    def of(cls, samples: KernelSamples) -> "Observations":
        """Load the samples, with the weights of the H2 norm."""
        blocks, derivatives = [], []
        for kernel in samples.kernels:
            rows, columns = kernel.rows, kernel.columns
            if kernel.order == 2:
                per_point = math.prod(kernel.values.channels) * len(
                    samples.signed(kernel, rows[:1])
                )
                points = max(MAX_OBSERVED_ENTRIES // per_point, 10_000)
                rows = rows[spread(len(rows), int(np.sqrt(points)))]
                columns = columns[
                    spread(len(columns), max(min(points // len(rows), _MAX_COLUMNS), len(rows)))
                ]
                if np.array_equal(kernel.rows, kernel.columns):
                    columns = rows
            weights = axis_weights(samples.domain, "h2", kernel.order, rows, columns)
            grid = rows, columns, *weights
            blocks.append(_read(samples, kernel, *grid, _typical_std(samples, kernel)))
            if kernel.derivative is not None:
                slope = replace(kernel, values=kernel.derivative, std=kernel.derivative_std)
                block = _read(samples, slope, *grid, _typical_std(samples, slope))
                derivatives += [replace(block, is_derivative=True)] * bool(block.seen.any())
        return cls(samples.domain, tuple(blocks), samples.precision, derivatives=tuple(derivatives))

    @property
    def every(self) -> tuple[Block, ...]:
        """The blocks of the values, and then those of the derivatives."""
        return self.blocks + self.derivatives

    def with_blocks(self, every: Iterable[Block]) -> "Observations":
        """Return other blocks of values and of derivatives, under the same norm."""
        every = tuple(every)
        blocks, derivatives = (
            tuple(x for x in every if x.is_derivative == kind) for kind in (False, True)
        )
        return replace(self, blocks=blocks, derivatives=derivatives)

    @property
    def n_values(self) -> int:
        """How many real numbers were observed."""
        return self.parts * sum(int(np.count_nonzero(block.seen)) for block in self.every)

    @property
    def parts(self) -> int:
        """The real numbers in a sample."""
        return 2 if self.domain == "frequency" else 1

    @property
    def is_linear(self) -> bool:
        """Whether there is no `h2`."""
        return self.blocks[-1].order == 1

    @property
    def is_response(self) -> bool:
        """Whether these are a linear frequency response, which holds line by line."""
        return self.is_linear and self.domain == "frequency"

    def weighted(self, weighting: Weighting) -> "Observations":
        """Return the samples with the weights of another norm."""
        if weighting == self.weighting:
            return self
        blocks = []
        for block in self.every:
            positive = block.columns[: len(block.columns) // self.parts ** (block.order - 1)]
            rows, columns = axis_weights(self.domain, weighting, block.order, block.rows, positive)
            columns = np.resize(columns, len(block.columns))
            plain = replace(block, row_weights=rows, column_weights=columns, emphasis=None)
            blocks.append(emphasised(plain, weighting))
        return replace(self.with_blocks(blocks), weighting=weighting)

    def without(self, bad: Sequence[np.ndarray]) -> "Observations":
        """Count the samples that are marked in `every` block as missing."""
        return self.with_blocks(map(Block.without, self.every, bad)) if bad else self

    def input_sizes(self) -> np.ndarray:
        """Return the size (m,) of the response to each input, whatever the outputs' units.

        Sinkhorn's iteration levels the outputs and the inputs in turn.
        """
        if self.blocks[0].values.shape[-1] == 1:
            return np.ones(1)
        rows = []
        for block in self.coarse().blocks:
            power = np.mean(np.abs(block.values) ** 2, axis=(0, 1))
            rows += [*(power[:, 0] if block.order == 1 else np.sqrt(power.diagonal(0, 1, 2)))]
        powers = np.array([row for row in rows if row.any()] or [1 + rows[0]])
        sizes, is_seen = np.ones(powers.shape[1]), powers.any(axis=0)
        for _ in range(_LEVELLINGS):
            shares = powers / sizes
            sizes *= np.where(is_seen, np.mean(shares / shares.mean(axis=1)[:, None], axis=0), 1)
        return np.sqrt(sizes / sizes.max())

    def for_input_scale(self, scale: np.ndarray) -> "Observations":
        """Return the samples for inputs in units of `scale` (m,)."""
        return self.with_blocks(replace(x, values=x.values * x.gain(scale)) for x in self.every)

    def transposed(self) -> "Observations":
        """Return the samples of the dual of a linear system."""
        return self.with_blocks(block.rearranged() for block in self.every)

    def coarse(self) -> "Observations":
        """Return every few samples of a large table, enough to tell if a model is exact."""
        blocks = []
        for block in self.every:
            if block.order == 1 and not self.is_linear and len(block.columns) > _PROBE_SUMS:
                # In time, h1 is sampled at every sum of two nodes.
                kept = np.zeros(1, int), spread(len(block.columns), _PROBE_SUMS)
                block = block.rearranged(kept)
            elif (stride := len(block.rows) // _PROBE_ROWS) > 1:
                half = len(block.columns) // self.parts
                columns = np.flatnonzero(np.arange(len(block.columns)) % half % stride == 0)
                block = block.rearranged((np.arange(0, len(block.rows), stride), columns))
            blocks.append(block)
        return self.with_blocks(blocks)

    def error(self, system: LQOSystem) -> float:
        """Return the norm of the residual over the norm of the samples."""
        return _relative_error(self.blocks, system, self.domain)


def relative_error(samples: KernelSamples, system: LQOSystem, weighting: Weighting) -> float:
    """Return the norm of the residual over that of all the samples, read a block at a time."""
    if samples.squares is not None:
        z = samples.kernels[0]
        lines = whole_lines(z.columns, z.values.at(z.rows, z.columns)[0, :, :, 0])
        misfit = FactoredMisfit(samples.domain, weighting, *lines, samples.squares)
        return float(np.fmin(misfit.error(system), WORST_ERROR))
    return _relative_error(_stream(samples, weighting), system, samples.domain)


def _stream(samples: KernelSamples, weighting: Weighting) -> Iterator[Block]:
    for kernel in samples.kernels:
        rows, columns, typical = kernel.rows, kernel.columns, _typical_std(samples, kernel)
        by_row, by_column = axis_weights(samples.domain, weighting, kernel.order, rows, columns)
        step = max(1, _BLOCK_ENTRIES // max(len(rows) * math.prod(kernel.values.channels), 64))
        for start in range(0, len(columns), step):
            part = slice(start, start + step)
            block = _read(samples, kernel, rows, columns[part], by_row, by_column[part], typical)
            yield emphasised(block, weighting)


def _typical_std(samples: KernelSamples, kernel: Kernel) -> float:
    """Return the deviation that counts as 1, so that `h1` and `h2` keep their shares."""
    if kernel.std is None:
        return 1.0
    rows, columns = (x[spread(len(x), _PROBE_ROWS)] for x in (kernel.rows, kernel.columns))
    probe = kernel.std.at(rows, samples.signed(kernel, columns))
    return float(np.nanmedian(probe)) if np.isfinite(probe).any() else 1.0


def _read(
    samples: KernelSamples,
    kernel: Kernel,
    rows: np.ndarray,
    columns: np.ndarray,
    row_weights: np.ndarray,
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
        beside = np.pad(precision, [(0, 0), (1, 1), (0, 0), (0, 0), (0, 0)], constant_values=np.nan)
        precision = np.fmin(precision, _PINNED * np.fmax(beside[:, :-2], beside[:, 2:]))
    if missing.any():
        values[missing] = 0
        precision = np.where(missing, 0.0, 1.0 if precision is None else precision)
    column_weights, has_std = np.resize(column_weights, len(signed)), kernel.std is not None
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
                residual = evaluator.at(block)
            except (ValueError, np.linalg.LinAlgError):  # a pole lies on a sample
                return WORST_ERROR
            residual -= block.values
            error += block.energy(residual)
    if size == 0:
        return float(error != 0)
    ratio = np.sqrt(error / size)
    return float(ratio) if ratio < WORST_ERROR else WORST_ERROR
