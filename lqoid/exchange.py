"""Exchange of models with MATLAB, scipy.signal, python-control and pyMOR.

The linear models of these libraries hold A, B, C and D, so M and the offset stay behind. Give an
imported model its quadratic term with ``system.replace(M=...)``.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import linalg, signal, sparse

from lqoid._optional import require
from lqoid.system import CHANNEL_NAMES, LQOSystem, atomic_write, finite_array

__all__ = [
    "from_control",
    "from_mat",
    "from_pymor",
    "from_scipy",
    "to_control",
    "to_control_nonlinear",
    "to_mat",
    "to_pymor",
    "to_scipy",
]

# Each matrix, and the names that it has in published files, in order of preference.
_MAT_NAMES = {
    "A": ("A", "a"),
    "B": ("B", "b"),
    "C": ("C", "Clin", "c"),
    "M": ("M", "Mquad"),
    "D": ("D", "d"),
    "E": ("E", "e"),
    "offset": ("offset",),
}


def to_mat(system: LQOSystem, path: str | os.PathLike[str]) -> None:
    """Write the whole model to a MATLAB file, atomically.

    The variables are `A`, `B`, `C`, `D`, the column `offset`, `hold`, any labels and units as
    cell arrays, and `M`: a matrix for one output, else a cell array with a matrix for each.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     to_mat(LQOSystem(-1, 1, 1, 2), f"{folder}/model.mat")
    ...     from_mat(f"{folder}/model.mat").M
    array([[[2.]]])
    """
    _check_system(system)
    variables = {name: getattr(system, name) for name in ("A", "B", "C", "D", "offset", "hold")}
    variables["M"] = system.M[0] if system.n_outputs == 1 else _cell_array(system.M)
    for name in CHANNEL_NAMES:
        if getattr(system, name) is not None:
            variables[name] = _cell_array(getattr(system, name))
    with atomic_write(path) as temporary, open(temporary, "wb") as file:
        # Compressed variables carry a checksum, so damage does not go unnoticed.
        scipy.io.savemat(file, variables, do_compression=True, oned_as="column")


def from_mat(path: str | os.PathLike[str]) -> LQOSystem:
    """Read a model from a MATLAB file, of format 7 or earlier.

    The file, or one struct in it, holds `A`, `B`, and `C` or `M` or both; `D`, `E` and whatever
    else `to_mat` writes are optional. `Clin` and `Mquad` are other names for `C` and `M`. The
    matrices may be sparse or integer. For p outputs, `M` is a cell array, an n x n x p or
    p x n x n array, or p x n**2. See `to_mat` for an example.
    """
    name = os.fspath(path)
    variables = _mat_variables(Path(path).expanduser())
    found: dict[str, Any] = {}
    for key, aliases in _MAT_NAMES.items():
        # MATLAB's [] stands for a term that is absent.
        present = [variables[x] for x in aliases if x in variables and all(variables[x].shape)]
        if present:
            found[key] = present[0]
    if not ({"A", "B"} <= set(found) and {"C", "M"} & set(found)):
        raise ValueError(
            f"{name!r} must hold A, B, and C or M, but its variables are {sorted(variables)}."
        )
    try:
        if "Ts" in variables and variables["Ts"].size:
            _refuse_discrete(variables["Ts"].item())
        n = found["A"].shape[0]
        if "M" in found:
            found["M"] = _quadratic_forms(found["M"], n)
        if "C" in found and n > 1 and found["C"].shape == (n, 1):
            found["C"] = found["C"].T
        if "offset" in found:
            found["offset"] = finite_array(found["offset"], "offset").squeeze()
        if "D" in found and found["D"].shape == (1, 1):
            found["D"] = found["D"][0, 0]
        found |= {key: _cell_items(variables[key]) for key in CHANNEL_NAMES if key in variables}
        if "hold" in variables and variables["hold"].dtype.kind == "U":
            found["hold"] = variables["hold"].item()
        return LQOSystem(**found)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name!r} does not hold a valid model: {error}") from error


def to_scipy(system: LQOSystem) -> signal.StateSpace:
    """Return the linear part as a `scipy.signal.StateSpace`.

    Examples
    --------
    >>> to_scipy(LQOSystem(-2, 1, 3)).A
    array([[-2.]])
    """
    return signal.StateSpace(*_linear_part(system))


def from_scipy(model: signal.lti) -> LQOSystem:
    """Convert a continuous-time `StateSpace`, `TransferFunction` or `ZerosPolesGain`.

    Examples
    --------
    >>> from_scipy(signal.lti([1], [1, 3, 2])).poles.real
    array([-1., -2.])
    """
    if not isinstance(model, signal.lti | signal.dlti):
        raise TypeError(f"model must be a scipy.signal.lti, got {type(model).__name__}.")
    _refuse_discrete(model.dt)
    if isinstance(model, signal.StateSpace):
        return LQOSystem(model.A, model.B, model.C, D=model.D)
    if isinstance(model, signal.ZerosPolesGain):
        numerator, denominator = signal.zpk2tf(model.zeros, model.poles, model.gain)
    else:
        numerator, denominator = model.num, model.den
    rows = np.atleast_2d(numerator)
    return _realise([[row] for row in rows], [[denominator]] * len(rows))


def to_control(system: LQOSystem) -> Any:
    """Return the linear part as a `control.StateSpace`.

    Labels become signal names, with "_" for ".", which python-control does not allow.

    Examples
    --------
    >>> to_control(LQOSystem(-2, 1, 3, input_labels="force")).input_labels
    ['force']
    """
    control = require("control", "control", "Exchange with python-control")
    return control.ss(*_linear_part(system), dt=0, **_signal_names(system))


def to_control_nonlinear(system: LQOSystem) -> Any:
    """Return the whole model, with M and the offset, as a `control.NonlinearIOSystem`.

    Examples
    --------
    >>> to_control_nonlinear(LQOSystem(-1, 1, 1, 2)).output(0, [3.0], [0.0])
    array([21.])
    """
    control = require("control", "control", "Exchange with python-control")
    A, B, C, D = _linear_part(system)

    def update(t: float, x: np.ndarray, u: np.ndarray, params: dict) -> np.ndarray:
        return A @ x + B @ u

    def output(t: float, x: np.ndarray, u: np.ndarray, params: dict) -> np.ndarray:
        return C @ x + D @ u + system.M @ x @ x + system.offset

    return control.nlsys(update, output, states=system.n_states, dt=0, **_signal_names(system))


def from_control(model: Any) -> LQOSystem:
    """Convert a continuous-time `control.StateSpace` or `control.TransferFunction`.

    Signal names become labels, unless they are python-control's defaults.

    Examples
    --------
    >>> import control
    >>> from_control(control.tf([1], [1, 3, 2]))
    LQOSystem(2 states, 1 input, 1 output, linear, stable)
    """
    control = require("control", "control", "Exchange with python-control")
    if not isinstance(model, control.StateSpace | control.TransferFunction):
        raise TypeError(
            f"model must be a control.StateSpace or TransferFunction, got {type(model).__name__}."
        )
    _refuse_discrete(model.dt)
    if isinstance(model, control.StateSpace):
        system = LQOSystem(model.A, model.B, model.C, D=model.D)
    else:
        system = _realise(model.num, model.den)

    def labels(names: list[str], prefix: str) -> list[str] | None:
        return None if names == [f"{prefix}[{k}]" for k in range(len(names))] else names

    return system.replace(
        input_labels=labels(model.input_labels, "u"), output_labels=labels(model.output_labels, "y")
    )


def to_pymor(system: LQOSystem) -> Any:
    """Return the linear part as a pyMOR `LTIModel`.

    Examples
    --------
    >>> to_pymor(LQOSystem(-2, 1, 3)).order
    1
    """
    iosys = require("pymor.models.iosys", "pymor", "Exchange with pyMOR")
    A, B, C, D = _linear_part(system)
    return iosys.LTIModel.from_matrices(A, B, C, D if D.any() else None)


def from_pymor(model: Any) -> LQOSystem:
    """Convert a continuous-time pyMOR `LTIModel` or `SecondOrderModel` without parameters.

    Examples
    --------
    >>> from_pymor(to_pymor(LQOSystem(-2, 1, 3)))
    LQOSystem(1 state, 1 input, 1 output, linear, stable)
    """
    iosys = require("pymor.models.iosys", "pymor", "Exchange with pyMOR")
    if not isinstance(model, iosys.LTIModel | iosys.SecondOrderModel):
        raise TypeError(
            f"model must be a pyMOR LTIModel or SecondOrderModel, got {type(model).__name__}."
        )
    _refuse_discrete(model.sampling_time)
    if model.parametric:
        raise ValueError(f"The model must have no parameters, got {sorted(model.parameters)}.")
    if isinstance(model, iosys.SecondOrderModel):
        model = model.to_lti()
    to_matrix = require("pymor.algorithms.to_matrix", "pymor", "Exchange with pyMOR").to_matrix
    return LQOSystem(**{name: to_matrix(getattr(model, name)) for name in "ABCDE"})


def _check_system(system: Any) -> None:
    if not isinstance(system, LQOSystem):
        hint = " Pass the fitted estimator's rom_." if hasattr(system, "fit") else ""
        raise TypeError(f"system must be an LQOSystem, got {type(system).__name__}.{hint}")


def _linear_part(system: LQOSystem) -> list[np.ndarray]:
    """Return copies of A, B, C and D that the other library may change."""
    _check_system(system)
    return [getattr(system, name).copy() for name in "ABCD"]


def _refuse_discrete(sampling_time: Any) -> None:
    if sampling_time:
        raise ValueError(
            f"The model is in discrete time (sampling time {sampling_time}), but an LQOSystem is "
            "in continuous time: convert it first."
        )


def _signal_names(system: LQOSystem) -> dict[str, Any]:
    def names(labels: tuple | None, count: int) -> list[str] | int:
        if labels is None:
            return count
        allowed = [str(label).replace(".", "_") for label in labels]
        if len(set(allowed)) < count:
            raise ValueError(f"The labels {labels} give the same signal name twice: {allowed}.")
        return allowed

    return {
        "inputs": names(system.input_labels, system.n_inputs),
        "outputs": names(system.output_labels, system.n_outputs),
    }


def _realise(numerators: Any, denominators: Any) -> LQOSystem:
    """Realise a p x m table of rational functions: a block for each denominator of each input.

    `scipy.signal.tf2ss` would drop coefficients below 1e-14, which slow systems have, and
    python-control needs Slycot for more than one channel.
    """
    p, m = len(numerators), len(numerators[0])
    D = np.zeros((p, m))
    blocks: dict[tuple[int, tuple], np.ndarray] = {}
    for k, i in np.ndindex(p, m):
        top = np.trim_zeros(finite_array(numerators[k][i], "The numerator"), "f")
        bottom = np.trim_zeros(finite_array(denominators[k][i], "The denominator"), "f")
        if len(top) > len(bottom):
            raise ValueError(
                f"The transfer function must be proper, but its numerator has degree "
                f"{len(top) - 1} and its denominator {len(bottom) - 1}."
            )
        top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
        D[k, i] = top[0]
        if len(bottom) > 1:
            C = blocks.setdefault((i, tuple(bottom)), np.zeros((p, len(bottom) - 1)))
            C[k] = top[1:] - top[0] * bottom[1:]
    if not blocks:
        raise ValueError("The model is a static gain, but an LQOSystem needs at least one state.")
    A = linalg.block_diag(*(linalg.companion(bottom) for _, bottom in blocks))
    B = np.vstack([np.eye(len(bottom) - 1, 1) * np.eye(m)[i] for i, bottom in blocks])
    return LQOSystem(A, B, np.hstack(list(blocks.values())), D=D)


def _mat_variables(path: Path) -> dict[str, Any]:
    """Return the variables of a .mat file, or the fields of the one struct that holds a model."""
    with open(path, "rb") as file:
        try:
            contents = scipy.io.loadmat(file)
        except NotImplementedError as error:
            raise ValueError(
                f"{str(path)!r} is in MATLAB's format 7.3: save the model with the option '-v7'."
            ) from error
        except Exception as error:  # The parser fails in many ways on a damaged file.
            raise ValueError(f"{str(path)!r} is damaged, or not a .mat file: {error}") from error
    variables = {key: value for key, value in contents.items() if not key.startswith("__")}
    structs = [x for x in variables.values() if x.size == 1 and "A" in (x.dtype.names or ())]
    if "A" not in variables and len(structs) == 1:
        return {key: structs[0][key].item() for key in structs[0].dtype.names}
    return variables


def _quadratic_forms(M: Any, n: int) -> Any:
    """Bring the layouts that M has in .mat files to one that `LQOSystem` takes."""
    if not sparse.issparse(M) and M.dtype == object:
        return [form if all(form.shape) else None for form in M.ravel()]
    M = finite_array(M, "M")
    if M.ndim == 2 and M.shape[1] == n * n:
        return M.reshape(-1, n, n)
    if M.ndim != 3 or M.shape[:2] != (n, n):
        return M
    # With as many outputs as states, only symmetry tells the two orders of the axes apart.
    tolerance = 1e-12 * np.abs(M).max()
    if M.shape[2] != n or np.abs(M - M.transpose(1, 0, 2)).max() <= tolerance:
        return M.transpose(2, 0, 1)
    if np.abs(M - M.transpose(0, 2, 1)).max() <= tolerance:
        return M
    raise ValueError(f"M has shape {M.shape} and no symmetry to tell its axes: use a cell array.")


def _cell_array(items: Any) -> np.ndarray:
    cells = np.empty(len(items), object)
    for k, item in enumerate(items):
        cells[k] = item
    return cells


def _cell_items(cells: np.ndarray) -> list:
    """Return the labels or units in a cell array, or in the padded rows of a character array."""
    if cells.dtype.kind == "U":
        return [row.rstrip() for row in cells.tolist()]
    items = [np.asarray(cell).item() if np.size(cell) else "" for cell in cells.ravel()]
    # MATLAB stores whole numbers as doubles unless told otherwise.
    return [int(x) if isinstance(x, float) and x.is_integer() else x for x in items]
