"""The estimator's parameters, checked and put in the form that the algorithm uses."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from lqoid.fit import REFINEMENTS
from lqoid.quadbt import SOLVERS, check_rule


@dataclass(frozen=True)
class Settings:
    """Valid parameters. A `feedthrough` of None is to be estimated."""

    r: int | None
    tol: float
    n_nodes: tuple[int, int] | None
    rule: str
    refine: str | None
    stabilize: bool
    feedthrough: np.ndarray | None
    solver: str
    n_directions: int | None
    seed: int

    @classmethod
    def check(cls, params: dict[str, Any], n_outputs: int, n_inputs: int) -> "Settings":
        """Check what `get_params` gives, for data with these numbers of channels."""
        tol = params["tol"]
        if not isinstance(tol, Real) or not 0 <= float(tol) < 1:
            raise ValueError(f"tol must be a number from 0 up to 1, got {tol!r}.")
        return cls(
            r=check_count("r", params["r"]),
            tol=float(tol),
            n_nodes=_check_n_nodes(params["n_nodes"]),
            rule=check_rule(params["quadrature"]),
            refine=_check_choice("refine", params["refine"], REFINEMENTS),
            stabilize=bool(_check_choice("stabilize", params["stabilize"], (True, False))),
            feedthrough=_check_feedthrough(params["feedthrough"], (n_outputs, n_inputs)),
            solver=_check_choice("solver", params["solver"], SOLVERS),
            n_directions=check_count("n_directions", params["n_directions"]),
            seed=_draw_seed(params["random_state"]),
        )


def check_count(name: str, value: Any, least: int = 1) -> int | None:
    """Return an optional positive integer as a Python int."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be None or an integer of at least {least}, got {value!r}.")
    return int(value)


def _check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    if np.ndim(value) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}.")
    return value


def _check_n_nodes(value: Any) -> tuple[int, int] | None:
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


def _draw_seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))
