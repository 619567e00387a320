"""How much a prediction depends on its hold.

A long record is cut into blocks. The state at the start of every block costs little, for it is a
matrix product of the samples. Only some blocks are then stepped through, drawn by importance
sampling from where the input moves or the output is large.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from lqoid.system import _checks, _simulation
from lqoid.system._holds import SINC_HALF_WIDTH, drive_of_samples
from lqoid.system._model import LQOSystem
from lqoid.system._spectrum import scale_states

_BLOCK_STEPS = 256
# Enough blocks to tell the change to about a tenth of itself.
_DRAWS = 64


def hold_effects(
    system: LQOSystem,
    u: ArrayLike | Callable,
    t: ArrayLike,
    y: ArrayLike,
    *,
    x0: ArrayLike | None = None,
    hold: str | None = None,
) -> dict[str, float]:
    """Return by how much each other hold would change ``y = system.simulate(u, t, x0, hold)``.

    A change is the RMS difference over the RMS of `y` less the offset, at the output where that is
    largest. It is exact for short records, uneven grids and systems with a delay, at the cost of a
    simulation for each hold, and else an estimate. The band-limited hold is left out where the grid
    does not allow it.
    """
    hold = system.hold if hold is None else _checks.hold_name(hold)
    t = _checks.time_grid(t)
    y = np.reshape(y, (len(t), -1))
    is_even = _simulation.is_nearly_even_grid(t)
    others = [
        h for h in _checks.HOLDS if h != hold and (h != "bandlimited" or is_even or callable(u))
    ]
    if is_even and len(t) > _DRAWS * _BLOCK_STEPS and not system.delay.any():
        u = _checks.input_samples(u, t, system.n_inputs)
        start = system.simulate(u[:1], t[:1], x0=x0, return_state=True)[1]
        step = (t[-1] - t[0]) / (len(t) - 1)
        blocks, weights = _drawn_blocks(u, y, system.offset)
        changes = {h: _squared_changes(system, u, y, step, start, h, blocks) for h in others}
        squares = {h: weights @ change for h, change in changes.items()}
    else:
        outputs = {h: system.simulate(u, t, x0=x0, hold=h).reshape(y.shape) for h in others}
        squares = {h: np.sum((output - y) ** 2, axis=0) for h, output in outputs.items()}
    sizes = _block_sums(y, lambda part: (part[1:] - system.offset) ** 2).sum(axis=0)
    sizes = sizes + (y[0] - system.offset) ** 2
    # Where the prediction is zero throughout, any change is a change by all of it.
    shares = {
        h: square / np.where(sizes > 0, sizes, square + (square == 0))
        for h, square in squares.items()
    }
    return {h: float(np.sqrt(share.max())) for h, share in shares.items()}


def _block_sums(signal: np.ndarray, measure: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Sum over each block a measure that takes k + 1 samples to a value for each of k steps."""
    length, sums = _DRAWS * _BLOCK_STEPS, [np.zeros((0, signal.shape[1]))]
    for start in range(0, len(signal) - 1, length):
        values = measure(signal[start : start + length + 1])
        sums.append(np.add.reduceat(values, np.arange(0, len(values), _BLOCK_STEPS)))
    return np.vstack(sums)


def _drawn_blocks(
    u: np.ndarray, y: np.ndarray, offset: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return some blocks, and the weights that make a sum over them stand for all."""
    activity = np.hstack(
        [
            _block_sums(u, lambda part: np.diff(part, axis=0) ** 2),
            _block_sums(y, lambda part: np.diff(part, axis=0) ** 2),
            _block_sums(y, lambda part: (part[1:] - offset) ** 2),
        ]
    )
    activity = np.nan_to_num(activity, posinf=0)
    totals = activity.sum(axis=0)
    chances = (activity[:, totals > 0] / totals[totals > 0]).sum(axis=1) + (not totals.any())
    chances /= chances.sum()
    # One draw from each of equal strata, at places that no period of the input can follow.
    places = (np.arange(_DRAWS) + np.random.default_rng(0).random(_DRAWS)) / _DRAWS
    blocks = np.searchsorted(np.cumsum(chances), places)
    return blocks, 1 / (_DRAWS * chances[blocks])


def _squared_changes(
    system: LQOSystem,
    u: np.ndarray,
    y: np.ndarray,
    step: float,
    x0: np.ndarray,
    hold: str,
    blocks: np.ndarray,
) -> np.ndarray:
    """Return the sums (blocks, p) of the squared difference between the hold's output and `y`."""
    n, m = system.B.shape
    A, _, scale = scale_states(system.A, np.column_stack([system.B, x0]))
    weights = _sample_weights(hold)
    flow = _simulation.driven_flow(A, system.B / scale[:, None], step, weights.shape[1] - 1)
    matrix = flow.one_step()[:, :n]
    stepper = _simulation.UniformSteps(matrix)
    transition, gains = stepper.block(_BLOCK_STEPS)
    # What each sample near a block adds to the state at the block's end.
    taps = np.tensordot(weights, gains.reshape(_BLOCK_STEPS, -1, m * n), ((0, 1), (0, 1)))
    taps = taps.reshape(-1, n)

    def windows(first: int, count: int) -> np.ndarray:
        rows = (
            first * _BLOCK_STEPS
            - SINC_HALF_WIDTH
            + np.arange((count - 1) * _BLOCK_STEPS + weights.shape[2])
        )
        view = sliding_window_view(u.take(rows, axis=0, mode="clip"), (weights.shape[2], m))
        return np.ascontiguousarray(view[::_BLOCK_STEPS, 0])

    states, x = np.empty((len(blocks), n)), x0 / scale
    for first in range(0, blocks.max() + 1, _DRAWS):
        starts = windows(first, _DRAWS).reshape(_DRAWS, -1) @ taps
        for row in starts:
            row[:], x = x, x @ transition + row
        among = (blocks >= first) & (blocks < first + _DRAWS)
        states[among] = starts[blocks[among] - first]

    drawn = np.vstack([windows(block, 1) for block in blocks])
    drive = (
        np.tensordot(weights, drawn, (2, 1))
        .transpose(0, 2, 1, 3)
        .reshape(_BLOCK_STEPS, len(blocks), -1)
    )
    output = _simulation.output_map(system.C * scale, system.M * scale * scale[:, None])
    outputs = np.empty((_BLOCK_STEPS, len(blocks), system.n_outputs))
    for k in range(_BLOCK_STEPS):
        states = np.hstack([states, drive[k]]) @ matrix
        outputs[k] = output(states)
    rows = blocks * _BLOCK_STEPS + np.arange(1, _BLOCK_STEPS + 1)[:, None]
    inputs, given = (signal.take(rows, axis=0, mode="clip") for signal in (u, y))
    changes = outputs + inputs @ system.D.T + system.offset - given
    return np.sum(changes**2, axis=0, where=(rows < len(y))[..., None])


@cache
def _sample_weights(hold: str) -> np.ndarray:
    """Return the map (steps, derivatives, samples) to a block's drive from the samples near it."""
    samples = np.eye(_BLOCK_STEPS + 2 * SINC_HALF_WIDTH)
    return drive_of_samples(samples, hold).derivatives(
        SINC_HALF_WIDTH, SINC_HALF_WIDTH + _BLOCK_STEPS
    )
