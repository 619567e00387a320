"""Models in MATLAB files."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from lqoid.exchange._checks import check_system, refuse_discrete
from lqoid.system import (
    CHANNEL_NAMES,
    MAT_NAMES,
    SAMPLE_TIMES,
    LQOSystem,
    _mat_properties,
    atomic_write,
    finite_array,
    hold_if_given,
    load_mat,
)

_MAT_NAMES = {**MAT_NAMES, "offset": ("offset",)}


def to_mat(system: LQOSystem, path: str | os.PathLike[str]) -> None:
    """Write the model to a MATLAB file, atomically, without its `noise` and `factor`.

    The variables are `A`, `B`, `C`, `D`, the column `offset`, `hold`, `hold_is_given`, any labels
    and units as cell arrays, and `M`: a matrix for one output, else a cell array with a matrix for
    each. A delay is the column `InputDelay`, in seconds, as MATLAB's ``ss`` takes it.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     to_mat(LQOSystem(-1, 1, 1, 2), f"{folder}/model.mat")
    ...     from_mat(f"{folder}/model.mat").M
    array([[[2.]]])
    """
    check_system(system)
    variables = {name: getattr(system, name) for name in ("A", "B", "C", "D", "offset", "hold")}
    variables["M"] = system.M[0] if system.n_outputs == 1 else _cell_array(system.M)
    variables["hold_is_given"] = system.hold_is_given
    if system.delay.any():
        variables["InputDelay"] = system.delay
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
    p x n x n array, or p x n**2. `A` to `E` may be in lower case. A model with a sample time,
    `Ts` or `dt`, is in discrete time and is refused. So is one with any delay but `InputDelay`.
    A `TimeUnit` is converted to seconds. See `to_mat` for an example.
    """
    name = os.fspath(path)
    variables = _mat_variables(Path(path).expanduser())
    found: dict[str, Any] = {}
    for key, aliases in _MAT_NAMES.items():
        # MATLAB's [] stands for a term that is absent.
        present = [variables[x] for x in aliases if x in variables and all(variables[x].shape)]
        if present:
            found[key] = present[0]
    if not _names_a_model(found):
        raise ValueError(
            f"{name!r} must hold A, B, and C or M, but its variables are {sorted(variables)}."
        )
    try:
        for key, value in variables.items():
            if key.lower() in SAMPLE_TIMES and value.dtype.kind in "iuf" and value.size == 1:
                refuse_discrete(value.item(), f" If {key!r} means something else, rename it.")
        seconds = _mat_properties.unit_of_time(variables)
        found["delay"] = _mat_properties.input_delay(variables) * seconds
        if seconds != 1:
            found |= {key: finite_array(found[key], key) / seconds for key in "AB"}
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
            hold = variables["hold"].item()
            found["hold"] = hold if np.any(variables.get("hold_is_given")) else hold_if_given(hold)
        return LQOSystem(**found)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name!r} does not hold a valid model: {error}") from error


def _mat_variables(path: Path) -> dict[str, Any]:
    """Return the variables of a .mat file, or the fields of the one struct that holds a model."""
    variables = load_mat(path)
    if variables is None:
        raise ValueError(
            f"{str(path)!r} is in MATLAB's format 7.3: save the model with the option '-v7'."
        )
    structs = [x for x in variables.values() if x.size == 1 and _names_a_model(x.dtype.names or ())]
    if _names_a_model(variables) or len(structs) != 1:
        return variables
    fields = {key: structs[0][key].item() for key in structs[0].dtype.names}
    # The sample time may stand beside the struct, unless the struct has its own.
    if not any(key.lower() in SAMPLE_TIMES for key in fields):
        fields |= {key: x for key, x in variables.items() if key.lower() in SAMPLE_TIMES}
    beside = {key: x for key, x in variables.items() if _mat_properties.is_property(key)}
    own = {key.lower() for key in fields}
    return fields | {key: x for key, x in beside.items() if key.lower() not in own}


def _names_a_model(names: Collection[str]) -> bool:
    present = {key for key, aliases in _MAT_NAMES.items() if any(x in names for x in aliases)}
    return {"A", "B"} <= present and bool({"C", "M"} & present)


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
