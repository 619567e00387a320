"""Reasons not to trust a fit to records."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import signal

from lqoid.fit._doubts import POOR
from lqoid.fit._records._problem import Problem
from lqoid.fit._records._regression import Fit
from lqoid.fit._records._selection import SPARE_FREEDOM, is_exact
from lqoid.fit._records._states import bridged
from lqoid.fit._result import Doubt
from lqoid.samples import Segment

_ADVICE = (
    "The model may fit these records and still fail on another input. Excite the system with "
    "noise, or with many tones, over its whole band."
)
# Scaled inputs have unit variance unless constant. So one with less than this deviation is
# constant, and a combination with less than this variance is hardly excited.
_CONSTANT, _COLLINEAR = 1e-6, 1e-4
# An input with fewer tones or changes than these is poor even for a small model. Higher bars would
# warn of more inputs that do suffice.
_FEWEST_TONES, _FEWEST_CHANGES = 4, 4.5
# Filled inputs are guesses. Beyond this share of them, their bias is worth a warning.
_MOST_MISSING = 0.2
# Tones are counted up to this share of the power, which leaves out leakage and faint noise.
_POWER_SHARE = 0.99
# The window spreads a tone over this many bins.
_TONE_BINS = 3
# An input that fills one in this many bins is broad: a short record has few bins to fill.
_BROAD = 3
# A drift makes fewer cycles than this in a record, and is at least this share of the residual.
_DRIFT_CYCLES, _DRIFT_SHARE = 2, 0.2
# A fit that leaves this share of every output's variance suggests unrelated u and y.
_UNEXPLAINED = 0.9
# The records show too little of a decay whose time constant is this many times their length.
_LONGEST_MEMORY = 2
# An exact fit has no noise to estimate, so its parameters may number this share of the samples.
_EXACT_FREEDOM = 0.8


def of_input(records: Sequence[Segment], problem: Problem, order: int) -> list[Doubt]:
    """Say why the input cannot tell the kernels, if it cannot."""
    u = np.vstack([problem.input_scaling(u) for u, *_ in records])
    missing = np.isnan(u).mean()
    u = np.nan_to_num(u)
    constant = np.flatnonzero(u.std(axis=0) < _CONSTANT)
    if constant.size:
        cause = f"input {constant[0]} is constant"
    elif np.linalg.eigvalsh(u.T @ u / len(u))[0] < _COLLINEAR:
        cause = "one input is a combination of the others"
    elif (tones := _count_tones(records, problem)) < max(order, _FEWEST_TONES):
        cause = f"its power lies at only about {max(tones, 1):.0f} frequencies"
    elif (changes := _count_changes(records, problem)) < _FEWEST_CHANGES:
        cause = f"it changes only about {changes:.0f} time(s), as a step or an impulse does"
    elif missing > _MOST_MISSING:
        message = f"{missing:.0%} of the input samples are missing, so the kernels may be biased."
        return [Doubt("missing-input", message)]
    else:
        return []
    message = f"The input is too poor to identify the kernels from: {cause}. {_ADVICE}"
    return [Doubt("poor-input", message)]


def _count_tones(records: Sequence[Segment], problem: Problem) -> float:
    """Count the distinct frequencies that hold nearly all the power of the poorest input."""
    length = max(len(u) for u, *_ in records)
    power = np.zeros((length // 2 + 1, problem.n_inputs))
    for u, *_ in records:
        # Gaps are bridged, for their edges would pass for power at all frequencies.
        centred = bridged(problem.input_scaling(u))
        window = signal.get_window("hann", len(u))[:, None]
        power += np.abs(np.fft.rfft(centred * window, length, axis=0)) ** 2
    shares = np.cumsum(-np.sort(-power, axis=0), axis=0) / (power.sum(axis=0) + 1e-300)
    n_bins = 1 + np.sum(shares < _POWER_SHARE, axis=0).min()
    return np.inf if n_bins > len(power) / _BROAD else n_bins / _TONE_BINS


def _count_changes(records: Sequence[Segment], problem: Problem) -> float:
    """Count the moves of the poorest input: as many equal ones would be as concentrated."""
    moves = np.vstack([np.diff(problem.input_scaling(u), axis=0) for u, *_ in records]) ** 2
    return float(np.min(np.nansum(moves, axis=0) ** 2 / (np.nansum(moves**2, axis=0) + 1e-300)))


def of_explanation(fit: Fit) -> list[Doubt]:
    """Say whether the input explains next to nothing."""
    left = fit.variances.min() / fit.free_share
    if left <= _UNEXPLAINED:
        return []
    message = (
        f"The input explains only {max(1 - left, 0):.0%} of the output's variance. "
        "Check that u and y belong together and are aligned in time."
    )
    return [Doubt("poor-fit", message)]


def of_memory(fit: Fit) -> list[Doubt]:
    """Say whether the model remembers more than the records show."""
    time_constant = 1 / fit.model.basis.least_rate
    duration = fit.problem.duration * fit.problem.n_records
    if time_constant <= _LONGEST_MEMORY * duration or is_exact(fit):
        return []
    message = (
        f"The slowest time constant, {time_constant * fit.problem.dt:.3g} s, exceeds the "
        f"length of the records, {duration * fit.problem.dt:.3g} s, and is uncertain. "
        "The output may drift, or the system may not be stable."
    )
    return [Doubt("slow-mode", message)]


def of_drift(fit: Fit) -> list[Doubt]:
    """Say whether a drift leaves the level of the output open."""
    power = fit.colour.spectrum
    slow = max(1, round(2 * power.shape[1] * _DRIFT_CYCLES / fit.problem.duration))
    shares = power[:, :slow].sum(axis=1) / power.sum(axis=1)
    size = np.sqrt(np.max(fit.variances * shares * (shares > _DRIFT_SHARE)))
    if size <= POOR:
        return []
    message = (
        f"The output drifts by {size:.0%} of its deviation, which the input does not explain. The "
        "model leaves the drift out, so its offset and its slowest response are uncertain."
    )
    return [Doubt("drift", message)]


def of_size(fit: Fit) -> list[Doubt]:
    """Say whether there are too few samples for the model."""
    n_samples = fit.problem.counts.sum()
    if fit.freedom < SPARE_FREEDOM * n_samples or (
        is_exact(fit) and fit.freedom < _EXACT_FREEDOM * n_samples
    ):
        return []
    message = (
        f"{n_samples} output samples are too few for the {fit.freedom:.0f} parameters of a model "
        f"of order {fit.order}. Use longer records or a lower order."
    )
    return [Doubt("too-few-samples", message)]
