"""The unknowns that are no part of the system: initial states and missing inputs.

Each acts on the outputs for a limited time, so their normal equations are sparse, and
eliminating them costs time linear in the length of the records.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lqoid.fit._records._problem import Part
from lqoid.fit._records._regression import Fit
from lqoid.fit._records._states import BLOCK, Stepper

_SPREADS = np.logspace(-24, 12, 73)
_BLOCKS_AT_ONCE = 32
# A missing input's effect is followed until this many more have gone missing. Cutting it short
# only slows the descent: the error itself is always exact.
_OVERLAPPING_GAPS = 100
# An initial state is followed until its flow falls to this; a cut affects the step, not the error.
_FADED = 1e-9
# This share of its diagonal is added to the Hessian, which is factored without pivoting.
_DAMPING = 1e-12
# Curvatures below this share of a record's largest are round-off, and may be negative.
_CURVATURE_FLOOR = 1e-14

# Which unknowns act on some rows, and the derivatives (p, unknowns, rows) of the outputs there.
Effect = tuple[np.ndarray, np.ndarray]


class Nuisance:
    """The normal equations of these unknowns at a fit. Building them updates their prior.

    `gradient` (p, n, rows) and `jacobian` (p, parameters, rows) are the derivatives of the
    outputs in the state and in the basis parameters.

    Attributes
    ----------
    table : ndarray of shape (unknowns, coefficients + parameters + 1)
        The coupling to all other unknowns, and last the downhill gradient.
    solved : ndarray of the same shape
        `table`, times the inverse of the unknowns' own Hessian.
    """

    def __init__(
        self, fit: Fit, noise: np.ndarray, gradient: np.ndarray, jacobian: np.ndarray
    ) -> None:
        self._fit, self._gradient, model = fit, gradient, fit.model
        self._n_shifts = model.shifts.size * (model.form.start != "rest")
        values = np.r_[model.shifts.ravel()[: self._n_shifts], model.fills]
        self.table = self.solved = np.zeros((len(values), fit.weights.size + jacobian.shape[1] + 1))
        if not len(values):
            return
        hessian = self._accumulate(noise, jacobian)
        if self._n_shifts:
            fit.model = model = replace(model, spread=self._likeliest_spread(hessian))
        precisions = 1 / np.r_[np.full(self._n_shifts, model.spread), fit.problem.gap_variances]
        curvatures = hessian.diagonal()
        fit.fill_freedom = float(np.sum((curvatures / (curvatures + precisions))[self._n_shifts :]))
        self.table[:, -1] -= precisions * values
        hessian = hessian + sparse.diags(precisions + _DAMPING * curvatures)
        self.solved = splu(hessian.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(self.table)

    def split(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give a step in all these unknowns as one in the shifts and one in the fills."""
        shifts = np.zeros(self._fit.model.shifts.shape)
        shifts.reshape(-1)[: self._n_shifts] = step[: self._n_shifts]
        return shifts, step[self._n_shifts :]

    def _accumulate(self, noise: np.ndarray, jacobian: np.ndarray) -> sparse.csr_matrix:
        """Fill `table`, and give the Hessian."""
        fit, (p, size) = self._fit, self._fit.weights.shape
        entries, rows, columns = [np.zeros(0)], [np.zeros(0, int)], [np.zeros(0, int)]
        for at, (unknowns, effects) in self._effects():
            weighted = effects / noise[:, None, None]
            others = np.concatenate([jacobian[:, :, at], fit.residual[:, None, at]], axis=1)
            self.table[unknowns, : p * size] += np.hstack(weighted @ fit.regressors.rows(at).T)
            self.table[unknowns, p * size :] += (weighted @ others.transpose(0, 2, 1)).sum(axis=0)
            block = (weighted @ effects.transpose(0, 2, 1)).sum(axis=0)
            i, j = np.nonzero(block)
            entries.append(block[i, j])
            rows.append(unknowns[i])
            columns.append(unknowns[j])
        indices = (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_matrix((np.concatenate(entries), indices), shape=(len(self.table),) * 2)

    def _effects(self) -> Iterator[tuple[slice, Effect]]:
        model = self._fit.model
        for part in self._fit.problem.parts:
            track = part.track
            stepper = Stepper(model.cascade.A, model.cascade.B, track.step, model.form.hold)
            leaps = stepper.leaps(track.longest if self._n_shifts else 0, _FADED)
            horizon = _OVERLAPPING_GAPS * len(track.record) // max(len(track.gaps), 1) + 1
            pulse = stepper.pulse_response(min(horizon, track.longest) if len(track.gaps) else 1)
            for first in range(0, len(part.blocks), _BLOCKS_AT_ONCE):
                blocks = part.blocks[first : first + _BLOCKS_AT_ONCE]
                start = part.rows.start + BLOCK * first
                at = slice(start, start + BLOCK * len(blocks))
                found = []
                if track.position[blocks].min() < len(leaps):
                    found.append(self._of_shifts(part, blocks, at, stepper, leaps))
                if len(track.gaps):
                    found.append(self._of_fills(part, blocks, at, pulse))
                if any(len(unknowns) for unknowns, _ in found):
                    unknowns, effects = zip(*found, strict=True)
                    yield at, (np.concatenate(unknowns), np.concatenate(effects, axis=1))

    def _of_shifts(
        self, part: Part, blocks: np.ndarray, at: slice, stepper: Stepper, leaps: np.ndarray
    ) -> Effect:
        p, n, _ = self._gradient.shape
        live = np.flatnonzero(part.track.position[blocks] < len(leaps))
        records, slots = np.unique(part.track.record[blocks[live]], return_inverse=True)
        gradient = self._gradient[:, :, at].reshape(p, n, -1, BLOCK)[:, :, live]
        within = gradient.transpose(0, 3, 2, 1) @ stepper.powers[:-1]
        across = within.transpose(0, 2, 1, 3) @ leaps[part.track.position[blocks[live]]]
        effects = np.zeros((p, len(records), n, len(blocks), BLOCK))
        effects[:, slots, :, live] = across.transpose(1, 0, 3, 2)
        unknowns = n * (part.records.start + records[:, None]) + np.arange(n)
        return unknowns.ravel(), effects.reshape(p, unknowns.size, -1)

    def _of_fills(self, part: Part, blocks: np.ndarray, at: slice, pulse: np.ndarray) -> Effect:
        track, m = part.track, part.track.n_inputs
        clock = (BLOCK * blocks[:, None] + np.arange(BLOCK)).ravel()
        earliest = np.maximum(
            clock - len(pulse) + 1, BLOCK * track.first[track.record[clock // BLOCK]]
        )
        # Every pair of a row and a gap that it still feels.
        first, stop = np.searchsorted(track.gaps, [m * earliest, m * (clock + 1)])
        counts = stop - first
        rows = np.repeat(np.arange(len(clock)), counts)
        gaps = np.arange(len(rows)) + np.repeat(stop - np.cumsum(counts), counts)
        times, channels = np.divmod(track.gaps[gaps], m)
        lags = clock[rows] - times

        D = self._fit.regressors.output_map(self._fit.weights)[1]
        values = np.einsum(
            "pie,ei->pe", self._gradient[:, :, at][:, :, rows], pulse[lags, :, channels]
        )
        values += D[:, channels] * (lags == 0) * self._fit.problem.measured[:, at][:, rows]
        unknowns, slots = np.unique(gaps, return_inverse=True)
        effects = np.zeros((len(D), len(unknowns), len(clock)))
        effects[:, slots, rows] = values
        return self._n_shifts + part.gaps.start + unknowns, effects

    def _likeliest_spread(self, hessian: sparse.csr_matrix) -> float:
        """Give the prior variance of the shifts with the highest marginal likelihood."""
        shifts = self._fit.model.shifts
        n = shifts.shape[1]
        own = np.zeros((len(shifts), n, n))
        corner = hessian[: self._n_shifts, : self._n_shifts].tocoo()
        own[corner.row // n, corner.row % n, corner.col % n] = corner.data
        pulls = self.table[: self._n_shifts, -1].reshape(-1, n) + (own @ shifts[..., None])[..., 0]
        curvatures, axes = np.linalg.eigh(own)
        curvatures = np.maximum(curvatures, _CURVATURE_FLOOR * curvatures[:, -1:])
        ratios = _SPREADS[:, None] * curvatures.ravel()
        squares = np.einsum("sij,si->sj", axes, pulls).ravel() ** 2
        evidence = _SPREADS[:, None] * squares / (1 + ratios) - np.log1p(ratios)
        best = evidence.sum(axis=1).argmax()
        self._fit.shift_freedom = float(np.sum(ratios[best] / (1 + ratios[best])))
        return float(_SPREADS[best])
