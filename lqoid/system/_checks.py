"""Checks that turn what a user passes to `LQOSystem` into arrays of a known shape."""

import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from lqoid._support import require_memory

HOLD_TITLES = {
    "linear": "linear hold",
    "zero": "zero-order hold",
    "bandlimited": "band-limited hold",
}
HOLDS = tuple(HOLD_TITLES)
# A, M and the copies that checking them takes, each of n x n numbers.
_DENSE_COPIES = 5


def finite_array(
    value: Any, name: str, dtype: type = float, *, copy: bool = True, allow_nan: bool = False
) -> np.ndarray:
    """Return `value` as a dense, finite array of float64, or of complex128 if asked."""
    if sparse.issparse(value):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them in first.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind == "O" and all(isinstance(x, numbers.Real) for x in array.flat):
        array = array.astype(float)
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must hold numbers, got {type(value).__name__} with dtype {array.dtype}."
        )
    if array.dtype.kind == "c" and dtype is float:
        raise ValueError(f"{name} must be real, got dtype {array.dtype}.")
    array = array.astype(dtype, order="C" if copy else "K", copy=copy)
    if not (is_allowed := ~np.isinf(array) if allow_nan else np.isfinite(array)).all():
        index = tuple(int(i) for i in np.argwhere(~is_allowed)[0])
        raise ValueError(f"{name} must be finite, got {array[index]} at index {index}.")
    return array


def points(value: Any, name: str, dtype: type = float) -> np.ndarray:
    """Return a number or a list of numbers as a vector."""
    array = finite_array(value, name, dtype, copy=False)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a number or one-dimensional, got shape {array.shape}.")
    return np.atleast_1d(array)


def room_for_dense(A: Any) -> None:
    """Refuse a system whose dense matrices cannot be held, before any is made."""
    n = max(getattr(A, "shape", ()), default=0)
    require_memory(
        8.0 * _DENSE_COPIES * n * min(getattr(A, "shape", ()), default=0),
        f"An LQOSystem is dense, and with {n:,} states it",
        "Make it a lqoid.SparseSystem, which also reads files and pyMOR models, and fit the "
        "samples that lqoid.sample_adaptively takes of it.",
    )


def state_equation(A: Any, B: Any, E: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return A (n, n) and B (n, m), with E folded in."""
    A, B = finite_array(A, "A"), finite_array(B, "B")
    if A.shape in ((), (1,)):
        A = A.reshape(1, 1)
    if A.ndim != 2 or A.shape[0] != A.shape[1] or A.size == 0:
        raise ValueError(f"A must have shape (n, n) with n >= 1, got {A.shape}.")
    n, given = len(A), B.shape
    if B.ndim < 2:
        B = B.reshape(-1, 1)
    if B.ndim != 2 or len(B) != n or B.size == 0:
        raise ValueError(f"B must have shape ({n},) or ({n}, m) with m >= 1, got {given}.")
    if E is None:
        return A, B

    E = np.atleast_2d(finite_array(E, "E"))
    if E.shape != A.shape:
        raise ValueError(f"E must have shape {A.shape}, got {E.shape}.")
    # Equations and states in very different units do not make E singular.
    rows, columns, *_, zero_line = linalg.lapack.dgeequ(E)
    scaled = rows[:, None] * E * columns
    if zero_line or np.linalg.matrix_rank(scaled) < n:
        raise ValueError("E must be invertible, but it is singular: eliminate algebraic states.")
    folded = columns[:, None] * np.linalg.solve(scaled, rows[:, None] * np.hstack([A, B]))
    return folded[:, :n].copy(), folded[:, n:].copy()


def output_equation(C: Any, M: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return C (p, n) and the symmetric M (p, n, n)."""
    if C is None and M is None:
        raise ValueError("C and M are both None, so the system has no output; give at least one.")
    if C is not None:
        given = finite_array(C, "C")
        C = np.atleast_2d(given)
        if C.ndim != 2 or C.shape[1] != n or C.size == 0:
            raise ValueError(f"C must have shape ({n},) or (p, {n}), got {given.shape}.")
    if M is None:
        return C, np.zeros((len(C), n, n))

    if isinstance(M, list | tuple):
        M = [np.zeros((n, n)) if x is None else x.toarray() if sparse.issparse(x) else x for x in M]
    M = given = finite_array(M, "M")
    if M.ndim == 2 or M.shape in ((), (1,)):
        M = np.atleast_2d(M)[None]
    if M.shape[1:] != (n, n) or M.size == 0:
        raise ValueError(f"M must have shape ({n}, {n}) or (p, {n}, {n}), got {given.shape}.")
    if C is None:
        C = np.zeros((len(M), n))
    if len(M) != len(C):
        raise ValueError(
            f"M must have shape {(len(C), n, n)}, one matrix for each row of C, got {given.shape}."
        )
    return C, (M + M.transpose(0, 2, 1)) / 2


def constant_term(value: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Return D or the offset. Axes of length one may be left out; a plain 0 fits any shape."""
    array = finite_array(0 if value is None else value, name)
    if array.ndim == 0 and array == 0:
        return np.zeros(shape)
    is_flat = array.ndim < len(shape) and array.size == np.prod(shape) == max(shape)
    if array.shape != shape and not is_flat:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}.")
    return array.reshape(shape)


def for_each_input(value: Any, name: str, m: int, dtype: type = float) -> np.ndarray:
    """Return a vector (m,), from itself or from one number for all inputs."""
    array = finite_array(value, name, dtype)
    if array.shape not in ((), (m,)):
        raise ValueError(f"{name} must be a number or have shape ({m},), got {array.shape}.")
    return np.full(m, array)


def dead_times(value: Any, name: str, m: int) -> np.ndarray:
    """Return a delay for each input; zeros for None."""
    if value is None:
        return np.zeros(m)
    delay = for_each_input(value, name, m)
    # NumPy would take True for one second.
    if np.asarray(value).dtype == bool:
        raise TypeError(f"{name} must be a length of time, got {value!r}.")
    if (delay < 0).any():
        raise ValueError(
            f"{name} must not be negative, for no output precedes its input; got {delay.tolist()}."
        )
    return np.abs(delay)  # not -0.0


def whole_steps(value: Any, m: int) -> np.ndarray:
    """Return the `delay_steps` of a discrete model."""
    steps = dead_times(value, "delay_steps", m)
    if (steps % 1).any():
        raise ValueError(
            f"delay_steps must be whole numbers, got {steps.tolist()}. For a fraction of a sample, "
            "discretize an LQOSystem that has the delay."
        )
    room_for_delay(steps.max(), m)
    return steps.astype(int)


def room_for_delay(steps: float, m: int) -> None:
    """Refuse a delay whose samples cannot be held."""
    require_memory(
        8 * m * steps, f"A delay of {steps:.3g} samples", "Check the units of the delay and of dt."
    )


def input_weights(value: Any, taps: int, m: int) -> np.ndarray:
    """Return the `interpolation` of a discrete model."""
    weights = np.ones((1, m)) if value is None else finite_array(value, "interpolation")
    if weights.shape[1:] != (m,) or not 1 <= len(weights) <= taps:
        raise ValueError(
            f"interpolation must have shape (k, {m}), with k from 1 to the {taps} taps of B; "
            f"got {weights.shape}."
        )
    return weights


def channel_labels(value: Any, name: str, count: int) -> tuple[str | int, ...] | None:
    """Return distinct strings or integers, one for each channel."""
    if value is None:
        return None
    items = _one_per_channel(value, name, count)
    if not all(isinstance(item, str | int) and not isinstance(item, bool) for item in items):
        raise TypeError(f"{name} must hold strings or integers, got {items!r}.")
    if len(set(items)) < count:
        raise ValueError(f"{name} must be distinct, got {items!r}.")
    return items


def channel_units(value: Any, name: str, count: int) -> tuple[str, ...] | None:
    """Return a string for each channel. A single string stands for all of them."""
    if value is None:
        return None
    items = _one_per_channel([value] * count if isinstance(value, str) else value, name, count)
    if not all(isinstance(item, str) for item in items):
        raise TypeError(f"{name} must hold strings, got {items!r}.")
    return items


def hold_name(hold: Any) -> str:
    """Return the name of a known hold."""
    if not isinstance(hold, str) or hold not in HOLDS:
        raise ValueError(f"hold must be 'linear', 'zero' or 'bandlimited', got {hold!r}.")
    return str(hold)


def hold_if_given(hold: Any) -> Any:
    """Interpret a hold that was stored without saying if it was given: None for the default."""
    return None if hold == "linear" else hold


def sample_time(dt: Any) -> float:
    """Return a positive, finite number of seconds."""
    if np.asarray(dt).dtype.kind not in "iuf" or np.ndim(dt) or not 0 < dt < np.inf:
        raise ValueError(f"dt must be a positive number of seconds, got {dt!r}.")
    return float(dt)


def band_edge(band: Any) -> float:
    """Return a share of the sample rate below the Nyquist frequency."""
    if not isinstance(band, numbers.Real) or not 0 < float(band) < 0.5:
        raise ValueError(
            "band must be the input's highest frequency over the sample rate, between 0 and 0.5; "
            f"got {band!r}."
        )
    return float(band)


def steady_start(name: str, is_stable: bool) -> None:
    """Refuse a named initial state, unless it is the steady one of a stable system."""
    if name != "steady":
        raise ValueError(f"x0 must be a state, 'steady' or None; got {name!r}.")
    if not is_stable:
        raise ValueError("x0='steady' needs a stable system, and this one never settles.")


def input_rows(u: Any, m: int) -> np.ndarray:
    """Return the samples of an input that has no times, with shape (nt, m)."""
    u = finite_array(u, "u", copy=False)
    rows = u[:, None] if u.ndim == 1 and m == 1 else u
    if rows.ndim != 2 or rows.shape[1] != m or not len(rows):
        expected = "(nt,) or (nt, 1)" if m == 1 else f"(nt, {m})"
        raise ValueError(f"u must have shape {expected} with nt >= 1, got {u.shape}.")
    return rows


def time_grid(t: Any) -> np.ndarray:
    """Return `t` as a non-empty, strictly increasing vector."""
    t = points(t, "t")
    if t.size == 0:
        raise ValueError("t is empty: a simulation needs at least one time point.")
    backwards = t[1:] <= t[:-1]
    if backwards.any():
        k = int(backwards.argmax())
        raise ValueError(
            f"t must be strictly increasing, got t[{k}] = {t[k]} and t[{k + 1}] = {t[k + 1]}."
        )
    return t


def input_samples(u: Any, t: np.ndarray, m: int) -> np.ndarray:
    """Return the input at the times `t`, with shape (nt, m), from an array or a callable."""
    u = _sample(u, t, m) if callable(u) else finite_array(u, "u", copy=False)
    if m == 1 and u.ndim < 2 and u.size == len(t):
        return u.reshape(-1, 1)
    if u.shape != (len(t), m):
        expected = f"({len(t)},) or ({len(t)}, 1)" if m == 1 else f"({len(t)}, {m})"
        raise ValueError(f"u must have shape {expected}, a row for each time, got {u.shape}.")
    return u


def _sample(function: Callable, t: np.ndarray, m: int) -> np.ndarray:
    """Call `function` once if it is vectorised, and else once for each time."""

    def at(time: float) -> np.ndarray:
        value = finite_array(function(time), f"u({time})")
        if value.size != m:
            raise ValueError(
                f"u(t) must return {m} value(s), one for each input, got shape {value.shape}."
            )
        return value.ravel()

    try:
        values = finite_array(function(t.copy()), "u", copy=False)
    except Exception:  # Not vectorised. A real fault is raised again below, with its time.
        values = np.empty(0)
    if values.shape == (len(t),) or values.shape == (m, len(t)) != (len(t), m):
        values = values.reshape(-1, len(t)).T
    if values.shape == (len(t), m):
        # A function written for one time can accept an array and mean something else by it.
        probes = np.unique(np.linspace(0, len(t) - 1, 7).astype(int))
        try:
            expected = np.array([at(time) for time in t[probes]])
        except (TypeError, IndexError, AttributeError, ValueError):  # It takes only arrays.
            return values
        if (np.abs(values[probes] - expected) <= 1e-9 * np.abs(expected).max(axis=0)).all():
            return values
    return np.array([at(time) for time in t])


def _one_per_channel(value: Any, name: str, count: int) -> tuple:
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, str | bytes) or not isinstance(value, Iterable):
        value = [value]
    items = tuple(item.item() if isinstance(item, np.generic) else item for item in value)
    if len(items) != count:
        raise ValueError(f"{name} must have length {count}, one for each channel, got {items!r}.")
    return items
