"""From the reference to a model of a lower order, in the norm of the samples."""

from dataclasses import replace

import numpy as np

from lqoid.fit._doubts import POOR
from lqoid.fit._engine import Fit, fit_order, logger
from lqoid.fit._h2 import reduce_optimally
from lqoid.fit._kernels._comparison import compare
from lqoid.fit._kernels._coverage import sampled_range, sampled_share
from lqoid.fit._kernels._diagonal import has_diagonal
from lqoid.fit._kernels._objective import KernelObjective
from lqoid.fit._kernels._reference import Reference
from lqoid.fit._settings import Settings
from lqoid.quadbt import Decomposition
from lqoid.samples import Block, KernelEvaluator, Observations, lump_weights, relative_noise, spread
from lqoid.system import LQOSystem

# Noise moves a Hankel value by about this share of its own relative size times the largest.
_NOISE_FLOOR = 1 / 3
# The misfit of exact samples lies in the weakest states, and moves the others this much less.
_MISFIT_FLOOR = 0.01
# Balancing keeps the digits of every state while the Hankel values span no more than this.
_WELL_BALANCED = 1e-8
# The states below `tol` stay if a part of the samples would lose this many times `tol` of its size.
_TOL_SLACK = 100
# A `tol` above this asks for a rough model, and is obeyed as it is.
_ROUGH = 1e-4
# More states than the reference has are given only if misfit is this share of its residual, and
# their parameters are under this share of the values.
_MISFIT, _MOST_ASKED = 0.3, 0.2
# A fitted reference is reduced in the H2 norm while the samples hold this share of it. A measured
# response has stand-ins for all that lies beyond its band; h2 and time kernels extrapolate well.
_WHOLE_BAND, _WHOLE_KERNELS = 0.995, 0.5
# A response is smooth over the distance to its nearest pole, so this many lines to that will do.
_LINES_A_POLE = 6
# The priors are as firm as if this share of the truncation's error were noise.
_AS_NOISE = 0.1
# A pole is far beyond the band at this many times its top.
_FAR = 10


def count_above(values: np.ndarray, tol: float) -> int:
    """Return the number of singular values above `tol` times the first."""
    return max(int(np.count_nonzero(values > tol * values[0])), 1)


def reduce(
    reference: Reference,
    observations: Observations,
    settings: Settings,
    r: int | None,
    decomposition: Decomposition,
) -> tuple[LQOSystem, str]:
    """Return the model of order up to `r`, and the name of the refinement that made it."""
    whole, balanced, in_h2 = reference.system, reference.balanced, observations.weighting == "h2"
    is_optimal = settings.refine == "h2" or (in_h2 and settings.refine != "balance")
    method = "lsq" if reference.is_fitted else "h2" if is_optimal else "balance"
    noise = relative_noise(observations.blocks[-1]) if settings.may_fit else np.inf
    floor = min(reference.residual, max(noise, _MISFIT_FLOOR * reference.residual), 2 * POOR)
    floor *= 0.0 if reference.is_fitted else _NOISE_FLOOR
    order, trusted = (
        r or count_above(balanced.values, max(settings.tol, floor)),
        observations.without(reference.bad),
    )

    has_misfit = reference.comparison.misfit > _MISFIT * reference.residual
    has_room = order * sum(whole.D.shape) < _MOST_ASKED * observations.n_values
    if order > whole.n_states and reference.is_fitted and has_misfit and has_room and not in_h2:
        logger.info("The residual is more than noise, so the states asked for may lessen it.")
        return least_squares_of_order(
            reference, trusted, order, settings.feedthrough, decomposition
        ), method
    if order >= whole.n_states == count_above(balanced.values, _WELL_BALANCED):
        return balanced.system, method
    if r is None or order >= len(balanced.values):
        # Hankel values do not know that a small channel, or a low part of the band, counts too.
        allowed = max(_TOL_SLACK * max(settings.tol, floor), reference.comparison.worst_part)
        if settings.tol > _ROUGH or (
            compare(trusted, balanced.truncated(order)).worst_part <= allowed
        ):
            logger.info(
                "%d Hankel values lie above tol and round-off.", min(order, len(balanced.values))
            )
            return (
                reduce_optimally(balanced, order) if is_optimal else balanced.truncated(order)
            ), method
        if r is None or r >= whole.n_states:
            logger.info("Weak parts of the samples need all %d states.", whole.n_states)
            return whole, method
    is_suited = in_h2 and _suits_h2_reduction(reference, observations, settings)
    if settings.may_fit and (not is_suited or _keeps_stand_ins(reference, observations, order)):
        # Within a band, D stands for what lies beyond it. In the H2 norm it must be true.
        is_fixed = settings.feedthrough is not None or (in_h2 and not whole.D.any())
        logger.info("Least squares reduces %d states to %d.", whole.n_states, order)
        return least_squares_of_order(
            reference, observations, order, whole.D if is_fixed else None, decomposition
        ), "lsq"
    return (reduce_optimally(balanced, order) if is_optimal else balanced.truncated(order)), method


def _keeps_stand_ins(reference: Reference, observations: Observations, order: int) -> bool:
    """Tell whether balancing ranks highly what a stopped search has put far beyond the band."""
    if reference.limit is None or observations.domain != "frequency":
        return False
    fastest = np.abs(reference.balanced.truncated(order).poles).max()
    return bool(fastest > _FAR * sampled_range(observations)[1])


def _suits_h2_reduction(
    reference: Reference, observations: Observations, settings: Settings
) -> bool:
    """Tell whether a reduction in the H2 norm would spend no states on what was never measured."""
    if reference.uncertainty is None:
        return True
    if reference.uncertainty > POOR or (reference.system.D.any() and settings.feedthrough is None):
        return False
    enough = _WHOLE_BAND if observations.is_response else _WHOLE_KERNELS
    return sampled_share(reference.system, observations) > enough


def least_squares_of_order(
    reference: Reference,
    observations: Observations,
    r: int,
    known: np.ndarray | None,
    decomposition: Decomposition,
) -> LQOSystem:
    """Return the model of order `r` that is nearest to the reference at the samples.

    It starts from the reference's balanced truncation, and from QuadBT's model of that order.
    The weights are the norm's. Those of the noise have gone into the reference already. Beyond its
    order there is no better guess than the samples themselves, so they are fitted.
    """
    system, evaluator = reference.system, KernelEvaluator(reference.system, observations.domain)
    observations = replace(observations, derivatives=())
    if has_diagonal(observations) and r <= system.n_states:  # the reference has the whole table
        first, table = observations.blocks
        observations = replace(observations, blocks=(first, replace(table, precision=None)))
    if observations.is_response and r <= system.n_states:
        observations = replace(observations, blocks=(_thinned(observations.blocks[0], system),))
    blocks = [
        replace(x, values=evaluator.table(x.order, x.rows, x.columns) * x.seen)
        if r <= system.n_states
        else x
        for x in observations.blocks
    ]
    target, truncation = (
        replace(observations, blocks=tuple(blocks)),
        reference.balanced.truncated(r),
    )
    error = max(_AS_NOISE * min(target.error(truncation), 1), reference.residual, 1e-12)
    level = error**2 * sum(block.size for block in blocks) / target.n_values * target.parts
    variances = []
    for block in blocks:
        weights = np.outer(block.row_weights, block.column_weights)[:, :, None, None, None]
        if block.sample_weights is not None:
            weights = weights * np.where(block.seen, block.sample_weights, 1)
        variances.append(np.broadcast_to(level / weights, block.values.shape))
    none = [np.zeros(block.values.shape, bool) for block in blocks]
    objective = KernelObjective.of(target, variances, none, known)
    if any(block.sample_weights is not None for block in blocks):
        objective = replace(objective, order=r)
    guesses = [(truncation.A, truncation.B, truncation.C)]
    guesses.append(decomposition.dynamics(min(r, decomposition.rank)))
    starts = (objective.sections_of(*guess) for guess in guesses)
    return objective.system(fit_order([Fit.of(objective, start) for start in starts], r))


def _thinned(block: Block, system: LQOSystem) -> Block:
    """Keep the lines that resolve a model's response, with the weights of those between them."""
    lines = block.columns
    if block.precision is not None:
        return block
    nearest = np.abs(1j * lines[:, None] - system.poles).min(axis=1)
    counts = np.cumsum(np.minimum(_LINES_A_POLE * np.gradient(lines) / nearest, 1))
    kept = np.union1d(np.unique(np.floor(counts + 1e-6), return_index=True)[1], len(lines) - 1)
    if len(kept) < _LINES_A_POLE * system.n_states:
        kept = np.union1d(kept, spread(len(lines), _LINES_A_POLE * system.n_states))
    weights = lump_weights(lines, block.column_weights, lines[kept])
    return replace(block.rearranged((np.zeros(1, int), kept)), column_weights=weights)
