"""A choice of inputs and outputs."""

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from lqoid.data import Delayed, is_dataset_list, wrap
from lqoid.preprocessing._base import DatasetStep

_INPUT_DIMS = ("input", "input1", "input2")


class ChannelSelector(DatasetStep):
    """Keep some inputs and outputs of kernels or records.

    An input signal that has all the original inputs is cut down alike; one that has only the kept
    inputs passes as it is.

    Parameters
    ----------
    inputs, outputs : label, position, or a sequence of them, optional
        The channels to keep, in this order; None keeps all. An integer is a label if the data
        have such a label, and otherwise a position.

    Attributes
    ----------
    input_indices_, output_indices_ : ndarrays of int
        The positions kept.

    Examples
    --------
    >>> import numpy as np, lqoid
    >>> system = lqoid.datasets.make_random_system(4, 3, 2, random_state=0)
    >>> data = lqoid.sample_frequency(system, np.logspace(-1, 1, 10))
    >>> lqoid.ChannelSelector(inputs=[0, 2], outputs=1).fit_transform(data)["h1"].shape
    (10, 1, 2)
    """

    def __init__(self, inputs: Any = None, outputs: Any = None) -> None:
        self.inputs = inputs
        self.outputs = outputs

    def fit(self, X: xr.Dataset | Sequence[xr.Dataset], y: None = None) -> "ChannelSelector":
        """Find the channels in the dataset `X`."""
        data = wrap(X)
        self._known = {role: _channels_of(data, role) for role in ("input", "output")}
        self.input_indices_ = _positions(self.inputs, *self._known["input"], "input")
        self.output_indices_ = _positions(self.outputs, *self._known["output"], "output")
        return self

    def transform(self, X: Any) -> Any:
        """Return a dataset or an input signal with the kept channels alone."""
        check_is_fitted(self)
        if isinstance(X, xr.Dataset) or is_dataset_list(X):
            return self._select(wrap(X))
        if isinstance(X, xr.DataArray):
            return self._select(X)
        if self.inputs is None:
            return X
        if isinstance(X, Delayed):
            return Delayed(self.transform(X.signal), X.delays[self.input_indices_])
        pick = partial(_pick, self.input_indices_, self._known["input"][0])
        return partial(_call_and_pick, X, pick) if callable(X) else pick(X, 2)

    def _select(self, data: Any) -> Any:
        for dim in {*_INPUT_DIMS, "output"} & set(data.dims):
            role = "output" if dim == "output" else "input"
            count, labels = self._known[role]
            indices = getattr(self, f"{role}_indices_")
            if labels is not None and dim in data.indexes:
                wanted = [labels[index] for index in indices]
                data = data.isel(
                    {dim: _positions(wanted, *_channels_of(data, role, dim), role, False)}
                )
            elif data.sizes[dim] == count:
                data = data.isel({dim: indices})
        return data


def _channels_of(data: Any, role: str, dim: str | None = None) -> tuple[int, list[Any] | None]:
    """Return the number of inputs or outputs, and their labels if they have any."""
    dims = [dim] if dim else _INPUT_DIMS if role == "input" else ["output"]
    found = next((name for name in dims if name in data.dims), dims[0])
    labels = np.atleast_1d(data[found].values).tolist() if found in data.coords else None
    return data.sizes.get(found, 1), labels


def _positions(
    wanted: Any, count: int, labels: list[Any] | None, role: str, by_position: bool = True
) -> np.ndarray:
    if wanted is None:
        return np.arange(count)
    positions = []
    for item in [wanted] if np.ndim(wanted) == 0 else wanted:
        if labels is not None and item in labels:
            positions.append(labels.index(item))
        elif by_position and isinstance(item, Integral) and -count <= int(item) < count:
            positions.append(int(item) % count)
        else:
            raise ValueError(f"No {role} {item!r}: the data have {labels or count} {role}s.")
    if not positions or len(set(positions)) < len(positions):
        raise ValueError(f"{role}s must name at least one channel, and each once, got {wanted!r}.")
    return np.array(positions)


def _pick(indices: np.ndarray, count: int, u: Any, ndim: int) -> np.ndarray:
    values = np.asarray(u)
    return values[..., indices] if values.ndim == ndim and values.shape[-1] == count else values


def _call_and_pick(u: Callable[[float], Any], pick: Callable[..., np.ndarray], t: Any) -> Any:
    # One time at a time, so that the channel axis cannot be mistaken.
    if np.ndim(t):
        return np.array([pick(u(moment), 1) for moment in t])
    return pick(u(t), 1)
