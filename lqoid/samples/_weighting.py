"""The norms on kernel samples, and the choice among them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import ndimage

from lqoid.samples._block import Block
from lqoid.samples._grids import trapezoid_weights
from lqoid.samples._kernels import Domain

Weighting = Literal["h2", "uniform", "relative"]
WEIGHTINGS = ("auto", "h2", "uniform", "relative")

# The H2 norm means something while the band holds this share of it.
SAMPLED_SHARE = 0.75
# A response has begun to decay if the late half of its horizon holds less than this times the
# energy of the early half. Exponentials extrapolate well, so little is asked.
_DECAYED = 0.9
# The level at an edge of the band is read from this share of the lines.
_EDGE = 0.02
# From one line to the next, the power of a trend falls by less than this: 1 / omega^3 gives 64.
_STEEPEST = 100
# A sample that is smaller than this share of its neighbours is a zero crossing, not a small scale.
_CROSSING = 0.1


def axis_weights(
    domain: Domain, weighting: Weighting, order: int, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights of the rows and of the non-negative columns.

    Outside the H2 norm each kernel counts by its mean square. In frequency, that is its share of
    the output's power under a unit input that holds every line alike.
    """
    both_signs = 2 if domain == "frequency" and order == 2 else 1
    if weighting != "h2":
        return np.full(len(rows), 1 / len(rows) / both_signs), np.full(
            len(columns), 1 / len(columns)
        )
    # In frequency, each sample stands for its conjugate too.
    factor = 2 / (2 * np.pi) ** order if domain == "frequency" else 1.0
    return factor * trapezoid_weights(rows), trapezoid_weights(columns)


def emphasised(block: Block, weighting: Weighting) -> Block:
    """Give each sample one over its squared size, for a relative norm."""
    if weighting != "relative" or block.has_std:  # deviations already say how much each counts
        return block
    squares = np.abs(block.values) ** 2
    around = ndimage.maximum_filter1d(squares, 3, axis=1, mode="nearest")
    squares = np.maximum(squares, _CROSSING**2 * around)
    return replace(block, emphasis=1 / np.where(squares > 0, squares, squares.mean() or 1.0))


def choose_weighting(domain: Domain, blocks: Sequence[Block]) -> Weighting:
    """Return "h2" if the samples decay; else "uniform", or "relative" under a steep trend.

    The blocks carry the weights of the H2 norm.
    """
    inside = beyond = 0.0
    for block in blocks:
        points, power = _power_profile(block)
        energy = trapezoid_weights(points) * power
        if domain == "time":
            late = points > (points[0] + points[-1]) / 2
            inside, beyond = inside + energy[~late].sum(), beyond + energy[late].sum()
        else:
            # As if the response were flat below the band, and fell as 1 / omega above it.
            edge = _edge_lines(len(points))
            low, high = np.max([np.median(power[:edge]), *_unspiked(power)[:1]]), np.median(power[-edge:])
            inside += energy.sum()
            beyond += low * points[0] + high * points[-1]
    if beyond <= inside * (_DECAYED if domain == "time" else 1 / SAMPLED_SHARE - 1):
        return "h2"
    return "relative" if any(_is_steep(block) for block in blocks) else "uniform"


def _edge_lines(count: int) -> int:
    return max(3, round(_EDGE * count))


def _power_profile(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Return the observed columns, and the power in each, summed over the rows and channels."""
    values, seen = block.values, block.seen
    share = seen.mean(axis=(0, 2, 3, 4))
    power = block.row_weights @ np.sum(np.abs(values) ** 2, axis=(2, 3, 4))
    points, position = np.unique(np.abs(block.columns), return_inverse=True)
    power, share = (np.bincount(position, x) for x in (power, share))
    return points[share > 0], power[share > 0] / share[share > 0]


def _is_steep(block: Block) -> bool:
    """Tell whether the lines at one edge would decide a plain sum of squares alone."""
    power = _power_profile(block)[1]
    edge = _edge_lines(len(power))
    edges = [_unspiked(x)[:edge].sum() for x in (power, power[::-1])]
    return len(power) > 4 * edge and max(edges) > power[edge:-edge].sum()


def _unspiked(power: np.ndarray) -> np.ndarray:
    """Limit each line by the next, so that a bad one makes no trend."""
    return np.minimum(power[:-1], _STEEPEST * power[1:])
