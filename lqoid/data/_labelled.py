"""The units that label the arrays which a user gives, and what they ask of a constructor."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from lqoid.data._forms import Form, form_for
from lqoid.data._layout import kernel_names
from lqoid.data._signal_units import is_level, meaning_of, same_unit
from lqoid.data._units import metres, scale_of, usual_spelling

# Levels hardly ever stay positive and come this close to zero, relative to the largest. A linear
# power does, and xarray leaves the label "dB" on the result of ``10 ** (level / 10)``.
_LINEAR_RANGE = 1e-3
_QUANTITIES, _TIMES = ("time", "frequency"), ", times "


class DefaultUnit(str):
    """The default of `units=`, which gives way to a label. An explicit unit must agree with it."""


def unit_in(attrs: Mapping[Any, Any]) -> str | None:
    """Give the unit among some attributes, under "units" or "unit" in any letter case."""
    for key in sorted(attrs, key=lambda key: key != "units"):
        if isinstance(key, str) and key.lower() in ("unit", "units"):
            value = attrs[key]
            value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
            text = value.decode(errors="replace") if isinstance(value, bytes) else value
            if isinstance(text, str) and text.strip():
                return text.strip()
    return None


def unit_label(array: Any) -> str | None:
    """Give the unit in an array's attributes, or that of a quantity of pint or astropy."""
    if unit := unit_in(getattr(array, "attrs", {})):
        return unit
    array = array.data if isinstance(array, xr.DataArray) else array
    if hasattr(array, "to") and hasattr(array, "dtype"):
        return str(getattr(array, "units", getattr(array, "unit", ""))) or None
    return None


def axis_label(axis: Any, arrays: Iterable[Any]) -> str | None:
    """Give the unit of an axis: its own, or that of the same coordinate of the `arrays` on it."""
    values = np.asarray(axis)
    if values.dtype.kind not in "fiu":
        return None
    if (unit := unit_label(axis)) is not None:
        if (factor := _rescaling(axis, unit)) == 1:
            return unit
        is_standard = any(np.isclose(factor, scale_of(unit, q) or 0, atol=0) for q in _QUANTITIES)
        return None if is_standard else f"{unit}{_TIMES}{factor:g}"
    coordinates = (c for a in arrays if isinstance(a, xr.DataArray) for c in a.coords.values())
    labels = (unit_label(c) for c in coordinates if np.array_equal(c.values, values))
    return next(filter(None, labels), None)


def _rescaling(axis: Any, unit: str) -> float:
    """Give the factor in ``2 * pi * data.f``, on which xarray leaves the coordinate's label."""
    if not isinstance(axis, xr.DataArray) or axis.ndim != 1:
        return 1.0
    source = axis[axis.dims[0]]
    if unit_label(source) != unit or source.dtype.kind not in "fiu" or not source.values.any():
        return 1.0
    new, old = np.abs(axis.values), np.abs(source.values)
    factor = float(new.max() / old.max())
    return factor if np.allclose(new, factor * old, atol=0) and not np.isclose(factor, 1) else 1.0


def axis_units(labels: Mapping[str, str | None], units: str, quantity: str) -> dict[str, str]:
    """Give the unit of each axis, from its label and the argument `units`."""
    is_explicit, chosen = not isinstance(units, DefaultUnit), {}
    for name, label in labels.items():
        chosen[name] = str(units)
        if label is None:
            continue
        scale = scale_of(label, quantity)
        is_other = metres(label) or any(scale_of(label, other) for other in _QUANTITIES)
        if scale is None and (is_other or not is_explicit):
            fix = "Convert it, or correct its label" if is_other else "Say what it means as units="
            raise ValueError(
                f"{name} is labelled {label!r}, which is no unit of {quantity}. {fix}."
            )
        if scale and is_explicit and scale != scale_of(units, quantity):
            raise ValueError(
                f"{name} is labelled {label!r}, but units={units!r}. Leave out units=, or correct "
                "the label."
            )
        if scale and not is_explicit:
            chosen[name] = label
    bare = [name for name, label in labels.items() if label is None]
    if bare and len({usual_spelling(unit, quantity) for unit in chosen.values()}) > 1:
        raise ValueError(
            f"{bare[0]} has no unit, while another axis is labelled otherwise than {units!r}. "
            "Label it too, or give units=."
        )
    return chosen


def labelled_form(power: Any, std: Any) -> Form:
    """Give the form of a power by its label. Without one, it is linear."""
    unit, values = unit_label(power), np.asarray(power)
    check_std_unit("power", unit, unit_label(std))
    form = form_for(meaning_of(unit))
    if form is None:
        raise ValueError(
            f"power is labelled {unit!r}, which does not tell a power from an amplitude. Give "
            "power.values if it is a power, or power.values ** 2 if it is an amplitude."
        )
    known = values[np.isfinite(values)] if values.dtype.kind in "fiu" else np.empty(0)
    if form == "db" and known.size and 0 < known.min() < _LINEAR_RANGE * known.max():
        raise ValueError(
            f"power is labelled {unit!r}, but runs from {known.min():.3g} to {known.max():.3g} as "
            "a linear power does. Give power.values if it is one, or 10 ** (power.values / 10)."
        )
    return form


def check_std_unit(name: str, unit: str | None, of_std: str | None) -> None:
    """Refuse a standard deviation whose label is not that of its values."""
    if of_std is None or (is_level(unit) and is_level(of_std)):
        return
    if is_level(of_std) or not (unit is None or same_unit(unit, of_std)):
        raise ValueError(
            f"The standard deviation of {name} is labelled {of_std!r}, and {name} "
            f"{repr(unit) if unit else 'is not'}. Give both in one unit."
        )


def check_kernel_units(data: xr.Dataset) -> None:
    """Refuse kernels that are labelled as levels, or otherwise than their standard deviations."""
    units = {name: unit_in(data[own].attrs) for name, own in kernel_names(data).items()}
    for name, unit in units.items():
        if is_level(unit):
            raise ValueError(
                f"{name} is labelled {unit!r}, but a kernel is linear, with its sign or phase. "
                "Convert it with 10 ** (dB / 20) * exp(1j * phase), and correct the label. "
                "Without a phase, give it as a power: lqoid.from_power, or read_data(power=...)."
            )
        check_std_unit(name, unit, units.get(f"{name}_std"))


def time_label(time: Any, signals: Sequence[Any]) -> str | None:
    """Give the unit of the times of records: that of `time`, or else of the signals' own."""
    if time is not None:
        # Records have no argument that could settle a label.
        return (axis_label(time, signals) or "").partition(_TIMES)[0] or None
    axes = [signal["time"] for signal in signals if "time" in getattr(signal, "coords", ())]
    stated = list(filter(None, (axis_label(axis, ()) for axis in axes)))
    if len({usual_spelling(label, "time") for label in stated}) > 1:
        raise ValueError(f"The times of u and y are labelled {stated}. Give both in one unit.")
    return stated[0] if stated else None
