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
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from lqoid.fit._delays import kernel_delays
from lqoid.fit._engine import Fit, Sections, criterion, descend, grown, logger, penalty, squares
from lqoid.fit._engine._moves import truncated, without_weakest
from lqoid.fit._kernels._diagonal import Diagonal
from lqoid.fit._kernels._objective import KernelObjective
from lqoid.fit._kernels._screening import Screened
from lqoid.fit._kernels._search import search, starts
from lqoid.fit._settings import Settings
from lqoid.quadbt import MAX_ORDER
from lqoid.samples import KernelSamples, advanced, phase_lags

# The valley of a delay is long and curved. So a descent takes up to so many steps, while each
# takes this much off the chi-square.
_STEPS, _LEAST_GAIN = 30, 0.2
# Beyond this order steps are dear, and each must take this share off the cost.
_SMALL_ORDER, _ROUGH = 32, 3e-3
# Elimination goes on past this many fits in a row that are no better.
_PATIENCE = 2
# No stable model makes up for a delay that is too long, so the descent may not find the way back.
# A fit begins anew behind this share of the last delay, for as long as that pays, at most so often.
_SHORTER, _PASSES = 0.8, 4
# A step turns the response by about this angle at most, where the samples leave the delay open.
_TRUSTED_ANGLE = 0.3
# The turn by this angle is linear to as many digits as a descent needs.
_TINY_ANGLE = 1e-12
# A delay takes a state for each half turn. With more than this many, no other model could win.
_SPARE_STATES = 4
# Newton's steps to a response that starts at zero, and those in the search for a deviation.
_NEWTON_STEPS = 6


def delay_in_frequency(
    samples: KernelSamples, settings: Settings, are_factors: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each input's delay and its deviation, and zeros for the gaps; all (m,)."""
    samples, zeros = samples.values_alone(), np.zeros(samples.n_inputs)

    def fitted(delay: np.ndarray) -> _Delayed:
        screened = Screened.of(advanced(samples, delay)[0], settings, are_factors)
        screened = replace(screened, omits_suspects=screened.has_suspects)
        given = screened.observations, screened.suspects, screened.decomposed()[0].decomposition
        fit = search(starts(*given, settings.feedthrough, MAX_ORDER), MAX_ORDER, [])
        logger.info("Behind a delay of %s s, the samples take %d states.", delay, fit.order)
        # A weight for each sample of a table would make every step several times dearer.
        fit = fit.under(replace(fit.objective, is_final=screened.observations.is_linear))
        return _Delayed(fit, delay, np.ones(len(delay), bool))

    best = _pruned(fitted(kernel_delays(samples)))
    for _ in range(_PASSES if best.delay.any() else 0):
        other = _pruned(fitted(_SHORTER * best.delay))
        if not best.gives_way_to(other):
            break
        best = other
    if best.angle(best.delay) < np.pi * _SPARE_STATES:
        prompt = fitted(zeros)
        if best.gives_way_to(other := _pruned(prompt)):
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


@dataclass(frozen=True)
class _Delayed:
    """A fit to samples that were advanced by a `delay` (m,). A step moves those that `is_free`."""

    fit: Fit
    delay: np.ndarray
    is_free: np.ndarray

    @property
    def cost(self) -> float:
        return self.fit.cost

    @property
    def is_exact(self) -> bool:
        return bool(self.fit.cost < 2 * self.fit.objective.round_off)

    @property
    def price(self) -> float:
        """The chi-square that a state must gain, and so a delay too."""
        objective, order = self.fit.objective, self.fit.order
        return penalty(objective, order + 1) - penalty(objective, order)

    @property
    def criterion(self) -> float:
        return criterion(self.fit)

    def cost_at(self, goal: float) -> float:
        """Return the cost at which its criterion would be this."""
        return float(self.cost * np.exp(min((goal - self.criterion) / self.fit.usual_cost, 100)))

    def goal_for(self, n_delays: int) -> float:
        """Return the criterion at which a fit with fewer delays wins. A tie goes to that one."""
        saved = np.count_nonzero(self.delay) - n_delays
        return float(self.criterion + saved * self.price + np.log(self.fit.objective.n_values))

    def gives_way_to(self, other: "_Delayed") -> bool:
        """Tell whether another search has ended better, and not just by going on for longer."""
        rival = self.rival(other)
        if other.fit.order < self.fit.order:
            return rival.beats(self.criterion) is not None
        return rival.descended(self.cost / 2).cost < self.cost / 2

    def beats(self, goal: float) -> "_Delayed | None":
        """Descend, and return the fit if its criterion gets below a goal."""
        other = self.descended(self.cost_at(goal))
        return other if other.criterion < goal else None

    def rival(self, other: "_Delayed") -> "_Delayed":
        """Return another fit under this one's weights, so that their criteria compare."""
        objective = _shifted(self.fit.objective, other.delay - self.delay)
        objective = replace(objective, has_feedthrough=other.fit.objective.has_feedthrough)
        system = other.fit.objective.system(other.fit)
        sections = objective.sections_of(system.A, system.B, system.C)
        return replace(other, fit=Fit.of(objective, sections, self.fit.usual_cost))

    def at(self, delay: np.ndarray) -> "_Delayed":
        fit = self.fit.under(_shifted(self.fit.objective, delay - self.delay))
        return replace(self, fit=fit, delay=delay)

    def fixed(self, k: int | slice, value: float) -> "_Delayed":
        """Set the delay of some inputs, and keep it there."""
        delay, is_free = self.delay.copy(), self.is_free.copy()
        delay[k], is_free[k] = value, False
        return replace(self.at(delay), is_free=is_free)

    def angle(self, change: np.ndarray) -> float:
        """Return the angle by which a change of the delays twists the band that shows best."""
        objective = self.fit.objective
        block, variance = objective.blocks[0], objective.variances[0]
        shares = block.seen * squares(objective.fitted(self.fit)[0]) / variance
        if not shares.any():
            return 0.0
        spread = np.sqrt(np.cov(block.columns, aweights=shares.sum(axis=(0, 2, 3, 4)), ddof=0))
        return float(spread * np.abs(change).max())

    def descended(self, goal: float = np.inf, gain: float = _LEAST_GAIN) -> "_Delayed":
        """Descend while a step has this gain in the chi-square, and the cost may reach its goal."""
        tolerance = gain / self.fit.usual_cost
        if self.fit.order > _SMALL_ORDER:
            tolerance = max(tolerance, _ROUGH)
        return cast(_Delayed, descend(cast(Any, self), _STEPS, tolerance, goal))

    def moved(self, step: np.ndarray) -> "_Delayed":
        """Take a step in the sections' free parameters, and then in the free delays."""
        own, change = np.split(step, [len(step) - self.is_free.sum()])
        delay = self.delay.copy()
        delay[self.is_free] = np.maximum(delay[self.is_free] + change * self.unit, 0)
        objective = _shifted(self.fit.objective, delay - self.delay)
        return replace(self, fit=replace(self.fit, objective=objective).moved(own), delay=delay)

    def gauss_newton(self) -> tuple[np.ndarray, np.ndarray]:
        """Border the fit's matrix and slope with those of the delays.

        The residual is linear in the samples. So fitting their derivative in a delay, with the same
        sections, leaves that column of Kaufman's Jacobian.
        """
        fit, (hessian, gradient) = self.fit, self.fit.gauss_newton()
        if not (count := int(self.is_free.sum())):
            return hessian, gradient
        free, changes = fit.sections.is_free.ravel(), np.eye(len(self.delay))[self.is_free]
        turns = [_turned(fit, self.unit * change, _TINY_ANGLE) for change in changes]
        alone = [fit.under(fit.objective.with_terms(turn)) for turn in turns]

        def overlaps(other: Fit) -> list[float]:
            fitted = [(k, x) for k, x in enumerate(other.solutions) if x.regressions]
            return [sum(x.overlap(turn[k]) for k, x in fitted) for turn in turns]

        own, slopes = np.array([*map(overlaps, alone)]), -np.array(overlaps(fit))
        cross = np.zeros((count, len(gradient)))
        for row, other in zip(cross, alone, strict=True):
            for ours, theirs in zip(fit.regressions, other.regressions, strict=True):
                row -= replace(ours, residual=theirs.residual).gauss_newton()[1][free]
        is_held = (self.delay[self.is_free] == 0) & (slopes < 0)  # at its bound
        slopes[is_held], cross[is_held], own[is_held], own[:, is_held] = 0, 0, 0, 0
        own += np.eye(count) * fit.cost / fit.usual_cost / _TRUSTED_ANGLE**2
        return np.block([[hessian, cross.T], [cross, own]]), np.append(gradient, slopes)

    @cached_property
    def unit(self) -> float:
        """The time in which the highest line turns by a radian."""
        return float(1 / self.fit.objective.region.points[-1])


def _shifted(objective: KernelObjective, change: np.ndarray) -> KernelObjective:
    """Advance the samples by a further `change` (m,), under the same weights."""
    if not change.any():
        return objective
    blocks = []
    for block, angles, known in _turning(objective, change):
        values = ((block.values + known) * np.exp(1j * angles) - known) * block.seen
        blocks.append(replace(block, values=values))
    return replace(objective, observations=objective.observations.with_blocks(blocks))


def disturbed(change: np.ndarray, fit: Fit) -> Fit:
    """Return a fit to the samples that a delay which is longer by a `change` (m,) would leave."""
    terms = []
    for term, turn in zip(fit.objective.terms, _turned(fit, change), strict=True):
        name = "values" if isinstance(term, Diagonal) else "data"
        terms.append(replace(term, **{name: getattr(term, name) + getattr(turn, name)}))
    return fit.under(fit.objective.with_terms(terms))


def _turned(fit: Fit, change: np.ndarray, share: float = 1.0) -> list[Any]:
    """Return terms that hold what a further advance (m,) adds to a fit's values.

    That is found for a `share` of the advance, and scaled up: a tiny one gives the derivative.
    """
    objective, change = fit.objective, share * change
    by_input = change[:, None, None] if objective.is_dual else change
    whole: dict[int, np.ndarray] = {}
    values = []
    fitted = objective.fitted(fit)
    for (block, angles, known), own in zip(_turning(objective, change), fitted, strict=True):
        added = np.expm1(1j * angles) * (own + known)
        if block.is_derivative:  # the product rule
            added += by_input * whole[block.order] * np.exp(1j * angles)
        whole.setdefault(block.order, own + known)
        values.append(added / share)
    pairs, rng = (
        zip(objective.terms, objective.by_kernel(values), strict=True),
        np.random.default_rng(0),
    )
    return [term.redrawn(x, rng) for term, x in pairs]


def _turning(objective: KernelObjective, change: np.ndarray) -> Iterator[tuple[Any, Any, Any]]:
    """Yield each block, the angles of a change, and the feedthrough that the block lacks."""
    for block in objective.observations.every:
        angles = phase_lags(block.order, block.rows, block.columns, change)
        known = (objective.known * objective.scale)[:, None] if block.name == "h1" else 0.0
        yield block, angles.swapaxes(2, 4) if objective.is_dual else angles, known


def _pruned(start: _Delayed) -> _Delayed:
    """Remove the states and the feedthrough that the delays can stand for."""
    best = fit = _reweighted(start.descended())
    idle = 0
    while idle < _PATIENCE and (trials := [*_simpler(fit.fit)]):
        others = [replace(fit, fit=x) for x in trials]
        fit = min(
            (x.descended(x.cost_at(best.criterion)) for x in others), key=lambda x: x.criterion
        )
        idle += 1
        if fit.criterion < best.criterion:
            best = fit = _reweighted(fit)
            idle = 0
    logger.info("With a delay of %s s, %d states are left.", best.delay, best.fit.order)
    return best


def _simpler(fit: Fit) -> Iterator[Fit]:
    """Yield the fit without each of the parts that may be standing for a delay.

    Until the delay moves they are needed, so Wald's statistics alone would not find them.
    """
    if fit.objective.has_feedthrough:
        yield fit.under(replace(fit.objective, has_feedthrough=False))
    modes = fit.sections.split()
    if len(modes) > 1:
        slower = modes[modes.frequency < modes.frequency.max()].joined()
        options = {
            np.sort(x.frequency).tobytes(): x
            for x in (without_weakest(fit, 1), slower, truncated(fit))
        }
        yield from (fit.at(x) for x in options.values() if 0 < x.order < fit.order)


def _reweighted(fit: _Delayed) -> _Delayed:
    return replace(fit, fit=fit.fit.reweighted()).descended()


def _regrown(trial: _Delayed, best: _Delayed) -> _Delayed | None:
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


def _from_zero(best: _Delayed, k: int) -> _Delayed:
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


def _deviation(best: _Delayed, k: int) -> float:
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
