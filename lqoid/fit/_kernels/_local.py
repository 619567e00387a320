"""The local model of a fit to kernels: Levenberg-Marquardt steps in the poles and directions."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from lqoid.fit._descent import FIRST_REACH, Attempt, descend
from lqoid.fit._kernels._curvature import Curvature
from lqoid.fit._kernels._modes import Modes
from lqoid.fit._kernels._problem import Fit

# The damping, on a matrix with a unit diagonal, falls with the cube of the reach. It starts at the
# first value; the second is round-off; and a step that fails below the third resumes from there.
_FIRST_DAMPING, _LEAST_DAMPING, _RESUMED_DAMPING = 1e-4, 1e-13, 1e-7
# The linear model of a pole holds for about its own width, so one step may scale a decay rate
# within these bounds, and shift a frequency by this many rates or widths that the samples resolve.
_DECAY_CHANGE, _SHIFT = (0.3, 4.0), 2.0
# Up to this many states a step takes milliseconds, so moves can be tried one at a time.
SMALL_MODEL = 24
# Up to this many, a second search is still cheap.
MEDIUM_MODEL = 48
# While fits are only compared, a descent ends at a step that gains less than this share.
ROUGHLY = 1e-3
# The most steps of a descent: to see whether new modes take hold; whether a change pays; and to
# converge, which a small model can afford.
FIRST_STEPS, TRIAL_STEPS, _FINAL_STEPS = 6, 16, 60
# A converged fit is within this chi-square of its minimum if small; if large, within this share of
# its parameters' own, which is their number.
_SMALL_LOSS, _LOSS_SHARE = 0.01, 0.1
# A pole within this factor of a bound is on it.
_ON_BOUND = 1.01


def improved(
    fit: Fit,
    n_steps: int,
    *,
    gain: float = 0.0,
    ratio: float = ROUGHLY,
    until: Callable[[Fit], bool] = lambda fit: False,
) -> Fit:
    """Descend `until` the fit will do, or a step gains less than ``gain + ratio * cost``."""
    if until(fit):
        return fit
    return descend(fit, Local, n_steps, lambda f: np.inf if until(f) else gain + ratio * f.cost)


def converged(fit: Fit, until: Callable[[Fit], bool] = lambda fit: False) -> Fit:
    """Descend to within the noise of the minimum, or as far as a large model repays."""
    if fit.order <= SMALL_MODEL:
        return improved(fit, _FINAL_STEPS, gain=_SMALL_LOSS, ratio=ROUGHLY**2, until=until)
    gain = _LOSS_SHARE * fit.order * fit.modes.n_slots
    return improved(fit, TRIAL_STEPS, gain=gain, ratio=0, until=until)


def _reach(damping: float) -> float:
    return FIRST_REACH * (_FIRST_DAMPING / damping) ** (1 / 3)


class Local:
    """The Gauss-Newton model in the parameters (slot, mode, real or imaginary part).

    Attributes
    ----------
    free : which of those parameters may move.
    information, gradient : ``J'J`` and ``J'r`` of the free ones, each multiplied by its `scale`.
    """

    longest_reach = _reach(_LEAST_DAMPING)

    def __init__(self, fit: Fit) -> None:
        self.fit, modes, region = fit, fit.modes, fit.problem.region
        curvature, each = Curvature(modes), np.arange(len(modes))
        for term, solution in fit.parts:
            term.add_curvature(modes, solution, curvature)
        information, gradient = curvature.matrix, curvature.gradient
        push, (pull, firmness) = gradient.view(complex)[: len(modes)], region.pull(modes.poles)
        push += pull
        information[2 * each, 2 * each] += firmness

        free = np.ones((modes.n_slots, len(modes), 2), dtype=bool)
        free[:, modes.poles.imag == 0, 1] = False
        if modes.n_slots > 1:  # C takes up the size and the phase of a direction
            free[1 + np.abs(modes.directions).argmax(axis=1), each] = False
        # A pole that presses against the edge of its region stays there.
        decay, slowest = -modes.poles.real, region.least_damping(modes.poles.imag)
        free[0, :, 0] = np.where(push.real > 0, decay > _ON_BOUND * slowest, decay < region.fastest)
        free[0, :, 1] &= (push.imag < 0) | (modes.poles.imag < region.highest)
        self.free = free.ravel() & (information.diagonal() > 0)
        self.scale = information.diagonal()[self.free] ** -0.5
        self.information = information.compress(self.free, 0).compress(self.free, 1)
        self.information *= self.scale
        self.information *= self.scale[:, None]
        self.gradient = gradient[self.free] * self.scale

    def attempt(self, reach: float) -> Attempt[Fit]:
        if not self.free.any():
            return Attempt(self.fit, 0.0, -1.0, reach)
        factor, damping = self.factor(_FIRST_DAMPING * (FIRST_REACH / reach) ** 3)
        step = linalg.lapack.dpotrs(factor, self.gradient, lower=True)[0]
        trial = self.fit.at(self.moved(step))
        expected = float(step @ (self.gradient + damping * step))
        used = _reach(max(damping, _RESUMED_DAMPING))
        return Attempt(trial, self.fit.cost - trial.cost, expected, used)

    def factor(self, damping: float = _LEAST_DAMPING) -> tuple[np.ndarray, float]:
        """Return the lower Cholesky factor of the damped information, and the damping it took."""
        while True:
            damped = self.information.copy()
            damped[np.diag_indices_from(damped)] += damping
            factor, failed = linalg.lapack.dpotrf(damped.T, lower=True, overwrite_a=True)
            if not failed or damping > 1 / _LEAST_DAMPING:
                return factor, damping
            damping *= 100

    def moved(self, scaled_step: np.ndarray) -> Modes:
        """Take a step, cut short for each mode that it would carry too far."""
        modes, region, step = self.fit.modes, self.fit.problem.region, np.zeros(len(self.free))
        step[self.free] = self.scale * scaled_step
        change = step.view(complex).reshape(modes.n_slots, -1)
        decay, turn = -modes.poles.real, change[1:].T
        limit = _SHIFT * np.maximum(decay, region.resolution(modes.poles.imag) / 2)
        frequency = modes.poles.imag + np.clip(change[0].imag, -limit, limit)
        decay = decay * np.clip(1 - change[0].real / decay, *_DECAY_CHANGE)
        directions = modes.directions + turn if turn.size else modes.directions
        return Modes.normalized(-decay + 1j * frequency, directions)
