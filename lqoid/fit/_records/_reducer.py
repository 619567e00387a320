"""All of a fit to records that does not depend on the order, and the result for each order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lqoid._support import leave, progress, shared
from lqoid.fit._doubts import DOUBTFUL
from lqoid.fit._engine import Sections, converged
from lqoid.fit._records._dead_time import dead_time, retimed
from lqoid.fit._records._error import Evidence, Finish, Probe
from lqoid.fit._records._forms import MOST_SQUARED, Choices, by_strength, with_products
from lqoid.fit._records._inputs import of_input
from lqoid.fit._records._objective import Noise, RecordFit, RecordObjective, Weighting
from lqoid.fit._records._regressors import Form
from lqoid.fit._records._regularised import Regularised, regularised
from lqoid.fit._records._result import (
    misfit_of,
    of_explanation,
    record_result,
    regularised_result,
    without_idle_offset,
)
from lqoid.fit._records._search import (
    MOST_STATES,
    NEAR_THE_LIMIT,
    SEARCH_ROWS,
    conclude,
    explored,
    second_opinion,
)
from lqoid.fit._records._signals import Signals, Timing
from lqoid.fit._records._states import Excitation
from lqoid.fit._records._uncertainty import alternatives, plausible
from lqoid.fit._result import Doubt, ExpectedError, Result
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
    timing: Timing

    @classmethod
    def of(cls, fit: RecordFit) -> Snapshot:
        objective, own = fit.objective, fit.objective.excitation
        spikes = tuple(map(np.flatnonzero, objective.spikes))
        rest = objective.form, spikes, objective.noise, objective.weighting, objective.has_trends
        return cls(fit.sections, own.hold, own.start, own.fills, *rest, own.signals.timing)

    def restored(self, signals: Signals) -> RecordFit:
        spikes = tuple(np.zeros(piece.y.shape, bool) for piece in signals.pieces)
        for marks, indices in zip(spikes, self.spikes, strict=True):
            marks.flat[indices] = True
        excitation = Excitation(signals, self.hold, self.start, self.fills)
        rest = self.form, spikes, self.noise, self.weighting, self.has_trends
        return RecordFit.of(RecordObjective(excitation, *rest), self.sections)


@dataclass(frozen=True)
class Reference:
    """The model with all the states that the records support.

    Attributes
    ----------
    fit : its parametric fit to all the rows.
    rival : the regularised fit, if that is to be used instead.
    limit : the order at which the search was stopped; None if it found all the states.
    """

    fit: Snapshot
    rival: Regularised | None
    evidence: Evidence
    limit: int | None


@dataclass(frozen=True)
class RecordReducer:
    """The records and their reference, from which every order is made.

    Attributes
    ----------
    deviation : that of each dead time (m,), in seconds; None if they are given.
    start, choices : what `explored` has found, on enough of the rows.
    """

    records: Sequence[Segment]
    deviation: np.ndarray | None
    start: Snapshot
    choices: Choices
    best: Reference

    @classmethod
    def of(
        cls,
        records: Sequence[Segment],
        hold: str | None,
        quadratic: bool | None,
        may_have_feedthrough: bool,
        delay: np.ndarray | None,
        r: int | None,
    ) -> RecordReducer:
        """Fit as far as the order needs. A setting of None is for the records to tell."""
        deviation = None
        if delay is None:
            form = records, hold, quadratic, may_have_feedthrough
            delay, deviation, hold = shared(("delay", *form), lambda _: dead_time(*form))
        key = "explore", records, hold, quadratic, delay
        start, choices = shared(key, lambda _: _explored(*key[1:]))
        may_have_feedthrough &= choices.may_have_feedthrough
        choices = replace(choices, may_have_feedthrough=may_have_feedthrough)
        given = records, deviation, start, choices
        return cls(*given, _concluded(*given, r))

    @property
    def reference(self) -> LQOSystem:
        """The model with all the states that the records support."""
        return self.best.evidence.best

    def for_order(self, r: int | None) -> RecordReducer:
        """Search further, if this order needs that."""
        if self.best.limit is None or self.best.limit >= _most_states(r):
            return self
        given = self.records, self.deviation, self.start, self.choices
        return RecordReducer(*given, _concluded(*given, r))

    def result(self, r: int | None, tol: float) -> Result:
        """Return the model of order `r`; with None, of that which the records and `tol` leave."""
        fit, evidence = self._fit(), self.best.evidence
        if self.best.rival:
            return regularised_result(self.records, fit, evidence, self.best.rival, r)
        return record_result(
            self.records, fit, evidence, self.choices, r, tol, self.deviation is not None
        )

    def error_of(self, system: LQOSystem, finish: Finish) -> ExpectedError:
        """Judge a model from elsewhere, of the outputs that `finish` makes of the reference's."""
        return self.best.evidence.error_of(system, finish)

    def alternatives(self, rng: np.random.Generator) -> Iterator[LQOSystem]:
        """Yield models with all the states that the records support."""
        if self.best.rival:
            spread = 0 if self.deviation is None else self.deviation
            models = self.best.rival.alternatives(rng)
            return (x.replace(delay=np.abs(rng.normal(x.delay, spread))) for x in models)
        return alternatives(self._fit(), partial(retimed, self.records, self.deviation), rng)

    def _fit(self) -> RecordFit:
        return self.best.fit.restored(Signals.of(self.records, self.best.fit.timing))


def _most_states(r: int | None) -> int:
    return MOST_STATES if r is None else _STEP * max(2, int(np.ceil(_SPARE * r / _STEP)))


def _explored(
    records: Sequence[Segment], hold: str | None, quadratic: bool | None, delay: np.ndarray
) -> tuple[Snapshot, Choices]:
    signals = Signals.of(records, Timing(delay, delay.max()))
    for _ in progress(range(1), "Estimating the kernels"):
        fit, choices = explored(signals, hold, quadratic)
    if delay.any() and choices.start != "free":  # then the earlier input is known
        fit = fit.on(Signals.of(records, Timing(delay)).thinned(SEARCH_ROWS))
    return Snapshot.of(fit), choices


def _concluded(
    records: Sequence[Segment],
    deviation: np.ndarray | None,
    start: Snapshot,
    choices: Choices,
    r: int | None,
) -> Reference:
    most = _most_states(r)

    def concluded(_: object) -> Reference:
        signals = Signals.of(records, start.timing)
        fit = start.restored(signals.thinned(SEARCH_ROWS))
        if fit.order > (order := min(most, MOST_SQUARED if choices.has_square else most)):
            fit = fit.at(fit.truncated(order))
        fit = fit if choices.may_have_feedthrough else fit.reformed(has_feedthrough=False)
        fit = conclude(fit, signals, choices, most)
        reference = _reference(records, deviation, fit, choices, most)
        error = reference.evidence.error_of(reference.evidence.best).total
        if error > DOUBTFUL and (other := second_opinion(fit, choices, most)) is not fit:
            return _reference(records, deviation, other, choices, most)
        return reference

    return shared(("conclude", records, deviation, start, choices, most), concluded)


def _reference(
    records: Sequence[Segment],
    deviation: np.ndarray | None,
    fit: RecordFit,
    choices: Choices,
    most: int,
) -> Reference:
    """Gather the evidence on a concluded fit, or on the regularised one where that is better."""
    rival, system = None if choices.quadratic else regularised(fit), without_idle_offset(fit, fit)
    if rival is None:
        others = plausible(fit, partial(retimed, records, deviation))
        evidence = Evidence(system, others, misfit_of(fit), Probe.of(fit.objective.excitation))
    elif rival.distance(system, True).max() < DOUBTFUL:
        evidence, rival = replace(rival.evidence(), best=system), None
    else:
        evidence = rival.evidence()
    limit = most if fit.order > NEAR_THE_LIMIT * most else None
    return Reference(Snapshot.of(fit), rival, evidence, limit)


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
    given = records, hold, quadratic, signals.timing.delay
    start, _ = found = _explored(*given)
    leave(("explore", *given), found)
    fit = start.restored(signals.thinned(SEARCH_ROWS))
    n_squared = fit.solution.regressors.n_squared
    doubts = of_input(signals, min(n_squared, max_order), fit.is_exact) or of_explanation(fit)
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
