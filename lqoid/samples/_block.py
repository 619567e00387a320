"""Samples of one kernel in memory, with the weights of a norm."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Block:
    """Samples of one kernel, or of its derivative in the last argument.

    Attributes
    ----------
    values : ndarray of shape (n1, n2, p, m1, m), zero where missing. For `h2` in the frequency
        domain, the columns are the positive frequencies and then their negatives.
    row_weights, column_weights : the weights of the norm.
    precision : None, or one over the relative variance of each value, zero where it is missing.
    emphasis : None, or a further weight of each value in the norm, which is no fact of its noise.
    """

    order: int
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    row_weights: np.ndarray
    column_weights: np.ndarray
    precision: np.ndarray | None
    has_std: bool
    emphasis: np.ndarray | None = None
    is_derivative: bool = False

    @property
    def name(self) -> str:
        """The standard name of the variable."""
        return "d" * self.is_derivative + f"h{self.order}"

    @property
    def sample_weights(self) -> np.ndarray | None:
        """The part of the weights that is no product of a row's and a column's."""
        if self.emphasis is None:
            return self.precision
        return self.emphasis if self.precision is None else self.emphasis * self.precision

    @property
    def seen(self) -> np.ndarray:
        """Which values are present."""
        return np.ones(self.values.shape, bool) if self.precision is None else self.precision > 0

    @property
    def n_telling(self) -> float:
        """How many equal samples would weigh as evenly as these do."""
        rows, columns = (x.sum() ** 2 / (x @ x) for x in (self.row_weights, self.column_weights))
        return float(rows * columns * self.values[0, 0].size)

    @cached_property
    def size(self) -> float:
        """The energy of the samples themselves."""
        return self.energy(self.values)

    def gain(self, scale: np.ndarray) -> np.ndarray:
        """Return the factor on the values for inputs in units of `scale` (m,)."""
        return scale if self.order == 1 else np.outer(scale, scale)

    def energy(self, values: np.ndarray) -> float:
        """Return the weighted sum of squares of an array shaped like the samples."""
        weights = self.sample_weights
        if weights is None and values[0, 0].size == 1:
            parts = np.ascontiguousarray(values).reshape(values.shape[:2]).view(float)
            weights = np.repeat(self.column_weights, parts.size // values.size)
            return float(self.row_weights @ np.einsum("ij,ij,j->i", parts, parts, weights))
        squares = np.abs(values) ** 2
        if weights is not None:
            squares *= weights
        return float(self.row_weights @ squares.sum(axis=(2, 3, 4)) @ self.column_weights)

    def observed_axes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and the columns that hold any sample."""
        if self.precision is None:
            return self.rows, self.columns
        seen = self.precision.sum(axis=(2, 3, 4)) > 0
        return self.rows[seen.any(axis=1)], self.columns[seen.any(axis=0)]

    def without(self, bad: np.ndarray) -> "Block":
        """Count the marked values as missing."""
        if not bad.any():
            return self
        precision = np.where(bad, 0.0, 1.0 if self.precision is None else self.precision)
        return replace(self, values=np.where(bad, 0, self.values), precision=precision)

    def rearranged(self, index: tuple[np.ndarray, ...] | None = None) -> "Block":
        """Keep the (rows, columns) in `index`; without one, swap the outputs and the inputs."""
        arrays = {
            name: array.swapaxes(2, 4) if index is None else array[np.ix_(*index)]
            for name in ("values", "precision", "emphasis")
            if (array := getattr(self, name)) is not None
        }
        if index is not None:
            rows, columns = index
            arrays.update(rows=self.rows[rows], columns=self.columns[columns])
            for name, kept in (("row_weights", rows), ("column_weights", columns)):
                weights = getattr(self, name)
                arrays[name] = weights[kept] * len(weights) / len(kept)
        return replace(self, **arrays)
