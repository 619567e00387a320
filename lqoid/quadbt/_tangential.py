"""Tangential directions: a few combinations of the channels at each node, in place of all."""

import numpy as np
from scipy import sparse

from lqoid.quadbt._matrices import DataMatrices, Index
from lqoid.samples import KernelSamples


class TangentialMatrices(DataMatrices):
    """Data matrices whose Gramian factors keep `n_directions` columns a node.

    Successive nodes run through a random orthonormal basis, so the Gramians stay unbiased up to
    the known factor `gain`, and the model still has every input and output.
    """

    def __init__(
        self,
        full: DataMatrices,
        samples: KernelSamples,
        n_directions: int,
        rng: np.random.Generator,
    ) -> None:
        p, m = samples.n_outputs, samples.n_inputs
        parts = 2 if samples.domain == "frequency" else 1

        def directions(n_nodes: int, channels: int) -> np.ndarray:
            # The real and the imaginary part of a node share their directions.
            return np.tile(
                _directions(n_nodes // parts, channels, n_directions, rng), (parts, 1, 1)
            )

        self._full = full
        self._right = directions(full.shape[2] // m, m)
        self._n_linear = p if samples.kernel(1) else 0
        self._linear = directions(full.shape[1], p) if self._n_linear else np.empty((0, p, 0))
        self._quadratic = directions((full.shape[0] - self._n_linear) // (p * m), p * m)
        # Each kernel's rows make up for the channels that they leave out.
        for basis in (self._linear, self._quadratic):
            basis *= np.sqrt(basis.shape[1] / max(basis.shape[2], 1))
        self.gain = np.sqrt(m / self._right.shape[2])

        columns = sparse.block_diag(list(self._right), format="csr")
        n_k = self._linear.shape[2] + self._quadratic.shape[0] * self._quadratic.shape[2]
        self.shape = (n_k, full.shape[1], columns.shape[1])
        k, j = np.arange(n_k), np.arange(full.shape[1])
        self.h = self._combine_rows(k, j, full.h[self._sources(k)])
        self.g = full.g @ columns
        self.K = None if full.K is None else np.array([columns.T @ K @ columns for K in full.K])
        if full.rotation is not None and full.constant is not None:
            self.rotation = sparse.csr_matrix(columns.T @ full.rotation @ columns)
            self.constant = full.constant @ columns

    def block(self, k: Index, j: Index, i: Index, shifted: bool = False) -> np.ndarray:
        _, m, count = self._right.shape
        nodes, places = np.unique(i // count, return_inverse=True)
        columns = (nodes[:, None] * m + np.arange(m)).ravel()
        values = np.empty((len(k), len(j), len(i)))
        # The full block is larger by the number of channels, so it is read in pieces.
        for piece in np.array_split(np.arange(len(k)), min(len(k), m * self._quadratic.shape[1])):
            full = self._full.block(self._sources(k[piece]), j, columns, shifted)
            rows = self._combine_rows(k[piece], j, full).reshape(len(piece), len(j), -1, m)
            weights = self._right[i // count, :, i % count]
            values[piece] = np.einsum("kjic,ic->kji", rows[:, :, places], weights)
        return values

    def _split(self, k: Index) -> tuple[Index, Index, Index]:
        """Return the rows of h1, and the node and direction of each row of h2."""
        first = self._linear.shape[2]
        return k[k < first], *np.divmod(k[k >= first] - first, self._quadratic.shape[2])

    def _sources(self, k: Index) -> Index:
        """Return the full row functions that the rows `k` combine."""
        linear, nodes, _ = self._split(k)
        width = self._quadratic.shape[1]
        quadratic = self._n_linear + np.unique(nodes)[:, None] * width + np.arange(width)
        return np.append(np.arange(self._n_linear * (len(linear) > 0)), quadratic)

    def _combine_rows(self, k: Index, j: Index, sources: np.ndarray) -> np.ndarray:
        linear, nodes, direction = self._split(k)
        first, parts = self._n_linear * (len(linear) > 0), []
        if len(linear):
            parts.append(np.einsum("cji,jck->kji", sources[:first], self._linear[j][:, :, linear]))
        if len(nodes):
            grouped = sources[first:].reshape(-1, self._quadratic.shape[1], *sources.shape[1:])
            places = np.unique(nodes, return_inverse=True)[1]
            weights = self._quadratic[nodes, :, direction]
            parts.append(np.einsum("kcji,kc->kji", grouped[places], weights))
        return np.concatenate(parts)


def _directions(n_nodes: int, channels: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return orthonormal directions for each node, ``(n_nodes, channels, count)``."""
    count = min(count, channels)
    basis = np.linalg.qr(rng.standard_normal((channels, channels)))[0]
    picks = np.arange(n_nodes * count).reshape(n_nodes, count) % channels
    return basis[:, picks].transpose(1, 0, 2)
