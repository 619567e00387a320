"""How far apart the models are that the noise allows."""

import numpy as np
from scipy import linalg

from lqoid.fit._kernels._local import MEDIUM_MODEL, Local
from lqoid.fit._kernels._prior import h2_norm, h2_product, modest_output_map
from lqoid.fit._kernels._problem import Fit
from lqoid.samples import KernelEvaluator, spread

# Draws are worth their cost until they hold this many modes together.
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWN_MODES = 2, 8, 64
# Within the band, models are compared at up to this many points.
_PROBES = 200
# Many modes can trade places along a curved valley, which a full straight step would leave. So
# a draw is cut to this share, and its effect scaled up again.
_NUDGE = 1e-3


def uncertainty(fit: Fit, rng: np.random.Generator) -> float:
    """Return the relative distance to models whose poles the noise allows just as well.

    It is in the H2 norm, except for a band that does not tell that: there, between the lines.
    """
    local = Local(fit.with_problem(detail="search"))
    if not local.free.any():
        return 0.0
    count = int(np.clip(_DRAWN_MODES // len(fit.modes), _FEWEST_DRAWS, _MOST_DRAWS))
    draws = rng.standard_normal((len(local.scale), count))
    steps = linalg.solve_triangular(local.factor()[0], draws, lower=True, trans="T")
    centre = local.fit
    if fit.problem.observations.weighting == "h2" or fit.problem.observations.domain == "time":
        ours = modest_output_map(centre)
        size, squares = h2_norm(centre, ours) ** 2, []
        nudge = 1.0 if fit.order <= MEDIUM_MODEL else _NUDGE
        for other in (centre.at(local.moved(nudge * step)) for step in steps.T):
            theirs = modest_output_map(other)
            product = h2_product(centre, ours, other, theirs)
            squares.append(abs(size - 2 * product + h2_norm(other, theirs) ** 2) / nudge**2)
    else:
        values = _between_samples(centre)
        size = float(np.vdot(values, values).real)
        others = (centre.at(local.moved(_NUDGE * step)) for step in steps.T)
        squares = [np.linalg.norm((_between_samples(x) - values) / _NUDGE) ** 2 for x in others]
    return float(np.sqrt(np.mean(squares) / size)) if size else 0.0


def _between_samples(fit: Fit) -> np.ndarray:
    """Return the kernels midway between the lines, each scaled to count by its mean square."""
    problem, values = fit.problem, []
    middles = _probes(problem.points)
    if problem.response is not None:
        linear = problem.response.fitted(fit.modes, fit.solutions[0].coefficients, middles)
        values.append(linear.ravel() / np.sqrt(len(middles)))
    if problem.tables:
        middles = middles[spread(len(middles), _PROBES)]
        evaluator = KernelEvaluator(fit.system(), problem.observations.domain)
        values.append(evaluator.table(2, middles, middles).ravel() / len(middles))
    return np.concatenate(values)


def _probes(points: np.ndarray) -> np.ndarray:
    """Return a point between each two lines, and across a gap as many as the lines it lacks."""
    gaps = np.diff(points)
    beside = np.pad(gaps, 1)
    counts = np.clip(
        np.round(gaps / np.maximum(beside[:-2], beside[2:]).clip(gaps.min())), 1, len(points)
    )
    places = [k + (np.arange(count) + 0.5) / count for k, count in enumerate(counts)]
    return np.interp(np.concatenate(places), np.arange(len(points)), points)
