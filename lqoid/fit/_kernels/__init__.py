"""Fits to kernel samples: QuadBT, refinement, the choice of the order, reduction and the check."""

from lqoid.fit._kernels._axis import Axis, Shape
from lqoid.fit._kernels._comparison import NOISE_SLACK
from lqoid.fit._kernels._dead_time import DeadTime
from lqoid.fit._kernels._preparation import prepare
from lqoid.fit._kernels._reducer import Reducer, most_states
from lqoid.fit._kernels._squaring import Squaring, feedthrough_rank, squared
from lqoid.fit._kernels._uncertainty import moved_poles, posterior_root

__all__ = [
    "NOISE_SLACK",
    "Axis",
    "DeadTime",
    "Reducer",
    "Shape",
    "Squaring",
    "feedthrough_rank",
    "most_states",
    "moved_poles",
    "posterior_root",
    "prepare",
    "squared",
]
