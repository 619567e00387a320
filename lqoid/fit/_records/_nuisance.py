"""The unknowns that are no part of the system: initial states and missing inputs.

Each acts on the outputs for a limited time, so their normal equations are sparse, and
eliminating them costs time linear in the length of the records.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from lqoid.fit._records._problem import Chunk, Part
from lqoid.fit._records._regression import Fit
from lqoid.fit._records._states import BLOCK

_SPREADS = np.logspace(-24, 12, 73)
# So few unknowns are handled faster as a dense matrix.
_FEW_UNKNOWNS = 200
# Shorter chunks than this would cost more in overhead than their fewer unknowns save.
_FEWEST_ROWS = 512
# A missing input's effect is followed until this many more have gone missing. Cutting it short
# only slows the descent: the error itself is always exact.
_OVERLAPPING_GAPS = 100
# An initial state is followed until its flow falls to this; a cut affects the step, not the error.
_FADED = 1e-7
# This share of its diagonal is added to the Hessian, which is factored without pivoting.
_DAMPING = 1e-12
# Curvatures below this share of a record's largest are round-off, and may be negative.
_CURVATURE_FLOOR = 1e-14

# Which unknowns act on some rows, and the derivatives (p, unknowns, rows) of the outputs there.
Effect = tuple[np.ndarray, np.ndarray]


class Nuisance:
    """The normal equations of these unknowns at a fit, gathered a chunk at a time.

    Attributes
    ----------
    table : ndarray of shape (unknowns, coefficients + parameters + 1)
        The coupling to all other unknowns, and last the downhill gradient.
    is_dense : bool
        Whether they are few, beside the coefficients of the output map.
    most_rows : int
        The longest chunk on which few enough of them act.
    """

    def __init__(self, fit: Fit, n_parameters: int) -> None:
        self._fit, model, problem = fit, fit.model, fit.problem
        self._n_shifts = model.shifts.size * (model.form.start != "rest")
        self._values = np.r_[model.shifts.ravel()[: self._n_shifts], model.fills]
        self.table = np.zeros((len(self._values), fit.weights.size + n_parameters + 1))
        self.is_dense = len(self._values) <= max(fit.weights.size, _FEW_UNKNOWNS)
        self._entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
        self._leaps, self._pulses = [], []
        for trajectory in fit.regressors.trajectories:
            track, stepper = trajectory.part.track, trajectory.stepper
            self._leaps.append(stepper.leaps(track.longest if self._n_shifts else 0, _FADED))
            horizon = _OVERLAPPING_GAPS * len(track.record) // max(len(track.gaps), 1) + 1
            most = min(horizon, track.longest)
            self._pulses.append(stepper.pulse_response(most) if len(track.gaps) else None)
        n_events = len(model.fills) + problem.n_records * bool(self._n_shifts)
        self.most_rows = max(problem.y.shape[1] // max(n_events, 1), _FEWEST_ROWS)

    def add(self, chunk: Chunk, slopes: np.ndarray, rows: np.ndarray, others: np.ndarray) -> None:
        """Take in a chunk.

        `slopes` (p, n, rows or 1) are the derivatives of the outputs in the state. `rows` are the
        regressors and `others` the derivatives in the basis and the residual, as they count.
        """
        fit, found = self._fit, []
        part = fit.problem.parts[chunk.part]
        blocks, leaps = part.blocks[chunk.blocks], self._leaps[chunk.part]
        if part.track.position[blocks].min() < len(leaps):
            found.append(self._of_shifts(chunk, slopes))
        if (pulse := self._pulses[chunk.part]) is not None:
            found.append(self._of_fills(part, blocks, slopes, pulse))
        if not any(len(unknowns) for unknowns, _ in found):
            return
        unknowns = np.concatenate([unknowns for unknowns, _ in found])
        effects = np.concatenate([effects for _, effects in found], axis=1)
        deviations = np.sqrt(fit.noise)[:, None, None]
        effects = fit.regressors.weigh(effects, chunk) / deviations
        coupling = effects @ rows.transpose(0, 2, 1) / deviations
        self.table[unknowns, : fit.weights.size] += np.hstack(coupling)
        self.table[unknowns, fit.weights.size :] += (effects @ others.transpose(0, 2, 1)).sum(
            axis=0
        )
        block = (effects @ effects.transpose(0, 2, 1)).sum(axis=0)
        i, j = np.nonzero(block)
        self._entries.append((block[i, j], unknowns[i], unknowns[j]))

    def hessian(self) -> np.ndarray | sparse.csr_matrix:
        """Finish: update the prior, add it to `table`, and give the unknowns' own Hessian."""
        fit = self._fit
        entries, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        count = len(self.table)
        if self._n_shifts:
            fit.model = replace(fit.model, spread=self._likeliest_spread(entries, rows, columns))
        precisions = 1 / np.r_[np.full(self._n_shifts, fit.model.spread), fit.problem.gap_variances]
        curvatures = np.bincount(rows, entries * (rows == columns), count)
        fit.fill_freedom = float(np.sum((curvatures / (curvatures + precisions))[self._n_shifts :]))
        self.table[:, -1] -= precisions * self._values
        entries = np.append(entries, precisions + _DAMPING * curvatures)
        rows, columns = (np.append(x, np.arange(count)) for x in (rows, columns))
        if self.is_dense:
            return np.bincount(rows * count + columns, entries, count**2).reshape(count, count)
        return sparse.csr_matrix((entries, (rows, columns)), shape=(count, count))

    def split(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give a step in all these unknowns as one in the shifts and one in the fills."""
        shifts = np.zeros(self._fit.model.shifts.shape)
        shifts.reshape(-1)[: self._n_shifts] = step[: self._n_shifts]
        return shifts, step[self._n_shifts :]

    def _of_shifts(self, chunk: Chunk, slopes: np.ndarray) -> Effect:
        trajectory, leaps = self._fit.regressors.trajectories[chunk.part], self._leaps[chunk.part]
        part, (p, n, length) = trajectory.part, slopes.shape
        blocks = part.blocks[chunk.blocks]
        live = np.flatnonzero(part.track.position[blocks] < len(leaps))
        records, slots = np.unique(part.track.record[blocks[live]], return_inverse=True)
        slopes = slopes[..., None] if length == 1 else slopes.reshape(p, n, -1, BLOCK)[:, :, live]
        within = slopes.transpose(0, 3, 2, 1) @ trajectory.stepper.powers[:-1]
        within = within.transpose(2, 0, 1, 3).reshape(-1, p * BLOCK, n)
        across = (within @ leaps[part.track.position[blocks[live]]]).reshape(-1, p, BLOCK, n)
        effects = np.zeros((p, len(records), n, len(blocks), BLOCK))
        effects[:, slots, :, live] = across.transpose(0, 1, 3, 2)
        unknowns = n * (part.records.start + records[:, None]) + np.arange(n)
        return unknowns.ravel(), effects.reshape(p, unknowns.size, -1)

    def _of_fills(
        self, part: Part, blocks: np.ndarray, slopes: np.ndarray, pulse: np.ndarray
    ) -> Effect:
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
        slopes = slopes if slopes.shape[2] == 1 else slopes[:, :, rows]
        values = np.einsum("pie,ei->pe", slopes, pulse[lags, :, channels])
        values += D[:, channels] * (lags == 0)
        unknowns, slots = np.unique(gaps, return_inverse=True)
        effects = np.zeros((len(D), len(unknowns), len(clock)))
        effects[:, slots, rows] = values
        return self._n_shifts + part.gaps.start + unknowns, effects

    def _likeliest_spread(
        self, entries: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> float:
        """Give the prior variance of the shifts with the highest marginal likelihood."""
        shifts = self._fit.model.shifts
        n = shifts.shape[1]
        mine = (rows < self._n_shifts) & (rows // n == columns // n)
        own = np.bincount((rows * n + columns % n)[mine], entries[mine], shifts.size * n)
        own = own.reshape(-1, n, n)
        pulls = self.table[: self._n_shifts, -1].reshape(-1, n) + (own @ shifts[..., None])[..., 0]
        curvatures, axes = np.linalg.eigh(own)
        curvatures = np.maximum(curvatures, _CURVATURE_FLOOR * curvatures[:, -1:])
        ratios = _SPREADS[:, None] * curvatures.ravel()
        squares = np.einsum("sij,si->sj", axes, pulls).ravel() ** 2
        evidence = _SPREADS[:, None] * squares / (1 + ratios) - np.log1p(ratios)
        best = evidence.sum(axis=1).argmax()
        self._fit.shift_freedom = float(np.sum(ratios[best] / (1 + ratios[best])))
        return float(_SPREADS[best])
