"""The objective of kernel samples: least squares by variable projection.

For fixed poles and input directions, C, M and D are linear least squares. What is left is a small
nonlinear problem in the poles, which the engine solves from QuadBT's.
"""

from lqoid.fit._kernels._polish import polish
from lqoid.fit._kernels._refits import refits
from lqoid.fit._kernels._screen import Screening, screen, without_spikes
from lqoid.fit._kernels._search import fit_reference

__all__ = ["Screening", "fit_reference", "polish", "refits", "screen", "without_spikes"]
