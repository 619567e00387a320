"""What only kernel samples can tell: the causes of a large error, and the doubts beside it."""

import numpy as np

from lqoid.fit._doubts import POOR, of_bad_count
from lqoid.fit._kernels._coverage import sampled_range, sampled_share
from lqoid.fit._kernels._diagonal import has_diagonal, is_diagonal
from lqoid.fit._kernels._reference import Reference
from lqoid.fit._result import BAD_SAMPLE, Doubt
from lqoid.samples import SAMPLED_SHARE, Observations
from lqoid.system import LQOSystem

# Samples with less noise than this extrapolate well, so they may miss half of the H2 norm.
_CLEAN, _CLEAN_SHARE = 1e-4, 0.5
# Two kernels cover different bands if one of them reaches this many times further.
_UNEVEN = 2
# A table of h2 with less than this share present may leave parts of M open.
_SPARSE = 0.5


def of_aliasing(step: float) -> Doubt:
    """Say that a grid is too coarse."""
    message = (
        f"The grid does not resolve the dynamics: with a step of {step:.3g} s, "
        "the response changes too much between samples. Sample more finely, cut off bad first "
        "samples, or for a dead time fit with delay='auto'."
    )
    return Doubt("aliasing", message)


def of_sparseness(observations: Observations) -> list[Doubt]:
    """Say whether much of the table of `h2` is missing."""
    block = observations.blocks[-1]
    if block.order == 1 or block.precision is None:
        return []
    rows, columns = block.observed_axes()
    share = np.count_nonzero(block.precision) / (len(rows) * len(columns) * block.values[0, 0].size)
    message = (
        f"The samples do not resolve the dynamics: only {share:.0%} of the table of h2 is present, "
        "which leaves parts of M undetermined. Measure further from its diagonal."
    )
    return [Doubt("sparse-h2", message)] if share < _SPARSE else []


def findings(
    system: LQOSystem, observations: Observations, reference: Reference | None, residual: float
) -> list[Doubt]:
    """Say what is doubtful however small the error between the samples is."""
    count = sum(int(marks.sum()) for marks in reference.bad) if reference else 0
    # Without h1 nothing tells the poles of a diagonal, and no draw shows what that leaves open.
    is_blind = is_diagonal(observations.blocks[-1]) and not has_diagonal(observations)
    return [
        *(of_sparseness(observations) if is_blind else []),
        *_unmeasured(observations),
        *(_unseen(system, observations, reference, residual) if system.is_stable else []),
        *of_bad_count(count, observations.n_values // observations.parts),
    ]


def _unseen(
    system: LQOSystem, observations: Observations, reference: Reference | None, residual: float
) -> list[Doubt]:
    """Say whether much of a model lies beyond the samples, where it is not sure."""
    uncertainty, (low, high) = reference and reference.uncertainty, sampled_range(observations)
    needed = _CLEAN_SHARE if residual < _CLEAN else SAMPLED_SHARE
    if observations.domain == "frequency":
        # A response that does not decay claims nothing beyond its band. But clean samples of h2
        # are taken for the whole system, and one kernel may end before the other.
        reach = max(np.abs(block.observed_axes()[1]).max() for block in observations.blocks)
        is_whole = uncertainty is None and not observations.is_linear
        is_unsure = observations.weighting == "h2" or reach > _UNEVEN * high or is_whole
    else:
        # Every mode shows from the start. But those that are seen for less than a cycle look alike,
        # so the model may have one for several.
        is_unsure = (uncertainty or 0) > POOR or np.abs(system.poles).min() * high < 2 * np.pi
    if not is_unsure or (share := sampled_share(system, observations)) >= needed:
        return []
    name, unit = ("horizon", "s") if observations.domain == "time" else ("band", "rad/s")
    message = (
        f"The {name} misses dynamics: {min(1 - share, 1):.0%} of the model's energy lies "
        f"outside the sampled {low:.3g} to {high:.3g} {unit}, where it is extrapolated."
    )
    return [Doubt("unseen-dynamics", message)]


def _unmeasured(observations: Observations) -> list[Doubt]:
    block = observations.blocks[0]
    absent = np.argwhere(~block.seen.any(axis=(0, 1, 3)))
    if not len(absent):
        return []
    message = (
        f"{len(absent)} channels of h{block.order} hold no sample, such as that from input "
        f"{absent[0, 1]} to output {absent[0, 0]}. The model is a guess there."
    )
    return [Doubt("unmeasured-channel", message)]


def list_bad_samples(observations: Observations, bad: tuple[np.ndarray, ...]) -> np.ndarray:
    """Return the marked samples by kernel, coordinates and channels."""
    found: list[tuple] = []
    for block, marks in zip(observations.every, bad, strict=False):
        for row, column, output, first, second in np.argwhere(marks):
            if block.order == 1:
                found.append((block.name, block.columns[column], np.nan, output, second, -1))
            else:
                found.append(
                    (block.name, block.rows[row], block.columns[column], output, first, second)
                )
    return np.array([(*entry, -1, np.nan) for entry in found], BAD_SAMPLE)
