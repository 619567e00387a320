"""Recovering a uniform grid from times that were rounded when they were written."""

import numpy as np

from lqoid._warnings import warn

# Fewer times than this fit some uniform grid by chance.
_FEWEST = 8


def resolution(values: np.ndarray) -> np.ndarray:
    """Give the worth of the last written digit of each value.

    Programs write either a fixed number of decimals or of significant digits; the coarser of the
    two that explains every value is taken.
    """
    floor = np.spacing(np.abs(values)).astype(float)
    size = np.abs(values[values != 0].astype(float))
    if not size.size or size.min() < 1e-200:
        return floor
    slack = 2 * floor[values != 0]
    probe = slice(None, None, max(1, size.size // 2000))

    def coarsest(leading: np.ndarray) -> np.ndarray:
        for digits in range(15):
            step = 10.0 ** (leading - digits)
            if all(
                (
                    np.abs(size[some] - np.rint(size[some] / step[some]) * step[some])
                    <= slack[some]
                ).all()
                for some in (probe, slice(None))
            ):
                return step
        return np.zeros_like(size)

    leading = np.floor(np.log10(size))
    decimals = coarsest(np.full_like(size, leading.max()))
    written = np.full(len(values), decimals[0])
    written[values != 0] = np.maximum(decimals, coarsest(leading))
    return np.maximum(written, floor)


def unround(times: np.ndarray, last_digit: np.ndarray, *, summed: bool = False) -> np.ndarray:
    """Give the uniform grid, gaps allowed, that rounds to the increasing `times`, else `times`.

    No time moves by more than its `last_digit`, unless the times may have been `summed` step by
    step in single precision, where the rounding adds up.
    """
    gaps = np.diff(times)
    if len(times) < _FEWEST or np.ptp(gaps) <= 1e-9 * gaps.min():
        return times
    ulp = np.spacing(np.abs(times).astype(np.float32)).astype(float)
    if summed and (np.abs(gaps - gaps[0]) <= 2 * ulp[1:]).all():
        # From zero, the first step is exact. Later ones drift with the rounding.
        sure = 2 if times[0] == 0 else len(times)
        dt = _fit_step(times[:sure], ulp[:sure], np.arange(sure)) or gaps.mean()
        return times[0] + dt * np.arange(len(times))
    typical = gaps[gaps < 1.5 * np.median(gaps)].mean()
    coarse = last_digit.max() > typical / 2
    counts = np.ones_like(gaps) if last_digit.max() > typical / 3 else np.rint(gaps / typical)
    if counts.min() < 1 or np.median(counts) > 1:
        return times
    # Steps of one and two last digits are also what a few dropped samples leave.
    if coarse and min((gaps > gaps.mean()).sum(), (gaps < gaps.mean()).sum()) < _FEWEST:
        return times
    steps = np.r_[0, np.cumsum(counts)]
    if (dt := _fit_step(times, last_digit, steps)) is None:
        return times
    if coarse:
        warn(
            "sample-time",
            f"The times are written to {last_digit.max():.3g} s only. They were taken as the "
            f"rounding of a uniform step of {dt:.9g} s, with no samples missing. Give dt= or fs= "
            "to confirm it.",
        )
    earliest, latest = _start_range(times, last_digit, steps, dt)
    start = times[0] if earliest <= times[0] <= latest else (earliest + latest) / 2
    return start + dt * steps


def _start_range(
    times: np.ndarray, last_digit: np.ndarray, steps: np.ndarray, dt: float
) -> tuple[float, float]:
    starts = times - dt * steps
    slack = 0.5 * last_digit + 4 * np.spacing(np.abs(times).max())
    return (starts - slack).max(), (starts + slack).min()


def _fit_step(times: np.ndarray, last_digit: np.ndarray, steps: np.ndarray) -> float | None:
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
        earliest, latest = _start_range(times, last_digit, steps, dt)
        if earliest <= latest:
            return dt
    return None
