"""Pipeline steps. Each passes on the input signals that `Pipeline.predict` sends through it."""

from lqoid.preprocessing._channels import ChannelSelector
from lqoid.preprocessing._delay import Delay
from lqoid.preprocessing._kernel_estimator import KernelEstimator
from lqoid.preprocessing._quadratic_output import QuadraticOutput
from lqoid.preprocessing._smoother import LowRankSmoother
from lqoid.preprocessing._window import Window

__all__ = [
    "ChannelSelector",
    "Delay",
    "KernelEstimator",
    "LowRankSmoother",
    "QuadraticOutput",
    "Window",
]
