"""The objective of a power, which for given poles is linear in the rest.

``|z|^2`` is the real part of a response with the poles of z, so the real parts of the states are
its basis. Nothing here keeps the fit positive; `_factor.py` sees to that. A power spans twice the
decibels of its response, too many for normal equations, so the regression goes by QR.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from lqoid.fit._engine import Fit, Sections
from lqoid.fit._kernels import Axis, Shape
from lqoid.fit._power._likelihood import Likelihood
from lqoid.fit._power._noise import PowerNoise, round_off
from lqoid.fit._power._variance import rounding_variances
from lqoid.samples import PowerSamples, Weighting

# The weights have settled once a step would gain less than this share of the cost, or after so many
# steps. A step that does not pay is halved up to so many times.
_SETTLED, _MOST_STEPS, _MOST_HALVINGS = 1e-4, 8, 4
# An output is factored again once the root of a weight has changed by this share.
_DRIFT = 0.3
# Less than this share of a function outside the span of the others is round-off.
_RIDGE, _SPANNED = 1e-14, 1e-12
# Candidates are evaluated at this many points at once, which bounds the memory.
_AT_ONCE = 2**17


class Lines(Axis):
    """The frequencies of the readings, and the probes beyond their band."""

    @classmethod
    def of(cls, samples: PowerSamples) -> Lines:
        rises = bool(np.any(samples.values.argmax(axis=1) == 0))
        return cls("frequency", samples.omega, Shape(False, False, rises, 0))

    def between(self, poles: np.ndarray) -> tuple[Lines, np.ndarray]:
        """Return the midpoints and the peaks that hide from them, and their widths in lines."""
        peaks, widths = self.widths(poles)
        points = np.append((self.points[1:] + self.points[:-1]) / 2, peaks[widths < 1])
        points, first = np.unique(points, return_index=True)
        widths = np.append(np.ones(len(self.points) - 1), widths[widths < 1])[first]
        return Lines("frequency", points, self.shape), widths

    def widths(self, poles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the frequencies of the modes in the band, and their half-power widths in lines."""
        poles = poles[(poles.imag > self.points[0]) & (poles.imag < self.points[-1])]
        gaps = np.diff(self.points)[np.searchsorted(self.points, poles.imag) - 1]
        return poles.imag, -2 * poles.real / gaps

    def states(self, sections: Sections) -> np.ndarray:
        """Return the responses of the states at the lines and the probes, (r, points)."""
        states = (sections.states[0] @ self.functions(sections)).view(complex)
        return states.swapaxes(0, 1)[sections.is_state.reshape(2, -1)]

    def line_errors(self, fit: Fit) -> Iterator[np.ndarray]:
        yield np.sum(fit.solutions[0].errors[:, : len(self.points)] ** 2, axis=0)


@dataclass(frozen=True)
class PowerSolution:
    """The best power for some sections, which is its own regression. Rows are lines, then probes.

    Attributes
    ----------
    basis : ndarray of shape (q, rows): any constant, and then the states.
    coefficients : ndarray of shape (p, q)
    roots, errors : ndarray of shape (p, rows), the weights' roots, and the residual times them.
    inverse : ndarray of shape (p, q, q), which makes each weighted basis orthonormal.
    """

    objective: PowerObjective
    sections: Sections
    cost: float
    basis: np.ndarray
    coefficients: np.ndarray
    roots: np.ndarray
    errors: np.ndarray
    inverse: np.ndarray

    @property
    def power(self) -> np.ndarray:
        """The fitted values (p, lines)."""
        return self.coefficients @ self.basis[:, : len(self.objective.region.points)]

    @property
    def regressions(self) -> tuple[Any]:
        return (self,)

    @property
    def whitener(self) -> np.ndarray:
        """W (p, 2k, 2k), for which ``W' W`` is the covariance of the states' coefficients."""
        r, places = self.sections.order, np.flatnonzero(self.sections.is_state)
        white = np.tile(np.eye(2 * len(self.sections)), (len(self.inverse), 1, 1))
        white[:, places[:, None], places] = self.inverse[:, -r:, -r:]
        return white

    @property
    def products(self) -> np.ndarray:
        """The products of the states' coefficients, (p, 2k, 2k)."""
        return self._of_states[:, :, None] * self._of_states[:, None]

    def gauss_newton(self) -> tuple[np.ndarray, np.ndarray]:
        """Return J'J and J'r in the sections' parameters, with the coefficients eliminated."""
        k = len(self.sections)
        hessian, gradient = np.zeros((2 * k, 2 * k)), np.zeros(2 * k)
        for number, slopes in enumerate(self._slopes(self.objective.region)):
            slopes, span = slopes * self.roots[number], self._orthonormal(number)
            slopes -= slopes @ span.T @ span
            hessian += slopes @ slopes.T
            gradient += slopes @ self.errors[number]
        return hessian, gradient

    def variances_at(self, lines: Lines, root: np.ndarray) -> np.ndarray:
        """Return the variance of the fitted power at other lines, by the delta method.

        ``root' root`` is the covariance of the sections' free parameters, at unit noise.
        """
        basis, found = self.objective.basis(self.sections, lines), []
        slopes = zip(self._slopes(self.objective.region), self._slopes(lines), strict=True)
        for number, (here, there) in enumerate(slopes):
            white = self.inverse[number] @ basis
            there -= here * self.roots[number] @ self._orthonormal(number).T @ white
            there = root @ there[self.sections.is_free.ravel()]
            found.append(np.sum(white**2, axis=0) + np.sum(there**2, axis=0))
        return np.array(found)[:, : len(lines.points)]

    def variances_with(self, candidates: Sections, lines: Lines) -> np.ndarray:
        """Return what one more real pole would add to those, on average over some `candidates`."""
        basis, found = self.objective.basis(self.sections, lines), []
        here, there = (x.states(candidates).real for x in (self.objective.region, lines))
        for number, roots in enumerate(self.roots):
            weighted = here * roots
            spanned, wholes = weighted @ self._orthonormal(number).T, np.sum(weighted**2, axis=1)
            left = np.maximum(wholes - np.sum(spanned**2, axis=1), _SPANNED * wholes)
            found.append((1 / left) @ (there - spanned @ self.inverse[number] @ basis) ** 2)
        return np.array(found)[:, : len(lines.points)] / len(candidates)

    def promise(self, candidates: Sections) -> np.ndarray:
        """Return the score statistics of further sections."""
        spans = [self._orthonormal(k) * x for k, x in enumerate(self.roots)]
        count, gains = -(-len(candidates) * self.basis.shape[1] // _AT_ONCE), []
        for some in np.array_split(np.arange(len(candidates)), min(count, len(candidates))):
            functions = self.objective.region.functions(candidates[some])[..., ::2]
            functions = functions.reshape(2 * len(some), -1).copy()
            wholes = self.roots**2 @ (functions * functions).T
            spanned = np.sum(np.square([functions @ span.T for span in spans]), axis=2)
            left = np.maximum(wholes - spanned, _SPANNED * wholes)
            gains.append(np.sum(((self.errors * self.roots) @ functions.T) ** 2 / left, axis=0))
        first, second = np.concatenate(gains).reshape(-1, 2).T
        return (first + second * candidates.is_pair)[:, None, None] + 0j

    def shared_support(self) -> np.ndarray:
        """Return each section's evidence without its best line, over its Wald statistic.

        That statistic weighs a peak by the variances on top of it, so it stays small however tall
        the peak is (the Hauck-Donner effect). The evidence is the rise in the deviance itself.
        """
        k, r, power = len(self.sections), self.sections.order, self.power
        n, tiny = power.shape[1], np.finfo(float).tiny
        rises, terms = np.zeros(k), np.zeros((k, n))
        for number, (white, c) in enumerate(zip(self.whitener, self._of_states, strict=True)):
            # What the fit would lose without each section, with the other coefficients refitted.
            pairs, triangles = np.linalg.qr(white.reshape(-1, 2, k).transpose(2, 0, 1))
            sizes = np.linalg.solve(triangles.swapaxes(1, 2), c.reshape(2, k).T[..., None])
            parts = (pairs @ sizes)[:, self.sections.is_state, 0]
            changes = parts @ self.inverse[number, -r:] @ self.basis[:, :n]
            own = self.objective.likelihood.around(number, power[number])
            rises += own.deviances(own.values - changes).sum(axis=1)
            terms += (changes * self.roots[number, :n]) ** 2
        statistics = terms.sum(axis=1) + tiny
        return rises / statistics * (1 - terms.max(axis=1) / statistics)

    @cached_property
    def _of_states(self) -> np.ndarray:
        whole = np.zeros((len(self.coefficients), 2 * len(self.sections)))
        whole[:, self.sections.is_state] = self.coefficients[:, -self.sections.order :]
        return whole

    def _slopes(self, lines: Lines) -> Iterator[np.ndarray]:
        """Yield each output's derivatives in the sections' parameters, (2k, rows)."""
        sections, k = self.sections, len(self.sections)
        functions = lines.functions(sections, slopes=True)[..., ::2].copy()
        for c in self._of_states.reshape(-1, 2, k):
            mixtures = np.einsum("kpaf,ak->kpf", sections.tangents[0, :, 1:], c)
            yield (mixtures @ functions).swapaxes(0, 1).reshape(2 * k, -1)

    def _orthonormal(self, output: int) -> np.ndarray:
        return self.inverse[output] @ self.basis * self.roots[output]


@dataclass(frozen=True)
class PowerObjective:
    """Readings of a power under some `noise`. A misfit counts as the norm `weighting` has it."""

    samples: PowerSamples
    region: Lines
    weighting: Weighting
    has_feedthrough: bool
    noise: PowerNoise

    @cached_property
    def good(self) -> np.ndarray:
        """The readings that count."""
        return self.samples.seen & ~self.noise.bad

    @cached_property
    def likelihood(self) -> Likelihood:
        whole = self.noise.likelihood(self.samples)
        return replace(whole, shapes=whole.shapes * self.good)

    @cached_property
    def probes(self) -> np.ndarray:
        """The power that the prior expects beyond the band, at most, (p, probes)."""
        return self.region.probe_variances(np.sqrt(self.noise.sizes))

    @cached_property
    def n_values(self) -> float:
        """The independent readings."""
        return np.count_nonzero(self.good) / self.noise.inflation

    @cached_property
    def noise_share(self) -> float:
        """The part of the variances that is noise, and not misfit."""
        return self.noise.share

    @cached_property
    def round_off(self) -> float:
        """The cost that the round-off of the readings would leave."""
        variances = round_off(self.samples) + rounding_variances(self.samples)
        return float(np.sum(variances * self.likelihood.weights(self.noise.sizes)))

    def n_parameters(self, order: int) -> float:
        """Return the number of parameters of a power with this many poles."""
        return order + len(self.good) * (order + self.has_feedthrough)

    def reweighted(self, fit: Fit) -> PowerObjective:
        """Weight by the noise and the misfit that a fit leaves, without its outliers."""
        power = fit.solutions[0].power
        return replace(self, noise=self.noise.after(self.samples, power, self.weighting))

    def basis(self, sections: Sections, lines: Lines) -> np.ndarray:
        """Return any constant, and then the real parts of the states, (q, rows)."""
        states = lines.states(sections).real
        return np.vstack([np.ones((int(self.has_feedthrough), states.shape[1])), states])

    def solve(self, sections: Sections) -> tuple[PowerSolution]:
        """Maximise the likelihood in the coefficients, by iteratively reweighted least squares."""
        basis, n = self.basis(sections, self.region), len(self.region.points)
        values = np.hstack([self.samples.values, 0 * self.probes])
        roots = self._roots(self.noise.sizes)
        inverse, coefficients = _regressed(basis, values, roots)
        cost = self._cost(fitted := coefficients @ basis)
        for _ in range(_MOST_STEPS):
            weights = self._roots(fitted[:, :n])
            scores = inverse @ ((values - fitted) * weights**2 @ basis.T)[..., None]
            if np.vdot(scores, scores) < _SETTLED * (cost + self.round_off):
                break
            step = (scores.swapaxes(1, 2) @ inverse)[:, 0]
            if (k := np.any(np.abs(weights - roots) > _DRIFT * roots, axis=1)).any():
                roots[k] = weights[k]
                inverse[k], step[k] = _regressed(basis, (values - fitted)[k], roots[k])
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                if (trial := self._cost(moved := fitted + share * step @ basis)) < cost:
                    break
            else:
                break
            gain, cost, fitted = cost - trial, trial, moved
            coefficients = coefficients + share * step
            if gain < _SETTLED * cost:
                break
        # The residual keeps the slope of the likelihood, under the weights that were factored.
        errors = (values - fitted) * self._roots(fitted[:, :n]) ** 2 / np.where(roots, roots, 1)
        return (PowerSolution(self, sections, cost, basis, coefficients, roots, errors, inverse),)

    def _roots(self, power: np.ndarray) -> np.ndarray:
        return np.hstack([np.sqrt(self.likelihood.weights(power)), 1 / self.probes])

    def _cost(self, fitted: np.ndarray) -> float:
        lines, beyond = np.hsplit(fitted, [len(self.region.points)])
        prior = np.sum((beyond / self.probes) ** 2)
        return float(self.likelihood.deviances(lines).sum() + prior)


def _regressed(
    basis: np.ndarray, values: np.ndarray, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse of each output's transposed triangle, and its best coefficients."""
    (q, n), p = basis.shape, len(values)
    inverse, coefficients = np.empty((p, q, q)), np.empty((p, q))
    ridges = _RIDGE * np.sqrt(roots**2 @ (basis * basis).T) + np.finfo(float).tiny ** 0.5
    for k in range(p):
        rows = np.zeros((q + 1, n + q))
        rows[:q, :n], rows[q, :n] = basis * roots[k], values[k] * roots[k]
        np.fill_diagonal(rows[:q, n:], ridges[k])
        triangle = lapack.dgeqrt(min(q + 1, 16), rows.T, overwrite_a=True)[0][:q]
        inverse[k] = lapack.dtrtri(np.triu(triangle[:, :q]))[0].T
        coefficients[k] = lapack.dtrtrs(triangle[:, :q], triangle[:, q])[0]
    return inverse, coefficients
