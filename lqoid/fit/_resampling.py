"""Few exact samples of a frequency response, made into enough for QuadBT and least squares.

Both want several lines for each mode, and take what fewer cannot settle for noise. Where solves are
dear there is about one, and only interpolation gets at the modes.
"""

from dataclasses import replace

import numpy as np

from lqoid.fit._doubts import POOR
from lqoid.fit._result import Doubt
from lqoid.quadbt import (
    MAX_ORDER,
    ROUND_OFF,
    Interpolant,
    between_lines,
    count_right_nodes,
    interpolate_twice,
    output_basis,
)
from lqoid.samples import Kernel, KernelSamples, Observations, Table, trapezoid_weights
from lqoid.system import LQOSystem

# How exact the samples are is not known, so the outputs are counted at each of these levels.
_LEVELS = (1e-8, 1e-6, 1e-4, 1e-2)
# Least squares is at ease with parameters for this share of the values.
_EASY_SHARE = 0.5
# Interpolation is needed if models of that size are this many times further off than the
# interpolants are from each other. Noise alone gives a ratio near 1.
_NEEDED = 30
# Interpolants further apart than this follow noise, or miss modes.
_CREDIBLE = 0.1
# Each gap is cut into this many parts, which gives QuadBT twice as many nodes as states.
_PARTS = 8
# The lines miss a response's peaks if they misjudge its energy by more than this share.
_MISJUDGED = 0.2
# Below this many lines, there are no two interpolants to compare.
_FEWEST_LINES = 4


def resampled(samples: KernelSamples) -> tuple[KernelSamples, float] | None:
    """Return an interpolant's dense samples and their relative uncertainty; None if not needed."""
    kernel, m = samples.kernels[0], samples.n_inputs
    most = MAX_ORDER // (2 * m)
    if samples.domain != "frequency" or _EASY_SHARE * len(kernel.columns) > most * (1 + m):
        return None
    z = kernel.values.at(kernel.rows, kernel.columns)[0, :, :, 0]
    is_seen = ~np.isnan(z).all(axis=(1, 2))
    omega, z = kernel.columns[is_seen], z[is_seen]
    if len(omega) < _FEWEST_LINES or np.isnan(z).any():
        return None
    basis = output_basis(z, max(ROUND_OFF, samples.precision))
    z, k = basis.T @ z, basis.shape[1]
    n_easy = max(1, int(_EASY_SHARE * len(omega) * k / (k + m)))
    if n_easy >= most:
        return None
    counts = {min(count_right_nodes(z, level), most) for level in _LEVELS}
    probes = between_lines(omega, np.zeros(0, complex), _PARTS)
    pairs = [interpolate_twice(omega, z, count) for count in sorted(counts)]
    spreads = [_apart(pair, probes) for pair in pairs]
    best, spread = pairs[np.argmin(spreads)], max(min(spreads), samples.precision, ROUND_OFF)
    if spread > _CREDIBLE or _apart(interpolate_twice(omega, z, n_easy), probes) < _NEEDED * spread:
        return None
    lines = between_lines(omega, best[0].poles, _PARTS)
    table = Table.from_array(
        (basis @ best[0].at(lines))[None, :, :, None], kernel.rows, lines, samples.rtol
    )
    dense = Kernel(1, kernel.rows, lines, table)
    return replace(samples, kernels=(dense,), nodes={}, weights={}), _apart(best, lines)


def of_sparse_lines(observations: Observations, system: LQOSystem) -> list[Doubt]:
    """Doubt a least-squares fit whose peaks lie between the lines, unless it explains those well.

    A few lines near peaks hold nearly all the energy, so the residual is small in any case.
    """
    block = observations.blocks[0]
    is_seen = block.seen.any(axis=(0, 2, 3, 4))
    omega, z, seen = (x[is_seen] for x in (block.columns, block.values[0], block.seen[0]))
    lines = between_lines(omega, system.poles[system.poles.imag > 0], 1)
    if len(lines) == len(omega):
        return []
    lines = between_lines(omega, system.poles[system.poles.imag > 0], _PARTS)
    fitted = system.H1(1j * omega)[:, :, None]
    coarse, fine = (
        trapezoid_weights(x) @ np.sum(np.abs(h.reshape(len(x), -1)) ** 2, axis=1)
        for x, h in ((omega, fitted), (lines, system.H1(1j * lines)))
    )
    gaps, sizes = (np.linalg.norm(x.reshape(len(z), -1), axis=1) for x in (fitted * seen - z, z))
    is_crowded = system.n_states * sum(system.D.shape) > _EASY_SHARE * observations.n_values
    is_rough = np.mean(gaps > POOR * sizes) > 1 / 2
    if abs(coarse - fine) <= _MISJUDGED * fine or not (is_crowded or is_rough):
        return []
    message = (
        f"The samples do not resolve the dynamics: the peaks lie between the {len(omega)} lines, "
        "which are too few or too noisy to tell their heights. Add frequencies, or let "
        "sample_adaptively choose them."
    )
    return [Doubt("unresolved", message)]


def _apart(pair: tuple[Interpolant, Interpolant], lines: np.ndarray) -> float:
    """Return the relative distance of two responses over the band."""
    ours, theirs, weights = pair[0].at(lines), pair[1].at(lines), trapezoid_weights(lines)
    gap, *sizes = (weights @ np.sum(np.abs(x) ** 2, (1, 2)) for x in (ours - theirs, ours, theirs))
    return float(np.sqrt(gap / min(sizes))) if min(sizes) else np.inf
