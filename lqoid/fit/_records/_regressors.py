"""The regressors of the outputs: a constant, the inputs, the states and their products.

The states are first made orthonormal, under the recorded input and a white one of the same power
together. A ridge on the coefficients is then a prior on the response to both: it shrinks what the
records hardly show, and keeps the kernels moderate where the input has no power.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import linalg

from lqoid.fit._engine import Sections, whitener
from lqoid.fit._records._states import Excitation, states
from lqoid.system import LQOSystem


@dataclass(frozen=True)
class Form:
    """Whether there is a D, on how many leading states M acts, and whether offsets differ."""

    has_feedthrough: bool
    n_squared: int = 0
    has_offsets: bool = False


@dataclass(frozen=True)
class Regressors:
    """The states x (k, 2, nt) on each piece, and the map ``z = T (x - mean)`` of those that exist.

    The regressors are 1, the contrasts between the records' offsets, the inputs if there is a D, z,
    and the products of its leading entries.
    """

    excitation: Excitation
    form: Form
    sections: Sections
    x: tuple[np.ndarray, ...]
    z: tuple[np.ndarray, ...]
    mean: np.ndarray
    T: np.ndarray

    @classmethod
    def of(cls, excitation: Excitation, form: Form, sections: Sections) -> Regressors:
        x = tuple(states(sections, drive) for drive in excitation.drives)
        flat = [each.reshape(-1, each.shape[2])[existing(sections)] for each in x]
        signals = excitation.signals
        mean = np.sum([each.sum(axis=1) for each in flat], axis=0) / signals.n_rows
        for each in flat:
            each -= mean[:, None]
        A, B = state_equation(sections, len(excitation.level))
        A -= np.eye(len(A)) / signals.duration  # no record shows what comes much later
        gramian = linalg.solve_continuous_lyapunov(A, -B @ B.T)
        T = whitener((gramian + sum(each @ each.T for each in flat) / signals.n_rows)[None])[0]
        return cls(excitation, form, sections, x, tuple(T @ each for each in flat), mean, T)

    @cached_property
    def n_squared(self) -> int:
        return min(self.form.n_squared, len(self.T))

    @cached_property
    def contrasts(self) -> np.ndarray:
        """The share (records, contrasts) of each record in each; a column sums to zero."""
        count = len(self.excitation.signals.records)
        return linalg.helmert(count).T if self.form.has_offsets else np.zeros((count, 0))

    @cached_property
    def direct(self) -> slice:
        """Where the inputs stand among the regressors."""
        first = 1 + self.contrasts.shape[1]
        return slice(first, first + len(self.excitation.level) * self.form.has_feedthrough)

    @cached_property
    def linear(self) -> slice:
        """Where z stands among the regressors. The products follow."""
        return slice(self.direct.stop, self.direct.stop + len(self.T))

    @cached_property
    def kinds(self) -> np.ndarray:
        """For each regressor, which ridge it has: none (-1), the linear or the quadratic one."""
        first, n = self.direct.start, self.n_squared
        counts = [first, self.linear.stop - first, n * (n + 1) // 2]
        return np.repeat([-1, 0, 1], counts)

    @cached_property
    def lift(self) -> np.ndarray:
        """The derivatives (k, 2, n) of z in the states of each section."""
        lift = np.zeros((2 * len(self.sections), len(self.T)))
        lift[existing(self.sections)] = self.T.T
        return lift.reshape(len(self.sections), 2, -1)

    def on(self, piece: int) -> np.ndarray:
        """Return the regressors (count, nt) on a piece."""
        z, linear, n = self.z[piece], self.linear, self.n_squared
        table = np.empty((len(self.kinds), z.shape[1]))
        table[: self.direct.start], table[linear] = self.constants(piece)[:, None], z
        if self.form.has_feedthrough:
            table[self.direct] = self.excitation.drives[piece].u
        row, doubled = linear.stop, np.sqrt(2) * z[:n]
        for k in range(n):
            np.multiply(z[k], z[k], out=table[row])
            np.multiply(z[k], doubled[k + 1 :], out=table[row + 1 : (row := row + n - k)])
        return table

    def constants(self, piece: int) -> np.ndarray:
        """Return the leading regressors on a piece, which do not change along it."""
        signals = self.excitation.signals
        return np.append(1, self.contrasts[signals.records.index(signals.pieces[piece].record)])

    def offsets(self, coefficients: np.ndarray) -> dict[int, np.ndarray]:
        """Return how far each record's offset (p,) is from the mean, if they differ."""
        signals = self.excitation.signals
        shifts = self.contrasts @ coefficients[:, 1 : self.direct.start].T * signals.output_size
        return dict(zip(signals.records, shifts, strict=True)) if self.contrasts.size else {}

    def output_map(self, coefficients: np.ndarray) -> tuple[np.ndarray, ...]:
        """Split coefficients (p, count) into the offset, D, C and M, all for z."""
        p, linear, n = len(coefficients), self.linear, self.n_squared
        D = np.zeros((p, len(self.excitation.level)))
        D[:, : self.direct.stop - self.direct.start] = coefficients[:, self.direct]
        M, (i, j, scale) = np.zeros((p, n, n)), triangle(n)
        M[:, i, j] = M[:, j, i] = coefficients[:, linear.stop :] / scale
        return coefficients[:, 0], D, coefficients[:, linear], M

    def outputs(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """Return the outputs (p, nt) on each piece."""
        (_, D, C, M), n, found = self.output_map(coefficients), self.n_squared, []
        for piece, (z, drive) in enumerate(zip(self.z, self.excitation.drives, strict=True)):
            offset = coefficients[:, : self.direct.start] @ self.constants(piece)
            found.append(C @ z + D @ drive.u + offset[:, None])
            for y, own in zip(found[-1], M if n else (), strict=False):
                y += np.einsum("it,it->t", z[:n], own @ z[:n])
        return found

    def at_rest(self) -> np.ndarray:
        """Return the regressors (count,) of the system at rest, with no input."""
        level, z = self.excitation.level, self._rest
        (i, j, scale), direct = (
            triangle(self.n_squared),
            -level[: self.direct.stop - self.direct.start],
        )
        return np.concatenate([np.eye(1, self.direct.start)[0], direct, z, z[i] * z[j] * scale])

    @cached_property
    def _rest(self) -> np.ndarray:
        A, B = state_equation(self.sections, len(self.excitation.level))
        return self.T @ (np.linalg.solve(A, B @ self.excitation.level) - self.mean)

    def system(self, coefficients: np.ndarray) -> LQOSystem:
        """Return the model in the user's units. Each section keeps its states, of about size 1."""
        signals, n = self.excitation.signals, self.n_squared
        A, B = state_equation(self.sections, len(signals.input_size))
        _, D, C, M = self.output_map(coefficients)
        C = C.copy()
        C[:, :n] += 2 * M @ self._rest[:n]
        scale, size = (
            np.linalg.norm(linalg.solve_triangular(self.T, np.eye(len(A)), lower=True), axis=1),
            signals.output_size[:, None],
        )
        T = self.T * scale
        return LQOSystem(
            A * scale / scale[:, None] / signals.dt,
            B / scale[:, None] / signals.input_size / signals.dt,
            C @ T * size,
            T[:n].T @ M @ T[:n] * size[:, :, None],
            D=D * size / signals.input_size,
            offset=coefficients @ self.at_rest() * signals.output_size + signals.output_centre,
            hold=self.excitation.hold,
            delay=signals.timing.delay,
        )


def existing(sections: Sections) -> np.ndarray:
    """Return the places of the states that exist, among the 2k in the order of their sections."""
    return np.flatnonzero(sections.is_state.reshape(2, -1).T)


def state_equation(sections: Sections, n_inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """Return A and B, with the states in the order of their sections."""
    A, B = sections.matrices()
    order = np.argsort(np.flatnonzero(sections.is_state) % len(sections), kind="stable")
    return A[np.ix_(order, order)], B[order, :n_inputs]


@cache
def triangle(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the indices of the products, and the scale that gives M its Frobenius norm."""
    i, j = np.triu_indices(n)
    return i, j, np.where(i == j, 1.0, np.sqrt(2))
