"""Stepping a discrete model, one sample at a time.

A step's cost is the number of NumPy calls, not their size. So all that a step needs lies in one
vector, ``[x, u[k], u[k-1], ..., 1]``, and two matrix products give the state and the linear terms.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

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
        n, m = recurrence.n, recurrence.m
        self._recurrence, self._restart = recurrence, restart
        self._vector = np.r_[np.zeros(n + recurrence.n_taps * m), 1.0]
        self._x, self._inputs = self._vector[:n], self._vector[n:-1]
        self._latest, self._older, self._newer = (
            self._inputs[:m],
            self._inputs[m:],
            self._inputs[:-m],
        )
        self._line = _DelayLine(recurrence.delay_steps) if recurrence.delay_steps.any() else None
        self._first_gain, self._kept = None, True
        if start is not None:
            self._x[:], self._first_gain, self._kept = start

    def __reduce__(self) -> tuple:
        state = {"vector": self._vector, "first_gain": self._first_gain, "kept": self._kept}
        if self._line is not None:
            state["waiting"] = self._line.waiting()
        return self._restart, (), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._vector[:], self._first_gain = state["vector"], state["first_gain"]
        self._kept = state.get("kept", True)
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
            x[:] = model.update.dot(self._vector)
        else:
            self._start(np.full(model.m, u, float))

        y = model.linear.dot(self._vector)
        if model.quadratic is None:
            return y.item() if model.p == 1 else y
        if model.p == 1:
            return y.item() + max(float(model.quadratic.dot(x).dot(x)), model.floor.item())
        return y + np.maximum(model.quadratic.dot(x).reshape(model.p, -1).dot(x), model.floor)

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
