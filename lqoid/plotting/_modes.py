"""The report's table of modes."""

from typing import Any

import numpy as np

from lqoid.data import frequency_scale, time_scale
from lqoid.estimator import deviation_of, time_unit, with_error
from lqoid.plotting._model import dynamics_of

_MOST_MODES, _COLUMN_WIDTH = 24, 56
# Up to this many modes stand in one column.
_ONE_COLUMN = 4
# A damping below this is round-off.
_ROUND_OFF = 1e-9


def mode_table(model: Any, units: str, has_errors: bool) -> list[str]:
    """Return the lines of a table of frequency, damping and Q, by rising frequency."""
    if has_errors and deviation_of(model):
        modes = model.modes(units)
        names = "frequency", "damping", "frequency_std", "damping_std"
        frequency, damping, frequency_std, damping_std = (modes[name].values for name in names)
    else:
        poles = dynamics_of(model).poles
        poles = poles[poles.imag >= 0]
        poles = poles[np.argsort(np.abs(poles))]
        frequency, damping = np.abs(poles) / frequency_scale(units), -np.cos(np.angle(poles))
        frequency_std = damping_std = np.zeros(len(poles))
    shown = np.sort(np.argsort(damping, kind="stable")[:_MOST_MODES])
    domain, *band = getattr(model, "_validity", None) or (None, 0, np.inf)
    low, high = np.divide(band, frequency_scale(units)) if domain == "frequency" else (0, np.inf)
    rows = []
    for k in shown:
        # Enough digits to place a peak within its own width.
        digits = 4 + int(np.clip(-np.log10(abs(damping[k]) + 1e-300) - 1, 0, 6))
        place = with_error(frequency[k], frequency_std[k], digits)
        cells = _real_pole(frequency[k] * frequency_scale(units) * np.sign(damping[k])), ""
        if abs(damping[k]) < 1:
            quality = with_error(1 / (2 * damping[k]), 0, 3) if damping[k] > _ROUND_OFF else ""
            cells = with_error(100 * damping[k], 100 * damping_std[k], 3), quality
        rows.append(_row(place + " *" * (not low <= frequency[k] <= high), *cells))
    title = "Modes"
    if len(shown) < len(damping):
        title += f": the {len(shown)} least damped of {len(damping)}"
    title += " (\u00b1 one standard deviation)" * any("\u00b1" in row for row in rows)
    title += "; * lies outside the band" * any("*" in row for row in rows)
    header = _row(f"frequency [{units}]", "damping [%]", "Q")
    if len(rows) <= _ONE_COLUMN:
        return [title, header, *rows]
    half = -(-len(rows) // 2)
    left, right = [header, *rows[:half]], [header, *rows[half:], ""]
    return [title, *(a.ljust(_COLUMN_WIDTH) + b for a, b in zip(left, right, strict=False))]


def _real_pole(rate: float) -> str:
    if rate <= 0:
        return "real, unstable"
    unit = time_unit(1 / rate)
    return f"real, \u03c4 = {with_error(1 / rate / time_scale(unit), 0, 3)} {unit}"


def _row(frequency: str, damping: str, quality: str) -> str:
    return f"  {frequency:<22} {damping:<20} {quality}"
