"""Records laid out in blocks, so that the states of a trial basis cost one matrix product."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

BLOCK = 16
_LAGS = np.subtract.outer(np.arange(BLOCK + 1), np.arange(BLOCK)).T
NEGLIGIBLE = 1e-14
# A pulse response is followed until its flow falls to this. It only steers steps, so it may be cut
# early.
_PULSE_FADED = 1e-4
# A slope and a variance from no more than this many known samples would be mostly chance.
_FEW_PAIRS = 10
# An interpolated input has at least this variance, since its inverse is a weight.
_LEAST_VARIANCE = 1e-12


class Stepper:
    """The exact map from the inputs of a block, and its first state, to all its states.

    With a linear hold the recursion runs on ``z = x - lead u``, which needs no later input.
    """

    def __init__(self, A: np.ndarray, B: np.ndarray, step: float, hold: str) -> None:
        n, m = B.shape
        # It moves the state, the input and the input's change over a step.
        self.generator = generator = np.zeros((n + 2 * m, n + 2 * m))
        generator[:n, :n], generator[:n, n : n + m] = step * A, step * B
        generator[n : n + m, n + m :] = np.eye(m)
        flow = linalg.expm(generator)[:n]
        self.lead = flow[:, n + m :] * (hold == "linear")
        self.powers = powers = np.empty((BLOCK + 1, n, n))
        powers[0], powers[1] = np.eye(n), flow[:, :n]
        done = 1
        while done < BLOCK:
            powers[done + 1 : 2 * done + 1] = _flushed(powers[1 : done + 1] @ powers[done])
            done *= 2
        self._kick = flow[:, n : n + m] + (powers[1] - powers[0]) @ self.lead
        # The pulse response at lags 0 to BLOCK, then zeros for the negative lags to index.
        pulse = np.zeros((2 * BLOCK + 1, n, m))
        pulse[0], pulse[1 : BLOCK + 1] = self.lead, powers[:-1] @ self._kick
        forced = pulse[_LAGS].transpose(2, 0, 3, 1).reshape(n, BLOCK * m, BLOCK + 1)
        self.to_end = forced[:, :, -1].T.copy()
        self.within = np.concatenate([forced[:, :, :-1], powers[:-1].transpose(1, 2, 0)], axis=1)

    def memory(self, most: int) -> int:
        """Give a count of blocks within which any state vanishes, or else `most`."""
        count, leap = 1, self.powers[-1]
        while count < most and np.abs(leap).max() > NEGLIGIBLE:
            count, leap = 2 * count, _flushed(leap @ leap)
        return min(count, most)

    def leaps(self, most: int, negligible: float) -> np.ndarray:
        """Give the flows over 0, 1, 2, ... blocks: `most` of them, or until they vanish."""
        leaps, leap = self.powers[:1], self.powers[-1]
        while len(leaps) < most and np.abs(leap).max() > negligible:
            leaps, leap = np.concatenate([leaps, _flushed(leaps @ leap)]), _flushed(leap @ leap)
        return leaps[:most]

    def pulse_response(self, most: int) -> np.ndarray:
        """Give the states (lags, n, m) after one unit sample, for up to `most` blocks."""
        later = self.leaps(most, _PULSE_FADED)[:, None] @ (self.powers[:-1] @ self._kick)
        return np.concatenate([self.lead[None], later.reshape(-1, *self.lead.shape)])


class Track:
    """Records with one sample time, each padded to whole blocks, end to end.

    A missing input is interpolated, and `gaps` lists it as an index into the flattened inputs.
    """

    def __init__(self, records: Sequence[tuple[np.ndarray, np.ndarray]], step: float) -> None:
        self.step = step
        self.n_inputs = records[0][0].shape[1]
        self._inputs = np.vstack([_in_blocks(bridged(u), 0.0) for u, _ in records])
        self.outputs = np.vstack([_in_blocks(y, np.nan) for _, y in records])
        self.gaps = np.flatnonzero(np.isnan(np.vstack([_in_blocks(u, 0.0) for u, _ in records])))
        counts = np.array([-(-len(u) // BLOCK) for u, _ in records])
        self.first = np.cumsum(counts) - counts
        self.record = np.repeat(np.arange(len(records)), counts)
        self.position = np.arange(counts.sum()) - self.first[self.record]
        self.longest = int(counts.max())
        self.gap_variances = self._predict_gaps()

    def inputs(self, fills: np.ndarray) -> np.ndarray:
        """Give the inputs (blocks, BLOCK * m), with `fills` added to the interpolated ones."""
        if not fills.size:
            return self._inputs
        inputs = self._inputs.copy()
        inputs.reshape(-1)[self.gaps] += fills
        return inputs

    def _predict_gaps(self) -> np.ndarray:
        """Scale each interpolated input as suits the known ones, and give its error variance.

        The neighbours of a white input, for one, say nothing about it.
        """
        u = self._inputs.reshape(-1, self.n_inputs).copy()
        u.reshape(-1)[self.gaps] = np.nan
        rows, channels = np.divmod(self.gaps, self.n_inputs)
        variances = np.ones(len(rows))
        for channel in np.unique(channels):
            signal, own = u[:, channel], np.flatnonzero(channels == channel)
            known = np.flatnonzero(~np.isnan(signal))
            after = np.searchsorted(known, rows[own])
            reaches = (known[after] - known[after - 1]) // 2
            for reach in np.unique(reaches):
                between = (signal[: -2 * reach] + signal[2 * reach :]) / 2
                pairs = np.column_stack([between, signal[reach:-reach]])
                between, actual = pairs[~np.isnan(pairs).any(axis=1)].T
                if len(actual) > _FEW_PAIRS:
                    alike = own[reaches == reach]
                    slope = np.clip(between @ actual / (between @ between + 1e-300), 0, 1)
                    self._inputs.reshape(-1)[self.gaps[alike]] *= slope
                    variances[alike] = np.mean((actual - slope * between) ** 2) + _LEAST_VARIANCE
        return variances


def scan(values: np.ndarray, linked: np.ndarray, flow: np.ndarray) -> None:
    """Run ``values[k] += values[k - 1] @ flow`` wherever `linked[k]`, in place, by halving."""
    if len(values) < 2 or np.abs(flow).max() < NEGLIGIBLE or not linked.any():
        return

    def flown(rows: np.ndarray) -> np.ndarray:
        return (rows.reshape(-1, len(flow)) @ flow).reshape(rows.shape)

    odd = values[1::2] + linked[1::2] * flown(values[:-1:2])
    scan(odd, linked[1::2] & linked[:-1:2], _flushed(flow @ flow))
    values[1::2] = odd
    values[2::2] += linked[2::2] * flown(odd[: (len(values) - 1) // 2])


def _flushed(flow: np.ndarray) -> np.ndarray:
    """Zero what has decayed to nothing: arithmetic on subnormal numbers is very slow."""
    return np.where(np.abs(flow) < 1e-40, 0.0, flow)


def _in_blocks(values: np.ndarray, filler: float) -> np.ndarray:
    """Give (nt, channels) as (blocks, BLOCK * channels)."""
    tail = np.full((-len(values) % BLOCK, values.shape[1]), filler)
    return np.vstack([values, tail]).reshape(-1, BLOCK * values.shape[1])


def bridged(u: np.ndarray) -> np.ndarray:
    """Interpolate the missing values of (nt, m) along lines."""
    steps, known = np.arange(len(u)), ~np.isnan(u)
    if known.all():
        return u
    return np.column_stack(
        [np.interp(steps, steps[mask], c[mask]) for c, mask in zip(u.T, known.T, strict=True)]
    )
