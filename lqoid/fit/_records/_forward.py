"""Forward selection of the ringing modes that a noise model has taken for its own.

A lightly damped mode leaves a narrow peak in the residual, and its square a few. An autoregression
predicts those as well as the mode would, so the usual search sees no gain in adding it. This one
allows the noise only a broad colour, and tries resonators all over the band. Its modes stand if
most of the residual's colour goes with them, which no disturbance would do.
"""

from dataclasses import replace

import numpy as np

from lqoid.fit._engine import (
    Sections,
    capacity,
    descend,
    logger,
    penalty,
    proposals,
    pruned,
    whitener,
)
from lqoid.fit._records._colour import Colour
from lqoid.fit._records._forms import MOST_SQUARED, SMALL, Choices, with_best_hold, with_products
from lqoid.fit._records._objective import RecordFit

# The search has about this many rows.
_ROWS = 2048
# Score statistics of products are rough, so this many candidates get two steps of a descent. The
# best then gets these steps, at this relative tolerance.
_SHORTLIST, _DESCENT = 3, (8, 0.003)
# Shares of the outputs' variance. Colour below the first is not worth a search, and above the
# second the fit has collapsed. A linear fit that leaves the third may lack a square.
_NOTABLE, _COLLAPSED, _UNEXPLAINED = 0.015**2, 0.03, 0.25
# A step is idle unless it takes this share off the colour.
_WORTH_A_STEP = 0.15
# Under a square, the colour falls only once several modes are there. So the search outlasts this
# many idle steps, and a step counts if it gains this many times its penalty.
_PATIENCE, _WORTH_A_DOUBT = 2, 1.5
# The search has succeeded if the colour falls by this factor.
_FOUND = 4.0
# A drift has up to so many cycles in a piece.
_DRIFT_CYCLES = 8
# A fresh search starts from a lag that decays by this exponent in a step.
_FIRST_DECAY = 0.5
_NO_TONES = np.zeros(0)


def with_hidden_modes(fit: RecordFit, choices: Choices) -> RecordFit:
    """Search with patience, and with a square if need be, where a fit has collapsed."""
    if fit.order >= SMALL or _coloured_share(fit) < _COLLAPSED:
        return fit
    start = _seeking(fit)
    if fit.mean_squares.max() > _UNEXPLAINED and choices.quadratic is not False:
        start = with_products(start, MOST_SQUARED).reweighted()
    patience = _PATIENCE if start.objective.form.n_squared else 0
    return _if_found(fit, start, choices, SMALL, patience)


def with_lost_modes(fit: RecordFit, choices: Choices, most: int) -> RecordFit:
    """Add modes up to the order `most`, for as long as each takes much of the colour."""
    if fit.order >= SMALL or choices.has_feedback or _coloured_share(fit) < _NOTABLE:
        return fit
    return _if_found(fit, _seeking(fit), choices, min(most, SMALL), 0)


def afresh(fit: RecordFit, choices: Choices, most: int) -> RecordFit:
    """Search from a single lag, for a rival to a fit with a square.

    The products of false modes can mimic those of true ones, which then never get their turn.
    """
    start, (_, m) = _seeking(fit), fit.objective.excitation.signals.shape
    lag = Sections.of_modes(np.array([-_FIRST_DECAY + 0j]), np.ones((1, m), complex))
    start = start.at(start.objective.excitation.widened(lag)).reweighted()
    goal = _coloured_share(fit) / _FOUND**2
    return _on_rows_of(fit, _grown(start, choices, min(most, SMALL), _PATIENCE, goal)[0])


def is_likelier(fit: RecordFit, rival: RecordFit) -> bool:
    """Compare two fits to the same rows by their penalised deviances, each under its own colour."""
    return _criterion(fit) < _criterion(rival)


def _seeking(fit: RecordFit) -> RecordFit:
    signals = fit.objective.excitation.signals.thinned(_ROWS)
    return fit.on(signals, seeks_modes=True).weighted("whitened", has_trends=False)


def _on_rows_of(given: RecordFit, fit: RecordFit) -> RecordFit:
    signals = given.objective.excitation.signals
    return pruned(fit).on(signals, seeks_modes=False).weighted("whitened")


def _if_found(
    given: RecordFit, start: RecordFit, choices: Choices, most: int, patience: int
) -> RecordFit:
    """Grow a start. Return the result if it explains the colour that the `given` fit leaves."""
    first = _coloured_share(start)
    fit, left = _grown(start, choices, most, patience, first / _FOUND**2)
    if _FOUND * left >= first:
        return given
    fit = _on_rows_of(given, fit)
    tones = fit.sections.ringing[fit.sections.ringing > 0]
    is_found = _FOUND * _coloured_share(fit) < _coloured_share(given, tones)
    return fit if is_found and is_likelier(fit, given) else given


def _grown(
    fit: RecordFit, choices: Choices, most: int, patience: int, goal: float
) -> tuple[RecordFit, float]:
    """Add sections until the colour is below a `goal`. Return the fit with the least, and that."""
    best, least, idle = fit, _coloured_share(fit), 0
    for _ in range(most // 2):
        is_full = fit.order + 2 > capacity(fit.objective, most)
        if is_full or idle > patience or least < min(goal, _NOTABLE):
            break
        fit, gain = _with_one_more(fit, choices)
        left = _coloured_share(fit)
        logger.info("At %d states, %.3g of the variance is coloured.", fit.order, left)
        is_worth = left < (1 - _WORTH_A_STEP) * least or (patience and gain > _WORTH_A_DOUBT)
        idle = 0 if is_worth else idle + 1
        if left < least:
            best, least = fit, left
    return best, least


def _with_one_more(fit: RecordFit, choices: Choices) -> tuple[RecordFit, float]:
    """Add the best section, and return its gain over the penalty for a mode."""
    more, own = proposals(fit, _SHORTLIST, 2 * _SHORTLIST), fit.sections.split()
    trials = (fit.at((own + more[k]).joined()) for k in np.arange(len(more))[:, None])
    larger = min((descend(x, 2, _DESCENT[1]) for x in trials), key=lambda x: x.cost)
    larger = descend(larger.reweighted(), *_DESCENT)
    # A collapsed fit could tell neither its start nor its hold.
    if larger.objective.excitation.start != "free":
        larger = min((larger.reformed(start=x) for x in ("rest", "steady")), key=lambda x: x.cost)
    larger = with_best_hold(larger, choices, 0)
    objective = larger.objective
    before = fit.under(replace(fit.objective, noise=objective.noise)).cost
    price = penalty(objective, fit.order + 2) - penalty(objective, fit.order)
    return larger.reweighted(), larger.usual_cost * np.log(before / larger.cost) / price


def _criterion(fit: RecordFit) -> float:
    objective = (fit := fit.weighted("whitened", has_trends=False)).objective
    innovations = fit.mean_squares * [x.innovation_share for x in objective.noise.colours]
    deviance = objective.counts @ np.log(innovations + np.finfo(float).tiny)
    return float(deviance + penalty(objective, fit.order))


def _coloured_share(fit: RecordFit, tones: np.ndarray = _NO_TONES) -> float:
    """Return the share of the outputs' variance that the residual's own past predicts.

    A drift does not count, nor do steady `tones` at these frequencies. They are the disturbances
    that states can mimic, such as the warmth of a room and mains hum.
    """
    pieces, total = fit.objective.excitation.signals.pieces, 0.0
    bases = [_disturbances(len(piece), tones * piece.step) for piece in pieces]
    for group in fit.solution.groups:
        left = []
        for errors, rows, basis in zip(fit.solution.errors, group.rows, bases, strict=True):
            own, basis = errors[group.outputs][:, rows], basis[:, rows]
            white = whitener((basis @ basis.T)[None])[0] @ basis
            left.append(own - own @ white.T @ white)
        squares = sum(np.sum(x * x) for x in left) / group.n_rows
        total += squares * (1 - Colour.of(left).innovation_share)
    return total / len(fit.mean_squares)


def _disturbances(length: int, turns: np.ndarray) -> np.ndarray:
    """Return the slowest cosines on so many rows, and tones that turn so far in a row."""
    rows = np.arange(length) + 0.5
    slow = np.pi / length * np.arange(2 * _DRIFT_CYCLES + 1)
    return np.vstack(
        [np.cos(np.append(slow, turns)[:, None] * rows), np.sin(turns[:, None] * rows)]
    )
