"""Least squares on noisy kernel samples, by variable projection.

For fixed poles and input directions, C, M and D are linear least squares. What is left is a small
nonlinear problem in the poles, which Levenberg-Marquardt solves from QuadBT's.
"""

from lqoid.fit._kernels._search import fit_reference, polish

__all__ = ["fit_reference", "polish"]
