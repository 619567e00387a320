"""The two least-squares fits: of all that stands out of the noise, and of a given order."""

import numpy as np

from lqoid._progress import progress
from lqoid.fit._balance import Reference, balanced, truncate
from lqoid.fit._coverage import is_narrow_band
from lqoid.fit._kernels._modes import Modes, PoleRegion
from lqoid.fit._kernels._moves import chance_gain, losses, propose, prune, recastings, worth
from lqoid.fit._kernels._prior import tamed_system
from lqoid.fit._kernels._problem import Fit, Problem
from lqoid.fit._kernels._terms import LinearTerm
from lqoid.quadbt import leading_states
from lqoid.samples import Observations
from lqoid.system import LQOSystem

_MAX_ROUNDS = 12
# An uncertainty that calls for another search.
_TANGLED = 0.2
# Below this many states, trying moves one at a time is affordable.
_SMALL_MODEL = 24


def fit_reference(
    observations: Observations,
    start: LQOSystem,
    known: np.ndarray | None,
    noise: float,
    max_states: int,
    rng: np.random.Generator,
) -> Reference:
    """Fit the modes that the samples show, by maximum likelihood.

    Parameters
    ----------
    start : a QuadBT model, stable or not, whose poles are the first guess.
    known : the feedthrough, or None to estimate it where the samples show one.
    noise : an upper estimate of the relative noise.
    """
    # Many stray poles can share the work of a few true ones; a smaller start avoids that.
    sizes = [start.n_states, max(2, start.n_states // 2 - 2), 2]
    table = observations.blocks[-1]
    if table.order == 2 and table.precision is not None and len(table.rows) <= 200:
        sizes.reverse()  # gaps in h2 give strays room to hide
    found = []
    for size in dict.fromkeys(sizes):
        found.append(
            _search(observations, leading_states(start, size), known, noise, max_states, rng)
        )
        if (found[-1].uncertainty or 0) < _TANGLED or is_narrow_band(observations):
            break
    return min(found, key=lambda option: option.residual + 0.1 * (option.uncertainty or 0))


def _search(
    observations: Observations,
    start: LQOSystem,
    known: np.ndarray | None,
    noise: float,
    max_states: int,
    rng: np.random.Generator,
) -> Reference:
    problem = Problem(observations, np.zeros_like(start.D) if known is None else known, noise)
    shows_feedthrough = problem.domain == "frequency" and any(t.order == 1 for t in problem.terms)
    capacity = min(_capacity(problem, start.n_inputs), max_states)
    modes = Modes.of(start)
    fit = problem.solve(problem.region.confine(modes), known is None and shows_feedthrough)
    fit = _shrink(problem, problem.weight_by_noise(fit), capacity)
    for _ in progress(range(_MAX_ROUNDS), "Fitting modes"):
        fit = _settle(problem, fit)
        if fit.modes.n_states + 2 > capacity:
            break
        # A missing mode makes the residual look like uneven noise, so the bar starts low.
        threshold = chance_gain(problem, fit) / problem.inflation
        room = min(
            (capacity - fit.modes.n_states) // 2,
            1 + len(fit.modes) // 3 if start.n_states <= 2 else 10,
        )
        more = propose(problem, fit, room, 0.7 * threshold, rng)
        if not len(more):
            break
        grown = problem.solve(fit.modes + more, fit.feedthrough)
        grown = problem.optimize(grown, steps=6, gain=0.2 * threshold)
        before, halved = fit.modes.n_states, grown.cost < fit.cost / 2
        fit = prune(problem, problem.weight_by_noise(grown))
        if fit.modes.n_states <= before and not halved:
            break
    fit = _simplify(problem, _settle(problem, fit))
    if fit.feedthrough:
        fit = _decide_feedthrough(problem, fit)
    residual = observations.error(problem.system(fit))
    problem.region = PoleRegion(problem.domain, problem.points, residual)
    fit = problem.optimize(problem.weight_by_noise(fit), steps=15, gain=0.3, ratio=1e-6)
    fit = prune(problem, fit)
    system = tamed_system(problem, fit)
    uncertainty = _uncertainty(problem, fit, system, rng)
    return Reference(*balanced(system, 1e-13), observations.error(system), uncertainty=uncertainty)


def polish(
    observations: Observations,
    starts: list[LQOSystem],
    r: int,
    known: np.ndarray | None,
    noise: float,
    rng: np.random.Generator,
    goal: float = 0.0,
) -> LQOSystem:
    """Minimise the score's own residual over models of order up to `r`, from each start.

    A `known` of None fits the feedthrough too. The search ends once the residual is at `goal`,
    so that a good start moves no further than it must.
    """
    problem = Problem(observations, np.zeros_like(starts[0].D) if known is None else known, noise)

    def done(fit: Fit) -> bool:
        return goal > 0 and observations.error(problem.system(fit)) <= goal

    fits = []
    plans = [(start, r) for start in starts]
    if r <= _SMALL_MODEL and not goal:
        plans.append((starts[0], 2))  # growing from one mode finds other minima
    for start, size in plans:
        fit = problem.solve(problem.region.confine(Modes.of(start)), known is None)
        fit = problem.optimize(_shrink(problem, fit, min(size, r)), steps=30, until=done)
        while (room := r - fit.modes.n_states) > 0 and not done(fit):
            more = propose(problem, fit, max(1, room // 4), 0, rng, real_only=room == 1)
            if not len(more):
                break
            grown = problem.solve(fit.modes + more, fit.feedthrough)
            fit = problem.optimize(grown, steps=15, until=done)
        if done(fit):
            return problem.system(fit)
        fits.append(fit)
    best = min(fits, key=lambda fit: fit.cost)
    for modes in recastings(best.modes)[:4]:
        trial = problem.solve(problem.region.confine(modes), best.feedthrough)
        best = min(best, problem.optimize(trial, steps=15), key=lambda fit: fit.cost)
    return problem.system(problem.optimize(best, steps=60, ratio=1e-5, until=done))


def _capacity(problem: Problem, m: int) -> int:
    """Return the most states that leave the samples enough freedom to show their noise."""
    linear = sum(term.n_samples for term in problem.terms if isinstance(term, LinearTerm))
    rows = [len(term.values) for term in problem.terms if term.order == 2]
    supported = 0.6 * min(rows) if rows else 0.6 * linear / (m + len(problem.terms))
    return max(int(supported), 2)


def _shrink(problem: Problem, fit: Fit, n_states: int) -> Fit:
    """Remove the least useful modes until at most `n_states` states are left."""
    while fit.modes.n_states > n_states and len(fit.modes) > 1:
        count = max(1, (fit.modes.n_states - n_states) // 4)
        kept = np.sort(np.argsort(worth(problem, fit))[count:])
        fit = problem.solve(fit.modes[kept], fit.feedthrough)
    if fit.modes.n_states > n_states:
        real = Modes.normalized(-np.abs(fit.modes.poles) + 0j, fit.modes.directions)
        fit = problem.solve(problem.region.confine(real), fit.feedthrough)
    return fit


def _settle(problem: Problem, fit: Fit) -> Fit:
    """Optimise, re-estimate the noise and prune, until the noise estimate stops falling."""
    for _ in range(8):
        before = fit.cost
        fit = problem.optimize(fit, steps=8, gain=0.1 * chance_gain(problem, fit))
        improved = fit.cost < 0.3 * before
        fit = prune(problem, problem.weight_by_noise(fit))
        smaller = _first_better(problem, fit, _truncations(problem, fit, at_gap=True))
        fit = fit if smaller is None else problem.weight_by_noise(smaller)
        if not improved and smaller is None:
            break
    return fit


def _simplify(problem: Problem, fit: Fit) -> Fit:
    """Try the changes that pay only once the other poles have moved."""
    for _ in range(8 if fit.modes.n_states <= _SMALL_MODEL or _is_tangled(problem, fit) else 0):
        everything = np.arange(len(fit.modes))
        weakest = np.argsort(worth(problem, fit))[: min(2, len(fit.modes) - 1)]
        options = [fit.modes[everything != mode] for mode in weakest] + recastings(fit.modes)[:6]
        better = _first_better(problem, fit, _truncations(problem, fit, at_gap=False) + options)
        if better is None:
            break
        fit = better
    return fit


def _first_better(problem: Problem, fit: Fit, options: list[Modes]) -> Fit | None:
    """Return the first option that, once optimised, costs less than the states it saves."""
    price = chance_gain(problem, fit, 1)
    for modes in options:
        trial = problem.solve(problem.region.confine(modes), fit.feedthrough)
        trial = problem.optimize(trial, steps=12, gain=0.02 * price, ratio=1e-3)
        saved = fit.modes.n_states - modes.n_states
        if trial.cost < fit.cost + (saved * price if saved else -1):
            return trial
    return None


def _is_tangled(problem: Problem, fit: Fit) -> bool:
    """Tell whether modes cancel on the samples to hide much of the model's energy."""
    return problem.system(fit).h2_norm() > 1.5 * tamed_system(problem, fit).h2_norm()


def _truncations(problem: Problem, fit: Fit, at_gap: bool) -> list[Modes]:
    """Return the modes of smaller balanced models, which merge poles that share one job.

    The cut is at the widest gap in the Hankel values if there is a clear one, or at fixed shares.
    """
    system, values = balanced(tamed_system(problem, fit))
    n = fit.modes.n_states
    if at_gap:
        values = np.append(values, [1e-16 * values[0]] * (len(values) < n))
        gaps = values[:-1] / values[1:] if values[0] else np.zeros(0)
        orders = {int(order) + 1 for order in np.argsort(-gaps)[:2] if gaps[order] > 100}
    else:
        orders = {n // 2, 3 * n // 4, n - 2} if _is_tangled(problem, fit) else {n - 2}
    return [Modes.of(truncate(system, r)) for r in sorted(orders) if 0 < r <= system.n_states]


def _decide_feedthrough(problem: Problem, fit: Fit) -> Fit:
    """Keep D only if it is far beyond chance, matters at the top of the band, and is no pole.

    A false D would make the model's response wrong at all high frequencies.
    """
    n, m = fit.modes.n_states, fit.modes.directions.shape[1]
    price = chance_gain(problem, fit, 1)
    without = problem.optimize(problem.solve(fit.modes, False), steps=10, gain=0.02 * price)
    if without.cost - fit.cost < 3 * price:
        return without
    system = problem.system(fit)
    top = np.linalg.norm(system.H1(1j * problem.points[-3:])) / np.sqrt(3)
    is_exact = losses(problem, fit, [list(range(n, n + m))])[0] > 1e6 * price
    return fit if is_exact or np.linalg.norm(system.D) > 0.1 * top else without


def _uncertainty(problem: Problem, fit: Fit, system: LQOSystem, rng: np.random.Generator) -> float:
    """Return the relative H2 distance to models whose poles the noise allows just as well."""
    hessian, _, free, scale = problem.linearize(fit)
    if not free.any():
        return 0.0
    variances, axes = np.linalg.eigh(hessian)
    size, distances = system.h2_norm(), []
    for _ in range(3 if fit.modes.n_states > _SMALL_MODEL else 8):
        step = np.zeros(len(free))
        draw = rng.standard_normal(len(scale)) / np.sqrt(np.maximum(variances, 1e-12))
        step[free] = scale * (axes @ draw)
        other = tamed_system(
            problem, problem.solve(problem.moved(fit.modes, step), fit.feedthrough)
        )
        distances.append((system - other).h2_norm())
    return float(np.sqrt(np.mean(np.square(distances))) / size) if size else 0.0
