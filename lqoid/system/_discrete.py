"""The discrete model."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from lqoid.system import _checks, _delays, _simulation
from lqoid.system._c_source import c_source
from lqoid.system._description import CHANNEL_NAMES, MATRICES, Description
from lqoid.system._flow import EPS
from lqoid.system._noise import NoiseModel, checked_noise
from lqoid.system._spectrum import is_semidefinite
from lqoid.system._stream import Recurrence, Stream

_DELAYS = ("delay_steps", "interpolation")


class DiscreteLQOSystem(Description):
    """A linear system with quadratic output, in discrete time.

    ``x[k] = A x[k-1] + B[0] u[k] + B[1] u[k-1] + ...`` and
    ``y[k] = C x[k] + D u[k] + x[k]' M x[k] + offset``. `LQOSystem.discretize` makes one, in which
    ``x[k]`` is the continuous model's state at sample k. Each parameter becomes a read-only
    attribute.

    Parameters
    ----------
    A : array_like of shape (n, n)
    B : array_like of shape (taps, n, m)
    C, M, D, offset, input_labels, output_labels, input_units, output_units
        As in `LQOSystem`.
    dt : float
        The sample time in seconds.
    hold : {"linear", "zero", "bandlimited"}, optional
        The hold that the model was made for.
    band : float, optional
        For the band-limited hold, the upper edge of the fitted band, over the sample rate.
    error : float, default=0.0
        The relative RMS error against the continuous model, under Gaussian noise that is white
        over the band and of equal size at all inputs. It is the largest among the linear and the
        quadratic terms of all outputs, and zero for the exact holds.
    delay_steps : int or array_like of shape (m,), optional
        The whole samples that each input waits: ``u[k - delay_steps]`` takes the place of ``u[k]``
        in both equations.
    interpolation : array_like of shape (at most taps, m), optional
        For a delay that ends between samples, D takes ``interpolation[0] u[k] +
        interpolation[1] u[k-1] + ...`` in place of ``u[k]``. The default is one row of ones.
    noise : NoiseModel, optional
        The disturbance of the measured output, at the same `dt`. A stream then has a use for
        measurements; see `stream`.

    Examples
    --------
    >>> discrete = DiscreteLQOSystem([[0.5]], [[[1.0]]], M=[[1.0]], dt=0.1)
    >>> discrete
    DiscreteLQOSystem(1 state, 1 input, 1 output, quadratic, dt=0.1)
    >>> discrete.simulate([1, 0, 0]).tolist()
    [1.0, 0.25, 0.0625]
    """

    _PARAMETERS = (*MATRICES, *CHANNEL_NAMES, "dt", "hold", "band", "error", *_DELAYS, "noise")

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any = None,
        M: Any = None,
        *,
        dt: float,
        D: Any = None,
        offset: Any = None,
        input_labels: Any = None,
        output_labels: Any = None,
        input_units: Any = None,
        output_units: Any = None,
        hold: str | None = None,
        band: float | None = None,
        error: float = 0.0,
        delay_steps: Any = None,
        interpolation: Any = None,
        noise: NoiseModel | None = None,
    ) -> None:
        self.B = _checks.finite_array(B, "B")
        if self.B.ndim != 3 or self.B.size == 0:
            raise ValueError(
                f"B must have shape (taps, n, m), with B[j] for u[k-j]; got {self.B.shape}."
            )
        self.A = _checks.state_equation(A, self.B[0], None)[0]
        self._describe(C, M, D, offset, (input_labels, output_labels), (input_units, output_units))
        self.dt = _checks.sample_time(dt)
        self.hold = None if hold is None else _checks.hold_name(hold)
        self.band = None if band is None else _checks.band_edge(band)
        self.error = float(error)
        self.delay_steps = _checks.whole_steps(delay_steps, self.n_inputs)
        self.interpolation = _checks.input_weights(interpolation, len(self.B), self.n_inputs)
        self.delay_steps.flags.writeable = self.interpolation.flags.writeable = False
        self.noise = checked_noise(noise, self.n_outputs, self.n_inputs)
        if noise is not None and not noise._holds_at(self.dt):
            raise ValueError(f"noise must have the model's dt={self.dt:.6g}, got {noise!r}.")

    def __getstate__(self) -> dict[str, Any]:
        # None suits any number of inputs, which `replace` may change.
        return super().__getstate__() | dict.fromkeys(() if self._is_late.any() else _DELAYS)

    def __setstate__(self, state: dict[str, Any]) -> None:
        DiscreteLQOSystem.__init__(self, **state)

    def __repr__(self) -> str:
        return f"DiscreteLQOSystem({', '.join([*self._outline(), *self._sampling()])})"

    def simulate(self, u: ArrayLike, *, x0: ArrayLike | None = None) -> np.ndarray:
        """Return the output for a whole record, as stepping through it would.

        Parameters
        ----------
        u : array_like of shape (nt,) or (nt, m)
        x0 : array_like of shape (n,) or "steady", optional
            As in `stream`.

        Returns
        -------
        ndarray of shape (nt,) for one output, else (nt, p)
        """
        u = _checks.input_rows(u, self.n_inputs)
        first, n_taps = self.stream(x0), len(self.B)
        y = np.empty((len(u), self.n_outputs))
        first.step(u[0])
        x, output = first.state, _simulation.output_map(self.C, self.M)
        y[:1] = output(x[None])
        earlier = np.where(self._keeps_first_input(x0), u[0], 0)
        if self.delay_steps.any():
            u = _delays.shifted(u, self.delay_steps, earlier)
        stepper = _simulation.UniformSteps(np.hstack([self.A, *self.B[::-1]]).T)
        for start, stop, length in _simulation.stretches(len(u) - 1):
            rows = np.arange(start + 2 - n_taps, stop + 1)
            recent = u.take(rows, axis=0, mode="clip")
            recent[rows < 0] = earlier
            drive = sliding_window_view(recent, (n_taps, self.n_inputs))
            steps = np.broadcast_to(self.dt, ((stop - start) // length, length))
            drive = np.ascontiguousarray(drive).reshape(*steps.shape, -1)
            x = _simulation.run_blocks(stepper, x, drive, steps, output, y[start + 1 : stop + 1])
        if self._is_late.any() and self.D.any():
            terms = (
                weights * _delays.shifted(u, np.full(self.n_inputs, lag), earlier)
                for lag, weights in enumerate(self.interpolation)
            )
            u = sum(terms, np.zeros_like(u))
        return self._completed(y, u)

    def stream(self, x0: ArrayLike | None = None) -> Stream:
        """Start a run that takes one sample at a time.

        Parameters
        ----------
        x0 : array_like of shape (n,) or "steady", optional
            By default, the state and the input are zero before the first sample. Otherwise this
            is the state at the first sample, as in `LQOSystem.simulate`, and the earlier inputs
            equal the first. "steady" has settled under that input. With any other `x0`, an input
            that has a delay is zero at the earlier samples.

        Returns
        -------
        stream
            ``stream.step(u)`` takes the m inputs and returns the output: a float for one output,
            else an array of shape (p,). ``stream.state`` is the state (n,) at the latest sample.
            If the model has `noise`, the output is a forecast, and ``stream.update(y)`` then takes
            the p measurements of the same sample. For one that is NaN, or without an update, the
            forecast stands in.

        Examples
        --------
        >>> stream = DiscreteLQOSystem([[0.5]], [[[1.0]]], M=[[1.0]], dt=0.1).stream()
        >>> stream.step(1.0), stream.step(0.0), stream.state.tolist()
        (1.0, 0.25, [0.5])
        """
        if x0 is None:
            return Stream(self._recurrence, self.stream)
        if isinstance(x0, str):
            _checks.steady_start(x0, self._steady_gain is not None)
            start = np.zeros(self.n_states), self._steady_gain
        else:
            start = _checks.constant_term(x0, "x0", (self.n_states,)), np.zeros_like(self.B[0])
        return Stream(self._recurrence, self.stream, (*start, self._keeps_first_input(x0)))

    def to_c(self, name: str = "plant", real: str = "double") -> str:
        """Return self-contained C99 source that steps the model, and allocates nothing.

        Parameters
        ----------
        name : str, default="plant"
            A C identifier. The source defines the struct ``NAME_state`` and the functions
            ``NAME_init``, ``NAME_step``, for a stable model ``NAME_settle``, and for one with
            `noise` ``NAME_update``.
        real : {"double", "float"}, default="double"
            The type of all numbers. With "float" the states are in other coordinates, which keep
            slow poles accurate. The source's first comment estimates the error of rounding, and
            above 0.1% a warning does too.

        Examples
        --------
        >>> source = DiscreteLQOSystem([[0.5]], [[[1.0]]], [1.0], dt=0.1).to_c("lag")
        >>> "int lag_step(lag_state *state, const double *u, double *y)" in source
        True
        """
        return c_source(name, real, self, self._recurrence.is_square, self._steady_gain)

    def _sampling(self) -> list[str]:
        parts = [f"dt={self.dt:.6g}"]
        if self.hold is not None:
            parts.append(_checks.HOLD_TITLES[self.hold])
        if self.noise is not None:
            parts.append("noise model")
        if self.delay_steps.any():
            parts.append(f"delay_steps={_delays.listed(self.delay_steps)}")
        if self.band is not None:
            parts.append(f"{100 * self.error:.2g}% error up to {self.band / self.dt:.4g} Hz")
        return parts

    def _keeps_first_input(self, x0: ArrayLike | None) -> np.ndarray:
        """Tell for each input whether it has its first value before the start, or else zero."""
        return isinstance(x0, str) | ((x0 is not None) & ~self._is_late)

    @cached_property
    def _is_late(self) -> np.ndarray:
        """Whether each input has a delay."""
        weights = self.interpolation
        return (self.delay_steps > 0) | (weights[0] != 1) | weights[1:].any(axis=0)

    @cached_property
    def _recurrence(self) -> Recurrence:
        is_square = np.array([M.any() and is_semidefinite(M) for M in self.M])
        return Recurrence(self, is_square)

    @cached_property
    def _steady_gain(self) -> np.ndarray | None:
        """The settled state (n, m) for each constant input, or None if it never settles."""
        # The poles of a lossless model come out within a few roundings of the unit circle.
        if np.abs(np.linalg.eigvals(self.A)).max() > 1 - 100 * self.n_states * EPS:
            return None
        return np.linalg.solve(np.eye(self.n_states) - self.A, self.B.sum(axis=0))
