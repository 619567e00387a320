"""The fit of all that stands out of the noise."""

import numpy as np

from lqoid._sharing import Request
from lqoid.fit._balance import Reference, balanced
from lqoid.fit._doubts import POOR
from lqoid.fit._kernels._finish import finished, padded
from lqoid.fit._kernels._growth import KernelMoves, of_best_order, settled
from lqoid.fit._kernels._local import MEDIUM_MODEL
from lqoid.fit._kernels._moves import (
    freedom,
)
from lqoid.fit._kernels._prior import band_share, modest_output_map
from lqoid.fit._kernels._problem import Fit, Problem
from lqoid.fit._kernels._screen import Screening
from lqoid.fit._kernels._start import Ladder, capacity
from lqoid.fit._kernels._uncertainty import uncertainty
from lqoid.fit._order import grow
from lqoid.fit._smoothing import smoothed
from lqoid.quadbt import ROUND_OFF, Decomposition
from lqoid.samples import SAMPLED_SHARE, Observations

# With parameters for this share of the values, a start may owe its fit to them alone.
_CROWDED = 0.05
# Until there is a residual, the noise is taken for this small, so that no prior has a say.
_FIRST_NOISE = 1e-6
# A relative uncertainty that calls for another search, from a smaller start.
_TANGLED = 0.2
# Of the searches whose residual is within this factor of the least, the surest wins.
_AS_GOOD = 1.25


def fit_reference(
    observations: Observations,
    screening: Screening,
    decomposition: Decomposition,
    known: np.ndarray | None,
    *,
    max_states: int,
    wanted: Request,
    may_leave_h2: bool,
    rng: np.random.Generator,
) -> Reference:
    """Fit the modes that the samples show, by maximum likelihood.

    Parameters
    ----------
    decomposition : its models, stable or not, give the first guess of the poles.
    known : the feedthrough, or None to estimate it where the samples show one.
    wanted : the order up to which any mode beyond chance is worth adding.
    may_leave_h2 : whether the fit may turn to the uniform norm, should the H2 norm be unknowable.
    """
    D = np.zeros_like(decomposition.D) if known is None else known
    problem = Problem.of(observations, screening, D, _FIRST_NOISE)
    shows_feedthrough = observations.domain == "frequency" and problem.response is not None
    max_states = min(capacity(problem), max_states)
    ladder = Ladder.of(problem, decomposition, known is None and shows_feedthrough, max_states)

    def search(start: Fit) -> Reference:
        moves, seen_as = KernelMoves(rng), observations
        fit = of_best_order(settled(start.reweighted()), moves, max_states, wanted)
        if may_leave_h2 and _leaves_h2_open(fit, observations, rng):
            seen_as = observations.weighted("uniform")
            fit = fit.with_problem(observations=fit.problem.observations.weighted("uniform"))
        fit = finished(fit, moves, max_states)
        doubt = uncertainty(fit, rng)
        if seen_as.weighting != "h2":
            fit = padded(fit, wanted, rng)
        system, bad = fit.as_system(*modest_output_map(fit)), fit.problem.bad
        reference = Reference(
            *balanced(system, ROUND_OFF),
            seen_as.without(bad).error(system),
            uncertainty=doubt,
            bad=bad,
            is_complete=moves.exhausted and seen_as.weighting == "h2",
            weighting=seen_as.weighting,
            may_merge=fit.problem.bins is not None,
        )
        return smoothed(reference, seen_as, system)

    found: list[Reference] = []
    for start in ladder.starts():
        found.append(last := search(_uncrowded(start, ladder, rng)))
        is_cheap = last.system.n_states <= MEDIUM_MODEL
        is_sure = (last.uncertainty or 0) < _TANGLED or last.weighting != observations.weighting
        if is_sure or not is_cheap:
            break
    least = min(option.residual for option in found)
    rivals = [option for option in found if option.residual <= _AS_GOOD * least]
    best = min(rivals, key=lambda option: option.uncertainty or 0)
    if ladder.refutes(best.residual):  # the weights took some of the response for noise
        even = search(ladder.best.with_problem(is_even=True))
        return min(best, even, key=lambda option: option.residual)
    return best


def _leaves_h2_open(fit: Fit, observations: Observations, rng: np.random.Generator) -> bool:
    """Tell whether the samples decay, but not so far as to tell the H2 norm."""
    if observations.is_linear:
        return band_share(fit) < SAMPLED_SHARE or uncertainty(fit, rng) > POOR
    # Where it is noise that leaves the norm of h2 open, the norm stays, and so does the warning.
    trusted = observations.without(fit.problem.bad)
    return uncertainty(fit, rng) > POOR and trusted.error(fit.system()) < POOR


def _uncrowded(start: Fit, ladder: Ladder, rng: np.random.Generator) -> Fit:
    """Return a small fit in place of a large start that does no more than follow its noise.

    Where the noise is very uneven, a large model fits its loudest part, and so hides it.
    """
    limit, count = min(start.order // 2, MEDIUM_MODEL), start.problem.n_values
    if limit < 2 or freedom(start) < _CROWDED * count:
        return start
    if ladder.refutes(ladder.error(ladder.below(limit))):
        return start
    small, _ = grow(KernelMoves(rng), settled(ladder.rungs[0].reweighted()), limit, patience=1)
    gain = np.log(small.misfit / max(start.under(small.problem).misfit, np.finfo(float).tiny))
    is_needed = count * gain > (freedom(start) - freedom(small)) * np.log(count)
    return start if is_needed or ladder.refutes(ladder.error(small)) else small
