"""The checks of the estimator's parameters."""

import os
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state, validation

from lqoid.fit import REFINEMENTS, Settings
from lqoid.quadbt import SOLVERS, check_rule
from lqoid.samples import WEIGHTINGS


def check_settings(params: dict[str, Any], n_outputs: int, n_inputs: int) -> Settings:
    """Check what `get_params` gives, for data with these numbers of channels."""
    tol = params["tol"]
    if not isinstance(tol, Real) or not 0 <= float(tol) < 1:
        raise ValueError(f"tol must be a number from 0 up to 1, got {tol!r}.")
    if check_quadratic(params["quadratic"]) is not None:
        raise ValueError(
            "quadratic applies to records only. Kernels give a model with a square if they hold "
            "h2: for a linear one, drop it with data.drop_vars('h2')."
        )
    weighting = check_choice("weighting", params["weighting"], WEIGHTINGS)
    return Settings(
        r=check_count("r", params["r"]),
        tol=float(tol),
        n_nodes=check_n_nodes(params["n_nodes"]),
        rule=check_rule(params["quadrature"]),
        refine=check_choice("refine", params["refine"], REFINEMENTS),
        stabilize=bool(check_choice("stabilize", params["stabilize"], (True, False))),
        feedthrough=_check_feedthrough(params["feedthrough"], (n_outputs, n_inputs)),
        solver=check_choice("solver", params["solver"], SOLVERS),
        n_directions=check_count("n_directions", params["n_directions"]),
        seed=draw_seed(params["random_state"]),
        weighting=None if weighting == "auto" else weighting,
        input_scale=_check_input_scale(params["input_scale"], n_inputs),
        delay=_check_delay(params["delay"], n_inputs),
    )


def check_count(name: str, value: Any, least: int = 1) -> int | None:
    """Return an optional positive integer as a Python int."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be None or an integer of at least {least}, got {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    """Return a value that is one of the choices."""
    if np.ndim(value) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}.")
    return value


def check_quadratic(value: Any) -> bool | None:
    """Return whether a model of records must have a square; None leaves that to the records."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not (isinstance(value, str) and value == "auto"):
        raise ValueError(f"quadratic must be 'auto', True or False; got {value!r}.")
    return None


def check_memory(value: Any) -> Any:
    """Return a `joblib.Memory`, or None if nothing is to be kept."""
    if isinstance(value, str | os.PathLike):
        value = os.path.expanduser(value)
    memory = None if value is None else validation.check_memory(value)
    return None if getattr(memory, "location", "") is None else memory


def check_n_nodes(value: Any) -> tuple[int, int] | None:
    if value is None:
        return None
    sides = list(value) if np.ndim(value) == 1 else [value, value]
    counts = [check_count("n_nodes", side, least=2) for side in sides]
    if len(counts) != 2 or counts[0] is None or counts[1] is None:
        raise ValueError(f"n_nodes must be None, an integer or (n_p, n_q), got {value!r}.")
    return counts[0], counts[1]


def _check_feedthrough(value: Any, shape: tuple[int, int]) -> np.ndarray | None:
    if isinstance(value, str) and value == "auto":
        return None
    if value is False or value is np.False_:
        return np.zeros(shape)
    D = np.asarray(value)
    if D.dtype.kind not in "fiu" or not np.isfinite(D).all():
        raise ValueError(f"feedthrough must be 'auto', False or a real array, got {value!r}.")
    if D.shape != shape and not (D.ndim < 2 and min(shape) == 1 and D.size == max(shape)):
        raise ValueError(f"feedthrough has shape {D.shape}, expected {shape}.")
    return D.astype(float).reshape(shape)


def _check_input_scale(value: Any, n_inputs: int) -> np.ndarray | None:
    if value is None:
        return None
    scale = np.asarray(value)
    is_positive = scale.dtype.kind in "fiu" and bool(np.all(np.isfinite(scale) & (scale > 0)))
    if not is_positive or scale.shape not in ((), (n_inputs,)):
        raise ValueError(
            f"input_scale must be None, a positive number, or one for each of the {n_inputs} "
            f"inputs, got {value!r}."
        )
    return np.full(n_inputs, scale, dtype=float)


def _check_delay(value: Any, n_inputs: int) -> np.ndarray | None:
    if isinstance(value, str) and value == "auto":
        return None
    delay = np.asarray(0.0 if value is None else value)
    is_time = delay.dtype.kind in "fiu" and bool(np.all(np.isfinite(delay) & (delay >= 0)))
    if not is_time or delay.shape not in ((), (n_inputs,)):
        raise ValueError(
            "delay must be None, 'auto', or seconds that are finite and not negative: one number, "
            f"or one for each of the {n_inputs} inputs; got {value!r}."
        )
    return np.full(n_inputs, delay, dtype=float)


def draw_seed(random_state: Any) -> int:
    """Return a seed from any of scikit-learn's forms of a random state, or from a Generator."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))
