"""The nonlinear half: Levenberg-Marquardt on the poles and input directions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from lqoid.fit._kernels._modes import Modes, PoleRegion
from lqoid.fit._kernels._terms import LinearTerm, QuadraticTerm, Side, Solution
from lqoid.samples import Observations
from lqoid.system import LQOSystem


@dataclass(frozen=True)
class Fit:
    """Modes with the best coefficients of every term."""

    modes: Modes
    feedthrough: bool
    solutions: tuple[Solution, ...]

    @property
    def cost(self) -> float:
        return sum(solution.cost for solution in self.solutions)


class Problem:
    """The weighted least-squares problem of some samples, beyond a `known` feedthrough."""

    def __init__(self, observations: Observations, known: np.ndarray, noise: float) -> None:
        self.domain, self.known = observations.domain, known
        self._floor = max(1e-12, observations.precision)
        self.terms: list[LinearTerm | QuadraticTerm] = []
        for block in observations.blocks:
            for output in np.flatnonzero(block.values.any(axis=(0, 1, 3, 4))).tolist():
                self.terms.append(
                    LinearTerm(self.domain, block, output, known)
                    if block.order == 1
                    else QuadraticTerm(self.domain, block, output)
                )
        self.points = max((np.unique(np.abs(b.columns)) for b in observations.blocks), key=len)
        self.region = PoleRegion(self.domain, self.points, noise)

    @property
    def inflation(self) -> float:
        """How much more than even, Gaussian noise the residuals can feign a mode by."""
        return max(term.inflation for term in self.terms)

    def solve(self, modes: Modes, feedthrough: bool) -> Fit:
        """Fit the coefficients for fixed modes."""
        return Fit(modes, feedthrough, tuple(t.solve(modes, feedthrough) for t in self.terms))

    def weight_by_noise(self, fit: Fit) -> Fit:
        """Re-estimate the weights from a fit, so that the cost is a chi-square."""
        for term, solution in zip(self.terms, fit.solutions, strict=True):
            term.weight_by_noise(solution, self._floor)
        return self.solve(fit.modes, fit.feedthrough)

    def system(self, fit: Fit) -> LQOSystem:
        """Return the model in real modal form."""
        A, B = fit.modes.matrices()
        n, p = len(A), len(self.known)
        C, M, D = np.zeros((p, n)), np.zeros((p, n, n)), self.known.copy()
        for term, solution in zip(self.terms, fit.solutions, strict=True):
            coefficients = term.coefficients(solution)
            if term.order == 2:
                M[term.output] = coefficients
            else:
                C[term.output] = coefficients[:n]
                D[term.output] += coefficients[n:] if fit.feedthrough else 0
        return LQOSystem(A, B, C, M, D=D)

    def optimize(
        self,
        fit: Fit,
        *,
        steps: int,
        gain: float = 0.0,
        ratio: float = 1e-4,
        until: Callable[[Fit], bool] | None = None,
    ) -> Fit:
        """Move the modes until a step lowers the cost by less than ``gain + ratio * cost``."""
        damping = 1e-4
        for _ in range(steps):
            if until is not None and until(fit):
                break
            hessian, gradient, free, scale = self.linearize(fit)
            if not free.any():
                break
            for _ in range(8):
                step = np.zeros(len(free))
                step[free] = scale * _solve_damped(hessian, gradient, damping)
                trial = self.solve(self.moved(fit.modes, step), fit.feedthrough)
                if trial.cost < fit.cost:
                    break
                damping = max(damping, 1e-6) * 12
            else:
                break
            settled = fit.cost - trial.cost < gain + ratio * trial.cost and damping < 1
            fit, damping = trial, damping / 15
            if settled:
                break
        return fit

    def linearize(self, fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the scaled Gauss-Newton matrix and gradient, the free parameters, their scale.

        The parameters are the real and then the imaginary parts of (mode, [pole, turns]).
        """
        modes = fit.modes
        n, m = modes.directions.shape
        hessian, gradient = np.zeros((2 * n * m, 2 * n * m)), np.zeros(2 * n * m)
        turns = modes.turns()
        for solution in fit.solutions:
            for side in solution.sides:
                share = _gauss_newton(side, modes, turns)
                hessian += side.count * share[0]
                gradient += side.count * share[1]
        free = np.ones((2, n, m), dtype=bool)
        free[1, modes.poles.imag == 0] = False
        # A pole that presses against the edge of its region stays there.
        decay, push = -modes.poles.real, gradient.reshape(2, n, m)[:, :, 0]
        slowest = self.region.least_damping(modes.poles.imag)
        free[0, :, 0] = np.where(push[0] > 0, decay > 1.01 * slowest, decay < self.region.fastest)
        free[1, :, 0] &= (push[1] < 0) | (modes.poles.imag < self.region.highest)
        chosen = free.ravel() & (hessian.diagonal() > 0)
        scale = hessian.diagonal()[chosen] ** -0.5
        scaled = hessian[np.ix_(chosen, chosen)] * scale * scale[:, None]
        return scaled, gradient[chosen] * scale, chosen, scale

    def moved(self, modes: Modes, step: np.ndarray) -> Modes:
        """Take a step, cut short for each mode that it would carry too far."""
        real, imaginary = step.reshape(2, *modes.directions.shape)
        change = real + 1j * imaginary
        decay = -modes.poles.real
        ratio = np.clip(1 - change[:, 0].real / decay, 0.3, 4)
        reach = np.maximum(2 * decay, 50 * self.region.least_damping(modes.poles.imag))
        frequency = modes.poles.imag + np.clip(change[:, 0].imag, -reach, reach)
        directions = modes.directions + np.einsum("at,atc->ac", change[:, 1:], modes.turns())
        return self.region.confine(Modes.normalized(-decay * ratio + 1j * frequency, directions))


def _gauss_newton(side: Side, modes: Modes, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``J'J`` and ``J'r`` for Kaufman's Jacobian, without forming it.

    A parameter changes the fit by ``Re(column * change * coefficients)``, a rank-one matrix, so
    each inner product is one of columns times one of coefficients.
    """
    n, m = modes.directions.shape
    columns = side.axis.columns(modes.poles, modes.directions[:, None], slope=True)[:, :, None]
    if m > 1:
        turned = side.axis.columns(modes.poles, turns).reshape(len(columns), n, m - 1)
        columns = np.concatenate([columns, turned], axis=2)
    columns = np.ascontiguousarray(columns).reshape(len(columns), n * m).view(float)
    c = side.coefficients[:n].astype(complex)
    c[modes.pairs] -= 1j * side.coefficients[n:]
    reach = (side.residual.T @ columns).view(complex).T.reshape(n, m, -1)
    pull = np.einsum("atr,ar->at", reach, c).ravel()
    columns -= side.Q @ (side.Q.T @ columns)
    gram = columns.T @ columns
    rr, ri, ir, ii = gram[::2, ::2], gram[::2, 1::2], gram[1::2, ::2], gram[1::2, 1::2]
    every = np.ones((m, m))
    hermitian = (rr + ii + 1j * (ri - ir)) * np.kron(c.conj() @ c.T, every) / 2
    symmetric = (rr - ii + 1j * (ri + ir)) * np.kron(c @ c.T, every) / 2
    plus, minus = hermitian + symmetric, hermitian - symmetric
    hessian = np.block([[plus.real, -plus.imag], [minus.imag, minus.real]])
    return hessian, np.append(pull.real, -pull.imag)


def _solve_damped(hessian: np.ndarray, gradient: np.ndarray, damping: float) -> np.ndarray:
    damped = hessian + max(damping, 1e-13) * np.eye(len(hessian))
    try:
        return linalg.cho_solve(linalg.cho_factor(damped), gradient)
    except linalg.LinAlgError:
        return linalg.lstsq(damped, gradient)[0]
