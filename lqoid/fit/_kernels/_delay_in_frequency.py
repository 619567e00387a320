"""The dead time of transfer functions, by maximum likelihood together with the poles.

1. A model is fitted behind a first estimate, and behind shorter ones. Its spare states stand for
   the rest of the delay.
2. The delays become parameters of the descent, and backward elimination removes those states.
3. A response that rises from zero tells its delay only to second order, since the coefficients can
   take up a small shift. So the delay moves to where the impulse response starts at zero, if the
   samples allow that.
4. A delay stays only if it does better than a model without it, at the price of a state.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lqoid.fit._delays import kernel_delays
from lqoid.fit._engine import Sections, grown, logger
from lqoid.fit._engine._moves import without_weakest
from lqoid.fit._kernels._delayed_fit import DelayedFit
from lqoid.fit._kernels._screening import Screened
from lqoid.fit._kernels._search import search, starts
from lqoid.fit._settings import Settings
from lqoid.quadbt import MAX_ORDER
from lqoid.samples import KernelSamples, advanced

# Elimination goes on past this many fits in a row that are no better.
_PATIENCE = 2
# No stable model makes up for a delay that is too long, so the descent may not find the way back.
# A fit begins anew behind this share of the last delay, for as long as that pays, at most so often.
_SHORTER, _PASSES = 0.8, 4
# A delay takes a state for each half turn. With more than this many, no other model could win.
_SPARE_STATES = 4
# Newton's steps to a response that starts at zero, and those in the search for a deviation.
_NEWTON_STEPS = 6


def delay_in_frequency(
    samples: KernelSamples, settings: Settings, are_factors: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each input's delay and its deviation, and zeros for the gaps; all (m,)."""
    samples, zeros = samples.values_alone(), np.zeros(samples.n_inputs)

    def fitted(delay: np.ndarray) -> DelayedFit:
        screened = Screened.of(advanced(samples, delay)[0], settings, are_factors)
        screened = replace(screened, omits_suspects=screened.has_suspects)
        given = screened.observations, screened.suspects, screened.decomposed()[0].decomposition
        fit = search(starts(*given, settings.feedthrough, MAX_ORDER), MAX_ORDER, [])
        logger.info("Behind a delay of %s s, the samples take %d states.", delay, fit.order)
        # A weight for each sample of a table would make every step several times dearer.
        fit = fit.under(replace(fit.objective, is_final=screened.observations.is_linear))
        return DelayedFit(fit, delay, np.ones(len(delay), bool))

    best = _pruned(fitted(kernel_delays(samples)))
    for _ in range(_PASSES if best.delay.any() else 0):
        other = _pruned(fitted(_SHORTER * best.delay))
        if not best.gives_way_to(other):
            break
        best = other
    if best.angle(best.delay) < np.pi * _SPARE_STATES:
        prompt = fitted(zeros)
        is_near = prompt.fit.order <= best.fit.order + _SPARE_STATES
        if is_near and best.gives_way_to(other := _pruned(prompt)):
            best = other
        if _regrown(best.rival(prompt.fixed(slice(None), 0.0)), best):
            return zeros, zeros, zeros
    for k in range(len(zeros)) if len(zeros) > 1 else ():
        is_short = best.angle(best.delay[k]) < np.pi * _SPARE_STATES
        if is_short and (without := _regrown(best.fixed(k, 0.0), best)):
            best = _pruned(without)
    for k in np.flatnonzero(best.is_free).tolist():
        best = _from_zero(best, k)
    best = best.descended(gain=0.0) if best.is_exact else best
    deviations = [_deviation(best, k) if best.delay[k] else 0.0 for k in range(len(zeros))]
    return best.delay, np.array(deviations), zeros


def _pruned(start: DelayedFit) -> DelayedFit:
    """Remove the states and the feedthrough that the delays can stand for."""
    best = fit = _reweighted(start.descended())
    idle = 0
    while idle < _PATIENCE and (others := [*_simpler(fit)]):
        fit = min(
            (x.descended(x.cost_at(best.criterion)) for x in others), key=lambda x: x.criterion
        )
        idle += 1
        if fit.criterion < best.criterion:
            best = fit = _reweighted(fit)
            idle = 0
    logger.info("With a delay of %s s, %d states are left.", best.delay, best.fit.order)
    return best


def _simpler(start: DelayedFit) -> Iterator[DelayedFit]:
    """Yield the fit without each of the parts that may be standing for a delay.

    Until the delay moves they are needed, so Wald's statistics alone would not find them.
    """
    fit = start.fit
    if fit.objective.has_feedthrough:
        yield replace(start, fit=fit.under(replace(fit.objective, has_feedthrough=False)))
    modes = fit.sections.split()
    is_slower = modes.frequency < modes.frequency.max()
    if not is_slower.any():
        return
    slower = modes[is_slower].joined()
    options = {x.order: x for x in (fit.merged(), without_weakest(fit, 1))}
    yield from (replace(start, fit=fit.at(x)) for x in options.values() if x.order < fit.order)
    # As an all-pass, each of the fastest poles delays by 2 / |pole|. The cost has a minimum every
    # half turn, so the descent would not get that far by itself.
    other = replace(start, fit=fit.at(slower))
    change = 2 * (fit.order - slower.order) / modes.frequency.max() * start.is_free
    changes = np.unique(np.vstack([np.diag(change), change]), axis=0)
    yield other
    yield min((other.at(other.delay + x) for x in changes), key=lambda x: x.cost)


def _reweighted(fit: DelayedFit) -> DelayedFit:
    return replace(fit, fit=fit.fit.reweighted()).descended()


def _regrown(trial: DelayedFit, best: DelayedFit) -> DelayedFit | None:
    """Return a fit with fewer delays if it beats the best, be it with a further state or two.

    A lag is tried beside the engine's own choice: until the other poles move, it gains little.
    """
    goal = best.goal_for(int(np.count_nonzero(trial.delay)))
    if trial.fit.order > best.fit.order + _SPARE_STATES:  # it may only have searched for longer
        return trial if best.gives_way_to(trial) else None
    fits = [trial.fit]
    for _ in range(3):
        others = [replace(trial, fit=fit) for fit in fits]
        trial = min((x.descended(x.cost_at(goal)) for x in others), key=lambda x: x.criterion)
        if trial.criterion < goal:
            return trial
        lost = (best.delay - trial.delay)[~trial.is_free].max() or trial.unit
        lag = Sections.of(-np.eye(1) / lost, np.ones((1, trial.fit.sections.directions.shape[2])))
        fits = [grown(trial.fit, 1, 1), trial.fit.at(trial.fit.sections + lag)]
    return None


def _from_zero(best: DelayedFit, k: int) -> DelayedFit:
    """Move a delay to where the impulse response starts at zero, unless the samples object."""
    trial, limit = best, best.criterion + np.log(best.fit.objective.n_values)
    for _ in range(_NEWTON_STEPS):
        system = trial.fit.objective.system(trial.fit)
        P = system.controllability_gramian()
        forms = [np.outer(c, c) for c in system.C] + list(system.M @ P @ system.M)
        W = sum(form / (np.sum(form * P) or 1) for form in forms)
        b, slope = system.B[:, k], system.A @ system.B[:, k]
        step = -(b @ W @ slope) / (slope @ W @ slope or 1)
        if system.D[:, k].any() or not trial.delay[k] + step > 0:
            return best
        if (moved := trial.fixed(k, trial.delay[k] + step).beats(limit)) is None:
            return best
        trial = moved
    return trial


def _deviation(best: DelayedFit, k: int) -> float:
    """Return half the change of a delay at which the profile likelihood has lost two deviations."""
    best = replace(best, is_free=(best.delay > 0))
    hessian, variance = best.gauss_newton()[0], best.cost / best.fit.usual_cost
    sizes = np.sqrt(hessian.diagonal())
    place = len(hessian) - int(best.is_free[k:].sum())
    inverse = np.linalg.pinv(hessian / sizes / sizes[:, None], 1e-15, hermitian=True)
    deviation = np.sqrt(variance * abs(inverse[place, place])) / sizes[place] * best.unit
    for _ in range(0 if best.is_exact else _NEWTON_STEPS):
        rise = (
            best.fixed(k, best.delay[k] - 2 * deviation).descended().cost - best.cost
        ) / variance
        if rise < 2 * 4:
            break
        deviation /= min((rise / 4) ** 0.25, 4)
    return float(deviation)
