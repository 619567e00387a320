"""A rich linear basis from one regression: a long, regularised ARX model.

Its past outputs also predict the disturbance, so colour and feedback do not bias it.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg

from lqoid.fit._records._basis import FASTEST_TURN, Basis, Section, clip_poles
from lqoid.fit._records._problem import Problem
from lqoid.fit._records._regression import factor
from lqoid.fit._records._states import bridged

# The regression's cost grows with the square of its columns, so they, the lags, the rows and the
# combinations of outputs are all bounded. A column needs this many rows.
_MOST_COLUMNS, _MOST_LAGS, _MOST_ROWS, _MOST_OUTPUTS, _ROWS_PER_COLUMN = 512, 100, 50_000, 10, 5
# A row may have this share of its past outputs interpolated, and this share of its present ones.
MOST_BRIDGED, _MOST_MISSING = 0.4, 0.5
# Gram matrices lose what lies below this share of the variance.
_ROUND_OFF = 1e-13
_RIDGES = np.logspace(-13, 2, 31)
# The most states: a basis of more would cost more than the fit that follows.
MOST_STATES = 200
# Hankel values below this share of what the coefficients' errors give, or of the largest, are idle.
_NOISE_SHARE, _LEAST_VALUE = 0.5, 1e-7
# The impulse response is followed for this many times the lags, and at least this many samples.
_HORIZON, _LEAST_HORIZON = 2, 32
# A mode that grows by less than this exponent meanwhile may be a lightly damped one, and is kept.
# The transform is this many times longer, so that little wraps around.
_MOST_GROWTH, _PADDING = 1.0, 16
# A negative pole this large rings at the Nyquist frequency; a smaller one is gone within a sample.
_RINGING = 0.3


def longest_series(problem: Problem) -> list[tuple[np.ndarray, np.ndarray]]:
    """Give the scaled records of the sample time that has the most samples."""
    return [problem.scaled(number) for number in problem.members[_main_part(problem)]]


def main_step(problem: Problem) -> float:
    """Give that sample time, in units of the problem's `dt`."""
    return problem.parts[_main_part(problem)].track.step


def _main_part(problem: Problem) -> int:
    return int(np.argmax([len(part.blocks) for part in problem.parts]))


class Arx:
    """``y[t]`` from the past of u and y, and if `direct` from ``u[t]``.

    Attributes
    ----------
    past_outputs : ndarray of shape (lags, p, p)
    past_inputs : ndarray of shape (lags + 1, p, m), from lag 0
    error : float, the typical standard error of the inputs' coefficients
    """

    def __init__(
        self, series: list[tuple[np.ndarray, np.ndarray]], direct: bool, most_lags: int = _MOST_LAGS
    ) -> None:
        m, p = series[0][0].shape[1], series[0][1].shape[1]
        gram, count, most = lagged_products(series, most_lags)
        now = slice(m, m + p)
        columns = np.r_[0, 1 + np.arange(m * direct), 1 + m + p : len(gram)]
        targets, first = 1 + np.arange(m + p)[now], 1 + m * direct
        square, cross = gram[np.ix_(columns, columns)], gram[np.ix_(columns, targets)]
        own = gram[np.ix_(targets, targets)]
        # The lags are nested, so one factorisation gives the residual of every count.
        parts = linalg.solve_triangular(factor(square)[0], cross, trans="T")
        costs, floor = [], _ROUND_OFF * count * np.eye(p)
        for lags in range(1, most + 1):
            used = parts[: first + lags * (m + p)]
            variances = np.maximum(np.linalg.eigvalsh(own - used.T @ used), floor[0, 0])
            price = 2 * p * len(used) * count / max(count - len(used) - p - 1, 1)
            costs.append(count * np.log(variances).sum() + price)
        lags = 1 + int(np.argmin(costs))
        size = first + lags * (m + p)
        weights, errors = _ridge(square[:size, :size], cross[:size], own.diagonal(), count)
        table = weights[first:].reshape(lags, m + p, p).transpose(0, 2, 1)
        direct_part = weights[1:first].T if direct else np.zeros((p, m))
        self.past_outputs = table[:, :, m:]
        self.past_inputs = np.concatenate([direct_part[None], table[:, :, :m]])
        self.error = float(errors[first:].reshape(lags, m + p, p)[:, :m].min(axis=0).mean())

    def impulse_response(self, count: int) -> np.ndarray:
        """Give `count` samples (count, p, m) after a unit pulse, less the modes that grow fast.

        Such modes sit where the input has no power, and would hide all others.
        """
        length, lags = fft.next_fast_len(_PADDING * count), np.arange(len(self.past_inputs))
        fading = np.exp(-_MOST_GROWTH / count * np.arange(max(count, len(lags))))[:, None, None]
        recursion = np.concatenate([np.eye(self.past_outputs.shape[1])[None], -self.past_outputs])
        poles, zeros = (
            fft.rfft(x * fading[lags], length, axis=0) for x in (recursion, self.past_inputs)
        )
        return fft.irfft(np.linalg.solve(poles, zeros), length, axis=0)[:count] / fading[:count]

    def growth(self) -> float:
        """Give the exponent by which the least stable mode grows in a sample."""
        lags, p, _ = self.past_outputs.shape
        companion = np.eye(lags * p, k=-p)
        companion[:p] = np.hstack(list(self.past_outputs))
        return float(np.log(np.abs(np.linalg.eigvals(companion)).max() + 1e-300))

    def realisation(self) -> tuple[np.ndarray, np.ndarray]:
        """Give a transition matrix and an input matrix, the strongest states first."""
        lags, p, m = len(self.past_outputs), *self.past_inputs.shape[1:]
        half = max(_HORIZON * lags, _LEAST_HORIZON, min(lags * p, MOST_STATES) // m + 1)
        response = self.impulse_response(2 * half + 1)[1:]
        blocks = sliding_window_view(response, half, axis=0)[: half + 1].transpose(0, 1, 3, 2)
        hankel = blocks.reshape((half + 1) * p, half * m)
        left, values, right = linalg.svd(hankel[:-p], full_matrices=False)
        floor = max(_NOISE_SHARE * self.error * np.sqrt(lags * m), _LEAST_VALUE * values[0])
        n = int(np.clip(np.sum(values > floor), 1, min(MOST_STATES, lags * p)))
        roots = np.sqrt(values[:n] + 1e-300)
        transition = (left[:, :n] / roots).T @ hankel[p:] @ (right[:n].T / roots)
        return transition, roots[:, None] * right[:n, :m]


def lagged_products(
    series: list[tuple[np.ndarray, np.ndarray]], most_lags: int
) -> tuple[np.ndarray, int, int]:
    """Give the Gram matrix of 1 and of ``(u, y)`` at lags 0, 1, ...; its rows; and the last lag."""
    width = series[0][0].shape[1] + series[0][1].shape[1]
    lengths = np.array([len(u) for u, _ in series])
    n_known = sum(np.sum(~np.isnan(y).all(axis=1)) for _, y in series)
    most = min(most_lags, _MOST_COLUMNS // width, n_known // (_ROWS_PER_COLUMN * width + 1))
    most = int(max(min(most, lengths @ lengths // (3 * lengths.sum())), 1))
    gram, count = np.zeros((1 + width * (most + 1),) * 2), 0
    is_past_output = np.outer(np.arange(most + 1), np.arange(width) >= series[0][0].shape[1])
    for u, y in series:
        if len(u) <= most:
            continue
        missing = np.isnan(y).mean(axis=1)
        shares = np.convolve(missing, np.ones(most + 1) / (most + 1), "valid")
        is_known = missing[most:] < _MOST_MISSING
        usual = np.median(shares[is_known]) if is_known.any() else 0.0
        is_usable = is_known & ((shares <= MOST_BRIDGED) | (usual > MOST_BRIDGED))
        rows = np.flatnonzero(is_usable)[:: -(-n_known // _MOST_ROWS)]
        signals = bridged(np.hstack([u, np.where(np.isnan(y).all(axis=0), 0.0, y)]))
        windows = sliding_window_view(signals, most + 1, axis=0)[:, :, ::-1].transpose(0, 2, 1)
        for some in np.array_split(rows, 1 + len(rows) * len(gram) // 2**20):
            table = np.ones((len(some), len(gram)))
            table[:, 1:] = windows[some].reshape(len(some), len(gram) - 1)
            if usual > MOST_BRIDGED:
                # Interpolated outputs would give the present one away, so only inputs have a past.
                table[:, 1 + np.flatnonzero(is_past_output)] = 0.0
            gram += table.T @ table
        count += len(rows)
    return gram + 1e-300 * np.eye(len(gram)), max(count, 1), most


def _ridge(
    square: np.ndarray, cross: np.ndarray, totals: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give each output's coefficients and their standard errors, at its likeliest penalty."""
    powers, axes = np.linalg.eigh(square)
    powers, pulls = np.maximum(powers, 0), axes.T @ cross
    shrunk = 1 / (powers + count * _RIDGES[:, None])
    errors = np.maximum(totals - shrunk @ pulls**2, _ROUND_OFF * count)
    costs = count * np.log(errors) - np.log(shrunk * count * _RIDGES[:, None]).sum(axis=1)[:, None]
    best = costs.argmin(axis=0)
    noise = errors[best, np.arange(len(best))] / count
    return axes @ (pulls * shrunk[best].T), np.sqrt(axes**2 @ shrunk[best].T * noise)


def rich_basis(problem: Problem, direct: bool, slowest: float) -> Basis:
    """Give the basis of a long ARX model, with its unstable poles mirrored."""
    step = main_step(problem)
    transition, B = Arx(compressed(longest_series(problem)), direct).realisation()
    multipliers, vectors = np.linalg.eig(transition)
    multipliers, duals = multipliers.astype(complex), np.linalg.pinv(vectors)
    poles = np.log(np.where(multipliers == 0, 1e-300, multipliers)) / step
    is_real = multipliers.imag == 0
    mirrored = clip_poles(-np.abs(poles.real) + 1j * poles.imag * ~is_real, slowest)
    B = B if B.any() else np.ones(B.shape)
    basis = Basis.from_pair(((vectors * mirrored) @ duals).real, B, slowest).bounded()
    for k in np.flatnonzero(is_real & (multipliers.real < -_RINGING)):
        direction, turn = (duals[k] @ B).real, FASTEST_TURN / step
        direction = direction / (np.linalg.norm(direction) + 1e-300)
        damping = min(-mirrored[k].real / turn, 1.0)
        basis = basis.extended(Section.resonant(turn, damping, direction), slowest)
    return Basis(basis.A, basis.B, slowest).bounded()


def compressed(series: list[tuple[np.ndarray, np.ndarray]]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Replace many outputs by their leading combinations, and leave out those that repeat."""
    if series[0][1].shape[1] == 1:
        return series
    whole = [bridged(np.where(np.isnan(y).all(axis=0), 0.0, y)) for _, y in series]
    powers, axes = np.linalg.eigh(sum(y.T @ y for y in whole))
    kept = axes[:, powers > _ROUND_OFF * powers[-1]][:, -_MOST_OUTPUTS:]
    mixed = [y @ kept / np.sqrt(len(powers) / kept.shape[1]) for y in whole]
    for (_, y), own in zip(series, mixed, strict=True):
        own[np.isnan(y).mean(axis=1) > _MOST_MISSING] = np.nan
    return [(u, own) for (u, _), own in zip(series, mixed, strict=True)]
