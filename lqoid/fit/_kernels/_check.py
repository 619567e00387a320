"""The final check of a model against kernel samples, which finds every reason to warn."""

import numpy as np

from lqoid.fit._doubts import POOR, of_bad_count
from lqoid.fit._kernels._comparison import NOISE_SLACK, Comparison, compare, part_edges
from lqoid.fit._kernels._coverage import distances, sampled_range, sampled_share
from lqoid.fit._kernels._reference import Reference
from lqoid.fit._result import BAD_SAMPLE, Doubt, Result, Validity
from lqoid.quadbt import leading_states, split_poles
from lqoid.samples import SAMPLED_SHARE, Observations
from lqoid.system import LQOSystem

# Samples with less noise than this extrapolate well, so they may miss half of the H2 norm.
_CLEAN, _CLEAN_SHARE = 1e-4, 0.5
# An extrapolation with a smaller relative uncertainty than this is no cause for doubt.
_SURE = 0.01
# Two kernels cover different bands if one of them reaches this many times further.
_UNEVEN = 2
# A mode with up to about this chi-square is not told from the noise.
_HIDDEN_MODE = 60
# A table of h2 with less than this share present may leave parts of M open.
_SPARSE = 0.5
# A grid does not resolve a pole beyond this share of its Nyquist frequency: its mode is over within
# a step, or can hardly be told from its alias.
_RESOLVED = 0.7


def checked(
    system: LQOSystem,
    observations: Observations,
    richer: Reference | Comparison,
    r: int | None,
    step: float | None,
) -> Result:
    """Hold the finished model against the samples.

    Parameters
    ----------
    richer : the reference that it was made from; without one, how any rich model compares.
    r : the order that was asked for.
    step : that of a time grid without derivatives.
    """
    reference, comparison = (
        (None, richer) if isinstance(richer, Comparison) else (richer, richer.comparison)
    )
    bad, uncertainty = (reference.bad, reference.uncertainty) if reference else ((), None)
    trusted, noise, truncation = observations.without(bad), comparison.noise_level, 0.0
    if reference and reference.is_given_by(system):
        residual = least = reference.residual
    else:
        residual = least = trusted.error(system)
        comparison = compare(trusted, system, comparison) if r is None else comparison
        if reference and residual > reference.residual:
            least, truncation = reference.residual, np.sqrt(residual**2 - reference.residual**2)
        if reference and system.n_states < reference.system.n_states and (uncertainty or 0) < POOR:
            # Peaks that fall between the samples hide from the residual.
            has_stand_ins = observations.is_response or reference.limit or system.D.any()
            in_band = reference.is_fitted and bool(has_stand_ins)
            truncation = max(
                truncation, *distances(reference.system, [system], observations, in_band)
            )
    misfit = np.sqrt(max(least**2 - (NOISE_SLACK * noise) ** 2, 0))
    if reference and reference.limit and r:  # more states would have removed that too
        truncation, misfit = np.hypot(truncation, misfit), 0.0
    # Where the noise is large, some of it may be modes that the samples do not resolve. But the H2
    # norm stresses the noise where a response has died away, and there it hides no more than a
    # mode.
    hidden = min(noise, least) / 2
    is_stressed = hidden > POOR and observations.weighting == "h2"
    if is_stressed and trusted.weighted("uniform").error(system) < 2 * POOR:
        count = observations.parts * max(block.n_telling for block in observations.blocks)
        hidden = min(hidden, 2 * hidden * np.sqrt(_HIDDEN_MODE / count))

    findings = _of_coverage(observations, system, least, uncertainty)
    if r is None and max(truncation, misfit, hidden) <= POOR:
        findings += _of_parts(trusted, comparison)
    if step and system.is_stable:
        findings += _of_grid(trusted, system, step)
    return Result(
        system,
        np.zeros(0),
        None,
        residual,
        noise,
        truncation=float(truncation),
        unexplained=float(max(misfit, hidden)),
        uncertainty=uncertainty or 0.0,
        findings=(*findings, *_of_bad_samples(observations, bad)),
        validity=Validity(observations.domain, *sampled_range(observations)),
        bad_samples=_list_bad_samples(observations, bad),
    )


def _of_parts(observations: Observations, comparison: Comparison) -> list[Doubt]:
    """Name the channel and the part of the band that is worst for its own size, if it is poor."""
    blocks = observations.coarse().blocks
    block, excess = max(zip(blocks, comparison.excess(), strict=True), key=lambda x: x[1].max())
    if excess.max() <= POOR:
        return []
    part, output, _, source = np.unravel_index(excess.argmax(), excess.shape)
    low, high = block.columns[part_edges(block, observations)[part : part + 2] - [0, 1]]
    channel = f" from input {source} to output {output}" * (excess[0].size > 1)
    channel = " of the factors" if observations.are_factors else channel
    place = f" between {low:.4g} and {high:.4g} rad/s" * (len(excess) > 1)
    message = (
        f"Poor fit in part: h{block.order}{channel}{place} is off by {excess.max():.0%} of its "
        "own size, beyond the noise there."
    )
    return [Doubt("poor-fit", message)]


def _of_coverage(
    observations: Observations, system: LQOSystem, noise: float, uncertainty: float | None
) -> list[Doubt]:
    """Say what the samples miss; the `uncertainty` is None unless the model was fitted to noise."""
    doubts = _too_sparse(observations) + _unmeasured(observations)
    needed = _needed_share(observations, system, noise, uncertainty) if system.is_stable else 0
    if needed and (share := sampled_share(system, observations)) < needed:
        name, unit = ("horizon", "s") if observations.domain == "time" else ("band", "rad/s")
        low, high = sampled_range(observations)
        message = (
            f"The {name} misses dynamics: {min(1 - share, 1):.0%} of the model's energy lies "
            f"outside the sampled {low:.3g} to {high:.3g} {unit}, where it is extrapolated."
        )
        doubts.append(Doubt("unseen-dynamics", message))
    return doubts


def _needed_share(
    observations: Observations, system: LQOSystem, noise: float, uncertainty: float | None
) -> float:
    """Return the share of the model's energy that the samples should cover."""
    usual, high = _CLEAN_SHARE if noise < _CLEAN else SAMPLED_SHARE, sampled_range(observations)[1]
    if observations.domain == "frequency":
        # A response that does not decay claims nothing beyond its band. But clean samples of h2
        # are taken for the whole system, and one kernel may end before the other.
        reach = max(np.abs(block.observed_axes()[1]).max() for block in observations.blocks)
        is_whole = uncertainty is None and not observations.is_linear
        return usual * (observations.weighting == "h2" or reach > _UNEVEN * high or is_whole)
    if uncertainty is None:
        return usual
    # Modes that are seen for less than a cycle look alike through noise, so the fit may have one
    # for several, and all of its tail is in doubt.
    if noise >= _CLEAN and np.abs(system.poles).min() * high < 2 * np.pi:
        return 1 - (2 * POOR) ** 2
    # Every mode shows from the start, so a horizon misses only what it leaves uncertain.
    return usual * (uncertainty > _SURE)


def _of_grid(observations: Observations, system: LQOSystem, step: float) -> list[Doubt]:
    """Say whether much of a model lies in poles that a grid of this step does not resolve."""
    limit = _RESOLVED * np.pi / step
    if np.abs(system.poles).max() < limit:
        return []
    parts, size = split_poles(system, lambda pole: abs(pole) < limit)
    if size:
        errors = [observations.error(model) for model in (leading_states(parts, size), system)]
        if errors[0] ** 2 - errors[1] ** 2 < POOR**2:
            return []
    message = (
        f"The grid does not resolve the dynamics: with a step of {step:.3g} s, "
        "the response changes too much between samples. Sample more finely, cut off bad first "
        "samples, or for a dead time put lqoid.Delay() first in a pipeline."
    )
    return [Doubt("aliasing", message)]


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


def _too_sparse(observations: Observations) -> list[Doubt]:
    block = observations.blocks[-1]
    if block.order == 1 or block.precision is None:
        return []
    rows, columns = block.observed_axes()
    share = np.count_nonzero(block.precision) / (len(rows) * len(columns) * block.values[0, 0].size)
    message = (
        f"The samples do not resolve the dynamics: only {share:.0%} of the table of h2 is present, "
        "which may leave parts of M undetermined. Check the model on other data."
    )
    return [Doubt("sparse-h2", message)] if share < _SPARSE else []


def _of_bad_samples(observations: Observations, bad: tuple[np.ndarray, ...]) -> list[Doubt]:
    """Say whether the samples left out are too many to be accidents."""
    count = sum(int(marks.sum()) for marks in bad)
    return of_bad_count(count, observations.n_values // observations.parts)


def _list_bad_samples(observations: Observations, bad: tuple[np.ndarray, ...]) -> np.ndarray:
    """Return the marked samples by kernel, coordinates and channels."""
    found: list[tuple] = []
    for block, marks in zip(observations.every, bad, strict=False):
        for row, column, output, first, second in np.argwhere(marks):
            if block.order == 1:
                found.append((block.name, block.columns[column], np.nan, output, second, -1))
            else:
                found.append((block.name, block.rows[row], block.columns[column], output, first, second))
    return np.array([(*entry, -1, np.nan) for entry in found], BAD_SAMPLE)
