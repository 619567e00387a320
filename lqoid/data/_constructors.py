"""Datasets from arrays, plain or labelled with their units."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from lqoid.data._dataset import LQODataset, as_dataset
from lqoid.data._labelled import (
    DefaultUnit,
    axis_label,
    axis_units,
    check_kernel_units,
    time_label,
    unit_label,
)
from lqoid.data._layout import AXES, CHANNELS, ORDERS
from lqoid.data._origin import axis_phrase, read_as
from lqoid.data._power import assemble_power, filled
from lqoid.data._records import CHANNEL, along_time

_SECONDS, _RADIANS_PER_SECOND = DefaultUnit("s"), DefaultUnit("rad/s")


def from_time_kernels(
    t: ArrayLike,
    h1: ArrayLike | None = None,
    h2: ArrayLike | None = None,
    *,
    t1: ArrayLike | None = None,
    t2: ArrayLike | None = None,
    dh1: ArrayLike | None = None,
    dh2: ArrayLike | None = None,
    h1_std: ArrayLike | None = None,
    h2_std: ArrayLike | None = None,
    dh1_std: ArrayLike | None = None,
    dh2_std: ArrayLike | None = None,
    units: str = _SECONDS,
    input_labels: Sequence[Any] | None = None,
    output_labels: Sequence[Any] | None = None,
) -> LQODataset:
    """Build a dataset from samples of the time-domain kernels.

    Parameters
    ----------
    t : array of shape (n,)
        Times of `h1`.
    h1 : array of shape (n,) or (n, p, m), optional
    h2 : array of shape (n1, n2) or (n1, n2, p, m, m), optional
    t1, t2 : arrays of shape (n1,) and (n2,), default `t`
        Times of `h2`.
    dh1, dh2 : arrays shaped like `h1` and `h2`, optional
        Derivatives in `t` and `t2`, per second.
    h1_std, h2_std : float, or arrays shaped like `h1` and `h2`, optional
        Standard deviation of each sample.
    dh1_std, dh2_std : float, or arrays shaped like `dh1` and `dh2`, optional
        Likewise for the derivatives.
    units : str, default "s"
        Unit of the times. An axis with an attribute ``units`` needs none, and must agree with it.
    input_labels, output_labels : sequences of length m and p, optional

    Returns
    -------
    LQODataset

    Examples
    --------
    >>> import numpy as np, lqoid
    >>> t = np.linspace(0, 8, 40)
    >>> data = lqoid.from_time_kernels(t, np.exp(-t), np.outer(np.exp(-t), np.exp(-t)))
    >>> data["h2"].dims
    ('t1', 't2')
    """
    axes = (t, t if t1 is None else t1, t if t2 is None else t2)
    arrays = {"h1": h1, "h2": h2, "dh1": dh1, "dh2": dh2, "h1_std": h1_std, "h2_std": h2_std}
    arrays |= {"dh1_std": dh1_std, "dh2_std": dh2_std}
    return as_dataset(assemble("t", axes, arrays, units, input_labels, output_labels))


def from_transfer_functions(
    omega: ArrayLike,
    h1: ArrayLike | None = None,
    h2: ArrayLike | None = None,
    *,
    omega1: ArrayLike | None = None,
    omega2: ArrayLike | None = None,
    dh1: ArrayLike | None = None,
    dh2: ArrayLike | None = None,
    h1_std: ArrayLike | None = None,
    h2_std: ArrayLike | None = None,
    dh1_std: ArrayLike | None = None,
    dh2_std: ArrayLike | None = None,
    units: str = _RADIANS_PER_SECOND,
    input_labels: Sequence[Any] | None = None,
    output_labels: Sequence[Any] | None = None,
) -> LQODataset:
    """Build a dataset from samples of the transfer functions at ``s = i * omega``.

    Parameters
    ----------
    omega : array of shape (n,)
        Frequencies of `h1`.
    h1 : complex array of shape (n,) or (n, p, m), optional
    h2 : complex array of shape (n1, n2) or (n1, n2, p, m, m), optional
    omega1, omega2 : arrays of shape (n1,) and (n2,), default `omega`
        Frequencies of `h2`. One of them must hold both signs.
    dh1, dh2 : arrays shaped like `h1` and `h2`, optional
        Derivatives in `s` and `s2`, which are in rad/s whatever `units` says.
    h1_std, h2_std : float, or arrays shaped like `h1` and `h2`, optional
        Standard deviation of each complex sample.
    dh1_std, dh2_std : float, or arrays shaped like `dh1` and `dh2`, optional
        Likewise for the derivatives.
    units : str, default "rad/s"
        Unit of the frequencies, such as "Hz" or "GHz". An axis with an attribute ``units`` needs
        none, and must agree with it.
    input_labels, output_labels : sequences of length m and p, optional

    Returns
    -------
    LQODataset

    Examples
    --------
    >>> import numpy as np, lqoid
    >>> f = np.logspace(-1, 1, 30)
    >>> data = lqoid.from_transfer_functions(f, 1 / (2j * np.pi * f + 1), units="Hz")
    >>> data["omega"].attrs["units"]
    'Hz'
    """
    axes = (omega, omega if omega1 is None else omega1, omega if omega2 is None else omega2)
    arrays = {"h1": h1, "h2": h2, "dh1": dh1, "dh2": dh2, "h1_std": h1_std, "h2_std": h2_std}
    arrays |= {"dh1_std": dh1_std, "dh2_std": dh2_std}
    return as_dataset(assemble("omega", axes, arrays, units, input_labels, output_labels))


def from_power(
    omega: ArrayLike,
    power: ArrayLike,
    *,
    std: ArrayLike | None = None,
    averages: float | None = None,
    units: str = _RADIANS_PER_SECOND,
    output_labels: Sequence[Any] | None = None,
) -> LQODataset:
    """Build a dataset from a power without its phase: a squared magnitude, or a spectrum.

    Parameters
    ----------
    omega : array of shape (n,)
        The frequencies, in any order. Readings at one frequency are averaged, and so are the two
        sides of a two-sided spectrum, which must be symmetric within its noise.
    power : array of shape (n,) or (n, p)
        The squared gain ``|z|^2`` of each output, or a sum of such, in linear units. That is the
        output's mean square over the input's. NaN is a missing reading. If an attribute ``units``
        holds "dB", or marks an amplitude as "V/rtHz" and "Vrms" do, the values are converted.
        xarray keeps that attribute through arithmetic, so give your own conversion as ``.values``.
        An amplitude that does not come straight from a file is squared with a warning.
    std : float or array shaped like `power`, optional
        Standard deviation of each reading, in the unit of `power`. By default the fit finds it.
    averages : float, optional
        In place of `std`: the number of independent periodograms that a spectrum is the mean of.
    units : str, default "rad/s"
        Unit of the frequencies, such as "Hz" or "THz". An axis with an attribute ``units`` needs
        none, and must agree with it.
    output_labels : sequence of length p, optional
        By default the column names of a DataFrame.

    Returns
    -------
    LQODataset
        With ``power(omega)`` or ``power(omega, output)``; `std` is the variable ``power_std``, and
        `averages` an attribute of ``power``.

    Examples
    --------
    >>> import numpy as np, lqoid
    >>> f = np.linspace(1, 50, 99)
    >>> lqoid.from_power(f, 1 / (1 + (f / 10) ** 2), units="Hz")["power"].dims
    ('omega',)
    """
    return as_dataset(assemble_power(omega, power, std, averages, units, output_labels))


def assemble(
    stem: str,
    axes: Sequence[ArrayLike],
    arrays: Mapping[str, ArrayLike | None],
    units: str,
    input_labels: Sequence[Any] | None,
    output_labels: Sequence[Any] | None,
) -> xr.Dataset:
    """Name the dimensions of kernel arrays; `axes` are those of `h1`, then of `h2`."""
    grids = {stem + s: np.asarray(axis) for s, axis in zip(("", "1", "2"), axes, strict=True)}
    given_axes = dict(zip(grids, axes, strict=True))
    dims_of = {1: (stem,), 2: (f"{stem}1", f"{stem}2")}
    used = [dim for n, x in arrays.items() if x is not None for dim in dims_of[ORDERS[n]]]
    stated = {dim: axis_label(given_axes[dim], arrays.values()) for dim in dict.fromkeys(used)}
    unit = axis_units(stated, units, AXES[stem])
    data = xr.Dataset()
    if any(stated.values()):
        data.attrs.update(read_as([axis_phrase(unit.values(), AXES[stem])]))
    for name, given in arrays.items():
        if given is None:
            continue
        order = ORDERS[name]
        dims = dims_of[order]
        for dim in dims:
            if grids[dim].ndim != 1:
                raise ValueError(f"{dim} must be 1-D, got shape {grids[dim].shape}.")
        values = filled(given)
        if name.endswith("std") and values.ndim == 0 and f"h{order}" in data:
            values = np.full(data[f"h{order}"].shape, values)
        sizes = tuple(len(grids[dim]) for dim in dims)
        if values.shape[:order] != sizes or values.ndim not in (order, 2 * order + 1):
            mimo = ", ".join([*map(str, sizes), "p"] + ["m"] * order)
            raise ValueError(f"{name} has shape {values.shape}, expected {sizes} or ({mimo}).")
        data = data.assign_coords({dim: (dim, grids[dim], {"units": unit[dim]}) for dim in dims})
        data[name] = ((*dims, *CHANNELS[order])[: values.ndim], values, _unit_attrs(given))
    check_kernel_units(data)
    for dim in ("output", "input", "input1", "input2"):
        labels = output_labels if dim == "output" else input_labels
        if labels is None or (dim not in data.dims and dim[-1].isdigit()):
            continue
        if dim in data.dims:
            if len(labels) != data.sizes[dim]:
                raise ValueError(f"Got {len(labels)} {dim} labels for {data.sizes[dim]} channels.")
            data = data.assign_coords({dim: list(labels)})
        elif len(labels) == 1:
            data = data.assign_coords({dim: labels[0]})
    return data


def from_records(
    u: ArrayLike,
    y: ArrayLike,
    time: ArrayLike | None = None,
    *,
    dt: float | None = None,
    hold: str | None = None,
) -> LQODataset:
    """Make a dataset from a measured input and output.

    Parameters
    ----------
    u : array_like of shape (nt,), (nt, m) or (n_records, nt, m)
        The input. NaN is a missing sample. The column names of a DataFrame become channel labels.
    y : array_like of shape (nt,), (nt, p) or (n_records, nt, p)
        The output at the same times.
    time : array_like of shape (nt,), optional
        Increasing times: timedelta64, datetime64, or numbers in seconds or in the unit of their
        attribute ``units``.
    dt : float, optional
        The sample time in seconds, in place of `time`.
    hold : {"linear", "zero", "bandlimited"}, optional
        How the input moved between samples: along a line; not at all, as from a
        digital-to-analogue converter; or smoothly, as after an anti-alias filter. By default
        the fit tells from the data.

    Returns
    -------
    LQODataset
        With the variables ``u`` and ``y``. Give records of unequal length to
        `QuadBTEstimator` or `as_dataset` as a list of such datasets.

    Examples
    --------
    >>> records = from_records([0, 1, 1, 0], [0.0, 0.1, 0.4, 0.3], dt=0.5)
    >>> records.time.values
    array([0. , 0.5, 1. , 1.5])
    """
    u, y = (along_time(x) if isinstance(x, xr.DataArray) else x for x in (u, y))
    signals = {"u": _labelled("u", u), "y": _labelled("y", y)}
    lengths = [(s.sizes.get("record", 1), s.sizes["time"]) for s in signals.values()]
    if lengths[0] != lengths[1]:
        raise ValueError(
            "u and y must cover the same records and times, with shapes (nt,), (nt, channels) or "
            f"(n_records, nt, channels); got {signals['u'].shape} and {signals['y'].shape}."
        )
    n_steps = lengths[0][1]
    if dt is not None and time is not None:
        raise ValueError("Give time or dt, not both.")
    if dt is not None:
        if not isinstance(dt, int | float | np.integer | np.floating) or not 0 < dt < np.inf:
            raise ValueError(f"dt must be a positive number of seconds; got {dt!r}.")
        time = float(dt) * np.arange(n_steps)
    if time is not None and np.shape(time) != (n_steps,):
        raise ValueError(
            f"time must have shape ({n_steps},), one value for each row of u; got "
            f"{np.shape(time)}. For a sample time, use dt=."
        )
    label = None if dt is not None else time_label(time, [u, y])
    records = xr.Dataset(signals, attrs={} if hold is None else {"hold": hold})
    if time is not None:
        attrs = time.attrs if isinstance(time, xr.DataArray) else {}
        attrs = {key: value for key, value in attrs.items() if key != "units"}
        records = records.assign_coords(time=("time", np.asarray(time), attrs))
    elif "time" not in records.coords:
        raise ValueError("Give the times of the samples as time=, or the sample time as dt=.")
    if label:
        records = records.assign_coords(time=records["time"].assign_attrs(units=label))
        records.attrs.update(read_as([axis_phrase([label], "time")]))
    return as_dataset(records)


def _unit_attrs(array: Any) -> dict[str, str]:
    return {"units": unit} if (unit := unit_label(array)) else {}


def _labelled(name: str, values: Any) -> xr.DataArray:
    if isinstance(values, xr.DataArray) and "time" in values.dims:
        return values.assign_attrs(_unit_attrs(values))
    channel = CHANNEL[name]
    array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values)
    layouts = {1: ("time",), 2: ("time", channel), 3: ("record", "time", channel)}
    if array.ndim not in layouts:
        raise ValueError(
            f"{name} must have shape (nt,), (nt, channels) or (n_records, nt, channels); "
            f"got {array.shape}."
        )
    coords = {channel: [str(c) for c in values.columns]} if hasattr(values, "columns") else {}
    return xr.DataArray(array, dims=layouts[array.ndim], coords=coords, attrs=_unit_attrs(values))
