"""From a fit of linear responses z to the model of their sums of squares.

Noise is independent on z and not on `h2`, so z is what is fitted. Any model of z gives one of y,
with ``M = C' W C``, which is as definite as W is.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from lqoid.fit._balance import Balanced
from lqoid.fit._doubts import DOUBTFUL, POOR
from lqoid.fit._h2 import reduce_optimally
from lqoid.fit._kernels._coverage import sampled_range
from lqoid.fit._kernels._reducer import Reducer
from lqoid.fit._kernels._reduction import least_squares_of_order
from lqoid.fit._kernels._reference import Reference
from lqoid.fit._result import Doubt, Result
from lqoid.samples import (
    WORST_ERROR,
    FactoredMisfit,
    KernelEvaluator,
    Observations,
    Squares,
    whole_lines,
)
from lqoid.system import LQOSystem

# A lag that stands in for a feedthrough is this many times faster than the top of the band, and so
# errs by the inverse. A faster one would cost the slow poles their digits.
_LAG_SPEED = 1e4
# A response below this share of its median is near a zero, where no relative accuracy is wanted.
_DEEPEST_DIP = 0.01


def feedthrough_rank(system: LQOSystem, squares: Squares) -> int:
    """Return the number of states that `squared` adds for a feedthrough."""
    return len(_lag_inputs(system, squares))


def squared(system: LQOSystem, squares: Squares, top: float) -> LQOSystem:
    """Return the model of y from one of z, which is valid up to the frequency `top`.

    ``(C x + D u)' W (C x + D u)`` is no quadratic form of the states, so fast lags follow u.
    """
    inputs, speed = _lag_inputs(system, squares), _LAG_SPEED * top
    if not len(inputs):
        return squares.of_system(system)
    is_squared = squares.is_squared[:, None]
    lagged = system.replace(
        A=linalg.block_diag(system.A, -speed * np.eye(len(inputs))),
        B=np.vstack([system.B, speed * inputs]),
        C=np.hstack([system.C, (system.D * is_squared) @ inputs.T]),
        M=None,
        D=system.D * ~is_squared,
    )
    return squares.of_system(lagged)


def _lag_inputs(system: LQOSystem, squares: Squares) -> np.ndarray:
    """Return orthonormal combinations of the inputs that span the feedthrough under the squares."""
    D = system.D[squares.is_squared]
    return linalg.orth(D.T).T if D.any() else np.zeros((0, system.n_inputs))


@dataclass(frozen=True)
class Squaring:
    """The ways from a `reducer` of z to a model of y of a given order."""

    reducer: Reducer
    squares: Squares

    def result(self, r: int | None) -> Result:
        """Return the best model of y of order `r`, with its evidence."""
        reference, lags = self.reducer.reference, feedthrough_rank(self._richest, self.squares)
        if r is not None and r <= lags:  # no room for the lags
            linear = self.reducer.result(r)
            system = self.squares.of_system(linear.system)
        else:
            linear = self.reducer.result(r and r - lags)
            system = squared(linear.system, self.squares, self.top)
        result = replace(linear, system=system, residual=self._error(system), factor=linear.system)
        if reference is None:
            result = replace(result, noise_level=min(linear.noise_level, result.residual))
            return self._checked(result, linear.system, is_best=True)

        is_whole = system.n_states == reference.system.n_states + lags
        if r is not None and not is_whole:
            result = self._best_of_order(result, reference, r, lags)
        noise = (
            result.residual
            if is_whole
            else min(self._error(self._squared_reference), result.residual)
        )
        result = replace(result, hankel_singular_values=self._balanced.values, noise_level=noise)
        return self._checked(result, linear.system, is_best=is_whole)

    def _checked(self, result: Result, z: LQOSystem, is_best: bool) -> Result:
        """Turn the expected error of the responses into that of their squares."""
        evidence = self.reducer.evidence(z)[0]
        orders = (1, 2) if self.squares.linear.any() else (2,)
        # Squaring doubles a relative error, at most.
        evidence = evidence.mapped(
            lambda x: squared(x, self.squares, self.top), 2.0, self.reducer.observations, orders
        )
        is_best &= result.system.n_states == evidence.best.n_states
        error = evidence.error_of(
            None if is_best else result.system, self.reducer.observations, orders
        )
        findings = result.findings
        # The largest peak decides the norm of h2, while the RMS curve shows the small ones too.
        if not is_best and error.total <= DOUBTFUL and (curve := self._curve_error(result)) > POOR:
            message = (
                f"Poor fit: order {result.system.n_states} leaves a relative error of {curve:.1%} "
                "in the RMS curve. Raise r, or leave it None."
            )
            findings = (Doubt("order-too-low", message), *findings)
        return replace(result, error=error, findings=findings)

    def _best_of_order(self, first: Result, reference: Reference, r: int, lags: int) -> Result:
        """Hold the square of the best model of z against the models that y itself suggests."""
        settings, observations = self.reducer.settings, self.reducer.observations

        def option(z: LQOSystem, method: str, y: LQOSystem | None = None) -> Result:
            y = y or self.squares.of_system(z)
            return replace(first, system=y, method=method, residual=self._error(y), factor=z)

        options, r = [first], min(r, reference.system.n_states + lags)
        if not lags:
            # The squares stress the strong directions of z, which only their own Gramians know.
            in_h2 = observations.weighting == "h2" and settings.refine != "balance"
            if in_h2 or settings.refine == "h2":
                system, method = reduce_optimally(self._balanced, r), "h2"
            else:
                system, method = self._balanced.truncated(r), "balance"
            z, y = _on_states_of(system, reference.system), self._as_definite(system)
            options.append(option(z, "lsq" if reference.is_fitted else method, y))
            if not settings.may_fit:
                return options[-1]
        elif settings.may_fit:
            # A small feedthrough is not worth its lags: poles above the band do as well.
            options.append(option(self._polished(reference, observations, r), "lsq"))
        is_free = settings.weighting is None and observations.weighting != "relative"
        if not (settings.may_fit and is_free and observations.domain == "frequency"):
            return min(options, key=lambda x: x.residual)
        # The largest peak decides the norm of h2, while the RMS curve shows the small ones too. An
        # error e in z takes |e|^2 / 2 |z| off that curve, so these weights minimise its area.
        block = observations.blocks[0]
        sizes = np.linalg.norm(reference.system.H1(1j * block.columns), axis=(1, 2))
        emphasis = 1 / np.maximum(sizes, _DEEPEST_DIP * np.median(sizes))
        emphasis = np.broadcast_to(emphasis[:, None, None, None], block.values.shape)
        for_curve = replace(observations, blocks=(replace(block, emphasis=emphasis),))
        options.append(option(self._polished(reference, for_curve, r), "lsq"))
        noise = self._error(self._squared_reference)
        return min(options, key=lambda x: x.residual**2 - noise**2 + self._curve_error(x) ** 2)

    def _polished(self, reference: Reference, observations: Observations, r: int) -> LQOSystem:
        """Return the least-squares model of z without a feedthrough."""
        return least_squares_of_order(
            reference, observations, r, 0 * reference.system.D, self.reducer.decomposition
        )

    def _curve_error(self, result: Result) -> float:
        """Return the relative distance of a model's RMS curves from the reference's."""
        observations = self.reducer.observations
        if observations.domain != "frequency":
            return 0.0
        block = observations.blocks[0]
        ours, theirs = (
            _rms_curves(x, block.columns) for x in (result.system, self._squared_reference)
        )
        gap, size = (
            block.column_weights @ np.sum(x**2, axis=(1, 2)) for x in (ours - theirs, theirs)
        )
        return float(np.sqrt(gap / size)) if size else 0.0

    def _as_definite(self, system: LQOSystem) -> LQOSystem:
        """Remove the negative eigenvalues that round-off in a projection leaves in M."""
        M = system.M.copy()
        for k in np.flatnonzero(self.squares.semidefinite):
            values, vectors = np.linalg.eigh(M[k])
            root = vectors * np.sqrt(np.maximum(values, 0))
            M[k] = root @ root.T
        return system.replace(M=M)

    def _error(self, system: LQOSystem) -> float:
        return float(np.fmin(self._misfit.error(system), WORST_ERROR))

    @property
    def _richest(self) -> LQOSystem:
        reference = self.reducer.reference
        return self.reducer.decomposition.model(1) if reference is None else reference.system

    @cached_property
    def top(self) -> float:
        """The highest frequency that the samples tell of."""
        observations = self.reducer.observations
        if observations.domain == "frequency":
            return sampled_range(observations)[1]
        return float(np.pi / np.diff(observations.blocks[0].columns).min())

    @cached_property
    def _squared_reference(self) -> LQOSystem:
        return squared(self._richest, self.squares, self.top)

    @cached_property
    def _balanced(self) -> Balanced:
        """The squares of the reference's dynamics, without lags, balanced as a model of y."""
        return Balanced.of(self.squares.of_system(self._richest))

    @cached_property
    def _misfit(self) -> FactoredMisfit:
        """The samples, with the reference's response in place of the missing and the bad ones."""
        observations, reference = self.reducer.observations, self.reducer.reference
        block = observations.without(reference.bad if reference else ()).blocks[0]
        points, values = block.columns, np.where(block.seen, block.values, np.nan)
        if reference is not None and not block.seen.all():
            evaluator = KernelEvaluator(reference.system, observations.domain)
            has_any = block.seen.any(axis=(2, 3, 4), keepdims=True)
            guess = evaluator.table(1, block.rows, points)
            values = np.where(has_any & ~block.seen, guess, values)
        points, z = whole_lines(points, values[0, :, :, 0])
        return FactoredMisfit(observations.domain, observations.weighting, points, z, self.squares)


def _on_states_of(model: LQOSystem, z: LQOSystem) -> LQOSystem:
    """Return the responses with a model's states that are nearest to z in the H2 norm."""
    cross = linalg.solve_sylvester(z.A, model.A.T, -z.B @ model.B.T)
    C = linalg.lstsq(model.controllability_gramian(), (z.C @ cross).T)[0].T
    return LQOSystem(model.A, model.B, C, D=z.D)


def _rms_curves(system: LQOSystem, omega: np.ndarray) -> np.ndarray:
    """Return the signed root of the quadratic term's mean under a sine at each input, (n, p, m)."""
    means = KernelEvaluator(system, "frequency").powers(omega)
    return np.sign(means) * np.sqrt(np.abs(means))
