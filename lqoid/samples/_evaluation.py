"""A system's kernels in the form of the tables that hold their samples."""

import numpy as np

from lqoid.samples._block import Block
from lqoid.samples._grids import is_long_and_uniform
from lqoid.samples._kernels import Domain
from lqoid.system import LQOSystem, StateResponse


def as_table(matrix: np.ndarray, factor: np.ndarray, m: int) -> np.ndarray:
    """View the product of a row factor and states as a table ``(n1, n2, p, m1, m)``."""
    return np.moveaxis(matrix.reshape(*factor.shape[:3], -1, m), 3, 1)


class KernelEvaluator:
    """Evaluate kernels as the product of a factor for the rows and one for the columns."""

    def __init__(self, system: LQOSystem, domain: Domain) -> None:
        self.system, self.domain = system, domain
        self._response = StateResponse(system.A, system.B, system.delay)
        self._last = np.full(1, np.nan), np.zeros(0)

    def states(self, points: np.ndarray) -> np.ndarray:
        """Return the state response at these times or frequencies, ``(len(points), n, m)``."""
        if self.domain == "time":
            return self._response.impulse(points)
        # The kernels of a dataset tend to share their lines, and h2 has them with both signs.
        lines, places = np.unique(np.abs(points), return_inverse=True)
        if not np.array_equal(lines, self._last[0]):
            self._last = lines, self._response.resolvent(1j * lines)
        states = self._last[1][places]
        return np.conjugate(states, out=states, where=(points < 0)[:, None, None])

    def state_slopes(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the derivative in ``s`` of the state response at these frequencies."""
        return self._response.resolvent(1j * frequencies, derivative=True)

    def feedthrough(self, frequencies: np.ndarray, derivative: bool = False) -> np.ndarray:
        """Return what D adds to `h1` or its derivative, to broadcast to ``(frequencies, p, m)``."""
        return self._response.feedthrough(self.system.D, 1j * frequencies, derivative)

    def powers(self, frequencies: np.ndarray) -> np.ndarray:
        """Return ``H2(s, -s)`` for each input alone, ``(len(frequencies), p, m)``."""
        x = self.states(frequencies)
        return np.stack([np.sum(x.conj() * (M @ x), axis=1).real for M in self.system.M], axis=1)

    def row_factor(self, order: int, rows: np.ndarray) -> np.ndarray:
        """Return what maps a state to the table's rows, ``(n1, p, m1, n)``."""
        if order == 1:
            return self.system.C[None, :, None, :]
        return self.states(rows).transpose(0, 2, 1)[:, None] @ self.system.M

    @staticmethod
    def combine(
        factor: np.ndarray, states: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the table ``(n1, n2, p, m1, m)``, without the feedthrough.

        `out` receives it as the matrix ``(n1 p m1, n2 m)``.
        """
        n2, n, m = states.shape
        columns = states.transpose(1, 0, 2).reshape(n, n2 * m)
        return as_table(np.matmul(factor.reshape(-1, n), columns, out=out), factor, m)

    def table(
        self, order: int, rows: np.ndarray, columns: np.ndarray, derivative: bool = False
    ) -> np.ndarray:
        """Return the table ``(n1, n2, p, m1, m)`` of `h1` or `h2`, or of its derivative."""
        factor = self.row_factor(order, rows)
        if derivative and self.domain == "time":
            return self.combine(factor @ self.system.A, self.states(columns))
        if order == 1 and self.domain == "time" and is_long_and_uniform(columns):
            return self._long_impulse_response(factor, columns)
        values = self.combine(factor, (self.state_slopes if derivative else self.states)(columns))
        if order == 1 and self.domain == "frequency":
            values += self.feedthrough(columns, derivative)[:, :, None]
        return values

    def at(self, block: Block) -> np.ndarray:
        """Return the system's values in place of a block's samples."""
        return self.table(block.order, block.rows, block.columns, block.is_derivative)

    def _long_impulse_response(self, factor: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Write each time as a long plus a short step, so that few states give all samples."""
        count, step = int(np.sqrt(len(t))), (t[-1] - t[0]) / (len(t) - 1)
        # The states decay freely only once the last input has arrived.
        origin = self.system.delay.max()
        early, late = np.split(t, [np.searchsorted(t, origin)])
        parts = [self.combine(factor, self.states(early))] if len(early) else []
        if len(late):
            outputs = StateResponse(self.system.A.T, self.system.C.T).impulse(
                late[::count] - origin
            )
            values = self.combine(
                outputs.transpose(0, 2, 1)[:, :, None],
                self.states(origin + step * np.arange(count)),
            )
            parts.append(values.reshape(1, -1, *values.shape[2:])[:, : len(late)])
        return parts[0] if len(parts) == 1 else np.hstack(parts)
