"""Dead times as parameters of a fit to records, by their profile likelihood.

Autoregressions give a start, which is often short: a few states then stand in for the rest. So the
delays descend together with the poles, states go while the delays can make up for them, and a
delay stays only if it does better than states would.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

from lqoid.fit._engine import capacity, converged, criterion, descend, logger, select_order
from lqoid.fit._records._delays import record_delays
from lqoid.fit._records._forms import SMALL, Choices, preferred
from lqoid.fit._records._objective import RecordFit
from lqoid.fit._records._search import conclude, explored
from lqoid.fit._records._signals import Signals, Timing, check_segments
from lqoid.samples import Segment

# Delays are tried on this many rows.
_ROWS = 4096
# A delay may grow by this share of its start, and by this many samples.
_GROWTH, _SLACK = 0.25, 2
# The residual is differentiated over this share of a sample, in up to this many steps.
_DIFFERENCE, _MOST_STEPS = 0.01, 8
# The poles follow a change of the delays in this many steps.
_INNER_STEPS = 2
# On clean records any error in a delay would buy many states. So the search begins with this much
# noise added.
_DITHER = 0.003
# States are dropped until this many have gone in vain.
_PATIENCE = 3
# A model without a delay may have this many more states.
_STAND_INS = 4
# A deviation is sought from this share of a sample up, in steps of this factor.
_FINEST, _WIDER = 0.01, 3.0


class DeadTime(NamedTuple):
    """The `delay` (m,) and its `deviation` in seconds, and the hold that goes with it."""

    delay: np.ndarray
    deviation: np.ndarray
    hold: str | None


def dead_time(
    records: Sequence[Segment], hold: str | None, quadratic: bool | None, may_have_d: bool
) -> DeadTime:
    """Estimate the dead time of each input. A `hold` or `quadratic` of None is for the records."""
    check_segments(records)
    rough = _Profile(_dithered(records), min(part.dt for part in records))
    first, choices = _first_fit(rough.records, hold, quadratic, may_have_d)
    profile, fit = replace(rough, records=records), rough.leanest(rough.best_form(first, choices))
    if fit.order < first.order:  # the spare states made all forms alike
        fit = rough.best_form(fit, choices)
    fit = profile.descended(profile.at(fit, _delay(fit)).reweighted()).reweighted()
    if (larger := select_order([fit], capacity(fit.objective, SMALL))).order > fit.order:
        fit = profile.leanest(profile.descended(larger))
    for k in np.flatnonzero(_delay(fit)).tolist():
        fit = min(fit, profile.without(fit, k), key=_charged)
    logger.info("The dead times are %s s, with %d states.", _delay(fit), fit.order)
    deviation = [profile.deviation(fit, k) if x else 0.0 for k, x in enumerate(_delay(fit))]
    hold = fit.objective.excitation.hold if _delay(fit).any() else hold
    return DeadTime(_delay(fit), np.array(deviation), hold)


def _delay(fit: RecordFit) -> np.ndarray:
    return fit.objective.excitation.signals.timing.delay


def _charged(fit: RecordFit) -> float:
    """Return the criterion, in which a delay pays as Schwarz's criterion has it."""
    return float(criterion(fit) + np.count_nonzero(_delay(fit)) * np.log(fit.objective.n_values))


def _dithered(records: Sequence[Segment]) -> list[Segment]:
    rng, size = np.random.default_rng(0), np.nanstd(np.vstack([x.y for x in records]), axis=0)
    return [x._replace(y=x.y + _DITHER * size * rng.standard_normal(x.y.shape)) for x in records]


def _first_fit(
    records: Sequence[Segment], hold: str | None, quadratic: bool | None, may_have_d: bool
) -> tuple[RecordFit, Choices]:
    """Fit at the dead times that autoregressions suggest."""
    start = record_delays(records, hold)
    lead = (1 + _GROWTH) * start.max() + _SLACK * max(part.dt for part in records)
    signals = Signals.of(records, Timing(start, lead)).thinned(_ROWS)
    fit, choices = explored(signals, hold, quadratic, may_have_d)
    if choices.start != "free":
        fit = fit.on(signals := Signals.of(records, Timing(start)).thinned(_ROWS))
    return conclude(fit, signals, choices, SMALL).weighted("whitened", has_trends=False), choices


def with_own_delay(records: Sequence[Segment], fit: RecordFit, best: RecordFit) -> RecordFit:
    """Let the dead times of a reduced fit make up for the lags that it lacks."""
    signals = best.objective.excitation.signals
    found = _Profile(records, signals.dt).descended(fit.on(signals.thinned(_ROWS)).reweighted())
    return found.on(Signals.of(records, signals.timing._replace(delay=_delay(found))))


def retimed(
    records: Sequence[Segment],
    deviation: np.ndarray | None,
    fit: RecordFit,
    rng: np.random.Generator,
) -> RecordFit:
    """Return the best fit to all the rows at dead times that are drawn about its own."""
    if deviation is None or not deviation.any():
        return fit
    timing = fit.objective.excitation.signals.timing
    delay = np.abs(rng.normal(timing.delay, deviation))
    return _delayed(fit, Signals.of(records, timing._replace(delay=delay)))


def _delayed(fit: RecordFit, signals: Signals) -> RecordFit:
    """Fit the same rows at other dead times, with the poles moved to suit them."""
    excitation = replace(fit.objective.excitation, signals=signals)
    if excitation.fills is not None:  # the gaps have moved with their inputs
        excitation = excitation.of(signals, excitation.hold, excitation.start)
    return descend(fit.under(replace(fit.objective, excitation=excitation)), _INNER_STEPS, 1e-4)


@dataclass(frozen=True)
class _Profile:
    """The best fit at each dead time. `dt` is the shortest sample time."""

    records: Sequence[Segment]
    dt: float

    def at(self, fit: RecordFit, delay: np.ndarray) -> RecordFit:
        timing = fit.objective.excitation.signals.timing._replace(delay=delay)
        return _delayed(fit, Signals.of(self.records, timing).thinned(_ROWS))

    def descended(self, fit: RecordFit) -> RecordFit:
        """Move the delays by a trust-region method, with all else projected out."""
        best = converged(fit)

        @lru_cache(1)
        def residual(*samples: float) -> np.ndarray:
            nonlocal best
            other = self.at(best, np.array(samples) * self.dt)
            best = min(best, other, key=lambda fit: fit.cost)
            pieces = range(len(other.solution.errors))
            return np.concatenate([other.solution.innovations(k).ravel() for k in pieces])

        def jacobian(samples: np.ndarray) -> np.ndarray:
            here, steps = residual(*samples), _DIFFERENCE * np.eye(len(samples))
            return np.transpose([residual(*samples + x) - here for x in steps]) / _DIFFERENCE

        # The search is centred on its start, so that its first step is about a sample.
        start = np.maximum(_delay(fit) / self.dt, _DIFFERENCE)
        optimize.least_squares(
            lambda x: residual(*start + x),
            np.zeros(len(start)),
            lambda x: jacobian(start + x),
            (-start, np.inf),
            ftol=1 / fit.usual_cost,
            xtol=1e-10,
            gtol=None,
            max_nfev=_MOST_STEPS,
        )
        logger.info("%d states do best at dead times of %s s.", best.order, _delay(best))
        return best

    def best_form(self, fit: RecordFit, choices: Choices) -> RecordFit:
        """Choose the hold and the direct term, either of which is much like half a sample."""
        forms = [{"hold": hold, "has_feedthrough": False} for hold in choices.holds[:2]]
        forms += [{}] * fit.objective.form.has_feedthrough
        return preferred([self.descended(fit.reformed(**form)) for form in forms])

    def leanest(self, fit: RecordFit) -> RecordFit:
        """Drop balanced states while the delays make up for them, or grow towards doing so."""
        best = trial = fit.reweighted()
        idle = 0
        while idle < _PATIENCE and trial.order > 1:
            before, trial = trial, self.descended(trial.at(trial.truncated(trial.order - 1)))
            if trial.order >= before.order:
                break
            idle = 0 if np.max(_delay(trial) - _delay(before)) > self.dt else idle + 1
            if criterion(trial) < criterion(best):
                best = trial = trial.reweighted()
                idle = 0
        return best

    def without(self, fit: RecordFit, k: int) -> RecordFit:
        """Return the best fit in which an input has no dead time, under the same weights."""
        prompt = self.at(fit, np.where(np.arange(len(_delay(fit))) == k, 0.0, _delay(fit)))
        if _charged(prompt) < _charged(fit):
            return prompt
        larger = select_order([prompt], fit.order + _STAND_INS)
        return min(prompt, converged(prompt.at(larger.sections)), key=criterion)

    def deviation(self, fit: RecordFit, k: int) -> float:
        """Return half the distance at which the chi-square has risen by 4, on the wider side."""
        delay, widths = _delay(fit), []
        for sign in (-1, 1):
            width, other, rise = _FINEST * self.dt / _WIDER, fit, 0.0
            while rise < 4 and width < delay[k]:
                width = min(_WIDER * width, delay[k])
                other = self.at(other, delay + sign * width * np.eye(len(delay))[k])
                rise = fit.usual_cost * np.log(other.cost / fit.cost)
            widths.append(width / np.sqrt(max(rise, 4)))
        return float(max(widths))
