"""Which refinement to run, and the model of a given order that results."""

from dataclasses import dataclass, replace

import numpy as np

from lqoid.fit._balance import Reference, recover, truncate
from lqoid.fit._coverage import is_narrow_band, sampled_share
from lqoid.fit._h2 import reduce_optimally
from lqoid.fit._kernels import fit_reference, polish
from lqoid.fit._stability import Stabilized, stabilize
from lqoid.quadbt import Decomposition
from lqoid.samples import Observations
from lqoid.system import LQOSystem

REFINEMENTS = ("auto", None, "balance", "h2", "lsq")

# Scores closer than this are equal.
_SCORE_RESOLUTION = 1e-13
_MAX_STATES = 120


@dataclass(frozen=True)
class Outcome:
    """A model, the refinement that made it, and its relative residual."""

    model: Stabilized
    method: str | None
    residual: float


@dataclass(frozen=True)
class Reducer:
    """Everything in a fit that does not depend on the order.

    Attributes
    ----------
    known : the feedthrough, or None if it is to be estimated.
    reference : the high-order model; None until `refined`, and with `method` None.
    pilot : the high-order model that stood in for missing samples, if there were any.
    made_for : the order that `reference` is accurate enough for; None for any.
    """

    decomposition: Decomposition
    observations: Observations
    known: np.ndarray | None
    seed: int
    method: str | None = None
    reference: Reference | None = None
    pilot: Reference | None = None
    made_for: int | None = None

    @property
    def singular_values(self) -> np.ndarray:
        """The best estimate of the system's Hankel singular values."""
        if self.reference is None:
            return self.decomposition.singular_values
        return self.reference.hankel_singular_values

    @property
    def noise_level(self) -> float:
        """The relative size of what no model explains."""
        return self.reference.residual if self.reference else self.decomposition.noise_share

    def refined(self, method: str | None, r: int | None) -> "Reducer":
        """Find the high-order model; `r` tells how accurate it has to be."""
        if method is None:
            return self
        reference = self.pilot if method in ("auto", "lsq") else None
        if reference is None:
            reference = recover(self.decomposition, self.observations)
            if method in ("auto", "lsq") and not self._is_adequate(reference, r):
                reference = self._fit_through_noise(reference, r)
        return replace(self, method=method, reference=reference, made_for=r)

    def for_order(self, r: int | None) -> "Reducer":
        """Refine anew only if the high-order model was cut short for a lower order than `r`."""
        exact = self.reference is None or self._is_exact(self.reference)
        if exact or self.made_for is None or (r is not None and r <= self.made_for):
            return self
        return self.refined(self.method, r)

    def choose_order(self, tol: float) -> int:
        """Return the number of singular values above both `tol` and the noise floor."""
        values = self.singular_values
        limit = len(values)
        if self.reference is None:
            limit = self.decomposition.signal_rank
        elif self.reference.uncertainty is None:
            tol = max(tol, min(self.reference.residual, 0.1) / 3)
        return int(np.clip(np.count_nonzero(values > tol * values[0]), 1, limit))

    def reduce(self, r: int, keep_stable: bool) -> Outcome:
        """Return the model of order `r`, or of the highest order that the data support."""
        if self.reference is None:
            return self._plain(r, keep_stable)
        reference, error = self.reference, self.observations.error
        order = min(r, reference.system.n_states)
        if self.method == "balance":
            system = truncate(reference.system, order)
        else:
            system = reduce_optimally(reference, order)
        method = "balance" if self.method == "balance" else "h2"
        method = method if reference.uncertainty is None else "lsq"
        outcome = Outcome(Stabilized(system, dropped=reference.dropped), method, error(system))
        if self.method in ("balance", "h2") or outcome.residual**2 < _SCORE_RESOLUTION:
            return outcome

        plain = self._plain(r, True)
        starts = [system, plain.model.system]
        if reference.uncertainty is None:
            if self.method == "lsq":
                outcome = self._polished(outcome, starts, order, 0)
        elif is_narrow_band(self.observations):
            # A narrow band says little of the H2 norm, so the best fit within it is the aim.
            outcome = self._polished(outcome, starts, r, 0)
            if self.known is None and not outcome.model.system.D.any():
                outcome = self._with_feedthrough(outcome, starts, r)
        elif order < reference.system.n_states and self._is_unsure(reference, outcome):
            outcome = self._polished(outcome, starts[:1], order, 0)
        if outcome.residual**2 > plain.residual**2 + _SCORE_RESOLUTION:
            outcome = self._polished(outcome, starts, r, plain.residual)
        return outcome if outcome.residual**2 <= plain.residual**2 + _SCORE_RESOLUTION else plain

    def _plain(self, r: int, keep_stable: bool) -> Outcome:
        system = self.decomposition.model(min(r, self.decomposition.rank))
        model = stabilize(system, self.observations.error) if keep_stable else Stabilized(system)
        return Outcome(model, None, self.observations.error(model.system))

    def _polished(self, outcome: Outcome, starts: list[LQOSystem], r: int, goal: float) -> Outcome:
        known = self.known
        if known is None and not any(start.D.any() for start in starts):
            known = starts[0].D
        system = polish(self.observations, starts, r, known, self.noise_level, self._rng(), goal)
        residual = self.observations.error(system)
        better = residual < outcome.residual and system.is_stable
        return Outcome(Stabilized(system), "lsq", residual) if better else outcome

    def _with_feedthrough(self, outcome: Outcome, starts: list[LQOSystem], r: int) -> Outcome:
        """Let D stand for what lies beyond a narrow band, if it pays for its parameters."""
        linear = self.observations.blocks[0]
        if linear.order == 2:
            return outcome
        starts = [outcome.model.system, *starts]
        system = polish(self.observations, starts, r, None, self.noise_level, self._rng())
        residual = self.observations.error(system)
        pays = residual**2 < (1 - 1 / len(linear.columns)) * outcome.residual**2
        return Outcome(Stabilized(system), "lsq", residual) if pays else outcome

    def _fit_through_noise(self, recovered: Reference, r: int | None) -> Reference:
        # Modes far down the list cannot change a model of order r.
        max_states = _MAX_STATES if r is None else min(max(2 * r + 10, 40), max(_MAX_STATES, r))
        order = min(2 * self.decomposition.signal_rank + 4, self.decomposition.rank, max_states)
        values = self.decomposition.singular_values
        # Directions far below the residual hold errors of interpolation, not poles.
        clear = int(np.sum(values > 0.03 * recovered.residual * values[0]))
        start = self.decomposition.model(min(order, clear + 4))
        fitted = fit_reference(
            self.observations, start, self.known, recovered.residual, max_states, self._rng()
        )
        # On noisy samples the recovered model may fit a little better, by fitting the noise.
        is_clean = recovered.residual < min(1e-3, fitted.residual / 10) and fitted.residual > 1e-10
        return recovered if is_clean else fitted

    def _is_unsure(self, reference: Reference, outcome: Outcome) -> bool:
        """Tell whether the truncation may have spent states on what the samples never saw."""
        if outcome.residual < 1.5 * reference.residual:
            return False  # what is left is mostly noise
        share = sampled_share(reference.system, self.observations)
        return (reference.uncertainty or 0) > 0.05 or share < 0.5

    def _is_exact(self, reference: Reference) -> bool:
        return reference.residual < max(1e-9, 3 * self.observations.precision)

    def _is_adequate(self, reference: Reference, r: int | None) -> bool:
        """Tell whether a recovered model is good enough at this order to skip least squares."""
        if self._is_exact(reference):
            return True
        if reference.residual > 1e-3:
            return False
        # With few modes least squares is cheap, so it runs unless it clearly cannot matter.
        # A leading part of the spectrum that is still falling halfway also means many.
        found = len(self.decomposition.singular_values)
        many = self.decomposition.signal_rank >= min(41, max(found // 2, 16))
        if r is None or r >= reference.system.n_states:
            return many and reference.residual < 1e-6
        truncation = self.observations.error(truncate(reference.system, r))
        return reference.residual < (0.5 if many else 0.05) * truncation

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)
