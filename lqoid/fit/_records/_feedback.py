"""Feedback from the output to the input.

A loop that acts a sample or more later shows in Granger's test. One that acts within the sample
correlates just as a feedthrough does, and shows only in signals that are not Gaussian.
"""

import numpy as np
from scipy import fft

from lqoid.fit._records._arx import Arx, Series, compressed, lagged_products
from lqoid.fit._records._colour import Colour
from lqoid.fit._records._objective import RecordFit
from lqoid.fit._records._signals import bridged

# The input is predicted from this many lags. Below this share of its variance it counts as known.
_LAGS, _KNOWN = 10, 1e-6
# No stable loop answers its noise with more than this gain. A residual that seems to be answered so
# holds a trace of the later input, as band-limited sampling leaves.
_LOOP_GAIN = 2.0
# The mean of log cosh for a Gaussian, and its factor in Hyvarinen's approximation of negentropy.
_GAUSSIAN, _NEGENTROPY = 0.37457, 79.047
# Between Gaussian signals, the log-likelihood ratio of the two directions stays below this.
_CLEAR_DIRECTION = 12.0


def has_feedback(fit: RecordFit) -> bool:
    """Tell whether the residual of a fit acts on the input."""
    objective = fit.objective
    pairs = zip(fit.solution.errors, objective.known, strict=True)
    errors = [np.where(known, x, np.nan) for x, known in pairs]
    size = np.sqrt(np.nanmean(np.hstack(errors) ** 2, axis=1, keepdims=True)) + np.finfo(float).eps
    series = objective.excitation.signals.with_outputs([x / size for x in errors]).series()[0]
    series = compressed(series)
    if foretold(series)[2]:
        return _returned_power(fit, series) < _LOOP_GAIN**2 * fit.mean_squares.sum()
    return _moves_first(series)


def _returned_power(fit: RecordFit, series: Series) -> float:
    """Return the power that the residual would have after one turn around the loop."""
    # The roles are swapped: this model explains the input by the residual. A controller answers
    # within the sample, and without that term the model's gain would be far too high.
    arx = Arx([(bridged(e), u) for u, e in series], most_lags=_LAGS)
    errors = max(series, key=lambda x: len(x[0]))[1]
    pulses = fit.pulse_responses()[0]
    length = max(len(errors), pulses.shape[2], 2 * _LAGS)
    answer = arx.response(length) @ fft.rfft(bridged(errors), length, axis=0)[..., None]
    returned = fft.rfft(pulses, length).T @ answer
    return float(np.mean(np.sum(np.abs(returned) ** 2, axis=1)) / len(errors))


def _moves_first(series: Series) -> bool:
    """Tell whether the innovations of the residual cause those of the input.

    In the true direction, the cause and the rest of the effect are independent, and so furthest
    from Gaussian. This takes a set point that jumps.
    """
    signals = np.vstack([bridged(np.hstack(pair)) for pair in series]).T
    signals = signals - signals.mean(axis=1, keepdims=True)
    white = np.vstack([Colour.of([x]).whiten(x) for x in signals[:, None]])
    u, e = np.split(white / (white.std(axis=1, keepdims=True) + _KNOWN), [series[0][0].shape[1]])
    left, _, right = np.linalg.svd(u @ e.T)
    u, e = left[:, 0] @ u, right[0] @ e

    def evidence(signal: np.ndarray, cause: np.ndarray) -> float:
        """Return the log-likelihood by which the rest of a signal is not Gaussian."""
        rest = signal - cause * (cause @ signal) / (cause @ cause + _KNOWN)
        rest /= rest.std() + _KNOWN
        return (
            len(u) * _NEGENTROPY * (np.mean(np.logaddexp(rest, -rest) - np.log(2)) - _GAUSSIAN) ** 2
        )

    none = np.zeros(len(u))
    jumps = evidence(u, none)
    gain = evidence(e, none) + evidence(u, e) - jumps - evidence(e, u)
    # A residual of distortion is far from Gaussian too, but says nothing of a Gaussian input.
    return bool(min(jumps, gain) > _CLEAR_DIRECTION)


def foretold(series: Series, floor: float = _KNOWN) -> tuple[np.ndarray, np.ndarray, bool]:
    """Predict the first signal of each pair from its own past, and from that of both.

    Returns the variances of the two errors, and whether Schwarz's criterion prefers the second.
    """
    gram, count, lags = lagged_products(series, _LAGS)
    own, other = np.hsplit(np.arange(1, len(gram)).reshape(lags + 1, -1), [series[0][0].shape[1]])

    def left_by(past: np.ndarray) -> np.ndarray:
        now, past = own[0], np.r_[0, past.ravel()]
        cross = gram[np.ix_(past, now)]
        weights = np.linalg.lstsq(gram[np.ix_(past, past)], cross, rcond=None)[0]
        return np.maximum(gram[now, now] - np.sum(weights * cross, axis=0), 0) / count + floor

    alone, helped = left_by(own[1:]), left_by(np.hstack([own, other])[1:])
    gain = count * np.log(alone / helped).max()
    return alone, helped, bool(gain > np.log(count) * other[1:].size)
