"""The model of records at one order, with the evidence on it."""

from collections.abc import Sequence

import numpy as np

from lqoid.fit._delays import advice_on_delay, is_costly
from lqoid.fit._doubts import DOUBTFUL, POOR
from lqoid.fit._records import _check
from lqoid.fit._records._causes import causes, of_controller, of_squared_input
from lqoid.fit._records._dead_time import with_own_delay
from lqoid.fit._records._error import Evidence
from lqoid.fit._records._forms import Choices
from lqoid.fit._records._inputs import of_input
from lqoid.fit._records._objective import RecordFit
from lqoid.fit._records._onset import idle_times
from lqoid.fit._records._reduction import enlarged, reduced
from lqoid.fit._records._regularised import Regularised
from lqoid.fit._result import BAD_SAMPLE, Doubt, ExpectedError, Result
from lqoid.samples import Segment
from lqoid.system import LQOSystem

# A fit that leaves this share of every output's variance suggests unrelated u and y.
_UNEXPLAINED = 0.9
# A truncation of this share of the uncertainty adds a twentieth to the expected error.
_NEGLIGIBLE = 1 / 3
# Each of these findings explains any misfit.
_TOO_EARLY = ("output-leads", "unstable-plant")
_EXPLANATIONS = ("dead-time", *_TOO_EARLY)


def record_result(
    records: Sequence[Segment],
    best: RecordFit,
    evidence: Evidence,
    choices: Choices,
    r: int | None,
    tol: float,
    is_delay_free: bool,
) -> Result:
    """Return the model of order `r`; with None, of the order that the records and `tol` leave."""
    fit, values = best, evidence.best.hankel_singular_values()
    order = r or max(int(np.sum(values > tol * values[0])), 1)
    if order != best.order:
        fit = (reduced if order < best.order else enlarged)(best, order)
    if order < best.order and is_delay_free:
        fit = with_own_delay(records, fit, best)
    system = evidence.best if fit is best else without_idle_offset(fit, best)
    residual, error = _residual(fit, best), evidence.error_of(system)
    stretches = _check.Residual.of(best)
    findings = _findings(fit, best, choices, stretches, error)
    delay = float(idle_times(fit).max())
    is_explained = any(doubt.code in _EXPLANATIONS for doubt in findings)
    if not is_explained and is_costly(delay * np.abs(system.poles.imag).max(), fit.order):
        findings.append(Doubt("dead-time", advice_on_delay(delay + system.delay.max())))
    return Result(
        system,
        values if order <= best.order else system.hankel_singular_values(),
        "lsq",
        residual,
        min(stretches.noise_level, residual),
        error=error,
        causes=_causes(records, best, choices, stretches, error, findings)
        if error.total > DOUBTFUL
        else (),
        findings=tuple(findings),
        bad_samples=_spikes(records, best),
        knows_hold=True,
        offsets=best.solution.regressors.offsets(best.solution.coefficients),
    )


def regularised_result(
    records: Sequence[Segment],
    fit: RecordFit,
    evidence: Evidence,
    rival: Regularised,
    r: int | None,
) -> Result:
    """Return a truncation of the `rival`; with None, the first whose error hardly counts."""
    for system in rival.truncations():
        error = evidence.error_of(system)
        negligible = _NEGLIGIBLE * min(error.uncertainty, DOUBTFUL)
        if system.n_states >= r if r else error.truncation < negligible:
            break
    residual = rival.residual(system, fit.objective.known)
    return Result(
        system,
        evidence.best.hankel_singular_values(),
        "lsq",
        residual,
        min(rival.residual(evidence.best, fit.objective.known), residual),
        error=error,
        causes=(_of_uncertainty(error),),
        findings=(*of_input(rival.excitation.signals), *_of_settling(evidence.best, rival)),
        bad_samples=_spikes(records, fit),
        knows_hold=True,
        offsets=rival.offsets(),
    )


def _of_settling(system: LQOSystem, rival: Regularised) -> list[Doubt]:
    """Say whether the steady state rests on lags so slow that they may be the disturbance."""
    signals = rival.excitation.signals
    half = signals.dt * signals.duration / 2
    modes = system.C[:, :, None] * (system.B / system.A.diagonal()[:, None] * signals.input_size)
    late = np.abs(np.exp(system.A.diagonal() * half) @ modes).max(axis=1)
    if np.all(late <= POOR * np.abs(modes.sum(axis=1)).max(axis=1)):
        return []
    message = (
        f"The step response still moves after {half:.3g} s, half of a record, where a slow "
        "disturbance looks just like it. So the steady state is not well known. Record for longer."
    )
    return [Doubt("slow-mode", message)]


def misfit_of(fit: RecordFit) -> float:
    """Return the part of the residual that follows the model's output, or an input's square."""
    level = float(np.sqrt(fit.mean_squares.mean()))
    return level if level > DOUBTFUL and of_squared_input(fit) else _check.Residual.of(fit).misfit


def of_explanation(fit: RecordFit) -> list[Doubt]:
    """Say whether the input explains next to nothing."""
    if (left := fit.mean_squares.min()) <= _UNEXPLAINED:
        return []
    message = (
        f"The input explains only {max(1 - left, 0):.0%} of the output's variance. "
        "Check that u and y belong together and are aligned in time."
    )
    return [Doubt("poor-fit", message)]


def _findings(
    fit: RecordFit,
    best: RecordFit,
    choices: Choices,
    residual: _check.Residual,
    error: ExpectedError,
) -> list[Doubt]:
    """Say what casts doubt on the expected error itself, or lies outside of it."""
    level, slow = np.sqrt(best.mean_squares.mean()), _check.of_memory(fit)
    signals = best.objective.excitation.signals
    found = causes(best, choices, bool(slow)) if level > POOR or slow else []
    if not found and (level > POOR or best.objective.form.n_squared) and not best.is_exact:
        found = of_squared_input(best)
    if found and found[0].code in _TOO_EARLY and signals.timing.delay.any():
        message = (
            "Poor fit: the output moves before the delayed input does, so a dead time may be too "
            "long. Give a shorter one, or delay='auto'."
        )
        found = [Doubt("dead-time", message), *found]
    drift = _check.of_drift(best) if not residual.is_local else []
    hidden = _check.of_size(level) if error.misfit <= DOUBTFUL else []
    poor = of_input(signals, best.solution.regressors.n_squared, best.is_exact)
    return [
        *(poor or of_explanation(best)),
        *_check.of_count(fit if fit.order > best.order else best),
        *(found or hidden + slow + drift),
    ]


def _causes(
    records: Sequence[Segment],
    best: RecordFit,
    choices: Choices,
    residual: _check.Residual,
    error: ExpectedError,
    findings: list[Doubt],
) -> tuple[Doubt, ...]:
    """Name the likeliest cause of a large expected error."""
    if named := [doubt for doubt in findings if doubt.code in _EXPLANATIONS]:
        return tuple(named)
    if named := of_squared_input(best) or of_controller(best, choices):
        return tuple(named)
    if error.misfit >= min(error.uncertainty, DOUBTFUL):
        return tuple(residual.doubts(records))
    return tuple(findings) or (_of_uncertainty(error),)


def _of_uncertainty(error: ExpectedError) -> Doubt:
    message = (
        f"The records leave the model about {error.total:.1%} uncertain on another input like "
        "theirs. Record for longer, or with a larger or a more varied input."
    )
    return Doubt("unresolved", message)


def _residual(fit: RecordFit, best: RecordFit) -> float:
    """Measure against the records themselves, which a reduced fit does not aim at."""
    outputs = fit.solution.regressors.outputs(fit.solution.coefficients)
    triples = zip(
        best.objective.excitation.signals.pieces, outputs, best.objective.known, strict=True
    )
    squares = sum(np.sum((x.y - y) ** 2, axis=1, where=known) for x, y, known in triples)
    return float(np.sqrt(np.mean(squares / best.objective.counts)))


def without_idle_offset(fit: RecordFit, best: RecordFit) -> LQOSystem:
    """Return the model with no output at rest, where Schwarz's criterion finds none.

    Under a slow disturbance, a free offset would be its mean.
    """
    solution, signals = fit.solution, fit.objective.excitation.signals
    variances = best.objective.noise.variances
    if fit.objective.weighting == "plain":  # then the noise counts with its power at zero
        variances = best.mean_squares * [
            colour.spectrum[0] for colour in best.objective.noise.colours
        ]
    at_rest, moves = solution.regressors.at_rest(), np.empty(solution.coefficients.shape)
    for group, root in zip(solution.groups, solution.roots, strict=True):
        moves[group.outputs] = root.T @ (root @ at_rest)
    offsets = solution.coefficients @ at_rest + signals.output_centre / signals.output_size
    spreads = moves @ at_rest
    is_idle = offsets**2 < np.log(fit.objective.counts) * variances * spreads
    system = fit.system(solution.coefficients - moves * (is_idle * offsets / spreads)[:, None])
    return system.replace(offset=np.where(is_idle, 0.0, system.offset))


def _spikes(records: Sequence[Segment], fit: RecordFit) -> np.ndarray:
    """List the outputs that were left out, as `BAD_SAMPLE` entries."""
    found = []
    for piece, marks in zip(
        fit.objective.excitation.signals.pieces, fit.objective.spikes, strict=True
    ):
        part = records[piece.segment]
        for output, row in np.argwhere(marks):
            time = part.start + (piece.first + row) * part.dt
            found.append(("y", time, np.nan, output, -1, -1, part.record, np.nan))
    return np.array(found, BAD_SAMPLE)
