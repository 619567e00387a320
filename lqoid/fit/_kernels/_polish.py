"""The best fit of a given order, in the norm of the score."""

from collections.abc import Callable

import numpy as np

from lqoid.fit._kernels._local import FIRST_STEPS, SMALL_MODEL, TRIAL_STEPS, converged, improved
from lqoid.fit._kernels._modes import Modes
from lqoid.fit._kernels._moves import losses, propose, recastings
from lqoid.fit._kernels._prior import tamed
from lqoid.fit._kernels._problem import Fit, Problem
from lqoid.fit._kernels._screen import Screening
from lqoid.samples import Observations
from lqoid.system import LQOSystem

# Modes are exchanged for others at most this often, and while that takes this share off the cost.
_EXCHANGES, _WORTHWHILE = 4, 0.01
# An exchange takes one mode, and one more in every so many.
_EXCHANGED = 8
# A mode comes or goes for every so many states of the gap to the order; then the others adapt.
_BATCHES = 4


def polish(
    observations: Observations,
    screening: Screening,
    starts: list[LQOSystem],
    r: int,
    known: np.ndarray | None,
    *,
    residual: float,
    goal: float,
    rng: np.random.Generator,
) -> LQOSystem:
    """Minimise the residual over models of order up to `r`, from starts of any order.

    Parameters
    ----------
    known : the feedthrough, or None to fit it too.
    residual : about what is to be expected, which sets the say of the priors.
    goal : a residual at which to stop, so that a good start moves no further than it must.
    """
    D = np.zeros_like(starts[0].D) if known is None else known
    problem = Problem.of(observations, screening, D, residual)
    trusted = observations.without(screening.suspects)

    def is_done(fit: Fit) -> bool:
        return goal > 0 and trusted.error(fit.system()) <= goal

    modes = [problem.modes_of(start.A, start.B, start.C) for start in starts]
    best = best_of_order(
        [problem.solve(m, known is None) for m in modes], r, rng, is_done if goal else None
    )
    if is_done(best):
        return best.system()
    return tamed(best).with_problem(detail="exact").system()


def best_of_order(
    starts: list[Fit], r: int, rng: np.random.Generator, until: Callable[[Fit], bool] | None = None
) -> Fit:
    """Search among the fits of order up to `r`, from each start, `until` one will do."""
    is_done = until or (lambda fit: False)

    def filled(fit: Fit) -> Fit:
        while (room := r - fit.order) > 0 and not is_done(fit):
            more = propose(fit, max(1, room // _BATCHES), 0, rng, real_only=room == 1)
            if not len(more):
                break
            fit = improved(fit.at(fit.modes + more), TRIAL_STEPS, until=is_done)
        return fit

    plans = [(start, r) for start in starts]
    if r <= SMALL_MODEL and not until:
        plans.append((starts[0], min(r, 2)))  # growing from one mode finds other minima
    fits = []
    for start, size in plans:
        fits.append(filled(improved(_shrunk(start, size), TRIAL_STEPS, until=is_done)))
        if is_done(fits[-1]):
            return fits[-1]
    best = min(fits, key=lambda fit: fit.cost).normalized()
    for modes in recastings(best.modes) if r <= SMALL_MODEL else ():
        best = min(best, improved(best.at(modes), TRIAL_STEPS), key=lambda fit: fit.cost)
    for _ in range(0 if until else _EXCHANGES):
        more = propose(best, 1 + len(best.modes) // _EXCHANGED, 0, rng)
        if not len(more):
            break
        trial = _shrunk(improved(best.at(best.modes + more), FIRST_STEPS), r)
        trial = filled(improved(trial, TRIAL_STEPS))
        best, before = min(best, trial, key=lambda fit: fit.cost), best.cost
        if best.cost > (1 - _WORTHWHILE) * before:
            break
    return converged(best.normalized(), until=is_done)


def _shrunk(fit: Fit, order: int) -> Fit:
    """Remove the least useful modes, a few at a time, until at most `order` states are left."""
    while fit.order > order and len(fit.modes) > 1:
        count = max(1, (fit.order - order) // _BATCHES)
        kept = np.sort(np.argsort(losses(fit) / fit.modes.sizes)[count:])
        fit = fit.at(fit.modes[kept])
        if fit.order > order:
            fit = improved(fit, 2, ratio=_WORTHWHILE)
    if fit.order > order:
        fit = fit.at(Modes.normalized(-np.abs(fit.modes.poles) + 0j, fit.modes.directions))
    return fit
