"""Dead time in records: to a sample by autoregressions, and to a fraction by the output error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import optimize

from lqoid.fit._doubts import POOR
from lqoid.fit._engine import converged, descend
from lqoid.fit._records._causes import USELESS, lead_of
from lqoid.fit._records._forms import TRIAL
from lqoid.fit._records._onset import first_lags, idle_times
from lqoid.fit._records._search import explored
from lqoid.fit._records._signals import Signals
from lqoid.fit._records._spikes import suspects
from lqoid.samples import Segment

# The lags are sought in up to this many fits.
_TURNS = 3
# Each input's own delay is sought up to this many samples earlier, and to this accuracy.
_EARLIER, _ACCURACY = 2, 0.02
# Delays are tried on this many rows. A model of more states than this stands in for any fraction.
_TRIAL_ROWS, _SMALL = 4096, 24
# Fits that leave less than this share of the variance are alike.
_EXACT = 1e-15
# A delay is a whole number of samples, and has no direct term, unless this chi-square objects.
_OBJECTION = 10
# Searches of their own end this far apart in the logarithm of the variance.
_SEARCH_SCATTER = 0.02


class _Model:
    """A model of the records with their inputs delayed by `start` samples.

    `shift` drops the same first rows at any delays, so that models compare.
    """

    def __init__(
        self, shift: Callable, hold: str | None, start: np.ndarray, is_direct: bool = False
    ) -> None:
        self._shift, self.start = shift, start
        fit, choices = explored(self._signals(start), hold, None, is_direct)
        self.fit = converged(fit).reweighted()
        objective, self._holds = self.fit.objective, choices.holds
        # This is Schwarz's criterion.
        self.deviance = objective.counts @ np.log(objective.noise.variances + _EXACT)
        self.deviance += np.log(objective.n_values) * objective.n_parameters(self.fit.order)

    def beats(self, other: _Model, handicap: float = 0.0) -> bool:
        """Tell whether it is better, by more than two searches would differ by chance."""
        margin = _OBJECTION + _SEARCH_SCATTER * self.fit.objective.n_values
        return self.deviance < other.deviance - handicap - margin

    def _signals(self, delays: np.ndarray) -> Signals:
        return Signals.of(self._shift(delays)).thinned(_TRIAL_ROWS)

    def cost(self, delays: np.ndarray) -> float:
        """Return minus twice the log-likelihood of its states at other delays."""
        objective = self.fit.objective
        start = self.fit.on(self._signals(delays), spikes=objective.spikes)
        cost = min(descend(start.reformed(hold=hold), *TRIAL).cost for hold in self._holds)
        floor = _EXACT * np.sum(objective.counts / objective.noise.variances)
        return float(objective.n_values * np.log(cost + floor))


def record_delays(records: Sequence[Segment], hold: str | None) -> np.ndarray:
    """Estimate the dead time (m,) of each input, in seconds. A `hold` of None may be either."""
    signals = Signals.of(records)
    pairs = zip(signals.pieces, suspects(signals), strict=True)
    dt, lags = first_lags(signals.with_outputs([np.where(bad, np.nan, x.y) for x, bad in pairs]))
    for turn in range(_TURNS):
        # A held input shows a sample after its dead time, and a sample too many ruins the fit.
        make = partial(_Model, partial(_shifted, records, dt=dt, lead=lags.max()), hold)
        model = make(np.maximum(lags - 1, 0))
        if turn == _TURNS - 1 or np.array_equal(found := _corrected(model, lags, dt, turn), lags):
            break
        lags = found
    if lags.max() <= 1:
        return np.zeros(len(lags))
    # A slow onset shows late.
    while model.start.any():
        earlier = make(np.maximum(model.start - 1, 0))
        if not earlier.beats(model):
            break
        model = earlier
    delays = model.start.astype(float)
    for k in np.flatnonzero((lags > 1) & (model.fit.order <= _SMALL)).tolist():
        delays[k] = _best_delay(partial(_cost_of_one, model, delays, k), model.start[k], lags[k])
    # With a direct term the output answers at the first lag itself.
    gain = model.cost(model.start) - model.cost(delays)
    is_direct = make(lags, True).beats(model, gain)
    return dt * (lags if is_direct else delays)


def _cost_of_one(model: _Model, delays: np.ndarray, k: int, delay: float) -> float:
    return model.cost(np.where(np.arange(len(delays)) == k, delay, delays))


def _corrected(model: _Model, lags: np.ndarray, dt: float, turn: int) -> np.ndarray:
    """Return the first lags that a fit suggests."""
    left = model.fit.mean_squares.mean()
    if turn == 0 and left > POOR**2 and (early := lead_of(model.fit)):
        return np.maximum(model.start - early, 0)
    if turn == 0 and left > USELESS and lags.any():
        # A weak input may have shown late, so all start with the first to show.
        return np.minimum(lags, lags[lags > 0].min())
    # Products of the states can hide a weak input from the autoregression, but not from a fit.
    idle = np.rint(idle_times(model.fit) / dt).astype(int)
    return np.where(idle > 2, model.start + idle, lags)


def _best_delay(cost: Callable[[float], float], best: int, longest: int) -> float:
    """Seek a whole number of samples around the `best` so far, and then a fraction."""
    least = cost(best)
    for delay in (best + 1, *range(best - 1, max(best - _EARLIER, 0) - 1, -1)):
        if delay <= longest and (own := cost(delay)) < least - _OBJECTION:
            best, least = delay, own
    bounds = max(best - 1, 0), min(best + 1, longest)
    found = optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": _ACCURACY})
    is_fraction = found.fun < least - _OBJECTION and abs(found.x - best) > 2 * _ACCURACY
    return float(found.x) if is_fraction else best


def _shifted(records: Sequence[Segment], delays: np.ndarray, dt: float, lead: int) -> list[Segment]:
    """Delay the inputs, and drop the `lead` in which they are unknown: both in steps of `dt`."""
    late = []
    for part in records:
        steps = np.arange(len(part.u))
        kept = steps[int(np.ceil(lead * dt / part.dt - _ACCURACY)) :]
        sources = np.round(kept - delays[:, None] * dt / part.dt, 9)
        u = np.transpose(
            [np.interp(at, steps, own) for at, own in zip(sources, part.u.T, strict=True)]
        )
        if len(kept) > 1:
            # A segment starts and ends with known inputs.
            u[[0, -1]] = np.where(np.isnan(u[[0, -1]]), np.nanmean(part.u, axis=0), u[[0, -1]])
            late.append(part._replace(u=u, y=part.y[kept]))
    return late
