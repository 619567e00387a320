"""The last decisions of a fit to kernels, once its modes are found."""

from dataclasses import replace

import numpy as np

from lqoid._sharing import Request
from lqoid.fit._kernels._growth import KernelMoves, of_best_order, settled
from lqoid.fit._kernels._local import (
    FIRST_STEPS,
    MEDIUM_MODEL,
    SMALL_MODEL,
    TRIAL_STEPS,
    converged,
    improved,
)
from lqoid.fit._kernels._moves import (
    chance,
    without_weak_modes,
)
from lqoid.fit._kernels._polish import best_of_order
from lqoid.fit._kernels._prior import tamed
from lqoid.fit._kernels._problem import Fit
from lqoid.fit._kernels._start import capacity
from lqoid.fit._order import price_of_order

# Modes that may be mere noise are allowed up to this share of what the samples could bear.
_SPARE = 1 / 3
# In the H2 norm a false D is an infinite error, so it must be this share of the response at the top
# of the band, or this many times beyond chance, as it is only if it is exact.
_TELLING_FEEDTHROUGH, _EXACT_FEEDTHROUGH = 0.1, 1e6
# It must also be this many times beyond chance once the poles have moved to make up for it.
_SURE_FEEDTHROUGH = 3


def finished(fit: Fit, moves: KernelMoves, max_states: int) -> Fit:
    """Decide on D and the bad samples, and converge on the samples as they are."""
    if (rescreened := fit.without_bad_table_samples()) is not fit:
        fit = of_best_order(settled(rescreened), moves, max_states, None)
    fit = _with_doubted_peaks(fit)
    if fit.feedthrough:
        fit = _decide_feedthrough(fit)
    fit = without_weak_modes(converged(fit.with_problem(detail="finish").reweighted()))
    return tamed(fit).with_problem(detail="exact")


def padded(fit: Fit, order: Request, rng: np.random.Generator) -> Fit:
    """Add modes up to an order that was asked for, if they are worth it though not beyond chance.

    Within a band that does little harm, and few samples prove nothing of a mode either way.
    """
    most = min(SMALL_MODEL, int(_SPARE * capacity(fit.problem)))
    if fit.order >= most or not order.exceeds(fit.order) or order.exceeds(most):
        return fit
    larger = tamed(best_of_order([fit], order.exactly(), rng).under(fit.problem))
    price = price_of_order(larger.order) - price_of_order(fit.order)
    return larger if larger.misfit < np.exp(-price) * fit.misfit else fit


def _with_doubted_peaks(fit: Fit) -> Fit:
    """Give the samples on a narrow peak, which the others call for, a chance to be right."""
    response, poles = fit.problem.response, fit.modes.poles
    if response is None or response.domain == "time" or not response.bad.any():
        return fit
    widths = fit.problem.region.resolution(poles.imag)
    distances = np.abs(1j * response.points[:, None] - poles)
    doubted = response.bad & np.any(distances < 2 * widths, axis=1)[:, None, None]
    if not doubted.any():
        return fit
    mended = np.where(doubted, response.values, response.mended)
    trusting = replace(response, bad=response.bad & ~doubted, mended=mended)
    trial = converged(fit.with_problem(response=trusting))
    allowed = fit.cost + response.inflation * chance(fit, response.parts * int(doubted.sum()))
    return trial if trial.cost < allowed else fit


def _decide_feedthrough(fit: Fit) -> Fit:
    """Keep D if it pays for its parameters; in the H2 norm, only if it is beyond all doubt."""
    problem, response = fit.problem, fit.problem.response
    assert response is not None
    price = response.inflation * float(chance(fit, problem.known.size))
    without = problem.solve(fit.modes, False)
    loss = without.cost - fit.cost
    without = improved(
        without, TRIAL_STEPS if fit.order <= MEDIUM_MODEL else FIRST_STEPS // 2, gain=1
    )
    in_h2 = problem.observations.weighting == "h2"
    if without.cost - fit.cost < (_SURE_FEEDTHROUGH * price if in_h2 else 2 * problem.known.size):
        return without
    if not in_h2 or loss > _EXACT_FEEDTHROUGH * price:
        return fit
    coefficients = fit.solutions[0].coefficients
    top = np.linalg.norm(response.fitted(fit.modes, coefficients, response.points[-1:]))
    return (
        fit if np.linalg.norm(coefficients[fit.order :]) > _TELLING_FEEDTHROUGH * top else without
    )
