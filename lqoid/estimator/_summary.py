"""The lines of a summary that several kinds of data share."""

from typing import Any

import numpy as np
import xarray as xr

from lqoid.data import READ_AS, file_name, given_frequency_unit, has_records
from lqoid.estimator._numbers import in_unit
from lqoid.fit import Result, advice_on_delay, costly_delay
from lqoid.system import LQOSystem, largest_gain

# A summary names this many of the points that have bad samples.
_SHOWN_POINTS = 4


# Plain data, since it is pickled: the "file", what it was "read_as", the "unit" of its frequencies,
# and the "notes" that the fit raised about the data. What is not known is left out.
Origin = dict[str, Any]


def origin_of(data: xr.Dataset) -> Origin:
    """Return what a dataset tells of where it came from."""
    unit = None if has_records(data) else given_frequency_unit(data)
    found = {"file": file_name(data), "read_as": data.attrs.get(READ_AS), "unit": unit}
    return {name: str(value) for name, value in found.items() if value}


def of_origin(origin: Origin) -> list[str]:
    """Name the file, and say how its units were taken."""
    parts = {"file": origin.get("file"), "read as": origin.get("read_as")}
    line = "; ".join(f"{name}: {value}" for name, value in parts.items() if value)
    return [line] if line else []


def as_in_file(text: str, origin: Origin) -> str:
    """Give the frequencies of a message in the unit of the file, if the data came from one."""
    return in_unit(text, origin.get("unit") if "file" in origin else None)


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
