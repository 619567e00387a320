"""Reasons to distrust a fitted model, in words for the user."""

import numpy as np

from lqoid.fit._coverage import energy_share, sampled_range, sampled_share
from lqoid.fit._strategy import Outcome, Reducer

# A relative error above this makes a fit poor.
_POOR = 0.05


def list_doubts(reducer: Reducer, outcome: Outcome, r: int | None) -> list[str]:
    """Return a message for each sign that the model is not what was asked for, or is wrong."""
    system, doubts = outcome.model.system, []
    if r is not None and system.n_states < r:
        if outcome.method is None and len(outcome.model.dropped):
            cause = f"{len(outcome.model.dropped)} unstable poles were dropped"
        else:
            cause = "the data support no more above their noise or round-off (their rank)"
        doubts.append(f"r={r} is capped at {system.n_states}: {cause}.")
    if not system.is_stable:
        pole = system.poles[system.poles.real.argmax()]
        doubts.append(f"The model is unstable, with a pole at {pole:.4g}; set stabilize=True.")
    doubts += _too_sparse(reducer)
    unseen = _unseen_dynamics(reducer, outcome) if system.is_stable else []
    poor = _poor_fit(reducer, outcome)
    return doubts + poor + (unseen if poor or unseen else _unresolved(reducer))


def _too_sparse(reducer: Reducer) -> list[str]:
    """A model can match a thin scatter of `h2` and still be wrong on the rest of it."""
    block = reducer.observations.blocks[-1]
    if block.order == 1 or block.precision is None:
        return []
    rows, columns = block.observed_axes()
    share = np.count_nonzero(block.precision) / (len(rows) * len(columns) * block.values[0, 0].size)
    if share >= 0.5:
        return []
    return [
        f"The samples do not resolve the dynamics: only {share:.0%} of the table of h2 is present, "
        "which may leave parts of M undetermined. Check the model on other data."
    ]


def _poor_fit(reducer: Reducer, outcome: Outcome) -> list[str]:
    reference, system = reducer.reference, outcome.model.system
    noise = reducer.noise_level
    excess = np.sqrt(max(outcome.residual**2 - noise**2, 0))
    if reference is not None and system.n_states < reference.system.n_states:
        # Peaks that fall between the samples hide from the residual.
        shares = reference.hankel_singular_values * np.sum(reference.system.B**2, axis=1)
        may_matter = shares[system.n_states :].sum() > (_POOR / 10) ** 2 * shares.sum()
        if may_matter and (reference.uncertainty or 0) < _POOR:
            size = reference.system.h2_norm()
            excess = max(excess, (reference.system - system).h2_norm() / size if size else 0)
        if excess > _POOR:
            return [
                f"Poor fit: order {system.n_states} leaves a relative error of {excess:.1%}, "
                f"with noise of {noise:.1%}. Raise r, or leave it None."
            ]
    if excess > _POOR or outcome.residual > 2 * _POOR:
        advice = "Try refine='auto'. " if reducer.method not in ("auto", "lsq") else ""
        return [
            f"Poor fit: the relative residual is {outcome.residual:.1%}. {advice}The order may be "
            "too low, the noise high, the grid too coarse to resolve the dynamics, or the system "
            "not of this kind."
        ]
    return []


def _unresolved(reducer: Reducer) -> list[str]:
    reference = reducer.reference
    if reference is not None and (reference.uncertainty or 0) > _POOR:
        return [
            f"The samples do not resolve the dynamics: models {reference.uncertainty:.0%} apart in "
            "the H2 norm fit them equally well. Use a finer grid, or a wider band or horizon."
        ]
    return []


def _unseen_dynamics(reducer: Reducer, outcome: Outcome) -> list[str]:
    observations, system, doubts = reducer.observations, outcome.model.system, []
    share = sampled_share(system, observations)
    # Clean samples extrapolate well, so they may miss more before it matters.
    clean = (reducer.noise_level if reducer.reference else outcome.residual) < 1e-4
    if share < (0.5 if clean else 0.75):
        name, unit = ("horizon", "s") if observations.domain == "time" else ("band", "rad/s")
        low, high = sampled_range(observations)
        doubts.append(
            f"The {name} misses dynamics: {min(1 - share, 1):.0%} of the model's energy lies "
            f"outside the sampled {low:.3g} to {high:.3g} {unit}, where it is extrapolated."
        )
    quadrature = reducer.decomposition.quadrature
    step = quadrature.step if quadrature.by_shift else None
    # A response near the grid's highest frequency cannot be told from its alias.
    if step and energy_share(system, "frequency", 0, 0.8 * np.pi / step) < 0.7:
        doubts.append(
            f"The grid does not resolve the dynamics: with a step of {step:.3g} s, "
            "the response changes too much between samples. Sample more finely."
        )
    return doubts
