"""The search for the model of some records: its order, its form, and the weights of its errors.

The input has the first claim on the output. So `explore` chooses the order on the plain output
error, and only what that leaves gets a noise model. `conclude` chooses again under that model.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from lqoid.fit._engine import (
    Sections,
    capacity,
    converged,
    descend,
    logger,
    penalty,
    select_order,
    simpler,
)
from lqoid.fit._records._arx import ROUND_OFF, Arx, compressed
from lqoid.fit._records._check import of_count
from lqoid.fit._records._forms import (
    MOST_SQUARED,
    SMALL,
    TRIAL,
    Choices,
    simplest,
    with_best_hold,
    with_best_start,
    with_first_form,
    with_square,
    without_feigned_feedthrough,
)
from lqoid.fit._records._forward import afresh, is_likelier, with_hidden_modes, with_lost_modes
from lqoid.fit._records._inputs import has_empty_band, is_poor, likely_holds
from lqoid.fit._records._objective import Noise, RecordFit, RecordObjective
from lqoid.fit._records._regressors import Form
from lqoid.fit._records._signals import Signals
from lqoid.fit._records._spikes import suspects
from lqoid.fit._records._states import Excitation
from lqoid.fit._records._uncertainty import chance_gain

# The most states of a model of records.
MOST_STATES = 200
# Models are compared on about this many rows, and only the last steps use them all.
SEARCH_ROWS = 8192
# The residual of a start is misfit, and counts as this many samples an output.
_START_SAMPLES = 1000
# A residual is another once its square has changed by this factor, and the same within this share.
CHANGED, _SAME = 2.0, 0.25
# A search that ends above this share of its limit may have been stopped by it.
NEAR_THE_LIMIT = 0.75
# The colour and the model alternate at most so often, until the chi-square gains less than this.
_MOST_ALTERNATIONS, _SETTLED = 30, 0.1
# The last descent, on more rows than the search had.
ON_ALL_ROWS = (8, 0.03)


def explored(
    signals: Signals, hold: str | None, quadratic: bool | None, may_have_feedthrough: bool = True
) -> tuple[RecordFit, Choices]:
    """Explore the records, or enough of their rows, from the poles of a long ARX model."""
    holds = (hold,) if hold else likely_holds(signals)
    choices = Choices(holds, may_have_feedthrough, quadratic, is_poor(signals))
    series, step = signals.series()
    starts = list(Arx(compressed(series)).realisations(MOST_STATES, step))
    fit = first_fit(rows := signals.thinned(SEARCH_ROWS), choices, starts)
    if fit.order > SMALL and has_empty_band(rows):
        small = first_fit(rows, choices, [x for x in starts if x.order <= SMALL // 2])
        fit = _small_if_as_good(small, fit, choices)
    return explore(fit, choices)


def _small_if_as_good(small: RecordFit, large: RecordFit, choices: Choices) -> RecordFit:
    """Search from a small start, since a large one may span the input's band with false poles.

    An ARX model is arbitrary where the input has no power, and most of its states then go there.
    """
    small = _on_output_error(small, choices)
    if small.order > NEAR_THE_LIMIT * SMALL:
        return large
    large = descend(large, *TRIAL)
    return small if small.mean_squares.mean() < CHANGED * large.mean_squares.mean() else large


def first_fit(signals: Signals, choices: Choices, starts: Iterable[Sections]) -> RecordFit:
    """Regress on each of the `starts`, which are of rising order, and return the best."""
    excitation = Excitation.of(signals, choices.hold or choices.holds[0], choices.start or "free")
    has_offsets = len(signals.records) > 1
    form = Form(choices.may_have_feedthrough, MOST_SQUARED * choices.has_square, has_offsets)
    noise = Noise.unknown(signals.shape[0])
    objective = RecordObjective(excitation, form, suspects(signals), noise)
    counts = np.minimum(objective.counts, _START_SAMPLES)
    best, lowest = None, np.inf
    for sections in starts:
        if best and sections.order > capacity(objective, sections.order):
            break
        fit = RecordFit.of(objective, excitation.widened(sections))
        deviance = counts @ np.log(fit.mean_squares + np.finfo(float).eps)
        if (deviance := deviance + penalty(objective, fit.order)) < lowest or best is None:
            best, lowest = fit, deviance
    assert best is not None
    logger.info("The best start has %d states.", best.order)
    return best.reweighted()


def explore(fit: RecordFit, choices: Choices) -> tuple[RecordFit, Choices]:
    """Find the states that the input explains; return their whitened fit, and what it has shown."""
    fit = _on_output_error(fit, choices)
    # Where the linear states explain little, a noise model would be made of the square.
    squared = with_square(fit, choices) if fit.mean_squares.min() > 1 / CHANGED else None
    if squared is None and not fit.is_exact:
        fit = fit.weighted("whitened")
        fit = descend(fit, *TRIAL) if fit.order <= SMALL else with_best_hold(fit, choices, 0)
    if squared := squared or with_square(fit, choices):
        if squared.order <= MOST_SQUARED:
            squared = with_best_hold(descend(squared, 2, TRIAL[1]), choices, 0)
            if CHANGED * squared.cost < fit.cost or squared.mean_squares.max() > 1 / CHANGED:
                squared = _on_output_error(squared.weighted("quasi"), choices)
        fit = squared
    fit = with_hidden_modes(fit, choices)
    if fit.objective.weighting != "whitened":
        fit = fit.weighted("whitened")
    fit, choices = without_feigned_feedthrough(fit, choices)
    found, has_square = fit.objective.excitation, bool(fit.objective.form.n_squared)
    return fit, replace(choices, hold=found.hold, start=found.start, has_square=has_square)


def _on_output_error(fit: RecordFit, choices: Choices) -> RecordFit:
    """Choose the order; and the hold and the start before it and after, since they interact."""
    if (fit := descend(fit, *TRIAL)).order > SMALL:
        return fit
    fit = _selected(with_first_form(fit, choices), SMALL)
    other = with_best_start(with_best_hold(fit, choices, 1))
    return fit if other is fit else _selected(other, SMALL)


def _selected(fit: RecordFit, most: int) -> RecordFit:
    most = min(most, fit.objective.form.n_squared or most)
    found = fit if _is_resolved(fit) else select_order([fit], capacity(fit.objective, most))
    return _fewest_states(converged(found.reweighted())) if _is_resolved(found) else found


def _is_resolved(fit: RecordFit) -> bool:
    """Tell whether the records are reproduced as far as normal equations can be relied on."""
    return bool(fit.mean_squares.max() < ROUND_OFF)


def _fewest_states(fit: RecordFit) -> RecordFit:
    """Return the smallest fit that still does, on the path of backward elimination.

    Below that level the criterion would reward states for mending the round-off of the regression.
    """
    for other in simpler(fit):
        if _is_resolved(other := converged(other)):
            fit = other
        elif other.mean_squares.max() > np.sqrt(ROUND_OFF):
            break
    return fit


def conclude(fit: RecordFit, whole: Signals, choices: Choices, most: int) -> RecordFit:
    """Return the model of up to `most` states that the `whole` of the records supports."""
    chosen = with_lost_modes(_selected(fit.weighted("whitened"), most), choices, most)
    fit = simplest(chosen, choices)
    if CHANGED * fit.cost < chosen.cost:  # states have stood in for the right form
        fit = _selected(fit, most)
    fit = converged(fit.weighted("whitened", has_trends=False))
    if choices.has_feedback:
        fit = _with_own_colour(fit)
    elif not (fit.objective.noise.is_white or fit.is_exact):
        fit = _plain_if_better(fit)
    if fit.objective.excitation.signals is whole:
        return fit
    searched, is_stopped = fit.mean_squares.mean(), fit.order > NEAR_THE_LIMIT * most
    if is_stopped and (other := fit.on(whole)).mean_squares.mean() < (1 + _SAME) * searched:
        return other.reweighted()  # it will only be reduced, and at a far larger error
    fit = on_all_rows(fit, whole)
    if fit.is_exact or fit.mean_squares.mean() < CHANGED * searched:
        return fit
    logger.info("The other rows hold more, so the search goes on with all.")
    return conclude(_selected(fit.weighted("quasi"), most), whole, choices, most)


def second_opinion(fit: RecordFit, choices: Choices, most: int) -> RecordFit:
    """Search anew for a concluded model with a square, and return the likelier of the two.

    Long records are spared that: it is dear there, and false modes cannot mimic so many rows.
    """
    whole = fit.objective.excitation.signals
    if not fit.objective.form.n_squared or fit.order >= SMALL or choices.has_feedback:
        return fit
    if fit.objective.counts.max() > SEARCH_ROWS:
        return fit
    if not is_likelier(rival := afresh(fit, choices, most), fit):
        return fit
    rival = conclude(rival, whole, choices, most)
    # With too few samples for its parameters, a model is likelier only because it overfits.
    return rival if is_likelier(rival, fit) and not of_count(rival) else fit


def on_all_rows(fit: RecordFit, whole: Signals) -> RecordFit:
    """Take a fit from some of the rows to all."""
    before = descend(fit.on(whole), *ON_ALL_ROWS)
    fit = before.reweighted()
    return (
        descend(fit, *ON_ALL_ROWS)
        if fit.is_exact or CHANGED * fit.mean_squares.mean() < before.mean_squares.mean()
        else fit
    )


def _with_own_colour(fit: RecordFit) -> RecordFit:
    """Alternate the colour and the descent. Under feedback, a wrong colour biases the model."""
    for _ in range(_MOST_ALTERNATIONS):
        fit = converged(before := fit.reweighted())
        if before.cost - fit.cost < _SETTLED:
            break
    return fit


def _plain_if_better(fit: RecordFit) -> RecordFit:
    """Minimise the output error itself, if that gains more than it would lose again on new data.

    Where the residual is what the model cannot do, whitening trades the simulation for a better
    one-step forecast. By Takeuchi's criterion, a plain fit loses twice what it gains by chance.
    """
    plain = fit.weighted("plain", has_trends=False)
    plain = descend(plain, 2 * TRIAL[0], TRIAL[1]).reweighted()
    weights = plain.objective.counts / plain.objective.noise.variances
    gain, chance = weights @ (fit.mean_squares - plain.mean_squares), chance_gain(plain)
    logger.info("Without whitening the error falls by %.0f, and by chance %.0f.", gain, chance)
    return converged(plain) if gain > 2 * chance or plain.objective.noise.is_white else fit
