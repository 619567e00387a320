"""The one table from the kind of data to its fit."""

from collections.abc import Callable

import xarray as xr

from lqoid.data import has_records, is_factored, is_power
from lqoid.estimator._factored_fit import SquaredKernelFit, SquaredRecordFit
from lqoid.estimator._kernel_fit import KernelFit
from lqoid.estimator._power_fit import PowerFit
from lqoid.estimator._protocol import Fitted
from lqoid.estimator._record_fit import RecordsFit

# The first that applies is taken. The fit to kernels names what is wrong with any other data.
_KINDS: tuple[tuple[Callable[[xr.Dataset], bool], type[Fitted]], ...] = (
    (is_power, PowerFit),
    (SquaredRecordFit.suits, SquaredRecordFit),
    (is_factored, SquaredKernelFit),
    (has_records, RecordsFit),
    (lambda _: True, KernelFit),
)


def kind_of(data: xr.Dataset) -> type[Fitted]:
    """Return the class that fits and scores these data."""
    return next(kind for applies, kind in _KINDS if applies(data))
