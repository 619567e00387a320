"""The error that a model's RMS curve is expected to have against the system's, between the lines.

It has three independent parts. The truncation is the model's distance from the best one. The misfit
is what that best model leaves of the readings beyond their noise. The uncertainty is the noise that
it has taken in, from Laplace's approximation to the posterior, with what a state too weak to show
could add, and what a spectral window has blurred.
"""

from dataclasses import dataclass

import numpy as np

from lqoid.fit._engine import Fit, Sections
from lqoid.fit._kernels import posterior_root
from lqoid.fit._power._noise import DOUBT_OF_BLUR, blur
from lqoid.fit._power._objective import PowerObjective
from lqoid.fit._result import ExpectedError
from lqoid.system import LQOSystem

# A misfit counts as far as it exceeds this many standard errors of its estimate, which is itself
# rough.
_SURE = 4.0
# A squared error of this many variances may be noise, and is taken to the RMS curve as noise is.
_NOISY = 16.0
# A tail that sinks into the noise may hold a state that the readings cannot show. It counts with
# this probability, which balances silence and false alarms on random systems. It is tried in so
# many places, up to this far above the band.
_MISSED, _PLACES, _BEYOND = 0.2, 8, 3.0


@dataclass(frozen=True)
class Evidence:
    """The best z between the lines, and what the readings leave open about it.

    Attributes
    ----------
    omega, widths : the points (n,) at which errors are taken, and their weights.
    gains : the modulus of z there, (p, n).
    misfit, uncertainty : relative errors, (p,).
    """

    omega: np.ndarray
    widths: np.ndarray
    gains: np.ndarray
    misfit: np.ndarray
    uncertainty: np.ndarray

    @classmethod
    def of(cls, z: LQOSystem, fit: Fit) -> "Evidence":
        """Describe a z by the `fit` of the power at its poles."""
        objective, (between, widths) = fit.objective, fit.objective.region.between(z.poles)
        gains = gains_of(z, between.points)
        poles = -np.geomspace(between.points[0], _BEYOND * between.points[-1], _PLACES) + 0j
        further = Sections.of_modes(poles, np.ones((_PLACES, 1), complex))
        (solution,) = fit.solutions
        variances = solution.variances_at(between, posterior_root(fit))
        variances += _MISSED * solution.variances_with(further, between)
        variances *= scatter(fit) ** 2
        variances += (DOUBT_OF_BLUR * blur(gains**2, objective.noise.inflation)) ** 2
        uncertainty = _relative(widths * _of_root(variances, gains**2), widths * gains**2)
        return cls(between.points, widths, gains, _misfit(objective, z), uncertainty)

    def error_of(self, z: LQOSystem) -> ExpectedError:
        """Return the expected error of the best z, or of one with fewer states."""
        squares = (gains_of(z, self.omega) - self.gains) ** 2
        truncation = _relative(self.widths * squares, self.widths * self.gains**2)
        places = [f"output {k}" * (z.n_outputs > 1) for k in range(z.n_outputs)]
        return ExpectedError.worst(places, truncation, self.misfit, self.uncertainty)


def gains_of(z: LQOSystem, omega: np.ndarray) -> np.ndarray:
    """Return the modulus of each output, (p, n)."""
    return np.abs(z.H1(1j * omega)[:, :, 0].T)


def scatter(fit: Fit) -> float:
    """Return the size of the residual, in the deviations that the weights assume."""
    left = fit.objective.n_values - fit.objective.n_parameters(fit.order)
    return float(np.sqrt(fit.cost / max(left, 1)))


def _misfit(objective: PowerObjective, z: LQOSystem) -> np.ndarray:
    """Return the part of the residual that its noise cannot explain, on the RMS curve."""
    noise, values = objective.noise, objective.samples.values
    power = gains_of(z, objective.samples.omega) ** 2
    squares = (values - power) ** 2
    slopes = objective.good / (4 * power + np.sqrt(noise.variances) + np.finfo(float).tiny)
    expected = noise.variances * slopes
    excess = np.minimum(squares * slopes, np.maximum(_of_root(squares, power), _NOISY * expected))
    chance = np.sqrt(2 * noise.inflation) * np.linalg.norm(expected, axis=1)
    sure = np.sum(excess * objective.good - expected, axis=1) - _SURE * chance
    return _relative(np.maximum(sure, 0)[:, None], np.maximum(values, power) * objective.good)


def _of_root(squares: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Turn squared errors of a power into those of its root, which stay finite at a zero."""
    return squares / (4 * power + np.sqrt(squares) + np.finfo(float).tiny)


def _relative(squares: np.ndarray, power: np.ndarray) -> np.ndarray:
    return np.sqrt(squares.sum(axis=1) / (power.sum(axis=1) + np.finfo(float).tiny))
