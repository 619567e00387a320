"""The maximum-likelihood fit of all the modes that stand out of the noise."""

from dataclasses import replace

import numpy as np

from lqoid.fit._engine import (
    Fit,
    Sections,
    capacity,
    converged,
    criterion,
    logger,
    penalty,
    rival_starts,
    select_order,
    squares,
)
from lqoid.fit._kernels._objective import KernelObjective
from lqoid.quadbt import Decomposition
from lqoid.samples import Observations
from lqoid.system import LQOSystem

# Until there is a residual, the noise is taken for this small, so that the priors have little say.
_FIRST_NOISE = 1e-4
# The orders of QuadBT's models that are tried as a start grow by this factor.
_GROWTH = 1.4
# A higher order may only follow the loudest noise, so it must leave this many times less. Beyond
# the floor of the singular values so many may fail at that, once the relative residual is below
# this.
_CONVINCING, _PATIENCE, _UNEXPLAINED = 2.0, 2, 0.3
# The start at the widest gap in the singular values may have parameters for this share of the
# values, since QuadBT finds the poles of exact samples without a search.
_MOST_OF_A_START = 0.9
# The noise need not be estimated again while the cost is above this share of what it then was.
_UNCHANGED = 0.9


def starts(
    observations: Observations,
    suspects: tuple[np.ndarray, ...],
    decomposition: Decomposition,
    known: np.ndarray | None,
    most: int,
) -> list[Fit]:
    """Return the best fits with the poles of QuadBT's models of rising order, stable or not.

    Forward selection alone would miss a delay, each of whose modes alone looks like noise.
    """
    objective = _levelled(observations, suspects, known)
    most, floor = min(decomposition.rank, most), decomposition.signal_rank
    values = decomposition.singular_values[: capacity(objective, most, _MOST_OF_A_START) + 1]
    with np.errstate(divide="ignore"):  # a lone pulse has values of exactly zero
        at_gap = 1 + int(np.argmax(np.append(values[:-1] / values[1:], 0)))
    most = capacity(objective, most)
    orders = np.round(_GROWTH ** np.arange(2, np.log(most) / np.log(_GROWTH)))
    found: list[Fit] = []
    lowest = np.inf
    idle, unexplained = 0, (_UNEXPLAINED / _FIRST_NOISE) ** 2 * objective.n_values
    for order in sorted({*orders.astype(int), at_gap, min(floor, most), most}):
        fit = Fit.of(objective, objective.sections_of(*decomposition.dynamics(order)))
        is_better = not found or (
            _CONVINCING * fit.cost < lowest and criterion(fit) < criterion(found[-1])
        )
        if is_better and _CONVINCING * (cost := _cross_validated(fit)) < lowest:
            found, idle, lowest = [*found, fit], 0, cost
        elif (idle := idle + (order > floor and lowest < unexplained)) == _PATIENCE:
            break
    logger.info("Of QuadBT's models of up to %d states, that of %d is best.", most, found[-1].order)
    return rival_starts(found)  # each holds a residual as large as the samples


def _cross_validated(fit: Fit) -> float:
    """Return the cost with each sample predicted from the others, for the fit's poles.

    A jump or a delay would fail that test. So it is only for a table or for uneven times, which a
    start can span with wrong poles, and not for a start that reproduces them.
    """
    objective = fit.objective
    can_be_spanned = objective.last_kernel == 2 or objective.region.confuses_poles
    if fit.cost < objective.n_values or not can_be_spanned:
        return fit.cost
    # M is symmetric, so the longer argument of a table tells it for both.
    sides = (
        max(x.regressions, key=lambda x: x.basis.n_samples) for x in fit.solutions if x.regressions
    )
    return fit.cost + sum(x.left_out()[..., x.basis.is_sample].sum() for x in sides)


def search(starts: list[Fit], most: int, path: list[Sections]) -> Fit:
    """Choose the order, decide on the feedthrough, and converge under each sample's own weight."""
    objective = starts[0].objective
    # M has an entry for every two states, so a large start can span much of any table.
    options = {"reach": np.inf} if objective.last_kernel == 2 else {}
    fit = select_order(starts, capacity(objective, most), path, **options)
    if fit.objective.has_feedthrough:
        without = fit.under(replace(fit.objective, has_feedthrough=False))
        # In the H2 norm a false D is an infinite error, so it must pay as a pair of poles does.
        price = penalty(fit.objective, fit.order) - penalty(without.objective, fit.order)
        goal = fit.cost * np.exp((price + 2 * np.log(fit.objective.n_values)) / fit.usual_cost)
        without = without if without.cost < goal else converged(without, goal)
        logger.info("The samples show %s feedthrough.", "no" if without.cost < goal else "a")
        fit = without if without.cost < goal else fit
    return converged(_finally_weighted(fit))


def restored(
    observations: Observations,
    system: LQOSystem,
    bad: tuple[np.ndarray, ...],
    known: np.ndarray | None,
) -> Fit:
    """Return the fit that gave a model, weighted by the noise that it leaves."""
    objective = _levelled(observations, bad, known if system.D.any() else system.D)
    fit = Fit.of(objective, objective.sections_of(system.A, system.B, system.C))
    return _finally_weighted(fit.reweighted().reweighted())


def _finally_weighted(fit: Fit) -> Fit:
    is_noisy = fit.cost > 2 * fit.objective.round_off  # exact samples need no finer weights
    objective = replace(fit.objective, is_final=is_noisy)
    if fit.order == objective.order and fit.cost > _UNCHANGED * fit.usual_cost:
        return fit.under(objective)
    return replace(fit, objective=objective).reweighted()


def _levelled(
    observations: Observations, bad: tuple[np.ndarray, ...], known: np.ndarray | None
) -> KernelObjective:
    """Return the objective in which every channel counts alike, however small it is."""
    variances = []
    for block in observations.without(bad).every:
        weights = block.sample_weights
        shape = (
            np.ones(block.values.shape) if weights is None else 1 / np.where(weights, weights, 1)
        )
        level = np.mean(squares(block.values) / shape, axis=(0, 1))
        variances.append(_FIRST_NOISE**2 * shape * np.where(level > 0, level, level.max() or 1))
    return KernelObjective.of(observations, variances, bad, known)
