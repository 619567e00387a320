"""Outputs that are sums of squares: ``h2(a, b) = z(a)' W z(b)``, worked on without the table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lqoid.samples._table import Table
from lqoid.system import LQOSystem

# An eigenvalue of W below this many roundings for each row is zero, whatever its sign.
_ROUNDINGS = 4


@dataclass(frozen=True)
class Squares:
    """The outputs ``y[k] = linear[k] z + z' forms[k] z`` of k linear responses z.

    `linear` is (p, k); `forms` is (p, k, k), or (p, k) for diagonals. The leading responses are
    a dataset's factor times these `gains`.
    """

    linear: np.ndarray
    forms: np.ndarray
    gains: np.ndarray

    @cached_property
    def _spectra(self) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """The eigenvalues and the eigenvectors of each form; None for the axes."""
        if self.forms.ndim == 2:
            return [(form, None) for form in self.forms]
        spectra: list[tuple[np.ndarray, np.ndarray | None]] = []
        for values, vectors in map(np.linalg.eigh, self.forms):
            floor = _ROUNDINGS * len(values) * np.finfo(float).eps * np.abs(values).max()
            spectra.append((values * (np.abs(values) > floor), vectors))
        return spectra

    @property
    def is_squared(self) -> np.ndarray:
        """Which of the responses enter a form."""
        return np.asarray(self.forms.any(axis=tuple(range(self.forms.ndim - 1))))

    @property
    def semidefinite(self) -> list[bool]:
        """Whether each form is never negative."""
        return [bool((values >= 0).all()) for values, _ in self._spectra]

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return ``left' W right`` (p, i, j) for `left` (k, i) and `right` (k, j)."""
        return np.array([
            (left.T * values) @ right if axes is None
            else (left.T @ axes * values) @ (axes.T @ right)
            for values, axes in self._spectra
        ])  # fmt: skip

    def powers(self, z: np.ndarray) -> np.ndarray:
        """Return ``z* W z`` (n, p, m) for each point and input of z (n, k, m)."""
        return np.stack(
            [
                values @ np.abs(z if axes is None else axes.T @ z) ** 2
                for values, axes in self._spectra
            ],
            axis=1,
        )

    def row_mixture(self, g: np.ndarray) -> np.ndarray:
        """Return the combinations (k, fewer) of z whose data matrix is as good as that of y.

        `g` holds z at the weighted nodes. The rows of `h2` are ``g' W z``, so H has the singular
        values and right vectors of ``T z``, for any T with ``T'T = L'L + sum_k W g g' W``.
        """
        g = _triangle(g.T).T
        rows = np.vstack([self.linear, *self.products(g, np.eye(len(g)))])
        return _triangle(rows).T

    def of_system(self, system: LQOSystem) -> LQOSystem:
        """Return the model of y, from one of z. The square of a feedthrough is left out."""
        C, M = self.linear @ system.C, self.products(system.C, system.C)
        D, offset = self.linear @ system.D, self.linear @ system.offset
        if system.offset.any():  # under the square, it multiplies the rest of z
            own = system.offset[:, None]
            C, D = (x + 2 * self.products(own, z)[:, 0] for x, z in ((C, system.C), (D, system.D)))
            offset = offset + self.products(own, own)[:, 0, 0]
        hold = system.hold if system.hold_is_given else None
        return LQOSystem(
            system.A, system.B, C, M, D=D, offset=offset, hold=hold, delay=system.delay
        )


def _triangle(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(rows, mode="r"))


class LinearTable(Table):
    """The `h1` of y, read from the table of z."""

    def __init__(self, responses: Table, squares: Squares) -> None:
        self._responses, self._squares = responses, squares
        self.name, self.channels = "h1", (len(squares.linear), *responses.channels[1:])

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        used = self._squares.linear.any(axis=0)
        z = self._responses.at(rows, columns)[:, :, used]
        return np.einsum("pk,abkij->abpij", self._squares.linear[:, used], z)


class ProductTable(Table):
    """The `h2` of y, multiplied out only where it is read."""

    def __init__(self, responses: Table, squares: Squares) -> None:
        self._responses, self.squares, m = responses, squares, responses.channels[2]
        self.name, self.channels = "h2_factor", (len(squares.linear), m, m)

    def factor(self, points: np.ndarray) -> np.ndarray:
        """Return z (n, k, m)."""
        return self._responses.at(np.zeros(1), points)[0, :, :, 0]

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        (p, m, _), k = self.channels, self._responses.channels[0]
        left, right = (self.factor(x).swapaxes(0, 1).reshape(k, -1) for x in (rows, columns))
        table = self.squares.products(left, right).reshape(p, len(rows), m, len(columns), m)
        return table.transpose(1, 3, 0, 2, 4)
