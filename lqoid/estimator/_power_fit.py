"""A fit to a power without its phase, and its score."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from lqoid.data import POWER, POWER_STD, read_power, read_power_for
from lqoid.estimator._protocol import Account, Norm
from lqoid.estimator._settings import check_settings
from lqoid.estimator._summary import of_validity
from lqoid.fit import PowerReducer, Result, Settings
from lqoid.samples import PowerSamples, Weighting
from lqoid.system import LQOSystem

# A pole and a gain, a feedthrough, and enough readings beyond those to show the noise.
_FEWEST_LINES = 6


@dataclass(frozen=True)
class PowerFit:
    """The `Fitted` of a power."""

    reducer: PowerReducer
    samples: xr.Dataset

    @classmethod
    def of(cls, data: xr.Dataset, params: dict[str, Any]) -> "PowerFit":
        samples = read_power(data).measured()
        settings = check_settings(params, len(samples.values), 1)
        _check(samples, settings)
        settings = replace(settings, weighting=settings.weighting or samples.default_weighting())
        own = data[[name for name in (POWER, POWER_STD) if name in data]]
        return cls(PowerReducer.of(samples, settings), own.compute().copy(deep=True))

    @staticmethod
    def score(system: LQOSystem, data: xr.Dataset, norm: Norm) -> float:
        return 1 - power_error(system, data, norm.weighting) ** 2

    def for_order(self, r: int | None) -> "PowerFit":
        reducer = self.reducer.for_order(r)
        return self if reducer is self.reducer else replace(self, reducer=reducer)

    def alternatives(self, r: int | None, rng: np.random.Generator) -> Iterator[LQOSystem]:
        return (model.replace(**self._given) for model in self.reducer.alternatives(r, rng))

    def alternative_poles(self, r: int | None, rng: np.random.Generator) -> Iterator[np.ndarray]:
        return self.reducer.alternative_poles(r, rng)

    def result(self, r: int | None) -> Result:
        result, given = self.reducer.result(r), self._given
        assert result.factor is not None
        names = {key: value for key, value in given.items() if key != "output_units"}
        system, factor = result.system.replace(**given), result.factor.replace(**names)
        result = result.found_by(self.reducer.decomposition, self.reducer.weighting)
        return replace(result, system=system, factor=factor, has_phase=False)

    def describe(self, result: Result) -> Account:
        reducer, omega = self.reducer, self.reducer.samples.omega
        lines = [
            f"{of_validity(result)}; errors are those of the RMS curve",
            "a power does not determine transients: predict and factor_ assume the minimum phase",
        ]
        if result.factor is not None and result.factor.D.any():
            lines.append(
                "the power levels off above the band, from a feedthrough or a noise floor: that "
                "takes one state, and mean_under_noise needs a band"
            )
        if reducer.offset.any():
            shown = ", ".join(f"{x:.3g}" for x in reducer.offset.ravel())
            lines.append(f"offset taken off the readings: {shown}")
        if count := len(result.bad_samples):
            lines.append(f"bad samples left out as outliers: {count}")
        return Account(f"the power at {len(omega)} frequencies", lines)

    @property
    def _given(self) -> dict[str, Any]:
        """What a model takes from the user: the labels, and a delay, which changes no power."""
        return {**self.reducer.samples.labels, "delay": self.reducer.settings.delay}


def _check(samples: PowerSamples, settings: Settings) -> None:
    if not settings.may_fit:
        raise ValueError(
            f"A power is fitted by least squares: refine must be 'auto' or 'lsq', got "
            f"{settings.refine!r}."
        )
    if settings.feedthrough is not None and settings.feedthrough.any():
        raise ValueError("A power has no linear term: feedthrough must be 'auto' or False.")
    if settings.delay is None:
        raise ValueError(
            "delay='auto' needs a phase, and a power has none: it is the same for every dead time. "
            "Give the delay in seconds, or leave it None."
        )
    for output, (values, seen) in enumerate(zip(samples.values, samples.seen, strict=True)):
        name = "'power'" if len(samples.values) == 1 else f"Output {output} of 'power'"
        if seen.sum() < _FEWEST_LINES:
            raise ValueError(f"{name} has {seen.sum()} readings, and a fit needs {_FEWEST_LINES}.")
        if values.max() <= 0 or not np.ptp(values[seen]):
            raise ValueError(f"{name} shows no dynamics: it is constant, or never above zero.")


def power_error(system: LQOSystem, data: xr.Dataset, weighting: Weighting) -> float:
    """Return the relative error of a model's RMS curve on a dataset of power."""
    samples = read_power_for(system, data)
    return PowerReducer.error(samples, samples.power_of(system), weighting)
