"""Least squares for `h1`, from the Gram matrices of the modes' scalar responses.

Entry (i, j) of the kernel is fitted by ``Re sum_k u_k b_kj c_ik + d_ij``. Channels whose weights
have one profile along the axis share the Gram matrix of the responses u, and outputs whose inputs
are weighted alike share their normal equations. So the lines are passed over once for each profile,
and the rest costs nothing that grows with them. Complex columns are viewed as two real ones, also
those of a real pole, whose second stays zero.

A ridge charges for each mode's peak gain. That keeps modes from cancelling on the samples and
being huge elsewhere, and it keeps the normal equations well conditioned.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from lqoid.fit._kernels._curvature import Curvature, weighted_by
from lqoid.fit._kernels._modes import Modes, lone_share, responses
from lqoid.fit._kernels._noise import inflation
from lqoid.samples import Domain

# Lines are multiplied this many at a time, which bounds the memory and stays in the cache.
_CHUNK = 1024
# Normal equations lose half the digits, so a residual below this share is solved for again.
_REFINE_BELOW = 1e-9


@dataclass(frozen=True)
class _Group:
    """Outputs whose weights differ by a factor: their `gains`, squared.

    Input j has the profile ``profiles[j]`` times ``scales[j]``; `size` is the largest gain that the
    samples show, in units of those weights.
    """

    outputs: np.ndarray
    gains: np.ndarray
    profiles: np.ndarray
    scales: np.ndarray
    size: float


@dataclass(frozen=True)
class LinearSolution:
    """The best `unknowns` for given modes: c (p, 2k) as ``conj(c)`` viewed as reals, then D.

    `cost` is the `misfit` and the ridge's charge. `factors` are those of each group's equations.
    The `residual` (part, line, channel) is multiplied by the squared weights.
    """

    modes: Modes
    cost: float
    misfit: float
    unknowns: np.ndarray
    factors: list[np.ndarray]
    residual: np.ndarray

    @property
    def c(self) -> np.ndarray:
        """The complex coefficients (modes, p)."""
        return self.unknowns[:, : 2 * len(self.modes)].view(complex).conj().T

    @property
    def feedthrough(self) -> bool:
        return self.unknowns.shape[1] > 2 * len(self.modes)

    @property
    def coefficients(self) -> np.ndarray:
        """The transposes of C and of any D, ``(n + m, p)``."""
        return self.unknowns.T[_real_states(self.modes, self.unknowns.shape[1])]


class LinearTerm:
    """Samples and weights ``(lines, p, m)``; a mode of `tame_gain` times their size costs 1.

    `constant` is added to the cost.
    """

    order = 1

    def __init__(
        self,
        domain: Domain,
        points: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray,
        sizes: np.ndarray,
        tame_gain: float,
        constant: float = 0.0,
    ) -> None:
        self.domain, self.points, self._constant = domain, points, constant
        self.n_outputs, self.n_inputs = values.shape[1:]
        self._parts = parts = 2 if domain == "frequency" else 1
        self._values = np.stack([values.real, values.imag][:parts]).reshape(parts, len(points), -1)
        self._squares = (weights**2).reshape(len(points), -1)
        self._weighted = self._squares * self._values
        self._energy = float(np.vdot(self._weighted, self._values))
        self._profiles, self._groups = _group(weights, sizes)
        self._tame_gain = tame_gain

    def lone_share(self, poles: np.ndarray) -> np.ndarray:
        """Return the share of each pole's weighted energy that a single line holds."""
        weights = np.sqrt(np.mean(self._profiles**2, axis=0))
        return lone_share(self.domain, self.points, weights, poles)

    def concentration(self, solution: LinearSolution) -> float:
        """Return how many times fewer samples hold the misfit than even noise would take."""
        squares = solution.residual**2 / np.where(self._squares > 0, self._squares, 1)
        return inflation(squares, int(np.count_nonzero(squares)))

    def solve(self, modes: Modes, feedthrough: bool) -> LinearSolution:
        """Fit C, and D if `feedthrough`."""
        columns = self._columns(modes.poles, feedthrough)
        grams, factors = self._grams(columns), []
        for group in self._groups:
            half = _as_states(self._own(group, grams, modes), modes).swapaxes(1, 2)
            factors.append(_cholesky(_as_states(np.ascontiguousarray(half), modes).sum(axis=0)))
        unknowns, weighted = np.zeros((self.n_outputs, len(factors[0]))), self._weighted
        residues = np.zeros((columns.shape[2], self._values.shape[2]))
        ridge = self._ridge(modes, len(residues))
        for _ in range(3):
            pulls = _rows(columns).T @ _rows(weighted) - ridge * residues
            pulls = np.ascontiguousarray(pulls.reshape(-1, self.n_outputs, self.n_inputs).T)
            pulls = _as_states(pulls, modes).sum(axis=0)
            for group, factor in zip(self._groups, factors, strict=True):
                step = linalg.lapack.dpotrs(factor, pulls[group.outputs].T, lower=True)[0]
                unknowns[group.outputs] += (step / group.gains).T
            residues = _as_residues(unknowns, modes)
            residual = columns @ -residues
            residual += self._values
            weighted = self._squares * residual
            misfit = float(np.vdot(weighted, residual))
            if misfit > _REFINE_BELOW * self._energy:
                break
        misfit += self._constant
        cost = misfit + float(np.sum(ridge * residues**2))
        return LinearSolution(modes, cost, misfit, unknowns, factors, weighted)

    def add_curvature(self, modes: Modes, solution: LinearSolution, total: Curvature) -> None:
        """Add this term's Gauss-Newton matrix and gradient."""
        k, m, b, c = len(modes), self.n_inputs, modes.directions.T, solution.c
        plain = self._columns(modes.poles, solution.feedthrough)
        slopes = responses(self.domain, self.points, modes.poles, slope=True).view(float)
        columns = np.concatenate([plain, slopes.reshape(*plain.shape[:2], -1)], axis=2)
        grams, first = self._grams(columns), plain.shape[2]

        charge = self._ridge(modes, 2 * k) * _as_residues(solution.unknowns, modes)[: 2 * k]
        pulls = _rows(columns).T @ _rows(solution.residual)
        by_direction, by_pole = (
            np.einsum("kij,ki->jk", (x[::2] + 1j * x[1::2]).reshape(k, -1, m), c)
            for x in (pulls[: 2 * k] - charge, pulls[first:] - charge * _growth(modes)[:, None])
        )
        total.pull[0] += np.sum(by_pole * b, axis=0)
        total.pull[1:] += by_direction[: modes.n_slots - 1]

        for group, factor in zip(self._groups, solution.factors, strict=True):
            own = self._own(group, grams, modes, first)
            weighted = c[:, group.outputs] * np.sqrt(group.gains)
            # A pole's column is its slope times the direction; an entry of that has its own input.
            turned = np.ascontiguousarray(_turn(own[:, :, first:], b).swapaxes(1, 2))
            total.block(0, 0)[:] += weighted_by(_turn(turned[:, :, first:], b).sum(0), weighted)
            along = [_as_states(turned[:, :, :first], modes).sum(axis=0)]
            if m > 1:
                mixed = weighted_by(turned[:, :, : 2 * k], weighted)
                turns = weighted_by(own[:, : 2 * k, : 2 * k], weighted)
                for j in range(m):
                    total.block(0, 1 + j)[:] += mixed[j]
                    total.block(1 + j, 0)[:] += mixed[j].T
                    total.block(1 + j, 1 + j)[:] += turns[j]
                along += list(_as_states(own[:, : 2 * k, :first], modes))
            # What the states already span of each column is taken off.
            total.add_columns(_whitened(factor, np.vstack(along)).view(complex), weighted, sign=-1)

    def losses(self, modes: Modes, solution: LinearSolution) -> np.ndarray:
        """Return the rise in cost if each mode were removed, and the coefficients refitted."""
        rises, real = np.zeros(len(modes)), 2 * np.arange(len(modes))
        for group, factor in zip(self._groups, solution.factors, strict=True):
            inverse = linalg.lapack.dpotri(factor, lower=True)[0]
            a, b, d = inverse[real, real], inverse[real + 1, real], inverse[real + 1, real + 1]
            first, second = (solution.unknowns[group.outputs][:, real + part] for part in (0, 1))
            left = np.maximum(d - b * b / a, np.finfo(float).eps * d)
            rises += group.gains @ (first**2 / a + (second - b / a * first) ** 2 / left)
        return rises

    def promise(self, modes: Modes, solution: LinearSolution, poles: np.ndarray) -> np.ndarray:
        """Return, for each further pole, the form whose value at a row of B is about its gain."""
        k, m, n_states = len(poles), self.n_inputs, 1 + (poles.imag > 0)
        plain = self._columns(modes.poles, solution.feedthrough)
        cross = np.zeros((len(self._profiles), 2 * k, plain.shape[2]))
        sizes = np.zeros((len(self._profiles), 2 * k))
        pulls = np.zeros((2 * k, self._values.shape[2]))
        for lines in _chunks(len(self.points)):
            new = responses(self.domain, self.points[lines], poles).view(float)
            pulls += new.T @ _rows(solution.residual[:, lines])
            squares = self._profiles[:, lines] ** 2
            sizes += np.tile(squares, self._parts) @ new**2
            for total, weights in zip(cross, squares, strict=True):
                total += new.T @ _rows(plain[:, lines] * weights[:, None])
        reaches = (pulls[::2] + 1j * pulls[1::2]).reshape(k, -1, m)
        forms = np.zeros((k, m, m), complex)
        for group, factor in zip(self._groups, solution.factors, strict=True):
            states = _as_states(cross[group.profiles], modes).reshape(m * 2 * k, -1)
            spanned = np.sum(_whitened(factor, states) ** 2, axis=0).reshape(m, -1)
            left = group.scales @ sizes[group.profiles] - group.scales**2 @ spanned
            left = np.maximum(left[::2] + left[1::2], 0) / m
            left += n_states / (self._tame_gain * group.size * poles.real) ** 2
            reach = reaches[:, group.outputs] / np.sqrt(group.gains)[:, None]
            forms += reach.conj().swapaxes(1, 2) @ reach * (n_states / left)[:, None, None]
        return forms

    def penalized(
        self, solution: LinearSolution, gramian: np.ndarray, charges: np.ndarray
    ) -> np.ndarray:
        """Return the coefficients if each output's ``c' gramian c`` also costs its charge."""
        coefficients, n = solution.coefficients, len(gramian)
        states = _real_states(solution.modes, solution.unknowns.shape[1])
        for group, factor in zip(self._groups, solution.factors, strict=True):
            normal = factor[states] @ factor[states].T
            for output, gain in zip(group.outputs, group.gains, strict=True):
                charged = normal.copy()
                charged[:n, :n] += charges[output] / gain * gramian
                pull = normal @ coefficients[:, output]
                coefficients[:, output] = linalg.lapack.dpotrs(_cholesky(charged), pull, True)[0]
        return coefficients

    def _columns(self, poles: np.ndarray, feedthrough: bool) -> np.ndarray:
        """Return the responses, and a constant for D, as (part, line, column)."""
        columns = responses(self.domain, self.points, poles).view(float)
        if feedthrough:
            columns = np.column_stack([columns, np.arange(len(columns)) < len(self.points)])
        return columns.reshape(self._parts, len(self.points), -1)

    def _grams(self, columns: np.ndarray) -> np.ndarray:
        grams = np.zeros((len(self._profiles), columns.shape[2], columns.shape[2]))
        for lines in _chunks(len(self.points)):
            for gram, weights in zip(grams, self._profiles[:, lines], strict=True):
                weighted = _rows(columns[:, lines] * weights[:, None])
                gram += weighted.T @ weighted
        return grams

    def _own(
        self, group: _Group, grams: np.ndarray, modes: Modes, first_slope: int | None = None
    ) -> np.ndarray:
        """Return the Gram matrix of each input of a group, with the ridge as further rows."""
        own = grams[group.profiles] * group.scales[:, None, None]
        plain, growth = np.arange(2 * len(modes)), _growth(modes)
        ridge = (growth / (self._tame_gain * group.size)) ** 2
        own[:, plain, plain] += ridge
        if first_slope is not None:
            slopes = first_slope + plain
            own[:, plain, slopes] += ridge * growth
            own[:, slopes, plain] += ridge * growth
            own[:, slopes, slopes] += ridge * growth**2
        return own

    def _ridge(self, modes: Modes, n_columns: int) -> np.ndarray:
        """Return the charge for each squared residue, (column, output and input)."""
        ridge = np.zeros((n_columns, self.n_outputs))
        for group in self._groups:
            charge = (_growth(modes) / (self._tame_gain * group.size)) ** 2
            ridge[: len(charge), group.outputs] = np.outer(charge, group.gains)
        return np.repeat(ridge, self.n_inputs, axis=1)


def _growth(modes: Modes) -> np.ndarray:
    """Return the peak gain of a unit residue, which is also its relative slope in the pole."""
    return np.repeat(-1 / modes.poles.real, 2)


def _group(weights: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, list[_Group]]:
    """Return the distinct profiles of the weights, and the outputs that can share equations."""
    n_lines, p, m = weights.shape
    squares = np.mean(weights**2, axis=0)
    shapes = weights.reshape(n_lines, -1) / np.sqrt(np.where(squares > 0, squares, 1)).ravel()
    first, which = _alike(shapes.T)
    gains = np.where(squares.any(axis=1), squares.mean(axis=1), 1)
    which, scales = which.reshape(p, m), squares / gains[:, None]
    leaders, membership = _alike(np.hstack([which, scales]))
    groups = []
    for number, leader in enumerate(leaders):
        outputs = np.flatnonzero(membership == number)
        size = np.max(sizes[outputs] * np.sqrt(gains[outputs])) or 1.0
        groups.append(_Group(outputs, gains[outputs], which[leader], scales[leader], size))
    return shapes.T[first], groups


def _alike(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one of each set of rows that agree to single precision, and the set of each row."""
    sets: dict[bytes, int] = {}
    labels = [sets.setdefault(row.tobytes(), len(sets)) for row in rows.astype(np.float32)]
    return np.unique(labels, return_index=True)[1], np.array(labels)


def _turn(raw: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Multiply the columns of each input (m, any, 2k) by its entries b (m, k) of the directions."""
    return (raw.view(complex) * b[:, None]).view(float)


def _as_states(raw: np.ndarray, modes: Modes) -> np.ndarray:
    """Turn the responses and the constant of each input (m, any, columns) into columns of C, D."""
    size, m = 2 * len(modes), len(raw)
    states = np.zeros((*raw.shape[:2], size + m * (raw.shape[2] - size)))
    turned = states[..., :size].view(complex)
    np.multiply(raw[..., :size].view(complex), modes.directions.T[:, None], out=turned)
    if raw.shape[2] > size:
        states[np.arange(m), :, size + np.arange(m)] = raw[..., -1]
    return states


def _as_residues(unknowns: np.ndarray, modes: Modes) -> np.ndarray:
    """Return the coefficients of the responses and the constant, (column, output and input)."""
    size = 2 * len(modes)
    residues = unknowns[:, None, :size].view(complex) * modes.directions.T.conj()
    residues = np.ascontiguousarray(residues).view(float).reshape(-1, size)
    return np.vstack([residues.T, unknowns[:, size:].reshape(-1, len(residues))])


def _real_states(modes: Modes, n_unknowns: int) -> np.ndarray:
    """Return where the unknowns hold the states of `Modes.matrices`, and then D."""
    size = 2 * len(modes)
    return np.r_[0:size:2, 2 * modes.pairs + 1, size:n_unknowns]


def _whitened(factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return ``inv(factor) @ rows.T``."""
    return linalg.blas.dtrsm(1.0, factor, np.asfortranarray(rows), side=1, lower=1, trans_a=1).T


def _cholesky(normal: np.ndarray) -> np.ndarray:
    """Return the lower factor, damped just enough to exist."""
    diagonal = np.where(normal.diagonal() > 0, normal.diagonal(), 1)
    for damping in np.logspace(-15, 0, 6):
        factor, failed = linalg.lapack.dpotrf(normal + np.diag(damping * diagonal), lower=True)
        if not failed:
            break
    return factor


def _rows(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, array.shape[2])


def _chunks(count: int) -> Iterator[slice]:
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))
