"""The states of a basis along the records, and their derivatives in its parameters."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import linalg

from lqoid.fit._records._basis import Basis
from lqoid.fit._records._problem import Part
from lqoid.fit._records._states import BLOCK, Stepper, scan

# States are kept if they number no more than this; else each chunk is made when it is needed.
_MOST_KEPT = 2**22
# Gauss nodes within a step, besides one for each two time constants: exact to about 1e-9.
_LEAST_NODES = 4
# Products of smaller numbers would be subnormal in single precision, and very slow.
_LEAST_SINGLE = 1e-18


class Trajectory:
    """The states in one part of a problem, each record from its row of `initial`.

    Only the blocks in use are followed, and those before them that they remember.
    """

    def __init__(
        self, part: Part, basis: Basis, hold: str, initial: np.ndarray, fills: np.ndarray
    ) -> None:
        track, m = part.track, part.track.n_inputs
        self.part, self.basis, self.hold = part, basis, hold
        self.stepper = stepper = Stepper(basis.A, basis.B, track.step, hold)
        followed = np.flatnonzero(part.wait <= stepper.memory(track.longest))
        inputs = track.inputs(fills)[followed]
        self.is_first = track.position[followed] == 0
        self.linked = (np.diff(followed, prepend=-2) == 1) & ~self.is_first
        starts = np.zeros((len(inputs), basis.order))
        starts[1:] = self.linked[1:, None] * (inputs[:-1] @ stepper.to_end)
        starts[self.is_first] = initial[track.record[followed[self.is_first]]]
        starts[self.is_first] -= inputs[self.is_first, :m] @ stepper.lead.T
        scan(starts, self.linked[:, None], stepper.powers[-1].T)
        # What fixes the states of each followed block, and which of them are in use.
        self.drive, self.used = np.hstack([inputs, starts]), np.searchsorted(followed, part.blocks)
        self._kept: np.ndarray | None = None
        if basis.order * BLOCK * len(self.used) <= _MOST_KEPT:
            self._kept = self.states(slice(0, len(self.used)))

    def states(self, blocks: slice) -> np.ndarray:
        """Give the states (n, rows) in some of the blocks in use."""
        if self._kept is not None:
            return self._kept[:, BLOCK * blocks.start : BLOCK * blocks.stop]
        return (self.drive[self.used[blocks]] @ self.stepper.within).reshape(self.basis.order, -1)

    def inputs(self, blocks: slice) -> np.ndarray:
        """Give the inputs (m, rows) there."""
        m = self.part.track.n_inputs
        return self.drive[self.used[blocks], : BLOCK * m].reshape(-1, m).T


class Sensitivity:
    """The derivatives of ``directions @ x`` in the entries of ``dB``.

    A step changes the states by the response of ``(A, dB)`` to the all-pass signal ``v = u - B'x``.
    So the derivatives of ``c'x`` in column j are the states of ``(A', c)`` driven by ``v[j]``.

    `rest_drive` (m,) is the `v` that a record's start from rest stands for, or zero.
    """

    def __init__(self, trajectory: Trajectory, directions: np.ndarray, rest_drive: np.ndarray):
        basis, stepper, drive = trajectory.basis, trajectory.stepper, trajectory.drive
        (n, m), count = basis.B.shape, len(directions)
        kicks, signals = _within_steps(trajectory, directions)
        # Its last axis runs over a block's drive, and then the next block's first input.
        forced = np.zeros((n, count, m, signals.shape[-1]))
        within = np.zeros((count, n, m, drive.shape[1], BLOCK))
        for step in range(BLOCK):
            within[..., step] = forced[..., :-m].transpose(1, 0, 2, 3)
            forced = (stepper.powers[1].T @ forced.reshape(n, -1)).reshape(forced.shape)
            forced += (kicks @ signals[step].reshape(len(signals[step]), -1)).reshape(forced.shape)
        to_end = forced.transpose(3, 1, 2, 0).reshape(signals.shape[-1], -1)
        starts = np.zeros((len(drive), count * m * n))
        starts[1:] = np.hstack([drive[:-1], drive[1:, :m]]) @ to_end
        starts[~trajectory.linked] = 0.0
        rest = np.linalg.solve(basis.A.T, directions.T).T
        starts[trajectory.is_first] = (rest[:, None] * rest_drive[:, None]).ravel()
        starts = starts.reshape(len(drive), count * m, n)
        scan(starts, trajectory.linked[:, None, None], stepper.powers[-1])
        self._trajectory, self._starts, self._forced = trajectory, starts, _single(within)
        self._free = _single(stepper.powers[:-1].transpose(2, 1, 0))

    def at(self, blocks: slice) -> np.ndarray:
        """Give the derivatives (directions, n * m, rows) in some of the blocks in use."""
        used, (count, n, m) = self._trajectory.used[blocks], self._forced.shape[:3]
        values = _single(self._trajectory.drive[used]) @ self._forced
        starts = _single(self._starts[used].transpose(1, 0, 2)).reshape(count, 1, -1, n)
        values += (starts @ self._free).reshape(values.shape)
        return values.reshape(count, n * m, -1)


def _single(values: np.ndarray) -> np.ndarray:
    """Derivatives only steer steps, so single precision will do; it takes half the time."""
    return np.where(np.abs(values) < _LEAST_SINGLE, 0, values).astype(np.float32, order="C")


@cache
def _gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _within_steps(trajectory: Trajectory, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Describe each step of a block by a quadrature, since `v` does not follow the hold.

    Gives what `v` at each node adds to the states, (n * directions, nodes), and `v` there as a
    function of the block's drive and the next input, (BLOCK, nodes, m, drive + m).
    """
    basis, stepper, step = trajectory.basis, trajectory.stepper, trajectory.part.track.step
    (n, m), width = basis.B.shape, trajectory.drive.shape[1]
    nodes, weights = _gauss_rule(_LEAST_NODES + int(np.ceil(step * np.abs(basis.poles).max() / 2)))
    flows = linalg.expm(nodes[:, None, None] * stepper.generator)
    kicks = (directions @ flows[::-1, :n, :n]).T * (step * weights)
    picks = np.eye(width + m)[np.r_[: BLOCK * m, width : width + m]].reshape(BLOCK + 1, m, -1)
    states = np.pad(stepper.within.transpose(2, 0, 1), [(0, 0), (0, 0), (0, m)])
    changes = np.diff(picks, axis=0) * (trajectory.hold == "linear")
    all_pass = (flows[:, n : n + m] - basis.B.T @ flows[:, :n]).reshape(len(nodes) * m, -1)
    signals = all_pass @ np.concatenate([states, picks[:-1], changes], axis=1)
    return kicks.reshape(-1, len(nodes)), signals.reshape(BLOCK, len(nodes), m, -1)
