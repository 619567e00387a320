"""The one rule for the order: stepwise selection of sections under one criterion.

Forward selection adds the candidates with the largest score statistics. Backward elimination
removes the sections with the least Wald statistics. `criterion` judges both.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from lqoid._support import progress
from lqoid.fit._engine._descent import descend
from lqoid.fit._engine._fit import AnyFit, Fit, Objective
from lqoid.fit._engine._moves import by_weakness, grown, without_weakest
from lqoid.fit._engine._sections import Sections

logger = logging.getLogger("lqoid.fit")

# With this factor on the logarithm in the penalty, noise buys a mode in about one fit of a hundred.
_SEARCH_PENALTY = 1.3
# The parameters may be this share of the values, which leaves the rest to show the noise.
_MOST_PARAMETERS = 0.6
# The small-sample correction stops growing once only this share of the values is left. No noise is
# fitted well enough to pay that much, but exact samples are.
_LEAST_LEFT = 0.2
# Measurements hold detail without end, so a round of the search is idle unless each state that it
# adds takes this share off the squared error. The search ends after so many idle rounds in a row.
_WORTH_A_STATE, _PATIENCE = 0.005, 2
# Rounds may trade sections without adding any, so their number is bounded too.
_MOST_ROUNDS = 40
# A round adds or removes one section, and one more for every so many.
_SECTIONS_FOR_ONE_MORE = 3
# The steps and the relative tolerance of a descent: during the search, at its end, and at a given
# order, where a misfit leaves long, curved valleys.
_TRIAL, _FINAL, _THOROUGH = (8, 3e-3), (20, 1e-4), (100, 1e-5)
# Beyond this order steps are dear, and one section more or less hardly matters. So the last descent
# is no finer than the others, and no section is removed on trial.
_SMALL_ORDER = 32
# A start of up to this order has too few poles to span the data with wrong ones.
_TINY_ORDER = 12
# A small model is a rival to a large start if it leaves less than this many times its cost.
_WITHIN_REACH = 4.0


def penalty(objective: Objective, order: int) -> float:
    """Return the chi-square that a model of this order must gain.

    That is 2 for each parameter, as in Akaike's criterion, and more as the parameters use up the
    values, as in its corrected form. As far as the residual is noise, a state also pays about the
    logarithm of the number of values, since its pole was chosen among that many.
    """
    count, n = objective.n_parameters(order), objective.n_values
    searched = order * search_penalty(objective, n)
    return float(2 * count / max(1 - count / n, _LEAST_LEFT) + searched)


def search_penalty(objective: Objective, places: float | np.ndarray) -> np.ndarray:
    """Return what a state pays for a pole that was chosen among so many places."""
    return _SEARCH_PENALTY * objective.noise_share * np.log(places)


def criterion(fit: Fit) -> float:
    """Return minus twice the log-likelihood at an unknown noise level, plus the penalty."""
    charges = penalty(fit.objective, fit.order) + fit.surcharges(fit.sections).sum()
    return float(fit.usual_cost * np.log(fit.cost) + charges)


def capacity(objective: Objective, most: int, share: float = _MOST_PARAMETERS) -> int:
    """Return the highest order up to `most` whose parameters are at most a share of the values."""
    allowed = share * objective.n_values
    return max(1, sum(objective.n_parameters(order) <= allowed for order in range(1, most + 1)))


def converged(fit: AnyFit, goal: float = np.inf) -> AnyFit:
    """Descend to the minimum, unless that would not get below the cost `goal`."""
    return descend(fit, *_FINAL, goal) if fit.order <= _SMALL_ORDER else _tried(fit, goal)


def select_order(
    starts: Sequence[AnyFit],
    most: int,
    path: list[Sections] | None = None,
    reach: float = _WITHIN_REACH,
) -> AnyFit:
    """Return the fit of up to `most` states with the least criterion, under its own noise.

    Parameters
    ----------
    starts : fits of rising order, of which the last is best. A large one may fit by spanning the
        data with poles that are all wrong, so a search among small models comes first.
    most : the highest order that the search may grow to.
    path : receives the sections of each fit that was the best at its time.
    reach : that search is spared if its start leaves this many times the cost of the large one.
    """
    *small, large = rival_starts(starts)
    path = [] if path is None else path
    if small and (fit := _settled(small[0])).under(large.objective).cost < reach * large.cost:
        fit = _searched(fit, min(_SMALL_ORDER, most), path)
        rival, is_done = fit.at(large.sections), fit.order < _SMALL_ORDER - 1
        # A search that has ended by itself leaves mostly noise, which a large start may follow.
        if criterion(fit) < criterion(rival) or (is_done and fit.cost < 2 * rival.cost):
            return fit if is_done else _searched(fit, most, path)
    return _searched(_settled(large), most, path)


def rival_starts(starts: Sequence[AnyFit]) -> list[AnyFit]:
    """Return the starts that `select_order` uses: the last, after a small one if that is large."""
    limit = min(_SMALL_ORDER, starts[-1].order)
    small = [start for start in starts if start.order <= limit // 2 and limit > _TINY_ORDER]
    return [*small[-1:], starts[-1]]


def _searched(start: AnyFit, most: int, path: list[Sections]) -> AnyFit:
    best = fit = start = pruned(_merged(start))
    idle = 0
    path.append(best.sections)
    for _ in progress(range(_MOST_ROUNDS), "Fitting modes"):
        if idle == _PATIENCE or fit.order >= most:
            break
        is_careful = fit.order < _SMALL_ORDER and fit.objective.region.confuses_poles
        larger = grown(fit, 1 if is_careful else _round(fit), most - fit.order)
        larger = _tried(larger, _cost_to_match(fit, fit.order + 1))
        lean, rival = _eliminated(larger), best if best is fit else fit.at(best.sections)
        lean = _merged(lean) if criterion(lean) < criterion(rival) - 1 else lean
        gain, added = criterion(rival) - criterion(lean), max(lean.order - best.order, 1)
        logger.info("%d states gain %.1f on %d in the criterion.", lean.order, gain, best.order)
        is_worth = gain > 0 and np.log(rival.cost / lean.cost) > _WORTH_A_STATE * added
        idle, fit = idle + 1, larger
        if gain <= 0 and fit.objective.noise_share == 1:
            break  # the residual is noise, and no sum of modes would show where none does
        if gain > 0:
            best = fit = _eliminated(lean.reweighted())
            path.append(best.sections)
            # A round that only trades sections must halve the error, or rounds could go in circles.
            if is_worth and (best.order > rival.order or lean.cost < rival.cost / 2):
                idle = 0
            elif not is_worth and best.order > _SMALL_ORDER:
                break
    return best if best is start or best.order >= most - 1 else pruned(best)


def _merged(fit: AnyFit) -> AnyFit:
    """Try the balanced truncation. Elimination misses states that share the work of fewer."""
    if fit.order <= 2 or (sections := fit.merged()).order >= fit.order:
        return fit
    trial = _tried(fit.at(sections), _cost_to_match(fit, sections.order))
    if criterion(trial) >= criterion(fit):
        return fit
    logger.info("%d balanced states do as well as %d.", trial.order, fit.order)
    return trial


def simpler(fit: AnyFit) -> Iterator[AnyFit]:
    """Yield the fits along the path of backward elimination."""
    while len(fit.sections) > 1:
        fit = _tried(fit.at(without_weakest(fit, 1 if fit.order <= _SMALL_ORDER else _round(fit))))
        yield fit


def pruned(fit: AnyFit) -> AnyFit:
    """Remove the weakest section for as long as the others, once moved, make up for it."""
    if fit.order > _SMALL_ORDER:
        return fit
    fit = converged(fit)
    if fit.cost < 2 * fit.objective.round_off:
        # Exact data are fitted to round-off only by their own poles, or by all that now stand for
        # them. So the way leads past worse fits.
        return min([fit, *map(converged, simpler(fit))], key=criterion)
    while (sections := without_weakest(fit, 1)).order < fit.order:
        saved = fit.surcharges(fit.sections).sum() - fit.surcharges(sections).sum()
        goal = _cost_to_match(fit, sections.order) * np.exp(saved / fit.usual_cost)
        trial = descend(fit.at(sections), _TRIAL[0], _FINAL[1], goal)
        if (gain := criterion(fit) - criterion(trial)) <= 0:
            break
        logger.info("%d states gain %.1f on %d in the criterion.", trial.order, gain, fit.order)
        fit = _eliminated(trial)
    return fit


def fit_order(starts: Iterable[AnyFit], order: int) -> AnyFit:
    """Return the best fit of a given order that the starts lead to, with their weights."""
    fit = min((converged(_resized(start, order)) for start in starts), key=lambda fit: fit.cost)
    count = _round(fit)
    for _ in range(_MOST_ROUNDS):  # exchange sections while that pays, and then fewer at a time
        other = converged(_resized(_tried(grown(fit, count, 2 * count)), order))
        count //= 1 if other.cost < (1 - _WORTH_A_STATE) * fit.cost else 3
        fit = min(fit, other, key=lambda fit: fit.cost)
        if not count:
            break
    return descend(fit, *(_THOROUGH if order <= _SMALL_ORDER else _FINAL))


def _tried(fit: AnyFit, goal: float = np.inf) -> AnyFit:
    """Descend roughly, but so far that a further section could not pay by finishing the descent."""
    per_state = penalty(fit.objective, fit.order + 1) - penalty(fit.objective, fit.order)
    return descend(fit, _TRIAL[0], min(_TRIAL[1], 4 * per_state / fit.usual_cost), goal)


def _round(fit: Fit) -> int:
    return 1 + len(fit.sections) // _SECTIONS_FOR_ONE_MORE


def _cost_to_match(fit: Fit, order: int) -> float:
    """Return the cost at which a fit of another order would have the same criterion."""
    saved = penalty(fit.objective, fit.order) - penalty(fit.objective, order)
    return float(fit.cost * np.exp(min(saved / fit.usual_cost, 100)))


def _settled(fit: AnyFit) -> AnyFit:
    """Alternate the noise, the elimination and the descent, until the error stops halving."""
    order = fit.order
    for _ in range(_MOST_ROUNDS):
        before = _eliminated(fit.reweighted())
        fit = _tried(before)
        if fit.cost > before.cost / 2:
            break
    fit = _eliminated(fit.reweighted())
    logger.info("The start of %d states settles at %d.", order, fit.order)
    return fit


def _resized(fit: AnyFit, order: int) -> AnyFit:
    if len(fit.sections) == 1 and order == 1:  # a pair gives way to the best real pole
        return _tried(fit.at(grown(fit, 1, 1).sections.split()[np.array([-1])]))
    while fit.order > order and len(fit.sections) > 1:
        fit = fit.at(without_weakest(fit, min(fit.order - order, _round(fit))))
        fit = _tried(fit) if fit.order > order else fit
    if fit.order > order:
        return _resized(fit, order)
    while fit.order < order:
        fit = _tried(grown(fit, _round(fit), order - fit.order))
    return _tried(fit.at(fit.sections.split().joined()))


def _eliminated(fit: AnyFit) -> AnyFit:
    """Remove the sections that do not pay their penalty, even before the others move."""
    objective, variance = fit.objective, fit.cost / fit.usual_cost

    def is_weak(loss: float, order: int) -> bool:
        return loss < variance * (penalty(objective, order) - penalty(objective, order - 1))

    sections = by_weakness(fit, is_weak)
    return fit if sections.order == fit.order else fit.at(sections)
