"""What the samples show before there is a model: gross outliers, and lines that can be merged."""

from dataclasses import dataclass, replace

import numpy as np

from lqoid.fit._kernels._bins import Bins, find_bins
from lqoid.fit._kernels._outliers import after_onset, off_the_curve, suspects
from lqoid.fit._kernels._response import bridged
from lqoid.quadbt import PRECISION_MARGIN
from lqoid.samples import Block, Kernel, KernelSamples, Observations, Table, locate

# Smaller noise than this leaves QuadBT nearly exact, so such samples are not merged.
_VISIBLE_NOISE = 1e-6
# A sample with this share of the sum of squares may be a spike, or one of a hundred fill values.
_LEADING = 0.01


@dataclass(frozen=True)
class Screening:
    """The suspect samples of each block, and the bins of `h1` if it is long and visibly noisy."""

    suspects: tuple[np.ndarray, ...]
    bins: Bins | None

    @property
    def has_suspects(self) -> bool:
        return any(marks.any() for marks in self.suspects)

    def merged(self, samples: KernelSamples, observations: Observations) -> KernelSamples:
        """Return linear samples in their bins: fewer, and with less noise."""
        assert self.bins is not None
        block = observations.blocks[0]
        good = (block.seen & ~self.suspects[0])[0, :, :, 0]
        values = self.bins.merge(bridged(block.columns, block.values[0, :, :, 0], good))
        table = Table.from_array(
            values[None, :, :, None], block.rows, self.bins.points, samples.rtol
        )
        return replace(samples, kernels=(Kernel(1, block.rows, self.bins.points, table),))

    def trusted(self, samples: KernelSamples, observations: Observations) -> KernelSamples:
        """Return the samples with the suspect ones missing."""
        kernels = [
            _without(kernel, block, marks, samples.rtol) if marks.any() else kernel
            for kernel, block, marks in zip(
                samples.kernels, observations.blocks, self.suspects, strict=True
            )
        ]
        return replace(samples, kernels=tuple(kernels))


def screen(observations: Observations) -> Screening:
    """Find the gross outliers and the bins."""
    marks = tuple(_suspects(block, observations.parts) for block in observations.blocks)
    block, bins = observations.blocks[0], None
    if block.order == 1:
        seen, bad = block.seen[0, :, :, 0], marks[0][0, :, :, 0]
        values = bridged(block.columns, block.values[0, :, :, 0], seen & ~bad)
        least_noise = max(_VISIBLE_NOISE, PRECISION_MARGIN * observations.precision)
        # Merging takes no heed of stated deviations, which may differ from line to line.
        if not block.has_std:
            bins = find_bins(block.columns, values, np.asarray(seen.all(axis=(1, 2))), least_noise)
    return Screening(marks, bins)


def without_spikes(observations: Observations) -> Observations:
    """Leave out the suspects of each kernel in which one sample has a say in the whole norm.

    Beside a large spike, any model of the other samples would seem exact.
    """
    marks = []
    for block in observations.blocks:
        values = block.values.ravel(order="K")
        is_led = np.abs(values).max() ** 2 > _LEADING * np.vdot(values, values).real
        marks.append(_suspects(block, observations.parts) if is_led else np.zeros(0, bool))
    return observations.without(marks)


def _suspects(block: Block, parts: int) -> np.ndarray:
    values, seen = (np.split(x, parts ** (block.order - 1), 1) for x in (block.values, block.seen))
    marks = [
        suspects(v.swapaxes(0, 1), s.swapaxes(0, 1)) for v, s in zip(values, seen, strict=True)
    ]
    if parts == 1:
        if block.order == 1:
            marks[0] |= off_the_curve(block.values.swapaxes(0, 1), block.seen.swapaxes(0, 1))
        marks[0] &= after_onset(block.values.swapaxes(0, 1))
    return np.concatenate(marks).swapaxes(0, 1)


def _without(kernel: Kernel, block: Block, marks: np.ndarray, rtol: float) -> Kernel:
    order = np.argsort(block.columns)

    def is_marked(rows: np.ndarray, columns: np.ndarray, _: np.ndarray) -> np.ndarray:
        i, j = locate(block.rows, rows, rtol), locate(block.columns[order], columns, rtol)
        return marks[np.ix_(i, order[j])] & np.outer(i >= 0, j >= 0)[:, :, None, None, None]

    return replace(kernel, values=kernel.values.without(is_marked), has_nan=True)
