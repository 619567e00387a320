"""The fit of all the modes that stand out of the noise, and that of a given order."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lqoid.fit._engine import (
    Fit,
    Sections,
    capacity,
    converged,
    criterion,
    descend,
    fit_order,
    logger,
    penalty,
    search_penalty,
    select_order,
)
from lqoid.fit._power._factor import factor_of, factorised
from lqoid.fit._power._noise import PowerNoise, blur_factors, norm_variances
from lqoid.fit._power._objective import PowerObjective
from lqoid.fit._power._relocation import relocated
from lqoid.fit._power._start import Start
from lqoid.system import LQOSystem

# The orders of QuadBT's models that are tried as a start grow by this factor, until so many in a
# row beyond the last order here have failed to gain.
_GROWTH, _PATIENCE, _FIRST_ORDERS = 1.4, 2, 8
# A large start may share a mode between two poles, which elimination does not undo. So beyond this
# order it must leave this many times less than a smaller one.
_LARGE_ORDER, _CONVINCING = 32, 5.0
# The small starts are relocated this many times. More gain nothing that a descent would not.
_RELOCATIONS = 2
# The steps and the relative tolerance of the descent on the modulus.
_FACTORING = (20, 1e-3)
# No pole counts as chosen among fewer places, so that the low edge of an FFT buys none.
_FEWEST_PLACES = 64
# In a reduction, the priors weigh as if the power were known no better than this.
_AS_NOISE = 1e-3


class _PowerFit(Fit):
    """A fit in which a pole among the first of many even lines pays less than one further up.

    A state pays for the places among which its pole was chosen. Poles are as likely in one decade
    as in another, and the first decades of such a grid have few places.
    """

    def surcharges(self, sections: Sections) -> np.ndarray:
        objective = self.objective
        lines = objective.region.points[objective.region.points > 0]
        gaps = np.interp(sections.frequency, lines, np.gradient(lines))
        places = np.maximum(
            sections.frequency / gaps * np.log(lines[-1] / lines[0]), _FEWEST_PLACES
        )
        paid = search_penalty(objective, np.minimum(places, objective.n_values))
        return (1 + sections.is_pair) * (paid - search_penalty(objective, objective.n_values))


def search(objective: PowerObjective, start: Start, most: int) -> Fit:
    """Choose the order, up to `most`, and decide on the feedthrough.

    Noise gets a minimum phase too, and then looks like modes. So all is judged on the power.
    """
    fit = select_order(list(_starts(objective, start, most)), capacity(objective, most))
    fit = converged(fit.reweighted())
    if fit.objective.has_feedthrough:
        without = fit.under(replace(fit.objective, has_feedthrough=False))
        # A feedthrough takes a state of the model, and so must pay as one does.
        price = penalty(fit.objective, fit.order + 1) - penalty(fit.objective, fit.order)
        without = converged(without, goal := fit.cost * np.exp(price / fit.usual_cost))
        logger.info("The readings show %s feedthrough.", "no" if without.cost < goal else "a")
        fit = without if without.cost < goal else fit
    return fit


def _starts(objective: PowerObjective, start: Start, most: int) -> Iterator[Fit]:
    """Yield ever better fits with the poles of QuadBT's models of rising order."""
    most, best, idle = capacity(objective, min(start.decomposition.rank, most)), None, 0
    orders = np.round(_GROWTH ** np.arange(2, np.log(most) / np.log(_GROWTH))).astype(int)
    for order in sorted({*orders, min(start.decomposition.signal_rank, most), most}):
        fit: Fit = _PowerFit.of(objective, start.sections(order))
        fit = _relocated(fit) if order <= _FIRST_ORDERS else fit
        margin = _CONVINCING if order > _LARGE_ORDER else 0
        if best is None or (criterion(fit) < criterion(best) and margin * fit.cost < best.cost):
            best, idle = fit, 0
            yield fit
        elif (idle := idle + (order > _FIRST_ORDERS)) == _PATIENCE:
            return


def _relocated(fit: Fit) -> Fit:
    """Return the fit after a few relocations of its poles, if that is better."""
    objective, sections = fit.objective, fit.sections
    roots = np.sqrt(objective.likelihood.weights(objective.noise.sizes))
    for _ in range(_RELOCATIONS):
        sections = relocated(sections, objective.region, objective.samples.values, roots)
    return min(fit, fit.at(sections), key=lambda x: x.cost)


def sharpened(fit: Fit) -> Fit:
    """Refit to readings from which the blur of their spectral window is taken."""
    objective, (solution,) = fit.objective, fit.solutions
    if objective.noise.inflation == 1:
        return fit
    values = objective.samples.values / blur_factors(solution.power, objective.noise.inflation)
    samples = replace(objective.samples, values=values)
    return converged(fit.under(replace(objective, samples=samples)))


def likeliest_factor(fit: Fit) -> LQOSystem:
    """Return the z whose power is nearest to that of a fit, as the noise has it.

    A power may have saved a state by going below zero beyond the band. Then z needs that state.
    """
    objective, best = fit.objective, _modulus(fit, fit.sections)
    price = penalty(objective, fit.order + 1) - penalty(objective, fit.order)
    variance, omega = fit.cost / fit.usual_cost, objective.samples.omega
    if _distance(best) > variance:
        best = descend(best, *_FACTORING)
    if _distance(best) > price * variance and fit.order <= _LARGE_ORDER:
        poles, split = -omega[omega > 0][[0, -1]] + 0j, fit.sections.split()
        more = (split + Sections.of_modes(x, np.ones((1, 1), complex)) for x in poles[:, None])
        trials = (descend(_modulus(fit, x.joined()), *_FACTORING) for x in more)
        larger = min(trials, key=_distance)
        best = larger if _distance(larger) + price * variance < _distance(best) else best
    return factor_of(best)


def factor_at_poles(fit: Fit) -> LQOSystem:
    """Return that z without moving the poles."""
    return factor_of(_modulus(fit, fit.sections))


def _modulus(fit: Fit, sections: Sections) -> Fit:
    """Fit a z with these sections to the root of a fitted power."""
    noise, (solution,) = fit.objective.noise, fit.solutions
    # Within the noise of zero, the gain has the deviation of the root of the noise.
    sizes = np.maximum(noise.sizes, np.sqrt(noise.variances))
    weights = 4 * sizes * fit.objective.likelihood.weights(noise.sizes)
    start = solution if sections is fit.sections else fit.at(sections).solutions[0]
    return factorised(start, solution.power, weights, fit.cost)


def _distance(modulus: Fit) -> float:
    return float(sum(x.cost for x in modulus.solutions))


def factor_of_order(
    objective: PowerObjective, power: np.ndarray, starts: list[Sections], order: int, error: float
) -> LQOSystem:
    """Return the z of this order that is nearest to the readings in their norm.

    They are near a `power`, to this relative `error`.
    """
    samples, none = objective.samples, np.zeros(power.shape, bool)
    sizes = np.maximum(power, np.finfo(float).eps * power.max(axis=1, keepdims=True))
    variances = norm_variances(sizes, objective.weighting)
    variances *= (2 * max(error, _AS_NOISE)) ** 2 * np.mean(sizes**2 / variances, axis=1)[:, None]
    noise = PowerNoise(sizes, variances, 0.0 * none, none, none)
    objective = replace(objective, noise=noise)
    fit = fit_order([Fit.of(objective, sections) for sections in starts], order)
    modulus = factorised(
        fit.solutions[0], samples.values, 4 * sizes / variances * samples.seen, 0.0
    )
    return factor_of(descend(modulus, *_FACTORING))
