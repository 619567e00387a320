"""The best estimate of the system itself, from which the model of every order is made.

At the numerical rank of H, QuadBT gives back the system behind clean samples, whatever the weights.
Noisy samples are fitted by maximum likelihood, from QuadBT's poles.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lqoid.fit._balance import Balanced
from lqoid.fit._doubts import POOR
from lqoid.fit._engine import Fit, Sections, logger
from lqoid.fit._kernels._comparison import Comparison, compare, swings
from lqoid.fit._kernels._coverage import sampled_range, sampled_share
from lqoid.fit._kernels._search import search
from lqoid.fit._kernels._selection import supported
from lqoid.fit._stability import stabilize
from lqoid.quadbt import PRECISION_MARGIN, ROUND_OFF, Decomposition
from lqoid.samples import SAMPLED_SHARE, Observations, Weighting
from lqoid.system import LQOSystem

# A model is exact if its residual is below the first number, and in no part above the second.
_EXACT, _EXACT_PART = 1e-8, 1e-4
# Where round-off begins in H is not known, so the orders at these relative levels are tried too.
_CUT_LEVELS = (1e-11, 1e-9, 1e-7)
# With more parameters than this share of the values, the full rank would fit noise and all.
INTERPOLATING = 0.7
# Above this order, trying the full rank of noisy data costs too much.
_CHEAP_ORDER = 320
# Lower orders are spared if the residual is within this factor of the last relative singular value
# kept, and below this bound.
_ORDER_SLACK, _MOST_ACCEPTED = 100, 1e-4
# A search that ends above this share of its limit may have been stopped by it.
_NEAR_THE_LIMIT = 0.75


@dataclass(frozen=True)
class Reference:
    """A model with all the states that the samples support.

    Attributes
    ----------
    system, balanced : the model as it was found, and balanced. That loses any state that is
        round-off beside the strongest.
    residual : its relative error on the samples.
    comparison : that error by channel and part of the band, and the noise.
    weighting : the norm of those errors.
    uncertainty : the relative H2 error that the noise may cause, or else that over the samples'
        range, where it claims no more. None if it was not fitted to noise.
    draws : other models that the noise allows, each moved only `NUDGE` of the way.
    scatter : their relative distance between the samples, for each kernel and output.
    bad : for each block of the samples, those that were left out; empty if none were sought.
    moved, dropped : the unstable poles that were mirrored in it, and removed from it.
    limit : the order at which the search for its modes was stopped; None if it found them all.
    """

    system: LQOSystem
    balanced: Balanced
    residual: float
    comparison: Comparison
    weighting: Weighting
    uncertainty: float | None = None
    bad: tuple[np.ndarray, ...] = ()
    moved: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    dropped: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    limit: int | None = None
    draws: tuple[LQOSystem, ...] = ()
    scatter: np.ndarray | float = 0.0

    @classmethod
    def of(
        cls,
        system: LQOSystem,
        observations: Observations,
        bad: tuple[np.ndarray, ...] = (),
        **rest: Any,
    ) -> "Reference":
        """Balance a stable model, and hold it against the samples that are not `bad`."""
        trusted = observations.without(bad)
        floor = max(ROUND_OFF, PRECISION_MARGIN * observations.precision)
        comparison = compare(trusted, system)
        is_known = comparison.is_whole or comparison.residual < _EXACT
        residual = comparison.residual if is_known else trusted.error(system)
        balanced = Balanced.of(system, floor)
        return cls(system, balanced, residual, comparison, observations.weighting, bad=bad, **rest)

    @property
    def is_fitted(self) -> bool:
        """Whether it was fitted through noise, and not recovered."""
        return self.uncertainty is not None

    def is_given_by(self, system: LQOSystem) -> bool:
        """Tell whether a model is this one, as it was found or balanced without a loss."""
        is_whole = self.balanced.system.n_states == self.system.n_states
        return system is self.system or (is_whole and system is self.balanced.system)

    def is_exact(self, observations: Observations) -> bool:
        """Tell whether it reproduces every part of the samples, and not for want of samples."""
        level = PRECISION_MARGIN * observations.precision
        return (
            self.residual < max(_EXACT, level)
            and self.comparison.worst_part < max(_EXACT_PART, level)
            and self.system.n_states * sum(self.system.D.shape) < observations.n_values
            and not swings(self.system, observations)
        )


def recover(
    decomposition: Decomposition, observations: Observations, limit: float
) -> Reference | None:
    """Return the stable high-order QuadBT model that fits best; None above the `limit`."""
    values, orders = decomposition.singular_values, {decomposition.signal_rank}
    n_parameters = decomposition.rank * sum(decomposition.D.shape)
    if decomposition.rank <= _CHEAP_ORDER and n_parameters < INTERPOLATING * observations.n_values:
        orders.add(decomposition.rank)
    # The last directions may be round-off, whose spurious poles spoil the stable part.
    orders |= {min(max(orders), int(np.sum(values > level * values[0]))) for level in _CUT_LEVELS}
    best, error = None, observations.coarse().error
    for order in sorted(orders, reverse=True):
        stable = stabilize(decomposition.model(order), error)
        residual = error(stable.system)
        if best is None or residual < best[0]:
            best = residual, stable
        allowed = min(_MOST_ACCEPTED, _ORDER_SLACK * values[order - 1] / values[0])
        if residual < max(_EXACT / 10, allowed):
            break
    assert best is not None
    residual, (system, moved, dropped) = best[0], vars(best[1]).values()
    logger.info("QuadBT's model of %d states leaves a residual of %.1e.", system.n_states, residual)
    if residual > limit:
        return None
    return Reference.of(system, observations, moved=moved, dropped=dropped)


def fit_reference(
    starts: list[Fit],
    most: int,
    observations: Observations,
    may_leave_h2: bool,
    rng: np.random.Generator,
) -> Reference:
    """Fit up to `most` states by maximum likelihood.

    If it `may_leave_h2`, the norm turns uniform where the band proves not to tell the H2 norm.
    """
    path: list[Sections] = []
    fit = search(starts, most, path)
    # A search that was stopped has stand-ins beyond the band, which no reduced model will keep.
    limit = most if fit.order > _NEAR_THE_LIMIT * most else None
    drawn = supported(fit, path, observations, rng)
    system, bad, draws = drawn.system, fit.objective.as_given(fit.objective.bad), drawn.draws
    is_in_band = limit is not None and observations.domain == "frequency"
    doubt = float(drawn.between.max()) if is_in_band else drawn.overall
    if may_leave_h2 and (doubt > POOR or not _tells_h2_norm(system, observations.without(bad))):
        logger.info("The band does not tell the H2 norm, so every sample counts alike.")
        observations = observations.weighted("uniform")
    reference = Reference.of(
        system,
        observations,
        bad,
        uncertainty=doubt,
        limit=limit,
        draws=draws,
        scatter=drawn.between,
    )
    misfits = np.maximum(reference.comparison.misfits, drawn.bias)
    reference = replace(reference, comparison=replace(reference.comparison, misfits=misfits))
    logger.info(
        "Least squares with %d states leaves a residual of %.1e, with noise of %.1e.",
        system.n_states, reference.residual, reference.comparison.noise_level,
    )  # fmt: skip
    return reference


def _tells_h2_norm(system: LQOSystem, observations: Observations) -> bool:
    """Tell whether a response lies within its band, and stands out of the noise in the H2 norm."""
    return (
        np.abs(system.poles).max() < sampled_range(observations)[1]
        and sampled_share(system, observations) > SAMPLED_SHARE
        and observations.error(system) < 2 * POOR
    )
