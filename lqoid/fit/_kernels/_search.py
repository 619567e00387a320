"""The fit of all that stands out of the noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lqoid._progress import progress
from lqoid.fit._balance import ROUND_OFF, Reference, balanced, truncate
from lqoid.fit._doubts import POOR
from lqoid.fit._kernels._local import ROUGHLY, SMALL_MODEL, converged, improved
from lqoid.fit._kernels._modes import Modes
from lqoid.fit._kernels._moves import (
    chance,
    chance_gain,
    evidence,
    freedom,
    propose,
    recastings,
    without_weak_modes,
    worth,
)
from lqoid.fit._kernels._polish import best_of_order
from lqoid.fit._kernels._prior import band_share, h2_norm, modest_output_map, tamed
from lqoid.fit._kernels._problem import Fit, Problem
from lqoid.fit._kernels._screen import Screening
from lqoid.fit._kernels._start import Ladder, capacity
from lqoid.fit._kernels._uncertainty import uncertainty
from lqoid.fit._order import grow, price_of_order, prune
from lqoid.quadbt import Decomposition
from lqoid.samples import SAMPLED_SHARE, Observations

# Modes that may be mere noise are allowed up to this share of what the samples could bear.
_SPARE = 1 / 3
# With parameters for this share of the values, a start may owe its fit to them alone.
_CROWDED = 0.05
# Until there is a residual, the noise is taken for this small, so that no prior has a say.
_FIRST_NOISE = 1e-6
# A round adds up to this many modes, or this share of those present.
_ROUND, _ROUND_SHARE = 10, 0.25
# A residual is smooth if this many lines count as one; white noise hardly gets there.
_SMOOTH = 1.5
# So many near-double poles are tried in their other form.
_RECASTINGS = 6
# A relative uncertainty that calls for another search, from a smaller start.
_TANGLED = 0.2
# Of the searches whose residual is within this factor of the least, the surest wins.
_AS_GOOD = 1.25
# A step in the Hankel values by this factor marks states that only cancel each other.
_GAP = 100
# A model whose H2 norm is this many times that under the prior hides energy from the samples.
_HIDING = 1.5
# In the H2 norm a false D is an infinite error, so it must be this share of the response at the top
# of the band, or this many times beyond chance, as it is only if it is exact.
_TELLING_FEEDTHROUGH, _EXACT_FEEDTHROUGH = 0.1, 1e6


def fit_reference(
    observations: Observations,
    screening: Screening,
    decomposition: Decomposition,
    known: np.ndarray | None,
    *,
    max_states: int,
    wanted: int,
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
        moves, seen_as = _Moves(rng), observations
        fit = _of_best_order(_settled(start.reweighted()), moves, max_states, wanted)
        if may_leave_h2 and (band_share(fit) < SAMPLED_SHARE or uncertainty(fit, rng) > POOR):
            # The samples decay, but not so far as to tell the H2 norm.
            seen_as = observations.weighted("uniform")
            fit = fit.with_problem(observations=fit.problem.observations.weighted("uniform"))
        fit = _finished(fit, moves, max_states)
        doubt = uncertainty(fit, rng)
        if seen_as.weighting != "h2":
            fit = _padded(fit, wanted, rng)
        system, bad = fit.as_system(*modest_output_map(fit)), fit.problem.bad
        return Reference(
            *balanced(system, ROUND_OFF),
            seen_as.without(bad).error(system),
            uncertainty=doubt,
            bad=bad,
            is_complete=moves.exhausted and seen_as.weighting == "h2",
            weighting=seen_as.weighting,
            may_merge=fit.problem.bins is not None,
        )

    found: list[Reference] = []
    for start in ladder.starts():
        found.append(last := search(_uncrowded(start, ladder, rng)))
        is_cheap = last.system.n_states <= 2 * SMALL_MODEL
        if (
            (last.uncertainty or 0) < _TANGLED
            or not is_cheap
            or last.weighting != observations.weighting
        ):
            break
    least = min(option.residual for option in found)
    rivals = [option for option in found if option.residual <= _AS_GOOD * least]
    best = min(rivals, key=lambda option: option.uncertainty or 0)
    if ladder.refutes(best.residual):  # the weights took some of the response for noise
        even = search(ladder.best.with_problem(is_even=True))
        return min(best, even, key=lambda option: option.residual)
    return best


def _uncrowded(start: Fit, ladder: Ladder, rng: np.random.Generator) -> Fit:
    """Return a small fit in place of a large start that does no more than follow its noise.

    Where the noise is very uneven, a large model fits its loudest part, and so hides it.
    """
    limit, count = min(start.order // 2, 2 * SMALL_MODEL), start.problem.n_values
    if (
        limit < 2
        or freedom(start) < _CROWDED * count
        or ladder.refutes(ladder.error(ladder.below(limit)))
    ):
        return start
    small, _ = grow(_Moves(rng), _settled(ladder.rungs[0].reweighted()), limit, patience=1)
    gain = np.log(small.misfit / max(start.under(small.problem).misfit, np.finfo(float).tiny))
    is_needed = count * gain > (freedom(start) - freedom(small)) * np.log(count)
    return start if is_needed or ladder.refutes(ladder.error(small)) else small


@dataclass
class _Moves:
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
                grown = fit.at(fit.modes + more)
                grown = (
                    improved(grown, 6, gain=bar / 5, ratio=2 * ROUGHLY)
                    if least_gain
                    else improved(grown, 20)
                )
                if grown.cost < fit.cost - bar / 2:
                    grown = without_weak_modes(grown.reweighted())
                    if self.needs(grown, fit):
                        return grown
        self.exhausted = True
        return None

    def smaller(self, fit: Fit) -> Iterator[Fit]:
        """List the changes that pay only once the other poles have moved."""
        n, everything, options = fit.order, np.arange(len(fit.modes)), []
        is_tangled = n <= 2 * SMALL_MODEL and _is_tangled(fit)
        if is_tangled or SMALL_MODEL < n <= 2 * SMALL_MODEL:
            options += _truncations(fit, {n // 2, 3 * n // 4})
        if is_tangled or n <= SMALL_MODEL:
            weakest = np.argsort(worth(fit))[: min(2, len(fit.modes) - 1)]
            options += _truncations(fit, {n - 2})
            options += [fit.modes[everything != mode] for mode in weakest]
            options += recastings(fit.modes)[:_RECASTINGS]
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
        return _settled(fit)


def _of_best_order(fit: Fit, moves: _Moves, max_states: int, wanted: int) -> Fit:
    """Grow and prune; once more if pruning has cleared away modes that stood in the way."""
    grown, _ = grow(moves, fit, max_states, patience=2, wanted=wanted)
    if (fit := prune(moves, grown)) is grown:
        return fit
    fit = fit.reweighted()
    grown, _ = grow(moves, fit, max_states, patience=2, wanted=wanted)
    return fit if grown is fit else prune(moves, grown)


def _tried(fit: Fit, modes: Modes) -> Fit:
    return improved(fit.at(modes), 12, gain=chance_gain(fit, 1) / 50)


def _settled(fit: Fit) -> Fit:
    """Descend, estimate the noise anew and prune, until the noise stops falling fast."""
    for _ in progress(range(8), "Fitting modes"):
        before = fit.cost
        fit = improved(fit, 8, gain=chance_gain(fit) / 10)
        is_falling = fit.cost < before / 2
        fit = without_weak_modes(fit.reweighted())
        for modes in _truncations(fit, None) if fit.order <= 2 * SMALL_MODEL else ():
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


def _finished(fit: Fit, moves: _Moves, max_states: int) -> Fit:
    """Decide on D and the bad samples, and converge on the samples as they are."""
    if (rescreened := fit.without_bad_table_samples()) is not fit:
        fit = _of_best_order(_settled(rescreened), moves, max_states, 0)
    fit = _with_doubted_peaks(fit)
    if fit.feedthrough:
        fit = _decide_feedthrough(fit)
    fit = without_weak_modes(converged(fit.with_problem(detail="finish").reweighted()))
    return tamed(fit).with_problem(detail="exact")


def _padded(fit: Fit, order: int, rng: np.random.Generator) -> Fit:
    """Add modes up to an order that was asked for, if they are worth it though not beyond chance.

    Within a band that does little harm, and few samples prove nothing of a mode either way.
    """
    if not fit.order < order <= min(SMALL_MODEL, _SPARE * capacity(fit.problem)):
        return fit
    padded = tamed(best_of_order([fit], order, rng).under(fit.problem))
    price = price_of_order(padded.order) - price_of_order(fit.order)
    return padded if padded.misfit < np.exp(-price) * fit.misfit else fit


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
    without = improved(without, 10 if fit.order <= 2 * SMALL_MODEL else 3, gain=price / 50)
    in_h2 = problem.observations.weighting == "h2"
    if without.cost - fit.cost < (3 * price if in_h2 else 2 * problem.known.size):
        return without
    if not in_h2 or loss > _EXACT_FEEDTHROUGH * price:
        return fit
    coefficients = fit.solutions[0].coefficients
    top = np.linalg.norm(response.fitted(fit.modes, coefficients, response.points[-1:]))
    return (
        fit if np.linalg.norm(coefficients[fit.order :]) > _TELLING_FEEDTHROUGH * top else without
    )
