"""The noise of samples, judged without a model from their divided differences.

Those take out a smooth response on any grid, but not one that the grid resolves poorly. So the
noise is read from their lower quartile, where the samples are smoothest.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lqoid.samples._block import Block
from lqoid.samples._grids import spread

# The order of the differences, and the rows and the windows on which they are taken.
_ORDER, _ROWS, _WINDOWS = 6, 8, 500
# The lower quartile of the modulus of real and of complex Gaussian noise, in deviations.
_QUARTILE = (0.3186, 0.5364)


def noise_floor(block: Block) -> np.ndarray:
    """Return the deviation of each channel's white noise; 0 where it cannot be told."""
    return _deviations(_differences(block)[0], block)


def relative_noise(block: Block) -> float:
    """Return the deviation of the noise over the size of the samples around it."""
    rough, sizes = _differences(block)
    ratios = rough / np.where(sizes > 0, sizes, np.nan)
    return float(_deviations(ratios.reshape(-1, 1), block)[0])


def _differences(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Return differences that keep the size of white noise, and the largest sample of each."""
    count, channels = len(np.unique(np.abs(block.columns))), block.values[0, 0].size
    if count < 2 * _ORDER:
        return np.zeros((0, channels)), np.zeros((0, channels))
    rows = spread(len(block.rows), _ROWS)[:, None, None]
    windows = sliding_window_view(np.arange(count), _ORDER + 1)[spread(count - _ORDER, _WINDOWS)]
    points = block.columns[windows]
    gaps = (points[:, :, None] - points[:, None]) / np.ptp(points, axis=1)[:, None, None]
    taps = 1 / np.prod(gaps + np.eye(_ORDER + 1), axis=2)
    taps /= np.linalg.norm(taps, axis=1, keepdims=True)
    values = np.where(block.seen[rows, windows], block.values[rows, windows], np.nan)
    values = values.reshape(*values.shape[:3], channels)
    rough = np.abs(np.einsum("rwkc,wk->rwc", values, taps))
    return rough.reshape(-1, channels), np.abs(values).max(axis=2).reshape(-1, channels)


def _deviations(moduli: np.ndarray, block: Block) -> np.ndarray:
    ordered, counts = np.sort(moduli, axis=0), np.sum(~np.isnan(moduli), axis=0)
    if not len(ordered):
        return np.zeros(len(counts))
    quartiles = np.nan_to_num(ordered[counts // 4, np.arange(len(counts))])
    return quartiles / _QUARTILE[np.iscomplexobj(block.values)]
