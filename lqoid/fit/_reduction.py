"""From the high-order model of kernel samples to the model of one order."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lqoid.fit._balance import Reference, truncate
from lqoid.fit._coverage import sampled_share
from lqoid.fit._doubts import POOR
from lqoid.fit._h2 import reduce_optimally
from lqoid.fit._kernels import Screening, polish, screen
from lqoid.fit._settings import Settings
from lqoid.fit._smoothing import hides_energy, smoothed
from lqoid.fit._stability import Stabilized, stabilize
from lqoid.quadbt import Decomposition
from lqoid.samples import Observations
from lqoid.system import LQOSystem

# Scores closer than this are equal.
_SCORE_RESOLUTION = 1e-13
# With parameters for more of the values than this, the plain model is wrong between the samples.
_OVERFITTING = 0.1
# A residual within this factor of the noise leaves nothing for a polish to gain.
_MOSTLY_NOISE = 1.5
# A reference is reduced in the H2 norm alone while the samples hold this share of it. A measured
# response has stand-ins for all that lies beyond its band; h2 and time kernels extrapolate well.
_WHOLE_BAND, _WHOLE_KERNELS = 0.95, 0.5
# A model that scores better, but has this many times the error in a typical channel, is worse.
_SACRIFICE = 2.0


@dataclass(frozen=True)
class Outcome:
    """A model, the refinement that made it, and its relative residual."""

    model: Stabilized
    method: str | None
    residual: float

    def is_behind(self, other: "Outcome") -> bool:
        return self.residual**2 > other.residual**2 + _SCORE_RESOLUTION


@dataclass(frozen=True)
class Reduction:
    """The ways to a model of a given order. Without a `reference`, there is only the plain one."""

    decomposition: Decomposition
    observations: Observations
    settings: Settings
    reference: Reference | None

    @cached_property
    def _trusted(self) -> Observations:
        return self.observations.without(self.reference.bad if self.reference else ())

    def reduce(self, r: int, *, is_given: bool) -> Outcome:
        """Return the model of order up to `r`, which the user or the data have chosen."""
        reference, refine, observations = self.reference, self.settings.refine, self.observations
        if reference is None:
            return self._plain(r, self.settings.stabilize)
        order, in_h2 = min(r, reference.system.n_states), observations.weighting == "h2"
        if refine == "h2" or (refine != "balance" and in_h2):
            system, method = reduce_optimally(reference, order), "h2"
        else:
            system, method = truncate(reference.system, order), "balance"
        is_whole = order == reference.system.n_states
        is_final = is_whole and reference.is_fitted
        outcome = Outcome(
            Stabilized(system, dropped=reference.dropped),
            "lsq" if reference.is_fitted else method,
            reference.residual if is_final else self._trusted.error(system),
        )
        # Only by following the noise could a model of a linear kernel beat all its modes.
        is_final &= observations.is_linear
        if is_final or not self.settings.may_fit or outcome.residual**2 < _SCORE_RESOLUTION:
            return outcome

        is_rival = is_given and r * sum(system.D.shape) < _OVERFITTING * observations.n_values
        plain = self._plain(r, True) if is_rival or not is_whole else None
        starts = [system, plain.model.system] if plain else [system]
        if not (in_h2 or is_whole):
            outcome = self._polished(outcome, [reference.system, *starts], order)
        elif refine == "lsq" and not reference.is_fitted:
            outcome = self._polished(outcome, starts, order)
        elif not is_whole and self._is_unsure(reference, outcome):
            whole = [reference.system] if observations.is_response else []
            outcome = self._polished(outcome, [*whole, system], order)
        if plain and is_rival and outcome.is_behind(plain):
            return self._caught_up(outcome, plain, starts, r)
        return outcome

    def _caught_up(
        self, outcome: Outcome, plain: Outcome, starts: list[LQOSystem], r: int
    ) -> Outcome:
        """Move just far enough to score as the plain model does, unless a weak channel pays."""
        moved = self._polished(outcome, starts, r, plain.residual)
        # Outside the H2 norm, nothing keeps the plain model tame beyond the band.
        moved = plain if moved.is_behind(plain) and self.observations.weighting == "h2" else moved
        before, after = (self._trusted.levelled().error(x.model.system) for x in (outcome, moved))
        is_worse = after >= _SACRIFICE * before or self._adds_swings(moved.model.system, outcome)
        return outcome if is_worse else moved

    def _plain(self, r: int, keep_stable: bool) -> Outcome:
        system = self.decomposition.model(min(r, self.decomposition.rank))
        model = stabilize(system, self._trusted.error) if keep_stable else Stabilized(system)
        return Outcome(model, None, self._trusted.error(model.system))

    def _polished(
        self, outcome: Outcome, starts: list[LQOSystem], r: int, goal: float = 0.0
    ) -> Outcome:
        observations, known = self.observations, self.settings.feedthrough
        shows_feedthrough = observations.domain == "frequency" and observations.blocks[0].order == 1
        # Within a band, D stands for what lies beyond it. In the H2 norm it must be true.
        may_vary = observations.weighting != "h2" or any(start.D.any() for start in starts)
        if known is None and not (shows_feedthrough and may_vary):
            known = starts[0].D
        assert self.reference is not None
        bad = self.reference.bad or tuple(np.zeros_like(b.seen) for b in observations.blocks)
        screening = Screening(bad, screen(observations).bins if self.reference.may_merge else None)
        rng, expected = self.settings.rng(), outcome.residual
        system = polish(
            observations, screening, starts, r, known, residual=expected, goal=goal, rng=rng
        )
        if self._adds_swings(system, outcome):
            swinging = replace(self.reference, system=system, residual=self._trusted.error(system))
            calm = smoothed(swinging, observations)
            if calm is swinging:
                return outcome
            system = truncate(calm.system, min(r, calm.system.n_states))
        residual = self._trusted.error(system)
        is_better = residual < outcome.residual and system.is_stable
        return Outcome(Stabilized(system), "lsq", residual) if is_better else outcome

    def _adds_swings(self, system: LQOSystem, old: Outcome) -> bool:
        """Tell whether a model buys its fit to a time grid with swings between the times."""
        observations = self.observations
        return hides_energy(system, observations) and not hides_energy(
            old.model.system, observations
        )

    def _is_unsure(self, reference: Reference, outcome: Outcome) -> bool:
        """Tell whether the truncation may have spent states on what the samples never saw."""
        if reference.uncertainty is None or outcome.residual < _MOSTLY_NOISE * reference.residual:
            return False
        enough = _WHOLE_BAND if self.observations.is_response else _WHOLE_KERNELS
        share = sampled_share(reference.system, self.observations)
        return reference.uncertainty > POOR or share < enough
