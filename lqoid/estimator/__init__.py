"""The estimators, and the way from a dataset to its fit and back. All else is private."""

# ruff: noqa: F401
from lqoid.estimator._estimator import QuadBTEstimator
from lqoid.estimator._kernel_fit import scaled_error
from lqoid.estimator._nesting import (
    Deviation,
    deviation_of,
    fitted_system,
    last_step,
    reaching_last_step,
)
from lqoid.estimator._pickles import register_retired_modules
from lqoid.estimator._power_fit import power_error
from lqoid.estimator._record_kernels import memory_of, tabulated
from lqoid.estimator._record_score import scored_outputs, without_fills
from lqoid.estimator._settings import check_choice, check_count, check_n_nodes, check_quadratic

__all__ = ["QuadBTEstimator"]
