"""The regression of `h1` on the states."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lqoid.fit._engine import Regression, Sections, Weights, normal_matrix, whitener
from lqoid.fit._kernels._axis import Axis

# The normal equations lose half the digits, so a residual below this share is solved for again.
_REFINE_BELOW = 1e-9


@dataclass(frozen=True)
class ResponseSolution:
    """The fit of a `Response`; `C` has all 2k states, and `errors` is shaped like its data."""

    term: "Response"
    cost: float
    regressions: tuple[Regression]
    C: np.ndarray
    D: np.ndarray
    errors: np.ndarray

    def fitted(self) -> np.ndarray:
        """Return the fitted values, shaped like the samples."""
        term = self.term
        rows = (term.data - self.errors).reshape(*self.D.shape, -1) / term.gains[:, None, None]
        values = rows.view(complex) if term.axis.parts == 2 else rows
        return values[..., : term.axis.n_samples].transpose(2, 0, 1)[None, :, :, None]

    def leverages(self) -> np.ndarray:
        """Return how much of each sample's noise the fit absorbs, shaped like the samples."""
        return self._as_samples(self.regressions[0].leverages())

    def left_open(self, variance: np.ndarray) -> np.ndarray:
        """Return the variance of the error at samples of this `variance` that were left out."""
        fitted = self._as_samples(self.regressions[0].fitted_variances())
        return variance + self.term.axis.parts * fitted / self.term.gains[:, None, None] ** 2

    def _as_samples(self, rows: np.ndarray) -> np.ndarray:
        values = self.term.axis.by_sample(rows)
        values = np.broadcast_to(values, (len(self.D), *values.shape[1:]))
        return values.transpose(2, 0, 1)[None, :, :, None]

    def overlap(self, other: "Response") -> float:
        """Return the inner product of the residual with other samples under the same weights."""
        return float(np.vdot(self.regressions[0].residual, other.data))

    def promise(self, candidates: Sections) -> np.ndarray:
        """Return the score statistics of further sections."""
        return self.regressions[0].promise(candidates)

    def shared_support(self) -> np.ndarray:
        """Return the share of each section's weighted energy that lies off its strongest sample."""
        (regression,), axis = self.regressions, self.term.axis
        squares, profiles = regression.functions**2, regression.weights.profiles
        energy = squares[:, 0] + squares[:, 1] * regression.sections.is_pair[:, None]
        energy *= np.sum(profiles / (profiles.sum(axis=2, keepdims=True) + 1e-300), axis=(0, 1))
        energy = axis.by_point(energy)
        return 1 - energy.max(axis=1) / (energy.sum(axis=1) + 1e-300)


@dataclass(frozen=True)
class Response:
    """Samples of `h1` and their probes, as real rows (g, q, m, rows), times each output's gain."""

    axis: Axis
    data: np.ndarray
    weights: Weights
    gains: np.ndarray

    @classmethod
    def of(
        cls,
        axis: Axis,
        values: np.ndarray,
        variance: np.ndarray,
        good: np.ndarray,
        *,
        feedthrough: bool,
        is_pooled: bool,
    ) -> "Response":
        """Weight samples (1, lines, p, 1, m) by their variance.

        If it `is_pooled`, that is taken for a level of the output times one of the input times a
        profile along the axis. Values that are not `good` must then be a guess, since they count.
        """
        values, variance, good = (
            x[0, :, :, 0].transpose(1, 2, 0) for x in (values, variance, good)
        )
        probes = axis.probe_variances(values * good)
        probes = np.where(probes > 0, probes, probes.max())
        p, m, _ = values.shape
        gains, levels = np.ones(p), np.ones(m)
        if is_pooled:
            logs = np.log(variance[..., : len(axis.points)].mean(axis=2))
            gains, levels = np.exp(-logs.mean(axis=1) / 2), np.exp(logs.mean() - logs.mean(axis=0))
            scale = (gains[:, None] ** 2 * levels)[..., None]
            variance, probes = (
                (x * scale).mean(axis=(0, 1), keepdims=True) for x in (variance, probes)
            )
            good = np.max(good, axis=(0, 1), keepdims=True)
        profiles = np.concatenate([axis.parts * good / variance, 1 / probes], axis=2)
        constant = axis.constant if feedthrough else None
        weights = Weights(np.repeat(profiles, axis.parts, axis=2), levels, constant)
        return cls(axis, np.zeros(0), weights, gains)._with_rows(values)

    def redrawn(self, values: np.ndarray, _: np.random.Generator) -> "Response":
        """Keep the weights, for other samples (1, lines, p, 1, m)."""
        return self._with_rows(values[0, :, :, 0].transpose(1, 2, 0))

    def perturbed(self, size: float, rng: np.random.Generator) -> "Response":
        """Add this many deviations of white noise to the samples."""
        full = self.weights.full
        noise = size * rng.standard_normal(self.data.shape) / np.sqrt(np.where(full, full, np.inf))
        return replace(self, data=self.data + noise * self.axis.is_sample)

    def _with_rows(self, values: np.ndarray) -> "Response":
        p, m, n = values.shape
        data = np.zeros((p, m, n + self.axis.n_probes), complex if self.axis.parts == 2 else float)
        data[..., :n] = values * self.gains[:, None, None]
        g = len(self.weights.profiles)
        return replace(self, data=data.view(float).reshape(g, p // g, m, -1))

    @cached_property
    def _centred(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The data beyond their best constant, those times the weights, and that constant."""
        weights, data, D = self.weights, self.data, np.zeros(self.data.shape[:3])
        if weights.constant is not None:
            D = np.einsum(
                "gqjr,gjr->gqj", data, np.broadcast_to(weights.averaging, data[:, 0].shape)
            )
            data = data - D[..., None] * weights.constant
        return data, data * weights.full, D

    def solve(self, sections: Sections) -> ResponseSolution:
        """Fit C, and D if the weights have a constant."""
        weights, (g, q, m, _), k = self.weights, self.data.shape, len(sections)
        functions = self.axis.functions(sections)
        white = whitener(normal_matrix(sections, functions, weights))
        flat, states = functions.reshape(2 * k, -1), sections.states
        errors, weighted, D = self._centred
        C, energy = np.zeros((g, q, 2 * k)), np.vdot(errors, weighted)
        if weights.constant is not None:
            means = weights.averaging @ flat.T
        for _ in range(3):
            scores = (weighted.reshape(g * q * m, -1) @ flat.T).reshape(g * q, m, k, 2)
            scores = np.einsum("ijkf,jkaf->iak", scores, states).reshape(g, q, -1)
            step = scores @ white.swapaxes(1, 2) @ white
            residues = np.einsum("iak,jkaf->ijkf", step.reshape(-1, 2, k), states)
            C, residues, columns = C + step, residues.reshape(g, q, m, -1), flat
            if weights.constant is not None:
                shift = -np.sum(residues * means[:, None], axis=3, keepdims=True)
                D, residues = D + shift[..., 0], np.concatenate([residues, shift], axis=3)
                columns = np.vstack([flat, weights.constant])
            fitted = (residues.reshape(g * q * m, -1) @ columns).reshape(errors.shape)
            errors = np.subtract(errors, fitted, out=fitted)
            weighted = errors * weights.full
            if (cost := float(np.vdot(errors, weighted))) > _REFINE_BELOW * energy:
                break
        regression = Regression(sections, self.axis, weights, functions, white, C, weighted)
        C, D = (x.reshape(g * q, -1) / self.gains[:, None] for x in (C, D))
        return ResponseSolution(self, cost, (regression,), C, D, errors)
