"""The regression of `h2` on the products of the states.

Each output is a real matrix, fitted by ``X1' M X2``, where X holds the state responses along one
argument. Under weights that are a row's times a column's, M has a closed form. That preconditions
conjugate gradients for any other weights. Seen along one argument, the table is a linear response
with an output for each point of the other, and so the engine takes it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lqoid.fit._engine import Regression, Sections, Weights, mixed, whitener
from lqoid.fit._kernels._axis import Axis
from lqoid.quadbt import svd
from lqoid.samples import spread

# A sample counts at most this many times what its row and column suggest, which bounds the number
# of conjugate gradients.
_MOST_CONFIDENCE = 500.0
# Up to this many states, the normal matrix of M costs less than the steps that it spares.
_FEW_STATES = 20
# The steps end at a step that would gain less than this share of the cost, or after so many.
_CONVERGED, _MOST_STEPS = 1e-5, 60
# This relative ridge bounds the coefficients of states that the samples cannot tell apart.
_RIDGE = 1e-13
# The size of the response at the probes is judged on this many points of the other argument.
_PROBED_LINES = 40
# A probe beyond one argument spans the whole other one, but holds only a few independent values.
# Were each entry to count, the prior would outweigh weak modes, and buy states that cancel there.
_PROBE_VALUES = 8
# Every point has this much say in the factors of the weights, however little the fit sees of it.
_LEAST_LEVERAGE = 1e-6
# A cost that is a difference of energies has lost its digits below this share of them.
_CANCELLED = 1e-9
_TINY = 1e-100

# M in orthogonal states, the cost, and each side's residual projected on the other's states.
_Core = tuple[np.ndarray, float, list[np.ndarray]]


@dataclass(frozen=True)
class TableSolution:
    """The fit of a `Table`; `M` has all 2k states, whose responses (2k, m rows) are `states`."""

    term: "Table"
    cost: float
    regressions: tuple[Regression, ...]
    M: np.ndarray
    states: list[np.ndarray]

    def fitted(self) -> np.ndarray:
        """Return the fitted values, shaped like the samples."""
        first, second = self.term.axes
        matrix, m = self.states[0].T @ self.M @ self.states[-1], self.term.weights[0].levels.size
        matrix = matrix.view(complex) if first.parts == 2 else matrix
        matrix = matrix.reshape(len(matrix), m, -1, first.parts, m, matrix.shape[2] // m)
        z = matrix[:, :, : first.n_samples, :, :, : second.n_samples].transpose(3, 2, 5, 0, 1, 4)
        if first.parts == 1:
            return z[0]
        return np.concatenate([z[0] + 1j * z[1], (z[0] - 1j * z[1]).conj()], axis=1)

    @cached_property
    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """The leverages along each argument, (p, m, points)."""
        pairs = zip(self.term.axes, self.regressions, strict=False)
        found = [axis.by_sample(side.leverages()) + _LEAST_LEVERAGE for axis, side in pairs]
        return found[0], found[-1]

    def leverages(self) -> np.ndarray:
        """Return how much of each sample's noise the fit absorbs, shaped like the samples."""
        table = _outer(*self.sides).transpose(2, 4, 0, 1, 3)
        return np.concatenate([table] * self.term.axes[0].parts, axis=1)

    def left_open(self, variance: np.ndarray) -> np.ndarray:
        """Return the variance of the error at samples of this `variance` that were left out."""
        return variance / np.maximum(1 - self.leverages(), _LEAST_LEVERAGE)

    @cached_property
    def whole(self) -> list[Regression]:
        """The regressions with the whole residual: a mode may have no product with the others."""
        term, (X, residual) = self.term, self._weighted_residual()
        sides = [residual.swapaxes(1, 2), residual][-len(X) :]
        found = []
        for k, (regression, side) in enumerate(zip(self.regressions, sides, strict=True)):
            # What the states span along one argument tells of a mode along the other only.
            Q = regression.whitener @ X[k]
            side = side - side @ Q.swapaxes(1, 2) @ Q
            found.append(replace(regression, residual=term._as_side(k, side)))
        return found

    def _weighted_residual(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the weighted states along each argument, and the residual times its confidence."""
        term = self.term
        X = [x * root[:, None] for x, root in zip(self.states, term._roots, strict=False)]
        return X, term._trusted(term._weighted[0] - X[0].swapaxes(1, 2) @ self.M @ X[-1])

    def overlap(self, other: "Table") -> float:
        """Return the inner product of the residual with other samples under the same weights."""
        return float(np.vdot(self._weighted_residual()[1], other._weighted[0]))

    def promise(self, candidates: Sections) -> np.ndarray:
        """Return the score statistics of further sections."""
        return np.sum([regression.promise(candidates) for regression in self.whole], axis=0)

    def shared_support(self) -> float:
        """No single sample of a table can call for a section."""
        return 1.0


@dataclass(frozen=True)
class Table:
    """Samples of `h2` and their probes, as real matrices (p, m rows, m columns).

    Attributes
    ----------
    axes, weights : those of the two arguments; one object twice, for a symmetric table.
    confidence : None, or each sample's weight over that of its row and column. In frequency it has
        two parts: the mean of the two quadrants, and half their difference.
    """

    axes: tuple[Axis, Axis]
    data: np.ndarray
    weights: tuple[Weights, Weights]
    confidence: tuple[np.ndarray, ...] | None

    @classmethod
    def of(
        cls,
        axes: tuple[Axis, Axis],
        values: np.ndarray,
        variance: np.ndarray,
        good: np.ndarray,
        leverages: tuple[np.ndarray, np.ndarray] | None,
        *,
        is_pooled: bool,
    ) -> "Table":
        """Weight samples (rows, columns, p, m, m) by their variance.

        If it `is_pooled`, that is taken for a row's times a column's. Those
        factors are right on average where the `leverages` (p, m, points) of a fit lie.
        """
        parts, is_square = axes[0].parts, axes[0] is axes[1]
        variance, good, z = (_quadrants(x, parts) for x in (variance, good, values))
        p, m, n1, _, n2 = z.shape[1:]
        first, second = leverages or (np.ones((p, m, n1)), np.ones((p, m, n2)))

        def sums(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            matrix = table.sum(axis=0, dtype=float).reshape(p, m * n1, m * n2)
            rows, columns = matrix @ second.reshape(p, -1, 1), first.reshape(p, 1, -1) @ matrix
            return rows.reshape(first.shape), columns.reshape(second.shape)

        counts = [x + _TINY for x in sums(good)]

        def means(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            rows, columns = sums(table * good)
            whole = np.sum(first * rows, (1, 2)) / np.sum(first * counts[0], (1, 2))
            return rows / counts[0], columns / counts[1], whole[:, None, None]

        *logs, whole = means(np.log(variance))
        rows, columns = (
            np.exp(whole / 2 - x) * (n > _TINY) for x, n in zip(logs, counts, strict=True)
        )
        ratios = variance * _outer(rows, columns)
        trust = ratios if is_pooled else good / np.maximum(ratios, 1 / _MOST_CONFIDENCE)
        *factors, whole = (x + _TINY for x in means(trust))
        factors = [(x / np.sqrt(whole)) ** (-1 if is_pooled else 1) for x in factors]
        rows, columns, confidence = rows * factors[0], columns * factors[1], None
        if not (is_pooled and good.all()):
            trust = 1.0 * good if is_pooled else trust / _outer(*factors)
            halves = [trust.mean(axis=0), (trust[-1] - trust[0]) / 2][:parts]
            confidence = tuple(
                _padded(x, axes, fill) for x, fill in zip(halves, (1, 0), strict=False)
            )
        # A real entry holds half of two complex samples, and a symmetric table holds each twice.
        rows, columns = (x * parts / np.sqrt(1 + is_square) for x in (rows, columns))

        def side(axis: Axis, own: np.ndarray, other: np.ndarray, lines: np.ndarray) -> Weights:
            kept = spread(lines.shape[3], _PROBED_LINES)
            probes = axis.probe_variances(lines[:, :, :, kept], other.shape[2] / _PROBE_VALUES)
            other = other[:, :, kept] / (len(kept) * parts)
            probes = np.einsum("spjbia,pjb->pia", probes, other) + 1e-300
            profiles = np.concatenate([own, 1 / np.where(probes > 1e-300, probes, probes.max())], 2)
            return Weights(np.repeat(profiles, parts, axis=2), np.ones(own.shape[1]))

        z = z * good
        right = side(axes[1], columns, rows, z)
        left = right if is_square else side(axes[0], rows, columns, z.transpose(0, 1, 4, 5, 2, 3))
        return cls(axes, np.zeros(0), (left, right), confidence)._with_values(values)

    def redrawn(self, values: np.ndarray, _: np.random.Generator) -> "Table":
        """Keep the weights, for other samples (rows, columns, p, m, m)."""
        return self._with_values(values)

    def _with_values(self, values: np.ndarray) -> "Table":
        z = _quadrants(values, self.axes[0].parts)
        if len(z) == 2:  # the kernel between the real and imaginary parts of two state responses
            z = np.array([(z[0] + z[1].conj()) / 2, (z[0] - z[1].conj()) / 2j])
        data = np.concatenate([_padded(x, self.axes, 0) for x in z], axis=2)
        return replace(self, data=data.view(float).reshape(len(data), -1, len(z) * data.shape[3]))

    def perturbed(self, size: float, rng: np.random.Generator) -> "Table":
        """Add this many deviations of white noise to the samples."""
        rows, columns = (
            np.resize(axis.is_sample, x.shape) / np.where(x, x, np.inf)
            for axis, x in zip(self.axes, self._roots, strict=True)
        )
        noise = size * rng.standard_normal(self.data.shape) * rows[..., None] * columns[:, None]
        if self.confidence is not None:
            trust = np.where(self.confidence[0] > 0, self.confidence[0], np.inf)
            parts = self.axes[0].parts
            noise /= np.sqrt(trust[:, :, 0].repeat(parts, axis=1).repeat(parts, axis=2))
        if self.axes[0] is self.axes[1]:
            noise = _symmetric(noise)
        return replace(self, data=self.data + noise)

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        return [np.sqrt(w.profiles.reshape(len(self.data), -1)) for w in self.weights]

    @cached_property
    def _weighted(self) -> tuple[np.ndarray, float]:
        data = self.data * self._roots[0][:, :, None]
        data *= self._roots[1][:, None]
        return data, float(np.vdot(data, data))

    def _trusted(self, matrix: np.ndarray) -> np.ndarray:
        """Multiply each sample by its confidence."""
        if self.confidence is None:
            return matrix
        mean, *difference = self.confidence
        if not difference:
            return matrix * mean.reshape(matrix.shape)
        z = matrix.view(complex).reshape(len(matrix), -1, 2, mean.shape[3])
        result = z * mean + z[:, :, ::-1] * (difference[0] * np.array([[-1j], [1j]]))
        return result.view(float).reshape(matrix.shape)

    def solve(self, sections: Sections) -> TableSolution:
        """Fit a symmetric M to each output."""
        n_sides, k = 1 if self.axes[0] is self.axes[1] else 2, len(sections)
        functions = [axis.functions(sections) for axis in self.axes[:n_sides]]
        states = [np.hstack([*mixed(sections.states, f.reshape(2 * k, -1))]) for f in functions]
        X = [x * root[:, None] for x, root in zip(states, self._roots, strict=False)]
        normals = [x @ x.swapaxes(1, 2) for x in X]
        whiteners = [whitener(normal) for normal in normals]
        V, gains = (whiteners[0], 1.0) if n_sides == 1 else _diagonalised(X, normals)
        Q = [V @ x for x in X]
        core, cost, projected = self._closed_form(Q, gains) or self._iterated(Q, gains)

        regressions = []
        for side, residual in enumerate(projected):
            # The outputs of a side are the other's states. A symmetric table has the same side
            # twice.
            sizes, count = (
                np.linalg.norm(Q[-1 - side], axis=2)[..., None] + _TINY,
                (2 / n_sides) ** 0.5,
            )
            residual = self._as_side(side, count / sizes * residual)
            given = sections, self.axes[side], self.weights[side], functions[side], whiteners[side]
            regressions.append(Regression(*given, count * sizes * core @ V, residual))
        return TableSolution(self, cost, tuple(regressions), V.swapaxes(1, 2) @ core @ V, states)

    def _closed_form(self, Q: list[np.ndarray], gains: np.ndarray | float) -> _Core | None:
        """Solve under separable weights without forming the residual, if its digits allow that."""
        if self.confidence is not None:
            return None
        data, energy = self._weighted
        seen = [Q[-1] @ data.swapaxes(1, 2), Q[0] @ data] if len(Q) == 2 else [Q[0] @ data]
        gradient = _symmetric(seen[0] @ Q[0].swapaxes(1, 2))
        core, grams = gradient / gains, [x @ x.swapaxes(1, 2) for x in Q]
        cost = energy + np.vdot(grams[0] @ core @ grams[-1] - 2 * gradient, core)
        if cost < _CANCELLED * energy:
            return None
        return core, float(cost), [x - grams[-1 - k] @ core @ Q[k] for k, x in enumerate(seen)]

    def _iterated(self, Q: list[np.ndarray], gains: np.ndarray | float) -> _Core:
        """Solve by preconditioned conjugate gradients, from the separable solution."""
        core = direction = _symmetric(Q[0] @ self._weighted[0] @ Q[-1].swapaxes(1, 2)) / gains
        errors = self._weighted[0] - Q[0].swapaxes(1, 2) @ (core @ Q[-1])
        trusted, previous = self._trusted(errors), np.inf
        preconditioned = self._preconditioner(Q, gains)
        for left in reversed(range(_MOST_STEPS)):
            seen, cost = Q[0] @ trusted, float(np.vdot(errors, trusted))
            gradient = _symmetric(seen @ Q[-1].swapaxes(1, 2))
            step = preconditioned(gradient)
            if (gain := np.vdot(step, gradient)) <= _CONVERGED * cost or not left:
                break
            direction, previous = step + gain / previous * direction, gain
            change = Q[0].swapaxes(1, 2) @ (direction @ Q[-1])
            weighted = self._trusted(change)
            length = gain / np.vdot(change, weighted)
            core, errors = core + length * direction, errors - length * change
            trusted = trusted - length * weighted
        return core, cost, [Q[-1] @ trusted.swapaxes(1, 2), seen] if len(Q) == 2 else [seen]

    def _preconditioner(
        self, Q: list[np.ndarray], gains: np.ndarray | float
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Invert the normal matrix: that of few states itself, and else the separable one."""
        if self.confidence is None or (n := Q[0].shape[1]) > _FEW_STATES:
            return lambda gradient: gradient / gains
        i, j = np.triu_indices(n)
        pair = np.empty((n, n), int)
        pair[i, j] = pair[j, i] = np.arange(len(i))
        first, second = (x[:, i] * x[:, j] for x in (Q[0], Q[-1]))
        if self.axes[0].parts == 2:  # the two parts of a sample share their confidence
            first, second = (x[..., ::2] + x[..., 1::2] for x in (first, second))
        moments = first @ self.confidence[0][:, :, 0] @ second.swapaxes(1, 2)
        moments = moments + moments.swapaxes(1, 2)
        normal = moments[:, pair[i][:, i], pair[j][:, j]] + moments[:, pair[i][:, j], pair[j][:, i]]
        largest = normal.diagonal(axis1=1, axis2=2).max(axis=1)[:, None, None]
        white = whitener(normal + _RIDGE * largest * np.eye(len(i)))

        def solved(gradient: np.ndarray) -> np.ndarray:
            entries = (white.swapaxes(1, 2) @ (white @ gradient[:, i, j, None]))[..., 0]
            return 2 * entries[:, pair] * (1 + np.eye(n))

        return solved

    def _as_side(self, side: int, residual: np.ndarray) -> np.ndarray:
        """Weight a residual (p, outputs, m rows) along one argument, as a `Regression` wants it."""
        weighted = residual * self._roots[side][:, None]
        return weighted.reshape(len(weighted), -1, *self.weights[side].profiles.shape[1:])


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.swapaxes(1, 2)) / 2


def _diagonalised(X: list[np.ndarray], normals: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the states that are orthogonal along both arguments, and each product's energy."""
    sizes = [np.trace(x, axis1=1, axis2=2)[:, None, None] + _TINY for x in normals]
    total = normals[0] / sizes[0] + normals[1] / sizes[1]
    ridge = total.diagonal(axis1=1, axis2=2)[:, None]
    ridge = np.where(ridge > 0, _RIDGE * ridge, 1)
    # The first pass squares the condition of the states, so a second repairs its round-off.
    V = whitener(total + ridge * np.eye(ridge.shape[2]))
    first, second = (
        x @ x.swapaxes(1, 2) / size + (V * ridge / 2) @ V.swapaxes(1, 2)
        for x, size in zip((V @ x for x in X), sizes, strict=True)
    )
    W = whitener(first + second)
    # The SVD has a fallback. The symmetric solver can fail on eigenvalues as clustered as these.
    turn, a, _ = map(np.array, zip(*map(svd, W @ first @ W.swapaxes(1, 2)), strict=True))
    products = a[:, :, None] * (1 - a[:, None])
    gains = (np.abs(products + products.swapaxes(1, 2)) / 2 + _RIDGE) * sizes[0] * sizes[1]
    return turn.swapaxes(1, 2) @ W @ V, gains


def _outer(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return rows[..., None, None] * columns[:, None, None]


def _quadrants(table: np.ndarray, parts: int) -> np.ndarray:
    """View a table as (quadrant, output, first input, row, second input, column)."""
    return table.reshape(len(table), parts, -1, *table.shape[2:]).transpose(1, 3, 4, 0, 5, 2)


def _padded(table: np.ndarray, axes: tuple[Axis, Axis], fill: float) -> np.ndarray:
    """Add the probes to (p, m, rows, m, columns), as (p, m rows, 1, m columns)."""
    p, m, n1, _, n2 = table.shape
    result = np.full((p, m, n1 + axes[0].n_probes, m, n2 + axes[1].n_probes), fill, table.dtype)
    result[:, :, :n1, :, :n2] = table
    return result.reshape(p, -1, 1, m * result.shape[4])
