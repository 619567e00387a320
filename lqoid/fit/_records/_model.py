"""A trial model of records, and the signals that its output is a linear combination of."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from lqoid.fit._records._basis import Basis
from lqoid.fit._records._colour import Colour
from lqoid.fit._records._problem import Chunk, Problem
from lqoid.fit._records._trajectory import Trajectory

# The strength of a penalty, over the variance of the noise, before the data have tuned it.
VAGUE = 0.1
# A chunk's signals have about this many entries, to stay in the cache; but at least these rows,
# beside which its halo is small.
_CHUNK_ENTRIES, _FEWEST_ROWS = 2**18, 512


@dataclass(frozen=True)
class Form:
    """The discrete choices of a model.

    Attributes
    ----------
    quadratic : M acts on up to this many leading states; 0 for a linear model.
    start : "rest", or from where unknown initial states are sought: "near rest" or "settled",
        the steady state under the mean input.
    pooled : whether all outputs count alike, and not each by its own noise.
    """

    hold: str
    feedthrough: bool
    quadratic: int = 0
    start: str = "near rest"
    pooled: bool = False


@dataclass(frozen=True)
class Model:
    """All that is fixed while an output map is fitted.

    `shifts` (records, n) moves the initial states, and `spread` is its prior variance. `fills`
    corrects the interpolated inputs. `strengths` (p, 2) penalises the linear and the quadratic
    kernel of each output. Errors are whitened for the `colour`, if there is one.
    """

    basis: Basis
    form: Form
    shifts: np.ndarray
    spread: float
    fills: np.ndarray
    strengths: np.ndarray
    colour: Colour | None = None

    @classmethod
    def first(cls, problem: Problem, basis: Basis, form: Form, colour: Colour | None) -> Model:
        """Start with vague priors."""
        shifts = np.zeros((problem.n_records, basis.order))
        fills, strengths = (
            np.zeros(len(problem.gap_variances)),
            np.full((problem.n_outputs, 2), VAGUE),
        )
        return cls(basis, form, shifts, 1.0, fills, strengths, colour)


@cache
def _triangle(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Index the products of states, and say how often each occurs in ``x' M x``."""
    i, j = np.triu_indices(n)
    return i, j, np.where(i == j, 1.0, 2.0)


class Regressors:
    """The rows 1, u, x and the products of states, made a chunk at a time to bound the memory."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self.problem, self.model = problem, model
        basis, form, initial = model.basis, model.form, model.shifts
        if form.start != "settled":
            initial = initial + problem.rest_state(basis.A, basis.B)
        self.trajectories = [
            Trajectory(part, basis, form.hold, initial[part.records], model.fills[part.gaps])
            for part in problem.parts
        ]
        self.n_squared = k = min(form.quadratic, basis.order)
        self.linear = slice(first := 1 + problem.n_inputs * form.feedthrough, first + basis.order)
        self.quadratic = slice(self.linear.stop, self.linear.stop + k * (k + 1) // 2)
        self.size = self.quadratic.stop

    def chunks(self, n_signals: int, most_rows: int = _CHUNK_ENTRIES) -> Iterator[Chunk]:
        """Go through the samples, in chunks that suit this many signals."""
        n_rows = min(max(_CHUNK_ENTRIES // n_signals, _FEWEST_ROWS), most_rows)
        return self.problem.chunks(n_rows, self.model.colour.lags if self.model.colour else 0)

    def states(self, chunk: Chunk) -> np.ndarray:
        """Give the states (n, rows), measured from the steady state under the mean input."""
        return self.trajectories[chunk.part].states(chunk.blocks)

    def rows(self, chunk: Chunk, spare: int = 0) -> np.ndarray:
        """Give all regressors (size + spare, rows); the spare rows are the caller's to fill."""
        x = self.states(chunk)
        rows = np.empty((self.size + spare, x.shape[1]))
        rows[0], rows[self.linear] = 1.0, x
        if self.model.form.feedthrough:
            rows[1 : self.linear.start] = self.trajectories[chunk.part].inputs(chunk.blocks)
        first, k = self.quadratic.start, self.n_squared
        for i in range(k):
            np.multiply(x[i], x[i:k], out=rows[first : first + k - i])
            first += k - i
        return rows

    def weigh(self, signals: np.ndarray, chunk: Chunk) -> np.ndarray:
        """Treat signals (p or 1, k, rows) as the errors are treated: whiten, and mask."""
        problem, colour = self.problem, self.model.colour
        if colour is not None:
            return colour.whiten(signals, problem.depth[:, chunk.rows])[:, :, chunk.halo :]
        measured = problem.measured[: 1 if problem.is_alike else None, None, chunk.rows]
        return signals if measured.all() else signals * measured

    def output_map(self, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Unpack coefficients (p, size) into the offset, D, C and M."""
        p, n = len(weights), self.model.basis.order
        D, M = np.zeros((p, self.problem.n_inputs)), np.zeros((p, n, n))
        if self.model.form.feedthrough:
            D = weights[:, 1 : self.linear.start]
        i, j, count = _triangle(self.n_squared)
        M[:, i, j] = M[:, j, i] = weights[:, self.quadratic] / count
        return weights[:, 0], D, weights[:, self.linear], M

    def outputs(self, weights: np.ndarray) -> np.ndarray:
        """Give the model's outputs (p, rows)."""
        (offset, D, C, M), k = self.output_map(weights), self.n_squared
        outputs = np.empty(self.problem.y.shape)
        for chunk in self.problem.chunks(_CHUNK_ENTRIES // len(C[0])):
            x, y = self.states(chunk), outputs[:, chunk.rows]
            y[:] = offset[:, None] + C @ x
            if self.model.form.feedthrough:
                y += D @ self.trajectories[chunk.part].inputs(chunk.blocks)
            for own, matrix in zip(y, M if k else (), strict=False):
                own += np.einsum("it,it->t", x[:k], matrix[:k, :k] @ x[:k])
        return outputs

    def residual(self, weights: np.ndarray) -> np.ndarray:
        """Give the measured outputs less the model's (p, rows), zero where none is measured."""
        return (self.problem.y - self.outputs(weights)) * self.problem.measured

    def ridge(self, strengths: np.ndarray) -> np.ndarray:
        """Spread the two strengths of each output (p, 2) over its coefficients."""
        ridge = np.zeros((len(strengths), self.size))
        ridge[:, self.linear] = strengths[:, :1]
        ridge[:, self.quadratic] = strengths[:, 1:] / _triangle(self.n_squared)[2]
        return ridge
