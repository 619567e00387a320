"""Priors against a response that the samples cannot see.

Nearly dependent modes can cancel on the samples and be huge elsewhere. A small penalty removes such
combinations, and moves what the samples do see by less than their noise.
"""

import numpy as np
from scipy import linalg

from lqoid.fit._kernels._linear import LinearTerm
from lqoid.fit._kernels._local import TRIAL_STEPS, improved
from lqoid.fit._kernels._moves import chance_gain
from lqoid.fit._kernels._problem import Fit
from lqoid.fit._kernels._quadratic import Solution
from lqoid.samples import axis_weights
from lqoid.system import Gramians

OutputMap = tuple[np.ndarray, np.ndarray | None]

# The penalised problem for M has n^2 unknowns.
_MAX_STATES = 40
# The first, mild prior charges this for as much energy as the samples hold. If that takes off more
# of the norm than the second number, energy is hiding.
_MILD_PRICE, _HIDDEN_SHARE = 10.0, 0.03
# Beyond the band, a gain of this many times the largest sample needs a reason: the fit must be
# worse without it by more than chance, or by this share of its misfit.
_WILD_GAIN, _REASON = 5.0, 0.05
# The ridge on the modes' gains is tightened by this factor at a time, down to their own size.
_TIGHTENING = 3.0
# A penalty below this share of the samples' weakest say would change nothing.
_NO_SAY = 1e-3


def tamed(fit: Fit) -> Fit:
    """Bring down a gain beyond the band that the samples do not call for."""
    if fit.problem.response is None or _gain_beyond(fit) <= _WILD_GAIN:
        return fit
    redundancy = fit.problem.response.redundancy(fit.modes, fit.solutions[0].coefficients)
    by_chance = redundancy * chance_gain(fit)
    allowed = fit.misfit + min(_REASON * fit.misfit, by_chance)
    while _gain_beyond(fit) > _WILD_GAIN and fit.problem.tame_gain > 1:
        firmer = fit.with_problem(tame_gain=fit.problem.tame_gain / _TIGHTENING)
        firmer = improved(firmer, TRIAL_STEPS)
        if firmer.misfit > allowed:
            break
        fit = firmer
    return fit


def _gain_beyond(fit: Fit) -> float:
    """Return the largest gain of `h1` outside the band, over that of the samples."""
    response, poles = fit.problem.response, fit.modes.poles
    if response is None or response.domain == "time":
        return 0.0
    low, high = response.points[[0, -1]]
    steps = (high - low) * np.geomspace(1e-3, 1e3, 60)
    points = np.concatenate([[0], low - steps, high + steps, poles.imag])
    # A response that rises steeply towards the lowest line, as a free body's does, goes on rising.
    power = np.sum(np.abs(response.mended) ** 2, axis=(1, 2))
    lowest = 0 if power[0] < power[1:].sum() else low
    points = points[(points >= lowest) & ((points < low) | (points > high))]
    values = response.fitted(fit.modes, fit.solutions[0].coefficients, points)
    return float(np.abs(values).max() / response.sizes.max())


def h2_norm(fit: Fit, output_map: OutputMap) -> float:
    """Return the H2 norm of the fit's modes with this output map."""
    return float(np.sqrt(max(h2_product(fit, output_map, fit, output_map), 0)))


def band_share(fit: Fit) -> float:
    """Return the share of a linear fit's squared H2 norm that lies in its band."""
    C = modest_output_map(fit)[0][: fit.order]
    inside, total = (fit.modes.gramian(fit.modes, b) for b in (fit.problem.points[[0, -1]], None))
    return float(np.vdot(C, inside @ C) / np.vdot(C, total @ C))


def h2_product(first: Fit, ours: OutputMap, second: Fit, theirs: OutputMap) -> float:
    """Return the H2 inner product of two modal models."""
    gramian = first.modes.gramian(second.modes)
    product = np.vdot(ours[0][: first.order], gramian @ theirs[0][: second.order])
    if ours[1] is not None and theirs[1] is not None:
        product += np.vdot(ours[1] @ gramian, gramian @ theirs[1])
    return float(product)


def modest_output_map(fit: Fit) -> OutputMap:
    """Return the coefficients under a prior on the H2 norm. The weights must be the noise's."""
    plain = fit.output_map()
    if fit.order > _MAX_STATES:
        return plain
    A, B = fit.modes.matrices()
    root = Gramians(A, B, B.T, np.zeros((1, *A.shape))).controllability_factor()
    # A firm prior biases the modes that few samples see, so it waits for a sign of hidden energy.
    mild = _penalized(fit, plain, root, _MILD_PRICE)
    if h2_norm(fit, mild) > (1 - _HIDDEN_SHARE) * h2_norm(fit, plain):
        return mild
    return _penalized(fit, plain, root, np.inf)


def _penalized(fit: Fit, plain: OutputMap, root: np.ndarray, price: float) -> OutputMap:
    """Refit C and M, charging at most `price` for as much energy as the samples hold.

    With the signal at a chi-square of S, a price of sqrt(S) biases it by 1 / sqrt(S).
    """
    linear, M = plain[0], None if plain[1] is None else plain[1].copy()
    response = fit.problem.response
    for term, solution in fit.parts:
        if not isinstance(term, LinearTerm):
            charge = min(float(np.linalg.norm(solution.core)), price) / (term.h2_energy or np.inf)
            if M is not None and (new := _tamed_quadratic(solution, root, charge**0.5)) is not None:
                M[term.output] = new
        elif response is not None and fit.problem.observations.weighting == "h2":
            powers = np.abs(response.mended) ** 2 * response.good
            signals = np.sqrt(np.sum(powers * response.weights**2, axis=(0, 2)))
            factor, weights = axis_weights(response.domain, "h2", 1, np.zeros(1), response.points)
            energies = factor * weights @ powers.sum(axis=2)
            charges = np.minimum(signals, price) / np.where(energies > 0, energies, np.inf)
            linear = term.penalized(solution, root @ root.T, charges)
    return linear, M


def _tamed_quadratic(solution: Solution, root: np.ndarray, strength: float) -> np.ndarray | None:
    """Minimise ``|N bridge - core|^2 + |strength W N W'|^2`` over ``N = R M R'``, if it pays."""
    R, bridge, n = solution.sides[0].R, solution.bridge, len(root)
    _, gains, V = linalg.svd(linalg.solve_triangular(R, root, trans="T").T, lapack_driver="gesvd")
    penalty, metric = (strength * np.outer(gains, gains)) ** 2, V @ bridge @ bridge.T @ V.T
    if penalty.max() < _NO_SAY * linalg.eigvalsh(metric)[0]:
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
