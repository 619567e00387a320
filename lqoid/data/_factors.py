"""Datasets that hold `h2` as a factor and weights, and the linear data behind them."""

from typing import Any

import numpy as np
import xarray as xr

from lqoid.data._layout import FACTORS, WEIGHTS, has_records, kernel_names, read_layout
from lqoid.data._records import WARMUP
from lqoid.samples import Squares

# The records of the responses whose squares are the output.
RECORDED_FACTOR = "y_factor"
# The attribute in which the linear data keep the labels of the factor.
FACTOR_LABELS = "lqoid_factor_labels"


def weights_variable(forms: np.ndarray) -> xr.Variable:
    """Name the dimensions of diagonals (p, k) or matrices (p, k, k)."""
    variable = xr.Variable(("output", "factor", "factor2")[: forms.ndim], forms)
    return variable.squeeze("output") if len(forms) == 1 else variable


def split_factors(data: xr.Dataset) -> tuple[xr.Dataset, Squares]:
    """Return the linear data behind a factored dataset, and the outputs that are made of them.

    The linear outputs are the factor and then those of `h1`. Each is scaled by its say in y, so
    that a norm of them means something, and `Squares` undoes that.
    """
    names = kernel_names(data)
    (axis,) = read_layout(data).dims["h2_factor"] if names else ("",)
    forms = _read_weights(data)
    gains = np.sqrt(np.abs(forms).sum(axis=(0, *range(2, forms.ndim))))
    if not gains.all():  # a response with no say would be fitted for nothing
        data = data.isel({dim: gains > 0 for dim in ("factor", "factor2") if dim in data.dims})
        return split_factors(data)
    forms = forms / (gains**2 if forms.ndim == 2 else np.outer(gains, gains))

    def values(name: str, channel: str) -> np.ndarray:
        return _ordered(data[names[name]].variable, axis, channel, "input")

    p, n_linear, gain = len(forms), len(forms) * ("h1" in names), 1.0
    if n_linear:
        both = values("h2_factor", "factor") * gains[:, None], values("h1", "output")
        sizes = [np.sqrt(np.nansum(np.abs(x) ** 2)) for x in both]
        gain = sizes[0] / sizes[1] if all(sizes) else 1.0
    variables: dict[str, Any] = {}
    for factor, linear in FACTORS.items():
        if factor in names and (linear in names or not n_linear):
            parts = [(values(factor, "factor"), gains[:, None])]
            parts += [(values(linear, "output"), gain)] if n_linear else []
            # The type tells the samples' round-off, and so must stay.
            scaled = [(x * g).astype(np.result_type(x, np.float32)) for x, g in parts]
            variables[linear] = ((axis, "output", "input"), np.concatenate(scaled, axis=1))
    if has_records(data) and RECORDED_FACTOR in data and not n_linear:
        recorded = data[RECORDED_FACTOR].variable * xr.Variable("factor", gains)
        dims = ["output" if dim == "factor" else dim for dim in recorded.dims]
        variables["y"] = (dims, recorded.data)
        for name in {"u", WARMUP} & set(data.data_vars):
            signal = data[name].variable
            variables[name] = signal.set_dims([*signal.dims, *{"input"} - set(signal.dims)])
    coords = {
        name: x.variable.set_dims("input") if name in ("input", "input_units") else x.variable
        for name, x in data.coords.items()
        if not {name, *x.dims} & {"output", "output_units", "factor", "factor2"}
    }
    padding = [(0, 0)] + [(0, n_linear)] * (forms.ndim - 1)
    linear_part = np.hstack([np.zeros((p, len(gains))), np.eye(p, n_linear) / gain])
    squares = Squares(linear_part, np.pad(forms, padding), gains)
    index = data.indexes.get("factor")
    labels = (
        index.tolist()
        if index is not None and index.is_unique and index.dtype.kind in "iuO"
        else None
    )
    return xr.Dataset(variables, coords, {**data.attrs, FACTOR_LABELS: labels}), squares


def _read_weights(data: xr.Dataset) -> np.ndarray:
    weights = data[WEIGHTS].variable
    dims = ("output", "factor", "factor2")[: 2 + ("factor2" in weights.dims)]
    forms = _ordered(weights, *dims).astype(float)
    if not np.isfinite(forms).all() or not forms.any():
        raise ValueError(f"{WEIGHTS!r} must be finite, and not all zero.")
    return forms if forms.ndim == 2 else (forms + forms.swapaxes(1, 2)) / 2


def _ordered(variable: xr.Variable, *dims: str) -> np.ndarray:
    """Return the values with these axes, of which those that it lacks have length one."""
    absent = [dim for dim in dims if dim not in variable.dims]
    return np.asarray(variable.set_dims([*absent, *variable.dims]).transpose(*dims).values)
