"""The lines of a summary that several kinds of data share."""

import numpy as np

from lqoid.fit import Result, advice_on_delay, costly_delay
from lqoid.system import LQOSystem, largest_gain

# A summary names this many of the points that have bad samples.
_SHOWN_POINTS = 4


def span_of(low: float, high: float) -> str:
    """Write a band to four digits, or to as many as tell its ends apart; 17 always do."""
    digits = next((n for n in range(4, 17) if f"{low:.{n}g}" != f"{high:.{n}g}"), 17)
    return f"{low:.{digits}g} to {high:.{digits}g}"


def of_validity(result: Result) -> str:
    """Say where the samples vouch for the model, and in which norm."""
    assert result.validity is not None
    domain, low, high = result.validity
    span = f"horizon: {span_of(low, high)} s"
    if domain == "frequency":
        hertz = f"{span_of(low / (2 * np.pi), high / (2 * np.pi))} Hz"
        span = f"band: {span_of(low, high)} rad/s ({hertz})"
    return f"valid in the {span}; weighting: {result.weighting}"


def of_bad_samples(result: Result, unit: str) -> list[str]:
    """Count the outliers, if there are any, and say where the first ones are."""
    points = np.unique(result.bad_samples["point"])
    shown = ", ".join(f"{point:.6g}" for point in points[:_SHOWN_POINTS])
    shown += ", ..." * (len(points) > _SHOWN_POINTS)
    count = len(result.bad_samples)
    return [f"bad samples left out as outliers: {count}, at {shown} {unit}"] if count else []


def hints(system: LQOSystem, validity: tuple[str, float, float] | None) -> list[str]:
    """Suggest a smaller model. That takes a moment to find."""
    if validity is None:
        return []
    domain, low, high = validity
    band = (low, high) if domain == "frequency" else (0.0, np.inf)
    delay = costly_delay(system, *band)
    return [f"hint: {advice_on_delay(delay)}"] if delay else []


def of_gain(system: LQOSystem, measured: float, low: float, high: float) -> str:
    """Set the model's largest gain beside the `measured` one. The fit enforces no passivity."""
    gain, omega = largest_gain(system)
    place = f"{omega:.4g} rad/s ({omega / (2 * np.pi):.4g} Hz)"
    place = place if np.isfinite(omega) else "infinite frequency"
    place += "" if low <= omega <= high else ", outside the band"
    line = f"largest gain: {gain:.4g} at {place}; the samples reach {measured:.4g}"
    return line + ". If these are S-parameters, the model is not passive" * (round(gain, 3) > 1)
