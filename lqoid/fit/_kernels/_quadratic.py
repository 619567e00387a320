"""Least squares for one output of `h2`.

With the weighted state responses X as columns, the table is fitted by ``X1 M X2'``. Weights that
are a product of a row and a column factor keep that to two small QR factorisations.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from lqoid.fit._kernels._curvature import Curvature
from lqoid.fit._kernels._modes import Modes, lone_share, responses
from lqoid.fit._kernels._noise import LEAST_FREEDOM, inflation, variance_shape
from lqoid.quadbt import thin_qr
from lqoid.samples import Block, Domain, axis_weights

# Bounds the coefficients of modes that have come too close to tell apart.
_RIDGE = 1e-9
# Up to this order, the n^2 normal equations of a table with gaps are cheap to factor. With more
# than this share present, they are so near the identity that there is no need.
_DIRECT_STATES, _FULL = 20, 0.999
# Conjugate gradients stop when a step would gain less than this share of the cost.
_CONVERGED = 1e-6
# A cost that is a difference of energies has lost its digits below this share of them.
_CANCELLED = 1e-8
# Within this factor of a product of row and column deviations, an exact weight gains little.
_SEPARABLE = 3


@dataclass(frozen=True)
class Axis:
    """The real rows (part, point, input) of one argument, and their weights."""

    domain: Domain
    points: np.ndarray
    weights: np.ndarray

    def columns(self, poles: np.ndarray, directions: np.ndarray, slope: bool = False) -> np.ndarray:
        """Return the weighted complex responses; `directions` is ``(poles, any, m)``."""
        values = responses(self.domain, self.points, poles, slope)
        spread_out = values[:, None, :, None] * directions.transpose(2, 0, 1)
        return spread_out.reshape(len(self.weights), -1) * self.weights[:, None]

    def basis(self, modes: Modes) -> tuple[np.ndarray, np.ndarray]:
        """Return Q and R of the real state responses."""
        values = self.columns(modes.poles, modes.directions[:, None])
        X = np.hstack([values.real, values.imag[:, modes.pairs]])
        sizes = np.linalg.norm(X, axis=0)
        sizes[sizes == 0] = 1
        Q, R = thin_qr(np.vstack([X / sizes, _RIDGE * np.eye(len(sizes))]))
        return Q[: len(X)], R * sizes


@dataclass(frozen=True)
class Side:
    """A term seen along one axis, as the fit of several columns by ``X @ coefficients``.

    `count` is how often the side occurs in the cost: twice in a symmetric table.
    """

    axis: Axis
    Q: np.ndarray
    R: np.ndarray
    coefficients: np.ndarray
    residual: np.ndarray
    count: int = 1


@dataclass(frozen=True)
class Solution:
    """A term's best fit, which is ``Q1 @ core @ Q2.T``."""

    cost: float
    core: np.ndarray
    sides: tuple[Side, ...]

    @property
    def misfit(self) -> float:
        """All of the cost: the prior on M is applied to the finished fit."""
        return self.cost

    @property
    def bridge(self) -> np.ndarray:
        """The matrix with ``core = R1 M R1' @ bridge``."""
        return linalg.solve_triangular(self.sides[0].R, self.sides[-1].R.T, trans="T")


class QuadraticTerm:
    """One output of `h2`, as a real matrix.

    Missing samples, and deviations far above a product of row and column factors, lower a
    sample's `confidence` below 1; conjugate gradients then correct the separable solution.
    """

    order = 2

    def __init__(self, domain: Domain, block: Block, output: int) -> None:
        """Start with the weights of the block's norm."""
        self.output, self.has_std, self.inflation = output, block.has_std, 1.0
        self.row_noise: np.ndarray | None = None
        self._parts = parts = 2 if domain == "frequency" else 1
        n1, n2, m = len(block.rows), len(block.columns) // parts, block.values.shape[-1]
        # A square table holds each sample twice, so the two are merged and count half.
        self.symmetric = np.array_equal(block.rows, block.columns[:n2])
        self.share = 0.5 if self.symmetric else 1.0
        self.values, precisions = self._read(block)
        self._deviations = [np.ones(n * m) for n in (n1, n2)]
        self._confidence: list[np.ndarray] | None = None
        if precisions is not None:
            self._deviations, self._confidence = _separate(precisions, self.symmetric)
        present = 1.0 if self._confidence is None else np.mean(self._confidence)
        self.n_values = self.share * present * self.values.size
        quadrature = (block.row_weights * parts / self.share, block.column_weights[:n2])
        weights_of_norm = [
            np.tile(np.sqrt(np.repeat(weights, m)) / deviation, parts)
            for weights, deviation in zip(quadrature, self._deviations, strict=True)
        ]
        self.axes = [Axis(domain, x, np.ones(0)) for x in (block.rows, block.columns[:n2])]
        self._set_weights(*weights_of_norm)
        # The prior on the H2 norm is scaled by what the samples show of it.
        roots = [
            np.tile(np.repeat(np.sqrt(weights), m), parts)
            for weights in axis_weights(domain, "h2", 2, block.rows, block.columns[:n2])
        ]
        in_h2 = self.values * roots[0][:, None] * roots[1]
        self.h2_energy = parts * float(np.vdot(in_h2, self._trusted(in_h2)))

    def with_values(self, block: Block) -> "QuadraticTerm":
        """Return the term with its weights, and the values of a block on the same grid."""
        other = copy(self)
        other.values = self._read(block)[0]
        other._set_weights(*(axis.weights for axis in self.axes))
        return other

    def _read(self, block: Block) -> tuple[np.ndarray, list[np.ndarray] | None]:
        """Return the real matrix of the values, and any precisions of each quadrant."""

        def as_matrices(table: np.ndarray) -> list[np.ndarray]:
            """Return the sum and, in frequency, the difference quadrant."""
            halves = np.split(table[:, :, self.output], self._parts, axis=1)
            return [x.transpose(0, 2, 1, 3).reshape(len(x) * x.shape[2], -1) for x in halves]

        quadrants = as_matrices(block.values)
        precisions = None if block.sample_weights is None else as_matrices(block.sample_weights)
        if self.symmetric:
            quadrants, precisions = _merge_mirror_images(quadrants, precisions)
        return quadrants[0] if self._parts == 1 else _real_form(*quadrants), precisions

    def lone_share(self, poles: np.ndarray) -> np.ndarray:
        """Return the share of each pole's weighted energy that a single column holds."""
        axis = self.axes[1]
        weights = axis.weights.reshape(self._parts, len(axis.points), -1).mean(axis=(0, 2))
        return lone_share(axis.domain, axis.points, weights, poles)

    def scaled(self, factor: float) -> "QuadraticTerm":
        """Return the term with its weights multiplied by `factor`."""
        other = copy(self)
        other._set_weights(*(np.sqrt(factor) * axis.weights for axis in self.axes))
        return other

    def _set_weights(self, rows: np.ndarray, columns: np.ndarray) -> None:
        if self.symmetric:
            rows = columns = np.sqrt(rows * columns)
        self.axes = [replace(self.axes[0], weights=rows), replace(self.axes[1], weights=columns)]
        self.weighted = self.values * rows[:, None] * columns
        self._energy = float(np.vdot(self.weighted, self.weighted))

    def solve(self, modes: Modes, feedthrough: bool) -> Solution:
        """Fit any square M: a symmetric one would tie the two sides, and slow the search."""
        Q1, R1 = self.axes[0].basis(modes)
        Q2, R2 = (Q1, R1) if self.symmetric else self.axes[1].basis(modes)
        if self._confidence is None:
            right = self.weighted @ Q2
            core = Q1.T @ right
            right = right - Q1 @ core
            left = right if self.symmetric else self.weighted.T @ Q1 - Q2 @ core.T
            cost = self._energy - np.vdot(core, core)
            if cost < _CANCELLED * self._energy:
                cost = np.sum((self.weighted - Q1 @ core @ Q2.T) ** 2)
        else:
            core, residual = self._solve_iteratively(Q1, Q2)
            trusted = self._trusted(residual)
            cost, right, left = np.vdot(residual, trusted), trusted @ Q2, trusted.T @ Q1
        root = np.sqrt(self.share)
        first = root * linalg.solve_triangular(R1, core)
        sides = [Side(self.axes[0], Q1, R1, first, root * right, 1 + self.symmetric)]
        if not self.symmetric:
            sides.append(Side(self.axes[1], Q2, R2, linalg.solve_triangular(R2, core.T), left))
        return Solution(self.share * float(cost), core, tuple(sides))

    def add_curvature(self, modes: Modes, solution: Solution, total: Curvature) -> None:
        """Add this term's Gauss-Newton matrix and gradient."""
        k, m = modes.directions.shape
        for side in solution.sides:
            columns = side.axis.columns(modes.poles, modes.directions[:, None], slope=True)
            if m > 1:
                turned = side.axis.columns(modes.poles, np.broadcast_to(np.eye(m), (k, m, m)))
                turned = turned.reshape(-1, k, m).swapaxes(1, 2).reshape(-1, m * k)
                columns = np.hstack([columns, turned])
            columns, c = np.ascontiguousarray(columns).view(float), modes.combine(side.coefficients)
            reach = (side.residual.T @ columns).view(complex).T.reshape(modes.n_slots, k, -1)
            total.pull += side.count * np.sum(reach * c, axis=2)
            columns -= side.Q @ (side.Q.T @ columns)
            total.add_columns(columns.view(complex), np.sqrt(side.count) * c)

    def losses(self, modes: Modes, solution: Solution) -> np.ndarray:
        """Return the rise in cost if each mode were removed, and M refitted."""
        rises = np.zeros(len(modes))
        duals = [linalg.solve_triangular(side.R, np.eye(len(side.R))) for side in solution.sides]
        for mode in range(len(modes)):
            states = modes.states_of(mode)
            own = [np.linalg.qr(dual[states].T)[0] for dual in duals]
            lost = own[0].T @ solution.core
            rises[mode] = self.share * (
                np.sum(lost**2)
                + np.sum((solution.core @ own[-1]) ** 2)
                - np.sum((lost @ own[-1]) ** 2)
            )
            if self.row_noise is not None:
                place = np.sum((solution.sides[0].Q @ own[0]) ** 2, axis=1) / len(states)
                rises[mode] /= max(1, place @ self.row_noise / self.inflation)
        return rises

    def promise(self, modes: Modes, solution: Solution, poles: np.ndarray) -> np.ndarray:
        """Return, for each further pole, the form whose value at a row of B is about its gain."""
        k, m = len(poles), modes.directions.shape[1]

        def new_directions(side: Side) -> np.ndarray:
            """Return the unit parts of the candidates that the basis lacks, real and imaginary."""
            columns = side.axis.columns(poles, np.broadcast_to(np.eye(m), (k, m, m)))
            columns = np.ascontiguousarray(columns).view(float)
            before = np.sum(columns**2, axis=0)
            columns -= side.Q @ (side.Q.T @ columns)
            sizes = (np.sum(columns**2, axis=0) + 1e-12 * before).reshape(k, -1).sum(axis=1)
            sizes *= np.where(poles.imag, 0.5, 1) / m
            return columns / np.repeat(np.sqrt(np.where(sizes > 0, sizes, 1)), 2 * m)

        bases = [new_directions(side) for side in solution.sides]
        reaches = [
            np.sqrt(side.count) * (side.residual.T @ basis).view(complex).T.reshape(k, m, -1)
            for side, basis in zip(solution.sides, bases, strict=True)
        ]
        # A mode may also couple with itself alone.
        image = (self.residual(solution) @ bases[-1]).reshape(-1, k, 2 * m)
        first = bases[0].view(complex).reshape(-1, k, m)
        reaches.append(np.sqrt(self.share) * first.transpose(1, 2, 0) @ image.transpose(1, 0, 2))
        return np.sum([reach.conj() @ reach.transpose(0, 2, 1) for reach in reaches], axis=0)

    def coefficients(self, solution: Solution) -> np.ndarray:
        """Return the symmetric M that fits best."""
        V, values, U = linalg.svd(solution.bridge, lapack_driver="gesvd")
        pull = V.T @ solution.core @ U.T * values
        back = linalg.solve_triangular(solution.sides[0].R, V)
        return back @ ((pull + pull.T) / (values[:, None] ** 2 + values**2)) @ back.T

    def _solve_iteratively(self, Q1: np.ndarray, Q2: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        core = direction = np.zeros((Q1.shape[1], Q2.shape[1]))
        residual, previous = self.weighted.copy(), np.inf
        is_direct = (
            len(core) <= _DIRECT_STATES and self.n_values < _FULL * self.share * residual.size
        )
        factor = self._normal_factor(Q1, Q2) if is_direct else None
        for _ in range(60 if factor is None else 6):
            trusted = self._trusted(residual)
            gradient = Q1.T @ trusted @ Q2
            step = gradient
            if factor is not None:
                step = linalg.cho_solve(factor, gradient.ravel()).reshape(core.shape)
            gain = np.vdot(step, gradient)
            if (
                gain <= _CONVERGED * np.vdot(residual, trusted)
                or gain * _CONVERGED > previous
                or gain < np.finfo(float).eps ** 2 * self._energy
            ):
                break
            direction, previous = step + gain / previous * direction, gain
            change = Q1 @ direction @ Q2.T
            length = gain / np.vdot(change, self._trusted(change))
            core = core + length * direction
            residual -= length * change
        return core, residual

    def _normal_factor(self, Q1: np.ndarray, Q2: np.ndarray) -> tuple[np.ndarray, bool]:
        """Factor the normal equations of the core, which a block of gaps makes ill-conditioned."""
        assert self._confidence is not None
        n = Q1.shape[1]

        def form(weights: np.ndarray, P1: np.ndarray, P2: np.ndarray) -> np.ndarray:
            left, right = (
                (Q[:, :, None] * P[:, None]).reshape(len(Q), -1) for Q, P in ((Q1, P1), (Q2, P2))
            )
            return left.T @ (np.tile(weights, (self._parts, self._parts)) @ right)

        normal = form(np.mean(self._confidence, axis=0), Q1, Q2)
        if self._parts == 2:
            # Unequal trust in the two quadrants couples the real and the imaginary parts.
            turned = (np.vstack([Q[len(Q) // 2 :], -Q[: len(Q) // 2]]) for Q in (Q1, Q2))
            normal -= form((self._confidence[0] - self._confidence[1]) / 2, *turned)
        normal = normal.reshape(n, n, n, n).transpose(0, 2, 1, 3).reshape(n * n, n * n)
        return linalg.cho_factor(normal + 1e-11 * np.eye(n * n), check_finite=False)

    def _trusted(self, matrix: np.ndarray) -> np.ndarray:
        """Scale each sample by its confidence."""
        if self._confidence is None:
            return matrix
        if self._parts == 1:
            return matrix * self._confidence[0]
        (rr, ri), (ir, ii) = (np.hsplit(half, 2) for half in np.vsplit(matrix, 2))
        sums, differences = (rr - ii) + 1j * (ri + ir), (rr + ii) + 1j * (ir - ri)
        return _real_form(sums * self._confidence[0], differences * self._confidence[1])

    def residual(self, solution: Solution) -> np.ndarray:
        """Return the weighted residual, zero where a sample is missing."""
        fitted = solution.sides[0].Q @ solution.core @ solution.sides[-1].Q.T
        return self._trusted(self.weighted - fitted)

    def reweighted(self, solution: Solution, floor: float) -> "QuadraticTerm":
        """Weight by the noise that this fit leaves, taken as part absolute and part relative."""
        term = copy(self)
        rows, columns = (axis.weights for axis in self.axes)
        errors, powers = self.residual(solution), np.square(self._trusted(self.values))
        errors *= errors
        _divide(errors, rows**2, columns**2)
        shapes = [np.tile(deviation**2, self._parts) for deviation in self._deviations]

        def by_point(sums: np.ndarray) -> np.ndarray:
            return np.tile(sums.reshape(self._parts, -1).sum(axis=0), self._parts)

        for side in [] if self.has_std else [0, 1, 0, 1]:
            other = 1 / shapes[1 - side]
            power, error = (by_point((x.T if side else x) @ other) for x in (powers, errors))
            shapes[side] = variance_shape(power, error, np.ones(len(power), bool))
        for table in (errors, powers):
            _divide(table, *shapes)
        level, size = errors.sum(), powers.sum()
        term.inflation = inflation(errors, self.n_values / self.share)
        freedom = max(
            self.n_values - self.share * solution.core.size, LEAST_FREEDOM * self.n_values
        )
        level = self.share * max(level, floor**2 * size) / freedom
        term._set_weights(*((shape * np.sqrt(level)) ** -0.5 for shape in shapes))
        # Relative noise is no product of two factors: see what each row holds where it counts.
        if errors.any() and not self.has_std:
            powers /= powers.mean()
            covariance = np.vdot(errors, powers) / errors.sum() - 1
            relative = np.clip(
                covariance / max(np.vdot(powers, powers) / powers.size - 1, 1e-3), 0, 1
            )
            leverage = np.sum(solution.sides[-1].Q ** 2, axis=1)
            term.row_noise = 1 + relative * (powers @ leverage / leverage.sum() - 1)
        return term


def _divide(table: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Divide by a factor for each row and column, in place: the tables are large."""
    table *= 1 / rows[:, None]
    table *= 1 / columns


def _real_form(sums: np.ndarray, differences: np.ndarray) -> np.ndarray:
    """Return the kernel between the real and imaginary parts of two state responses."""
    plus, minus = (sums + differences) / 2, (sums - differences) / 2
    return np.block([[plus.real, minus.imag], [plus.imag, -minus.real]])


def _merge_mirror_images(
    quadrants: list[np.ndarray], precisions: list[np.ndarray] | None
) -> tuple[list[np.ndarray], list[np.ndarray] | None]:
    """Average each sample with its image, which in the difference quadrant is conjugated."""
    images = [quadrants[0].T, *(quadrant.conj().T for quadrant in quadrants[1:])]
    if precisions is None:
        return [(a + b) / 2 for a, b in zip(quadrants, images, strict=True)], None
    merged = [
        (w * a + w.T * b) / np.where(w + w.T > 0, w + w.T, 1)
        for a, b, w in zip(quadrants, images, precisions, strict=True)
    ]
    return merged, [(w + w.T) / 2 for w in precisions]


def _separate(
    precisions: list[np.ndarray], symmetric: bool
) -> tuple[list[np.ndarray], list[np.ndarray] | None]:
    """Split per-sample precisions into row and column deviations, and a confidence up to 1."""
    logs = np.ma.log(np.stack(precisions)) / -2
    overall = np.ma.median(logs)
    rows = np.ma.filled(np.ma.median(logs, axis=(0, 2)), overall)
    columns = np.ma.filled(np.ma.median(logs - rows[:, None], axis=(0, 1)), 0)
    if symmetric:
        rows = columns = (rows + columns) / 2
    excess = np.ma.filled(logs - rows[:, None] - columns - np.log(_SEPARABLE), np.inf)
    confidence = list(np.exp(-2 * np.maximum(excess, 0))) if (excess > 0).any() else None
    return [np.exp(rows), np.exp(columns)], confidence
