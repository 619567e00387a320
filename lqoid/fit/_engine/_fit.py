"""What the engine asks of a kind of data, and a fit to it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from lqoid.fit._engine._projection import Regression
from lqoid.fit._engine._sections import Sections
from lqoid.fit._engine._truncation import truncated
from lqoid.fit._engine._wald import Wald

# The prior on a peak that could hide from the samples costs this times the logarithm of its hidden
# gain, squared. So a damping that the data leave open ends some two deviations up.
_HIDING_PENALTY = 2.0
# A step changes a decay or a frequency by at most exp of this.
_LONGEST_STEP = 1.0
# Less than this share of the largest curvature of its kind is round-off.
_FLAT = 1e-14

# A kind of data may have a subclass of `Fit`, which every step of the engine keeps.
AnyFit = TypeVar("AnyFit", bound="Fit")


class Region(Protocol):
    """Where the data can tell a pole."""

    @property
    def confuses_poles(self) -> bool:
        """Whether poles far apart can look alike, so that only the best candidate is trusted."""

    def confined(self, sections: Sections) -> Sections:
        """Move each section to the nearest place in the region."""

    def resolution(self, sections: Sections) -> np.ndarray:
        """Return the least decay at which the data would show the peak of each section."""

    def candidates(self, fit: Fit) -> np.ndarray:
        """Return poles all over the region, each about as wide as the way to the next."""


class Solution(Protocol):
    """The linear part of a model, fitted to some of the data."""

    @property
    def cost(self) -> float:
        """The weighted sum of the squared errors."""

    @property
    def regressions(self) -> tuple[Any, ...]:
        """A `Regression`, or its like, for each way in which the states enter."""

    def promise(self, candidates: Sections) -> np.ndarray:
        """Return the score statistics of further sections, as `Regression.promise` does."""


class Objective(Protocol):
    """A kind of data, with weights that make the cost a chi-square."""

    @property
    def region(self) -> Region: ...

    @property
    def n_values(self) -> float:
        """The independent real numbers that are fitted."""

    @property
    def noise_share(self) -> float:
        """The share of the errors' variance that is noise, and not misfit."""

    @property
    def round_off(self) -> float:
        """The cost that the round-off of the data would leave, below which no gain is real."""

    def n_parameters(self, order: int) -> float:
        """Return the number of parameters of a model of this order."""

    def solve(self, sections: Sections) -> tuple[Solution, ...]:
        """Fit the linear part of the model."""

    def reweighted(self, fit: Fit) -> Objective:
        """Weight by the noise that a fit leaves, without its outliers."""


@dataclass(frozen=True)
class Fit:
    """Sections with the best linear coefficients for an objective.

    `usual_cost` is the cost at which the weights are the inverse variances of the errors.
    """

    objective: Any
    sections: Sections
    solutions: tuple[Any, ...]
    usual_cost: float

    @classmethod
    def of(
        cls: type[AnyFit], objective: Objective, sections: Sections, usual_cost: float = 0.0
    ) -> AnyFit:
        """Fit the nearest sections in the objective's region."""
        sections = objective.region.confined(sections)
        return cls(objective, sections, objective.solve(sections), usual_cost or objective.n_values)

    @property
    def order(self) -> int:
        return self.sections.order

    @property
    def regressions(self) -> list[Regression]:
        return [each for solution in self.solutions for each in solution.regressions]

    @cached_property
    def hiding(self) -> np.ndarray:
        """What the prior on hidden peaks charges for each section."""
        return hiding_penalty(self.objective.region, self.sections)

    @cached_property
    def cost(self) -> float:
        """The chi-square of the data and of the priors."""
        misfit = sum(solution.cost for solution in self.solutions)
        return float(misfit + self.hiding.sum() + self.objective.round_off)

    def at(self: AnyFit, sections: Sections) -> AnyFit:
        """Fit other sections to the same objective."""
        return self.of(self.objective, sections, self.usual_cost)

    def under(self: AnyFit, objective: Objective) -> AnyFit:
        """Fit the same sections to another objective."""
        return self.of(objective, self.sections, self.usual_cost)

    def reweighted(self: AnyFit) -> AnyFit:
        """Estimate the noise anew, and regroup the real poles, which a descent may have moved."""
        fit = self.of(self.objective.reweighted(self), self.sections.split().joined())
        # The parameters have absorbed their share of the noise.
        n = fit.objective.n_values
        left = max(1 - fit.objective.n_parameters(fit.order) / n, 1 / n)
        return replace(fit, usual_cost=min(fit.cost / left, n))

    def surcharges(self, sections: Sections) -> np.ndarray:
        """Return the chi-square that each section must gain, beyond the penalty for its order."""
        return np.zeros(len(sections))

    def wald(self) -> Any:
        """Return the Wald statistics of the sections, as a `Wald` or its like."""
        return Wald(self.solutions, self.sections)

    def output_weight(self, gramian: np.ndarray) -> np.ndarray:
        """Return the C'C of outputs that see each state as the data do, all alike in size.

        `gramian` is the states' controllability Gramian.
        """
        states = self.sections.is_state
        products = np.concatenate([x.products[:, states][:, :, states] for x in self.regressions])
        sizes = np.abs(np.sum(products * gramian, axis=(1, 2)))
        return np.tensordot(1 / np.where(sizes, sizes, np.inf), products, 1)

    def merged(self) -> Sections:
        """Return its balanced truncation, at the widest gap in the Hankel singular values."""
        return truncated(self.sections, self.output_weight)

    def gauss_newton(self) -> tuple[np.ndarray, np.ndarray]:
        """Return half the curvature and half the downhill slope, in the free parameters."""
        parts = [regression.gauss_newton() for regression in self.regressions]
        hessian, gradient = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        # The first parameters are the logarithms of the decays.
        k, hidden = len(self.sections), -_HIDING_PENALTY * np.expm1(-self.hiding / _HIDING_PENALTY)
        gradient[:k] += hidden
        diagonal = np.abs(hessian.diagonal()) * (1 + _FLAT) + np.finfo(float).eps
        diagonal[:k] += hidden
        np.fill_diagonal(hessian, diagonal)
        free = np.flatnonzero(self.sections.is_free)
        return hessian.take(free, 0).take(free, 1), gradient[free]

    def moved(self: AnyFit, step: np.ndarray) -> AnyFit:
        """Take a step in the free parameters."""
        free = self.sections.is_free
        whole = np.zeros(free.shape)
        whole[free] = step
        whole[:2] = np.clip(whole[:2], -_LONGEST_STEP, _LONGEST_STEP)
        return self.at(self.sections.moved(whole))


def hiding_penalty(region: Region, sections: Sections) -> np.ndarray:
    """Charge for peaks that are narrower than the data resolve: such poles could fit noise."""
    return _HIDING_PENALTY * np.log1p((region.resolution(sections) / sections.decay) ** 2)
