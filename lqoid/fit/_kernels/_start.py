"""Which of QuadBT's models a search starts from."""

from dataclasses import dataclass

import numpy as np

from lqoid._progress import progress
from lqoid.fit._doubts import POOR
from lqoid.fit._kernels._linear import LinearTerm
from lqoid.fit._kernels._local import MEDIUM_MODEL
from lqoid.fit._kernels._moves import freedom
from lqoid.fit._kernels._problem import Fit, Problem
from lqoid.fit._order import price_of_order
from lqoid.quadbt import Decomposition

# The parameters may be this share of the values, which leaves the rest to show the noise.
_MOST_FREEDOM = 0.6
# The orders that are tried grow by this factor.
_GROWTH = 1.4
# A residual is no noise if a model leaves this many times less: with parameters for under the
# second share of the samples that hold its own, or else where the residual is large.
_REFUTED, _FAIR = 3.0, 0.2


def capacity(problem: Problem) -> int:
    """Return the most states that leave the samples enough freedom to show their noise."""
    if problem.tables:
        supported = min(len(table.values) for table in problem.tables)
    else:
        supported = int(problem.n_values / sum(problem.known.shape))
    return max(int(_MOST_FREEDOM * supported), 2)


@dataclass(frozen=True)
class Ladder:
    """Fits with the poles of QuadBT's models of rising order, in the norm of the score.

    To start high is what finds a delay, whose modes are all alike and each look like noise. But
    many stray poles can share the work of a few true ones, which a smaller start avoids.
    """

    rungs: list[Fit]
    best: Fit

    @classmethod
    def of(
        cls, problem: Problem, decomposition: Decomposition, feedthrough: bool, max_states: int
    ) -> "Ladder":
        top = min(decomposition.rank, max_states)
        count = int(np.log(max(top / 2, 1)) / np.log(_GROWTH)) + 2
        orders = np.unique(np.minimum(2 * np.round(np.geomspace(1, top / 2 + 0.5, count)), top))
        rungs = [
            problem.solve(problem.modes_of(*decomposition.dynamics(order)), feedthrough)
            for order in progress(orders.astype(int).tolist(), "Trying orders")
        ]
        return cls(rungs, min(rungs, key=_criterion))

    def starts(self) -> list[Fit]:
        """Return the best rung, one of half its order, and the lowest."""
        found = [self.best, self.below(self.best.order // 2), self.rungs[0]]
        found = list({id(fit): fit for fit in found}.values())
        table = self.best.problem.observations.blocks[-1]
        has_gaps = table.order == 2 and table.precision is not None
        # Gaps in h2 give strays room to hide.
        return found[::-1] if has_gaps and self.best.order <= MEDIUM_MODEL else found

    def below(self, order: int) -> Fit:
        """Return the highest rung of up to this order, or the lowest."""
        return next((fit for fit in self.rungs[::-1] if fit.order <= order), self.rungs[0])

    def refutes(self, error: float) -> bool:
        """Tell whether the best rung shows that this relative error is more than noise."""
        best, (term, solution) = self.best, self.best.parts[0]
        used = freedom(best) / best.problem.n_values
        # Where a few samples hold most of the noise, a few parameters can take it all away.
        is_fair = isinstance(term, LinearTerm) and used * term.concentration(solution) < _FAIR
        return error > max(
            0 if is_fair and not best.problem.tables else 2 * POOR, _REFUTED * self.error(best)
        )

    @staticmethod
    def error(fit: Fit) -> float:
        """Return the relative error of a fit on its good samples, in the norm of the score."""
        problem = fit.problem
        observations = problem.observations.transposed() if problem.dual else problem.observations
        return observations.without(problem.bad).coarse().error(fit.system())


def _criterion(fit: Fit) -> float:
    """Return the logarithm of the generalised cross-validation error, and the order's price."""
    problem = fit.problem
    shares = np.array([source.n_values for source in problem.sources]) / problem.n_values
    misfits = [max(solution.misfit, np.finfo(float).tiny) for solution in fit.solutions]
    used = min(freedom(fit) / problem.n_values, _MOST_FREEDOM)
    return shares @ np.log(misfits) - 2 * np.log(1 - used) + price_of_order(fit.order)
