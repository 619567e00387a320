"""The Dataset subclass that scikit-learn can split."""

import os
from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from lqoid.data._folds import count_nodes, take_nodes
from lqoid.data._labelled import check_kernel_units
from lqoid.data._layout import AXES, has_records, is_power, kernel_names, read_layout
from lqoid.data._power import diagonal_as_power, read_power
from lqoid.data._records import along_time, check_records, count_steps, join_records, take_steps
from lqoid.data._samples import read_samples
from lqoid.data._shuffling import in_time_order, shuffled, step_ranks
from lqoid.data._storage import reopened, save_data
from lqoid.data._subclassing import cast, keeps_subclass

# Larger or chunked variables may be lazy, so their values wait until a fit reads them.
_CHECKED_AT_ONCE = 2**22


@keeps_subclass
class LQODataset(xr.Dataset):
    """An `xarray.Dataset` that scikit-learn's cross-validation can split.

    Every sampler, constructor, reader and transformer returns one; `as_dataset` wraps a plain
    Dataset. A sample is a node for kernels, and a time step for records. ``data[indices]`` keeps
    those samples, in that order; an index may not repeat. It may be a slice, a mask or integers.
    Nodes are numbered so that any block of them covers the whole band.

    Examples
    --------
    >>> import numpy as np, lqoid
    >>> omega = np.logspace(-1, 1, 20)
    >>> data = lqoid.from_transfer_functions(omega, 1 / (1j * omega + 1))
    >>> data.shape, data[:5].sizes["omega"]
    ((20,), 5)
    """

    __slots__ = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of samples, as a 1-tuple; empty once no time or frequency is left."""
        try:
            return (_count_samples(self),)
        except ValueError:
            # Splitting such data names their fault, which a missing shape would hide.
            dims = [dim for dim in self.dims if str(dim).rstrip("12") in (*AXES, "time")]
            return (max(self.sizes[dim] for dim in dims),) if dims else ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple) and len(key) == 2 and key[1] is Ellipsis:
            key = key[0]
        elif not _picks_samples(key, self):
            return super().__getitem__(key)
        indices = _check_indices(key, _count_samples(self))
        if not has_records(self):
            return cast(take_nodes(self, indices), LQODataset)
        ranks = step_ranks(self)
        steps = indices if ranks is None else ranks[indices]
        fold = shuffled(take_steps(in_time_order(self), steps), np.argsort(np.argsort(steps)))
        # scikit-learn joins the predictions of its folds along their first axis.
        return cast(fold if isinstance(key, slice) else fold.transpose("time", ...), LQODataset)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the dataset to a netCDF file that `lqoid.read_data` reads back whole."""
        save_data(self, path)


def as_dataset(data: xr.Dataset | Sequence[xr.Dataset]) -> LQODataset:
    """Check a dataset and wrap it for scikit-learn, without copying its arrays.

    Parameters
    ----------
    data : xarray.Dataset or list of them
        Kernels, transfer functions, power or records. A list holds records of unequal lengths.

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
    given = _subclassed(data)
    dataset = in_time_order(given)
    if has_records(dataset):
        check_records(dataset)
    names = kernel_names(dataset).values()
    if is_power(dataset):
        read_power(dataset)
    elif names or not has_records(dataset):
        read_layout(dataset)
        check_kernel_units(dataset)
        if all(dataset[n].size <= _CHECKED_AT_ONCE and not dataset[n].chunks for n in names):
            read_samples(dataset)
    return given


def wrap(data: xr.Dataset | Sequence[xr.Dataset]) -> LQODataset:
    """Give a dataset, or a list of records, the subclass and its time order; check nothing else."""
    return cast(in_time_order(_subclassed(data)), LQODataset)


def contents(data: xr.Dataset) -> Iterator[Any]:
    """Yield all that a dataset holds as plain data, and lazy values a chunk at a time."""
    yield data.attrs
    for name, variable in sorted(data.variables.items(), key=lambda item: str(item[0])):
        yield name, name in data.coords, variable.dims, variable.attrs, variable.chunks
        blocks = variable.data.blocks.ravel() if variable.chunks else [variable]
        yield from map(np.asarray, blocks)


def _subclassed(data: xr.Dataset | Sequence[xr.Dataset]) -> LQODataset:
    if isinstance(data, list | tuple) and data and all(isinstance(d, xr.Dataset) for d in data):
        data = join_records(data)
    if not isinstance(data, xr.Dataset):
        raise TypeError(
            f"Expected an xarray.Dataset, got {type(data).__name__}. Build one with "
            "lqoid.from_time_kernels, from_transfer_functions, from_power, from_records or "
            "read_data; for cross-validation, wrap a plain Dataset with lqoid.as_dataset."
        )
    return cast(diagonal_as_power(along_time(reopened(data))), LQODataset)


def _count_samples(data: xr.Dataset) -> int:
    if has_records(data) and "time" not in data.dims:
        raise ValueError(f"The records have no dimension 'time' to split, only {list(data.dims)}.")
    return count_steps(data) if has_records(data) else count_nodes(data)


def _picks_samples(key: Any, data: xr.Dataset) -> bool:
    """Tell indices from the names of variables."""
    if isinstance(key, list):
        are_numbers = all(isinstance(item, Integral | np.bool_) for item in key)
        return are_numbers and not set(key) <= set(data.variables)
    return isinstance(key, slice | range) or (
        isinstance(key, np.ndarray) and key.dtype.kind in "iub"
    )


def _check_indices(key: Any, count: int) -> np.ndarray:
    indices = np.atleast_1d(np.arange(count)[key])
    if indices.ndim > 1:
        raise IndexError(f"Indices must be 1-D, got shape {indices.shape}.")
    if (repeated := np.flatnonzero(np.bincount(indices) > 1)).size:
        raise ValueError(
            f"Sample {repeated[0]} is picked more than once, but a fit counts each time or "
            "frequency once. Draw without replacement, as resample(..., replace=False) and "
            "ShuffleSplit do."
        )
    return indices
