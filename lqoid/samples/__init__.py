"""What an estimator sees of the data, and how far a model is from it. NumPy only; private."""

from lqoid.samples._evaluation import KernelEvaluator, as_table
from lqoid.samples._grids import (
    LOOKUP_RTOL,
    distinct,
    is_long_and_uniform,
    lattice_step,
    locate,
    lump_weights,
    nearest,
    spread,
    trapezoid_weights,
)
from lqoid.samples._kernels import Domain, Kernel, KernelSamples
from lqoid.samples._misfit import WORST_ERROR, Block, Observations, relative_error
from lqoid.samples._segments import Segment
from lqoid.samples._table import Stored, Table

__all__ = [
    "LOOKUP_RTOL",
    "WORST_ERROR",
    "Block",
    "Domain",
    "Kernel",
    "KernelEvaluator",
    "KernelSamples",
    "Observations",
    "Segment",
    "Stored",
    "Table",
    "as_table",
    "distinct",
    "is_long_and_uniform",
    "lattice_step",
    "locate",
    "lump_weights",
    "nearest",
    "relative_error",
    "spread",
    "trapezoid_weights",
]
