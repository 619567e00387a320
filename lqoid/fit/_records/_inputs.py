"""What the recorded input can tell, before any fit."""

import numpy as np
from scipy import signal

from lqoid.fit._records._signals import Signals
from lqoid.fit._records._states import MOST_GAPS
from lqoid.fit._result import Doubt

_ADVICE = (
    "The model may fit these records and still fail on another input. Excite the system with "
    "noise, or with many tones, over its whole band."
)
# Scaled inputs have unit variance unless constant. So one with less than this deviation is
# constant, and a combination with less than this variance is hardly excited.
_CONSTANT, _COLLINEAR = 1e-6, 1e-4
# An input with fewer tones than this is poor even for a small model. So is one that changes as
# seldom as a single pulse does. Telling a gain from a square, or inputs apart, takes more.
_FEWEST_TONES, _FEWEST_CHANGES, _AMPLE_CHANGES = 4, 2.1, 4.5
# Up to this many steps may leave a slow disturbance and the response confounded.
_FEW_STEPS = 12
# A step is large from this share of the largest on.
_LARGE_STEP = 0.25
# Missing inputs are guesses. Beyond this share of them, or this if they are not fitted, their bias
# is worth a warning.
_MOST_MISSING, _MOST_BRIDGED = 0.2, 0.01
# Tones are counted up to this share of the power, which leaves out leakage and faint noise.
_POWER_SHARE = 0.99
# The window spreads a tone over this many bins.
_TONE_BINS = 3
# An input that fills one in this many bins is broad: a short record has few bins to fill.
_BROAD = 3
# An anti-alias filter leaves the last of this many bands under this share of the last but two.
_BANDS, _STOP_BAND = 8, 0.01


def likely_holds(signals: Signals) -> tuple[str, ...]:
    """Return the holds, with the one first that the look of the input suggests."""
    if np.mean(np.hstack([np.diff(piece.u) == 0 for piece in signals.pieces])) > 0.5:
        return "zero", "linear", "bandlimited"
    *_, passed, _, stopped = (x.mean(axis=0) for x in np.array_split(_spectrum(signals), _BANDS))
    if np.all(stopped < _STOP_BAND * passed):
        return "bandlimited", "linear", "zero"
    return "linear", "zero", "bandlimited"


def has_empty_band(signals: Signals) -> bool:
    """Tell whether the inputs leave the highest frequencies all but unexcited."""
    spectrum = _spectrum(signals)
    last = np.array_split(spectrum, _BANDS)[-1]
    return bool(np.all(last.mean(axis=0) < _STOP_BAND**2 * spectrum.mean(axis=0)))


def is_stepped(signals: Signals) -> bool:
    """Tell whether the inputs make only a few steps."""
    return _count_changes(signals) < _FEW_STEPS


def is_poor(signals: Signals) -> bool:
    """Tell whether the input is too poor to show a weak square."""
    return bool(of_input(signals)) or _count_changes(signals) < _AMPLE_CHANGES


def of_input(signals: Signals, order: int = 1, is_exact: bool = False) -> list[Doubt]:
    """Say why the input cannot tell the kernels, of which h2 has this order, if it cannot.

    A fit that `is_exact` has met no disturbance, which a few steps might have hidden.
    """
    u = np.hstack([piece.u for piece in signals.pieces])
    missing = sum(np.count_nonzero(piece.gaps) for piece in signals.pieces)
    constant = np.flatnonzero(u.std(axis=1) < _CONSTANT)
    if constant.size:
        cause = f"input {constant[0]} is constant"
    elif np.linalg.eigvalsh(np.atleast_2d(np.cov(u)))[0] < _COLLINEAR:
        cause = "one input is a combination of the others"
    elif (tones := _count_tones(signals)) < max(order, _FEWEST_TONES):
        cause = f"its power lies at only about {max(tones, 1):.0f} frequencies"
    elif (changes := _count_changes(signals)) < _FEWEST_CHANGES:
        cause = f"it changes only about {changes:.0f} time(s), as a step or an impulse does"
    elif (changes := _count_steps(signals)) < _AMPLE_CHANGES and len(u) > 1 and not is_exact:
        message = (
            f"An input has only about {changes:.0f} large steps, which may not tell the slow "
            "responses to the several inputs apart. Check the model on other steps, or record more."
        )
        return [Doubt("poor-input", message)]
    elif missing > (_MOST_MISSING if missing <= MOST_GAPS else _MOST_BRIDGED) * u.size:
        message = (
            f"{missing / u.size:.0%} of the input samples are missing, so the kernels may be "
            "biased. If the input is known between them, fill it in."
        )
        return [Doubt("missing-input", message)]
    else:
        return []
    message = f"The input is too poor to identify the kernels from: {cause}. {_ADVICE}"
    return [Doubt("poor-input", message)]


def _spectrum(signals: Signals) -> np.ndarray:
    """Return the periodogram (lines, m) of the inputs."""
    length = max(2 * _BANDS, *map(len, signals.pieces))
    centred = (piece.u - piece.u.mean(axis=1, keepdims=True) for piece in signals.pieces)
    windowed = (u * signal.get_window("hann", u.shape[1]) for u in centred)
    return np.sum([np.abs(np.fft.rfft(x, length)) ** 2 for x in windowed], axis=0).T


def _count_tones(signals: Signals) -> float:
    """Count the distinct frequencies that hold nearly all the power of the poorest input."""
    power = _spectrum(signals)
    shares = np.cumsum(-np.sort(-power, axis=0), axis=0) / (power.sum(axis=0) + 1e-300)
    n_bins = 1 + np.sum(shares < _POWER_SHARE, axis=0).min()
    return np.inf if n_bins > len(power) / _BROAD else n_bins / _TONE_BINS


def _count_changes(signals: Signals) -> float:
    """Count the moves of the poorest input: as many equal ones would be as concentrated."""
    moves = np.hstack([np.diff(piece.u) for piece in signals.pieces]) ** 2
    return float(np.min(np.sum(moves, axis=1) ** 2 / (np.sum(moves**2, axis=1) + 1e-300)))


def _count_steps(signals: Signals) -> float:
    """Count them so, or count its large moves if those are more: one may dwarf many good ones."""
    moves = np.abs(np.hstack([np.diff(piece.u) for piece in signals.pieces]))
    is_large = moves > _LARGE_STEP * moves.max(axis=1, keepdims=True)
    return max(_count_changes(signals), float(is_large.sum(axis=1).min()))
