"""Step responses about the operating point of records, and their table."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from lqoid.data import as_cube, match_channels, seconds, time_scale
from lqoid.estimator._nesting import Deviation
from lqoid.estimator._numbers import time_unit, with_error
from lqoid.estimator._record_score import without_fills
from lqoid.system import LQOSystem

# More inputs or outputs than this would not fit on a page.
MOST_CHANNELS = 4
# A response has settled within this share of its largest distance from its end, as in MATLAB.
_SETTLED = 0.02
# A lag passes these shares of its rise after a third of its time constant, and after all of it.
_THIRD, _WHOLE = -np.expm1(-1 / 3), -np.expm1(-1)
# The times run from this share of the fastest time constant to this many of the slowest.
_EARLIEST, _LATEST, _TIMES = 0.01, 12, 800


@dataclass(frozen=True)
class StepTest:
    """Each input in turn steps up from its mean by its standard deviation; the others stay.

    Attributes
    ----------
    levels, sizes : arrays of shape (m,)
    duration : that of the records, in seconds.
    """

    levels: np.ndarray
    sizes: np.ndarray
    duration: float

    @classmethod
    def of(cls, system: LQOSystem, records: xr.Dataset) -> "StepTest":
        records = without_fills(records)[0]
        given = match_channels(records["u"], "input", system.input_labels, system.n_inputs)
        u = np.ma.masked_invalid(as_cube(given, "input").reshape(-1, system.n_inputs))
        levels, sizes = u.mean(axis=0).filled(0), u.std(axis=0).filled(0)
        # A constant input has stepped before its first sample.
        is_constant = u.max(axis=0).filled(0) == u.min(axis=0).filled(0)
        sizes = np.where(is_constant, np.where(levels, levels, 1), sizes)
        return cls(np.where(is_constant, 0, levels), sizes, np.ptp(seconds(records["time"])))

    def responses(self, system: LQOSystem, t: np.ndarray) -> np.ndarray:
        """Return the outputs' change over the input's, (nt, p, m), for the first few channels."""
        since = t[:, None] - system.delay[:MOST_CHANNELS]
        columns = [self._prompt(system, np.maximum(x, 0), j) for j, x in enumerate(since.T)]
        return np.stack(columns, axis=2) * (since >= 0)[:, None]

    def figures(self, system: LQOSystem) -> np.ndarray:
        """Return the gains, the settling times and the dead times, as (3, p, m).

        The dead time is that of the lag with a delay which passes 28% and 63% of the largest change
        at the same times (Smith's two points). It is at least the system's own delay.
        """
        rates = np.abs(system.poles).max(), -system.poles.real.max()
        t = np.r_[0, np.geomspace(_EARLIEST / rates[0], _LATEST / rates[1], _TIMES)]
        found = []
        for j, delay in enumerate(system.delay[:MOST_CHANNELS]):
            curves, gains = self._prompt(system, t, j), self._prompt(system, None, j)[0]
            for curve, gain in zip(curves.T, gains, strict=True):
                away, peak = np.abs(curve - gain)[::-1], curve[np.abs(curve).argmax()]
                settling = _first_time(t[::-1], away, _SETTLED * away.max()) if away.any() else 0
                rise = curve * np.sign(peak)
                third, whole = (_first_time(t, rise, x * abs(peak)) for x in (_THIRD, _WHOLE))
                found.append([gain, delay + settling, delay + max(1.5 * third - 0.5 * whole, 0)])
        return np.reshape(found, (-1, len(gains), 3)).T

    def table(self, system: LQOSystem, deviation: Deviation | None) -> list[str]:
        """Return the lines of a table of the `figures` of a stable system."""
        values = self.figures(system)
        stds = np.zeros_like(values) if deviation is None else deviation(self.figures)
        inputs, outputs = (_names(system, role) for role in ("input", "output"))
        unit = time_unit(values[1].max())
        scale = time_scale(unit)
        rows = [["", "gain", f"settling time [{unit}]", f"dead time [{unit}]"]]
        for j, k in np.ndindex(len(inputs), len(outputs)):
            gain, *times = zip(values[:, k, j], stds[:, k, j], strict=True)
            cells = [with_error(x / scale, std / scale, 3, "+-") for x, std in times]
            cells[0] += " *" * bool(values[1, k, j] > self.duration)
            name = f"{inputs[j]} -> {outputs[k]}"
            rows.append([name, with_error(*gain, 4, "+-") + gain_unit(system, k, j, " "), *cells])
        title = "step responses" + " (+- one standard deviation)" * (deviation is not None)
        if max(system.n_inputs, system.n_outputs) > MOST_CHANNELS:
            title += f" of the first {MOST_CHANNELS} inputs and outputs"
        title += "; * outlasts the records" * bool(values[1].max() > self.duration)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [f"  {'   '.join(map(str.ljust, row, widths))}".rstrip() for row in rows]
        if system.delay.any() and deviation is not None:
            pairs = zip(system.delay / scale, deviation(lambda x: x.delay) / scale, strict=True)
            listed = ", ".join(with_error(x, std, 4, "+-") for x, std in pairs)
            lines.append(f"  of that dead time, the model's delay [{unit}]: {listed}")
        if system.M.any():
            lows = np.round(self.levels / self.sizes, 4) * self.sizes + 0.0  # without round-off
            steps = zip(inputs, lows, lows + self.sizes, strict=False)
            listed = ", ".join(f"{name} from {low:.3g} to {high:.3g}" for name, low, high in steps)
            lines.append(f"  with a square, these depend on the step: {listed}")
        return [f"{title}:", *lines]

    def _prompt(self, system: LQOSystem, t: np.ndarray | None, j: int) -> np.ndarray:
        """Return the response (nt, p) to input j without its delay; for None, only its end."""
        start, end = -np.linalg.solve(system.A, np.c_[system.B @ self.levels, system.B[:, j]]).T
        x = end[None]
        if t is not None:
            x = x - LQOSystem(system.A, end, np.eye(len(end))).h1(t)[..., 0]
        M = system.M[:MOST_CHANNELS]
        squares = np.sum((2 * start + self.sizes[j] * x) @ M * x, axis=2).T
        return x @ system.C[:MOST_CHANNELS].T + system.D[:MOST_CHANNELS, j] + squares


def gain_unit(system: LQOSystem, k: int, j: int, prefix: str = "") -> str:
    """Write the unit of output k over that of input j, if both are known."""
    if not (system.output_units and system.input_units):
        return ""
    over, under = system.output_units[k], system.input_units[j]
    under = f"({under})" if set(under) & set("/*. ") else under
    return f"{prefix}{over}/{under}" if over and under else ""


def _names(system: LQOSystem, role: str) -> list[str]:
    labels = getattr(system, f"{role}_labels") or range(getattr(system, f"n_{role}s"))
    return [x if isinstance(x, str) else f"{role} {x}" for x in labels[:MOST_CHANNELS]]


def _first_time(t: np.ndarray, values: np.ndarray, level: float) -> float:
    """Return the time at which the values first reach a level that they do reach."""
    k = int(np.argmax(values >= level))
    return np.interp(level, values[k - 1 : k + 1], t[k - 1 : k + 1]) if k else t[0]
