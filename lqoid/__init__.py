"""Identify linear systems with quadratic output from data."""

from lqoid._version import __version__
from lqoid._warnings import LQOWarning

__all__ = ["LQOWarning", "__version__"]
