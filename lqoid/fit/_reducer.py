"""The high-order model of kernel samples, and the result that follows from it for each order."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lqoid._sharing import Request, shared
from lqoid.fit import _evidence
from lqoid.fit._balance import Reference, recover, truncate
from lqoid.fit._coverage import sampled_range
from lqoid.fit._doubts import POOR
from lqoid.fit._kernels import Screening, fit_reference, screen, without_spikes
from lqoid.fit._reduction import Reduction
from lqoid.fit._result import Result, Validity
from lqoid.fit._settings import Settings
from lqoid.fit._smoothing import smoothed, starts_late
from lqoid.quadbt import MAX_ORDER, Decomposition
from lqoid.samples import Observations

# A smaller residual than this is round-off.
_EXACT = 1e-9
# Above this residual the samples are noisy, and the recovered model has fitted some of the noise.
_NOISY = 1e-3
# With states for more than this share of the values along an axis, it has fitted much of it.
_CREDIBLE = 0.2
# Least squares on many states takes seconds, so it needs a better reason than on few. They are many
# from the first count, or from the second if the part of the spectrum that was found still falls.
_MANY_STATES, _SEVERAL_STATES = 41, 16
# It is skipped if the residual is below this share of the truncation error: for many, for few.
_NEGLIGIBLE = {True: 0.5, False: 0.05}
# A recovered model stays if least squares leaves this many times its residual.
_FAR_BETTER = 10
# Modes far down the list cannot change a model of order r, so a search ends at twice r and the
# first count, but not before the second.
_SPARE_STATES, _LEAST_STATES = 10, 40
# With h2 that end is rounded up in steps of this factor, so that nearby orders can share a search.
# A linear response is left out: its solver and its growth tend to depend on the order anyway.
_LIMIT_RATIO = 1.5
# Noise moves a Hankel value by about this share of its own relative size times the largest.
_NOISE_FLOOR = 1 / 3


@dataclass(frozen=True)
class Reducer:
    """Everything in a fit to kernels that does not depend on the order.

    Attributes
    ----------
    reference : the high-order model; None with ``refine=None``.
    made_for : the order that `reference` was sought for; None for any.
    """

    decomposition: Decomposition
    observations: Observations
    settings: Settings
    reference: Reference | None = None
    made_for: int | None = None

    def recovered(self, r: int | None) -> "Reducer":
        """Take QuadBT's model of full rank for the reference."""

        def find(_: Request) -> Reference:
            trusted = without_spikes(self.observations)
            found = recover(self.decomposition, trusted)
            # Exact samples do pin down a fast mode, so only a dead time speaks against it.
            is_open = found.residual > _exact_level(trusted) or starts_late(trusted)
            return smoothed(found, trusted) if is_open and found.residual <= _NOISY else found

        reference = shared(("recover", self.decomposition, self.observations), find)
        return replace(self, reference=reference, made_for=r)

    def is_adequate(self) -> bool:
        """Tell whether a recovered reference is good enough at its order to skip least squares."""
        reference, r = self.reference, self.made_for
        if reference is None or self._is_exact():
            return reference is not None
        if not self._is_credible():
            return False
        # A leading part of the spectrum that is still falling halfway also means many states.
        found = len(self.decomposition.singular_values)
        many = self.decomposition.signal_rank >= min(_MANY_STATES, max(found // 2, _SEVERAL_STATES))
        if r is None or r >= reference.system.n_states:
            return many and reference.residual < _NOISY**2
        truncation = self.observations.error(truncate(reference.system, r))
        return reference.residual < _NEGLIGIBLE[many] * truncation

    def fitted(self, r: int | None, screening: Screening) -> "Reducer":
        """Find the reference by least squares, unless a recovered one is far better."""
        observations, settings = self.observations, self.settings
        most = _most_states(r, observations)
        is_free = settings.weighting is None and observations.weighting == "h2"

        def search(wanted: Request) -> Reference:
            return fit_reference(
                observations,
                screening,
                self.decomposition,
                settings.feedthrough,
                max_states=most,
                wanted=wanted,
                may_leave_h2=is_free and observations.domain == "frequency",
                rng=settings.rng(),
            )

        key = "search", observations, screening, self.decomposition, settings.for_any_order, most
        fitted = shared(key, search, r or 0)
        rival = self.reference
        if rival is not None and not rival.is_fitted and self._is_credible():
            fitted = (
                rival
                if max(_FAR_BETTER * rival.residual, _EXACT / _FAR_BETTER) < fitted.residual
                else fitted
            )
        observations = observations.weighted(fitted.weighting or observations.weighting)
        return replace(self, observations=observations, reference=fitted, made_for=r)

    def for_order(self, r: int | None) -> "Reducer":
        """Refine anew only if the reference was cut short for a lower order than `r`."""
        reference = self.reference
        if reference is None or not self.settings.may_fit or self._is_exact():
            return self
        if self.made_for is None:
            suffices = r is None or r <= reference.system.n_states or reference.is_complete
        else:
            suffices = r is not None and r <= self.made_for
        if suffices:
            return self
        other = replace(self, made_for=r)
        if not reference.is_fitted and other.is_adequate():
            return other
        return self.fitted(r, screen(self.observations))

    def result(self, r: int | None) -> Result:
        """Return the model of order `r`, or of the highest order that the data support."""
        reference, observations = self.reference, self.observations
        reduction = Reduction(self.decomposition, observations, self.settings, reference)
        outcome = reduction.reduce(r or self._choose_order(), is_given=r is not None)
        system, residual = outcome.model.system, outcome.residual
        if reference is None:
            noise, truncation, uncertainty = self.decomposition.noise_share, 0.0, None
        else:
            noise, uncertainty = reference.residual, reference.uncertainty
            truncation = _evidence.truncation_error(reference, system, residual, observations)
        noise, bad = min(noise, residual), reference.bad if reference else ()
        quadrature = self.decomposition.quadrature
        step = quadrature.step if quadrature.by_shift else None
        level = noise if reference else residual
        is_smoothed = reference is not None and reference.is_smoothed
        findings = _evidence.of_coverage(
            observations, system, level, uncertainty, step, is_smoothed
        )
        return Result(
            system,
            self._singular_values(),
            outcome.method,
            residual,
            noise,
            truncation=truncation,
            unexplained=_evidence.unexplained_error(
                observations.without(bad), system, residual, noise
            ),
            uncertainty=uncertainty or 0.0,
            findings=(*findings, *_evidence.of_bad_samples(observations, bad, system)),
            validity=Validity(observations.domain, *sampled_range(observations)),
            bad_samples=_evidence.list_bad_samples(observations, bad),
            moved=outcome.model.moved,
            dropped=outcome.model.dropped,
        )

    def _singular_values(self) -> np.ndarray:
        """Return the best estimate of the system's Hankel singular values."""
        if self.reference is None:
            return self.decomposition.singular_values
        return self.reference.hankel_singular_values

    def _choose_order(self) -> int:
        """Return the number of singular values above both `tol` and the noise floor."""
        values, tol = self._singular_values(), self.settings.tol
        limit = self.decomposition.signal_rank if self.reference is None else len(values)
        if self.observations.weighting == "relative":  # the smallest samples count too
            sizes = np.abs(self.observations.blocks[0].values).max(axis=(0, 2, 3, 4))
            tol *= sizes[sizes > 0].min() / sizes.max()
        if self.reference is not None and not self.reference.is_fitted:
            tol = max(tol, min(self.reference.residual, 2 * POOR) * _NOISE_FLOOR)
        return int(np.clip(np.count_nonzero(values > tol * values[0]), 1, limit))

    def _is_credible(self) -> bool:
        """Tell whether a recovered model fits well, and not by having a state for every sample."""
        assert self.reference is not None
        observations, system = self.observations, self.reference.system
        values = observations.parts * len(observations.blocks[-1].columns) * system.n_inputs
        return system.n_states < _CREDIBLE * values and self.reference.residual <= _NOISY

    def _is_exact(self) -> bool:
        assert self.reference is not None
        return self.reference.residual < _exact_level(self.observations)


def _exact_level(observations: Observations) -> float:
    return max(_EXACT, 3 * observations.precision)


def _most_states(r: int | None, observations: Observations) -> int:
    """Return the order at which the search for the reference ends."""
    most = MAX_ORDER if r is None else max(2 * r + _SPARE_STATES, _LEAST_STATES)
    if not observations.is_linear:
        steps = math.ceil(round(math.log(most / _LEAST_STATES, _LIMIT_RATIO), 9))
        most = round(_LEAST_STATES * _LIMIT_RATIO**steps)
    return min(most, max(MAX_ORDER, r or 0))
