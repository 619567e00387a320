"""What kernel samples say for and against a model."""

import numpy as np

from lqoid.fit._balance import Reference
from lqoid.fit._coverage import energy_share, sampled_range, sampled_share
from lqoid.fit._doubts import POOR
from lqoid.fit._result import BAD_SAMPLE, Doubt
from lqoid.fit._smoothing import HIDDEN
from lqoid.quadbt import leading_states, split_poles
from lqoid.samples import SAMPLED_SHARE, KernelEvaluator, Observations, spread
from lqoid.system import LQOSystem

# Samples with less noise than this extrapolate well, so they may miss half of the H2 norm.
CLEAN, _CLEAN_SHARE = 1e-4, 0.5
# An extrapolation with a smaller relative uncertainty than this is no cause for doubt.
_SURE = 0.01
# A table of h2 with less than this share present may leave parts of M open.
_SPARSE = 0.5
# A response is doubtful unless the first share of its energy lies below the second share of the
# Nyquist frequency: closer to that, it cannot be told from its alias.
_RESOLVED_ENERGY, _RESOLVED_BAND = 0.7, 0.8
# A mode that decays by exp of this in a step shows in one sample only.
_FLEETING = 2
# Two kernels cover different bands if one of them reaches this many times further.
_UNEVEN = 2
# A step this many times those beside it is a gap: a fold or a random sweep hardly leaves one.
_GAP = 12
# A mode with up to about this chi-square is not told from the noise.
_HIDDEN_MODE = 60
# Two models are compared between up to this many lines; for h2, the second count a side.
_PROBES, _TABLE_PROBES = 2000, 100
# More bad samples than this share, and than this count, are no longer accidents.
_MANY_BAD, _FEW_BAD = 0.05, 5
# A truncation whose bound is below this cannot come near a poor fit.
_NEGLIGIBLE = POOR / 10


def truncation_error(
    reference: Reference, system: LQOSystem, residual: float, observations: Observations
) -> float:
    """Return the relative error that keeping all of the reference would remove."""
    if system.n_states >= reference.system.n_states:
        return 0.0
    excess = float(np.sqrt(max(residual**2 - reference.residual**2, 0)))
    # Peaks that fall between the samples hide from the residual.
    if observations.domain == "frequency" and observations.weighting != "h2":
        return max(excess, _apart_between_lines(reference.system, system, observations))
    shares = reference.hankel_singular_values * np.sum(reference.system.B**2, axis=1)
    may_matter = shares[system.n_states :].sum() > _NEGLIGIBLE**2 * shares.sum()
    if observations.weighting == "h2" and may_matter and (reference.uncertainty or 0) < POOR:
        size, difference = reference.system.h2_norm(), reference.system - system
        share = sampled_share(difference, observations) if observations.is_response else 1.0
        excess = max(excess, difference.h2_norm() * abs(share) ** 0.5 / size if size else 0)
    return excess


def _apart_between_lines(first: LQOSystem, second: LQOSystem, observations: Observations) -> float:
    squares = []
    for block in observations.blocks:
        lines = np.unique(np.abs(block.observed_axes()[1]))
        count = _PROBES if block.order == 1 else _TABLE_PROBES
        s = 1j * (lines[1:] + lines[:-1])[spread(len(lines) - 1, count)] / 2
        ours, theirs = (
            x.H1(s) if block.order == 1 else x.H2(s, np.r_[s, -s]) for x in (first, second)
        )
        channels = tuple(range(block.order, ours.ndim))
        errors, sizes = (np.sum(np.abs(x) ** 2, axis=channels) for x in (ours - theirs, ours))
        is_relative = observations.weighting == "relative"
        errors = errors / (sizes + 1e-300) if is_relative else errors
        squares.append([errors.mean(), 1.0 if is_relative else sizes.mean()])
    return float(np.sqrt(np.divide(*np.sum(squares, axis=0))))


def unexplained_error(
    observations: Observations, system: LQOSystem, residual: float, noise: float
) -> float:
    """Return the residual beyond the noise, or what that noise may hide.

    A large residual may only look like noise, so half of it counts. But where it is large only
    because the H2 norm stresses samples that have died away, it hides no more than a mode could.
    """
    hidden = residual / 2
    if hidden > POOR and observations.weighting == "h2":
        even = observations.weighted("uniform")
        if even.error(system) < POOR:
            count = observations.parts * max(block.n_telling for block in observations.blocks)
            hidden = min(hidden, residual * np.sqrt(_HIDDEN_MODE / count))
    return max(float(np.sqrt(max(residual**2 - noise**2, 0))), hidden)


def of_coverage(
    observations: Observations,
    system: LQOSystem,
    noise: float,
    uncertainty: float | None,
    step: float | None,
    is_smoothed: bool,
) -> list[Doubt]:
    """Say what the samples miss. `step` is that of a time grid without derivatives."""
    doubts = _too_sparse(observations) + _unmeasured(observations)
    if not system.is_stable:
        return doubts
    needed = _needed_share(observations, system, noise, uncertainty)
    if needed and (share := sampled_share(system, observations)) < needed:
        name, unit = ("horizon", "s") if observations.domain == "time" else ("band", "rad/s")
        low, high = sampled_range(observations)
        message = (
            f"The {name} misses dynamics: {min(1 - share, 1):.0%} of the model's energy lies "
            f"outside the sampled {low:.3g} to {high:.3g} {unit}, where it is extrapolated."
        )
        doubts.append(Doubt("unseen-dynamics", message))
    if noise >= CLEAN and observations.domain == "frequency":
        doubts += _in_a_gap(observations, system)
    if step and (is_smoothed or _is_aliased(observations, system, step)):
        message = (
            f"The grid does not resolve the dynamics: with a step of {step:.3g} s, "
            "the response changes too much between samples. Sample more finely, cut off bad first "
            "samples, or for a dead time put lqoid.Delay() first in a pipeline."
        )
        doubts.append(Doubt("aliasing", message))
    return doubts


def _needed_share(
    observations: Observations, system: LQOSystem, noise: float, uncertainty: float | None
) -> float:
    """Return the share of the model's energy that the samples should cover."""
    usual, high = _CLEAN_SHARE if noise < CLEAN else SAMPLED_SHARE, sampled_range(observations)[1]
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
    if noise >= CLEAN and np.abs(system.poles).min() * high < 2 * np.pi:
        return 1 - (2 * POOR) ** 2
    # Every mode shows from the start, so a horizon misses only what it leaves uncertain.
    return usual * (uncertainty > _SURE)


def _in_a_gap(observations: Observations, system: LQOSystem) -> list[Doubt]:
    """The skirts of a resonance tell where it is, but through noise hardly how high."""
    points = np.unique(np.abs(observations.blocks[0].observed_axes()[1]))
    gaps = np.diff(points)
    for k in np.flatnonzero(gaps[1:-1] > _GAP * np.maximum(gaps[:-2], gaps[2:])) + 1:
        low, high = points[k : k + 2]
        if not np.any((system.poles.imag > low) & (system.poles.imag < high)):
            continue
        share = energy_share(system, "frequency", low, high) / sampled_share(system, observations)
        if share > POOR**2:
            message = (
                f"The band misses dynamics: {share:.1%} of the model's energy in it lies in the "
                f"gap from {low:.3g} to {high:.3g} rad/s, where there is no sample."
            )
            return [Doubt("unseen-dynamics", message)]
    return []


def _is_aliased(observations: Observations, system: LQOSystem, step: float) -> bool:
    """Tell whether a model does much between the samples of a uniform grid."""
    if energy_share(system, "frequency", 0, _RESOLVED_BAND * np.pi / step) < _RESOLVED_ENERGY:
        return True
    if all(block.precision is None for block in observations.blocks):
        seen = sum(block.size for block in observations.weighted("h2").blocks)
        # The horizon limits each argument of a kernel.
        share = sampled_share(system, observations) ** observations.blocks[-1].order
        if system.h2_norm() ** 2 * share > (1 + HIDDEN) * seen:
            return True
    return _fleeting_share(observations, system, step) > POOR


def _fleeting_share(observations: Observations, system: LQOSystem, step: float) -> float:
    """Return the relative size of the modes that are over within a step, as at a sudden onset."""
    if -system.poles.real.min() * step < _FLEETING:
        return 0.0
    parts, size = split_poles(system, lambda pole: -pole.real * step < _FLEETING)
    if not size:
        return 1.0
    errors = [observations.error(model) for model in (leading_states(parts, size), system)]
    return float(np.sqrt(max(errors[0] ** 2 - errors[1] ** 2, 0)))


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


def of_bad_samples(
    observations: Observations, bad: tuple[np.ndarray, ...], system: LQOSystem
) -> list[Doubt]:
    """Say whether the samples left out are too many to be accidents, or too large to do without."""
    count = sum(int(marks.sum()) for marks in bad)
    doubts = of_bad_count(count, observations.n_values // observations.parts)
    if doubts or observations.weighting == "relative":
        return doubts
    for block, marks in zip(observations.blocks, bad, strict=False):
        if not marks.any():
            continue
        rows, columns = (np.unique(indices) for indices in np.nonzero(marks)[:2])
        evaluator = KernelEvaluator(system, observations.domain)
        guesses = evaluator.table(block.order, block.rows[rows], block.columns[columns])
        guessed = np.sum(np.abs(guesses[marks[np.ix_(rows, columns)]]) ** 2)
        if guessed > np.sum(np.abs(block.values[block.seen & ~marks]) ** 2):
            message = (
                f"The samples do not resolve the dynamics: most of the model's h{block.order} lies "
                "at samples that were left out as outliers. Use a finer grid there."
            )
            return [Doubt("unresolved", message)]
    return []


def of_bad_count(count: int, total: int) -> list[Doubt]:
    """Say whether `count` bad samples among `total` are too many to be accidents."""
    share = count / total if count else 0.0
    if count <= _FEW_BAD or share <= _MANY_BAD:
        return []
    message = (
        f"{count} bad samples, {share:.0%} of all, were left out as outliers. Check the "
        "measurement; bad_samples_ lists them."
    )
    return [Doubt("bad-samples", message)]


def list_bad_samples(observations: Observations, bad: tuple[np.ndarray, ...]) -> np.ndarray:
    """Return the marked samples by kernel, coordinates and channels."""
    found: list[tuple] = []
    for block, marks in zip(observations.blocks, bad, strict=False):
        for row, column, output, first, second in np.argwhere(marks):
            if block.order == 1:
                found.append(("h1", block.columns[column], np.nan, output, second, -1))
            else:
                found.append(("h2", block.rows[row], block.columns[column], output, first, second))
    return np.array([(*entry, -1, np.nan) for entry in found], BAD_SAMPLE)
