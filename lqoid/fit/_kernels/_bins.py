"""Fewer lines with the same information, for a response that is sampled more finely than it needs.

Where a run of lines is a cubic but for its noise, least squares on the run equals least squares on
four values of its fitted cubic, at the Gauss nodes of the run. Unlike thinning, that averages the
noise; unlike a plain mean, it leaves the peaks alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

_NODES = 4
_SHORTEST = 2 * _NODES
# No run is so long that fewer nodes than this would be left: they cost next to nothing.
_FEWEST_NODES = 256
# The noise is a median over this many of the shortest runs.
_NOISE_RUNS = 15
# The terms beyond the cubic may exceed their noise by this factor, and by three deviations.
_SLACK = 1.5
# What is rougher than this share of the power may be a response that the lines barely resolve.
_MOST_NOISE = 0.1
# Merging pays if it leaves no more than this share of the lines.
_WORTHWHILE = 0.8


@dataclass(frozen=True)
class Bins:
    """The new points, and the matrix that takes values on the lines to values there."""

    points: np.ndarray
    matrix: sparse.csr_matrix

    def merge(self, values: np.ndarray) -> np.ndarray:
        """Return the values (lines, ...) at the new points."""
        return (self.matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def merge_weights(self, weights: np.ndarray) -> np.ndarray:
        """Return one over the deviation of each merged value, given that of each line."""
        with np.errstate(divide="ignore"):
            variances = self.matrix.power(2) @ weights.reshape(len(weights), -1) ** -2.0
        return variances.reshape(-1, *weights.shape[1:]) ** -0.5


def find_bins(
    points: np.ndarray, values: np.ndarray, usable: np.ndarray, least_noise: float
) -> Bins | None:
    """Merge runs of the `usable` lines; None if few can be, or the samples show no noise.

    `values` has shape (lines, ...), and `least_noise` is relative.
    """
    n_lines = len(points)
    if n_lines < 2 * _FEWEST_NODES:
        return None
    values = np.ascontiguousarray(values.reshape(n_lines, -1))
    parts = 2 if np.iscomplexobj(values) else 1

    def spectrum(length: int) -> np.ndarray:
        """Return the mean square of each polynomial term, (run, degree, channel)."""
        runs = (
            values[: n_lines // length * length].view(float).reshape(n_lines // length, length, -1)
        )
        terms = _polynomials(points, length, _SHORTEST)[1].swapaxes(1, 2) @ runs
        return np.mean(terms.reshape(*terms.shape[:2], -1, parts) ** 2, axis=3)

    shortest = spectrum(_SHORTEST)
    # The median of a chi-square with 2 or 4 degrees of freedom, over its mean.
    noise = ndimage.median_filter(shortest[:, -2:].mean(axis=1), (_NOISE_RUNS, 1), mode="reflect")
    noise = noise / (0.84 if parts == 2 else 0.69)
    power = shortest.mean(axis=1)
    if np.median(noise.sum(axis=1) / np.maximum(power.sum(axis=1), 1e-300)) < least_noise**2:
        return None
    smooth = noise.sum(axis=1) < _MOST_NOISE * power.sum(axis=1)
    smooth &= usable[: len(smooth) * _SHORTEST].reshape(len(smooth), -1).all(axis=1)
    freedom = _NODES * parts * values.shape[1]
    lengths, length = np.ones(n_lines, int), _SHORTEST
    while smooth.any() and n_lines * _NODES >= _FEWEST_NODES * length:
        rest = (shortest if length == _SHORTEST else spectrum(length))[:, _NODES:].mean(axis=1)
        excess = np.mean(rest / np.maximum(noise, 1e-300), axis=1)
        smooth &= excess < _SLACK + 3 * np.sqrt(2 / freedom)
        lengths[np.flatnonzero(np.repeat(smooth, length))] = length
        count, length = len(smooth) // 2, 2 * length
        smooth = smooth[: 2 * count].reshape(count, 2).all(axis=1)
        noise = noise[: 2 * count].reshape(count, 2, -1).mean(axis=1)
    bins = _gauss_rules(points, lengths)
    return bins if len(bins.points) <= _WORTHWHILE * n_lines else None


def _polynomials(points: np.ndarray, length: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points of each run, and its first orthonormal polynomials (run, line, degree)."""
    runs = points[: len(points) // length * length].reshape(-1, length)
    unit = (2 * runs - runs[:, :1] - runs[:, -1:]) / (runs[:, -1:] - runs[:, :1])
    return runs, np.linalg.qr(np.polynomial.legendre.legvander(unit, count - 1))[0]


def _gauss_rules(points: np.ndarray, lengths: np.ndarray) -> Bins:
    """Build the bins, given for each line the length of its run."""
    lines = np.flatnonzero(lengths == 1)
    nodes, blocks = [points[lines]], [sparse.identity(len(points), format="csr")[lines]]
    for length in np.unique(lengths[lengths > 1]).tolist():
        lines = np.flatnonzero(lengths == length)
        runs, basis = _polynomials(points[lines], length, _NODES)
        offsets, turn = np.linalg.eigh(basis.swapaxes(1, 2) * (runs - runs[:, :1])[:, None] @ basis)
        cardinal = (basis @ turn).swapaxes(1, 2)
        cardinal = cardinal / cardinal.sum(axis=2, keepdims=True)
        columns = np.repeat(lines.reshape(-1, length), _NODES, axis=0).ravel()
        entries = (cardinal.ravel(), columns, length * np.arange(offsets.size + 1))
        nodes.append((runs[:, :1] + offsets).ravel())
        blocks.append(sparse.csr_matrix(entries, shape=(offsets.size, len(points))))
    order = np.argsort(merged := np.concatenate(nodes))
    return Bins(merged[order], sparse.vstack(blocks, format="csr")[order])
