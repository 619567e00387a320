"""Identify linear systems with quadratic output from data."""

from lqoid import datasets, exchange, experiments, metrics, plotting, preprocessing
from lqoid._version import __version__
from lqoid._warnings import LQOWarning
from lqoid.data._constructors import from_time_kernels, from_transfer_functions
from lqoid.data._dataset import LQODataset, as_dataset
from lqoid.data._readers import read_data
from lqoid.data._records import from_records
from lqoid.data._sampling import sample_frequency, sample_time
from lqoid.estimator import QuadBTEstimator
from lqoid.preprocessing import ChannelSelector, KernelEstimator, LowRankSmoother, Window
from lqoid.quadbt._rules import quadrature_nodes
from lqoid.system import LQOSystem, load_model

__all__ = [
    "ChannelSelector",
    "KernelEstimator",
    "LQODataset",
    "LQOSystem",
    "LQOWarning",
    "LowRankSmoother",
    "QuadBTEstimator",
    "Window",
    "__version__",
    "as_dataset",
    "datasets",
    "exchange",
    "experiments",
    "from_records",
    "from_time_kernels",
    "from_transfer_functions",
    "load_model",
    "metrics",
    "plotting",
    "preprocessing",
    "quadrature_nodes",
    "read_data",
    "sample_frequency",
    "sample_time",
]
