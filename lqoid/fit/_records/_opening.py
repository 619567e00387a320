"""What both stages of a fit to records begin with: checks, bad samples, and a first fit."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from lqoid.fit._records._model import Regressors
from lqoid.fit._records._outliers import spikes, suspects, without
from lqoid.fit._records._problem import Problem
from lqoid.fit._records._regression import Fit
from lqoid.fit._records._search import Search
from lqoid.samples import Segment

_FEWEST_SAMPLES = 12
# A user who allows h2 fewer filters than this has chosen a rough basis.
AMPLE_FILTERS = 20
# Small spikes show only once the large ones are out, so the first fit is made up to this often.
_MOST_ROUNDS = 3
# The regression on products of states may take this many operations a pass, and this many states.
_QUADRATIC_WORK, _MOST_SQUARED = 1e10, 40


def check_segments(records: Sequence[Segment]) -> None:
    """Raise an error that names the cause unless the records can be fitted."""
    if not records:
        raise ValueError("The records hold no two neighbouring time steps with both u and y.")
    y = np.vstack([part.y for part in records])
    counts = np.sum(~np.isnan(y), axis=0)
    if counts.min() < _FEWEST_SAMPLES:
        raise ValueError(
            f"Too few samples: output {counts.argmin()} of y has {counts.min()} at which u is "
            f"known too, and a fit needs at least {_FEWEST_SAMPLES}."
        )
    if np.array_equal(np.nanmin(y, axis=0), np.nanmax(y, axis=0)):
        raise ValueError("y is constant, so the records show no response to identify.")
    if not any(np.nan_to_num(part.u).any() for part in records):
        raise ValueError("u is zero throughout, so the records show no response to identify.")


def most_squared(search: Search) -> int:
    """Give the most states on which an M is affordable."""
    return int(min((4 * _QUADRATIC_WORK / search.problem.counts.sum()) ** 0.25, _MOST_SQUARED))


def first_fit(
    records: Sequence[Segment], attempt: Callable[[Problem], tuple[Search, Fit]]
) -> tuple[Search, Fit, list[np.ndarray]]:
    """Make an `attempt` without the spikes that its own residual shows. Give their marks too."""
    check_segments(records)
    marks = suspects(records)
    for turn in range(_MOST_ROUNDS):
        search, fit = attempt(Problem(without(records, marks)))
        found = find_spikes(records, search.whole, fit)
        if turn == _MOST_ROUNDS - 1 or all(map(np.array_equal, marks, found)):
            break
        marks = found
    return search, fit, marks


def find_spikes(records: Sequence[Segment], whole: Problem, fit: Fit) -> list[np.ndarray]:
    """Judge every output of the records, used or not, by a fit."""
    outputs = whole.unpack(Regressors(whole, fit.model).outputs(fit.weights))
    return spikes([whole.output_scaling(part.y) for part in records], outputs)
