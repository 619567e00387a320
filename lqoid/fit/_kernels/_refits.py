"""Other models that noisy kernel samples allow: fits to the reference's kernels with new noise.

Each takes a few Gauss-Newton steps from the reference. With white noise of the assumed size, they
scatter by the inverse of the information matrix. They stay right where the noise is otherwise.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from lqoid.fit._balance import Reference
from lqoid.fit._kernels._local import FIRST_STEPS, TRIAL_STEPS, converged, improved
from lqoid.fit._kernels._moves import freedom, losses
from lqoid.fit._kernels._prior import modest_output_map, tamed
from lqoid.fit._kernels._problem import Fit, Problem
from lqoid.fit._kernels._screen import Screening, screen
from lqoid.fit._kernels._surrogates import Surrogate
from lqoid.fit._smoothing import smoothed
from lqoid.samples import KernelEvaluator, Observations
from lqoid.system import LQOSystem

# A fit absorbs some of the noise, and most of a slow one. A refit tells how much, which is added
# back to the residual before the noise is described anew. The first few serve only for that.
_CALIBRATIONS = 3
# A crowded fit absorbs all of a noise that is shaped like its modes, and that would grow with each
# new description. So at most this many times the residual is added back.
_MOST_ABSORBED = 10
# Up to this many samples leave their noise in doubt, so each refit meets a new description of it.
_FEW_VALUES = 1000
# A refit ends at a step that gains this share of what the noise would, on its own parameters.
_LEFT_OVER = 0.25
# The weakest mode is removed, and one more in every so many.
_AT_ONCE = 8
# Up to this many channels, a refit ends with each channel's own weights, as the fit itself did.
_FEW_CHANNELS = 64


def refits(
    observations: Observations,
    reference: Reference,
    known: np.ndarray | None,
    rng: np.random.Generator,
) -> Iterator[LQOSystem]:
    """Yield ever more models; `known` is the feedthrough, if it was given."""
    trusted = observations.without(reference.bad)
    fit, system = _without_feigned_modes(
        _restored(observations, reference, known), reference.system, trusted
    )
    centre, enough = _kernels(system, trusted), _LEFT_OVER * fit.order * fit.modes.n_slots

    noises = _noises(trusted, centre)
    for number in count():
        values = [x + noise.draw(rng) for x, noise in zip(centre, noises, strict=True)]
        start = fit.under(fit.problem.with_values(values))
        other = _system_of(improved(start, TRIAL_STEPS, gain=enough, ratio=0))
        if number >= _CALIBRATIONS:
            yield smoothed(replace(reference, system=other), observations).system
        evaluator = KernelEvaluator(other, trusted.domain)
        for k, (block, x) in enumerate(zip(trusted.blocks, centre, strict=True)):
            if number < _CALIBRATIONS or x.size <= _FEW_VALUES:
                absorbed = evaluator.table(block.order, block.rows, block.columns) - x
                left = (block.values - x) * block.seen
                most = _MOST_ABSORBED * np.linalg.norm(left)
                absorbed = (
                    absorbed * most / max(np.linalg.norm(absorbed * block.seen), most, 1e-300)
                )
                noises[k] = Surrogate.of(block, x, block.values - x + absorbed)


def _restored(observations: Observations, reference: Reference, known: np.ndarray | None) -> Fit:
    """Return the fit of the reference's modes, weighted by the noise that they leave."""
    system = reference.system
    screening = Screening(reference.bad, screen(observations).bins if reference.may_merge else None)
    D = np.zeros_like(system.D) if known is None else known
    problem = Problem.of(observations, screening, D, reference.residual)
    fit = problem.solve(
        problem.modes_of(system.A, system.B, system.C), known is None and bool(system.D.any())
    )
    return tamed(fit.reweighted().with_problem(detail="finish").reweighted())


def _without_feigned_modes(
    fit: Fit, system: LQOSystem, samples: Observations
) -> tuple[Fit, LQOSystem]:
    """Remove the modes that coloured noise explains as well. Return the fit, and its model.

    The search takes the noise for white, and so follows a slow one with many weak modes. Schwarz's
    criterion tells them, on a likelihood that allows for a colour.
    """
    price = np.log(fit.problem.n_values)

    def judged(system: LQOSystem) -> tuple[float, bool]:
        noises = _noises(samples, _kernels(system, samples))
        return sum(x.surprise for x in noises), any(x.is_coloured for x in noises)

    best, trial, lowest = fit, fit, judged(system)[0] + price * freedom(fit)
    # A mode may seem needed only to cancel another, so the way leads on past a worse fit.
    while len(trial.modes) > 1:
        kept = np.argsort(losses(trial) / trial.modes.sizes)[1 + len(trial.modes) // _AT_ONCE :]
        trial = improved(trial.at(trial.modes[np.sort(kept)]), FIRST_STEPS)
        surprise, is_coloured = judged(trial.system())
        if surprise > lowest:
            break
        if (criterion := surprise + price * freedom(trial)) < lowest:
            best, lowest = trial if is_coloured else best, criterion
    if best is fit:
        return fit, system
    best = converged(best.reweighted())
    if best.feedthrough:
        without = converged(best.problem.solve(best.modes, False))
        loss = judged(without.system())[0] - judged(best.system())[0]
        best = without if loss < price * best.problem.known.size else best
    best = tamed(best)
    return best, _system_of(best)


def _system_of(fit: Fit) -> LQOSystem:
    if fit.problem.known.size <= _FEW_CHANNELS:
        fit = fit.with_problem(detail="exact")
    return fit.as_system(*modest_output_map(fit))


def _kernels(system: LQOSystem, samples: Observations) -> list[np.ndarray]:
    evaluator = KernelEvaluator(system, samples.domain)
    return [evaluator.table(block.order, block.rows, block.columns) for block in samples.blocks]


def _noises(samples: Observations, fitted: list[np.ndarray]) -> list[Surrogate]:
    pairs = zip(samples.blocks, fitted, strict=True)
    return [Surrogate.of(block, x, block.values - x) for block, x in pairs]
