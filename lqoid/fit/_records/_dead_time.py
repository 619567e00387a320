"""Dead times as parameters of a fit to records, by their profile likelihood.

Autoregressions give a start, which is often short: a few states then stand in for the rest. So the
delays descend together with the poles, states go while the delays can make up for them, and a
delay stays only if it does better than states would.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from lqoid.fit._engine import converged, criterion, descend, logger, penalty, select_order
from lqoid.fit._records._delays import record_delays
from lqoid.fit._records._forms import SMALL, TRIAL, Choices
from lqoid.fit._records._objective import RecordFit
from lqoid.fit._records._search import conclude, explored
from lqoid.fit._records._signals import Signals, Timing
from lqoid.samples import Segment

# Delays are tried on this many rows.
_ROWS = 4096
# A delay may grow by this share of its start, and by this many samples.
_GROWTH, _SLACK = 0.25, 2
# The residual is differentiated over this share of a sample, in up to this many steps.
_DIFFERENCE, _MOST_STEPS = 0.01, 12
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
    start = record_delays(records, hold)
    lead = (1 + _GROWTH) * start.max() + _SLACK * max(part.dt for part in records)
    signals = Signals.of(records, Timing(start, lead)).thinned(_ROWS)
    fit, choices = explored(signals, hold, quadratic, may_have_d)
    if choices.start != "free":
        fit = fit.on(signals := Signals.of(records, Timing(start)).thinned(_ROWS))
    first = conclude(fit, signals, choices, SMALL).weighted("whitened", has_trends=False)
    profile = _Profile(records, signals.dt)
    fit = profile.leanest(profile.best_form(first, choices))
    for k in np.flatnonzero(_delay(fit)).tolist():
        fit = min(fit, profile.without(fit, k), key=_charged)
    if not start.any():
        fit = min(first, fit, key=_deviance)
    logger.info("The dead times are %s s, with %d states.", _delay(fit), fit.order)
    deviation = [profile.deviation(fit, k) if x else 0.0 for k, x in enumerate(_delay(fit))]
    hold = fit.objective.excitation.hold if _delay(fit).any() else hold
    return DeadTime(_delay(fit), np.array(deviation), hold)


def _delay(fit: RecordFit) -> np.ndarray:
    return fit.objective.excitation.signals.timing.delay


def _charged(fit: RecordFit) -> float:
    """Return the criterion, in which a delay pays as Schwarz's criterion has it."""
    return criterion(fit) + _charge(fit)


def _charge(fit: RecordFit) -> float:
    return float(np.count_nonzero(_delay(fit)) * np.log(fit.objective.n_values))


def _deviance(fit: RecordFit) -> float:
    """Return that criterion for fits with different weights."""
    objective = fit.objective
    return float(objective.counts @ np.log(objective.noise.variances)) + (
        penalty(objective, fit.order) + _charge(fit)
    )


def retimed(
    records: Sequence[Segment], deviation: np.ndarray, fit: RecordFit, rng: np.random.Generator
) -> RecordFit:
    """Return the best fit to all the rows at dead times that are drawn about its own."""
    if not deviation.any():
        return fit
    timing = fit.objective.excitation.signals.timing
    delay = np.abs(rng.normal(timing.delay, deviation))
    return _delayed(fit, Signals.of(records, timing._replace(delay=delay)))


def _delayed(fit: RecordFit, signals: Signals) -> RecordFit:
    """Fit the same rows at other dead times, with the poles moved to suit them."""
    excitation = replace(fit.objective.excitation, signals=signals)
    if excitation.fills is not None:  # the gaps have moved with their inputs
        excitation = excitation.of(signals, excitation.hold, excitation.start)
    return descend(fit.under(replace(fit.objective, excitation=excitation)), TRIAL[0], 1e-5)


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

        def residual(samples: np.ndarray) -> np.ndarray:
            nonlocal best
            other = self.at(best, samples * self.dt)
            best = min(best, other, key=lambda fit: fit.cost)
            pieces = range(len(other.solution.errors))
            return np.concatenate([other.solution.innovations(k).ravel() for k in pieces])

        def jacobian(samples: np.ndarray) -> np.ndarray:
            here, steps = residual(samples), _DIFFERENCE * np.eye(len(samples))
            return np.transpose([residual(samples + x) - here for x in steps]) / _DIFFERENCE

        # The search is centred on its start, so that its first step is about a sample.
        start = np.maximum(_delay(fit) / self.dt, _DIFFERENCE)
        optimize.least_squares(
            lambda x: residual(start + x),
            np.zeros(len(start)),
            lambda x: jacobian(start + x),
            (-start, np.inf),
            ftol=0.1 / fit.usual_cost,
            xtol=1e-10,
            gtol=None,
            max_nfev=_MOST_STEPS,
        )
        return best

    def best_form(self, fit: RecordFit, choices: Choices) -> RecordFit:
        """Choose the hold and the direct term, either of which is much like half a sample."""
        forms = [{"hold": hold, "has_feedthrough": False} for hold in choices.holds[:2]]
        forms += [{}] * fit.objective.form.has_feedthrough
        return min((self.descended(fit.reformed(**form)) for form in forms), key=_charged)

    def leanest(self, fit: RecordFit) -> RecordFit:
        """Drop the last balanced state while the delays make up for it."""
        while fit.order > 1:
            fit = fit.reweighted()
            sections = fit.objective.excitation.widened(fit.truncated(fit.order - 1))
            trial = self.descended(fit.at(sections))
            if trial.order >= fit.order or _charged(trial) > _charged(fit):
                break
            fit = trial
        return fit

    def without(self, fit: RecordFit, k: int) -> RecordFit:
        """Return the best fit in which an input has no dead time, under the same weights."""
        prompt = self.at(fit, np.where(np.arange(len(_delay(fit))) == k, 0.0, _delay(fit)))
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
