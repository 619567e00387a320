"""How far a model of records may be wrong, and why a poor one is poor."""

from __future__ import annotations

import numpy as np
from scipy import fft, linalg

from lqoid.fit._delays import advice_on_delay
from lqoid.fit._records._arx import Arx, compressed, lagged_products, longest_series, main_step
from lqoid.fit._records._colour import Colour
from lqoid.fit._records._disturbance import Loop, foretold, is_distorted
from lqoid.fit._records._onset import first_lags
from lqoid.fit._records._problem import Problem
from lqoid.fit._records._regression import Fit, factor
from lqoid.fit._records._selection import is_exact
from lqoid.fit._result import Doubt

# A residual that looks like noise may still hide a fault, so this share of it counts as one.
_HIDDEN = 0.2
# A mode that grows by this exponent over the records would have shown in any plot of them.
_CLEAR_GROWTH = 3
# The later input is blamed if it explains this share of the residual, within this many samples,
# by correlations of this many deviations of chance.
_LEAD_SHARE, _LONGEST_LEAD, _CLEAR_CORRELATION = 0.5, 200, 4
# What the later inputs explain ends abruptly if it falls by this factor. For that an unstable
# mode would have to double in every sample.
_ABRUPT = 4
# A fit is useless if it leaves this share of the variance. The input drives the output if its past
# cuts the variance of the output's surprises by this factor.
USELESS, _DRIVEN = 0.5, 1.05
# A few states absorb a delay of up to this many samples.
_SHORT_DELAY = 8
# Lags with less than this share of the strongest one's power, or of the noise's, do not count.
_FAINT = 0.05


def unexplained(fit: Fit) -> float:
    """Give the part of the residual that cannot be put down to noise.

    That is all of it if higher powers of the states or of the output explain some.
    """
    distorted = np.sqrt(np.mean(fit.variances * is_distorted(fit)))
    return float(max(distorted, _HIDDEN * np.sqrt(np.mean(fit.variances))))


def causes(whole: Problem, fit: Fit, loop: Loop, is_slow: bool) -> list[Doubt]:
    """Name what no stable, causal model could fit, where the records show it.

    A fit `is_slow` if it has a mode that hardly decays.
    """
    series = compressed(longest_series(whole))
    unit = whole.dt * main_step(whole)
    lead, left = 0 if is_exact(fit) else lead_of(fit), fit.variances.mean()
    # An unstable plant either runs away, or a loop holds it: then the later input seems to count.
    # But so it does if the output is early, and there the input's past foretells little.
    alone, helped, _ = foretold([(y, u) for u, y in series])
    is_driven, is_looped = np.max(alone / helped) > _DRIVEN, loop is not Loop.OPEN
    is_late, is_poor, is_useless = bool(lead) or is_looped, left > _HIDDEN**2, left > USELESS
    if is_useless and is_late and (abrupt := _abrupt_lead(series)):
        return [_of_lead(abrupt * unit)]
    if is_slow or (is_driven and (is_late or is_poor)) or (is_useless and not is_late):
        growth = Arx(series, loop is not Loop.INSTANT).growth()
        if growth * whole.duration > _CLEAR_GROWTH:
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
    return _of_long_delay(whole) if is_poor else []


def _of_lead(seconds: float) -> Doubt:
    extent = f", by up to {seconds:.3g} s" if seconds else ""
    message = (
        f"The output leads the input{extent}, and no causal model can do that. Check that u and y "
        "are not swapped and that their clocks agree. Feedback with a fixed set point looks alike."
    )
    return Doubt("output-leads", message)


def _abrupt_lead(series: list[tuple[np.ndarray, np.ndarray]]) -> int:
    """Give the number of later inputs that explain the output, if those after them add nothing.

    An unstable mode also makes later inputs count, but less and less, and without an end.
    """
    gram, _, lags = lagged_products(series, _LONGEST_LEAD)
    table = np.arange(1, len(gram)).reshape(lags + 1, -1)
    inputs, outputs = np.hsplit(table, [series[0][0].shape[1]])
    now, reach = outputs[lags // 2], lags // 2
    # From the earliest input to the latest, each explains a part of what the others have left.
    columns = np.r_[0, inputs[::-1].ravel()]
    root = factor(gram[np.ix_(columns, columns)])[0]
    parts = linalg.solve_triangular(root, gram[np.ix_(columns, now)], trans="T") ** 2
    later = parts[1:].reshape(lags + 1, -1).sum(axis=1)[lags + 1 - reach :]
    left = gram[now, now].sum() - parts.sum()
    beyond = np.maximum.accumulate(later[::-1])[::-1][1:]
    is_end = later[:-1] > np.maximum(_ABRUPT * beyond, _FAINT * left)
    # A lone lag is the echo of a set point that moves at even intervals.
    is_end[1:] &= later[:-2] > np.maximum(beyond[1:], later[1:-1] / _ABRUPT)
    ends = np.flatnonzero(is_end[: reach // 2 + 1])
    is_large = later.sum() > _LEAD_SHARE * (left + later.sum())
    return 1 + int(ends[-1]) if is_large and len(ends) else 0


def _is_led(series: list[tuple[np.ndarray, np.ndarray]]) -> bool:
    """Tell whether the output's past foretells most of the surprises of every input."""
    alone, helped, _ = foretold(series)
    return bool(np.all(helped < (1 - _LEAD_SHARE) * alone))


def _of_long_delay(whole: Problem) -> list[Doubt]:
    """Look in the records, since a model that has not found a long delay cannot show it."""
    dt, lags = first_lags(whole)
    if lags.max() <= _SHORT_DELAY:
        return []
    return [Doubt("dead-time", advice_on_delay(dt * (lags.max() - 1)))]


def lead_of(fit: Fit) -> int:
    """Give the most samples by which the residual foreruns the input's surprises, or 0."""
    problem = fit.problem
    chunks = list(problem.chunks(2**16))
    u = np.hstack([fit.regressors.trajectories[c.part].inputs(c.blocks) for c in chunks])
    depth = np.broadcast_to(problem.depth.max(axis=0), u.shape)
    surprises = Colour.of(u * (depth >= 0), depth).whiten(u[:, None], depth)[:, 0]
    count = problem.counts.min()
    reach = min(_LONGEST_LEAD, count // 8)
    length = fft.next_fast_len(u.shape[1] + 2 * reach)
    left, right = (
        fft.rfft(x / (np.linalg.norm(x, axis=1, keepdims=True) + 1e-300), length)
        for x in (fit.residual, surprises)
    )
    later = np.array([fft.irfft(own.conj() * right, length)[:, 1 : 2 * reach + 1] for own in left])
    squares = np.sum(later**2 * (later**2 > _CLEAR_CORRELATION**2 / count), axis=1).mean(axis=0)
    # A drift correlates with every lag alike, and a lead ends.
    near, far = np.split(squares, 2)
    if near.sum() - far.sum() < _LEAD_SHARE or far.sum() > near.sum() / 2:
        return 0
    return 1 + int(np.flatnonzero(near > _FAINT * near.max())[-1])
