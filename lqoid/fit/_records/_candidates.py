"""Guesses for the next section of a basis, and for the states to keep when pruning one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg, ndimage, signal

from lqoid.fit._records._cascade import Section
from lqoid.fit._records._problem import Problem

_HIGHEST = 2.7


def broad_sections(problem: Problem, size: int) -> Iterator[Section]:
    """List sections of `size` states all over the band that the records resolve."""
    lowest = min(20 / problem.duration, 0.2)
    octaves = np.log2(_HIGHEST / lowest)
    for direction in np.eye(problem.n_inputs):
        for frequency in np.geomspace(lowest, _HIGHEST, int(octaves) + 2):
            if size == 1:
                yield Section.real(frequency, direction)
            else:
                yield Section.resonant(frequency, 0.8, direction)
        if size == 2:
            for frequency in np.geomspace(4 * lowest, _HIGHEST, int(2 * octaves) - 2):
                yield Section.resonant(frequency, 0.12, direction)


def narrow_sections(residual: np.ndarray, poles: np.ndarray, n_inputs: int) -> Iterator[Section]:
    """List resonances that, with the known `poles`, could explain the peaks of a residual."""
    length = min(max(residual.shape[1] // 4, 16), 8192)
    scaled = residual / (residual.std(axis=1, keepdims=True) + 1e-300)
    spectrum, resolution = signal.welch(scaled, nperseg=length)[1].sum(axis=0), 2 * np.pi / length
    # A peak must stand clear of both its surroundings and the chance ups and downs of noise.
    background = ndimage.median_filter(spectrum, length // 32 + 5)
    peaks = signal.find_peaks(spectrum, height=5 * background, distance=6)[0]
    peaks = peaks[peaks > 6]
    known = poles[poles.imag > -10 * poles.real].imag
    for peak in resolution * peaks[np.argsort(-spectrum[peaks])[:3]]:
        # A mode shows at its own frequency, at twice that, and in sums and differences.
        lines = np.r_[peak, peak / 2, np.pi - peak / 2, known + peak, np.abs(known - peak)]
        for line in lines[(lines > 6 * resolution) & (lines < np.pi)]:
            for direction in np.eye(n_inputs):
                yield Section.resonant(line, max(resolution / line, 0.005), direction)


def subspaces(A: np.ndarray, C: np.ndarray, M: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """List orthonormal bases of the states of a cascade that may stay when `size` are dropped.

    The first is that of balanced truncation. Each other one leaves out a pole or a pair.
    """
    observability = linalg.solve_continuous_lyapunov(A.T, -C.T @ C - np.sum(M @ M, axis=0))
    yield np.linalg.eigh(observability)[1][:, size:]
    poles = np.linalg.eigvals(A)
    real = np.sort(poles[poles.imag == 0])
    if size == 1:
        choices = [[pole] for pole in real]
    else:
        choices = [[pole, pole.conjugate()] for pole in poles[poles.imag > 0]]
        choices += [list(real[k : k + 2]) for k in range(len(real) - 1)]
    for dropped in choices:

        def stays(re: float, im: float, dropped: list = dropped) -> bool:
            return poles[np.abs(poles - complex(re, im)).argmin()] not in dropped

        try:
            _, basis, count = linalg.schur(A.T, sort=stays)
        except linalg.LinAlgError:  # Poles that nearly coincide cannot be told apart.
            continue
        if count == len(A) - size:
            yield basis[:, :count]
