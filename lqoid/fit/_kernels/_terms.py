"""The linear half: one least-squares term for each kernel and output.

With the weighted state responses X as columns, a term fits ``X c`` or ``X1 M X2'``. Weights that
are a product of a row and a column factor keep the second to two small QR factorisations.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from lqoid.fit._kernels._modes import Modes, responses
from lqoid.quadbt import thin_qr
from lqoid.samples import Block, Domain

# Bounds the coefficients of modes that have come too close to tell apart.
_RIDGE = 1e-9
# Up to this order, the n^2 normal equations of a table with gaps are cheap to factor.
_DIRECT_STATES = 20


@dataclass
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

    def basis(self, modes: Modes, extra: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return Q and R of the real state responses, followed by any `extra` columns."""
        values = self.columns(modes.poles, modes.directions[:, None])
        extras = [] if extra is None else [extra * self.weights[:, None]]
        X = np.hstack([values.real, values.imag[:, modes.pairs], *extras])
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
    """A term's best fit, which is ``Q @ core`` or ``Q1 @ core @ Q2.T``."""

    cost: float
    core: np.ndarray
    sides: tuple[Side, ...]

    @property
    def bridge(self) -> np.ndarray:
        """The matrix with ``core = R1 M R1' @ bridge``."""
        return linalg.solve_triangular(self.sides[0].R, self.sides[-1].R.T, trans="T")


class LinearTerm:
    """One output of `h1`. Its weights are per sample, so missing ones need no care."""

    order = 1

    def __init__(self, domain: Domain, block: Block, output: int, known: np.ndarray) -> None:
        self.output, parts = output, 2 if domain == "frequency" else 1
        values = block.values[0, :, output, 0] - (known[output] if parts == 2 else 0)
        n, m = values.shape
        precision = np.ones((n, m)) if block.precision is None else block.precision[0, :, output, 0]
        self.values = np.concatenate([values.real, values.imag][:parts]).ravel()
        self.precision = np.tile(precision.ravel(), parts)
        self.n_samples = int(np.count_nonzero(self.precision))
        self.has_std, self._parts, self.inflation = block.has_std, parts, 1.0
        quadrature = np.tile(np.repeat(block.row_weights * block.column_weights, m), parts)
        h2_weights = np.sqrt(quadrature * self.precision)
        self.h2_energy = float(np.sum((self.values * h2_weights) ** 2))
        self.axis = Axis(domain, block.columns, h2_weights)
        self.constant = np.vstack([np.tile(np.eye(m), (n, 1)), np.zeros((n * m, m))])

    def solve(self, modes: Modes, feedthrough: bool) -> Solution:
        Q, R = self.axis.basis(modes, self.constant if feedthrough else None)
        weighted = (self.values * self.axis.weights)[:, None]
        core = Q.T @ weighted
        residual = weighted - Q @ core
        coefficients = linalg.solve_triangular(R, core)
        side = Side(self.axis, Q, R, coefficients[: modes.n_states], residual)
        return Solution(float(np.sum(residual**2)), core, (side,))

    def coefficients(self, solution: Solution) -> np.ndarray:
        """Return this output's row of C, followed by that of D if it was fitted."""
        return linalg.solve_triangular(solution.sides[0].R, solution.core[:, 0])

    def weight_by_noise(self, solution: Solution, floor: float) -> None:
        """Weight by the noise that this fit leaves, taken as part absolute and part relative."""
        seen = self.axis.weights > 0
        residual = solution.sides[0].residual[:, 0] / np.where(seen, self.axis.weights, np.inf)
        if self.has_std:
            shape = 1 / self.precision[seen]
        else:
            power = ((self.values - residual) ** 2).reshape(self._parts, -1).sum(axis=0)
            shape = _variance_shape(np.tile(power, self._parts)[seen], residual[seen] ** 2)
        # The fitted coefficients, and about as many poles, have used up some of the residual.
        freedom = max(self.n_samples - 2 * len(solution.core), self.n_samples / 4)
        level = np.sum(residual[seen] ** 2 / shape) / freedom
        self.inflation = _inflation(residual[seen] ** 2 / shape, self.n_samples)
        level = max(level, floor**2 * np.mean(self.values[seen] ** 2 / shape))
        self.axis.weights = np.zeros(len(seen))
        self.axis.weights[seen] = (level * shape) ** -0.5


class QuadraticTerm:
    """One output of `h2`, as a real matrix.

    Missing samples, and deviations far above a product of row and column factors, lower a
    sample's `confidence` below 1; conjugate gradients then correct the separable solution.
    """

    order = 2

    def __init__(self, domain: Domain, block: Block, output: int) -> None:
        self.output, self.has_std, self.inflation = output, block.has_std, 1.0
        self.row_noise: np.ndarray | None = None
        self._parts = parts = 2 if domain == "frequency" else 1
        n1, n2, m = len(block.rows), len(block.columns) // parts, block.values.shape[-1]

        def as_matrices(table: np.ndarray) -> list[np.ndarray]:
            """Return the sum and, in frequency, the difference quadrant."""
            halves = np.split(table[:, :, output], parts, axis=1)
            return [half.transpose(0, 2, 1, 3).reshape(n1 * m, n2 * m) for half in halves]

        quadrants = as_matrices(block.values)
        precisions = None if block.precision is None else as_matrices(block.precision)
        # A square table holds each sample twice, so the two are merged and count half.
        self.symmetric = np.array_equal(block.rows, block.columns[:n2])
        self.share = 0.5 if self.symmetric else 1.0
        if self.symmetric:
            quadrants, precisions = _merge_mirror_images(quadrants, precisions)
        self.values = quadrants[0] if parts == 1 else _real_form(*quadrants)
        self._deviations = [np.ones(n * m) for n in (n1, n2)]
        self._confidence: list[np.ndarray] | None = None
        if precisions is not None:
            self._deviations, self._confidence = _separate(precisions, self.symmetric)
        present = 1.0 if self._confidence is None else np.mean(self._confidence)
        self.n_samples = self.share * present * self.values.size
        quadrature = (block.row_weights * parts / self.share, block.column_weights[:n2])
        h2_weights = [
            np.tile(np.sqrt(np.repeat(weights, m)) / deviation, parts)
            for weights, deviation in zip(quadrature, self._deviations, strict=True)
        ]
        self.axes = [Axis(domain, x, np.ones(0)) for x in (block.rows, block.columns[:n2])]
        self._set_weights(*h2_weights)
        self.h2_energy = self.share * float(np.vdot(self.weighted, self._trusted(self.weighted)))

    def _set_weights(self, rows: np.ndarray, columns: np.ndarray) -> None:
        if self.symmetric:
            rows = columns = np.sqrt(rows * columns)
        self.axes[0].weights, self.axes[1].weights = rows, columns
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
            if cost < 1e-8 * self._energy:  # the difference has lost its digits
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

    def coefficients(self, solution: Solution) -> np.ndarray:
        """Return the symmetric M that fits best."""
        V, values, U = linalg.svd(solution.bridge, lapack_driver="gesvd")
        pull = V.T @ solution.core @ U.T * values
        back = linalg.solve_triangular(solution.sides[0].R, V)
        return back @ ((pull + pull.T) / (values[:, None] ** 2 + values**2)) @ back.T

    def _solve_iteratively(self, Q1: np.ndarray, Q2: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        core = direction = np.zeros((Q1.shape[1], Q2.shape[1]))
        residual, previous = self.weighted.copy(), np.inf
        factor = self._normal_factor(Q1, Q2) if len(core) <= _DIRECT_STATES else None
        for _ in range(60 if factor is None else 6):
            trusted = self._trusted(residual)
            gradient = Q1.T @ trusted @ Q2
            step = gradient
            if factor is not None:
                step = linalg.cho_solve(factor, gradient.ravel()).reshape(core.shape)
            gain = np.vdot(step, gradient)
            if (
                gain <= 1e-6 * np.vdot(residual, trusted)
                or gain > 1e6 * previous
                or gain < 1e-30 * self._energy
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

    def weight_by_noise(self, solution: Solution, floor: float) -> None:
        """Weight by the noise that this fit leaves, taken as part absolute and part relative."""
        rows, columns = (axis.weights for axis in self.axes)
        errors = (self.residual(solution) / rows[:, None] / columns) ** 2
        powers = self._trusted(self.values) ** 2
        shapes = [np.tile(deviation**2, self._parts) for deviation in self._deviations]

        def by_point(sums: np.ndarray) -> np.ndarray:
            return np.tile(sums.reshape(self._parts, -1).sum(axis=0), self._parts)

        for side in [] if self.has_std else [0, 1, 0, 1]:
            other = 1 / shapes[1 - side]
            power, error = (by_point((x.T if side else x) @ other) for x in (powers, errors))
            shapes[side] = _variance_shape(power, error)
        level, size = ((1 / shapes[0]) @ x @ (1 / shapes[1]) for x in (errors, powers))
        self.inflation = _inflation(
            errors / shapes[0][:, None] / shapes[1], self.n_samples / self.share
        )
        freedom = max(self.n_samples - self.share * solution.core.size, self.n_samples / 4)
        level = self.share * max(level, floor**2 * size) / freedom
        self._set_weights(*((shape * np.sqrt(level)) ** -0.5 for shape in shapes))
        # Relative noise is no product of two factors: see what each row holds where it counts.
        errors, powers = (x / shapes[0][:, None] / shapes[1] for x in (errors, powers))
        if errors.any() and not self.has_std:
            powers /= powers.mean()
            covariance = np.vdot(errors, powers) / errors.sum() - 1
            relative = np.clip(
                covariance / max(np.vdot(powers, powers) / powers.size - 1, 1e-3), 0, 1
            )
            leverage = np.sum(solution.sides[-1].Q ** 2, axis=1)
            self.row_noise = 1 + relative * (powers @ leverage / leverage.sum() - 1)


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
    # Within a factor of 3 of the product, an exact weight would gain next to nothing.
    excess = np.ma.filled(logs - rows[:, None] - columns - np.log(3), np.inf)
    confidence = list(np.exp(-2 * np.maximum(excess, 0))) if (excess > 0).any() else None
    return [np.exp(rows), np.exp(columns)], confidence


def _inflation(squares: np.ndarray, count: float) -> float:
    """Return how much more than even, Gaussian noise these residuals can feign a mode by."""
    shares = squares / (squares.sum() or 1.0)
    return float(np.clip(count * np.vdot(shares, shares) / 3, 1, 20))


def _variance_shape(power: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return ``floor + power``, with the floor that makes the squared errors most likely."""
    if not (power.any() and errors.any()):
        return np.ones(len(power))
    shapes = np.logspace(1, -8, 19)[:, None] + power / power.max()
    surprise = np.log(np.mean(errors / shapes, axis=1)) + np.mean(np.log(shapes), axis=1)
    return shapes[surprise.argmin()]
