"""Guesses for the next section of a basis, and for the states to keep when pruning one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg, ndimage, signal

from lqoid.fit._records._basis import Basis, Section
from lqoid.fit._records._problem import Problem
from lqoid.fit._records._regression import Fit

_HIGHEST = 2.7
# Guesses start at a frequency that turns this many radians within a record, so that it shows, but
# no higher than the second, so that short records still get a range.
_LOWEST_RADIANS, _LOWEST_CAP = 20, 0.2
# Damping ratios of the guesses: wide ones an octave apart, and sharper ones half an octave apart.
_WIDE_DAMPING, _SHARP_DAMPING = 0.8, 0.12
# Sharper guesses ring longer, so they start this many times higher.
_SHARP_START = 4
# A segment of the spectrum is one part in this many of the residual, within these lengths. Longer
# ones resolve more and average less.
_SEGMENTS, _SHORTEST_SEGMENT, _LONGEST_SEGMENT = 4, 16, 8192
# The background is a median over one part in this many of a segment's length, plus these bins, so
# that a narrow peak does not lift it.
_BACKGROUND_PARTS, _BACKGROUND_BINS = 32, 5
# A peak is this many times the background, to be beyond chance, and this many bins from another
# peak and from zero, to be more than their leakage.
_PEAK_HEIGHT, _PEAK_BINS = 5, 6
# Only this many peaks are followed, since each guess costs a regression.
_MOST_PEAKS = 3
# A pole makes a narrow line if it turns this many times faster than it decays.
_SHARP_POLE = 10
# A narrow guess has at least this damping ratio, to overlap a mode that it slightly misses.
_LEAST_DAMPING = 0.005


def broad_sections(problem: Problem, size: int) -> Iterator[Section]:
    """List sections of `size` states all over the band that the records resolve."""
    lowest = min(_LOWEST_RADIANS / problem.duration, _LOWEST_CAP)
    octaves = np.log2(_HIGHEST / lowest)
    for direction in np.eye(problem.n_inputs):
        for frequency in np.geomspace(lowest, _HIGHEST, int(octaves) + 2):
            if size == 1:
                yield Section.real(frequency, direction)
            else:
                yield Section.resonant(frequency, _WIDE_DAMPING, direction)
        if size == 2:
            for frequency in np.geomspace(_SHARP_START * lowest, _HIGHEST, int(2 * octaves) - 2):
                yield Section.resonant(frequency, _SHARP_DAMPING, direction)


def narrow_sections(residual: np.ndarray, poles: np.ndarray, n_inputs: int) -> Iterator[Section]:
    """List resonances that, with the known `poles`, could explain the peaks of a residual."""
    length = min(max(residual.shape[1] // _SEGMENTS, _SHORTEST_SEGMENT), _LONGEST_SEGMENT)
    scaled = residual / (residual.std(axis=1, keepdims=True) + 1e-300)
    spectrum, resolution = signal.welch(scaled, nperseg=length)[1].sum(axis=0), 2 * np.pi / length
    # A peak must stand clear of both its surroundings and the chance ups and downs of noise.
    background = ndimage.median_filter(spectrum, length // _BACKGROUND_PARTS + _BACKGROUND_BINS)
    peaks = signal.find_peaks(spectrum, height=_PEAK_HEIGHT * background, distance=_PEAK_BINS)[0]
    peaks = peaks[peaks > _PEAK_BINS]
    known = poles[poles.imag > -_SHARP_POLE * poles.real].imag
    for peak in resolution * peaks[np.argsort(-spectrum[peaks])[:_MOST_PEAKS]]:
        # A mode shows at its own frequency, at twice that, and in sums and differences.
        lines = np.r_[peak, peak / 2, np.pi - peak / 2, known + peak, np.abs(known - peak)]
        for line in lines[(lines > _PEAK_BINS * resolution) & (lines < np.pi)]:
            for direction in np.eye(n_inputs):
                yield Section.resonant(line, max(resolution / line, _LEAST_DAMPING), direction)


def subspaces(fit: Fit, size: int) -> Iterator[np.ndarray]:
    """List orthonormal bases of the states that may stay when `size` are dropped.

    The first is that of balanced truncation. The others leave out poles.
    """
    A, (_, _, C, M) = fit.model.basis.A, fit.regressors.output_map(fit.weights)
    scales = fit.noise.min() / fit.noise
    energy = (C.T * scales) @ C + np.tensordot(scales, M @ M, 1)
    yield np.linalg.eigh(linalg.solve_continuous_lyapunov(A.T, -energy))[1][:, size:][:, ::-1]
    poles, vectors = np.linalg.eig(A)
    modes = [
        np.column_stack([v.real, v.imag] if pole.imag else [v.real])
        for pole, v in sorted(
            zip(poles, vectors.T, strict=True), key=lambda x: (x[0].imag, x[0].real)
        )
        if pole.imag >= 0
    ]
    if not M.any():
        choices = _least_missed(fit, modes, size)
    else:
        real = [mode for mode in modes if mode.shape[1] == 1]
        choices = [[mode] for mode in modes if mode.shape[1] == size]
        choices += [real[k : k + 2] for k in range(len(real) - 1) if size == 2]
    for dropped in choices:
        yield np.linalg.svd(np.hstack(dropped))[0][:, size:]


def lively_states(basis: Basis, rate: float) -> np.ndarray:
    """Give orthonormal columns (n, r) for the states whose poles decay faster than `rate`."""
    _, vectors, count = linalg.schur(basis.A.T, sort=lambda real, _: -real > rate)
    return vectors[:, :count]


def _least_missed(fit: Fit, modes: list[np.ndarray], size: int) -> list[list[np.ndarray]]:
    """Pick modes of `size` states in all, by Wald's statistic; nothing if they do not add up."""
    part = fit.regressors.linear
    identity = np.eye(fit.regressors.size)[:, part]
    covariances = np.array([linalg.cho_solve(root, identity)[part] for root in fit.factors])
    losses = []
    for mode in modes:
        mode = np.linalg.qr(mode)[0]
        weights = (fit.weights[:, part] @ mode)[:, :, None]
        squares = weights * np.linalg.solve(mode.T @ covariances @ mode, weights)
        losses.append(squares.sum(axis=(1, 2)) @ (1 / fit.noise) / mode.shape[1])
    dropped, left = [], size
    for k in np.argsort(losses):
        if modes[k].shape[1] <= left:
            dropped.append(modes[k])
            left -= modes[k].shape[1]
    return [] if left else [dropped]
