"""The Dataset subclass that scikit-learn can split."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from lqoid.data._folds import count_nodes, take_nodes
from lqoid.data._layout import has_records, kernel_names, read_layout
from lqoid.data._records import check_records, count_steps, join_records, take_steps
from lqoid.data._samples import read_samples
from lqoid.data._storage import reopened, save_data

# Larger or chunked variables may be lazy, so their values wait until a fit reads them.
_CHECKED_AT_ONCE = 2**22


class LQODataset(xr.Dataset):
    """An `xarray.Dataset` that scikit-learn's cross-validation can split.

    Every sampler, constructor, reader and transformer returns one; `as_dataset` wraps a plain
    Dataset. A sample is a node for kernels, and a time step for records. ``data[indices, ...]``
    keeps those samples. Nodes are numbered so that any block of them covers the whole band.

    Examples
    --------
    >>> import numpy as np, lqoid
    >>> omega = np.logspace(-1, 1, 20)
    >>> data = lqoid.from_transfer_functions(omega, 1 / (1j * omega + 1))
    >>> data.shape, data[:5, ...].sizes["omega"]
    ((20,), 5)
    """

    __slots__ = ()

    @property
    def shape(self) -> tuple[int]:
        """The number of samples, as a 1-tuple."""
        return (count_steps(self) if has_records(self) else count_nodes(self),)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple) and len(key) == 2 and key[1] is Ellipsis:
            key = key[0]
        elif not (isinstance(key, np.ndarray) and key.dtype.kind in "iub"):
            return super().__getitem__(key)
        indices = np.atleast_1d(np.arange(self.shape[0])[key])
        return wrap(take_steps(self, indices) if has_records(self) else take_nodes(self, indices))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the dataset to a netCDF file that `lqoid.read_data` reads back whole."""
        save_data(self, path)


def as_dataset(data: xr.Dataset | Sequence[xr.Dataset]) -> LQODataset:
    """Check a dataset and wrap it for scikit-learn, without copying its arrays.

    Parameters
    ----------
    data : xarray.Dataset or list of them
        Kernels, transfer functions or records. A list holds records of unequal lengths.

    Returns
    -------
    LQODataset

    Examples
    --------
    >>> import numpy as np, xarray as xr, lqoid
    >>> t = np.linspace(0, 5, 50)
    >>> lqoid.as_dataset(xr.Dataset({"h1": ("t", np.exp(-t))}, {"t": t})).shape
    (50,)
    """
    dataset = wrap(data)
    if has_records(dataset):
        check_records(dataset)
    names = kernel_names(dataset).values()
    if names or not has_records(dataset):
        read_layout(dataset)
        if all(dataset[n].size <= _CHECKED_AT_ONCE and not dataset[n].chunks for n in names):
            read_samples(dataset)
    return dataset


def wrap(data: xr.Dataset | Sequence[xr.Dataset]) -> LQODataset:
    """Give a dataset, or a list of records, the subclass; check nothing else."""
    if isinstance(data, list | tuple) and data and all(isinstance(d, xr.Dataset) for d in data):
        data = join_records(data)
    if isinstance(data, xr.Dataset):
        data = reopened(data)
    if isinstance(data, LQODataset):
        return data
    if not isinstance(data, xr.Dataset):
        raise TypeError(
            f"Expected an xarray.Dataset, got {type(data).__name__}. Build one with "
            "lqoid.from_time_kernels, from_transfer_functions, from_records or read_data; "
            "for cross-validation, wrap a plain Dataset with lqoid.as_dataset."
        )
    variables = {name: data.variables[name] for name in data.data_vars}
    wrapped = LQODataset(variables, data.coords, data.attrs)
    wrapped.encoding = dict(data.encoding)
    return wrapped
