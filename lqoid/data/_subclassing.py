"""Keeping a Dataset's subclass through the methods of xarray that return a plain Dataset."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import xarray as xr

D = TypeVar("D", bound=xr.Dataset)

# These go through `xarray.apply_ufunc`, or build their result anew.
_LOSING = (
    "__array_ufunc__", "_binary_op", "astype", "bfill", "clip", "combine_first", "ffill", "fillna",
    "isin", "isnull", "map_blocks", "notnull", "where",
)  # fmt: skip
# These return an object whose own methods do so.
_WINDOWED = ("coarsen", "cumulative", "groupby", "groupby_bins", "resample", "rolling")


def cast(data: xr.Dataset, kind: type[D]) -> D:
    """Return a dataset of this class that shares the arrays of `data`."""
    if isinstance(data, kind):
        return data
    own = kind({name: data.variables[name] for name in data.data_vars}, data.coords, data.attrs)
    own.encoding = dict(data.encoding)
    return own


def keeps_subclass(kind: type[D]) -> type[D]:
    """Decorate a subclass of Dataset."""
    for name in _LOSING:
        setattr(kind, name, _casting(getattr(kind, name), kind))
    for name in _WINDOWED:
        setattr(kind, name, _with_casting_windows(getattr(kind, name), kind))
    return kind


def _casting(method: Callable[..., Any], kind: type[xr.Dataset]) -> Callable[..., Any]:
    @functools.wraps(method)
    def casting(*args: Any, **kwargs: Any) -> Any:
        result = method(*args, **kwargs)
        return cast(result, kind) if type(result) is xr.Dataset else result

    return casting


def _with_casting_windows(method: Callable[..., Any], kind: type) -> Callable[..., Any]:
    @functools.wraps(method)
    def windowed(*args: Any, **kwargs: Any) -> Any:
        windows = method(*args, **kwargs)
        base: type = type(windows)
        windows.__class__ = _casting_class(base, kind)
        return windows

    return windowed


@functools.cache
def _casting_class(base: type, kind: type[xr.Dataset]) -> type:
    """Derive a class from one that xarray keeps in a different module from release to release."""
    derived = type(base.__name__, (base,), {"__slots__": ()})
    # Only now, since older releases add methods to each subclass as it is made.
    for name in dir(base):
        method = inspect.getattr_static(base, name)
        if inspect.isfunction(method) and (not name.startswith("_") or name in _LOSING):
            setattr(derived, name, _casting(method, kind))
    return derived
