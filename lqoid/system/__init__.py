"""Linear systems with quadratic output: responses, Gramians, simulation and files."""

from lqoid.system._model import LQOSystem

__all__ = ["LQOSystem"]
