"""What other noise would have made of a fit to records: a wild bootstrap of its innovations.

Each block of innovations gets a random sign, the same in all outputs. That keeps their
changes of size, and whatever correlation the noise model has missed. The fit is linearised, so the
spread is that of a sandwich covariance, in its jackknife form.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from lqoid.fit._engine import whitener
from lqoid.fit._records._linearised import Linearised, linearise
from lqoid.fit._records._objective import MOST_ABSORBED, RecordFit
from lqoid.fit._result import N_MODELS
from lqoid.system import LQOSystem

# The gain that chance gives is told to a fifth or so by this many draws.
_FEW_DRAWS = 12
# The median of this many draws tells an expected error to a third or so.
_PLAUSIBLE = 4
# So many lengths of the blocks are tried, each this many times the last, while so many blocks fit.
_N_LENGTHS, _LONGER, _FEWEST_BLOCKS = 3, 4, 8
# A block that holds all there is to know of something, as a lone step does, counts with this much.
_MOST_LEVERAGE = 0.5
# The bars are to hold at this quantile, that of a 95% interval. With fewer looks at the noise than
# these, they would grow without bound.
_LEVEL, _FEWEST_LOOKS = 0.975, 5

# Gives the best fit at dead times that are drawn at random.
Retimed = Callable[[RecordFit, np.random.Generator], RecordFit]


def _drawn(
    fit: RecordFit, count: int, block: int, rng: np.random.Generator, leaves_out: bool = True
) -> Linearised:
    """Linearise for `count` draws, in which the sign changes every `block` rows."""
    objective, solution = fit.objective, fit.solution
    # The poles have absorbed some of the noise too, evenly for all we know.
    absorbed = np.count_nonzero(fit.sections.is_free) / objective.n_values
    size = 1 / np.sqrt(1 - min(absorbed, MOST_ABSORBED))
    signs = [rng.choice([-size, size], (count, 1 + x.shape[1] // block)) for x in solution.errors]

    def draws(piece: int, number: int) -> np.ndarray:
        group, errors = solution.groups[number], solution.errors[piece]
        colour, rows = objective.noise.colours[group.outputs[0]], group.rows[piece]
        innovations = colour.whiten(errors[group.outputs][:, rows])
        if leaves_out:
            white = solution.roots[number] @ group.filtered(solution.regressors.on(piece), piece)
            innovations = _left_out(innovations, white, block)
        drawn = innovations * signs[piece][:, None, np.arange(errors.shape[1])[rows] // block]
        return drawn if objective.weighting == "whitened" else colour.coloured(drawn)

    return linearise(solution, draws)


def _left_out(errors: np.ndarray, regressors: np.ndarray, block: int) -> np.ndarray:
    """Return the errors that each block would have if the regression had left it out."""
    errors, length = errors.copy(), errors.shape[1]
    for rows in np.array_split(np.arange(length), range(block, length, block)):
        own = regressors[:, rows]
        leverages, axes = np.linalg.eigh(own @ own.T)
        capped = np.clip(leverages, 0, _MOST_LEVERAGE)
        gains = capped / (1 - capped) / np.maximum(leverages, np.finfo(float).eps)
        errors[:, rows] += errors[:, rows] @ own.T @ axes * gains @ axes.T @ own
    return errors


def _blocks(fit: RecordFit) -> list[int]:
    """Return the lengths of the blocks to try, from the cube root of the samples on."""
    count = fit.objective.counts.max()
    lengths = np.ceil(count ** (1 / 3)) * _LONGER ** np.arange(_N_LENGTHS)
    return sorted({int(x) for x in np.minimum(lengths, max(count // _FEWEST_BLOCKS, lengths[0]))})


def _covariance_root(fit: RecordFit, hessian: np.ndarray) -> np.ndarray:
    return whitener((hessian + np.diag(_prior(fit)))[None])[0]


def _prior(fit: RecordFit) -> np.ndarray:
    """A parameter that the records leave open is taken to be known to about 1.

    That is a factor e for a decay, and the width of its peak for a frequency.
    """
    prior = np.ones(fit.sections.is_free.shape)
    prior[1] = np.minimum(fit.sections.damping, 1) ** -2
    return prior[fit.sections.is_free]


def occam_factor(fit: RecordFit) -> float:
    """Return twice the logarithm of the volume of the prior over that of the posterior."""
    root, solution = _covariance_root(fit, fit.gauss_newton()[0]), fit.solution
    total = -np.log(root.diagonal() ** 2 * _prior(fit)).sum()
    for group, own in zip(solution.groups, solution.roots, strict=True):
        ridge = solution.ridge(group)
        ridge = np.where(ridge > 0, ridge, group.variances.mean())
        total -= len(group.outputs) * np.log(own.diagonal() ** 2 * ridge).sum()
    return float(total)


def chance_gain(fit: RecordFit, block: int | None = None, count: int = _FEW_DRAWS) -> float:
    """Return the cost that the parameters of a fit would take off its noise alone."""
    drawn = _drawn(fit, count, block or _blocks(fit)[0], np.random.default_rng(0), False)
    hessian, gradients = drawn.reduced()
    steps = _covariance_root(fit, hessian) @ gradients
    return float(np.mean(drawn.gains + np.sum(steps**2, axis=0)))


def plausible(fit: RecordFit, retimed: Retimed) -> list[LQOSystem]:
    """Draw a few models from Laplace's approximation to the posterior.

    Unlike `alternatives`, these also differ by their prior wherever the records are silent.
    """
    if fit.is_exact:
        return []
    rng, solution, found = np.random.default_rng(0), fit.solution, []
    drawn = _drawn(fit, _PLAUSIBLE, _blocks(fit)[0], rng, False)
    hessian, gradients = drawn.reduced()
    root, deviations = _covariance_root(fit, hessian), np.sqrt(_prior(fit))[:, None]
    gradients = gradients + deviations * rng.standard_normal(gradients.shape)
    for step, shift in zip((root @ gradients).T @ root, drawn.shifts, strict=True):
        for group, own in zip(solution.groups, solution.roots, strict=True):
            pulls = np.sqrt(np.outer(group.variances, solution.ridge(group)))
            shift[group.outputs] += pulls * rng.standard_normal(pulls.shape) @ own.T
        found.append(_shifted(retimed(fit, rng).moved(step), shift))
    return found


def alternatives(fit: RecordFit, retimed: Retimed, rng: np.random.Generator) -> Iterator[LQOSystem]:
    """Yield ever more models that the records allow; an exact fit allows only itself."""
    if fit.is_exact:
        yield fit.system()
        return
    # Blocks that are too short miss some correlation, and so give too small a spread.
    block = max(_blocks(fit), key=lambda block: chance_gain(fit, block, N_MODELS))
    # A spread that few blocks have told is itself uncertain, by Student's distribution.
    # Coloured noise is seen in the band of a mode only once in two of its time constants.
    objective = fit.objective
    decays = fit.sections.decay.min() * objective.excitation.signals.total_duration
    count = min(objective.counts.max() / block, np.inf if objective.noise.is_white else decays / 2)
    size = special.stdtrit(max(count, _FEWEST_LOOKS) - 1, _LEVEL) / special.ndtri(_LEVEL)
    while True:
        drawn = _drawn(fit, N_MODELS, block, rng)
        hessian, gradients = drawn.reduced()
        root = _covariance_root(fit, hessian)
        for step, shift in zip((root @ gradients).T @ root, drawn.shifts, strict=True):
            # The valley of good fits is curved, so the output map is solved for anew.
            yield _shifted(retimed(fit, rng).moved(size * step), size * shift)


def _shifted(fit: RecordFit, shift: np.ndarray) -> LQOSystem:
    """Move the coefficients under the fit's own covariance, whose wide axes turn with the poles."""
    coefficients = fit.solution.coefficients.copy()
    for group, root in zip(fit.solution.groups, fit.solution.roots, strict=True):
        coefficients[group.outputs] += shift[group.outputs] @ root
    return fit.system(coefficients)
