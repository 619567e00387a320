"""Between the scaled signals of a problem and the user's units."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from lqoid.fit._records._basis import Basis
from lqoid.fit._records._model import Regressors
from lqoid.fit._records._problem import Problem
from lqoid.fit._records._regression import Fit
from lqoid.system import LQOSystem


def basis_of(system: LQOSystem, problem: Problem, slowest: float) -> Basis:
    """Give the basis that spans a stable system's states, in their order."""
    B = system.B * problem.input_scaling.size * problem.dt
    return Basis.from_pair(system.A * problem.dt, B / np.abs(B).max(), slowest).bounded()


def system_of(regressors: Regressors, weights: np.ndarray) -> LQOSystem:
    """Undo the centring of inputs, states and outputs, and the scaling of these and of time."""
    problem, basis = regressors.problem, regressors.model.basis
    inputs, outputs = problem.input_scaling, problem.output_scaling
    offset, D, C, M = regressors.output_map(weights)
    rest, size = problem.rest_state(basis.A, basis.B), outputs.size[:, None]
    offset = offset + C @ rest + M @ rest @ rest - D @ (inputs.centre / inputs.size)
    return LQOSystem(
        basis.A / problem.dt,
        basis.B / inputs.size / problem.dt,
        (C + 2 * M @ rest) * size,
        M * size[:, :, None],
        D=D * size / inputs.size,
        offset=offset * outputs.size + outputs.centre,
        hold=regressors.model.form.hold,
    )


def without_idle_offset(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Give the coefficients with no output at rest, unless the records show one.

    Also marks those outputs (p,). Under a slow disturbance, a free offset would be its mean.
    """
    regressors, problem, weights = fit.regressors, fit.problem, fit.weights.copy()
    basis, inputs, outputs = fit.model.basis, problem.input_scaling, problem.output_scaling
    rest = problem.rest_state(basis.A, basis.B)
    direct = -inputs.centre / inputs.size if fit.model.form.feedthrough else []
    i, j = np.triu_indices(regressors.n_squared)
    at_rest = np.r_[1, direct, rest, rest[i] * rest[j]]
    offsets = weights @ at_rest + outputs.centre / outputs.size
    moves = np.array([linalg.cho_solve(root, at_rest) for root in fit.factors])
    spreads = moves @ at_rest
    # Schwarz's criterion, as for the other terms.
    is_idle = offsets**2 < np.log(problem.counts) * fit.noise * spreads
    weights -= moves * (is_idle * offsets / spreads)[:, None]
    return weights, is_idle
