"""Recovering a uniform grid from times that were rounded when they were written."""

from collections.abc import Callable, Iterator

import numpy as np

from lqoid._support import warn

# Fewer times than this fit some uniform grid by chance.
_FEWEST = 8
# The values that are worked on at a time, so that no temporary is as long as a record.
_CHUNK = 2**15
# The times from which a step is first fitted. All others then check it.
_SAMPLE = 4096
# A logger's clock this close to a uniform grid, in steps, was meant to be on it.
_JITTER = 0.15
# Floats keep this many decimal digits.
_MOST_DIGITS = 15


def _chunks(count: int) -> Iterator[slice]:
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


def resolution(values: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """Give the worth of the last written digit of each value, times `scale`.

    Programs write either a fixed number of decimals or of significant digits; the coarser of the
    two that explains every value is taken.
    """
    largest = float(max(np.nanmax(values), -np.nanmin(values)))
    top = np.floor(np.log10(largest)) if largest else 0.0
    decimals = significant = 0
    for part in _chunks(len(values)):
        size = np.abs(values[part])
        size = size[size > 0].astype(float, copy=False)
        slack, leading = 2 * np.finfo(values.dtype).eps * size, _leading(size)
        decimals = _digits(size, slack, top, decimals)
        significant = _digits(size, slack, leading, significant)
    fixed = 10.0 ** (top - decimals) if decimals < _MOST_DIGITS and largest else 0.0
    if significant >= decimals and fixed >= np.spacing(values.dtype.type(largest)):
        return np.broadcast_to(scale * fixed, len(values))
    worth = np.empty(len(values))
    for part in _chunks(len(values)):
        size = np.abs(values[part])
        floor = np.spacing(size)
        if significant < _MOST_DIGITS:
            floor = np.maximum(floor, (size > 0) * 10.0 ** (_leading(size) - significant))
        worth[part] = np.fmax(fixed, floor)
    worth *= scale
    return worth


def _leading(size: np.ndarray) -> np.ndarray | float:
    """Give the place of the first digit of each size; one number where they share it."""
    with np.errstate(divide="ignore"):
        low, high = np.floor(np.log10([float(size.min(initial=np.inf)), size.max(initial=0)]))
        return low if low == high else np.floor(np.log10(size, dtype=float))


def _digits(size: np.ndarray, slack: np.ndarray, leading: np.ndarray | float, least: int) -> int:
    """Count the digits after the `leading` place that the sizes need."""
    if size.min(initial=1) < 1e-200:
        return _MOST_DIGITS
    for digits in range(least, _MOST_DIGITS):
        step = 10.0 ** (leading - digits)
        if (np.abs(size - np.rint(size / step) * step) <= slack).all():
            return digits
    return _MOST_DIGITS


def unround(
    times: np.ndarray, resolve: Callable[[], np.ndarray], *, summed: bool = False
) -> np.ndarray:
    """Give the uniform grid, gaps allowed, that rounds to the increasing `times`, else `times`.

    `resolve` gives the worth of each time's last digit. No time moves by more, unless the times
    may have been `summed` step by step in single precision, where the rounding adds up.
    """
    if len(times) < _FEWEST:
        return times
    pieces = (np.diff(times[part.start : part.stop + 1]) for part in _chunks(len(times) - 1))
    extremes = np.array([(piece.min(), piece.max()) for piece in pieces])
    if np.ptp(extremes) <= 1e-9 * extremes.min() + _noise(times):
        return times
    gaps = np.diff(times)
    if summed:
        ulp = np.spacing(np.abs(times).astype(np.float32)).astype(float)
        if (np.abs(gaps - gaps[0]) <= 2 * ulp[1:]).all():
            # From zero, the first step is exact. Later ones drift with the rounding.
            sure = 2 if times[0] == 0 else len(times)
            grid = _fit_grid(times[:sure], ulp[:sure], np.arange(sure))
            return times[0] + (grid[1] if grid else gaps.mean()) * np.arange(len(times))
    mean = (times[-1] - times[0]) / len(gaps)
    has_no_gap = extremes.max() < 1.5 * extremes.min()
    typical = mean if has_no_gap else gaps.mean(where=gaps < 1.5 * np.median(gaps))
    minority = min(np.count_nonzero(gaps > mean), np.count_nonzero(gaps < mean))
    del gaps
    last_digit = resolve()
    coarsest = last_digit.max()
    # Steps of one and two last digits are also what a few dropped samples leave.
    if coarsest > typical / 2 and minority < _FEWEST:
        return times
    steps = _count_steps(times, typical if coarsest <= typical / 3 and not has_no_gap else None)
    if steps is None or (grid := _fit_grid(times, last_digit, steps)) is None:
        return times
    start, dt = grid
    if coarsest > typical / 2:
        warn(
            "sample-time",
            f"The times are written to {coarsest:.3g} s only. They were taken as the "
            f"rounding of a uniform step of {dt:.9g} s, with no samples missing. Give dt= or fs= "
            "to confirm it.",
        )
    steps *= dt
    steps += start
    return steps


def snap(times: np.ndarray) -> np.ndarray:
    """Give the roundest uniform grid, gaps allowed, about which the `times` jitter; else these."""
    steps = _count_steps(times, float(np.median(np.diff(times))))
    if steps is None:
        return times
    dt, start = np.polyfit(steps, times, 1)
    jitter = np.abs(times - start - dt * steps).max()
    # Within twice the jitter of the fitted line, a grid from the first time is at hand.
    grid = _fit_grid(times, np.full(len(times), 4 * jitter), steps)
    return grid[0] + grid[1] * steps if grid and jitter <= _JITTER * dt else times


def _noise(times: np.ndarray) -> float:
    """Give the error that floating point alone leaves in a difference of increasing times."""
    return 4 * np.spacing(max(abs(times[0]), abs(times[-1])))


def _count_steps(times: np.ndarray, typical: float | None) -> np.ndarray | None:
    """Number the times by `typical` steps, or one by one; None if most gaps are not one step."""
    if typical is None:
        return np.arange(len(times), dtype=float)
    steps = np.zeros(len(times))
    counts = np.subtract(times[1:], times[:-1], out=steps[1:])
    np.rint(np.divide(counts, typical, out=counts), out=counts)
    if counts.min() < 1 or 2 * np.count_nonzero(counts > 1) >= len(counts):
        return None
    return np.cumsum(steps, out=steps)


def _fit_grid(
    times: np.ndarray, last_digit: np.ndarray, steps: np.ndarray
) -> tuple[float, float] | None:
    """Give the start and step of a grid that passes through every time's rounding interval."""
    noise = _noise(times)
    sample = np.unique(np.linspace(0, len(times) - 1, _SAMPLE).astype(int))
    while (dt := _fit_step(times[sample], last_digit[sample], steps[sample], noise)) is not None:
        # The times that bind in each chunk decide for all, and join the sample if they object.
        binding = []
        for part in _chunks(len(times)):
            starts, half = times[part] - dt * steps[part], last_digit[part] / 2
            binding += [
                part.start + np.argmax(starts - half),
                part.start + np.argmin(starts + half),
            ]
        sample = np.union1d(sample, binding)
        earliest, latest = _start_range(times[sample], last_digit[sample], steps[sample], dt, noise)
        if earliest <= latest:
            return times[0] if earliest <= times[0] <= latest else (earliest + latest) / 2, dt
    return None


def _start_range(
    times: np.ndarray, last_digit: np.ndarray, steps: np.ndarray, dt: float, noise: float
) -> tuple[float, float]:
    starts, slack = times - dt * steps, 0.5 * last_digit + noise
    return (starts - slack).max(), (starts + slack).min()


def _fit_step(
    times: np.ndarray, last_digit: np.ndarray, steps: np.ndarray, noise: float
) -> float | None:
    """Give the roundest step or rate whose grid passes through every time's rounding interval."""
    span, doubt = times[-1] - times[0], last_digit[0] + last_digit[-1]
    low, high = (span - doubt) / steps[-1], (span + doubt) / steps[-1]
    # The overlap of the intervals is concave in the step, so bisect on its slope.
    for _ in range(40):
        best = (low + high) / 2
        starts = times - best * steps
        if np.argmax(starts - last_digit / 2) > np.argmin(starts + last_digit / 2):
            low = best
        else:
            high = best
    rounded = [
        candidate
        for digits in range(1, 10)
        for candidate in (float(f"{best:.{digits}g}"), 1 / float(f"{1 / best:.{digits}g}"))
    ]
    for dt in [*rounded, best]:
        earliest, latest = _start_range(times, last_digit, steps, dt, noise)
        if earliest <= latest:
            return dt
    return None
