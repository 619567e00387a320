"""The norms on kernel samples, and the choice among them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import ndimage

from lqoid.samples._block import Block
from lqoid.samples._grids import trapezoid_weights
from lqoid.samples._kernels import Domain
from lqoid.samples._roughness import noise_floor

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
# A relative norm would measure the noise, unless the first share of the samples has less of it
# than the second.
_MOST, _SOUND = 0.75, 0.1
# Noise fills the H2 norm from this share on, if it is this many times less of the samples alike.
_FILLED, _CLEARER = 0.1, 2.0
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
        points, power, products = _profiles(block)
        weights = trapezoid_weights(points)
        if domain == "time":
            late = points > (points[0] + points[-1]) / 2
            inside += weights[~late] @ power[~late]
            beyond += _signal(
                weights[late] @ power[late], weights[late] @ products[late], late.sum()
            )
        else:
            # As if the response were flat below the band, and fell as 1 / omega above it.
            edge = _edge_lines(len(points))
            low = max(np.median(power[:edge]), _unspiked(power)[:1].sum())
            top = _signal(power[-edge:].mean(), products[-edge:].mean(), edge)
            inside += weights @ power
            beyond += low * points[0] + min(top, np.median(power[-edge:])) * points[-1]
    if beyond <= inside * (_DECAYED if domain == "time" else 1 / SAMPLED_SHARE - 1):
        return "uniform" if _noise_fills_h2(blocks) else "h2"
    is_linear = blocks[-1].order == 1  # a table of h2 is full of near zeros
    return "relative" if is_linear and is_steep(blocks[0]) else "uniform"


def _noise_fills_h2(blocks: Sequence[Block]) -> bool:
    """Tell whether a floor of white noise holds much of the H2 norm, and far less of the samples.

    That happens on a logarithmic grid, whose widest gaps lie where the response has died away.
    """
    spans = np.array([x.row_weights.sum() * x.column_weights.sum() for x in blocks])
    noise = spans @ [np.sum(noise_floor(x) ** 2) * (not x.has_std) for x in blocks]
    alike = spans @ [np.sum(np.mean(np.abs(x.values) ** 2, axis=(0, 1))) for x in blocks]
    size = sum(block.size for block in blocks)
    return bool(noise > _FILLED**2 * size and alike > _CLEARER**2 * size)


def _edge_lines(count: int) -> int:
    return max(3, round(_EDGE * count))


def _profiles(block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the observed columns, the power in each, and its product with the one before.

    Both are summed over the rows, the channels and the signs of a frequency.
    """
    points = np.unique(np.abs(block.columns))
    shape = (len(block.rows), -1, len(points), block.values[0, 0].size)
    share = block.seen.reshape(shape).mean(axis=(0, 1, 3))
    values, seen = block.values.reshape(shape), share > 0
    values = values if seen.all() else values[:, :, seen]
    conjugates = values.conj() * block.row_weights[:, None, None, None]
    power = np.einsum("rskc,rskc->k", conjugates, values).real
    products = np.einsum("rskc,rskc->sk", conjugates[:, :, 1:], values[:, :, :-1])
    # At a negative frequency a lag turns the other way.
    products = products[0] + products[1:].conj().sum(axis=0)
    return points[seen], power / share[seen], np.append(power[:1], products) / share[seen]


def _signal(power: float, product: complex, count: int) -> float:
    """Return the part of a power that is surely no noise, which neighbours do not share."""
    return max(abs(product) - 2 * max(power - abs(product), 0) / np.sqrt(max(count, 1)), 0)


def is_steep(block: Block) -> bool:
    """Tell whether one edge would decide a plain sum of squares, over samples that are sound."""
    power = _profiles(block)[1]
    edge = _edge_lines(len(power))
    edges = [_unspiked(x)[:edge].sum() for x in (power, power[::-1])]
    if len(power) - 2 * edge <= 2 * edge or max(edges) <= power[edge:-edge].sum():
        return False
    values, seen = block.values[0], block.seen[0]
    whole = seen[:-2] & seen[1:-1] & seen[2:] & (values[1:-1] != 0)
    # The second difference of white noise has six times its variance.
    noise = np.abs(np.diff(values, 2, axis=0)[whole] / values[1:-1][whole]) / np.sqrt(6)
    return bool(noise.size and np.quantile(noise, _MOST) < _SOUND)


def _unspiked(power: np.ndarray) -> np.ndarray:
    """Limit each line by the next, so that a bad one makes no trend."""
    return np.minimum(power[:-1], _STEEPEST * power[1:])
