"""Records whose steps were picked out of time order, as `train_test_split` does.

They keep that order, so that they line up with their predictions. All work is done in time order.
"""

from typing import TypeVar

import numpy as np
import xarray as xr

X = TypeVar("X", xr.Dataset, xr.DataArray)

# An attribute of `time`. Without it, a time that goes back is a fault in the data.
_SHUFFLED = "lqoid_shuffled"


def shuffled(data: X, ranks: np.ndarray) -> X:
    """Reorder data that are in time order, so that step k is the one that had rank ``ranks[k]``."""
    if (np.diff(ranks) > 0).all():
        return data
    data = data.isel(time=ranks)
    return data.assign_coords(time=data["time"].assign_attrs({_SHUFFLED: 1}).variable)


def step_ranks(data: object) -> np.ndarray | None:
    """Give the rank in time of each step of shuffled records, and None for any other object."""
    is_timed = isinstance(data, xr.Dataset | xr.DataArray) and "time" in data.indexes
    if not (is_timed and _SHUFFLED in (time := data["time"]).attrs):  # type: ignore[index]
        return None
    return np.argsort(np.argsort(time.values))


def in_time_order(data: X) -> X:
    """Undo `shuffled`."""
    if (ranks := step_ranks(data)) is None:
        return data
    data = data.isel(time=np.argsort(ranks))
    attrs = {key: value for key, value in data["time"].attrs.items() if key != _SHUFFLED}
    return data.assign_coords(time=("time", data["time"].values, attrs))
