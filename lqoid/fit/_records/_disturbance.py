"""How the errors are weighed: for the colour of the disturbance, or as they are.

Whitening removes the bias under feedback, and keeps a drift out of the model. But where the
residual is what the model cannot do, it would trade the simulation for a better one-step forecast.
"""

from __future__ import annotations

from enum import IntEnum

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from lqoid.fit._records._arx import Arx, compressed, lagged_products, longest_series
from lqoid.fit._records._colour import MOST_LAGS, Colour
from lqoid.fit._records._descent import improved
from lqoid.fit._records._problem import Problem
from lqoid.fit._records._regression import Fit
from lqoid.fit._records._selection import is_exact

# The input is predicted from this many lags. Below this share of its variance it counts as known.
_INPUT_LAGS, _KNOWN = 10, 1e-6
# Feedback is strong once it takes this much off the logarithm of the input's unpredictable power.
_STRONG = 0.15
# No stable loop answers a surprise this strongly. A residual that seems to is a trace of the later
# input, as band-limited sampling leaves.
_HIGHEST_LOOP_GAIN = 2.0
# Feedback cannot feign a direct term without which the residual's variance is this many times more.
_CLEAR_TERM = 4
# Between Gaussian signals, the log-likelihood ratio of the directions of cause stays below this.
_CLEAR_DIRECTION = 12
# The constants of Hyvarinen's approximation of negentropy.
_EVEN, _GAUSSIAN_LOG_COSH, _ODD = 79.047, 0.37457, 7.4129
# The colour and the model are fitted in turns, until a turn gains less than this chi-square.
_MOST_TURNS, _IDLE_TURN = 8, 1.0
# A plain fit must gain this many times what chance gives, which it loses again on new data.
_BEYOND_CHANCE = 2
# Distortion is sought with polynomials up to this degree, of this many states and of the output.
_DEGREE, _DISTORTED_STATES = 5, 4
# It is there if they explain this many times their due by chance, and this share of the residual.
_CLEAR_DISTORTION, _LEAST_DISTORTION = 3, 0.05


class Loop(IntEnum):
    """Whether the output acts on the input: never, later, or within the same sample."""

    OPEN, CLOSED, INSTANT = range(3)


def find_loop(fit: Fit) -> Loop:
    """Look for feedback in the residual of a plain fit with a direct term."""
    if is_exact(fit):
        return Loop.OPEN
    problem = fit.problem
    residuals = problem.unpack(
        np.where(problem.measured, fit.residual, np.nan) / np.sqrt(fit.variances)[:, None]
    )
    series = [(problem.scaled(k)[0], residual) for k, residual in enumerate(residuals)]
    # Granger's test: the disturbance's past foretells the input.
    surprises, left, is_closed = foretold(compressed(series))
    gain = np.log(surprises / left).max()
    if is_closed and _loop_gain(fit, surprises - left) > _HIGHEST_LOOP_GAIN:
        return Loop.OPEN
    direct = _direct_gain(fit)
    moves = np.vstack([np.nan_to_num(u) for u, _ in series]) @ direct.T
    surprise = np.mean(moves**2, axis=0) * surprises.mean()
    is_clear = np.mean(surprise / fit.variances) >= _CLEAR_TERM - 1
    if is_closed and gain > _STRONG and not is_clear:
        return Loop.INSTANT
    may_be_feigned = not is_clear or (is_closed and gain > _STRONG)
    if may_be_feigned and _output_moves_first(series, direct / np.sqrt(fit.variances)[:, None]):
        return Loop.INSTANT
    return Loop.CLOSED if is_closed else Loop.OPEN


def foretold(series: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray, bool]:
    """Predict the first signal of each pair from its own past, and from that of both.

    Gives the variances of the two errors, and whether the second signal helps beyond chance.
    """
    gram, count, lags = lagged_products(series, _INPUT_LAGS)
    own, other = np.hsplit(np.arange(1, len(gram)).reshape(lags + 1, -1), [series[0][0].shape[1]])

    def left_by(past: np.ndarray) -> np.ndarray:
        now, past = own[0], np.r_[0, past.ravel()]
        cross = gram[np.ix_(past, now)]
        weights = np.linalg.lstsq(gram[np.ix_(past, past)], cross, rcond=None)[0]
        return np.maximum(gram[now, now] - np.sum(weights * cross, axis=0), 0) / count + _KNOWN

    alone, helped = left_by(own[1:]), left_by(np.hstack([own, other])[1:])
    return (
        alone,
        helped,
        bool(np.log(alone / helped).max() * count > np.log(count) * other[1:].size),
    )


def _loop_gain(fit: Fit, driven: np.ndarray) -> float:
    """Give how strongly a surprise in the output would come back within a sample.

    `driven` (m,) is the variance that it gives each input.
    """
    C, stepper = fit.regressors.output_map(fit.weights)[2], fit.regressors.trajectories[0].stepper
    response = _direct_gain(fit) ** 2 + (C @ stepper.pulse_response(1)[1]) ** 2
    white = fit.colour.whiten(fit.residual[:, None], fit.problem.depth)[:, 0]
    surprise = np.sum(np.sum(white**2, axis=1) / fit.problem.counts)
    return float(np.sqrt(np.sum(response @ driven) / surprise))


def _direct_gain(fit: Fit) -> np.ndarray:
    """Give the response (p, m) of the outputs to the input of the same sample."""
    _, D, C, _ = fit.regressors.output_map(fit.weights)
    return D + C @ fit.regressors.trajectories[0].stepper.lead


def _output_moves_first(series: list[tuple[np.ndarray, np.ndarray]], direct: np.ndarray) -> bool:
    """Tell a direct term from feedback within a sample, which correlations cannot.

    In the true direction of cause, the surprises of the cause and the rest of the effect's are
    independent, and so least Gaussian (Hyvarinen and Smith 2013). It takes a set point that jumps.
    """
    left, _, right = np.linalg.svd(direct)
    pairs = [
        np.column_stack([u @ right[0], (e + u @ direct.T) @ left[:, 0], e @ left[:, 0]])
        for u, e in series
    ]
    tables = [
        np.lib.stride_tricks.sliding_window_view(pair, _INPUT_LAGS + 1, axis=0)
        for pair in pairs
        if len(pair) > _INPUT_LAGS
    ]
    table = np.concatenate(tables) if tables else np.zeros((0, 3, _INPUT_LAGS + 1))
    table = table[~np.isnan(table).any(axis=(1, 2))]
    if len(table) < _INPUT_LAGS**2:
        return False
    past = np.column_stack([np.ones(len(table)), table[:, 0, :-1], table[:, 2, :-1]])
    surprises = table[:, :2, -1] - past @ np.linalg.lstsq(past, table[:, :2, -1], rcond=None)[0]
    if surprises[:, 0].var() < _KNOWN:
        return False
    w, e = (surprises / surprises.std(axis=0)).T
    rho = np.mean(w * e)
    backward = _negentropy(e) + _negentropy(w - rho * e)
    return bool(len(w) * (backward - _negentropy(w) - _negentropy(e - rho * w)) > _CLEAR_DIRECTION)


def _negentropy(x: np.ndarray) -> float:
    x = x / (x.std() + 1e-300)
    log_cosh = np.mean(np.logaddexp(x, -x)) - np.log(2)
    return float(
        _EVEN * (log_cosh - _GAUSSIAN_LOG_COSH) ** 2 + _ODD * np.mean(x * np.exp(-(x**2) / 2)) ** 2
    )


def first_colour(problem: Problem, loop: Loop) -> Colour | None:
    """Give the colour to start from. Under feedback, a plain fit's residual would mislead."""
    if loop is Loop.OPEN:
        return None
    series, filters = longest_series(problem), np.zeros((problem.n_outputs, MOST_LAGS + 1))
    for k, taps in enumerate(filters):
        own = [(u, y[:, k : k + 1]) for u, y in series]
        past = Arx(own, loop is Loop.CLOSED, MOST_LAGS).past_outputs.ravel()
        taps[: len(past) + 1] = np.r_[1, -past]
    return Colour.from_filters(filters)


def whitened(fit: Fit, n_steps: int, n_turns: int = _MOST_TURNS) -> Fit:
    """Fit the colour and the model in turns, with `n_steps` in the basis each time."""
    for _ in range(n_turns):
        if is_exact(fit) or not (fit.colour.lags or fit.model.colour):
            break
        before = _cost(fit)
        fit = fit.changed(colour=fit.colour, strengths=fit.model.strengths)
        fit = improved(fit, n_steps)
        if before - _cost(fit) < max(_IDLE_TURN, fit.freedom / 10):
            break
    return fit


def _cost(fit: Fit) -> float:
    colour = fit.model.colour
    return fit.misfit + (0 if colour is None else colour.log_determinant(fit.problem.depth).sum())


def is_distorted(fit: Fit) -> np.ndarray:
    """Tell for each output (p,) whether higher powers explain some of its residual."""
    problem, found = fit.problem, []
    chunks = problem.chunks(problem.y.shape[1])
    states = np.hstack([fit.regressors.states(chunk)[:_DISTORTED_STATES] for chunk in chunks])
    for k, (errors, rows) in enumerate(zip(fit.residual, problem.measured, strict=True)):
        signals = np.vstack([states, problem.y[k] - errors])
        signals = (signals - signals[:, rows].mean(axis=1, keepdims=True)) * rows
        signals /= np.abs(signals).max(axis=1, keepdims=True) + 1e-300
        powers = chebvander(signals, _DEGREE)[:, :, 2:].transpose(0, 2, 1).reshape(-1, len(rows))
        table = np.vstack([rows, powers, errors])
        white = Colour(fit.colour.reflections[k : k + 1]).whiten(
            table[None], problem.depth[k : k + 1]
        )[0]
        gram = white @ white.T
        weights = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=None)[0]
        is_clear = (
            weights @ gram[:-1, -1] > _CLEAR_DISTORTION * len(weights) * gram[-1, -1] / rows.sum()
        )
        found.append(
            is_clear
            and np.var((weights @ table[:-1])[rows]) > _LEAST_DISTORTION * np.var(errors[rows])
        )
    return np.array(found)


def weighed(fit: Fit, whole: Problem, loop: Loop, n_steps: int) -> Fit:
    """Give the whitened fit, unless its residual is no disturbance.

    It is not if it is distorted, or by Hausman's test: if a plain fit is better than the colour
    could make it seem.
    """
    if loop is not Loop.OPEN:
        return whitened(fit, n_steps)
    plain = fit if fit.model.colour is None else improved(fit.changed(colour=None), n_steps)
    white = fit
    # Distortion shows after one turn, and spares the others.
    for n_turns in (1, _MOST_TURNS):
        white = whitened(white, n_steps, n_turns)
        if white.model.colour is None or not white.model.colour.lags or is_distorted(white).all():
            return plain
    # Chance shrinks with the samples, so the two are compared on all that the last fit will have.
    pair = [own if own.problem is whole else own.changed(whole) for own in (white, plain)]
    gain = np.mean(pair[0].variances - pair[1].variances)
    return plain if gain > _BEYOND_CHANCE * _chance_gain(pair[0]) else white


def _chance_gain(white: Fit) -> float:
    """Give the variance that a plain fit could take from coloured noise."""
    spectrum, share = white.colour.spectrum, white.freedom / white.problem.counts.sum()
    # At best it takes the noise from as many frequencies as it has parameters.
    count = spectrum.shape[1]
    strongest = np.cumsum(-np.sort(-spectrum), axis=1) / count
    most = [np.interp(share * count, np.arange(count + 1), np.r_[0, own]) for own in strongest]
    return float(np.mean(white.variances * np.minimum(most, share * white.colour.redundancy)))
