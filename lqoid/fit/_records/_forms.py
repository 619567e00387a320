"""The discrete choices of a model of records: its hold, its start, and whether it has D and M."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lqoid.fit._engine import criterion, descend, grown, logger
from lqoid.fit._records._feedback import has_feedback
from lqoid.fit._records._objective import RecordFit

# The work of a fit with an M grows with the fourth power of the order, which therefore ends here.
MOST_SQUARED = 40
# The steps and the relative tolerance of a descent from poles that are nearly right.
TRIAL = (4, 1e-3)
# Beyond this order each step is dear, and spare states make up for any form.
SMALL = 32
# A square is first sought among this many of the strongest states.
_PROBED = 12
# On many samples any detail is significant. A square or an unknown start must also take this share
# off the cost; a square twice this, if the residual is coloured and so holds detail without end.
_MATERIAL = 0.05
# A term is beyond doubt if the cost is this many times higher without it.
_CLEAR = 4.0
# A square must gain this many times Schwarz's penalty, since its regressors have heavy tails.
_SQUARE_MARGIN = 4
# A poor input leaves a model linear that has a mean squared error below this.
_GOOD_ENOUGH = 0.01


@dataclass(frozen=True)
class Choices:
    """What a model may have, and what the records have shown so far.

    Attributes
    ----------
    holds : in the order of preference.
    quadratic : whether there must be an M; None leaves that to the records.
    is_poor : whether the input is too poor to tell a gain from a square.
    hold, start : those of the `Excitation`; None before the records are explored.
    """

    holds: tuple[str, ...]
    may_have_feedthrough: bool
    quadratic: bool | None
    is_poor: bool = False
    hold: str | None = None
    start: str | None = None
    has_square: bool = False
    has_feedback: bool = False


def _gain(fit: RecordFit, rival: RecordFit) -> float:
    """Return by how much Schwarz's criterion prefers a fit, in penalties for a parameter."""
    more = fit.objective.n_parameters(fit.order) - rival.objective.n_parameters(rival.order)
    return fit.usual_cost * np.log(rival.cost / fit.cost) / np.log(fit.objective.n_values) - more


def _trial(fit: RecordFit, n_steps: int = TRIAL[0], **changes: Any) -> RecordFit:
    """Fit another form, until it is plain that it would not come near."""
    other, n_steps = fit.reformed(**changes), n_steps * (fit.order <= SMALL)
    ours, theirs = fit.objective.excitation, other.objective.excitation
    if ours.hold != theirs.hold and ours.width > len(ours.level):
        n_steps = max(n_steps, 2)  # another hold needs other initial states
    return fit if other is fit else descend(other, n_steps, TRIAL[1], (1 + _MATERIAL) * fit.cost)


def preferred(fits: list[RecordFit]) -> RecordFit:
    """Pick among fits in the order of preference: a later one must be clearly better."""
    best = fits[0]
    for fit in fits[1:]:
        best = fit if _gain(fit, best) > 1 else best
    return best


def with_best_hold(fit: RecordFit, choices: Choices, n_steps: int) -> RecordFit:
    """Try the other holds."""
    return preferred([_trial(fit, n_steps, hold=hold) for hold in choices.holds])


def with_best_start(fit: RecordFit, is_rough: bool = False) -> RecordFit:
    """Start from rest, or else from the steady state, unless the records reject both.

    Where the fit `is_rough`, initial states may also stand in for the states that it lacks.
    """
    rest, steady = (_trial(fit, start=start) for start in ("rest", "steady"))
    best = steady if steady.cost < (1 - _MATERIAL) * rest.cost else rest
    free = _trial(fit if fit.objective.excitation.start == "free" else best, start="free")
    # The free response of a slow state can mimic a drift, so it must take its share off the cost.
    turns = free.sections.frequency * free.objective.excitation.signals.total_duration
    charge = _MATERIAL + np.sum((1 + free.sections.is_pair) / (1 + turns))
    is_clear = best.cost > (_CLEAR**2 if is_rough else min(np.exp(charge), _CLEAR)) * free.cost
    return free if is_clear and _gain(free, best) > 0 else best


def with_first_form(fit: RecordFit, choices: Choices) -> RecordFit:
    """Choose the hold and the start of a rough fit.

    With a D and a free start, a linear output cannot tell a zero-order hold from a linear one.
    Then the right one is that which needs no free start.
    """
    fit = with_best_start(with_best_hold(fit, choices, 0), is_rough=True)
    found = fit.objective.excitation
    twin = {"zero": "linear", "linear": "zero"}.get(found.hold)
    if found.start != "free" or twin not in choices.holds or fit.objective.form.n_squared:
        return fit
    other = with_best_start(_trial(fit, 0, hold=twin), is_rough=True)
    return fit if other.objective.excitation.start == "free" else other


def with_square(linear: RecordFit, choices: Choices) -> RecordFit | None:
    """Return a fit with an M, if the records or the choices call for one."""
    if linear.objective.form.n_squared or choices.quadratic is False:
        return None
    if linear.is_exact and not choices.quadratic:
        return None
    probe = with_products(by_strength(linear) if linear.order > _PROBED else linear, _PROBED)
    if not _shows_square(probe, linear, choices) and linear.order + 2 <= _PROBED:
        # The square may be that of a mode which the linear kernel lacks.
        probe = with_products(grown(probe, 1, 2), _PROBED)
        probe = descend(probe, 2 * TRIAL[0], TRIAL[1], (1 - _MATERIAL) * linear.cost)
        probe = with_products(probe, _PROBED)
        linear = min(linear, probe.reformed(n_squared=0), key=criterion)
    if not (choices.quadratic or _shows_square(probe, linear, choices)):
        return None
    if probe.order > MOST_SQUARED:  # the square would cost the weaker states
        return probe if choices.quadratic or _CLEAR * probe.cost < linear.cost else None
    logger.info("A square takes %.0f%% off the cost.", 100 * (1 - probe.cost / linear.cost))
    return probe.reformed(n_squared=MOST_SQUARED)


def by_strength(fit: RecordFit) -> RecordFit:
    """Sort the sections, with the one first that would be missed most."""
    losses = fit.wald().losses(np.ones(len(fit.sections), bool))
    return fit.at(fit.sections[np.argsort(-losses)])


def with_products(fit: RecordFit, n_squared: int) -> RecordFit:
    """Let M act on so many leading states, with a ridge that suits it."""
    fit = fit.reformed(n_squared=n_squared)
    noise, tuned = fit.objective.noise, fit.objective.noise_of(fit.solution)
    ridges = np.column_stack([noise.ridges[:, 0], tuned.ridges[:, 1]])
    noise = replace(noise, ridges=ridges, quadratic_share=tuned.quadratic_share)
    return fit.under(replace(fit.objective, noise=noise))


def _shows_square(fit: RecordFit, linear: RecordFit, choices: Choices) -> bool:
    if criterion(linear) - criterion(fit) < _SQUARE_MARGIN * np.log(fit.objective.n_values):
        return False
    if choices.is_poor:
        return linear.mean_squares.mean() > max(_CLEAR * fit.mean_squares.mean(), _GOOD_ENOUGH)
    # What only the whitened errors show does little for a simulation, so both count alike.
    ratio = np.sqrt(fit.cost / linear.cost * _plain_cost(fit) / _plain_cost(linear))
    return bool(ratio < 1 - _MATERIAL * (1 if linear.objective.noise.is_white else 2))


def _plain_cost(fit: RecordFit) -> float:
    errors = (x for group in fit.solution.groups for x in group.samples(fit.solution.errors))
    return float(sum(np.sum(x * x) for x in errors) + np.finfo(float).tiny)


def without_feigned_feedthrough(fit: RecordFit, choices: Choices) -> tuple[RecordFit, Choices]:
    """Look for feedback. It can feign an answer within the sample, so that must then be clear."""
    if fit.is_exact:
        return fit, choices
    hold = "zero" if "zero" in choices.holds else choices.holds[0]
    causal, is_clear = fit, True
    if choices.holds[0] != "bandlimited":  # behind such a filter, a sample is no controller's step
        causal = _trial(fit, 2, hold=hold, has_feedthrough=False)
        is_clear = causal.cost > _CLEAR * fit.cost
    if not has_feedback(fit if is_clear else causal):
        return fit, choices
    logger.info("The input answers the output, so the errors stay whitened.")
    choices = replace(choices, has_feedback=True)
    if is_clear:
        return fit, choices
    return causal, replace(choices, holds=(hold,), may_have_feedthrough=False)


def simplest(fit: RecordFit, choices: Choices) -> RecordFit:
    """Drop the offsets, M, D and initial states that the records do not show; choose the hold."""
    if fit.objective.form.has_offsets:
        common = _trial(fit, has_offsets=False)
        is_shown = fit.cost < (1 - _MATERIAL) * common.cost and _gain(fit, common) > 0
        fit = fit if is_shown else common
    if fit.objective.form.n_squared and not choices.quadratic:
        linear = _trial(fit, n_squared=0)
        fit = fit if _shows_square(fit, linear, choices) else linear
    # The two go together: to a linear output, the wrong hold is just like a D.
    if fit.order > SMALL:
        choices = replace(choices, holds=(fit.objective.excitation.hold,))
    simpler = [_trial(fit, hold=hold, has_feedthrough=False) for hold in choices.holds]
    fit = preferred([*simpler, with_best_hold(fit, choices, 0)])
    fit = with_best_start(fit) if fit.objective.excitation.start == "free" else fit
    excitation, form = fit.objective.excitation, fit.objective.form
    logger.info(
        "The hold is %r and the start %r, with %s.", excitation.hold, excitation.start, form
    )
    return fit
