"""All of a fit to records that does not depend on the order, and the result for each order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lqoid._support import leave, progress, shared
from lqoid.fit._engine import Sections, converged
from lqoid.fit._records._forms import MOST_SQUARED, Choices, by_strength, with_products
from lqoid.fit._records._inputs import of_input
from lqoid.fit._records._objective import Noise, RecordFit, RecordObjective, Weighting
from lqoid.fit._records._regressors import Form
from lqoid.fit._records._result import of_explanation, record_result
from lqoid.fit._records._search import (
    MOST_STATES,
    NEAR_THE_LIMIT,
    SEARCH_ROWS,
    conclude,
    explored,
)
from lqoid.fit._records._signals import Signals
from lqoid.fit._records._states import Excitation
from lqoid.fit._records._uncertainty import alternatives
from lqoid.fit._result import Doubt, Result
from lqoid.samples import Segment
from lqoid.system import LQOSystem

# States far down the list cannot change a model of order r. So the search ends at this many times
# r, in steps of so many states from twice that on. Orders with the same end share their reference.
_SPARE, _STEP = 1.5, 16
# A user who allows h2 fewer filters than this has chosen a rough basis.
_AMPLE_FILTERS = 20


@dataclass(frozen=True)
class Snapshot:
    """All that restores a fit to its records. `spikes` are flat indices, for each piece."""

    sections: Sections
    hold: str
    start: str
    fills: np.ndarray | None
    form: Form
    spikes: tuple[np.ndarray, ...]
    noise: Noise
    weighting: Weighting
    has_trends: bool

    @classmethod
    def of(cls, fit: RecordFit) -> Snapshot:
        objective, own = fit.objective, fit.objective.excitation
        spikes = tuple(map(np.flatnonzero, objective.spikes))
        rest = objective.form, spikes, objective.noise, objective.weighting, objective.has_trends
        return cls(fit.sections, own.hold, own.start, own.fills, *rest)

    def restored(self, signals: Signals) -> RecordFit:
        spikes = tuple(np.zeros(piece.y.shape, bool) for piece in signals.pieces)
        for marks, indices in zip(spikes, self.spikes, strict=True):
            marks.flat[indices] = True
        excitation = Excitation(signals, self.hold, self.start, self.fills)
        rest = self.form, spikes, self.noise, self.weighting, self.has_trends
        return RecordFit.of(RecordObjective(excitation, *rest), self.sections)


@dataclass(frozen=True)
class RecordReducer:
    """The records, and the reference: the model with all the states that they support.

    Attributes
    ----------
    start, choices : what `explored` has found, on enough of the rows.
    best, reference : the reference, as a fit to all the rows and as a system.
    limit : the order at which its search was stopped; None if it found all the states.
    """

    records: Sequence[Segment]
    start: Snapshot
    choices: Choices
    best: Snapshot
    reference: LQOSystem
    limit: int | None

    @classmethod
    def of(
        cls,
        records: Sequence[Segment],
        hold: str | None,
        quadratic: bool | None,
        may_have_feedthrough: bool,
        r: int | None,
    ) -> RecordReducer:
        """Fit as far as the order needs. A `hold` or `quadratic` of None is for the records."""
        signals = Signals.of(records)
        key = "explore", records, hold, quadratic
        start, choices = shared(key, lambda _: _explored(signals, hold, quadratic))
        may_have_feedthrough &= choices.may_have_feedthrough
        choices = replace(choices, may_have_feedthrough=may_have_feedthrough)
        return cls(records, start, choices, *_concluded(records, signals, start, choices, r))

    def for_order(self, r: int | None) -> RecordReducer:
        """Search further, if this order needs that."""
        if self.limit is None or self.limit >= _most_states(r):
            return self
        given = self.records, Signals.of(self.records), self.start, self.choices
        return RecordReducer(self.records, self.start, self.choices, *_concluded(*given, r))

    def result(self, r: int | None, tol: float) -> Result:
        """Return the model of order `r`; with None, of that which the records and `tol` leave."""
        return record_result(self.records, self._fit(), self.choices, r, tol)

    def alternatives(self, rng: np.random.Generator) -> Iterator[LQOSystem]:
        """Yield models with all the states that the records support."""
        return alternatives(self._fit(), rng)

    def _fit(self) -> RecordFit:
        return self.best.restored(Signals.of(self.records))


def _most_states(r: int | None) -> int:
    return MOST_STATES if r is None else _STEP * max(2, int(np.ceil(_SPARE * r / _STEP)))


def _explored(
    signals: Signals, hold: str | None, quadratic: bool | None
) -> tuple[Snapshot, Choices]:
    for _ in progress(range(1), "Estimating the kernels"):
        fit, choices = explored(signals, hold, quadratic)
    return Snapshot.of(fit), choices


def _concluded(
    records: Sequence[Segment], signals: Signals, start: Snapshot, choices: Choices, r: int | None
) -> tuple[Snapshot, LQOSystem, int | None]:
    most = _most_states(r)

    def concluded(_: object) -> tuple[Snapshot, LQOSystem, int | None]:
        fit = start.restored(signals.thinned(SEARCH_ROWS))
        if fit.order > (order := min(most, MOST_SQUARED if choices.has_square else most)):
            fit = fit.at(fit.objective.excitation.widened(fit.truncated(order)))
        fit = fit if choices.may_have_feedthrough else fit.reformed(has_feedthrough=False)
        fit = conclude(fit, signals, choices, most)
        return Snapshot.of(fit), fit.system(), most if fit.order > NEAR_THE_LIMIT * most else None

    return shared(("conclude", records, start, choices, most), concluded)


@dataclass(frozen=True)
class Expansion:
    """The kernels of records as a stable system, and what the records showed on the way.

    `noise_level` is relative to the spread of each output. `strengths` (p, 2) are the ridges on the
    two kernels, for inputs and outputs of unit variance.
    """

    system: LQOSystem
    noise_level: float
    strengths: np.ndarray
    doubts: list[Doubt]


def expand(
    records: Sequence[Segment], *, hold: str | None, quadratic: bool | None, max_order: int
) -> Expansion:
    """Estimate the kernels, with `h2` in at most `max_order` filters: the first half of a fit.

    It is left for a `RecordReducer` of the same records, which then need not repeat it.
    """
    signals = Signals.of(records)
    start, _ = found = _explored(signals, hold, quadratic)
    leave(("explore", records, hold, quadratic), found)
    fit = start.restored(signals.thinned(SEARCH_ROWS))
    n_squared = fit.solution.regressors.n_squared
    doubts = of_input(signals, min(n_squared, max_order)) or of_explanation(fit)
    if n_squared > max_order:
        fit = with_products(by_strength(fit) if n_squared == fit.order else fit, max_order)
        message = (
            f"The records call for {n_squared} filters, and h2 may have only {max_order}, so it "
            "lacks detail. Raise max_order, unless QuadBTEstimator refines on the records."
        )
        doubts += [Doubt("basis-full", message)] * (max_order >= _AMPLE_FILTERS)
    elif fit.is_exact:
        fit = converged(fit)
    noise_level = float(np.sqrt(fit.mean_squares.mean()))
    return Expansion(fit.system(), noise_level, fit.objective.noise.ridges, doubts)
