"""The Gauss-Newton model of a regression, with Kaufman's Jacobian."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lqoid.fit._engine import whitener
from lqoid.fit._records._regression import Group, Regression
from lqoid.fit._records._states import pulse_responses, sensitivities

# Linear outputs share the products of a section's two states. That costs as much as this many
# outputs on their own.
_SHARING = 4

# Other errors (draws, q, rows), as they are weighted, for a piece and a group's number.
Draws = Callable[[int, int], np.ndarray]


@dataclass(frozen=True)
class Linearised:
    """J'J and J'r in the free parameters of the sections and then the missing inputs.

    Attributes
    ----------
    free : the mask of the sections' free parameters, flattened.
    gradients : ndarray of shape (parameters, draws)
    shifts : ndarray of shape (draws, p, regressors), what each draw adds to the coefficients, in
        the coordinates that whiten the normal matrix.
    gains : ndarray of shape (draws,), what those shifts take off its cost.
    """

    free: np.ndarray
    hessian: np.ndarray
    gradients: np.ndarray
    shifts: np.ndarray
    gains: np.ndarray

    @cached_property
    def _fills(self) -> tuple[np.ndarray, np.ndarray]:
        """The best step in the missing inputs, and how it follows that in the sections."""
        n = np.count_nonzero(self.free)
        root = whitener(self.hessian[None, n:, n:])[0] if n < len(self.hessian) else np.eye(0)
        return root.T @ (root @ self.gradients[n:]), root.T @ (root @ self.hessian[n:, :n])

    def fill_step(self, step: np.ndarray) -> np.ndarray:
        """Return the step in the missing inputs that goes with one in the sections."""
        return self._fills[0][:, 0] - self._fills[1] @ step

    def reduced(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the Hessian and the gradients with the missing inputs eliminated."""
        n = np.count_nonzero(self.free)
        cross = self.hessian[:n, n:]
        return self.hessian[:n, :n] - cross @ self._fills[1], self.gradients[
            :n
        ] - cross @ self._fills[0]

    def gauss_newton(self) -> tuple[np.ndarray, np.ndarray]:
        """Return those, for all the parameters of the sections."""
        hessian, gradient = np.zeros((len(self.free),) * 2), np.zeros(len(self.free))
        own, gradients = self.reduced()
        hessian[np.ix_(self.free, self.free)], gradient[self.free] = own, gradients[:, 0]
        return hessian, gradient


class _Jacobian:
    """The derivatives of the outputs on one piece, in the parameters at `places`."""

    def __init__(self, regression: Regression, piece: int, first_fill: int) -> None:
        regressors = regression.regressors
        sections, excitation = regressors.sections, regressors.excitation
        drive, self._z = excitation.drives[piece], regressors.z[piece]
        _, self._D, self._C, self._M = regressors.output_map(regression.coefficients)
        self._lift = regressors.lift
        places, self.moves = sensitivities(sections, drive, regressors.x[piece])
        self._section = places % len(sections)
        self.gaps = np.argwhere(
            excitation.signals.pieces[piece].gaps & (excitation.fills is not None)
        )
        numbers = np.cumsum(sections.is_free) - 1
        self.places = np.append(numbers[places], first_fill + np.arange(len(self.gaps)))
        if len(self.gaps):
            self._pulses = pulse_responses(sections, drive, excitation.hold)

    def of(self, output: int) -> np.ndarray:
        """Return its rows (parameters, nt) for an output."""
        (count, _, length), n = self.moves.shape, self._M.shape[1]
        rows, slope = np.empty((len(self.places), length)), self._lift @ self._C[output, :, None]
        if n:
            slope = slope + 2 * self._lift[..., :n] @ self._M[output] @ self._z[:n]
            np.einsum("cat,cat->ct", self.moves, slope[self._section], out=rows[:count])
        else:
            np.matmul(slope[self._section].swapaxes(1, 2), self.moves, out=rows[:count, None])
        slope = np.broadcast_to(slope, (*slope.shape[:2], length))
        for out, (channel, row) in zip(rows[count:], self.gaps, strict=True):
            pulse = self._pulses[channel, ..., : length - row]
            out[:row], out[row:] = 0, np.einsum("kat,kat->t", slope[..., row:], pulse)
            out[row] += self._D[output, channel]
        return rows


class _Sums:
    """The products of the Jacobian of some of a group's outputs, summed over the pieces.

    With two `parts`, the rows are the derivatives of both states of each section, and the Jacobian
    of output i is their sum weighted by ``mixing[i]``.
    """

    def __init__(self, group: Group, own: np.ndarray, mixing: np.ndarray, parts: int) -> None:
        self._group, self._own, self._mixing, self._parts = group, own, mixing, parts
        self._square, self._products = np.zeros((mixing.shape[1],) * 2), np.zeros(0)

    def add(self, piece: int, jacobian: _Jacobian, table: np.ndarray, errors: np.ndarray) -> None:
        """Add a piece, given its filtered regressors and the group's whitened errors."""
        group, trends = self._group, self._group.trends[piece]
        if self._parts == 2:
            rows = group.filtered(jacobian.moves.reshape(-1, jacobian.moves.shape[2]), piece)
        else:
            rows = group.filtered(jacobian.of(group.outputs[self._own[0]]), piece)
        slow, own = rows @ trends.T, np.concatenate(list(errors[:, self._own]))
        products = np.hstack([rows @ table.T - slow @ (table @ trends.T).T, rows @ own.T])
        if not self._products.size:
            self._products = np.zeros((len(self._square), products.shape[1]))
        places = (self._parts * jacobian.places[:, None] + np.arange(self._parts)).ravel()
        self._square[np.ix_(places, places)] += rows @ rows.T - slow @ slow.T
        self._products[places] += products

    def projected(self, root: np.ndarray, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return J'J and J'r beyond the regressors. `pulls` (draws, q, regressors) are whitened."""
        size, parts = len(self._square) // self._parts, self._parts
        weighted = self._mixing / self._group.variances[self._own, None]
        cross, scores = np.split(self._products, [len(root)], axis=1)
        spanned = cross @ root.T
        hessian = (self._square - spanned @ spanned.T) * (self._mixing.T @ weighted)
        scores = scores - spanned @ pulls[:, self._own].reshape(-1, len(root)).T
        scores = np.einsum("cdi,ic->cd", scores.reshape(len(scores), len(pulls), -1), weighted)
        hessian = hessian.reshape(size, parts, size, parts).sum(axis=(1, 3))
        return hessian, scores.reshape(size, parts, -1).sum(axis=1)


def _sums_of(regression: Regression, group: Group, size: int) -> list[_Sums]:
    regressors, own = regression.regressors, np.arange(len(group.outputs))
    sections = np.nonzero(regressors.sections.is_free)[1]
    if len(own) <= _SHARING or regressors.n_squared or size > len(sections):
        return [_Sums(group, own[i, None], np.ones((1, size)), 1) for i in own]
    slopes = regressors.lift[sections] @ regression.coefficients[group.outputs, regressors.linear].T
    return [_Sums(group, own, slopes.reshape(-1, len(own)).T, 2)]


def linearise(regression: Regression, draws: Draws | None = None) -> Linearised:
    """Linearise about a regression, for its own errors or for `draws` of others."""
    regressors, groups = regression.regressors, regression.groups
    excitation, free = regressors.excitation, regressors.sections.is_free.ravel()
    n_free = filled = int(np.count_nonzero(free))
    size = n_free + (0 if excitation.fills is None else len(excitation.fills))
    sums = [_sums_of(regression, group, size) for group in groups]
    pulls = [np.zeros(1)] * len(groups)
    for piece, own in enumerate(regression.errors):
        jacobian, table = _Jacobian(regression, piece, filled), regressors.on(piece)
        filled += len(jacobian.gaps)
        for number, group in enumerate(groups):
            errors = (
                draws(piece, number) if draws else group.whiten(own[group.outputs], piece)[None]
            )
            white = group.filtered(table, piece)
            pulls[number] = pulls[number] + errors @ white.T
            for each in sums[number]:
                each.add(piece, jacobian, white, errors)

    count = len(pulls[0])
    hessian, gradients, gains = np.zeros((size, size)), np.zeros((size, count)), np.zeros(count)
    shifts = np.zeros((count, *regression.coefficients.shape))
    for group, root, pull, parts in zip(groups, regression.roots, pulls, sums, strict=True):
        shifts[:, group.outputs] = pull = pull @ root.T
        gains += np.sum(pull**2, axis=2) @ (1 / group.variances)
        for curvature, scores in (each.projected(root, pull) for each in parts):
            hessian, gradients = hessian + curvature, gradients + scores
    if excitation.fills is not None:
        hessian[n_free:, n_free:] += np.diag(1 / excitation.fill_variances)
        if draws is None:
            gradients[n_free:, 0] -= excitation.fills / excitation.fill_variances
    return Linearised(free, hessian, gradients, shifts, gains)
