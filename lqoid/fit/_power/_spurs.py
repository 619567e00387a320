"""Spurs: short runs of readings that stand off a smooth curve, and that no mode could cause.

A resonance, however narrow, has the skirts of a Lorentzian, which fall as one over the squared
distance. A tone under a spectral window has next to none, and neither has a dropout. So the lines
on either side of a run are regressed on a polynomial and such skirts. Distances are in lines.
"""

from typing import NamedTuple

import numpy as np

# The main lobe of a flat-top window is the widest in use, with 10 lines. And a spur is a detail: it
# covers at most one line in so many, or the pass band of a coarse table would be one.
WIDEST, _LINES_FOR_ONE = 12, 12
# Its top is this many deviations off, which no line of a million is by chance. It reaches as far as
# the readings are off by the second number.
_FAR_OUT, _IN_NOISE = 6.0, 2.0
# The regression takes this many lines on either side, or as many as the run has. It leaves so many
# degrees of freedom at least.
_FLANK, _SPARE = 6, 3
# Skirts are told from none, or from those of a mode, at this many standard errors.
_SIGNIFICANT = 3.0
# Flanks are smooth if they scatter by less than this many deviations.
_SMOOTH = 3.0
# The side lobes of a window look like up to this share of the skirts of a Lorentzian.
_SIDE_LOBES = 0.05
# A run is no wider than the window up to this factor, which is what that width is known to.
_AS_NARROW = 1.15
# A record's mean leaks into this many lines from 0 Hz. Any other run at an end may be a slope.
_OF_THE_MEAN = 4


class _Flanks(NamedTuple):
    """The skirts' coefficient and its standard `error`, and the `curve` under a run.

    The flanks `scatter` about it by so many deviations of their `noise`.
    """

    error: float
    skirts: float
    curve: np.ndarray
    scatter: float
    noise: float


def find_spurs(
    values: np.ndarray,
    smooth: np.ndarray,
    errors: np.ndarray,
    deviations: np.ndarray,
    resolution: float,
    starts_at_zero: bool,
) -> np.ndarray:
    """Mark the spurs among one output's readings.

    Parameters
    ----------
    values, smooth : the readings, and their running median.
    errors : their distance from it, in deviations of the noise.
    deviations : those of the noise on the running median.
    resolution : the width of the spectral window, in lines; 1 if there is none.
    """
    n, widest = len(values), min(WIDEST, max(len(values) // _LINES_FOR_ONE, 1))
    spurs, is_done = np.zeros(n, bool), np.zeros(n, bool)
    suspects = np.flatnonzero(np.abs(errors) > _FAR_OUT)
    for top in suspects[np.argsort(-np.abs(errors[suspects]))]:
        if is_done[top]:
            continue
        near, sign = np.arange(max(top - WIDEST, 0), min(top + WIDEST + 1, n)), np.sign(errors[top])
        is_off = sign * errors[near] > _IN_NOISE
        breaks = np.cumsum(~is_off)
        run = near[is_off & (breaks == breaks[top - near[0]])]
        is_done[run], excess = True, sign * (values[run] - smooth[run])
        # The run of a mode includes much of its skirts, which must be left to the regression.
        core = run[np.abs(run - np.average(run, weights=excess)) <= _width(excess)]
        if not 0 < len(core) <= widest:
            continue
        if (core[0] > 1 and core[-1] < n - 2) or (starts_at_zero and core[-1] < _OF_THE_MEAN):
            flanks = _regressed(values, deviations, core, spurs, resolution)
            spurs[run] |= flanks is not None and _is_spur(values[core], flanks, resolution)
    return spurs


def _is_spur(values: np.ndarray, flanks: _Flanks, resolution: float) -> bool:
    """Tell whether a run shows no skirts, where a mode as wide as itself would."""
    excess = values - flanks.curve
    height = excess[np.abs(excess).argmax()]
    if abs(height) <= _FAR_OUT * flanks.scatter * flanks.noise:
        return False
    # The skirts of a Lorentzian are its area times its `_width`, over this factor.
    width, per_width = _width(excess), abs(excess.sum()) / (2 * np.pi**2)
    skirts, margin = flanks.skirts * np.sign(height), _SIGNIFICANT * flanks.error
    if abs(skirts) + margin < _SIDE_LOBES * per_width * width:
        return True
    # Among other modes the flanks are no polynomial, and the standard error is no safe guide.
    if skirts > max(margin, _SIDE_LOBES * per_width * width) or flanks.scatter > _SMOOTH:
        return False
    return width < _AS_NARROW * resolution or skirts + margin < per_width * (width - resolution)


def _regressed(
    values: np.ndarray, deviations: np.ndarray, run: np.ndarray, spurs: np.ndarray, inflation: float
) -> _Flanks | None:
    """Fit the flanks of a run with a line or a cubic, whichever tells the skirts better."""
    count, centre, fits = max(_FLANK, len(run)), run.mean(), []
    lines = np.arange(max(run[0] - count, 0), min(run[-1] + 1 + count, len(values)))
    lines = lines[((lines < run[0]) | (lines > run[-1])) & ~spurs[lines]]
    x, y = lines - centre, values[lines] / deviations[lines]
    for degree in (1, 3):
        if (spare := len(x) - degree - 2) >= _SPARE:
            basis = np.c_[x**-2.0, np.vander(x, degree + 1)] / deviations[lines, None]
            c = (inverse := np.linalg.pinv(basis)) @ y
            scatter = np.linalg.norm(y - basis @ c) / np.sqrt(spare)
            error = max(scatter, 1) * np.sqrt(inflation * inverse[0] @ inverse[0])
            curve = np.polyval(c[1:], run - centre)
            fits.append(_Flanks(error, c[0], curve, scatter, deviations[lines].mean()))
    return min(fits, key=lambda fit: fit.error, default=None)


def _width(excess: np.ndarray) -> float:
    """Return the width of the rectangle that has the same area and the same energy."""
    return float(excess.sum() ** 2 / (excess @ excess))
