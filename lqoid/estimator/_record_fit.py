"""A fit to input/output records."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from lqoid.data import (
    QUADRATIC,
    WARMUP,
    check_records,
    describe_channels,
    kernel_names,
    segments,
    stated_hold,
)
from lqoid.estimator._kernel_fit import KernelFit
from lqoid.estimator._noise_fit import with_noise
from lqoid.estimator._protocol import Account, Norm
from lqoid.estimator._record_kernels import complete_from_records, tabulated
from lqoid.estimator._record_score import (
    delayed_inputs,
    lowered,
    score_records,
    with_values,
    without_fills,
    without_spikes,
)
from lqoid.estimator._settings import check_quadratic, check_settings
from lqoid.estimator._summary import of_bad_samples
from lqoid.fit import Doubt, RecordReducer, Result, Settings, of_bad_count
from lqoid.samples import Segment
from lqoid.system import LQOSystem

# The training score and the residual disagree once the first leaves this many times the variance
# of the second, and this share of the output's more.
_DISAGREEMENT, _LEAST_DISAGREEMENT = 1.5, 0.01


@dataclass(frozen=True)
class RecordsFit:
    """The `Fitted` of records.

    Attributes
    ----------
    known : keywords for every model: the labels of the records, and D if that was given.
    fills : a logger's fill values among the samples, as `BAD_SAMPLE` entries.
    of_kernels : where the settings rule out least squares, the fit that gives the models. It is
        that of the kernels beside the records, or else of those of the reducer's reference.
    """

    reducer: RecordReducer
    settings: Settings
    known: dict[str, Any]
    samples: xr.Dataset
    fills: np.ndarray
    of_kernels: KernelFit | None

    @classmethod
    def of(cls, data: xr.Dataset, params: dict[str, Any]) -> "RecordsFit":
        check_records(data)
        shape = data["y"].sizes.get("output", 1), data["u"].sizes.get("input", 1)
        settings = check_settings({**params, "quadratic": "auto"}, *shape)
        quadratic, D = check_quadratic(params["quadratic"]), settings.feedthrough
        if quadratic is None and QUADRATIC in data.attrs:
            quadratic = bool(data.attrs[QUADRATIC])
        names = [name for name in ("u", WARMUP, "y") if name in data]
        names += [] if settings.may_fit else kernel_names(data).values()
        data = data[names].compute().copy(deep=True)  # the caller may reuse its arrays

        known: dict[str, Any] = describe_channels(data)
        filled, fills = without_fills(data)
        records = segments(filled)
        if D is not None:
            known["D"] = D
            records = [_without_direct_term(x, settings, stated_hold(data)) for x in records]
        form = stated_hold(data), quadratic, D is None
        reducer = RecordReducer.of(records, *form, settings.delay, settings.r)
        of_kernels = None
        if not settings.may_fit:
            kernels, prompt = data, reducer.reference.replace(delay=None)
            if reducer.reference.delay.any() or not kernel_names(data):
                kernels = tabulated(prompt, data, quadratic)
            of_kernels = KernelFit.of(kernels, {**params, "quadratic": "auto", "delay": None})
        return cls(reducer, settings, known, data, fills, of_kernels)

    @staticmethod
    def score(system: LQOSystem, data: xr.Dataset, norm: Norm) -> float:
        return score_records(system, without_spikes(data, norm.bad_samples), norm.has_offsets)

    def for_order(self, r: int | None) -> "RecordsFit":
        reducer = self.reducer.for_order(r)
        return self if reducer is self.reducer else replace(self, reducer=reducer)

    def result(self, r: int | None) -> Result:
        return with_noise(self.without_noise(r), self.samples)

    def without_noise(self, r: int | None) -> Result:
        """Return the result, whose system has no model of its noise yet."""
        if self.of_kernels is not None:
            result, reference = self.of_kernels.result(r), self.reducer.reference
            hold = self.samples.attrs.get("hold") or reference.hold
            system = result.system.replace(**self.known, hold=hold, delay=reference.delay)
            system = complete_from_records(system, self.samples, "D" not in self.known)
            error = self.reducer.error_of(system, lambda model: model.replace(**self.known))
            return replace(result, system=system, error=error, causes=(), knows_hold=True)
        result = self.reducer.result(r, self.settings.tol)
        bad = np.concatenate([self.fills, with_values(result.bad_samples, self.samples)])
        result = replace(
            result,
            system=result.system.replace(**self.known),
            bad_samples=np.sort(bad, order=["record", "point"]),
            weighting=self.settings.weighting or "h2",
        )
        findings = of_bad_count(len(bad), int(self.samples["y"].count())) + self._of_score(result)
        return replace(result, findings=(*result.findings, *findings))

    def describe(self, result: Result) -> Account:
        steps = sorted({f"{part.dt:.6g} s" for part in self.reducer.records})
        origin = "as stated" if stated_hold(self.samples) else "chosen by the fit"
        line = f"sample time: {', '.join(steps)}; hold: {result.system.hold!r}, {origin}"
        return Account("records", [line, *_of_offsets(result), *of_bad_samples(result, "s")])

    def alternatives(self, r: int | None, rng: np.random.Generator) -> Iterator[LQOSystem]:
        return (model.replace(**self.known) for model in self.reducer.alternatives(rng))

    def alternative_poles(self, r: int | None, rng: np.random.Generator) -> Iterator[np.ndarray]:
        return (model.poles for model in self.reducer.alternatives(rng))

    def levelled(self, result: Result) -> xr.Dataset:
        """Return the samples without their spikes, and all at the offset of the model."""
        data = without_spikes(self.samples, result.bad_samples)
        if not result.offsets:
            return data
        shifts = np.zeros((data.sizes["record"], result.system.n_outputs))
        shifts[list(result.offsets)] = list(result.offsets.values())
        return lowered(data, shifts)

    def _of_score(self, result: Result) -> list[Doubt]:
        """Say why the score on the training records is worse than the residual, if it is."""
        score = score_records(result.system, self.levelled(result))
        if 1 - score <= _DISAGREEMENT * result.residual**2 + _LEAST_DISAGREEMENT:
            return []
        if any(np.isnan(part.u).any() for part in self.reducer.records):
            cause = "interpolates the missing inputs, which the fit estimated"
        else:
            cause = (
                "takes each record's initial state from its first samples alone, and runs through "
                "pauses, where the fit estimated a state from all that follows"
            )
        message = (
            f"The score on these records, {score:.3g}, is worse than the residual of "
            f"{result.residual:.1%} suggests. The score {cause}."
        )
        return [Doubt("score-differs", message)]


def _without_direct_term(part: Segment, settings: Settings, hold: str | None) -> Segment:
    """Take a known feedthrough off the outputs."""
    if (D := settings.feedthrough) is None or not D.any():
        return part
    if settings.delay is None:
        raise ValueError(
            "A known feedthrough needs a known dead time. Give delay in seconds, or set "
            "feedthrough='auto'."
        )
    times = part.dt * np.arange(len(part.u))
    direct = delayed_inputs(part.u, times, settings.delay, hold or "linear") @ D.T
    direct[times < settings.delay.max()] = np.nan  # it follows an input from before the record
    return part._replace(y=part.y - direct)


def _of_offsets(result: Result) -> list[str]:
    """List the offset of each record, where they differ."""
    return [
        f"offset of record {record}: {', '.join(f'{x:.5g}' for x in result.system.offset + shift)}"
        for record, shift in result.offsets.items()
    ]
