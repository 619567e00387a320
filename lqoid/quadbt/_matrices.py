"""What the solvers may ask of the five data matrices.

With the implicit Gramian factors U and L, these are ``H = L'U``, ``M = L'AU``, ``h = L'B``,
``g = CU`` and ``K = U'MU``. H and M are far too large to form, so they are read in blocks of a
tensor ``[k, j, i]``: row function k (an output of h1, or a row of h2), left node j, column i.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from lqoid.samples import spread

Index = np.ndarray

BLOCK_ENTRIES = 2**22
# A sketch always reads this many first nodes of an axis: fast modes show only there.
_FIRST_NODES = 3


class DataMatrices(ABC):
    """The data matrices of one domain.

    Attributes
    ----------
    shape : the sizes of the tensor.
    h : ndarray of shape (k, j, m). With a `constant`, p further columns show how D enters.
    g : ndarray of shape (p, i)
    K : ndarray of shape (p, i, i), or None without h2.
    rotation, constant : in the frequency domain, ``M = H @ rotation - h @ constant``, and the
        feedthrough adds ``D @ constant`` to g. None in the time domain.
    mixture : None, or the combinations (p, fewer) of the outputs that stand in for them in H and h.
    has_fast_products : whether `products` costs far less than reading the blocks.
    has_rows_in_memory : whether `mixed` is cheap.
    """

    shape: tuple[int, int, int]
    h: np.ndarray
    g: np.ndarray
    K: np.ndarray | None
    rotation: sparse.csr_matrix | None = None
    constant: np.ndarray | None = None
    mixture: np.ndarray | None = None
    has_fast_products = False
    has_rows_in_memory = False

    @abstractmethod
    def block(self, k: Index, j: Index, i: Index, shifted: bool = False) -> np.ndarray:
        """Return a block of H or, `shifted` and in the time domain, of M."""

    def slabs(self, width: int) -> Iterator[tuple[Index, Index]]:
        """Cut the rows ``(k, j)`` into pieces that fit in memory at this many columns."""
        n_k, n_j, _ = self.shape
        rows = max(BLOCK_ENTRIES // width, width)
        j_step, k_step = min(n_j, rows), max(1, rows // n_j)
        for k in range(0, n_k, k_step):
            for j in range(0, n_j, j_step):
                yield np.arange(k, min(k + k_step, n_k)), np.arange(j, min(j + j_step, n_j))

    def rows(self, k: Index, j: Index, shifted: bool = False) -> np.ndarray:
        """Return whole rows of H or M, as a matrix."""
        return self.block(k, j, np.arange(self.shape[2]), shifted).reshape(-1, self.shape[2])

    def products(self, k: Index, j: Index, V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return these rows of ``H @ V``, and of ``M @ V`` or ``H @ rotation @ V``."""
        rows = self.rows(k, j)
        if self.rotation is None:
            return rows @ V, self.rows(k, j, True) @ V
        return rows @ V, rows @ (self.rotation @ V)

    def gram_times(self, k: Index, j: Index, V: np.ndarray) -> np.ndarray:
        """Return the share of these rows in ``H' @ H @ V``."""
        rows = self.rows(k, j)
        return rows.T @ (rows @ V)

    def sketch(self, axis: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return about `count` rows that span the tensor's fibres along `axis`."""
        small, large = sorted((a for a in range(3) if a != axis), key=lambda a: self.shape[a])
        # A table may be lazy, so it is read once, on a grid of indices.
        indices = [np.arange(size) for size in self.shape]
        indices[small] = _scatter(self.shape[small], int(np.sqrt(count)) + 1, rng)
        indices[large] = _scatter(self.shape[large], -(-count // len(indices[small])), rng)
        block = self.block(indices[0], indices[1], indices[2])
        return np.moveaxis(block, axis, -1).reshape(-1, self.shape[axis])

    def fast_gram(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return ``H'H`` and ``H'h`` if the structure gives them for less than a read of H."""
        return None

    def mixed(self, weights: np.ndarray) -> "DataMatrices":
        """Keep only the combinations `weights` (k, fewer) of the row functions, where that pays."""
        return self

    def _set_outputs(self, at_nodes: np.ndarray, orders: list[int], p: int, m: int) -> None:
        """Set g and K from the weighted row functions at the right nodes, ``(k, i)``."""
        width = at_nodes.shape[1]
        self.g = at_nodes[:p].copy() if 1 in orders else np.zeros((p, width))
        self.K = None
        if 2 in orders:
            quadratic = at_nodes[p * (1 in orders) :].reshape(-1, p, m, width)
            self.K = quadratic.transpose(1, 0, 2, 3).reshape(p, width, width)


def as_row_functions(table: np.ndarray) -> np.ndarray:
    """Turn a table ``(n1, n2, p, m1, m)`` into functions of its columns, ``(n1 p m1, n2, m)``."""
    return np.moveaxis(table, 1, 3).reshape(-1, table.shape[1], table.shape[4])


def _scatter(size: int, count: int, rng: np.random.Generator) -> Index:
    """Draw indices from all over an axis, with the first few."""
    if size <= count + _FIRST_NODES:
        return np.arange(size)
    edges = spread(size + 1, count + 1)
    return np.union1d(np.arange(_FIRST_NODES), rng.integers(edges[:-1], edges[1:]))
