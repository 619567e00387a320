"""The other models that noisy kernel samples allow.

A fit judges itself by a few draws from Laplace's approximation to the posterior. Error bars come
from a residual bootstrap, which also holds where the noise is not as the fit took it to be.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat

import numpy as np
from scipy import signal

from lqoid.fit._engine import Fit, converged, descend, penalty, simpler, squares, whitener
from lqoid.fit._kernels._noise import mirror_images
from lqoid.fit._kernels._objective import KernelObjective
from lqoid.system import LQOSystem

# The draws of a fit hold about this many states in all, which tells its uncertainty to a quarter or
# so. Their number stays within these limits.
_DRAWN_STATES, _FEWEST_DRAWS, _MOST_DRAWS = 24, 2, 4
# Many modes can trade places along a curved valley, which a full straight step would leave. So a
# draw is cut to this share, and its effect scaled up again.
NUDGE = 0.01
# A draw changes a decay or a frequency by at most exp of this.
_LONGEST_STEP = 3.0
# A measured curvature is at least this share of the assumed one.
_LEAST_CURVATURE = 0.03
# A refit starts next to its minimum, and so needs few steps.
_REFIT_STEPS = 4
# The correlation between neighbours stays below this, so that a draw settles while it runs in.
_FIRMEST = 0.98
# An innovation comes from up to this many points away.
_NEARBY = 5
# By chance, a correlation gains a chi-square of 1, and seldom this.
_CHANCE = 4
# A fit absorbs some of the noise, and most of a slow one. This many refits tell how much.
_CALIBRATIONS = 4

Change = Callable[[Fit], Fit]
_UNCHANGED: Iterable[Change] = repeat(lambda fit: fit)


def nudged(fit: Fit, rng: np.random.Generator) -> tuple[LQOSystem, ...]:
    """Draw models that a fit's noise allows, each moved only `NUDGE` of the way from its own."""
    objective, root, found = fit.objective, posterior_root(fit), []
    size = NUDGE * min(np.sqrt(fit.cost / fit.usual_cost), 1)
    for _ in range(np.clip(_DRAWN_STATES // fit.order, _FEWEST_DRAWS, _MOST_DRAWS)):
        noisier = objective.with_terms([term.perturbed(size, rng) for term in objective.terms])
        step = size * rng.standard_normal(len(root)) @ root
        found.append(objective.system(replace(fit, objective=noisier).moved(step)))
    return tuple(found)


def posterior_root(fit: Fit) -> np.ndarray:
    """Return the R for which ``R' R`` is the covariance of the free parameters, at unit noise."""
    # A parameter that the samples leave open is taken to be known to about 1: a factor e for a
    # decay, and the width of its peak for a frequency.
    prior = np.ones(fit.sections.is_free.shape)
    prior[1] = np.minimum(fit.sections.damping, 1) ** -2
    return whitener(fit.gauss_newton()[0][None] + np.diag(prior[fit.sections.is_free]))[0]


def moved_poles(fit: Fit, step: np.ndarray) -> np.ndarray:
    """Return the poles after a step in the free parameters, without those below the real axis."""
    whole = np.zeros(fit.sections.is_free.shape)
    whole[fit.sections.is_free] = step
    sections = fit.sections.moved(np.clip(whole, -_LONGEST_STEP, _LONGEST_STEP)).split()
    return 1j * sections.ringing - sections.decay


def refits(
    fit: Fit, rng: np.random.Generator, changes: Iterable[Change] = _UNCHANGED
) -> Iterator[LQOSystem]:
    """Yield ever more fits to a fit's own kernels, with new noise like its residual.

    The samples of each go through one of the `changes` first.
    """
    fit = _without_feigned_modes(fit)
    tolerance, root = fit.order / fit.objective.n_values, _measured_root(fit)

    def refit(noisy: Fit) -> Fit:
        return descend(_stepped(noisy, root), _REFIT_STEPS - 1, tolerance)

    pairs = zip(changes, _renoised(fit, refit, rng), strict=False)
    return (fit.objective.system(refit(change(noisy))) for change, noisy in pairs)


def refitted_poles(
    fit: Fit, rng: np.random.Generator, changes: Iterable[Change] = _UNCHANGED
) -> Iterator[np.ndarray]:
    """Yield the poles of such fits for far less: after one step, with the fit's own curvature."""
    fit = _without_feigned_modes(fit)
    root = _measured_root(fit)
    pairs = zip(changes, _renoised(fit, partial(_stepped, root=root), rng), strict=False)
    return (moved_poles(fit, root @ _gradient(change(x), fit) @ root) for change, x in pairs)


def _stepped(fit: Fit, root: np.ndarray) -> Fit:
    return min(fit, fit.moved(root @ _gradient(fit, fit) @ root), key=lambda other: other.cost)


def _measured_root(fit: Fit) -> np.ndarray:
    """Return `posterior_root`, with the curvature of a table from differences of its gradient.

    The Gauss-Newton matrix takes each weight for a row's times a column's. Where they are not, it
    can be many times too large.
    """
    root, free = posterior_root(fit), fit.sections.is_free.ravel()
    if getattr(fit.objective.terms[-1], "confidence", None) is None:
        return root
    assumed = np.sum([x.gauss_newton()[0] for x in fit.regressions], axis=0)[np.ix_(free, free)]
    slopes = [_gradient(fit.moved(-x), fit) - _gradient(fit.moved(x), fit) for x in root]
    excess = root @ (assumed @ root.T - np.transpose(slopes) / 2)
    shares, axes = np.linalg.eigh(np.eye(len(root)) - (excess + excess.T) / 2)
    return np.asarray((axes / np.sqrt(np.maximum(shares, _LEAST_CURVATURE))).T @ root)


def _renoised(fit: Fit, refit: Callable[[Fit], Fit], rng: np.random.Generator) -> Iterator[Fit]:
    """Yield a fit's sections on its own kernels with new noise, of a size that `refit` tells."""
    objective: KernelObjective = fit.objective
    centres = objective.fitted(fit)

    def drawn(noises: list[_Noise]) -> Fit:
        values = [centre + noise.draw(rng) for centre, noise in zip(centres, noises, strict=True)]
        pairs = zip(objective.terms, objective.by_kernel(values), strict=True)
        terms = [term.redrawn(x, rng) for term, x in pairs]
        return fit.under(objective.with_terms(terms))

    noises = _noises(fit, [centres])
    for _ in range(2):
        fits = (refit(drawn(noises)) for _ in range(_CALIBRATIONS))
        absorbed = [objective.fitted(other) for other in fits]
        noises = _noises(fit, absorbed)
    while True:
        yield drawn(noises)


def _gradient(fit: Fit, origin: Fit) -> np.ndarray:
    """Return the J'r of the samples in the free parameters of `origin`, without the costly J'J."""
    sections, total = fit.sections, np.zeros(fit.sections.is_free.shape)
    k, m = len(sections), sections.directions.shape[2]
    for each in fit.regressions:
        functions = each.basis.functions(sections, slopes=True).reshape(4 * k, -1)
        scores = (each.residual.reshape(-1, functions.shape[1]) @ functions.T).reshape(-1, m, k, 4)
        scores = np.einsum("iak,ijkf->jkaf", each.coefficients.reshape(-1, 2, k), scores)
        by_input = np.einsum("jkpaf,jkaf->jpk", sections.tangents[:, :, 1:], scores)
        total += np.vstack([by_input[:, :2].sum(axis=0), *by_input[:, 2:]])
    return total[origin.sections.is_free]


@dataclass(frozen=True)
class _Noise:
    """The noise of a block: a first-order autoregression along each axis, times `deviations`.

    `innovations` are (draws, rows, columns, p, m1, m). Each is taken from a place nearby, with all
    its channels, which keeps their correlation and any slow change of the level.
    """

    deviations: np.ndarray
    innovations: np.ndarray
    correlations: tuple[complex, complex]
    is_square: bool

    @classmethod
    def of(cls, errors: np.ndarray, deviations: np.ndarray, is_square: bool) -> "_Noise":
        """Describe errors (draws, rows, columns, p, m1, m), which are zero where there are none."""
        seen = deviations > 0
        white, found = errors * seen / np.where(seen, deviations, 1), []
        for axis in (1, 2):
            x = np.moveaxis(white, axis, 0)
            k = np.vdot(x[:-1], x[1:]) / (np.vdot(x, x).real * (1 - 1 / len(x)) or 1)
            k *= abs(k) ** 2 * np.count_nonzero(white[0]) > _CHANCE
            found.append(k := k * _FIRMEST / max(abs(k), _FIRMEST))
            x[1:] -= k * x[:-1]
            x[0] *= np.sqrt(1 - abs(k) ** 2)
        return cls(deviations, white * seen, (found[0], found[1]), is_square)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return new errors, shaped like the samples."""
        n_draws, *shape = self.innovations.shape[:3]
        rows, columns = np.ogrid[: shape[0], : shape[1]]
        first = np.clip(columns - _NEARBY, 0, max(shape[1] - 2 * _NEARBY - 1, 0))
        nearby = first + rng.integers(min(2 * _NEARBY + 1, shape[1]), size=shape)
        draws = rng.integers(n_draws, size=shape)
        noise = self.innovations[draws, rows, nearby]
        noise = np.where(noise == 0, self.innovations[draws, rows, columns], noise)
        noise *= rng.choice([-1.0, 1.0], (*shape, 1, 1, 1))
        for axis, k in enumerate(self.correlations):
            np.moveaxis(noise, axis, 0)[0] /= np.sqrt(1 - abs(k) ** 2)
            noise = signal.lfilter([1], [1, -k], noise, axis) if k else noise
        noise = noise * self.deviations
        return (noise + mirror_images(noise)) / np.sqrt(2) if self.is_square else noise


def _noises(fit: Fit, refitted: list[tuple[np.ndarray, ...]]) -> list[_Noise]:
    """Describe each block's residual, with what each of some refits has absorbed added back."""
    objective, noises = fit.objective, []
    for k, (block, fitted) in enumerate(zip(objective.blocks, objective.fitted(fit), strict=True)):
        errors = block.values - 2 * fitted + np.array([x[k] for x in refitted])
        deviations = np.sqrt(objective.variances[k]) * block.seen
        noises.append(_Noise.of(errors, deviations, objective.is_square(block)))
    return noises


def _without_feigned_modes(fit: Fit) -> Fit:
    """Remove the weak modes with which the search has followed a correlated noise."""
    # What the search took for misfit is noise here, so each state pays its whole penalty.
    objective = replace(fit.objective, noise_share=1.0)
    first = _coloured_deviance(fit) + penalty(objective, fit.order)
    best, lowest = fit, first
    # A mode may seem needed only to cancel another, so the way leads on past worse fits.
    for trial in simpler(fit):
        if (deviance := _coloured_deviance(trial)) > first:
            break
        if (total := deviance + penalty(objective, trial.order)) < lowest:
            best, lowest = trial, total
    return fit if best is fit else converged(best.reweighted())


def _coloured_deviance(fit: Fit) -> float:
    """Return minus twice the log-likelihood, for noise that may be correlated."""
    objective, total = fit.objective, 0.0
    noises = _noises(fit, [objective.fitted(fit)])
    for block, noise in zip(objective.blocks, noises, strict=True):
        count = objective.observations.parts * block.seen.sum() / (1 + noise.is_square)
        total += count * np.log(np.sum(squares(noise.innovations)) + 1e-300)
    return float(total)
