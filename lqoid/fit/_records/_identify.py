"""The two searches, from nothing and from a given model, and their result in the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lqoid.fit._records import _doubts
from lqoid.fit._records._problem import Problem, Record
from lqoid.fit._records._regression import Fit
from lqoid.fit._records._search import Search
from lqoid.fit._records._selection import criterion
from lqoid.fit._result import Doubt

MAX_FILTERS = 20
_FEWEST_SAMPLES = 12
# A full basis that leaves less than this relative variance lacks no detail worth a warning.
_DETAILED = 1e-6


@dataclass(frozen=True)
class Identified:
    """A stable model in continuous time, and how well it fits.

    `residual` and `noise_level` are root mean squares relative to the spread of each output; the
    second allows for the fitted parameters. `strengths` (p, 2) are the ridge penalties on the two
    kernels, for inputs and outputs of unit variance.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    M: np.ndarray
    D: np.ndarray
    offset: np.ndarray
    hold: str
    residual: float
    noise_level: float
    strengths: np.ndarray
    doubts: list[Doubt]


def identify(records: Sequence[Record], *, hold: str | None, max_order: int) -> Identified:
    """Fit a model of the order that the records support. With `hold` None they choose it too."""
    search = _search(records, hold, feedthrough=True)
    fit = search.finished(search.best_order(None, max_order))
    doubts = _doubts.of_input(records, fit) or _doubts.of_explanation(fit) + _doubts.of_size(fit)
    if fit.order == max_order >= MAX_FILTERS and fit.noise.max() > _DETAILED:
        message = (
            f"The records call for all {max_order} filters that the basis may have, so the kernels "
            "may lack detail. Raise max_order, or shift a dead time out of y."
        )
        doubts.append(Doubt("basis-full", message))
    return _in_user_units(fit, doubts)


def refine(
    records: Sequence[Record],
    A: np.ndarray,
    B: np.ndarray,
    *,
    order: int | None,
    hold: str | None,
    feedthrough: bool,
) -> Identified:
    """Fit a model of a given order, or of the best one, from the stable and balanced pair A, B.

    With `feedthrough`, D is fitted if the records show one.
    """
    search = _search(records, hold, feedthrough)
    A, B = A * search.whole.dt, B * search.whole.input_scaling.size * search.whole.dt
    fit = search.adopted(search.from_pair(A, B))
    if order is None:
        fit = search.best_order(fit, max(len(A), MAX_FILTERS), patience=1)
    elif order >= len(A):
        fit = search.simplified(fit)
        if fit.order < order:
            fit = search.simplified(search.of_order(fit, order))
    else:
        # A model that is too small for the system has many local minima.
        starts = [
            search.from_pair(A[:order, :order], B[:order]),
            search.of_order(fit, order),
            search.of_order(search.grown(None, min(order, 2)), order),
        ]
        fit = search.simplified(min(starts, key=criterion))
    fit = search.finished(fit)
    return _in_user_units(fit, _doubts.of_size(fit))


def _search(records: Sequence[Record], hold: str | None, feedthrough: bool) -> Search:
    if not records:
        raise ValueError("The records hold no two neighbouring time steps with both u and y.")
    y = np.vstack([y for _, y, _ in records])
    counts = np.sum(~np.isnan(y), axis=0)
    if counts.min() < _FEWEST_SAMPLES:
        raise ValueError(
            f"Too few samples: output {counts.argmin()} of y has {counts.min()} at which u is "
            f"known too, and a fit needs at least {_FEWEST_SAMPLES}."
        )
    if np.array_equal(np.nanmin(y, axis=0), np.nanmax(y, axis=0)):
        raise ValueError("y is constant, so the records show no response to identify.")
    if not any(np.nan_to_num(u).any() for u, _, _ in records):
        raise ValueError("u is zero throughout, so the records show no response to identify.")
    holds = ("linear", "zero") if hold is None else (hold,)
    return Search(Problem(records), holds, (False, True) if feedthrough else (False,))


def _in_user_units(fit: Fit, doubts: list[Doubt]) -> Identified:
    """Undo the centring of inputs, states and outputs, and the scaling of these and of time."""
    problem, cascade = fit.problem, fit.model.cascade
    inputs, outputs = problem.input_scaling, problem.output_scaling
    offset, D, C, M = fit.regressors.output_map(fit.weights)
    if (stray := _doubts.stray_offset(fit)) is not None:
        offset, doubts = offset + stray, [_doubts.STRAY, *doubts]
    rest = problem.rest_state(cascade.A, cascade.B)
    offset = offset + C @ rest + M @ rest @ rest - D @ (inputs.centre / inputs.size)
    size = outputs.size[:, None]
    return Identified(
        A=cascade.A / problem.dt,
        B=cascade.B / inputs.size / problem.dt,
        C=(C + 2 * M @ rest) * size,
        M=M * size[:, :, None],
        D=D * size / inputs.size,
        offset=offset * outputs.size + outputs.centre,
        hold=fit.model.form.hold,
        residual=float(np.sqrt(np.mean(fit.errors / problem.counts))),
        noise_level=float(np.sqrt(np.mean(fit.noise))),
        strengths=fit.model.strengths,
        doubts=doubts,
    )
