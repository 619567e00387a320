"""The two changes of a fit's order: sections are added by score statistics, removed by Wald's."""

from collections.abc import Callable

import numpy as np

from lqoid.fit._engine._fit import AnyFit, Fit, hiding_penalty
from lqoid.fit._engine._sections import Sections

# Candidates are added together only if the squared correlation of their responses is below this.
_DISTINCT = 0.3


def grown(fit: AnyFit, count: int, room: int) -> AnyFit:
    """Add up to `count` distinct sections for each solution, of up to `room` states in all."""
    return fit.at((fit.sections.split() + proposals(fit, count, room)).joined())


def proposals(fit: Fit, count: int, room: int) -> Sections:
    """Return the sections that `grown` adds, with the most promising one first."""
    region, m = fit.objective.region, fit.sections.directions.shape[2]
    poles = region.candidates(fit)
    poles = poles[poles.imag == 0] if room == 1 else poles
    candidates = Sections.of_modes(poles, np.ones((len(poles), m), complex))
    sizes, charges = 1 + candidates.is_pair, hiding_penalty(region, candidates)
    charges += fit.surcharges(candidates)
    is_open, chosen, rows = np.ones(len(poles), bool), [], []
    # Each solution has its own say: the many values of one must not drown a mode of another.
    for solution in reversed([x for x in fit.solutions if x.regressions]):
        gains, directions = (x[..., -1] for x in np.linalg.eigh(solution.promise(candidates)))
        for _ in range(count):
            if not (is_open := is_open & (sizes <= room)).any():
                break
            chosen.append(best := np.where(is_open, gains - charges, -np.inf).argmax())
            rows.append(directions[best])
            overlap = 4 * poles.real * poles[best].real / np.abs(poles.conj() + poles[best]) ** 2
            room, is_open = room - sizes[best], is_open & (overlap < _DISTINCT)
    return Sections.of_modes(poles[chosen], np.array(rows))


def without_weakest(fit: Fit, count: int) -> Sections:
    """Remove at least `count` states, but not the last section."""
    return by_weakness(fit, lambda _, order: order > fit.order - count)


def by_weakness(fit: Fit, goes: Callable[[float, int], bool]) -> Sections:
    """Remove the weakest section while ``goes(its loss for each state, the order so far)``."""
    if (fit.sections.is_pair & (fit.sections.kappa < 0)).any():
        fit = fit.at(fit.sections.split())
    wald, sizes, kept = fit.wald(), 1 + fit.sections.is_pair, np.ones(len(fit.sections), bool)
    charges = fit.hiding + fit.cost * np.expm1(fit.surcharges(fit.sections) / fit.usual_cost)
    while kept.sum() > 1:
        losses = wald.losses(kept) - charges
        losses = np.where(kept & np.isfinite(losses), losses / sizes, np.inf)
        weakest = losses.argmin()
        if not (kept[weakest] and goes(losses[weakest], sizes @ kept)):
            break
        kept[weakest] = False
        wald.remove(weakest)
    return fit.sections[kept].joined()
