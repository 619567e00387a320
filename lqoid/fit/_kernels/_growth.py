"""How a fit to kernels gains and loses modes, under the engine's rule for the order."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lqoid._progress import progress
from lqoid._sharing import Request
from lqoid.fit._balance import balanced, truncate
from lqoid.fit._kernels._local import FIRST_STEPS, MEDIUM_MODEL, SMALL_MODEL, TRIAL_STEPS, improved
from lqoid.fit._kernels._modes import Modes
from lqoid.fit._kernels._moves import (
    chance,
    chance_gain,
    evidence,
    propose,
    recastings,
    without_weak_modes,
    worth,
)
from lqoid.fit._kernels._prior import h2_norm, modest_output_map
from lqoid.fit._kernels._problem import Fit
from lqoid.fit._order import grow, prune

# A round adds up to this many modes, or this share of those present.
_ROUND, _ROUND_SHARE = 10, 0.25
# A residual is smooth if this many lines count as one; white noise hardly gets there.
_SMOOTH = 1.5
# A step in the Hankel values by this factor marks states that only cancel each other.
_GAP = 100
# A model whose H2 norm is this many times that under the prior hides energy from the samples.
_HIDING = 1.5
# A fit settles by this many steps between estimates of the noise.
_SETTLING_STEPS = 8
# A descent ends at a step that gains less than this share of what a mode must gain.
_SLIGHT = 0.1
# A fit settles in at most this many rounds of weights.
_SETTLING_ROUNDS = 8


@dataclass
class KernelMoves:
    """The engine's moves. `exhausted` tells whether the residual has run out of modes."""

    rng: np.random.Generator
    exhausted: bool = False

    def larger(self, fit: Fit, room: int) -> Fit | None:
        count = max(min(_ROUND, 1 + len(fit.modes)), int(_ROUND_SHARE * len(fit.modes)))
        # A mode promises less than it gains once the others have moved, so the bar starts low.
        bar, response = float(chance(fit, 2 * sum(fit.problem.known.shape))), fit.problem.response
        bar *= min(fit.misfit / fit.problem.n_values, 1)
        plans = [(max(min(count, room // 2), 1), bar / 2, room == 1)]
        if response is not None and fit.order <= SMALL_MODEL:
            # A smooth residual calls for a mode, even if the others all but span it now.
            is_smooth = response.redundancy(fit.modes, fit.solutions[0].coefficients) > _SMOOTH
            plans += [(1, 0, room == 1), (1, 0, True)] * is_smooth
        for count, least_gain, real_only in plans:
            more = propose(fit, count, least_gain, self.rng, real_only=real_only)
            if len(more):
                steps = FIRST_STEPS if least_gain else TRIAL_STEPS
                grown = improved(fit.at(fit.modes + more), steps, gain=_SLIGHT * least_gain)
                if grown.cost < fit.cost - bar / 2:
                    grown = without_weak_modes(grown.reweighted())
                    if self.needs(grown, fit):
                        return grown
        self.exhausted = True
        return None

    def smaller(self, fit: Fit) -> Iterator[Fit]:
        """List the changes that pay only once the other poles have moved."""
        n, everything, options = fit.order, np.arange(len(fit.modes)), []
        is_tangled = n <= MEDIUM_MODEL and _is_tangled(fit)
        if is_tangled or SMALL_MODEL < n <= MEDIUM_MODEL:
            options += _truncations(fit, {n // 2, 3 * n // 4})
        if is_tangled or n <= SMALL_MODEL:
            weakest = np.argsort(worth(fit))[: min(2, len(fit.modes) - 1)]
            options += _truncations(fit, {n - 2})
            options += [fit.modes[everything != mode] for mode in weakest]
            options += recastings(fit.modes)
        yield from (_tried(fit, modes) for modes in options)

    def needs(self, larger: Fit, smaller: Fit) -> bool:
        added, other = larger.order - smaller.order, smaller.under(larger.problem)
        if added == 0 and larger.problem is smaller.problem:  # a recasting must be a gain
            return other.cost - larger.cost > -1
        gains = np.array(
            [[a.cost - b.cost] for a, b in zip(other.solutions, larger.solutions, strict=True)]
        )
        price = other.cost - larger.cost - gains.sum()
        count = max(added / 2, 1)
        return bool(evidence(larger, gains / count, -price / count, np.clip(added, 1, 2))[0] > 1)

    def saving(self, larger: Fit, smaller: Fit) -> float:
        return float(np.log(smaller.under(larger.problem).misfit / max(larger.misfit, 1e-300)))

    def adopted(self, fit: Fit) -> Fit:
        return settled(fit)


def of_best_order(fit: Fit, moves: KernelMoves, max_states: int, wanted: Request | None) -> Fit:
    """Grow and prune; once more if pruning has cleared away modes that stood in the way."""
    patience = 2 if fit.order <= MEDIUM_MODEL else 1  # a large model's round tries many modes
    grown, _ = grow(moves, fit, max_states, patience=patience, wanted=wanted)
    if (fit := prune(moves, grown)) is grown:
        return fit
    fit = fit.reweighted()
    grown, _ = grow(moves, fit, max_states, patience=patience, wanted=wanted)
    return fit if grown is fit else prune(moves, grown)


def _tried(fit: Fit, modes: Modes) -> Fit:
    return improved(fit.at(modes), TRIAL_STEPS, gain=_SLIGHT**2 * chance_gain(fit))


def settled(fit: Fit) -> Fit:
    """Descend, estimate the noise anew and prune, until the noise stops falling fast."""
    for _ in progress(range(_SETTLING_ROUNDS), "Fitting modes"):
        before = fit.cost
        fit = improved(fit, _SETTLING_STEPS, gain=_SLIGHT * chance_gain(fit))
        is_falling = fit.cost < before / 2
        fit = without_weak_modes(fit.reweighted())
        for modes in _truncations(fit, None) if fit.order <= MEDIUM_MODEL else ():
            trial = _tried(fit, modes)
            if trial.cost < fit.cost + (fit.order - trial.order) * chance_gain(fit, 1):
                fit, is_falling = trial.reweighted(), True
                break
        if not is_falling:
            break
    return fit


def _is_tangled(fit: Fit) -> bool:
    """Tell whether modes cancel on the samples to hide much of the model's energy."""
    return h2_norm(fit, fit.output_map()) > _HIDING * h2_norm(fit, modest_output_map(fit))


def _truncations(fit: Fit, orders: set[int] | None) -> list[Modes]:
    """Return the modes of smaller balanced models, which merge poles that share one job.

    Without `orders`, the cuts are at the widest gaps in the Hankel values, if those are clear.
    """
    system, values = balanced(fit.as_system(*modest_output_map(fit)))
    if orders is None:
        values = np.append(values, [np.finfo(float).eps * values[0]] * (len(values) < fit.order))
        gaps = values[:-1] / values[1:] if values[0] else np.zeros(0)
        orders = {int(order) + 1 for order in np.argsort(-gaps)[:2] if gaps[order] > _GAP}
    smaller = (truncate(system, r) for r in sorted(orders) if 0 < r <= system.n_states)
    return [fit.problem.modes_of(model.A, model.B, model.C) for model in smaller]
