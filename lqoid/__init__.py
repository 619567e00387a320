"""Identify linear systems with quadratic output from data."""

from lqoid._version import __version__
from lqoid._warnings import LQOWarning
from lqoid.data._constructors import from_time_kernels, from_transfer_functions
from lqoid.data._dataset import LQODataset, as_dataset
from lqoid.data._records import from_records
from lqoid.data._sampling import sample_frequency, sample_time
from lqoid.system import LQOSystem

__all__ = [
    "LQODataset",
    "LQOSystem",
    "LQOWarning",
    "__version__",
    "as_dataset",
    "from_records",
    "from_time_kernels",
    "from_transfer_functions",
    "sample_frequency",
    "sample_time",
]
