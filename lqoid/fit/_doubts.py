"""The one list of reasons to distrust a fitted model."""

from lqoid.fit._result import Doubt, ExpectedError, Result

# A relative error above this makes a fit poor.
POOR = 0.05
# An expected error is itself an estimate, so above this a fit may well be poor.
DOUBTFUL = 0.03
# More bad samples than this share, and than this count, are no longer accidents.
_MANY_BAD, _FEW_BAD = 0.05, 5


def list_doubts(result: Result, r: int | None) -> list[Doubt]:
    """Return each sign that the model is not what was asked for, or is wrong."""
    system, doubts = result.system, []
    if r is not None and system.n_states < r:
        if result.method is None and len(result.dropped):
            cause = f"{len(result.dropped)} unstable poles were dropped"
        else:
            cause = "the data support no more above their noise or round-off (their rank)"
        doubts.append(Doubt("order-capped", f"r={r} is capped at {system.n_states}: {cause}."))
    if not system.is_stable:
        pole = system.poles[system.poles.real.argmax()]
        message = f"The model is unstable, with a pole at {pole:.4g}; set stabilize=True."
        doubts.append(Doubt("unstable", message))
    if result.error.total > DOUBTFUL:
        doubts += _of_error(result, result.error, r)
    return list(dict.fromkeys([*doubts, *result.findings]))


def _of_error(result: Result, error: ExpectedError, r: int | None) -> list[Doubt]:
    """Name the likeliest cause of a large expected error."""
    place, noise = f" in {error.place}" * bool(error.place), f"noise of {result.noise_level:.1%}"
    if error.truncation >= max(error.misfit, error.uncertainty):
        advice = "Lower tol." if r is None else "Raise r, or leave it None."
        message = (
            f"Poor fit: order {result.system.n_states} leaves a relative error of "
            f"{error.total:.1%}{place}, with {noise}. {advice}"
        )
        return [Doubt("order-too-low", message)]
    if result.causes:
        return list(result.causes)
    if error.misfit >= error.uncertainty:
        message = (
            f"Poor fit: the model is about {error.total:.1%} off{place}, beyond {noise}. The "
            "samples may be too coarse for the dynamics, or the system not of this kind."
        )
        advice = " Try refine='auto', which fits through noise." * result.is_restricted
        return [Doubt("poor-fit", message + advice)]
    message = (
        f"The samples do not resolve the dynamics: with {noise}, they leave the model about "
        f"{error.total:.1%} uncertain{place}. The grid may be too coarse, or the noise too high."
    )
    return [Doubt("unresolved", message)]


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
