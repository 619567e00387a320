"""Rational interpolation of a response with many outputs, from as few frequencies as can be.

QuadBT shares the frequencies evenly between its two sides, so each gives one state for an input.
With many outputs a few left nodes observe every state, and all others can be right nodes, which
give two states each. The model of full rank then has the barycentric form::

    z(s) = (sum_j z_j W_j / (s - s_j)) inv(I + sum_j W_j / (s - s_j))

over the right nodes and their conjugates, where the W_j solve a Loewner system at the left nodes.
Two choices of those give two interpolants, which agree as far as the samples settle the response.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from lqoid.quadbt._solvers import svd

# The left nodes give this many equations for each unknown, and at most the second number: more add
# only work.
_EQUATIONS, _MOST_EQUATIONS = 1.5, 6
# Two left nodes see modes at both ends of the band.
_FEWEST_LEFT = 2
# The Loewner system is cut off at round-off, so spare nodes get no say.
_RANK_RTOL = 1e-14
# Probes around a resonance, in half widths.
_ACROSS_A_PEAK = np.array([-3, -1.5, -0.7, 0, 0.7, 1.5, 3])
# Probes this near each other, relatively, are one.
_SAME = 1e-6


@dataclass(frozen=True)
class Interpolant:
    """The right nodes in rad/s, their values (n, k, m), and their weights (n, m, m)."""

    nodes: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def through(
        cls, omega: np.ndarray, z: np.ndarray, left: np.ndarray, right: np.ndarray
    ) -> "Interpolant":
        """Interpolate the samples at the positions `right`, and fit those at `left`."""
        n, m = len(right), z.shape[2]
        sizes = np.linalg.norm(z[left], axis=(1, 2), keepdims=True)
        sizes[sizes == 0] = sizes.max() or 1
        here, there = z[left][:, :, None], z[right].swapaxes(0, 1)
        a, b = omega[left, None, None, None], omega[right, None]
        plus, minus = (there - here) / (1j * (a - b)), (there.conj() - here) / (1j * (a + b))
        loewner = np.concatenate([plus + minus, 1j * (minus - plus)], axis=2) / 2
        loewner = (loewner / sizes[..., None]).reshape(-1, 2 * n * m)
        wanted = (z[left] / sizes).reshape(-1, m)
        loewner, wanted = (np.vstack([x.real, x.imag]) for x in (loewner, wanted))
        scale = np.linalg.norm(loewner, axis=0)
        scale[scale <= _RANK_RTOL * scale.max()] = np.inf  # such as the imaginary part at 0
        W = linalg.lstsq(loewner / scale, wanted, _RANK_RTOL, lapack_driver="gelsy")[0]
        real, imaginary = (W / scale[:, None]).reshape(2, n, m, m)
        return cls(omega[right], z[right], (real - 1j * imaginary) / 2)

    def at(self, omega: np.ndarray) -> np.ndarray:
        """Return the response (len(omega), k, m)."""
        places, nodes = np.nonzero(omega[:, None] == self.nodes)
        gaps = np.hstack([omega[:, None] - self.nodes, omega[:, None] + self.nodes])
        cauchy = -1j / np.where(gaps == 0, np.inf, gaps)
        top, bottom = (
            np.tensordot(cauchy, np.concatenate([x, x.conj()]), 1)
            for x in (self.values @ self.weights, self.weights)
        )
        bottom += np.eye(self.weights.shape[1])
        # A denominator that rounds to zero gives a huge value, which any comparison rejects.
        bottom[np.linalg.det(bottom) == 0] += np.finfo(float).eps * np.eye(bottom.shape[1])
        values = top @ np.linalg.inv(bottom)
        values[places] = self.values[nodes]
        return values

    @cached_property
    def poles(self) -> np.ndarray:
        """One pole of each pair."""
        n, m, _ = self.weights.shape
        A = np.kron([[0, 1], [-1, 0]], np.diag(np.repeat(self.nodes, m)))
        B = 2 * np.concatenate([self.weights.real, -self.weights.imag]).reshape(-1, m)
        A[:, : n * m] -= np.tile(B, n)
        poles = np.linalg.eigvals(A)
        return poles[poles.imag >= 0]


def count_right_nodes(z: np.ndarray, level: float) -> int:
    """Return how many samples (n, k, m) can be right nodes, if they are exact to this `level`."""
    (n, _, m), rank = z.shape, output_basis(z, level).shape[1]
    ample, enough = (np.ceil(x * n * m / (rank + x * m)) for x in (_EQUATIONS, 1))
    # With few outputs, spare equations would cost many samples.
    n_left = max(min(max(ample, _FEWEST_LEFT), n // 2), enough)
    return max(n - int(n_left), 1)


def output_basis(z: np.ndarray, level: float) -> np.ndarray:
    """Return the real combinations (k, fewer) of the outputs that hold every line to `level`."""
    sizes = np.linalg.norm(z, axis=(1, 2), keepdims=True)
    lines = (z / np.where(sizes > 0, sizes, 1)).swapaxes(0, 1).reshape(z.shape[1], -1)
    vectors, values, _ = svd(np.hstack([lines.real, lines.imag]))
    return vectors[:, : max(1, np.count_nonzero(values > level))]


def interpolate_twice(
    omega: np.ndarray, z: np.ndarray, n_right: int
) -> tuple[Interpolant, Interpolant]:
    """Return two interpolants of sorted samples, whose left nodes lie between each other's."""
    n, k, m = z.shape
    # Without spare equations both would be the one function through all samples, and agree.
    is_tight = (n - n_right) * k < _EQUATIONS * n_right * m
    pair = []
    for shift, count in ((0.25, n_right), (0.75, max(n_right - is_tight, 1))):
        n_left = n - count
        n_used = min(n_left, max(int(np.ceil(_MOST_EQUATIONS * count * m / k)), 4 * _FEWEST_LEFT))
        spare = ((np.arange(n_left) + shift) * n / n_left).astype(int)
        left = spare[((np.arange(n_used) + shift) * n_left / n_used).astype(int)]
        pair.append(Interpolant.through(omega, z, left, np.setdiff1d(np.arange(n), spare)))
    return pair[0], pair[1]


def between_lines(omega: np.ndarray, poles: np.ndarray, parts: int) -> np.ndarray:
    """Cut each gap of sorted frequencies into parts, and resolve the peaks that are narrower.

    The frequencies themselves are included.
    """
    shares = np.arange(parts) / parts
    low, high = omega[:-1, None], omega[1:, None]
    # Geometric steps are even ones in a narrow gap, and reach every decade of a wide one.
    steps = low * (high / np.where(low > 0, low, high)) ** shares
    grid = np.append(np.where(low > 0, steps, high * shares), omega[-1])
    spacing = np.interp(poles.imag, grid, np.gradient(grid))
    narrow = poles[np.abs(poles.real) < spacing]
    peaks = np.unique(narrow.imag[:, None] + np.outer(narrow.real, _ACROSS_A_PEAK))
    peaks = peaks[(peaks > omega[0]) & (peaks < omega[-1])]
    peaks = peaks[np.diff(peaks, prepend=0) > _SAME * peaks]
    beside = np.searchsorted(grid, peaks)
    apart = np.minimum(grid[beside] - peaks, peaks - grid[beside - 1])
    return np.union1d(grid, peaks[apart > _SAME * peaks])
