"""Forward selection among dense candidates, for records that the usual search leaves unexplained.

The square of a lightly damped mode is slow, and hardly correlates with the input. A search that
models the colour of its residual takes it for a disturbance, and never finds the mode. This one
takes the errors for white, and adds the best of all resonators. Products of states can follow any
slow disturbance too, so each step is judged on rows that it has not been fitted to.
"""

import numpy as np

from lqoid.fit._engine import capacity, descend, grown, logger
from lqoid.fit._records._forms import MOST_SQUARED, SMALL, with_products
from lqoid.fit._records._objective import RecordFit
from lqoid.fit._records._signals import Signals

# The search has about this many rows. The last of this many parts of each piece is held out.
_ROWS, _PARTS = 2048, 5
# The steps and the relative tolerance of its descents.
_DESCENT = (8, 0.01)
# A step is idle unless it takes the first share off the error, or the second while the held-out
# rows show no gain. So many in a row end the search.
_WORTH_A_STEP, _WORTH_A_DOUBT, _PATIENCE = 0.05, 0.25, 2
# It has succeeded if the held-out error falls by this factor, and failed if that rises as much.
_FOUND = 4.0


def forward(fit: RecordFit, may_square: bool) -> RecordFit | None:
    """Return a fit with the sections that explain far more of the outputs, if there are any."""
    whole = fit.objective.excitation.signals
    signals = whole.thinned(_ROWS)
    is_late = [np.arange(len(x)) >= len(x) - len(x) // _PARTS for x in signals.pieces]
    pairs = list(zip(signals.pieces, is_late, strict=True))
    early = signals.with_outputs([np.where(late, np.nan, x.y) for x, late in pairs])
    held_out = signals.with_outputs([np.where(late, x.y, np.nan) for x, late in pairs])
    if not (early.counts.all() and held_out.counts.all()):
        return None
    fit = fit.on(early, is_dense=True).weighted("plain", False)
    first = least = _error(fit, held_out)
    best = fit = with_products(fit, MOST_SQUARED).reweighted() if may_square else fit
    idle, most = 0, capacity(fit.objective, SMALL)
    while idle < _PATIENCE and fit.order < most and least > first / _FOUND**2:
        before = fit.mean_squares.mean()
        fit = descend(grown(fit, 1, 2).reweighted(), *_DESCENT).reweighted()
        error = _error(fit, held_out)
        logger.info("Forward selection leaves %.3g at %d states.", error, fit.order)
        # So few rows tell an error roughly, so it need not fall at every step.
        needed = _WORTH_A_STEP if error < (1 - _WORTH_A_STEP) * first else _WORTH_A_DOUBT
        if error > _FOUND * first:
            break
        idle = (idle + 1) * (fit.mean_squares.mean() > (1 - needed) * before)
        if error < least:
            best, least = fit, error
    return best.on(whole, is_dense=False) if _FOUND * least < first else None


def _error(fit: RecordFit, signals: Signals) -> float:
    """Return the mean squared error on other outputs of the same pieces."""
    outputs = fit.solution.regressors.outputs(fit.solution.coefficients)
    errors = [x.y - y for x, y in zip(signals.pieces, outputs, strict=True)]
    return float(np.nanmean(np.hstack(errors) ** 2))
