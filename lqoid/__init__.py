"""Identify linear systems with quadratic output from data."""

from lqoid import datasets, exchange, experiments, metrics, plotting, preprocessing
from lqoid._support import LQOWarning
from lqoid._version import __version__
from lqoid.data import (
    LQODataset,
    as_dataset,
    from_power,
    from_records,
    from_time_kernels,
    from_transfer_functions,
    sample_adaptively,
    sample_frequency,
    sample_time,
)
from lqoid.estimator import QuadBTEstimator
from lqoid.estimator import register_retired_modules as _register_retired_modules
from lqoid.io import read_data
from lqoid.model_selection import QuadBTEstimatorCV
from lqoid.preprocessing import (
    ChannelSelector,
    Delay,
    KernelEstimator,
    LowRankSmoother,
    QuadraticOutput,
    Window,
)
from lqoid.quadbt import quadrature_nodes
from lqoid.system import DiscreteLQOSystem, LQOSystem, NoiseModel, SparseSystem, load_model

__all__ = [
    "ChannelSelector",
    "Delay",
    "DiscreteLQOSystem",
    "KernelEstimator",
    "LQODataset",
    "LQOSystem",
    "LQOWarning",
    "LowRankSmoother",
    "NoiseModel",
    "QuadBTEstimator",
    "QuadBTEstimatorCV",
    "QuadraticOutput",
    "SparseSystem",
    "Window",
    "__version__",
    "as_dataset",
    "datasets",
    "exchange",
    "experiments",
    "from_power",
    "from_records",
    "from_time_kernels",
    "from_transfer_functions",
    "load_model",
    "metrics",
    "plotting",
    "preprocessing",
    "quadrature_nodes",
    "read_data",
    "sample_adaptively",
    "sample_frequency",
    "sample_time",
]

# Pickles and tracebacks name a class by its module, which must be one that stays.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
_register_retired_modules()
