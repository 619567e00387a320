"""The model of the noise on records: a vector autoregression of the simulation's residual.

The noise adds to the output after the square, so a forecast is the simulation plus a forecast of
the residual. That is regressed on its own past by least squares, and the criterion of Hannan and
Quinn chooses the lags of each output.

No mean is taken off. An observer does not know by how much a record's offset differs from the
model's, so that is one more slow disturbance which it must learn to follow.
"""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import linalg

from lqoid.data import WARMUP, match_channels, segments
from lqoid.estimator._record_score import scored_outputs, without_fills, without_spikes
from lqoid.fit import Result
from lqoid.samples import Segment
from lqoid.system import LQOSystem, NoiseModel

# Sample times this close have the same noise, as when they come from rounded time stamps.
SAME_RATE = 0.01
# An observer's step takes one product for each output and regressor.
_MOST_LAGS, _MOST_REGRESSORS = 32, 256
_ROWS_A_REGRESSOR = 10
# More rows would improve a forecast by under a percent.
_ENOUGH_ROWS = 20_000
# With gaps, each regressor costs rows. This share of them must remain.
_ROWS_KEPT = 0.25
# Outputs are regressed together on the rows that they share, if those are this share of their own.
_ROWS_SHARED = 0.7
# White noise of this share of the output's spread is assumed on top. The residual of exact records
# is smooth, and to extrapolate it would amplify the noise of any real measurement.
_FLOOR = 1e-6
# After this many of its slowest time constants, a model has forgotten a missing input.
_FORGOTTEN = 4
# A correction has twice the taps of `discretize`, and is fitted where causality adds this share to
# the residual's variance. It assumes white noise of this share on the inputs, which bounds its gain
# outside their band.
_TAPS, _LOSS, _INPUT_FLOOR = 16, 0.1, 1e-4


def with_noise(result: Result, records: xr.Dataset) -> Result:
    """Give the result's system the model of its noise on the training records.

    It holds at the sample time that most of their outputs have. An unstable system gets none.
    """
    system = result.system
    if not system.is_stable:
        return result
    records = without_spikes(without_fills(records)[0], result.bad_samples)
    y, simulated = scored_outputs(system, records)
    parts = on_grid(system, records, y - simulated)
    counts = [(part.dt, np.isfinite(part.y).sum()) for part in parts]
    rates = {dt: sum(n for x, n in counts if abs(x / dt - 1) <= SAME_RATE) for dt, _ in counts}
    if not any(rates.values()):
        return result
    dt = max(rates, key=rates.__getitem__)
    parts = [part for part in parts if abs(part.dt / dt - 1) <= SAME_RATE]
    residuals = _where_inputs_tell(system, parts)
    correction = None
    if system.hold == "bandlimited":
        residuals, correction = _of_causal_model(system, parts, residuals)
    spreads = np.ma.masked_invalid(y).std(axis=(0, 1)).filled(0)
    noise = NoiseModel(dt, *autoregression(residuals, _FLOOR * spreads), correction)
    return replace(result, system=system.replace(noise=noise))


def on_grid(system: LQOSystem, records: xr.Dataset, values: np.ndarray) -> list[Segment]:
    """Cut records into even stretches, with any `values` (n_records, nt, k) in the place of y."""
    inputs = {
        name: match_channels(records[name], "input", system.input_labels, system.n_inputs)
        for name in ("u", WARMUP)
        if name in records
    }
    bare = xr.Dataset(inputs).reset_coords(drop=True)  # a lone channel's label is no dimension
    return segments(bare.assign(y=(("record", "time", "output"), values)))


def bridged(u: np.ndarray, hold: str) -> np.ndarray:
    """Fill the missing inputs of a stretch (nt, m), as the hold would."""
    rows, filled = np.arange(len(u)), u.copy()
    for column in filled.T:
        known = np.flatnonzero(~np.isnan(column))
        latest = known[np.searchsorted(known, rows, side="right") - 1]
        column[:] = np.interp(latest if hold == "zero" else rows, known, column[known])
    return filled


def _where_inputs_tell(system: LQOSystem, parts: list[Segment]) -> list[np.ndarray]:
    """Leave out the residuals in the wake of a missing input or a pause, if most others remain."""
    memory = (system.delay.max() + _FORGOTTEN / -system.poles.real.max()) / parts[0].dt
    kept = []
    for before, part in zip([None, *parts], parts, strict=False):
        rows, is_lost = np.arange(len(part.u)), np.isnan(part.u).any(axis=1)
        is_lost[0] = before is not None and before.record == part.record
        since = rows - np.maximum.accumulate(np.where(is_lost, rows, -np.inf))
        kept.append(np.where(since[:, None] > memory, part.y, np.nan))
    everything = [part.y for part in parts]
    left, total = (np.isfinite(np.vstack(x)).sum(axis=0) for x in (kept, everything))
    return kept if np.all(left >= _ROWS_KEPT * total) else everything


def _of_causal_model(
    system: LQOSystem, parts: list[Segment], residuals: list[np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Return the residuals of the predictor under the band-limited hold, and its correction.

    The hold reads later inputs, and `discretize` does without them as suits a white input. For any
    other the past tells more of them, which a FIR filter recovers.
    """
    discrete, losses, lagged = system.discretize(parts[0].dt), [], []
    for part in parts:
        u, rows = bridged(part.u, system.hold), np.arange(len(part.u))
        exact = system.simulate(u, discrete.dt * rows, x0="steady")
        losses.append((exact - discrete.simulate(u, x0="steady")).reshape(len(u), -1))
        earlier = rows[:, None, None] - np.arange(_TAPS)[:, None] - discrete.delay_steps
        lagged.append(u[np.maximum(earlier, 0), np.arange(u.shape[1])])
    own, loss, past = np.vstack(residuals), np.vstack(losses), np.vstack(lagged)
    gains = np.zeros((_TAPS, system.n_outputs, system.n_inputs))
    for output, rows in enumerate(np.isfinite(own).T):
        left, lost = own[rows, output], loss[rows, output]
        taps = min(_TAPS, len(left) // (_ROWS_A_REGRESSOR * system.n_inputs))
        if taps and lost @ lost > _LOSS * (left @ left):
            X = past[rows, :taps].reshape(len(left), -1)
            sizes = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf)
            X = X / sizes
            gram = X.T @ X + len(X) * _INPUT_FLOOR**2 * np.eye(len(sizes))
            found = linalg.lstsq(gram, X.T @ (left + lost))[0] / sizes
            gains[:taps, output] = found.reshape(taps, -1)
    triples = zip(residuals, losses, lagged, strict=True)
    corrected = [left + lost - np.einsum("tjm,jpm->tp", u, gains) for left, lost, u in triples]
    return corrected, gains if gains.any() else None


def autoregression(residuals: list[np.ndarray], floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients (lags, p, p) and the covariance (p, p) of one that does not grow.

    Parameters
    ----------
    residuals : list of ndarrays of shape (nt, p)
        Evenly sampled stretches. NaN is a missing value.
    floor : ndarray of shape (p,)
        The standard deviation of a white noise that the coefficients must also put up with.
    """
    p = len(floor)
    gap = np.full((_MOST_LAGS, p), np.nan)
    v = np.vstack([x for stretch in residuals for x in (gap, stretch)])
    sizes = np.hypot(np.sqrt(np.nansum(v**2, 0) / np.maximum(np.isfinite(v).sum(0), 1)), floor)
    sizes[sizes == 0] = 1
    v, ridge = v / sizes, np.maximum(floor / sizes, _FLOOR) ** 2
    lags = max(min(_MOST_LAGS, _MOST_REGRESSORS // p), 1)
    rows = np.flatnonzero(np.isfinite(v).any(axis=1))
    if len(rows) > _ENOUGH_ROWS:  # at random, since a stride could lock onto a period
        rows = np.sort(np.random.default_rng(0).choice(rows, _ENOUGH_ROWS, replace=False))
    now, past = v[rows], np.hstack([v[rows - lag] for lag in range(1, lags + 1)])

    gains, left = np.zeros((p, lags * p)), np.flatnonzero(np.isfinite(now).any(axis=0))
    while len(left):
        left = left[np.argsort(np.isnan(now[:, left]).sum(axis=0), kind="stable")]
        own = np.isfinite(now[:, left[0]])
        group, shared = _known_together(now[:, left], own, _ROWS_SHARED, 0)
        gains[left[group]] = _regressed(past[shared], now[shared][:, left[group]], ridge)
        left = np.delete(left, group)

    coefficients = _bounded(gains.reshape(p, lags, p).transpose(1, 0, 2))
    gains = np.hstack([np.zeros((p, 0)), *coefficients])
    past = past[:, : gains.shape[1]]
    innovations = now - np.nan_to_num(past) @ gains.T
    innovations[np.isnan(past).astype(float) @ (gains != 0).T > 0] = np.nan
    covariance = _covariance(innovations, np.count_nonzero(gains, axis=1))
    return coefficients * sizes[:, None] / sizes, covariance * np.outer(sizes, sizes)


def _known_together(
    table: np.ndarray, rows: np.ndarray, share: float, rows_each: int
) -> tuple[list[int], np.ndarray]:
    """Take columns in turn, but for those that would leave too few of the `rows` complete.

    Of an output that is measured at every fifth sample, this takes every fifth lag.
    """
    columns: list[int] = []
    least = share * rows.sum()
    for column, is_known in enumerate(np.ascontiguousarray(np.isfinite(table).T)):
        if np.count_nonzero(rows & is_known) >= max(least, rows_each * (len(columns) + 1)):
            columns.append(column)
            rows = rows & is_known
    return columns, rows


def _regressed(past: np.ndarray, now: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """Return the gains (k, lags * p) from `past` (nt, lags * p) to `now` (nt, k)."""
    p, gains = len(ridge), np.zeros((now.shape[1], past.shape[1]))
    found, rows = _known_together(past, np.ones(len(past), bool), _ROWS_KEPT, _ROWS_A_REGRESSOR)
    if not found:
        return gains
    columns, count = np.array(found), rows.sum()

    def projected(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        X = past[np.ix_(rows, columns)]
        root = linalg.cholesky(X.T @ X + len(X) * np.diag(ridge[columns % p]), lower=True)
        return root, linalg.solve_triangular(root, X.T @ now[rows], lower=True)

    # The factor of the first regressors is a corner of that of all, so one serves every order.
    explained = np.cumsum(np.pad(projected(rows, columns)[1] ** 2, ((1, 0), (0, 0))), axis=0)
    orders = np.r_[0, 1 + np.flatnonzero(np.diff(columns // p)), len(columns)]
    squares = np.maximum(np.sum(now[rows] ** 2, axis=0) - explained[orders], count * _FLOOR**2)
    criterion = count * np.log(squares) + 2 * np.log(np.log(count)) * orders[:, None]
    chosen = orders[criterion.argmin(axis=0)]
    if chosen.any():  # fewer lags leave more rows complete
        used = columns[: chosen.max()]
        root, parts = projected(np.isfinite(past[:, used]).all(axis=1), used)
        parts[np.arange(len(used))[:, None] >= chosen] = 0
        gains[:, used] = linalg.solve_triangular(root.T, parts).T
    return gains


def _bounded(coefficients: np.ndarray) -> np.ndarray:
    """Drop the unused lags of (lags, p, p), and draw all roots in until none is beyond 1."""
    lags = np.flatnonzero(coefficients.any(axis=(1, 2))).max(initial=-1) + 1
    if not lags:
        return coefficients[:0]
    top = np.hstack([*coefficients[:lags]])
    companion = np.vstack([top, np.eye(top.shape[1] - len(top), top.shape[1])])
    radius = np.abs(linalg.eigvals(companion)).max() * (1 + _FLOOR)
    return coefficients[:lags] / max(radius, 1) ** np.arange(1, lags + 1)[:, None, None]


def _covariance(innovations: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Return the covariance on new records, from (nt, p) with NaN and `fitted` gains each."""
    known, e = np.isfinite(innovations).astype(float), np.nan_to_num(innovations)
    counts, squares = np.maximum(known.sum(axis=0), 1), e.T**2 @ known
    correlations = e.T @ e / np.maximum(np.sqrt(squares * squares.T), np.finfo(float).tiny)
    # Correlations from different rows need not agree with each other.
    values, vectors = linalg.eigh(correlations)
    root = vectors * np.sqrt(np.maximum(values, 0))
    root /= np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1)
    # Akaike's final prediction error.
    root *= np.sqrt(squares.diagonal() / counts * (counts + fitted) / (counts - fitted))[:, None]
    return root @ root.T
