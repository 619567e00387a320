"""Linear systems with quadratic output: responses, Gramians, simulation and files."""

from lqoid.system._model import LQOSystem, load_model

__all__ = ["LQOSystem", "load_model"]
