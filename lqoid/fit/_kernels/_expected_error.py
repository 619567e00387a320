"""The error that a model of kernels is expected to have against the system, between the samples.

It has three independent parts. The truncation is the model's distance from the best one. The misfit
is what that best model leaves at the samples beyond their noise. The uncertainty is its distance
from the others that the samples allow.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from lqoid.fit._kernels._between import Between
from lqoid.fit._kernels._comparison import NOISE_SLACK, Comparison
from lqoid.fit._kernels._reference import INTERPOLATING, Reference
from lqoid.fit._kernels._uncertainty import NUDGE
from lqoid.fit._result import ExpectedError
from lqoid.fit._stability import stabilize
from lqoid.quadbt import Decomposition, leading_states, split_poles
from lqoid.samples import KernelEvaluator, Observations, spread
from lqoid.system import LQOSystem

# QuadBT does not weight by the noise, so its model takes in about this many times as much of it as
# a maximum-likelihood fit does.
_INEFFICIENCY = 2.0
# A grid does not resolve a pole beyond this share of its Nyquist frequency: its mode is over within
# a step, or can hardly be told from its alias.
_RESOLVED = 0.9
# The effect of such poles is seen on this many first steps, and on this many rows of a table.
_STEPS, _ROWS = 512, 16


@dataclass(frozen=True)
class Evidence:
    """The best model of some samples, and what they leave open about it.

    Attributes
    ----------
    misfit, noise : relative errors of the model, for each kernel and output. `noise` is what it has
        taken in of the samples' own.
    draws : any other models that show that noise, each moved only `NUDGE` of the way.
    rivals : models that fit the samples about as well, in another way.
    """

    best: LQOSystem
    misfit: np.ndarray
    noise: np.ndarray | float = 0.0
    draws: tuple[LQOSystem, ...] = ()
    rivals: tuple[LQOSystem, ...] = ()

    @classmethod
    def of_fit(cls, reference: Reference) -> "Evidence":
        """Describe a maximum-likelihood fit."""
        return cls(
            reference.system, reference.comparison.misfits, reference.scatter, reference.draws
        )

    @classmethod
    def of_quadbt(
        cls,
        system: LQOSystem,
        own: Comparison,
        noise_levels: np.ndarray,
        decomposition: Decomposition,
        observations: Observations,
    ) -> "Evidence":
        """Describe a model of QuadBT's from its `own` comparison with samples of this noise."""
        beyond = np.sqrt(np.maximum(own.residuals**2 - (NOISE_SLACK * noise_levels) ** 2, 0))
        # The poles and B are told along one argument, so only the samples of one count.
        (p, m), last = system.D.shape, observations.blocks[-1]
        n_lines = len(last.columns) * observations.parts ** (2 - last.order)
        n_lines *= 1 + any(x.order == last.order for x in observations.derivatives)
        share = system.n_states * (p + m) / observations.n_values
        share = share if last.order == 1 else max(share, (system.n_states / (n_lines * m)) ** 2)
        noise = min(_INEFFICIENCY * np.sqrt(share), 1) * noise_levels
        evidence = cls(system, np.maximum(own.misfits, beyond), noise)
        if share < INTERPOLATING:
            return evidence
        # It may pass through every sample, right or wrong. A smaller model shows which.
        lower = decomposition.model(max(int(INTERPOLATING * system.n_states / share), 1))
        return replace(evidence, rivals=(stabilize(lower, observations.coarse().error).system,))

    def mapped(
        self,
        function: Callable[[LQOSystem], LQOSystem],
        gain: float,
        observations: Observations,
        orders: tuple[int, ...],
    ) -> "Evidence":
        """Describe a function of the model, which multiplies a relative error by up to `gain`."""
        best, noise = function(self.best), gain * self.noise
        if self.draws:
            noise = (
                Between(best, observations, orders).distances([*map(function, self.draws)]) / NUDGE
            )
        return Evidence(best, gain * self.misfit, noise, rivals=tuple(map(function, self.rivals)))

    def error_of(
        self, system: LQOSystem | None, observations: Observations, orders: tuple[int, ...] = ()
    ) -> ExpectedError:
        """Return the expected error of a model, or of the best one. `Between` has `orders`."""
        between = Between(self.best, observations, orders)
        truncation = 0.0 if system is None else between.distances([system])
        uncertainty = np.hypot(self.noise, between.distances(self.rivals) if self.rivals else 0.0)
        n_outputs = 1 if observations.are_factors and not orders else self.best.n_outputs
        outputs = [f" of output {k}" * (n_outputs > 1) for k in range(n_outputs)]
        kernels = orders or [block.order for block in observations.blocks]
        places = [f"h{order}{output}" for order in kernels for output in outputs]
        misfit = np.broadcast_to(self.misfit, (len(kernels), n_outputs))
        return ExpectedError.worst(places if places[1:] else [""], truncation, misfit, uncertainty)


def aliasing(system: LQOSystem, observations: Observations, step: float) -> np.ndarray | float:
    """Return the relative error, by kernel and output, from the poles that a time grid misses.

    It is no more than their own response, nor than the model's distance from a smooth curve through
    every other sample: the poles of a delay are large, and cancel.
    """
    limit = _RESOLVED * np.pi / step
    if np.abs(system.poles).max() < limit:
        return 0.0
    parts, size = split_poles(system, lambda pole: abs(pole) < limit)
    own = Between(system, observations).distances([leading_states(parts, size)]) if size else 1.0
    evaluator, swings = KernelEvaluator(system, "time"), []
    axes = (0, 1, 2, 3, 4) if observations.are_factors else (0, 1, 3, 4)
    for block in observations.blocks:
        t = block.columns[0] + step / 2 * np.arange(
            4 * (min(len(block.columns) - 1, _STEPS) // 2 or 1) + 1
        )
        table = evaluator.table(block.order, block.rows[spread(len(block.rows), _ROWS)], t)
        table = table * block.gain(1 / observations.input_sizes())
        gaps = table - CubicSpline(t[::4], table[:, ::4], axis=1)(t)
        sizes = np.sum(table**2, axes)
        swings.append(np.sqrt(np.sum(gaps**2, axes) / np.where(sizes, sizes, np.inf)).reshape(-1))
    return np.minimum(own, swings)
