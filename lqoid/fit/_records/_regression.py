"""For a given basis the output map is linear in its coefficients: a ridge regression.

The basis is orthonormal, so the penalties are the H2 norms of the two kernels. Their strengths
maximise the marginal likelihood, by the fixed-point iteration of MacKay.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import linalg

from lqoid.fit._records._cascade import Cascade
from lqoid.fit._records._problem import Problem

_CHUNK = 2048
# The variance of rounding errors, relative to that of the output.
ROUNDING = 1e-26
# The strength of a penalty, over the variance of the noise, before the data have tuned it.
_VAGUE = 0.1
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


@dataclass(frozen=True)
class Form:
    """The discrete choices of a model.

    `start` is "rest", or says from where unknown initial states are sought: "near rest" or
    "settled", the steady state under the mean input.
    """

    hold: str
    feedthrough: bool
    quadratic: bool = True
    start: str = "near rest"


@cache
def _triangle(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Index the products of states, and say how often each occurs in ``x' M x``."""
    i, j = np.triu_indices(n)
    return i, j, np.where(i == j, 1.0, 2.0)


class Regressors:
    """The rows 1, u, x and the products of states, made a chunk at a time to bound the memory."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self.problem, self.form = problem, (form := model.form)
        self.states = model.states(problem, model.cascade)
        self.inputs = problem.inputs(model.fills)
        n = model.cascade.order
        self.linear = slice(first := 1 + problem.n_inputs * form.feedthrough, first + n)
        self.quadratic = slice(first + n, first + n + form.quadratic * n * (n + 1) // 2)
        self.size = self.quadratic.stop

    def rows(self, columns: slice) -> np.ndarray:
        """Give all regressors at some samples."""
        x = self.states[:, columns]
        rows = np.empty((self.size, x.shape[1]))
        rows[0], rows[self.linear] = 1.0, x
        if self.form.feedthrough:
            rows[1 : self.linear.start] = self.inputs[:, columns]
        first = self.quadratic.start
        for i in range(len(x) * self.form.quadratic):
            np.multiply(x[i], x[i:], out=rows[first : first + len(x) - i])
            first += len(x) - i
        return rows

    def chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Go through the samples."""
        for first in range(0, self.states.shape[1], _CHUNK):
            columns = slice(first, first + _CHUNK)
            yield columns, self.rows(columns)

    def normal_equations(self, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each output's Gram matrix (p, size, size), and its products with `target`."""
        measured = self.problem.measured
        grams = np.zeros((len(measured), self.size, self.size))
        products = np.zeros((len(measured), self.size))
        for columns, rows in self.chunks():
            products += target[:, columns] @ rows.T
            for k, mask in enumerate(measured[:, columns]):
                if k == 0 or not np.array_equal(mask, measured[k - 1, columns]):
                    used = rows if mask.all() else rows * mask
                    gram = used @ used.T
                grams[k] += gram
        return grams, products

    def output_map(self, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Unpack coefficients (p, size) into the offset, D, C and M."""
        p, n = len(weights), len(self.states)
        D, M = np.zeros((p, self.problem.n_inputs)), np.zeros((p, n, n))
        if self.form.feedthrough:
            D = weights[:, 1 : self.linear.start]
        if self.form.quadratic:
            i, j, count = _triangle(n)
            M[:, i, j] = M[:, j, i] = weights[:, self.quadratic] / count
        return weights[:, 0], D, weights[:, self.linear], M

    def residual(self, weights: np.ndarray) -> np.ndarray:
        """Give the measured outputs less the model's (p, rows), zero where none is measured."""
        offset, D, C, M = self.output_map(weights)
        x = self.states
        residual = self.problem.y - offset[:, None] - D @ self.inputs - C @ x
        for k in range(len(M) * self.form.quadratic):
            residual[k] -= np.einsum("it,it->t", x, M[k] @ x)
        return residual * self.problem.measured

    def ridge(self, strengths: np.ndarray) -> np.ndarray:
        """Spread the two strengths of each output (p, 2) over its coefficients."""
        ridge = np.zeros((len(strengths), self.size))
        ridge[:, self.linear] = strengths[:, :1]
        if self.form.quadratic:
            ridge[:, self.quadratic] = strengths[:, 1:] / _triangle(len(self.states))[2]
        return ridge


@dataclass(frozen=True)
class Model:
    """All that is fixed while an output map is fitted.

    `shifts` (records, n) moves the initial states, and `spread` is its prior variance. `fills`
    corrects the interpolated inputs. `strengths` (p, 2) penalises the linear and the quadratic
    kernel of each output.
    """

    cascade: Cascade
    form: Form
    shifts: np.ndarray
    spread: float
    fills: np.ndarray
    strengths: np.ndarray

    @classmethod
    def first(cls, problem: Problem, cascade: Cascade, form: Form) -> Model:
        """Start with vague priors."""
        shifts = np.zeros((problem.n_records, cascade.order))
        fills = np.zeros(len(problem.gap_variances))
        return cls(cascade, form, shifts, 1.0, fills, np.full((problem.n_outputs, 2), _VAGUE))

    def states(self, problem: Problem, cascade: Cascade) -> np.ndarray:
        """Give the states (n, rows) of this model's cascade, or of one nearby."""
        initial = self.shifts
        if self.form.start != "settled":
            initial = initial + problem.rest_state(cascade.A, cascade.B)
        return problem.states(cascade.A, cascade.B, self.form.hold, initial, self.fills)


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
        self.grams, self._products = self.regressors.normal_equations(target)
        # The degrees of freedom of initial states and missing inputs; the descent works them out.
        self.shift_freedom = self.fill_freedom = 0.0
        self._solve()
        self._measure()

    def _solve(self) -> None:
        self.ridge = self.regressors.ridge(self.model.strengths)
        self._factors = [
            factor(g + np.diag(r)) for g, r in zip(self.grams, self.ridge, strict=True)
        ]
        pulls = self._products - self.ridge * self._guess
        self.weights = self._guess + [
            linalg.cho_solve(f, pull, check_finite=False)
            for f, pull in zip(self._factors, pulls, strict=True)
        ]
        vars(self).pop("_freedom", None)

    def _measure(self) -> None:
        self.residual = self.regressors.residual(self.weights)
        self.errors = np.sum(self.residual**2, axis=1) + ROUNDING * self.problem.counts

    @cached_property
    def _freedom(self) -> np.ndarray:
        """How far the data, and not the prior, decide each coefficient (p, size)."""
        variances = [
            linalg.lapack.dpotri(f, lower=lower)[0].diagonal() for f, lower in self._factors
        ]
        return np.clip(1 - self.ridge * variances, 0, 1)

    @property
    def freedom(self) -> float:
        """The effective number of parameters."""
        return float(self._freedom.sum() + self.model.cascade.B.size + self.shift_freedom)

    @property
    def noise(self) -> np.ndarray:
        """The variance of each output's noise (p,), relative to that of the output."""
        counts = self.problem.counts
        return self.errors / (
            counts * max(1 - (self.freedom + self.fill_freedom) / counts.sum(), _LEAST_FREE)
        )

    @property
    def order(self) -> int:
        """The number of states."""
        return self.model.cascade.order

    @property
    def misfit(self) -> float:
        """Minus twice the log-likelihood, but for a constant."""
        return float(self.problem.counts @ np.log(self.errors / self.problem.counts))

    def objective(self, noise: np.ndarray) -> float:
        """Minus twice the log-posterior for a given noise, but for a constant."""
        penalised = self.errors + np.sum(self.ridge * self.weights**2, axis=1)
        shift_cost = np.sum(self.model.shifts**2) / self.model.spread
        return float(np.sum(penalised / noise) + shift_cost + self.fill_cost)

    @property
    def fill_cost(self) -> float:
        """Minus twice the log-prior of the missing inputs."""
        return float(np.sum(self.model.fills**2 / self.problem.gap_variances))

    def successor(self, cascade: Cascade, form: Form, shifts: np.ndarray) -> Model:
        """Give a model of another basis or form, with what this fit has learnt of the rest."""
        shifts = shifts * (form.start != "rest")
        strengths = np.outer(self.noise, [_VAGUE, _VAGUE])
        return Model(cascade, form, shifts, 1 + np.mean(shifts**2), self.model.fills, strengths)

    def tune(self) -> None:
        """Move the strengths of the penalties towards those that the data make most likely."""
        parts = (self.regressors.linear, self.regressors.quadratic)
        noise = self.noise
        for _ in range(_TUNING_STEPS):
            strengths = self.model.strengths.copy()
            for k, part in enumerate(parts[: 1 + self.model.form.quadratic]):
                norms = np.sum((self.ridge * self.weights**2)[:, part], axis=1) / strengths[:, k]
                wanted = noise * self._freedom[:, part].sum(axis=1) / (norms + 1e-300)
                # A kernel that is switched off can come back once the basis has improved.
                most = _STRONGEST * self.grams.diagonal(axis1=1, axis2=2)[:, part].max(axis=1)
                strengths[:, k] = np.maximum(np.minimum(wanted, most), _WEAKEST * noise)
            self.model = replace(self.model, strengths=strengths)
            self._solve()
        self._measure()
