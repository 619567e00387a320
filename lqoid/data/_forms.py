"""The forms in which a power is written: which one a unit calls for, and the way to linear."""

from typing import Literal

import numpy as np
from scipy import ndimage

from lqoid.data._signal_units import Meaning

Form = Literal["db", "magnitude", "linear"]

# What a dataset tells of each form, in `READ_AS`.
FORMS: dict[Form, str] = {
    "db": "dB of a power",
    "magnitude": "an amplitude, squared",
    "linear": "a linear power",
}
_STATED: dict[Meaning, Form] = {"level": "db", "amplitude": "magnitude", "power": "linear"}

# An offset or noise leaves readings slightly below zero. Decibels stay there: the median of so many
# neighbours lies below this share of the largest reading, and below so many typical steps.
_NEIGHBOURS, _SLIGHT, _STEPS = 5, 0.05, 3.0


def form_for(meaning: Meaning, *, is_magnitude: bool = False) -> Form | None:
    """Give the form that a unit calls for, or None where the user must say.

    `is_magnitude` tells that a name or the format marks the values as a magnitude. With the unit
    of a signal that settles it. Alone it does not, since a "gain" may be squared already.
    """
    if meaning == "signal" and is_magnitude:
        return "magnitude"
    if meaning == "number" and not is_magnitude:
        return "linear"
    return _STATED.get(meaning)


def contradicts(meaning: Meaning, form: Form, values: np.ndarray) -> bool:
    """Tell whether a unit rules out the form that the user asks for."""
    if form == "db":
        # Programs label a level with its reference unit. Its sign then shows what it is.
        is_linear = meaning in ("amplitude", "power", "signal")
        return is_linear and not looks_like_decibels(values.real.ravel())
    # A magnitude may be given in dB.
    return _STATED.get(meaning, form) != form and (meaning, form) != ("level", "magnitude")


def to_linear(values: np.ndarray, form: Form) -> np.ndarray:
    """Give the linear power."""
    if form == "linear":
        return values
    return 10 ** (values.astype(float) / 10) if form == "db" else np.abs(values * 1.0) ** 2


def std_to_linear(std: np.ndarray, values: np.ndarray, form: Form) -> np.ndarray:
    """Give the standard deviation of the linear power, from that of the values as written."""
    if form == "db":
        return std * np.log(10) / 10 * to_linear(values, form)
    return std * np.sqrt(4 * to_linear(values, form) + 2 * std**2) if form == "magnitude" else std


def looks_like_decibels(line: np.ndarray) -> bool:
    """Tell whether readings are negative beyond their noise, which no power is."""
    line = line[np.isfinite(line)]
    if len(line) < _NEIGHBOURS:
        return False
    lowest = ndimage.median_filter(line, _NEIGHBOURS, mode="mirror").min()
    return bool(lowest < -max(_SLIGHT * line.max(), _STEPS * np.median(np.abs(np.diff(line)))))
