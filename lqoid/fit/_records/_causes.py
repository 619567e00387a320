"""Why no stable, causal model fits some records: an unstable plant, an early output, a delay."""

from dataclasses import replace

import numpy as np
from scipy import fft

from lqoid.fit._delays import advice_on_delay
from lqoid.fit._engine import whitener
from lqoid.fit._records._arx import ROUND_OFF, Arx, Series, compressed, lagged_products
from lqoid.fit._records._colour import Colour
from lqoid.fit._records._feedback import foretold
from lqoid.fit._records._forms import Choices
from lqoid.fit._records._objective import RecordFit
from lqoid.fit._records._onset import first_lags
from lqoid.fit._records._signals import Signals, bridged
from lqoid.fit._records._states import Excitation, responses
from lqoid.fit._result import Doubt

# A mode that grows by this exponent over the records would have shown in any plot of them.
_CLEAR_GROWTH = 3
# The later input is blamed if it explains this share of the residual, within this many samples,
# by correlations of this many deviations of chance.
_LEAD_SHARE, _LONGEST_LEAD, _CLEAR_CORRELATION = 0.5, 200, 4
# What the later inputs explain ends abruptly if it falls by this factor. For that an unstable
# mode would have to double in every sample.
_ABRUPT = 4
# A fit is poor if it leaves the first share of the variance, and useless at the second.
_POOR, USELESS = 0.04, 0.5
# The input drives the output if its past cuts the variance of the output's innovations by this.
_DRIVEN = 1.05
# A few states absorb a delay of up to this many samples.
_SHORT_DELAY = 8
# Lags with less than this share of the strongest one's power, or of the noise's, do not count.
_FAINT = 0.05
# The square of an input is blamed if it leaves less than this share of a linear model's
# error, in a regression with this many rows for each regressor.
_SQUARE_LEAVES, _ROWS_A_REGRESSOR = 0.5, 5


def causes(fit: RecordFit, choices: Choices, is_slow: bool) -> list[Doubt]:
    """Name what no stable, causal model could fit, where the records show it.

    A fit `is_slow` if it has a mode that hardly decays.
    """
    signals = fit.objective.excitation.signals
    series, step = signals.series()
    series, unit, lead, left = (
        compressed(series),
        signals.dt * step,
        lead_of(fit),
        fit.mean_squares.mean(),
    )
    # An unstable plant either runs away, or a loop holds it: then the later input seems to count.
    # But so it does if the output is early, and there the input's past foretells little.
    alone, helped, _ = foretold([(bridged(y), u) for u, y in series], ROUND_OFF)
    is_driven, is_looped = np.max(alone / helped) > _DRIVEN, choices.has_feedback
    is_late, is_poor, is_useless = bool(lead) or is_looped, left > _POOR, left > USELESS
    if is_useless and is_late and (abrupt := _abrupt_lead(series)):
        return [_of_lead(abrupt * unit)]
    if is_slow or (is_driven and (is_late or is_poor)) or (is_useless and not is_late):
        growth = Arx(series, choices.may_have_feedthrough).growth()
        if growth * signals.duration / step > _CLEAR_GROWTH:
            if abrupt := _abrupt_lead(series):
                return [_of_lead(abrupt * unit)]
            message = (
                "The plant seems unstable, with a mode that doubles in "
                f"{np.log(2) / growth * unit:.3g} s, and models are stable. Fit a loop that holds "
                "it, from the set point to y."
            )
            return [Doubt("unstable-plant", message)]
    if lead or (is_looped and not is_driven and (is_useless or _is_led(series))):
        return [_of_lead(lead * unit)]
    lags = _correlations(fit)[::-1]
    is_delayed = is_useless or lags[_SHORT_DELAY : len(lags) // 2].sum() > _LEAD_SHARE / 2
    return _of_long_delay(signals) if is_poor and is_delayed else []


def of_squared_input(fit: RecordFit) -> list[Doubt]:
    """Name an input whose square, through the same poles, does what M does, or better."""
    excitation, regressors = fit.objective.excitation, fit.solution.regressors
    number = int(np.argmax([len(piece) for piece in excitation.signals.pieces]))
    piece, known = excitation.signals.pieces[number], fit.objective.known[number].all(axis=0)
    signals = replace(excitation.signals, pieces=(replace(piece, u=piece.u**2),))
    start = "rest" if excitation.start == "rest" else "steady"
    squares = responses(fit.sections, Excitation(signals, excitation.hold, start).drives[0])
    linear, y = regressors.on(number)[: regressors.linear.stop, known], piece.y[:, known]
    if y.shape[1] < _ROWS_A_REGRESSOR * (len(linear) + 2 * len(fit.sections)):
        return []

    def left(table: np.ndarray) -> float:
        parts = whitener((table @ table.T)[None])[0] @ (table @ y.T)
        return float(np.sum(y * y) - np.sum(parts**2)) / (y.shape[1] - len(table))

    errors, squares = fit.solution.errors[number][:, known], squares[..., known]
    shares = [left(np.vstack([linear, *own])) for own in squares.swapaxes(0, 1)]
    if min(shares) > min(_SQUARE_LEAVES * left(linear), np.sum(errors**2) / y.shape[1]):
        return []
    which = f"input {np.argmin(shares)}" if len(shares) > 1 else "the input"
    message = (
        f"Poor fit: the output follows the square of {which}, as heat follows a voltage. This "
        "kind of model squares its states, and not its input. Square that input, and fit again."
    )
    return [Doubt("poor-fit", message)]


def of_controller(fit: RecordFit, choices: Choices) -> list[Doubt]:
    """Name a D under feedback. Where noise outweighs the set point, it inverts the controller."""
    if not (choices.has_feedback and fit.objective.form.has_feedthrough):
        return []
    message = (
        "Poor fit: the input answers the output, as under feedback, and the model's feedthrough "
        "may be the inverse of the controller. If the plant takes a sample to answer, set "
        "feedthrough=False, and state hold='zero' with the records."
    )
    return [Doubt("poor-fit", message)]


def _of_lead(seconds: float) -> Doubt:
    extent = f", by up to {seconds:.3g} s" if seconds else ""
    message = (
        f"The output leads the input{extent}, and no causal model can do that. Check that u and y "
        "are not swapped and that their clocks agree. Feedback with a fixed set point looks alike."
    )
    return Doubt("output-leads", message)


def _abrupt_lead(series: Series) -> int:
    """Return the number of later inputs that explain the output, if those after them add nothing.

    An unstable mode also makes later inputs count, but less and less, and without an end.
    """
    gram, _, lags = lagged_products(series, _LONGEST_LEAD)
    table = np.arange(1, len(gram)).reshape(lags + 1, -1)
    inputs, outputs = np.hsplit(table, [series[0][0].shape[1]])
    now, reach = outputs[lags // 2], lags // 2
    # From the earliest input to the latest, each explains a part of what the others have left.
    columns = np.r_[0, inputs[::-1].ravel()]
    parts = (whitener(gram[np.ix_(columns, columns)][None])[0] @ gram[np.ix_(columns, now)]) ** 2
    later = parts[1:].reshape(lags + 1, -1).sum(axis=1)[lags + 1 - reach :]
    left = gram[now, now].sum() - parts.sum()
    beyond = np.maximum.accumulate(later[::-1])[::-1][1:]
    is_end = later[:-1] > np.maximum(_ABRUPT * beyond, _FAINT * left)
    # A lone lag is the echo of a set point that moves at even intervals.
    is_end[1:] &= later[:-2] > np.maximum(beyond[1:], later[1:-1] / _ABRUPT)
    ends = np.flatnonzero(is_end[: reach // 2 + 1])
    is_large = later.sum() > _LEAD_SHARE * (left + later.sum())
    return 1 + int(ends[-1]) if is_large and len(ends) else 0


def _is_led(series: Series) -> bool:
    """Tell whether the output's past foretells most of the innovations of every input."""
    alone, helped, _ = foretold(series)
    return bool(np.all(helped < (1 - _LEAD_SHARE) * alone))


def _of_long_delay(signals: Signals) -> list[Doubt]:
    """Look in the records, since a model that has not found a long delay cannot show it."""
    dt, lags = first_lags(signals)
    if lags.max() <= _SHORT_DELAY:
        return []
    return [Doubt("dead-time", advice_on_delay(dt * (lags.max() - 1)))]


def _correlations(fit: RecordFit) -> np.ndarray:
    """Return the share of the residual that the inputs' innovations explain, at each lead.

    Negative indices are lags. What chance would explain counts as zero.
    """
    pieces = fit.objective.excitation.signals.pieces
    number = max(range(len(pieces)), key=lambda k: len(pieces[k]))
    u, known = pieces[number].u, fit.objective.known[number]
    u = u - u.mean(axis=1, keepdims=True)
    innovations = np.vstack([Colour.of([x]).whiten(x) for x in u[:, None]])
    length = fft.next_fast_len(2 * u.shape[1], real=True)
    left, right = (
        fft.rfft(x / (np.linalg.norm(x, axis=1, keepdims=True) + 1e-300), length)
        for x in (np.where(known, fit.solution.errors[number], 0), innovations)
    )
    squares = np.array([fft.irfft(own.conj() * right, length) ** 2 for own in left])
    chance = _CLEAR_CORRELATION**2 / max(known.sum(axis=1).min(), 1)
    return np.sum(squares * (squares > chance), axis=1).mean(axis=0)


def lead_of(fit: RecordFit) -> int:
    """Return the most samples by which the residual foreruns the input's innovations, or 0."""
    squares = _correlations(fit)
    reach = min(_LONGEST_LEAD, len(squares) // 16)
    squares = squares[1 : 2 * reach + 1]
    # A drift correlates with every lag alike, and a lead ends.
    near, far = np.split(squares, 2)
    if near.sum() - far.sum() < _LEAD_SHARE or far.sum() > near.sum() / 2:
        return 0
    return 1 + int(np.flatnonzero(near > _FAINT * near.max())[-1])
