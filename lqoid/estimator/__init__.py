"""The estimators, and the way from a dataset to its fit and back. All else is private."""

# ruff: noqa: F401
from lqoid.estimator._estimator import QuadBTEstimator
from lqoid.estimator._forecast import check_horizon, forecast_records
from lqoid.estimator._kernel_fit import scaled_error
from lqoid.estimator._nesting import (
    Deviation,
    deviation_of,
    fitted_system,
    last_step,
    reaching_last_step,
)
from lqoid.estimator._numbers import time_unit, with_error
from lqoid.estimator._pickles import register_retired_modules
from lqoid.estimator._power_fit import power_error
from lqoid.estimator._record_kernels import memory_of, tabulated
from lqoid.estimator._record_score import r_squared, scored_outputs, without_fills
from lqoid.estimator._settings import check_choice, check_count, check_n_nodes, check_quadratic
from lqoid.estimator._steps import MOST_CHANNELS, StepTest, gain_unit

__all__ = ["QuadBTEstimator"]
