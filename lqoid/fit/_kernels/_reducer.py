"""All of a fit to kernels that does not depend on the order, and the result for each order."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lqoid._support import shared
from lqoid.fit._doubts import DOUBTFUL
from lqoid.fit._engine import Fit
from lqoid.fit._kernels import _check
from lqoid.fit._kernels._comparison import compare, swings
from lqoid.fit._kernels._coverage import sampled_range
from lqoid.fit._kernels._expected_error import Evidence, aliasing
from lqoid.fit._kernels._noise import find_suspects
from lqoid.fit._kernels._reduction import count_above, reduce
from lqoid.fit._kernels._reference import Reference, fit_reference, recover
from lqoid.fit._kernels._search import restored, starts
from lqoid.fit._result import Doubt, Result, Validity
from lqoid.fit._settings import Settings
from lqoid.fit._stability import Stabilized, stabilize
from lqoid.quadbt import MAX_ORDER, Decomposition
from lqoid.samples import Observations, Weighting, relative_noise
from lqoid.system import LQOSystem

# Above this residual the samples are noisy, and a recovered model has fitted some of the noise.
NOISY = 1e-3
# With states for more than this share of the values along an axis, it has fitted much of it.
_CREDIBLE = 0.2
# Least squares takes seconds from this many states on, so it is then skipped while the residual is
# below this share of the error that the order leaves anyway.
_MANY_STATES, _NEGLIGIBLE = 40, 0.5
# Modes far down the list cannot change a model of order r. So the search ends at this many states,
# doubled until they are this many times r. Orders with the same end share their reference.
_FEWEST_STATES, _SPARE = 64, 1.5


@dataclass(frozen=True)
class Reducer:
    """QuadBT's decomposition, the samples and the reference.

    Attributes
    ----------
    reference : None with ``refine=None``.
    n_lines, spread : where few exact lines were interpolated, their number, and the relative
        distance between two interpolants; else 0.
    findings : what was found doubtful on the way, whatever the order.
    """

    decomposition: Decomposition
    observations: Observations
    settings: Settings
    reference: Reference | None = None
    n_lines: int = 0
    spread: float = 0.0
    findings: tuple[Doubt, ...] = ()

    @property
    def weighting(self) -> Weighting:
        """The norm of the samples."""
        return self.observations.weighting

    def recovered(self) -> "Reducer":
        """Take QuadBT's model of full rank for the reference."""
        given = self.decomposition, self.observations, NOISY if self.settings.may_fit else np.inf
        return replace(self, reference=shared(("recover", *given), lambda _: recover(*given)))

    def suffices(self, r: int | None) -> bool:
        """Tell whether the reference is good enough for this order without least squares."""
        if (reference := self.reference) is None:
            return False
        if reference.is_fitted:
            return reference.limit is None or reference.limit >= most_states(r)
        if reference.is_exact(self.observations):
            return True
        if not self._is_credible(reference) or reference.system.n_states < _MANY_STATES:
            return False
        # Of exact samples it leaves only the modes that the nodes cannot tell. Least squares would
        # take their traces for data without noise, and explain them by modes between the samples.
        is_noisy = relative_noise(self.observations.blocks[-1]) > _NEGLIGIBLE * reference.residual
        if reference.comparison.residuals.max() < (NOISY**2 if is_noisy else DOUBTFUL / 3):
            return True  # what will do for the full order does for every lower one
        if r is None or r >= reference.system.n_states:
            return False
        # The plain model counts too, since the truncation may spend states on fitted noise.
        models = reference.balanced.truncated(r), self.decomposition.model(r)
        errors = map(self.observations.coarse().error, models)
        return all(reference.residual < _NEGLIGIBLE * error for error in errors)

    def fitted(self, r: int | None, suspects: tuple[np.ndarray, ...] | None = None) -> "Reducer":
        """Find the reference by least squares."""
        observations, settings = self.observations, self.settings
        is_free, most = settings.weighting is None and observations.is_response, most_states(r)
        may_leave_h2 = is_free and observations.weighting == "h2"

        def fit(_: object) -> Reference:
            bad = suspects or tuple(
                find_suspects(x, observations.domain) for x in observations.every
            )
            found = starts(observations, bad, self.decomposition, settings.feedthrough, most)
            return fit_reference(found, most, observations, may_leave_h2, settings.rng())

        fitted = shared(
            ("search", observations, self.decomposition, settings.for_any_order, most), fit
        )
        return replace(self, observations=observations.weighted(fitted.weighting), reference=fitted)

    def for_order(self, r: int | None) -> "Reducer":
        """Refine further, if this order needs that."""
        return self.fitted(r) if self.settings.may_fit and not self.suffices(r) else self

    def result(self, r: int | None) -> Result:
        """Return the model of order `r`, or of the highest that the data support, checked."""
        reference, observations, settings = self.reference, self.observations, self.settings
        if reference is None:
            model, method, values = self._plain(r), None, self.decomposition.singular_values
        else:
            system, method = reduce(reference, observations, settings, r, self.decomposition)
            model = Stabilized(system, reference.moved, reference.dropped)
            values = reference.balanced.values
        system, bad, richest = model.system, reference.bad if reference else (), self.richest
        is_reference = reference is not None and reference.is_given_by(system)
        residual = richest.residual if is_reference else observations.without(bad).error(system)
        evidence, causes = self.evidence(system)
        error = evidence.error_of(None if is_reference or not reference else system, observations)
        if reference and reference.limit and r:  # more states would have removed the misfit too
            error = error._replace(
                truncation=math.hypot(error.truncation, error.misfit), misfit=0.0
            )
        findings = _check.findings(system, observations, reference, min(residual, richest.residual))
        return Result(
            system,
            values,
            method,
            residual,
            richest.comparison.noise_level,
            error=error,
            causes=causes,
            is_restricted=not settings.may_fit,
            findings=(*self.findings, *findings),
            validity=Validity(observations.domain, *sampled_range(observations)),
            bad_samples=_check.list_bad_samples(observations, bad),
            moved=model.moved,
            dropped=model.dropped,
        ).found_by(self.decomposition, self.weighting)

    def evidence(self, system: LQOSystem) -> tuple[Evidence, tuple[Doubt, ...]]:
        """Return what the samples tell of the reference, or without one of this model of QuadBT's.

        With it comes what would explain a large error.
        """
        reference, observations = self.reference, self.observations
        if reference and reference.is_fitted:
            evidence = Evidence.of_fit(reference)
        else:
            own = reference.comparison if reference else compare(observations, system)
            best, noise = reference.system if reference else system, self.richest.comparison
            evidence = Evidence.of_quadbt(
                best, own, noise.noise_levels, self.decomposition, observations
            )
        if self.spread:  # no draw shows what the interpolation left open
            evidence = replace(evidence, noise=np.hypot(evidence.noise, self.spread), draws=())
        causes, quadrature = _check.of_sparseness(observations), self.decomposition.quadrature
        step = quadrature.step if quadrature.by_shift and not observations.derivatives else None
        aliased = aliasing(evidence.best, observations, step) if step else 0.0
        others = np.max(np.hypot(evidence.noise, evidence.misfit))
        if step and np.max(aliased) > min(others / 2, DOUBTFUL):
            causes.insert(0, _check.of_aliasing(step))
        if np.any(aliased):
            evidence = replace(evidence, noise=np.hypot(evidence.noise, aliased), draws=())
        return evidence, tuple(causes)

    @cached_property
    def richest(self) -> Reference:
        """The reference; without one, QuadBT's richest model that does not follow the noise."""
        if self.reference is not None:
            return self.reference
        coarse, found = self.observations.coarse(), self.decomposition
        return Reference.of(stabilize(found.model(found.signal_rank), coarse.error).system, coarse)

    def _plain(self, r: int | None) -> Stabilized:
        """Return the model of the paper's algorithm."""
        found, settings = self.decomposition, self.settings
        order = r or count_above(found.singular_values[: found.signal_rank], settings.tol)
        system = found.model(min(order, found.rank))
        return (
            stabilize(system, self.observations.error) if settings.stabilize else Stabilized(system)
        )

    def best_estimate(self, r: int | None) -> Fit | LQOSystem:
        """Return the fit through the noise, or the system behind clean samples."""
        reducer = self
        if not self.settings.may_fit:  # its model may have taken the noise for the system
            reducer = replace(self, settings=replace(self.settings, refine="auto"))
            reducer = reducer.recovered().for_order(r)
        reference, known = reducer.reference, self.settings.feedthrough
        assert reference is not None
        if not reference.is_fitted:
            return reference.system
        return restored(reducer.observations, reference.system, reference.bad, known)

    def _is_credible(self, reference: Reference) -> bool:
        """Tell whether a recovered model fits well, and not by having a state for every sample."""
        observations, system = self.observations, reference.system
        values = observations.parts * len(observations.blocks[-1].columns) * system.n_inputs
        return (
            reference.residual < NOISY
            and system.n_states < _CREDIBLE * values
            and not swings(system, observations)
        )


def most_states(r: int | None) -> int:
    """Return the order at which the search for the reference ends."""
    if r is None:
        return MAX_ORDER
    return min(
        _FEWEST_STATES * 2 ** max(math.ceil(math.log2(_SPARE * r / _FEWEST_STATES)), 0), MAX_ORDER
    )
