"""The variance of the noise on readings of a power, and its correlation along the lines.

What a model misses is smooth, so the noise is read from the second differences of the residual.
That fails on a steep slope, and at a peak that is hardly wider than a line. So the variance is a
function of the power with few parameters, times a slow trend. It is fitted by the likelihood of
Student's t, to which such places are outliers. Arrays are (outputs, lines).

A spectral window correlates neighbouring lines. Their differences then grow with the lag, and level
off where the correlation ends, as a variogram does. Those of a misfit go on growing.
"""

from functools import cache

import numpy as np

from lqoid.samples import PowerSamples, spread

_TAPS, _TINY = np.array([1, -2, 1]), np.finfo(float).tiny ** 0.25
# The degrees of freedom of that t, and the steps towards its scale.
_FREEDOM, _SCALE_STEPS = 4.0, 3
# A level is the mean of the squares below this many times that scale: four Gaussian deviations.
_TRIMMED = 24.0
# The function of the power is chosen among this many floors, on about this many lines.
_FLOORS, _PROBE = 12, 600
# A floor is a parameter, and must gain this much in the deviance.
_PRICE = 6.0
# The trend has between so many windows, of at least so many independent lines.
_FEWEST_WINDOWS, _WINDOWS, _WINDOW_LINES = 3, 32, 32
# The variance of their log levels must exceed the first number, below which weights hardly matter,
# and the second over the lines of one, which is twice that of chance.
_MATERIAL, _BY_CHANCE = 0.1, 10.0
# No level is over this many times their median, or a crowd of narrow modes would pass for noise.
_UNEVEN = 30
# The lags reach beyond a Hann window under eightfold zero-padding. Each takes so many lines.
_LAGS, _LINES_A_LAG = (1, 2, 3, 4, 6, 8, 12, 16, 24), 25
# The differences have levelled off if twice the lag raises their variance by less than this factor,
# or by less than exp of the second number over the root of the count, which is chance.
_LEVELLED, _CHANCE = 1.4, 6.5
# A correlation ends within this many of the shorter runs of one sign of the curvature.
_RUNS_A_LAG = 4
# The steps of an even grid differ by less than this factor, even if a file has rounded them.
_EVEN = 1.2
# Readings were rounded if over this share of them repeat a neighbour.
_REPEATED = 0.1


def estimate_variances(
    samples: PowerSamples, residual: np.ndarray, sizes: np.ndarray, good: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the variances at powers of these `sizes`, and the sum of the lines' correlations."""
    rounding, peaks = rounding_variances(samples), sizes.max(axis=1, keepdims=True)
    residual, sizes, values = residual / peaks, sizes / peaks, samples.values / peaks
    # Equal readings have no differences to show their noise.
    repeats = (rounding > 0) & (np.diff(values, prepend=np.nan) == 0)
    lines, stated = [np.flatnonzero(x) for x in good & ~repeats], samples.variances
    if samples.averages is not None:
        stated = sizes**2 / np.maximum(samples.counts, 1)
    if stated is None:
        outputs = zip(residual, values, sizes, rounding / peaks**2, lines, strict=True)
        shapes = np.array([_shape(*x) for x in outputs])
    else:
        shapes = stated / stated.max(axis=1, keepdims=True)

    @cache
    def ratios(lag: int) -> list[np.ndarray]:
        return [_ratios(*x, lag) for x in zip(residual, shapes, lines, strict=True)]

    @cache
    def log_level(lag: int) -> float:
        return float(np.mean(np.log([_level(x) for x in ratios(lag)])))

    limit = max(np.log(_LEVELLED), _CHANCE / np.sqrt(good.sum() + 1))
    lags = (x for x in _possible_lags(samples) if log_level(2 * x) - log_level(x) < limit)
    lag = next(lags, 1)
    inflation = _inflation(lag, np.exp(log_level(lag) - log_level(1)))
    for shape, own, places in zip(shapes, ratios(lag), lines, strict=True):
        shape *= (
            _trend(own, places[lag:-lag], inflation, len(shape)) if stated is None else _level(own)
        )
    return np.maximum(peaks**2 * shapes, rounding), inflation


def _shape(
    residual: np.ndarray,
    values: np.ndarray,
    sizes: np.ndarray,
    least: np.ndarray,
    lines: np.ndarray,
) -> np.ndarray:
    """Return the likeliest variances of one output, but for a factor. Its largest size is 1.

    The noise is proportional to the power, or added to it, or added to z before the squaring; or
    the first with one of the others as its floor. Rounding gives it the `least` variances.
    """
    if len(lines) < len(_TAPS):
        return sizes**2
    triples = _triples(lines, 1)
    order = np.argsort(-sizes[triples[1]])
    # The few lines on the peaks tell most about the proportional part.
    ranks = np.geomspace(1, len(order), _PROBE // 4).astype(int) - 1
    triples = triples[:, order[np.union1d(spread(len(order), _PROBE), ranks)]]
    # On a steep slope, the logarithm of the readings may be smoother than the residual.
    bends = _TAPS @ np.log(np.where(values > 0, values, np.nan))[triples]
    bends = bends**2 * (_TAPS**2 @ values[triples] ** 2) / (_TAPS @ _TAPS)
    squares = np.maximum(
        np.fmin((_TAPS @ residual[triples]) ** 2, bends), _TAPS**2 @ least[triples]
    )

    lowest, *floors = min(sizes.min(), 1 / _FLOORS) ** np.linspace(1, 0, _FLOORS)
    # The coefficients of 1, the power and its square, and the price.
    rows = [(0, 0, 1, 0), (1, 0, 0, 0), (lowest, 1, 0, _PRICE)]
    rows += [x for f in floors for x in ((f * f, 0, 1, _PRICE), (f * lowest, f, 1, _PRICE))]
    table, terms = np.array(rows), sizes ** np.arange(3)[:, None]
    expected = table[:, :3] @ (_TAPS**2 @ terms[:, triples])
    expected *= _scale(squares / expected)
    deviances = np.log(expected) + (_FREEDOM + 1) * np.log1p(squares / expected / _FREEDOM)
    # Overlapping differences are worth about half their number.
    return table[np.argmin(deviances.sum(axis=1) / 2 + table[:, 3]), :3] @ terms


def _trend(ratios: np.ndarray, places: np.ndarray, inflation: float, n: int) -> np.ndarray:
    """Return the level at `n` lines. It varies if the averages do, as in logarithmic bins."""
    count = min(int(len(ratios) / inflation / _WINDOW_LINES), _WINDOWS)
    if count < _FEWEST_WINDOWS:
        return _level(ratios)
    size = len(ratios) // count
    windows = spread(len(ratios) - size + 1, count)[:, None] + np.arange(size)
    logs = np.log(_level(ratios[windows]))
    if np.var(logs, ddof=1) < _MATERIAL + _BY_CHANCE * inflation / size:
        return _level(ratios)
    logs = np.minimum(logs, np.median(logs) + np.log(_UNEVEN))
    return np.exp(np.interp(np.arange(n), places[windows].mean(axis=1), logs))


def is_even(omega: np.ndarray) -> bool:
    """Tell whether the lines could be those of an FFT, with or without gaps."""
    low, high = np.quantile(np.diff(omega), [0.1, 0.9])
    return bool(high < _EVEN * low)


def _possible_lags(samples: PowerSamples) -> list[int]:
    """Return the lags at which the correlation of a window may end.

    What a fit leaves of smooth readings may look like correlated noise, so the readings are asked.
    They must lie on an FFT's even grid, and their curvature must keep changing its sign.
    """
    signs = (np.diff(x[seen], 2) > 0 for x, seen in zip(samples.values, samples.seen, strict=True))
    short, long = np.quantile(np.concatenate([_run_lengths(x) for x in signs]), [0.25, 0.75])
    longest = samples.seen.sum(axis=1).min() / _LINES_A_LAG
    if not is_even(samples.omega) or long > longest:
        return []
    return [lag for lag in _LAGS if lag <= min(_RUNS_A_LAG * short, longest)]


def _run_lengths(values: np.ndarray) -> np.ndarray:
    """Return the length of the run of equal values that each lies in."""
    runs = np.cumsum(np.diff(values * 1.0, prepend=np.nan) != 0)
    return np.bincount(runs)[runs]


def _inflation(lag: int, rise: float) -> float:
    """Sum the correlations ``rho ** (k ** 2)`` under which this lag gives this `rise` over 1."""
    if lag == 1:
        return 1.0
    rho = 1 - np.geomspace(1, 1e-4, 200)
    near, far = (3 - 4 * rho ** (k * k) + rho ** (4 * k * k) for k in (1, lag))
    return float(np.sum(np.interp(rise, far / near, rho) ** (np.arange(-lag, lag + 1) ** 2)))


def _triples(lines: np.ndarray, lag: int) -> np.ndarray:
    return np.stack([lines[: -2 * lag], lines[lag:-lag], lines[2 * lag :]])


def _ratios(residual: np.ndarray, shape: np.ndarray, lines: np.ndarray, lag: int) -> np.ndarray:
    """Return the squared second differences, over what independent noise of this shape gives."""
    triples = _triples(lines, lag)
    return (_TAPS @ residual[triples]) ** 2 / (_TAPS**2 @ shape[triples])


def _level(squares: np.ndarray) -> np.ndarray:
    """Return the trimmed mean along the last axis."""
    if not squares.size:
        return np.array(_TINY)
    kept = squares <= _TRIMMED * _scale(squares)
    return np.sum(squares * kept, axis=-1) / kept.sum(axis=-1) + _TINY


def _scale(squares: np.ndarray) -> np.ndarray:
    """Return the squared scale of Student's t, along the last axis."""
    n = squares.shape[-1]
    scale = np.partition(squares, n // 2)[..., n // 2, None] + _TINY
    for _ in range(_SCALE_STEPS):
        weighted = squares / (_FREEDOM + squares / scale)
        scale = (_FREEDOM + 1) / n * weighted.sum(axis=-1, keepdims=True) + _TINY
    return scale


def rounding_variances(samples: PowerSamples) -> np.ndarray:
    """Return the variances of readings that were rounded so coarsely that many repeat.

    The step is the least between distinct values: absolute, or relative as that of decibels is. A
    run of equal readings has only one error for all its lines.
    """
    variances = np.zeros(samples.values.shape)
    for k, seen in enumerate(samples.seen):
        values = samples.values[k, seen]
        if np.mean((lengths := _run_lengths(values)) > 1) > _REPEATED and np.ptp(values):
            levels = np.unique(values)
            gaps, sizes = np.diff(levels), np.maximum(levels[1:], -levels[:-1])
            steps = np.maximum(gaps.min(), np.abs(values) * np.min(gaps / sizes))
            variances[k, seen] = lengths * steps**2 / 12
    return variances
