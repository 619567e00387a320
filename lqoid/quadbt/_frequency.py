"""The data matrices of transfer functions: real, scaled Loewner matrices.

Each frequency stands for a conjugate pair of nodes, and gives two real rows or columns: the real
and the imaginary part of its resolvent. At zero the second is zero. With ``b = i q_j`` and
``a = i p_l``, an entry combines the two difference quotients::

    -(G_k(b) - G_k(a)) / (b - a)        -(G_k(b) - conj G_k(a)) / (b + a)

of the row functions ``G_0 = H1`` and ``G_k``, the parts of ``rho_k H2(i p_k, .)``. Where the two
sides share a node, the derivative takes the quotient's place.
"""

from copy import copy
from itertools import product

import numpy as np
from scipy import sparse

from lqoid.quadbt._matrices import DataMatrices, Index, as_row_functions
from lqoid.quadbt._nodes import Quadrature, has_derivatives
from lqoid.quadbt._solvers import svd
from lqoid.samples import Kernel, KernelSamples, Table

# Below this many row functions, multiplying out the blocks is cheaper than the closed form.
_CLOSED_FORM_ROWS = 24


class FrequencyMatrices(DataMatrices):
    """Data matrices with left nodes ordered by (part, node), columns by (part, node, input).

    With more outputs than `most_outputs`, H has rows for that many combinations of those of h1.
    That changes the observability Gramian alone: the model still has every output.
    """

    has_rows_in_memory = True

    def __init__(
        self, samples: KernelSamples, quadrature: Quadrature, most_outputs: int | None = None
    ) -> None:
        p, m, self._rtol = samples.n_outputs, samples.n_inputs, samples.rtol
        self._p, self._q, self._m = quadrature.p, quadrature.q, m
        self._rho = np.sqrt(quadrature.weight_p / np.pi)
        self._phi = np.sqrt(quadrature.weight_q / np.pi)

        def functions(nodes: np.ndarray, derivative: bool = False) -> np.ndarray:
            return np.concatenate([self._read(k, nodes, derivative) for k in samples.kernels])

        self._left, self._right = functions(self._q), functions(self._p)
        self._slopes = functions(self._q, True) if has_derivatives(samples) else None
        orders, width = [kernel.order for kernel in samples.kernels], len(self._p) * m
        right = (self._right * self._rho[:, None]).reshape(-1, width)
        self._set_outputs(np.hstack([right.real, right.imag]), orders, p, m)
        if orders == [1] and most_outputs is not None and p > most_outputs:
            self.mixture, p = _fold(self.g, most_outputs), most_outputs
            self._mix_rows(self.mixture)
        self.shape = (len(self._left), 2 * len(self._q), 2 * width)

        left = self._left * self._phi[:, None]
        self.h = np.zeros((*self.shape[:2], m + p))
        self.h[:, :, :m] = np.concatenate([left.real, left.imag], axis=1)
        if 1 in orders:
            self.h[np.arange(p), : len(self._q), m + np.arange(p)] = self._phi
        turn = np.repeat(self._p, m)
        self.rotation = sparse.diags([turn, -turn], [width, -width], format="csr")
        self.constant = np.hstack([np.kron(self._rho, np.eye(m)), np.zeros((m, width))])

    def _read(self, kernel: Kernel, nodes: np.ndarray, derivative: bool) -> np.ndarray:
        table: Table | None = kernel.derivative if derivative else kernel.values
        assert table is not None
        if kernel.order == 1:
            return as_row_functions(table.at(kernel.rows, nodes))
        both = table.at(self._p, np.concatenate([nodes, -nodes]))
        both *= self._rho[:, None, None, None, None] / 2
        at_plus, at_minus = both[:, : len(nodes)], both[:, len(nodes) :].conj()
        return as_row_functions(np.concatenate([at_plus + at_minus, 1j * (at_minus - at_plus)]))

    def block(self, k: Index, j: Index, i: Index, shifted: bool = False) -> np.ndarray:
        values = np.empty((len(k), len(j), len(i)))
        for channel in range(self._m):
            own = i % self._m == channel if self._m > 1 else slice(None)
            terms = self._terms(k, j, i[own])
            target = values[:, :, own]
            for row in range(len(k)):  # one slice at a time stays in the cache
                total = target[row]
                total[:] = 0
                for factor, matrix, on_left in terms:
                    total += (factor[row, :, None] if on_left else factor[row]) * matrix
            if self._m > 1:
                values[:, :, own] = target
        return values

    def _terms(self, k: Index, j: Index, i: Index) -> list[tuple[np.ndarray, np.ndarray, bool]]:
        """Write the columns `i`, all of one input, as a sum of scaled Cauchy matrices.

        Each term is (factor, matrix, on_left): ``factor[k, j] * matrix[j, i]`` if `on_left`,
        else ``factor[k, i] * matrix[j, i]``.
        """
        if not len(i):
            return []
        channel = i[0] % self._m
        j_part, j_node = np.divmod(j, len(self._q))
        i_part, i_node = np.divmod(i // self._m, len(self._p))
        # Multiplying by -i and taking the real part picks the imaginary part.
        f = (np.where(j_part, -1j, 1) * self._phi[j_node] / 2)[:, None]
        g = np.where(i_part, -1j, 1) * self._rho[i_node]
        minus, plus, same, both_zero = self._cauchy(self._q[j_node], self._p[i_node])
        products = [
            (self._left, j_node, 1j * f * (minus * g + plus * g.conj()), True),
            (self._right, i_node, 1j * g * (plus * f.conj() - minus * f), False),
        ]
        if self._slopes is not None:
            products.append((self._slopes, j_node, -f * (same * g + both_zero * g.conj()), True))
        terms = []
        for functions, nodes, matrix, on_left in products:
            factor = functions[:, :, channel][np.ix_(k, nodes)]
            terms.append((factor.real.copy(), matrix.real.copy(), on_left))
            terms.append((-factor.imag, matrix.imag.copy(), on_left))
        return terms

    def mixed(self, weights: np.ndarray) -> "FrequencyMatrices":
        result = copy(self)
        result._mix_rows(weights)
        result.h = np.tensordot(weights, self.h, (0, 0))
        result.shape = (weights.shape[1], *self.shape[1:])
        return result

    def _mix_rows(self, weights: np.ndarray) -> None:
        self._left, self._right = _mix(weights.T, self._left), _mix(weights.T, self._right)
        self._slopes = None if self._slopes is None else _mix(weights.T, self._slopes)

    def _cauchy(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return 1 / difference and 1 / sum of the nodes, then where each is left out as 1 / 0."""
        difference, total = np.subtract.outer(rows, columns), np.add.outer(rows, columns)
        same, both_zero = np.abs(difference) <= self._rtol * total / 2, total == 0
        difference[same] = total[both_zero] = np.inf
        return 1 / difference, 1 / total, same, both_zero

    def sketch(self, axis: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """Sum the other two axes with random weights.

        Single fibres would miss a weak resonance that lies between their nodes.
        """
        n_k, m = self.shape[0], self._m
        if axis == 0:
            sides = [(self._left, self._phi), (self._right, self._rho)]
            if self._slopes is not None:
                sides.append((self._slopes, self._phi**3))
            functions = np.hstack([(G * w[:, None]).reshape(n_k, -1) for G, w in sides])
            functions = np.ascontiguousarray(functions).view(float)
            return rng.standard_normal((count, functions.shape[1])) @ functions.T
        mixture = rng.standard_normal((count, n_k))

        def mix(functions: np.ndarray) -> np.ndarray:
            return _mix(mixture, functions).transpose(2, 0, 1)

        # A Loewner matrix keeps its form when the two sides change places.
        left, right = (self._q, self._phi, mix(self._left)), (self._p, self._rho, mix(self._right))
        (summed, weights, at_summed), (kept, scales, at_kept) = (
            (left, right) if axis == 2 else (right, left)
        )
        minus, plus, same, both_zero = self._cauchy(summed, kept)

        def spread_out(x: np.ndarray) -> np.ndarray:
            return x.real.copy() @ (minus - plus) + 1j * (x.imag.copy() @ (minus + plus))

        draws = rng.standard_normal((1 if axis == 2 else m, count, 2 * len(summed)))
        c = draws.view(complex) * weights
        total = 1j * (spread_out(c * at_summed) - at_kept * spread_out(c))
        if self._slopes is not None and same.any():
            slopes, (source, target) = mix(self._slopes), np.nonzero(same)
            hermite = c[..., source] * slopes[..., source if axis == 2 else target]
            total[..., target] -= hermite + hermite.conj() * both_zero[source, target]
        total = total * scales
        total = total.transpose(1, 2, 0).reshape(count, -1) if axis == 2 else total.sum(axis=0)
        return np.hstack([total.real, total.imag])

    def fast_gram(self) -> tuple[np.ndarray, np.ndarray] | None:
        n_k, n_j, n_i = self.shape
        if n_k < _CLOSED_FORM_ROWS:
            return None
        k, j, m = np.arange(n_k), np.arange(n_j), self._m
        terms = [self._terms(k, j, np.arange(channel, n_i, m)) for channel in range(m)]
        gram, projected = np.empty((n_i, n_i)), np.empty((n_i, self.h.shape[2]))
        for first, second in product(range(m), repeat=2):
            if first <= second:
                gram[first::m, second::m] = _inner_products(terms[first], terms[second])
                gram[second::m, first::m] = gram[first::m, second::m].T
        for channel, column in product(range(m), range(self.h.shape[2])):
            h = (self.h[:, :, column], np.ones((n_j, 1)), True)
            projected[channel::m, column] = _inner_products(terms[channel], [h])[:, 0]
        return gram, projected


def _fold(rows: np.ndarray, count: int) -> np.ndarray:
    """Return `count` combinations of the rows: one for each leading singular vector.

    The later vectors are added to those in turn, so that no mode goes unseen.
    """
    vectors = svd(rows)[0]
    return np.column_stack([vectors[:, k::count].sum(axis=1) for k in range(count)])


def _mix(weights: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Combine complex row functions with real weights, in real arithmetic."""
    flat = np.ascontiguousarray(functions).reshape(len(functions), -1).view(float)
    return (weights @ flat).view(complex).reshape(len(weights), *functions.shape[1:])


def _inner_products(first: list, second: list) -> np.ndarray:
    """Return ``X'Y``, summed over k and j, for X and Y that are sums of `_terms`."""
    total = np.zeros((first[0][1].shape[1], second[0][1].shape[1]))
    for x, X, x_left in first:
        # Whatever multiplies X from the right is summed first, to save matrix products.
        partner = np.zeros(second[0][1].shape)
        for y, Y, y_left in second:
            if x_left:
                partner += Y * (np.einsum("kj,kj->j", x, y)[:, None] if y_left else x.T @ y)
            elif y_left:
                total += (X * (y.T @ x)).T @ Y
            else:
                total += (X.T @ Y) * (x.T @ y)
        if x_left:
            total += X.T @ partner
    return total
