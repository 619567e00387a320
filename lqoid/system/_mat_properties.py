"""The properties of MATLAB's ``ss`` models that change what the matrices in a .mat file mean."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lqoid.system._checks import finite_array

_DELAYS = ("inputdelay", "outputdelay", "internaldelay", "iodelay", "iodelaymatrix")
# Months and years have no one length.
_SECONDS = {
    "nanosecond": 1e-9, "microsecond": 1e-6, "millisecond": 1e-3, "second": 1.0, "minute": 60.0,
    "hour": 3600.0, "day": 86_400.0, "week": 604_800.0,
    "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "sec": 1.0, "min": 60.0, "h": 3600.0,
}  # fmt: skip


def is_property(name: str) -> bool:
    """Tell whether a variable of this name is a delay or the unit of time."""
    return name.lower() in (*_DELAYS, "timeunit")


def refuse_delays(variables: Mapping[str, Any]) -> None:
    """Raise if the model has a delay, which matrices cannot hold."""
    for name, value in variables.items():
        if name.lower() in _DELAYS and np.any(value):
            raise ValueError(
                f"The model has a delay ({name} = {np.ravel(value).tolist()}), which its matrices "
                "cannot hold. Approximate it by states with MATLAB's pade. Or, if it is the same "
                "for all outputs, give it as InputDelay, which lqoid.exchange.from_mat keeps."
            )


def input_delay(variables: Mapping[str, Any]) -> Any:
    """Return the model's `InputDelay` in its own unit of time, or 0. Refuse any other delay."""
    name = next((name for name in variables if name.lower() == "inputdelay"), "")
    refuse_delays({key: value for key, value in variables.items() if key != name})
    return finite_array(variables[name], name).squeeze() if name and np.any(variables[name]) else 0


def unit_of_time(variables: Mapping[str, Any]) -> float:
    """Return the seconds in the model's `TimeUnit`; 1 if it has none."""
    stated = [x for name, x in variables.items() if name.lower() == "timeunit" and np.size(x)]
    if not stated:
        return 1.0
    unit = stated[0]
    while isinstance(unit, np.ndarray | list) and np.size(unit) == 1:  # a text, or a cell with one
        unit = unit[0] if isinstance(unit, list) else unit.item()
    key = unit.strip().lower() if isinstance(unit, str) else ""
    if (seconds := _SECONDS.get(key, _SECONDS.get(key.removesuffix("s")))) is None:
        raise ValueError(
            f"The model's TimeUnit is {str(unit)[:40]!r}, and must be a character array from "
            "'nanoseconds' to 'weeks'. Convert it with MATLAB's chgTimeUnit(sys, 'seconds')."
        )
    return seconds
