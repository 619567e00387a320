"""Simulation that is exact for the hold, on any time grid.

The input and its slope join the state, which makes each step a matrix exponential. To keep the
loop over steps out of Python, a stretch of the grid is cut into blocks that advance side by side:
first from rest, which tells where each block really starts, and then from there.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from lqoid.system._checks import finite_array, points
from lqoid.system._flow import EPS, Flow
from lqoid.system._spectrum import is_semidefinite, scale_states

_BLOCK_STEPS = 128
_STRETCH_STEPS = 256 * _BLOCK_STEPS


def time_grid(t: Any) -> np.ndarray:
    """Return `t` as a non-empty, strictly increasing vector."""
    t = points(t, "t")
    if t.size == 0:
        raise ValueError("t is empty: a simulation needs at least one time point.")
    backwards = t[1:] <= t[:-1]
    if backwards.any():
        k = int(backwards.argmax())
        raise ValueError(
            f"t must be strictly increasing, got t[{k}] = {t[k]} and t[{k + 1}] = {t[k + 1]}."
        )
    return t


def input_samples(u: Any, t: np.ndarray, m: int) -> np.ndarray:
    """Return the input at the times `t`, with shape (nt, m), from an array or a callable."""
    u = _sample(u, t, m) if callable(u) else finite_array(u, "u", copy=False)
    if m == 1 and u.ndim < 2 and u.size == len(t):
        return u.reshape(-1, 1)
    if u.shape != (len(t), m):
        expected = f"({len(t)},) or ({len(t)}, 1)" if m == 1 else f"({len(t)}, {m})"
        raise ValueError(f"u must have shape {expected}, a row for each time, got {u.shape}.")
    return u


def _sample(function: Callable, t: np.ndarray, m: int) -> np.ndarray:
    """Call `function` once if it is vectorised, and else once for each time."""

    def at(time: float) -> np.ndarray:
        value = finite_array(function(time), f"u({time})")
        if value.size != m:
            raise ValueError(
                f"u(t) must return {m} value(s), one for each input, got shape {value.shape}."
            )
        return value.ravel()

    try:
        values = finite_array(function(t.copy()), "u", copy=False)
    except Exception:  # Not vectorised. A real fault is raised again below, with its time.
        values = np.empty(0)
    if values.shape == (len(t),) or values.shape == (m, len(t)) != (len(t), m):
        values = values.reshape(-1, len(t)).T
    if values.shape == (len(t), m):
        # A function written for one time can accept an array and mean something else by it.
        probes = np.unique(np.linspace(0, len(t) - 1, 7).astype(int))
        try:
            expected = np.array([at(time) for time in t[probes]])
        except (TypeError, IndexError, AttributeError, ValueError):  # It takes only arrays.
            return values
        if (np.abs(values[probes] - expected) <= 1e-9 * np.abs(expected).max(axis=0)).all():
            return values
    return np.array([at(time) for time in t])


def simulate(
    A: np.ndarray,
    B: np.ndarray,
    C: np.ndarray,
    M: np.ndarray,
    D: np.ndarray,
    u: np.ndarray,
    t: np.ndarray,
    x0: np.ndarray,
    hold: str,
) -> np.ndarray:
    """Return ``C x + D u + x' M x`` (nt, p) for a checked `u` (nt, m) and ``x(t[0]) = x0``."""
    n, m = B.shape
    A, _, scale = scale_states(A, np.column_stack([B, x0]))
    B, x = B / scale[:, None], x0 / scale
    output = _output_map(C * scale, M * scale * scale[:, None])
    y = u @ D.T
    y[:1] += output(x[None])
    if len(t) == 1:
        return y

    uniform = _is_uniform(t)
    step = (t[-1] - t[0]) / (len(t) - 1) if uniform else np.median(np.diff(t[:_STRETCH_STEPS]))
    # The state is (x, u, the change of u over `step`).
    generator = np.zeros((n + 2 * m, n + 2 * m))
    generator[:n, :n], generator[:n, n : n + m] = A, B
    generator[n : n + m, n + m :] = np.eye(m) / step
    flow = Flow(generator, float(step), float(np.linalg.norm(A, 1)))
    stepper = _UniformSteps(flow, n) if uniform else _FreeSteps(flow, n)

    start = 0
    while start < len(t) - 1:
        remaining = min(len(t) - 1 - start, _STRETCH_STEPS)
        length = min(_BLOCK_STEPS, int(np.sqrt(remaining)))
        stop = start + remaining // length * length
        steps = np.diff(t[start : stop + 1])
        drive = np.zeros((stop - start, 2 * m))
        drive[:, :m] = u[start:stop]
        if hold == "linear":
            drive[:, m:] = np.diff(u[start : stop + 1], axis=0)
            if not uniform:
                drive[:, m:] *= (step / steps)[:, None]
        drive, steps = drive.reshape(-1, length, 2 * m), steps.reshape(-1, length)

        states = stepper.block_starts(x, drive, steps)
        outputs = y[start + 1 : stop + 1].reshape(len(states), length, -1)
        for k in range(length):
            states = stepper.step(states, drive[:, k], steps[:, k])
            outputs[:, k] += output(states)
        x, start = states[-1], stop
    return y


def _output_map(C: np.ndarray, M: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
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


def _is_uniform(t: np.ndarray) -> bool:
    """Tell whether `t` departs from an even grid by no more than the rounding of its span."""
    span = t[-1] - t[0]
    for start in range(0, len(t), _STRETCH_STEPS):
        part = t[start : start + _STRETCH_STEPS] - t[0]
        even = np.arange(start, start + len(part)) * (span / (len(t) - 1))
        if np.abs(part - even).max() > 8 * EPS * span:
            return False
    return True


class _FreeSteps:
    """Steps of any length. `drive` is (blocks, length, 2m) and `steps` is (blocks, length)."""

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


class _UniformSteps:
    """Steps of one length, for which a block from rest is a single matrix product."""

    def __init__(self, flow: Flow, n: int) -> None:
        self._matrix = np.ascontiguousarray(flow.one_step()[:, :n])
        self._blocks: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def step(self, states: np.ndarray, drive: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return np.hstack([states, drive]) @ self._matrix

    def block_starts(self, x: np.ndarray, drive: np.ndarray, steps: np.ndarray) -> np.ndarray:
        transition, gains = self._block(drive.shape[1])
        starts = np.vstack([x, drive.reshape(len(drive), -1)[:-1] @ gains])
        for k in range(len(starts) - 1):
            starts[k + 1] += starts[k] @ transition
        return starts

    def _block(self, length: int) -> tuple[np.ndarray, np.ndarray]:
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
