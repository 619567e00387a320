"""The one list of reasons to distrust a fitted model."""

from lqoid.fit._result import Doubt, Result

# A relative error above this makes a fit poor.
POOR = 0.05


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
    if result.truncation > POOR:
        message = (
            f"Poor fit: order {system.n_states} leaves a relative error of {result.truncation:.1%}"
            f", with noise of {result.noise_level:.1%}. Raise r, or leave it None."
        )
        doubts.append(Doubt("order-too-low", message))
    elif result.unexplained > POOR:
        advice = "" if result.method == "lsq" else "Try refine='lsq'. "
        message = (
            f"Poor fit: the relative residual is {result.residual:.1%}. {advice}The order may be "
            "too low, the noise high, the samples too coarse for the dynamics, or the system "
            "not of this kind."
        )
        doubts.append(Doubt("poor-fit", message))
    elif result.uncertainty > POOR and not result.findings:
        message = (
            f"The samples do not resolve the dynamics: models {result.uncertainty:.0%} apart fit "
            "them equally well. Use a finer grid, or a wider band or horizon."
        )
        doubts.append(Doubt("unresolved", message))
    return doubts + list(result.findings)
