"""Forward selection among dense candidates, for records that the usual search leaves unexplained.

The square of a lightly damped mode is slow, and hardly correlates with the input. A search that
models the colour of its residual takes it for a disturbance, and never finds the mode. This one
takes the errors for white, and adds the best of all resonators until two in a row gain little.
"""

from dataclasses import replace

from lqoid.fit._engine import capacity, descend, grown, logger
from lqoid.fit._records._forms import MOST_SQUARED, SMALL, TRIAL, with_products
from lqoid.fit._records._objective import RecordFit

# A step is idle unless it takes this share off the variance. So many in a row end the search.
_WORTH_A_STEP, _PATIENCE = 0.05, 2


def forward(fit: RecordFit, may_square: bool, goal: float) -> RecordFit:
    """Add sections while they explain the plain output error, until its square is below `goal`."""
    fit = replace(fit, objective=replace(fit.objective, is_dense=True)).weighted("plain", False)
    best = fit = with_products(fit, MOST_SQUARED).reweighted() if may_square else fit
    idle = 0
    while (
        idle < _PATIENCE
        and fit.order < capacity(fit.objective, SMALL)
        and best.mean_squares.max() > goal
    ):
        fit = descend(grown(fit, 1, 2).reweighted(), 2 * TRIAL[0], 10 * TRIAL[1]).reweighted()
        share = (fit.objective.noise.variances / best.objective.noise.variances).mean()
        logger.info(
            "Forward selection leaves %.3g at %d states.", fit.mean_squares.mean(), fit.order
        )
        best, idle = (fit, 0) if share < 1 - _WORTH_A_STEP else (best, idle + 1)
    return replace(best, objective=replace(best.objective, is_dense=False))
