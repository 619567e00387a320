"""Derivatives that contradict their values, as those in another unit or of another variable do.

Modes that a model lacks leave a residual of another shape than its own modes have. A contradiction
leaves one that those very modes could take, if only the values let them. On a uniform grid a fit
may hide even that, since a mode and its alias together match any slope; it is then far too large.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from lqoid.fit._engine import squares
from lqoid.fit._kernels._between import sampled_weights
from lqoid.fit._kernels._noise import noise_of
from lqoid.fit._kernels._reducer import Reducer
from lqoid.fit._result import Doubt
from lqoid.samples import Block, KernelEvaluator, Observations, lattice_step
from lqoid.system import LQOSystem

# A relative conflict below this is no contradiction: finite differences may be that far off.
_SLIGHT = 0.01
# Nor is one that is under this share of the residual, since the modes that a model lacks overlap
# with those that it has.
_BULK = 0.5
# The derivatives of a model are up to this many times less certain than its values.
_ROUGHER = 5.0
# A fit that gives each mode an alias has over this many times the states.
_LARGER = 1.5
# A conflict is more than noise at this many standard errors.
_SIGNIFICANT = 5.0
# A gap is resolved if the derivative changes across it by less than this share.
_RESOLVED = 0.1
# Times that are this near a uniform grid, relatively, alias as it does.
_NEARLY_UNIFORM = 1e-3


def is_suspicious(both: Reducer) -> bool:
    """Tell whether the values and the derivatives seem to disagree, with a model or without."""
    if not (both.observations.derivatives and both.reference):
        return False
    return _has_aliases(both) or _is_torn(both) or _differ_from_quotients(both.observations)


def contradiction(both: Reducer, alone: Reducer) -> Doubt | None:
    """Name the derivatives that contradict the fit to the values `alone`, if any do."""
    assert both.reference is not None
    assert alone.reference is not None
    error, system, observations = (
        alone.result(None).error,
        alone.reference.system,
        both.observations,
    )
    is_inflated = both.reference.system.n_states > _LARGER * system.n_states
    if not (is_inflated or _is_torn(both)):
        return None
    found = [
        _described(block, system, observations)
        for block in observations.coarse().derivatives
        if _is_in_conflict(block, system, observations, _ROUGHER * error.total)
    ]
    variable = "the time in seconds" if observations.domain == "time" else "s = i omega, in rad/s"
    message = (
        f"The derivatives contradict the values, and were left out: {'; '.join(found)}. They must "
        f"be taken with respect to {variable}, and in the last argument of h2."
    )
    return Doubt("derivatives-differ", message) if found else None


def _has_aliases(both: Reducer) -> bool:
    assert both.reference is not None
    times = both.observations.blocks[-1].columns
    step = both.observations.domain == "time" and lattice_step(times, _NEARLY_UNIFORM)
    return bool(step and both.reference.system.poles.imag.max() > np.pi / step)


def _is_torn(both: Reducer) -> bool:
    assert both.reference is not None
    trusted, system = both.observations.without(both.reference.bad), both.reference.system
    return any(_is_in_conflict(block, system, trusted) for block in trusted.coarse().every)


def _differ_from_quotients(observations: Observations) -> bool:
    """Hold the derivatives against difference quotients, across the gaps that are resolved."""
    coarse, unit = observations.coarse(), 1j if observations.domain == "frequency" else 1
    for slopes in coarse.derivatives:
        block = next(x for x in coarse.blocks if x.order == slopes.order)
        means, seen = (slopes.values[:, 1:] + slopes.values[:, :-1]) / 2, block.seen & slopes.seen
        used = np.abs(np.diff(slopes.values, axis=1)) < _RESOLVED * np.abs(means)
        rises = means * unit * np.diff(block.columns)[:, None, None, None]
        used &= seen[:, 1:] & seen[:, :-1] & (np.abs(rises) > np.finfo(float).tiny)
        gaps = np.diff(block.values, axis=1)[used] / rises[used] - 1
        if gaps.size:
            middle = np.median(gaps.real) + 1j * np.median(gaps.imag)
            chance = np.median(np.abs(gaps - middle)) / np.sqrt(gaps.size)
            if abs(middle) > _SLIGHT + _SIGNIFICANT * chance:
                return True
    return False


def _is_in_conflict(
    block: Block, system: LQOSystem, observations: Observations, allowed: float = 0.0
) -> bool:
    """Tell whether an output's samples call for another gain, or other residues of the same modes.

    The residues may be off by the relative error that is `allowed`.
    """
    evaluator, scale = KernelEvaluator(system, observations.domain), 1 / observations.input_sizes()
    by_row, by_column = map(np.sqrt, sampled_weights(block, observations))
    gain = np.outer(by_row, by_column)[:, :, None, None, None] * block.seen * block.gain(scale)
    n_outputs = 1 if observations.are_factors else system.n_outputs

    def as_rows(table: np.ndarray) -> np.ndarray:
        rows = np.moveaxis(table * gain, (2, 1), (0, 3))
        return rows.reshape(n_outputs, -1, len(by_column) * len(scale))

    table = evaluator.at(block)
    fitted, residual = as_rows(table), as_rows(block.values - table)
    size, whole = (squares(x).sum(axis=(1, 2)) for x in (fitted, residual))
    products = fitted.conj() * residual
    chance = _SIGNIFICANT * np.sqrt(squares(products).sum(axis=(1, 2)))
    if np.any(np.abs(products.sum(axis=(1, 2))) > np.maximum(_SLIGHT * size, chance)):
        return True
    least = np.maximum(_BULK**2 * whole, max(_SLIGHT, allowed) ** 2 * size)
    if np.all(whole <= least):
        return False

    has_slopes = block.is_derivative and observations.domain == "frequency"
    states = (evaluator.state_slopes if has_slopes else evaluator.states)(block.columns)
    modes = (states * scale * by_column[:, None, None]).swapaxes(1, 2).reshape(-1, system.n_states)
    basis = linalg.orth(modes / (np.linalg.norm(modes, axis=0) + np.finfo(float).tiny))
    noise = as_rows(np.sqrt(noise_of(replace(block, emphasis=None), table).variance)) ** 2
    by_chance = _SIGNIFICANT**2 * noise.sum(axis=1) @ squares(basis).sum(axis=1)
    own = squares(residual @ basis.conj()).sum(axis=(1, 2))
    # On a coarse grid a conflict passes for noise, but no noise is half as large as the response.
    return bool(np.any(own > np.maximum(least, np.minimum(by_chance, _BULK**2 * size))))


def _described(block: Block, system: LQOSystem, observations: Observations) -> str:
    """Say by which factor a derivative is off, if one factor explains it."""
    count = len(block.columns) // observations.parts ** (block.order - 1)
    own = (KernelEvaluator(system, observations.domain).at(block) * block.seen)[:, :count]
    given, name = block.values[:, :count], block.name
    name = "dh2_factor" if observations.are_factors else name
    factor = np.vdot(own, given) / np.vdot(own, own)
    if np.linalg.norm(given - factor * own) > _BULK * np.linalg.norm(given - own):
        return f"{name} is {np.linalg.norm(given - own) / np.linalg.norm(own):.0%} off"
    shown = f"{factor.imag:.3g}i" if abs(factor.imag) > abs(factor.real) else f"{factor.real:.3g}"
    return f"{name} is about {shown} times the derivative of {name[1:]}"
