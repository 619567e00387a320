"""The information matrix of a fit to records, reduced to the parameters of its basis."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import splu

from lqoid.fit._records._nuisance import Nuisance
from lqoid.fit._records._regression import Fit, factor
from lqoid.fit._records._trajectory import Sensitivity


class Information:
    """The Gauss-Newton equations at a fit, in chi-square units. Building them updates its priors.

    The parameters are the entries of ``dB``, or none unless the fit `moves_basis`. Each array has a
    column for each, and a last one for the downhill gradient.

    Attributes
    ----------
    reduced : ndarray of shape (parameters + 1, parameters + 1)
        What remains once all other unknowns have followed. The corner is minus their own gain.
    weights, unknowns : ndarray of shape (p * size, parameters + 1), and (unknowns, parameters + 1)
        A step `d` moves the output map and the `nuisance` by these times ``(-d, 1)``.
    """

    def __init__(self, fit: Fit, moves_basis: bool = True) -> None:
        self._fit, self.n_parameters = fit, fit.model.basis.B.size * moves_basis
        self.noise = fit.noise
        self.nuisance = Nuisance(fit, self.n_parameters)
        cross, own = self._accumulate()
        cross[:, :, -1] -= fit.ridge * fit.weights / self.noise[:, None]
        own[-1, -1] = 0.0
        hessian = self.nuisance.hessian()
        eliminate = self._outputs_first if self.nuisance.is_dense else self._nuisance_first
        eliminate(cross, own, hessian)

    def _accumulate(self) -> tuple[np.ndarray, np.ndarray]:
        """Multiply the derivatives and the residual with the regressors, and with themselves."""
        fit, regressors, count = self._fit, self._fit.regressors, self.n_parameters
        (p, size), k = fit.weights.shape, regressors.n_squared
        _, _, C, M = regressors.output_map(fit.weights)
        n, deviations = C.shape[1], np.sqrt(self.noise)[:, None, None]
        # The outputs depend on the states through C and the squared states, or through all.
        is_whole = p + k >= n and (p > n or k > 0)
        directions = np.eye(n) if is_whole else np.vstack([np.eye(n)[:k], C])
        sensitivities = [
            Sensitivity(trajectory, directions, self._rest_drive())
            for trajectory in regressors.trajectories[: None if count else 0]
        ]
        cross, own = np.zeros((p, size, count + 1)), np.zeros((count + 1, count + 1))
        n_signals = max(p, len(directions)) * (count + 1) + p * size
        for chunk in regressors.chunks(n_signals, self.nuisance.most_rows):
            rows, slopes = regressors.rows(chunk), C[:, :, None]
            if k:
                bends = 2 * M[:, :, :k] @ rows[regressors.linear][:k]
                slopes = slopes + bends
            others = np.empty((p, count + 1, rows.shape[1]))
            others[:, -1] = fit.residual[:, chunk.rows]
            if count:
                changes = sensitivities[chunk.part].at(chunk.blocks)
                if is_whole and not k:
                    others[:, :-1] = np.tensordot(C, changes, 1)
                elif is_whole:
                    np.einsum("pit,ijt->pjt", slopes, changes, out=others[:, :-1])
                else:
                    others[:, :-1] = changes[k:]
                    if k:
                        others[:, :-1] += np.einsum("pit,ijt->pjt", bends[:, :k], changes[:k])
            others /= deviations
            rows, others = regressors.weigh(rows[None], chunk), regressors.weigh(others, chunk)
            cross += rows @ others.transpose(0, 2, 1)
            for signals in others:
                own += signals @ signals.T
            self.nuisance.add(chunk, slopes, rows, others)
        return cross / deviations, own

    def _rest_drive(self) -> np.ndarray:
        problem, model = self._fit.problem, self._fit.model
        mean = problem.input_scaling.centre / problem.input_scaling.size
        drive = mean + model.basis.B.T @ problem.rest_state(model.basis.A, model.basis.B)
        return drive * (model.form.start != "settled")

    def _outputs_first(self, cross: np.ndarray, own: np.ndarray, hessian: Any) -> None:
        """Eliminate one output at a time, which keeps the work linear in the outputs."""
        fit, table, count = self._fit, self.nuisance.table, hessian.shape[0]
        coupling, tail = np.hsplit(table, [fit.weights.size])
        border = np.concatenate([coupling.T.reshape(*fit.weights.shape, count), cross], axis=2)
        followed = np.vstack(
            [
                noise * linalg.cho_solve(root, part, check_finite=False)
                for root, part, noise in zip(fit.factors, border, self.noise, strict=True)
            ]
        )
        shared = np.block([[hessian, tail], [tail.T, own]])
        shared -= border.reshape(len(followed), -1).T @ followed
        self.unknowns, self._followed = shared[:count, count:], followed[:, :count]
        if count:
            self._root = factor(shared[:count, :count])
            self.unknowns = linalg.cho_solve(self._root, self.unknowns, check_finite=False)
        self.reduced = shared[count:, count:] - shared[count:, :count] @ self.unknowns
        self.weights = followed[:, count:] - self._followed @ self.unknowns

    def _nuisance_first(self, cross: np.ndarray, own: np.ndarray, hessian: Any) -> None:
        """Eliminate the sparse unknowns, which keeps the work linear in the samples."""
        fit, table, count = self._fit, self.nuisance.table, self._fit.weights.size
        solved = splu(hessian.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(table)
        blocks = zip(fit.grams, fit.ridge, self.noise, strict=True)
        grams = linalg.block_diag(*((gram + np.diag(r)) / noise for gram, r, noise in blocks))
        cross = cross.reshape(count, -1)
        shared = np.block([[grams, cross], [cross.T, own]]) - table.T @ solved
        self._root, self._followed = factor(shared[:count, :count]), solved[:, :count]
        self.weights = linalg.cho_solve(self._root, shared[:count, count:], check_finite=False)
        self.reduced = shared[count:, count:] - shared[count:, :count] @ self.weights
        self.unknowns = solved[:, count:] - self._followed @ self.weights

    def scatter(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw the errors that the output map and the nuisance have for a fixed basis."""

        def draw(root: tuple[np.ndarray, bool]) -> np.ndarray:
            return linalg.solve_triangular(root[0], rng.standard_normal((len(root[0]), count)))

        if not self.nuisance.is_dense:
            weights = draw(self._root)
            return weights, -self._followed @ weights
        unknowns = draw(self._root) if len(self.unknowns) else np.zeros((0, count))
        pairs = zip(self._fit.factors, self.noise, strict=True)
        weights = np.vstack([np.sqrt(noise) * draw(root) for root, noise in pairs])
        return weights - self._followed @ unknowns, unknowns
