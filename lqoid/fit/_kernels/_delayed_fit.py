"""A fit to transfer functions in which the delays are further parameters of the descent."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from lqoid.fit._engine import Fit, criterion, descend, penalty, squares
from lqoid.fit._kernels._diagonal import Diagonal
from lqoid.fit._kernels._objective import KernelObjective
from lqoid.samples import phase_lags

# The valley of a delay is long and curved. So a descent takes up to so many steps, while each
# takes this much off the chi-square.
_STEPS, _LEAST_GAIN = 30, 0.2
# Beyond this order steps are dear, and each must take this share off the cost.
_SMALL_ORDER, _ROUGH = 32, 3e-3
# A step turns the response by about this angle at most, where the samples leave the delay open.
_TRUSTED_ANGLE = 0.3
# The turn by this angle is linear to as many digits as a descent needs.
_TINY_ANGLE = 1e-12


@dataclass(frozen=True)
class DelayedFit:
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
        """The engine's, in which a feedthrough pays as it does in the search for the modes."""
        objective = self.fit.objective
        return float(
            criterion(self.fit) + 2 * np.log(objective.n_values) * objective.has_feedthrough
        )

    def cost_at(self, goal: float) -> float:
        """Return the cost at which its criterion would be this."""
        return float(self.cost * np.exp(min((goal - self.criterion) / self.fit.usual_cost, 100)))

    def goal_for(self, n_delays: int) -> float:
        """Return the criterion at which a fit with fewer delays wins. A tie goes to that one."""
        saved = np.count_nonzero(self.delay) - n_delays
        return float(self.criterion + saved * self.price + np.log(self.fit.objective.n_values))

    def gives_way_to(self, other: "DelayedFit") -> bool:
        """Tell whether another search has ended better, and not just by going on for longer."""
        rival = self.rival(other)
        ours, theirs = (x.fit.objective.n_parameters(x.fit.order) for x in (self, other))
        if theirs < ours:
            return rival.beats(self.criterion) is not None
        return rival.descended(self.cost / 2).cost < self.cost / 2

    def beats(self, goal: float) -> "DelayedFit | None":
        """Descend, and return the fit if its criterion gets below a goal."""
        other = self.descended(self.cost_at(goal))
        return other if other.criterion < goal else None

    def rival(self, other: "DelayedFit") -> "DelayedFit":
        """Return another fit under this one's weights, so that their criteria compare."""
        objective = _shifted(self.fit.objective, other.delay - self.delay)
        objective = replace(objective, has_feedthrough=other.fit.objective.has_feedthrough)
        system = other.fit.objective.system(other.fit)
        sections = objective.sections_of(system.A, system.B, system.C)
        return replace(other, fit=Fit.of(objective, sections, self.fit.usual_cost))

    def at(self, delay: np.ndarray) -> "DelayedFit":
        fit = self.fit.under(_shifted(self.fit.objective, delay - self.delay))
        return replace(self, fit=fit, delay=delay)

    def fixed(self, k: int | slice, value: float) -> "DelayedFit":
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

    def descended(self, goal: float = np.inf, gain: float = _LEAST_GAIN) -> "DelayedFit":
        """Descend while a step has this gain in the chi-square, and the cost may reach its goal."""
        tolerance = gain / self.fit.usual_cost
        if self.fit.order > _SMALL_ORDER:
            tolerance = max(tolerance, _ROUGH)
        return cast(DelayedFit, descend(cast(Any, self), _STEPS, tolerance, goal))

    def moved(self, step: np.ndarray) -> "DelayedFit":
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
