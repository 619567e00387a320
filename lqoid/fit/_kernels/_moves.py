"""Changes to the set of modes: which to remove, add or recast.

With weights from the noise, a change in cost is a chi-square, and can be held against what a
mode would gain on noise alone.
"""

from itertools import pairwise

import numpy as np

from lqoid.fit._kernels._modes import Modes
from lqoid.fit._kernels._outliers import FAR_OUT
from lqoid.fit._kernels._problem import Fit

# Noise can try about this many different modes for each line.
_TRIES_PER_LINE = 20
# Modes are added together only if their responses' squared correlation is below this, and each
# promises this share of the best one's gain: the rest of its promise may be the other's skirt.
_DISTINCT, _COMPARABLE = 0.05, 1e-3
# Poles within this share of a double real pole may be better off in its other form.
_NEAR_DOUBLE = 0.3
# So many are tried, since each takes a descent.
_RECASTINGS = 6
# A mode with more than this share of its energy on one line is there for that line.
_LONE = 0.5


def chance(fit: Fit, freedom: np.ndarray | float) -> np.ndarray:
    """Return the gain that noise alone will hardly give so many parameters, wherever they act.

    This is the tail bound of Laurent and Massart for a chi-square.
    """
    tries = np.log(_TRIES_PER_LINE * len(fit.problem.points))
    return freedom + 2 * np.sqrt(freedom * tries) + 2 * tries


def state_freedom(fit: Fit) -> int:
    """Return the parameters that a further state brings."""
    problem = fit.problem
    linear = 0 if problem.response is None else len(problem.known)
    quadratic = sum(fit.order * (2 - table.symmetric) for table in problem.tables)
    return problem.known.shape[1] + linear + quadratic


def freedom(fit: Fit) -> int:
    """Return about how many parameters a fit has."""
    return fit.order * state_freedom(fit)


def chance_gain(fit: Fit, size: int = 2) -> float:
    """Return the gain in cost that noise alone will hardly give a mode of `size` states."""
    return fit.problem.inflation * float(chance(fit, size * state_freedom(fit)))


def evidence(fit: Fit, gains: np.ndarray, prices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the `gains` (terms, modes) of modes, less their prices, over what chance would give.

    A mode may also show in `h1` alone, which the many coefficients of `h2` must not drown.
    """
    problem = fit.problem
    gains = gains / np.array([[source.inflation] for source in problem.sources])
    ratios = (gains.sum(axis=0) - prices) / chance(fit, sizes * state_freedom(fit))
    if problem.response is None or not problem.tables:
        return ratios
    linear = gains[0] + np.minimum(gains[1:].sum(axis=0), 0) - prices
    return np.maximum(ratios, linear / chance(fit, sizes * sum(problem.known.shape)))


def losses(fit: Fit) -> np.ndarray:
    """Return the rise in cost if each mode were removed, and the coefficients refitted."""
    return np.sum([term.losses(fit.modes, solution) for term, solution in fit.parts], axis=0)


def worth(fit: Fit) -> np.ndarray:
    """Return what each mode gains, over what chance would.

    The line that supports a mode most has no say: what one line alone calls for is an outlier.
    """
    modes = fit.modes
    gains = [
        term.losses(modes, solution) * (1 - term.lone_share(modes.poles))
        for term, solution in fit.parts
    ]
    return evidence(fit, np.array(gains), fit.problem.region.prices(modes.poles), modes.sizes)


def without_weak_modes(fit: Fit) -> Fit:
    """Remove the modes that gain no more than chance."""
    while len(fit.modes) > 1:
        values = worth(fit)
        weak = np.argsort(values)[: min(np.count_nonzero(values < 1), len(values) - 1)]
        if not len(weak):
            break
        rises = losses(fit)
        fit = _without_lone_samples(fit, weak[rises[weak] > FAR_OUT**2])
        # Two weak modes may stand in for each other, so a joint removal is checked.
        allowed = np.maximum(rises, chance_gain(fit))
        while True:
            trial = fit.at(fit.modes[np.setdiff1d(range(len(values)), weak)])
            if len(weak) == 1 or trial.cost - fit.cost < allowed[weak].sum():
                break
            weak = weak[: len(weak) // 2]
        fit = trial
    return fit


def _without_lone_samples(fit: Fit, suspects: np.ndarray) -> Fit:
    """Leave out the samples that weak modes were there for, before these spoil the other modes."""
    response = fit.problem.response
    if response is None or response.domain == "time" or not len(suspects):
        return fit
    lone = suspects[fit.problem.terms[0].lone_share(fit.modes.poles[suspects]) > _LONE]
    if not len(lone):
        return fit
    coefficients = fit.solutions[0].coefficients
    return fit.with_problem(response=response.without_lone_peaks(fit.modes, coefficients, lone))


def propose(
    fit: Fit, count: int, least_gain: float, rng: np.random.Generator, *, real_only: bool = False
) -> Modes:
    """Return up to `count` distinct modes that would each explain `least_gain` of the residual."""
    region = fit.problem.region
    poles = region.candidates(rng)
    poles = poles[poles.imag == 0] if real_only else poles
    forms = sum(term.promise(fit.modes, solution, poles) for term, solution in fit.parts)
    gains, directions = (x[..., -1] for x in np.linalg.eigh(forms))
    gains = gains * (1 - fit.problem.terms[-1].lone_share(poles)) - region.prices(poles)
    chosen: list[int] = []
    for best in np.argsort(-gains):
        if len(chosen) == count or gains[best] <= max(least_gain, _COMPARABLE * gains.max()):
            break
        others = poles[chosen]
        overlap = 4 * others.real * poles[best].real / np.abs(others.conj() + poles[best]) ** 2
        if (overlap < _DISTINCT).all():
            chosen.append(best)
    return Modes.normalized(poles[chosen], directions[chosen])


def recastings(modes: Modes) -> list[Modes]:
    """Return the modes with a near-double pole changed between one pair and two real poles.

    No continuous step leads from one form to the other.
    """
    poles, everything, options = modes.poles, np.arange(len(modes)), []
    for mode in np.flatnonzero((poles.imag > 0) & (poles.imag < -_NEAR_DOUBLE * poles.real)):
        rest, direction = modes[everything != mode], modes.directions[mode]
        spread_out = poles[mode].real * np.array([1 - _NEAR_DOUBLE, 1 + _NEAR_DOUBLE]) + 0j
        parts = np.array([direction.real + direction.imag, direction.real - direction.imag]) + 0j
        two = Modes.normalized(spread_out, parts)
        options += [rest + two, rest + Modes.normalized(poles[[mode]].real + 0j, direction[None])]
    real = everything[poles.imag == 0]
    real = real[np.argsort(poles.real[real])]
    for first, second in pairwise(real):
        if poles[first].real * (1 - _NEAR_DOUBLE) > poles[second].real:
            middle = (poles[first] + poles[second]).real / 2
            one, other = modes.directions[[first, second]]
            other = other if (one @ other).real > 0 else -other
            pair = Modes.normalized(
                np.array([middle * (1 - 1j * _NEAR_DOUBLE)]), (one + 1j * other)[None]
            )
            options.append(modes[np.setdiff1d(everything, [first, second])] + pair)
    return options[:_RECASTINGS]
