"""The dead time of kernels in time, by maximum likelihood.

After its onset a response is a sum of modes, whatever the delay. So those are fitted from where it
plainly stands out of the noise, and followed back. The onset is where that curve stops being
likelier than zero. If it passes through zero there, the delay is that time, to a fraction of a
step. If it jumps, the samples tell only the gap, and the delay is the first time after it. A short
delay stays only if it does better than a model without it, at the price of a state.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from lqoid.fit._delays import first_signals
from lqoid.fit._engine import logger
from lqoid.fit._kernels._noise import noise_of, round_off
from lqoid.fit._kernels._preparation import prepare
from lqoid.fit._settings import Settings
from lqoid.samples import KernelEvaluator, KernelSamples, Observations, advanced
from lqoid.system import LQOSystem

# Each pass fits the samples that the last one has gained, and so sees further back.
_PASSES = 3
# A curve is followed back until it is less likely than at its best by this chi-square.
_HOPELESS = 1e3
# The curve before the first sample rests mostly on this many.
_FIRST_SAMPLES = 5
# A delay takes a state for each half turn. With more than this many, no other model could win.
_SPARE_STATES = 4
# A mode is over once it has decayed by this exponent.
_OVER = 3.0
# Round-off grows on the way back, so no sample counts as more exact than this.
_PRECISION = 1e-6


def delay_in_time(
    samples: KernelSamples, settings: Settings, are_factors: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each input's delay, its deviation, and the gap before it if it jumps; all (m,)."""
    observations = Observations.of(samples).coarse()
    times = np.unique(np.concatenate([block.columns for block in observations.blocks]))
    delay, found = first_signals(samples), np.zeros((3, samples.n_inputs))
    if not delay.any():
        return found[0], found[1], found[2]

    def fitted(delay: np.ndarray, r: int | None = None) -> LQOSystem:
        early, lags = advanced(samples, delay)
        system = prepare(early, replace(settings, r=r), are_factors=are_factors).richest.system
        return begun(system, delay, lags)

    for _ in range(_PASSES):
        system = fitted(delay)
        weights = _weights(system, observations)
        found = np.transpose([x.onset() for x in _curves(system, observations, weights, times)])
        logger.info("Fitted after %s s, %d states begin at %s s.", delay, system.n_states, found[0])
        is_settled = np.array_equal(*np.searchsorted(times, [delay, found[0]]))
        if is_settled or not (delay := found[0]).any():
            break

    best = begun(system, found[0], found[0] - system.delay)
    for k in np.flatnonzero(found[0]).tolist():
        if found[0, k] * _pace(best, k) < np.pi * _SPARE_STATES:
            prompt = fitted(np.where(np.arange(len(delay)) == k, 0, found[0]), best.n_states)
            if _does_as_well(prompt, best, observations, weights):
                best, found[:, k] = prompt, 0
    return found[0], found[1], found[2]


def begun(system: LQOSystem, delay: np.ndarray, later: np.ndarray) -> LQOSystem:
    """Give a model a `delay` (m,), after which each response starts `later` (m,) on its curve."""
    B = system.B.copy()
    for k in np.flatnonzero(later):
        B[:, k] = linalg.expm(system.A * later[k]) @ B[:, k]
    return system.replace(B=B, delay=delay)


def _pace(system: LQOSystem, k: int) -> float:
    """Return the root-mean-square frequency of the response to one input, without its jump."""
    b = system.B[:, k]
    P = linalg.solve_continuous_lyapunov(system.A, -np.outer(b, b))
    W = system.C.T @ system.C + np.sum(system.M @ P @ system.M, axis=0)
    return float(np.sqrt(abs(np.sum(W * (system.A @ P @ system.A.T)) / (np.sum(W * P) or 1))))


def _does_as_well(
    prompt: LQOSystem, late: LQOSystem, observations: Observations, weights: list[np.ndarray]
) -> bool:
    """Hold a model with one delay fewer against another, by Schwarz's criterion.

    A delay counts as much as a state, and a tie goes to the model without it. But a mode that is
    over before the second sample is a delay in disguise.
    """
    times = observations.blocks[0].columns
    is_fleeting = np.abs(prompt.poles.real).max() * times[1] > _OVER
    if is_fleeting or prompt.n_states > late.n_states + _SPARE_STATES:
        return False
    # On a uniform grid, the fits have not seen the end of the earlier responses.
    end = times[-1] - max(np.ptp(late.delay), np.ptp(prompt.delay))
    costs = np.zeros(2)
    for k, system in enumerate((prompt, late)):
        evaluator = KernelEvaluator(system, "time")
        for block, own in zip(observations.blocks, weights, strict=True):
            own = own * np.outer(block.rows <= end, block.columns <= end)[..., None, None, None]
            # A table holds each of its samples twice.
            costs[k] += np.sum(own * (block.values - evaluator.at(block)) ** 2) / block.order
    in_M = late.n_outputs * late.n_states * (not observations.is_linear)
    per_state = 2 * (sum(late.D.shape) + in_M)
    price, tie = per_state + np.log(observations.n_values), np.log(observations.n_values)
    return bool(costs[0] - costs[1] <= (late.n_states + 1 - prompt.n_states) * price + tie)


def _weights(system: LQOSystem, observations: Observations) -> list[np.ndarray]:
    """Return the inverse variance of each sample's error about a model."""
    evaluator, weights = KernelEvaluator(system, "time"), []
    for block in observations.blocks:
        noise = noise_of(block, evaluator.at(block))
        floor = round_off(block, max(observations.precision, _PRECISION))
        weights.append(block.seen / (noise.variance + noise.misfit + floor))
    return weights


@dataclass(frozen=True)
class _Curve:
    """A model's response to one input, which was fitted after `start`, and the samples before.

    Each row is an output of `h1`, or a row of `h2`: a linear function of the state.

    Attributes
    ----------
    maps : ndarray of shape (rows, n)
    values, weights : ndarrays of shape (rows, times); the weights are the inverse variances.
    n_channels : how many of the rows are independent.
    """

    A: np.ndarray
    b: np.ndarray
    start: float
    maps: np.ndarray
    times: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    n_channels: int

    @np.errstate(all="ignore")  # a fast mode overflows on the way back
    def onset(self) -> tuple[float, float, float]:
        """Return the likeliest delay, its deviation, and the gap before a jump."""
        times, price = self.times, np.log(np.count_nonzero(self.weights) + 1)
        costs = self._costs()
        first = int(np.argmin(costs))
        if costs[0] <= costs[first] + price:  # Schwarz's criterion
            return 0.0, 0.0, 0.0
        # A jump has a height in each channel, where a crossing has only its time.
        limit = costs[first] + self.n_channels * price
        crossings = [self._crossing(int(k), costs[k]) for k in np.flatnonzero(costs < limit) if k]
        cost, time, k = min(crossings)
        if cost > limit:
            return times[first], 0.0, times[first] - times[first - 1]
        # Those that are less than a deviation worse tell it, or else the slope of the curve does.
        others = np.array([other for own, other, _ in crossings if own < cost + 1])
        slope = np.sqrt(self._sureness(k) @ (self.maps @ self.A @ self._state(time)) ** 2)
        return time, max(np.ptp(others) / 2, 1 / max(slope, 1 / (times[k] - times[k - 1]))), 0.0

    def _costs(self) -> np.ndarray:
        """Return the chi-square if each time were the first of the response, but for a constant."""
        last = min(int(np.searchsorted(self.times, self.start)), len(self.times) - 1)
        costs = np.full(last + 1, np.inf)
        costs[last] = lowest = 0.0
        for k in reversed(range(last)):
            fitted = self._at(self.times[k])
            costs[k] = costs[k + 1] + self.weights[:, k] @ (
                fitted * (fitted - 2 * self.values[:, k])
            )
            if not costs[k] < (lowest := min(lowest, costs[k])) + _HOPELESS:
                break
        return np.nan_to_num(costs, nan=np.inf, posinf=np.inf)

    def _crossing(self, k: int, cost: float) -> tuple[float, float, int]:
        """Find where in the gap before sample k the curve is nearest to zero, and add that cost."""
        weights, (low, high) = self._sureness(k), self.times[k - 1 : k + 1]

        def height(share: float) -> float:
            return float(np.fmin(weights @ self._at(low + share * (high - low)) ** 2, 1e100))

        share = optimize.minimize_scalar(height, bounds=(0, 1), options={"xatol": 1e-12}).x
        share = min((1.0, share), key=height)
        return cost + height(share), low + share * (high - low), k

    def _sureness(self, k: int) -> np.ndarray:
        """Return the inverse variance of the curve before sample k: that of the first samples."""
        weights = self.weights[:, k : k + _FIRST_SAMPLES]
        variances = np.where(weights > 0, 1 / weights, 0).sum(axis=1)
        return np.where(variances > 0, np.count_nonzero(weights, axis=1) / variances, 0)

    def _at(self, time: float) -> np.ndarray:
        return np.clip(self.maps @ self._state(time), -1e100, 1e100)

    def _state(self, time: float) -> np.ndarray:
        return linalg.expm(self.A * (time - self.start)) @ self.b


def _curves(
    system: LQOSystem, observations: Observations, every: list[np.ndarray], times: np.ndarray
) -> list[_Curve]:
    evaluator, parts = KernelEvaluator(system, "time"), []
    for block, weights in zip(observations.blocks, every, strict=True):
        maps = evaluator.row_factor(block.order, block.rows)
        tables = np.zeros((2, maps[..., 0].size, len(times), system.n_inputs))
        for table, x in zip(tables, (block.values, weights), strict=True):
            x = np.moveaxis(x, 1, 3)
            table[:, np.searchsorted(times, block.columns)] = x.reshape(-1, *x.shape[3:])
        parts.append((maps.reshape(-1, system.n_states), *tables))
    maps, values, weights = map(np.concatenate, zip(*parts, strict=True))
    count = min(len(maps), system.n_states)
    curves = []
    for k, start in enumerate(system.delay):
        own = weights[..., k].any(axis=0)  # the times at which this input was sampled
        given = times[own], values[:, own, k], weights[:, own, k]
        curves.append(_Curve(system.A, system.B[:, k], start, maps, *given, count))
    return curves
