"""Synthetic systems, noise for data, and a loader for published benchmark models."""

import numbers
import os
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg, sparse

from lqoid.exchange import from_mat
from lqoid.system import LQOSystem, SparseSystem

__all__ = [
    "add_noise",
    "load_benchmark",
    "make_advection_diffusion",
    "make_mass_spring_chain",
    "make_modal_structure",
    "make_plate",
    "make_random_system",
]

_Seed = int | np.random.Generator | np.random.RandomState | None
_MEASURED = ("h1", "h2", "dh1", "dh2", "H1", "H2", "dH1", "dH2", "h2_factor", "dh2_factor", "y")


def make_mass_spring_chain(
    n_masses: int = 10, *, damping: float = 0.2, spread: float = 0.2, random_state: _Seed = 0
) -> LQOSystem:
    """Make a chain of masses between two walls, with its energy as the output.

    A force drives the first mass. The states are the displacements q and then the velocities v,
    and the output ``(q' K q + v' diag(masses) v) / 2`` is purely quadratic.

    Parameters
    ----------
    n_masses : int, default=10
        The system has twice as many states.
    damping : float, default=0.2
        The constant of the dashpot between each mass and the ground.
    spread : float, default=0.2
        Masses and stiffnesses are drawn evenly from ``1 - spread`` to ``1 + spread``.
    random_state : int, Generator, RandomState or None, default=0

    Examples
    --------
    >>> make_mass_spring_chain(3)
    LQOSystem(6 states, 1 input, 1 output, quadratic, stable)
    """
    _check_counts(n_masses=n_masses)
    _check_number("damping", damping, low=0)
    _check_number("spread", spread, low=0, below=1)
    rng, n = _generator(random_state), int(n_masses)
    masses = rng.uniform(1 - spread, 1 + spread, n)
    springs = rng.uniform(1 - spread, 1 + spread, n + 1)
    stretch = np.eye(n + 1, n) - np.eye(n + 1, n, k=-1)
    K = stretch.T @ (springs[:, None] * stretch)
    A = np.block(
        [[np.zeros((n, n)), np.eye(n)], [-K / masses[:, None], -np.diag(damping / masses)]]
    )
    B = np.eye(2 * n)[n] / masses[0]
    return LQOSystem(A, B, M=linalg.block_diag(K, np.diag(masses)) / 2)


def make_modal_structure(
    n_modes: int = 20,
    n_inputs: int = 1,
    n_outputs: int = 1,
    *,
    band: tuple[float, float] = (1.0, 50.0),
    damping: float = 0.02,
    random_state: _Seed = 0,
) -> LQOSystem:
    """Make a lightly damped structure with many modes.

    Each mode obeys ``q'' + 2 damping w q' + w**2 q = b' u`` and has the states ``(w q, q')``.
    Each output is the velocity at one random point plus the squared strain at another.

    Parameters
    ----------
    n_modes : int, default=20
        The system has twice as many states.
    n_inputs, n_outputs : int, default=1
    band : (float, float), default=(1.0, 50.0)
        The natural frequencies w, in rad/s, are scattered over this band on a logarithmic scale.
    damping : float, default=0.02
        The damping ratio of every mode.
    random_state : int, Generator, RandomState or None, default=0

    Examples
    --------
    >>> poles = make_modal_structure(5, damping=0.01).poles
    >>> bool(np.allclose(-poles.real / abs(poles), 0.01))
    True
    """
    _check_counts(n_modes=n_modes, n_inputs=n_inputs, n_outputs=n_outputs)
    _check_number("damping", damping, low=0)
    if np.shape(band) != (2,) or not 0 < band[0] <= band[1] < np.inf:
        raise ValueError(f"band must be (low, high) with 0 < low <= high, got {band!r}.")
    rng, n = _generator(random_state), 2 * int(n_modes)
    # One mode in each equal part of the band keeps any two from coinciding.
    place = (np.arange(n_modes) + rng.uniform(0.2, 0.8, n_modes)) / n_modes
    frequencies = band[0] * (band[1] / band[0]) ** place
    A = np.kron(np.diag(frequencies), [[0, 1], [-1, -2 * damping]])
    B, C, strain = np.zeros((n, n_inputs)), np.zeros((n_outputs, n)), np.zeros((n_outputs, n))
    B[1::2] = rng.standard_normal((n_modes, n_inputs))
    C[:, 1::2] = rng.standard_normal((n_outputs, n_modes))
    strain[:, ::2] = rng.standard_normal((n_outputs, n_modes)) / np.sqrt(n_modes)
    return LQOSystem(A, B, C, strain[:, :, None] * strain[:, None, :])


def make_advection_diffusion(
    n_states: int = 50,
    n_inputs: int = 1,
    *,
    diffusion: float = 0.05,
    velocity: float = 1.0,
    spread: float = 0.0,
    random_state: _Seed = 0,
) -> LQOSystem:
    """Make a substance that drifts and spreads along a pipe, with a quadratic cost as the output.

    ``c_t = (diffusion c_z)_z - velocity c_z`` on ``0 < z < 1``, in upwind finite volumes. The
    first input is the concentration at the inlet; a second is a flux into the far end. The output
    is half the mean of ``(c - 1)**2``, which has a quadratic, a linear and a constant term. Where
    the drift dominates, A cannot be diagonalised in floating point.

    Parameters
    ----------
    n_states : int, default=50
        The number of cells.
    n_inputs : {1, 2}, default=1
    diffusion : float, default=0.05
    velocity : float, default=1.0
    spread : float, default=0.0
        The diffusion varies at random along the pipe by up to this fraction.
    random_state : int, Generator, RandomState or None, default=0

    Examples
    --------
    >>> pipe = make_advection_diffusion()
    >>> abs(pipe.simulate([1.0, 1.0], [0.0, 20.0])).round(6).tolist()
    [0.5, 0.0]
    """
    _check_counts(n_states=n_states, n_inputs=n_inputs)
    if n_inputs > 2:
        raise ValueError(f"n_inputs must be 1 or 2, one for each end, got {n_inputs}.")
    _check_number("diffusion", diffusion, low=0)
    _check_number("velocity", velocity, low=0)
    _check_number("spread", spread, low=0, below=1)
    n = int(n_states)
    exchange = diffusion * n**2 * _generator(random_state).uniform(1 - spread, 1 + spread, n)
    exchange[0] *= 2  # The inlet is only half a cell from the first centre.
    # Row k: the fall in concentration across the upstream face of cell k.
    fall = np.eye(n, k=-1) - np.eye(n)
    A = velocity * n * fall - fall.T @ (exchange[:, None] * fall)
    B = np.zeros((n, 2))
    B[0, 0], B[-1, 1] = exchange[0] + velocity * n, n
    return LQOSystem(A, B[:, :n_inputs], np.full(n, -1 / n), np.eye(n) / (2 * n), offset=0.5)


def make_plate(n_points: int = 40, *, load: tuple[float, float] = (0.31, 0.23)) -> SparseSystem:
    """Make a vibrating plate, with its mean-square displacement in m^2 as the output.

    The plate is aluminium, 0.8 x 0.6 m and 1 mm thick, and simply supported. A force in N acts at
    one point, and the damping is ``2 mass + 2e-5 stiffness``. The model is of finite differences.

    Parameters
    ----------
    n_points : int, default=40
        The inner grid points along each side. The system has their square as unknowns.
    load : (float, float), default=(0.31, 0.23)
        Where the force acts, in shares of the sides; the nearest grid point takes it.

    Examples
    --------
    >>> make_plate(100)
    SparseSystem(second order, 10,000 unknowns, 1 input, 1 output)
    """
    _check_counts(n_points=n_points)
    if np.shape(load) != (2,) or not all(0 < share < 1 for share in load):
        raise ValueError(f"load must be two numbers between 0 and 1, got {load!r}.")
    n, thickness, density, modulus, poisson = int(n_points), 1e-3, 2700.0, 70e9, 0.3
    dx, dy = 0.8 / (n + 1), 0.6 / (n + 1)
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n))
    laplacian = sparse.kronsum(second / dy**2, second / dx**2, format="csc")
    # With simple supports, the plate's operator is the square of the membrane's.
    stiffness = modulus * thickness**3 / (12 * (1 - poisson**2)) * dx * dy * laplacian @ laplacian
    mass = density * thickness * dx * dy * sparse.identity(n * n)
    force = np.zeros((n, n))
    force[tuple(np.clip(np.round(np.multiply(load, n + 1)).astype(int) - 1, 0, n - 1))] = 1
    return SparseSystem.second_order(
        mass,
        2 * mass + 2e-5 * stiffness,
        stiffness,
        force.ravel(),
        M=np.full(n * n, 1 / (n + 1) ** 2),
        input_units="N",
        output_units="m^2",
    )


def make_random_system(
    n_states: int, n_inputs: int = 1, n_outputs: int = 1, *, random_state: _Seed = 0
) -> LQOSystem:
    """Make a random stable system with dense matrices and an indefinite M for each output.

    The poles are distinct complex pairs with moduli from 0.5 to 5 and damping ratios from 0.1 to
    0.4, and one real pole if `n_states` is odd. Every mode is driven and seen.

    Parameters
    ----------
    n_states : int
    n_inputs, n_outputs : int, default=1
    random_state : int, Generator, RandomState or None, default=0

    Examples
    --------
    >>> make_random_system(5, 2, 3)
    LQOSystem(5 states, 2 inputs, 3 outputs, linear + quadratic, stable)
    """
    _check_counts(n_states=n_states, n_inputs=n_inputs, n_outputs=n_outputs)
    rng, n = _generator(random_state), int(n_states)
    n_pairs = n // 2
    moduli = 0.5 * 10 ** ((np.arange(n_pairs) + rng.uniform(0.2, 0.8, n_pairs)) / max(n_pairs, 1))
    poles = moduli * np.exp(1j * np.arccos(-rng.uniform(0.1, 0.4, n_pairs)))
    blocks = [[[pole.real, pole.imag], [-pole.imag, pole.real]] for pole in poles]
    modal = linalg.block_diag(*blocks, *-rng.uniform(0.5, 2, n % 2))

    def away_from_zero(*shape: int) -> np.ndarray:
        return rng.uniform(0.5, 1.5, shape) * rng.choice([-1, 1], shape)

    # Unequal lengths make A non-normal, as it is in most physical systems.
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0] * rng.uniform(0.7, 1.4, n)
    inverse = np.linalg.inv(basis)
    return LQOSystem(
        basis @ modal @ inverse,
        basis @ away_from_zero(n, n_inputs),
        away_from_zero(n_outputs, n) @ inverse,
        rng.standard_normal((n_outputs, n, n)) / np.sqrt(n),
    )


def add_noise(
    data: Any, level: float, *, kind: str = "relative", random_state: _Seed = None
) -> Any:
    """Return a copy of the data with independent Gaussian noise on each measured value.

    Kernels, transfer functions, their derivatives and the output `y` of records get noise; the
    input `u` does not. Complex values get circular noise of the stated total deviation. Stated
    deviations, such as `h1_std`, grow to match.

    Parameters
    ----------
    data : xarray.Dataset, or a list of them
    level : float
        The standard deviation, as a fraction: 0.01 is 1%.
    kind : {"relative", "absolute"}, default="relative"
        A fraction of each value's own modulus, or of the root mean square of its variable.
    random_state : int, Generator, RandomState or None, default=None

    Returns
    -------
    A dataset of the class of `data`, or a list of them.

    Examples
    --------
    >>> records = xr.Dataset({"y": ("time", np.full(10_000, 5.0))})
    >>> round(float(add_noise(records, 0.1, random_state=0).y.std()), 1)
    0.5
    """
    _check_number("level", level, low=0)
    if kind not in ("relative", "absolute"):
        raise ValueError(f"kind must be 'relative' or 'absolute', got {kind!r}.")
    rng = _generator(random_state)
    if isinstance(data, list | tuple):
        return [add_noise(part, level, kind=kind, random_state=rng) for part in data]
    if not isinstance(data, xr.Dataset):
        raise TypeError(f"data must be an xarray.Dataset, got {type(data).__name__}.")
    names = [name for name in _MEASURED if name in data.data_vars]
    if not names:
        raise ValueError(f"data must hold one of {_MEASURED}, got {tuple(data.data_vars)}.")

    changed = {}
    for name in names:
        variable = data[name].variable.compute()
        values = variable.values.astype(np.result_type(variable.dtype, float), copy=False)
        size = np.abs(values)
        if kind == "absolute":
            known = size[np.isfinite(size)]
            size = np.full(size.shape, linalg.norm(known) / np.sqrt(max(known.size, 1)))
        noise = rng.standard_normal(values.shape)
        if np.iscomplexobj(values):
            noise = (noise + 1j * rng.standard_normal(values.shape)) / np.sqrt(2)
        changed[name] = xr.Variable(variable.dims, values + level * size * noise, variable.attrs)
        if (std_name := f"{name}_std") in data.data_vars:
            stated = data[std_name].variable
            total = (xr.Variable(variable.dims, level * size) ** 2 + stated**2) ** 0.5
            changed[std_name] = xr.Variable(total.dims, total.data, stated.attrs)
    return data.assign(changed)


def load_benchmark(
    path: str | os.PathLike[str], *, inputs: Any = None, outputs: Any = None, M: Any = None
) -> LQOSystem:
    """Load a benchmark model that you have downloaded as a .mat file.

    The file is read by `lqoid.exchange.from_mat`, which takes the models of the SLICOT collection.

    Parameters
    ----------
    path : str or path
    inputs, outputs : int, sequence of int or slice, optional
        The channels to keep, counted from 0; all by default.
    M : array_like, sparse or "tridiagonal", optional
        The quadratic term, in place of the file's: (p, n, n) for the outputs kept, or one (n, n)
        matrix for all of them. "tridiagonal" has 2 on the diagonal and 1 beside it.

    Examples
    --------
    >>> import tempfile, scipy.io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     matrices = {"A": -np.eye(2), "B": np.eye(2), "C": np.eye(2)}
    ...     scipy.io.savemat(f"{folder}/model.mat", matrices)
    ...     load_benchmark(f"{folder}/model.mat", inputs=0, outputs=0, M="tridiagonal")
    LQOSystem(2 states, 1 input, 1 output, linear + quadratic, stable)
    """
    system = from_mat(path)
    n = system.n_states
    inputs = _channels(inputs, "inputs", system.n_inputs)
    outputs = _channels(outputs, "outputs", system.n_outputs)
    if M is None:
        M = system.M[outputs]
    elif isinstance(M, str):
        if M != "tridiagonal":
            raise ValueError(f"M must be a matrix, 'tridiagonal' or None, got {M!r}.")
        M = 2 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1)
    forms = LQOSystem(system.A, system.B, M=M).M

    def keep(names: tuple | None, channels: np.ndarray) -> list | None:
        return None if names is None else [names[k] for k in channels]

    return system.replace(
        B=system.B[:, inputs],
        C=system.C[outputs],
        M=np.repeat(forms, len(outputs), axis=0) if len(forms) == 1 else forms,
        D=system.D[np.ix_(outputs, inputs)],
        offset=system.offset[outputs],
        delay=system.delay[inputs],
        input_labels=keep(system.input_labels, inputs),
        output_labels=keep(system.output_labels, outputs),
        input_units=keep(system.input_units, inputs),
        output_units=keep(system.output_units, outputs),
    )


def _channels(selection: Any, name: str, count: int) -> np.ndarray:
    if selection is None:
        return np.arange(count)
    given = np.arange(count)[selection] if isinstance(selection, slice) else selection
    index = np.atleast_1d(given)
    is_list = index.ndim == 1 and index.size > 0 and index.dtype.kind in "iu"
    if not is_list or index.min() < -count or index.max() >= count:
        raise ValueError(f"{name} must be integers from 0 to {count - 1}, got {selection!r}.")
    return index


def _generator(random_state: _Seed) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    return np.random.default_rng(random_state)


def _check_counts(**counts: int) -> None:
    for name, count in counts.items():
        if not isinstance(count, numbers.Integral) or isinstance(count, bool):
            raise TypeError(f"{name} must be an integer, got {count!r}.")
        if count < 1:
            raise ValueError(f"{name} must be at least 1, got {count}.")


def _check_number(name: str, value: float, low: float, below: float = np.inf) -> None:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not low <= value < below:
        raise ValueError(f"{name} must be at least {low} and below {below}, got {value}.")
