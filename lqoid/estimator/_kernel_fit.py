"""A fit to kernel samples, in time or in frequency."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from lqoid.data import dataset_of, kernels_of, read_samples, read_samples_for, with_labels
from lqoid.estimator._protocol import Account, Norm
from lqoid.estimator._settings import check_settings
from lqoid.estimator._summary import of_bad_samples, of_validity
from lqoid.fit import DeadTime, Reducer, Result, prepare
from lqoid.samples import KernelSamples, Squares, Weighting, relative_error
from lqoid.system import LQOSystem

# Noise and calibration errors lift the measured gain of a lossless network this far.
_PASSIVE = 1.05


@dataclass(frozen=True)
class KernelFit:
    """The `Fitted` of kernels.

    The `reducer` works on inputs in units of their scale, and without their `dead_time`. `labels`
    are keywords for `LQOSystem`. `kernels` is a copy of the data, unless they are too large.
    """

    reducer: Reducer
    dead_time: DeadTime
    labels: dict[str, Any]
    kernels: xr.Dataset | None

    @classmethod
    def of(
        cls, data: xr.Dataset, params: dict[str, Any], squares: Squares | None = None
    ) -> "KernelFit":
        """Fit kernels, or the responses of which these `squares` make the outputs."""
        samples = read_samples(data).without_zero_kernels()
        settings = check_settings(params, samples.n_outputs, samples.n_inputs)
        scale = settings.input_scale
        if scale is not None and settings.feedthrough is not None:
            settings = replace(settings, feedthrough=settings.feedthrough * scale)
        dead_time, samples = DeadTime.taken_from(
            samples.for_input_scale(scale), settings, bool(squares)
        )
        samples = replace(samples, squares=squares if settings.refine is None else None)
        reducer = prepare(samples, settings, are_factors=bool(squares))
        return cls(reducer, dead_time, samples.labels, kernels_of(data))

    @staticmethod
    def score(system: LQOSystem, data: xr.Dataset, norm: Norm) -> float:
        samples = read_samples_for(system, data)
        return 1 - scaled_error(system, samples, norm.weighting, norm.input_scale) ** 2

    @property
    def samples(self) -> xr.Dataset:
        if self.kernels is not None:
            return self.kernels
        observations = self.dead_time.original or self.reducer.observations
        return with_labels(dataset_of(observations, self.reducer.settings.input_scale), self.labels)

    def for_order(self, r: int | None) -> "KernelFit":
        reducer = self.reducer.for_order(r)
        return self if reducer is self.reducer else replace(self, reducer=reducer)

    def result(self, r: int | None) -> Result:
        result = self.dead_time.noted_in(self.reducer.result(r), self.reducer)
        return replace(result, system=self.as_given(result.system).replace(**self.labels))

    def describe(self, result: Result) -> Account:
        assert result.validity is not None
        unit = "s" if result.validity.domain == "time" else "rad/s"
        lines = [of_validity(result), *self.dead_time.described(), *of_bad_samples(result, unit)]
        source = "{} and {} nodes".format(*result.n_nodes)
        if count := self.reducer.n_lines:
            source = f"{count} frequencies, interpolated to about {self.reducer.spread:.0e}"
        return Account(source, lines, self._passive_gain(result))

    def alternatives(self, r: int | None, rng: np.random.Generator) -> Iterator[LQOSystem]:
        models = self.dead_time.alternatives(self.reducer.best_estimate(r), rng)
        return (self._unscaled(model).replace(**self.labels) for model in models)

    def alternative_poles(self, r: int | None, rng: np.random.Generator) -> Iterator[np.ndarray]:
        return self.dead_time.alternative_poles(self.reducer.best_estimate(r), rng)

    def as_given(self, system: LQOSystem) -> LQOSystem:
        """Return a model of the reducer's for the inputs as given, and with their delay."""
        return self._unscaled(self.dead_time.put_into(system))

    def _unscaled(self, system: LQOSystem) -> LQOSystem:
        scale = self.reducer.settings.input_scale
        return system if scale is None else system.replace(B=system.B / scale, D=system.D / scale)

    def _passive_gain(self, result: Result) -> float | None:
        """Return the samples' largest gain if they could be passive S-parameters."""
        observations, scale = self.reducer.observations, self.reducer.settings.input_scale
        if not observations.is_response or result.system.n_inputs != result.system.n_outputs:
            return None
        (block,) = observations.blocks
        values = block.values[0, ~np.isin(block.columns, result.bad_samples["point"]), :, 0]
        gains = np.linalg.svd(values if scale is None else values / scale, compute_uv=False)
        gain = float(gains.max(initial=0))
        return gain if 0 < gain <= _PASSIVE else None


def scaled_error(
    system: LQOSystem, samples: KernelSamples, weighting: Weighting, input_scale: np.ndarray | None
) -> float:
    """Return the relative error on kernel samples, for inputs in units of their scale."""
    if input_scale is not None:
        system = system.replace(B=system.B * input_scale, D=system.D * input_scale)
    return relative_error(samples.for_input_scale(input_scale), system, weighting)
