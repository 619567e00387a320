"""The model class."""

import numbers
import os
from collections.abc import Callable
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from lqoid.system import _checks, _delays, _difference, _discretization, _holds, _simulation
from lqoid.system._analysis import Analysis
from lqoid.system._delayed_simulation import DelayedInput
from lqoid.system._description import CHANNEL_NAMES, MATRICES
from lqoid.system._discrete import DiscreteLQOSystem
from lqoid.system._model_file import read_model, write_model
from lqoid.system._noise import NoiseModel, checked_noise
from lqoid.system._spectrum import scale_states


class _Default(str):
    """A default that can be told from the same text, given."""


_LINEAR = _Default("linear")


class LQOSystem(Analysis):
    """A linear system with quadratic output, in continuous time.

    ``x' = A x + B u`` and ``y[k] = (C x + D u)[k] + x' M[k] x + offset[k]``, with n states,
    m inputs and p outputs. Each parameter but `E` becomes an attribute, the matrices as dense
    float64 copies of the full shapes below. A system is read-only: `replace` makes a changed one.

    Parameters
    ----------
    A : array_like or sparse of shape (n, n)
    B : array_like or sparse of shape (n, m) or (n,)
    C : array_like or sparse of shape (p, n) or (n,), optional
    M : array_like or sparse of shape (p, n, n) or (n, n), or a list of p matrices, optional
        Only the symmetric part matters, and only that is kept. At least one of `C` and `M` is
        needed; the other is then zero.
    D : array_like of shape (p, m), optional
    E : array_like or sparse of shape (n, n), optional
        The invertible matrix of ``E x' = A x + B u``. It is folded into `A` and `B`.
    offset : array_like of shape (p,), optional
    input_labels, output_labels : sequence of str or int, optional
        A distinct name for each channel.
    input_units, output_units : str or sequence of str, optional
        The unit of each channel. They describe, and convert nothing.
    hold : {"linear", "zero", "bandlimited"}, default="linear"
        What `simulate` assumes of the input between samples, unless told otherwise. The attribute
        `hold_is_given` is False if this is left out or None, and the default stands in.
    delay : float or array_like of shape (m,), optional
        The dead time in seconds, of all inputs or of each: ``u[i](t - delay[i])`` takes the place
        of ``u[i](t)`` in both equations. The attribute has shape (m,), and is zero by default.
    noise : NoiseModel, optional
        The disturbance of the measured output, which `predictor` forecasts.
    factor : LQOSystem, optional
        The linear system whose outputs this one squares, with the same inputs and delay. For the
        model of a spectrum it is the shaping filter.

    Examples
    --------
    >>> system = LQOSystem([[-1.0]], [1.0], [1.0], [[2.0]])
    >>> system
    LQOSystem(1 state, 1 input, 1 output, linear + quadratic, stable)
    >>> system.simulate(lambda t: 1.0, [0.0, 1.0, 50.0]).round(4).tolist()
    [0.0, 1.4313, 3.0]
    """

    _PARAMETERS = (*MATRICES, *CHANNEL_NAMES, "hold", "delay", "noise", "factor")

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any = None,
        M: Any = None,
        *,
        D: Any = None,
        E: Any = None,
        offset: Any = None,
        input_labels: Any = None,
        output_labels: Any = None,
        input_units: Any = None,
        output_units: Any = None,
        hold: str | None = _LINEAR,
        delay: Any = None,
        noise: NoiseModel | None = None,
        factor: "LQOSystem | None" = None,
    ) -> None:
        _checks.room_for_dense(A)
        self.A, self.B = _checks.state_equation(A, B, E)
        self._describe(C, M, D, offset, (input_labels, output_labels), (input_units, output_units))
        self._hold_is_given = hold is not None and hold is not _LINEAR
        self.hold = _checks.hold_name(_LINEAR if hold is None else hold)
        self.delay = _checks.dead_times(delay, "delay", self.n_inputs)
        self.delay.flags.writeable = False
        self.noise = checked_noise(noise, self.n_outputs, self.n_inputs)
        self.factor = None if factor is None else self._checked_factor(factor)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {
            "hold": self.hold if self.hold_is_given else None,
            # None suits any number of inputs, which `replace` may change.
            "delay": self.delay if self.delay.any() else None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "noise" not in state:  # an earlier release
            state = state | {"hold": _checks.hold_if_given(state.get("hold"))}
        LQOSystem.__init__(self, **state)

    def __repr__(self) -> str:
        parts = [*self._outline(), "stable" if self.is_stable else "unstable"]
        if self.hold != "linear":
            parts.append(_checks.HOLD_TITLES[self.hold])
        if self.delay.any():
            parts.append(f"delay={_delays.listed(self.delay)} s")
        return f"LQOSystem({', '.join(parts)})"

    def __sub__(self, other: "LQOSystem") -> "LQOSystem":
        """Return the error system, whose output is the difference of the two outputs."""
        if not isinstance(other, LQOSystem):
            return NotImplemented
        if not _difference.have_same_delay(self, other):
            raise ValueError(
                f"The delays differ, {self.delay.tolist()} and {other.delay.tolist()} s, so the "
                "difference is no LQOSystem. lqoid.metrics.h2_error gives its norm; or subtract "
                "the two outputs or responses."
            )
        return self.replace(**_difference.matrices(self, other))

    @property
    def hold_is_given(self) -> bool:
        """Whether `hold` was given, by you or by a fit that saw the input, and is no default."""
        return self._hold_is_given

    def balanced_truncation(self, r: int) -> "LQOSystem":
        """Reduce a stable system by balanced truncation, which needs its matrices.

        Parameters
        ----------
        r : int
            The order, from 1 to n.

        Returns
        -------
        LQOSystem
            It has fewer than `r` states if fewer already reproduce the system to rounding.
            It keeps the delay, but neither `noise` nor `factor`.
        """
        if not isinstance(r, numbers.Integral) or isinstance(r, bool):
            raise TypeError(f"r must be an integer, got {r!r}.")
        if not 1 <= r <= self.n_states:
            raise ValueError(f"r must be from 1 to the {self.n_states} states, got {r}.")
        A, B, C, M, values = self._gramians.balanced()
        if values.size == 0:
            raise ValueError("Both kernels are zero, so there is no state to keep.")
        return self.replace(A=A[:r, :r], B=B[:r], C=C[:, :r], M=M[:, :r, :r])

    def linearize(self, u0: ArrayLike) -> "LQOSystem":
        """Return the linear system for small changes of the input about a steady one.

        Parameters
        ----------
        u0 : float or array_like of shape (m,)
            The steady input. A number stands for all the inputs.

        Returns
        -------
        LQOSystem
            Its input is ``u - u0``, and its offset is the steady output under `u0`. It keeps the
            delay and `noise`.

        Examples
        --------
        >>> linear = LQOSystem(-1, 1, M=1).linearize(3.0)
        >>> linear.C.item(), linear.offset.item()
        (6.0, 9.0)
        """
        u0 = _checks.for_each_input(u0, "u0", self.n_inputs)
        x = np.zeros(self.n_states)
        if (self.B @ u0).any():
            if np.linalg.matrix_rank(scale_states(self.A, self.B)[0]) < self.n_states:
                raise ValueError(
                    f"The system has a pole at 0, so u0={u0.tolist()} does not fix a steady state. "
                    "Linearize at u0=0, or for a state x use system.replace(C=C + 2 M x, M=None)."
                )
            x = -np.linalg.solve(self.A, self.B @ u0)
        slope, steady = self.C + 2 * self.M @ x, (self.C + self.M @ x) @ x + self.D @ u0
        return self.replace(C=slope, M=None, offset=self.offset + steady, noise=self.noise)

    @overload
    def simulate(
        self,
        u: ArrayLike | Callable,
        t: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        hold: str | None = None,
        return_state: Literal[False] = False,
    ) -> np.ndarray: ...

    @overload
    def simulate(
        self,
        u: ArrayLike | Callable,
        t: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        hold: str | None = None,
        return_state: Literal[True],
    ) -> tuple[np.ndarray, np.ndarray]: ...

    def simulate(
        self,
        u: ArrayLike | Callable,
        t: ArrayLike,
        *,
        x0: ArrayLike | None = None,
        hold: str | None = None,
        return_state: bool = False,
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Return the output at the times `t`.

        Parameters
        ----------
        u : array_like of shape (nt,) or (nt, m), or callable
            The input. A callable returns the m values at a time. The zero and linear holds sample
            it at `t`; the band-limited hold follows it between those times as well.
        t : array_like of shape (nt,)
            Strictly increasing times. For band-limited samples they must be evenly spaced.
        x0 : array_like of shape (n,) or "steady", optional
            The state at ``t[0]``; zero by default. "steady" has settled under the first input.
            A delay reaches back before ``t[0]``. There the input is zero, or for "steady" its
            first value.
        hold : {"linear", "zero", "bandlimited"}, optional
            Whether `u` is linear between its samples, constant, or their sinc interpolant, as
            behind an anti-alias filter. By default, the system's `hold`.
        return_state : bool, default=False
            Whether to return the last state too. To continue, pass it as `x0`, with an input and
            times that begin with the last sample of this call. A system with a delay refuses this,
            for its state lacks the inputs that are under way.

        Returns
        -------
        y : ndarray of shape (nt,) for one output, else (nt, p)
        x : ndarray of shape (n,)
            The state at ``t[-1]``, if `return_state`.

        Notes
        -----
        The zero and linear holds leave no error but rounding. The band-limited hold is right to
        about 1e-5 for content up to 0.475 of the sample rate. It reads 64 samples on either side
        of a step, and takes the input to keep its first and last values beyond the ends.
        """
        hold = self.hold if hold is None else _checks.hold_name(hold)
        if return_state and self.delay.any():
            raise ValueError(
                "return_state cannot continue a system with a delay: the state lacks the inputs "
                "that are under way. Simulate the record in one call, or use "
                "system.discretize(dt).stream()."
            )
        t = _checks.time_grid(t)
        samples = _checks.input_samples(u, t, self.n_inputs)
        drive, is_even = _holds.drive_of_samples(samples, hold), _simulation.is_even_grid(t)
        if hold == "bandlimited" and callable(u):
            drive = _holds.drive_of_function(u, t, self.n_inputs)
        elif hold == "bandlimited" and not is_even:
            _simulation.require_even_grid(t)
            is_even = True
        earlier = np.zeros(self.n_inputs)
        if isinstance(x0, str):
            x0, earlier = self._steady_state(x0, samples[0]), samples[0]
        x0 = _checks.constant_term(x0, "x0", (self.n_states,))
        if self.delay.any():
            late = DelayedInput(samples, drive, t, is_even, self.delay, earlier)
            y = late.simulate(self.A, self.B, self.C, self.M, x0)
            return self._completed(y, late.values() if self.D.any() else samples)
        y, x = _simulation.simulate(self.A, self.B, self.C, self.M, drive, t, x0, is_even)
        y = self._completed(y, samples)
        return (y, x) if return_state else y

    def discretize(
        self, dt: float, hold: str | None = None, *, band: float | None = None
    ) -> DiscreteLQOSystem:
        """Return the model in discrete time, with the same states, output equation and labels.

        Parameters
        ----------
        dt : float
            The sample time in seconds.
        hold : {"linear", "zero", "bandlimited"}, optional
            How the input moves between samples; by default, the system's `hold`. The first two
            are exact. The last is a causal fit, whose `error` the result states.
        band : float, optional
            For the band-limited hold, the highest frequency of the input over the sample rate:
            below 0.5, and 0.45 by default. A narrower band is fitted far more closely.

        Returns
        -------
        DiscreteLQOSystem
            The whole samples of a delay become its `delay_steps`. The rest goes into its taps,
            exactly for the zero and linear holds. It keeps `noise` only at that model's own `dt`.

        Examples
        --------
        >>> LQOSystem(-1, 1, M=1).discretize(0.1, "zero")
        DiscreteLQOSystem(1 state, 1 input, 1 output, quadratic, dt=0.1, zero-order hold)
        """
        hold = self.hold if hold is None else _checks.hold_name(hold)
        dt = _checks.sample_time(dt)
        if hold == "bandlimited":
            band = _checks.band_edge(_discretization.DEFAULT_BAND if band is None else band)
            sampled = _discretization.fitted(self, dt, band)
        elif band is None:
            sampled = _discretization.exact(self, dt, hold)
        else:
            raise ValueError(f"band applies to hold='bandlimited' only, but the hold is {hold!r}.")
        kept = {name: getattr(self, name) for name in (*MATRICES, *CHANNEL_NAMES)}
        if self.noise is not None and self.noise._holds_at(dt):
            kept["noise"] = self.noise
        return DiscreteLQOSystem(**kept | sampled, dt=dt, hold=hold, band=band)

    def predictor(self) -> DiscreteLQOSystem:
        """Return the discrete model at the sample time of `noise`, with the system's hold.

        Its stream is an observer: ``step(u)`` forecasts a sample, and ``update(y)`` takes the
        measurement of that sample. Under the band-limited hold, the noise's `correction` takes one
        more state for each output.

        Examples
        --------
        >>> stream = LQOSystem(-1, 1, 1, noise=NoiseModel(0.1, [0.5], 0.01)).predictor().stream()
        >>> stream.step(0.0)
        0.0
        >>> stream.update(2.0)
        >>> stream.step(0.0), stream.step(0.0)
        (1.0, 0.5)
        """
        noise = self._required_noise()
        discrete = self.discretize(noise.dt)
        if self.hold != "bandlimited" or noise.correction is None:
            return discrete
        return discrete.replace(
            **_discretization.with_filter(discrete, noise.correction), noise=noise
        )

    def _required_noise(self) -> NoiseModel:
        if self.noise is None:
            raise ValueError(
                "This model has no model of its noise. Fit records, which gives one, or state one "
                "with system.replace(noise=lqoid.NoiseModel(...)). A system that is reduced or "
                "changed after its fit loses it."
            )
        return self.noise

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the system to a netCDF file, atomically. `load_model` reads it back exactly."""
        write_model(self, path)

    def _checked_factor(self, factor: Any) -> "LQOSystem":
        if not isinstance(factor, LQOSystem):
            raise TypeError(f"factor must be an LQOSystem or None, got {type(factor).__name__}.")
        if factor.M.any() or factor.factor is not None:
            raise ValueError(f"factor must be linear, and have no factor itself; got {factor!r}.")
        if not np.array_equal(factor.delay, self.delay):
            raise ValueError(
                f"factor must have the system's {self.n_inputs} input(s) and its delay of "
                f"{self.delay.tolist()} s, got {factor!r}."
            )
        return factor

    def _steady_state(self, name: str, u: np.ndarray) -> np.ndarray:
        _checks.steady_start(name, self.is_stable)
        return -np.linalg.solve(self.A, self.B @ u)


def load_model(path: str | os.PathLike[str]) -> LQOSystem:
    """Read a system that `LQOSystem.save` wrote.

    Nothing in the file is executed. A damaged or foreign file, or one in a newer format, raises
    a `ValueError` that says so.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     LQOSystem(-1, 1, 1, 2, output_labels="power").save(f"{folder}/model.nc")
    ...     load_model(f"{folder}/model.nc").output_labels
    ('power',)
    """
    parameters, factor = read_model(path)
    return LQOSystem(**parameters, factor=LQOSystem(**factor) if factor else None)
