"""A prior on the model's H2 norm, against energy that the samples cannot see.

Nearly dependent modes can cancel on the samples and be huge elsewhere. A small penalty on the H2
norm removes such combinations, and moves what the samples do see by less than their noise.
"""

import numpy as np
from scipy import linalg

from lqoid.fit._kernels._problem import Fit, Problem
from lqoid.fit._kernels._terms import Solution
from lqoid.system import Gramians, LQOSystem

# The penalised problem for M has n^2 unknowns.
_MAX_STATES = 40
_MILD_PRICE = 10.0


def tamed_system(problem: Problem, fit: Fit) -> LQOSystem:
    """Return the fit's model under the prior. The weights must be those of the noise."""
    system = problem.system(fit)
    if system.n_states > _MAX_STATES:
        return system
    root = Gramians(system.A, system.B, system.C, system.M).controllability_factor()

    def norm(model: LQOSystem) -> float:
        return float(np.linalg.norm(np.append(model.C @ root, root.T @ model.M @ root)))

    # A firm prior biases the modes that few samples see, so it waits for a sign of hidden energy.
    mild = _penalized(problem, fit, system, root, _MILD_PRICE)
    return (
        mild if norm(mild) > 0.97 * norm(system) else _penalized(problem, fit, system, root, np.inf)
    )


def _penalized(
    problem: Problem, fit: Fit, system: LQOSystem, root: np.ndarray, price: float
) -> LQOSystem:
    """Refit C and M, charging at most `price` for as much energy as the samples hold."""
    n = system.n_states
    C, M = system.C.copy(), system.M.copy()
    for term, solution in zip(problem.terms, fit.solutions, strict=True):
        # With the signal at a chi-square of S, a price of sqrt(S) biases it by 1 / sqrt(S).
        strength = np.sqrt(
            min(float(np.linalg.norm(solution.core)), price) / (term.h2_energy or np.inf)
        )
        if term.order == 2:
            tamed = _tamed_quadratic(solution, root, strength)
            M[term.output] = M[term.output] if tamed is None else tamed
        else:
            rows = np.vstack([solution.sides[0].R[:n, :n], strength * root.T])
            sizes = np.linalg.norm(rows, axis=0)
            target = np.append(rows[:n] @ C[term.output], np.zeros(n))
            C[term.output] = linalg.lstsq(rows / sizes, target)[0] / sizes
    return system.replace(C=C, M=M)


def _tamed_quadratic(solution: Solution, root: np.ndarray, strength: float) -> np.ndarray | None:
    """Minimise ``|N bridge - core|^2 + |strength W N W'|^2`` over ``N = R M R'``, if it pays."""
    R, bridge, n = solution.sides[0].R, solution.bridge, len(root)
    _, gains, V = linalg.svd(linalg.solve_triangular(R, root, trans="T").T, lapack_driver="gesvd")
    penalty, metric = (strength * np.outer(gains, gains)) ** 2, V @ bridge @ bridge.T @ V.T
    if penalty.max() < 1e-3 * linalg.eigvalsh(metric)[0]:
        return None
    pull = V @ solution.core @ bridge.T @ V.T
    rows, columns = np.triu_indices(n)
    normal = np.zeros((len(rows), len(rows)))
    for a, b in ((rows, columns), (columns, rows)):
        for c, d in ((rows, columns), (columns, rows)):
            normal += (a[:, None] == c) * metric[np.ix_(b, d)]
    normal[np.diag_indices_from(normal)] += penalty[rows, columns] * np.where(rows == columns, 4, 2)
    scale = normal.diagonal() ** -0.5
    normal = normal * scale * scale[:, None] + 1e-14 * np.eye(len(rows))
    N = np.zeros((n, n))
    N[rows, columns] = scale * np.linalg.solve(normal, scale * (pull + pull.T)[rows, columns])
    back = linalg.solve_triangular(R, V.T)
    return back @ (N + N.T) @ back.T
