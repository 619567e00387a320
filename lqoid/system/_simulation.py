"""Simulation that is exact for the hold, on any time grid.

The input and its derivatives join the state, which makes each step a matrix exponential. To keep
the loop over steps out of Python, a stretch of the grid is cut into blocks that advance side by
side: first from rest, which tells where each block really starts, and then from there.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from lqoid.system._flow import EPS, Flow
from lqoid.system._holds import Drive
from lqoid.system._spectrum import is_semidefinite, scale_states

_BLOCK_STEPS = 128
_STRETCH_STEPS = 256 * _BLOCK_STEPS
# The share of a step by which the printed or single-precision times of an even grid may be off.
_STAMP_ROUNDING = 0.01


def simulate(
    A: np.ndarray,
    B: np.ndarray,
    C: np.ndarray,
    M: np.ndarray,
    drive: Drive,
    t: np.ndarray,
    x0: np.ndarray,
    is_even: bool,
    step: float | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``C x + x' M x`` (nt, p) and the last state, for ``x(t[0]) = x0``.

    `step` is the unit of time to work in, by default the typical step of `t`.
    """
    n = len(A)
    A, _, scale = scale_states(A, np.column_stack([B, x0]))
    B, x = B / scale[:, None], x0 / scale
    output = output_map(C * scale, M * scale * scale[:, None])
    y = np.empty((len(t), len(C)))
    y[:1] = output(x[None])
    if len(t) == 1:
        return y, x0

    step = step or typical_step(t, is_even)
    flow = driven_flow(A, B, step, drive.degree)
    stepper = (
        UniformSteps(step_matrix(flow, n, step, drive.fractions))
        if is_even
        else _FreeSteps(flow, n)
    )
    for start, stop, length in stretches(len(t) - 1):
        steps, inputs = np.diff(t[start : stop + 1]), drive.derivatives(start, stop)
        if not is_even:
            inputs = inputs * np.vander(step / steps, drive.degree + 1, increasing=True)[..., None]
        steps = steps.reshape(-1, length)
        x = run_blocks(
            stepper, x, inputs.reshape(*steps.shape, -1), steps, output, y[start + 1 : stop + 1]
        )
    return y, x * scale


def typical_step(t: np.ndarray, is_even: bool) -> float:
    """Return the step of an even grid, and the median step of another."""
    if is_even:
        return float((t[-1] - t[0]) / (len(t) - 1))
    return float(np.median(np.diff(t[:_STRETCH_STEPS])))


def driven_flow(A: np.ndarray, B: np.ndarray, step: float, degree: int) -> Flow:
    """Return the flow of x, u and the derivatives of u, in which `step` is the unit of time."""
    n, m = B.shape
    generator = np.eye(n + (degree + 1) * m, k=m) / step
    generator[:n] = 0
    generator[:n, :n], generator[:n, n : n + m] = A, B
    return Flow(generator, step, float(np.linalg.norm(A, 1)), degree)


def step_matrix(flow: Flow, n: int, step: float, fractions: np.ndarray | None) -> np.ndarray:
    """Return the map from the row of a state and a step's `Drive` to the next state."""
    matrix = flow.one_step()
    if fractions is None:
        return matrix[:, :n]
    drives = np.eye(len(matrix))[n:]
    early = np.resize(fractions, len(drives)) * step
    newer = flow.advance(drives, step - early)
    # The polynomial before takes up where the last step left it, and then gives way.
    is_state = np.arange(len(matrix)) < n
    older = flow.advance(flow.advance(newer * ~is_state, early) * is_state, step - early)
    return np.vstack([matrix[:n], newer, older])[:, :n]


def stretches(n_steps: int) -> Iterator[tuple[int, int, int]]:
    """Give the first step of each stretch, its end, and the length of its blocks."""
    start = 0
    while start < n_steps:
        remaining = min(n_steps - start, _STRETCH_STEPS)
        length = min(_BLOCK_STEPS, int(np.sqrt(remaining)))
        stop = start + remaining // length * length
        yield start, stop, length
        start = stop


def run_blocks(
    stepper: "UniformSteps | _FreeSteps",
    x: np.ndarray,
    drive: np.ndarray,
    steps: np.ndarray,
    output: Callable[[np.ndarray], np.ndarray],
    y: np.ndarray,
) -> np.ndarray:
    """Advance `x` through one stretch, write the output after each step to `y`, and return `x`."""
    states = stepper.block_starts(x, drive, steps)
    outputs = y.reshape(*steps.shape, -1)
    for k in range(steps.shape[1]):
        states = stepper.step(states, drive[:, k], steps[:, k])
        outputs[:, k] = output(states)
    return states[-1]


def output_map(C: np.ndarray, M: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that takes states (k, n) to ``C x + x' M x`` (k, p)."""
    quadratic = [k for k in range(len(M)) if M[k].any()]

    is_square = cache(lambda k: is_semidefinite(M[k]))

    def output(states: np.ndarray) -> np.ndarray:
        y = states @ C.T
        for k in quadratic:
            term = np.einsum("ij,ij->i", states @ M[k], states)
            # Round-off must not make a sum of squares negative: users take its root.
            y[:, k] += np.maximum(term, 0) if term.min() < 0 and is_square(k) else term
        return y

    return output


def is_even_grid(t: np.ndarray) -> bool:
    """Tell whether `t` departs from an even grid by no more than the rounding of its span."""
    return _departure(t) <= 8 * EPS * (t[-1] - t[0])


def require_even_grid(t: np.ndarray) -> None:
    """Refuse times that the band-limited hold cannot take for an even grid."""
    if not is_nearly_even_grid(t):
        steps = np.diff(t)
        raise ValueError(
            "hold='bandlimited' needs evenly spaced times, but the steps of t range from "
            f"{steps.min():.6g} to {steps.max():.6g}. If the times are only rounded, give "
            "t = dt * np.arange(len(u)); otherwise resample u, or use hold='linear'."
        )


def is_nearly_even_grid(t: np.ndarray) -> bool:
    """Tell whether `t` is an even grid but for the rounding of its time stamps."""
    return _departure(t) * (len(t) - 1) <= _STAMP_ROUNDING * (t[-1] - t[0])


def _departure(t: np.ndarray) -> float:
    """Return the largest distance of a time from the even grid with the same ends."""
    step, largest = (t[-1] - t[0]) / max(len(t) - 1, 1), 0.0
    for start in range(0, len(t), _STRETCH_STEPS):
        part = t[start : start + _STRETCH_STEPS] - t[0]
        largest = max(largest, np.abs(part - np.arange(start, start + len(part)) * step).max())
    return largest


class _FreeSteps:
    """Steps of any length. `drive` is (blocks, length, k) and `steps` is (blocks, length)."""

    def __init__(self, flow: Flow, n: int) -> None:
        self._flow, self._n = flow, n

    def step(self, states: np.ndarray, drive: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return self._flow.advance(np.hstack([states, drive]), steps)[:, : self._n]

    def block_starts(self, x: np.ndarray, drive: np.ndarray, steps: np.ndarray) -> np.ndarray:
        starts = np.zeros((len(drive), self._n))
        if len(drive) > 1:
            for k in range(drive.shape[1]):
                starts[1:] = self.step(starts[1:], drive[:-1, k], steps[:-1, k])
        starts[0] = x
        durations, no_drive = steps.sum(axis=1), np.zeros((1, drive.shape[2]))
        for k in range(len(starts) - 1):
            starts[k + 1] += self.step(starts[k : k + 1], no_drive, durations[k : k + 1])[0]
        return starts


class UniformSteps:
    """Steps ``x <- [x, drive] @ matrix``, for which a block from rest is one matrix product."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix = np.ascontiguousarray(matrix)
        self._blocks: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def step(self, states: np.ndarray, drive: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return np.hstack([states, drive]) @ self._matrix

    def block_starts(self, x: np.ndarray, drive: np.ndarray, steps: np.ndarray) -> np.ndarray:
        transition, gains = self.block(drive.shape[1])
        starts = np.vstack([x, drive.reshape(len(drive), -1)[:-1] @ gains])
        for k in range(len(starts) - 1):
            starts[k + 1] += starts[k] @ transition
        return starts

    def block(self, length: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the maps from a block's first state, and from its drive, to its last state."""
        if length not in self._blocks:
            transition, gain = np.split(self._matrix, [self._matrix.shape[1]])
            gains = [gain]
            for _ in range(length - 1):
                gains.append(gains[-1] @ transition)
            self._blocks[length] = (
                np.linalg.matrix_power(transition, length),
                np.vstack(gains[::-1]),
            )
        return self._blocks[length]
