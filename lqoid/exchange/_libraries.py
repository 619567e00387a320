"""Models of scipy.signal, python-control and pyMOR."""

from typing import Any

import numpy as np
from scipy import signal

from lqoid._support import require, warn
from lqoid.exchange._checks import check_system, refuse_discrete
from lqoid.exchange._realisation import realise_polynomials, realise_roots
from lqoid.exchange._standard_form import standard_form
from lqoid.system import DiscreteLQOSystem, LQOSystem, is_second_order

Model = LQOSystem | DiscreteLQOSystem


def to_scipy(system: Model) -> signal.StateSpace:
    """Return the linear part as a `scipy.signal.StateSpace`, continuous or discrete.

    Examples
    --------
    >>> to_scipy(LQOSystem(-2, 1, 3)).A
    array([[-2.]])
    """
    matrices, dt = _linear_part(system), _sample_time(system)
    return signal.StateSpace(*matrices, dt=dt) if dt else signal.StateSpace(*matrices)


def from_scipy(model: signal.lti) -> LQOSystem:
    """Convert a continuous-time `StateSpace`, `TransferFunction` or `ZerosPolesGain`.

    Zeros and poles become a cascade of sections, which keeps them exact. Prefer them for a filter
    of high order or narrow band, whose polynomials cannot hold its poles in floating point.

    Examples
    --------
    >>> from_scipy(signal.lti([1], [1, 3, 2])).poles.real
    array([-1., -2.])
    """
    if not isinstance(model, signal.lti | signal.dlti):
        raise TypeError(f"model must be a scipy.signal.lti, got {type(model).__name__}.")
    refuse_discrete(model.dt)
    if isinstance(model, signal.StateSpace):
        return LQOSystem(model.A, model.B, model.C, D=model.D)
    if isinstance(model, signal.ZerosPolesGain):
        return realise_roots(model.zeros, model.poles, model.gain)
    rows = np.atleast_2d(model.num)
    return realise_polynomials([[row] for row in rows], [[model.den]] * len(rows))


def to_control(system: Model) -> Any:
    """Return the linear part as a `control.StateSpace`, continuous or discrete.

    Labels become signal names, with "_" for ".", which python-control does not allow.

    Examples
    --------
    >>> to_control(LQOSystem(-2, 1, 3, input_labels="force")).input_labels
    ['force']
    """
    control = require("control", "control", "Exchange with python-control")
    return control.ss(*_linear_part(system), dt=_sample_time(system), **signal_names(system))


def to_control_nonlinear(system: Model) -> Any:
    """Return the whole model, with M and the offset, as a `control.NonlinearIOSystem`.

    Examples
    --------
    >>> to_control_nonlinear(LQOSystem(-1, 1, 1, 2)).output(0, [3.0], [0.0])
    array([21.])
    """
    control = require("control", "control", "Exchange with python-control")
    A, B, C, D = _matrices(system)

    def update(t: float, x: np.ndarray, u: np.ndarray, params: dict) -> np.ndarray:
        return A @ x + B @ u

    def output(t: float, x: np.ndarray, u: np.ndarray, params: dict) -> np.ndarray:
        own = x[: system.n_states]
        if isinstance(system, DiscreteLQOSystem):
            own = own + system.B[0] @ (u * (system.delay_steps == 0))
        return C @ x + D @ u + system.M @ own @ own + system.offset

    dt = _sample_time(system)
    return control.nlsys(update, output, states=len(A), dt=dt, **signal_names(system))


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
    refuse_discrete(model.dt)
    if isinstance(model, control.StateSpace):
        system = LQOSystem(model.A, model.B, model.C, D=model.D)
    else:
        system = realise_polynomials(model.num, model.den)

    def labels(names: list[str], prefix: str) -> list[str] | None:
        return None if names == [f"{prefix}[{k}]" for k in range(len(names))] else names

    return system.replace(
        input_labels=labels(model.input_labels, "u"), output_labels=labels(model.output_labels, "y")
    )


def to_pymor(system: Model) -> Any:
    """Return the linear part as a pyMOR `LTIModel`.

    Examples
    --------
    >>> to_pymor(LQOSystem(-2, 1, 3)).order
    1
    """
    iosys = require("pymor.models.iosys", "pymor", "Exchange with pyMOR")
    A, B, C, D = _linear_part(system)
    return iosys.LTIModel.from_matrices(
        A, B, C, D if D.any() else None, sampling_time=_sample_time(system)
    )


def from_pymor(model: Any) -> LQOSystem:
    """Convert a continuous-time pyMOR `LTIModel` or `SecondOrderModel` without parameters.

    Examples
    --------
    >>> from_pymor(to_pymor(LQOSystem(-2, 1, 3)))
    LQOSystem(1 state, 1 input, 1 output, linear, stable)
    """
    is_second = is_second_order(model)
    refuse_discrete(model.sampling_time)
    if is_second:
        model = model.to_lti()
    to_matrix = require("pymor.algorithms.to_matrix", "pymor", "Exchange with pyMOR").to_matrix
    return LQOSystem(**{name: to_matrix(getattr(model, name)) for name in "ABCDE"})


def _linear_part(system: Model) -> list[np.ndarray]:
    """Return the `_matrices`, and warn if they are not the whole model."""
    matrices = _matrices(system)
    if system.M.any():
        warn(
            "square-dropped",
            "The quadratic term is left out, so the export has the slope of the model at zero "
            "input. For the slope at the steady input u0, start from system.linearize(u0).",
        )
    return matrices


def _matrices(system: Model) -> list[np.ndarray]:
    """Return copies of A, B, C and D that the other library may change."""
    if isinstance(system, DiscreteLQOSystem):
        return standard_form(system)
    check_system(system)
    if system.delay.any():
        raise ValueError(
            f"The system has a delay of {system.delay.tolist()} s, which a continuous state-space "
            "model cannot hold. Export system.discretize(dt), which holds it exactly. Or export "
            "system.replace(delay=None), and put an approximation such as control.pade before it."
        )
    return [getattr(system, name).copy() for name in "ABCD"]


def _sample_time(system: Model) -> float:
    return system.dt if isinstance(system, DiscreteLQOSystem) else 0


def signal_names(system: Model) -> dict[str, Any]:
    """Return the `inputs` and `outputs` of a system of python-control."""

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
