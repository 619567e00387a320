"""Units and scales of the axes, and the thinning of what is too much to draw."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lqoid._support import require
from lqoid.data import frequency_scale, given_frequency_unit, read_layout, time_scale
from lqoid.estimator import time_unit
from lqoid.samples import Domain, nearest

_HERTZ_UNITS = ("mHz", "Hz", "kHz", "MHz", "GHz", "THz")
# Nobody reads rad/s at radio frequencies.
_MOST_RADIANS = 1e7
# A response has ended once it stays below this share of its peak. A kernel that was estimated
# from records has a tail of noise, which takes the larger share.
_FAINT, _FAINT_ESTIMATE = 0.02, 0.1
# A spike of this many samples, as a feedthrough leaves at time 0, does not count as that peak.
_SPIKE, _FEWEST_TIMES = 2, 8
_CURVE_POINTS = 1500


def unit_scale(domain: Domain, unit: str) -> float:
    """Return the size of a unit in s or rad/s."""
    return time_scale(unit) if domain == "time" else frequency_scale(unit)


def frequency_unit(highest: float, *, hertz: bool = False) -> str:
    """Choose a unit in which frequencies up to `highest` rad/s read well."""
    if not hertz and highest < _MOST_RADIANS:
        return "rad/s"
    return next((u for u in _HERTZ_UNITS[::-1] if highest >= 2 * frequency_scale(u)), "Hz")


def kernel_unit(data: xr.Dataset) -> str:
    """Choose the unit for the kernels' axes; frequencies given in hertz stay in hertz."""
    layout = read_layout(data)
    largest = max(np.abs(axis).max() for axis in layout.axes.values())
    if layout.domain == "time":
        return time_unit(largest)
    hertz = given_frequency_unit(data) not in (None, "rad/s")
    grid = np.unique(np.abs(np.concatenate(list(layout.axes.values()))))
    if hertz and is_logarithmic(grid):  # a prefix that suits the top may not suit the rest
        largest = max(np.median(grid), min(largest, 2 * frequency_scale("Hz")))
    return frequency_unit(largest, hertz=hertz)


def is_logarithmic(grid: np.ndarray) -> bool:
    """Tell whether sorted points lie more evenly on a logarithmic axis than on a linear one."""
    positive = grid[grid > 0]
    if len(positive) < 3 or positive[-1] < 10 * positive[0]:
        return False
    return bool(np.median(positive) - positive[0] < 0.25 * np.ptp(positive))


def even_points(grid: np.ndarray, count: int, log: bool) -> np.ndarray:
    """Return points over the span of a sorted grid, evenly spaced on its axis."""
    if log:
        return np.geomspace(grid[grid > 0][0], grid[-1], count)
    return np.linspace(grid[0], grid[-1], count)


def fine_grid(points: np.ndarray, peaks: ArrayLike) -> np.ndarray:
    """Return the grid of a model's curve: the sorted points, many between, and its resonances."""
    peaks, fine = np.asarray(peaks), even_points(points, _CURVE_POINTS, is_logarithmic(points))
    return np.unique(np.r_[points, fine, peaks[(peaks > points[0]) & (peaks < points[-1])]])


def thin_grid(grid: np.ndarray, count: int) -> np.ndarray:
    """Return at most `count` of the sorted points, spread evenly over their axis."""
    if len(grid) <= count:
        return grid
    return grid[np.unique(nearest(grid, even_points(grid, count, is_logarithmic(grid))))]


def lasting_part(t: np.ndarray, sizes: np.ndarray, is_estimate: bool) -> np.ndarray:
    """Return the first times, if a response of these sizes ends early on their axis; else all."""
    sizes = np.nan_to_num(sizes)
    peak = np.sort(sizes)[-_SPIKE - 1 :][0]
    faint = _FAINT_ESTIMATE if is_estimate else _FAINT
    last = np.flatnonzero(sizes >= faint * peak)[-1] if peak else len(t)
    end = t[0] + 1.25 * (t[min(max(last + 1, _FEWEST_TIMES), len(t) - 1)] - t[0])
    return t if is_logarithmic(t) or end > (t[0] + t[-1]) / 2 else t[t <= end]


def extremes(values: np.ndarray, count: int) -> np.ndarray:
    """Return about `count` positions: the lowest and highest of each stretch, so spikes stay."""
    if len(values) <= count:
        return np.arange(len(values))
    length = -(-2 * len(values) // count)
    stretches = np.pad(values, (0, -len(values) % length), mode="edge").reshape(-1, length)
    missing, starts = np.isnan(stretches), length * np.arange(len(stretches))
    lowest = np.where(missing, np.inf, stretches).argmin(axis=1)
    highest = np.where(missing, -np.inf, stretches).argmax(axis=1)
    return np.unique(np.r_[0, starts + lowest, starts + highest, len(values) - 1])


def finite(values: np.ndarray) -> np.ndarray:
    """Blank what a diverging model has blown up, since no axis can hold it."""
    return np.where(np.abs(values) < 1e150, values, np.nan)


def set_signed_log(axis: Any, smallest: float, largest: float) -> None:
    """Make an axis logarithmic on both sides of zero, with ticks that do not collide."""
    set_scale = getattr(axis.axes, f"set_{axis.axis_name}scale")
    decades = np.log10(largest / smallest)
    set_scale("symlog", linthresh=smallest, linscale=0.03 * decades)
    first = np.ceil(np.log10(smallest) + 0.15 * decades)
    ticks = 10 ** np.arange(first, np.log10(largest), np.ceil(decades / 3))
    ticker = require("matplotlib.ticker", "plot", "Plotting")
    axis.set_major_locator(ticker.FixedLocator(np.r_[-ticks[::-1], 0, ticks]))
    axis.set_minor_locator(ticker.NullLocator())
