"""The high-order model that every refinement reduces, and its recovery from clean samples.

At the numerical rank of H, Algorithm 1 gives back the system itself, whatever the weights.
Balancing that model exactly removes the quadrature error.
"""

from dataclasses import dataclass, field

import numpy as np

from lqoid.fit._stability import stabilize, stable_part
from lqoid.quadbt import PRECISION_MARGIN, ROUND_OFF, Decomposition, leading_states
from lqoid.samples import Observations, Weighting
from lqoid.system import LQOSystem, balance

# Above this order, trying the full rank of noisy data costs too much.
_CHEAP_ORDER = 320
# With more parameters than this share of the samples, a small residual says little about a model.
_INTERPOLATING = 0.7
# Where round-off begins in H is not known, so the orders at these relative levels are tried too.
_CUT_LEVELS = (1e-11, 1e-9, 1e-7)
# A residual below this counts as exact, and is not worth another order or a pass over all samples.
_EXACT = 1e-9
# Lower orders are spared if the residual is within this factor of the last relative singular value
# kept, and below this bound. Tighter values cost more trials.
_ORDER_SLACK, _MOST_ACCEPTED = 100, 1e-4


@dataclass(frozen=True)
class Reference:
    """The best estimate of the system itself, balanced.

    Attributes
    ----------
    residual : its relative error on the samples, which measures their noise.
    dropped : the unstable poles that were removed from it.
    uncertainty : the relative error that the noise may cause; None if not fitted to noise.
    bad : for each block of the samples, those that were left out; empty if none were sought.
    is_complete : whether the samples show no further mode.
    weighting : the norm of those errors, if the fit had a say in it.
    may_merge : whether the bins of the lines proved to keep its response.
    is_smoothed : whether it was given further states to calm it between the times of a grid.
    """

    system: LQOSystem
    hankel_singular_values: np.ndarray
    residual: float
    dropped: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))
    uncertainty: float | None = None
    bad: tuple[np.ndarray, ...] = ()
    is_complete: bool = True
    weighting: Weighting | None = None
    may_merge: bool = False
    is_smoothed: bool = False

    @property
    def is_fitted(self) -> bool:
        """Whether it was fitted through noise, and not recovered."""
        return self.uncertainty is not None


def balanced(system: LQOSystem, floor: float = 0.0) -> tuple[LQOSystem, np.ndarray]:
    """Return the balanced system and its Hankel values, down to `floor` times the largest."""
    A, B, C, M, values = balance(system.A, system.B, system.C, system.M)
    if not len(values):
        return system, np.zeros(system.n_states)
    count = int(np.sum(values > floor * values[0]))
    result = truncate(system.replace(A=A, B=B, C=C, M=M), count)
    return result, values[: result.n_states]


def truncate(system: LQOSystem, r: int) -> LQOSystem:
    """Truncate a balanced system; should round-off leave a pole unstable, remove it."""
    reduced = leading_states(system, r)
    return reduced if reduced.is_stable else stabilize(reduced, lambda s: s.n_states).system


def _would_interpolate(decomposition: Decomposition, observations: Observations) -> bool:
    """Tell whether the full rank has parameters enough to fit any samples, noise and all."""
    parts = 2 if observations.domain == "frequency" else 1
    n_samples = parts * sum(block.values.size for block in observations.blocks)
    return decomposition.rank * sum(decomposition.D.shape) > _INTERPOLATING * n_samples


def recover(decomposition: Decomposition, observations: Observations) -> Reference:
    """Return the stable high-order QuadBT model that fits the samples best."""
    orders = {decomposition.signal_rank}
    if decomposition.rank <= _CHEAP_ORDER and not _would_interpolate(decomposition, observations):
        orders.add(decomposition.rank)
    # The last directions may be round-off, whose stray poles spoil the stable part.
    values = decomposition.singular_values
    orders |= {min(max(orders), int(np.sum(values > level * values[0]))) for level in _CUT_LEVELS}
    best, error = None, observations.coarse().error
    for order in sorted(orders, reverse=True):
        model = decomposition.model(order)
        stable = stable_part(model) or stabilize(model, error)
        residual = error(stable.system)
        if best is None or residual < best[0]:
            best = residual, stable
        if residual < max(
            _EXACT, min(_MOST_ACCEPTED, _ORDER_SLACK * values[order - 1] / values[0])
        ):
            break  # as good as its order allows
    assert best is not None
    residual, stable = best
    residual = residual if residual < _EXACT else observations.error(stable.system)
    floor = max(ROUND_OFF, PRECISION_MARGIN * observations.precision)
    return Reference(*balanced(stable.system, floor), residual, stable.dropped)
