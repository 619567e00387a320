"""What an estimator sees of the data, and how far a model is from it. NumPy only; private."""

from lqoid.samples._advance import advanced, phase_lags
from lqoid.samples._block import Block
from lqoid.samples._evaluation import KernelEvaluator, as_table
from lqoid.samples._factored_misfit import FactoredMisfit, whole_lines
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
from lqoid.samples._misfit import MAX_OBSERVED_ENTRIES, WORST_ERROR, Observations, relative_error
from lqoid.samples._power import PowerSamples
from lqoid.samples._roughness import relative_noise
from lqoid.samples._segments import Segment
from lqoid.samples._squares import ProductTable, Squares
from lqoid.samples._table import Stored, Table
from lqoid.samples._weighting import (
    SAMPLED_SHARE,
    WEIGHTINGS,
    Weighting,
    axis_weights,
    choose_weighting,
    emphasised,
)

__all__ = [
    "LOOKUP_RTOL",
    "MAX_OBSERVED_ENTRIES",
    "SAMPLED_SHARE",
    "WEIGHTINGS",
    "WORST_ERROR",
    "Block",
    "Domain",
    "FactoredMisfit",
    "Kernel",
    "KernelEvaluator",
    "KernelSamples",
    "Observations",
    "PowerSamples",
    "ProductTable",
    "Segment",
    "Squares",
    "Stored",
    "Table",
    "Weighting",
    "advanced",
    "as_table",
    "axis_weights",
    "choose_weighting",
    "distinct",
    "emphasised",
    "is_long_and_uniform",
    "lattice_step",
    "locate",
    "lump_weights",
    "nearest",
    "phase_lags",
    "relative_error",
    "relative_noise",
    "spread",
    "trapezoid_weights",
    "whole_lines",
]
