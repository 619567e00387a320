"""Stepping a discrete model, one sample at a time.

A step's cost is the number of NumPy calls, not their size. So all that a step needs lies in one
vector, ``[x, u[k], u[k-1], ..., 1]``, and two matrix products give the state and the linear terms.
With a model of the noise, the disturbances ``..., v[k-1], v[k]`` go in front, and the first product
forecasts ``v[k]`` too.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from lqoid.system._checks import finite_array


class Recurrence:
    """A discrete model's matrices, laid out for the vector of a `Stream`."""

    def __init__(self, model: Any, is_square: np.ndarray) -> None:
        self.n_taps, self.n, self.m = model.B.shape
        self.p, self.is_square, self.delay_steps = model.n_outputs, is_square, model.delay_steps
        direct = np.zeros((self.n_taps, self.p, self.m))
        direct[: len(model.interpolation)] = model.D * model.interpolation[:, None]
        self.update = np.hstack([model.A, *model.B, np.zeros((self.n, 1))])
        self.linear = np.column_stack([model.C, *direct, model.offset])
        self.dt, self.n_noise = model.dt, 0
        if model.noise is not None:
            forecast = np.hstack([*model.noise.coefficients[::-1], np.zeros((self.p, self.p))])
            self.n_noise = forecast.shape[1]
            self.update = linalg.block_diag(forecast, self.update)
        self.quadratic = model.M.reshape(-1, self.n) if model.M.any() else None
        # Round-off must not make a sum of squares negative: users take its root.
        self.floor = np.where(is_square, 0, -np.inf)


class Stream:
    """A run of a discrete model. `DiscreteLQOSystem.stream` starts one.

    A copy or a pickle of it continues from the same sample.
    """

    def __init__(
        self, recurrence: Recurrence, restart: Callable[[], "Stream"], start: tuple | None = None
    ) -> None:
        """With `start` as (x0, gain, kept), the first input u sets the state ``x0 + gain @ u``.

        The earlier inputs are then u where `kept`, and zero elsewhere.
        """
        n, m, p, n_noise = recurrence.n, recurrence.m, recurrence.p, recurrence.n_noise
        self._recurrence, self._restart = recurrence, restart
        self._vector = np.r_[np.zeros(n_noise + n + recurrence.n_taps * m), 1.0]
        noise, self._x, inputs = np.split(self._vector[:-1], [n_noise, n_noise + n])
        self._latest, self._older, self._newer = inputs[:m], inputs[m:], inputs[:-m]
        self._noise, self._older_noise, self._newer_noise = noise[-p:], noise[:-p], noise[p:]
        self._plant = self._vector[n_noise:]
        self._updated = self._vector[n_noise - len(self._noise) : n_noise + n]
        # The output of the latest sample without the disturbance, if there is a model of that.
        self._noise_free: Any = None
        self._line = _DelayLine(recurrence.delay_steps) if recurrence.delay_steps.any() else None
        self._first_gain, self._kept = None, True
        if start is not None:
            self._x[:], self._first_gain, self._kept = start

    def __reduce__(self) -> tuple:
        state = {"vector": self._vector, "first_gain": self._first_gain, "kept": self._kept}
        state["noise_free"] = self._noise_free
        if self._line is not None:
            state["waiting"] = self._line.waiting()
        return self._restart, (), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._vector[:], self._first_gain = state["vector"], state["first_gain"]
        self._kept = state.get("kept", True)
        self._noise_free = state.get("noise_free")
        if self._line is not None:
            self._line.fill(state["waiting"])

    @property
    def state(self) -> np.ndarray:
        """A copy of the state (n,) at the latest sample."""
        return self._x.copy()

    def step(self, u: Any) -> Any:
        """Take the m inputs of the next sample, and return its output.

        The output is a float for one output, else an array of shape (p,). An input that is not
        finite, or of the wrong size, raises an error and leaves the stream as it was.
        """
        model, x = self._recurrence, self._x
        # The usual inputs are checked without the cost of a conversion.
        if type(u) is np.ndarray and u.shape == (model.m,) and u.dtype.kind in "fi":
            is_plain = math.isfinite(sum(u.tolist()))
        else:
            is_plain = model.m == 1 and isinstance(u, float) and math.isfinite(u)
        if not is_plain:
            u = self._checked(u)

        if self._first_gain is None:
            self._older[:] = self._newer
            self._latest[:] = u if self._line is None else self._line.exchange(u)
            if model.n_noise:
                self._older_noise[:] = self._newer_noise
            self._updated[:] = model.update.dot(self._vector)
        else:
            self._start(np.full(model.m, u, float))

        y = model.linear.dot(self._plant)
        if model.p == 1:
            y = y.item()
            if model.quadratic is not None:
                y += max(float(model.quadratic.dot(x).dot(x)), model.floor.item())
        elif model.quadratic is not None:
            y = y + np.maximum(model.quadratic.dot(x).reshape(model.p, -1).dot(x), model.floor)
        if not model.n_noise:
            return y
        self._noise_free = y
        return y + (self._noise.item() if model.p == 1 else self._noise)

    def update(self, y: Any) -> None:
        """Take the p measurements of the sample that `step` has just forecast.

        A NaN is a missing measurement. One that is infinite, or a wrong number of them, raises an
        error and leaves the stream as it was.
        """
        p, noise_free = self._recurrence.p, self._noise_free
        if noise_free is None:
            raise ValueError(self._why_no_update())
        if p == 1 and isinstance(y, float) and math.isfinite(y):
            self._noise[0] = y - noise_free
        elif (
            type(y) is np.ndarray
            and y.shape == (p,)
            and y.dtype.kind in "fi"
            and math.isfinite(sum(y.tolist()))
        ):
            np.subtract(y, noise_free, self._noise)
        else:
            y = finite_array(y, "y", copy=False, allow_nan=True)
            if y.size != p:
                raise ValueError(f"update takes one sample of {p} output(s), got shape {y.shape}.")
            np.subtract(y.ravel(), noise_free, self._noise, where=~np.isnan(y.ravel()))

    def _why_no_update(self) -> str:
        if self._recurrence.n_noise:
            return "update takes the measurement of the latest sample, so call step first."
        return (
            f"update needs a model of the noise at dt={self._recurrence.dt:.6g}, and this model "
            "has none. A fit to records gives one, which holds only at their sample time: "
            "discretize leaves it out at any other. Use predictor()."
        )

    def _start(self, u: np.ndarray) -> None:
        earlier = np.where(self._kept, u, 0)
        self._x += self._first_gain @ u
        self._first_gain = None
        if self._line is not None:
            self._line.fill(earlier)
            u = self._line.exchange(u)
        self._older.reshape(-1, len(u))[:], self._latest[:] = earlier, u

    def _checked(self, u: Any) -> np.ndarray:
        u, m = finite_array(u, "u", copy=False), self._recurrence.m
        if u.size != m:
            raise ValueError(
                f"step takes one sample of {m} input(s), got shape {u.shape}. For a whole record, "
                "use simulate."
            )
        return u.ravel()


class _DelayLine:
    """A ring buffer, in which each input waits for its own number of samples."""

    def __init__(self, steps: np.ndarray) -> None:
        self._ring, self._row = np.zeros((steps.max() + 1, len(steps))), 0
        self._offsets = np.arange(len(steps)) - len(steps) * steps

    def exchange(self, u: Any) -> np.ndarray:
        """Take the inputs of a sample, and return those that are due."""
        ring, row = self._ring, self._row
        ring[row] = u
        self._row = (row + 1) % len(ring)
        # A negative index counts from the end, which closes the ring.
        return ring.take(self._offsets + row * ring.shape[1])

    def waiting(self) -> np.ndarray:
        """Return the samples in the ring, oldest first."""
        return np.roll(self._ring, -self._row, axis=0)

    def fill(self, samples: np.ndarray) -> None:
        """Put in what `waiting` gave, or one sample throughout."""
        self._ring[:], self._row = samples, 0
