"""The regression of an `h2` that is known only on or near its diagonal.

Single impulses measure no more than that. It is too little to tell poles, so those come from `h1`
alone, and M follows from one Bayesian linear regression on the products of the states. The prior
settles the parts of M that the diagonal does not show, and draws from it tell how much they matter.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lqoid.fit._engine import Sections, mixed, whitener
from lqoid.fit._kernels._axis import Axis
from lqoid.quadbt import svd
from lqoid.samples import Block, Observations, spread

# A table is near its diagonal if no sample is further from it than this share of an axis.
_BAND = 0.25
# The regressors of an output are thinned to this many entries, which bounds the memory.
_MOST_ENTRIES = 20_000_000


def has_diagonal(observations: Observations) -> bool:
    """Tell whether there is an `h1`, and an `h2` that lies only on or near its diagonal."""
    return len(observations.blocks) == 2 and is_diagonal(observations.blocks[1])


def is_diagonal(block: Block) -> bool:
    """Tell whether the samples of `h2` lie only on or near its diagonal."""
    if block.order == 1 or block.precision is None:
        return False
    rows, columns = np.nonzero(block.seen.any(axis=(2, 3, 4)))
    first, second = block.rows[rows], np.abs(block.columns[columns])
    points = np.union1d(first, second)
    distances = np.searchsorted(points, first) - np.searchsorted(points, second)
    return bool(np.abs(distances).max(initial=0) < _BAND * len(points))


@dataclass(frozen=True)
class DiagonalSolution:
    """The fit of a `Diagonal`. It has no say in the sections, so it is solved only on demand."""

    term: "Diagonal"
    sections: Sections
    cost: float = 0.0
    regressions: tuple[()] = ()

    @cached_property
    def M(self) -> np.ndarray:
        """The posterior mean, for all 2k states."""
        first, second = self._states
        both = np.hstack([x.reshape(len(x), -1) for x in self._states]).view(float)
        white = whitener((both @ both.T)[None])[0]
        first, second = (np.tensordot(white, x, 1) for x in (first, second))
        i, j = np.triu_indices(len(white))
        M = np.zeros((self.term.values.shape[2], len(white), len(white)))
        M[:, i, j] = [self._regressed(first, second, output) for output in range(len(M))]
        return white.T @ (M + M.swapaxes(1, 2)) @ white

    def fitted(self) -> np.ndarray:
        """Return the fitted values, shaped like the samples."""
        return np.einsum(
            "kia,pkl,ljb->abpij", self._states[0], self.M, self._states[1], optimize=True
        )

    def promise(self, candidates: Sections) -> np.ndarray:
        """No section gains here."""
        m = self.term.values.shape[-1]
        return np.zeros((len(candidates), m, m))

    def leverages(self) -> np.ndarray:
        """M has few entries beside the samples, and so absorbs little of their noise."""
        return np.zeros(self.term.values.shape)

    def left_open(self, variance: np.ndarray) -> np.ndarray:
        """Nor does it leave much open about a sample that was not fitted."""
        return variance

    @cached_property
    def _states(self) -> list[np.ndarray]:
        """The responses (2k, m, samples) along each argument."""
        states = []
        for axis in self.term.axes:
            functions = axis.functions(self.sections).reshape(2 * len(self.sections), -1)
            x = mixed(self.sections.states, functions).swapaxes(0, 1).copy()
            states.append((x.view(complex) if axis.parts == 2 else x)[..., : axis.n_samples])
        if self.term.axes[1].parts == 2:
            states[1] = np.concatenate([states[1], states[1].conj()], axis=2)
        return states

    def _regressed(self, first: np.ndarray, second: np.ndarray, output: int) -> np.ndarray:
        """Return the upper triangle of one M, for orthonormal states."""
        term, (i, j) = self.term, np.triu_indices(len(first))
        entries = np.argwhere(term.weights[:, :, output])
        a, b, u, v = entries[spread(len(entries), _MOST_ENTRIES // len(i))].T
        if not len(a):
            return np.zeros(len(i))
        X = (first[:, u, a][i] * second[:, v, b][j] + first[:, u, a][j] * second[:, v, b][i]).T
        values, roots = term.values[a, b, output, u, v], np.sqrt(term.weights[a, b, output, u, v])
        # Under the prior, the entries are independent, and give a table as large as the samples.
        deviation = np.linalg.norm(values * roots) / np.linalg.norm(X * roots[:, None])
        X, values = deviation * X * roots[:, None], values * roots
        if np.iscomplexobj(X):
            X, values = (np.concatenate([x.real, x.imag]) for x in (X, values))
        centre = term.spread * np.random.default_rng([term.seed, output]).standard_normal(len(i))
        left, sizes, right = svd(X)
        step = sizes / (1 + sizes**2) * (left.T @ (values - X @ centre))
        return deviation * (centre + right.T @ step)


@dataclass(frozen=True)
class Diagonal:
    """Samples (rows, columns, p, m, m) of `h2`, and the weights of their real parts.

    The prior's mean is zero, or a draw from it with this `seed`, times `spread`.
    """

    axes: tuple[Axis, Axis]
    values: np.ndarray
    weights: np.ndarray
    spread: float = 0.0
    seed: int = 0

    def solve(self, sections: Sections) -> DiagonalSolution:
        """Fit a symmetric M to each output."""
        return DiagonalSolution(self, sections)

    def redrawn(self, values: np.ndarray, rng: np.random.Generator) -> "Diagonal":
        """Keep the weights, for other samples, and move the prior by its own width."""
        return replace(self, values=values, spread=1.0, seed=int(rng.integers(2**31)))

    def perturbed(self, size: float, rng: np.random.Generator) -> "Diagonal":
        """Move the samples and the prior by this many deviations."""
        noise = rng.standard_normal((*self.values.shape, self.axes[0].parts))
        noise = noise.view(self.values.dtype)[..., 0]
        noise /= np.sqrt(np.where(self.weights, self.weights, np.inf))
        return replace(self.redrawn(self.values + size * noise, rng), spread=size)
