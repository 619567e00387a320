"""The model of the noise on the output, and its forecasts."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from lqoid.system import _checks

# A root this close to the unit circle is on it: a double root is found to about 1e-8.
_ON_CIRCLE = 1e-6
# A matrix of correlations may miss being symmetric and semidefinite by this much.
_COVARIANCE_RTOL = 1e-8
# Sample times this close are the same, as when one is typed from the six digits of a repr.
_DT_RTOL = 1e-5
# In a long gap, a variance that changes by less than this share in a step has settled.
_SETTLED = 1e-13


class NoiseModel:
    """The disturbance of a model's output, as a vector autoregression.

    The disturbance v is the measured output less the noise-free one. It follows
    ``v[k] = coefficients[0] v[k-1] + coefficients[1] v[k-2] + ... + e[k]``, where the innovations e
    are white. A fit to records estimates it, as ``rom_.noise``. Each parameter becomes a read-only
    attribute, of the full shape below.

    Parameters
    ----------
    dt : float
        The sample time in seconds. The model holds at no other.
    coefficients : array_like of shape (lags, p, p), or (lags,) for one output
        There may be no lags. The disturbance may wander like a random walk, but must not grow
        exponentially.
    covariance : array_like of shape (p, p), or float for one output
        That of the innovations. It may be singular, or zero.
    correction : array_like of shape (taps, p, m), optional
        For the band-limited hold, which depends on later inputs. A predictor lacks those, and adds
        ``correction[0] u[k] + correction[1] u[k-1] + ...`` to make up for them, behind its
        `delay_steps`. A fit finds this filter for inputs like the recorded ones.

    Examples
    --------
    >>> NoiseModel(0.1, [0.9], 0.01)
    NoiseModel(1 output, 1 lag, dt=0.1)
    """

    def __init__(
        self, dt: float, coefficients: Any, covariance: Any, correction: Any = None
    ) -> None:
        self.dt = _checks.sample_time(dt)
        self.covariance = _checked_covariance(covariance)
        self.coefficients = _checked_coefficients(coefficients, len(self.covariance))
        self.covariance.flags.writeable = self.coefficients.flags.writeable = False
        self.correction = _checked_correction(correction, len(self.covariance))
        if self._radius > 1 + _ON_CIRCLE:
            raise ValueError(
                "The coefficients make the disturbance grow without bound: a root of the "
                f"autoregression has the modulus {self._radius:.7g}, and none may exceed 1."
            )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError("A NoiseModel is read-only: make a new one.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: vars(self)[name] for name in ("dt", "coefficients", "covariance", "correction")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        NoiseModel.__init__(self, **state)

    def __repr__(self) -> str:
        lags, p, _ = self.coefficients.shape
        outputs = f"{p} output{'s' * (p != 1)}"
        return f"NoiseModel({outputs}, {lags} lag{'s' * (lags != 1)}, dt={self.dt:.6g})"

    def _holds_at(self, dt: float) -> bool:
        return abs(dt - self.dt) <= _DT_RTOL * self.dt

    def _forecast(self, residuals: np.ndarray, horizon: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Forecast each ``v[k]`` from the `residuals` (nt, p) up to ``k - horizon``.

        As in a stream, its own forecast stands in for a NaN, and zero for all before the start.
        Return the forecasts (nt, p), and the standard deviations (nt, p) of their errors. These
        take the disturbance to have been running unobserved before the start.
        """
        nt, p = residuals.shape
        if horizon < 1 or p != len(self.covariance):
            raise ValueError(
                f"The horizon must be at least 1, and the residuals need {len(self.covariance)} "
                f"columns; got {horizon} and {p}."
            )
        horizon, missing = min(horizon, nt), np.isnan(residuals)
        gains, variance = self._unforeseen(horizon)
        filled, forecast = self._filled(residuals, missing), np.zeros((nt, p))
        for lag, gain in enumerate(np.hsplit(gains, len(gains.T) // p), horizon):
            forecast[lag:] += np.dot(filled[: max(nt - lag, 0)], gain.T)
        unobserved = np.tile(np.sum(gains @ self._stationary * gains, axis=1), (horizon, 1))
        inherited = np.vstack([unobserved, self._inherited(missing[: nt - horizon], gains)])
        return forecast, np.sqrt(variance + np.maximum(inherited, 0))

    def _unforeseen(self, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a forecast's gains (p, lags * p), and the variance (p,) of what is yet to come."""
        p = len(self.covariance)
        gains, variance = np.eye(p, len(self._companion)), np.zeros(p)
        for _ in range(horizon):
            variance += np.sum(gains[:, :p] @ self.covariance * gains[:, :p], axis=1)
            gains = gains @ self._companion
        return gains, np.maximum(variance, 0)

    def _filled(self, residuals: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Put the one-step forecast in the place of each missing value."""
        lags, p = len(self._lagged), len(self.covariance)
        padded = np.vstack([np.zeros((lags, p)), residuals])
        flat, oldest_first = padded.reshape(-1), np.hstack([*self._lagged[::-1]])
        for index in np.flatnonzero(missing).tolist():
            row, output = divmod(index, p)
            flat[index + lags * p] = oldest_first[output].dot(flat[row * p : (row + lags) * p])
        return padded[lags:]

    def _inherited(self, missing: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Return the variance (nt, p) that the stand-ins up to each row pass through `gains`.

        It ends once all lags have been measured, so each cluster of gaps starts afresh.
        """
        lags, variance = len(self._lagged), np.zeros(missing.shape)
        rows = np.r_[-1, np.flatnonzero(missing.any(axis=1))]
        breaks = np.flatnonzero(np.diff(rows) > lags)
        starts, stops = rows[np.r_[0, breaks + 1]], rows[np.r_[breaks, -1]] + lags
        variance[: stops[0]] = self._through_gaps(missing[: stops[0]], gains, self._stationary)
        by_pattern, known = {}, np.zeros_like(self._companion)
        for start, stop in zip(starts[1:].tolist(), stops[1:].tolist(), strict=True):
            if (key := missing[start:stop].tobytes()) not in by_pattern:
                by_pattern[key] = self._through_gaps(missing[start:stop], gains, known)
            variance[start:stop] = by_pattern[key]
        return variance

    def _through_gaps(self, missing: np.ndarray, gains: np.ndarray, P: np.ndarray) -> np.ndarray:
        """Follow the covariance P of the errors in the latest values, newest first, row by row."""
        p, variance, k = len(gains), np.empty(missing.shape), 0
        changes = np.r_[1 + np.flatnonzero((missing[1:] != missing[:-1]).any(axis=1)), len(missing)]
        for stop in changes.tolist():
            while k < stop:
                # A measured value has no error; a missing one has that of its forecast.
                before, P, weights = P, np.empty_like(P), self._companion[:p] * missing[k, :, None]
                cross = weights.dot(before)
                P[p:, p:], P[:p, p:], P[p:, :p] = before[:-p, :-p], cross[:, :-p], cross[:, :-p].T
                P[:p, :p] = (
                    cross.dot(weights.T) + self.covariance * missing[k] * missing[k, :, None]
                )
                is_settled = stop - k > len(P) and np.allclose(P, before, _SETTLED, 0)
                after = stop if is_settled else k + 1
                variance[k:after], k = (gains.dot(P) * gains).sum(axis=1), after
        return variance

    @cached_property
    def _lagged(self) -> np.ndarray:
        """The coefficients, with one lag of zeros if there is none."""
        return self.coefficients if len(self.coefficients) else 0 * self.covariance[None]

    @cached_property
    def _companion(self) -> np.ndarray:
        """The step of ``[v[k], v[k-1], ...]`` without innovations."""
        top = np.hstack([*self._lagged])
        return np.vstack([top, np.eye(top.shape[1] - len(top), top.shape[1])])

    @cached_property
    def _radius(self) -> float:
        return float(np.abs(linalg.eigvals(self._companion)).max())

    @cached_property
    def _stationary(self) -> np.ndarray:
        """The covariance of ``[v[k], v[k-1], ...]``. That of a random walk is only very large."""
        p, sizes = len(self.covariance), np.sqrt(self.covariance.diagonal())
        sizes = np.resize(np.where(sizes > 0, sizes, sizes.max() or 1), len(self._companion))
        step = self._companion * sizes / sizes[:, None] / max(1, self._radius + _ON_CIRCLE)
        source = np.pad(self.covariance, (0, len(step) - p)) / sizes / sizes[:, None]
        return linalg.solve_discrete_lyapunov(step, source, "bilinear") * sizes * sizes[:, None]


def checked_noise(noise: Any, p: int, m: int) -> NoiseModel | None:
    """Return the `noise` of a model with p outputs and m inputs."""
    if noise is not None and not isinstance(noise, NoiseModel):
        raise TypeError(f"noise must be a lqoid.NoiseModel or None, got {type(noise).__name__}.")
    if noise is not None and len(noise.covariance) != p:
        raise ValueError(f"noise must have the model's {p} output(s), got {noise!r}.")
    if noise is not None and noise.correction is not None and noise.correction.shape[2] != m:
        raise ValueError(
            f"The noise's correction must have the model's {m} input(s), got the shape "
            f"{noise.correction.shape}."
        )
    return noise


def _checked_correction(value: Any, p: int) -> np.ndarray | None:
    if value is None:
        return None
    taps = _checks.finite_array(value, "correction")
    if taps.ndim != 3 or taps.shape[1] != p or not taps.size:
        raise ValueError(f"correction must have shape (taps, {p}, m), got {taps.shape}.")
    taps.flags.writeable = False
    return taps


def _checked_covariance(value: Any) -> np.ndarray:
    covariance = np.atleast_2d(_checks.finite_array(value, "covariance"))
    if covariance.shape != (len(covariance),) * 2 or not covariance.size:
        raise ValueError(f"covariance must have shape (p, p), got {np.shape(value)}.")
    sizes = np.sqrt(np.abs(covariance.diagonal()))
    scale = np.where(sizes > 0, sizes, 1)
    correlations = covariance / scale / scale[:, None]
    flaw = max(np.abs(correlations - correlations.T).max(), -linalg.eigvalsh(correlations)[0])
    if flaw > _COVARIANCE_RTOL or covariance[sizes == 0].any():
        raise ValueError("covariance must be symmetric and positive semidefinite.")
    return (covariance + covariance.T) / 2


def _checked_coefficients(value: Any, p: int) -> np.ndarray:
    coefficients = _checks.finite_array(value, "coefficients")
    if coefficients.ndim == 1 and (p == 1 or not coefficients.size):
        return coefficients.reshape(-1, p, p)
    if coefficients.shape[1:] != (p, p):
        raise ValueError(
            f"coefficients must have shape (lags, {p}, {p}) to match the covariance, "
            f"got {coefficients.shape}."
        )
    return coefficients
