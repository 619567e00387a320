"""Linear systems with quadratic output: responses, Gramians, simulation, stepping and files."""

from lqoid.system._checks import HOLDS, finite_array, hold_if_given, input_samples, time_grid
from lqoid.system._description import CHANNEL_NAMES
from lqoid.system._difference import h2_distance
from lqoid.system._discrete import DiscreteLQOSystem
from lqoid.system._files import atomic_write
from lqoid.system._foreign import MAT_NAMES, SAMPLE_TIMES, is_second_order, load_mat
from lqoid.system._forms import COMPLEX_DAMPING, quadratic_forms
from lqoid.system._gain import largest_gain
from lqoid.system._gramians import Gramians, balance
from lqoid.system._hold_effects import hold_effects
from lqoid.system._holds import drive_of_samples
from lqoid.system._model import LQOSystem, load_model
from lqoid.system._model_file import FORMAT
from lqoid.system._noise import NoiseModel
from lqoid.system._responses import StateResponse
from lqoid.system._simulation import is_nearly_even_grid
from lqoid.system._sparse import SparseSystem, solve_with_slope

__all__ = [
    "CHANNEL_NAMES",
    "COMPLEX_DAMPING",
    "FORMAT",
    "HOLDS",
    "MAT_NAMES",
    "SAMPLE_TIMES",
    "DiscreteLQOSystem",
    "Gramians",
    "LQOSystem",
    "NoiseModel",
    "SparseSystem",
    "StateResponse",
    "atomic_write",
    "balance",
    "drive_of_samples",
    "finite_array",
    "h2_distance",
    "hold_effects",
    "hold_if_given",
    "input_samples",
    "is_nearly_even_grid",
    "is_second_order",
    "largest_gain",
    "load_mat",
    "load_model",
    "quadratic_forms",
    "solve_with_slope",
    "time_grid",
]
