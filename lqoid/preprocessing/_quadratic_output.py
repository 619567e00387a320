"""The pipeline step from the responses of many sensors to their sum of squares."""

from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from sklearn.utils.validation import check_is_fitted

from lqoid._support import require_memory, warn
from lqoid.data import (
    FACTORS,
    RECORDED_FACTOR,
    WEIGHTS,
    Compression,
    LQODataset,
    channel_labels,
    has_records,
    is_dataset_list,
    is_factored,
    is_power,
    is_signal,
    kernel_names,
    match_channels,
    read_layout,
    weights_variable,
    wrap,
)
from lqoid.preprocessing._base import DatasetStep
from lqoid.preprocessing._integration import integrated
from lqoid.system import quadratic_forms


class QuadraticOutput(DatasetStep):
    """Turn the linear responses z of many outputs into the kernel of ``y = z' W z``.

    That kernel is ``h2(a, b) = z(a)' W z(b)``. The result holds z as `h2_factor` and W as
    `h2_weights`, never the table, and is fitted, split, scored and plotted like any other dataset.
    Of records, `y` becomes ``z' W z``, and z stays beside it.

    Parameters
    ----------
    weights : optional
        None for the mean square of the n outputs; a vector (n,); a dense or sparse symmetric
        matrix (n, n); or a list of these, for several outputs. If W is positive semidefinite, the
        model's output is never negative.
    integrate : {0, 1, 2}, default 0
        How often to integrate z over time first: from acceleration, 1 gives velocity and 2
        displacement. That enlarges the noise at the lowest frequencies, which a `Window` before
        this step can leave out.

    Attributes
    ----------
    weights_ : list of sparse matrices (n, n)
        W for each output.

    Examples
    --------
    >>> import numpy as np, lqoid
    >>> from sklearn.pipeline import make_pipeline
    >>> sensors = lqoid.datasets.make_random_system(4, 1, 30).replace(M=None)
    >>> data = lqoid.sample_frequency(sensors, np.logspace(-1, 1, 40))
    >>> make_pipeline(lqoid.QuadraticOutput(), lqoid.QuadBTEstimator()).fit(data)[-1].rom_
    LQOSystem(4 states, 1 input, 1 output, quadratic, stable)
    """

    weights_: list[Any]
    _labels: list[str] | None

    def __init__(self, weights: Any = None, *, integrate: int = 0) -> None:
        self.weights = weights
        self.integrate = integrate

    def fit(self, X: Any, y: None = None) -> "QuadraticOutput":
        """Check the weights against the responses in `X`."""
        if not isinstance(self.integrate, Integral) or self.integrate not in (0, 1, 2):
            raise ValueError(f"integrate must be 0, 1 or 2, got {self.integrate!r}.")
        data = wrap(X)
        responses = _responses(data)[kernel_names(data).get("h1", "y")]
        self._labels = channel_labels(responses, "output")
        self.weights_ = quadratic_forms(self.weights, responses.sizes["output"], "weights")
        if not any(form.count_nonzero() for form in self.weights_):
            raise ValueError("The weights are all zero, and so is the output.")
        if self.weights is None and len(units := _units(responses)) > 1:
            warn(
                "mixed-units",
                f"The mean square adds outputs in different units, {sorted(units)}. Choose those "
                "of one unit with ChannelSelector, or give weights.",
            )
        return self

    def transform(self, X: Any) -> Any:
        """Return the factored dataset; pass an input signal on as it is."""
        check_is_fitted(self)
        datasets = X if is_dataset_list(X) else [X]
        if is_signal(X) and not all(isinstance(d, xr.Dataset) and "y" in d for d in datasets):
            return X
        data = self._in_order(_responses(wrap(X)))
        data = integrated(data, int(self.integrate)) if self.integrate else data
        # A sensor without weight may be dead, and is left out.
        used = np.unique(np.concatenate([W.nonzero()[0] for W in self.weights_]))
        forms = [W.tocsr()[used][:, used] for W in self.weights_]
        units = _units(data) if self.weights is None and not self.integrate else set()
        names = kernel_names(data)
        renamed = {names[linear]: name for name, linear in FACTORS.items() if linear in names}
        renamed |= {"y": RECORDED_FACTOR} if has_records(data) else {}
        factored = data.isel(output=used).drop_vars("output_units", errors="ignore")
        factored = _with_weights(factored.rename({**renamed, "output": "factor"}), forms)
        if has_records(data):
            factored["y"] = _squared(factored[RECORDED_FACTOR].variable, forms)
        if len(units) == 1 and (unit := units.pop()):
            squared = f"{unit}^2" if unit.isalpha() else f"({unit})^2"
            factored = factored.assign_coords(output_units=squared)
        return wrap(factored)

    def _in_order(self, data: xr.Dataset) -> xr.Dataset:
        """Put labelled outputs in the order that they had in `fit`."""
        count = self.weights_[0].shape[0]
        positions = xr.DataArray(np.arange(data.sizes["output"]), dims="output")
        if "output" in data.coords:
            positions = positions.assign_coords(output=data["output"].values)
        order = match_channels(positions, "output", self._labels, count, "the weights have")
        return data.isel(output=order.values)


def _responses(data: LQODataset) -> xr.Dataset:
    """Return the linear part of the data, with a dimension for the outputs."""
    names = kernel_names(data)
    if is_factored(data):
        raise ValueError("These data are a sum of squares already: leave QuadraticOutput out.")
    if is_power(data):
        raise ValueError(
            "These data are a power already. For the mean square of several outputs, average them: "
            "data.mean('output')."
        )
    if not has_records(data):
        read_layout(data)
        if "h2" in names and ("h1" not in names or data[names["h2"]].fillna(0).any()):
            raise ValueError(
                "QuadraticOutput squares linear responses, but the data hold 'h2'. To square the "
                "linear part alone, drop it: data.drop_vars('h2')."
            )
    linear = data.drop_vars([own for name, own in names.items() if "2" in name])
    used = {dim for variable in linear.data_vars.values() for dim in variable.dims}
    linear = linear.drop_dims([dim for dim in linear.dims if dim[-1] in "12" and dim not in used])  # type: ignore[index]
    if "output" in linear.dims:
        return linear
    outputs = {"y", *names.values()} & set(linear.data_vars)
    expanded = {name: linear[name].expand_dims("output", -1) for name in outputs}
    return linear.drop_vars([*outputs, "output"], errors="ignore").assign(expanded)


def _units(data: xr.Dataset | xr.DataArray) -> set[str]:
    if "output_units" in data.coords:
        return set(map(str, np.atleast_1d(data["output_units"].values)))
    recorded = data.get("y") if isinstance(data, xr.Dataset) else None
    return (
        {recorded.attrs["units"]} if recorded is not None and "units" in recorded.attrs else set()
    )


def _with_weights(data: xr.Dataset, forms: list[sparse.spmatrix]) -> xr.Dataset:
    """Add the weights. Sensors stay apart where they can, since their noise is independent."""
    is_diagonal = all(W.count_nonzero() == np.count_nonzero(W.diagonal()) for W in forms)
    if "h2_factor" in data:
        factor = data["h2_factor"]
        has_gaps = any(bool(data[name].isnull().any()) for name in FACTORS if name in data)
        if has_gaps:
            _check_alive(factor)
        # Combinations of sensors have no gaps, deviations or records of their own.
        has_std = "h2_factor_std" in data or "dh2_factor_std" in data
        may_mix = not (has_gaps or has_std or has_records(data))
        n_directions = factor.size // factor.sizes["factor"] * (1 + (factor.dtype.kind == "c"))
        is_oversized = factor.sizes["factor"] > n_directions
        if may_mix and (is_oversized or (len(forms) == 1 and not is_diagonal)):
            return _compressed(data, forms)
    if is_diagonal:
        return data.assign({WEIGHTS: weights_variable(np.array([W.diagonal() for W in forms]))})
    require_memory(
        32.0 * len(forms) * forms[0].shape[0] ** 2,
        "A full matrix of weights beside missing samples, deviations or records",
        "Give its diagonal, or fewer outputs.",
    )
    return data.assign({WEIGHTS: weights_variable(np.array([W.toarray() for W in forms]))})


def _check_alive(factor: xr.DataArray) -> None:
    dead = factor.isnull().all([dim for dim in factor.dims if dim != "factor"]).values
    if dead.any() and not dead.all():
        raise ValueError(
            f"The outputs {factor['factor'].values[dead].tolist()} hold no sample, so the sum of "
            "squares is unknown. Give them a weight of 0, or drop them with ChannelSelector."
        )


def _compressed(data: xr.Dataset, forms: list[sparse.spmatrix]) -> xr.Dataset:
    names = [name for name in FACTORS if name in data]
    (axis,) = set(data["h2_factor"].dims) - {"factor", "input"}
    variables = [data[name].variable.transpose(axis, "factor", ...) for name in names]
    values = np.concatenate([x.values.reshape(*x.shape[:2], -1) for x in variables])
    if np.isinf(values).any():
        raise ValueError("'h1' holds an infinite value; mark a missing sample with NaN.")
    compression = Compression(forms)
    compression.add(values)
    factor, weights = compression.result()
    # The type tells the samples' round-off, and so must stay.
    factor = factor.astype(np.result_type(values, np.float32))
    small = {
        name: (x.dims, part.reshape(len(part), -1, *x.shape[2:]))
        for name, x, part in zip(names, variables, np.split(factor, len(names)), strict=True)
    }
    return data.drop_dims("factor").assign({**small, WEIGHTS: weights_variable(weights)})


def _squared(z: xr.Variable, forms: list[sparse.spmatrix]) -> xr.Variable:
    """Return ``z' W z`` at each time; NaN where a sensor that counts is missing."""
    z = z.transpose(..., "factor")
    rows = np.asarray(z.values, float).reshape(-1, z.shape[-1])
    columns = []
    for W in forms:
        own = np.unique(W.nonzero()[0])
        columns.append(np.sum(rows[:, own] * (W[own][:, own] @ rows[:, own].T).T, axis=1))
    y = xr.Variable((*z.dims[:-1], "output"), np.column_stack(columns).reshape(*z.shape[:-1], -1))
    return y.squeeze("output") if len(forms) == 1 else y
