"""Changes to the set of modes: which to remove, add or recast.

With weights from the noise, a change in cost is a chi-square, and can be held against what a
mode would gain on noise alone.
"""

from itertools import pairwise

import numpy as np
from scipy import linalg

from lqoid.fit._kernels._modes import Modes
from lqoid.fit._kernels._problem import Fit, Problem
from lqoid.fit._kernels._terms import Axis, QuadraticTerm


def chance_gain(problem: Problem, fit: Fit, size: int = 2) -> float:
    """Return the gain in cost that noise alone will hardly give a mode of `size` states."""
    m = fit.modes.directions.shape[1]
    freedom = size * (
        m + sum(side.coefficients.shape[1] for s in fit.solutions for side in s.sides)
    )
    tries = np.log(20 * len(problem.points))
    return float(problem.inflation * (freedom + 2 * np.sqrt(freedom * tries) + 2 * tries))


def losses(problem: Problem, fit: Fit, groups: list[list[int]]) -> np.ndarray:
    """Return the rise in cost if each group of states were removed, the rest refitted."""
    rises = np.zeros(len(groups))
    for term, solution in zip(problem.terms, fit.solutions, strict=True):
        duals = [linalg.solve_triangular(side.R, np.eye(len(side.R))) for side in solution.sides]
        for position, states in enumerate(groups):
            if max(states) >= len(duals[0]):
                continue
            own = [np.linalg.qr(dual[states].T)[0] for dual in duals]
            lost = own[0].T @ solution.core
            rise = np.sum(lost**2)
            if isinstance(term, QuadraticTerm):
                rise += np.sum((solution.core @ own[-1]) ** 2) - np.sum((lost @ own[-1]) ** 2)
                rise *= term.share
                if term.row_noise is not None:
                    place = np.sum((solution.sides[0].Q @ own[0]) ** 2, axis=1) / len(states)
                    rise /= max(1, place @ term.row_noise / problem.inflation)
            rises[position] += rise
    return rises


def worth(problem: Problem, fit: Fit) -> np.ndarray:
    """Return what each mode gains, over what chance would."""
    groups = [fit.modes.states_of(mode) for mode in range(len(fit.modes))]
    by_size = {size: chance_gain(problem, fit, size) for size in (1, 2)}
    chance = np.array([by_size[len(group)] for group in groups])
    return losses(problem, fit, groups) / (chance * problem.region.suspicion(fit.modes.poles))


def prune(problem: Problem, fit: Fit) -> Fit:
    """Remove the modes that gain no more than chance."""
    while len(fit.modes) > 1:
        values = worth(problem, fit)
        weak = np.argsort(values)[: min(np.count_nonzero(values < 1), len(values) - 1)]
        if not len(weak):
            break
        # Two weak modes may stand in for each other, so a joint removal is checked.
        while True:
            trial = problem.solve(
                fit.modes[np.setdiff1d(range(len(values)), weak)], fit.feedthrough
            )
            if len(weak) == 1 or trial.cost - fit.cost < len(weak) * chance_gain(problem, fit):
                break
            weak = weak[: len(weak) // 2]
        fit = trial
    return fit


def propose(
    problem: Problem, fit: Fit, count: int, least_gain: float, rng: np.random.Generator,
    *, real_only: bool = False,
) -> Modes:  # fmt: skip
    """Return up to `count` distinct modes that would each explain `least_gain` of the residual."""
    poles = problem.region.candidates(rng)
    poles = poles[poles.imag == 0] if real_only else poles
    m = fit.modes.directions.shape[1]
    channels = np.broadcast_to(np.eye(m), (len(poles), m, m))

    def new_directions(axis: Axis, Q: np.ndarray) -> np.ndarray:
        """Return the unit parts of the candidates that the basis lacks, real and imaginary."""
        columns = np.ascontiguousarray(axis.columns(poles, channels)).view(float)
        before = np.sum(columns**2, axis=0)
        columns -= Q @ (Q.T @ columns)
        sizes = (np.sum(columns**2, axis=0) + 1e-12 * before).reshape(len(poles), -1).sum(axis=1)
        sizes *= np.where(poles.imag, 0.5, 1) / m
        return columns / np.repeat(np.sqrt(np.where(sizes > 0, sizes, 1)), 2 * m)

    # The gain of the input direction b is the quadratic form b* (form) b.
    forms = np.zeros((len(poles), m, m), complex)
    for term, solution in zip(problem.terms, fit.solutions, strict=True):
        bases = [new_directions(side.axis, side.Q) for side in solution.sides]
        reaches = [
            np.sqrt(side.count)
            * (side.residual.T @ basis).view(complex).T.reshape(len(poles), m, -1)
            for side, basis in zip(solution.sides, bases, strict=True)
        ]
        if isinstance(term, QuadraticTerm):
            # A mode may also couple with itself alone.
            image = (term.residual(solution) @ bases[-1]).reshape(-1, len(poles), 2 * m)
            first = bases[0].view(complex).reshape(-1, len(poles), m)
            reaches.append(
                np.sqrt(term.share) * first.transpose(1, 2, 0) @ image.transpose(1, 0, 2)
            )
        forms += sum(reach.conj() @ reach.transpose(0, 2, 1) for reach in reaches)
    gains, directions = (x[..., -1] for x in np.linalg.eigh(forms))
    gains = gains / problem.region.suspicion(poles)
    chosen: list[int] = []
    for best in np.argsort(-gains):
        if len(chosen) == count or gains[best] <= max(least_gain, 1e-3 * gains.max()):
            break
        others = poles[chosen]
        # This ratio is the squared correlation of two modes' responses.
        overlap = 4 * others.real * poles[best].real / np.abs(others.conj() + poles[best]) ** 2
        if (overlap < 0.05).all():
            chosen.append(best)
    return problem.region.confine(Modes.normalized(poles[chosen], directions[chosen]))


def recastings(modes: Modes) -> list[Modes]:
    """Return the modes with a near-double pole changed between one pair and two real poles.

    No continuous step leads from one form to the other.
    """
    poles, everything, options = modes.poles, np.arange(len(modes)), []
    for mode in np.flatnonzero((poles.imag > 0) & (poles.imag < -0.3 * poles.real)):
        rest, direction = modes[everything != mode], modes.directions[mode]
        spread_out = poles[mode].real * np.array([0.7, 1.4]) + 0j
        parts = np.array([direction.real + direction.imag, direction.real - direction.imag]) + 0j
        two = Modes.normalized(spread_out, parts)
        options += [rest + two, rest + Modes.normalized(poles[[mode]].real + 0j, direction[None])]
    real = everything[poles.imag == 0]
    real = real[np.argsort(poles.real[real])]
    for first, second in pairwise(real):
        if poles[first].real > 1.5 * poles[second].real:
            middle = (poles[first] + poles[second]).real / 2
            one, other = modes.directions[[first, second]]
            other = other if (one @ other).real > 0 else -other
            pair = Modes.normalized(np.array([middle * (1 - 0.2j)]), (one + 1j * other)[None])
            options.append(modes[np.setdiff1d(everything, [first, second])] + pair)
    return options
