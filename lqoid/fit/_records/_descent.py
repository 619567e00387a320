"""The local model of the output error: trust-region steps in the basis.

The output map is solved for anew at every trial, and is eliminated from each step. So are the
initial states and the missing inputs.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from lqoid.fit._descent import FIRST_REACH, Attempt, descend
from lqoid.fit._records._nuisance import Nuisance
from lqoid.fit._records._regression import ROUNDING, Fit, factor

_DIFFERENCE = 1e-7
# By default a descent ends at this relative gain; a smaller one buys little for its extra steps.
_TOLERANCE = 1e-4
# Noise within this factor of the rounding errors leaves nothing to gain.
_ROUNDING_MARGIN = 4
# Every curvature is raised by this share of the largest, and by this amount, so that the step along
# a flat direction is finite.
_RELATIVE_CURVATURE, _LEAST_CURVATURE = 1e-14, 1e-6
# The other unknowns take their full step until the reach has shrunk by this factor, which suggests
# that they are why steps fail.
_FULL_TRUST = 4
# The damping is found by an iteration from outside the radius, which may stop within this factor.
_RADIUS_SLACK = 1.1


def improved(fit: Fit, n_steps: int, tolerance: float = _TOLERANCE) -> Fit:
    """Descend until a step gains less than `tolerance` of the squared error."""

    def enough(fit: Fit) -> float:
        at_rounding = fit.noise.max() < _ROUNDING_MARGIN * ROUNDING
        return np.inf if at_rounding else tolerance * fit.problem.counts.sum()

    fit = descend(fit, _LocalModel, n_steps, enough)
    fit.tune()
    return fit


class _LocalModel:
    """The quadratic model of the objective around a fit, reduced to the basis parameters.

    Building it also updates the priors of the fit's kernels and initial states.
    """

    # A unit moves a pole by about its own bandwidth.
    longest_reach = 2.0

    def __init__(self, fit: Fit) -> None:
        fit.tune()
        self._fit, self._noise = fit, (noise := fit.noise)
        regressors = fit.regressors
        _, _, C, M = regressors.output_map(fit.weights)
        self._gradient = (C[:, :, None] + 2 * M @ regressors.states) * fit.problem.measured[:, None]
        self._jacobian = self._differentiate()
        n_linear = fit.weights.size
        hessian, pull = self._normal_equations()
        self._nuisance = nuisance = Nuisance(fit, noise, self._gradient, self._jacobian)
        eliminated = nuisance.table[:, :-1].T @ nuisance.solved
        hessian, pull = hessian - eliminated[:, :-1], pull - eliminated[:, -1]

        linear, basis = slice(n_linear), slice(n_linear, None)
        self._linear_step = linalg.cho_solve(
            factor(hessian[linear, linear]),
            np.column_stack([pull[linear], hessian[linear, basis]]),
            check_finite=False,
        )
        reduced = np.column_stack([pull[basis], hessian[basis, basis]])
        reduced -= hessian[basis, linear] @ self._linear_step
        self._movable = fit.model.cascade.at_bound() * reduced[:, 0] <= 0
        curvatures, self._axes = np.linalg.eigh(reduced[:, 1:][self._movable][:, self._movable])
        self._curvatures = (
            np.abs(curvatures)
            + _RELATIVE_CURVATURE * np.abs(curvatures).max(initial=0)
            + _LEAST_CURVATURE
        )
        self._slopes = self._axes.T @ reduced[self._movable, 0]

    def _differentiate(self) -> np.ndarray:
        """Give the derivatives of the outputs in the basis parameters, (p, parameters, rows)."""
        fit, model = self._fit, self._fit.model
        # Differences are taken away from a bound, where a step would be cut short.
        signs = np.where(model.cascade.at_bound() > 0, -1.0, 1.0)
        jacobian = np.empty((len(fit.residual), len(signs), fit.residual.shape[1]))
        for k, step in enumerate(np.diag(_DIFFERENCE * signs)):
            change = model.states(fit.problem, model.cascade.moved(step))
            change -= fit.regressors.states
            jacobian[:, k] = np.einsum("pit,it->pt", self._gradient, change) / step[k]
        return jacobian

    def _normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the Hessian and the downhill gradient in all coefficients and basis parameters."""
        fit, (p, size) = self._fit, self._fit.weights.shape
        both = np.concatenate([self._jacobian, fit.residual[:, None]], axis=1)
        cross = sum(
            rows @ both[:, :, at].transpose(0, 2, 1) for at, rows in fit.regressors.chunks()
        )
        table = np.zeros((p * size + both.shape[1] - 1, p * size + both.shape[1]))
        basis = slice(p * size, None)
        for k, noise in enumerate(self._noise):
            own = slice(k * size, (k + 1) * size)
            table[own, own] = (fit.grams[k] + np.diag(fit.ridge[k])) / noise
            table[own, basis] = cross[k] / noise  # type: ignore[index]
            table[own, -1] -= fit.ridge[k] * fit.weights[k] / noise
            table[basis, own] = table[own, p * size : -1].T
            table[basis, basis] += self._jacobian[k] @ both[k].T / noise
        return table[:, :-1], table[:, -1]

    def attempt(self, reach: float) -> Attempt[Fit]:
        fit = self._fit
        step, shifts, fills, expected = self._step(
            reach, min(1.0, _FULL_TRUST * reach / FIRST_REACH)
        )
        model = replace(
            fit.model,
            cascade=fit.model.cascade.moved(step),
            shifts=fit.model.shifts + shifts,
            fills=fit.model.fills + fills,
        )
        trial = Fit(fit.problem, model, fit.weights)
        gain = fit.objective(self._noise) - trial.objective(self._noise)
        trial.shift_freedom, trial.fill_freedom = fit.shift_freedom, fit.fill_freedom
        return Attempt(trial, gain, expected, float(np.linalg.norm(step)))

    def _step(
        self, radius: float, trust: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Give steps in the basis, the shifts and the fills, and the gain expected of them.

        `radius` bounds the first, and `trust` is the share taken of the others' own Newton step.
        """
        damping = 0.0
        along = self._slopes / self._curvatures
        while (length := np.linalg.norm(along)) > _RADIUS_SLACK * radius:
            damping += (
                (length / radius - 1) * length**2 / np.sum(along**2 / (self._curvatures + damping))
            )
            along = self._slopes / (self._curvatures + damping)
        step = np.zeros(len(self._movable))
        step[self._movable] = self._axes @ along
        others = np.r_[self._linear_step @ np.r_[trust, -step], step]
        table, solved = self._nuisance.table, self._nuisance.solved
        expected = along @ (2 * self._slopes - self._curvatures * along)
        expected += trust * (2 - trust) * table[:, -1] @ solved[:, -1]
        return step, *self._nuisance.split(solved @ np.r_[-others, trust]), float(expected)
