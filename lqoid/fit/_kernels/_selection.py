"""The choice, among the fits that a search has passed, of one that the samples support.

The criterion for the order sees only the samples. A large model may fit them all, and still hold
modes that live between them or beyond them. Its expected error shows that, since the noise then
moves it far more than it moves the samples.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lqoid.fit._engine import Fit, Sections, logger, squares
from lqoid.fit._h2 import h2_distances
from lqoid.fit._kernels._between import Between, on_samples
from lqoid.fit._kernels._uncertainty import NUDGE, nudged
from lqoid.samples import KernelEvaluator, Observations
from lqoid.system import LQOSystem

# Few draws tell an error roughly, so a smaller model must seem this many times better.
_CLEARLY = 2.0


@dataclass(frozen=True)
class Drawn:
    """A fit, its model, and the `draws` of others that its noise allows.

    Attributes
    ----------
    between : their relative distance between the samples, for each kernel and output.
    overall : that in the H2 norm, where the samples may tell it; else the worst of `between`.
    bias : its distance on the samples from a richer fit, if one was given up for it.
    """

    fit: Fit
    system: LQOSystem
    draws: tuple[LQOSystem, ...]
    between: np.ndarray
    overall: float
    bias: np.ndarray | float = 0.0

    @classmethod
    def of(cls, fit: Fit, observations: Observations, rng: np.random.Generator) -> "Drawn":
        """Draw from Laplace's approximation to a fit's posterior."""
        system, draws = fit.objective.system(fit), nudged(fit, rng)
        between = Between(system, observations).distances(draws) / NUDGE
        overall = between.max()
        if observations.domain == "time" or observations.weighting == "h2":
            overall = np.sqrt(np.mean(np.square(h2_distances(system, draws)))) / NUDGE
        return cls(fit, system, draws, between, float(overall))

    @property
    def risk(self) -> float:
        """The geometric mean of its errors between the samples and overall."""
        between = np.hypot(self.between, self.bias).max()
        return float(np.sqrt(between * max(between, self.overall)))


def supported(
    fit: Fit, path: Sequence[Sections], observations: Observations, rng: np.random.Generator
) -> Drawn:
    """Return the last fit of a search, or a smaller one on its `path` that has less to fear."""
    best = last = Drawn.of(fit, observations, rng)
    coarse = observations.without(fit.objective.as_given(fit.objective.bad)).coarse()
    # On a uniform time grid the probes between the samples have done this job.
    if fit.objective.region.step or max(last.overall, last.between.max()) < coarse.error(
        last.system
    ):
        return last
    lowest, distance = last.risk / _CLEARLY, _distance_on_samples(last.system, coarse)
    for sections in sorted((x for x in path if x.order < fit.order), key=lambda x: -x.order):
        other = fit.at(sections)
        if (bias := distance(other.objective.system(other))).max() > lowest:
            break
        if (drawn := replace(Drawn.of(other, observations, rng), bias=bias)).risk < lowest:
            best, lowest = drawn, drawn.risk
    if best is not last:
        logger.info("The samples support %d states better than %d.", best.fit.order, fit.order)
    return best


def _distance_on_samples(
    system: LQOSystem, observations: Observations
) -> Callable[[LQOSystem], np.ndarray]:
    """Return what gives a model's relative distance from this one there, by kernel and output."""
    blocks, axes = observations.blocks, (0, 1, 3, 4)
    weights = [on_samples(block, observations) for block in blocks]
    own = [*map(KernelEvaluator(system, observations.domain).at, blocks)]

    def norms(tables: Sequence[np.ndarray]) -> np.ndarray:
        found = np.array(
            [np.sum(w * squares(x), axes) for w, x in zip(weights, tables, strict=True)]
        )
        return found.sum(axis=1, keepdims=True) if observations.are_factors else found

    def distance(other: LQOSystem) -> np.ndarray:
        tables = map(KernelEvaluator(other, observations.domain).at, blocks)
        sizes = norms(own)
        gaps = norms([a - b for a, b in zip(own, tables, strict=True)])
        return np.sqrt(gaps / np.where(sizes, sizes, np.inf))

    return distance
