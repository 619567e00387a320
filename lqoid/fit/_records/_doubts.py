"""Reasons not to trust a fit to records."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import signal

from lqoid.fit._records._problem import Problem, Record
from lqoid.fit._records._regression import Fit, Regressors
from lqoid.fit._records._selection import SPARE_FREEDOM, is_exact
from lqoid.fit._records._states import bridged
from lqoid.fit._result import Doubt

_ADVICE = (
    "The model may fit these records and still fail on another input. Excite the system with "
    "noise, or with many tones, over its whole band."
)
STRAY = Doubt(
    "drift",
    "The output holds a drift or a tone that the input does not explain, and the model spends "
    "states on it. Remove it from y, for instance by detrending, and fit again.",
)


def of_input(records: Sequence[Record], fit: Fit) -> list[Doubt]:
    """Say why the input cannot tell the kernels, if it cannot."""
    u = np.vstack([fit.problem.input_scaling(u) for u, _, _ in records])
    missing = np.isnan(u).mean()
    u = np.nan_to_num(u)
    constant = np.flatnonzero(u.std(axis=0) < 1e-6)
    if constant.size:
        cause = f"input {constant[0]} is constant"
    elif np.linalg.eigvalsh(u.T @ u / len(u))[0] < 1e-4:
        cause = "one input is a combination of the others"
    elif (tones := _count_tones(records, fit.problem)) < max(fit.order, 4):
        cause = f"its power lies at only about {max(tones, 1):.0f} frequencies"
    elif (changes := _count_changes(records, fit.problem)) < 4.5:
        cause = f"it changes only about {changes:.0f} time(s), as a step or an impulse does"
    elif missing > 0.2:
        message = f"{missing:.0%} of the input samples are missing, so the kernels may be biased."
        return [Doubt("missing-input", message)]
    else:
        return []
    message = f"The input is too poor to identify the kernels from: {cause}. {_ADVICE}"
    return [Doubt("poor-input", message)]


def _count_tones(records: Sequence[Record], problem: Problem) -> float:
    """Count the distinct frequencies that hold nearly all the power of the poorest input."""
    length = max(len(u) for u, _, _ in records)
    power = np.zeros((length // 2 + 1, problem.n_inputs))
    for u, _, _ in records:
        # Gaps are bridged, for their edges would pass for power at all frequencies.
        centred = bridged(problem.input_scaling(u))
        window = signal.get_window("hann", len(u))[:, None]
        power += np.abs(np.fft.rfft(centred * window, length, axis=0)) ** 2
    shares = np.cumsum(-np.sort(-power, axis=0), axis=0) / (power.sum(axis=0) + 1e-300)
    n_bins = 1 + np.sum(shares < 0.99, axis=0).min()
    # The window spreads a tone over three bins. A short record has few bins to fill.
    return np.inf if n_bins > len(power) / 3 else n_bins / 3


def _count_changes(records: Sequence[Record], problem: Problem) -> float:
    """Count the moves of the poorest input: as many equal ones would be as concentrated."""
    moves = np.vstack([np.diff(problem.input_scaling(u), axis=0) for u, _, _ in records]) ** 2
    return float(np.min(np.nansum(moves, axis=0) ** 2 / (np.nansum(moves**2, axis=0) + 1e-300)))


def stray_offset(fit: Fit) -> np.ndarray | None:
    """Detect a drift or a hum that the fit explains by an initial state that never dies out.

    Such a state is far larger than the input could make it, and trades off against the offset.
    Gives what to add to the offset so that it suits a simulation without that state.
    """
    problem, model = fit.problem, fit.model
    if model.form.start == "rest" or fit.noise.max() < 1e-20:
        return None
    late = problem.second_halves() & problem.measured.any(axis=0)
    if not late.any():
        return None
    for start in ("settled", "near rest"):
        pinned = replace(model, form=replace(model.form, start=start), shifts=0 * model.shifts)
        regressors = Regressors(problem, pinned)
        driven = np.mean(regressors.states[:, late] ** 2, axis=1)
        free = np.mean((fit.regressors.states - regressors.states)[:, late] ** 2, axis=1)
        if np.all(free < np.maximum(64 * driven, 9)):
            return None
    counts = np.maximum(problem.measured[:, late].sum(axis=1), 1)
    return regressors.residual(fit.weights)[:, late].sum(axis=1) / counts


def of_explanation(fit: Fit) -> list[Doubt]:
    """Say whether the model explains too little, or remembers more than the records show."""
    doubts = []
    if fit.noise.min() > 0.9:
        message = (
            f"The input explains only {max(1 - fit.noise.min(), 0):.0%} of the output's variance. "
            "Check that u and y belong together and are aligned in time."
        )
        doubts.append(Doubt("poor-fit", message))
    time_constant = -1 / np.linalg.eigvals(fit.model.cascade.A).real.max()
    duration = fit.problem.duration * fit.problem.n_records
    if time_constant > 2 * duration and not is_exact(fit):
        message = (
            f"The slowest time constant, {time_constant * fit.problem.dt:.3g} s, exceeds the "
            f"length of the records, {duration * fit.problem.dt:.3g} s, and is uncertain. "
            "The output may drift, or the system may not be stable."
        )
        doubts.append(Doubt("slow-mode", message))
    return doubts


def of_size(fit: Fit) -> list[Doubt]:
    """Say whether there are too few samples for the model."""
    n_samples = fit.problem.counts.sum()
    if fit.freedom < SPARE_FREEDOM * n_samples or (is_exact(fit) and fit.freedom < 0.8 * n_samples):
        return []
    message = (
        f"{n_samples} output samples are too few for the {fit.freedom:.0f} parameters of a model "
        f"of order {fit.order}. Use longer records or a lower order."
    )
    return [Doubt("too-few-samples", message)]
