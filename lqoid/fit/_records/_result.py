"""The model of records at one order, with the evidence on it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lqoid.fit._delays import advice_on_delay, is_costly
from lqoid.fit._doubts import POOR
from lqoid.fit._records import _doubts, _evidence
from lqoid.fit._records._disturbance import Loop
from lqoid.fit._records._onset import idle_times
from lqoid.fit._records._outliers import list_spikes
from lqoid.fit._records._problem import Problem
from lqoid.fit._records._reference import RecordReference, enlarged, reduced
from lqoid.fit._records._regression import Fit
from lqoid.fit._records._selection import is_exact
from lqoid.fit._records._uncertainty import uncertainty
from lqoid.fit._records._units import system_of, without_idle_offset
from lqoid.fit._result import Doubt, Result
from lqoid.samples import Segment


def record_result(
    records: Sequence[Segment], reference: RecordReference, r: int | None, tol: float
) -> Result:
    """Give the model of order `r`; with None, of the order that the records and `tol` leave."""
    search = reference.search(records)
    whole = search.whole
    best = fit = reference.fit_for(search, r)
    values = system_of(best.regressors, best.weights).hankel_singular_values()
    order = r or max(int(np.sum(values > tol * values[0])), 1)
    if order < best.order:
        fit = reduced(search, best, order)
    elif order > best.order:
        fit = enlarged(search, best, reference.rich, order)

    weights, is_idle = without_idle_offset(fit)
    residual, unbound = (_size_of_error(whole, fit, own) for own in (weights, fit.weights))
    level = float(np.sqrt(best.variances.mean()))
    truncation = float(np.sqrt(max(unbound**2 - level**2, 0)))
    system = system_of(fit.regressors, weights)
    system = system.replace(offset=np.where(is_idle, 0.0, system.offset))

    judged = best if search.problem is whole else best.changed(search.problem)
    unexplained = 0.0 if is_exact(best) else _evidence.unexplained(judged)
    spikes = list_spikes(records, reference.marks(records))
    slow, causes = _doubts.of_memory(fit), []
    if level > POOR or slow:
        causes = _evidence.causes(whole, best, Loop(reference.choices.loop), bool(slow))
    drift = _doubts.of_drift(judged) if level > POOR else []
    findings = [*_doubts.of_size(fit), *(causes or slow + drift)]
    # The error of the parameters is a small part of the noise, unless they are many.
    is_sure = level < POOR or reference.suffices(r)
    delay = float(idle_times(fit).max())
    if not causes and is_costly(delay * np.abs(system.poles.imag).max(), fit.order):
        findings.append(Doubt("dead-time", advice_on_delay(delay)))
    return Result(
        system,
        values if order <= best.order else system.hankel_singular_values(),
        "lsq",
        residual,
        min(level / np.sqrt(best.free_share), residual),
        truncation=truncation,
        unexplained=0.0 if causes else unexplained,
        uncertainty=0.0 if is_sure else uncertainty(judged),
        findings=tuple(findings),
        bad_samples=spikes,
    )


def _size_of_error(whole: Problem, fit: Fit, weights: np.ndarray) -> float:
    """Measure against the records themselves, which a reduced fit does not aim at."""
    errors = (whole.y - fit.regressors.outputs(weights)) * whole.measured
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=1) / whole.counts)))
