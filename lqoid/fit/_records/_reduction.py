"""The model of records at another order than that of the reference."""

from dataclasses import replace

import numpy as np

from lqoid.fit._engine import capacity, descend, fit_order
from lqoid.fit._records._forms import SMALL
from lqoid.fit._records._objective import Noise, RecordFit
from lqoid.fit._records._search import CHANGED, ON_ALL_ROWS, SEARCH_ROWS, on_all_rows
from lqoid.fit._records._signals import Signals

# A reduction aims at outputs without noise, and so needs only this many rows.
_REDUCTION_ROWS = 2048


def reduced(best: RecordFit, order: int) -> RecordFit:
    """Return the fit of a lower order to the best model's own outputs, each counting alike.

    That model has told the response from the disturbance already.
    """
    objective, signals = best.objective, best.objective.excitation.signals
    pairs = zip(
        best.solution.regressors.outputs(best.solution.coefficients), objective.known, strict=True
    )
    clean = signals.with_outputs([np.where(known, y, np.nan) for y, known in pairs])
    noise = replace(Noise.unknown(signals.shape[0]), ridges=objective.noise.ridges)

    def on(fit: RecordFit, rows: Signals) -> RecordFit:
        spikes = tuple(np.zeros(piece.y.shape, bool) for piece in rows.pieces)
        return fit.on(rows, spikes=spikes, noise=noise, weighting="plain")

    def best_on(rows: Signals) -> RecordFit:
        whole = on(best, rows)
        first = whole.at(whole.objective.excitation.widened(best.truncated(order)))
        return fit_order([first, whole][: 1 + (best.order <= SMALL)], order)

    fit = best_on(few := clean.thinned(_REDUCTION_ROWS))
    if few is clean:
        return fit
    other = descend(on(fit, clean), *ON_ALL_ROWS)
    # The first rows of a sweep do not stand for the rest.
    is_alike = other.mean_squares.mean() < CHANGED * fit.mean_squares.mean()
    return other if is_alike else best_on(clean)


def enlarged(best: RecordFit, order: int) -> RecordFit:
    """Return a fit of a higher order than the records call for, unless they are reproduced."""
    signals = best.objective.excitation.signals
    order = capacity(best.objective, min(order, best.objective.form.n_squared or order))
    if best.is_exact or order <= best.order:
        return best
    few = signals.thinned(SEARCH_ROWS)
    fit = fit_order([best if few is signals else best.on(few)], order)
    return fit if few is signals else on_all_rows(fit, signals)
