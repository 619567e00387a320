"""All of a fit to a power that does not depend on the order, and the result for each order."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lqoid._support import shared
from lqoid.fit._balance import Balanced
from lqoid.fit._doubts import DOUBTFUL, POOR
from lqoid.fit._engine import Fit, Sections
from lqoid.fit._kernels import NOISE_SLACK, most_states, moved_poles, posterior_root
from lqoid.fit._power._check import (
    list_bad_samples,
    of_flatness,
    of_memory,
    of_narrow_modes,
    of_outliers,
    of_parts,
    of_range,
)
from lqoid.fit._power._expected_error import Evidence, gains_of, scatter
from lqoid.fit._power._noise import PowerNoise
from lqoid.fit._power._objective import Lines, PowerObjective
from lqoid.fit._power._offset import offset_beside, offset_of, without_offset
from lqoid.fit._power._search import (
    factor_at_poles,
    factor_of_order,
    likeliest_factor,
    search,
    sharpened,
)
from lqoid.fit._power._start import Start
from lqoid.fit._result import Result, Validity
from lqoid.fit._settings import Settings
from lqoid.quadbt import Decomposition
from lqoid.samples import PowerSamples, Weighting
from lqoid.system import LQOSystem

# The lag that lets a feedthrough be squared is this many times faster than the top of the band, and
# so takes the inverse square of that off the power.
_LAG_SPEED = 1e4
# Below this tolerance, the order is left to the noise alone.
_ROUGH = 1e-6
# The search stays within this many bytes. For each line, it takes about the next three: for a
# state, for an output, and for each pair of the two.
_MEMORY, _A_STATE, _AN_OUTPUT, _A_PAIR = 3e9, 130, 300, 16
# With room for fewer states than this, a fit is not worth starting.
_LEAST_ROOM = 16


@dataclass(frozen=True)
class PowerReducer:
    """The readings, QuadBT's start, and the reference.

    Attributes
    ----------
    samples : the readings, less a meter's negative `offset` (p, 1).
    reference : the z with all the states that they support, up to `most`.
    noise : what the reference leaves.
    """

    samples: PowerSamples
    offset: np.ndarray
    settings: Settings
    start: Start
    reference: LQOSystem
    noise: PowerNoise
    most: int

    @classmethod
    def of(cls, samples: PowerSamples, settings: Settings) -> "PowerReducer":
        """Fit the reference, as far as the settings' order needs. They must name the norm."""
        most, assumed = min(most_states(settings.r), _room(samples)), settings.for_any_order

        def fitted(_: object) -> PowerReducer:
            assert settings.weighting is not None
            noise, is_free = PowerNoise.without_model(samples), settings.feedthrough is None
            start = Start.of(samples, noise.bad, settings)
            lines = Lines.of(samples)
            fit = search(
                PowerObjective(samples, lines, settings.weighting, is_free, noise), start, most
            )
            if (offset := offset_of(fit)).any():
                raised = without_offset(samples, offset)
                objective = replace(fit.objective, samples=raised, has_feedthrough=not offset.all())
                fit = fit.under(objective).reweighted()
            reference, objective = likeliest_factor(sharpened(fit)), fit.objective
            return cls(objective.samples, offset, settings, start, reference, objective.noise, most)

        return replace(shared(("power", assumed, most), fitted), settings=settings)

    @property
    def decomposition(self) -> Decomposition:
        """That of the minimum-phase response."""
        return self.start.decomposition

    @property
    def weighting(self) -> Weighting:
        """The norm of the RMS curve."""
        return self.settings.weighting or "uniform"

    def for_order(self, r: int | None) -> "PowerReducer":
        """Search further, if this order needs that."""
        most = min(most_states(r), _room(self.samples))
        if most <= self.most or 2 * self.reference.n_states < self.most:
            return self
        given = without_offset(self.samples, -self.offset)
        return self.of(given, replace(self.settings, r=r))

    def result(self, r: int | None) -> Result:
        """Return the model of order `r`, or of the highest that the readings support, checked."""
        trusted, noise, weighting = self._trusted, self.noise, self.weighting
        factor, richest = self.reference, self._power(self.reference)
        least = trusted.error(richest, weighting)
        level = min(trusted.size(np.sqrt(noise.of_gains), weighting), least)
        values = Balanced.of(self.squared(factor.replace(D=None))).values
        whole, tol = factor.n_states + int(factor.D.any()), self.settings.tol
        if r is None and tol > _ROUGH:
            r = whole - factor.n_states + int(np.sum(values > tol * values[0]))
        evidence = self._evidence
        if r is not None and r < whole:
            # The root of a noisy power is too low, so it is linearised about the reference.
            roots = np.sqrt(np.maximum(richest, np.sqrt(noise.variances)))
            gains = np.sqrt(richest) + trusted.seen * (trusted.values - richest) / (2 * roots)
            factor = self._of_order(r, gains**2, richest, least)
        elif r and whole < r < trusted.seen.sum(axis=1).min() / 2 and _beyond(least, level) > POOR:
            # Too few readings to choose that order may yet determine it.
            power = np.where(trusted.seen, trusted.gains**2, richest)
            factor = self._of_order(r, power, power, level)
            evidence = self._evidence_on(factor)

        power, error = self._power(factor), evidence.error_of(factor)
        residual = trusted.error(power, weighting)
        findings = of_outliers(self.samples, richest, noise)
        if _beyond(least, level) <= POOR:
            findings += of_flatness(self._objective, richest, self.reference.n_states)
        if r is None and error.total <= DOUBTFUL:
            findings += of_range(trusted) or of_parts(trusted, power, noise)
        causes = of_narrow_modes(self._objective.region, factor.poles, noise.inflation)
        if self.reference.n_states >= _room(self.samples) - 1:
            causes = of_memory(self.reference.n_states, len(self.samples.omega))
        return Result(
            self.squared(factor),
            values,
            "lsq",
            residual,
            min(level, residual),
            error=error,
            causes=tuple(causes),
            findings=tuple(findings),
            validity=Validity("frequency", *self.samples.omega[[0, -1]].tolist()),
            bad_samples=list_bad_samples(self.samples, noise.bad),
            factor=factor,
        )

    @staticmethod
    def error(samples: PowerSamples, power: np.ndarray, weighting: Weighting) -> float:
        """Return the relative error of a `power`'s RMS curve, with any offset off the readings."""
        return without_offset(samples, offset_beside(samples, power)).error(power, weighting)

    def squared(self, z: LQOSystem) -> LQOSystem:
        """Return the model of the power. For a feedthrough, the input passes a fast lag first."""
        A, B, C = z.A, z.B, z.C
        if z.D.any():
            last = _LAG_SPEED * self.samples.omega[-1] * np.eye(len(A) + 1)[-1]
            A, B, C = np.vstack([np.hstack([A, B]), -last]), last, np.hstack([C, z.D])
        return LQOSystem(A, B, M=C[:, :, None] * C[:, None])

    def alternatives(self, r: int | None, rng: np.random.Generator) -> Iterator[LQOSystem]:
        """Yield models from Laplace's approximation to the posterior."""
        fit, size = self._restored, scatter(self._restored)
        for step in self._steps(rng):
            (solution,) = (other := fit.moved(step)).solutions
            draws = rng.standard_normal(solution.coefficients.shape)[:, None] @ solution.inverse
            solution = replace(solution, coefficients=solution.coefficients + size * draws[:, 0])
            other = replace(other, solutions=(solution,))
            yield self.squared(factor_at_poles(other))

    def alternative_poles(self, r: int | None, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield the poles of such models, for far less."""
        return (moved_poles(self._restored, step) for step in self._steps(rng))

    def _steps(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        root = scatter(self._restored) * posterior_root(self._restored)
        while True:
            yield rng.standard_normal(len(root)) @ root

    def _of_order(self, r: int, power: np.ndarray, smooth: np.ndarray, error: float) -> LQOSystem:
        """Spend a state on any feedthrough, or do without: whichever is nearer to a `power`.

        That lies within a relative `error` of a `smooth` one, which sets the weights.
        """
        options, objective = [], self._objective
        target = replace(self.samples, values=power)
        for lags in range(1 + (r > 1 and objective.has_feedthrough)):
            guess = self.start.sections(min(r - lags, self.decomposition.rank))
            own = replace(objective, samples=target, has_feedthrough=bool(lags))
            options.append(factor_of_order(own, smooth, [self._sections, guess], r - lags, error))
        return min(options, key=lambda z: target.error(self._power(z), self.weighting))

    def _power(self, z: LQOSystem) -> np.ndarray:
        return gains_of(z, self.samples.omega) ** 2

    @property
    def _trusted(self) -> PowerSamples:
        return replace(self.samples, counts=self.samples.counts * ~self.noise.bad)

    @property
    def _sections(self) -> Sections:
        return Sections.of(self.reference.A, self.reference.B)

    @cached_property
    def _objective(self) -> PowerObjective:
        lines, has_feedthrough = Lines.of(self.samples), bool(self.reference.D.any())
        return PowerObjective(self.samples, lines, self.weighting, has_feedthrough, self.noise)

    @cached_property
    def _restored(self) -> Fit:
        """The fit of the power at the reference's poles."""
        return Fit.of(self._objective, self._sections)

    @cached_property
    def _evidence(self) -> Evidence:
        return Evidence.of(self.reference, self._restored)

    def _evidence_on(self, z: LQOSystem) -> Evidence:
        """Judge a z of a higher order than the reference's, by the noise that it leaves itself."""
        objective = replace(self._objective, has_feedthrough=bool(z.D.any()))
        return Evidence.of(z, Fit.of(objective, Sections.of(z.A, z.B)).reweighted())


def _room(samples: PowerSamples) -> int:
    """Return the highest order that the search has memory for."""
    p, n = samples.values.shape
    fixed, per_state = _AN_OUTPUT * p, _A_STATE + _A_PAIR * p
    if n > (limit := int(_MEMORY / (fixed + _LEAST_ROOM * per_state))):
        raise ValueError(
            f"The power has {n:,} lines, and with {p} output{'s' * (p > 1)} the limit is "
            f"{limit:,}, for {_MEMORY / 1e9:g} GB of memory. Average neighbouring lines, or put a "
            "Window on a part of the band."
        )
    return int((_MEMORY / n - fixed) / per_state)


def _beyond(residual: float, noise: float) -> float:
    """Return the part of a residual that cannot be put down to noise."""
    return float(np.sqrt(max(residual**2 - (NOISE_SLACK * noise) ** 2, 0)))
