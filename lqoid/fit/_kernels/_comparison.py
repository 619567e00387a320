"""A model beside kernel samples: each channel and each part of the band, its size and its noise."""

import operator
from dataclasses import dataclass

import numpy as np

from lqoid.fit._engine import Noise, squares
from lqoid.fit._kernels._axis import GRID_RTOL
from lqoid.fit._kernels._between import on_samples
from lqoid.fit._kernels._noise import noise_of
from lqoid.samples import Block, KernelEvaluator, Observations, lattice_step, spread
from lqoid.system import LQOSystem

# A band is checked in up to this many parts, of at least this many lines.
_PARTS, _PART_LINES = 16, 3
# The error in a part is round-off up to this share of the channel's largest part.
_ROUND_OFF = 1e-10
# The noise in a norm that few samples decide may be this many times its estimate.
NOISE_SLACK = 1.3
# Misfit counts as far as it exceeds this many standard errors of its estimate.
_SURE = 3.0
# So many steps of the power method find a singular value that stands out.
_POWER_STEPS = 3
# No mode that shows in two samples is this many times larger between them. So many steps are
# probed.
_SWING, _PROBED_STEPS = 10.0, 512


@dataclass(frozen=True)
class Comparison:
    """A model beside the samples.

    Attributes
    ----------
    residual, noise_level, misfit : relative, in the samples' norm. Misfit counts where it is sure.
    is_whole : whether all samples were used, and not a spread of a large table.
    worst_part : the largest error of a channel in a part of the band, over its size there.
    residuals, noise_levels, misfits : ndarrays of shape (kernels, p), in the norm of `Between`.
    """

    residual: float
    noise_level: float
    misfit: float
    is_whole: bool
    worst_part: float
    residuals: np.ndarray
    noise_levels: np.ndarray
    misfits: np.ndarray


def compare(observations: Observations, system: LQOSystem) -> Comparison:
    """Hold a model against the samples, and tell their noise from its misfit."""
    coarse, evaluator = observations.coarse(), KernelEvaluator(system, observations.domain)
    energies, by_output, worst = np.zeros(4), [], 0.0
    for block in coarse.blocks:
        fitted = evaluator.at(block)
        noise = noise_of(block, fitted)
        sizes, errors = squares(block.values), squares(fitted - block.values) * block.seen
        worst = max(worst, _worst_part(sizes, errors, block, observations))
        parts = sizes, errors, noise.variance * block.seen, noise.misfit * block.seen
        energies += [block.energy(np.sqrt(x)) for x in parts]

        weights = on_samples(block, coarse)
        by_output.append(_relative_sizes(block, fitted, noise, weights, observations.are_factors))
    relative = np.sqrt(energies[1:] / energies[0]).tolist()
    is_whole = all(map(operator.is_, coarse.blocks, observations.blocks))
    return Comparison(*relative, is_whole, worst, *np.swapaxes(by_output, 0, 1))  # type: ignore[call-arg]


def _relative_sizes(
    block: Block, fitted: np.ndarray, noise: Noise, weights: np.ndarray, is_pooled: bool
) -> np.ndarray:
    """Return the residual, the noise and the sure misfit, (3, p), over each output's own size."""
    axes = (0, 1, 2, 3, 4) if is_pooled else (0, 1, 3, 4)
    parts = squares(block.values), squares(fitted - block.values), noise.variance, noise.excess
    size, error, level, excess = (np.sum(weights * x, axes) for x in parts)
    chance = np.sqrt(
        2 / (1 + np.iscomplexobj(fitted)) * np.sum((weights * noise.variance) ** 2, axes)
    )
    sure = np.clip(excess - _SURE * chance, 0, error)
    if block.order == 2:
        white = (fitted - block.values) * block.seen / np.sqrt(noise.variance)
        sure = np.maximum(sure, _low_rank_share(white) * error)
    return np.sqrt([error, level, sure] / np.where(size, size, np.inf)).reshape(3, -1)


def _low_rank_share(white: np.ndarray) -> np.ndarray:
    """Return the share of each output's table that one product holds beyond chance.

    A mode that a coarse grid makes look like noise along each argument is still of low rank. The
    singular values of noise end at the edge of the Marchenko-Pastur law.
    """
    matrices = white.transpose(2, 0, 3, 1, 4).reshape(
        white.shape[2], len(white) * white.shape[3], -1
    )
    by_row = squares(matrices).sum(axis=2)
    vectors = np.take_along_axis(matrices, by_row.argmax(axis=1)[:, None, None], 1)
    for _ in range(_POWER_STEPS):
        vectors = vectors / (np.linalg.norm(vectors, axis=2, keepdims=True) + np.finfo(float).tiny)
        images = matrices @ vectors.conj().swapaxes(1, 2)
        vectors = images.conj().swapaxes(1, 2) @ matrices
    edge = (by_row.max(axis=1) ** 0.5 + squares(matrices).sum(axis=1).max(axis=1) ** 0.5) ** 2
    beyond = np.maximum(squares(images).sum(axis=(1, 2)) - edge, 0)
    return beyond / (by_row.sum(axis=1) + np.finfo(float).tiny)


def _worst_part(
    sizes: np.ndarray, errors: np.ndarray, block: Block, observations: Observations
) -> float:
    """Compare squared errors and sizes, for each channel and part of the band. A horizon is one."""
    count = len(block.columns) // observations.parts ** (block.order - 1)
    n_parts = np.clip(count // _PART_LINES, 1, _PARTS) if observations.parts == 2 else 1
    edges = spread(count + 1, n_parts + 1)

    def by_part(values: np.ndarray) -> np.ndarray:
        lines = values.reshape(-1, count, *values.shape[2:]).sum(axis=0)
        lines = lines.sum(axis=1, keepdims=True) if observations.are_factors else lines
        return np.add.reduceat(lines, edges[:-1]) / np.diff(edges)[:, None, None, None]

    size, error = by_part(sizes), by_part(errors)
    beyond = np.maximum(error - _ROUND_OFF**2 * size.max(axis=0), 0)
    return float(np.sqrt(beyond / np.where(size > 0, size, np.inf)).max())


def swings(system: LQOSystem, observations: Observations) -> bool:
    """Tell whether modes cancel at the times of a uniform grid, and are huge between them."""
    block = observations.blocks[0]
    if observations.domain != "time" or not lattice_step(block.columns, GRID_RTOL):
        return False
    t = block.columns[:_PROBED_STEPS]
    rows = block.rows[spread(len(block.rows), _PARTS)]
    between = KernelEvaluator(system, "time").table(block.order, rows, (t[1:] + t[:-1]) / 2)
    return bool(np.abs(between).max() > _SWING * np.abs(block.values).max())
