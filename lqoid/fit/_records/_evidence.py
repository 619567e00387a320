"""How far a model of records may be wrong, and why a poor one is poor."""

from __future__ import annotations

import numpy as np
from scipy import fft

from lqoid.fit._delays import advice_on_delay
from lqoid.fit._records._arx import Arx, compressed, longest_series, main_step
from lqoid.fit._records._colour import Colour
from lqoid.fit._records._disturbance import Loop, foretold, is_distorted
from lqoid.fit._records._onset import first_lags
from lqoid.fit._records._problem import Problem
from lqoid.fit._records._regression import Fit
from lqoid.fit._records._selection import is_exact
from lqoid.fit._result import Doubt

# A residual that looks like noise may still hide a fault, so this share of it counts as one.
_HIDDEN = 0.2
# A mode that grows by this exponent over the records would have shown in any plot of them.
_CLEAR_GROWTH = 3
# The later input is blamed if it explains this share of the residual, within this many samples,
# by correlations of this many deviations of chance.
_LEAD_SHARE, _LONGEST_LEAD, _CLEAR_CORRELATION = 0.5, 200, 4
# A fit is useless if it leaves this share of the variance. The input drives the output if its past
# cuts the variance of the output's surprises by this factor.
USELESS, _DRIVEN = 0.5, 1.05
# A few states absorb a delay of up to this many samples.
_SHORT_DELAY = 8
# Lags with less than this share of the strongest one's power do not count in the lead.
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
    lead = 0 if is_exact(fit) else lead_of(fit)
    # An unstable plant either runs away, or a loop holds it: then the later input seems to count.
    # But so it does if the output is early, and there the input's past foretells nothing.
    is_late = bool(lead) or (loop is not Loop.OPEN and fit.variances.mean() > USELESS)
    alone, helped, _ = foretold([(y, u) for u, y in series])
    is_driven = np.max(alone / helped) > _DRIVEN
    if is_slow or ((lead or loop is not Loop.OPEN) and is_driven):
        growth = Arx(series, loop is not Loop.INSTANT).growth()
        if growth * whole.duration > _CLEAR_GROWTH:
            message = (
                "The plant seems unstable, with a mode that doubles in "
                f"{np.log(2) / growth * unit:.3g} s, and models are stable. Fit a loop that holds "
                "it, from the set point to y."
            )
            return [Doubt("unstable-plant", message)]
    if not lead and not (is_late and not is_driven):
        return _of_long_delay(whole) if fit.variances.mean() > _HIDDEN**2 else []
    extent = f", by up to {lead * unit:.3g} s" if lead else ""
    message = (
        f"The output leads the input{extent}, and no causal model can do that. Check that u and y "
        "are not swapped and that their clocks agree. Feedback with a fixed set point looks alike."
    )
    return [Doubt("output-leads", message)]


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
