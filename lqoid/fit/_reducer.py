"""From the high-order model of kernel samples to the model of a given order."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lqoid.fit import _evidence
from lqoid.fit._balance import Reference, recover, truncate
from lqoid.fit._coverage import sampled_range, sampled_share
from lqoid.fit._doubts import POOR
from lqoid.fit._h2 import reduce_optimally
from lqoid.fit._kernels import Screening, fit_reference, polish, screen
from lqoid.fit._result import Result, Validity
from lqoid.fit._settings import Settings
from lqoid.fit._stability import Stabilized, stabilize
from lqoid.quadbt import MAX_ORDER, Decomposition
from lqoid.samples import Observations
from lqoid.system import LQOSystem

# Scores closer than this are equal, and a smaller residual than the second number is round-off.
_SCORE_RESOLUTION, _EXACT = 1e-13, 1e-9
# Above this residual the samples are noisy, and the recovered model has fitted some of the noise.
_NOISY = 1e-3
# Least squares on this many states takes seconds, so it needs a better reason than on fewer.
_MANY_STATES = 41
# Beyond this share of the values, the plain model's parameters fit the noise to a telling degree.
_OVERFITTING = 0.1
# A reference is reduced in the H2 norm alone while the samples hold this share of it. A measured
# response has stand-ins for all that lies beyond its band; h2 and time kernels extrapolate well.
_WHOLE_BAND, _WHOLE_KERNELS = 0.95, 0.5
# A model that scores better, but has this many times the error in a typical channel, is worse.
_SACRIFICE = 2.0


@dataclass(frozen=True)
class _Outcome:
    """A model, the refinement that made it, and its relative residual."""

    model: Stabilized
    method: str | None
    residual: float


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

    @cached_property
    def screening(self) -> Screening:
        return screen(self.observations)

    @cached_property
    def trusted(self) -> Observations:
        """The observations without their bad samples."""
        return self.observations.without(self.reference.bad if self.reference else ())

    @property
    def noise_level(self) -> float:
        """The relative size of what no model explains."""
        return self.reference.residual if self.reference else self.decomposition.noise_share

    def recovered(self, r: int | None) -> "Reducer":
        """Take QuadBT's model of full rank for the reference."""
        return replace(self, reference=recover(self.decomposition, self.observations), made_for=r)

    def is_adequate(self) -> bool:
        """Tell whether a recovered reference is good enough at its order to skip least squares."""
        reference, r = self.reference, self.made_for
        if reference is None or self._is_exact():
            return reference is not None
        if not self._is_credible():
            return False
        # A leading part of the spectrum that is still falling halfway also means many states.
        found = len(self.decomposition.singular_values)
        many = self.decomposition.signal_rank >= min(_MANY_STATES, max(found // 2, 16))
        if r is None or r >= reference.system.n_states:
            return many and reference.residual < _NOISY**2
        truncation = self.observations.error(truncate(reference.system, r))
        return reference.residual < (0.5 if many else 0.05) * truncation

    def fitted(self, r: int | None, screening: Screening) -> "Reducer":
        """Find the reference by least squares, unless a recovered one is far better."""
        observations = self.observations
        fitted = fit_reference(
            observations,
            screening,
            self.decomposition,
            self.settings.feedthrough,
            # Modes far down the list cannot change a model of order r.
            max_states=MAX_ORDER if r is None else min(max(2 * r + 10, 40), max(MAX_ORDER, r)),
            wanted=r or 0,
            may_leave_h2=self.settings.weighting is None
            and observations.weighting == "h2"
            and observations.is_response,
            rng=self.settings.rng(),
        )
        rival = self.reference
        if rival is not None and rival.uncertainty is None and self._is_credible():
            fitted = rival if max(rival.residual * 10, _EXACT / 10) < fitted.residual else fitted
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
        return (
            other
            if reference.uncertainty is None and other.is_adequate()
            else self.fitted(r, self.screening)
        )

    def result(self, r: int | None) -> Result:
        """Return the model of order `r`, or of the highest order that the data support."""
        outcome, reference = self._reduce(r or self._choose_order(), r is not None), self.reference
        system, observations = outcome.model.system, self.observations
        noise, quadrature = min(self.noise_level, outcome.residual), self.decomposition.quadrature
        step, bad = (
            quadrature.step if quadrature.by_shift else None,
            reference.bad if reference else (),
        )
        findings = _evidence.of_coverage(
            observations,
            system,
            noise if reference else outcome.residual,
            reference.uncertainty if reference else None,
            step,
        )
        truncation = 0.0
        if reference is not None:
            truncation = _evidence.truncation_error(
                reference, system, outcome.residual, observations
            )
        return Result(
            system,
            self._singular_values(),
            outcome.method,
            outcome.residual,
            noise,
            truncation=truncation,
            unexplained=_evidence.unexplained_error(outcome.residual, noise),
            uncertainty=(reference and reference.uncertainty) or 0.0,
            findings=(*findings, *_evidence.of_bad_samples(observations, bad)),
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
            block = self.trusted.blocks[0]
            sizes = np.abs(block.values).max(axis=(0, 2, 3, 4))
            tol *= sizes[sizes > 0].min() / sizes.max()
        if self.reference is not None and self.reference.uncertainty is None:
            tol = max(tol, min(self.reference.residual, 2 * POOR) / 3)
        return int(np.clip(np.count_nonzero(values > tol * values[0]), 1, limit))

    def _reduce(self, r: int, is_given: bool) -> _Outcome:
        reference, refine = self.reference, self.settings.refine
        if reference is None:
            return self._plain(r, self.settings.stabilize)
        order, in_h2 = min(r, reference.system.n_states), self.observations.weighting == "h2"
        if refine == "h2" or (refine != "balance" and in_h2):
            system, method = reduce_optimally(reference, order), "h2"
        else:
            system, method = truncate(reference.system, order), "balance"
        is_whole = order == reference.system.n_states
        outcome = _Outcome(
            Stabilized(system, dropped=reference.dropped),
            method if reference.uncertainty is None else "lsq",
            reference.residual
            if is_whole and reference.uncertainty
            else self.trusted.error(system),
        )
        if not self.settings.may_fit or outcome.residual**2 < _SCORE_RESOLUTION:
            return outcome

        # A plain model with parameters to spare matches the samples and is wrong between them.
        is_rival = is_given and r * sum(system.D.shape) < _OVERFITTING * self.observations.n_values
        # Nor can it beat all the modes of a linear fit through noise, but by following that noise.
        is_rival &= not (
            is_whole and reference.uncertainty is not None and self.observations.is_linear
        )
        plain = self._plain(r, True) if is_rival or not is_whole else None
        starts = [system] + ([plain.model.system] if plain else [])
        if not (in_h2 or is_whole):
            outcome = self._polished(outcome, [reference.system, *starts], order)
        elif reference.uncertainty is None and refine == "lsq":
            outcome = self._polished(outcome, starts, order)
        elif not is_whole and self._is_unsure(reference, outcome):
            outcome = self._polished(
                outcome, [reference.system] * self.observations.is_response + starts[:1], order
            )
        return self._not_behind(plain, outcome, starts, r) if plain and is_rival else outcome

    def _not_behind(
        self, plain: _Outcome, outcome: _Outcome, starts: list[LQOSystem], r: int
    ) -> _Outcome:
        """Move just far enough to score as the plain model does, unless a weak channel pays."""
        if outcome.residual**2 <= plain.residual**2 + _SCORE_RESOLUTION:
            return outcome
        moved = self._polished(outcome, starts, r, plain.residual)
        # Outside the H2 norm, nothing keeps the plain model tame beyond the band.
        is_behind = moved.residual**2 > plain.residual**2 + _SCORE_RESOLUTION
        moved = plain if is_behind and self.observations.weighting == "h2" else moved
        before, after = (self.trusted.levelled().error(x.model.system) for x in (outcome, moved))
        return moved if after < _SACRIFICE * before else outcome

    def _plain(self, r: int, keep_stable: bool) -> _Outcome:
        system = self.decomposition.model(min(r, self.decomposition.rank))
        model = stabilize(system, self.trusted.error) if keep_stable else Stabilized(system)
        return _Outcome(model, None, self.trusted.error(model.system))

    def _polished(
        self, outcome: _Outcome, starts: list[LQOSystem], r: int, goal: float = 0.0
    ) -> _Outcome:
        observations, known = self.observations, self.settings.feedthrough
        shows_feedthrough = observations.domain == "frequency" and observations.blocks[0].order == 1
        # Within a band, D stands for what lies beyond it. In the H2 norm it must be true.
        may_vary = observations.weighting != "h2" or any(start.D.any() for start in starts)
        if known is None and not (shows_feedthrough and may_vary):
            known = starts[0].D
        assert self.reference is not None
        bad = self.reference.bad or tuple(np.zeros_like(b.seen) for b in observations.blocks)
        bins = self.screening.bins if self.reference.may_merge else None
        system = polish(
            observations,
            Screening(bad, bins),
            starts,
            r,
            known,
            residual=outcome.residual,
            goal=goal,
            rng=self.settings.rng(),
        )
        residual = self.trusted.error(system)
        better = residual < outcome.residual and system.is_stable
        return _Outcome(Stabilized(system), "lsq", residual) if better else outcome

    def _is_unsure(self, reference: Reference, outcome: _Outcome) -> bool:
        """Tell whether the truncation may have spent states on what the samples never saw."""
        if reference.uncertainty is None or outcome.residual < 1.5 * reference.residual:
            return False  # what is left is mostly noise
        share = sampled_share(reference.system, self.observations)
        return reference.uncertainty > POOR or share < (
            _WHOLE_BAND if self.observations.is_response else _WHOLE_KERNELS
        )

    def _is_credible(self) -> bool:
        """Tell whether a recovered model fits well, and not by having a state for every sample."""
        assert self.reference is not None
        observations, system = self.observations, self.reference.system
        values = observations.parts * len(observations.blocks[-1].columns) * system.n_inputs
        return system.n_states < 2 * _OVERFITTING * values and self.reference.residual <= _NOISY

    def _is_exact(self) -> bool:
        assert self.reference is not None
        return self.reference.residual < max(_EXACT, 3 * self.observations.precision)
