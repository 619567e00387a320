"""For a given basis the output map is linear in its coefficients: a ridge regression.

The basis is orthonormal, so the penalties are the H2 norms of the two kernels. Their strengths
maximise the marginal likelihood, by the fixed-point iteration of MacKay.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from lqoid.fit._records._basis import Basis
from lqoid.fit._records._colour import Colour
from lqoid.fit._records._model import VAGUE, Form, Model, Regressors
from lqoid.fit._records._problem import Problem

# The variance of rounding errors, relative to that of the output.
ROUNDING = 1e-26
# Shares of its diagonal that are added to a Gram matrix, least first, since damping biases the fit.
_DAMPINGS = (1e-14, 1e-11, 1e-8, 1e-5)
# This share of the largest diagonal entry lets the damping reach a regressor that is zero.
_DIAGONAL_FLOOR = 1e-16
# At least this share of the samples counts as free, so that the noise stays finite and positive.
_LEAST_FREE = 0.1
# The strengths are tuned anew at each step of a descent, so this many updates at a time will do.
_TUNING_STEPS = 2
# A strength is at most this many times the Gram matrix's diagonal, and at least this share of the
# noise, so that a kernel can come back and a penalty never vanishes.
_STRONGEST, _WEAKEST = 100, 1e-6


def factor(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """Factor a Gram matrix for `cho_solve`, damped just enough to stay positive definite."""
    diagonal = np.diag(matrix.diagonal() + _DIAGONAL_FLOOR * matrix.diagonal().max() + 1e-300)
    for damping in _DAMPINGS:
        try:
            return linalg.cho_factor(matrix + damping * diagonal, check_finite=False)
        except linalg.LinAlgError:
            continue
    return linalg.cho_factor(matrix + diagonal)


class Fit:
    """The best output map for a `Model`, and how well it fits.

    It is solved for as a correction to `guess`, so that repeated fits refine one another and
    reach an accuracy that the normal equations alone would not.
    """

    def __init__(self, problem: Problem, model: Model, guess: np.ndarray | None = None) -> None:
        self.problem, self.model = problem, model
        self.regressors = Regressors(problem, model)
        if guess is None:
            self._guess, target = np.zeros((problem.n_outputs, self.regressors.size)), problem.y
        else:
            self._guess, target = guess, self.regressors.residual(guess)
        self._accumulate(self.whitened(target))
        # The degrees of freedom of initial states and missing inputs; the descent works them out.
        self.shift_freedom = self.fill_freedom = 0.0
        self._solve()
        self._measure()

    def whitened(self, errors: np.ndarray) -> np.ndarray:
        """Give errors (p, rows) as they count."""
        colour = self.model.colour
        return (
            errors if colour is None else colour.whiten(errors[:, None], self.problem.depth)[:, 0]
        )

    def _accumulate(self, target: np.ndarray) -> None:
        """Form each output's Gram matrix (p, size, size), and its products with `target`."""
        regressors, (p, size) = self.regressors, self._guess.shape
        is_shared = self.problem.is_alike and self.model.colour is None
        grams, self._products = np.zeros((1 if is_shared else p, size, size)), np.zeros((p, size))
        for chunk in regressors.chunks(size * len(grams)):
            rows = regressors.weigh(regressors.rows(chunk)[None], chunk)
            grams += rows @ rows.transpose(0, 2, 1)
            own = target[:, chunk.rows][:, chunk.halo :]
            self._products += own @ rows[0].T if is_shared else (rows @ own[:, :, None])[:, :, 0]
        self.grams = np.broadcast_to(grams, (p, size, size))

    def _solve(self) -> None:
        self.ridge = self.regressors.ridge(self.model.strengths)
        self.factors = [factor(g + np.diag(r)) for g, r in zip(self.grams, self.ridge, strict=True)]
        pulls = self._products - self.ridge * self._guess
        self.weights = self._guess + [
            linalg.cho_solve(f, pull, check_finite=False)
            for f, pull in zip(self.factors, pulls, strict=True)
        ]
        vars(self).pop("_freedom", None)

    def _measure(self) -> None:
        self.residual = self.regressors.residual(self.weights)
        self.innovations = self.whitened(self.residual)
        self.errors = np.sum(self.innovations**2, axis=1) + ROUNDING * self.problem.counts
        for name in ("variances", "colour"):
            vars(self).pop(name, None)

    @cached_property
    def variances(self) -> np.ndarray:
        """The mean square of each output's plain residual (p,)."""
        return np.sum(self.residual**2, axis=1) / self.problem.counts + ROUNDING

    @cached_property
    def colour(self) -> Colour:
        """The colour of the residual, whether or not the fit allowed for one."""
        return Colour.of(self.residual, self.problem.depth)

    @property
    def levels(self) -> np.ndarray:
        """The mean square of each output's errors as they count (p,), or that of all if pooled."""
        levels = self.errors / self.problem.counts
        return np.full(len(levels), levels.mean()) if self.model.form.pooled else levels

    @cached_property
    def _freedom(self) -> np.ndarray:
        """How far the data, and not the prior, decide each coefficient (p, size)."""
        variances = [
            linalg.lapack.dpotri(f, lower=lower)[0].diagonal() for f, lower in self.factors
        ]
        return np.clip(1 - self.ridge * variances, 0, 1)

    @property
    def freedom(self) -> float:
        """The effective number of parameters."""
        return float(self._freedom.sum() + self.model.basis.B.size + self.shift_freedom)

    @property
    def noise(self) -> np.ndarray:
        """The variance of each output's whitened noise (p,), relative to that of the output."""
        return self.levels / self.free_share

    @property
    def free_share(self) -> float:
        """The share of the samples that the parameters leave to show the noise."""
        return max(1 - (self.freedom + self.fill_freedom) / self.problem.counts.sum(), _LEAST_FREE)

    @property
    def order(self) -> int:
        """The number of states."""
        return self.model.basis.order

    @property
    def misfit(self) -> float:
        """Minus twice the log-likelihood, but for a constant."""
        return float(self.problem.counts @ np.log(self.levels))

    def objective(self, noise: np.ndarray) -> float:
        """Minus twice the log-posterior for a given noise, but for a constant."""
        penalised = self.errors + np.sum(self.ridge * self.weights**2, axis=1)
        shift_cost = np.sum(self.model.shifts**2) / self.model.spread
        return float(np.sum(penalised / noise) + shift_cost + self.fill_cost)

    @property
    def fill_cost(self) -> float:
        """Minus twice the log-prior of the missing inputs."""
        return float(np.sum(self.model.fills**2 / self.problem.gap_variances))

    def successor(self, basis: Basis, form: Form, shifts: np.ndarray) -> Model:
        """Give a model of another basis or form, with what this fit has learnt of the rest."""
        shifts = shifts * (form.start != "rest")
        strengths = np.outer(self.noise, [VAGUE, VAGUE])
        spread, model = 1 + np.mean(shifts**2), self.model
        return Model(basis, form, shifts, spread, model.fills, strengths, model.colour)

    def changed(self, problem: Problem | None = None, **changes: Any) -> Fit:
        """Fit the output map anew, on other samples or with other fields of the model."""
        fit = Fit(problem or self.problem, replace(self.model, **changes), self.weights)
        fit.shift_freedom, fit.fill_freedom = self.shift_freedom, self.fill_freedom
        return fit

    def tune(self) -> None:
        """Move the strengths of the penalties towards those that the data make most likely."""
        parts = (self.regressors.linear, self.regressors.quadratic)
        noise = self.noise
        for _ in range(_TUNING_STEPS):
            strengths = self.model.strengths.copy()
            for k, part in enumerate(parts[: 1 + bool(self.regressors.n_squared)]):
                norms = np.sum((self.ridge * self.weights**2)[:, part], axis=1) / strengths[:, k]
                wanted = noise * self._freedom[:, part].sum(axis=1) / (norms + 1e-300)
                # A kernel that is switched off can come back once the basis has improved.
                most = _STRONGEST * self.grams.diagonal(axis1=1, axis2=2)[:, part].max(axis=1)
                strengths[:, k] = np.maximum(np.minimum(wanted, most), _WEAKEST * noise)
            self.model = replace(self.model, strengths=strengths)
            self._solve()
        self._measure()
