"""The likelihood of readings of a power. Arrays are (outputs, lines).

It is that of a gamma distribution, shifted so that it has the variances of the noise. Without a
shift it is Whittle's, for the chi-square scatter of a spectrum; under a small or an additive noise
it is least squares.
"""

from dataclasses import dataclass

import numpy as np

# A model's own size sets its variance, down to this share of the reading. So the deviance stays
# finite where a trial is zero or negative.
_LEAST_SHARE = 0.05


@dataclass(frozen=True)
class Likelihood:
    """Readings that, plus their `shifts`, have gamma distributions of these `shapes`."""

    values: np.ndarray
    shifts: np.ndarray
    shapes: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, sizes: np.ndarray, variances: np.ndarray) -> "Likelihood":
        """Match the `variances` at powers of these `sizes`, with the least shifts that can."""
        scales = np.sqrt(variances * np.max(sizes**2 / variances, axis=1, keepdims=True))
        least = np.finfo(float).eps * scales + np.maximum(-2 * values, 0)
        shifts = np.maximum(scales - sizes, least)
        return cls(values, shifts, (sizes + shifts) ** 2 / variances)

    def around(self, output: int, power: np.ndarray) -> "Likelihood":
        """Return that of one output, had it read this `power`."""
        shifts = self.shifts[output]
        values = np.maximum(power + shifts, _LEAST_SHARE * (self.values[output] + shifts)) - shifts
        return Likelihood(values, shifts, self.shapes[output])

    def deviances(self, power: np.ndarray) -> np.ndarray:
        """Return each reading's share of the chi-square."""
        scale, errors = self._scale(power), self.values - power
        excess = np.maximum((self.values + self.shifts - scale) / scale, np.finfo(float).eps - 1)
        beyond = (errors / scale) ** 2 - excess**2
        beyond *= scale > power + self.shifts
        return self.shapes * (2 * (excess - np.log1p(excess)) + beyond)

    def errors(self, power: np.ndarray) -> np.ndarray:
        """Return the deviance residuals, which are near Gaussian where the readings are skewed."""
        return np.sign(self.values - power) * np.sqrt(np.maximum(self.deviances(power), 0))

    def weights(self, power: np.ndarray) -> np.ndarray:
        """Return the inverse variances at this power."""
        return self.shapes / self._scale(power) ** 2

    def _scale(self, power: np.ndarray) -> np.ndarray:
        return np.maximum(power + self.shifts, _LEAST_SHARE * (self.values + self.shifts))
