"""Kernel datasets from a known system, or from a user's kernel functions."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lqoid._support import progress, require_memory, showing_progress
from lqoid.data._constructors import assemble
from lqoid.data._dataset import LQODataset, as_dataset
from lqoid.data._layout import ORDERS
from lqoid.data._solutions import solve_all
from lqoid.samples import Domain, KernelEvaluator, as_table, distinct
from lqoid.system import LQOSystem, SparseSystem

Source = LQOSystem | Mapping[str, Callable[..., Any]]
Axes = tuple[np.ndarray, np.ndarray, np.ndarray]

_CHUNK_ENTRIES = 2**21


def sample_time(
    system: Source,
    nodes: ArrayLike,
    derivatives: bool = True,
    *,
    nodes_q: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    weights_q: ArrayLike | None = None,
    sums: bool = True,
    verbose: int = 0,
) -> LQODataset:
    """Sample the time-domain kernels where QuadBT needs them.

    Parameters
    ----------
    system : LQOSystem or dict of functions
        The functions are ``"h1": f(t)`` and ``"h2": f(t1, t2)``, either or both, and optionally
        ``"dh1"`` and ``"dh2"``. They take numbers or arrays, and give a number, or an array of
        shape (p, m) or (p, m, m), for each point. A kernel that is zero in an `LQOSystem` is
        left out.
    nodes : array of shape (n_p,)
        Quadrature nodes, in seconds.
    derivatives : bool, default True
        Whether to sample `dh1` and `dh2` too.
    nodes_q : array of shape (n_q,), default `nodes`
        Nodes for the observability Gramian.
    weights, weights_q : arrays of shape (n_p,) and (n_q,), optional
        Quadrature weights to store with the nodes.
    sums : bool, default True
        Sample `t` and `t2` at the nodes and at all their sums. With False, sample at `nodes`
        alone, as an instrument would, and leave the choice of a quadrature to the estimator.
    verbose : int, default 0
        Show a progress bar.

    Returns
    -------
    LQODataset

    Examples
    --------
    >>> import numpy as np, lqoid
    >>> system = lqoid.LQOSystem([[-1.0]], [1.0], [1.0], [[2.0]])
    >>> dict(lqoid.sample_time(system, [0, 1, 3])["h2"].sizes)
    {'t1': 3, 't2': 6}
    """
    p = _check_nodes(nodes, "nodes", "time")
    q = p if nodes_q is None else _check_nodes(nodes_q, "nodes_q", "time")
    t = t1 = distinct(p, 1e-13)
    quadrature = _quadrature_coordinates(p, None if nodes_q is None else q, weights, weights_q)
    if sums:
        require_memory(48.0 * len(p) * len(q), "Listing the sums of the nodes", _remedy("time"))
        t = distinct(np.concatenate([p, q, np.add.outer(p, q).ravel()]), 1e-13)
    elif len(quadrature) > 1:
        raise ValueError("nodes_q and weights describe a quadrature, which needs sums=True.")
    with showing_progress(verbose):
        return _sample(system, "time", (t, t1, t), derivatives, quadrature if sums else {})


def sample_frequency(
    system: Source | SparseSystem,
    omega: ArrayLike,
    derivatives: bool = False,
    *,
    nodes_q: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    weights_q: ArrayLike | None = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> LQODataset:
    """Sample the transfer functions at ``s = i * omega``.

    Parameters
    ----------
    system : LQOSystem, SparseSystem or dict of functions
        As in `sample_time`, but the functions take the complex `s`, or `s1` and `s2`. A
        `SparseSystem` takes one factorisation for each frequency, and gives `h2` in factored form.
    omega : array of shape (n,)
        Frequencies in rad/s. `h2` is sampled at their sums and differences.
    derivatives : bool, default False
        Whether to sample `dh1` and `dh2` too, so that both sides can use every frequency.
    nodes_q : array of shape (n_q,), optional
        Nodes for the observability Gramian; `omega` then serves the other side alone.
    weights, weights_q : arrays of shape (n,) and (n_q,), optional
        Quadrature weights for the positive half line, to store with the nodes.
    n_jobs : int, optional
        For a `SparseSystem`, the solves to run at once through joblib; -1 for all its workers.
    verbose : int, default 0
        Show a progress bar.

    Returns
    -------
    LQODataset

    Examples
    --------
    >>> import numpy as np, lqoid
    >>> system = lqoid.LQOSystem([[-1.0]], [1.0], [1.0], [[2.0]])
    >>> dict(lqoid.sample_frequency(system, np.logspace(-1, 1, 10))["h2"].sizes)
    {'omega1': 10, 'omega2': 20}
    """
    p = _check_nodes(omega, "omega", "frequency")
    q = None if nodes_q is None else _check_nodes(nodes_q, "nodes_q", "frequency")
    positive = distinct(np.abs(p if q is None else np.concatenate([p, q])), 1e-13)
    signed = np.concatenate([-positive[positive > 0][::-1], positive])
    quadrature = _quadrature_coordinates(p, q, weights, weights_q)
    quadrature = quadrature if len(quadrature) > 1 else {}
    with showing_progress(verbose):
        if isinstance(system, SparseSystem):
            data = solve_all(system, positive, bool(derivatives), n_jobs).dataset()
            return as_dataset(data.assign_coords(quadrature))
        return _sample(system, "frequency", (positive, positive, signed), derivatives, quadrature)


def _check_nodes(nodes: ArrayLike, name: str, domain: Domain) -> np.ndarray:
    values = np.asarray(nodes)
    if values.dtype.kind not in "fiu":
        raise ValueError(f"{name} must hold real numbers, got dtype {values.dtype}.")
    if values.ndim != 1 or not values.size:
        raise ValueError(f"{name} must be 1-D and not empty, got shape {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds a NaN or an infinite value.")
    if domain == "time" and values.min() < 0:
        raise ValueError(f"{name} holds the negative time {values.min():g}.")
    return values.astype(float)


def _quadrature_coordinates(
    p: np.ndarray, q: np.ndarray | None, weights: ArrayLike | None, weights_q: ArrayLike | None
) -> dict[str, Any]:
    coordinates: dict[str, Any] = {"node_p": p}
    if q is not None or weights_q is not None:
        coordinates["node_q"] = p if q is None else q
    for side, given in (("p", weights), ("q", weights_q)):
        if given is not None:
            expected = coordinates[f"node_{side}"].shape
            if np.shape(given) != expected:
                raise ValueError(f"The weights have shape {np.shape(given)}, expected {expected}.")
            coordinates[f"weight_{side}"] = (f"node_{side}", np.asarray(given, dtype=float))
    return coordinates


def _remedy(domain: Domain) -> str:
    return "Use fewer nodes" + (", or a uniform grid with sums=False." if domain == "time" else ".")


def _sample(
    system: Source, domain: Domain, axes: Axes, derivatives: bool, quadrature: dict[str, Any]
) -> LQODataset:
    inputs = outputs = None
    if isinstance(system, LQOSystem):
        arrays = _sample_system(system, domain, axes, derivatives)
        inputs, outputs = system.input_labels, system.output_labels
        for role, units in (("input", system.input_units), ("output", system.output_units)):
            if units is not None:
                entry = (role, list(units)) if len(units) > 1 else units[0]
                quadrature = {**quadrature, f"{role}_units": entry}
    elif isinstance(system, Mapping):
        arrays = _sample_functions(system, domain, axes, derivatives)
    elif isinstance(system, SparseSystem):
        raise TypeError("A SparseSystem is sampled by sample_frequency or sample_adaptively.")
    else:
        raise TypeError(
            "system must be an LQOSystem or a dict of kernel functions such as "
            f"{{'h1': f, 'h2': g}}, got {type(system).__name__}."
        )
    stem, unit = ("t", "s") if domain == "time" else ("omega", "rad/s")
    return as_dataset(assemble(stem, axes, arrays, unit, inputs, outputs).assign_coords(quadrature))


def _sample_system(
    system: LQOSystem, domain: Domain, axes: Axes, derivatives: bool
) -> dict[str, np.ndarray]:
    p, m = system.n_outputs, system.n_inputs
    evaluator = KernelEvaluator(system, domain)
    feedthrough = domain == "frequency" and system.D.any()
    orders = [1] * bool(system.C.any() or feedthrough or not system.M.any()) + [2] * bool(
        system.M.any()
    )
    shapes = {1: (1, len(axes[0]), p, 1, m), 2: (len(axes[1]), len(axes[2]), p, m, m)}
    dtype = np.dtype(float if domain == "time" else complex)
    size = (1 + derivatives) * dtype.itemsize * sum(np.prod(shapes[o], dtype=float) for o in orders)
    require_memory(size, "This table of samples", _remedy(domain))

    factors = {f"h{order}": evaluator.row_factor(order, axes[1]) for order in orders}
    if derivatives and domain == "time":
        factors |= {f"d{name}": factor @ system.A for name, factor in factors.items()}
    names = [prefix + f"h{order}" for order in orders for prefix in ["", "d"][: 1 + derivatives]]
    matrices = {}
    for name in names:
        n1, n2, _, m1, _ = shapes[ORDERS[name]]
        matrices[name] = np.empty((n1 * p * m1, n2 * m), dtype)
    # In time both kernels share their columns, and so the costly states.
    passes = [names] if domain == "time" else [[n for n in names if ORDERS[n] == o] for o in orders]
    for shared in passes:
        columns = axes[0] if ORDERS[shared[0]] == 1 else axes[2]
        step = max(1, _CHUNK_ENTRIES // system.B.size)
        for start in progress(range(0, len(columns), step), "Sampling"):
            points = columns[start : start + step]
            states = evaluator.states(points)
            for name in shared:
                out = matrices[name][:, start * m : (start + step) * m]
                if name in factors:
                    evaluator.combine(factors[name], states, out)
                else:
                    evaluator.combine(factors[name[1:]], evaluator.state_slopes(points), out)
    tables = {name: as_table(x, factors[name.lstrip("d")], m) for name, x in matrices.items()}
    if feedthrough:
        for name in {"h1", "dh1"} & set(tables):
            tables[name] += evaluator.feedthrough(axes[0], name == "dh1")[:, :, None]
    arrays = {name: t[0, :, :, 0] if ORDERS[name] == 1 else t for name, t in tables.items()}
    if p == m == 1:
        arrays = {name: a.reshape(a.shape[: ORDERS[name]]) for name, a in arrays.items()}
    return arrays


def _sample_functions(
    functions: Mapping[str, Callable[..., Any]], domain: Domain, axes: Axes, derivatives: bool
) -> dict[str, np.ndarray]:
    arrays = {}
    for key, function in functions.items():
        name = str(key).lower()
        if name not in ("h1", "h2", "dh1", "dh2") or not callable(function):
            raise ValueError(
                f"Expected functions named h1, h2, dh1 or dh2, got {key!r}: {function!r}."
            )
        if derivatives or not name.startswith("d"):
            grids = axes[:1] if ORDERS[name] == 1 else axes[1:]
            size = 64 * np.prod([len(grid) for grid in grids], dtype=float)
            require_memory(size, f"Sampling {key}", _remedy(domain))
            points = [grid if domain == "time" else 1j * grid for grid in grids]
            arrays[name] = _call_on_grid(function, np.meshgrid(*points, indexing="ij"))
    return arrays


def _call_on_grid(function: Callable[..., Any], grids: Any) -> np.ndarray:
    """Call once with whole arrays if that agrees with single calls, else point by point."""
    shape, flat = grids[0].shape, [grid.ravel() for grid in grids]
    try:
        values = np.asarray(function(*flat))
    except (TypeError, ValueError, IndexError):
        values = np.empty(0)
    if values.shape[:1] == flat[0].shape:
        middle = len(values) // 2
        try:
            probe = np.asarray(function(*(x[middle] for x in flat)))
        except (TypeError, ValueError, IndexError):
            probe = values[middle]  # the function takes arrays only
        if probe.size == values[middle].size:
            return values.reshape(shape + values.shape[1:])
    points = progress(list(zip(*flat, strict=True)), "Sampling")
    values = np.array([function(*point) for point in points])
    channels = values.shape[1:] if values[0].size > 1 else ()
    return values.reshape(shape + channels)
